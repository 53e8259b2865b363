"""The sweeps on which rules are measured: the published problems, and every other kind we solve."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

import episweep as es
from episweep_engine import Model, resolve_inputs
from episweep_engine.solving import Tuning

from ..control import CONTROLLED, PROBLEMS
from ..designs import along_case, varied
from ..measuring import scaled
from ..published.catalogue import Problem, load_problems

_BOX_CASES = 128
# These boxes have fewer cases, so that each takes about ten seconds at most.
_SLOW_BOXES = {
    "campus_testing": 96,
    "doses_five_ages": 1,
    "hiv_adams_400": 0,
    "new_jersey_lockdown": 8,
    "park_ramirez": 64,
    "penicillin": 0,
    "seasonal_critical_care": 16,
    "usa_nine_ages_weekly": 32,
}
# One case of these takes several seconds or more.
_LEFT_OUT = ("five_incubations", "new_jersey_doses", "vietnam_63_provinces")


@dataclass(frozen=True)
class Workload:
    name: str
    model: Model
    design: object
    keywords: dict[str, object] = field(default_factory=dict)
    tuning: Tuning = field(default_factory=Tuning)
    """What the rules are measured against."""


def _published(problem: Problem, scale: float) -> Workload:
    """The model's own values, its points, and the first cases of its box."""
    model, count = es.load_model(problem.path), _SLOW_BOXES.get(problem.name, _BOX_CASES)
    own, box = resolve_inputs(model, {}), es.sample(problem.box, _BOX_CASES, "sobol", seed=0)
    points = [{}, *(point.inputs for point in problem.points)]
    names = dict.fromkeys([*problem.box, *(name for point in points for name in point)])
    cases = {}
    for name in names:
        sampled = box[name].values if name in box else np.full(_BOX_CASES, own[name])
        listed = [point.get(name, own[name]) for point in points]
        cases[name] = np.r_[listed, sampled[: scaled(count, scale, 0)]]
    return Workload(problem.name, model, along_case(cases))


def workloads(scale: float) -> Iterator[Workload]:
    def sample(count: int, **ranges: tuple[float, float]) -> xr.Dataset:
        return es.sample(ranges, scaled(count, scale), seed=1)

    def small(name: str, design: object, remark: str = "", **keywords: object) -> Workload:
        return Workload(name + remark, es.load_model(PROBLEMS / f"{name}.toml"), design, keywords)

    yield small("narrow_well", {}, starts=3)
    if scale < 0.1:
        return
    for name in CONTROLLED:
        model = es.load_model(name)
        yield Workload(name, model, along_case(varied(model, scaled(10_000, scale), seed=1)))
    published = load_problems()
    yield from (
        _published(each, scale) for each in published.values() if each.name not in _LEFT_OUT
    )

    beds = sample(128, beds=(0.002, 0.008), beta=(0.35, 0.5))
    stocks = sample(32, stock=(1e5, 3e5), b=(0.025, 0.04), old=(0.03, 0.06))
    yield small("hospital_beds", beds)
    yield small("three_groups", stocks)
    yield small("campaign_ten_ages", sample(128, q=(6, 9), doses=(5e3, 15e3)))
    gaff_schaefer = es.load_model(published["sir_gaff_schaefer"].path)
    yield Workload("sir_gaff_schaefer, wide bounds", gaff_schaefer, {"u1_max": [1, 1e6], "B2": 1})
    yield small("season_budget", sample(16, beta=(1.2, 1.4), budget=(9, 11)))
    yield small("alarm", sample(16, level=(0.1, 0.25), fine=(2, 12)))
    horizons = sample(1000, beta=(0.2, 0.3), harm=(1, 6), horizon=(100, 200))
    yield small("suppress_or_mitigate", horizons)
    yield small("culling", {"horizon": [1.7, 3.3, 6.1]})
    yield small("transfer", {"common": [0, 1e5, 1e9], "level": [0, 1e5, 1e8]})
    yield Workload(
        "measles_ages",
        es.load_model("measles_ages"),
        sample(32, doses=(1e4, 8e4), beta=(0.1, 0.16)),
    )

    sveitr = es.load_model("sveitr")
    stiff = varied(sveitr, scaled(64, scale), seed=2)
    stiff["sigma"] = np.geomspace(10, 1e7, len(stiff["sigma"]))
    yield Workload("sveitr, stiff", sveitr, along_case(stiff))
    yield small("seir_vaccination", {"u_max": np.geomspace(1, 1e6, 16)}, ", wide bounds")
    yield small("hospital_beds", beds, ", fixed steps", steps=200)
    yield small("three_groups", stocks, ", one start", starts=1)
    times = np.linspace(0, 200, 201)
    doses = {"v1": 0 * times, "v2": 0 * times, "v3": np.where(times < 55, 0.03, 0)}
    guess = xr.Dataset({name: ("time", each) for name, each in doses.items()}, {"time": times})
    yield small("three_groups", stocks, ", from a guess", starts=1, guess=guess)
    yield Workload(
        "sveitr, across", sveitr, sample(64, beta=(0.4, 1.0)), {"across": "sample", "risk": 0.8}
    )
    yield small("hospital_beds", sample(8, beta=(0.38, 0.42)), ", across", across="sample")
    yield small("flatten_the_curve", sample(8, beta=(0.45, 0.55)), ", across", across="sample")
    seasonal = _published(published["seasonal_critical_care"], scale)
    winters = sample(8, winter=(2.1, 2.3))
    yield Workload(f"{seasonal.name}, across", seasonal.model, winters, {"across": "sample"})
    # No large model has many basins and is also quick enough, so a small one is treated as large.
    capped = _published(published["icu_seir_long"], scale)
    yield replace(capped, name=f"{capped.name}, as if large", tuning=Tuning(few_variables=0))
