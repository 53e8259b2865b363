"""Dates that a table gives in parts: a column of years, and one of weeks, months or days."""

import datetime as dt
import re
from collections.abc import Mapping

import numpy as np

from ..inputs import Array
from .calendar import DAY, Hints, Times, moment, read_labels, seconds_in, with_months
from .dates import YEAR, Label, month_named
from .headings import heading
from .tables import Table

# A count within a year or a month begins again once it has reached at least this, and at most that.
# The finest comes first.
_TURNS = {
    "day": [(28, 31), (365, 366)],
    "week": [(52, 53)],
    "month": [(12, 12)],
    "quarter": [(4, 4)],
}


def from_parts(table: Table, units: Mapping[int, str], hints: Hints) -> Times | None:
    """None unless the columns, whose headings name these `units`, are the parts of dates."""
    at = {unit: column for column, unit in reversed([*units.items()])}
    year = at.get("year")
    if year is None or not all(re.fullmatch(YEAR, cell) for cell in table.codes(year)):
        return None
    years = [*map(int, table.codes(year))]
    counts = {
        unit: each for unit in _TURNS if unit in at and (each := _counts(table, at[unit], unit))
    }
    if not counts:
        return None
    unit = next(iter(counts))
    months = counts.get("month") if unit == "day" else None
    if not months and _is_models_time(counts[unit], years, unit, hints):
        return None
    if unit != "day":
        labels = [Label(unit, *each) for each in zip(years, counts[unit], strict=True)]
        return read_labels(table, (at[unit], year), labels, hints)
    marks = []
    for row, day in enumerate(counts["day"]):
        try:
            first = dt.datetime(years[row], *((months[row], day) if months else (1, 1)))
        except ValueError:
            return None
        marks.append(moment(first) + (0 if months else day - 1) * DAY)
    columns = (at["day"], at["month"], year) if months else (at["day"], year)
    return with_months(Times(columns, np.array(marks), True), "day", hints)


def _is_models_time(counts: list[int], years: list[int], unit: str, hints: Hints) -> bool:
    """A count is that if it carries on through New Year, or if the rest is in numbers too."""
    steps, turns = np.diff(counts), np.diff(years)
    if (steps < 0).any() and (steps > 0).any():
        return False
    if turns.any():
        return bool((steps * turns > 0)[turns != 0].all())
    if isinstance(hints.start, float) or hints.seconds is None:
        return True
    is_plain = seconds_in(unit) == hints.seconds and not hints.wants_dates
    return is_plain and (hints.column is not None or hints.prefers == "numbers")


def _counts(table: Table, column: int, unit: str) -> list[int] | None:
    """Whole numbers that can be the place of a day, week, month or quarter in a year."""
    counts = []
    for cell in table.codes(column):
        match = re.fullmatch(r"(?i)(?:week|wk|k?w|q|m)? ?(\d{1,3})", cell)
        count = int(match[1]) if match else month_named(cell) if unit == "month" else None
        if count is None or not 0 < count <= _TURNS[unit][-1][1]:
            return None
        counts.append(count)
    return counts


def refuse_turns(table: Table, column: int, numbers: Array) -> None:
    """Weeks 51, 52, 1, 2 must not be sorted, and the days of a month are no times."""
    unit = heading(table.header[column]).unit
    steps = np.diff(numbers)
    is_rising = 2 * (steps > 0).sum() >= np.count_nonzero(steps)
    back = np.flatnonzero(steps < 0 if is_rising else steps > 0)
    if not 0 < len(back) <= len(steps) / 3:
        return
    usual = np.median(np.abs(steps))
    for row in back.tolist():
        low, high = sorted(numbers[row : row + 2])
        if low <= usual and any(
            least - usual < high <= most for least, most in _TURNS.get(unit, [])
        ):
            fault = f"follows {numbers[row]:g}, as if the count of {unit}s began again"
            remedy = "Add a column for the year (and the month), or give whole dates."
            raise table.bad(row + 1, column, fault, remedy)
