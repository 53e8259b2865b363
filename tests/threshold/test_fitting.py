import warnings
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from scipy.integrate import solve_ivp

import episweep as es
from bench.coverage import LOSSES, autoregression, coverage, intervals
from episweep.analysis.fitting.estimates import summary
from threshold.examples import model

NIAMEY = str(files("episweep") / "builtin" / "data" / "niamey_2003.csv")
NEW_CASES = {"cases": "incidence(beta*S*I/N)"}
RANGES = {"beta": (1, 200), "S_0": (1e3, 1e5), "I_0": (0.01, 100)}
SIR = model(
    {"S": 15000, "I": 2},
    {"beta": 45, "gamma": 0.5, "N": 750000},
    {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
    {"I": "beta*S*I/N"},
)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def weekly(beta=45, s0=15000, i0=2, gamma=0.5, weeks=31):
    """New and current cases, from SciPy."""

    def rates(_, x):
        return [-beta * x[0] * x[1] / 750000, (beta * x[0] / 750000 - gamma) * x[1]]

    times = np.arange(weeks + 1)
    s, i = solve_ivp(rates, (0, weeks), [s0, i0], "DOP853", times, rtol=1e-12, atol=1e-12).y
    return pd.DataFrame({"week": times[1:], "cases": -np.diff(s), "ill": i[1:]})


def estimates(fit):
    return [float(fit[name]) for name in fit["input"].values]


def test_niamey_by_poisson_likelihood():
    with pytest.warns(UserWarning, match="negative-binomial"):
        fit = es.fit(SIR, NIAMEY, observe=NEW_CASES, estimate=RANGES, loss="poisson")
    assert_allclose([*estimates(fit), fit["loss"]], [43.9108, 15413.6, 1.60180, 706.562], rtol=1e-5)
    assert_allclose(fit["fitted"].sel(series="cases"), weekly(*estimates(fit))["cases"], rtol=1e-6)
    assert "43.91" in summary(fit)
    swept = es.threshold(SIR, xr.merge([fit[list(RANGES)], es.grid(gamma=[0.5, 1])]))
    assert_allclose(swept["R0"], 43.9108 * 15415.2 / 750000 / swept["gamma"], rtol=1e-5)


def test_niamey_by_least_squares():
    fit = es.fit(SIR, NIAMEY, observe=NEW_CASES, estimate=RANGES, loss="least-squares")
    assert_allclose([*estimates(fit), fit["loss"]], [43.1686, 15673.0, 1.42067, 407625], rtol=1e-5)


def test_errors_of_one_variance_give_the_textbook_intervals():
    data, errors = weekly(weeks=60), np.random.default_rng(3).normal(0, 5, 60)
    # Errors that happen to run together rightly give wider intervals.
    assert errors[1:] @ errors[:-1] < 0
    data["cases"] += errors
    with pytest.warns(UserWarning, match="negative"):
        fit = es.fit(SIR, data, observe=NEW_CASES, estimate=RANGES)
    logs, covariance = optimize.curve_fit(
        lambda _, *logs: weekly(*np.exp(logs), weeks=60)["cases"],
        None,
        fit["observed"].values[0],
        np.log(estimates(fit)),
    )
    reach = stats.t(57).ppf(0.975) * np.sqrt(np.diag(covariance))
    assert_allclose([fit["lower"], fit["upper"]], np.exp([logs - reach, logs + reach]), rtol=1e-3)
    assert_allclose(np.log(fit["upper"] / fit["lower"]), 2 * reach, rtol=0.02)


@pytest.mark.extended
@pytest.mark.parametrize(("noise", "count"), [("Poisson", 2), ("Negative binomial, k = 10", 3)])
def test_intervals_hold_the_truth_under_least_squares(noise, count):
    # With gamma free, the second case has another valley near gamma = 0.1.
    # The band is three standard errors of 100 series about 95%.
    assert 0.885 <= coverage(*intervals(noise, "least-squares", count, 100)).mean() < 1


@pytest.mark.extended
@pytest.mark.parametrize("loss", LOSSES)
def test_intervals_hold_the_truth_when_errors_run_together(loss):
    assert coverage(*intervals("Correlated log-normal, 15%, rounded", loss, 3, 60)).mean() >= 0.9


def test_correlated_errors_give_the_intervals_of_their_true_covariance():
    data = weekly(weeks=600)
    data["cases"] += 5 * autoregression(np.random.default_rng(0), 600)
    with pytest.warns(UserWarning, match="negative"):
        fit = es.fit(SIR, data, observe=NEW_CASES, estimate={"beta": (40, 50)})
    slope = (weekly(45.001, weeks=600)["cases"] - weekly(weeks=600)["cases"]).to_numpy() / 0.001
    covariance = 25 * linalg.toeplitz(0.6 ** np.arange(600))
    error = np.sqrt(slope @ covariance @ slope) / (slope @ slope)
    assert_allclose(fit["upper"] - fit["lower"], 2 * 1.96 * error, rtol=0.15)


@pytest.mark.parametrize("loss", ["poisson", "negative-binomial"])
def test_the_ends_of_an_interval_are_where_the_likelihood_falls_alike(loss):
    counts = [0, 1, 0, 1, 2, 1]
    data = pd.DataFrame({"week": range(1, 7), "cases": counts})
    fit = es.fit(SIR, data, observe=NEW_CASES, estimate={"I_0": (1e-4, 10)}, loss=loss)
    best, low, high = (
        stats.poisson.logpmf(counts, weekly(i0=fit[name].item(), weeks=6)["cases"]).sum()
        for name in ("I_0", "lower", "upper")
    )
    assert 3.8 < 2 * (best - low) < 8
    assert best - low == pytest.approx(best - high, rel=0.1)


@pytest.mark.parametrize(("divisor", "loss"), [(1, "negative-binomial"), (7.5, "least-squares")])
def test_the_data_choose_the_default_loss(divisor, loss):
    data = weekly()
    data["cases"] = np.random.default_rng(0).negative_binomial(9, 9 / (9 + data["cases"])) / divisor
    inputs = {"S_0": 15000 / divisor, "I_0": 2 / divisor, "N": 750000 / divisor}
    fit = es.fit(SIR, data, observe=NEW_CASES, estimate={"beta": (1, 200)}, inputs=inputs)
    assert 43 < fit["lower"] < 45 < fit["upper"] < 47
    assert fit.attrs["loss"] == loss and f"Loss: {loss}" in summary(fit)


def test_rounded_measurements_of_one_variance_are_not_taken_for_counts():
    data = weekly(weeks=60)
    data["cases"] = np.random.default_rng(0).normal(data["cases"], 30).clip(0).round()
    fit = es.fit(SIR, data, observe=NEW_CASES, estimate={"beta": (1, 200), "I_0": (0.01, 100)})
    assert fit.attrs["loss"] == "least-squares" and float(fit["beta"]) == pytest.approx(45, abs=1)


def test_counts_that_run_together_are_named():
    data = weekly()
    data["cases"] = data["cases"].cumsum()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        es.fit(SIR, data, observe=NEW_CASES, estimate={"beta": (1, 200)})
    assert any("running totals" in str(warning.message) for warning in caught)


def test_niamey_by_negative_binomial_likelihood():
    fit = es.fit(SIR, NIAMEY, observe=NEW_CASES, estimate=RANGES, loss="negative-binomial")

    def loss(logs):
        *inputs, k = np.exp(logs)
        mean = weekly(*inputs)["cases"]
        return -stats.nbinom.logpmf(fit["observed"].values[0], k, k / (k + mean)).sum()

    best = np.log([*estimates(fit), fit["dispersion"]])
    assert float(fit["loss"]) == pytest.approx(loss(best), rel=1e-7)
    assert all(loss(best + step) > loss(best) for step in 1e-3 * np.r_[np.eye(4), -np.eye(4)])


def test_dates_gaps_and_two_series():
    data = weekly()
    data["week"] = pd.Timestamp("2003-11-01") + pd.to_timedelta(7 * data["week"], "D")
    data.loc[[3, 20], "cases"] = np.nan
    data = data.drop([8, 9, 15]).sample(frac=1, random_state=0)
    fit = es.fit(
        SIR,
        data,
        observe=NEW_CASES | {"ill": "prevalence(I)"},
        estimate={"beta": (1, 200), "gamma": (0.05, 2)},
        loss="least-squares",
    )
    assert_allclose(estimates(fit), [45, 0.5], rtol=1e-6)
    assert fit["time"][0] == 1 and fit["date"][0] == np.datetime64("2003-11-08")
    assert fit["fitted"].notnull().all() and fit["observed"].isnull().sum() == 2


def test_a_spreadsheet_export_with_dates_and_a_dataset_agree(tmp_path):
    data = weekly(weeks=20, beta=50).round()
    days = pd.Timestamp("2003-11-01") + pd.to_timedelta(7 * data["week"], "D")
    lines = [f"{day:%d.%m.%Y};{count:.0f}" for day, count in zip(days, data["cases"], strict=True)]
    path = tmp_path / "counts.csv"
    path.write_text("\r\n".join(["Date;Cases", *lines]), "utf-16")
    one, other = (
        es.fit(SIR, source, observe=NEW_CASES, estimate={"beta": (1, 200)}, loss="poisson")
        for source in (path, data.set_index("week").to_xarray())
    )
    assert one["beta"] == other["beta"]
    assert one["lower"] < 50 < one["upper"] < 50.2


def test_a_small_late_incidence_is_not_lost_in_the_total():
    data = weekly(weeks=60)
    fit = es.fit(SIR, data, observe=NEW_CASES, estimate={"beta": (1, 200)}, loss="poisson")
    assert data["cases"].iloc[-1] < 1e-5 * data["cases"].sum()
    assert_allclose(fit["fitted"][0], data["cases"], rtol=1e-5)


def test_estimates_that_cannot_be_told_apart_are_named():
    ranges = {"beta": (1, 200), "N": (1e5, 1e6), "I_0": (0.1, 10)}
    with pytest.warns(UserWarning, match="cannot tell apart beta, N:"):
        fit = es.fit(SIR, weekly(), observe=NEW_CASES, estimate=ranges, loss="poisson")
    assert_allclose([fit["lower"][0], fit["upper"][0], fit["I_0"]], [1, 200, 2], rtol=1e-4)


def test_an_estimate_at_the_end_of_its_range_is_named():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        es.fit(SIR, weekly(), observe=NEW_CASES, estimate={"beta": (1, 44)}, loss="poisson")
    assert any("beta is at an end" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observe": {"cases": "I"}}, "new cases or current ones"),
        ({"observe": {"cases": "incidence(I)"}}, "is a state"),
        ({"observe": {"case": "prevalence(I)"}}, "Did you mean 'cases'"),
        ({"observe": {"cases": "prevalence(J)"}}, "'J'"),
        ({"estimate": {"bta": (1, 2)}}, "Did you mean 'beta'"),
        ({"estimate": {"beta": (2, 1)}}, "low, high"),
        ({"estimate": {"beta": 3}}, "low, high"),
        ({"estimate": {"horizon": (1, 2)}}, "no bearing"),
        ({"estimate": {"S_0": (-2, -1)}}, "initial value is negative"),
        ({"inputs": {"beta": 3}}, "both"),
        ({"loss": "poison"}, "Did you mean 'poisson'"),
        ({"data": weekly().assign(cases=-1)}, "negative"),
        ({"data": weekly().round().replace({"cases": {3: -1}}), "loss": None}, "a correction"),
        ({"data": weekly().assign(week=1)}, "more than once"),
        ({"data": weekly().head(3)}, "more observations"),
        ({"start": 5}, "before the start"),
        (
            {
                "model": replace(SIR, time_unit=""),
                "data": weekly().assign(week=pd.date_range("2003", periods=31)),
            },
            "time_unit",
        ),
    ],
)
def test_bad_input_is_refused(change, message):
    call = {"model": SIR, "data": NIAMEY, "observe": NEW_CASES, "estimate": RANGES}
    with pytest.raises(es.InputError, match=message):
        es.fit(**call | {"loss": "poisson"} | change)
