"""The one block runner. Every task of the graph calls it, in whichever process dask puts it.

A block's size follows from the study, so that parts on unlike machines agree on the blocks. The
guess behind that size can be a thousand times too low. So a slow block is solved in timed slices,
which show progress and are saved in a draft, and it borrows the threads for which no block is left.
Slices fill lanes less well, so they lengthen as a run goes on, and quick blocks go whole.

A slow block can follow a quick one. Timing a few cases of every block first would slow all the
quick ones. Instead a slice far larger than those timed so far is given up if it runs long.
"""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, cast

from episweep_engine import Array, Halt, Halted, Status, Task

from ..reuse.source import Source
from ..store.layout import Layout
from ..store.protocol import Store
from ..store.schema import Field
from .tally import Tally
from .work import Slice, Work, by_case

if TYPE_CHECKING:
    from episweep_engine.solving import Learner, Prior

# A judgement: the work that a kill may cost, against the writes of a block that is not finished.
_DRAFT_SECONDS = 30
# Judgements. A slice takes this long, or a tenth of the run so far: long ones fill lanes better.
_SLICE_SECONDS = 3.0
# Judgements. A leap that takes this many times as long is given up. Then none is made for this many
# times the work lost, which holds the loss to a few percent.
_PATIENCE, _WARINESS = 2.5, 30
# A judgement: ample time for a kernel to see that it is halted, and for its draft to be written.
_STOP_SECONDS = 1.0


@dataclass(frozen=True)
class Outcome:
    block: int
    tally: Tally
    arrays: dict[str, Array]
    """Empty if they went into a store."""
    reused: int = 0


@dataclass
class BlockRunner:
    task: Task
    fields: tuple[Field, ...]
    store: Store | None
    sources: Sequence[Source] = ()
    paces: bool = True
    """Whether slow blocks are solved in slices."""
    on_slice: Callable[[int, int], None] = lambda block, done: None
    """Is told how many cases of a slow block are done."""
    halt: Halt = field(default_factory=Halt)
    _in_hand: list[Work] = field(default_factory=list)
    _threads: int = 1
    _spare_threads: int = 0
    """The run's threads, less its unfinished blocks and the threads that help with those."""
    _counting: threading.Lock = field(default_factory=threading.Lock)
    _preparing: threading.Lock = field(default_factory=threading.Lock)
    _is_prepared: bool = False
    _started: float = field(default_factory=time.monotonic)
    _is_quick: bool = False
    """Whether the last block took less time than a slice may, so that the next goes whole."""
    _wary_until: float = 0.0

    def __call__(
        self,
        layout: Layout,
        block: int,
        columns: Mapping[str, Array],
        halt: Halt,
        prior: "Prior | None" = None,
    ) -> Outcome:
        """Fill a block, given the design's columns cut to its region."""
        halt.check()
        solve = partial(self.learner.solve_from, prior) if prior else self.task.solve
        work = Work(block, layout.extent(block), columns, self.fields, solve)
        self._in_hand.append(work)
        try:
            # Another run on the same store may have finished it since this one was planned.
            if self.store and (status := self.store.status_of(block)) is not None:
                return Outcome(block, Tally.of(layout, block, status), {})
            self._copy_known(work, columns, halt)
            if work.done < work.count:
                self._solve_rest(work, halt)
            arrays = work.arrays()
            if self.store:
                self.store.write_block(block, arrays, work.reused)
            tally = Tally.of(layout, block, arrays["status"])
            return Outcome(block, tally, {} if self.store else arrays, work.reused)
        finally:
            self._in_hand.remove(work)
            self._count_spare(1)

    def try_lesson(
        self, layout: Layout, block: int, columns: Mapping[str, Array], halt: Halt, lesson: "Prior"
    ) -> Outcome:
        """What a lesson makes of a block's cases, if it solves any. Nothing is written."""
        extent = layout.extent(block)
        self.prepare(halt)
        with halt.heeded():
            inputs = by_case(columns, extent)
            answers = self.learner.solve_from(lesson, inputs, math.prod(extent), tests=True)
        fields = self.fields if (answers["status"] == Status.OK).any() else ()
        return Outcome(block, Tally(), {each.name: each.gather(answers, extent) for each in fields})

    @property
    def learner(self) -> "Learner":
        return cast("Learner", self.task)

    def prepare(self, halt: Halt) -> None:
        with self._preparing, halt.heeded():
            if not self._is_prepared:
                self.task.prepare()
                self._is_prepared = True

    def share_threads(self, threads: int, blocks: int) -> None:
        """Let slow blocks use those of a run's threads for which no block is left."""
        self._threads, self._spare_threads = threads, threads - blocks

    def stop(self) -> None:
        """Halt every solve, and give the blocks in hand a moment to keep what they have."""
        self.halt.set()
        until = time.monotonic() + _STOP_SECONDS
        while self._in_hand and time.monotonic() < until:
            time.sleep(0.005)

    def _copy_known(self, work: Work, columns: Mapping[str, Array], halt: Halt) -> None:
        if self.store and (draft := self.store.draft_of(work.block)):
            work.restore(*draft)
        for source in self.sources:
            for stored, cases, offsets in source.held(columns, work.pending):
                halt.check()
                if (found := source.read(stored, offsets)) is not None:
                    work.put(cases, found)
                    work.reused += len(cases)

    def _solve_rest(self, work: Work, halt: Halt) -> None:
        self.prepare(halt)
        begun, helpers = time.monotonic(), list[Future[None]]()
        try:
            with ThreadPoolExecutor(self._threads, thread_name_prefix="episweep-helper") as pool:
                while taken := work.take(self._is_quick or not self.paces, self._may_leap):
                    if work.is_slow:
                        helpers += [pool.submit(self._help, work, halt) for _ in self._borrowed()]
                    self._solve_slice(work, taken, halt)
            for helper in helpers:
                helper.result()
        finally:
            self._save(work)
        self._is_quick = not work.is_slow and time.monotonic() - begun < _SLICE_SECONDS

    def _borrowed(self) -> range:
        """A number for each spare thread, all of which are then taken."""
        with self._counting:
            count = max(min(self._spare_threads, self._threads - 1), 0)
            self._spare_threads -= count
        return range(count)

    def _count_spare(self, threads: int) -> None:
        with self._counting:
            self._spare_threads += threads

    def _help(self, work: Work, halt: Halt) -> None:
        try:
            while taken := work.take(False, self._may_leap):
                self._solve_slice(work, taken, halt)
        finally:
            self._count_spare(1)

    def _solve_slice(self, work: Work, taken: Slice, halt: Halt) -> None:
        started = time.monotonic()
        try:
            answers = self._answers(work, taken, self.paces and work.is_leap(taken.size), halt)
        except BaseException:
            work.abandon()
            raise
        if answers is None:
            work.give_back(taken.cases)
            return
        work.pace(taken.size, time.monotonic() - started, self._slice_seconds)
        work.put(taken.cases, {f.name: f.gather(answers, (taken.size,)) for f in self.fields})
        if work.done < work.count:
            self.on_slice(work.block, work.done)
            if time.monotonic() - work.saved_at > _DRAFT_SECONDS:
                self._save(work)

    def _answers(
        self, work: Work, taken: Slice, is_leap: bool, halt: Halt
    ) -> Mapping[str, Array] | None:
        """None if it was a leap, and the cases proved far slower than those before."""
        limit = _PATIENCE * self._slice_seconds
        try:
            with halt.heeded_for(limit) if is_leap else halt.heeded():
                return work.solve(taken.inputs, taken.size)
        except Halted:
            halt.check()
            if not is_leap:
                raise
            self._is_quick, self._wary_until = False, time.monotonic() + _WARINESS * limit
            return None

    @property
    def _may_leap(self) -> bool:
        return time.monotonic() >= self._wary_until

    @property
    def _slice_seconds(self) -> float:
        return min(max((time.monotonic() - self._started) / 10, _SLICE_SECONDS), _DRAFT_SECONDS)

    def _save(self, work: Work) -> None:
        if self.store and max(work.saved, work.reused) < work.done < work.count:
            work.saved, work.saved_at = work.done, time.monotonic()
            self.store.write_draft(work.block, work.arrays(), work.reused)
