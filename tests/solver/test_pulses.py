"""Events at given times, against SciPy between the pulses."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize

import episweep as es
from solver.kit import (
    DATA,
    all_ok,
    approx,
    model_of,
    optimize,
    scipy_events,
    simulate,
    slope_of,
    statuses,
)

KNOWN = json.loads((DATA / "features.json").read_text())["pulses"]
TEXT = """
horizon = 100
states = { S = 0.99, I = 0.01, R = "1 - S_0 - I_0", doses = 0 }
parameters = { beta = 0.3, gamma = 0.1, mu = 0.005, t3 = 70, c = 0, stock = 0.3 }
controls = { p = { max = 0.9, baseline = 0.2 } }
equations = { S = "mu - beta*S*I - mu*S", I = "beta*S*I - (gamma + mu)*I", R = "gamma*I - mu*R" }
cost = { running = "beta*S*I" }
outputs = { cases = "integral(beta*S*I)", left = "final(S)", ill = "final(I)", top = "peak(R)" }
[events.campaign]
at = [10, 40, "t3"]
set = { S = "(1 - p)*S", R = "R + p*S", doses = "doses + p*S" }
cost = "c*p^2"
"""
CAMPAIGNS = model_of(TEXT)
REPEATED = model_of(TEXT.replace('at = [10, 40, "t3"]', "at = 10\nevery = 30"))


def reference(shares=(0.2, 0.2, 0.2), times=(10, 40, 70), beta=0.3):
    """S, I, R, doses and cases."""

    def rates(t, x):
        new = beta * x[0] * x[1]
        return [0.005 * (1 - x[0]) - new, new - 0.105 * x[1], 0.1 * x[1] - 0.005 * x[2], 0, new]

    moved = np.array([-1, 0, 1, 1, 0])
    pulses = [(t, lambda x, p=p: x + p * x[0] * moved) for t, p in zip(times, shares, strict=True)]
    return scipy_events(rates, [0.99, 0.01, 0, 0, 0], (0, 100), pulses)[0]


@pytest.mark.parametrize("model", [CAMPAIGNS, REPEATED])
def test_pulses_give_the_known_answer(model):
    """The repeating one would fire again at the horizon, where the run is over."""
    result = simulate(model)
    assert result["cases"] == approx(KNOWN["incidence_integral"], rel=1e-4)
    assert result["left"] == approx(KNOWN["final_S"], rel=1e-4)
    assert result["ill"] == approx(KNOWN["final_I"], rel=1e-4)


def test_a_kept_value_at_a_pulse_is_from_after_it():
    times = [0, 9.999, 10, 40, 70, 100]
    result = simulate(CAMPAIGNS, {"campaign_at_1": [10, 0]}, keep="S", times=times)
    for found, first in zip(result["S"].values, (10, 0), strict=True):
        path = reference(times=(first, 40, 70))
        assert found == approx([path(t)[0] for t in times], rel=1e-4)


def test_times_can_be_swept_past_each_other_and_out_of_the_run():
    times = [-5, 0, 3.3, 10, 40, 99.99, 100, 250]
    result = simulate(CAMPAIGNS, {"t3": times, "c": 2.0})
    for case, time in enumerate(times):
        own = [10, 40] + [time] * (0 <= time < 100)
        path = reference([0.2] * len(own), own)
        top = max(path(t)[2] for t in (*np.linspace(0, 100, 2001), *own))
        found = [float(result[name][case]) for name in ("cost", "left", "top")]
        assert found == approx([path(100)[4] + 0.08 * len(own), path(100)[0], top], rel=1e-4)


def test_a_spacing_that_is_not_positive_is_invalid():
    assert statuses(simulate(REPEATED, {"campaign_every": [0, 30]})) == ["invalid_input", "ok"]


def test_the_gradient_crosses_pulses():
    result = simulate(CAMPAIGNS, {"c": 0.0}, gradients=["p_baseline", "t3", "beta", "c"])
    by_time = slope_of(lambda t: reference(times=(10, 40, t))(100)[4], 70)
    by_beta = slope_of(lambda beta: reference(beta=beta)(100)[4], 0.3)
    expected = [KNOWN["d_incidence_integral_dp"], by_time, by_beta, 0.12]
    assert result["cost_gradient"].values == approx(expected, rel=1e-4)


def best_shares(c, stock=None):
    limits = [{"type": "ineq", "fun": lambda p: stock - reference(p)(100)[3]}] * bool(stock)
    return minimize(
        lambda p: reference(p)(100)[4] + c * p @ p,
        [0.2] * 3,
        method="SLSQP",
        bounds=[(0, 0.9)] * 3,
        constraints=limits,
        options={"ftol": 1e-12},
    )


def test_each_campaign_gets_its_own_coverage_and_the_plan_replays():
    result, best = optimize(CAMPAIGNS, {"c": 1.0}), best_shares(1.0)
    assert result["cost"] == approx(best.fun, rel=1e-5)
    assert result["p"].sel(time=[0, 10, 39.5, 40, 70]).values == approx(
        best.x[[0, 0, 0, 1, 2]], abs=1e-4
    )
    by_campaign = xr.DataArray(best.x, {"time": [10, 40, 70]}, "time")
    for schedule in (result, {"p": by_campaign}):
        assert simulate(CAMPAIGNS, {"c": 1.0}, schedule=schedule)["cost"] == approx(
            best.fun, rel=1e-4
        )


def test_newton_steps_cross_pulses():
    """A limit at all times brings them in."""
    model = model_of(TEXT + '[constraints]\nsupply = "doses <= stock"')
    result = optimize(model, {"c": 0.1})
    assert all_ok(result) and result["passes"] < 1000
    assert result["cost"] == approx(best_shares(0.1, 0.3).fun, rel=1e-4)


def test_an_event_with_strata_fires_in_each_group_at_its_own_time():
    model = model_of("""
horizon = 10
strata = { town = ["a", "b"] }
states = { "S[town]" = 1, "V[town]" = 0 }
parameters = { "day[town]" = [2, 7], "p[town]" = [0.5, 0.25] }
equations = { "S[town]" = "-0.1*S[town]" }
outputs = { "reached[town]" = "final(V[town])" }
[events."visit[town]"]
at = "day[town]"
set = { "S[town]" = "(1 - p[town])*S[town]", "V[town]" = "V[town] + p[town]*S[town]" }
[events.recall]
at = 9
set = { "V[town]" = "2*V[town]", "V[b]" = "V[b] + V[a]" }
""")
    first, second = 0.5 * np.exp(-0.2), 0.25 * np.exp(-np.array([0.7, 0.1]))
    result = simulate(model, {"visit_at[b]": [7, 1]})
    assert result["reached"].values == approx(np.c_[[2 * first] * 2, second + first], rel=1e-5)


def test_a_campaign_is_fitted(tmp_path):
    path, days = reference([0.35] * 3, beta=0.27), np.arange(5, 71, 5)
    rows = [f"{t},{path(t)[0]},{path(t)[4] - path(t - 5)[4]}" for t in days]
    (tmp_path / "counts.csv").write_text("\n".join(["time,sero,new", *rows]))
    found = es.fit(
        CAMPAIGNS,
        tmp_path / "counts.csv",
        observe={"sero": "prevalence(S)", "new": "incidence(beta*S*I)"},
        estimate={"beta": (0.1, 1), "p_baseline": (0, 0.9)},
        loss="least-squares",
    )
    assert [found["beta"], found["p_baseline"]] == approx([0.27, 0.35], rel=1e-4)
