"""The two passes that the solver repeats: the objective forward, and its gradient backward.

This is direct single shooting (Betts 2010), with the gradient from the discrete adjoint (Hager
2000), so it is exact to rounding. The objective is the cost plus an augmented Lagrangian term for
each constraint. A path constraint counts at every node. Unlike in the usual transcription, one on
the states alone also counts in the middle of every step, or a control could zigzag unseen. Each of
the two sets has half the weight of a mean over time.

A model without constraints has no rows of them, and so no code.
"""

from ..integrate.formulas import Formulas
from ..integrate.frame import (
    BACKWARD,
    COMPLEMENTARITY,
    COST,
    COST_SIZE,
    FIRST_MULTIPLIER,
    MULTIPLIER_SCALE,
    OBJECTIVE,
    PENALTY,
    Frame,
    Handle,
    Pass,
    receiver,
)
from ..integrate.hermite import cubic_at, hermite_cubic, make_sampler
from ..integrate.integrator import Integrator, Node, Step
from ..integrate.triggers import with_triggers
from ..integrate.walk import TapedStep, make_walk, make_walk_back
from ..simd.compiling import inlined
from ..simd.lanes import HUGE, ZERO, Lanes, at_least, where
from ..simd.rows import load, store
from .lagrangian import constraint_terms, penalty_of, shifted, updated_multiplier

_Sums = tuple[Lanes, Lanes, Lanes, Lanes]
"""The integrals, the integrals of magnitudes, the path constraints' terms, and their
complementarity."""
_Adjoints = tuple[Lanes, Lanes, Lanes, Lanes, int, Lanes, Lanes]
"""The adjoint, the last step's share of the gradient at its start, the derivatives by constants,
the sizes of the slopes, the next kept time; then the terminal multipliers and half of 1/horizon."""

# In single precision, a slope's rounding error is this share of its terms: a few units in the last
# place.
_ROUNDING = 2.5e-7
# A judgement: rounding is checked at one node in this many, since rounding that matters persists.
_ROUNDING_INTERVAL = 8


def make_forward(integrator: Integrator, formulas: Formulas) -> Pass:
    frame_at = receiver(Frame, formulas.packing)
    terminal_count, path_count = formulas.terminal_count, formulas.path_count
    terminal, path, middle_path = formulas.terminal, formulas.path, formulas.middle_path
    first_path = FIRST_MULTIPLIER + terminal_count

    @inlined
    def add_terms(frame: Frame, sums: _Sums, point: int, g: Lanes, weight: Lanes) -> _Sums:
        """Nodes and the middles of steps are numbered in turn, as points."""
        row = first_path + point * path_count
        frame.constraints[row] = g
        multiplier = load(frame.multipliers + row, path_count, 1)
        term, product = constraint_terms(multiplier, g, frame.multipliers)
        return sums[0], sums[1], sums[2] + weight * term, sums[3] + weight * product

    @inlined
    def add_node(frame: Frame, sums: _Sums, node: Node) -> _Sums:
        piece, _, row, t, x, u = node
        return add_terms(frame, sums, 2 * row, path(x, u, t, frame.case, piece), frame.weights[row])

    @inlined
    def add_step(frame: Frame, sums: _Sums, step: Step) -> _Sums:
        if path_count:
            (piece, _, row, t, _, u), end, h, _, dense, _ = step
            g = middle_path(dense.middle, 0.5 * (u + end.u), t + 0.5 * h, frame.case, piece)
            sums = add_node(frame, add_terms(frame, sums, 2 * row + 1, g, h), end)
        return sums[0] + step.added, sums[1] + abs(step.added), sums[2], sums[3]

    @inlined
    def add_event(frame: Frame, sums: _Sums, node: Node, added: Lanes) -> _Sums:
        return sums[0] + added, sums[1] + abs(added), sums[2], sums[3]

    at_piece = add_node if path_count else None
    walk = make_walk(formulas, integrator, add_step, add_event, at_piece=at_piece, taping=True)

    @inlined
    def forward(handle: Handle) -> None:
        frame = frame_at(handle)
        (integrals, unsigned, terms, products), last = walk(frame, (ZERO, ZERO, ZERO, ZERO))
        piece, _, _, horizon, x, u = last
        at_end = terminal(x, u, horizon, frame.case, piece)
        # Stored and read back, to take the cost's row apart from the constraints' rows after it.
        cost = frame.constraints + COST
        cost[0] = unsigned + abs(at_end)
        frame.summary[COST_SIZE] = cost[0]
        cost[0] = integrals + at_end
        multiplier = load(frame.multipliers + FIRST_MULTIPLIER, terminal_count, 1)
        g = load(cost + 1, terminal_count, 1)
        term, product = constraint_terms(multiplier, g, frame.multipliers)
        frame.summary[OBJECTIVE] = cost[0] + term + 0.5 * terms / horizon
        frame.summary[COMPLEMENTARITY] = product + 0.5 * products / horizon

    return forward


def make_backward(integrator: Integrator, formulas: Formulas) -> Pass:
    """The pass that fills in the gradient and curvature, and keeps the adjoint's trajectories.

    Its summary is the size of each control's slope, the adjoint at time 0, and the derivatives
    by whichever constants the pullbacks return.
    """
    frame_at = receiver(Frame, formulas.packing)
    states, controls = formulas.states, formulas.controls
    terminal_count, path_count = formulas.terminal_count, formulas.path_count
    terminal_pullback, path_pullback = formulas.terminal_pullback, formulas.path_pullback
    control_scales, shown_count = formulas.control_scales, formulas.shown_count
    slope_terms, in_singles = formulas.slope_terms, formulas.packing.bits == 32
    has_jump, jump_pullback = formulas.has_jump, formulas.jump_pullback
    reverse = with_triggers(integrator, formulas).reverse_for(formulas)
    sample = make_sampler(states, cubic_at, is_backward=True)
    first_path = FIRST_MULTIPLIER + terminal_count

    @inlined
    def transversality(frame: Frame, cursor: int, last: Node) -> _Adjoints:
        piece, _, _, horizon, x, u = last
        multiplier = load(frame.multipliers + FIRST_MULTIPLIER, terminal_count, 1)
        g = load(frame.constraints + FIRST_MULTIPLIER, terminal_count, 1)
        nu = updated_multiplier(multiplier, g, frame.multipliers)
        adjoint, share, by_constants = terminal_pullback(x, u, horizon, frame.case, piece, nu)
        return adjoint, share, by_constants, ZERO, cursor, nu, 0.5 / horizon

    @inlined
    def undo_step(frame: Frame, carried: _Adjoints, step: TapedStep) -> _Adjoints:
        adjoint, shares, by_constants, slope_sizes, cursor, nu, per_time = carried
        start, (piece, k, node, t, x, u), h, tape = step
        case, multipliers, weight = frame.case, frame.multipliers, frame.weights[node]
        row = first_path + 2 * node * path_count
        multiplier = load(multipliers + row, path_count, 1)
        g = load(frame.constraints + row, path_count, 1)
        penalty = per_time * penalty_of(
            multiplier, multipliers[PENALTY], multipliers[MULTIPLIER_SCALE]
        )
        mu = shifted(per_time * multiplier, penalty, g)
        by_x, gradient, added = path_pullback(x, u, t, case, piece, at_least(mu, 0.0))
        if path_count:
            adjoint += weight * by_x
            by_constants += weight * added
        curvature, slope_size = control_scales(x, u, t, case, piece, adjoint, nu, mu, penalty)
        store(frame.curvature + node, curvature, frame.node_count)

        # The gradient at a node gathers a share from the step on each side of it.
        share, at_node = ZERO, adjoint
        if k > 0:
            if path_count:
                row -= path_count
                multiplier = load(multipliers + row, path_count, 1)
                g = load(frame.constraints + row, path_count, 1)
                mu = per_time * updated_multiplier(multiplier, g, multipliers)
            undone = reverse(tape, start.u, u, start.t, h, case, piece, adjoint, nu, mu)
            if shown_count:
                curve = hermite_cubic(
                    undone.adjoint, undone.slopes[0], adjoint, undone.slopes[1], h
                )
                cursor = sample(frame, cursor, start.t, h, curve)
            adjoint, share, share_here, added, _ = undone
            shares += share_here
            by_constants += added
        elif has_jump:
            adjoint, share_here, added = jump_pullback(start.x, u, t, case, piece, adjoint, nu)
            shares += share_here
            by_constants += added
        gradient += shares * frame.per_weight[node]
        store(frame.gradient + node, gradient, frame.node_count)
        if in_singles and (k & (_ROUNDING_INTERVAL - 1)) == 1:
            rounding = _ROUNDING * slope_terms(x, u, t, case, piece, at_node)
            lost = where(abs(gradient) < rounding, _ROUNDING_INTERVAL * weight, 0.0) * rounding
            frame.rounding[0] = load(frame.rounding, controls, 1) + lost
        # A root's infinite slope at zero sets no scale, but a NaN must show.
        slope_size = at_least(abs(gradient), slope_size)
        slope_sizes += weight * where(slope_size > HUGE, 0.0, slope_size)
        return adjoint, share, by_constants, slope_sizes, cursor, nu, per_time

    walk_back = make_walk_back(formulas, integrator, transversality, undo_step)

    @inlined
    def backward(handle: Handle) -> None:
        frame = frame_at(handle)
        for control in range(controls):
            frame.rounding[control] = 0.0
        carried = walk_back(frame, frame.time_count, 0, frame.node_count - 1)
        adjoint, _, by_constants, slope_sizes, _, _, _ = carried
        frame.summary[BACKWARD] = slope_sizes / frame.clock[frame.node_count - 1]
        frame.summary[BACKWARD + controls] = adjoint
        frame.summary[BACKWARD + controls + states] = by_constants

    return backward
