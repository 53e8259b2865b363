"""Hermite interpolation over a step (Hairer, Nørsett and Wanner 1993, II.6).

The book interpolates the states. Here each expression is interpolated from its own values and
slopes at the step's ends, so that its peak is the maximum of one cubic. An accurate value in the
middle of the step raises that to a quartic.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..simd.compiling import inlined
from ..simd.lanes import Lanes, anywhere, at_least, at_most, clip, sqrt, where
from ..simd.rows import by_precision, load
from .frame import Frame

Curve = TypeVar("Curve")
Cubic = tuple[Lanes, Lanes, Lanes, Lanes]
"""Coefficients of the powers of the fraction of a step, from the constant up."""
Quartic = tuple[Cubic, Lanes]
"""A cubic, and the multiple of (fraction (1 - fraction))^2 that is added to it."""

# A kept time may be the horizon, or a pulse's time, rounded to twelve digits. So a step takes in
# the times that lie outside it by up to this share.
_TIME_ROUNDING = 1e-11
# In single precision, that share is a few roundings of the time itself.
_TIME_ROUNDING_IN_SINGLES = 5e-7


@inlined
def hermite_cubic(
    value: Lanes, slope: Lanes, value_end: Lanes, slope_end: Lanes, h: Lanes
) -> Cubic:
    rise, first, last = value_end - value, h * slope, h * slope_end
    return value, first, 3.0 * rise - 2.0 * first - last, first + last - 2.0 * rise


@inlined
def cubic_at(cubic: Cubic, fraction: Lanes) -> Lanes:
    return cubic[0] + fraction * (cubic[1] + fraction * (cubic[2] + fraction * cubic[3]))


@inlined
def cubic_summit(cubic: Cubic) -> Lanes:
    """The fraction at which a cubic that starts rising and ends falling is highest."""
    _, a, b, c = cubic
    b, c = b / a, c / a  # squares of the raw coefficients would underflow in a dying epidemic
    return at_most(1.0 / (sqrt(at_least(b * b - 3.0 * c, 0.0)) - b), 1.0)


@inlined
def bulge_of(cubic: Cubic, middle: Lanes) -> Lanes:
    """What makes a quartic of a cubic, given the value in the middle of the step."""
    return 16.0 * (middle - (cubic[0] + 0.5 * cubic[1] + 0.25 * cubic[2] + 0.125 * cubic[3]))


@inlined
def quartic_at(quartic: Quartic, fraction: Lanes) -> Lanes:
    arch = fraction - fraction * fraction
    return cubic_at(quartic[0], fraction) + quartic[1] * (arch * arch)


@inlined
def quartic_summit(quartic: Quartic) -> Lanes:
    """The summit of the quartic's cubic, moved by one step of Newton's method."""
    (_, _, b, c), bulge, at = quartic[0], quartic[1], cubic_summit(quartic[0])
    arch = at - at * at
    # The cubic has no slope there.
    slope = bulge * arch * (1.0 - 2.0 * at)
    bend = b + 3.0 * c * at + bulge * (1.0 - 6.0 * arch)
    return where(bend < 0.0, clip(at - slope / bend, 0.0, 1.0), at)


def make_sampler(
    count: int, value_at: Callable[[Curve, Lanes], Lanes], is_backward: bool = False
) -> Callable[[Frame, int, Lanes, Lanes, Curve], int]:
    """`value_at` evaluates a curve, such as a `Cubic`, at a fraction of its step.

    A kept time that lies on a node, to rounding, gets the value from just after the node.
    """

    @inlined
    def sample(frame: Frame, cursor: int, t: Lanes, h: Lanes, curve: Curve) -> int:
        """Write `count` trajectories at the kept times within a step; return the next cursor."""
        rounding = by_precision(frame.times, _TIME_ROUNDING, _TIME_ROUNDING_IN_SINGLES)
        end = where(h > 0.0, (t + h) * (1 + rounding), -np.inf)
        begin = where(h > 0.0, t * (1 - rounding), np.inf)
        while cursor > 0 and anywhere(frame.times[cursor - 1] >= begin):
            cursor -= 1
        while cursor < frame.time_count and not anywhere(frame.times[cursor] >= begin):
            cursor += 1
        for index in range(cursor, frame.time_count):
            time = frame.times[index]
            if not anywhere(time <= end):
                break
            inside = (time >= begin) & (time <= end)
            if anywhere(inside):
                place = frame.samples + index * count
                value, old = value_at(curve, clip((time - t) / h, 0.0, 1.0)), load(place, count, 1)
                if is_backward:
                    value = where(old <= old, old, value)
                place[0] = where(inside, value, old)
        return cursor

    return sample
