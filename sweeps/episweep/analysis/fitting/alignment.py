"""Where time 0 lies: one date for a fit's counts and for its model's tables."""

import datetime as dt
from dataclasses import replace

import numpy as np

from episweep_engine import Array, InputError, Model
from episweep_engine.formats import (
    DAY,
    UNEVEN,
    Hints,
    Table,
    Times,
    date_at,
    heading,
    moment,
    seconds_in,
    spelt,
)


def aligned(
    table: Table, place: str, times: Times, opens: Array, closes: Array, model: Model, hints: Hints
) -> tuple[Array, Array, Model]:
    """The periods in the model's time, and the model with its tables counted from the same date."""
    start, scale = hints.start, (hints.seconds or 1) if times.dated else 1
    if start is not None and isinstance(start, dt.datetime) != times.dated:
        kind, remedy = "times are numbers", "Give a number"
        if times.dated:
            kind, remedy = "times are dates", "Write it as 2024-01-31"
        raise InputError(f"start is {start}, and the data's {kind}. {remedy}.")
    zero = moment(start) if isinstance(start, dt.datetime) else start
    if times.doubt and (zero is not None or model.time_zero):
        table.tell(times.doubt)
    if times.dated:
        _doubt_months(table, times, opens, closes)
    if times.dated and model.time_zero:
        zero, model = _shared_zero(table, times, opens, zero, model, scale)
    elif zero is None:
        zero = opens[0] if times.dated else min(opens[0], 0)
        if opens[0] - zero > max(closes[-1] - opens[0], 0) and not model.series:
            table.tell(
                f"{place}: the counts begin at time {opens[0]:g}, long after the model's time 0. "
                "Give the time that the initial values belong to as `start`."
            )
        elif _was_counted(table, times, hints):
            table.tell(
                f"{place}: time 0 is {spelt(zero)}, when this row begins, and not New Year. To "
                "choose, give a date as `start`, or start=0 to count from the year's beginning."
            )
    is_dated_end = times.dated and times.side == "end" and start is not None
    if is_dated_end and _is_an_edge(zero + DAY, opens, closes):
        # Like the rows' own dates, this one is the last day of a period.
        zero += DAY
    opens, closes = (opens - zero) / scale, (closes - zero) / scale
    # A first period that is a little short, as a February is, still begins at the start.
    if opens[0] < 0 and closes[0] >= (1 - UNEVEN) * (closes[0] - opens[0]) and not times.side:
        opens[0] = 0
    if opens[0] < 0:
        own = model.time_zero
        given = f", {spelt(zero)} in {own.origin}" if own and start is None else ""
        raise InputError(
            f"{place}: this count is from before the start{given}. Give an earlier `start`, or "
            "remove the row."
        )
    _name_tables_outside(table, model, opens[0], closes[-1])
    return opens, closes, model


def _was_counted(table: Table, times: Times, hints: Hints) -> bool:
    """Whether the weeks or months of one year could as well be meant as the model's own times."""
    if len(times.columns) != 2 or times.is_bounded:
        return False
    counts, years = ({*table.codes(at)} for at in times.columns)
    is_own = seconds_in(heading(table.header[times.columns[0]]).unit) == hints.seconds
    return is_own and len(years) == 1 and all(c.isdecimal() and int(c) > 1 for c in counts)


def _is_an_edge(at: float, opens: Array, closes: Array) -> bool:
    if closes[0] - opens[0] > 27 * DAY and date_at(closes[0]).day == 1:
        return date_at(at).day == 1
    return bool(closes[0] > opens[0] and (opens[0] - at) % (closes[0] - opens[0]) == 0)


def _doubt_months(table: Table, times: Times, opens: Array, closes: Array) -> None:
    if not times.side and opens[0] < closes[0] and all(date_at(at).day == 1 for at in closes):
        table.tell(
            f"{table.origin}: each count is read as that of the time before its date. If the dates "
            'name months, head the column "month", or give period="month".'
        )


def _shared_zero(
    table: Table, times: Times, opens: Array, stated: float | None, model: Model, scale: float
) -> tuple[float, Model]:
    own = model.time_zero
    assert own is not None
    if stated is not None and own.is_stated:
        if stated != own.moment:
            table.tell(
                f"Time 0 is {spelt(stated)} for the counts and {spelt(own.moment)} for "
                f"{own.origin}, so their dates do not line up. Give both the same `start`."
            )
        return stated, model
    if stated is None and not times.side and opens[0] < own.moment == times.marks.min():
        # A period that ended at time 0 would lie outside the run, so these dates begin periods.
        if own.moment - opens[0] > DAY:
            table.tell(
                f"{table.origin} and {own.origin} both begin on {spelt(own.moment)}, which is time "
                "0, so each count is read as that of the period from its date. To say which, head "
                'the column "period_start" or "period_end".'
            )
        return opens[0], model
    zero = stated if stated is not None else own.moment
    if stated is None and not own.is_stated:
        zero = min(zero, opens[0])
        if opens[0] > zero:
            table.tell(
                f"Time 0, to which the initial values belong, is {spelt(zero)}, the first date in "
                f"{own.origin}. The counts begin on {spelt(opens[0])}. To choose a date, give it "
                "as the `start` of that table."
            )
    if zero == own.moment:
        return zero, model
    table.tell(
        f"Time 0 is {spelt(zero)} in this fit, and {own.origin} is read on that calendar. Other "
        f"runs count from its first date, {spelt(own.moment)}: give it start = {spelt(zero)}."
    )
    lag = (own.moment - zero) / scale
    series = {
        k: each.later_by(lag) if k in own.series else each for k, each in model.series.items()
    }
    return zero, replace(model, series=series)


def _name_tables_outside(table: Table, model: Model, first: float, last: float) -> None:
    for name in sorted(model.time_zero.series if model.time_zero else ()):
        times = np.array(model.series[name].times)
        if len(times) > 1 and (times[0] >= last or times[-1] + np.diff(times).max() < first):
            table.tell(
                f"The table of {name} lies outside the dates of {table.origin}, so one value holds "
                "for all the counts. Check its dates and its `start`."
            )
            return
