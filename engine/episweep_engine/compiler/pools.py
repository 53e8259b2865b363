"""Pools that are shared out until they are empty, as in `where(S + R > 0, doses/(S + R), 0)`.

As such a pool runs out each share becomes 0/0, or turns too fast for any step to follow. A pool
therefore counts as empty a moment before it would be. One that only decays, however far, never
does.
"""

from collections.abc import Collection, Mapping, Sequence

from ..derivatives import pushforward
from ..expressions import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    apply,
    dependents,
    if_less,
    names_in,
    substitute,
    symbol,
    walk,
)
from .smoothness import are_equal

# A pool counts as empty this share of the horizon early. What is left in the pool is then below the
# accuracy that is promised for a value near zero.
_LEAD_TIME = 1e-10
# A number up to this size that is added to a divisor is taken as padding, which only keeps the
# divisor from zero. One person also counts as padding, if added to a plain sum of states.
_MAX_PADDING = 1e-3


def _unpadded(divisor: Expr, changing: Collection[Expr], signed: Collection[str]) -> Expr:
    """The pool in a divisor such as `max(pool, 1e-9)` or `pool + 1e-9`; or else the divisor."""
    if divisor.op in ("max", "add"):
        for pool, pad in divisor.args, divisor.args[::-1]:
            nodes = walk([pool])
            if any(node.op in ("sub", "neg") or node.name in signed for node in nodes):
                continue  # it may rightly be negative
            is_sum = all(node.op in ("add", "symbol") for node in nodes)
            is_small = pad.op == "number" and 0 < pad.value <= (1 if is_sum else _MAX_PADDING)
            if is_small or (divisor.op == "max" and pad not in changing):
                return pool
    return divisor


def with_early_emptying(
    roots: Sequence[Expr], x: Sequence[Expr], rates: Sequence[Expr], signed: Collection[str]
) -> list[Expr]:
    """`roots`, in which each guarded divisor of the `rates` counts as empty `_LEAD_TIME` early."""
    changing, nodes = dependents(roots, x), walk(roots)
    quotients = [node for node in walk(rates) if node.op == "div" and node.args[1] in changing]
    pool_of = {each: _unpadded(each.args[1], changing, signed) for each in quotients}
    limits = [node for node in nodes if node.op in COMPARISONS]
    limits = [each for each in limits if sum(side in changing for side in each.args) == 1]
    replacements: dict[Expr, Expr] = {}
    for pool in dict.fromkeys(pool_of.values()):
        shares = [each for each in quotients if pool_of[each] is pool]
        padded = [each for each in shares if each.args[1] is not pool]
        # For each condition on the pool, whether it holds while the pool is full.
        guards = {each: is_same(each.args[1], pool) for each in limits}
        guards = {
            each: full for each, full in guards.items() if full or is_same(each.args[0], pool)
        }
        outflow = _final_outflow(pool, shares, guards, x, rates) if guards or padded else None
        if outflow:
            for each, holds_if_full in guards.items():
                low, high = each.args
                sides = (low + outflow, pool) if holds_if_full else (pool, high + outflow)
                replacements[each] = apply(each.op, *sides)
            replacements |= {each: if_less(pool, outflow, 0, each) for each in padded}
    return substitute(roots, replacements)


def drained_states(x: Sequence[Expr], u: Sequence[Expr], rates: Sequence[Expr]) -> set[str]:
    """The states that are part of a divisor which the controls can empty."""
    no_effort, drained = dict.fromkeys(u, ZERO), set()
    for pool in {node.args[1] for node in walk(rates) if node.op == "div"} & dependents(rates, x):
        (change,) = pushforward([pool], dict(zip(x, rates, strict=True)))
        if not are_equal(pool + change, pool + substitute([change], no_effort)[0]):
            drained |= names_in([pool]) & {each.name for each in x}
    return drained


def is_same(first: Expr, second: Expr) -> bool:
    """Whether two formulas are equal, as `S + R` and `R + S` are."""
    return names_in([first]) == names_in([second]) and are_equal(first, second)


def _final_outflow(
    pool: Expr,
    shares: Sequence[Expr],
    guards: Mapping[Expr, bool],
    x: Sequence[Expr],
    rates: Sequence[Expr],
) -> Expr | None:
    """What leaves a pool during `_LEAD_TIME`.

    Returns None if the pool's `shares` take nothing from it, as with shares of a whole population.
    """
    while_full = {each: ONE if holds else ZERO for each, holds in guards.items()}
    change, unshared = (
        pushforward([pool], dict(zip(x, substitute(rates, each), strict=True)))[0]
        for each in (while_full, while_full | dict.fromkeys(shares, ZERO))
    )
    if are_equal(pool + change, pool + unshared):
        return None
    # The shares of a pool that is exactly empty are undefined, and nothing leaves it.
    return _LEAD_TIME * symbol("horizon") * apply("gate", pool, -change / pool)
