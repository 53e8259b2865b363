"""Runs that start from an earlier run, or from rest."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq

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

KNOWN = json.loads((DATA / "features.json").read_text())["burn_in"]
SEASONAL = """
horizon = 10
burn_in = 50
states = { S = 0.12, E = 0.0003, I = 0.0003, R = 0.8794 }
parameters = { beta = 400, amplitude = 0.1, sigma = 40, gamma = 50, mu = 0.03 }
controls = { v = { max = 0.1, baseline = 0.02 } }
definitions = { incidence = "beta*(1 + amplitude*cos(2*pi*t))*S*I" }
cost = { running = "incidence" }
[equations]
S = "mu - incidence - (mu + v)*S"
E = "incidence - (sigma + mu)*E"
I = "sigma*E - (gamma + mu)*I"
R = "gamma*I + v*S - mu*R"
"""
MEASLES = model_of(SEASONAL)


def measles(beta=400, length=50, start=0.12, before=0.02, after=0.02):
    def rates(t, x, v):
        new = beta * (1 + 0.1 * np.cos(2 * np.pi * t)) * x[0] * x[2]
        return [0.03 - new - (0.03 + v) * x[0], new - 40.03 * x[1], 40 * x[1] - 50.03 * x[2], new]

    x = scipy_events(lambda t, x: rates(t, x, before), [start, 3e-4, 3e-4, 0], (-length, 0))[0](0)
    return scipy_events(lambda t, x: rates(t, x, after), [*x[:3], 0], (0, 10))[0](10)[3]


def test_a_schedule_starts_from_the_known_state():
    result = simulate(MEASLES, schedule={"v": 0.06}, times=[0, 10])
    for name in "SEIR":
        expected = [KNOWN["state_at_0"][name], KNOWN["state_at_10"][name]]
        assert result[name].values == approx(expected, rel=1e-4)
    assert result["cost"] == approx(KNOWN["incidence_0_to_10"], rel=1e-4)


def test_its_length_is_an_input():
    result = simulate(MEASLES, {"burn_in": [50, 3.3, 0, -1]})
    assert statuses(result) == ["ok"] * 3 + ["invalid_input"]
    assert result["cost"][0] == approx(KNOWN["incidence_0_to_10_if_v_unchanged"], rel=1e-4)
    assert result["cost"].values[1:3] == approx(
        [measles(length=3.3), measles(length=1e-12)], rel=1e-4
    )


def test_the_gradient_goes_back_through_it():
    result = simulate(MEASLES, {"burn_in": 4.3}, gradients=["beta", "S_0", "burn_in"])
    expected = [
        slope_of(lambda beta: measles(beta, 4.3), 400),
        slope_of(lambda start: measles(length=4.3, start=start), 0.12),
        slope_of(lambda length: measles(length=length), 4.3),
    ]
    assert result["cost_gradient"].values == approx(expected, rel=2e-4)


def test_the_gradient_by_a_long_burn_in_sees_each_season():
    model = model_of("""
horizon = 1
burn_in = 400.3
states = { x = 3 }
equations = { x = "cos(2*pi*t)" }
cost = { terminal = "x" }
""")
    result = simulate(model, {"burn_in": [40.3, 400.3]}, gradients="burn_in")
    assert result["cost_gradient"].values.ravel() == approx([np.cos(0.6 * np.pi)] * 2, rel=1e-4)


def test_an_optimum_is_that_from_the_known_state():
    text = SEASONAL.replace('"incidence" }', '"incidence + 3*v^2" }')
    start = {f"{name}_0": value for name, value in KNOWN["state_at_0"].items()}
    model = model_of(text)
    burnt, started = optimize(model), optimize(model, {"burn_in": 0, **start})
    assert all_ok(burnt) and burnt["cost"] == approx(float(started["cost"]), rel=1e-5)


def test_tables_events_and_names_keep_their_meaning_before_time_0():
    model = model_of("""
horizon = 4
burn_in = 6
states = { x = 2, y = 0 }
parameters.rate = { times = [-5, -1, 1], values = [0, 4, 0], interpolation = "linear" }
equations = { x = "rate + where(t < -2, horizon, 0)", y = "x_0" }
events.top_up = { at = -5, every = 2.5, set = { y = "y + 100" }, cost = 1 }
""")
    result = simulate(model, {"burn_in": [6, 3]}, keep="all", times=[0])
    assert result["x"].values.ravel() == approx([2 + 11 + 16, 2 + 9 + 4])
    assert result["y"].values.ravel() == approx([312, 206])
    assert result["cost"].values == approx([2, 2])


def test_a_deep_trough_keeps_its_digits():
    model = model_of("""
horizon = 10
burn_in = 10
states = { I = 1 }
equations = { I = "where(t < 0, -4, 4)*I" }
outputs = { back = "final(I)" }
""")
    assert simulate(model)["back"] == approx(1, rel=1e-4)


RESTING = model_of("""
horizon = 10
burn_in = "equilibrium"
states = { S = "1 - I_0", I = 0.001, R = 0, C = 7 }
parameters = { beta = 500, gamma = 50, mu = 0.02 }
controls = { v = { max = 1, baseline = 0.1 } }
definitions = { new = "where(t < 0, 1, 0.5)*beta*S*I" }
cost = { running = "new" }
[equations]
S = "mu*(1 - v - S) - new"
I = "new - (gamma + mu)*I"
R = "gamma*I + mu*(v - R)"
C = "new"
""")


def test_the_endemic_and_the_disease_free_equilibrium():
    """At the lower rates, the first trough is too deep for a double."""
    betas = np.array([20, 56, 70, 150, 500, 1500])
    result = simulate(RESTING, {"beta": betas}, keep="all", times=[0]).isel(time=0)
    left = np.minimum(50.02 / betas, 0.9)
    assert result["S"].values == approx(left, rel=1e-7)
    assert result["I"].values == approx(0.02 * (0.9 - left) / 50.02, rel=1e-6, abs=1e-15)
    assert result["C"].values[1:] == approx(7)
    assert simulate(RESTING, {"I_0": 0}, times=[0])["S"] == approx([0.9])


def test_a_closed_population_rests_at_its_final_size():
    left = brentq(lambda s: np.log(s / 0.999) + 2 * (1 - s), 0.01, 0.5)
    result = simulate(RESTING, {"beta": 100, "mu": 0}, times=[0]).isel(time=0)
    assert [result["S"], result["R"], result["C"]] == approx(
        [left, 1 - left, 7.999 - left], rel=1e-5
    )


def test_the_gradient_follows_the_equilibrium():
    result = simulate(RESTING, gradients=["v_baseline", "I_0"])
    ends = simulate(RESTING, {"v_baseline": [0.0999, 0.1001]}, rtol=1e-9)["cost"].values
    assert result["cost_gradient"].values == approx(
        [np.diff(ends)[0] / 2e-4, 0], rel=1e-3, abs=1e-7
    )


def test_each_start_goes_to_its_own_basin_and_a_cycle_is_flagged():
    model = model_of("""
horizon = 1
burn_in = "equilibrium"
signed = ["a", "b"]
states = { x = 0.5, a = 0.1, b = 0 }
parameters = { k = -1 }
definitions = { g = "k - a^2 - b^2" }
equations = { x = "x*(x - 0.3)*(1 - x)", a = "g*a - b", b = "a + g*b" }
""")
    result = simulate(model, {"x_0": [0.2999, 0.3001, 40]}, keep="x", times=[0])
    assert result["x"].values.ravel() == pytest.approx([0, 1, 1], abs=1e-9)
    assert statuses(simulate(model, {"k": 0.5})) == ["no_equilibrium"]


def test_the_built_in_campaigns_cost_what_scipy_finds_and_no_nearby_plan_costs_less():
    def rates(t, x):
        new = 750 * (1.1 if t % 1 < 0.4 else 0.9) * x[0] * (x[2] + 20) / 1e6
        return [19250 - new - 0.035 * x[0], new - 45.035 * x[1], 45 * x[1] - 52.035 * x[2], new]

    def seasons(first, last):
        return [(year + day, None) for year in range(first, last) for day in (0, 0.4)]

    start = scipy_events(rates, [6e4, 200, 200, 0], (-40, 0), seasons(-40, 0))[0](0) * [1, 1, 1, 0]
    times = 0.8 + 2 * np.arange(4)

    def cost(shares):
        pulses = [
            (t, lambda x, p=p: x * [1 - 0.9 * p, 1, 1, 1])
            for t, p in zip(times, shares, strict=True)
        ]
        cases = scipy_events(rates, start, (0, 8), pulses + seasons(0, 8))[0](8)[3]
        return cases + 15000 * shares @ (1 + 2 * shares)

    result = optimize("measles_seasonal", keep=["incidence", "Rt", "coverage"], times=times)
    best = result["coverage"].values
    assert result["cost"] == approx(cost(best), rel=1e-4) and result["stock_slack"] > 0
    assert min(cost(best + move) for move in 0.003 * np.r_[np.eye(4), -np.eye(4)]) > cost(best)
