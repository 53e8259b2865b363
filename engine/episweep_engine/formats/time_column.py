"""The one rule for which column of a table is its time, for counts, time tables and schedules."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..inputs import Array
from .calendar import (
    DAY,
    SECONDS_IN,
    UNEVEN,
    Hints,
    Times,
    date_at,
    is_dated,
    read_dates,
    seconds_in,
)
from .cells import decimal_mark
from .date_parts import from_parts, refuse_turns
from .dates import WEEKS, YEAR
from .headings import heading
from .tables import Table

# Among columns of numbers, the earlier of these is the time.
_PRECEDENCE = ("time", "date", "day", "week", "month", "quarter", "year", "hour")
# Cells that show what a column holds. A judgement: enough to outvote a mistake, and quick.
_SAMPLE = 20
# A judgement: the share of rows that may be out of order by mistake.
_SELDOM = 0.1
# Spreadsheets' counts of days from 1950 to 2100.
_SERIALS = (18264, 73051)


def read_times(
    table: Table, hints: Hints, values: Collection[int], *, leftmost: bool = False
) -> Times:
    """The time of each row, from the columns that are not `values`.

    Where running numbers and a column headed `date` both give it, the date is taken, or with
    `leftmost` whichever comes first.
    """
    times = _Columns(table, hints, values).times(leftmost)
    if times.dated and hints.seconds is None:
        raise InputError(
            f"{table.origin} holds dates, so the model needs a time_unit. "
            f"Use one of {', '.join(SECONDS_IN)}."
        )
    return times


def foreign_unit(table: Table, times: Times, hints: Hints) -> str:
    """The unit that heads a column of numbers, if it is not the model's."""
    unit = heading(table.header[times.columns[0]]).unit
    is_other = hints.seconds and seconds_in(unit) not in (None, hints.seconds)
    return unit if is_other and not times.dated else ""


def name_disorder(table: Table, marks: Array, rows: Sequence[int]) -> None:
    """A few rows out of order may be mistakes. Many were never meant to be in order."""
    steps = np.diff(marks)
    odd = min(np.flatnonzero(steps < 0), np.flatnonzero(steps > 0), key=len)
    if 0 < len(odd) <= max(1, _SELDOM * len(steps)):
        table.tell(
            f"{table.place(rows[odd[0] + 1])}: this time is out of order, and the rows have been "
            "sorted. Check it and the one before, their years above all."
        )


def holds_values(table: Table, column: int) -> bool:
    """Whether a column beside the time is more than notes, a row index or another form of time."""
    is_time = heading(table.header[column]).unit and table.header[column] != "T"
    cells = table.texts(column)[:_SAMPLE]
    return not (
        is_time
        or table.is_remarks(column)
        or is_row_index(table, column)
        or all(map(is_dated, cells))
    )


def is_row_index(table: Table, column: int) -> bool:
    cells = table.codes(column)
    counts = ([str(row + first) for row in range(len(cells))] for first in (0, 1))
    return heading(table.header[column]).counts_rows and table.has_header and cells in counts


class _Columns:
    def __init__(self, table: Table, hints: Hints, values: Collection[int]) -> None:
        self._table, self._hints = table, hints
        self._free = [at for at in range(len(table.header)) if at not in values]
        self._units = {at: heading(table.header[at]).unit for at in self._free}

    def times(self, leftmost: bool) -> Times:
        table, hints = self._table, self._hints
        if hints.column is not None:
            column = table.column(hints.column)
            parts = self._parts()
            return parts if parts and column in parts.columns else self._read(column)
        dated = [at for at in self._free if self._is_dated(at, bool(self._units[at]))]
        numbered = self._numbered(dated, leftmost)
        if numbered and (isinstance(hints.start, float) or hints.seconds is None):
            return (hints.seconds is None and self._parts()) or self._counted(numbered)
        # A date that every row shares is that of the export, and a year is only part of a date.
        full = [at for at in dated if self._varies(at) and not self._holds(at, YEAR)]
        if not (times := self._among(full) if full else self._parts()):
            return self._counted(numbered) if numbered else self._read([*dated, None][0])
        if not hints.wants_dates:
            is_plain = self._is_bare(times.columns[0], "date")
            for at in (at for at in numbered if at not in times.columns):
                word = heading(table.header[at]).words
                wins = not is_plain or word == ("time",) or (leftmost and at < times.columns[0])
                if wins and self._runs_with(at, times):
                    numbers = self._read(at)
                    epochs = times.marks - numbers.marks * (hints.seconds or 0)
                    if np.ptp(epochs) < 1:
                        return replace(numbers, epoch=epochs[0], epoch_columns=times.columns)
                    return numbers
        return times

    def _counted(self, columns: list[int]) -> Times:
        """The first of these columns of numbers, with the other end of its periods if given."""
        is_sided = heading(self._table.header[columns[0]]).side
        return (is_sided and self._bounded(columns)) or self._read(columns[0])

    def _bounded(self, columns: list[int]) -> Times | None:
        """Periods from a column of their starts and one of their ends."""
        table = self._table
        sides = {heading(table.header[at]).side: at for at in reversed(columns)}
        if not ({"start", "end"} <= sides.keys() and all(table.codes(sides["end"]))):
            return None
        first, last = self._read(sides["start"]), self._read(sides["end"])
        if (first.marks > last.marks).any():
            return None
        # The last day belongs to a period, unless the next one starts on it.
        day = DAY if first.dated else 1
        meets = np.isin(last.marks[first.marks < last.marks], first.marks).any()
        is_whole = not (last.marks % day).any()
        follows = first.dated or np.isin(last.marks + 1, first.marks).any()
        periods = np.column_stack(
            [first.marks, last.marks + day * (is_whole and follows and not meets)]
        )
        return replace(
            first, columns=first.columns + last.columns, periods=periods, is_bounded=True
        )

    def _is_bare(self, column: int, unit: str) -> bool:
        named = heading(self._table.header[column])
        return named.is_bare and named.unit == unit

    def _varies(self, column: int) -> bool:
        return len({*self._table.codes(column)}) > 1 or len(self._table) == 1

    def _holds(self, column: int, pattern: str) -> bool:
        return all(map(re.compile(pattern).fullmatch, self._table.codes(column)))

    def _sample(self, column: int) -> list[str]:
        return replace(self._table, rows=self._table.rows[:_SAMPLE]).codes(column)

    def _is_numbers(self, column: int) -> bool:
        cells = self._sample(column)
        return 2 * sum(decimal_mark(cell) is not None for cell in cells) >= len(cells)

    def _is_dated(self, column: int, may_be_coded: bool) -> bool:
        cells = self._sample(column)
        if 2 * sum(map(is_dated, cells)) >= len(cells):
            return True
        return may_be_coded and self._is_coded(column)

    def _is_coded(self, column: int) -> bool:
        """Whether numbers stand for dates: years, 202010, or a spreadsheet's count of days."""
        named, hints, cells = heading(self._table.header[column]), self._hints, self._sample(column)
        if (named.unit == "date" or "date" in named.words) and self._holds(column, r"\d{5}"):
            return not isinstance(hints.start, float)
        if not re.fullmatch(r"\d{4,6}([.,]\d+)?", cells[0]):
            return False
        coded = self._holds(column, rf"{YEAR}{'[.]?' * (named.unit == 'week')}[0-5]\d")
        if isinstance(hints.start, float) or hints.seconds is None:
            # Within one year, such codes count as plain numbers do.
            years = {cell[:4] for cell in self._table.codes(column)}
            return coded and named.unit in ("week", "month") and len(years) > 1
        if self._holds(column, r"\d{5}([.,]\d+)?"):
            days = [int(cell[:5]) for cell in self._table.codes(column)]
            coded = _SERIALS[0] <= min(days) <= max(days) < min(_SERIALS[1], 2 * min(days))
        elif self._holds(column, YEAR):
            coded = named.unit in ("year", "date")
        is_own_unit = named.unit in ("", "time") or seconds_in(named.unit) == hints.seconds
        is_in_run = is_own_unit and float(cells[0].replace(",", ".")) <= hints.horizon
        return coded and (hints.wants_dates or not is_in_run)

    def _numbered(self, dated: list[int], leftmost: bool) -> list[int]:
        """The columns of numbers that are headed as times, the likeliest first."""
        table, found = self._table, []
        for at, unit in self._units.items():
            if unit and at not in dated and self._is_numbers(at):
                is_bare, repeats = self._is_bare(at, unit), len({*table.codes(at)}) < len(table)
                if is_bare or not repeats:
                    # A capital T is more often a temperature, or those treated.
                    is_unlikely = not self._varies(at) or table.header[at] == "T"
                    place = at if leftmost else _PRECEDENCE.index(unit)
                    found.append((is_unlikely, not is_bare, place, at))
        return [rank[-1] for rank in sorted(found)]

    def _runs_with(self, column: int, dates: Times) -> bool:
        """Whether numbers count the model's time beside these dates, and are no part of them."""
        table, unit = self._table, self._units[column]
        if any(decimal_mark(cell) is None for cell in table.codes(column)):
            return False
        numbers, days = table.numbers(column), [date_at(mark) for mark in dates.marks]
        if unit == "time" and table.header[column] != "T":
            is_in_order = (np.diff(numbers) * np.diff(dates.marks) >= 0).all()
            return bool(is_in_order) and len(np.unique(numbers)) >= len(np.unique(dates.marks))
        parts = [(d.day, d.isocalendar().week, d.month) for d in days]
        part = dict(zip(("day", "week", "month"), np.array(parts).T, strict=True)).get(unit)
        # The calendars of weeks differ by one.
        if part is not None and (np.abs(numbers - part) <= (unit == "week")).all():
            return False
        steps = np.diff(dates.marks) / (self._hints.seconds or np.nan)
        return np.allclose(np.diff(numbers), steps, UNEVEN)

    def _among(self, columns: list[int]) -> Times:
        """One of several columns of dates, with the periods that the others give it."""
        table = self._table
        if bounded := self._bounded(columns):
            return bounded
        plain = [at for at in columns if self._is_bare(at, "date")]
        sided = [at for at in columns if heading(table.header[at]).side]
        # Beside `week_ending`, a plain date is that of the report.
        periodic = [at for at in sided if self._units[at] in ("week", "month", "quarter")]
        times = self._read([*periodic, *plain, *sided, *columns][0])
        others = [at for at in columns if at not in times.columns]
        if times.periods is None and (labelled := self._enclosing(times, others)):
            return labelled
        others = [at for at in others if not self._repeats(at, times)]
        if others and not (sided or (plain and not any(map(self._is_labelled, others)))):
            table.tell(
                f"{table.origin} has dates in {', '.join(table.header[at] for at in columns)}. "
                f"{table.header[times.columns[0]]!r} is taken as the time: name one with `time`."
            )
        return times

    def _repeats(self, column: int, times: Times) -> bool:
        """Whether a column gives the same times in another spelling."""
        with suppress(InputError):
            marks = read_dates(self._table.quiet(), column, self._hints).marks
            return bool((marks == times.marks).all())
        return False

    def _is_labelled(self, column: int) -> bool:
        """Whether each row has a week or a month of its own."""
        cells = self._table.codes(column)
        return self._units[column] in ("week", "month") and len({*cells}) == len(cells)

    def _enclosing(self, times: Times, others: list[int]) -> Times | None:
        """Dates with the weeks or months that stand beside them, if each has one of its own."""
        quiet = self._table.quiet()
        values = [at for at in range(len(quiet.header)) if at not in self._free]
        for calendar in WEEKS:
            columns = _Columns(quiet, replace(self._hints, dates=calendar), values)
            for other in (*others, None):
                try:
                    found = columns._parts() if other is None else columns._read(other)
                except InputError:
                    continue
                if found and found.periods is not None:
                    opens, closes = found.periods.T
                    own = len(np.unique(opens)) == len(np.unique(times.marks))
                    for side, edge in (("start", opens), ("end", closes - DAY)):
                        if own and (edge == times.marks).all():
                            used = (*times.columns, *found.columns)
                            return Times(used, times.marks, True, side, found.periods)
        return None

    def _parts(self) -> Times | None:
        return from_parts(self._table, self._units, self._hints)

    def _read(self, column: int | None) -> Times:
        table = self._table
        column = self._unheaded() if column is None else column
        named = heading(table.header[column])
        if not self._is_dated(column, True):
            if named.unit == "date" and not self._is_numbers(column):
                raise table.bad(0, column, "is not a date", "Write it as 2024-01-31.")
            numbers = table.numbers(column)
            refuse_turns(table, column, numbers)
            return Times((column,), numbers, side=named.side)
        times = read_dates(table, column, self._hints)
        is_serial = self._holds(column, r"\d{5}([.,]\d+)?")
        if is_serial and not (named.side or "date" in named.words or named.unit == "date"):
            table.tell(
                f"{table.place(0)}: {table.codes(column)[0]} is read as a spreadsheet's serial "
                f"number for {date_at(times.marks[0]):%Y-%m-%d}. If it is a plain time, give the "
                "number that is time 0 as `start`."
            )
        return times

    def _unheaded(self) -> int:
        """The first column of numbers, where no heading and no date shows the time."""
        table = self._table
        numeric = [at for at in self._free if self._is_numbers(at)]
        indices = [at for at in numeric if is_row_index(table, at)]
        others = [a for a in numeric if a not in indices and not heading(table.header[a]).is_code]
        if not (indices or others):
            raise InputError(
                f"{table.origin} has no column of times. Add one, of numbers or dates, or name it "
                "with `time`."
            )
        column = min(indices + others)
        if column in indices:
            table.tell(
                f"{table.origin} has no column headed as a time, and its first is a row index. The "
                "rows are taken to be one unit of time apart. If they are, head that column "
                '"time"; if not, name the column of times with `time`.'
            )
        elif column != self._free[0] or (len(table.header) > 2 and table.header[column]):
            table.tell(
                f"{table.origin} has no column headed as a time, so {table.header[column]!r} is "
                "taken. Name the column of times with `time`."
            )
        return column
