"""`episweep fit`, `posterior` and `reproduce`."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from episweep_engine import InputError

if TYPE_CHECKING:
    import xarray as xr

_FIT_OPTIONS = ("loss", "time", "sheet", "decimal", "dates", "period")
_PICTURES = (".png", ".pdf", ".svg")


def fit(arguments: Namespace) -> None:
    from ..analysis.fitting import estimates

    paths = _outputs([arguments.output] if arguments.output else [], _PICTURES)
    fitted = estimates.fit(arguments.model, arguments.data, **_keywords(arguments, _range))
    print(estimates.summary(fitted))
    _write(fitted, paths)


def posterior(arguments: Namespace) -> None:
    from ..analysis.fitting import posterior

    paths = _outputs(arguments.output, (".csv", *_PICTURES))
    if any(path.resolve() == Path(arguments.data).resolve() for path in paths):
        raise InputError(f"-o {arguments.data} would replace the counts. Choose another name.")
    keywords = _keywords(arguments, _prior) | {"n": arguments.n, "seed": arguments.seed}
    draws = posterior.posterior(arguments.model, arguments.data, **keywords)
    print(posterior.summary(draws))
    if draws.attrs["converged"]:
        _write(draws, paths)
        return
    _write(draws, [path for path in paths if path.suffix.lower() in _PICTURES])
    if tables := [str(path) for path in paths if path.suffix.lower() not in _PICTURES]:
        raise InputError(
            f"{', '.join(tables)} was not written, since a table cannot say that its draws have "
            "not converged. Narrow the priors, or fix an input with --set."
        )


def _keywords(arguments: Namespace, read: Callable[[str, str], object]) -> dict[str, Any]:
    given, start = vars(arguments), arguments.start
    with suppress(TypeError, ValueError):  # a date stays text
        start = float(start)
    estimates, fixed = _once("--estimate", arguments.estimate), _once("--set", arguments.set)
    return {name: given[name] for name in _FIT_OPTIONS if given[name] is not None} | {
        "observe": _once("--observe", arguments.observe),
        "estimate": {name: read(name, text) for name, text in estimates.items()},
        "inputs": {name: _number(name, text) for name, text in fixed.items()},
        "start": start,
    }


def _outputs(names: Iterable[str], kinds: Sequence[str]) -> list[Path]:
    paths = [Path(name) for name in names]
    for path in paths:
        if path.suffix.lower() not in kinds or not path.parent.is_dir():
            listed = f"{', '.join(kinds[:-1])} or {kinds[-1]}"
            raise InputError(f"-o {path}: give a {listed} file in a folder that exists.")
    return paths


def _write(result: "xr.Dataset", paths: Iterable[Path]) -> None:
    for path in paths:
        if path.suffix.lower() in _PICTURES:
            from .. import plot

            plot.fit(result).savefig(path)
        else:
            from ..report.export import export

            # As a table of cases, whose every column is an input.
            export(result.reset_coords(drop=True).rename(sample="case"), path)
        print(f"Wrote {path}")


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


def _prior(name: str, text: str) -> object:
    kind, _, rest = text.partition(":")
    if "=" not in rest:
        if kind[:1].isalpha():
            raise InputError(
                f"--estimate {name}={text}: name the distribution's numbers, such as "
                f"{name}=log-uniform:low=0.1,high=2"
            )
        return _range(name, text)
    pairs = (part.partition("=")[::2] for part in rest.split(","))
    keys = _once(f"--estimate {name}", ((key.strip(), value) for key, value in pairs))
    return {"distribution": kind} | {key: _number(name, value) for key, value in keys.items()}


def reproduce(arguments: Namespace) -> None:
    from ..papers import reproduce

    print(reproduce(arguments.name, arguments.output))
