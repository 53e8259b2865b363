"""Where in time a model jumps, kinks or may hide a pulse, and the meshes that follow from it.

Each such time is the edge of a piece, so the integrator keeps its order and cannot step over a
short event. Within a piece a condition or a `floor` of time is constant and a series is a straight
line; the kernels read these from the piece's rows, and which pulses fire as it begins.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..derivatives import derivative
from ..expressions import (
    COMPARISONS,
    STEPPED,
    TIME,
    ZERO,
    Evaluator,
    Expr,
    apply,
    dependents,
    names_in,
    substitute,
    symbol,
    walk,
)
from ..inputs import Array, Inputs
from ..model import Event, Series
from .edges import SAME_TIME, apart, graded, period_middles, places, subdivided, tidy

# A judgement: enough for a daily table over fifty years.
MOST_PIECES = 20_000
DEPTH = "@depth"
"""A hidden input: how many ever shorter pieces lead out of the start, and out of each pulse."""
SHARED = "@shared"
"""Another, whose presence makes the cases draws under one policy, with the same edges."""
# Judgements. Draws that differ in their hints get them rounded to this many places; and the pieces
# of all the draws must fit in memory.
_SHARED_HINTS, _MOST_SHARED_PIECES = 128, 1 << 24
# A judgement: even samples among which to look for a curve's changes of sign.
_SEARCH_POINTS = 512
# More samples, as shares of each segment. The two near its ends see a sawtooth's whole range.
_WITHIN = 0, 1e-9, 0.25, 0.5, 0.75, 1 - 1e-9
# With the 9 bits of those samples, this passes the 53 of a double.
_BISECTIONS = 48
# A judgement: an edge that is only a hint gives way to a pulse within this share of the horizon, so
# that the pulse can move a little and leave the count of pieces as it is.
_GIVES_WAY = 1e-5


class Cycle(NamedTuple):
    """When a held control starts, how long each period lasts, and when it ends."""

    start: Expr
    period: Expr
    end: Expr


class Firings(NamedTuple):
    """The pulses at which a control takes a new value. Its first value holds from time 0."""

    pulses: list[int]


@dataclass(frozen=True)
class Meshes:
    """The distinct meshes of a block. Those with fewer pieces are padded at the end."""

    rows: Array
    """By mesh, piece and row."""
    piece_count: Array
    """By mesh; 0 if it would need more than `MOST_PIECES`."""
    of_case: Array

    @property
    def lengths(self) -> Array:
        return self.rows[:, :, 1]


def series_line(series: Series, times: Array) -> tuple[Array, Array]:
    """A series' value and slope at some times."""
    knots, values = np.asarray(series.times, float), np.asarray(series.values, float)
    after = np.searchsorted(knots, times, side="right")
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(knots) - 1)
    span = knots[after] - knots[before]
    rise = (values[after] - values[before]) * (series.interpolation == "linear")
    slope = rise / np.where(span > 0, span, 1.0)
    return values[before] + slope * (times - knots[before]), slope


class Timeline:
    def __init__(
        self,
        roots: Sequence[Expr],
        variables: Sequence[Expr],
        series: Mapping[str, Series],
        periods: Mapping[str, Cycle | Firings],
        events: Sequence[Event],
        lag: Expr,
    ) -> None:
        """`variables` are the states and controls. A series by a name in `periods` is held too."""
        used = names_in([*roots, *(formula for event in events for formula in event.effects)])
        self._series = {name: table for name, table in series.items() if name in used}
        self._periods, self._lag = dict(periods), lag
        self._pulses = [event for event in events if not event.when]
        timed = dependents(roots, [TIME, *map(symbol, self._series)])
        timed -= dependents(roots, variables)
        nodes = [node for node in walk(roots) if node in timed and node.args]
        self._stepped = [node for node in nodes if node.op in STEPPED]
        self._find_events(nodes)

        first = 2 + len(periods)
        count = first + 2 * len(self._series) + len(self._stepped) + len(self._pulses)
        conditions = names_in(event.when for event in events if event.when)
        self._watched = [name for name in self._series if name in conditions]
        count += len(self._watched)
        self.row_symbols = [symbol(f"@piece{row}") for row in range(count)]
        start, own_rows = self.row_symbols[0], iter(self.row_symbols[first:])
        self.lines: dict[Expr, Expr] = {}
        """Each series within a piece."""
        for name, table in self._series.items():
            value, slope = next(own_rows), next(own_rows)
            is_linear = table.interpolation == "linear" and name not in periods
            self.lines[symbol(name)] = value + slope * (TIME - start) if is_linear else value
        self.replacements = dict(self.lines)
        for node, row in zip(self._stepped, own_rows, strict=False):
            self.replacements[node] = apply("lt", 0.5, row) if node.op in COMPARISONS else row
        self.just_before = {TIME: -SAME_TIME * symbol("horizon")}
        """The time, and the series that triggers watch, just before the first piece."""
        self.just_before |= dict(zip(map(symbol, self._watched), own_rows, strict=False))
        self.firing_times = list(own_rows)
        """For each pulse, its time if it begins the piece, and otherwise -1."""

        marks = [*self._moments, *self._curves, *self._stepped, *self._hints]
        marks += [part for lattice in (*self._lattices, *self._waves) for part in lattice]
        marks += [part for pulse in self._pulses for part in pulse.timing]
        self.is_plain = not (marks or self._series)
        self.inputs = sorted((names_in([*marks, lag]) | {"horizon"}) - {TIME.name, *self._series})

    def _find_events(self, nodes: Sequence[Expr]) -> None:
        cycles = [each for each in self._periods.values() if isinstance(each, Cycle)]
        self._lattices: list[tuple[Expr, Expr]] = [(each.start, each.period) for each in cycles]
        self._moments: list[Expr] = []
        self._curves: list[Expr] = []
        self._waves: list[tuple[Expr, Expr]] = []
        self._hints: list[Expr] = []
        sawtooths = dependents(nodes, [node for node in nodes if node.op == "floor"])
        for node in nodes:
            is_switch = node.op in (*COMPARISONS, "min", "max", "abs")
            if node.op in ("sin", "cos"):
                # Peaks of a wave are where a periodic pulse would hide.
                if line := self._line(node.args[0]):
                    self._waves.append((line[0], math.pi / 2 / apply("abs", line[1])))
            elif node.op == "floor":
                if line := self._line(node.args[0]):
                    self._lattices.append((line[0], 1 / apply("abs", line[1])))
                else:
                    self._curves.append(node)
            elif is_switch or node.op in ("add", "sub"):
                two_sided = is_switch and node.op != "abs"
                inner = node.args[0] if node.op == "abs" else node
                function = node.args[0] - node.args[1] if two_sided else inner
                # A smooth pulse or ramp is centred where some `t - a` inside it is zero.
                if line := self._line(function):
                    (self._moments if is_switch else self._hints).append(line[0])
                elif is_switch or (node in sawtooths and self._slope(function)):
                    self._curves.append(function)

    def _slope(self, function: Expr) -> Expr | None:
        """That of a function which, but for any jumps, is a straight line in time."""
        slope = derivative(function, TIME)
        varies = names_in([function]) & self._series.keys() or TIME.name in names_in([slope])
        return None if slope is ZERO or varies else slope

    def _line(self, function: Expr) -> tuple[Expr, Expr] | None:
        """The root and slope of a function that is a straight line in time."""
        if any(node.op in STEPPED for node in dependents([function], [TIME])):
            return None
        slope = self._slope(function)
        return (-substitute([function], {TIME: ZERO})[0] / slope, slope) if slope else None

    def meshes(self, values: Inputs, count: int) -> Meshes:
        """The mesh of each case, whose horizon and periods must be positive."""
        names = self.inputs + [DEPTH] * (DEPTH in values)
        is_plain = self.is_plain and DEPTH not in values
        swept = [name for name in names if np.ndim(values[name])]
        columns = {name: np.reshape(values[name], (-1, 1)) for name in names}
        of_case, is_shared = np.zeros(count, np.int64), SHARED in values
        if swept and is_plain:
            of_case = np.arange(count)
        elif swept:
            stacked = np.hstack([columns[name] for name in swept])
            distinct, of_case = np.unique(stacked, axis=0, return_inverse=True)
            columns.update({name: distinct[:, [index]] for index, name in enumerate(swept)})
        total = max(len(column) for column in columns.values())
        horizon = np.broadcast_to(columns["horizon"], (total, 1))
        if is_plain:
            rows = np.stack([np.zeros_like(horizon), horizon], axis=-1)
            return Meshes(rows, np.ones(total, np.int64), of_case)
        with np.errstate(all="ignore"):
            too_many = np.zeros(total, bool)
            firings = [self._firings(pulse, columns, horizon, too_many) for pulse in self._pulses]
            breaks = self._breaks(columns, horizon, firings, too_many, is_shared)
            depth = columns.get(DEPTH, np.zeros((1, 1)))
            if is_shared:
                breaks, depth = _united(breaks, too_many), depth.max(keepdims=True)
            edges = subdivided(breaks, depth > 0)
            if depth.any():
                begins = sum(
                    (_begun(edges, breaks, each) >= 0 for each in firings), edges[:, 1:] * 0
                )
                begins = np.max(begins, axis=0) if is_shared else begins
                edges = graded(edges, depth * ((begins > 0) | (edges[:, :-1] == 0)))
            piece_count = np.where(too_many, 0, (np.diff(edges) > 0).sum(axis=1))
            begun = [_begun(edges, breaks, each) for each in firings]
            return Meshes(self._rows(columns, edges, begun), piece_count, of_case.ravel())

    def _lag_of(self, columns: Inputs) -> Array:
        return Evaluator([self._lag])(columns)[0]

    def _at(self, roots: Sequence[Expr], columns: Inputs, times: Array) -> list[Array]:
        used, own_times = names_in(roots) & self._series.keys(), times - self._lag_of(columns)
        tables = {name: series_line(self._series[name], own_times)[0] for name in used}
        results = Evaluator(roots)({**columns, **tables, TIME.name: times})
        return [np.broadcast_to(result, times.shape) for result in results]

    def _firings(self, pulse: Event, columns: Inputs, horizon: Array, too_many: Array) -> Array:
        """By mesh, the times within the run at which a pulse fires; padded with the horizon."""
        times = np.hstack(self._at(pulse.times, columns, horizon))
        if pulse.every:
            (spacing,) = self._at([pulse.every], columns, horizon)
            passed = np.maximum(np.floor(-times / spacing), 0)
            times = times + spacing * (passed + _counting(horizon, spacing, too_many))
        times = apart(np.where(too_many[:, None], np.inf, times), horizon)
        return np.where((times >= 0) & (times < horizon * (1 - SAME_TIME)), times, horizon)

    def _points(
        self, lattice: tuple[Expr, Expr], columns: Inputs, horizon: Array, too_many: Array
    ) -> Array:
        origin, spacing = self._at(lattice, columns, horizon)
        points = np.mod(origin, spacing) + spacing * _counting(horizon, spacing, too_many)
        return np.where(too_many[:, None], np.nan, points)

    def _breaks(
        self,
        columns: Inputs,
        horizon: Array,
        firings: list[Array],
        too_many: Array,
        is_shared: bool,
    ) -> Array:
        hints = self._at(self._hints, columns, horizon)
        hints += [self._points(each, columns, horizon, too_many) for each in self._waves]
        if is_shared:
            hints = [_coarsened(each, horizon) for each in hints]
        if firings and hints:
            pulses, near = tidy(firings, horizon), _GIVES_WAY * horizon
            times = tidy(hints, horizon)
            at = places(pulses, np.minimum(times + near, horizon))
            hints = [np.where(np.take_along_axis(pulses, at, 1) > times - near, np.nan, times)]
        found = [*hints, *firings, *self._at(self._moments, columns, horizon)]
        found += [self._points(each, columns, horizon, too_many) for each in self._lattices]
        for name, table in self._series.items():
            if name not in self._periods:
                found.append(_corners(table) + self._lag_of(columns) + 0 * horizon)
        breaks = tidy(found, horizon)
        # Inner curves come first, and their edges show where the outer ones turn.
        for curve in self._curves:
            while True:
                known, breaks = breaks, tidy([breaks, self._roots(curve, columns, breaks)], horizon)
                too_many |= (breaks < horizon).sum(axis=1) > MOST_PIECES
                breaks = tidy([np.where(too_many[:, None], np.nan, breaks)], horizon)
                # A `floor` may pass many whole numbers between two samples.
                if curve.op != "floor" or (breaks < horizon).sum() <= (known < horizon).sum():
                    break
        return breaks

    def _roots(self, curve: Expr, columns: Inputs, breaks: Array) -> Array:
        """Where a curve changes sign, or a `floor` its value, by bisection between samples."""

        def side(times: Array) -> Array:
            (values,) = self._at([curve], columns, times)
            return np.nan_to_num(values) if curve.op == "floor" else np.sign(values)

        between = [breaks[:, :-1] + np.diff(breaks) * part for part in _WITHIN]
        times = np.sort(np.hstack([breaks[:, -1:] * np.linspace(0, 1, _SEARCH_POINTS), *between]))
        sign = side(times)
        # A change within rounding of a break is that break.
        changes = (sign[:, 1:] != sign[:, :-1]) & (np.diff(times) > 0)
        changes &= (np.diff(times) > SAME_TIME * breaks[:, -1:]) | ~_is_at(breaks, times)
        first = np.argsort(~changes, axis=1, kind="stable")[:, : changes.sum(axis=1).max()]
        low, high, low_sign, real = (
            np.take_along_axis(array, first, axis=1)
            for array in (times, times[:, 1:], sign, changes)
        )
        for _ in range(_BISECTIONS if real.any() else 0):
            middle = (low + high) / 2
            same = side(middle) == low_sign
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return np.where(real, high, np.nan)

    def _rows(self, columns: Inputs, edges: Array, begun: list[Array]) -> Array:
        start, length = edges[:, :-1], np.diff(edges)
        middle = start + length / 2
        rows = [start, length]
        held = {}
        for name, timing in self._periods.items():
            if isinstance(timing, Firings):
                fires = np.any([begun[row] >= 0 for row in timing.pulses], axis=0)
                period = np.maximum(fires.cumsum(axis=1), 1)
            else:
                origin, spacing, end = self._at(timing, columns, middle)
                period = np.floor((np.minimum(middle, end) - origin) / spacing) + (middle > end)
            rows.append(period - period[:, :1])
            held[name] = period_middles(start, length, period)
        for name, table in self._series.items():
            value, slope = series_line(table, held.get(name, middle) - self._lag_of(columns))
            rows += [value if name in held else value - slope * length / 2, slope]
        rows += self._at(self._stepped, columns, middle)
        rows += self._at([*map(symbol, self._watched)], columns, start - SAME_TIME * edges[:, -1:])
        return np.stack(rows + begun, axis=-1, dtype=float)


def _counting(horizon: Array, spacing: Array, too_many: Array) -> Array:
    """Enough whole numbers to cross the horizon. Meshes that would need too many are marked."""
    needed = np.nan_to_num(horizon / spacing)[:, 0]
    too_many |= needed > MOST_PIECES
    return np.arange(int(needed[~too_many].max(initial=0)) + 2)


def _coarsened(hints: Array, horizon: Array) -> Array:
    """The first draw's hints, and the others' where they differ, in a bounded count of places."""
    unit = horizon / _SHARED_HINTS
    return np.where(hints == hints[:1], hints, np.round(hints / unit) * unit)


def _united(breaks: Array, too_many: Array) -> Array:
    """For each mesh, the breaks of all."""
    every = tidy([breaks.reshape(1, -1)], breaks[:1, -1:])
    if too_many.any() or every.size > min(MOST_PIECES, _MOST_SHARED_PIECES // len(breaks)):
        too_many[:], every = True, every[:, [0, -1]]
    return every.repeat(len(breaks), axis=0)


def _is_at(breaks: Array, times: Array) -> Array:
    """For each interval between `times`, whether one of its ends is a break."""
    is_break = np.take_along_axis(breaks, places(breaks, times), 1) == times
    return is_break[:, 1:] | is_break[:, :-1]


def _begun(edges: Array, breaks: Array, times: Array) -> Array:
    """By mesh and piece: the one of `times` with which it begins, or else -1."""
    snapped = np.take_along_axis(breaks, places(breaks, times), 1)
    found = np.full(edges.shape, -1.0)
    pieces = np.where(times < edges[:, -1:], places(edges, snapped, "left"), -1)
    np.put_along_axis(found, pieces, times, 1)
    return found[:, :-1]


def _corners(series: Series) -> Array:
    """The knots of a series, less those where it stays level."""
    level = np.diff(series.values) == 0
    if series.interpolation == "step":
        return np.asarray(series.times, float)[1:][~level]
    return np.asarray(series.times, float)[~(np.r_[True, level] & np.r_[level, True])]
