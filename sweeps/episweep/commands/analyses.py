"""`episweep fit` and `episweep reproduce`."""

from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from episweep_engine import InputError

_FIT_OPTIONS = ("loss", "time", "sheet", "decimal", "dates", "period")
_PICTURES = (".png", ".pdf", ".svg")


def fit(arguments: Namespace) -> None:
    from ..analysis.fitting import estimates

    picture = arguments.output and Path(arguments.output)
    if picture and (picture.suffix.lower() not in _PICTURES or not picture.parent.is_dir()):
        raise InputError(f"-o {picture}: give a .png, .pdf or .svg file in a folder that exists.")
    given = vars(arguments)
    options = {name: given[name] for name in _FIT_OPTIONS if given[name] is not None}
    start = arguments.start
    with suppress(TypeError, ValueError):  # a date stays text
        start = float(start)
    ranges = _once("--estimate", arguments.estimate)
    fitted = estimates.fit(
        arguments.model,
        arguments.data,
        observe=_once("--observe", arguments.observe),
        estimate={name: _range(name, text) for name, text in ranges.items()},
        inputs={name: _number(name, text) for name, text in _once("--set", arguments.set).items()},
        start=start,
        **options,
    )
    print(estimates.summary(fitted))
    if picture:
        from .. import plot

        plot.fit(fitted).savefig(picture)
        print(f"Wrote {picture}")


def _once(flag: str, pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, text in pairs:
        if name in found:
            raise InputError(f"{flag} names {name!r} twice. Remove one.")
        found[name] = text
    return found


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name}: {text!r} is not a number. Write it like 0.25 or 1e5.") from None


def _range(name: str, text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise InputError(f"--estimate {name}={text}: give a range, such as {name}=0.1:2")
    return _number(name, low), _number(name, high)


def reproduce(arguments: Namespace) -> None:
    from ..papers import reproduce

    print(reproduce(arguments.name, arguments.output))
