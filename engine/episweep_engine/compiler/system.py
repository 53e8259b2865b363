"""A model arranged for the kernels: what is constant, what is measured, and in which rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from episweep_kernels.integrate.frame import FIRST_PERIOD

from ..derivatives import derivative
from ..expressions import (
    COMPARISONS,
    TIME,
    ZERO,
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
from ..inputs import Array
from ..model import Constraint, Control, Event, Model, Series, start_name, suffixed
from ..notice import NOTICE
from .enclosures import smooth_parts, steep_terms
from .events import Effect, Events
from .matrices import factorised
from .modes import Modes
from .pools import with_early_emptying
from .rewrite import regroup
from .smoothness import Jump, has_kinks, has_singularities, jump_conditions
from .timeline import Firings, HoldPeriods, Timeline

IDLE = -1
"""In a calendar, a piece in which a control does not act."""


@dataclass(frozen=True)
class Inequality:
    """A constraint as `kind(expression) <= limit`."""

    name: str
    kind: str
    expression: Expr
    limit: Expr
    magnitude: Expr
    """The expression's largest term, by which a violation is judged if the limit is zero."""

    @property
    def scale_name(self) -> str:
        """A hidden input: what `magnitude` is expected to reach."""
        return f"@scale {self.name}"

    def size(self, reached: Expr | None = None) -> Expr:
        """What a violation is judged by, given what `magnitude` reaches or is expected to."""
        reached = symbol(self.scale_name) if reached is None else reached
        return _positive_or(apply("abs", self.limit), _positive_or(reached, 1.0))


def own_input(name: str, suffix: str) -> Expr:
    return symbol(suffixed(name, suffix))


def start_of(model: Model, state: str) -> Expr:
    """A state's value as the run begins: its initial value, unless a burn-in has moved it on."""
    moved = start_name(state)
    return symbol(moved if moved in model.inputs else suffixed(state, "0"))


class System:
    """The model with its controls either free or prescribed, and time cut into pieces.

    A prescribed control is its baseline, or else a series if `schedule` has one for it.
    """

    @NOTICE.compiling()
    def __init__(self, model: Model, free: bool, schedule: Mapping[str, Series]) -> None:
        self.model = model
        self.free_controls = model.controls if free else ()
        self.own_x = x = [symbol(name) for name in model.states]
        """The model's states. In `x`, the hidden states of its events follow them."""
        self.u = [symbol(control.name) for control in self.free_controls]
        held = [control for control in self.free_controls if control.held or control.per_firing]
        self.period_rows = [held.index(c) if c in held else -1 for c in self.free_controls]

        acting = {symbol(c.name): _acting(c, free, c.name in schedule) for c in model.controls}
        acted = model.substituted(acting)
        pulses = [event for event in acted.events if not event.when]
        triggers = [event for event in acted.events if event.when]
        groups = [
            list(acted.equations.values()),
            [acted.running_cost, acted.terminal_cost],
            [output.expression for output in acted.outputs],
            [constraint.expression for constraint in acted.constraints],
            [*acting.values(), *acted.shown],
            [event.when for event in triggers if event.when],
        ]
        roots = [root for group in groups for root in group]
        scheduled = [c for c in model.controls if c.held and c.name in schedule]
        periods = {c.name: _timing(c, pulses) for c in (held if free else scheduled)}
        series = {**model.series, **schedule}
        self.timeline = Timeline(roots, x + self.u, series, periods, acted.events, model.lag)
        self.has_kinks = has_kinks(roots, [*x, *self.u, TIME])
        self.has_singularities = has_singularities(roots, [*x, *self.u, TIME])
        roots = substitute(roots, self.timeline.replacements)
        if not free:
            roots = with_early_emptying(roots, x, roots[: len(x)], model.signed)
        self.ranks = dict.fromkeys([TIME, *self.timeline.row_symbols, *self.u], 1)
        self.ranks.update(dict.fromkeys(x, 2))

        arranged = iter(regroup(factorised(roots, self.ranks, x), self.ranks))
        rates, costs, outputs, bounded, shown, conditions = (
            [next(arranged) for _ in group] for group in groups
        )
        changing = [symbol(each.name) for each in self.free_controls if each not in held]
        stepwise = [*self.timeline.row_symbols, *self.u]
        others = [*costs, *outputs, *bounded, *conditions, *shown]
        searched = [*rates, *costs, *bounded, *conditions] if free else []
        modes = Modes(rates, others, x, changing, stepwise, searched)
        self.jumps = _steered([*rates, *costs, *bounded, *conditions], self.u, modes)
        self.output_jumps = _steered(outputs, self.u, modes)
        rates, costs, self.outputs, bounded = map(modes.smooth, (rates, costs, outputs, bounded))
        rates, self.shown = modes.pinned(rates), x + modes.smooth(shown)
        """What a trace can keep: the states, the controls as they act, and the model's `shown`."""
        self.events = Events(
            x,
            rates,
            modes,
            [
                self._effect(pulse, if_less(time, 0, 0, 1), {TIME: time})
                for pulse, time in zip(pulses, self.timeline.firing_times, strict=True)
            ],
            list(map(self._effect, triggers, conditions)),
            self.timeline.row_symbols[0],
            self._held_at_first(conditions),
        )
        self.x, self.rates = x + self.events.hidden, rates + [ZERO] * len(self.events.hidden)
        self.ranks.update(dict.fromkeys(self.events.hidden, 2))
        self.running_cost, self.terminal_cost = costs
        self.constraints = list(map(_inequality, model.constraints, bounded))
        optimised = [*rates, *costs, *bounded]
        self.has_triggers = bool(triggers or names_in(optimised) & names_in(modes.symbols))
        """Whether events that the states set off reach the cost or the constraints."""
        measured = [*optimised, *self.outputs]
        moving = dependents(measured, x) - dependents(measured, changing)
        self.steep_terms = steep_terms(measured, moving, smooth_parts(measured, [*x, TIME]))
        """The steep terms that read the states. The timeline deals with those of time alone."""

    @property
    def has_sudden_turns(self) -> bool:
        """Whether the states can set off an event, or pass through a steep term."""
        return bool(self.events.hidden or self.steep_terms)

    def _held_at_first(self, conditions: Sequence[Expr]) -> list[Expr]:
        """For each trigger, 1 if it is not to fire for a condition that holds at time 0."""
        triggers = [event for event in self.model.at_baselines().events if event.when]
        held = [ZERO if e.at_start else now for e, now in zip(triggers, conditions, strict=True)]
        before = substitute([each.when or ZERO for each in triggers], self.timeline.just_before)
        if self.model.has_old_rules:
            return before
        if self.model.burn_in != "time":
            return held
        # A trigger whose condition held as the burn-in ended has already fired.
        return [if_less(0, symbol("burn_in"), *pair) for pair in zip(before, held, strict=True)]

    def _effect(self, event: Event, condition: Expr, time: Mapping[Expr, Expr] = {}) -> Effect:
        *values, cost = substitute(substitute(event.effects, self.timeline.lines), time)
        return Effect(condition, dict(zip(map(symbol, event.changes), values, strict=True)), cost)

    @cached_property
    def fastest_rate(self) -> Expr:
        """The fastest decay on the Jacobian's diagonal, which in flows between compartments
        is close to the eigenvalue that limits the step."""
        decays = [-derivative(rate, x) for rate, x in zip(self.rates, self.x, strict=True)]
        return reduce(lambda a, b: if_less(a, b, b, a), dict.fromkeys(decays), ZERO)

    @cached_property
    def _activity(self) -> Evaluator:
        """For each free control, from a piece's rows: 1 within its window, and 0 outside."""
        acting = self.shown[len(self.own_x) :]
        return Evaluator([derivative(value, u) for value, u in zip(acting, self.u, strict=False)])

    def calendars(self, pieces: Array) -> Array:
        """By mesh, free control and piece: the number of the period, 0 if the control is not held,
        or `IDLE` outside its window. The `pieces` are by mesh, piece and row."""
        calendars = np.empty((len(pieces), len(self.u), pieces.shape[1]), np.int64)
        for control, acts in enumerate(self._activity(self.timeline.by_name(pieces))):
            row = self.period_rows[control]
            periods = pieces[..., FIRST_PERIOD + row] if row >= 0 else 0
            calendars[:, control] = np.where(acts, periods, IDLE)
        return calendars

    @property
    def leading_rows(self) -> list[Expr]:
        """The first rows of a case: initial states, lower bounds and upper bounds."""
        starts = [start_of(self.model, name) for name in self.model.states]
        bounds = [own_input(c.name, end) for end in ("min", "max") for c in self.free_controls]
        return starts + [ZERO] * len(self.events.hidden) + bounds

    def bounds_in(self, table: Array) -> tuple[Array, Array]:
        """The lower and the upper bounds in a table of constants, by control and case."""
        first, count = len(self.x), len(self.u)
        return table[first : first + count], table[first + count : first + 2 * count]


class Constants:
    """The parts of formulas that depend on inputs alone, which are worked out once for a case."""

    def __init__(self, system: System) -> None:
        self.rows = system.leading_rows
        self.first = len(self.rows)
        self._symbols: dict[Expr, Expr] = {}

    @property
    def symbols(self) -> list[Expr]:
        return list(self._symbols.values())

    def hoist(self, roots: Sequence[Expr], changing: Sequence[Expr]) -> list[Expr]:
        """`roots` with each largest part that is free of `changing` read from a row instead."""
        changes = dependents(roots, [*changing, *self._symbols.values()])
        wanted = [*roots, *(arg for node in walk(roots) if node in changes for arg in node.args)]
        for node in wanted:
            if node.op in COMPARISONS and node not in changes:
                wanted.extend(node.args)
            elif not (node in changes or node.op == "number" or node in self._symbols):
                self._symbols[node] = symbol(f"@case{len(self.rows)}")
                self.rows.append(node)
        return substitute(roots, self._symbols)


def _inequality(constraint: Constraint, expression: Expr) -> Inequality:
    terms = expression.args if expression.op in ("add", "sub") else [expression]
    magnitude, limit = largest([apply("abs", term) for term in terms]), constraint.limit
    if constraint.at_least:
        expression, limit = -expression, -limit
    return Inequality(constraint.name, constraint.kind, expression, limit, magnitude)


def _steered(roots: Sequence[Expr], u: Sequence[Expr], modes: Modes) -> list[Jump]:
    """The jumps that a control can make at any time, which no mode can hold."""
    return [jump for jump in jump_conditions(roots, u) if not modes.holds(jump.condition)]


def _timing(control: Control, pulses: Sequence[Event]) -> HoldPeriods | Firings:
    if control.per_firing:
        reading = (row for row, each in enumerate(pulses) if control.name in names_in(each.effects))
        return Firings(list(reading))
    period = own_input(control.name, "period")
    if control.windowed:
        return HoldPeriods(own_input(control.name, "start"), period, own_input(control.name, "end"))
    return HoldPeriods(ZERO, period, symbol("horizon"))


def _acting(control: Control, free: bool, scheduled: bool) -> Expr:
    """The value that a control has in the equations."""
    value, baseline = symbol(control.name), own_input(control.name, "baseline")
    if not (free or scheduled):
        return baseline
    if not control.windowed:
        return value
    before_end = apply("where", apply("lt", TIME, own_input(control.name, "end")), value, baseline)
    return apply("where", apply("lt", TIME, own_input(control.name, "start")), baseline, before_end)


def _positive_or(value: Expr, fallback: Expr | float) -> Expr:
    return apply("where", apply("lt", 0, value), value, fallback)
