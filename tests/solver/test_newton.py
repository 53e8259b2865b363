"""Limits on states, and other searches that take Newton steps."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

import episweep as es
from bench.peers.ipopt import Ipopt
from bench.tuned import optimize_with
from episweep_engine.runtime.tuning import SequentialTuning, Tuning
from solver.kit import all_ok, approx, model_of, optimize, problem, statuses
from solver.test_policies import flattening_cost

by_newton = partial(optimize_with, Tuning(sqp=SequentialTuning(max_pieces_along_caps=0)))


def test_hospital_beds_against_ipopt():
    model = problem("hospital_beds")
    wide = es.sample({"beds": (0.002, 0.008), "beta": (0.35, 0.5)}, n=40, seed=1)
    swept = optimize(model, wide)
    assert all_ok(swept) and (swept["cost"] == 0).any() and (swept["start_spread"] < 1).all()
    result = optimize(model, keep="H", times=3001)
    expected = Ipopt(model, 1200).solve({})
    assert result["cost"] == approx(expected["cost"], rel=1e-4)
    # IPOPT holds the limit at nodes alone, so its output wanders by 3e-4 from mesh to mesh.
    assert result["spared"] == approx(expected["spared"], rel=5e-4)
    assert result["spared"] == approx(optimize(model, rtol=2e-6)["spared"], rel=1e-4)
    assert result["H"].max() <= 0.005 * (1 + 1e-4)


def held_beds():
    """One model for several tests, since compiling is most of their time."""
    return problem(
        "hospital_beds",
        ("max = 0.8", "max = 0.8, period = 10"),
        ("burden*H^2", "burden*H^2 + tracing*u*I"),
        ("burden = 0", "burden = 0\ntracing = 0\nbudget = 5.2"),
        add='effort = "integral(u) <= budget"\n',
    )


@pytest.mark.parametrize("solve", [optimize, by_newton], ids=["sqp", "newton"])
def test_held_controls_with_a_limit_and_a_total(solve):
    model = held_beds()
    result = solve(model, keep="u", times=301)
    expected = Ipopt(model, 2100, hold=70, first=0.1).solve({})
    assert result["effort_price"] > 0 and result["capacity_price"] > 0
    assert result["cost"] == approx(expected["cost"], rel=1e-4)
    levels = result["u"].values[:-1].reshape(30, 10)
    assert (np.ptp(levels[:, 1:], axis=1) < 1e-14).all()


@pytest.mark.parametrize("held", [False, True])
def test_the_steps_converge_quadratically(held):
    """An error in the Hessian would make each further digit cost as many passes as the last.

    From 1e-7 on, the barrier is at its floor, so the further steps are all on one objective.
    """
    model, inputs = problem("hospital_beds"), {"beds": 1.0, "burden": 3e4}
    if held:
        model, inputs = held_beds(), inputs | {"tracing": 40, "budget": 1e3}
    loose, tight = (by_newton(model, inputs, steps=60, starts=1, rtol=r) for r in (1e-7, 1e-12))
    assert all_ok(tight) and tight["residual"] < 1e-12 and tight["u"].max() > 0.1
    assert tight["passes"] <= loose["passes"] + 2


def test_the_steps_converge_quickly_on_a_total_that_binds():
    """Only then is its penalty in the Hessian. Its multiplier takes a few passes of its own."""
    model, inputs = held_beds(), {"beds": 1.0, "burden": 3e4, "tracing": 40, "budget": 20}
    loose, tight = (by_newton(model, inputs, steps=60, starts=1, rtol=r) for r in (1e-4, 1e-10))
    assert all_ok(tight) and tight["residual"] < 1e-10 and tight["effort_price"] > 0
    assert tight["passes"] <= loose["passes"] + 6


def test_an_answer_does_not_depend_on_its_neighbours():
    model = problem("hospital_beds")
    cases = {"beds": np.linspace(0.003, 0.008, 11), "u_max": np.resize([0.8, 0.0, 0.5], 11)}
    cases = xr.Dataset({name: ("case", values) for name, values in cases.items()})
    together = optimize(model, cases, steps=100)
    assert statuses(together)[:3] == ["ok", "infeasible", "ok"]
    for chosen in ([3], [10, 5, 1, 0]):
        apart = optimize(model, cases.isel(case=chosen), steps=100)
        for name in ("cost", "spared", "passes", "capacity_price"):
            np.testing.assert_array_equal(apart[name], together[name][chosen])


def test_newton_steps_finish_what_the_first_order_search_cannot():
    model = problem("hospital_beds")
    settings = {"inputs": {"beds": 0.003}, "steps": 300, "starts": 1, "rtol": 1e-8}
    expected = optimize(model, **settings)
    rescued = optimize_with(Tuning(few_variables=0), model, **settings)
    assert rescued["cost"] == approx(expected["cost"], rel=1e-6) and rescued["passes"] > 2000
    oracle = Ipopt(model, settings["steps"], 1e-10).solve(settings["inputs"])
    assert rescued["cost"] == approx(oracle["cost"], rel=1e-5)
    assert statuses(optimize_with(Tuning(max_newton_variables=0), model, **settings)) == [
        "unconverged"
    ]


@pytest.mark.parametrize("limit", ["few_variables", "max_newton_bytes"])
def test_limits_hold_in_models_too_large_for_newton_steps(limit):
    model = problem("flatten_the_curve")
    usual = optimize(model)
    result = optimize_with(Tuning(**{limit: 0}), model)
    assert result["cost"] == approx(flattening_cost(0.1), rel=1e-4)
    assert result["passes"] > 3 * usual["passes"]


def test_jumps_that_drift_end_alike_in_a_lone_case():
    model = model_of("""
horizon = 400
states = { S = 0.99, E = 0, I = 0.01, H = 0 }
parameters = { beta = 0.65, gamma = 0.25, beds = 0.05 }
controls.u = { max = 0.7 }
equations.S = "-beta*(1 - u)*S*I"
equations.E = "beta*(1 - u)*S*I - 0.3*E"
equations.I = "0.3*E - gamma*I"
equations.H = "0.05*I - 0.1*H"
cost.running = "u"
constraints.capacity = "H <= beds/4"
""")
    alone, beside = (optimize(model, {"beds": beds}, keep=[]) for beds in ([0.05], [0.05, 0.04]))
    assert all_ok(beside)
    xr.testing.assert_equal(alone, beside.isel(beds=[0]))
