"""Which of dask's schedulers runs a graph of blocks."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import dask.base
import dask.config
import dask.local
import dask.threaded

from episweep_engine import InputError

from .blocks import BlockRunner
from .jobs import Job
from .plan import Plan
from .remote import Remote
from .resources import default_workers
from .settings import is_count

if TYPE_CHECKING:
    from distributed import Client

Get = Callable[..., Sequence[Any]]
"""A scheduler as dask has it: a function of a graph, the keys that are wanted, and callbacks."""


class Scheduler(Protocol):
    def started(
        self, plan: Plan, job: Job, runner: BlockRunner, blocks: int
    ) -> AbstractContextManager[Get]:
        """Ready for this many blocks. On leaving, no more of them are begun."""


def scheduler_for(workers: int | None = None, client: "Client | None" = None) -> Scheduler:
    """The `client`, or else what dask is set to, or else dask's threads.

    With `workers`, the run stays on this machine even if dask has a default client.
    """
    if workers is not None and client is not None:
        raise InputError("Both workers and client are given. Give one of them.")
    if workers is not None and not is_count(workers):
        raise InputError(f"workers is {workers!r}. Give a whole number from 1, or leave it out.")
    if client is not None:
        return Remote(client)
    # Without a setting, dask's own lookup would import distributed, which takes half a second.
    setting = dask.config.get("scheduler", None)
    if not setting or _is_in_a_clusters_task():
        return Local(dask.threaded.get, workers)
    get = dask.base.get_scheduler(scheduler=setting)
    default_client: Any = getattr(get, "__self__", None)
    if not hasattr(default_client, "nthreads"):
        return Local(get, workers)
    return Local(dask.threaded.get, workers) if workers else Remote(default_client)


def _is_in_a_clusters_task() -> bool:
    """Such a task must not wait for others, since they may all be waiting for its thread."""
    with suppress(KeyError, ValueError):
        return bool(sys.modules["distributed"].get_worker())
    return False


class Local:
    """A scheduler that needs no cluster: dask's threads or processes, or one of the user's."""

    def __init__(self, get: Get, workers: int | None) -> None:
        self._get, self._workers = get, workers or dask.config.get("num_workers", None)

    def workers_for(self, plan: Plan) -> int:
        if plan.design.count == 1 or self._get is dask.local.get_sync:
            return 1
        self._workers = self._workers or default_workers(plan)
        return self._workers

    @contextmanager
    def started(self, plan: Plan, job: Job, runner: BlockRunner, blocks: int) -> Iterator[Get]:
        workers = self.workers_for(plan)
        if self._get not in dask.base.named_schedulers.values():
            yield self._get
        elif self._get is not dask.threaded.get or dask.config.get("pool", None):
            yield partial(self._get, num_workers=workers, chunksize=1)
        else:
            runner.share_threads(workers, blocks)
            # dask would keep its own pool for later calls, which hangs in a forked process.
            pool = ThreadPoolExecutor(workers, thread_name_prefix="episweep-block")
            try:
                yield partial(self._get, pool=pool, chunksize=1)
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
