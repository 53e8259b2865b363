"""The global search, and the numerics by which a sweep learns, against independent answers."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import episweep as es
from bench.control import PROBLEMS
from bench.tuned import optimize_with, rules_fired, without
from episweep_engine.control.learning.packing import packed, unpacked
from episweep_engine.control.learning.polynomials import Polynomial, fit_polynomial
from episweep_engine.control.learning.prior import spread_out
from episweep_engine.runtime.kernel_runner import product
from episweep_engine.runtime.tuning import PilotTuning, Tuning
from solver.kit import approx, problem

PUBLISHED = Path(__file__).parents[2] / "bench" / "published" / "models"
CUSP = """
name = "cusp"
horizon = 1
states = { level = 3 }
parameters = { depth = 1, tilt = 0 }
controls.u = { min = -2, max = 2 }
definitions.x = "level - 3"
equations.level = "u"
cost = { running = "2 + u^2/2", terminal = "x^4/4 - (1 + depth)*x^2/2 - tilt*x" }
"""


def test_a_search_finds_a_well_that_no_start_is_in():
    model, elsewhere = problem("narrow_well"), {"u_baseline": 0.0}
    assert es.optimize(model, elsewhere, starts=3)["cost"] > 1.8
    # In the well u is 0.8 throughout, to within the well's width.
    best = 0.25 + (1 - np.exp(-0.8)) / 0.8
    assert es.optimize(model, elsewhere)["cost"].item() == approx(best, rel=1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("bounds", [{}, {"coolant_min": 0, "coolant_max": 5}])
def test_the_stirred_tank_has_its_published_global_minimum(bounds):
    ds = es.optimize(PUBLISHED / "luus_cstr.toml", bounds)
    assert ds["cost"].item() == approx(0.133094, rel=1e-4)


@pytest.mark.extended
def test_a_budget_is_spent_to_outlast_a_season():
    y = [9990, 10, 0]
    for span, u, season in (
        ((0, 6), 0.1, 1),
        ((6, 19), 0.72, 1),
        ((19, 20), 0, 1),
        ((20, 60), 0, 0.3),
    ):

        def slope(t, y, u=u, season=season):
            new = 1.29 * season * (1 - u) * y[0] * y[1] / 1e4
            return [-new, new - 0.25 * y[1], y[1] + 1000 * u * u]

        y = solve_ivp(slope, span, y, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    model = problem("season_budget")
    assert es.optimize(model)["cost"] < y[2] < 0.95 * es.optimize(model, starts=3)["cost"]


@pytest.mark.extended
@pytest.mark.parametrize("count", [32, 64, 256, 4096])
def test_a_sweep_of_any_size_finds_the_narrow_basin_of_a_budget(count):
    model = problem("season_budget")
    ranges = {"beta": (0.8, 1.5), "budget": (6, 14)}
    for seed in range(3):
        design = es.sample(ranges, count, seed=seed)
        first = design.head(sample=400)
        wide, narrow = (es.optimize(model, first, starts=n, pilot=False)["cost"] for n in (40, 3))
        assert (narrow > 1.01 * wide).any()
        assert (es.optimize(model, design)["cost"][:400] > 1.001 * wide).mean() <= 0.005


@pytest.mark.extended
def test_a_stock_that_only_just_suppresses_an_epidemic_goes_to_the_spreaders():
    """The usual starts all end by protecting the old, for a third more deaths."""
    model = es.load_model(PUBLISHED / "doses_five_ages_stock.toml")
    inputs = {"stock": 14.77e6, "R0": 1.62, "efficacy": 0.922}
    times, days = np.arange(301.0), np.array([[25], [33], [11], [0], [0]])
    ages = {"age": ["child", "young", "middle", "senior", "old"], "time": times}
    plan = xr.Dataset({"v": (("age", "time"), 0.02 * (times < days))}, ages)
    known, found = es.simulate(model, inputs, schedule=plan), es.optimize(model, inputs)
    assert known["supply_slack"] > 0
    assert found["cost"] < known["cost"] < es.optimize(model, inputs, starts=8)["cost"]


@pytest.mark.extended
def test_hops_find_a_cheaper_train_of_pulses_that_keeps_to_the_cap():
    model = es.load_model(PUBLISHED / "seasonal_critical_care.toml")
    ds = es.optimize(model, keep="u", times=np.arange(104) + 0.5)
    y, most = [9999, 1, 0, 0, 0], 0
    for week, u in enumerate(ds["u"].values):

        def slope(t, y, u=u):
            season = 0.85 + 0.15 * np.cos(2 * np.pi * (t - 3.8) / 52)
            new = (1 - u) * 2.2 * season * 1.4 * y[0] * y[2] / 1e4
            e, i, h, c = 7 / np.array([4.6, 5, 6, 10]) * y[1:]
            return [-new, new - e, e - i, 0.0132 * i - h, h - c]

        times = np.linspace(week, week + 1, 101)
        run = solve_ivp(slope, times[[0, -1]], y, "DOP853", times, rtol=1e-11, atol=1e-13).y
        y, most = run[:, -1], max(most, run[4].max())
    assert most < 0.89 * (1 + 1e-4) and ds["cost"].item() == approx(ds["u"].sum().item(), rel=1e-4)
    assert ds["cost"] < (1 - 5e-4) * optimize_with(without("basin_hopping"), model)["cost"]


@pytest.mark.extended
def test_a_case_hops_alike_whatever_its_neighbours():
    model, beds = es.load_model(PUBLISHED / "seasonal_critical_care.toml"), [0.9, 1.2, 1.5]
    with rules_fired() as fired:
        together = es.optimize(model, {"beds": beds}, keep="u")
    assert fired["basin_hopping"]
    alone = es.optimize(model, {"beds": beds[1:2]}, keep="u")
    xr.testing.assert_equal(together.isel(beds=[1]), alone)


@pytest.mark.extended
def test_unfinished_searches_of_a_nearly_linear_plan_are_not_taken_for_basins():
    model = problem("campaign_ten_ages")
    design = es.sample({"q": (6, 9), "doses": (5e3, 15e3), "capacity": (1500, 3500)}, 256, seed=0)
    with rules_fired() as fired:
        usual = es.optimize(model, design)
    assert not fired["global_search"] and usual["start_spread"].max() < 1e-4
    np.testing.assert_allclose(usual["cost"], es.optimize(model, design, starts=12)["cost"], 1e-4)


@pytest.mark.extended
def test_an_optimum_stays_under_a_trigger_only_where_that_pays():
    model, text = problem("alarm"), (PROBLEMS / "alarm.toml").read_text()
    ds = es.optimize(model, {"fine": [0, 10]}, keep="u")
    with_cap = text.partition("[events")[0] + '[constraints]\nquiet = "I <= level"'
    capped = es.optimize(es.parse_model(with_cap))["cost"].item()
    assert ds["cost"][0] < 0.9 * capped and ds["top"][0] > 0.2
    assert ds["cost"][1].item() == approx(capped, rel=1e-4)
    replayed = es.simulate(model, schedule=ds.isel(fine=1))
    assert replayed["top"] < 0.2 and replayed["cost"].item() == approx(capped, rel=2e-4)


@pytest.mark.extended
def test_predictions_across_a_fold_end_in_the_deeper_well():
    """The optima are joined where `depth` is negative, and jump where `tilt` changes its sign."""
    design = es.sample({"depth": (-2, 0.5), "tilt": (-0.5, 1)}, 4096, seed=0)
    ds = optimize_with(Tuning(pilot=PilotTuning(min_work=0)), es.parse_model(CUSP), design)
    depth, tilt, x = ds["depth"].values, ds["tilt"].values, np.linspace(-2, 2, 4001)[:, None]
    least = 2 + (x**4 / 4 - depth * x**2 / 2 - tilt * x).min(axis=0)
    assert json.loads(ds.attrs["pilot"])["basins"]
    np.testing.assert_allclose(ds["cost"], least, rtol=1e-4)


@pytest.mark.extended
def test_the_first_starts_do_not_leap_the_basin_of_suppression():
    def cost(plan):
        y, edges = [0.999, 0.001, 0], [0, *range(10, 140, 14), 140]
        for u, span in zip([0, *plan], pairwise(edges), strict=True):

            def slope(t, y, u=u):
                new = 0.2886 * (1 - u) ** 2 * y[0] * y[1]
                return [-new, new - 0.12 * y[1], u * u + 2.26 * y[1]]

            y = solve_ivp(slope, span, y, "DOP853", rtol=1e-9, atol=1e-12).y[:, -1]
        return y[2]

    mitigated, suppressed = (
        minimize(cost, [u] * 10, method="SLSQP", bounds=[(0, 0.7)] * 10, tol=1e-8).fun
        for u in (0, 0.3)
    )
    ds = es.optimize(problem("suppress_or_mitigate"), starts=3)
    assert suppressed < 0.97 * mitigated
    assert ds["cost"].item() == approx(suppressed, rel=1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_of_horizons_has_the_better_of_two_minima_nearly_everywhere(seed):
    model = problem("suppress_or_mitigate")
    ranges = {"beta": (0.2, 0.3), "harm": (1, 6), "horizon": (100, 200)}
    design = es.sample(ranges, 10_000, seed=seed)
    ds, alone = (
        es.optimize(model, design),
        es.optimize(model, design.head(sample=1000), starts=9, pilot=False),
    )
    assert (ds["status"] == es.Status.OK).all() and json.loads(ds.attrs["pilot"])["audited"]
    assert (ds["cost"][:1000] > 1.0002 * alone["cost"]).sum() <= 3


def test_a_product_is_right_and_no_row_depends_on_the_others():
    random = np.random.default_rng(0)
    left, right = random.normal(size=(37, 11)), random.normal(size=(11, 45))
    found = product(left, right)
    np.testing.assert_allclose(found, left @ right, atol=1e-13)
    for rows in [0], [36], [5, 3, 20]:
        np.testing.assert_array_equal(product(left[rows], right), found[rows])


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_finds_the_few_terms_that_matter_among_many_variables(seed):
    seen, unseen = np.random.default_rng(seed).uniform(-1, 1, (2, 30, 200))

    def true(x):
        return np.array([1 + x[3] + x[7] * (1 + x[3]) / 2, x[7] + 2 * x[7] ** 2]).T

    fitted = fit_polynomial(seen, true(seen), max_terms=20)
    assert len(fitted.coefficients) == 5
    np.testing.assert_allclose(fitted(unseen), true(unseen), atol=1e-9)
    again = unpacked(Polynomial, packed(fitted))
    np.testing.assert_array_equal(again(unseen), fitted(unseen))


def test_a_fit_does_not_follow_noise():
    random = np.random.default_rng(0)
    fitted = fit_polynomial(random.uniform(-1, 1, (3, 200)), random.normal(size=(200, 8)), 30)
    assert len(fitted.coefficients) == 1


def test_a_pilot_has_the_odd_cases_and_none_twice():
    points = np.zeros((2, 50))
    points[:, 17], points[:, 40] = (1, 0), (0, -1)
    chosen = spread_out(points, 6)
    assert set(chosen[:3]) == {0, 17, 40} and len(set(chosen)) == 6


def test_bytes_of_another_form_are_refused():
    for data in b"[1]\n", b'[{"dtype": "O", "shape": [1]}, 2]\n12345678', b"":
        with pytest.raises(ValueError):
            unpacked(Polynomial, data)
