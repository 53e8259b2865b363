"""Kinks such as `max(0, H - beds)`, rounded for a search so that its gradients are continuous.

Within a width of its corner, each kink gains a cubic that leaves it two continuous derivatives;
see Chen and Mangasarian (1996) for such smoothings. Farther off it is exact. The width falls with
each finer mesh. Traces run the true model, so the comparison of meshes covers the rounding too.
"""

from collections.abc import Sequence

from episweep_kernels.simd.lanes import HUGE

from ..derivatives import derivative
from ..expressions import ONE, ZERO, Expr, apply, dependents, if_less, substitute, symbol, walk
from .smoothness import CHOICES, as_choice, is_singular, jump_conditions
from .system import System, own_input

ROUNDING = symbol("@rounding")
"""A hidden input, whose row is set for each mesh: the share of its scale over which a kink is
rounded."""
# By trial: on this many steps, a kink is rounded over the share that follows.
_COARSE_STEPS = 32
_COARSE_SHARE = 0.1


def kink_rounding(steps: int) -> float:
    """Where a run rides a kink, the cost is out by about the width. So that falls faster than the
    mesh's own error, which is of second order there."""
    return _COARSE_SHARE * (_COARSE_STEPS / steps) ** 3


def find_kinks(system: System, roots: Sequence[Expr]) -> set[Expr]:
    """The choices that the states or controls make, and whose branches meet.

    One under a root or a logarithm may be there to keep that defined, and is left alone.
    """
    variables, nodes = [*system.own_x, *system.u], walk(roots)
    changing = dependents(roots, variables)
    choices = [node for node in nodes if node.op in CHOICES and as_choice(node)[0].args]
    choices = [node for node in choices if not changing.isdisjoint(as_choice(node)[0].args)]
    jumps = {jump.condition for jump in jump_conditions(roots, variables)} if choices else set()
    protecting = set(walk(node for node in nodes if is_singular(node)))
    return {node for node in choices if as_choice(node)[0] not in jumps} - protecting


def rounded(system: System, roots: Sequence[Expr], share: Expr) -> list[Expr]:
    """`roots` with each kink rounded over this share of its own scale."""
    kinks, new = find_kinks(system, roots), dict[Expr, Expr]()
    if not kinks:
        return list(roots)
    changing = dependents(roots, [*system.own_x, *system.u])
    for node in walk(roots):
        new[node] = apply(node.op, *(new[arg] for arg in node.args)) if node.args else node
        if node in kinks:
            old_left, old_right = as_choice(node)[0].args
            condition, first, second = as_choice(new[node])
            left, right = condition.args
            width = share * _scale(system, old_right - old_left) + 1 / HUGE
            bend = _bend(new[node], old_left in changing)
            sides = (first, right - left), (second, left - right)
            added = (
                value + bend / (6 * width * width) * apply("max", width - gap, 0) ** 3
                for value, gap in sides
            )
            new[node] = apply("where", condition, *added)
    return [new[root] for root in roots]


def _bend(kink: Expr, left_changes: bool) -> Expr:
    """How fast the branches part, as the right side of the condition passes the left."""
    if kink.op != "where":
        return {"max": ONE, "min": -ONE, "abs": 2 * ONE}[kink.op]
    (left, right), parting = kink.args[0].args, kink.args[1] - kink.args[2]
    return -derivative(parting, left) if left_changes else derivative(parting, right)


def _scale(system: System, gap: Expr) -> Expr:
    """How far a condition is from changing: with no one in any state, as the beds are in
    `H - beds`; or if that says nothing, at the start. The controls are at their upper bounds."""
    at_most = {u: own_input(u.name, "max") for u in system.u}
    starts = dict(zip(system.x, system.leading_rows, strict=False))
    scale = ZERO
    for states in starts, dict.fromkeys(starts, ZERO):
        size = apply("abs", substitute([gap], states | at_most)[0])
        scale = if_less(0, size, if_less(size, HUGE, size, scale), scale)
    return scale
