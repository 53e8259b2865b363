"""Blocks on this machine's threads. The thread that called only watches, so it hears Ctrl-C."""

import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue

from episweep_engine import Halted

from .blocks import BlockRunner, Outcome
from .executor import Watcher
from .plan import Plan
from .resources import default_workers

# Judgements: a bar that looks alive, and ample time for a kernel to see that it is halted.
_TICK_SECONDS, _STOP_SECONDS = 0.25, 0.5


class Threads:
    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers

    def run(self, plan: Plan, runner: BlockRunner, blocks: Sequence[int], watcher: Watcher) -> None:
        waiting, left = deque(blocks), len(blocks)
        ended: SimpleQueue[Outcome | BaseException | None] = SimpleQueue()
        threads: list[threading.Thread] = []

        def serve() -> None:
            try:
                while (block := _next(waiting)) is not None:
                    ended.put(runner(block, plan.design.cut(runner.layout.region(block))))
                for work in list(runner.in_hand):
                    if work.has_waiting:
                        ended.put(runner.advance(work))
            except Halted:
                pass
            except BaseException as error:
                runner.halt.set()
                ended.put(error)

        def hire(count: int) -> None:
            for _ in range(count):
                # Compiling cannot be halted, and must not keep a process from ending.
                threads.append(threading.Thread(target=serve, name="episweep", daemon=True))
                threads[-1].start()

        try:
            hire(1 if left == 1 else min(self._most(plan), left))
            while left:
                with suppress(Empty):
                    if isinstance(outcome := ended.get(timeout=_TICK_SECONDS), BaseException):
                        raise outcome
                    if outcome is not None:
                        watcher.collect(outcome)
                        left -= 1
                in_hand = list(runner.in_hand)
                watcher.tick(sum(work.done for work in in_hand))
                if not waiting and any(work.has_waiting for work in in_hand):
                    threads[:] = [each for each in threads if each.is_alive()]
                    hire(self._most(plan) - len(threads))
        except BaseException:
            _stop(runner, threads)
            raise

    def _most(self, plan: Plan) -> int:
        self.workers = self.workers or default_workers(plan)
        return self.workers


def _next(waiting: deque[int]) -> int | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def _stop(runner: BlockRunner, threads: Sequence[threading.Thread]) -> None:
    """A block that is solved is always written. Nothing else is waited for long."""
    until = time.monotonic() + _STOP_SECONDS
    runner.stop()
    while any(each.is_alive() for each in threads) and (
        time.monotonic() < until or any(work.done == work.count for work in list(runner.in_hand))
    ):
        time.sleep(0.005)
