"""The formulas of the passes that a search repeats, and of their derivatives."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.integrate.rk4 import RK4
from episweep_kernels.optimize.ddp import make_rollout
from episweep_kernels.optimize.ddp_backward import make_backward_pass
from episweep_kernels.optimize.interior_point import make_newton
from episweep_kernels.optimize.objective import make_backward, make_forward
from episweep_kernels.optimize.shooting import make_slopes, make_values
from episweep_kernels.simd.lanes import HUGE
from episweep_kernels.simd.vectors import Packing

from ..derivatives import derivative, pullback, pushforward
from ..expressions import (
    ONE,
    TIME,
    ZERO,
    Evaluator,
    Expr,
    apply,
    dependents,
    if_less,
    names_in,
    substitute,
    symbol,
    total,
    walk,
)
from ..notice import NOTICE
from .linear import LinearLimits, linear_limits
from .passes import PEAK, Passes, numbered, size_of, tangents_of
from .pools import drained_states
from .rounding import ROUNDING, find_kinks, rounded
from .source import Bundle, Formula, Pass, Slots, pass_module
from .system import System, own_input


class ShootingPasses(NamedTuple):
    """The passes that give a plan's values and slopes."""

    values: Pass
    slopes: Pass
    constraints: list[str]
    """The names of the terminal constraints that they have, then of the path constraints."""
    path_count: int
    is_curved: bool


class ObjectivePasses(Passes):
    """The forward, backward and Newton passes. Each constraint is scaled to a size of one."""

    @NOTICE.compiling()
    def __init__(
        self, system: System, integrator: Integrator, packing: Packing, is_searched: bool
    ) -> None:
        super().__init__(system, integrator, packing)
        self._is_searched = is_searched
        constraints = system.constraints if is_searched else []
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
        in_middles = [g if g in timed else -ONE for g in path]
        stepping = self._stepping_formulas(integrands, 0, system.has_triggers)
        self.rounding_row: int | None = None
        """That of `ROUNDING` in the table, if a search has kinks to round."""
        moves = sorted(stepping.keys() & {"rates", "jump"})
        searched = [root for name in moves for part in stepping[name].results for root in part]
        self._rounding: Expr | None = None
        if is_searched and find_kinks(system, [*searched, *ends, *path]):
            self.rounding_row = len(self.constants.rows)
            (self._rounding,) = self.constants.hoist([ROUNDING], [])
        for name in moves:
            stepping[name] = self._rounded(stepping[name])
        self._values = {
            **self._ready_to_step(stepping),
            "terminal": self._hoist(self._rounded(Formula([ends]))),
            "path": self._hoist(self._rounded(Formula([path]))),
            "middle_path": self._hoist(self._rounded(Formula([in_middles]))),
        }
        # A plan's passes add a peak to the cost, so they need it in the cost's units.
        unscaled = [
            each.expression if each.name == PEAK else g
            for each, g in zip(self.path, path, strict=True)
        ]
        (self._path_or_peak,) = self._hoist(self._rounded(Formula([unscaled]))).results
        self._shooting: dict[LinearLimits, ShootingPasses] = {}
        self._event_terms = self._hoist(Formula([self._slopes_of_events(u) for u in system.u]))
        self.has_events = "jump" in self._values
        self.own_constants = self.constants.symbols
        """The constants in the model's formulas, by which `by_constants` differentiates."""
        self._adjoint = numbered("adjoint", len(system.x))
        # The multipliers of the terminal constraints, and of the path constraints.
        self._nu, self._mu = numbered("nu", len(self.terminal)), numbered("mu", len(path))
        self._counts = {"terminal_count": len(self.terminal), "path_count": len(path)}

    def _rounded(self, formula: Formula) -> Formula:
        if self._rounding is None:
            return formula
        results = [rounded(self.system, each, self._rounding) for each in formula.results]
        return replace(formula, results=results)

    def _slopes_of_events(self, u: Expr) -> list[Expr]:
        """Roughly how a control moves each state, and the cost, through events: as if each fired
        once in a run, and as if a trigger's time could undo each rate over the control's range."""
        system, events, x = self.system, self.system.events, self.system.x
        effects = [*events.pulses, *events.triggers]
        rows = [[*(each.changes.get(state, ZERO) for state in x), each.cost] for each in effects]
        slopes = [pushforward(row, {u: ONE}) for row in rows]
        sizes = [
            total(map(size_of, each)) / symbol("horizon") for each in zip(*slopes, strict=True)
        ]
        if not (system.has_triggers and u.name in events.timed_by):
            return sizes
        span = own_input(u.name, "max") - own_input(u.name, "min")
        per_span = if_less(0, span, 1 / if_less(span, HUGE, span, 1 + size_of(u)), 0)
        rates = zip_longest(sizes, [*system.rates, system.running_cost], fillvalue=ZERO)
        return [size + size_of(rate) * per_span for size, rate in rates]

    @cached_property
    def forward(self) -> Pass:
        return self._module(make_forward, self._bundle(self._values, **self._counts))

    @cached_property
    def backward(self) -> Pass:
        return self._backward([])

    @cached_property
    def single(self) -> "ObjectivePasses":
        """The same passes in single precision, which read the same table."""
        return ObjectivePasses(self.system, self.integrator, self.packing.single, self._is_searched)

    @cached_property
    def adjoints(self) -> Pass:
        return self._backward([], len(self.system.x))

    @cached_property
    def by_constants(self) -> Pass:
        return self._backward(self.own_constants)

    @cached_property
    def newton(self) -> tuple[Pass, Pass, Pass]:
        """The step, which is the same for all models, and the backward pass and rollout in it."""
        plain, tangents = self._second_order
        # The step only calls other passes, so one module serves every model and integrator.
        no_model = Bundle(self.packing, {"states": 0, "controls": 0}, {})
        return (
            pass_module(make_newton, RK4, [no_model], Slots({}, {})),
            self._module(make_backward_pass, plain._replace(formulas={}), tangents),
            self._module(make_rollout, plain),
        )

    @cached_property
    def _second_order(self) -> tuple[Bundle, Bundle]:
        """The formulas of a step: plain, and again with their pullbacks and tangents."""
        formulas = self._values | self._lagrangian_pullbacks([])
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
        return plain, tangents

    @cached_property
    def sizes(self) -> Evaluator:
        """The size by which each of the system's constraints is scaled."""
        return Evaluator([each.size() for each in self.system.constraints])

    @cached_property
    def linear_limits(self) -> LinearLimits:
        return linear_limits(self.system, [*self.terminal, *self.path])

    @cached_property
    def _signs(self) -> dict[str, set[str]]:
        """The constraints that only keep some states, or their sum, from going below zero; with
        the names of those states."""
        found = {}
        for each in (*self.terminal, *self.path):
            nodes = walk([-each.expression])
            if each.limit is ZERO and all(x.op == "add" or x in self.system.own_x for x in nodes):
                found[each.name] = names_in(nodes)
        return found

    @cached_property
    def floors(self) -> set[str]:
        """Those of `_signs` whose states have no inflow. Once they have run out they lie flat on
        the limit, whereas a stock with deliveries rides it as it would a cap."""
        system, found = self.system, set()
        for name, states in self._signs.items():
            own = {x: f for x, f in zip(system.x, system.rates, strict=False) if x.name in states}
            (inflow,) = substitute([total(own.values())], dict.fromkeys([*own, *system.u], ZERO))
            if inflow is ZERO:
                found.add(name)
        return found

    @cached_property
    def pool_limits(self) -> list[str]:
        """The constraints that just keep a shared pool from emptying, where each share is 0/0."""
        system = self.system
        drained = drained_states(system.x, system.u, system.rates) if self._signs else set()
        return [name for name, states in self._signs.items() if states & drained]

    def shooting(self, linear: LinearLimits) -> ShootingPasses:
        """The passes of sequential quadratic programming, which leave out these limits."""
        if linear not in self._shooting:
            self._shooting[linear] = self._shooting_without({each.name for each in linear.limits})
        return self._shooting[linear]

    def _shooting_without(self, names: set[str]) -> ShootingPasses:
        x, u, formulas = self.system.x, self.system.u, dict(self._values)
        terminal = [row for row, each in enumerate(self.terminal) if each.name not in names]
        path = [row for row, each in enumerate(self.path) if each.name not in names]
        for name in formulas.keys() & {"rates", "jump", "fire", "terminal"}:
            *states, totals = formulas[name].results
            kept = [totals[0], *(totals[1 + row] for row in terminal)]
            formulas[name] = replace(formulas[name], results=[*states, kept])
        (rates, integrands), du = formulas["rates"].results, numbered("du", len(u))
        limits = [self._path_or_peak[row] for row in path]
        motion = {TIME: ONE, **dict(zip(x + u, [*rates, *du], strict=True))}
        slopes = [if_less(size_of(each), HUGE, each, 0) for each in pushforward(limits, motion)]
        del formulas["path"], formulas["middle_path"]

        weights, seeds = numbered("weight", len(integrands)), numbered("seed", 2 * len(path))
        reverse = self._pullbacks(formulas, weights, weights, [])
        by_all = pullback([*limits, *slopes], seeds, x + u + du)
        by_each = by_all[: len(x)], by_all[len(x) : len(x + u)], by_all[len(x + u) :]
        reverse["sloped_path_pullback"] = Formula(by_each, [du, seeds])
        reverse["middle_path_pullback"] = Formula([[ZERO] * len(x), [ZERO] * len(u), []], [[]])
        by_u = pullback([*rates, *integrands], [*self._adjoint, *weights], u)
        curvatures = list(map(derivative, by_u, u))
        reverse["curvatures"] = Formula([curvatures], [self._adjoint, weights])
        if self.system.has_triggers:  # the walk back finds each event again
            reverse |= formulas
        formulas["sloped_path"] = Formula([limits, slopes], [du])

        is_curved = any(each is not ZERO for each in curvatures)
        counts = {"terminal_count": len(terminal), "path_count": len(path), "is_curved": is_curved}
        return ShootingPasses(
            self._module(make_values, self._bundle(formulas, **counts)),
            self._module(make_slopes, self._bundle(reverse, **counts)),
            [each.name for each in (*self.terminal, *self.path) if each.name not in names],
            len(path),
            is_curved,
        )

    def _with_tangents(self, formula: Formula) -> Formula:
        """Each argument and result followed by its forward-mode tangent."""
        parts = formula.results[: len(formula.results) - formula.plain_results]
        groups = formula.extra[: len(formula.extra) - formula.plain_extra]
        moving = [*self.system.x, *self.system.u, *(node for group in groups for node in group)]
        direction = dict(zip(moving, tangents_of(moving), strict=True))
        return Formula(
            [[*part, *pushforward(part, direction)] for part in parts]
            + [*formula.results[len(parts) :]],
            [[*group, *tangents_of(group)] for group in groups] + [*formula.extra[len(groups) :]],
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
        formulas = {"control_scales": self._control_scales()}
        formulas |= self._lagrangian_pullbacks(constants)
        if self.system.has_triggers:  # the walk back finds each event again
            formulas |= self._values
        if self.packing.bits == 32:
            formulas["slope_terms"] = self._slope_terms()
        bundle = self._bundle(formulas, shown_count=shown, **self._counts)
        rows = len(self.system.u) + len(self.system.x) + len(constants)
        return self._module(make_backward, bundle)._replace(summary_rows=rows, sample_rows=shown)

    def _lagrangian_pullbacks(self, constants: list[Expr]) -> dict[str, Formula]:
        return self._pullbacks(self._values, [ONE, *self._nu], self._nu, constants)

    def _pullbacks(
        self,
        values: Mapping[str, Formula],
        weights: list[Expr],
        given: list[Expr],
        constants: list[Expr],
    ) -> dict[str, Formula]:
        """The integrals have these `weights`, of which a pass supplies those that are `given`."""
        x, u, mu = self.system.x, self.system.u, self._mu
        formulas = {}
        if self.integrator.is_implicit:
            formulas["solve_transposed"] = self._matrix.solve_transposed()
        moving = [*self._adjoint, *weights], [self._adjoint, given]
        seeded = dict.fromkeys(("rates", "jump", "fire"), moving) | {"terminal": (weights, [given])}
        seeded |= dict.fromkeys(("path", "middle_path"), (mu, [mu]))
        for name in (name for name in seeded if name in values):
            (seeds, extra), own = seeded[name], values[name].extra
            roots = [root for part in values[name].results for root in part]
            slopes = pullback(roots, seeds, x + u + constants)
            parts = slopes[: len(x)], slopes[len(x) : len(x + u)], slopes[len(x + u) :]
            formulas[f"{name}_pullback"] = Formula(parts, [*extra, *own], 0, len(own))
        return formulas

    def _slope_terms(self) -> Formula:
        """For each control, the size of the terms in its slope.

        Single precision is only for problems without constraints, so there are no multipliers.
        """
        rates, integrands = self._values["rates"].results
        sizes = []
        for u in self.system.u:
            slopes = zip(
                [*self._adjoint, ONE], pushforward([*rates, *integrands], {u: ONE}), strict=True
            )
            sizes.append(total(size_of(seed * slope) for seed, slope in slopes))
        return Formula([sizes], [self._adjoint])

    def _control_scales(self) -> Formula:
        """For each control, the Hamiltonian's curvature and the size of the terms in its slope."""
        rates, integrands = self._values["rates"].results
        (path,) = self._values["path"].results
        shifted, penalties = (numbered(name, len(path)) for name in ("shifted", "penalty"))
        updated = [apply("max", mu, 0) for mu in shifted]
        seeds = [*self._adjoint, ONE, *self._nu, *updated]
        curvatures, sizes, constants = [], [], names_in(self.own_constants)
        for u, in_events in zip(self.system.u, self._event_terms.results, strict=True):
            slopes = pushforward([*rates, *integrands, *path], {u: ONE})
            terms = [seed * slope for seed, slope in zip(seeds, slopes, strict=True)]
            curvature, push = derivative(total(terms), u), size_of(total(terms))
            own_slopes = slopes[len(slopes) - len(path) :]
            for mu, penalty, slope in zip(shifted, penalties, own_slopes, strict=True):
                # An inactive constraint adds just enough curvature to stop a step at its limit.
                room = -mu * size_of(slope)
                share = apply("where", apply("le", room, push), 1, push / room)
                curvature += penalty * slope * slope * share
            curvatures.append(curvature)
            # A quadratic cost has a curvature to go by, so its terms are not worth adding up.
            is_quadratic = curvature is not ZERO and names_in([curvature]) <= constants
            for seed, slope in zip([*self._adjoint, ONE], in_events, strict=False):
                terms.append(apply("where", apply("lt", slope, HUGE), seed * slope, 0))
            sizes.append(ZERO if is_quadratic else total(map(size_of, terms)))
        return Formula([curvatures, sizes], [self._adjoint, self._nu, shifted, penalties])
