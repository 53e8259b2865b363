"""A run's use of its scheduler, for the pilot, the blocks and any mending."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from dask.callbacks import Callback
from dask.task_spec import Task

from episweep_engine import Array, Inputs

from .blocks import BlockRunner, Outcome
from .graph import BlockGraph, run_block, try_lesson
from .jobs import Job
from .learning import Course, explore
from .plan import Plan
from .schedulers import Get, Scheduler

if TYPE_CHECKING:
    from episweep_engine.solving import Learnt, Optima, Prior, Request


class Session(ExitStack):
    """The scheduler is started when it is first needed, since a cluster may have to queue."""

    def __init__(
        self, plan: Plan, scheduler: Scheduler, runner: BlockRunner, blocks: int, turn: float = 0.0
    ) -> None:
        """`turn` is where this part of a run begins among the pilot's pieces."""
        super().__init__()
        self._plan, self._scheduler, self._runner, self._blocks = plan, scheduler, runner, blocks
        self.push(self._stop_if_failed)
        self.has_solved = False
        self._job = Job.of(plan, runner)
        self.course = replace(Course.of(plan, self._job), run=self._explore, turn=turn)

    def _stop_if_failed(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            self._runner.stop()

    @cached_property
    def _get(self) -> Get:
        blocks = self._blocks or self._plan.layout.blocks
        started = self._scheduler.started(self._plan, self._job, self._runner, blocks)
        return self.enter_context(started)

    def learnt(self, pool: Inputs | None) -> "Learnt | None":
        return None if pool is None else self.course.learnt(pool, self._plan.design.count)

    def solve(
        self, blocks: Sequence[int], prior: "Prior | None", collect: Callable[[Outcome], None]
    ) -> None:
        self.has_solved = True
        self._each_block(run_block, blocks, prior, collect)

    def try_lesson(self, lesson: "Prior", take: Callable[[int, dict[str, Array]], None]) -> None:
        def collect(outcome: Outcome) -> None:
            if outcome.arrays:
                take(outcome.block, outcome.arrays)
                outcome.arrays.clear()

        self._each_block(try_lesson, range(self._plan.layout.blocks), lesson, collect)

    def _explore(self, job: Job, pieces: Sequence["Request"]) -> Sequence["Optima"]:
        keys = [(f"episweep-pilot-{job.token}", at) for at in range(len(pieces))]
        graph = {
            key: Task(key, explore, job, piece) for key, piece in zip(keys, pieces, strict=True)
        }
        return self._get(graph, keys, callbacks=list(Callback.active))

    def _each_block(
        self,
        function: Callable[..., Outcome],
        blocks: Sequence[int],
        prior: "Prior | None",
        collect: Callable[[Outcome], None],
    ) -> None:
        plan, name, finished = self._plan, f"episweep-solve-{self._job.token}", set[int]()

        def once(outcome: Outcome) -> None:
            if outcome.block not in finished:
                finished.add(outcome.block)
                collect(outcome)

        graph = BlockGraph(
            name, self._job, plan.layout, plan.design.columns, blocks, prior, function
        )
        # dask's five hooks are start, start_state, pretask, posttask and finish.
        hooks = None, None, None, lambda key, outcome, *_: once(outcome), None
        # A scheduler of the user's own need not call back.
        for outcome in self._get(graph, list(graph), callbacks=[*Callback.active, hooks]):
            once(outcome)
