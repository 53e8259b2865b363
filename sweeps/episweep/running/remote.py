"""Blocks on the workers of a dask.distributed cluster."""

import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING

from episweep_engine import Array, InputError

from . import jobs
from .blocks import BlockRunner, Outcome
from .executor import Watcher
from .jobs import ClusterError, Job
from .plan import Plan
from .progress import duration
from .work import Work

if TYPE_CHECKING:
    from distributed import Client, Future

# These times are judgements, between prompt news of a lost cluster and needless alarms or polling.
_DEFAULT_WAIT_SECONDS = 30
_LOOK_SECONDS = 1.0
_QUIET_SECONDS = 3.0
# A judgement: enough in flight to hide the scheduler's delay, without sending the whole design.
_BLOCKS_FOR_A_THREAD = 3
# Dask gives up on a task at its fourth dead worker, though the task is seldom the cause. The count
# is a judgement: it outlasts jobs that end, yet stops a block that does kill its workers.
_MOST_RESUBMISSIONS = 5
_TOPIC = "episweep-{}"


def run_block(job: Job, block: int, columns: Mapping[str, Array]) -> Outcome:
    from distributed import get_worker

    def tell(work: Work) -> None:
        get_worker().log_event(_TOPIC.format(job.token), [work.block, work.done])

    runner = jobs.runner_for(job)
    runner.on_slice = tell
    outcome = runner(block, columns)
    assert outcome, "no other thread has this block"
    return outcome


class Remote:
    """`wait` is how long to go without any worker; `tend` is called about once a second."""

    def __init__(
        self, client: "Client", wait: float | None = None, tend: Callable[[], None] = lambda: None
    ) -> None:
        import dask.config

        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise InputError(f"client is {client!r:.60}. Give a dask.distributed.Client.")
        if wait is None:
            wait = float(dask.config.get("episweep.worker-wait", _DEFAULT_WAIT_SECONDS))
        self._client, self._wait, self._tend = client, wait, tend
        self._threads, self._has_said = 0, False
        self._looked, self._last_worker = -_LOOK_SECONDS, time.monotonic()

    def run(self, plan: Plan, runner: BlockRunner, blocks: Sequence[int], watcher: Watcher) -> None:
        job, waiting, losses = Job.of(plan, runner), deque(blocks), Counter[int]()
        begun: dict[int, int] = {}
        """The cases done in each slow block, as its worker last said."""
        running: dict[Future[Outcome], int] = {}
        ended: SimpleQueue[Future[Outcome]] = SimpleQueue()
        self._last_worker = time.monotonic()
        self._client.subscribe_topic(_TOPIC.format(job.token), lambda told: begun.update([told[1]]))
        try:
            while waiting or running:
                self._look()
                watcher.tick(sum(begun.get(each, 0) for each in running.values()) if begun else 0)
                while waiting and len(running) < _BLOCKS_FOR_A_THREAD * self._threads:
                    block = waiting.popleft()
                    key = f"episweep-{job.token}-{block}-{losses[block]}"
                    columns = plan.design.cut(runner.layout.region(block))
                    future = self._client.submit(run_block, job, block, columns, key=key)
                    running[future] = block
                    future.add_done_callback(ended.put)
                try:
                    future = ended.get(timeout=_LOOK_SECONDS)
                except Empty:
                    continue
                block = running.pop(future)
                if (outcome := _outcome(future, losses[block])) is None:
                    losses[block] += 1
                    waiting.append(block)
                else:
                    watcher.collect(outcome)
        finally:
            # A scheduler or a worker that hangs must not hold up a Ctrl-C.
            leaving = threading.Thread(target=self._leave, args=(job, list(running)), daemon=True)
            leaving.start()
            leaving.join(_LOOK_SECONDS)

    def _leave(self, job: Job, running: "list[Future[Outcome]]") -> None:
        with suppress(Exception):  # the connection may be lost in many ways
            self._client.unsubscribe_topic(_TOPIC.format(job.token))
            if running and self._client.status == "running":
                self._client.cancel(running)
                self._client.run(jobs.stop, job, on_error="ignore")

    def _look(self) -> None:
        """Count the threads on offer, and give up if there have been none for too long."""
        now = time.monotonic()
        if now - self._looked < _LOOK_SECONDS:
            return
        if self._client.status != "running":
            raise ClusterError("The connection to the dask scheduler is lost. Run again to resume.")
        self._tend()
        self._looked, self._threads = now, sum(self._client.nthreads().values())
        idle = now - self._last_worker
        if self._threads:
            self._last_worker, self._has_said = now, False
        elif idle > self._wait:
            raise ClusterError(
                f"The cluster has had no workers for {duration(self._wait)}. Start some, or look "
                "in their logs for why they stop, and run again to resume."
            )
        elif idle > _QUIET_SECONDS and not self._has_said:
            self._has_said = True
            print(f"No workers yet. Waiting up to {duration(self._wait)}.", file=sys.stderr)


def _outcome(future: "Future[Outcome]", losses: int) -> Outcome | None:
    """None if the block was lost with its worker, and should be sent again."""
    from distributed import KilledWorker

    if future.status in ("lost", "pending"):  # its worker died after it had finished
        future.cancel()
        return None
    try:
        outcome: Outcome = future.result(timeout=60)
        return outcome
    except (KilledWorker, TimeoutError):
        if losses < _MOST_RESUBMISSIONS:
            return None
        raise ClusterError(
            "Workers keep dying on one block. Give them more memory, and run again to resume."
        ) from None
    except BaseException:
        if future.cancelled():
            raise ClusterError("The scheduler dropped the work. Run again to resume.") from None
        raise
