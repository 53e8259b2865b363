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

# That moment, as a share of the horizon. What is left in the pool is then under the accuracy that
# is promised for a value near zero.
_MOMENT = 1e-10
# A number under this that is added to a divisor is taken to be there only to keep it from zero. So
# is one person, if it is added to a plain sum of states.
_LARGEST_PADDING = 1e-3


def _unpadded(divisor: Expr, changing: Collection[Expr], signed: Collection[str]) -> Expr:
    """The pool in a divisor such as `max(pool, 1e-9)` or `pool + 1e-9`; or else the divisor."""
    if divisor.op in ("max", "add"):
        for pool, pad in divisor.args, divisor.args[::-1]:
            nodes = walk([pool])
            if any(node.op in ("sub", "neg") or node.name in signed for node in nodes):
                continue  # it may rightly be negative
            is_sum = all(node.op in ("add", "symbol") for node in nodes)
            is_small = pad.op == "number" and 0 < pad.value <= (1 if is_sum else _LARGEST_PADDING)
            if is_small or (divisor.op == "max" and pad not in changing):
                return pool
    return divisor


def with_early_emptying(
    roots: Sequence[Expr], x: Sequence[Expr], rates: Sequence[Expr], signed: Collection[str]
) -> list[Expr]:
    """`roots`, in which each guarded divisor of the `rates` is empty by that moment sooner."""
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
        guards = {each: _is_same(each.args[1], pool) for each in limits}
        guards = {
            each: full for each, full in guards.items() if full or _is_same(each.args[0], pool)
        }
        if (guards or padded) and (drop := _last_drop(pool, shares, guards, x, rates)):
            for each, holds_if_full in guards.items():
                low, high = each.args
                sides = (low + drop, pool) if holds_if_full else (pool, high + drop)
                replacements[each] = apply(each.op, *sides)
            replacements |= {each: if_less(pool, drop, 0, each) for each in padded}
    return substitute(roots, replacements)


def _is_same(first: Expr, second: Expr) -> bool:
    """As `S + R` and `R + S` are."""
    return names_in([first]) == names_in([second]) and are_equal(first, second)


def _last_drop(
    pool: Expr,
    shares: Sequence[Expr],
    guards: Mapping[Expr, bool],
    x: Sequence[Expr],
    rates: Sequence[Expr],
) -> Expr | None:
    """What leaves a pool in that moment. None if its `shares` take nothing from it, as the shares
    of a whole population do not."""
    while_full = {each: ONE if holds else ZERO for each, holds in guards.items()}
    change, unshared = (
        pushforward([pool], dict(zip(x, substitute(rates, each), strict=True)))[0]
        for each in (while_full, while_full | dict.fromkeys(shares, ZERO))
    )
    if are_equal(pool + change, pool + unshared):
        return None
    # The shares of a pool that is exactly empty are undefined, and nothing leaves it.
    return _MOMENT * symbol("horizon") * apply("gate", pool, -change / pool)
