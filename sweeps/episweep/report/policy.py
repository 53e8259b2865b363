"""A policy in words: when each control is at a bound, off, rising or falling."""

import math
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from episweep_engine import Array, label, split_entry, suffixed
from episweep_engine.expressions import evaluate, names_in

from ..analysis import reading
from .focus import Focus, trajectory_name
from .words import MOST_LISTED, amount, listed, share

# Judgements: a share of its own range within which a control counts as level or at a bound, and
# what a search may leave of one that it does not use, as a share of its bound or of 1.
_NEAR, _UNUSED = 0.01, 1e-5
# Judgements: the phases and the groups that a sentence can hold.
_MOST_PHASES, _MOST_GROUPS = 5, 4
# A control may overshoot for a node or two beside a jump.
_BRIEF = 2
# Judgements: the share of its range that makes a turn, and of the run that is its last moment.
_TURN, _LATE = 0.1, 0.04


class Course(NamedTuple):
    """One entry of a control."""

    name: str
    times: Array
    values: Array
    low: float
    high: float

    @property
    def is_used(self) -> bool:
        return bool(np.abs(self.values).max() > _UNUSED * min(self.high - self.low, 1))

    @property
    def mean(self) -> float:
        return float(np.trapezoid(self.values, self.times) / np.ptp(self.times))

    @property
    def tolerance(self) -> float:
        return _NEAR * max(float(np.ptp(self.values)), _NEAR * float(np.abs(self.values).max()))

    @property
    def touches_a_bound(self) -> bool:
        ends = [end for end in (self.low, self.high) if end]
        return any((np.abs(self.values - end) <= self.tolerance).any() for end in ends)


def courses(focus: Focus, control: str) -> list[Course]:
    """Of each entry. A decision that follows each draw's own trigger is given by its median."""
    assert focus.course is not None
    array = focus.course[trajectory_name(focus.course, control)]
    strata = reading.strata_of(focus.course, array)
    array = array.median([dim for dim in focus.draws if dim in array.dims]).rename(control)
    return [
        Course(
            name,
            array["time"].values,
            entry.values.astype(float),
            float(np.max(focus.values[suffixed(name, "min")])),
            float(np.min(focus.values[suffixed(name, "max")])),
        )
        for name, entry in reading.entries(array, strata)
    ]


def policy_lines(focus: Focus) -> Iterator[str]:
    for control in focus.controls[:MOST_LISTED]:
        entries = sorted(courses(focus, control), key=lambda each: -abs(each.mean))
        used = [each for each in entries if each.is_used]
        text, unit = label(focus.model, control)
        if not used:
            yield f"{text} is not used."
            continue
        groups = [",".join(split_entry(each.name)[1]) for each in entries]
        if len(entries) > 1:
            means = {group: amount(each.mean) for group, each in zip(groups, used, strict=False)}
            ranked = listed([f"{group} {mean}" for group, mean in means.items()])
            idle = [g for g, each in zip(groups, entries, strict=True) if not each.is_used]
            none = f" None goes to {listed(idle)}." * bool(idle)
            yield f"{text}, as a mean over time{f' ({unit})' * bool(unit)}: {ranked}.{none}"
        for each in used[: _MOST_GROUPS if len(used) <= _MOST_GROUPS else 1]:
            words = label(focus.model, each.name)
            yield f"{words.text}: {_Telling(focus, each, words.unit).told()}."
    if more := focus.controls[MOST_LISTED:]:
        yield f"There are {len(more)} more controls."


def moment(time: xr.DataArray, value: float) -> str:
    """Such as "day 12", no finer than the times that are known."""
    step = float(np.diff(time.values).max())
    number = round(float(value), -round(math.log10(step) + 0.2)) + 0.0
    unit = str(time.attrs.get("units", ""))
    return (
        f"{unit.removesuffix('s') if unit.isalpha() and len(unit) > 2 else 'time'} {number:,.10g}"
    )


def _turns(values: Array, least: float) -> list[int]:
    """Both ends, and each peak or trough that stands out by more than `least` on both sides."""
    turns, low, high, rising = [0], 0, 0, None
    for at, value in enumerate(values.tolist()):
        low, high = (at if value < values[low] else low), (at if value > values[high] else high)
        if rising is not False and values[high] - value > least:
            turns += [high] * (rising is True)
            low, rising = at, False
        elif rising is not True and value - values[low] > least:
            turns += [low] * (rising is False)
            high, rising = at, True
    return [*turns, len(values) - 1]


class _Telling:
    def __init__(self, focus: Focus, course: Course, unit: str) -> None:
        assert focus.course is not None
        self._focus, self._course, self._time = focus, course, focus.course["time"]
        self._unit = unit

    def told(self) -> str:
        course = self._course
        if next(c for c in self._focus.model.controls if c.name == course.name).per_firing:
            return self._decisions()
        phases = self._phases()
        if len(phases) > _MOST_PHASES:
            return self._summary()
        parts = [self._phase(*each) for each in phases]
        if len(parts) > 1 and parts[-1].startswith("near 0") and "to near 0" in parts[-2]:
            parts.pop()
        return ", then ".join(parts)

    def _amount(self, value: float) -> str:
        """The unit is said once."""
        unit, self._unit = self._unit, ""
        return amount(value, unit)

    def _phases(self) -> list[tuple[int, int, int]]:
        """Each has a side (1 at the upper bound, -1 at the lower, else 0), a start and an end."""
        course = self._course
        sides = np.where(course.values >= course.high - course.tolerance, 1, 0)
        sides[(course.values <= course.low + course.tolerance) & (sides == 0)] = -1
        phases: list[tuple[int, int, int]] = []
        start = 0
        for side, run in groupby(sides.tolist()):
            end = start + len(list(run))
            if phases and (side == phases[-1][0] or (not side and end - start <= _BRIEF)):
                phases[-1] = (*phases[-1][:2], end)
            else:
                phases.append((side, start, end))
            start = end
        # Reaching a bound at the last moment says only where the control ends.
        last = _BRIEF if len(phases) < 2 or phases[-2][0] else _LATE * len(sides)
        if len(phases) > 1 and phases[-1][1] >= len(sides) - last:
            phases[-2:] = [(*phases[-2][:2], len(sides))]
        return phases

    def _phase(self, side: int, start: int, end: int) -> str:
        course = self._course
        is_last = end == len(course.times)
        stop = "the end" if is_last else moment(self._time, course.times[end])
        until = "throughout" if is_last and not start else f"until {stop}"
        part = course.values[start:end]
        if side > 0:
            return f"at its upper bound of {self._amount(course.high)} {until}"
        if side < 0 and course.low:
            return f"at its lower bound of {self._amount(course.low)} {until}"
        if side < 0:
            is_off = np.median(np.abs(part)) <= _UNUSED * np.abs(course.values).max()
            return f"{'off' if is_off else 'near 0'} {until}"
        inner = part[_BRIEF:-_BRIEF] if len(part) > 4 * _BRIEF else part
        if np.ptp(inner) <= course.tolerance:
            return f"held at {self._amount(float(np.median(part)))} {until}"
        return self._movement(start, part, stop)

    def _movement(self, start: int, part: Array, stop: str) -> str:
        course = self._course
        turns = _turns(part, _TURN * np.ptp(course.values))
        if len(turns) > _MOST_PHASES:
            return f"between {amount(part.min())} and {self._amount(part.max())} until {stop}"
        # What follows a bound without a jump starts from that bound.
        is_joined = start and abs(part[0] - course.values[start - 1]) <= _TURN * np.ptp(
            course.values
        )
        legs = []
        for first, last in pairwise(turns):
            leg = "rising" if part[last] > part[first] else "falling"
            leg += f" from {self._amount(part[0])}" if not (first or is_joined) else ""
            if len(turns) == 2 and len(part) > len(course.times) / 4:
                halfway = int(np.argmin(np.abs(part - (part[0] + part[-1]) / 2)))
                when = moment(self._time, course.times[start + halfway])
                leg += f" through {self._amount(part[halfway])} at {when}"
            is_low = abs(part[last]) <= 2 * course.tolerance
            when = stop if last == turns[-1] else moment(self._time, course.times[start + last])
            legs.append(f"{leg} to {'near 0' if is_low else self._amount(part[last])} by {when}")
        return ", ".join(legs)

    def _summary(self) -> str:
        course = self._course
        on = course.times[np.abs(course.values - course.low) > course.tolerance]
        at_top = float(np.mean(course.values >= course.high - course.tolerance))
        text = (
            f"changing often between {moment(self._time, on[0])} and {moment(self._time, on[-1])}"
        )
        text += f", with a mean of {self._amount(course.mean)} over the whole run"
        top = f", and at its upper bound of {amount(course.high)} for {share(at_top, 1, 2)} of it"
        return text + top * bool(at_top)

    def _decisions(self) -> str:
        """The kept value is that of the latest firing."""
        course, times = self._course, self._firings()
        values = np.where(np.abs(course.values) > _UNUSED * course.values.max(), course.values, 0)
        if not times:
            levels = [level for level, _ in groupby(map(amount, values))]
            unit = f" {self._unit}" * bool(self._unit)
            return f"{listed(levels)}{unit}{', in turn,' * (len(levels) > 1)} when its event fires"
        rows = np.minimum(
            np.searchsorted(course.times, np.multiply(times, 1 + 1e-12)), len(values) - 1
        )
        pairs = zip(values[rows], times, strict=True)
        return listed([f"{self._amount(value)} at {moment(self._time, at)}" for value, at in pairs])

    def _firings(self) -> list[float]:
        """The times of the pulses that read the control. None if a trigger does."""
        focus, found = self._focus, set[float]()
        horizon = float(np.max(focus.values["horizon"]))
        for event in focus.model.events:
            if self._course.name not in names_in(event.effects):
                continue
            if event.when:
                return []
            times = [float(np.max(each)) for each in evaluate(event.timing, focus.values)]
            found.update(np.arange(times[0], horizon, times[1]).tolist() if event.every else times)
        return sorted(time for time in found if 0 <= time < horizon)
