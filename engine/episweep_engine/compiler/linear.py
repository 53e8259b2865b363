"""The constraints that are linear in the decisions, found from the formulas.

Such are a stock, a capacity, or the reach of a campaign. So is a limit on a state that only the
controls move, such as the doses in store. The coefficients may differ from piece to piece.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

from ..derivatives import pullback
from ..expressions import (
    ONE,
    STEPPED,
    TIME,
    ZERO,
    Evaluator,
    Expr,
    dependents,
    if_less,
    names_in,
    substitute,
    total,
    walk,
)
from .pools import is_same
from .system import Inequality, System


class Affine(NamedTuple):
    """An offset, plus a coefficient times each of some variables."""

    offset: Expr
    coefficients: Mapping[Expr, Expr]

    @property
    def is_zero(self) -> bool:
        return self.offset is ZERO and not self.coefficients


@dataclass(frozen=True, eq=False)
class LinearLimit:
    """At some times: `level`, plus all the `rate` and every piece's `jump` so far, is at most 0."""

    name: str
    is_path: bool
    """Whether it holds at all times. Any other holds at the horizon."""
    level: Affine
    rate: Affine
    jump: Affine
    size: Expr
    can_jump: bool
    """Whether its value can change as a piece begins."""
    pool: Expr
    """If it limits what the controls take from a pool that is shared out: all that the pool holds
    at first. Otherwise zero."""

    @property
    def parts(self) -> tuple[Affine, Affine, Affine]:
        return self.level, self.rate, self.jump


class LinearLimits:
    """Some linear limits, with their formulas ready to be evaluated together."""

    def __init__(self, limits: Sequence[LinearLimit]) -> None:
        self.limits = limits
        formulas = [each.size for each in limits] + [each.pool for each in limits]
        for parts in zip(*(each.parts for each in limits), strict=True):
            formulas += [part.offset for part in parts]
        for each in limits:
            formulas += [slope for part in each.parts for slope in part.coefficients.values()]
        self.evaluator, self.names = Evaluator(formulas), names_in(formulas)
        """It gives all the sizes, the pools, the offsets of the levels, of the rates and of the
        jumps, and then the coefficients of each limit in turn."""
        self._subsets = {(True,) * len(limits): self}

    def only(self, is_kept: tuple[bool, ...]) -> "LinearLimits":
        """The same choice always gives the same object, so that its passes are made once."""
        if is_kept not in self._subsets:
            self._subsets[is_kept] = LinearLimits(list(compress(self.limits, is_kept)))
        return self._subsets[is_kept]


def linear_limits(system: System, constraints: Sequence[Inequality]) -> LinearLimits:
    divisors = {node.args[1]: None for node in walk(system.rates) if node.op == "div"}
    changing = dependents(system.rates, system.x) if constraints else set()
    pools = list(filter(None, (_without_states(system, x) for x in divisors if x in changing)))
    return LinearLimits(list(filter(None, (_as_linear(system, x, pools) for x in constraints))))


def _affine(system: System, formula: Expr, variables: Sequence[Expr]) -> Affine | None:
    """None unless the formula is affine in these, and changes with nothing else within a piece."""
    changing = [*system.x, *system.u, TIME]
    if any(node.op in STEPPED for node in dependents([formula], changing)):
        return None
    slopes = pullback([formula], [ONE], variables)
    (offset,) = substitute([formula], dict.fromkeys(variables, ZERO))
    if names_in([offset, *slopes]) & {each.name for each in changing}:
        return None
    pairs = zip(variables, slopes, strict=True)
    return Affine(offset, {variable: slope for variable, slope in pairs if slope is not ZERO})


def _as_linear(
    system: System, constraint: Inequality, pools: Sequence[list[Expr]]
) -> LinearLimit | None:
    """Each of the `pools` is a divisor in the equations, as a level, a rate and a jump."""
    if constraint.kind == "integral":
        formulas: list[Expr] | None = [-constraint.limit, constraint.expression, ZERO]
    else:
        formulas = _without_states(system, constraint.expression - constraint.limit)
    parts = [_affine(system, each, system.u) for each in formulas or ()]
    if not formulas or None in parts:
        return None
    level, rate, jump = filter(None, parts)
    is_path = constraint.kind == "always"
    if is_path and not (rate.is_zero and jump.is_zero):
        # Under a control that changes freely, a running total can be highest between two nodes.
        used = {*level.coefficients, *rate.coefficients}
        if any(row < 0 and u in used for u, row in zip(system.u, system.period_rows, strict=True)):
            return None
    by_piece = names_in([level.offset]) & {each.name for each in system.timeline.row_symbols}
    can_jump = bool(by_piece or level.coefficients or not jump.is_zero)
    drained = (start for start, change, _ in pools if is_same(-change, formulas[1]))
    pool = next(drained, ZERO) if rate.coefficients else ZERO
    size = constraint.size()
    return LinearLimit(constraint.name, is_path, level, rate, jump, size, can_jump, pool)


def _without_states(system: System, formula: Expr) -> list[Expr] | None:
    """A formula that is affine in the states as a level, a rate and a jump."""
    whole = _affine(system, formula, [*system.own_x, *system.u])
    if whole is None:
        return None
    weights = {x: each for x, each in whole.coefficients.items() if x in system.own_x}
    is_triggered = any(x in each.changes for each in system.events.triggers for x in weights)
    by_piece = {each.name for each in system.timeline.row_symbols}
    if is_triggered or names_in(weights.values()) & by_piece:
        return None
    rates = dict(zip(system.x, system.rates, strict=False))
    starts = dict(zip(system.x, system.leading_rows, strict=False))
    jumps = []
    for pulse in system.events.pulses:
        for x in (x for x in weights if x in pulse.changes):
            change = _affine(system, pulse.changes[x], [x, *system.u])
            if change is None or change.coefficients.get(x) is not ONE:
                return None
            (added,) = substitute([pulse.changes[x]], {x: ZERO})
            jumps.append(weights[x] * if_less(0.5, pulse.condition, added, 0))
    (level,) = substitute([formula], {x: starts[x] for x in system.own_x})
    return [level, total(weight * rates[x] for x, weight in weights.items()), total(jumps)]
