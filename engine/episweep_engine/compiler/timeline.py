"""Where in time a model jumps, kinks or turns steeply, and the meshes that follow from it.

Each jump and kink is the edge of a piece, so the integrator keeps its order. Pieces are then halved
until no term of time can hide a pulse in one, so no step can pass over a short event. Within a
piece a condition or a `floor` of time is constant and a series is a straight line; the kernels read
these from the piece's rows, and which pulses fire as it begins.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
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
from .curves import TimeCurves
from .edges import MAX_PIECES, SAME_TIME, apart, graded, period_middles, places, subdivided, tidy
from .enclosures import steep_terms
from .smoothness import is_singular

DEPTH = "@depth"
"""A hidden input: how many ever shorter pieces lead out of the start, and out of each pulse."""
MAX_STEP = "@max step"
"""A hidden input: the share of the horizon that no step will exceed."""
SHARED = "@shared"
"""A hidden input whose presence makes the cases draws under one policy, with the same edges."""
# A judgement: all the draws together may have this many pieces, so that they fit in memory.
_MAX_SHARED_PIECES = 1 << 24
# A time is moved off an edge by this share of its value, which is some thousands of roundings.
_JUST_INSIDE = 1e-12


class HoldPeriods(NamedTuple):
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
    """The pieces' rows, by mesh, piece and row."""
    piece_count: Array
    """The count of each mesh's pieces, or 0 if the mesh would need more than `MAX_PIECES`."""
    of_case: Array
    """The index of each case's mesh."""

    @property
    def lengths(self) -> Array:
        return self.rows[:, :, 1]


def series_line(series: Series, times: Array) -> tuple[Array, Array]:
    """A series' value and slope at some times."""
    knots, values = np.asarray(series.times, float), np.asarray(series.values, float)
    times = series.own_times(times)
    after = np.searchsorted(knots, times, side="right")
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(knots) - 1)
    span = knots[after] - knots[before]
    rise = (values[after] - values[before]) * (series.interpolation == "linear")
    slope = rise / np.where(span > 0, span, 1.0)
    return values[before] + slope * (times - knots[before]), slope


class Timeline:
    """A model's events and formulas of time, from which each case's pieces are laid out."""

    def __init__(
        self,
        roots: Sequence[Expr],
        variables: Sequence[Expr],
        series: Mapping[str, Series],
        periods: Mapping[str, HoldPeriods | Firings],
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
        self._curves = TimeCurves(
            self._turning, steep_terms(nodes, timed), self._tables_at, [*self._series]
        )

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
        self._keep_off_edges(walk(roots), timed)
        self.just_before = {TIME: -SAME_TIME * symbol("horizon")}
        """The time, and the series that triggers watch, just before the first piece."""
        self.just_before |= dict(zip(map(symbol, self._watched), own_rows, strict=False))
        self.firing_times = list(own_rows)
        """For each pulse, its time if it begins the piece, and otherwise -1."""

        marks = [*self._moments, *self._turning, *self._stepped]
        marks += [part for lattice in self._lattices for part in lattice]
        marks += [part for pulse in self._pulses for part in pulse.timing]
        self.is_plain = not (marks or self._series or self._curves.steep_formulas)
        self.timing_inputs = self._inputs_of([*marks, lag, symbol("horizon")])
        """The inputs that move an edge. Other inputs can only add or remove an edge."""
        self.inputs = sorted({*self.timing_inputs, *self._inputs_of(self._curves.steep_formulas)})

    def _keep_off_edges(self, nodes: Sequence[Expr], timed: Collection[Expr]) -> None:
        """A branch may be undefined on the edge of its condition, as `log(t - a)` is where t > a.
        So divisors, roots and logarithms of time are read just inside each piece."""
        start, length = self.row_symbols[:2]
        margin = _JUST_INSIDE * (start + length)
        inside = apply("min", apply("max", TIME, start + margin), start + length - margin)
        fragile = [node.args[1] for node in nodes if node.op == "div"]
        fragile += [node.args[0] for node in nodes if is_singular(node)]
        fragile = [each for each in fragile if each in timed and self._stepped]
        moved = substitute(fragile, {**self.replacements, TIME: inside})
        self.replacements |= dict(zip(fragile, moved, strict=True))

    def _inputs_of(self, formulas: Sequence[Expr]) -> set[str]:
        return names_in(formulas) - {TIME.name, *self._series}

    def _find_events(self, nodes: Sequence[Expr]) -> None:
        cycles = [each for each in self._periods.values() if isinstance(each, HoldPeriods)]
        self._lattices: list[tuple[Expr, Expr]] = [(each.start, each.period) for each in cycles]
        self._moments: list[Expr] = []
        self._turning: list[Expr] = []
        """Nonlinear formulas of time whose signs or floors matter. Inner ones come first."""
        for node in nodes:
            if node.op == "floor":
                if line := self._line(node.args[0]):
                    self._lattices.append((line[0], 1 / apply("abs", line[1])))
                else:
                    self._turning.append(node)
            elif node.op in (*COMPARISONS, "min", "max", "abs"):
                gap = node.args[0] if node.op == "abs" else node.args[0] - node.args[1]
                if line := self._line(gap):
                    self._moments.append(line[0])
                else:
                    self._turning.append(gap)

    def _line(self, function: Expr) -> tuple[Expr, Expr] | None:
        """The root and slope of a function that is a straight line in time."""
        slope = derivative(function, TIME)
        if (
            slope is ZERO
            or TIME.name in names_in([slope])
            or names_in([function]) & self._series.keys()
            or any(node.op in STEPPED for node in dependents([function], [TIME]))
        ):
            return None
        return -substitute([function], {TIME: ZERO})[0] / slope, slope

    def meshes(self, values: Inputs, count: int) -> Meshes:
        """The mesh of each case, whose horizon and periods must be positive."""
        names = [*self.inputs, DEPTH] if DEPTH in values else self.inputs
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
            breaks = self._breaks(columns, horizon, firings, too_many)
            depth = columns.get(DEPTH, np.zeros((1, 1)))
            if is_shared:
                breaks, depth = _united(breaks, too_many), depth.max(keepdims=True)
            if self._curves.steep_formulas:
                breaks = self._curves.resolved(columns, breaks, too_many, values.get(MAX_STEP, 1))
                breaks = _united(breaks, too_many) if is_shared else breaks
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

    def by_name(self, pieces: Array) -> dict[str, Array]:
        """The rows of some pieces, which are along their last axis."""
        return {each.name: pieces[..., row] for row, each in enumerate(self.row_symbols)}

    def _lag_of(self, columns: Inputs) -> Array:
        return Evaluator([self._lag])(columns)[0]

    def _tables_at(
        self, names: Iterable[str], columns: Inputs, times: Array
    ) -> dict[str, tuple[Array, Array]]:
        own_times = times - self._lag_of(columns)
        return {name: series_line(self._series[name], own_times) for name in names}

    def _at(self, roots: Sequence[Expr], columns: Inputs, times: Array) -> list[Array]:
        lines = self._tables_at(names_in(roots) & self._series.keys(), columns, times)
        tables = {name: value for name, (value, _) in lines.items()}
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
        self, columns: Inputs, horizon: Array, firings: list[Array], too_many: Array
    ) -> Array:
        """By mesh, the times at which something jumps or kinks."""
        found = [*firings, *self._at(self._moments, columns, horizon)]
        found += [self._points(each, columns, horizon, too_many) for each in self._lattices]
        for name, table in self._series.items():
            if name not in self._periods:
                corners = _corners(table) + self._lag_of(columns) + 0 * horizon
                found.append(
                    _repeated_corners(corners, table.cycle, horizon, too_many)
                    if table.repeats
                    else corners
                )
        return self._curves.with_roots(columns, tidy(found, horizon), too_many)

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
    too_many |= needed > MAX_PIECES
    return np.arange(int(needed[~too_many].max(initial=0)) + 2)


def _repeated_corners(corners: Array, cycle: float, horizon: Array, too_many: Array) -> Array:
    """The corners of a series that repeats, in every cycle of the run."""
    too_many |= corners.shape[1] * horizon[:, 0] / cycle > MAX_PIECES
    turns = _counting(horizon, np.array(cycle), too_many)
    points = (np.mod(corners, cycle)[..., None] + cycle * turns).reshape(len(corners), -1)
    return np.where(too_many[:, None], np.nan, points)


def _united(breaks: Array, too_many: Array) -> Array:
    """Give every mesh the breaks of all the meshes."""
    every = tidy([breaks.reshape(1, -1)], breaks[:1, -1:])
    if too_many.any() or every.size > min(MAX_PIECES, _MAX_SHARED_PIECES // len(breaks)):
        too_many[:], every = True, every[:, [0, -1]]
    return every.repeat(len(breaks), axis=0)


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
