"""R0 as a formula, where it has one that is short enough to read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..expressions import ZERO, Expr, evaluate, substitute, symbol, total, walk
from ..model import Model, suffixed
from .elimination import Elimination
from .origins import random_point
from .reproduction import Reproduction, Sparse
from .system import System, dense

_MOST_STATES = 24
_MOST_OPERATIONS = 600  # written out in full, with nothing shared
_MOST_TERMS = 400  # multiplied out: past this, factorising can take minutes


def r0_formula(model: Model, latex: bool = False) -> str | None:
    """R0 in terms of the inputs, or None. InputError if the model has no R0.

    Where the disease-free state has no simple form, it appears as `dfe_S` and so on.
    """
    system = System(model)
    if len(system.states) > _MOST_STATES:
        return None
    reproduction = Reproduction(system)
    transitions = Elimination(reproduction.transitions.entries, len(system.infected), ZERO)
    generation = reproduction.next_generation(reproduction.infections.entries, transitions)
    parts = _invariants(system, generation)
    if parts is None:
        return None
    named = {symbol(name): symbol(f"dfe_{name}") for name in system.uninfected}
    for states in (_disease_free(reproduction) or named, named):
        formulas = substitute(parts, states)
        if _operations(formulas) <= _MOST_OPERATIONS:
            return _written(formulas, latex)
    return None


def _disease_free(reproduction: Reproduction) -> dict[Expr, Expr] | None:
    free, names = reproduction.disease_free, reproduction.system.uninfected
    if free.forgets_its_start:
        factors = Elimination(free.outflows.entries, len(names), ZERO)
        solution = factors.solve(dict(enumerate(free.inflows)))
        return {symbol(name): solution[i] for i, name in enumerate(names)}
    is_still = all(free.rates[name] is ZERO for name in names)
    if is_still and all(len(sources) == 1 for sources in free.origins.values()):
        return {
            symbol(name): total(
                symbol(suffixed(state, "0"))
                for state in (name, *(s for s in free.origins if free.origins[s] == [name]))
            )
            for name in names
        }
    return None


def _invariants(system: System, matrix: Sparse) -> list[Expr] | None:
    """[R0] for a matrix of rank one, or the entries [a, d, b*c] of a 2 by 2 one."""
    size, count = len(system.entries), 4
    numbers = evaluate(list(matrix.values()), random_point(system, count))
    samples = dense(dict(zip(matrix, numbers, strict=True)), count, size, size)
    if not np.isfinite(samples).all():
        return None
    if np.linalg.matrix_rank(samples, rtol=1e-11).max() <= 1:
        return [total(matrix.get((i, i), ZERO) for i in range(size))]
    if size > 2:
        return None
    a, b, c, d = (matrix.get(at, ZERO) for at in ((0, 0), (0, 1), (1, 0), (1, 1)))
    return [a, d, b * c]


def _written(formulas: Sequence[Expr], latex: bool) -> str:
    import sympy

    from ..language.symbolic import to_sympy

    parts: list[Any] = []
    for formula, part in zip(formulas, to_sympy(formulas), strict=True):
        parts.append(sympy.factor(part) if _terms(formula) <= _MOST_TERMS else part)
    if len(parts) == 1:
        r0 = parts[0]
    elif parts[2] == 0:
        r0 = sympy.Max(*parts[:2], evaluate=False)
    else:
        a, d, loop = parts
        r0 = (a + d) / 2 + sympy.sqrt((a - d) ** 2 / 4 + loop)
    return sympy.latex(r0) if latex else sympy.sstr(r0)


def _operations(formulas: Sequence[Expr]) -> int:
    sizes: dict[Expr, int] = {}
    for node in walk(formulas):
        sizes[node] = bool(node.args) + sum(sizes[arg] for arg in node.args)
    return sum(sizes[formula] for formula in formulas)


def _terms(formula: Expr) -> float:
    """A bound on the terms above and below the line, once over a common denominator."""
    counts: dict[Expr, tuple[float, float]] = {}
    for node in walk([formula]):
        if not node.args:
            counts[node] = (1, 1)
            continue
        (a, b), (c, d) = counts[node.args[0]], counts[node.args[-1]]
        is_square = node.op == "pow" and node.args[1].value == 2
        counts[node] = {
            "add": (a * d + c * b, b * d),
            "sub": (a * d + c * b, b * d),
            "mul": (a * c, b * d),
            "div": (a * d, b * c),
            "neg": (a, b),
        }.get(node.op, (a * a, b * b) if is_square else (np.inf, 1))
    return sum(counts[formula])
