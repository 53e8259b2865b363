"""Step-size control: the first walk of a simulation, in which each lane chooses its own steps.

This is step-size control by the integrator's own error estimate (Hairer, Nørsett and Wanner 1993,
II.4). Here it only shapes the mesh. Later walks cut that mesh evenly and are compared with this
walk, so the error that is finally judged is that of a whole run.

Steps also stay well inside the stability limit, where error control alone would leave the fastest
mode oscillating. A power iteration runs alongside the steps to estimate that mode's rate. A case is
given up as stiff once stability has limited many steps whose error was negligible.

A step ends early at an event that the states set off. It is rejected if it could pass over a pulse
or a steep turn in the states. A model with such events or terms chooses its steps afresh on each
level, since cutting the steps of the level before would miss them.

In single precision, a case is given up if it needs a step that is too short for its clock.

All lanes step together. A lane that rejects a step, or has ended its piece, records a span of
length zero.
"""

from collections.abc import Callable

import numpy as np

from ..simd.compiling import inlined
from ..simd.lanes import (
    ZERO,
    Lanes,
    Mask,
    Real,
    anywhere,
    at_least,
    at_most,
    rough_inverse,
    row_max,
    row_sum,
    where,
)
from ..simd.rows import load
from .formulas import Formulas, Pair
from .frame import BEYOND_SINGLES, GIVEN_UP, LENGTH, REJECTED, START, TAKEN, TOO_STIFF, Frame
from .integrator import Integrator, Node, Step
from .triggers import MISSED, crowding, make_part, no_progress
from .walk import STRETCH, C

# By trial: a step may take this share of the stability limit.
_STABILITY_SAFETY = 0.86
# By trial: the first step is this share of the longest step that is allowed.
_FIRST_STEP_SHARE = 0.15
# A judgement: an implicit method's first step times the fastest rate is at most this, so that the
# step resolves a transient.
_FIRST_IMPLICIT_STEP = 0.5
# A judgement: a step is rejected if its error shows it to be this many times too long.
_MAX_EXCESS = 4 ** (1 / 3)
# No step is held to a smaller error than this, which is mostly the rounding of its estimate.
_MIN_TOLERANCE = 1e-14
# A judgement: no step is shorter than this share of the horizon.
_MIN_STEP = 1e-12
# In single precision a case is given up at this share, which is some ten roundings of the time.
_MIN_STEP_IN_SINGLES = 1e-6
LONGEST_STEP = 1 / 16
"""A judgement: no step is longer than this share of the horizon."""
# When a step is taken again in parts, each part is lengthened by this factor, so that the last
# part reaches the step's event.
_OVERLAP = 1.02
# A judgement: a step is stretched by up to this factor, so as not to leave a sliver of its piece.
_MAX_STRETCHING = 1.1
# By trial: rejections in this many opening steps are blamed on the first step's length, and are not
# counted as a sign of a rough solution.
_STARTUP_STEPS = 3
# By trial: below this share of its peak, a falling state is judged by its absolute error. Long
# steps then leave the state too high and start the next outbreak too soon, which finer levels
# reveal. A rising state has no floor: long steps would slow its growth, and every level could then
# miss the outbreak.
_FLOOR = 1e-3
# An integral's error is ignored until the integral exceeds this size. Otherwise steps would follow
# the far tail of a pulse, and its rounding. Finer levels still check a smaller integral.
_MIN_INTEGRAL = 1e-12
# A state below this size is only noise, since results near underflow are flushed to zero.
_UNDERFLOW = 1e-290
UNDERFLOW_IN_SINGLES = 1e-30
"""The same in single precision."""
# A judgement: the power iteration adds this much of every direction to its vector, so that it can
# find a mode that appears later.
_POWER_SEED = 1e-3
# By trial: the power iteration takes one round in this many steps.
_POWER_INTERVAL = 2
# By trial: a third-order error estimate under this share of the tolerance is negligible, since the
# step could have been several times longer.
_NEGLIGIBLE_ERROR = 0.03


@inlined
def _times_power(factor: float, base: Real, exponent: int) -> Real:
    """factor * base**exponent, for a positive whole exponent."""
    product = factor * base
    for _ in range(1, exponent):
        product = product * base
    return product


@inlined
def _state_errors(step: Step, estimate: Lanes, largest: Lanes, underflow: float) -> Pair:
    """A step's largest relative error: with a floor for falling states, and with one for all."""
    x, x_end, h, (slope, _, slope_end) = step.start.x, step.end.x, step.h, step.dense
    # A state that has yet to leave zero has no size to be judged by.
    error = where(largest > 0.0, abs(estimate), 0.0)
    is_falling = (abs(x_end) <= abs(x)) & (where(x_end < 0.0, -slope_end, slope_end) <= 0.0)
    scale = abs(x) + h * abs(slope) + underflow
    floored = error * rough_inverse(scale + _FLOOR * largest)
    return row_max(where(is_falling, floored, error * rough_inverse(scale))), row_max(floored)


@inlined
def _integral_error(added: Lanes, estimate: Lanes, sums: Lanes) -> Lanes:
    """A step's largest relative error in the integrals. `sums` adds up the earlier steps' sizes."""
    error = abs(estimate) * rough_inverse(sums + abs(added))
    return row_max(where(sums > _MIN_INTEGRAL, error, 0.0))


@inlined
def _begins_an_integral(added: Lanes, sums: Lanes) -> Mask:
    """Whether a step is the first to give some integral a size, so that its error went unjudged."""
    return row_max(where(sums > _MIN_INTEGRAL, 0.0, abs(added))) > _MIN_INTEGRAL


def make_adaptive_walk(
    formulas: Formulas,
    integrator: Integrator,
    after_step: Callable[[Frame, C, Step], C],
    after_event: Callable[[Frame, C, Node, Lanes], C],
    at_piece: Callable[[Frame, C, Node], C],
    before_stretch: Callable[[Frame, C, Node, Lanes], C],
    review: Callable[[Frame, C, int, Lanes, Lanes], C] | None,
) -> Callable[[Frame, C], tuple[C, Node]]:
    """Like `make_walk`, with the same visitors. It leaves the frame's `marks` and `spans`."""
    states = formulas.states
    advance, dense_of = integrator.make_step(formulas), integrator.make_dense(formulas)
    tolerance, linearised = formulas.tolerance, formulas.linearised
    stable_share = _STABILITY_SAFETY * integrator.stability_limit
    is_explicit = not integrator.is_implicit
    has_jump, jump = formulas.has_jump, formulas.jump
    has_guards, next_part = formulas.has_guards, make_part(formulas, integrator)
    has_steep_terms, steepness = formulas.has_steep_terms, formulas.steepness
    adapts_each_level = formulas.adapts_each_level
    estimate_error, error_order = integrator.make_error_estimate(formulas), integrator.error_order
    max_error_ratio = _MAX_EXCESS**error_order
    max_growth = (error_order + 1) / (error_order - 1)
    error_budget = integrator.error_budget
    has_budget = error_budget < np.inf
    in_singles = formulas.packing.bits == 32
    min_step = _MIN_STEP_IN_SINGLES if in_singles else _MIN_STEP
    underflow = UNDERFLOW_IN_SINGLES if in_singles else _UNDERFLOW
    negligible_error = _NEGLIGIBLE_ERROR ** (error_order / 3)

    @inlined
    def may_go_on(frame: Frame, is_inside: Mask, taken: Lanes) -> Mask:
        """Steps that no later level cuts need no marks, so only their total count is limited."""
        if adapts_each_level:
            return is_inside & (taken < frame.max_spans * frame.piece_count)
        return is_inside

    @inlined
    def walk(frame: Frame, initial: C) -> tuple[C, Node]:
        carried = initial
        case, marks, max_spans = frame.case, frame.marks, frame.max_spans
        x, u = load(case, states, 1), load(case, 0, 1)
        last = frame.pieces + (frame.piece_count - 1) * frame.piece_rows
        horizon = last[START] + last[LENGTH]
        step_tolerance, max_explicit_steps = tolerance(x, u, horizon, case, last)
        # Every limit on a step shrinks with the level.
        refinement = float(frame.steps_per_piece) if adapts_each_level else 1.0
        tightening = _times_power(1.0, refinement, error_order) if adapts_each_level else 1.0
        max_explicit_steps = refinement * max_explicit_steps
        per_tolerance = 1.0 / at_least(step_tolerance / tightening, _MIN_TOLERANCE)
        per_budget, stiff_steps = per_tolerance * per_tolerance / error_budget, 0.0 * horizon
        horizon_limit, stable = LONGEST_STEP / refinement * horizon, stable_share / refinement
        rate = linearised(x, u, 0.0 * horizon, case, frame.pieces, x)[1]
        h_max = at_most(horizon_limit, stable / at_least(rate, 0.0))
        h_next = _FIRST_STEP_SHARE * h_max
        if not is_explicit:
            h_next = at_most(h_next, _FIRST_IMPLICIT_STEP / refinement / at_least(rate, 0.0))
        largest, mode, taken = abs(x), 0.0 * x + 1.0, 0.0 * horizon
        sums, rejections, crowded = 0.0 * horizon, ZERO, 0.0 * horizon
        was_defined, chatters = abs(row_sum(x)) < np.inf, horizon < 0.0
        for index in range(frame.piece_count):
            piece, count = frame.pieces + index * frame.piece_rows, 0
            t, end = piece[START], piece[START] + piece[LENGTH]
            if has_jump:
                x, added = jump(x, u, t, case, piece)
                carried = after_event(frame, carried, Node(piece, 0, 0, t, x, u), added)
            marks[0], carried = t, at_piece(frame, carried, Node(piece, 0, 0, t, x, u))
            # A step that is cut short, or that begins an integral, could be as long on every level.
            # So a finer level takes it again in parts of at most `cap`, until the time `capped`.
            cap, capped = end - t, t
            while anywhere(
                may_go_on(frame, (t < end) & (stiff_steps <= max_explicit_steps), taken)
            ):
                h, left = at_most(h_next, h_max), end - t
                if adapts_each_level:
                    h = where(t < capped, at_most(h, cap), h)
                # Once most spans are used up, the remaining ones must reach the piece's end.
                has_room = adapts_each_level or count < max_spans - max(max_spans // 8, 2)
                h_min = min_step * horizon if has_room else left / (max_spans - count)
                is_forced = ~(h > h_min)
                h = where(is_forced, h_min, h)
                t_end = where(left <= _MAX_STRETCHING * h, end, t + at_most(h, 0.5 * left))
                h = t_end - t

                is_cut_short = t_end >= end
                if has_guards:
                    spent = crowded + (0.0 if has_room else np.inf)
                    part = next_part(x, (u, u, t, h, case, piece), (no_progress(h)[0], spent))
                    x_end, added, taped, others = part.x_end, part.added, part.taped, part.others
                    is_partial = part.progress[0] < 1.0
                    h, t_end = part.h, where(is_partial, at_most(t + part.h, t_end), t_end)
                    is_cut_short = is_cut_short | is_partial
                else:
                    x_end, added, taped, others = advance(x, u, u, t, h, case, piece)
                dense = dense_of(x, x_end, h, taped, others)
                start = Node(piece, count, 0, t, x, u)
                end_node = Node(piece, count + 1, 0, t_end, x_end, u)
                trial = Step(start, end_node, h, added, dense, others)
                in_states, in_integrals = estimate_error(trial, case)
                state_error, floored_error = _state_errors(trial, in_states, largest, underflow)
                integral_error = _integral_error(added, in_integrals, sums)
                error_ratio = at_least(state_error, integral_error) * per_tolerance
                if has_steep_terms:
                    steep = row_max(
                        steepness(x, u, t, case, piece, x_end, dense.slope, dense.slope_end, h)
                    )
                    steep_ratio = _times_power(max_error_ratio * tightening, steep, error_order)
                    error_ratio = at_least(error_ratio, steep_ratio)
                error_ratio = at_most(error_ratio, 1e3)
                is_defined = abs(row_sum(x_end)) < np.inf
                error_ratio = where(is_defined, error_ratio, where(was_defined, 1e3, 0.0))
                is_inside = (t < end) & (stiff_steps <= max_explicit_steps)
                is_running = may_go_on(frame, is_inside, taken)
                accepted = is_running & (is_forced | (error_ratio < max_error_ratio))
                if in_singles:
                    # A NaN fails every test of whether to go on.
                    stiff_steps = where(is_running & is_forced, np.nan, stiff_steps)

                if adapts_each_level and refinement > 1.0:
                    is_capped, may_retake = t < capped, accepted & ~is_forced & (t_end > t)
                    if has_guards:
                        # Where events crowd or chatter, the steps between are not worth refining.
                        chatters = chatters | (is_running & (part.how >= MISSED))
                        may_retake = may_retake & (crowding(part) <= 0.0) & ~chatters
                    is_fixed = is_cut_short | _begins_an_integral(added, sums)
                    is_retaken = may_retake & is_fixed & ~is_capped
                    accepted, is_running = accepted & ~is_retaken, is_running & ~is_retaken
                    cap = where(is_retaken, _OVERLAP * h / refinement, cap)
                    capped = where(is_retaken, t_end, where(accepted & is_cut_short, t, capped))
                    is_cut_short = is_cut_short | is_capped

                sums += where(accepted, abs(added), 0.0)
                if has_budget:
                    spent_now = at_most(error_ratio, max_error_ratio) * per_budget / per_tolerance
                    per_tolerance += where(accepted, spent_now, 0.0)
                # Where a state turns to rise and so loses its floor, a rejection is no surprise.
                floored_ratio = at_least(floored_error, integral_error) * per_tolerance
                is_sudden = floored_ratio > max_error_ratio
                rejections += where(is_running & is_sudden & (taken > _STARTUP_STEPS), 1.0, 0.0)
                was_defined = was_defined & (is_defined | ~accepted)

                # This is the Padé approximant of error_ratio**(-1/error_order) at one. It stays
                # between 1/max_growth and max_growth.
                factor = (max_growth + error_ratio) / (1.0 + max_growth * error_ratio)
                factor = factor * where(accepted, 1.0, 0.7)
                is_cut_short = accepted & is_cut_short & (factor > 1.0)
                changed = where(is_cut_short, at_least(h_next, factor * h), factor * h)
                h_next = where(is_running, changed, h_next)

                # This stability limit applies to later steps, so the present step need not wait.
                if is_explicit and count % _POWER_INTERVAL == 0:
                    is_stiff = (h_next > h_max) & (error_ratio < negligible_error)
                    is_stiff = is_stiff & is_running & (horizon - t > max_explicit_steps * h_max)
                    stiff_steps += where(is_stiff, 1.0 * _POWER_INTERVAL, 0.0)
                    product, rate = linearised(x, u, t, case, piece, mode)
                    size = row_sum(abs(product))
                    # Two-way flows decay at up to twice the diagonal's rate (Gershgorin's theorem).
                    rate = at_least(rate, at_most(size / row_sum(abs(mode)), 2.0 * rate))
                    limit = at_most(horizon_limit, stable / at_least(rate, 0.0))
                    h_max = where(is_running, limit, h_max)
                    is_usable = is_running & (size > 0.0) & (size < np.inf)
                    mode = where(is_usable, product * rough_inverse(size) + _POWER_SEED, mode)

                h = where(accepted, h, 0.0)
                x, t = where(accepted, x_end, x), where(accepted, t_end, t)
                if count % STRETCH == 0:
                    carried = before_stretch(frame, carried, start, h)
                end_node = Node(piece, count + 1, 0, t, x, u)
                step = Step(start, end_node, h, where(accepted, added, 0.0), dense, others)
                carried = after_step(frame, carried, step)
                if review is not None:
                    carried = review(frame, carried, count, start.t, t)
                if has_guards:
                    x, fired = where(accepted, part.x_after, x), where(accepted, part.fired, 0.0)
                    carried = after_event(frame, carried, Node(piece, count + 1, 0, t, x, u), fired)
                    crowded = where(accepted, crowding(part), crowded)
                    accepted = accepted & (crowded <= 0.0)
                largest, taken = at_least(largest, abs(x)), taken + where(accepted, 1.0, 0.0)
                count += 1
                marks[min(count, max_spans)] = t
            count = min(count, max_spans)
            frame.spans[index] = count
            marks = marks + (count + 1)
        totals, too_stiff = frame.spans + frame.piece_count, stiff_steps > max_explicit_steps
        reason = where(too_stiff, TOO_STIFF, where(stiff_steps >= 0.0, 0.0, BEYOND_SINGLES))
        totals[TAKEN], totals[REJECTED], totals[GIVEN_UP] = taken, rejections, reason
        return carried, Node(last, 0, 0, horizon, x, u)

    return walk
