"""How to speak to each batch system: which job it has made, which are queued, and how to cancel."""

import getpass
import os
import re
from dataclasses import dataclass
from typing import NamedTuple


class JobId(NamedTuple):
    number: str
    place: str = ""
    """The SLURM cluster or the PBS server, if the system named one. Each numbers its own jobs."""


@dataclass(frozen=True)
class BatchSystem:
    cluster_class: str
    """Its name in dask-jobqueue."""
    accepted: str
    """The pattern of the line that names a new job. Sites print other numbers around it."""
    listing: tuple[str, ...]
    """The command that lists the user's jobs that have not ended, each by its number first."""
    ignored_variables: tuple[str, ...] = ()
    """Prefixes of the user's variables that would filter or reshape what our commands do."""
    empty_queue: str | None = None
    """What the listing says, with a failing exit status, if there is no job."""

    def job_in(self, printed: str) -> JobId | None:
        """The job that a submission made. A number alone on a line is the terse way to name it."""
        for pattern in (self.accepted, r"^(\d+)()$"):
            if found := re.findall(pattern, printed.strip(), re.MULTILINE):
                return JobId(*found[-1])
        return None

    def environment(self) -> dict[str, str]:
        ignored = self.ignored_variables
        return {name: value for name, value in os.environ.items() if not name.startswith(ignored)}

    def query(self, place: str) -> list[str]:
        return [word.format(user=getpass.getuser()) for word in self.listing]

    def to_cancel(self, place: str, numbers: list[str]) -> list[str]:
        """The arguments of the command that cancels these jobs."""
        return numbers


class _Slurm(BatchSystem):
    def query(self, place: str) -> list[str]:
        return [*super().query(place), *self._on(place)]

    def to_cancel(self, place: str, numbers: list[str]) -> list[str]:
        return [*self._on(place), *numbers]

    def _on(self, cluster: str) -> list[str]:
        return [f"--clusters={cluster}"] if cluster else []


class _Pbs(BatchSystem):
    def query(self, place: str) -> list[str]:
        return [*super().query(place), *([f"@{place}"] if place else [])]

    def to_cancel(self, place: str, numbers: list[str]) -> list[str]:
        return [f"{number}.{place}" if place else number for number in numbers]


BATCH_SYSTEMS = {
    "slurm": _Slurm(
        "SLURMCluster",
        accepted=r"^(?:Submitted batch job |(?=\d+;))(\d+)(?:(?: on cluster |;)(\S+))?",
        listing=("squeue", "--all", "--noheader", "--format=%i", "--user={user}"),
        ignored_variables=("SQUEUE_", "SCANCEL_"),
    ),
    "pbs": _Pbs(
        "PBSCluster",
        accepted=r"^(\d+)(?:\[\])?\.([\w.-]+)$",
        listing=("qstat", "-u", "{user}"),
    ),
    "sge": BatchSystem(
        "SGECluster",
        accepted=r"^Your job(?:-array)? (\d+)()",
        # These options override any in the user's .sge_qstat.
        listing=("qstat", "-u", "{user}", "-s", "prs"),
    ),
    "lsf": BatchSystem(
        "LSFCluster",
        accepted=r"^Job <(\d+)>()",
        listing=("bjobs", "-noheader", "-o", "jobid"),
        ignored_variables=("BSUB_QUIET", "BSUB_STDERR"),
        empty_queue="No unfinished job found",
    ),
}
