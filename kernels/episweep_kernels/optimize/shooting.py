"""The passes that give a plan's cost and constraints, and the gradient of any one of them.

Unlike those in `objective`, they know nothing of penalties. A path constraint is the Hermite cubic
through its values and slopes at the ends of each step, as in a trace, so any point of it can be a
row of a quadratic program. `plans` drives them.
"""

from ..integrate.formulas import Formulas, Pair
from ..integrate.frame import Frame, Handle, Pass, receiver
from ..integrate.integrator import Integrator, Node, Step
from ..integrate.triggers import with_triggers
from ..integrate.walk import TapedStep, make_walk, make_walk_back
from ..simd.compiling import inlined
from ..simd.lanes import ZERO, Lanes, Mask, anywhere, halves, where
from ..simd.rows import load, store, store_all

# The rows of the summary. The forward pass leaves the totals: the cost, then each terminal
# constraint. The backward pass reads the weight of each in their place.
(
    FIRST_NODE,  # the walk back ends at this node
    LAST_NODE,  # it begins at this one
    SEEDED_NODE,  # the start of the step whose path constraints have weights; this differs by lane
    FIRST_TOTAL,
) = range(4)
STEP_VALUES = 4
"""For each step, `Frame.constraints` has the path constraints and their slopes at its start, then
at its end. `Frame.multipliers` has their weights in the seeded step, laid out alike."""

_Sums = tuple[Lanes, Lanes]
"""The integrals, and the integrals of their magnitudes."""
_Adjoints = tuple[Lanes, Lanes]
"""The adjoint, and the last step's share of the gradient at its start."""


@inlined
def _is_seeded(frame: Frame, node: int) -> Mask:
    return abs(frame.summary[SEEDED_NODE] - node) < 0.5


def make_values(integrator: Integrator, formulas: Formulas) -> Pass:
    """After the totals, this leaves the size of each."""
    frame_at, path_count = receiver(Frame, formulas.packing), formulas.path_count
    terminal, sloped_path = formulas.terminal, formulas.sloped_path

    @inlined
    def add_step(frame: Frame, sums: _Sums, step: Step) -> _Sums:
        if path_count:
            (piece, _, row, t, x, u), end = step.start, step.end
            du = (end.u - u) * (1.0 / step.h)
            first = sloped_path(x, u, t, frame.case, piece, du)
            last = sloped_path(end.x, end.u, end.t, frame.case, piece, du)
            store_all(frame.constraints + row * STEP_VALUES * path_count, first + last)
        return sums[0] + step.added, sums[1] + abs(step.added)

    @inlined
    def add_event(frame: Frame, sums: _Sums, node: Node, added: Lanes) -> _Sums:
        return sums[0] + added, sums[1] + abs(added)

    walk = make_walk(formulas, integrator, add_step, add_event, taping=True)

    @inlined
    def values(handle: Handle) -> None:
        frame = frame_at(handle)
        (integrals, sizes), (piece, _, _, horizon, x, u) = walk(frame, (ZERO, ZERO))
        at_end = terminal(x, u, horizon, frame.case, piece)
        store_all(frame.summary + FIRST_TOTAL, (integrals + at_end, sizes + abs(at_end)))

    return values


def make_slopes(integrator: Integrator, formulas: Formulas) -> Pass:
    """This leaves the weighted sum's derivative by the controls at each node, and its curvature."""
    frame_at, path_count = receiver(Frame, formulas.packing), formulas.path_count
    total_count, curvatures = 1 + formulas.terminal_count, formulas.curvatures
    terminal_pullback, path_pullback = formulas.terminal_pullback, formulas.sloped_path_pullback
    seed_rows = STEP_VALUES * path_count
    has_jump, jump_pullback = formulas.has_jump, formulas.jump_pullback
    reverse, is_curved = (
        with_triggers(integrator, formulas).reverse_for(formulas),
        formulas.is_curved,
    )

    @inlined
    def at_end(frame: Frame, given: int, last: Node) -> _Adjoints:
        piece, _, _, horizon, x, u = last
        weights = load(frame.summary + FIRST_TOTAL, total_count, 1)
        adjoint, share, _ = terminal_pullback(x, u, horizon, frame.case, piece, weights)
        return adjoint, share

    @inlined
    def undo_path(frame: Frame, step: TapedStep) -> tuple[Pair, Pair]:
        """The seeded point's derivatives by the states and the controls: at the step's start, then
        at its end."""
        (piece, _, row, t, x, u), end = step.start, step.end
        case, per_h = frame.case, 1.0 / step.h
        du, weights = (end.u - u) * per_h, halves(load(frame.multipliers, seed_rows, 1))
        by_x, by_u, by_du = path_pullback(x, u, t, case, piece, du, weights[0])
        by_x_end, by_u_end, more = path_pullback(end.x, end.u, end.t, case, piece, du, weights[1])
        by_rise, own = (by_du + more) * per_h, _is_seeded(frame, row)
        at_start = where(own, by_x, 0.0), where(own, by_u - by_rise, 0.0)
        return at_start, (where(own, by_x_end, 0.0), where(own, by_u_end + by_rise, 0.0))

    @inlined
    def undo_step(frame: Frame, carried: _Adjoints, step: TapedStep) -> _Adjoints:
        (adjoint, gradient), (start, (piece, k, node, t, x, u), h, tape) = carried, step
        weights, case = load(frame.summary + FIRST_TOTAL, total_count, 1), frame.case
        if is_curved:
            curvature = frame.weights[node] * curvatures(x, u, t, case, piece, adjoint, weights)
            store(frame.curvature + node, curvature, frame.node_count)
        share = ZERO
        if k > 0:
            start_x, start_u = ZERO, ZERO
            if path_count:  # noqa: SIM102 (the outer test is decided when compiling)
                if anywhere(_is_seeded(frame, start.row)):
                    (start_x, start_u), (end_x, end_u) = undo_path(frame, step)
                    adjoint, gradient = adjoint + end_x, gradient + end_u
            no_middles = load(tape, 0, 1)
            undone = reverse(
                tape, start.u, u, start.t, h, case, piece, adjoint, weights, no_middles
            )
            adjoint, share, gradient = undone.adjoint, undone.by_u, gradient + undone.by_u_end
            if path_count:
                adjoint, share = adjoint + start_x, share + start_u
        elif has_jump:
            adjoint, by_u, _ = jump_pullback(start.x, u, t, case, piece, adjoint, weights)
            gradient += by_u
        store(frame.gradient + node, gradient, frame.node_count)
        return adjoint, share

    walk_back = make_walk_back(formulas, integrator, at_end, undo_step)

    @inlined
    def slopes(handle: Handle) -> None:
        frame = frame_at(handle)
        first, last = int(frame.summary[FIRST_NODE, 0]), int(frame.summary[LAST_NODE, 0])
        walk_back(frame, 0, first, last)

    return slopes
