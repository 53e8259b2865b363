import numpy as np
import pytest
import sympy
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import episweep as es
from bench import threshold as bench
from episweep_engine.display import describe
from episweep_engine.display.r0_formula import r0_formula
from episweep_engine.display.symbolic import plain
from episweep_engine.inputs import resolve_inputs
from threshold.examples import host_vector, leaky_vaccine, leaky_vaccine_quadratic, sir, sirs, solve


def test_critical_vaccination_over_a_design():
    beta = np.array([0.2, 0.5, 4.0])
    found = es.critical_value(sirs(), "v", xr.merge([es.grid(beta=beta), es.grid(mu=[0.01, 0.02])]))
    expected = found.mu * (found.beta / (0.1 + found.mu) - 1)
    xr.testing.assert_allclose(found.drop_vars("in_range"), expected.transpose(*found.dims))
    assert found.in_range.all()


def test_a_critical_value_many_orders_from_the_start():
    assert float(es.critical_value(sir(), "beta", {"S_0": 1e10})) == pytest.approx(1e-11, rel=1e-9)
    assert float(es.critical_value(sir(), "gamma", {"S_0": 1e10})) == pytest.approx(5e9, rel=1e-9)


def test_a_critical_value_that_is_out_of_range_or_missing_says_so():
    with pytest.warns(UserWarning, match="out of range"):
        found = es.critical_value(sirs(), "v", {"mu": 0.01, "beta": 0.1})
    assert float(found) == pytest.approx(-0.01 / 11) and not found.in_range
    with pytest.warns(UserWarning, match="No value of Lambda"):
        assert np.isnan(es.critical_value("sveitr", "Lambda"))
    with pytest.raises(es.InputError, match="Did you mean 'beta'"):
        es.critical_value("sveitr", "betta")


def test_both_branches_of_a_backward_bifurcation():
    beta = np.linspace(2, 9, 71)
    found = es.bifurcation(leaky_vaccine(), "beta", beta)
    roots = np.array([np.sort(np.roots(leaky_vaccine_quadratic(b)) + 0j)[::-1] for b in beta])
    expected = np.where((roots.imag == 0) & (roots.real > 0), roots.real, np.nan)
    assert np.isfinite(expected[:, 1]).sum() > 10
    assert_allclose(found["I"].sel(branch=[1, 2]), expected, rtol=1e-7)
    assert_array_equal(found["stable"].sel(branch=0), found["R0"] < 1)
    assert_array_equal(found["stable"].sel(branch=1), np.isfinite(expected[:, 0]))
    assert not found["stable"].sel(branch=2).any()

    critical = 1.01 * 0.32 / 0.05
    assert float(found["critical"]) == pytest.approx(critical)
    assert float(found["b"]) == pytest.approx(1.01 / critical)
    # The branch leaves the threshold with slope -2 b / a, which the quadratic gives too.
    slope = 1.01 * 0.32 / critical**2 / leaky_vaccine_quadratic(critical)[1]
    assert float(-2 * found["b"] / found["a"]) == pytest.approx(slope, rel=1e-6)
    assert found["a"] > 0 and found.attrs["direction"] == "backward"


def test_coefficients_of_a_closed_population_and_of_an_input_that_moves_the_free_state():
    closed = es.bifurcation(sirs(), "beta", [0.05, 0.2], {"w": 0.02})
    assert_allclose([closed["a"], closed["b"]], [-2 * 0.1 * (1 + 0.1 / 0.02), 1], rtol=1e-6)
    assert closed.attrs["direction"] == "forward"
    vaccinated = es.bifurcation(sirs(), "v", [0, 0.1], {"mu": 0.01})
    assert_allclose(vaccinated["b"], -(0.11**2) / (0.5 * 0.01), rtol=1e-6)
    burnt_out = es.bifurcation(sir(), "beta", [0.05, 0.2])
    assert np.isnan(burnt_out["a"]) and burnt_out["I"].sel(branch=1).isnull().all()


@pytest.mark.parametrize("values", [[], [[1, 2]], [1, np.nan], ["a"], [1, 1]])
def test_bad_values_for_a_bifurcation_are_refused(values):
    with pytest.raises(es.InputError, match="values"):
        es.bifurcation(sir(), "beta", values)


@pytest.mark.parametrize("name", ["sveitr", "sveir_jakarta", "two_dose_routine", "seijr", None])
def test_the_formula_gives_the_computed_r0(name):
    model = es.load_model(name) if name else host_vector()
    result = solve(model)
    known = resolve_inputs(model, {}) | {f"dfe_{s}": result[f"dfe_{s}"][0] for s in model.states}
    values = {key: sympy.Float(float(value)) for key, value in known.items()}
    written = sympy.parse_expr(plain(r0_formula(model)).replace("^", "**"), values)
    assert float(written) == pytest.approx(result["R0"][0], rel=1e-10)


def test_formulas_of_closed_populations():
    assert plain(r0_formula(sir())) == "beta*(I_0 + S_0)/gamma"
    assert r"R_{0} &= \frac{\beta" in describe(sir(), latex=True)


def test_the_benchmarks_run_and_check_their_answers():
    assert bench.r0(50)["largest_relative_error"]["R0"] < 1e-12
    assert bench.endemic(50)["largest_relative_error"]["endemic_E"] < 1e-8


AGES = """
name = "ages"
horizon = 100
[strata]
age = ["child", "adult"]
[states]
"S[age]" = "N[age] - 5"
"I[age]" = 5
[parameters]
"N[age]" = [2000, 6000]
"contact[age, age]" = [[9, 3], [1, 7]]
q = 0.05
gamma = 0.2
[definitions]
"new[age]" = "q*S[age]*sum(contact[age, b]*I[b]/N[b] for b in age)"
[equations]
"S[age]" = "gamma*I[age] - new[age]"
"I[age]" = "new[age] - gamma*I[age]"
[epidemic]
infected = ["I"]
new_infections = { "I[age]" = "new[age]" }
"""


def test_strata_come_back_as_dimensions(tmp_path):
    model = es.parse_model(AGES)  # the contact matrix has the eigenvalues 10 and 6
    ds = es.threshold(model, es.grid(q=[0.01, 0.05]), store=tmp_path / "r0.zarr", elasticities=True)
    assert_allclose(ds["R0"], [0.5, 2.5])
    assert_allclose(ds["dfe_S"].sel(q=0.05, age="adult"), 6000)
    assert_allclose(ds["elasticity"].sel(input="contact[child,child]"), 0.75 * 9 / 10, atol=1e-7)
    assert_array_equal(ds["endemic_stable"], [False, True])
    assert float(es.critical_value(model, "q")) == pytest.approx(0.02)
    branches = es.bifurcation(model, "q", [0.01, 0.05])
    assert_allclose(branches["I"].sel(q=0.05, branch=1), ds["endemic_I"].sel(q=0.05))
    assert branches.attrs["infected"] == "I" and branches.attrs["direction"] == "forward"


def test_a_model_with_no_epidemic_table_has_no_r0():
    with pytest.raises(es.InputError, match=r"Add an \[epidemic\] table"):
        es.threshold(es.parse_model(AGES.partition("[epidemic]")[0]))
