"""The best policy, not a nearby one: starts, what is already known, and bounded work."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import xarray as xr

import episweep as es
from bench.peers.ipopt import Ipopt
from bench.published.catalogue import load_problems
from bench.tuned import optimize_with, rules_fired, without
from episweep_engine import Settings
from episweep_engine.control.methods.lbfgs import LBFGS
from episweep_engine.control.methods.newton import Newton
from episweep_engine.control.methods.sqp import SQP
from episweep_engine.model import Series
from episweep_engine.solving import Optimization, Tuning
from solver.kit import all_ok, approx, optimize, problem, simulate, statuses

PUBLISHED = load_problems()
FOR_THE_OLD = {"stock": 1.7e5, "b": 0.0313, "old": 0.045}


def published(name):
    return es.load_model(PUBLISHED[name].path)


@pytest.mark.parametrize("name", ["beds_sir_long", "hiv_adams_50"])
def test_published_points_are_in_the_best_basin(name):
    """On the second, two of three starts blow up unless the first mesh is sixteen times finer."""
    points = PUBLISHED[name].points
    inputs = {key: ("case", [each.inputs[key] for each in points]) for key in points[0].inputs}
    result = optimize(published(name), xr.Dataset(inputs))
    assert result["cost"].values == approx([each.cost for each in points], rel=2e-4)
    assert result["start_spread"].max() > 0.05


def test_a_box_with_two_basins_matches_a_wider_search():
    model = published("beds_sir_long")
    box = es.sample(PUBLISHED["beds_sir_long"].box, 100, seed=3)
    usual, wide, one = (optimize(model, box, starts=n) for n in (None, 40, 1))
    assert all_ok(usual) and (usual["cost"] <= wide["cost"] * (1 + 1e-4)).all()
    trapped = one["cost"] > 1.01 * wide["cost"]
    assert trapped.sum() > 10
    assert (usual["start_spread"] > 0.9 * (one["cost"] / wide["cost"] - 1))[trapped].all()


def test_a_stock_goes_to_the_group_that_gains_most():
    model = problem("three_groups")
    result = optimize(model, FOR_THE_OLD)
    only_the_old = Ipopt(model, 400).solve(FOR_THE_OLD | {"v1_max": 1e-9, "v2_max": 1e-9})
    no_old = Ipopt(model, 400).solve(FOR_THE_OLD | {"v3_max": 1e-9})
    assert result["cost"] <= only_the_old["cost"] * (1 + 1e-4) < 0.9 * no_old["cost"]
    assert result["doses_slack"] > -1e-4 * FOR_THE_OLD["stock"] and result["start_spread"] > 0.1


@pytest.mark.extended
def test_lbfgs_finds_the_best_basin_under_a_cap_as_it_must_in_a_large_model():
    model = published("beds_sir_long")
    for point in PUBLISHED["beds_sir_long"].points:
        as_if_large = optimize_with(Tuning(few_variables=0), model, point.inputs)
        assert as_if_large["cost"] == approx(point.cost, rel=1e-4)


@pytest.mark.parametrize("make_method", [SQP, LBFGS, partial(Newton, max_nodes=10_000)])
@pytest.mark.extended
def test_a_search_never_ends_dearer_than_a_feasible_guess(make_method):
    model, times = problem("three_groups"), np.linspace(0, 200, 201)
    rates = {"v1": 0 * times, "v2": 0 * times, "v3": 0.03 * (times < 55)}
    guess = xr.Dataset({name: ("time", each) for name, each in rates.items()}, {"time": times})
    known = simulate(model, FOR_THE_OLD, schedule=guess)
    assert known["doses_slack"] > 0

    def solve(guess):
        # Every search leaves the feasible set at once.
        reckless = Tuning(cautious=Tuning().bold, tethered=Tuning().bold)
        task = Optimization(model, Settings(starts=1, guess=guess), tuning=reckless)
        method = make_method(task.plan.traits)
        task.plan = replace(task.plan, start_method=method, final_method=method)
        return task.solve({name: np.array(each) for name, each in FOR_THE_OLD.items()}, 1)

    result = solve({name: Series(times, each, "linear") for name, each in rates.items()})
    assert result["cost"] < known["cost"].item()
    if make_method is not SQP:
        # A weak penalty draws a search to the basin of the spreaders, so the incumbent is needed.
        assert solve({})["cost"] > 1.05 * known["cost"].item() and result["start_spread"] > 0.1


def test_nor_dearer_than_feasible_baselines():
    model = problem("narrow_well")
    result = optimize(model)
    assert result["cost"] < simulate(model)["cost"] and result["start_spread"] > 0.5
    assert optimize(model, starts=1)["cost"] > 1.5 * result["cost"]


def test_baselines_at_the_lower_bounds_are_tried_if_the_starts_leave_those_out():
    """The well is at the lower bound, and both the guess and the middle are beyond its rim."""
    model, inputs = problem("narrow_well"), {"u_min": 0.8, "u_baseline": 0.8}
    guess = xr.Dataset({"u": ("time", [0.95, 0.95])}, {"time": [0.0, 1.0]})
    with rules_fired() as fired:
        result = optimize(model, inputs, guess=guess, starts=2)
    assert fired["baseline_start"] and result["cost"] <= simulate(model, inputs)["cost"] * (
        1 + 1e-4
    )


def test_jumps_that_must_move_together_are_followed():
    """A pulse of distancing can shift only as a whole, which a search does node by node."""
    model, inputs = published("campus_testing"), {"beds": 192, "test_cost": 0.49, "beta": 0.585}
    own = optimize(model)
    assert all_ok(own) and own["cost"] <= PUBLISHED["campus_testing"].cost * (1 + 1e-4)
    followed, crept = optimize(model, inputs), optimize_with(without("follow_drift"), model, inputs)
    assert all_ok(followed) and not followed["cost"] > crept["cost"] * (1 + 1e-5)


def test_a_case_past_its_work_is_flagged_whatever_its_neighbours():
    model, beds = problem("flatten_the_curve"), {"beds": [0.1, 0.5]}
    usual = optimize(model, beds)
    tuning = Tuning(max_work=12_000)
    short = optimize_with(tuning, model, beds)
    assert statuses(short) == ["unconverged", "ok"] and np.isnan(short["cost"][0])
    assert short["steps"][0] < usual["steps"][0] and "work" in es.Status.UNCONVERGED.advice
    assert optimize_with(tuning, model, {"beds": 0.1})["passes"] == short["passes"][0]
