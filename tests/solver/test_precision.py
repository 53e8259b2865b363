"""Searches in single precision, and the first meshes and starts that make them short."""

import numpy as np
import pytest

import episweep as es
from bench.designs import along_case, varied
from bench.peers.ipopt import Ipopt
from bench.published.catalogue import load_problems
from solver.kit import all_ok, approx, optimize, problem

TRANSFER = problem("transfer")


@pytest.fixture
def methods(caplog):
    """Gives the method of each search that has been made, from the engine's log."""
    caplog.set_level("DEBUG", "episweep_engine")
    return lambda: [each.partition(" by ")[2] for each in caplog.messages if " by " in each]


def assert_is_the_regulator(result, scale=1.0, constant=0.0):
    assert all_ok(result)
    assert result["cost"] == approx(scale * np.tanh(2) + constant, rel=1e-4)
    assert result["moved"] == approx(1 - 1 / np.cosh(2), rel=1e-4)


def test_a_plain_case_stays_in_singles(methods):
    assert_is_the_regulator(optimize(TRANSFER, keep=[]))
    assert set(methods()) == {"L-BFGS in single precision"}


@pytest.mark.parametrize(
    "inputs",
    [
        {"scale": 1e-35},
        {"scale": 1e35},
        {"common": 1e5},
        {"common": 1e9},
        {"level": 1e5},
        {"level": 1e8},
    ],
    ids=str,
)
def test_a_case_that_singles_would_spoil_ends_in_doubles(inputs, methods):
    result = optimize(TRANSFER, inputs, keep=[])
    assert_is_the_regulator(result, inputs.get("scale", 1), inputs.get("common", 0))
    assert methods()[-1] == "L-BFGS"


def test_a_case_is_the_same_beside_others_in_either_precision():
    design = along_case(
        {"level": np.resize([0, 1e5, 1, 1e8, 0], 37), "u_max": np.linspace(0.2, 2, 37)}
    )
    together = optimize(TRANSFER, design)
    assert all_ok(together)
    for chosen in [0], [1], [36, 3, 2, 5]:
        apart = optimize(TRANSFER, design.isel(case=chosen))
        for name in together.data_vars:
            np.testing.assert_array_equal(apart[name], together[name][chosen], err_msg=name)


def test_controls_rest_exactly_on_bounds_that_singles_round():
    """In singles 0.1 and 0.3 round up, and 0.35 and 0.7 down."""
    design = along_case({"u_min": [0.1, 0.35, 0.3], "u_max": [0.7, 0.7, 0.3]})
    result = optimize(TRANSFER, design, keep="u", gradients=["u_max"])
    assert (result["u"].min("time") == design["u_min"]).all()
    assert (result["u"].max("time") == design["u_max"]).all()
    below, above = optimize(TRANSFER, es.grid(u_min=[0.1], u_max=[0.699, 0.701]), rtol=1e-8)[
        "cost"
    ][0]
    assert result["cost_gradient"][0, 0] == approx(float(above - below) / 0.002, rel=2e-2)


def test_a_start_that_is_already_best_is_on_its_bound():
    """With u held at its minimum b throughout, the cost is 2 - 4b + 14b^2/3."""
    result = optimize(TRANSFER, es.grid(u_min=[0.9, 1.1, 1.2, 1.3]), gradients=["u_min"])
    assert result["cost_gradient"][:, 0].values == approx(28 * result["u_min"] / 3 - 4, rel=1e-4)


@pytest.mark.parametrize("name", ["sveitr", "two_dose"])
def test_singles_and_dropped_starts_lose_nothing_against_a_close_search(name):
    model = es.load_model(name)
    design = along_case(varied(model, 200, seed=5))
    usual, close = optimize(model, design), optimize(model, design, starts=8, rtol=3e-6)
    assert all_ok(usual) and (usual["start_spread"] > 1e-4).any()
    np.testing.assert_allclose(usual["cost"], close["cost"], rtol=1e-4)
    # Two minima may cost nearly the same, and then outputs are not promised.
    is_unique = (close["start_spread"] < 1e-6).values
    assert is_unique.mean() > 0.5
    for each in model.outputs:
        np.testing.assert_allclose(usual[each.name][is_unique], close[each.name][is_unique], 1e-4)


def test_a_fast_beginning_does_not_set_the_step_for_the_whole_run():
    problem = load_problems()["hepatitis_b"]
    result = optimize(es.load_model(problem.path), keep=[])
    assert result["cost"] == approx(problem.cost, rel=1e-4)
    # The first infections come at a rate of 76, and even steps would have to bear that throughout.
    assert result["steps"] < 76 * 50 / 2.785


def test_a_cost_that_settles_on_two_meshes_agrees_with_ipopt():
    model = es.load_model(load_problems()["seir_lenhart"].path)
    cases = varied(model, 4, seed=3, factor=1.1)
    result, oracle = optimize(model, along_case(cases)), Ipopt(model, 400)
    assert (result["steps"] <= 96).any()
    for case in range(4):
        expected = oracle.solve({name: values[case] for name, values in cases.items()})
        assert result["cost"][case] == approx(expected["cost"], rel=1e-4)
