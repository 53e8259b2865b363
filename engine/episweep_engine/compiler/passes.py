"""What all the hand-written passes share: a table of constants, and the formulas of a step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.simd.vectors import Packing

from ..expressions import (
    TIME,
    ZERO,
    Expr,
    apply,
    symbol,
)
from .enclosures import Enclosure, HermiteSegment, step_enclosure
from .implicit import StageMatrix
from .source import Bundle, Formula, Pass, Slots, pass_module
from .system import Constants, System

# The first rows of a trace's summary. The results follow, then the final states, then the size of
# each result and state.
(
    NEGATIVITY,  # how far a state has fallen below zero, relative to its size
    STIFFNESS,  # the largest step times the fastest decay on the Jacobian's diagonal
    STEP_TIMES_SPECTRAL_RADIUS,  # at the end of the run, unless the steps are adaptive
    CROSSED,  # positive if a control has taken a formula across a jump
    MISSED,  # 0 if every event was located, 1 if missed ones reach only the outputs, or as below
    DEFINED,  # 1 if every result and final state is finite
    STEEPNESS,  # above 1 if some step could have passed over a pulse or a steep turn
    FIRST_RESULT,
) = range(8)
IN_COST = 2
"""The value of `MISSED` if the missed events reach the cost or the constraints."""
IN_TRIGGERS = 3
"""The value of `MISSED` if the model has triggers, which may then have failed to fire."""

RTOL = symbol("@rtol")
"""A hidden input of an optimum's trace: the relative tolerance."""
STEP_TOLERANCE = symbol("@step tolerance")
"""A hidden input of step-size control: the relative error that one step's estimate may show."""
MAX_EXPLICIT_STEPS = symbol("@max explicit steps")
"""A hidden input of step-size control: a case is stiff once stability limits this many steps."""
PEAK = "@peak"
"""The name of the control that stands for a peak in the cost, and of the constraint under it."""


def numbered(name: str, count: int) -> list[Expr]:
    return [symbol(f"@{name}{row}") for row in range(count)]


def tangents_of(symbols: Sequence[Expr]) -> list[Expr]:
    return [symbol(f"@tangent {each.name}") for each in symbols]


def size_of(value: Expr) -> Expr:
    return apply("abs", value)


class Passes:
    """Passes that share one table of constants."""

    def __init__(self, system: System, integrator: Integrator, packing: Packing) -> None:
        self.system, self.integrator, self.packing = system, integrator, packing
        self.constants = Constants(system)
        self._event_flags: dict[str, int] = {}

    def _hoist(self, formula: Formula) -> Formula:
        changing = [*self.system.ranks, *(node for group in formula.extra for node in group)]
        roots = [root for part in formula.results for root in part]
        hoisted = iter(self.constants.hoist(roots, changing))
        return replace(formula, results=[[next(hoisted) for _ in part] for part in formula.results])

    def _stepping_formulas(
        self, integrands: Sequence[Expr], cost_row: int, guards: bool
    ) -> dict[str, Formula]:
        """The formulas that move the states. What events cost is added in one of the integrals."""
        events, formulas = self.system.events, {"rates": Formula([self.system.rates, integrands])}
        if guards or events.pulses:
            formulas["jump"] = events.jump(len(integrands), cost_row)
        if guards:
            formulas |= {"guards": events.guards(), "fire": events.fire(integrands, cost_row)}
            formulas["recrossing"] = self._over_a_step(
                events.watched, lambda step: step.recrossings(events.watched)
            )
        self._event_flags = {"has_jump": "jump" in formulas, "has_guards": guards}
        self._event_flags["corner_count"] = events.corner_count
        return formulas

    def _ready_to_step(self, formulas: Mapping[str, Formula]) -> dict[str, Formula]:
        """Those formulas with their constants hoisted, and with what an implicit step adds."""
        formulas = {name: self._hoist(each) for name, each in formulas.items()}
        if self.integrator.is_implicit:
            self._matrix = StageMatrix(formulas["rates"].results[0], self.system.x)
            formulas["corrected"] = self._matrix.corrected()
        return formulas

    def _over_a_step(
        self, roots: Sequence[Expr], test: Callable[[Enclosure], Sequence[Expr]]
    ) -> Formula:
        """A test on `roots`, over a step that begins at the formula's own states and time."""
        x, h = self.system.own_x, symbol("@h")
        ends = [numbered(name, len(x)) for name in ("x end", "dx", "dx end")]
        courses = {
            start: HermiteSegment(start, end, h * slope, h * slope_end)
            for start, end, slope, slope_end in zip(x, *ends, strict=True)
        }
        courses[TIME] = HermiteSegment(TIME, TIME + h, h, h)
        results = test(step_enclosure(roots, courses))
        return Formula([list(results) or [ZERO]], [*ends, [h]], 1, 4)

    def _bundle(self, formulas: Mapping[str, Formula], **counts: int) -> Bundle:
        sizes = {"states": len(self.system.x), "controls": len(self.system.u)}
        return Bundle(self.packing, sizes | self._event_flags | counts, formulas)

    def _module(self, factory: Callable[..., Callable[..., None]], *bundles: Bundle) -> Pass:
        system, first = self.system, self.constants.first
        slots = {TIME: "t[0]"}
        for name, symbols in (
            ("x", system.x + tangents_of(system.x)),
            ("u", system.u + tangents_of(system.u)),
            ("piece", system.timeline.row_symbols),
        ):
            slots |= {node: f"{name}[{row}]" for row, node in enumerate(symbols)}
        case_rows = {node: first + row for row, node in enumerate(self.constants.symbols)}
        return pass_module(factory, self.integrator, bundles, Slots(slots, case_rows))
