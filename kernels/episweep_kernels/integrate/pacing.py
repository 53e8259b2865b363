"""The pass that chooses a simulation's steps, in each lane for itself.

This is step-size control by an embedded estimate (Hairer, Nørsett and Wanner 1993, II.4): the
difference between a step and the trapezoid rule on its own end slopes. Ours only shapes the mesh,
which later passes cut evenly and compare, so that the error which is judged is that of a whole run.

Steps are also kept well inside the stability limit. At the limit, control by the error alone would
leave the fastest mode ringing. That mode's rate comes from one round of power iteration a step.

The lanes go in step. One that refuses a step, or has ended its piece, marks a span of length zero.
"""

import numpy as np

from ..simd.compiling import inlined
from ..simd.lanes import ZERO, anywhere, at_least, at_most, row_max, row_sum, where
from ..simd.rows import load
from .formulas import Formulas
from .frame import LENGTH, START, Frame, Handle, Pass, receiver
from .integrator import Integrator

# By trial: the share of the stability limit that a step may take, and the first step's share of that.
_STABLE, _FIRST = 0.86, 0.1
# Judgements: the multiple of the tolerance at which a step is refused, and the shortest and longest
# steps, as shares of the horizon.
_REFUSED, _SHORTEST, _LONGEST = 4.0, 1e-12, 1 / 16
# A judgement: a step is stretched by up to this much, so as not to leave a sliver of its piece.
_STRETCH = 1.1
# A judgement: a share of every direction, so that the iteration can find a mode that appears later.
_SEED = 1e-3


def make_pacer(integrator: Integrator, formulas: Formulas) -> Pass:
    frame_at, states = receiver(Frame, formulas.packing), formulas.states
    advance, interpolate = integrator.make_step(formulas), integrator.make_dense(formulas)
    tolerances, linearised = formulas.tolerances, formulas.linearised
    stable = _STABLE * integrator.stability_limit

    @inlined
    def pace(handle: Handle) -> None:
        frame = frame_at(handle)
        case, marks, most = frame.case, frame.marks, frame.most_spans
        x, u = load(case, states, 1), load(case, 0, 1)
        last = frame.pieces + (frame.piece_count - 1) * frame.piece_rows
        horizon = last[START] + last[LENGTH]
        tolerance, floor = tolerances(x, u, horizon, case, last)
        rate = linearised(x, u, 0.0 * horizon, case, frame.pieces, x)[1]
        wanted = _FIRST * at_most(_LONGEST * horizon, stable / at_least(rate, 0.0))
        largest, mode, taken = abs(x), 0.0 * x + 1.0, ZERO
        for index in range(frame.piece_count):
            piece, count = frame.pieces + index * frame.piece_rows, 0
            t, end = piece[START], piece[START] + piece[LENGTH]
            marks[0] = t
            while anywhere(t < end):
                turned, rate = linearised(x, u, t, case, piece, mode)
                size, left = row_sum(abs(turned)), end - t
                # Two-way flows decay at up to twice the diagonal's rate (Gershgorin's theorem).
                rate = at_least(rate, at_most(size / row_sum(abs(mode)), 2.0 * rate))
                h = at_most(at_most(wanted, _LONGEST * horizon), stable / at_least(rate, 0.0))
                # Once half of the spans are used, the rest must reach the end.
                least = _SHORTEST * horizon if 2 * count < most else left / (most - count)
                is_forced = ~(h > least)
                h = where(is_forced, least, h)
                t_end = where(left <= _STRETCH * h, end, t + at_most(h, 0.5 * left))
                h = t_end - t

                x_end, _, taped, others = advance(x, u, u, t, h, case, piece)
                slope, _, slope_end = interpolate(x, x_end, h, taped, others)
                error = abs(x_end - x - 0.5 * h * (slope + slope_end))
                # A state that has yet to leave zero has no size to be judged by.
                scale = abs(x) + floor * largest + h * abs(slope)
                per_scale = where(largest > 0.0, 1.0 / (tolerance * scale), 0.0)
                excess = at_most(row_max(error * per_scale), 1e3)
                is_lost = (row_sum(abs(x)) < np.inf) & ~(row_sum(abs(x_end)) < np.inf)
                excess = where(is_lost, 1e3, excess)
                is_running = t < end
                accepted = is_running & (is_forced | (excess < _REFUSED))

                # This follows the cube root near one, and stays between a half and two.
                factor = (2.0 + excess) / (1.0 + 2.0 * excess) * where(accepted, 1.0, 0.7)
                is_cut_short = accepted & (t_end >= end) & (factor > 1.0)
                changed = where(is_cut_short, at_least(wanted, factor * h), factor * h)
                wanted = where(is_running, changed, wanted)
                is_turned = is_running & (size > 0.0) & (size < np.inf)
                mode = where(is_turned, turned * (1.0 / size) + _SEED, mode)
                x, t = where(accepted, x_end, x), where(accepted, t_end, t)
                largest, taken = at_least(largest, abs(x)), taken + where(accepted, 1.0, 0.0)
                count += 1
                marks[count] = t
            frame.spans[index] = count
            marks = marks + (count + 1)
        frame.spans[frame.piece_count] = taken

    return pace
