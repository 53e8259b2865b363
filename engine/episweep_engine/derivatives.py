"""Algorithmic differentiation of expression graphs, in forward and reverse mode.

See Griewank and Walther, Evaluating Derivatives (SIAM, 2008). `pushforward` gives tangents and
`pullback` adjoints. Ours keeps no tape of numbers: a derivative is more nodes of the same graph, so
it can be compiled or differentiated again. At a kink it is that of the branch taken.

Both modes cost a small multiple of the formulas themselves, which a symbolic Jacobian would not:
that is what lets a model with a full contact matrix compile in seconds.
"""

from collections.abc import Mapping, Sequence

from .expressions import ONE, STEPPED, ZERO, Expr, apply, dependents, total, walk

_SELECTIONS = ("where", "min", "max")


def _partial(node: Expr, position: int) -> Expr:
    """The derivative of a smooth operation by one of its arguments."""
    a, b = node.args[0], node.args[-1]
    match node.op, position:
        case ("add", _) | ("sub" | "variation", 0):
            return ONE
        case ("sub", 1) | ("neg", 0):
            return -ONE
        case ("mul" | "gate", _):
            return a if position else b
        case ("div", 0):
            return 1 / b
        case ("div", 1):
            return -(node * (1 / b))
        case ("pow", 0):
            return b * a ** (b - 1)
        case ("pow", 1):
            return apply("gate", node, apply("log", a))
        case ("exp", 0):
            return node
        case ("log", 0):
            return 1 / a
        case ("sqrt", 0):
            return 0.5 / node
        case ("sin", 0):
            return apply("cos", a)
        case ("cos", 0):
            return -apply("sin", a)
        case ("tanh", 0):
            return 1 - node * node
        case ("abs", 0):
            return apply("where", apply("lt", a, 0), -1, 1)
    raise AssertionError(f"no derivative for {node.op}")


def _chain(node: Expr, position: int, seed: Expr, gated: bool) -> Expr:
    """`seed` times the derivative of `node` by its argument at `position`."""
    if seed is ZERO or node.op in STEPPED or (node.op == "where" and position == 0):
        return ZERO
    if node.op in _SELECTIONS:
        a, b = node.args[-2:]
        if node.op == "where":
            condition = node.args[0]
        else:
            condition = apply("le", a, b) if node.op == "min" else apply("le", b, a)
        first = position == len(node.args) - 2
        return apply("where", condition, seed if first else ZERO, ZERO if first else seed)
    partial = _partial(node, position)
    if partial is -ONE:
        return -seed
    singular = node.op == "sqrt" or (node.op == "pow" and not _is_whole(node.args[1]))
    return apply("gate" if (gated or singular) and partial.args else "mul", seed, partial)


def _is_whole(exponent: Expr) -> bool:
    return exponent.op == "number" and exponent.value.is_integer()


def pullback(roots: Sequence[Expr], seeds: Sequence[Expr], by: Sequence[Expr]) -> list[Expr]:
    """The derivatives of sum(seed * root), with the seeds held fixed, by each node of `by`."""
    active = dependents(roots, by)
    shares: dict[Expr, list[Expr]] = {}
    for root, seed in zip(roots, seeds, strict=True):
        shares.setdefault(root, []).append(seed)
    in_branch: set[Expr] = set()
    adjoints: dict[Expr, Expr] = {}
    for node in reversed(walk(roots)):
        if node not in active:
            continue
        adjoint = adjoints[node] = total(shares.pop(node, ()))
        for position, arg in enumerate(node.args):
            if arg in active:
                share = _chain(node, position, adjoint, gated=node in in_branch)
                shares.setdefault(arg, []).append(share)
                if node.op in _SELECTIONS or node in in_branch:
                    in_branch.add(arg)
    return [adjoints.get(node, ZERO) for node in by]


def pushforward(roots: Sequence[Expr], direction: Mapping[Expr, Expr]) -> list[Expr]:
    """The rate of change of each root when each key of `direction` changes at its given rate."""
    rates = dict(direction)
    for node in walk(roots):
        if not (node in rates or rates.keys().isdisjoint(node.args)):
            rates[node] = total(
                _chain(node, position, rates[arg], gated=False)
                for position, arg in enumerate(node.args)
                if arg in rates
            )
    return [rates.get(root, ZERO) for root in roots]


def derivative(root: Expr, by: Expr) -> Expr:
    return pushforward([root], {by: ONE})[0]


def jacobian_entries(roots: Sequence[Expr], by: Sequence[Expr]) -> dict[tuple[int, int], Expr]:
    """The nonzero entries, found row by row since each equation is a small part of the model."""
    rows = [pullback([root], [ONE], by) for root in roots]
    return {
        (i, j): entry
        for i, row in enumerate(rows)
        for j, entry in enumerate(row)
        if entry is not ZERO
    }
