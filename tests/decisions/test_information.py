"""The value of information against closed forms, and frontiers against every pair of cases."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import episweep as es
from decisions.kit import EIGHT, PLAIN, across
from episweep.plot.trade_offs import efficient

NORMAL = {"distribution": "normal", "mean": 0, "sd": 1}
DRAWS = es.sample(dict.fromkeys("abc", NORMAL), 20_000, "sobol")
A, B, C = (DRAWS[name] for name in "abc")


def options(costs, harms, dim="strategy", labels=("none", "new")):
    def stacked(values):
        return xr.concat([each + 0 * A for each in values], dim).assign_coords({dim: list(labels)})

    return xr.Dataset({"cost": stacked(costs), "infections": stacked(harms)}, dict(DRAWS))


def normal_loss(mean, sd):
    """What it is worth to see a normal net benefit before choosing between it and 0."""
    z = np.abs(mean) / sd
    return sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def test_a_linear_net_benefit():
    ds = options([50 + 9 * C, 60 + 9 * C + 3 * A], [30, 25 - 2 * B])
    found = es.cost_effectiveness(ds, willingness=[1, 2, 3])
    paid = found["willingness"].values
    assert_allclose(found["mean_icer"], [np.nan, 2], rtol=1e-3)
    assert_allclose(found["evpi"], normal_loss(5 * paid - 10, np.hypot(3, 2 * paid)), rtol=5e-3)
    known = np.array([normal_loss(5 * paid - 10, 3), normal_loss(5 * paid - 10, 2 * paid)])
    assert found["evppi"].dims == ("willingness", "input")
    assert_allclose(found["evppi"].sel(input=["a", "b"]), known.T, rtol=0.01, atol=1e-3)
    assert found["evppi"].sel(input="c").max() < 1e-3


@pytest.mark.parametrize(
    "gain", [lambda a: a * a - 1.2, lambda a: np.sin(3 * a) + 0.2, lambda a: np.exp(a) - 4]
)
def test_a_bent_net_benefit(gain):
    def mean(function):
        return integrate.quad(lambda a: function(a) * stats.norm.pdf(a), -9, 9, limit=200)[0]

    known = mean(lambda a: max(gain(a), 0)) - max(mean(gain), 0)
    found = es.cost_effectiveness(options([0, -gain(A) + B * C], [1, 1]), willingness=1)
    assert_allclose(found["evppi"].sel(input="a"), known, rtol=0.02)
    assert found["evppi"].sel(input="b") < 0.02 * known


def test_a_small_random_sample_gives_an_idle_input_little():
    worth = []
    for seed in range(10):
        random = np.random.default_rng(seed)
        a, b = random.normal(size=(2, 300))
        cost = (("strategy", "sample"), [0 * a, a - a.mean()])
        coords = {"strategy": ["none", "new"], "a": ("sample", a), "b": ("sample", b)}
        ds = xr.Dataset({"cost": cost, "infections": cost}, coords)
        worth.append(es.cost_effectiveness(ds, willingness=0)["evppi"].values)
    assert_allclose(np.mean(worth, axis=0), [normal_loss(0, 1), 0], atol=0.02)


def test_three_options_along_any_dimension_and_over_a_grid():
    ds = options([0, 1 + A, 1 - A], [0, 0, 0], "budget", [0.0, 10.0, 20.0])
    ds["cost"] = ds["cost"] * xr.DataArray([1, 2], {"strategy": ["low", "high"]})
    found = es.cost_effectiveness(ds, dim="budget", willingness=[0, 1], cost=ds["cost"])
    known = 2 * normal_loss(1, 1) * np.array([1, 2])
    assert_allclose(found["evpi"].sel(willingness=0), known, rtol=0.01)
    assert_allclose(found["evppi"].sel(willingness=0, input="a"), known, rtol=0.01)
    assert found["best"].values.tolist() == [[0, 0], [0, 0]]
    assert set(found["mean_icer"].dims) == {"budget", "strategy"}
    figure = es.plot.acceptability(found.sel(strategy="low"))
    assert figure.legends[0].get_title().get_text() == "budget"
    assert [each.get_text() for each in figure.legends[0].texts] == ["0", "10", "20"]
    es.plot.cost_effectiveness(found.sel(strategy="low"))
    es.plot.best_strategy(found)
    with pytest.raises(es.InputError, match="Did you mean 'budget'"):
        es.cost_effectiveness(ds, dim="budgets")


def test_failed_draws_are_left_out_and_said_to_be():
    ds = options([0, A], [0, 0])
    ds["status"] = xr.where((B > 1) & (ds["strategy"] == "new"), es.Status.STIFF, es.Status.OK)
    with pytest.warns(UserWarning, match="failed"):
        found = es.cost_effectiveness(ds, willingness=0)
    assert found["used"] == (B <= 1).sum()
    assert_allclose([found["evpi"], found["evppi"].sel(input="a")], normal_loss(0, 1), rtol=0.01)


def test_shared_policies_are_compared_draw_by_draw():
    policies = across(PLAIN, xr.merge([EIGHT, es.grid(u_max=[0, 0.1, 0.8])]), keep="S", times=2)
    harm = -policies["S"].isel(time=-1)
    found = es.cost_effectiveness(policies, dim="u_max", effect=harm, willingness=0)
    regret = policies["objective"].min() - policies["cost"].min("u_max").mean()
    assert found["best"] == 0.8
    assert_allclose(found["evpi"], regret)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5) | st.just(np.nan)), min_size=1))
def test_the_efficient_set_is_what_no_other_point_beats(points):
    sound = {(x, y) for x, y in points if y == y}
    unbeaten = {
        p for p in sound if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in sound)
    }
    assert [points[row] for row in efficient(*np.array(points, float).T)] == sorted(unbeaten)


def test_a_frontier_is_drawn_through_the_efficient_cases():
    spend, harm = [0.0, 1, 2, 3, 4], [9.0, 5, 6, 2, 1]
    status = ("weight", [1, 1, 1, 1, 4])
    ds = xr.Dataset({"spend": ("weight", spend), "harm": ("weight", harm), "status": status})
    figure = es.plot.frontier(ds, "spend", "harm")
    line, rest = figure.axes[0].lines
    assert line.get_xydata().tolist() == [[0, 9], [1, 5], [3, 2]]
    assert (
        rest.get_xydata().tolist() == [[2, 6]] and "1 of 5 cases failed" in figure.get_supxlabel()
    )
    gains = es.plot.frontier(ds.assign(saved=9 - ds["harm"]), "spend", "saved", maximize="saved")
    assert gains.axes[0].lines[0].get_xdata().tolist() == [0, 1, 3]
    noisy = ds.expand_dims(sample=2) + xr.Dataset(
        {"spend": 0, "harm": ("sample", [-4, 4]), "status": 0}
    )
    assert es.plot.frontier(noisy, "spend", "harm").axes[0].lines[0].get_ydata().tolist() == [
        9,
        5,
        2,
    ]
    for arguments, message in (
        ((ds.isel(weight=0), "spend", "harm"), "Sweep a"),
        ((ds, "spent", "harm"), "Did you mean"),
    ):
        with pytest.raises(es.InputError, match=message):
            es.plot.frontier(*arguments)
