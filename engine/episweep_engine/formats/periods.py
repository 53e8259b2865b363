"""The period that each row of a table covers."""

import numpy as np

from ..inputs import Array
from .calendar import DAY, SECONDS_IN, UNEVEN, Hints, Times
from .tables import Table

# A spacing is a new rhythm, and no gap, if it comes this often in a row. A judgement: three gaps of
# one length seldom come by chance, and nor do two that are each `_LONG` periods or more.
_OFTEN = 3
_LONG = 4
# Halfway between one period and two.
_LONGER = 1.5


def periods(table: Table, times: Times, order: Array, hints: Hints) -> tuple[Array, Array]:
    """When each period opens and closes, in the units of the marks, for the rows in `order`."""
    scale = (hints.seconds or 1) if times.dated else 1
    marks, stated = times.marks[order], hints.period and hints.period * scale
    if times.periods is not None:
        opens, closes = times.periods[order].T
        own = np.median(closes - opens)
        if stated:
            return (opens if abs(stated / own - 1) < UNEVEN else closes - stated), closes
        spacing = np.diff(closes).min(initial=np.inf)
        if times.is_bounded or not _LONGER * own < spacing < np.inf:
            return opens, closes
        table.tell(
            f"{table.origin}: no two periods meet, so each row is taken to cover the last "
            f"{spacing / scale:.3g} units of time. If it covers only its own {own / scale:.3g}, "
            "give that as `period`."
        )
        return closes - spacing, closes
    # The last day of a period belongs to it.
    marks = marks + DAY * (times.dated and times.side == "end" and not (marks % DAY).any())
    turn = -1 if times.side == "start" else 1
    spacings = np.diff(marks)[::turn]
    if stated:
        lengths = np.full(len(marks), stated)
        if times.dated and stated > (1 - UNEVEN) * SECONDS_IN["month"]:
            lengths[1:] = np.where(np.abs(spacings / stated - 1) < UNEVEN, spacings, stated)
    elif len(spacings):
        lengths = _lengths(table, order[::turn], spacings, scale)
    else:
        lengths = np.zeros(1)
    # Periods that meet must do so exactly, whatever the rounding of a difference.
    near = marks[::turn]
    far = near - turn * lengths
    far[1:] = np.where(np.isclose(lengths[1:], spacings, 1e-9, 0), near[:-1], far[1:])
    return (marks, far[::turn]) if times.side == "start" else (far, marks)


def _lengths(table: Table, rows: Array, spacings: Array, scale: float) -> Array:
    """On a regular calendar a long spacing hides periods with no report; otherwise it is one."""
    base = np.median(spacings[spacings < _LONGER * spacings.min()])
    multiples = np.round(spacings / base)
    if (np.abs(spacings / base - multiples) > UNEVEN * np.sqrt(multiples)).any():
        if spacings.max() > _LONG * np.median(spacings):
            table.tell(
                f"{table.place(rows[np.argmax(spacings) + 1])}: the rows are uneven, so this one "
                f"is taken to cover all {spacings.max() / scale:.3g} units of time since its "
                "neighbour. If reports are missing, give the length of each as `period`."
            )
        return np.append(spacings[0], spacings)
    breaks = np.flatnonzero(~np.isclose(spacings[1:], spacings[:-1], UNEVEN, 0)) + 1
    is_rhythm = multiples == 1
    for run in np.split(np.arange(len(spacings)), breaks):
        is_long = len(run) > 1 and multiples[run[0]] >= _LONG
        if multiples[run[0]] > 1 and (len(run) >= _OFTEN or is_long):
            is_rhythm |= np.isclose(spacings, spacings[run[0]], UNEVEN, 0)
    if (slower := np.flatnonzero(is_rhythm & (multiples > 1))).size:
        table.tell(
            f"{table.place(rows[slower[0] + 1])}: the spacing of the rows changes from a period of "
            f"{base / scale:.3g} to {spacings[slower[0]] / scale:.3g}, as from daily to weekly "
            "reports. Each such row is taken to cover the whole of that time. If each covers "
            f"{base / scale:.3g}, give that as `period`."
        )
    elif len(gaps := np.flatnonzero(multiples > 1)) > 1 and _recur(gaps, multiples):
        table.tell(
            f"{table.place(rows[gaps[0] + 1])}: rows are missing at regular times, as at weekends. "
            f"Each row is taken to cover a period of {base / scale:.3g}. If so, give that as "
            "`period`. If the next report catches up, add the rows up by week."
        )
    # A gap hides reports in the rhythm of its neighbours, or leads into the slower of the two.
    known = np.flatnonzero(is_rhythm)
    rhythms = np.append(np.where(multiples[known] > 1, spacings[known], base), base)
    after = np.searchsorted(known, np.arange(len(spacings)))
    local = np.maximum(rhythms[after], rhythms[after - 1])
    lengths = np.where(is_rhythm, spacings, np.minimum(spacings, local))
    return np.append(local[0] if multiples[0] > 1 else base, lengths)


def _recur(gaps: Array, multiples: Array) -> bool:
    """Whether gaps of one length come every seven periods."""
    apart = np.diff(np.cumsum(multiples)[gaps])
    return bool(2 * (apart == 7).sum() >= len(apart))
