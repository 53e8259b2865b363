"""Steps within which the states set off events.

The mesh stays as it is. A step is taken in parts, each of which ends just past the next event, so
the integrator keeps its order (Hairer, Nørsett and Wanner 1993, II.6). The book locates an event on
the dense output. Here it is located by taking the part again, with Newton's method in a bracket. A
part is halved while the bounds of some guard leave room for a root that its ends do not show.

The reverse holds the parts' lengths fixed. What an event does by moving in time is in the pullback
of `fire`, so a gradient across one is as accurate as the step, and not exact to rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..simd.compiling import inlined
from ..simd.lanes import ZERO, Lanes, Mask, anywhere, at_least, at_most, row_max, where
from ..simd.rows import Rows, load, store_all
from .formulas import Formulas, Pair
from .integrator import Advance, Dense, DenseOutput, Integrator, Reverse, Reversed, Stages

# How a part ends, which is its `how`.
NO_EVENT = 0.0
"""The part ends without an event."""
AT_ONCE = 1.0
"""The part ends at an event that was already due when the part began."""
FOUND = 2.0
"""The part ends just past an event that the search located."""
MISSED = 3.0
"""The part runs to the step's end, because the step has too many events to locate."""

# A judgement: a part may overshoot its event by this share of a step. The overshoot is too small to
# count as a negative state, and larger than the rounding of most guards.
_OVERSHOOT = 1e-10
# A part overshoots by only this share of a step if its guard starts at zero.
_MIN_OVERSHOOT = 1e-13
# Over this share of the elapsed time, a state that moves steadily changes by less than rounding.
_ROUNDING = 1e-15
# A judgement: Newton's method has this many tries to locate an event.
_NEWTON_TRIES = 10
# A judgement: the search ends after this many tries. Bisection needs 34 to reach `_OVERSHOOT`.
_MAX_TRIES = 48
# A judgement: a step may have this many parts, and one more for each corner of the formulas.
_MAX_PARTS = 16.0
# Events less than this share of a step apart are crowded, and are unlikely ever to stop.
_CROWDED = 1e-6
# A crowded event counts as this many parts.
_CROWDED_COUNT = 4.0
# A part that was only halved counts as this much of a part, so a step can close in on a near miss.
_UNEVENTFUL_COUNT = 1 / 8

Setting = tuple[Lanes, Lanes, Lanes, Lanes, Rows, Rows]
"""A whole step's controls at its two ends, its time and length, its case and its piece."""

_Trial = tuple[Lanes, Mask, Lanes, Lanes, Stages, Stages]
"""The share of the step that was reached, whether an event is due there, and what `Advance`
gave."""


class Part(NamedTuple):
    """The portion of a step from one event, or from the step's start, up to the next event."""

    t: Lanes
    h: Lanes
    controls: Pair
    x_end: Lanes
    """The states just before the part's event."""
    added: Lanes
    taped: Stages
    others: Stages
    how: Lanes
    """`NO_EVENT`, `AT_ONCE`, `FOUND` or `MISSED`."""
    x_after: Lanes
    """The states just after the part's event."""
    fired: Lanes
    """What the part's event adds to each integral."""
    progress: Pair
    """The share of the step that is done, and the count of parts so far."""


@inlined
def no_progress(h: Lanes) -> Pair:
    return where(h > 0.0, 0.0, 1.0), 0.0 * h


@inlined
def crowding(part: Part) -> Lanes:
    """The count of parts to carry into the next step, for a walk that takes each part as a step."""
    return where(part.progress[0] < _CROWDED, part.progress[1], 0.0)


def _make_search(formulas: Formulas, integrator: Integrator) -> Callable[..., _Trial]:
    advance, guards = integrator.make_step(formulas), formulas.guards

    @inlined
    def search(x: Lanes, setting: Setting, begin: Lanes, end: Lanes, may_seek: Mask) -> _Trial:
        """Step from the share `begin` to the share `end`, or to just past a root between them if
        some guard is positive there."""
        u, u_end, t, h, case, piece = setting
        t_start, u_start = t + begin * h, u + begin * (u_end - u)
        low, high, trial, crossed, tries = begin, end, end, ZERO, 0
        is_seeking, is_found = may_seek, begin < 0.0
        while True:
            length, u_now = (trial - begin) * h, u + trial * (u_end - u)
            y, added, taped, others = advance(x, u_start, u_now, t_start, length, case, piece)
            g, slope = guards(y, u_now, t_start + length, case, piece)
            is_past = is_seeking & (row_max(g) > 0.0)
            is_found, tries = is_found | is_past, tries + 1
            is_seeking = is_seeking & is_found
            if not anywhere(is_seeking):
                break
            low, high = where(is_found & ~is_past, trial, low), where(is_past, trial, high)
            crossed = where(is_past, where(g > 0.0, 1.0, 0.0), crossed)
            # Newton's step back to the earliest root. Without a slope, it falls outside the
            # bracket.
            distances = where(slope > 0.0, g / (slope * h), where(g > 0.0, 2.0, -2.0))
            back = row_max(where(crossed > 0.0, distances + 2.0, 0.0)) - 2.0
            is_narrow = high - low <= _OVERSHOOT
            is_seeking = is_seeking & ~(is_past & (is_narrow | (abs(back) <= _OVERSHOOT)))
            if tries >= _MAX_TRIES or not anywhere(is_seeking):
                break
            # A guard that starts at zero need hardly be passed at all.
            barely = at_most(at_least(_ROUNDING * t / h, _MIN_OVERSHOOT), 0.5 * _OVERSHOOT)
            past = where(trial - back - begin < _OVERSHOOT, barely, 0.5 * _OVERSHOOT)
            newton = trial - back + past if tries <= _NEWTON_TRIES else low
            inside = where((newton > low) & (newton < high), newton, 0.5 * (low + high))
            trial = where(is_seeking, where(is_narrow, high, inside), trial)
        return trial, is_found, y, added, taped, others

    return search


def make_part(formulas: Formulas, integrator: Integrator) -> Callable[[Lanes, Setting, Pair], Part]:
    """The next part of a step. A lane that has done the step gets one of length zero."""
    search, dense_of = _make_search(formulas, integrator), integrator.make_dense(formulas)
    guards, recrossing, fire = formulas.guards, formulas.recrossing, formulas.fire
    max_parts = _MAX_PARTS + formulas.corner_count

    @inlined
    def part(x: Lanes, setting: Setting, progress: Pair) -> Part:
        (u, u_end, t, h, case, piece), (begin, spent) = setting, progress
        t_start, u_start, is_open = t + begin * h, u + begin * (u_end - u), begin < 1.0
        is_forced = is_open & (spent >= max_parts)
        is_due = is_open & ~is_forced & (row_max(guards(x, u_start, t_start, case, piece)[0]) > 0.0)
        may_seek, end = is_open & ~is_forced & ~is_due, where(is_due, begin, 1.0)
        while True:
            reached, is_found, y, added, taped, others = search(x, setting, begin, end, may_seek)
            length = (reached - begin) * h
            dx, _, dx_end = dense_of(x, y, length, taped, others)
            may_recross = row_max(
                recrossing(x, u_start, t_start, case, piece, y, dx, dx_end, length)
            )
            is_too_long = may_seek & (may_recross > 0.0) & (reached - begin > _OVERSHOOT)
            if not anywhere(is_too_long):
                break
            end = where(is_too_long, 0.5 * (begin + reached), end)

        y, added = where(length > 0.0, y, x), where(length > 0.0, added, 0.0)
        how = where(is_due, AT_ONCE, where(is_found, FOUND, where(is_forced, MISSED, NO_EVENT)))
        after, fired, u_now = y, where(how < 0.0, added, 0.0), u + reached * (u_end - u)
        if anywhere(how > NO_EVENT):
            after, fired = fire(y, u_now, t_start + length, case, piece, how)
            after, fired = where(how > NO_EVENT, after, y), where(how > NO_EVENT, fired, 0.0)
        count = where(is_found & (reached - begin < _CROWDED), _CROWDED_COUNT, 1.0)
        spent += where(how > NO_EVENT, count, _UNEVENTFUL_COUNT)
        controls, done = (u_start, u_now), (reached, spent)
        return Part(t_start, length, controls, y, added, taped, others, how, after, fired, done)

    return part


def _make_step(integrator: Integrator, formulas: Formulas) -> Advance:
    next_part, dense_of = make_part(formulas, integrator), integrator.make_dense(formulas)

    @inlined
    def step(
        x: Lanes, u: Lanes, u_end: Lanes, t: Lanes, h: Lanes, case: Rows, piece: Rows
    ) -> tuple[Lanes, Lanes, Stages, Stages]:
        progress, y, added, middle = no_progress(h), x, ZERO, x
        while True:
            part = next_part(y, (u, u_end, t, h, case, piece), progress)
            # The parts' middles count by their lengths, so that the step's middle varies
            # continuously.
            own = dense_of(y, part.x_end, part.h, part.taped, part.others).middle
            middle += where(part.h > 0.0, (part.progress[0] - progress[0]) * (own - x), 0.0)
            y, added, progress = part.x_after, added + part.added + part.fired, part.progress
            if not anywhere(progress[0] < 1.0):
                break
        return y, added, part.taped, (middle,)

    return step


def _make_dense(formulas: Formulas) -> DenseOutput:
    @inlined
    def dense(x: Lanes, x_end: Lanes, h: Lanes, taped: Stages, others: Stages) -> Dense:
        """The slopes are only the chord's. A pass that needs true slopes visits each part."""
        chord = (x_end - x) * (1.0 / h)
        return Dense(chord, others[0], chord)

    return dense


def _make_reverse(integrator: Integrator, formulas: Formulas) -> Reverse:
    next_part, undo = make_part(formulas, integrator), integrator.reverse_for(formulas)
    states, fire_pullback = formulas.states, formulas.fire_pullback

    @inlined
    def reverse(
        tape: Rows,
        u: Lanes,
        u_end: Lanes,
        t: Lanes,
        h: Lanes,
        case: Rows,
        piece: Rows,
        adjoint: Lanes,
        terminal_multipliers: Lanes,
        middle_multipliers: Lanes,
    ) -> Reversed:
        """Parts are few, so each is found again from the step's start, on the step's tape."""
        x, nu, mu, left = load(tape, states, 1), terminal_multipliers, middle_multipliers, -1
        by_u, by_u_end, by_constants, slope, slope_end = ZERO, ZERO, ZERO, ZERO, ZERO
        # With the test at the top of the loop, numba would type the sums before they have a shape.
        while True:
            progress, y, count = no_progress(h), x, 0
            while True:
                part, count = next_part(y, (u, u_end, t, h, case, piece), progress), count + 1
                if count == left or not anywhere(part.progress[0] < 1.0):
                    break
                y, progress = part.x_after, part.progress
            left, begin, end = count - 1, progress[0], part.progress[0]
            u_from, u_to = part.controls
            has_fired, has_moved = part.how > NO_EVENT, part.h > 0.0
            if anywhere(has_fired):
                before, by_control, by_constant = fire_pullback(
                    part.x_end, u_to, part.t + part.h, case, piece, adjoint, nu, part.how
                )
                adjoint = where(has_fired, before, adjoint)
                by_u += where(has_fired, (1.0 - end) * by_control, 0.0)
                by_u_end += where(has_fired, end * by_control, 0.0)
                by_constants += where(has_fired, by_constant, 0.0)
            tape[0] = y
            store_all(tape + states, part.taped)
            before, first, last, by_constant, slopes = undo(
                tape, u_from, u_to, part.t, part.h, case, piece, adjoint, nu, mu
            )
            adjoint = where(has_moved, before, adjoint)
            by_u += where(has_moved, (1.0 - begin) * first + (1.0 - end) * last, 0.0)
            by_u_end += where(has_moved, begin * first + end * last, 0.0)
            by_constants += where(has_moved, by_constant, 0.0)
            slope = where(has_moved, slopes[0], slope)
            slope_end = where(has_moved & (end >= 1.0), slopes[1], slope_end)
            if not left:
                break
        return Reversed(adjoint, by_u, by_u_end, by_constants, (slope, slope_end))

    return reverse


def with_triggers(integrator: Integrator, formulas: Formulas) -> Integrator:
    """The integrator whose steps take in the events of these formulas, on the same tape."""
    if not formulas.has_guards:
        return integrator
    return integrator._replace(
        make_step=partial(_make_step, integrator),
        make_reverse=partial(_make_reverse, integrator) if integrator.has_reverse else None,
        make_dense=_make_dense,
        has_accurate_middle=False,
    )
