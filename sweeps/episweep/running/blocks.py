"""The one block runner. Threads, dask workers, lazy results and job arrays all call it."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from episweep_engine import Array, Halt, Halted, Inputs, Task

from ..reuse.source import Source
from ..store.layout import Layout
from ..store.protocol import Store
from ..store.schema import Field
from .tally import Tally
from .work import Work

# A judgement: the work that a kill may cost, against the writes of a block that is not finished.
_DRAFT_SECONDS = 30
# Judgements. A slice takes this long, or a tenth of the run so far: long ones fill lanes better.
_SLICE_SECONDS = 3.0
# Judgements. A leap that takes this many times as long is given up. Then none is made for this many
# times the work lost, which holds the loss to a few percent.
_PATIENCE, _WARINESS = 2.5, 30


@dataclass(frozen=True)
class Outcome:
    block: int
    tally: Tally
    arrays: Mapping[str, Array]
    """Empty if they went into a store."""
    reused: int = 0


@dataclass
class BlockRunner:
    task: Task
    fields: tuple[Field, ...]
    layout: Layout
    store: Store | None
    sources: Sequence[Source] = ()
    paces: bool = True
    """Whether slow blocks are solved in slices."""
    on_slice: Callable[[Work], None] = lambda work: None
    halt: Halt = field(default_factory=Halt)
    in_hand: list[Work] = field(default_factory=list)
    _preparing: threading.Lock = field(default_factory=threading.Lock)
    _prepared: threading.Event = field(default_factory=threading.Event)
    _started: float = field(default_factory=time.monotonic)
    _is_quick: bool = False
    """Whether the last block took less time than a slice may, so that the next goes whole."""
    _wary_until: float = 0.0

    def __call__(self, block: int, columns: Mapping[str, Array]) -> Outcome | None:
        """Fill a block, given the design's columns cut to its region.

        Returns None if another thread, in `advance`, is left to finish it.
        """
        self.halt.check()
        # Another run on the same store may have finished it since this one was planned.
        status = self.store.status_of(block) if self.store else None
        if status is not None:
            return Outcome(block, Tally.of(self.layout, block, status), {})
        work = Work(block, self.layout.extent(block), columns, self.fields)
        if self.store and (draft := self.store.draft_of(block)):
            work.restore(*draft)
        for source in self.sources:
            for stored, cases, offsets in source.held(columns, work.pending):
                self.halt.check()
                if (found := source.read(stored, offsets)) is not None:
                    work.put(cases, found)
                    work.reused += len(cases)
        self.in_hand.append(work)
        return self._finish(work) if work.done == work.count else self.advance(work)

    def for_query(self, layout: Layout, halt: Halt) -> "BlockRunner":
        """For a block of a lazy result. Nobody watches, so slices serve only a store's drafts."""
        return replace(self, layout=layout, paces=bool(self.store), halt=halt, in_hand=[])

    def advance(self, work: Work) -> Outcome | None:
        """Solve slices of a block while any are waiting. The thread with the last finishes it."""
        with self.halt.heeded():
            with self._preparing:
                if not self._prepared.is_set():
                    self.task.prepare()
                    self._prepared.set()
            begun = time.monotonic()
            while taken := work.take(self._is_quick or not self.paces, self._may_leap):
                (cases, inputs, count), started = taken, time.monotonic()
                answers = self._solve(inputs, count, self.paces and work.is_leap(count))
                if answers is None:
                    work.give_back(cases)
                    continue
                work.pace(count, time.monotonic() - started, self._slice_seconds)
                if work.put(cases, {f.name: f.gather(answers, (count,)) for f in self.fields}):
                    is_alone = count > work.count / 2
                    self._is_quick = is_alone and time.monotonic() - begun < _SLICE_SECONDS
                    return self._finish(work)
                self.on_slice(work)
                if time.monotonic() - work.saved_at > _DRAFT_SECONDS:
                    self._save(work)
        return None

    def _solve(self, inputs: Inputs, count: int, is_leap: bool) -> Mapping[str, Array] | None:
        """None if it was a leap, and the cases proved far slower than those before."""
        if not is_leap:
            return self.task.solve(inputs, count)
        limit = _PATIENCE * self._slice_seconds
        try:
            with self.halt.heeded_for(limit):
                return self.task.solve(inputs, count)
        except Halted:
            self.halt.check()
            self._is_quick, self._wary_until = False, time.monotonic() + _WARINESS * limit
            return None

    @property
    def _may_leap(self) -> bool:
        return time.monotonic() >= self._wary_until

    @property
    def _slice_seconds(self) -> float:
        return min(max((time.monotonic() - self._started) / 10, _SLICE_SECONDS), _DRAFT_SECONDS)

    def stop(self) -> None:
        """Halt every thread's solve, and keep what the blocks in hand have so far."""
        self.halt.set()
        for work in list(self.in_hand):
            self._save(work)

    def _save(self, work: Work) -> None:
        if self.store and max(work.saved, work.reused) < work.done < work.count:
            work.saved, work.saved_at = work.done, time.monotonic()
            self.store.write_draft(work.block, work.arrays(), work.reused)

    def _finish(self, work: Work) -> Outcome:
        try:
            arrays = work.arrays()
            if self.store:
                self.store.write_block(work.block, arrays, work.reused)
        finally:
            self.in_hand.remove(work)
        tally = Tally.of(self.layout, work.block, arrays["status"])
        return Outcome(work.block, tally, {} if self.store else arrays, work.reused)
