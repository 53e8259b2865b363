"""A checked model: one plain description that every later stage reads.

Strata are already expanded. An entry of a stratified name is spelt `S[young]` or
`contact[young,old]`, and a suffix goes before the bracket: `S_0[young]`, `u_max[old]`.

Formulas hold symbols for states, controls, inputs and series, and `TIME`. Definitions are already
substituted into them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, suggestion
from .expressions import ZERO, Expr, names_in, substitute, symbol, walk

OutputKind = Literal["integral", "final", "peak", "peak_time"]
ConstraintKind = Literal["integral", "final", "always"]
Interpolation = Literal["step", "linear", "firings"]
"""A schedule by "firings" has a trigger's decisions in turn, and its times only count them."""


@dataclass(frozen=True)
class Control:
    """A control, whose numbers are the inputs `<name>_min`, `_max` and `_baseline`."""

    name: str
    held: bool = False
    """Constant over periods of length `<name>_period`, counted from its start."""
    windowed: bool = False
    """Free only from `<name>_start` to `<name>_end`, and at its baseline at other times."""
    per_firing: bool = False
    """Acts through events alone, with one decision for each firing."""

    @property
    def timing_fields(self) -> list[str]:
        """The suffixes of the inputs that say when the control is free, and its value otherwise."""
        window = ["start", "end", "baseline"] if self.windowed else []
        return ["period", *window] if self.held else window


@dataclass(frozen=True)
class Series:
    """Values in time, at non-decreasing times. The first and last hold beyond the ends, unless
    the series repeats."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    interpolation: Interpolation
    repeats: bool = False
    """Whether the series begins again at its last time, where it has its first value."""

    @property
    def cycle(self) -> float:
        return self.times[-1] - self.times[0]

    def own_times(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """The times at which to look up its values for some times of the run."""
        if not self.repeats:
            return times
        return times - self.cycle * np.floor((times - self.times[0]) / self.cycle)

    def later_by(self, lag: float) -> "Series":
        return replace(self, times=tuple(time + lag for time in self.times))


@dataclass(frozen=True)
class Span:
    """The times that a table from a file covers, and what it does beyond them, if it says."""

    origin: str
    first: float
    last: float
    beyond: Literal["", "hold", "repeat"]
    slack: float
    """How far a run may pass either end, as when the calendar's months are not the model's."""

    def later_by(self, lag: float) -> "Span":
        return replace(self, first=self.first + lag, last=self.last + lag)


@dataclass(frozen=True)
class TimeZero:
    """The date that is time 0, in seconds from 1970, as the table `origin` sets it."""

    moment: float
    is_stated: bool
    """Whether a `start` gives the date. Otherwise it is the earliest in the tables."""
    origin: str
    series: frozenset[str]
    """The names of the series that have dates."""


@dataclass(frozen=True)
class Output:
    """A number that a run reports: the integral, final value, peak or peak time of a formula."""

    name: str
    kind: OutputKind
    expression: Expr


@dataclass(frozen=True)
class Constraint:
    """`kind(expression) <= limit`, or `>=` if `at_least`. The limit depends on inputs alone."""

    name: str
    kind: ConstraintKind
    expression: Expr
    limit: Expr
    at_least: bool = False
    is_equality: bool = False
    """A chain or an equality is several constraints of one name. An equality's first is `<=`."""


@dataclass(frozen=True)
class Event:
    """A pulse at given times, or else a trigger, which fires as its condition comes to hold."""

    name: str
    changes: Mapping[str, Expr]
    """The new value of each state that it sets."""
    cost: Expr = ZERO
    times: tuple[Expr, ...] = ()
    every: Expr | None = None
    when: Expr | None = None
    """1 where the condition holds, and 0 elsewhere."""
    at_start: bool = True
    """Whether a trigger fires if its condition holds as the run begins."""

    @property
    def effects(self) -> list[Expr]:
        return [*self.changes.values(), self.cost]

    @property
    def timing(self) -> list[Expr]:
        return [*self.times, *filter(None, (self.every, self.when))]

    def with_formulas(self, new: Mapping[Expr, Expr]) -> "Event":
        return Event(
            self.name,
            {state: new[value] for state, value in self.changes.items()},
            new[self.cost],
            tuple(new[time] for time in self.times),
            self.every and new[self.every],
            self.when and new[self.when],
            self.at_start,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A compartmental model, as `load_model` and `parse_model` return it.

    Its public attributes are `name`, `description`, `source`, `time_unit`, `text`, `states`,
    `strata`, and the keys of `inputs`. The rest is the engine's.
    """

    name: str
    text: str
    equations: Mapping[str, Expr]
    """Each state's derivative, in the order of the states."""
    inputs: Mapping[str, Expr]
    """The default of everything that can be set, as a formula of the inputs before it."""
    controls: tuple[Control, ...] = ()
    series: Mapping[str, Series] = field(default_factory=dict)
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    running_cost: Expr = ZERO
    terminal_cost: Expr = ZERO
    peak_cost: Expr = ZERO
    maximize: bool = False
    events: tuple[Event, ...] = ()
    burn_in: Literal["", "time", "equilibrium"] = ""
    """The length of a burn-in by "time" is the input `burn_in`."""
    is_periodic: bool = False
    """Whether R0 is that of seasons whose length is the input `epidemic_period`."""
    lag: Expr = ZERO
    """The time of the run at which the series have their own time 0."""
    shown: tuple[Expr, ...] = ()
    """Further formulas that a run can keep, as `@shown 0` and so on."""
    outputs: tuple[Output, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    signed: frozenset[str] = frozenset()
    infected: tuple[str, ...] = ()
    new_infections: Mapping[str, Expr] = field(default_factory=dict)
    strata: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The labels of each stratum."""
    shapes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The strata of each stratified state, input, control, series, output and constraint."""
    definition_shapes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Apart from `shapes`, because an output may share a definition's name."""
    tables: Mapping[str, str] = field(default_factory=dict)
    """The tables that the text names, as plain CSV, so that a store or worker needs no file."""
    description: str = ""
    source: str = ""
    time_unit: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    """Labels and units as the text gives them, by name or entry. `labels.label` works out the
    rest."""
    time_zero: TimeZero | None = None
    spans: Mapping[str, Span] = field(default_factory=dict)
    """The times that are covered by each series from a file."""
    has_old_rules: bool = False
    """Whether the model keeps its meaning in episweep 0.2, which began its store. Its tables are
    read as `language.old_stores` says, a trigger fires only as its condition turns true, and R0
    counts pulses only if there is a `period`."""
    renderer: Callable[["Model"], str] | None = None
    """Makes the HTML that a notebook shows. Loading attaches it, so this file needs no display."""

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.equations)

    @cached_property
    def operation_count(self) -> int:
        """The size of the equations."""
        return len(walk(self.equations.values()))

    @property
    def costs(self) -> list[Expr]:
        own = [self.running_cost, self.terminal_cost, self.peak_cost]
        return own + [event.cost for event in self.events]

    @property
    def is_constrained(self) -> bool:
        """A peak in the cost is solved as a constraint."""
        return bool(self.constraints) or self.peak_cost is not ZERO

    @property
    def dynamics(self) -> list[Expr]:
        """The formulas that move the states."""
        jumps = [[*event.changes.values(), *event.timing] for event in self.events]
        return [*self.equations.values(), *(formula for each in jumps for formula in each)]

    @property
    def triggered_controls(self) -> list[Control]:
        """The controls with one decision for each firing of a trigger."""
        read = names_in(part for event in self.events if event.when for part in event.effects)
        return [each for each in self.controls if each.per_firing and each.name in read]

    def without_results(self) -> "Model":
        """The dynamics alone, with no cost, outputs or constraints."""
        events = tuple(replace(event, cost=ZERO) for event in self.events)
        bare = replace(self, running_cost=ZERO, terminal_cost=ZERO, peak_cost=ZERO, events=events)
        return replace(bare, outputs=(), constraints=())

    def substituted(self, replacements: Mapping[Expr, Expr]) -> "Model":
        """The model with nodes replaced in all its formulas but those of the inputs."""
        old = [*self.dynamics, *self.costs, *self.definitions.values(), *self.shown]
        old += [*self.new_infections.values(), *(each.expression for each in self.outputs)]
        old += [part for each in self.constraints for part in (each.expression, each.limit)]
        new = dict(zip(old, substitute(old, replacements), strict=True))
        return replace(
            self,
            equations={name: new[each] for name, each in self.equations.items()},
            definitions={name: new[each] for name, each in self.definitions.items()},
            new_infections={name: new[each] for name, each in self.new_infections.items()},
            running_cost=new[self.running_cost],
            terminal_cost=new[self.terminal_cost],
            shown=tuple(new[each] for each in self.shown),
            peak_cost=new[self.peak_cost],
            events=tuple(event.with_formulas(new) for event in self.events),
            outputs=tuple(replace(each, expression=new[each.expression]) for each in self.outputs),
            constraints=tuple(
                replace(each, expression=new[each.expression], limit=new[each.limit])
                for each in self.constraints
            ),
        )

    def at_baselines(self) -> "Model":
        held = {symbol(c.name): symbol(suffixed(c.name, "baseline")) for c in self.controls}
        return replace(self.substituted(held), controls=())

    def __repr__(self) -> str:
        controls = [control.name for control in self.controls]
        parts = [_listed("states", self.states), _listed("controls", controls)]
        return f"<Model {self.name!r}: {'; '.join(filter(None, parts))}>"

    def _repr_html_(self) -> str | None:
        return self.renderer(self) if self.renderer else None


def _listed(kind: str, entries: Sequence[str]) -> str:
    names = list(dict.fromkeys(split_entry(entry)[0] for entry in entries))
    shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    count = f" ({len(entries)} in all)" if len(entries) > len(names[:12]) else ""
    return f"{kind} {shown}{count}" if names else ""


def split_entry(name: str) -> tuple[str, tuple[str, ...]]:
    """`contact[young,old]` as ("contact", ("young", "old")); a plain name has no labels."""
    base, _, labels = name.partition("[")
    return base, tuple(labels[:-1].split(",")) if labels else ()


def suffixed(name: str, suffix: str) -> str:
    """`S_0` for ("S", "0"), and `u_max[old]` for ("u[old]", "max")."""
    base, bracket, labels = name.partition("[")
    return f"{base}_{suffix}{bracket}{labels}"


def start_name(state: str) -> str:
    """The hidden input from which a state starts, in a run that carries on from another."""
    return f"@start {state}"


def is_hidden(name: str) -> bool:
    """Whether a name is internal to the engine. No model can spell such a name."""
    return name.startswith("@")


def entries_named(what: str, names: Sequence[str], known: Sequence[str]) -> list[str]:
    """`names` with each stratified one replaced by its entries."""
    found: list[str] = []
    for name in names:
        entries = [entry for entry in known if name in (entry, split_entry(entry)[0])]
        if not entries:
            raise InputError(f"{what}: unknown name {name!r}. {suggestion(name, known)}")
        found += entries
    return list(dict.fromkeys(found))
