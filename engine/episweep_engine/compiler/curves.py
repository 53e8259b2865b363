"""Nonlinear formulas of time: where they pass zero, and where they turn steeply.

Both are found by halving the segments of a mesh until each passes a test of `enclosures`. Within a
segment every table is a straight line, and every condition and `floor` of time is constant.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..expressions import (
    STEPPED,
    TIME,
    Evaluator,
    Expr,
    apply,
    dependents,
    if_less,
    largest,
    names_in,
    substitute,
    symbol,
    walk,
)
from ..inputs import Array, Inputs
from .edges import MAX_PIECES, SAME_TIME, tidy
from .enclosures import Enclosure, HermiteSegment, SteepTerm

Tables = Callable[[Iterable[str], Inputs, Array], Mapping[str, tuple[Array, Array]]]
"""Gives the value and slope of each named table at some times."""

_START = symbol("@start")
_END = symbol("@end")
_MIDDLE = symbol("@middle")
# This many bisections narrow a root's bracket from the whole run to the last bit of a double.
_BISECTIONS = 56
# A segment is not halved below this share of the horizon, or its halves would count as one time.
_MIN_SEGMENT = 4 * SAME_TIME


class _Segments(NamedTuple):
    """Spans of time from many meshes, in one list."""

    mesh: Array
    start: Array
    end: Array

    @classmethod
    def between(cls, breaks: Array) -> "_Segments":
        mesh, place = np.nonzero(np.diff(breaks) > 0)
        return cls(mesh, breaks[mesh, place], breaks[mesh, place + 1])

    def where(self, chosen: Array) -> "_Segments":
        return _Segments(self.mesh[chosen], self.start[chosen], self.end[chosen])

    def halved(self) -> "_Segments":
        middle = (self.start + self.end) / 2
        return _Segments(np.tile(self.mesh, 2), np.r_[self.start, middle], np.r_[middle, self.end])


class _OnSegments:
    """A formula that is worked out for each segment of a list."""

    def __init__(self, formula: Expr, tables: Sequence[str], tables_at: Tables) -> None:
        self._evaluate, self._tables_at = Evaluator([formula]), tables_at
        self._tables = [name for name in tables if _level(name).name in names_in([formula])]

    def bound_to(self, columns: Inputs, segments: _Segments) -> dict[str, Array]:
        values = {
            name: column[segments.mesh, 0] if len(column) > 1 else column[0]
            for name, column in columns.items()
        }
        middle = (segments.start + segments.end) / 2
        values |= {_START.name: segments.start, _END.name: segments.end, _MIDDLE.name: middle}
        for name, line in self._tables_at(self._tables, values, middle).items():
            values[_level(name).name], values[_slope(name).name] = line
        return values

    def __call__(self, values: Inputs) -> Array:
        return np.broadcast_to(self._evaluate(values)[0], values[_START.name].shape)


def _level(table: str) -> Expr:
    return symbol(f"@level of {table}")


def _slope(table: str) -> Expr:
    return symbol(f"@slope of {table}")


class TimeCurves:
    """Adds edges to meshes at the roots and steep turns of nonlinear formulas of time."""

    def __init__(
        self,
        turning: Sequence[Expr],
        steep: Sequence[SteepTerm],
        tables_at: Tables,
        tables: Sequence[str],
    ) -> None:
        """Each of `turning` is a `floor` or a formula whose sign matters, innermost first."""
        self._tables, self._tables_at = tables, tables_at
        enclosure = Enclosure({TIME: HermiteSegment.straight(_START, _END)})
        self._turning = []
        for curve in dict.fromkeys(turning):
            is_floor = curve.op == "floor"
            (inner,) = self._within_a_segment([curve.args[0] if is_floor else curve])
            gap = apply("sin", math.pi * inner) if is_floor else inner
            sign = if_less(0, inner, 1, if_less(inner, 0, -1, 0))
            side = apply("floor", inner) if is_floor else sign
            self._turning.append(tuple(map(self._prepared, (*enclosure.recrossings([gap]), side))))
        self.steep_formulas = [part for term in steep for part in (term.argument, term.power)]
        arguments = self._within_a_segment([term.argument for term in steep])
        terms = [term._replace(argument=each) for term, each in zip(steep, arguments, strict=True)]
        defined = [if_less(0, each, each, 0) for each in enclosure.steepness(terms)]
        self._steepness = self._prepared(largest(defined))

    def _prepared(self, formula: Expr) -> _OnSegments:
        return _OnSegments(formula, self._tables, self._tables_at)

    def _within_a_segment(self, roots: Sequence[Expr]) -> list[Expr]:
        lines = {
            symbol(name): _level(name) + _slope(name) * (TIME - _MIDDLE) for name in self._tables
        }
        roots = substitute(roots, lines)
        timed = dependents(roots, [TIME])
        stepped = [node for node in walk(roots) if node in timed and node.op in STEPPED]
        return substitute(
            roots, dict(zip(stepped, substitute(stepped, {TIME: _MIDDLE}), strict=True))
        )

    def with_roots(self, columns: Inputs, breaks: Array, too_many: Array) -> Array:
        """`breaks`, and the times at which each turning formula changes its side."""
        for recrossing, side in self._turning:
            segments, _ = _halved_until(recrossing, 0.0, columns, breaks, too_many)
            values = side.bound_to(columns, segments)
            first, last = (side(values | {TIME.name: end}) for end in segments[1:])
            # An undefined side, such as the floor of a negative number's logarithm, is no change.
            changing = segments.where((first < last) | (first > last))
            roots = _bisected(side, side.bound_to(columns, changing), changing)
            breaks = _with_times(breaks, changing.mesh, roots, too_many)
        return breaks

    def resolved(self, columns: Inputs, breaks: Array, too_many: Array, max_step: float) -> Array:
        """`breaks`, and enough edges between them that no steep term can hide a pulse.

        A mesh needs none if steps of `max_step` times its horizon would halve all its segments.
        """
        segments, steepness = _halved_until(self._steepness, 1.0, columns, breaks, too_many)
        if len(steepness) == np.count_nonzero(np.diff(breaks)):
            return breaks
        is_short = segments.end - segments.start < 2 * max_step * breaks[segments.mesh, -1]
        is_rough = np.bincount(segments.mesh[is_short], minlength=len(breaks)) > 0
        # Halving leaves edges far out in the tails, where every term is nil or saturated.
        mesh, start, end = segments.where((steepness > 0) & is_rough[segments.mesh])
        return _with_times(breaks, np.tile(mesh, 2), np.r_[start, end], too_many)


def _halved_until(
    test: _OnSegments, limit: float, columns: Inputs, breaks: Array, too_many: Array
) -> tuple[_Segments, Array]:
    """Segments on which `test` is within `limit`, and its value on each.

    A mesh that would need too many segments is marked in `too_many`.
    """
    shortest, counts = _MIN_SEGMENT * breaks[:, -1], np.zeros(len(breaks), np.int64)
    segments, done, values = _Segments.between(breaks), [], []
    while len(segments.mesh):
        value = test(test.bound_to(columns, segments))
        fails = (value > limit) & (segments.end - segments.start > shortest[segments.mesh])
        counts += np.bincount(segments.mesh[fails], minlength=len(breaks))
        # Not every halving leaves an edge, so there may be more halvings than pieces.
        too_many |= counts > 8 * MAX_PIECES
        done.append(segments.where(~fails))
        values.append(value[~fails])
        segments = segments.where(fails & ~too_many[segments.mesh]).halved()
    return _Segments(*map(np.concatenate, zip(*done, strict=True))), np.concatenate(values)


def _bisected(side: _OnSegments, values: dict[str, Array], segments: _Segments) -> Array:
    """The first time in each segment at which `side` differs from that at its start."""
    _, low, high = segments
    first = side(values | {TIME.name: low})
    for _ in range(_BISECTIONS if len(low) else 0):
        middle = (low + high) / 2
        same = side(values | {TIME.name: middle}) == first
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _with_times(breaks: Array, mesh: Array, times: Array, too_many: Array) -> Array:
    """`breaks` with more times, each in its own mesh. A mesh with too many loses all its breaks."""
    if not len(mesh):
        return breaks
    order = np.argsort(mesh, kind="stable")
    order = order[~too_many[mesh[order]]]
    counts = np.bincount(mesh[order], minlength=len(breaks))
    padded = np.full((len(breaks), counts.max()), np.nan)
    padded[np.arange(counts.max()) < counts[:, None]] = times[order]
    horizon = breaks[:, -1:]
    breaks = tidy([breaks, padded], horizon)
    too_many |= (breaks < horizon).sum(axis=1) > MAX_PIECES
    return tidy([np.where(too_many[:, None], np.nan, breaks)], horizon)
