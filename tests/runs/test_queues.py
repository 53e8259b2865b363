"""Cluster files, against stand-ins for the queues' commands. See also `test_slurm`."""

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
        idle = dict.fromkeys(["scancel", "squeue", "qdel", "bkill"], "")
        for name, text in (idle | commands).items():
            Path(name).write_text(f'#!/bin/sh\necho {name} "$@" >> calls\n{text}\n')
            Path(name).chmod(0o755)

    return install


def calls(name):
    return [line for line in Path("calls").read_text().splitlines() if line.startswith(name)]


@pytest.fixture
def waited(study, store, command):
    """Run with a cluster file whose jobs never start, for all that is printed."""

    def run(lines="", wait="0.7s"):
        Path("c.toml").write_text(f'{CLUSTER}tls = false\nwait = "{wait}"\n{lines}')
        status, text = command("run", study, "-o", store, "--cluster", "c.toml")
        assert status == 1
        return text

    return run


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
    assert len(calls("sbatch")) == 3 and calls("scancel") == ["scancel 3"]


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


@pytest.mark.parametrize(
    ("kind", "printed", "asked", "cancelled"),
    [
        ("slurm", "Submitted batch job 7", "", "scancel 7"),
        ("slurm", "Submitted batch job 7 on cluster far", "=far", "scancel --clusters=far 7"),
        ("slurm", "7;far", "=far", "scancel --clusters=far 7"),
        ("pbs", "7.far.example", "@far.example", "qdel 7.far.example"),
        ("sge", 'Your job 7 ("episweep") has been submitted', "-s prs", "qdel 7"),
        ("lsf", "Job <7> is submitted to queue <short>.", "-o jobid", "bkill 7"),
    ],
)
def test_only_our_own_job_is_watched_and_cancelled(site, waited, kind, printed, asked, cancelled):
    submit = f"echo 'Project 1234 has 0 hours left'; echo '{printed}'"
    listing = f'case "$*" in *"{asked}") echo 7;; esac'
    submitting, querying = ["sbatch", "qsub", "bsub"], ["squeue", "qstat", "bjobs"]
    site(**dict.fromkeys(submitting, submit), **dict.fromkeys(querying, listing))
    assert "no workers" in waited(f'kind = "{kind}"')
    assert len(calls(tuple(submitting))) == 1 and len(calls(tuple(querying))) >= 2
    assert calls(("scancel", "qdel", "bkill")) == [cancelled]


def test_a_job_with_no_number_ends_the_run_and_nothing_is_cancelled(site, waited):
    site(sbatch="echo 'Project 1234 was charged'")
    assert "did not say which job" in waited(wait="1min")
    assert len(calls("sbatch")) == 1 and not calls("scancel")


def test_the_users_variables_hide_no_job_and_spare_none(site, waited, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    monkeypatch.setenv("SCANCEL_STATE", "RUNNING")
    unless_set = '[ -n "$SQUEUE_STATES$SCANCEL_STATE" ] ||'
    site(sbatch="echo 7", squeue=f"{unless_set} echo 7", scancel=f"{unless_set} touch gone")
    assert "no workers" in waited() and len(calls("sbatch")) == 1 and Path("gone").exists()


def test_lsf_gives_its_reason_and_may_fail_to_list_an_empty_queue(site, waited):
    site(bsub="echo 'nowhere: No such queue.' >&2; exit 255")
    assert "No such queue" in waited('kind = "lsf"', wait="1min")
    empty = "echo 'No unfinished job found' >&2; exit 255"
    site(bsub="cat > job.sh; echo 'Job <7> is submitted'", bjobs=empty)
    assert "like 2 before it, left the queue" in waited('kind = "lsf"', wait="1min")
    assert "#BSUB -o ./" in Path("job.sh").read_text() and not calls("bkill")


@pytest.mark.parametrize(
    ("walltime", "limit"), [("01:00:00", "1:00"), ("1-02:03:04", "26:04"), ("45:30", "45:30")]
)
def test_lsf_gets_hours_and_minutes(site, walltime, limit):
    assert f"-W {limit}\n" in script_for(f'{CLUSTER}kind = "lsf"\nwalltime = "{walltime}"')[0]


def test_grid_engine_is_asked_for_cores_and_memory_once(site):
    wide = f'{LOCAL}kind = "sge"\ncores = 16\nmemory = "8GiB"\n'
    assert "\n#$ -pe smp 16\n#$ -l mem_free=512M\n" in script_for(wide)[0]
    own = script_for(wide + 'resource_spec = "h_vmem=1G"\njob_extra_directives = "-pe omp 16"')[0]
    assert own.count("-pe ") == 1 and "mem_free" not in own
