"""The formulas of each hand-written pass, derived from a system."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.integrate.trace import make_trace, noted_rows
from episweep_kernels.optimize.ddp import make_rollout
from episweep_kernels.optimize.ddp_backward import make_backward_pass
from episweep_kernels.optimize.interior_point import make_newton
from episweep_kernels.optimize.objective import make_backward, make_forward
from episweep_kernels.simd.lanes import HUGE
from episweep_kernels.simd.vectors import Packing

from ..derivatives import derivative, pullback, pushforward
from ..expressions import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    dependents,
    if_less,
    largest,
    names_in,
    symbol,
    total,
)
from .events import MISSES
from .implicit import StageMatrix
from .source import Bundle, Formula, pass_module
from .system import Constants, System, own_input

# The first rows of a trace's summary. The results follow, then the final states, then the size
# of each of those.
NEGATIVITY, STIFFNESS, AGITATION, CROSSED, MISSED, DEFINED, FIRST_RESULT = range(7)
# `MISSED` is 0 if every event was found. Otherwise it is 1 if they reach the outputs alone, or:
IN_COST, IN_TRIGGERS = 2, 3

RTOL = symbol("@rtol")
"""A hidden input of an optimum's trace."""
STEP_TOLERANCE = symbol("@step tolerance")
"""A hidden input of a paced run."""
PATIENCE = symbol("@patience")
"""Another: the steps that stability alone may take before a case is given up as stiff."""
PEAK = "@peak"
"""The name of the control that stands for a peak in the cost, and of the constraint under it."""


@dataclass(frozen=True)
class Pass:
    source: str
    summary_rows: int = 0
    sample_rows: int = 0


def _symbols(name: str, count: int) -> list[Expr]:
    return [symbol(f"@{name}{row}") for row in range(count)]


def _tangents(symbols: Sequence[Expr]) -> list[Expr]:
    return [symbol(f"@tangent {each.name}") for each in symbols]


def _size(value: Expr) -> Expr:
    return apply("abs", value)


class _Passes:
    """Passes that share one table of constants."""

    def __init__(self, system: System, integrator: Integrator, packing: Packing) -> None:
        self.system, self.integrator, self.packing = system, integrator, packing
        self.constants = Constants(system)
        self._event_flags: dict[str, bool] = {}

    def _hoist(self, formula: Formula) -> Formula:
        changing = [*self.system.ranks, *(node for group in formula.extra for node in group)]
        roots = [root for part in formula.results for root in part]
        hoisted = iter(self.constants.hoist(roots, changing))
        return replace(formula, results=[[next(hoisted) for _ in part] for part in formula.results])

    def _stepping(
        self, integrands: Sequence[Expr], cost_row: int, guards: bool
    ) -> dict[str, Formula]:
        """The formulas that move the states. What events cost is added in one of the integrals."""
        events, formulas = self.system.events, {"rates": Formula([self.system.rates, integrands])}
        if guards or events.pulses:
            formulas["jump"] = events.jump(len(integrands), cost_row)
        if guards:
            formulas |= {"guards": events.guards(), "fire": events.fire(integrands, cost_row)}
        self._event_flags = {"has_jump": "jump" in formulas, "has_guards": guards}
        formulas = {name: self._hoist(each) for name, each in formulas.items()}
        if self.integrator.is_implicit:
            self._matrix = StageMatrix(formulas["rates"].results[0], self.system.x)
            formulas["corrected"] = self._matrix.corrected()
        return formulas

    def _bundle(self, formulas: Mapping[str, Formula], **counts: int) -> Bundle:
        sizes = {"states": len(self.system.x), "controls": len(self.system.u)}
        return Bundle(self.packing, sizes | self._event_flags | counts, formulas)

    def _module(self, factory: Callable[..., Callable[..., None]], *bundles: Bundle) -> str:
        system, first = self.system, self.constants.first
        slots = {TIME: "t[0]"}
        for name, symbols in (
            ("x", system.x + _tangents(system.x)),
            ("u", system.u + _tangents(system.u)),
            ("piece", system.timeline.row_symbols),
        ):
            slots |= {node: f"{name}[{row}]" for row, node in enumerate(symbols)}
        slots |= {node: f"case[{first + row}]" for row, node in enumerate(self.constants.symbols)}
        return pass_module(factory, self.integrator, bundles, slots)


class TracePass(_Passes):
    """Measures the cost, each output, and each constraint's slack, in that order."""

    def __init__(
        self, system: System, integrator: Integrator, packing: Packing, keeps: bool, is_paced: bool
    ) -> None:
        super().__init__(system, integrator, packing)
        outputs = zip(system.model.outputs, system.outputs, strict=True)
        self._measures = [("integral", system.running_cost)]
        self._measures += [(output.kind, expression) for output, expression in outputs]
        self._measures += [
            ("peak" if each.kind == "always" else each.kind, each.expression)
            for each in system.constraints
        ]
        self._magnitudes = [
            ("integral" if each.kind == "integral" else "peak", each.magnitude)
            for each in system.constraints
        ]
        # A jump is crossed if its condition is true at some time and false at another, and its
        # branches differ.
        self._sides = [
            apply("where", condition, a, 1 - a)
            for jump in system.jumps
            for condition, a in ((jump.condition, 0), (jump.condition, 1), (jump.differs, 1))
        ]
        self._integrands = self._measured("integral")
        self._peaked = list(dict.fromkeys(self._measured("peak", "peak_time") + self._sides))
        self._sized = list(dict.fromkeys(system.own_x + self._measured("integral", "final")))
        # Events' costs have an integral of their own, since an output may share the running cost's.
        self._has_fees = any(event.cost is not ZERO for event in system.model.events)
        integrands = self._integrands + [ZERO] * self._has_fees
        stepping = self._stepping(integrands, len(integrands) - 1, bool(system.events.hidden))

        shown = system.shown
        step = symbol("@h")
        sizes = [*map(_size, self._sized), self._stiffness(step)]
        formulas = {
            "peaks": self._with_slopes(self._peaked),
            "shown": self._with_slopes(shown),
            "sizes": Formula([sizes], [[step]]),
            "fastest_rate": Formula([[system.fastest_rate]]),
            "summary": self._summary(step),
        }
        if is_paced:
            mode = _symbols("mode", len(system.x))
            turned = pushforward(system.rates, dict(zip(system.x, mode, strict=True)))
            formulas["linearised"] = Formula([turned, [system.fastest_rate]], [mode])
            formulas["tolerance"] = Formula([[STEP_TOLERANCE], [PATIENCE]])
        formulas = stepping | {name: self._hoist(each) for name, each in formulas.items()}
        self.formulas = formulas
        counts = {"peak_count": len(self._peaked), "shown_count": len(shown) * keeps}
        pacing = self._bundle(formulas, lays_mesh=True, **counts)
        self.pacer = Pass(self._module(make_trace, pacing)) if is_paced else None
        source = self._module(make_trace, self._bundle(formulas, is_paced=is_paced, **counts))
        self.trace = Pass(source, len(formulas["summary"].results[0]), counts["shown_count"])
        self.written_rows = max(self.trace.summary_rows, noted_rows(len(self._peaked)))

    def _measured(self, *kinds: str) -> list[Expr]:
        measures = self._measures + self._magnitudes
        return list(dict.fromkeys(value for kind, value in measures if kind in kinds))

    def _with_slopes(self, values: Sequence[Expr]) -> Formula:
        x, u = self.system.x, self.system.u
        dx, du = _symbols("dx", len(x)), _symbols("du", len(u))
        direction = {TIME: ONE, **dict(zip(x + u, dx + du, strict=True))}
        # An infinite slope, as of a root at zero, must not spoil the values beside it.
        slopes = [
            slope if not slope.args else apply("where", apply("lt", _size(slope), HUGE), slope, 0)
            for slope in pushforward(values, direction)
        ]
        return Formula([values, slopes], [dx, du])

    def _unsigned(self, values: Sequence[Expr]) -> list[Expr]:
        model = self.system.model
        return [
            v for v, name in zip(values, model.states, strict=False) if name not in model.signed
        ]

    def _stiffness(self, step: Expr) -> Expr:
        """The step times the fastest rate, for as long as the states make sense."""
        stiffness = step * self.system.fastest_rate
        stiffness = apply("where", apply("lt", stiffness, HUGE), stiffness, 0)
        for x in self._unsigned(self.system.x):
            stiffness = apply("where", apply("le", 0, x), stiffness, 0)
        return stiffness

    def _agitation(self, step: Expr) -> Expr:
        """The step times the fastest rate at work in the states, by two rounds of power iteration
        from their slopes. A mode that the steps have amplified dominates those."""
        x, rates = self.system.x, self.system.rates
        turned = rates
        for _ in range(2):
            turned = pushforward(rates, dict(zip(x, turned, strict=True)))
        before, after = (total(map(_size, each)) for each in (rates, turned))
        return step * apply("sqrt", after / (before + 1e-300))

    def _leeway(self, state: Expr, sizes: Sequence[Expr]) -> Expr:
        """How far below zero a state may be left by the constraints that hold it up."""
        leeways = []
        for each, size in zip(
            self.system.constraints if self.system.u else (), sizes, strict=False
        ):
            slope = derivative(each.expression, state)
            if each.kind != "integral" and slope is not ZERO:
                leeways.append(apply("where", apply("lt", slope, 0), RTOL * size / -slope, 0))
        return largest(leeways)

    def _summary(self, step: Expr) -> Formula:
        system, horizon = self.system, symbol("horizon")
        lowest, sizes = _symbols("lowest", len(system.x)), _symbols("size", len(self._sized) + 1)
        integrals = _symbols("integral", len(self._integrands) + self._has_fees)
        peaks, peak_times = (_symbols(name, len(self._peaked)) for name in ("peak", "peak_time"))

        def measure(kind: str, value: Expr) -> tuple[Expr, Expr]:
            if kind in ("peak", "peak_time"):
                row = self._peaked.index(value)
                timed = peak_times[row] + apply("gate", peaks[row] - peaks[row], horizon)
                return (peaks[row], _size(peaks[row])) if kind == "peak" else (timed, horizon)
            size = sizes[self._sized.index(value)]
            if kind == "final":
                return value, size
            return integrals[self._integrands.index(value)], size * horizon

        results, scales = map(list, zip(*(measure(*each) for each in self._measures), strict=True))
        for part in (system.terminal_cost, *integrals[len(self._integrands) :]):
            results[0] += part
            scales[0] += _size(part)
        first = len(results) - len(system.constraints)
        for row, each in enumerate(system.constraints):
            results[first + row] = each.limit - results[first + row]
            if each.name == PEAK:  # the peak itself counts, and not the control above it
                results[0] -= results[first + row]
            reached = measure(*self._magnitudes[row])[0]
            if system.u:
                # Under `integral(u) <= 0`, all that is left to reach is the violation itself.
                expected = symbol(each.scale_name)
                reached = apply("where", apply("le", reached, RTOL * expected), expected, reached)
            scales[first + row] = each.size(reached)
        depths = [
            -(low + self._leeway(x, scales[first:])) / (size + 1e-300)
            for x, low, size in zip(system.own_x, lowest, sizes, strict=False)
        ]
        sides = [peaks[self._peaked.index(side)] for side in self._sides]
        crossed = total(
            a * b * c for a, b, c in zip(*(sides[at::3] for at in range(3)), strict=True)
        )
        defined = apply("where", apply("lt", total(map(_size, results + system.x)), 1e300), 1, 0)
        rows = [largest(self._unsigned(depths)), sizes[-1], self._agitation(step), crossed]
        harm = IN_TRIGGERS if system.events.triggers else IN_COST if system.has_triggers else 1
        rows += [if_less(0, MISSES, harm, 0) if system.events.hidden else ZERO, defined]
        rows += [*results, *system.own_x, *scales, *sizes[: len(system.own_x)]]
        return Formula([rows], [integrals, lowest, sizes, peaks, peak_times, [step]])


class ObjectivePasses(_Passes):
    """The forward, backward and Newton passes. Each constraint is scaled to a size of one."""

    def __init__(
        self, system: System, integrator: Integrator, packing: Packing, constrained: bool
    ) -> None:
        super().__init__(system, integrator, packing)
        constraints = system.constraints if constrained else []
        self.terminal = [each for each in constraints if each.kind != "always"]
        self.path = [each for each in constraints if each.kind == "always"]
        integrands, ends = [system.running_cost], [system.terminal_cost]
        for each in self.terminal:
            scaled, is_integral = each.expression * (1 / each.size()), each.kind == "integral"
            integrands.append(scaled if is_integral else ZERO)
            ends.append((ZERO if is_integral else scaled) - each.limit / each.size())
        path = [(each.expression - each.limit) * (1 / each.size()) for each in self.path]
        mixed = dependents(path, system.u)
        self.constrains_states = not mixed.issuperset(path)
        """Whether some path constraint is on the states alone."""
        timed = dependents(path, [*system.x, TIME])
        self._values = {
            **self._stepping(integrands, 0, system.has_triggers),
            "terminal": self._hoist(Formula([ends])),
            "path": self._hoist(Formula([path])),
            "middle_path": self._hoist(Formula([[g if g in timed else -ONE for g in path]])),
        }
        self._event_terms = self._hoist(Formula([self._slopes_of_events(u) for u in system.u]))
        self.has_events = "jump" in self._values
        self.own_constants = self.constants.symbols
        """Those in the model's formulas, by which `by_constants` differentiates."""
        self._adjoint = _symbols("adjoint", len(system.x))
        # The multipliers of the terminal constraints, and of the path constraints.
        self._nu, self._mu = _symbols("nu", len(self.terminal)), _symbols("mu", len(path))
        self._counts = {"terminal_count": len(self.terminal), "path_count": len(path)}

    def _slopes_of_events(self, u: Expr) -> list[Expr]:
        """Roughly how a control moves each state, and the cost, through events: as if each fired
        once in a run, and as if a trigger's time could undo every rate over the control's range."""
        system, events, x = self.system, self.system.events, self.system.x
        effects = [*events.pulses, *events.triggers]
        rows = [[*(each.changes.get(state, ZERO) for state in x), each.cost] for each in effects]
        slopes = [pushforward(row, {u: ONE}) for row in rows]
        sizes = [total(map(_size, each)) / symbol("horizon") for each in zip(*slopes, strict=True)]
        if not (system.has_triggers and u.name in events.timed_by):
            return sizes
        span = own_input(u.name, "max") - own_input(u.name, "min")
        per_span = if_less(0, span, 1 / if_less(span, HUGE, span, 1 + _size(u)), 0)
        rates = zip_longest(sizes, [*system.rates, system.running_cost], fillvalue=ZERO)
        return [size + _size(rate) * per_span for size, rate in rates]

    @cached_property
    def forward(self) -> Pass:
        return Pass(self._module(make_forward, self._bundle(self._values, **self._counts)))

    @cached_property
    def backward(self) -> Pass:
        return self._backward([])

    @cached_property
    def single(self) -> "ObjectivePasses":
        """The same passes in single precision, which read the same table."""
        return ObjectivePasses(
            self.system, self.integrator, self.packing.single, bool(self.terminal or self.path)
        )

    @cached_property
    def adjoints(self) -> Pass:
        return self._backward([], len(self.system.x))

    @cached_property
    def by_constants(self) -> Pass:
        return self._backward(self.own_constants)

    @cached_property
    def newton(self) -> tuple[Pass, Pass, Pass]:
        """The step, which is the same for all models, and the backward pass and rollout in it."""
        formulas = self._values | self._pullbacks([])
        for name in formulas.keys() & {"rates", "jump", "fire"}:
            states, integrands = formulas[name].results
            formulas[name] = replace(formulas[name], results=[states, integrands[1:]])
        formulas["terminal"] = Formula([self._values["terminal"].results[0][1:]])
        stepping = {name: formulas[name] for name in self._values}
        plain = self._bundle(stepping, **self._counts)
        tangents = Bundle(
            self.packing,
            {name: 2 * size for name, size in plain.sizes.items()} | self._event_flags,
            {name: self._with_tangents(formula) for name, formula in formulas.items()},
        )
        no_model = Bundle(self.packing, {"states": 0, "controls": 0}, {})
        return (
            Pass(self._module(make_newton, no_model)),
            Pass(self._module(make_backward_pass, plain._replace(formulas={}), tangents)),
            Pass(self._module(make_rollout, plain)),
        )

    def _with_tangents(self, formula: Formula) -> Formula:
        """Each argument and result followed by its forward-mode tangent."""
        parts = formula.results[: len(formula.results) - formula.plain_results]
        groups = formula.extra[: len(formula.extra) - formula.plain_extra]
        moving = [*self.system.x, *self.system.u, *(node for group in groups for node in group)]
        direction = dict(zip(moving, _tangents(moving), strict=True))
        return Formula(
            [[*part, *pushforward(part, direction)] for part in parts]
            + [*formula.results[len(parts) :]],
            [[*group, *_tangents(group)] for group in groups] + [*formula.extra[len(groups) :]],
        )

    @cached_property
    def linear_controls(self) -> list[bool]:
        """For each control, whether the Hamiltonian is linear in it."""
        return [curvature is ZERO for curvature in self._control_scales().results[0]]

    @cached_property
    def controls_can_stick(self) -> bool:
        """Whether the Hamiltonian may have two minima in the controls, between which they jump."""
        (rates, (cost, *integrands)), u = self._values["rates"].results, self.system.u
        slopes = [each for c in u for each in pushforward([*rates, *integrands], {c: ONE})]
        curvatures = [each for c in u for each in pushforward(pullback([cost], [ONE], u), {c: ONE})]
        return not dependents([*slopes, *curvatures], u).isdisjoint([*slopes, *curvatures])

    def _backward(self, constants: list[Expr], shown: int = 0) -> Pass:
        formulas = {"control_scales": self._control_scales(), **self._pullbacks(constants)}
        if self.system.has_triggers:  # the walk back finds each event again
            formulas |= self._values
        if self.packing.bits == 32:
            formulas["slope_terms"] = self._slope_terms()
        bundle = self._bundle(formulas, shown_count=shown, **self._counts)
        rows = len(self.system.u) + len(self.system.x) + len(constants)
        return Pass(self._module(make_backward, bundle), rows, shown)

    def _pullbacks(self, constants: list[Expr]) -> dict[str, Formula]:
        x, u, nu, mu = self.system.x, self.system.u, self._nu, self._mu
        formulas = {}
        if self.integrator.is_implicit:
            formulas["solve_transposed"] = self._matrix.solve_transposed()
        moves = [name for name in ("rates", "jump", "fire") if name in self._values]
        for name, seeds, extra in (
            *((name, [*self._adjoint, ONE, *nu], [self._adjoint, nu]) for name in moves),
            ("terminal", [ONE, *nu], [nu]),
            ("path", mu, [mu]),
            ("middle_path", mu, [mu]),
        ):
            roots = [root for part in self._values[name].results for root in part]
            own = self._values[name].extra
            slopes = pullback(roots, seeds, x + u + constants)
            parts = slopes[: len(x)], slopes[len(x) : len(x + u)], slopes[len(x + u) :]
            formulas[f"{name}_pullback"] = Formula(parts, [*extra, *own], 0, len(own))
        return formulas

    def _slope_terms(self) -> Formula:
        """Singles are only for problems without constraints, so this has no multipliers."""
        rates, integrands = self._values["rates"].results
        sizes = []
        for u in self.system.u:
            slopes = zip(
                [*self._adjoint, ONE], pushforward([*rates, *integrands], {u: ONE}), strict=True
            )
            sizes.append(total(_size(seed * slope) for seed, slope in slopes))
        return Formula([sizes], [self._adjoint])

    def _control_scales(self) -> Formula:
        """For each control, the Hamiltonian's curvature and the size of the terms in its slope."""
        rates, integrands = self._values["rates"].results
        (path,) = self._values["path"].results
        shifted, penalties = (_symbols(name, len(path)) for name in ("shifted", "penalty"))
        updated = [apply("max", mu, 0) for mu in shifted]
        seeds = [*self._adjoint, ONE, *self._nu, *updated]
        curvatures, sizes, constants = [], [], names_in(self.own_constants)
        for u, in_events in zip(self.system.u, self._event_terms.results, strict=True):
            slopes = pushforward([*rates, *integrands, *path], {u: ONE})
            terms = [seed * slope for seed, slope in zip(seeds, slopes, strict=True)]
            curvature, push = derivative(total(terms), u), _size(total(terms))
            own_slopes = slopes[len(slopes) - len(path) :]
            for mu, penalty, slope in zip(shifted, penalties, own_slopes, strict=True):
                # Short of a limit, enough of its curvature counts to stop a step at its edge.
                room = -mu * _size(slope)
                share = apply("where", apply("le", room, push), 1, push / room)
                curvature += penalty * slope * slope * share
            curvatures.append(curvature)
            # A quadratic cost has a curvature to go by, so its terms are not worth adding up.
            is_quadratic = curvature is not ZERO and names_in([curvature]) <= constants
            for seed, slope in zip([*self._adjoint, ONE], in_events, strict=False):
                terms.append(apply("where", apply("lt", slope, HUGE), seed * slope, 0))
            sizes.append(ZERO if is_quadratic else total(map(_size, terms)))
        return Formula([curvatures, sizes], [self._adjoint, self._nu, shifted, penalties])
