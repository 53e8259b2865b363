import numpy as np
import pytest
import xarray as xr
from SALib.analyze import sobol as salib

import episweep as es
from episweep.analysis import reading

RANGES = dict.fromkeys(["x1", "x2", "x3"], (-np.pi, np.pi))
# The partial variances of the Ishigami function with a = 7 and b = 0.1.
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
FIRST = np.array([V1, V2, 0]) / (V1 + V2 + V13)
TOTAL = np.array([V1 + V13, V2, V13]) / (V1 + V2 + V13)


def ishigami(ds):
    y = np.sin(ds.x1) * (1 + 0.1 * ds.x3**4) + 7 * np.sin(ds.x2) ** 2
    return ds.assign(y=y, status=xr.ones_like(y, "u1"))


def example(n=256, method="saltelli"):
    return ishigami(es.sample(RANGES, n, method))


def test_ishigami_matches_its_closed_form():
    result = es.sobol(example(2**14), "y")
    np.testing.assert_allclose(result["first"], FIRST, atol=3e-3)
    np.testing.assert_allclose(result["total"], TOTAL, atol=3e-3)


def test_indices_and_intervals_match_salib():
    ds = example(1024)
    problem = {"num_vars": 3, "names": list(RANGES)}
    theirs = salib.analyze(problem, ds.y.values, False, num_resamples=1000, seed=1)
    ours = es.sobol(ds[["y", "x3", "x1", "x2"]], "y")
    for name, key in (("first", "S1"), ("total", "ST")):
        np.testing.assert_allclose(ours[name], theirs[key], atol=1e-12)
        np.testing.assert_allclose(ours[f"{name}_upper"] - ours[name], theirs[f"{key}_conf"], 0.1)


def test_intervals_cover_the_truth_as_often_as_they_claim():
    generator, hits = np.random.default_rng(0), []
    from_b = np.vstack([np.zeros(3), np.eye(3), np.ones(3)]).astype(bool)
    for _ in range(100):
        a, b = generator.uniform(-np.pi, np.pi, (2, 500, 1, 3))
        rows = np.where(from_b, b, a).reshape(-1, 3)
        ds = xr.Dataset(coords={name: ("sample", rows[:, k]) for k, name in enumerate(RANGES)})
        result = es.sobol(ishigami(ds), "y", confidence=0.8)
        for name, exact in (("first", FIRST), ("total", TOTAL)):
            hits.append((result[f"{name}_lower"] < exact) & (exact < result[f"{name}_upper"]))
    assert np.mean(hits) == pytest.approx(0.8, abs=0.06)


def test_a_lazy_trajectory_keeps_time_at_any_scale(monkeypatch):
    ds = example()
    size = xr.DataArray([0, 1e-200, 1, 1e200], coords={"time": [0, 1, 2, 3]})
    monkeypatch.setattr(reading, "BLOCK_VALUES", 3000)
    result = es.sobol(ds.assign(y=(ds.y + 1000) * size).chunk(sample=333), "y")
    assert result["total"].sel(time=0).isnull().all()
    for name in ("first", "total"):
        np.testing.assert_allclose(result[name][1:], [es.sobol(ds, "y")[name]] * 3, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign(status=ds.status.where(ds.x1 < 3, 2)), "failed .*non_finite"),
        (lambda ds: ds.assign(status=ds.status.where(ds.x1 < 3, 0)), "pending"),
        (lambda ds: ds.assign(y=ds.y.where(ds.x1 < 3)), "no value in some cases"),
        (lambda ds: ds.assign(y=0 * ds.y + 0.1), "constant"),
        (lambda ds: example(method="lhs"), "Latin hypercube"),
        (lambda ds: ds.isel(sample=slice(1, -4)), "dropped or reordered"),
        (lambda ds: ds.sortby("y"), "dropped or reordered"),
    ],
)
def test_refusals_name_the_cause(change, message):
    with pytest.raises(es.InputError, match=message):
        es.sobol(change(example()), "y")
