"""The formulas of the trace: the pass that measures a run."""

from collections.abc import Sequence
from functools import cached_property

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.integrate.trace import make_trace, noted_rows
from episweep_kernels.simd.lanes import HUGE
from episweep_kernels.simd.vectors import Packing

from ..derivatives import derivative, pushforward
from ..expressions import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    dependents,
    if_less,
    largest,
    substitute,
    symbol,
    total,
    walk,
)
from ..notice import NOTICE
from .events import MISSES
from .passes import (
    IN_COST,
    IN_TRIGGERS,
    MAX_EXPLICIT_STEPS,
    PEAK,
    RTOL,
    STEP_TOLERANCE,
    Passes,
    numbered,
    size_of,
)
from .source import Formula, Pass
from .system import System

# A judgement: an event is found just past its time, so a stock that runs out there may miss zero
# by this share of all the states.
_OVERSHOOT = 1e-9


class TracePass(Passes):
    """Measures the cost, each output, and each constraint's slack, in that order."""

    @NOTICE.compiling()
    def __init__(
        self,
        system: System,
        integrator: Integrator,
        packing: Packing,
        keeps: bool,
        is_adaptive: bool,
        in_singles: bool,
    ) -> None:
        """Adaptive steps may be chosen `in_singles`, for cases that meet no steep turn."""
        super().__init__(system, integrator, packing)
        self.is_adaptive, self.in_singles = is_adaptive, in_singles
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
        self._has_event_costs = any(event.cost is not ZERO for event in system.model.events)
        integrands = [*self._integrands, ZERO] if self._has_event_costs else self._integrands
        has_guards = bool(system.events.hidden)
        stepping = self._ready_to_step(
            self._stepping_formulas(integrands, len(integrands) - 1, has_guards)
        )

        shown = system.shown
        step = symbol("@h")
        sizes = [*map(size_of, self._sized), self._stiffness(step)]
        formulas = {
            "peaks": self._with_slopes(self._peaked),
            "shown": self._with_slopes(shown),
            "sizes": Formula([sizes], [[step]]),
            "fastest_rate": Formula([[system.fastest_rate]]),
            "summary": self._summary(step),
        }
        steep = system.steep_terms
        if steep:
            formulas["steepness"] = self._over_a_step(
                [term.argument for term in steep], lambda step: step.steepness(steep)
            )
        if is_adaptive:
            mode = numbered("mode", len(system.x))
            turned = pushforward(system.rates, dict(zip(system.x, mode, strict=True)))
            formulas["linearised"] = Formula([turned, [system.fastest_rate]], [mode])
            formulas["tolerance"] = Formula([[STEP_TOLERANCE], [MAX_EXPLICIT_STEPS]])
        formulas = stepping | {name: self._hoist(each) for name, each in formulas.items()}
        self.formulas = formulas
        counts = {"peak_count": len(self._peaked), "shown_count": len(shown) if keeps else 0}
        counts["has_steep_terms"] = bool(steep)
        self._counts, self.shown_count = counts, counts["shown_count"]
        self.summary_rows = len(formulas["summary"].results[0])
        self.written_rows = max(self.summary_rows, noted_rows(len(self._peaked)))
        self.adapts_each_level = is_adaptive and system.has_sudden_turns and not in_singles
        """Whether every level chooses its own steps. Events and steep turns of the states come at
        slightly different times on a finer level, so one level's short steps cannot serve the
        next."""

    @cached_property
    def trace(self) -> Pass:
        """The pass that follows a mesh: a given one, or the spans that `choosing` has left."""
        bundle = self._bundle(self.formulas, is_adaptive=self.is_adaptive, **self._counts)
        return self._module(make_trace, bundle)

    @cached_property
    def choosing(self) -> Pass:
        """The pass that chooses its own steps."""
        counts = self._counts | {"adapts_each_level": self.adapts_each_level}
        counts["has_steep_terms"] &= not self.in_singles
        bundle = self._bundle(self.formulas, chooses_steps=True, **counts)
        packing = self.packing.single if self.in_singles else self.packing
        return self._module(make_trace, bundle._replace(packing=packing))

    def _measured(self, *kinds: str) -> list[Expr]:
        measures = self._measures + self._magnitudes
        return list(dict.fromkeys(value for kind, value in measures if kind in kinds))

    def _with_slopes(self, values: Sequence[Expr]) -> Formula:
        x, u = self.system.x, self.system.u
        dx, du = numbered("dx", len(x)), numbered("du", len(u))
        direction = {TIME: ONE, **dict(zip(x + u, dx + du, strict=True))}
        # An infinite slope, as of a root at zero, must not spoil the values beside it.
        slopes = [
            slope if not slope.args else apply("where", apply("lt", size_of(slope), HUGE), slope, 0)
            for slope in self._within_the_piece(pushforward(values, direction))
        ]
        return Formula([values, slopes], [dx, du])

    def _within_the_piece(self, slopes: Sequence[Expr]) -> list[Expr]:
        """A corner in time lies on the edge of a piece, where rounding would choose the slope's
        side. So each choice that time alone makes is made in the middle of the piece."""
        timed = dependents(slopes, [TIME]) - dependents(slopes, [*self.system.x, *self.system.u])
        choices = [node for node in walk(slopes) if node in timed and node.op in COMPARISONS]
        start, length = self.system.timeline.row_symbols[:2]
        settled = substitute(choices, {TIME: start + 0.5 * length})
        return substitute(slopes, dict(zip(choices, settled, strict=True)))

    def _unsigned(self, values: Sequence[Expr]) -> list[Expr]:
        model = self.system.model
        return [
            v for v, name in zip(values, model.states, strict=False) if name not in model.signed
        ]

    def _stiffness(self, step: Expr) -> Expr:
        """The step times the fastest rate; zero if that is not finite, or a state is negative."""
        stiffness = step * self.system.fastest_rate
        stiffness = apply("where", apply("lt", stiffness, HUGE), stiffness, 0)
        deepest = largest([-x for x in self._unsigned(self.system.x)])
        return apply("where", apply("le", deepest, 0), stiffness, 0)

    def _step_times_spectral_radius(self, step: Expr) -> Expr:
        """The step times the Jacobian's spectral radius, by two rounds of power iteration.

        The iteration starts from dx/dt, which any mode that the steps have amplified dominates.
        """
        x, rates = self.system.x, self.system.rates
        turned = rates
        for _ in range(2):
            turned = pushforward(rates, dict(zip(x, turned, strict=True)))
        before, after = (total(map(size_of, each)) for each in (rates, turned))
        return step * apply("sqrt", after / (before + 1e-300))

    def _allowed_undershoot(self, state: Expr, sizes: Sequence[Expr]) -> Expr:
        """How far below zero a state may be left by the constraints that hold it up."""
        allowances = []
        for each, size in zip(
            self.system.constraints if self.system.u else (), sizes, strict=False
        ):
            slope = derivative(each.expression, state)
            if each.kind != "integral" and slope is not ZERO:
                allowances.append(apply("where", apply("lt", slope, 0), RTOL * size / -slope, 0))
        return largest(allowances)

    def _summary(self, step: Expr) -> Formula:
        system, horizon = self.system, symbol("horizon")
        lowest, sizes = numbered("lowest", len(system.x)), numbered("size", len(self._sized) + 1)
        integrals = numbered("integral", len(self._integrands) + self._has_event_costs)
        peaks, peak_times = (numbered(name, len(self._peaked)) for name in ("peak", "peak_time"))
        # A stock that is always empty has no size of its own to be judged by.
        whole = total(sizes[: len(system.own_x)])
        stocks = {x for x in system.own_x if x.name in system.events.timed_by}
        overshoot, noted = _OVERSHOOT * whole, list(sizes)
        for row, x in enumerate(system.own_x):
            if x in stocks:
                sizes[row] = if_less(noted[row], overshoot, whole, noted[row])

        def measure(kind: str, value: Expr) -> tuple[Expr, Expr]:
            if kind in ("peak", "peak_time"):
                row = self._peaked.index(value)
                timed = peak_times[row] + apply("gate", peaks[row] - peaks[row], horizon)
                size = sizes[self._sized.index(value)] if value in stocks else size_of(peaks[row])
                return (peaks[row], size) if kind == "peak" else (timed, horizon)
            size = sizes[self._sized.index(value)]
            if kind == "final":
                return value, size
            return integrals[self._integrands.index(value)], size * horizon

        results, scales = map(list, zip(*(measure(*each) for each in self._measures), strict=True))
        for part in (system.terminal_cost, *integrals[len(self._integrands) :]):
            results[0] += part
            scales[0] += size_of(part)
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
            -(low + self._allowed_undershoot(x, scales[first:]) + overshoot * (x in stocks))
            / (size + 1e-300)
            for x, low, size in zip(system.own_x, lowest, sizes, strict=False)
        ]
        sides = [peaks[self._peaked.index(side)] for side in self._sides]
        crossed = total(
            a * b * c for a, b, c in zip(*(sides[at::3] for at in range(3)), strict=True)
        )
        defined = apply("where", apply("lt", total(map(size_of, results + system.x)), 1e300), 1, 0)
        rows = [
            largest(self._unsigned(depths)),
            sizes[-1],
            ZERO if self.is_adaptive else self._step_times_spectral_radius(step),
            crossed,
        ]
        reach = IN_COST if system.has_triggers else 1
        if system.events.triggers:
            reach = IN_TRIGGERS
        rows += [if_less(0, MISSES, reach, 0) if system.events.hidden else ZERO, defined]
        steepest = symbol("@steepest")
        rows += [steepest]
        rows += [*results, *system.own_x, *scales, *sizes[: len(system.own_x)]]
        return Formula([rows], [integrals, lowest, noted, peaks, peak_times, [step], [steepest]])
