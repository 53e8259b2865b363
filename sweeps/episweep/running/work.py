"""A block in hand: the answers so far, and the cases that no thread has taken yet.

Slow cases are solved a few at a time, so that progress shows, threads can share a block, and a stop
loses little. No answer depends on which cases it was solved with.
"""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from episweep_engine import Array, Inputs, Status, select

from ..store.schema import Field

# Judgements: enough to fill the lanes; and a share of a quick block that takes longer than a call.
_LANES, _FIRST_SHARE = 8, 1 / 500
# A judgement: a slice of over this many times the cases timed so far is a leap in the dark.
_SAFE_GROWTH = 8

Cases = Array | slice


class Slice(NamedTuple):
    cases: Cases
    """Their flat places in the block."""
    inputs: Inputs
    size: int


def by_case(columns: Mapping[str, Array], extent: tuple[int, ...]) -> Inputs:
    """A block's columns as the engine takes them, with one axis for all its cases."""

    def flat(column: Array) -> Array:
        draws = column.shape[len(extent) :]
        return np.broadcast_to(column, (*extent, *draws)).reshape(math.prod(extent), *draws)

    return {name: flat(column) if column.ndim else column for name, column in columns.items()}


class Work:
    def __init__(
        self,
        block: int,
        extent: tuple[int, ...],
        columns: Mapping[str, Array],
        fields: Sequence[Field],
        solve: Callable[[Inputs, int], Mapping[str, Array]],
    ) -> None:
        self.solve = solve
        self.block, self.extent, self.count = block, extent, math.prod(extent)
        self.done = self.reused = self.saved = 0
        """Cases that have answers; those of them that were copied; and those in a draft."""
        self.saved_at = time.monotonic()
        self._columns, self._fields = columns, fields
        self._inputs: Inputs | None = None
        self._flat: dict[str, Array] = {}
        self._waiting: Array | None = None
        """None stands for all that have no answer."""
        self._slice = math.ceil(self.count * _FIRST_SHARE) if self.count > _LANES else _LANES
        self._timed = 0
        """The count of cases whose slices have been timed."""
        self.is_slow = False
        """Whether its timed slices have shown that the rest will not fit in one."""
        self._lock = threading.Lock()

    @property
    def pending(self) -> Array:
        """Whether each case is still without an answer, in the block's shape."""
        if not self._flat:
            return np.ones(self.extent, bool)
        return np.asarray(self._flat["status"].reshape(self.extent) == Status.PENDING)

    def arrays(self) -> dict[str, Array]:
        """In the block's shape. Until it is done they are copies, since answers still come in."""
        with self._lock:
            return {
                name: (flat if self.done == self.count else flat.copy()).reshape(
                    (*self.extent, *flat.shape[1:])
                )
                for name, flat in self._flat.items()
            }

    def restore(self, arrays: Mapping[str, Array], reused: int) -> None:
        """Start from what `arrays` once gave."""
        self._flat = {f.name: arrays[f.name].reshape(self.count, *f.shape) for f in self._fields}
        self.done = self.saved = int(np.count_nonzero(self._flat["status"]))
        self.reused = reused

    def take(self, whole: bool, may_leap: bool) -> Slice | None:
        """Some waiting cases; if `whole`, all of them, unless slices of it have been timed."""
        with self._lock:
            if self._inputs is None:
                self._inputs = by_case(self._columns, self.extent)
            size = self.count if whole and not self._timed else self._slice
            size = size if may_leap else min(size, self._most_safe // 2)
            if self._waiting is None and not self.done and 2 * size >= self.count:
                self._waiting = np.arange(0)
                return Slice(slice(None), self._inputs, self.count)
            cases = np.flatnonzero(self.pending) if self._waiting is None else self._waiting
            self._waiting = cases[:0]
            if 2 * size < len(cases):
                # From all over the block, so that one slice tells how long the next will take.
                chosen = np.random.default_rng(0).choice(len(cases), size, replace=False)
                cases, self._waiting = cases[np.sort(chosen)], np.delete(cases, chosen)
                self.is_slow = self.is_slow or self._timed > 0
        return Slice(cases, select(self._inputs, cases), len(cases)) if len(cases) else None

    @property
    def _most_safe(self) -> int:
        return max(_SAFE_GROWTH * self._timed, 2 * _LANES)

    def is_leap(self, count: int) -> bool:
        return count > self._most_safe

    def give_back(self, cases: Cases) -> None:
        """Let a slice that took too long be taken again, in small ones."""
        with self._lock:
            assert self._waiting is not None
            self._waiting = np.union1d(self._waiting, np.arange(self.count)[cases])
            self._slice = _LANES

    def abandon(self) -> None:
        """After a slice has failed, no thread takes another."""
        with self._lock:
            self._waiting = np.arange(0)

    def pace(self, count: int, seconds: float, wanted: float) -> None:
        """Size the next slice by the time that one took. Slow ones still grow to fill lanes."""
        self._slice = max(int(count * wanted / max(seconds, 1e-6)), min(2 * count, _LANES))
        self._timed += count

    def put(self, cases: Cases, found: Mapping[str, Array]) -> None:
        """File answers, which have the case first."""
        with self._lock:
            if isinstance(cases, slice):
                self._flat = dict(found)
            else:
                self._flat = self._flat or {f.name: f.blank((self.count,)) for f in self._fields}
                for name, values in found.items():
                    self._flat[name][cases] = values
            self.done += len(found["status"])
