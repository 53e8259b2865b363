"""Real SLURM. Run through the script that starts a cluster of one node:

scripts/slurm_on_loopback.sh python -m pytest -m slow tests/runs/test_slurm.py
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import episweep as es
from runs.kit import STUDY, contents, finish, start, write_study

# These submit and cancel jobs, so they must never meet a cluster that people use.
_CONFIGURATION = Path(os.environ.get("SLURM_CONF", os.devnull))
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not _CONFIGURATION.exists() or "ClusterName=loopback" not in _CONFIGURATION.read_text(),
        reason="run this through scripts/slurm_on_loopback.sh",
    ),
]
CLUSTER = 'kind = "slurm"\ncores = 1\nmemory = "2GB"\nhost = "127.0.0.1"\nwait = "3min"\n'


def jobs():
    return subprocess.check_output(["squeue", "-h", "-o", "%i", "-t", "R,PD"], text=True).split()


def test_a_job_array(study, store, clean, tmp_path):
    run = f"{sys.executable} -m episweep run {study} -o {store} --part $SLURM_ARRAY_TASK_ID/3"
    subprocess.run(["sbatch", "--wait", "--array=1-3", "--wrap", run], cwd=tmp_path, check=True)
    assert contents(store) == clean


def test_a_cancelled_job_is_replaced(store, tmp_path):
    study = write_study(tmp_path, STUDY.replace("steps = 40", "steps = 5000"))
    (tmp_path / "c.toml").write_text(CLUSTER)
    driver = start("run", study, "-o", store, "--cluster", "c.toml", cwd=tmp_path)
    while driver.poll() is None and not list(store.glob("status/c*")):
        time.sleep(0.02)
    subprocess.run(["scancel", "--signal=KILL", "--full", *jobs()], check=True)
    status, text = finish(driver)
    assert status == 0 and "Traceback" not in text, text
    assert len(list(tmp_path.glob("slurm-*.out"))) == 2
    assert all("tls://127.0.0.1" in log.read_text() for log in tmp_path.glob("slurm-*.out"))
    assert not jobs() and not list(tmp_path.glob(".dask-jobqueue*"))
    es.run(study, tmp_path / "clean", progress=False)
    assert contents(store) == contents(tmp_path / "clean")


def test_a_job_that_slurm_refuses(study, store, tmp_path):
    (tmp_path / "c.toml").write_text(CLUSTER + 'queue = "absent"\n')
    status, text = finish(start("run", study, "-o", store, "--cluster", "c.toml", cwd=tmp_path))
    assert status == 1 and "invalid partition" in text and "Traceback" not in text, text


def test_sigterm_cancels_the_jobs(study, store, tmp_path):
    (tmp_path / "c.toml").write_text(CLUSTER + 'job_extra_directives = ["--hold"]\n')
    driver = start("run", study, "-o", store, "--cluster", "c.toml", cwd=tmp_path)
    assert "No workers yet" in driver.stdout.readline()
    assert jobs()
    driver.terminate()
    assert finish(driver)[0] == 1
    assert not jobs()


def test_a_pilot_grows_in_a_folder_with_spaces_and_past_a_job_that_dies(clean, tmp_path):
    (folder := tmp_path / "My Project").mkdir()
    pilot = write_study(folder, STUDY.replace("n = 401", "n = 101"))
    es.run(pilot, folder / "pilot.zarr", progress=False)
    (folder / "jobqueue.yaml").write_text(
        "jobqueue:\n  slurm: {cores: 2, processes: 2, memory: 2GB, log-directory: my logs,\n"
        "    scheduler-options: {host: 127.0.0.1}, local-directory: $PWD/my scratch}\n"
    )
    dies_once = "[ -e tried ] || { touch tried; exit 1; }"
    (folder / "c.toml").write_text(f'wait = "3min"\njob_script_prologue = "{dies_once}"\n')
    arguments = (
        write_study(folder),
        "-o",
        "out.zarr",
        "--reuse",
        "pilot.zarr",
        "--cluster",
        "c.toml",
    )
    environment = os.environ | {"DASK_CONFIG": str(folder / "jobqueue.yaml")}
    status, text = finish(start("run", *arguments, cwd=folder, env=environment))
    assert status == 0 and "will be replaced" in text and "(30,401 reused)" in text, text
    assert contents(folder / "out.zarr") | {"zarr.json": b""} == clean | {"zarr.json": b""}
    assert len(list(folder.glob("my logs/*.err"))) == 2 and (folder / "my scratch").is_dir()
    assert not jobs()
