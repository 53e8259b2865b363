"""Keeping some jobs in a batch system's queue, whatever becomes of them.

dask-jobqueue neither retries a submission nor asks the queue, so it only writes the jobs here.
"""

import asyncio
import getpass
import itertools
import re
import shlex
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from episweep_engine import warn

from .jobs import ClusterError

# Each lists the user's jobs that have not ended.
_QUERIES = {
    "slurm": ["squeue", "--all", "--noheader", "--format=%i", "--user={user}"],
    "pbs": ["qstat", "-u", "{user}"],
    "sge": ["qstat"],
    "lsf": ["bjobs"],
}
_ON_ANOTHER_CLUSTER = re.compile(r"^#SBATCH\s+(-M|--clusters?\b)", re.MULTILINE)
_MAY_PASS = re.compile(r"timed? ?out|temporar|try again|unable to contact|not responding", re.I)
# Judgements. The queue is asked after each further tenth of the time so far, within these limits,
# and a pause after a failure doubles up to the second: a controller is shared by everyone.
_ASKING_SECONDS, _LONGEST_PAUSE = (3, 60), 60
# Judgements: the time in which a nanny may restart a worker, and a busy controller cancel a job.
_RESTART_SECONDS, _CANCEL_SECONDS = 15, 60
# Judgements: failures in a row, of a submission or of every job, that show a lasting fault.
_MOST_REFUSALS, _MOST_EARLY_ENDS = 3, 3


@dataclass
class _Queued:
    id: str
    connected_at: float | None = None
    """When its worker was last seen."""
    absences: int = 0
    """How many listings of the queue in a row have lacked it. One may be a listing's delay."""


class Keeper:
    """It works on a thread of its own, since a controller can take a minute to answer."""

    def __init__(self, cluster: Any, kind: str, count: int) -> None:
        self._cluster, self._count = cluster, count
        (self._spec,) = cluster.new_worker_spec().values()
        self._query = [word.format(user=getpass.getuser()) for word in _QUERIES[kind]]
        self._can_ask = not _ON_ANOTHER_CLUSTER.search(cluster.job_header)
        self._jobs: dict[str, _Queued] = {}
        self._names = (f"episweep-{number}" for number in itertools.count())
        self._to_cancel: set[str] = set()
        self._refusals = self._early_ends = 0
        self._started = self._asked = self._next_submission = time.monotonic()
        self._warned: set[str] = set()
        self._failure: BaseException | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)

    def __enter__(self) -> "Keeper":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._cancel()
        self._thread.join()  # a submission that is under way must be cancelled too
        self._cancel()

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def _keep(self) -> None:
        try:
            while not self._closing.is_set():
                self._note_workers()
                self._ask_queue()
                if len(self._jobs) < self._count and time.monotonic() >= self._next_submission:
                    self._submit()
                else:
                    self._closing.wait(0.2)
        except BaseException as error:
            self._failure = error

    def _submit(self) -> None:
        name = next(self._names)
        job = self._spec["cls"](self._cluster.scheduler_address, name=name, **self._spec["options"])
        try:
            asyncio.run(job.start())
        except (RuntimeError, ValueError) as error:
            command = job.submit_command.split()[0]
            reason = str(error).rpartition("stderr:")[2].strip()
            self._refusals += 1
            self._pause(self._refusals)
            is_lasting = self._refusals >= _MOST_REFUSALS and not _MAY_PASS.search(reason)
            if is_lasting and not self._jobs:
                raise ClusterError(
                    f"{command} refused the jobs. Mend the cluster file.\n{reason}"
                ) from None
            if self._jobs or _MAY_PASS.search(reason):
                self._warn(f"{command} refused a job, and will be tried again: {reason}")
        else:
            self._refusals, self._jobs[name] = 0, _Queued(job.job_id)
            self._to_cancel.add(job.job_id)

    def _pause(self, failures: int) -> None:
        self._next_submission = time.monotonic() + min(2 ** min(failures - 1, 9), _LONGEST_PAUSE)

    def _note_workers(self) -> None:
        now, workers = time.monotonic(), list(self._cluster.scheduler_info["workers"].values())
        # A job of several processes numbers its workers.
        names = {"-".join(str(each["name"]).split("-")[:2]) for each in workers}
        for name, job in list(self._jobs.items()):
            if name in names:
                if job.connected_at is None:
                    self._early_ends = 0
                job.connected_at, job.absences = now, 0
            elif job.connected_at and now - job.connected_at > _RESTART_SECONDS:
                self._cancel({self._jobs.pop(name).id})

    def _ask_queue(self) -> None:
        now, (soonest, latest) = time.monotonic(), _ASKING_SECONDS
        unseen = {n: job for n, job in self._jobs.items() if (job.connected_at or 0) < now - 1}
        if not unseen or now - self._asked < min(max((now - self._started) / 10, soonest), latest):
            return
        listed, self._asked = self._listed(), time.monotonic()
        if listed is None:
            return
        for name, job in unseen.items():
            job.absences = 0 if job.id in listed else job.absences + 1
            if job.absences >= (1 if job.connected_at else 2):
                del self._jobs[name]
                if not job.connected_at:
                    self._ended_early(job)

    def _listed(self) -> set[str] | None:
        """None if the queue cannot be asked."""
        with suppress(OSError, subprocess.SubprocessError):
            if self._can_ask and (text := self._command(self._query)) is not None:
                return set(re.findall(r"(?m)^\s*(\d+)", text))
        return None

    def _command(self, words: list[str]) -> str | None:
        """What a command printed; None if it failed, or was still running when the run ended."""
        options: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(words, stdin=subprocess.DEVNULL, text=True, **options) as process:
            while not self._closing.is_set():
                with suppress(subprocess.TimeoutExpired):
                    text: str = process.communicate(timeout=0.1)[0]
                    return None if process.returncode else text
            process.kill()
        return None

    def _ended_early(self, job: _Queued) -> None:
        self._early_ends += 1
        rounds = -(-self._early_ends // self._count)
        self._pause(rounds)
        logs = self._spec["options"].get("log_directory") or "this folder"
        news = f"left the queue before a worker connected. Its log, in {logs}, should say why"
        is_working = any(each.connected_at for each in self._jobs.values())
        if self._early_ends >= _MOST_EARLY_ENDS * self._count and not is_working:
            raise ClusterError(
                f"Job {job.id}, like {self._early_ends - 1} before it, {news}. Check that the "
                "nodes can run this Python and reach this machine, and run again to resume."
            )
        self._warn(f"A job {news}. It will be replaced.")

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _cancel(self, ids: set[str] | None = None) -> None:
        if ids := set(self._to_cancel) if ids is None else ids:
            self._to_cancel -= ids
            words = [*shlex.split(self._spec["cls"].cancel_command), *sorted(ids)]
            with suppress(OSError, subprocess.SubprocessError):  # most often, they have ended
                subprocess.run(words, capture_output=True, timeout=_CANCEL_SECONDS)
