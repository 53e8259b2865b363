"""`episweep fit` and `episweep reproduce`."""

from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from episweep_engine.errors import InputError

_PICTURES = (".png", ".pdf", ".svg")


def fit(arguments: Namespace) -> None:
    from ..analysis import fitting

    picture = arguments.output and Path(arguments.output)
    if picture and (picture.suffix.lower() not in _PICTURES or not picture.parent.is_dir()):
        raise InputError(f"-o {picture}: give a .png, .pdf or .svg file in a folder that exists.")
    options: dict[str, Any] = {"loss": arguments.loss} if arguments.loss else {}
    start = arguments.start
    with suppress(TypeError, ValueError):  # a date stays text
        start = float(start)
    ranges = _once("--estimate", arguments.estimate)
    fitted = fitting.fit(
        arguments.model,
        arguments.data,
        observe=_once("--observe", arguments.observe),
        estimate={name: _range(name, text) for name, text in ranges.items()},
        inputs={name: _number(name, text) for name, text in _once("--set", arguments.set).items()},
        time=arguments.time,
        start=start,
        **options,
    )
    print(fitting.summary(fitted))
    if picture:
        _draw(fitted, picture)


def _draw(fitted: Any, picture: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    from .. import plot

    plot.fit(fitted)
    pyplot.savefig(picture)
    pyplot.close()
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
