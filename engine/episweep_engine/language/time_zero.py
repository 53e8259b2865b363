"""The one date that is time 0 for all of a model's dated tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ..formats.calendar import spelt
from ..formats.series import outside_the_run
from ..model import Series, TimeZero


@dataclass(frozen=True)
class Source:
    """The table behind a series, whose times count from `zero` if it has dates."""

    origin: str
    zero: float | None
    is_stated: bool


def on_one_calendar(
    series: Mapping[str, Series],
    sources: Mapping[str, Source],
    seconds: float,
    horizon: float,
    tell: Callable[[str], None],
) -> tuple[dict[str, Series], TimeZero | None]:
    """A `start` on one table holds for those with none. Otherwise time 0 is the earliest date."""
    zeros = {name: each.zero for name, each in sources.items() if each.zero is not None}
    if not zeros:
        return dict(series), None
    stated = [name for name in zeros if sources[name].is_stated]
    leader = stated[0] if stated else min(zeros, key=zeros.__getitem__)
    zero, origin, moved = zeros[leader], sources[leader].origin, dict(series)
    is_disputed = any(zeros[name] != zero for name in stated)
    notices = {}
    for name in zeros.keys() - {*stated}:
        lag = (zeros[name] - zero) / seconds
        if lag >= max(horizon, series[leader].times[-1]):
            # On one calendar it would have no part in the run, so another year is being replayed.
            notices[sources[name].origin] = (
                f"{sources[name].origin} begins after the run, if time 0 is {spelt(zero)} as in "
                f"{origin}, so it counts from its own first date, {spelt(zeros.pop(name))}. Give "
                "it the `start` that is meant."
            )
            continue
        if lag:
            moved[name] = series[name].later_by(lag)
        if lag > 0 or is_disputed:
            notices[sources[name].origin] = (
                f"{sources[name].origin} begins on {spelt(zeros[name])}, which is time {lag:g}, "
                f"and its first value holds until then: time 0 is {spelt(zero)}, from {origin}. "
                "Give this table the `start` that is meant."
            )
    for _, notice in sorted(notices.items()):
        tell(notice)
    return moved, TimeZero(zero, bool(stated), origin, frozenset(zeros))


def name_those_outside(
    series: Mapping[str, Series],
    origins: Mapping[str, str],
    horizon: float,
    tell: Callable[[str], None],
) -> None:
    faults = (
        outside_the_run(origin, series[name].times, horizon) for name, origin in origins.items()
    )
    for fault in dict.fromkeys(filter(None, faults)):
        tell(f"{fault} Give the time or date that is time 0 as `start`, or name the `time` column.")
