"""Projected L-BFGS on all lanes at once: take in a trial's gradient, and propose the next trial.

The two-loop recursion is Algorithm 7.4 of Nocedal and Wright (2006), with their s, y, rho, alpha
and gamma. Bounds are met by two-metric projection (Bertsekas 1982): a control that is at a bound,
or heading for one, takes a scaled gradient step instead.

The initial inverse Hessian differs from the book's. It is gamma times a diagonal scaling, one over
the Hamiltonian's curvature, so that `clip(u - scaling * gradient)` is the control's
characterisation in the forward-backward sweep; and a smoothing term links neighbouring nodes. Inner
products are integrals over time. The residual is the characterisation's distance from the control,
relative to the control's size.
"""

from ..integrate.formulas import Pair
from ..integrate.frame import BACKWARD, Frame
from ..simd.compiling import inlined, kernel
from ..simd.lanes import HUGE, ZERO, Lanes, at_least, at_most, clip, sqrt, where
from ..simd.rows import Rows, by_precision, store_all
from .search_state import (
    ACCEPTED,
    ALPHA,
    CONVEX,
    CROSS,
    DECREASE,
    DRIFT,
    GAMMA,
    NOISE,
    PAIR_ROWS,
    PAIRED,
    PREDICTED,
    REACH_FACTOR,
    RESIDUAL,
    RHO,
    SQ,
    STEP,
    SY,
    USABLE,
    Search,
)

# This number stands in for a divisor of zero in doubles. It is far below any real divisor.
_TINY_IN_DOUBLES = 1e-150
# This number stands in for a divisor of zero in single precision.
_TINY_IN_SINGLES = 1e-30
# A judgement: below this share of its reach, a control's size no longer sets the residual's scale.
_NEGLIGIBLE = 1e-8
# By trial: gamma grows by this factor after a move along which there is no curvature.
_GAMMA_GROWTH = 4.0
# By trial: gamma is raised from its usual value towards one by at most this factor.
_MAX_RAISE = 2.0
# A safeguard: gamma is at least this, which is far below its values in a healthy search.
_MIN_GAMMA = 1e-12
# A safeguard: gamma is at most this, which is far above its values in a healthy search.
_MAX_GAMMA = 1e6


@inlined
def _smoothing(
    frame: Frame, search: Search, control: int, node: int, one: Lanes, other: Lanes
) -> Lanes:
    """How strongly the initial inverse Hessian links a node to the one before.

    The scaling alone moves a jagged error too little: by up to three times where the cost is
    curved, since a control is linear between nodes, and without limit on a singular or boundary
    arc, where only the control's integral counts. Differences between neighbours make up for both.
    """
    by_gap, by_inverse = search.smoothing[2 * control], search.smoothing[2 * control + 1]
    strength = by_gap * frame.gaps[2 * node] + by_inverse * frame.gaps[2 * node + 1]
    return strength * at_least(at_most(one, other), 0.0)


@kernel
def absorb_trial(frame: Frame, bounds: Rows, controls: int, search: Search, slot: int) -> None:
    """Move to the trial where it was accepted, remember the pair, and measure the residual."""
    nodes = frame.node_count
    lane, weights = search.lane, frame.weights
    accepted, paired, gamma = lane[ACCEPTED] > 0.0, lane[PAIRED] > 0.0, lane[GAMMA]
    all_s, all_y = search.s + slot * controls * nodes, search.y + slot * controls * nodes
    residual, drift, noise, sy, yy, sg = ZERO, ZERO, ZERO, ZERO, ZERO, ZERO
    older = (slot - 1) % search.memory
    older_s, older_y = search.s + older * controls * nodes, search.y + older * controls * nodes
    older_sg, older_sy, cross, decrease = ZERO, ZERO, ZERO, ZERO
    tiny = by_precision(lane, _TINY_IN_DOUBLES, _TINY_IN_SINGLES)
    for control in range(controls):
        lower, upper = bounds[control], bounds[controls + control]
        per_reach = 1.0 / at_least(search.reach[control], tiny)
        # Where the Hamiltonian is not convex in the control, its typical slope sets the scale.
        flat = at_least(frame.summary[BACKWARD + control] * per_reach, tiny)
        scalings, gap_integral, max_gap_integral = ZERO, ZERO, ZERO
        distance, size, duration, last_y, last_scaling = ZERO, ZERO, ZERO, ZERO, ZERO
        for node in range(nodes):
            at, weight = control * nodes + node, weights[node]
            u, g, trial = search.best[at], search.slope[at], frame.controls[at]
            trial_g, curvature = clip(frame.gradient[at], -HUGE, HUGE), frame.curvature[at]
            curvature = where((curvature > tiny) & (curvature < HUGE), curvature, flat)
            trial_scaling = 1.0 / at_least(curvature, abs(trial_g) * per_reach)
            all_s[at] = s = where(paired, trial - u, 0.0)
            all_y[at] = y = where(paired, trial_g - g, 0.0)
            search.best[at] = u = where(accepted, trial, u)
            search.slope[at] = g = where(accepted, trial_g, g)
            scaling = where(accepted, trial_scaling, abs(search.scaling[at]))
            law = scaling * g
            gap, goal = clip(u - law, lower, upper) - u, u - gamma * law
            free = (goal > lower) & (goal < upper)
            search.scaling[at] = signed = where(free, scaling, -scaling)
            link = _smoothing(frame, search, control, node, signed, last_scaling)
            yy += (y - last_y) * ((y - last_y) * link)
            last_y, last_scaling = y, signed
            distance += weight * gap * gap
            gap_integral += weight * gap
            decrease -= weight * gap * g
            max_gap_integral = at_least(max_gap_integral, abs(gap_integral))
            size += weight * u * u
            scalings += weight * scaling
            duration += weight
            free_weight = where(free, weight, 0.0)
            sy += free_weight * s * y
            sg += free_weight * s * g
            yy += free_weight * y * (y * scaling)
            s = free_weight * older_s[at]
            older_sg, older_sy, cross = older_sg + s * g, older_sy + s * older_y[at], cross + s * y
        floor = _NEGLIGIBLE * search.reach[control]
        scale = size + duration * floor * floor + tiny
        relative, hidden = distance / scale, frame.rounding[control] * (scalings / duration)
        per_total = 1.0 / sqrt(scale * duration)
        drift = at_least(drift, max_gap_integral * per_total)
        noise = at_least(noise, hidden * per_total)
        # A control that runs away must not pass for settled once its size overflows.
        residual = at_least(residual, where((size < HUGE) & (distance < HUGE), relative, 1.0))
        reach = at_most(upper - lower, 1.0 + REACH_FACTOR * sqrt(size / duration))
        search.reach[control] = reach
    lane[RESIDUAL], lane[DRIFT], lane[NOISE] = sqrt(residual), drift, noise
    lane[DECREASE] = decrease

    convex = paired & (sy > 0.0) & (yy > 0.0)
    lane[CONVEX] = where(paired, where(convex, 1.0, 0.0), lane[CONVEX])
    search.pairs[slot * PAIR_ROWS + USABLE] = lane[PAIRED]
    store_all(search.pairs + (older * PAIR_ROWS + SQ), (older_sg, older_sy, cross))
    store_all(search.pairs + (slot * PAIR_ROWS + SQ), (sg, where(convex, sy, 0.0)))
    # With no curvature along an accepted move, a longer one is worth trying.
    longer = where(paired, _GAMMA_GROWTH * gamma, gamma)
    # The last move saw mostly the stiffest directions; for the rest, the scaling itself is right.
    estimate = sy / yy
    estimate = at_least(at_most(sqrt(estimate), _MAX_RAISE * estimate), estimate)
    lane[GAMMA] = clip(where(convex, estimate, longer), _MIN_GAMMA, _MAX_GAMMA)


@inlined
def _alphas(search: Search, newer: int, older: int) -> Pair:
    """The first loop's coefficients for two pairs, from their products with the same vector."""
    first, second = search.pairs + newer * PAIR_ROWS, search.pairs + older * PAIR_ROWS
    for pair in (first, second):
        pair[RHO] = where((pair[USABLE] > 0.0) & (pair[SY] > 0.0), 1.0 / pair[SY], 0.0)
    first[ALPHA] = where(first[RHO] > 0.0, first[RHO] * first[SQ], 0.0)
    rest = second[SQ] - where(first[RHO] > 0.0, first[ALPHA] * second[CROSS], 0.0)
    second[ALPHA] = where(second[RHO] > 0.0, second[RHO] * rest, 0.0)
    return first[ALPHA], second[ALPHA]


@inlined
def _corrections(search: Search, newer: int, older: int, yr: Pair) -> Pair:
    """The second loop's coefficients for two pairs, from their y's products with one vector."""
    first, second = search.pairs + newer * PAIR_ROWS, search.pairs + older * PAIR_ROWS
    earlier = where(second[RHO] > 0.0, second[ALPHA] - second[RHO] * yr[1], 0.0)
    rest = yr[0] + where(second[RHO] > 0.0, earlier * second[CROSS], 0.0)
    return where(first[RHO] > 0.0, first[ALPHA] - first[RHO] * rest, 0.0), earlier


@kernel
def propose_trial(
    frame: Frame, bounds: Rows, controls: int, search: Search, newest: int, max_move: float
) -> None:
    """The two-loop recursion over the free controls.

    Memory traffic dominates the time. So each loop over the nodes applies two pairs at once, and
    also gathers the inner products that the next loop needs.
    """
    nodes = frame.node_count
    size, memory = controls * nodes, search.memory
    weights, direction, all_s, all_y = frame.weights, search.direction, search.s, search.y
    gamma, source = search.lane[GAMMA], search.slope
    a, b = newest, (newest - 1) % memory
    for _ in range(memory // 2 - 1):
        alpha_a, alpha_b = _alphas(search, a, b)
        c, d = (a - 2) % memory, (b - 2) % memory
        sq_c, sy_c, sq_d, sy_d, cross = ZERO, ZERO, ZERO, ZERO, ZERO
        for control in range(controls):
            for node in range(nodes):
                at = control * nodes + node
                q = source[at] - alpha_a * all_y[a * size + at] - alpha_b * all_y[b * size + at]
                direction[at], weight = q, where(search.scaling[at] > 0.0, weights[node], 0.0)
                s_c, s_d = weight * all_s[c * size + at], weight * all_s[d * size + at]
                y_c, y_d = all_y[c * size + at], all_y[d * size + at]
                sq_c, sy_c = sq_c + s_c * q, sy_c + s_c * y_c
                sq_d, sy_d, cross = sq_d + s_d * q, sy_d + s_d * y_d, cross + s_d * y_c
        store_all(search.pairs + (c * PAIR_ROWS + SQ), (sq_c, sy_c))
        store_all(search.pairs + (d * PAIR_ROWS + SQ), (sq_d, sy_d, cross))
        a, b, source = c, d, direction

    alpha_a, alpha_b = _alphas(search, a, b)
    y_a, y_b, yr_a, yr_b = all_y + a * size, all_y + b * size, ZERO, ZERO
    for control in range(controls):
        first = control * nodes
        q = source[first] - alpha_a * y_a[first] - alpha_b * y_b[first]
        scaling, flux = search.scaling[first], ZERO
        for node in range(nodes):
            at, after = first + node, min(node + 1, nodes - 1)
            ahead = first + after
            next_q = source[ahead] - alpha_a * y_a[ahead] - alpha_b * y_b[ahead]
            next_scaling = search.scaling[ahead]
            link = _smoothing(frame, search, control, after, scaling, next_scaling)
            next_flux = link * (next_q - q)
            direction[at] = r = gamma * (scaling * q + (flux - next_flux) * frame.per_weight[node])
            weighted = where(scaling > 0.0, weights[node], 0.0) * r
            yr_a, yr_b = yr_a + y_a[at] * weighted, yr_b + y_b[at] * weighted
            q, scaling, flux = next_q, next_scaling, next_flux

    for _ in range(memory // 2 - 1):
        by_a, by_b = _corrections(search, a, b, (yr_a, yr_b))
        c, d, yr_a, yr_b = (a + 2) % memory, (b + 2) % memory, ZERO, ZERO
        for control in range(controls):
            for node in range(nodes):
                at = control * nodes + node
                r = direction[at] + by_a * all_s[a * size + at] + by_b * all_s[b * size + at]
                direction[at] = r
                weighted = where(search.scaling[at] > 0.0, weights[node], 0.0) * r
                yr_a += all_y[c * size + at] * weighted
                yr_b += all_y[d * size + at] * weighted
        a, b = c, d

    by_a, by_b = _corrections(search, a, b, (yr_a, yr_b))
    step, predicted = search.lane[STEP], ZERO
    for control in range(controls):
        lower, upper = bounds[control], bounds[controls + control]
        longest = max_move * search.reach[control]
        for node in range(nodes):
            at = control * nodes + node
            u, g, scaling = search.best[at], search.slope[at], search.scaling[at]
            r = direction[at] + by_a * all_s[a * size + at] + by_b * all_s[b * size + at]
            r = clip(where(scaling > 0.0, r, -gamma * scaling * g), -longest, longest)
            frame.controls[at] = trial = clip(where(step > 0.0, u - step * r, u), lower, upper)
            predicted += weights[node] * g * (trial - u)
    search.lane[PREDICTED] = predicted
