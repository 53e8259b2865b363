"""Constraints, controls held in steps, time tables, schedules and gradients."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq, minimize_scalar

import episweep as es
from bench.designs import age_model
from bench.peers.ipopt import Ipopt
from episweep_engine.inputs import resolve_inputs
from solver.kit import all_ok, approx, optimize, problem, simulate, statuses

FREE = "u = { min = 0, max = 0.9 }"


def flattening_cost(beds):
    """Wait until I reaches the cap, then hold it there until S = gamma/beta."""
    s = brentq(lambda s: 1 - s + 0.5 * np.log(s / 0.99) - beds, 0.5, 0.99)
    return (s - 0.5 - 0.5 * np.log(s / 0.5)) / (0.25 * beds)


def test_flatten_the_curve():
    beds = np.array([0.06, 0.1, 0.14])
    result = optimize(
        problem("flatten_the_curve"), {"beds": [*beds, 0.2, 0.005]}, keep="I", times=2001
    )
    assert statuses(result) == ["ok"] * 4 + ["infeasible"]
    capped = result.isel(beds=slice(3))
    assert flattening_cost(0.1) == approx(2.338063)
    assert capped["cost"].values == approx([flattening_cost(b) for b in beds], rel=1e-4)
    assert (capped["I"].max("time") <= beds * (1 + 1e-4)).all()
    slopes = [(flattening_cost(b - 1e-6) - flattening_cost(b + 1e-6)) / 2e-6 for b in beds]
    assert capped["capacity_price"].values == approx(slopes, rel=1e-2)
    assert result["cost"][3] == 0 and result["capacity_price"][3] == 0
    assert result["capacity_slack"][3] == approx(0.2 - (0.5 + 0.5 * np.log(0.5 / 0.99)), rel=1e-3)
    assert result["capacity_slack"][4] < 0 and np.isnan(result["cost"][4])


def test_lockdown_budget():
    result = optimize(problem("lockdown_budget"))
    assert result["cost"] == approx(0.59490, rel=1e-4) and abs(result["effort_slack"]) < 1e-3
    assert (result["u"].sel(time=slice(15, 33.5)) == 0.5).all()
    assert (result["u"].drop_sel(time=result["time"].sel(time=slice(13.5, 35))) == 0).all()


def test_a_second_order_limit_and_two_targets():
    walls = np.array([0.05, 0.1, 0.15])
    result = optimize(problem("double_integrator_limit"), {"wall": list(walls)})
    assert result["cost"].values == approx(4 / (9 * walls), rel=1e-4)
    assert result["clear_price"].values == approx(4 / (9 * walls**2), rel=1e-2)


@pytest.mark.parametrize("constraint", ["u*S <= 125", "integral(u*S) <= 2500", "final(R) >= 1000"])
def test_other_constraints_against_ipopt(constraint):
    model = problem("seir_vaccination", add=f'[constraints]\nrule = "{constraint}"\n')
    result, expected = optimize(model), Ipopt(model, 400).solve({})
    assert result["rule_price"] > 0
    assert [result["cost"], result["doses"]] == approx(
        [expected["cost"], expected["doses"]], rel=1e-4
    )


def test_a_target_just_out_of_reach_is_infeasible():
    model = problem(
        "seir_vaccination",
        ("A = 0.1", "A = 0.1\ngoal = 1"),
        add='[constraints]\nrule = "final(R) >= goal"\n',
    )
    most = float(simulate(model, {"u_baseline": 0.9})["R"][-1])
    result = optimize(model, {"goal": [0.999 * most, 1.001 * most, 5 * most]})
    assert statuses(result) == ["ok", "infeasible", "infeasible"]


def test_periods_can_be_swept_and_match_ipopt():
    model = problem("sir_cheap_control", (FREE, "u = { max = 0.9, period = 10 }"))
    result = optimize(model, {"u_period": [10, 25, 100, 7]}, keep="u", times=1001)
    expected = [Ipopt(model, 200, hold=hold, first=0.9).solve({})["cost"] for hold in (20, 50, 200)]
    assert result["cost"][:3].values == approx(expected, rel=1e-4)
    weekly = result["u"][3]
    assert (weekly.groupby(weekly["time"] // 7).std() < 1e-14).all() and weekly.std() > 0.01


def test_a_window_against_a_search_over_constant_levels():
    model = problem(
        "sir_cheap_control", (FREE, 'u = { max = 0.9, period = "horizon", start = 8.3, end = 41 }')
    )
    by_hand = problem(
        "sir_cheap_control",
        ("(1 - u)", "(1 - where(8.3 <= t < 41, u, 0))"),
        ("B/2*u^2", "where(8.3 <= t < 41, B/2*u^2, 0)"),
    )
    best = minimize_scalar(
        lambda u: float(simulate(by_hand, {"u_baseline": u}, rtol=1e-8)["cost"]), bounds=(0, 0.9)
    )
    result = optimize(model)
    assert result["cost"] == approx(best.fun, rel=1e-4)
    assert result["u"].sel(time=[8, 8.5, 40.5, 41.5]).values == approx(
        [0, best.x, best.x, 0], abs=1e-3
    )
    assert optimize(model, {"u_start": 150, "u_end": 200})["cost"] == approx(
        simulate(model)["cost"], rel=1e-4
    )


@pytest.mark.parametrize(
    ("interpolation", "exposure"),
    [
        ("step", 0.1 * 3.3 + 2 * 0.05 + 0.5 * 4.65 + 0.295 * 2),
        ("linear", np.trapezoid([0.1, 0.1, 2, 0.5, 0.295, 0.295], [0, 1, 3.3, 3.35, 8, 10])),
    ],
)
def test_a_time_table(interpolation, exposure):
    model = es.parse_model(f"""
name = "decay"
horizon = 10
states = {{ x = 1 }}
parameters.k.times = [1, 3.3, 3.35, 8]
parameters.k.values = [0.1, 2, 0.5, 0.295]
parameters.k.interpolation = "{interpolation}"
equations = {{ x = "-k*x" }}
outputs = {{ left = "final(x)" }}
""")
    assert simulate(model)["left"] == approx(np.exp(-exposure), rel=1e-4)


@pytest.mark.parametrize("control", [FREE, "u = { max = 0.9, period = 7, start = 3 }"])
def test_an_optimum_can_be_replayed_over_other_parameters(control):
    model, betas = problem("sir_cheap_control", (FREE, control)), {"beta": [0.4, 0.5, 0.6]}
    best = optimize(model, times=1001)
    replayed = simulate(model, betas, schedule=best)["cost"]
    assert replayed[1] == approx(best["cost"], rel=1e-4)
    assert (replayed[[0, 2]] > optimize(model, betas)["cost"][[0, 2]]).all()


def differences(run, model, names, rtol=1e-7, share=2e-3):
    """Central differences of the cost, solved afresh on each side."""
    own, slopes = resolve_inputs(model, {}), []
    for name in names:
        step = share * (abs(float(own[name])) or 0.1)
        sides = run(model, {name: [float(own[name]) - step, float(own[name]) + step]}, rtol=rtol)
        slopes.append(float(sides["cost"][1] - sides["cost"][0]) / (2 * step))
    return slopes


@pytest.mark.parametrize(
    ("run", "name", "names"),
    [
        (optimize, "sveitr", ["beta", "B1", "I_0", "v1_max", "v4_max", "horizon"]),
        (optimize, "sveir_jakarta", ["mu", "gamma", "S_0", "u2_max"]),
        (simulate, "sveitr", ["sigma", "E_0", "v1_baseline", "horizon"]),
    ],
)
def test_gradients_equal_differences_of_fresh_solves(run, name, names):
    model = es.load_model(name)
    gradient = run(model, gradients=names)["cost_gradient"]
    assert list(gradient["input"].values) == names
    assert gradient.values == approx(differences(run, model, names), rel=1e-3, abs=1e-6)


def test_gradients_through_formulas_windows_and_constraints():
    model = problem(
        "sir_cheap_control",
        (FREE, 'u = { min = 0.25, max = "cap", start = 4.2, end = 61, period = 9 }'),
        ("S = 0.99", 'S = "1 - I_0"'),
        ("B = 0.1", "B = 0.1\ncap = 0.6\nbudget = 25"),
        add='[constraints]\neffort = "integral(u) <= budget"\n',
    )
    names = ["I_0", "cap", "u_min", "u_start", "u_end", "u_period", "budget"]
    # The elasticity by `u_start` is only 5e-5, so three digits of it take eight of the cost.
    result = optimize(model, gradients=names, rtol=1e-8)
    assert result["cost_gradient"].values == approx(
        differences(optimize, model, names, rtol=1e-10, share=2e-4), rel=1e-3
    )
    assert result["effort_price"] == approx(-result["cost_gradient"].sel(input="budget"), rel=1e-4)


def test_whom_to_vaccinate():
    result = es.run("whom_to_vaccinate", progress=False)
    assert all_ok(result) and result["v"].dims == ("doses", "beta", "age", "time")
    assert (result["given"].sum("age") <= result["doses"] * (1 + 1e-4)).all()
    assert (result["cost"].diff("doses") < 0).all()
    case = {"doses": 40_000, "beta": 0.14}
    oracle = Ipopt(es.load_model("measles_ages"), 182, hold=7)
    more, less, same = (oracle.solve(case | {"doses": 40_000 + d})["cost"] for d in (100, -100, 0))
    assert result["cost"].sel(case) == approx(same, rel=1e-4)
    assert result["stock_price"].sel(case) == approx((less - more) / 200, rel=1e-3)


@pytest.mark.extended
def test_a_large_model_whose_groups_are_alike_is_its_small_twin():
    large, small = (es.parse_model(age_model(groups)) for groups in (16, 1))
    costs = [
        optimize(model, xr.Dataset({"contact": c}))["cost"]
        for model, c in ((large, 1 / 16), (small, 1.0))
    ]
    assert costs[0] == approx(16 * costs[1], rel=1e-4)
