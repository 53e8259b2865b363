"""What a pilot saves in a large sweep, and whether its answers are those of cases solved alone."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

import episweep as es
from episweep_engine import Model, Settings
from episweep_engine.solving import Learner

from .control import CONTROLLED
from .designs import along_case, varied
from .measuring import Cells, best_of, scaled
from .published.catalogue import load_problems
from .tables import amount

_CHECKED = 256
_RTOL = 1e-4
_CLOSE_RTOL = 1e-5
# Those whose boxes take seconds, and not many minutes.
_CONSTRAINED = (
    "beds_sir_long",
    "doses_five_ages_stock",
    "epirecipes_flatten",
    "epirecipes_lockdown",
    "epirecipes_vaccine",
    "epirecipes_vaccine_flat",
    "icu_seir_long",
    "least_peak_sir",
    "least_peak_sir_counts",
)


def jobs(scale: float) -> Iterator[tuple[str, Model, xr.Dataset]]:
    """Each design has one dimension, `case`, and any first part of it is a fair sample."""
    many, sveitr = scaled(65_536, scale), es.load_model("sveitr")
    betas = np.random.default_rng(0).permutation(np.linspace(0.21, 1.2, many))
    yield "`sveitr` over `beta`", sveitr, along_case({"beta": betas})
    if scale < 0.1:
        return
    for name in CONTROLLED:
        model = es.load_model(name)
        yield f"`{name}`", model, along_case(varied(model, many, factor=1.3))
    yield "`sveitr`, a table", sveitr, along_case(varied(sveitr, many))
    cases = varied(sveitr, many, factor=1.3)
    for name in (name for name in cases if name.endswith("_max")):
        cases[name] *= np.random.default_rng(list(name.encode())).integers(2, size=many)
    yield "`sveitr`, strategies", sveitr, along_case(cases)
    for name, problem in load_problems().items():
        if problem.is_smooth or name in _CONSTRAINED:
            count = scaled(32_768 if problem.is_smooth else 4096, scale)
            box = es.sample(problem.box, count, "sobol", seed=1)
            cases = {label: box[label].values for label in problem.box}
            yield f"`{name}`", es.load_model(problem.path), along_case(cases)


def sweeps(scale: float) -> list[Cells]:
    return [_row(*job) for job in jobs(scale)]


def _row(name: str, model: Model, design: xr.Dataset) -> Cells:
    count, quiet = design.sizes["case"], {"workers": 1, "progress": False}
    close = es.optimize(model, design.head(case=_CHECKED), pilot=False, rtol=_CLOSE_RTOL, **quiet)
    seconds, ds = best_of(lambda: es.optimize(model, design, **quiet), 2)
    some = max(count // 16, min(count, _CHECKED))
    inputs = {str(label): each.values[:some] for label, each in design.items()}
    plain_seconds, plain = best_of(
        lambda: Learner(model, Settings()).solve_plainly(inputs, some), 2
    )
    rate = (ds["status"] == es.Status.OK).sum().item() / seconds
    plain_rate = (plain["status"] == es.Status.OK).sum() / plain_seconds
    errors = _errors(model, ds.head(case=_CHECKED), close)
    learnt = json.loads(ds.attrs["pilot"])
    return Cells(
        {
            "Sweep": name,
            "Cases": f"{count:,}",
            "`ok` cases/s": amount(rate),
            "Over unpredicted": amount(rate / plain_rate, "times"),
            "Basins": str(learnt["basins"]),
            "Within `rtol`": f"{amount(100 * np.mean(errors <= _RTOL), '%')} of {len(errors)}",
            "Worst": f"{errors.max():.0e}",
        }
    )


def _errors(model: Model, ds: xr.Dataset, close: xr.Dataset) -> np.ndarray:
    """For the cases that are `ok` in both. One that is cheaper than the close search has none."""
    excess = ((ds["cost"] - close["cost"]) / abs(close["cost"])).values
    outputs = [abs(ds[each.name] / close[each.name] - 1).values for each in model.outputs]
    errors = np.where(excess < -_RTOL, 0.0, np.fmax.reduce([abs(excess), *outputs]))
    return errors[~np.isnan(excess)]
