"""The pass that reports on a run: its integrals, peaks, lowest states and trajectories.

Finding a peak takes a branch, which would slow the steps. So a step only notes values and slopes,
and the notes are searched after each stretch of steps.
"""

from collections.abc import Callable

import numpy as np

from ..simd.compiling import inlined
from ..simd.lanes import ZERO, Lanes, Mask, anywhere, at_least, at_most, row_max, where
from ..simd.rows import load, store_all
from .formulas import Formulas, Pair
from .frame import Frame, Handle, Pass, receiver
from .hermite import (
    bulge_of,
    cubic_at,
    cubic_summit,
    hermite_cubic,
    make_sampler,
    quartic_at,
    quartic_summit,
)
from .integrator import Integrator, Node, Step
from .profile import make_profiler
from .stepsize import make_adaptive_walk
from .walk import STRETCH, make_walk

_NO_PEAK = ZERO - np.inf
# A step notes each peak's value and slope at its start and at its end, and its value in the middle.
_NOTES = 5

_Carried = tuple[Lanes, Lanes, Lanes, Pair, Pair, int]
"""What the trace carries along: the integrals, the lowest states, the sizes, the peaks with their
times, the last step's length with the greatest steepness, and the index of the next kept time."""


def noted_rows(peak_count: int) -> int:
    """The rows of the summary that serve as scratch space until the end."""
    return STRETCH * _NOTES * peak_count


@inlined
def _raised(peaks: Pair, top: Lanes, top_at: Lanes, has_length: Mask) -> Pair:
    """The peaks and their times after a step whose highest values were `top`."""
    highest, highest_at = peaks
    # A NaN is taken as a new peak, and then stays.
    rises = ~(top <= highest) & (highest <= highest) & has_length
    return where(rises, top, highest), where(rises, top_at, highest_at)


def _make_peak_search(
    count: int, has_middle: bool
) -> Callable[[Frame, _Carried, int, Lanes, Lanes], _Carried]:
    @inlined
    def raise_peaks(frame: Frame, carried: _Carried, k: int, t: Lanes, t_end: Lanes) -> _Carried:
        integrals, lowest, largest, peaks, steps, cursor = carried
        note = frame.summary + k % STRETCH * _NOTES * count
        value, slope = load(note, count, 1), load(note + count, count, 1)
        top, slope_end = load(note + 2 * count, count, 1), load(note + 3 * count, count, 1)
        turning, top_at = (slope > 0.0) & (slope_end < 0.0), t_end + 0.0 * top
        if anywhere(turning):
            cubic = hermite_cubic(value, slope, top, slope_end, t_end - t)
            if has_middle:
                quartic = cubic, bulge_of(cubic, load(note + 4 * count, count, 1))
                fraction = quartic_summit(quartic)
                summit = quartic_at(quartic, fraction)
            else:
                fraction = cubic_summit(cubic)
                summit = cubic_at(cubic, fraction)
            top_at = where(turning & (summit > top), t + fraction * (t_end - t), top_at)
            top = where(turning & (summit > top), summit, top)
        return integrals, lowest, largest, _raised(peaks, top, top_at, t_end > t), steps, cursor

    return raise_peaks


def make_trace(integrator: Integrator, formulas: Formulas) -> Pass:
    frame_at, states = receiver(Frame, formulas.packing), formulas.states
    peaks, shown, sizes, summary = formulas.peaks, formulas.shown, formulas.sizes, formulas.summary
    peak_count, shown_count = formulas.peak_count, formulas.shown_count
    has_middle, fill_profile = integrator.has_accurate_middle, make_profiler(formulas)
    sample_cubic = make_sampler(shown_count, cubic_at)
    sample_quartic = make_sampler(shown_count, quartic_at)
    controls, fastest_rate = formulas.controls, formulas.fastest_rate
    # Step-size control rejects a step that is too steep. A walk on a given mesh can only report it.
    checks_steepness = formulas.has_steep_terms and not formulas.chooses_steps
    steepness = formulas.steepness

    @inlined
    def note_node(frame: Frame, node: Node) -> None:
        if controls and frame.is_profiled:
            rate = fastest_rate(node.x, node.u, node.t, frame.case, node.piece)
            store_all(frame.tape + node.row * (states + 1), (node.x, rate))

    @inlined
    def open_piece(frame: Frame, carried: _Carried, node: Node) -> _Carried:
        integrals, lowest, largest, (highest, highest_at), steps, cursor = carried
        piece, _, _, t, x, u = node
        note_node(frame, node)
        # The slopes are not used here, so x and u stand in for them.
        value = peaks(x, u, t, frame.case, piece, x, u)[0]
        raised = where(value > highest, value, highest), where(value > highest, t, highest_at)
        return integrals, lowest, largest, raised, steps, cursor

    @inlined
    def note_event(frame: Frame, carried: _Carried, node: Node, added: Lanes) -> _Carried:
        integrals, lowest, largest, highest, steps, cursor = open_piece(frame, carried, node)
        return integrals + added, at_most(lowest, node.x), largest, highest, steps, cursor

    @inlined
    def measure_sizes(frame: Frame, carried: _Carried, node: Node, h: Lanes) -> _Carried:
        """Sizes only set floors and name a failure's cause, so once in each stretch is enough."""
        integrals, lowest, largest, highest, steps, cursor = carried
        now = where(h > 0.0, sizes(node.x, node.u, node.t, frame.case, node.piece, h), 0.0)
        return integrals, lowest, at_least(largest, now), highest, steps, cursor

    @inlined
    def note_step(frame: Frame, carried: _Carried, step: Step) -> _Carried:
        integrals, lowest, largest, highest, (last_h, steepest), cursor = carried
        (piece, k, _, t, x, u), (_, _, _, t_end, x_end, u_end), h, added, dense, _ = step
        (dx, x_mid, dx_end), case, du = dense, frame.case, (u_end - u) * (1.0 / h)
        u_mid, t_mid = 0.5 * (u + u_end), t + 0.5 * h
        integrals, lowest = integrals + added, at_most(lowest, x_end)
        note_node(frame, step.end)
        if peak_count:
            at_start = peaks(x, u, t, case, piece, dx, du)
            at_end = peaks(x_end, u_end, t_end, case, piece, dx_end, du)
            note = frame.summary + k % STRETCH * _NOTES * peak_count
            store_all(note, at_start + at_end)
            if has_middle:
                note[4 * peak_count] = peaks(x_mid, u_mid, t_mid, case, piece, dx, du)[0]
        if shown_count and frame.time_count:
            kept, rate = shown(x, u, t, case, piece, dx, du)
            kept_end, rate_end = shown(x_end, u_end, t_end, case, piece, dx_end, du)
            cubic = hermite_cubic(kept, rate, kept_end, rate_end, h)
            if has_middle:
                bulge = bulge_of(cubic, shown(x_mid, u_mid, t_mid, case, piece, dx, du)[0])
                cursor = sample_quartic(frame, cursor, t, h, (cubic, bulge))
            else:
                cursor = sample_cubic(frame, cursor, t, h, cubic)
        if checks_steepness:
            steep = row_max(steepness(x, u, t, case, piece, x_end, dx, dx_end, h))
            steepest = at_least(steepest, where(h > 0.0, steep, 0.0))
        return integrals, lowest, largest, highest, (where(h > 0.0, h, last_h), steepest), cursor

    review = _make_peak_search(peak_count, has_middle) if peak_count else None
    if formulas.chooses_steps:
        walk = make_adaptive_walk(
            formulas, integrator, note_step, note_event, open_piece, measure_sizes, review
        )
    else:
        walk = make_walk(
            formulas,
            integrator,
            note_step,
            note_event,
            at_piece=open_piece,
            before_stretch=measure_sizes,
            review=review,
            equal_steps=not controls,
            in_parts=True,
        )

    @inlined
    def trace(handle: Handle) -> None:
        frame = frame_at(handle)
        case = frame.case
        x = load(case, states, 1)
        carried, last = walk(frame, (ZERO, x, ZERO, (_NO_PEAK, ZERO), (ZERO, 0.0 * case[0]), 0))
        integrals, lowest, largest, (highest, highest_at), (h, steepest), _ = carried
        piece, _, _, t, x, u = last
        largest = at_least(largest, sizes(x, u, t, case, piece, h))
        frame.summary[0] = summary(
            x, u, t, case, piece, integrals, lowest, largest, highest, highest_at, h, steepest
        )
        if controls and frame.is_profiled:
            fill_profile(frame)

    return trace
