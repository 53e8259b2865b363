"""The global search, and the numerics by which a sweep learns, against independent answers."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episweep as es
from episweep_engine.control.learning.packing import packed, unpacked
from episweep_engine.control.learning.polynomials import Polynomial, fit_polynomial
from episweep_engine.control.learning.prior import spread_out
from episweep_engine.runtime.kernel_runner import product
from solver.kit import approx, problem

PUBLISHED = Path(__file__).parents[2] / "bench" / "published" / "models"
SEASON = """
name = "season"
horizon = 60
states = { S = 9990, I = 10 }
controls.u = { max = 0.9 }
definitions.new = "1.29*where(t >= 20, 0.3, 1)*(1 - u)*S*I/10000"
equations = { S = "-new", I = "new - 0.25*I" }
cost.running = "I + 1000*u^2"
constraints.effort = "integral(u) <= 10"
"""
ALARM = """
name = "alarm"
horizon = 100
states = { S = 0.99, I = 0.01, closed = 0 }
parameters = { level = 0.2, fine = 10 }
controls.u = { max = 0.9 }
definitions.new = "0.3*(1 - u)*(1 - 0.3*closed)*S*I"
equations = { S = "-new", I = "new - 0.1*I", closed = "0" }
cost.running = "I + u^2"
outputs.top = "peak(I)"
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
    model = es.parse_model(SEASON)
    assert es.optimize(model)["cost"] < y[2] < 0.95 * es.optimize(model, starts=3)["cost"]


@pytest.mark.extended
def test_an_optimum_stays_under_a_trigger_only_where_that_pays():
    event = 'events.alarm = { when = "I > level", set = { closed = 1 }, cost = "fine" }'
    model, fines = es.parse_model(ALARM + event), {"fine": [0, 10]}
    ds = es.optimize(model, fines, keep="u")
    capped = es.optimize(es.parse_model(ALARM + 'constraints.quiet = "I <= level"'))["cost"].item()
    assert ds["cost"][0] < 0.9 * capped and ds["top"][0] > 0.2
    assert ds["cost"][1].item() == approx(capped, rel=1e-4)
    replayed = es.simulate(model, schedule=ds.isel(fine=1))
    assert replayed["top"] < 0.2 and replayed["cost"].item() == approx(capped, rel=2e-4)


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
