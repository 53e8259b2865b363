"""Reaching a cluster: a scheduler that is already up, or jobs started from a cluster file."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from episweep_engine import InputError

from ..extras import require
from .blocks import BlockRunner
from .cluster_file import ClusterFile, read_cluster_file
from .jobs import ClusterError, Job
from .keeper import Keeper
from .plan import Plan
from .remote import Remote
from .schedulers import Get

# A judgement: long enough for a busy scheduler, and soon over for a wrong address.
_CONNECT_SECONDS = 10


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a traceback for each lost connection, which here is routine and is mended."""
    logger = logging.getLogger("distributed")
    loggers = [logger, *map(logger.getChild, ("client", "scheduler", "deploy.spec", "core"))]
    levels = [each.level for each in loggers]
    for each in loggers:
        each.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)


class Address:
    """A scheduler that is already up. It is reached only if there is work to do."""

    def __init__(self, address: str) -> None:
        self._distributed, self._address = require("distributed", "cluster", "--scheduler"), address
        try:
            self._distributed.comm.get_address_host_port(address, strict=False)
        except (ValueError, NotImplementedError):
            raise InputError(
                f"--scheduler {address}: give an address like tcp://host:8786"
            ) from None

    @contextmanager
    def started(self, plan: Plan, job: Job, runner: BlockRunner, blocks: int) -> Iterator[Get]:
        with _quiet_dask():
            try:
                client = self._distributed.Client(
                    self._address, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, TypeError) as error:
                raise ClusterError(
                    f"No dask scheduler answers at {self._address}. Check the address, and that "
                    f"it is running. ({error})"
                ) from None
            with client, Remote(client).started(plan, job, runner, blocks) as get:
                yield get


class Queue(ClusterFile):
    """Submits its jobs only if there is work to do, and cancels them when that ends."""

    @property
    def threads(self) -> int:
        return int(self.jobs * self.options["cores"])

    @contextmanager
    def started(self, plan: Plan, job: Job, runner: BlockRunner, blocks: int) -> Iterator[Get]:
        from distributed import Client

        command = self.cluster_class.job_cls.submit_command.split()[0]
        if not shutil.which(command):
            raise ClusterError(f"{command} was not found. Run this on the cluster's login node.")
        jobs = min(self.jobs, -(-blocks // self.options["cores"]))
        with (
            _quiet_dask(),
            self.cluster_class(**self.options) as cluster,
            Client(cluster, set_as_default=False) as client,
            Keeper(cluster, self.system, jobs) as keeper,
            Remote(client, self.wait, keeper.check).started(plan, job, runner, blocks) as get,
        ):
            yield get


def read_cluster(path: str) -> Queue:
    return Queue(*read_cluster_file(path))
