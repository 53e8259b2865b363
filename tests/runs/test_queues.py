"""Cluster files at real sites, against stand-ins for SLURM's commands. See also `test_slurm`."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import dask
import pytest

from episweep.running import clusters, keeper, remote
from runs.kit import contents

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="job scripts need a POSIX shell")
LOCAL = 'host = "127.0.0.1"\n'
CLUSTER = LOCAL + 'cores = 1\nmemory = "2GB"\n'
# The first call times out, the second job dies unseen, and the third runs.
SBATCH = """n=$(grep -c sbatch calls)
[ $n = 1 ] && { echo "sbatch: error: Socket timed out on send/recv operation" >&2; exit 1; }
[ $n = 3 ] && { echo 3 > queue; cp "$1" job.sh; bash job.sh > log 2>&1 & }
echo "Submitted batch job $n"
"""


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder with a space in its name, and a function that puts commands on the path."""
    (folder := tmp_path / "My Project").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(keeper, "_ASKING_SECONDS", (0, 0))
    monkeypatch.setattr(keeper, "_LONGEST_PAUSE", 0)
    monkeypatch.setattr(remote, "_LOOK_SECONDS", 0.1)

    def install(**commands):
        for name, text in ({"scancel": "", "squeue": ""} | commands).items():
            Path(name).write_text(f'#!/bin/sh\necho {name} "$@" >> calls\n{text}\n')
            Path(name).chmod(0o755)

    return install


def calls(name):
    return [line for line in Path("calls").read_text().splitlines() if line.startswith(name)]


def script_for(text):
    Path("c.toml").write_text(text)
    queue = clusters.read_cluster("c.toml")
    with queue.cluster_class(**queue.options) as cluster:
        return cluster.job_script(), queue


def test_a_run_outlasts_a_failed_submission_and_a_job_that_dies(site, study, store, clean, command):
    site(sbatch=SBATCH, squeue="cat queue 2>/dev/null; true")
    Path("my python").write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n')
    Path("my python").chmod(0o755)
    paths = f'python = "{Path.cwd()}/my python"\nlocal_directory = "$PWD/my scratch"\n'
    worker = 'nanny = false\ndeath_timeout = 20\nworker_extra_args = "--host 127.0.0.1"\n'
    Path("c.toml").write_text(f'{CLUSTER}wait = "2min"\n{paths}{worker}')
    status, text = command("run", study, "-o", store, "--cluster", "c.toml")
    assert status == 0 and "Socket timed out" in text and "will be replaced" in text, text
    assert contents(store) == clean and Path("my scratch").is_dir()
    assert len(calls("sbatch")) == 3 and calls("scancel") == ["scancel 2 3"]


@pytest.mark.parametrize(
    ("sbatch", "message"),
    [
        ("echo 7", "Job 7, like 2 before it, left the queue"),
        ("echo 'invalid partition' >&2; exit 1", "Mend the cluster file.\ninvalid partition"),
    ],
)
def test_a_lasting_fault_ends_the_run(site, study, store, command, sbatch, message):
    site(sbatch=sbatch)
    Path("c.toml").write_text(CLUSTER)
    status, text = command("run", study, "-o", store, "--cluster", "c.toml")
    assert status == 1 and message in text and len(calls("sbatch")) == 3


@pytest.mark.parametrize("squeue", ["echo 7", "exit 1"])
def test_a_job_that_may_be_waiting_is_left_alone(site, study, store, command, squeue):
    site(sbatch="echo 7", squeue=squeue)
    Path("c.toml").write_text(CLUSTER + 'wait = "1.5s"')
    status, text = command("run", study, "-o", store, "--cluster", "c.toml")
    assert status == 1 and "no workers" in text and len(calls("sbatch")) == 1


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf"])
def test_every_path_is_one_word_and_text_is_one_line(site, kind):
    odd = 'it\'s `a` \\"b\\"'
    lines = (
        f'local_directory = "~/{odd}"\nlog_directory = "my logs"\npython = "printf \'%s\\\\n\'"\n'
    )
    lines += 'job_script_prologue = "echo ready"\njob_extra_directives = "-x one two"\n'
    script, _ = script_for(f'kind = "{kind}"\n{CLUSTER}{lines}')
    words = subprocess.check_output(["bash", "-c", script], text=True).splitlines()
    assert words[0] == "ready" and os.path.expanduser('~/it\'s `a` "b"') in words
    assert Path(words[words.index("--tls-key") + 1]).parent == Path.cwd()
    logs = [shlex.split(line) for line in script.splitlines() if "logs" in line]
    assert len(logs) == 2 and all(each[2].startswith("my logs/") for each in logs)
    assert " -x one two\n" in script


def test_the_sites_settings_lie_between_ours_and_the_files(site):
    Path("keys").mkdir()
    settings = {
        "cores": 4,
        "memory": "3GB",
        "processes": 2,
        "name": "site-job",
        "queue": "site-queue",
        "worker-extra-args": ["--lifetime", "55m"],
        "job-script-prologue": "module load python",
        "shared-temp-directory": "keys",
        "scheduler-options": {"host": "127.0.0.1", "idle_timeout": "9m"},
    }
    with dask.config.set({f"jobqueue.slurm.{key}": each for key, each in settings.items()}):
        script, queue = script_for('queue = "mine"')
        for wanted in ("-J site-job", "-p mine", "task=4", "--nworkers 2", "--lifetime 55m"):
            assert wanted in script
        assert "\nmodule load python\n" in script and "My Project/keys/" in script
        own = {"dashboard_address": "127.0.0.1:0"}
        assert queue.options["scheduler_options"] == own | settings["scheduler-options"]
        script, _ = script_for('cores = 1\nhost = "localhost"\njob_name = "my job"')
        assert '-J "my job"' in script and "--nthreads 1" in script
