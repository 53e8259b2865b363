from itertools import product

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import episweep as es
from episweep.design import sampling

UNIT = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}


@pytest.mark.parametrize(
    ("name", "keys", "exact"),
    [
        ("uniform", {"low": 2, "high": 5}, stats.uniform(2, 3)),
        ("log-uniform", {"low": 1e-3, "high": 10}, stats.loguniform(1e-3, 10)),
        ("normal", {"mean": 2, "sd": 0.5}, stats.norm(2, 0.5)),
        ("normal", {"mean": 1, "sd": 2, "low": 0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("lognormal", {"meanlog": 1, "sdlog": 0.3}, stats.lognorm(0.3, scale=np.e)),
        ("triangular", {"low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
        ("beta", {"a": 2, "b": 5}, stats.beta(2, 5)),
        ("gamma", {"shape": 3, "rate": 2}, stats.gamma(3, scale=0.5)),
        ("gamma", {"shape": 3, "scale": 2}, stats.gamma(3, scale=2)),
    ],
)
def test_a_hypercube_has_one_draw_in_each_equally_likely_slice(name, keys, exact):
    values = es.sample({"x": {"distribution": name, **keys}}, 200)["x"].values
    assert sorted((200 * exact.cdf(values)).astype(int)) == list(range(200))


@pytest.mark.parametrize("name", ["log-normal", "beta", "gamma"])
def test_mean_and_sd_are_those_of_the_value_itself(name):
    values = es.sample({"x": {"distribution": name, "mean": 0.3, "sd": 0.1}}, 20_000)["x"].values
    assert (values.mean(), values.std()) == pytest.approx((0.3, 0.1), rel=2e-3)


@pytest.mark.parametrize("method", ["lhs", "sobol", "saltelli", "random"])
def test_samples_repeat_and_their_inputs_are_uniform_and_independent(method):
    design = es.sample(UNIT, 1000, method)
    xr.testing.assert_identical(design, es.sample(UNIT, 1000, method))
    assert not design.equals(es.sample(UNIT, 1000, method, seed=1))
    table = design.to_dataarray().values
    assert table.shape == (3, 5000 if method == "saltelli" else 1000)
    assert np.abs(np.corrcoef(table) - np.eye(3)).max() < 0.12
    assert max(stats.kstest(column, "uniform").statistic for column in table) < 0.06


@pytest.mark.parametrize("method", ["lhs", "sobol", "saltelli", "random"])
@pytest.mark.parametrize("seed", [0, 1])
def test_samples_that_are_drawn_apart_are_independent(method, seed):
    one = es.sample(UNIT, 4000, method)
    other = es.sample(dict.fromkeys("xyz", (0, 1)), 4000, method, seed)
    for first, second in product(one.values(), other.values()):
        shares = np.histogram2d(first, second, 4, [[0, 1]] * 2)[0] / first.size
        np.testing.assert_allclose(shares, 1 / 16, atol=0.02)


@pytest.mark.parametrize("n", [256, 768])
def test_a_shuffled_sobol_sample_is_still_even(n):
    design = es.sample(UNIT, n, "sobol")
    assert (np.histogram2d(design["a"], design["b"], 16, [[0, 1]] * 2)[0] == n / 256).all()


def test_a_sobol_sample_of_several_pieces_starts_with_each_smaller_one(monkeypatch):
    monkeypatch.setattr(sampling, "_PIECE", 16)
    whole = es.sample(UNIT, 100, "sobol")
    for n in (1, 2, 7, 16, 17, 41):
        xr.testing.assert_equal(es.sample(UNIT, n, "sobol"), whole.head(sample=n))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((2, 1), "not below high"),
        ((0, np.inf), "finite"),
        (("0", "1"), "finite"),
        (0.5, "give .low, high."),
        ({"distribution": "norml", "mean": 0, "sd": 1}, "Did you mean 'normal'"),
        ({"distribution": "normal", "mean": 0, "std": 1}, "takes mean and sd"),
        ({"distribution": "normal", "mean": 0, "sd": 0}, "above 0"),
        ({"distribution": "normal", "mean": 0, "sd": 1, "low": 9}, "cut off"),
        ({"distribution": "log-uniform", "low": 0, "high": 1}, "above 0"),
        ({"distribution": "log-normal", "meanlog": 1e9, "sdlog": 1}, "overflows"),
        ({"distribution": "triangular", "low": 0, "mode": 2, "high": 1}, "mode"),
        ({"distribution": "beta", "mean": 0.5, "sd": 0.6}, "lower sd"),
    ],
)
def test_a_bad_range_is_refused_by_name(given, message):
    with pytest.raises(es.InputError, match=f"'beta'.*{message}"):
        es.sample({"beta": given}, 10)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n": 0}, "n is 0"),
        ({"n": 10**13}, "GB"),
        ({"n": 5, "seed": -1}, "seed"),
        ({"n": 5, "method": "latin"}, "unknown method"),
    ],
)
def test_bad_settings_are_refused(keywords, message):
    with pytest.raises(es.InputError, match=message):
        es.sample(UNIT, **keywords)


@pytest.mark.parametrize("method", ["lhs", "sobol", "saltelli", "random"])
def test_a_sample_in_batches_starts_with_its_first(method):
    first, more = es.sample(UNIT, 100, method), es.sample(UNIT, [100, 300], method)
    xr.testing.assert_equal(more.head(sample=first.sizes["sample"]), first)
    assert more.sizes["sample"] == 4 * first.sizes["sample"]
    assert more.equals(es.sample(UNIT, 400, method)) == (method in ("sobol", "saltelli"))
    if method == "lhs":
        assert sorted((300 * more["b"].values[100:]).astype(int)) == list(range(300))
    if method == "random":
        assert len(np.unique(more.to_dataarray())) == 1200
