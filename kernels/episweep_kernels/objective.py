"""The two passes that the solver repeats: the objective forward, and its gradient backward.

The objective is the cost plus an augmented Lagrangian term for each constraint. A model without
constraints has no rows of them, and so no instructions for them.
"""

from typing import Any

from .cpu import inlined
from .formulas import Formulas
from .frame import BACKWARD, COST, COST_SIZE, OBJECTIVE, PRICED_EXCESS, frame_at
from .lanes import Lanes, at_least, row_sum
from .rk4 import cubic_through, make_reverse_step, make_sampler, make_step
from .rows import load, store


@inlined
def price_of(excess: Lanes, multiplier: Lanes, penalty: Lanes) -> Lanes:
    """The derivative of a constraint's term by its excess."""
    return at_least(multiplier + penalty * excess, 0.0)


@inlined
def _terms(excess: Lanes, multiplier: Lanes, penalty: Lanes) -> Any:
    """What constraints add to the objective, and the worth of their excess at its price."""
    counted = at_least(excess, -multiplier / penalty)
    term = counted * (multiplier + 0.5 * penalty * counted)
    return row_sum(term), row_sum(excess * price_of(excess, multiplier, penalty))


def make_forward(formulas: Formulas) -> Any:
    width, states, controls = formulas.width, formulas.states, formulas.controls
    totals, limits, ends, excess_of = (
        formulas.totals,
        formulas.limits,
        formulas.ends,
        formulas.excess,
    )
    step = make_step(formulas.rates)

    @inlined
    def forward(pointer: Any) -> None:
        frame = frame_at(pointer, width)
        case, split, nodes = frame.case, frame.split, frame.piece_count * (frame.split + 1)
        penalty = frame.multipliers[0]
        x = load(case, states, 1)
        integrals, unsigned, terms, priced = 0.0, 0.0, 0.0, 0.0
        for index in range(frame.piece_count):
            piece = frame.pieces + index * frame.piece_rows
            for k in range(split + 1):
                node = index * (split + 1) + k
                t = frame.clock[node]
                u = load(frame.controls + node, controls, nodes)
                frame.path[node * states] = x
                if limits:
                    row = 1 + totals + node * limits
                    frame.excess[row] = excess = excess_of(x, u, t, case, piece)
                    term, worth = _terms(excess, load(frame.multipliers + row, limits, 1), penalty)
                    terms += frame.weights[node] * term
                    priced += frame.weights[node] * worth
                if k < split:
                    u_end = load(frame.controls + (node + 1), controls, nodes)
                    x, added, _, _ = step(x, u, u_end, t, frame.clock[node + 1] - t, case, piece)
                    integrals += added
                    unsigned += abs(added)

        piece = frame.pieces + (frame.piece_count - 1) * frame.piece_rows
        horizon = frame.clock[nodes - 1]
        at_end = ends(x, load(frame.controls + (nodes - 1), controls, nodes), horizon, case, piece)
        # Stored and read back, to take the cost's row apart from the constraints' rows.
        frame.excess[0] = unsigned + abs(at_end)
        frame.summary[COST_SIZE] = frame.excess[0]
        frame.excess[0] = integrals + at_end
        excess_in_total = load(frame.excess + 1, totals, 1)
        term, worth = _terms(excess_in_total, load(frame.multipliers + 1, totals, 1), penalty)
        frame.summary[COST] = frame.excess[0]
        frame.summary[OBJECTIVE] = frame.excess[0] + term + terms / horizon
        frame.summary[PRICED_EXCESS] = worth + priced / horizon

    return forward


def make_backward(formulas: Formulas) -> Any:
    """The pass that fills in the gradient and curvature, and keeps the adjoint's trajectories.

    Its summary is the size of each control's slope, the adjoint at time 0, and the derivatives
    by whichever constants the pullbacks return.
    """
    width, states, controls = formulas.width, formulas.states, formulas.controls
    totals, limits, control_scales = formulas.totals, formulas.limits, formulas.control_scales
    ends_pullback, excess_pullback = formulas.ends_pullback, formulas.excess_pullback
    reverse_step = make_reverse_step(formulas.rates, formulas.rates_pullback)
    sample = make_sampler(states)

    @inlined
    def backward(pointer: Any) -> None:
        frame = frame_at(pointer, width)
        case, split, nodes = frame.case, frame.split, frame.piece_count * (frame.split + 1)
        penalty = frame.multipliers[0]
        excess = load(frame.excess + 1, totals, 1)
        prices = price_of(excess, load(frame.multipliers + 1, totals, 1), penalty)

        piece = frame.pieces + (frame.piece_count - 1) * frame.piece_rows
        horizon = frame.clock[nodes - 1]
        x = load(frame.path + (nodes - 1) * states, states, 1)
        u = load(frame.controls + (nodes - 1), controls, nodes)
        adjoint, by_last, by_constants = ends_pullback(x, u, horizon, case, piece, prices)
        # The gradient at a node gathers a share from the step on each side of it.
        share = by_last
        slope_sizes, cursor = 0.0, frame.time_count
        for index in range(frame.piece_count - 1, -1, -1):
            piece = frame.pieces + index * frame.piece_rows
            for k in range(split, -1, -1):
                node = index * (split + 1) + k
                t = frame.clock[node]
                x = load(frame.path + node * states, states, 1)
                u = load(frame.controls + node, controls, nodes)
                weight, row = frame.weights[node], 1 + totals + node * limits
                multiplier = load(frame.multipliers + row, limits, 1)
                tolls = price_of(load(frame.excess + row, limits, 1), multiplier, penalty) / horizon
                by_x, gradient, by_limits = excess_pullback(x, u, t, case, piece, tolls)
                adjoint += weight * by_x
                by_constants += weight * by_limits
                curvature, slope_size = control_scales(
                    x, u, t, case, piece, adjoint, prices, tolls, penalty / horizon
                )
                store(frame.curvature + node, curvature, nodes)
                slope_sizes += weight * slope_size

                shares, share = share, 0.0
                if k > 0:
                    later, before = adjoint, frame.clock[node - 1]
                    h = t - before
                    x_before = load(frame.path + (node - 1) * states, states, 1)
                    u_before = load(frame.controls + (node - 1), controls, nodes)
                    adjoint, (share, share_here), added, (slope, slope_end) = reverse_step(
                        adjoint, prices, x_before, u_before, u, before, h, case, piece
                    )
                    shares += share_here
                    by_constants += added
                    if frame.time_count:
                        curve = cubic_through(adjoint, slope, later, slope_end, h)
                        cursor = sample(frame, cursor, before, h, curve)
                gradient += shares * (1.0 / weight)
                store(frame.gradient + node, gradient, nodes)

        frame.summary[BACKWARD] = slope_sizes / horizon
        frame.summary[BACKWARD + controls] = adjoint
        frame.summary[BACKWARD + controls + states] = by_constants

    return backward
