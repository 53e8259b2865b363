"""Plans by group and period: their linear limits, their prices, and kinks in their costs."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.optimize import linprog, minimize

import episweep as es
from bench.peers.slsqp import Slsqp
from solver.kit import all_ok, approx, model_of, optimize, simulate, statuses

TOWNS = """
horizon = 20
strata.g = ["a", "b", "c"]
states = { "S[g]" = "sus*N[g]", "I[g]" = "0.01*N[g]", "U[g]" = "N[g]" }
controls."d[g]" = { max = 300, period = 1, start = "go", end = "go + 6" }
definitions."inc[g]" = "beta[g]*q*S[g]*(I[g]/N[g] + 0.3*sum(I)/sum(N))"
equations."S[g]" = "-inc[g] - 0.9*d[g]*S[g]/U[g]"
equations."I[g]" = "inc[g] - 0.7*I[g]"
equations."U[g]" = "-d[g]"
cost.running = "sum(inc)"
outputs."given[g]" = "integral(d[g])"

[parameters]
"N[g]" = [500, 1500, 1000]
"beta[g]" = [1.3, 0.9, 1.1]
q = 1
sus = 0.8
doses = 1100
capacity = 320
reach = 0.85
go = 2

[constraints]
stock = "integral(sum(d)) <= doses"
teams = "sum(d) <= capacity"
"covered[g]" = "integral(d[g]) <= reach*N[g]"
"""
towns = model_of(TOWNS)
BOX = {"q": (0.8, 1.3), "doses": (500, 2200), "capacity": (150, 500)}


def test_plans_cost_what_slsqp_finds_and_keep_their_limits_exactly():
    design = es.sample(BOX, 24, seed=3)
    found = optimize(towns, design)
    cases = {name: design[name].values for name in BOX}
    assert all_ok(found)
    assert (found["cost"] <= Slsqp(towns, list(BOX), 16).solve(cases, 100, 1e-8) * (1 + 1e-4)).all()
    for name in "stock", "teams", "covered":
        assert found[f"{name}_slack"].min() > -1e-5
    first = optimize(towns, design.isel(sample=0))
    replayed = simulate(towns, design.isel(sample=0), schedule=first, rtol=1e-8)
    assert found["cost"][0].item() == approx(replayed["cost"].item(), rel=1e-4)


def test_a_plan_is_the_same_whatever_it_is_solved_with():
    """The last two windows lie beyond the horizon, and have no decisions."""
    starts = [0, 2, 2.5, 17, 20, 25]
    together = optimize(towns, {"go": starts})
    assert all_ok(together)
    for go in starts:
        assert optimize(towns, {"go": go})["cost"] == together["cost"].sel(go=go)
    assert together["cost"][-1].item() == approx(simulate(towns)["cost"].item(), rel=2e-4)


def test_limits_that_cannot_be_met_are_infeasible():
    assert statuses(optimize(towns, {"doses": [-1, 0, 1e9]})) == ["infeasible", "ok", "ok"]


def slopes(name, at, nudge):
    costs = optimize(towns, {name: [at - nudge, at, at + nudge]}, rtol=1e-8)["cost"].values
    return np.diff(costs) / nudge


def test_prices_and_gradients_are_the_slopes_of_the_least_cost():
    """The campaign starts on a whole week, so moving it opens a sliver in the mesh."""
    found = optimize(towns, gradients=["go", "q"])
    by_input = found["cost_gradient"]
    assert found["cost"] == approx(optimize(towns)["cost"], rel=1e-4)
    assert [-found["stock_price"].item()] * 2 == approx(slopes("doses", 1100, 1), rel=0.01)
    assert [-found["teams_price"].item()] * 2 == approx(slopes("capacity", 320, 0.3), rel=0.01)
    assert [by_input.sel(input="go").item()] * 2 == approx(slopes("go", 2, 0.005), rel=0.01)
    assert [by_input.sel(input="q").item()] * 2 == approx(slopes("q", 1, 0.001), rel=0.01)


def test_a_price_at_a_corner_of_the_least_cost_is_nan():
    """The stock lasts exactly three weeks, so one dose more is worth less than one dose fewer."""
    below, above = slopes("doses", 960, 1)
    assert below < 1.03 * above < 0
    found = optimize(towns, {"doses": 960})
    assert all_ok(found) and np.isfinite(found["cost"]) and np.isnan(found["stock_price"])


def test_a_pool_can_be_all_but_emptied():
    found = optimize(towns, {"reach": 0.995, "doses": 2500, "capacity": 600})
    assert all_ok(found) and found["covered_slack"].min() == approx(0, abs=1e-4)


def test_one_plan_for_many_draws_is_no_worse_than_that_of_any_draw():
    draws = es.sample({"q": (0.8, 1.3), "doses": (900, 1300)}, 20, seed=1)
    shared, least = optimize(towns, draws, across="sample"), draws["doses"].min().item()
    assert all_ok(shared) and shared["stock_slack"].min() == approx(0, abs=1e-4)
    for q in 0.8, 1.05, 1.3:
        plan = optimize(towns, {"q": q, "doses": least})
        mean = simulate(towns, draws, schedule=plan)["cost"].mean()
        assert 0.9 * mean < shared["objective"] < (1 + 1e-4) * mean
    with pytest.raises(es.InputError, match="fbs"):
        optimize(towns, draws, across="sample", method="fbs")


@pytest.mark.extended
def test_a_store_with_deliveries_is_a_linear_program():
    model = model_of("""
horizon = 6
states.store = 1
parameters = { delivery = 2, keep = 0.2 }
controls = { a = { max = 1.5, period = 1 }, b = { max = 1, period = 1 } }
equations.store = "-a - 2*b"
events.lorry = { at = 2, every = 2.5, set = { store = "store + delivery" } }
cost.running = "-a*exp(-0.3*t) - b*(0.4 + 0.1*t)"
constraints.reserve = "store >= keep"
""")
    deliveries = [0, 0.7, 2, 9]
    found, weeks = optimize(model, {"delivery": deliveries}), np.arange(6)
    gains = np.r_[np.exp(-0.3 * weeks) * -np.expm1(-0.3) / 0.3, 0.45 + 0.1 * weeks]
    used = np.clip(np.array([2, 4.5, 6])[:, None] - weeks, 0, 1)
    bounds = [(0, 1.5)] * 6 + [(0, 1)] * 6
    for delivery, cost in zip(deliveries, found["cost"].values, strict=True):
        best = linprog(
            -gains, np.hstack([used, 2 * used]), 0.8 + delivery * weeks[:3], bounds=bounds
        )
        assert cost == approx(best.fun, rel=1e-5)


@pytest.mark.extended
def test_a_stock_that_is_refilled_can_be_ridden_at_zero():
    """It touches zero once a week, and each touch must be a row for the search to get along."""
    text = TOWNS.replace('"U[g]" = "N[g]"', '"U[g]" = "N[g]", Q = 10').partition("stock =")[0]
    text = text.replace(
        "cost.running", 'equations.Q = "capacity - sum(d[g]*S[g]/U[g])"\ncost.running'
    )
    model = model_of(f'signed = ["Q"]\n{text}stock = "Q >= 0"\n')
    found = optimize(model, {"capacity": [29.9, 30, 30.1], "go": 0}, gradients="Q_0")
    assert all_ok(found) and (found["steps"] <= 512).all()
    assert found["stock_slack"].values == approx([0, 0, 0], abs=1e-2)
    assert found["stock_price"].values == approx(-found["cost_gradient"].values.ravel(), rel=0.01)


OVERFLOW = """
horizon = 120
states = { S = 0.99, I = 0.01 }
parameters = { beds = 0.1, price = 20 }
controls.u = { max = 0.7, period = 30 }
equations.S = "-0.3*(1 - u)*S*I"
equations.I = "0.3*(1 - u)*S*I - 0.1*I - 0.05*min(I, beds/2)"
cost.running = "u^2 + price*max(0, I - beds)"
"""


def overflow_cost(levels):
    x = [0.99, 0.01, 0]
    for u in levels:

        def rates(_, x, u=u):
            new = 0.3 * (1 - u) * x[0] * x[1]
            leaving = 0.1 * x[1] + 0.05 * min(x[1], 0.05)
            return -new, new - leaving, u * u + 20 * max(0, x[1] - 0.1)

        x = solve_ivp(rates, (0, 30), x, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    return x[2]


@pytest.mark.extended
def test_kinks_in_the_cost_and_the_equations_are_solved_to_rtol():
    found = optimize(model_of(OVERFLOW), times=[15, 45, 75, 105], keep="u")
    levels = found["u"].values
    assert all_ok(found) and found["cost"].item() == approx(overflow_cost(levels), rel=1e-4)
    options = {"bounds": [(0, 0.7)] * 4, "options": {"eps": 1e-5, "maxiter": 15}}
    polished = minimize(overflow_cost, levels, method="L-BFGS-B", **options)
    assert found["cost"].item() == approx(polished.fun, rel=1e-4)


@pytest.mark.extended
def test_a_free_control_under_a_kink_beats_a_held_one_and_replays():
    model = model_of(OVERFLOW.replace(", period = 30", ""))
    found = optimize(model)
    assert all_ok(found) and found["cost"] < optimize(model_of(OVERFLOW))["cost"]
    assert simulate(model, schedule=found, rtol=1e-8)["cost"] == approx(found["cost"], rel=1e-4)


@pytest.mark.extended
def test_a_weekly_plan_under_a_cap_solves_at_every_feasible_budget():
    model = model_of("""
horizon = 100
states = { S = 0.99, I = 0.01 }
parameters.budget = 8
controls.u = { max = 0.5, period = 7, start = 7 }
equations = { S = "-0.5*(1 - u)*S*I", I = "0.5*(1 - u)*S*I - 0.25*I" }
cost = { running = "0.001*u^2", terminal = "0.99 - S" }
constraints = { effort = "integral(u) <= budget", capacity = "I <= 0.1" }
""")
    found = optimize(model, xr.Dataset(coords={"budget": np.arange(1.0, 50)}))
    assert statuses(found) == ["infeasible"] * 2 + ["ok"] * 47
    assert (found["cost"][2:].diff("budget") < 1e-4 * found["cost"][3:]).all()


@pytest.mark.extended
def test_an_infeasible_plan_ends_alike_beside_one_that_converges():
    model = es.parse_model("""
        name = "fortnights"
        horizon = 140
        states = { S = 0.995, I = 0.005 }
        parameters = { b = 0.3, cap = 0.1, budget = 20 }
        controls.u = { max = 0.7, period = 14 }
        equations = { S = "-b*(1 - u)*S*I", I = "b*(1 - u)*S*I - 0.14*I" }
        cost = { running = "0.02*u^2", terminal = "1 - S" }
        outputs = { top = "peak(I)", left = "final(S)" }
        constraints = { beds = "I <= cap", money = "integral(u) <= budget" }
    """)
    ranges = {"b": (0.2, 0.4), "cap": (0.02, 0.15), "budget": (5, 90)}
    design = es.sample(ranges, 1000, seed=0)
    together = optimize(model, design, pilot=False, starts=3)
    failed = {"sample": np.flatnonzero(together["status"] == es.Status.INFEASIBLE)}
    apart = optimize(model, design.isel(failed), pilot=False, starts=3)
    assert len(failed["sample"]) > 50
    xr.testing.assert_equal(apart, together.isel(failed))
