"""Counts from a table, on the model's time axis."""

import datetime as dt
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.resources.abc import Traversable
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from episweep_engine import Array, InputError, Model
from episweep_engine.formats import (
    DAY,
    Hints,
    Table,
    Times,
    foreign_unit,
    heading,
    name_disorder,
    one_date,
    parse_table,
    periods,
    read_table,
    read_times,
    repeated,
    seconds_in,
)

from .alignment import aligned

# `importlib.resources` types a package's files as Traversable; those on disk are paths.
Data: TypeAlias = str | PathLike[str] | Traversable | pd.DataFrame | xr.Dataset
Moment = float | str | dt.date | np.datetime64

# Reports a week apart in a row, among daily rows that are empty or 0, that show weekly reporting. A
# judgement: sporadic cases seldom fall so, and seldom come `_BATCH` at a time.
_WEEKLY = 3
_BATCH = 5


@dataclass(frozen=True)
class Counts:
    values: Array
    """By series and time; NaN where nothing was reported."""
    times: Array
    opens: Array
    """When the period that ends at each time began."""
    dates: Array | None
    origin: str
    places: list[str]


@dataclass(frozen=True)
class Timing:
    """What the user says of the counts' times. None leaves a choice to the table."""

    column: str | None = None
    start: Moment | None = None
    dates: str | None = None
    period: float | str | None = None


def read_counts(
    table: Table, model: Model, is_incidence: Mapping[str, bool], timing: Timing
) -> tuple[Counts, Model]:
    """The counts in the columns named, and the model with its tables on the same calendar."""
    observed = [table.column(str(name)) for name in is_incidence]
    start, hints = timing.start, Hints(model.time_unit, timing.column or None, None, timing.dates)
    hints = replace(hints, start=_start(start, timing.dates), period=_period(timing.period, hints))
    if model.series:
        hints = replace(hints, prefers="dates" if model.time_zero else "numbers")
    times = _in_periods(table, read_times(table, hints, observed), hints)
    if isinstance(start, str) and times.spelling:
        # A week or a month is one of the table's own calendar.
        hints = replace(hints, start=one_date(start, times.spelling) or hints.start)
    order = np.argsort(times.marks, kind="stable")
    if (repeats := np.flatnonzero(np.diff(times.marks[order]) == 0)).size:
        first, second = order[repeats[0] : repeats[0] + 2]
        raise InputError(
            f"{repeated(table, times, first, second, range(len(table.header)))}. Keep one row for "
            "each time, by choosing a group or adding them up, or name another column with `time`."
        )
    name_disorder(table, times.marks, range(len(table)))
    if len(order) < 2:
        raise InputError(f"{table.origin} has one row. A fit needs counts at several times.")
    values = [table.numbers(each, missing=True) for each in observed]
    for column, counts, incidence in zip(observed, values, is_incidence.values(), strict=True):
        table.refuse_codes(column, counts)
        if incidence:
            _doubt_incidence(table, column, counts, times, order, hints)
    if any(is_incidence.values()):
        opens, closes = periods(table, times, order, hints)
    else:
        opens = closes = times.marks[order]
    places = [table.place(row) for row in order]
    opens, closes, model = aligned(table, places[0], times, opens, closes, model, hints)
    dates = times.marks[order].astype(np.int64).astype("datetime64[s]") if times.dated else None
    return Counts(np.array(values)[:, order], closes, opens, dates, table.origin, places), model


def _in_periods(table: Table, times: Times, hints: Hints) -> Times:
    """Numbers are in the model's unit. Under another unit's name, `period` can make them that."""
    text = table.header[times.columns[0]]
    if not (unit := foreign_unit(table, times, hints)):
        return times
    if hints.period and hints.has_period(unit) and 1 in np.diff(np.unique(times.marks)):
        start = hints.start if isinstance(hints.start, float) else 0.0
        return replace(times, marks=start + (times.marks - start) * hints.period)
    if not hints.period:
        table.tell(
            f"{table.origin}: the numbers under {text!r} are read in the model's time_unit, "
            f'{hints.time_unit}. If they count {unit}s, give period="{unit}".'
        )
    return times


def _doubt_incidence(
    table: Table, column: int, counts: Array, times: Times, order: Array, hints: Hints
) -> None:
    name, counts = table.header[column], counts[order]
    is_total = any(word.startswith("cum") or word == "total" for word in heading(name).words)
    if is_total and not (np.diff(counts) < 0).any():
        table.tell(
            f"{table.origin}: {name!r} never falls, yet is fitted as new cases. If it is a running "
            "total, add a counter to the model and observe its prevalence."
        )
    days = times.marks[order] * (1 if times.dated else hints.seconds or DAY) / DAY
    if np.median(np.diff(days)) == 1 and not hints.period:
        rows = np.flatnonzero(counts > 0)
        is_batch = (counts[rows[1:]] >= _BATCH) & (np.diff(rows) == 7)
        is_batch &= np.diff(days[rows]) == 7
        run = min(_WEEKLY, max(len(is_batch), 2))
        if starts := [at for at in range(len(is_batch)) if is_batch[at : at + run].sum() == run]:
            table.tell(
                f"{table.place(order[rows[starts[0] + 1]])}: from here {name!r} is reported once a "
                "week, among daily rows, and each report is fitted as one day's. If they are "
                "weekly totals, remove the rows between them."
            )


def as_table(data: Data, sheet: str | None, decimal: str | None) -> Table:
    """Data in memory goes through the same reader as a file, so both mean the same."""
    if isinstance(data, str | PathLike):
        return read_table(data, sheet=sheet, decimal=decimal)
    if isinstance(data, xr.Dataset):
        if len(data.dims) != 1:
            raise InputError(
                f"The data has the dimensions {', '.join(map(str, data.dims)) or 'none'}. "
                "Select along all but time."
            )
        data = data.drop_vars([k for k, each in data.variables.items() if not each.dims])
        data = data.to_dataframe()
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"The data is a {type(data).__name__}. Give a path, a DataFrame or a Dataset."
        )
    if isinstance(data.index, pd.PeriodIndex):
        ends = {
            "period_start": data.index.start_time,
            "period_end": data.index.end_time.normalize(),
        }
        data = data.reset_index(drop=True).assign(**ends)
    if data.index.name is None and isinstance(data.index, pd.DatetimeIndex):
        data = data.rename_axis("date")
    # An index of dates, periods or labels is the time, unlike one that only numbers the rows.
    names = [name for name in data.index.names if name is not None]
    has_own_index = any(name not in data for name in names) or (
        not names and data.index.dtype.kind == "O"
    )
    return parse_table(data.to_csv(index=has_own_index), "the data", decimal=".")


def _start(start: Moment | None, dates: str | None) -> float | dt.datetime | None:
    if start is None:
        return None
    with suppress(TypeError, ValueError):
        if isinstance(start, dt.date | np.datetime64):
            start = pd.Timestamp(start).isoformat()
        if date := one_date(str(start).removesuffix(".0"), dates):
            return date
        if np.isfinite(number := float(str(start))):
            return number
    with suppress(TypeError, ValueError):
        return dt.datetime.fromisoformat(str(start))
    raise InputError(f"start is {start!r:.60}. Give a number, or a date such as 2024-01-31.")


def _period(period: float | str | None, hints: Hints) -> float | None:
    if period is None:
        return None
    if isinstance(period, str) and (seconds := seconds_in(period)):
        if hints.seconds is None:
            raise InputError(f"period is {period!r}, so the model needs a time_unit. Add one.")
        return seconds / hints.seconds
    with suppress(TypeError, ValueError):
        if not isinstance(period, bool) and 0 < (length := float(period)) < np.inf:
            return length
    raise InputError(
        f"period is {period!r:.60}. Give a positive time in the model's unit, or one of hour, day, "
        "week, month, quarter and year."
    )
