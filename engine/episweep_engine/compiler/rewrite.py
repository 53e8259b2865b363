"""Rewrites that make formulas cheaper in the time loop without changing what they mean."""

from collections import Counter
from collections.abc import Mapping, Sequence

from ..expressions import ONE, Expr, apply, walk

# A judgement: up to this power, squaring takes at most ten products, far fewer than exp and log do.
_MAX_UNROLLED_POWER = 64
# The operations of one family can be regrouped among themselves.
_FAMILY = {"add": "add", "sub": "add", "neg": "add", "mul": "mul", "div": "mul"}
# These rough latencies, in units of one addition, serve only to order terms.
_DELAYS = {"div": 4, "sqrt": 5, **dict.fromkeys(("exp", "log", "pow", "sin", "cos", "tanh"), 12)}

Term = tuple[Expr, bool]
"""A term of a sum or a product, and whether it is subtracted or divided by."""


def regroup(roots: Sequence[Expr], ranks: Mapping[Expr, int]) -> list[Expr]:
    """Order each sum and product from its slowest-changing terms to its fastest.

    `ranks` says how fast each symbol changes, with 0, the default, for constants. Thus
    `u + mu + sigma` becomes `(mu + sigma) + u`, whose first sum leaves the loop. Among equals,
    the term that takes longest to work out comes last. A division
    becomes a product with a reciprocal, which the derivative then shares.
    """
    order = walk(roots)
    uses = Counter([*roots, *(arg for node in order for arg in node.args)])
    rank = dict(ranks)
    delay: dict[Expr, int] = {}
    new: dict[Expr, Expr] = {}
    terms: dict[Expr, list[Term]] = {}
    absorbed = {
        arg
        for node in order
        for arg in node.args
        if node.op in _FAMILY and _FAMILY.get(arg.op) == _FAMILY[node.op] and uses[arg] == 1
    }
    for node in order:
        rank[node] = max((rank[arg] for arg in node.args), default=rank.get(node, 0))
        slowest = max((delay[arg] for arg in node.args), default=0)
        delay[node] = slowest + _DELAYS.get(node.op, 1) if rank[node] and node.args else 0
        if rank[node] == 0 or not node.args:
            new[node] = node
        elif node.op in _FAMILY:
            parts: list[Term] = []
            for position, arg in enumerate(node.args):
                inverted = node.op == "neg" or (position == 1 and node.op in ("sub", "div"))
                own = terms.pop(arg, None) or [(arg, False)]
                if position == 0 and not inverted:
                    parts = own
                else:
                    parts.extend((term, flag != inverted) for term, flag in own)
            if node in absorbed:
                terms[node] = parts
            else:
                parts.sort(key=lambda part: (rank[part[0]], delay[part[0]], part[1]))
                if _FAMILY[node.op] == "add":
                    plain = sum(not term.args and rank[term] == rank[node] for term, _ in parts)
                    combine = _tree_sum if plain == len(parts) else signed_sum
                else:
                    combine = _product
                new[node] = combine([(new[term], flag) for term, flag in parts])
        else:
            new[node] = apply(node.op, *(new[arg] for arg in node.args))
    return [new[root] for root in roots]


def signed_sum(terms: list[Term]) -> Expr:
    result, negative = terms[0]
    for term, minus in terms[1:]:
        if negative and not minus:
            result, negative = term - result, False
        else:
            result = result + term if minus == negative else result - term
    return -result if negative else result


def _tree_sum(terms: list[Term]) -> Expr:
    """A total of states, such as the population, in pairs: the same adds in a shorter chain."""
    while len(terms) > 2:
        terms = [(signed_sum(terms[at : at + 2]), False) for at in range(0, len(terms), 2)]
    return signed_sum(terms)


def _product(terms: list[Term]) -> Expr:
    result = ONE
    for term, divisor in terms:
        result = result * (1 / term if divisor else term)
    return result


def with_reciprocals(roots: Sequence[Expr]) -> list[Expr]:
    """Each division as a product, so that all by one divisor share its reciprocal."""
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        args = [new[arg] for arg in node.args]
        if node.op == "div":
            new[node] = args[0] * (1 / args[1])
        else:
            new[node] = apply(node.op, *args) if args else node
    return [new[root] for root in roots]


def unroll_powers(roots: Sequence[Expr]) -> list[Expr]:
    """Whole and half powers as products and roots, which are exact in sign and far faster."""
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        args = [new[arg] for arg in node.args]
        if node.op == "pow" and args[1].op == "number" and _is_simple(args[1].value):
            new[node] = _power(args[0], args[1].value)
        else:
            new[node] = apply(node.op, *args) if args else node
    return [new[root] for root in roots]


def _is_simple(exponent: float) -> bool:
    return abs(exponent) <= _MAX_UNROLLED_POWER and (2 * exponent).is_integer()


def _power(base: Expr, exponent: float) -> Expr:
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if not exponent.is_integer():
        return _power(base, exponent - 0.5) * apply("sqrt", base)
    if exponent == 0:
        return ONE
    half = _power(base, float(exponent // 2))
    return half * half * base if exponent % 2 else half * half
