"""`fit`: its steps in order, and its result."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from episweep_engine import InputError, Model, result_label, warn

from ...design.axes import input_label
from ...store.wording import attrs_of, model_key_attrs, name_attrs
from .data import Data, Moment, Timing
from .intervals import LEVEL, Intervals, intervals
from .losses import LossName
from .posing import Posed, Source, pose
from .search import Minimum, Problem, search

_OURS = (
    *("loss", "lower", "upper", "observed", "fitted", "dispersion"),
    *("input", "series", "time", "date"),
)


def fit(
    model: Model | str | PathLike[str],
    data: Data,
    *,
    observe: Mapping[str, str],
    estimate: Mapping[str, tuple[float, float]],
    loss: LossName | None = None,
    inputs: Mapping[str, float] | xr.Dataset | None = None,
    time: str | None = None,
    start: Moment | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    period: float | str | None = None,
) -> xr.Dataset:
    """Estimate parameters, initial values and baselines from counts, with no starting guess.

    Args:
        model: A model, the name of a built-in one, or the path of a model file.
        data: The path of a table, a DataFrame or a Dataset. Gaps are allowed.
        observe: What each column counts: "incidence(beta*S*I/N)" or "prevalence(I)".
        estimate: The range (low, high) in which to look for each input.
        loss: "least-squares", "poisson" or "negative-binomial". Default: the negative binomial for
            counts, and least squares for other values. The attribute `loss` records it.
        inputs: Numbers for other inputs.
        time: The column of times or dates, if its name does not show it.
        start: The number or date at which the model's time is 0.
        sheet, decimal, dates: For a file that leaves them in doubt: the sheet of a workbook, the
            decimal mark, and how dates are spelt, such as "day-first" or "mmwr-weeks".
        period: The length of a reporting period, where the spacing of the rows does not give it:
            a time in the model's unit, or a word such as "week".

    Returns:
        One variable for each estimate, `loss`, 95% intervals from `lower` to `upper` along
        `input`, and `observed` and `fitted` along `series` and `time`. The estimates are a
        design: `simulate(model, result[["beta", "S_0"]])`.
    """
    source = Source(data, sheet, decimal, Timing(time, start, dates, period))
    posed = pose("fit", model, source, observe, estimate, _range, loss, inputs)
    problem = Problem(posed.curves, posed.estimates, posed.fixed, posed.seen)
    with np.errstate(all="ignore"):
        minima = search(problem, posed.loss, is_default=loss is None)
        spread = intervals(problem, minima)
    for message in spread.warnings:
        warn(message)
    return _dataset(posed, problem, minima[0], spread, observe)


def summary(result: xr.Dataset) -> str:
    """A fit as a few lines of plain text."""
    names = [str(name) for name in result["input"].values]
    width = max(map(len, [*names, "dispersion"]))
    lines = [f"{'':{width}}  {'estimate':>12}  {LEVEL:.0%} interval"]
    for name, low, high in zip(names, result["lower"].values, result["upper"].values, strict=True):
        lines.append(f"{name:{width}}  {float(result[name]):12.6g}  {low:.6g} to {high:.6g}")
    if "dispersion" in result:
        lines.append(f"{'dispersion':{width}}  {float(result['dispersion']):12.6g}")
    lines.append(f"Loss: {result.attrs['loss']}")
    lines.append(
        f"{result['loss'].attrs['long_name']}: {float(result['loss']):.6g}, "
        f"from {int(result['observed'].count())} observations"
    )
    return "\n".join(lines)


def _range(label: str, ends: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(ends, str | Mapping) else ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        prior = " A named distribution is a prior, which posterior takes." * isinstance(
            ends, Mapping
        )
        raise InputError(
            f"estimate: {label} has the range {ends!r:.60}. Give two finite numbers, "
            f"(low, high), the lower first.{prior}"
        )
    return low, high


def _dataset(
    posed: Posed[tuple[float, float]],
    problem: Problem,
    best: Minimum,
    spread: Intervals,
    observe: Mapping[str, str],
) -> xr.Dataset:
    model, counts = posed.model, posed.counts
    labels = [input_label(name, _OURS) for name in problem.names]
    fitted = problem.predict(best.point[None], mesh=best.mesh).means[0]
    kind = "Sum of squares" if best.loss.name == "least-squares" else "Negative log-likelihood"
    estimates = zip(labels, problem.names, problem.values(best.point), strict=True)
    variables: dict[str, object] = {
        label: ((), value, name_attrs(model, name)) for label, name, value in estimates
    }
    variables |= {
        "loss": ((), best.value, {"long_name": kind}),
        "lower": ("input", spread.lower, {"long_name": f"Lower end of the {LEVEL:.0%} interval"}),
        "upper": ("input", spread.upper, {"long_name": f"Upper end of the {LEVEL:.0%} interval"}),
        "observed": (("series", "time"), counts.values, {"long_name": posed.kind}),
        "fitted": (("series", "time"), fitted, {"long_name": "Fitted"}),
    }
    if best.loss.name == "negative-binomial":
        variables["dispersion"] = ((), best.loss.dispersion, {"long_name": "Negative binomial k"})
    coords: dict[str, object] = {
        "input": ("input", labels, model_key_attrs(model, problem.names)),
        "series": posed.series,
        "time": ("time", counts.times, attrs_of(result_label(model, "time"))),
    }
    if counts.dates is not None:
        coords["date"] = ("time", counts.dates)
    attrs = {"loss": best.loss.name, "observe": "\n".join(observe.values())}
    return xr.Dataset(variables, coords, attrs | {"warnings": "\n".join(spread.warnings)})
