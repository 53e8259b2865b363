"""The rows of a time table or a schedule, in the order of time, and when each takes effect."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..inputs import Array
from .calendar import Hints, Times
from .dates import MONTHS_IN
from .headings import heading
from .periods import periods
from .tables import Table
from .time_column import foreign_unit, name_disorder


class Course(NamedTuple):
    rows: Array
    marks: Array


def course(
    table: Table,
    times: Times,
    hints: Hints,
    rows: Sequence[int],
    *,
    steps: bool,
    groups: Collection[int] = (),
) -> Course:
    """With `steps`, a value holds from the opening of its own period.

    Repeated times are refused if one of the columns `groups` tells their rows apart.
    """
    order = np.array(rows)
    spacings = np.diff(times.marks[order])
    if (spacings < 0).all():
        order = order[::-1]
    elif (spacings < 0).any():
        order = order[np.argsort(times.marks[order], kind="stable")]
    marks = times.marks[order]
    if (repeats := np.flatnonzero(np.diff(marks) == 0)).size:
        _name_repeats(table, times, order, repeats, steps, groups)
    name_disorder(table, times.marks[rows], rows)
    named = heading(table.header[times.columns[0]])
    if unit := foreign_unit(table, times, hints):
        table.tell(
            f"{table.origin}: the times are read in the model's time_unit, {hints.time_unit}. If "
            f"they count {unit}s, convert them."
        )
    if times.side == "end" and not named.side and named.unit not in MONTHS_IN:
        if steps and len(order) > 2:
            table.tell(
                f"{table.origin}: each value holds from the last day of its month. If it is that "
                'of the month itself, head the column "month".'
            )
    elif steps and times.periods is not None:
        marks, closes = times.periods[order].T
        if times.is_bounded and (gaps := np.flatnonzero(closes[:-1] < marks[1:])).size:
            table.tell(
                f"{table.place(order[gaps[0]])}: this value holds past its end, until the next row "
                "starts. Add a row for the time between them."
            )
    elif steps and times.side == "end":
        _, first, which = np.unique(marks, return_index=True, return_inverse=True)
        opens, closes = periods(table.quiet(), times, order[first], hints)
        marks = np.append(opens[0], closes[:-1])[which]
    return Course(order, marks)


def outside_the_run(origin: str, times: Sequence[float] | Array, horizon: float) -> str:
    """What to say of a table that has no row within the run, or else nothing."""
    if len(times) < 2 or (times[0] < horizon and times[-1] >= 0):
        return ""
    return (
        f"{origin} lies outside the run: its times are {times[0]:g} to {times[-1]:g}, and the "
        f"run is from 0 to {horizon:g}, so one value holds throughout."
    )


def repeated(table: Table, times: Times, first: int, second: int, others: Collection[int]) -> str:
    """The place of a time that repeats, and the column that tells its rows apart, if any does."""
    one, two = table.rows[first], table.rows[second]
    when = " ".join(two.cells[at] for at in times.columns)
    text = f"{table.place(second)}: the time {when!r} is there more than once (line {one.line})"
    apart = [at for at in others if one.cells[at] != two.cells[at] and table.is_text(at)]
    return f"{text}, with another {table.header[apart[0]]!r}" if apart else text


def _name_repeats(
    table: Table, times: Times, order: Array, repeats: Array, steps: bool, groups: Collection[int]
) -> None:
    first, second = order[repeats[0]], order[repeats[0] + 1]
    _, counts = np.unique(times.marks[order], return_counts=True)
    if 2 * (counts > 1).sum() > len(counts) and counts[0] > 1:
        for at in groups:
            cells = table.texts(at)
            if len({(times.marks[row], cells[row]) for row in order}) == len(order) > len({*cells}):
                raise InputError(
                    f"{repeated(table, times, first, second, [at])}. Keep the rows of one group, "
                    "or add them up for each time."
                )
    # A number that is written twice is how a jump is drawn between straight lines.
    if steps or times.dated or counts.max() > 2 or counts.min() > 1:
        effect = "only the last of them counts" if steps else "the value jumps there"
        table.tell(
            f"{repeated(table, times, first, second, groups)}, so {effect}. Keep one row for each "
            "time."
        )
