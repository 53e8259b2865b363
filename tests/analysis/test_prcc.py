import numpy as np
import pytest
import xarray as xr
from scipy import stats

import episweep as es
from episweep.analysis import reading
from episweep.analysis.prcc import compare_pairs
from episweep.analysis.ranks import centred_ranks

pytestmark = pytest.mark.filterwarnings("error:prcc")

MEASLES = {
    "beta1": (0.0004, 0.5),
    "beta2": (0.0003, 0.4),
    "eps1": (0.01, 0.95),
    "eps2": (0.01, 0.95),
    "phi1": (0.001, 0.5),
    "phi2": (0.0001, 0.05),
}


def example(n=300, seed=0):
    ds = es.sample({"a": (0, 1), "b": (0, 1), "c": (0, 1)}, n, seed=seed)
    noise = np.random.default_rng(seed).normal(0, 0.3, n)
    return ds.assign(y=np.exp(2 * ds.a) - 3 * ds.b + noise, status=("sample", np.ones(n, "u1")))


def by_residuals(ds):
    """The textbook way: correlate what two regressions on the other inputs leave."""
    x, y = stats.rankdata(ds[["a", "b", "c"]].to_dataarray().T, axis=0), stats.rankdata(ds.y)
    found = []
    for column in range(3):
        others = np.column_stack([np.ones(len(y)), np.delete(x, column, axis=1)])
        left = [v - others @ np.linalg.lstsq(others, v)[0] for v in (x[:, column], y)]
        found.append(np.corrcoef(*left)[0, 1])
    return np.array(found)


@pytest.mark.parametrize("seed", range(4))
def test_coefficients_tests_and_intervals_match_the_textbook(seed):
    ds = example(60, seed)
    result, r = es.prcc(ds, "y"), by_residuals(ds)
    np.testing.assert_allclose(result.prcc, r, atol=1e-12)
    t = np.abs(r) * np.sqrt(56 / (1 - r**2))
    np.testing.assert_allclose(result.p_value, 2 * stats.t.sf(t, 56), rtol=1e-8)
    np.testing.assert_allclose(result.upper, np.tanh(np.arctanh(r) + 1.959964 / 55**0.5), 1e-6)


def test_ranks_match_scipy_with_ties():
    values = np.random.default_rng(0).integers(0, 20, 501).astype(float)
    np.testing.assert_array_equal(centred_ranks(values), 2 * stats.rankdata(values) - 502)


def test_an_output_with_many_ties_gives_the_same_value_in_any_order():
    ds = example()
    ds["y"] = np.maximum(np.round(ds.y / 2), 1)
    shuffled = ds.isel(sample=np.random.default_rng(1).permutation(300))
    np.testing.assert_allclose(es.prcc(ds, "y").prcc, by_residuals(ds), atol=1e-12)
    np.testing.assert_allclose(es.prcc(shuffled, "y").prcc, by_residuals(ds), atol=1e-12)


def test_an_input_that_explains_everything_leaves_the_others_at_zero():
    ds = example()
    np.testing.assert_allclose(es.prcc(ds, -(ds.b**3)).prcc, [0, -1, 0], atol=1e-6)


def test_two_dose_model_gives_the_checked_coefficients():
    design = es.sample(MEASLES, 200_000, seed=1)
    result = es.prcc(es.threshold("two_dose_routine", design, endemic=False, progress=False), "R0")
    # The reference is another sample of this size, and the standard error of each is 0.002.
    checked = [0.630, 0.565, -0.700, -0.660, -0.587, 0.003]
    np.testing.assert_allclose(result.prcc.sel(input=list(MEASLES)), checked, atol=0.007)


def test_pairs_give_the_published_p_values():
    plain, adjusted = compare_pairs(np.array([0.65564, 0.57787, -0.67496, -0.65937, -0.54172]), 992)
    pairs = ([0, 2, 2, 3], [1, 3, 4, 4])
    np.testing.assert_allclose(plain[pairs], [0.00506, 0.5314, 2.048e-6, 3.743e-5], rtol=0.02)
    np.testing.assert_allclose(adjusted[pairs], [0.005622, 0.5314, 2.926e-6, 4.679e-5], rtol=0.02)
    np.testing.assert_array_equal(adjusted, adjusted.T)


def test_only_pairs_of_significant_inputs_are_adjusted():
    result = es.prcc(example(), "y")
    z = np.arctanh(result.prcc.values)
    plain = 2 * stats.norm.sf(abs(z[1] - z[2]) / np.sqrt(2 / 295))
    np.testing.assert_allclose(result.pair_p_value.sel(input="b", other="c"), plain)
    assert (result.p_value < 0.05).values.tolist() == [True, True, False]
    assert np.argwhere(result.pair_p_adjusted.notnull().values).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("names", ["a", "ab", "abc"])
def test_of_a_saltelli_sample_only_the_independent_rows_count(names):
    ds = es.sample(dict.fromkeys(names, (0, 1)), 64, "saltelli")
    ds["y"] = ds.a + np.random.default_rng(0).normal(size=ds.sizes["sample"])
    rows = np.arange(ds.sizes["sample"]).reshape(64, -1)[:, [0, 1 if names == "a" else -1]]
    plain = ds.isel(sample=rows.ravel()).drop_attrs().set_coords(list(names))
    result = es.prcc(ds, "y")
    assert result.used == 128
    xr.testing.assert_allclose(result, es.prcc(plain, "y"))


def test_a_relation_that_turns_is_named():
    ds = example()
    with pytest.warns(UserWarning, match="not monotone in c,"):
        result = es.prcc(ds, ds.y + 12 * (ds.c - 0.5) ** 2)
    assert result.monotone.values.tolist() == [True, True, False]


def test_failed_cases_are_counted_aloud_and_left_out():
    ds = example()
    ds["status"] = ds.status.where(ds.a < 0.9, 3)
    with pytest.warns(UserWarning, match="30 of 300 cases failed .30 negative"):
        result = es.prcc(ds, "y")
    assert result.used == 270
    np.testing.assert_allclose(result.prcc, by_residuals(ds.isel(sample=ds.a < 0.9)), atol=1e-12)


def test_each_point_of_a_lazy_result_equals_its_own_analysis(monkeypatch):
    ds = example()
    time = xr.DataArray([0.0, 1, 2], coords={"time": [0.0, 1, 2]})
    lift = xr.DataArray([0.0, 4], coords={"scenario": ["low", "high"]})
    ds["y"] = (time * (ds.y + lift * time * ds.c)).transpose("scenario", "sample", "time")
    ds["status"] = xr.where((lift > 0) & (ds.b > 0.95), 2, 1)
    monkeypatch.setattr(reading, "BLOCK_VALUES", 700)
    with pytest.warns(UserWarning, match="left out"):
        result = es.prcc(ds.chunk(sample=70), "y")
    assert result.prcc.dims == ("scenario", "time", "input")
    assert result.prcc.sel(time=0).isnull().all()
    for place in ({"scenario": s, "time": t} for s in ("low", "high") for t in (1, 2)):
        part = ds.sel(place)
        exact = by_residuals(part.isel(sample=part.status == 1))
        np.testing.assert_allclose(result.prcc.sel(place), exact, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign(y=0 * ds.y + 2), "constant"),
        (lambda ds: ds.isel(sample=slice(5)), "need 6 cases"),
        (lambda ds: ds.assign(status=0 * ds.status), "300 pending"),
        (lambda ds: ds.assign_coords(d=ds.a**2), "a, d cannot be told apart"),
        (lambda ds: ds.rename(y="Y"), "Did you mean 'Y'"),
        (lambda ds: ds.isel(sample=0), "needs the dimension 'sample'"),
        (lambda ds: ds.y, "takes a Dataset"),
    ],
)
def test_refusals_name_the_cause(change, message):
    with pytest.raises(es.InputError, match=message):
        es.prcc(change(example()), "y")
