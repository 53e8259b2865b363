"""The pass that reports on a run: its integrals, peaks, lowest states and trajectories."""

from typing import Any

import numpy as np

from .cpu import inlined
from .formulas import Formulas
from .frame import LENGTH, START, frame_at
from .lanes import anywhere, at_least, at_most, where
from .rk4 import cubic_at, cubic_summit, cubic_through, make_sampler, make_step
from .rows import load

# Sizes only set floors and name a failure's cause, so a look now and then is enough.
_SIZE_EVERY = 16


def make_trace(formulas: Formulas) -> Any:
    width, states, controls = formulas.width, formulas.states, formulas.controls
    peaks, shown, sizes, summary = formulas.peaks, formulas.shown, formulas.sizes, formulas.summary
    shown_count = formulas.shown_count
    step, sample = make_step(formulas.rates), make_sampler(shown_count)

    @inlined
    def trace(pointer: Any) -> None:
        frame = frame_at(pointer, width)
        case, split, nodes = frame.case, frame.split, frame.piece_count * (frame.split + 1)
        x = lowest = load(case, states, 1)
        integrals, largest, highest, highest_at, undefined = 0.0, 0.0, -np.inf, 0.0, 0.0
        cursor, h = 0, 0.0
        for index in range(frame.piece_count):
            piece = frame.pieces + index * frame.piece_rows
            start, h = piece[START], piece[LENGTH] / split
            piece_controls = frame.controls + index * (split + 1)
            clock = frame.clock + index * (split + 1)
            u = load(piece_controls, controls, nodes)
            # The slopes are not used here, so x and u stand in for them.
            value = peaks(x, u, start, case, piece, x, u)[0]
            highest_at = where(value > highest, start, highest_at)
            highest = where(value > highest, value, highest)
            for k in range(split):
                if controls:
                    t, t_end = clock[k], clock[k + 1]
                    h = t_end - t
                else:
                    t, t_end = start + k * h, start + (k + 1) * h
                if k % _SIZE_EVERY == 0:
                    largest = at_least(largest, sizes(x, u, t, case, piece, h))
                u_end = load(piece_controls + (k + 1), controls, nodes)
                x_end, added, _, (dx, dx_end) = step(x, u, u_end, t, h, case, piece)
                integrals += added
                lowest = at_most(lowest, x_end)
                du = (u_end - u) * (1.0 / h)

                value, slope = peaks(x, u, t, case, piece, dx, du)
                value_end, slope_end = peaks(x_end, u_end, t_end, case, piece, dx_end, du)
                turning = (slope > 0.0) & (slope_end < 0.0)
                undefined += 0.0 * value_end
                top, top_at = value_end, t_end + 0.0 * value_end
                if anywhere(turning):
                    cubic = cubic_through(value, slope, value_end, slope_end, h)
                    fraction = cubic_summit(cubic)
                    summit = cubic_at(cubic, fraction)
                    top_at = where(turning & (summit > top), t + fraction * h, top_at)
                    top = where(turning & (summit > top), summit, top)
                highest_at = where(top > highest, top_at, highest_at)
                highest = where(top > highest, top, highest)

                if shown_count:
                    kept, rate = shown(x, u, t, case, piece, dx, du)
                    kept_end, rate_end = shown(x_end, u_end, t_end, case, piece, dx_end, du)
                    curve = cubic_through(kept, rate, kept_end, rate_end, h)
                    cursor = sample(frame, cursor, t, h, curve)
                x, u = x_end, u_end

        piece = frame.pieces + (frame.piece_count - 1) * frame.piece_rows
        t = piece[START] + piece[LENGTH]
        u = load(frame.controls + (nodes - 1), controls, nodes)
        largest = at_least(largest, sizes(x, u, t, case, piece, h))
        frame.summary[0] = summary(
            x, u, t, case, piece, integrals, lowest, largest, highest + undefined, highest_at
        )

    return trace
