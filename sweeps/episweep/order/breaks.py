"""Finding the cases that do worse than a tighter one, a box of lines at a time.

A line is the cases that differ only in their place along a chain.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from episweep_engine import Array, Status

from ..store.layout import Layout
from .chains import Chain, rising
from .columns import pieces
from .sweep import MAX_VALUES, Sweep

# As in the accuracy that `ok` promises: a cost counts as no smaller than this share of its terms.
_FLOOR = 1e-6
# A judgement: a sweep learns from this many of the worst at a time.
_MAX_KEPT = 16


@dataclass(frozen=True)
class Accuracy:
    relative: float
    """How far one case's cost may be from its least cost."""
    size: float
    """Of the cost's terms. The costs on a line raise it, if they are larger."""


class Break(NamedTuple):
    excess: float
    """Relative to the larger of the two costs; infinite for an infeasible case."""
    place: tuple[int, ...]
    cost: float
    chain: Chain
    looseness: float


class Breaks:
    def __init__(
        self, sweep: Sweep, chains: Sequence[Chain], accuracy: Accuracy, sign: float = 1.0
    ) -> None:
        """Every cost here is times `sign`, which is -1 for one that is maximised."""
        self.sign = sign
        self.count = self.infeasible = 0
        self.broken: list[Chain] = []
        self.worst: list[Break] = []
        """The worst few, in order."""
        self.has_unread = False
        """Whether some case is ok, yet has no cost."""
        self._dims, self._shape = tuple(sweep.sizes), tuple(sweep.sizes.values())
        self._chunks, self._accuracy = sweep.chunks or (1,) * len(self._dims), accuracy
        self._status, self._cost = (sweep.arrays[name].values for name in ("status", "cost"))
        cases = math.prod(self._shape)
        if cases <= MAX_VALUES:
            whole = (slice(None),) * len(self._dims)
            self._status, self._cost = (
                np.asarray(self._status[whole]),
                np.asarray(self._cost[whole]),
            )
        # A bit for each case, so that it counts once. Only the pages that are written take memory.
        self._counted = np.zeros(cases // 8 + 1, np.uint8) if len(chains) > 1 else None
        for chain in chains:
            axis = self._dims.index(chain.dim)
            for box in self._boxes(axis):
                self._follow(chain, axis, box)

    def _boxes(self, axis: int) -> Iterator[tuple[slice, ...]]:
        """Bundles of lines, whole chunks wide, with as many as fit in memory from end to end."""
        shape, sides = list(self._shape), list(self._chunks)
        shape[axis] = sides[axis] = 1
        for other in reversed(range(len(shape))):
            times = max(MAX_VALUES // (self._shape[axis] * math.prod(sides)), 1)
            sides[other] = min(sides[other] * times, shape[other])
        layout = Layout(tuple(shape), tuple(sides))
        return map(layout.region, range(layout.blocks))

    def _read(self, axis: int, box: tuple[slice, ...], places: Array) -> tuple[Array, Array]:
        """By place and line: whether each case is infeasible, and its cost, or NaN unless ok."""
        along, back = rising(places)
        index = (*box[:axis], along, *box[axis + 1 :])

        def part(array: Array) -> Array:
            return np.moveaxis(np.asarray(array[index]), axis, 0)[back].reshape(len(places), -1)

        status = part(self._status)
        ok = status == int(Status.OK)
        cost = np.where(ok, self.sign * part(self._cost) if ok.any() else np.nan, np.nan)
        self.has_unread |= bool((ok & np.isnan(cost)).any())
        return status == int(Status.INFEASIBLE), cost

    def _follow(self, chain: Chain, axis: int, box: tuple[slice, ...]) -> None:
        """Walk a box's lines from tight to loose, with the least cost so far on each."""
        lines = math.prod(side.stop - side.start for side in box)
        # The least cost before the last level, and with it: equal inputs are not tighter.
        carried, last = np.full((2, lines), np.nan), np.nan
        size = np.full(lines, self._accuracy.size)
        for window, window_levels in chain.windows():
            for piece in pieces(len(window), lines):
                places, levels = window[piece], window_levels[piece]
                infeasible, cost = self._read(axis, box, places)
                tighter, carried = _least_tighter(cost, levels, carried, last)
                sizes = _running(np.fmax, size, np.abs(cost))[1:]
                size, last = sizes[-1].copy(), levels[-1]

                cost[infeasible] = np.inf
                rows, columns = np.divmod(np.flatnonzero(cost > tighter), lines)
                cost, tighter, sizes = (each[rows, columns] for each in (cost, tighter, sizes))
                excess = self._excess(cost, tighter, _FLOOR * sizes)
                if len(real := np.flatnonzero(excess)):
                    flat = self._flat(axis, box, places[rows[real]], columns[real])
                    self._note(chain, flat, cost[real], excess[real], levels[rows[real]])

    def _excess(self, cost: Array, tighter: Array, floor: Array) -> Array:
        """Zero where the two cases' accuracy explains it."""
        own, theirs = np.maximum(np.abs(cost), floor), np.maximum(np.abs(tighter), floor)
        with np.errstate(invalid="ignore"):
            is_real = cost - tighter > self._accuracy.relative * (own + theirs)
            excess = np.where(is_real, (cost - tighter) / np.maximum(own, theirs), 0.0)
        return np.where(np.isinf(cost), np.inf, excess)

    def _flat(self, axis: int, box: tuple[slice, ...], places: Array, lines: Array) -> Array:
        """The number in the whole design of each of some cases of a box."""
        inside = np.unravel_index(lines, [side.stop - side.start for side in box])
        index = [side.start + at for side, at in zip(box, inside, strict=True)]
        index[axis] = places
        return np.asarray(np.ravel_multi_index(index, self._shape))

    def _note(self, chain: Chain, flat: Array, cost: Array, excess: Array, levels: Array) -> None:
        is_new = np.ones(len(flat), bool)
        if self._counted is not None:
            bits = (1 << flat % 8).astype(np.uint8)
            is_new = self._counted[flat // 8] & bits == 0
            np.bitwise_or.at(self._counted, flat // 8, bits)
        self.count += int(np.count_nonzero(is_new))
        self.infeasible += int(np.count_nonzero(is_new & np.isinf(cost)))
        if not self.broken or self.broken[-1] is not chain:
            self.broken.append(chain)
        # Of equally bad cases the first is kept, however the result is cut into boxes.
        for at in np.lexsort((flat, -excess))[:_MAX_KEPT]:
            place = tuple(map(int, np.unravel_index(flat[at], self._shape)))
            self.worst.append(Break(excess[at], place, cost[at], chain, levels[at]))
        self.worst.sort(key=lambda each: (-each.excess, each.place))
        del self.worst[_MAX_KEPT:]

    def cheapest_tighter(self, case: Break) -> tuple[float, int]:
        """The cost and the place along its chain of the best case that is tighter than `case`."""
        axis = self._dims.index(case.chain.dim)
        line = tuple(slice(at, at + 1) for at in case.place)
        best = []
        for places, levels in case.chain.looseness():
            cost = self._read(axis, line, places)[1][:, 0]
            if len(tighter := np.flatnonzero((levels < case.looseness) & ~np.isnan(cost))):
                at = tighter[cost[tighter].argmin()]
                best.append((float(cost[at]), int(places[at])))
        return min(best)


def _least_tighter(cost: Array, levels: Array, carried: Array, last: float) -> tuple[Array, Array]:
    """For each case, the least cost at a tighter level; and what to carry to the next piece."""
    least = _running(np.fmin, carried, cost)
    tighter = least[np.where(levels == last, 0, np.searchsorted(levels, levels) + 1)]
    return tighter, np.stack([tighter[-1], least[-1]])


def _running(extreme: np.ufunc, earlier: Array, rows: Array) -> Array:
    """The extreme so far down each column of `earlier` and then `rows`."""
    rows = np.vstack([earlier, rows])
    if len(rows) > rows.shape[1]:
        return extreme.accumulate(rows, out=rows)
    # `accumulate` takes one column at a time, which is slow when they are short and many.
    for before, row in pairwise(rows):
        extreme(before, row, out=row)
    return rows
