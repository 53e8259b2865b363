"""`posterior` against importance sampling, closed forms, quadrature and simulated data."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, stats

import episweep as es
from bench.coverage import autoregression, calibration
from decisions.kit import FEATURES
from episweep.analysis.fitting import tempering
from episweep.commands import main
from threshold.test_fitting import NEW_CASES, NIAMEY, RANGES, SIR

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NEGATIVE = "negative-binomial"
# Arrivals at a steady rate. Only the rate's formula differs among the tests, and that is a
# constant of the kernels, so one compiled model serves them all.
ARRIVALS = """
name = "arrivals"
horizon = 10
states = {{ X = 0 }}
parameters = {{ a = 1, b = 1, c = 1, rate = "{}" }}
equations = {{ X = "rate" }}
"""


def drawn(rate, counts, estimate, loss="poisson", **keywords):
    data = pd.DataFrame({"time": np.arange(len(counts)) + 1, "y": counts})
    model, observe = es.parse_model(ARRIVALS.format(rate)), {"y": "incidence(rate)"}
    return es.posterior(model, data, observe=observe, estimate=estimate, loss=loss, **keywords)


def follows(draws, cdf):
    """Kolmogorov's test, at one chance in 10,000 for 4,000 independent draws."""
    return stats.kstest(np.asarray(draws), cdf).statistic < 0.035


@pytest.fixture(scope="module")
def niamey():
    with pytest.warns(UserWarning, match="too sure of themselves"):
        return es.posterior(SIR, NIAMEY, observe=NEW_CASES, estimate=RANGES, loss="poisson", seed=1)


def test_niamey_against_importance_sampling(niamey):
    assert niamey.attrs["converged"] == 1 and 1000 < niamey.attrs["ess"] <= 4000
    assert list(niamey.data_vars) == list(RANGES) and niamey.sizes == {"sample": 4000}
    for name in RANGES:
        known = FEATURES["posterior_niamey"][name]
        assert abs(niamey[name].mean() - known["mean"]) < 0.07 * known["sd"]
        assert_allclose(niamey[name].std(), known["sd"], rtol=0.05)
        ends = niamey[name].quantile([0.025, 0.975])
        assert_allclose(ends, [known["q2.5"], known["q97.5"]], atol=0.2 * known["sd"])


def test_a_seed_gives_its_own_draws_again():
    one, again, other = (drawn("a", [3, 5], {"a": (0, 20)}, n=50, seed=s) for s in (1, 1, 2))
    xr.testing.assert_identical(one, again)
    assert one.sizes["sample"] == 50 and not np.isin(one["a"], other["a"]).any()


@pytest.mark.extended
def test_posteriors_of_different_inputs_are_independent_with_one_seed():
    both = xr.merge([drawn(name, [3, 5, 4], {name: (0, 90)}) for name in "ab"])
    assert abs(xr.corr(both["a"], both["b"])) < 0.06


@pytest.mark.parametrize(
    ("prior", "known"),
    [
        ((0, 50), stats.gamma(10, scale=1 / 3)),
        ((0.01, 50), stats.gamma(10, scale=1 / 3)),
        ({"distribution": "log-uniform", "low": 0.01, "high": 50}, stats.gamma(9, scale=1 / 3)),
        ({"distribution": "gamma", "shape": 2, "rate": 4}, stats.gamma(11, scale=1 / 7)),
    ],
)
def test_a_poisson_rate_has_a_gamma_posterior(prior, known):
    assert follows(drawn("a", [2, 3, 4], {"a": prior})["a"], known.cdf)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ({"distribution": "normal", "mean": 1, "sd": 0.1, "low": 0}, stats.norm(1, 0.1)),
        ({"distribution": "log-normal", "meanlog": 0, "sdlog": 1, "high": 15}, stats.lognorm(1)),
        (
            {"distribution": "triangular", "low": 0, "mode": 5, "high": 20},
            stats.triang(0.25, 0, 20),
        ),
        ({"distribution": "beta", "a": 2, "b": 5, "high": 20}, stats.beta(2, 5, 0, 20)),
    ],
)
def test_named_priors_against_quadrature_even_far_in_their_tails(prior, density):
    rates = np.linspace(1e-9, prior.get("high", 20), 200_001)
    weights = np.cumsum(density.pdf(rates) * stats.poisson.pmf(140, 10 * rates))
    with warnings.catch_warnings():
        # Priors that are at odds with the counts are rightly remarked on.
        warnings.filterwarnings(
            "ignore", "The (draws of a pile up|counts lie on one|counts scatter)"
        )
        draws = drawn("a", [14] * 10, {"a": prior})
    assert follows(draws["a"], lambda x: np.interp(x, rates, weights / weights[-1]))


def test_least_squares_gives_students_t_and_the_noise():
    counts = np.array([9.1, 11.4, 10.2, 8.3, 12.0, 10.9, 9.6])
    draws = drawn("a", counts, {"a": (0, 100)}, "least-squares")
    assert follows(draws["a"], stats.t(6, counts.mean(), stats.sem(counts)).cdf)
    assert follows(6 * counts.var(ddof=1) / draws["noise_sd"] ** 2, stats.chi2(6).cdf)


def test_the_negative_binomial_against_quadrature():
    counts = np.array([3, 25, 8, 41, 12, 0, 17, 30, 6, 11, 22, 2])
    rates, ks = np.linspace(0.05, 100, 2000), np.geomspace(1e-2, 1e7, 1500)[:, None]
    weights = np.exp(sum(stats.nbinom.logpmf(y, ks, ks / (ks + rates)) for y in counts))
    draws = drawn("a", counts, {"a": (0, 100)}, "negative-binomial")
    for name, grid, axis in (("a", rates, 0), ("dispersion", ks.ravel(), 1)):
        shares = weights.sum(axis=axis).cumsum() / weights.sum()
        assert follows(draws[name], lambda x, grid=grid, shares=shares: np.interp(x, grid, shares))
    model = es.parse_model(ARRIVALS.format("a"))
    assert es.simulate(model, draws.isel(sample=[0, 1]))["dispersion"].size == 2


def test_the_default_for_overdispersed_counts_is_the_negative_binomial():
    counts = np.random.default_rng(3).negative_binomial(2, 2 / 52, 100)
    default, named = (drawn("a", counts, {"a": (0, 200)}, loss) for loss in (None, NEGATIVE))
    assert (default.attrs["loss"], default.attrs["errors"]) == (NEGATIVE, "autocorrelated")
    assert named.attrs["errors"] == "independent"
    for name in ("a", "dispersion"):
        assert_allclose(*(each[name].quantile([0.025, 0.975]) for each in (default, named)), 0.03)


@pytest.mark.parametrize("kind", ["counts", "shares"])
def test_the_default_allows_for_errors_that_run_together(kind):
    errors = autoregression(np.random.default_rng(0), 300)
    noise = stats.nbinom(10, 10 / 60) if kind == "counts" else stats.norm(0.3, 0.02)
    values = noise.ppf(stats.norm.cdf(errors))
    draws = drawn("a", values, {"a": (0, 3 * noise.mean())}, None, n=1000)
    precision = np.linalg.inv(linalg.toeplitz(0.6 ** np.arange(300))).sum()
    error = noise.std() / np.sqrt(precision)
    assert_allclose(draws["a"].std(), error, rtol=0.2)
    assert abs(draws["a"].mean() - values.mean()) < error / 2
    if kind == "shares":
        assert_allclose(draws["noise_sd"].mean(), 0.02, rtol=0.15)


def test_counts_that_hardly_scatter_do_not_pass_for_correlated():
    draws = drawn("a", [14] * 10, {"a": (0, 50)}, None)
    assert_allclose(draws["a"].std(), stats.gamma(141, scale=0.1).std(), rtol=0.1)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("noise", "series"),
    [("Negative binomial, k = 10", 60), ("Correlated negative binomial, k = 10", 200)],
)
def test_the_default_holds_the_truth_on_simulated_outbreaks(noise, series):
    assert (np.abs(calibration(noise, series) - 0.5) < 0.475).mean() >= 0.9


@pytest.mark.parametrize("count", [100, 10_000])
def test_a_thin_ring_is_filled_evenly(count):
    draws = drawn(f"{count}*(a^2 + b^2)", [count] * 10, {"a": (-3, 3), "b": (-3, 3)})
    assert follows(np.arctan2(draws["a"], draws["b"]), stats.uniform(-np.pi, 2 * np.pi).cdf)
    radii = draws["a"] ** 2 + draws["b"] ** 2
    assert follows(radii, stats.gamma(10 * count + 1, scale=0.1 / count).cdf)


@pytest.mark.parametrize("count", [100, 1_000_000])
def test_two_modes_get_their_masses_and_not_their_heights(count):
    draws = drawn(f"{count}*max(a, -9*a)", [count] * 10, {"a": (-5, 5)})
    assert_allclose((draws["a"] < 0).mean(), 0.1, atol=0.02)


def test_inputs_that_make_the_model_fail_are_impossible():
    draws = drawn("a", [0, 0], {"a": (-500, 20)})
    assert follows(draws["a"], stats.expon(scale=0.5).cdf)


@pytest.mark.parametrize(
    ("counts", "prior", "loss", "message"),
    [
        ([52, 49, 55, 50], (1, 45), "poisson", "pile up at 45"),
        (range(10, 90, 2), (1, 200), "negative-binomial", "one side of the curve"),
        ([7.0] * 5, (1, 50), "least-squares", "next to no noise"),
    ],
)
def test_it_warns_of_counts_that_do_not_suit(counts, prior, loss, message):
    with pytest.warns(UserWarning, match=message):
        draws = drawn("a", list(counts), {"a": prior}, loss, n=10)
    assert draws.attrs["converged"] and len(draws.attrs["warnings"].splitlines()) == 1


def test_it_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(tempering, "_TRIES", (16,))
    monkeypatch.setattr(tempering, "_MAX_MOVES", 4)
    with pytest.warns(UserWarning, match="have not converged"):
        draws = drawn("1e7*(a^2 + b^2 + c^2)", [10**7] * 10, dict.fromkeys("abc", (-3, 3)), n=500)
    assert draws.attrs["converged"] == 0 and draws.attrs["ess"] < 100
    assert "not converged" in es.plot.fit(draws).get_supxlabel()


def test_the_truth_is_a_typical_draw_on_simulated_outbreaks():
    ranks = calibration("poisson", 12)
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 1e-3


def test_the_band_holds_what_might_have_been_counted():
    draws = drawn("a", [20, 25, np.nan, 15], {"a": (0, 100)})
    band = xr.Dataset.from_dict(json.loads(draws.attrs["predictive"])).isel(series=0, time=2)
    assert_allclose(
        [band["count_low"], band["count_high"]], stats.nbinom(61, 0.75).interval(0.95), atol=1
    )
    assert_allclose(
        [band["mean_low"], band["mean_high"]],
        stats.gamma(61, scale=1 / 3).interval(0.95),
        rtol=0.02,
    )
    axes = es.plot.fit(draws).axes[0]
    tops = [each.get_paths()[0].vertices[:, 1].max() for each in axes.collections]
    assert_allclose(tops, [band["mean_high"], band["count_high"]], atol=1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n": 0}, "n is 0"),
        ({"n": 10**8}, "at most"),
        ({"seed": -1}, "seed is -1"),
        ({"estimate": {"a": (2, 1)}}, "estimate: the range of 'a': low"),
        ({"estimate": {"a": {"distribution": "normel"}}}, "Did you mean 'normal'"),
        ({"estimate": {"b": (0, 1)}}, "b has no bearing"),
        ({"estimate": {"a": (-5, -1)}}, "failed everywhere"),
        ({"estimate": {"a": (-1000, 1)}}, "nearly all of the priors"),
        ({"loss": "binomial"}, "Unknown loss"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises(es.InputError, match=message):
        drawn("a", [1, 2], **{"estimate": {"a": (0, 9)}, **keywords})


def test_the_command_writes_a_table_of_cases(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(ARRIVALS.format("a"))
    (tmp_path / "y.csv").write_text("time,y\n1,2\n2,3\n3,4\n")
    words = "posterior m.toml y.csv --observe y=incidence(rate) --loss poisson -n 300 --seed 3"
    prior = ["--estimate", "a=gamma:shape=2,rate=4"]
    assert main([*words.split(), *prior, "-o", "draws.csv", "-o", "band.png"]) == 0
    printed = capsys.readouterr().out
    assert "converged" in printed and (tmp_path / "band.png").exists()
    same = drawn(
        "a", [2, 3, 4], {"a": {"distribution": "gamma", "shape": 2, "rate": 4}}, n=300, seed=3
    )
    assert np.array_equal(es.read_cases("draws.csv")["a"], same["a"])
    assert "Loss: poisson, with independent errors" in printed
    for rest in ([*prior, "-o", "y.csv"], ["--estimate", "a=gamma"], [*prior, "-o", "draws.txt"]):
        assert main([*words.split(), *rest]) == 2
    monkeypatch.setattr(tempering, "_CONVERGED", 2)
    with warnings.catch_warnings(action="ignore"):
        assert main([*words.split(), *prior, "-o", "more.csv"]) == 2
    assert "not written" in capsys.readouterr().err and not (tmp_path / "more.csv").exists()
