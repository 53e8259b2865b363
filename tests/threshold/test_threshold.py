import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from episweep.models import load_model
from episweep_engine.errors import InputError
from episweep_engine.expressions import Evaluator
from episweep_engine.inputs import resolve_inputs
from episweep_engine.status import Status
from threshold.examples import (
    host_vector,
    leaky_vaccine,
    leaky_vaccine_quadratic,
    model,
    sir,
    sirs,
    solve,
)


def test_a_closed_sir_gives_its_infected_back():
    result = solve(sir())
    assert result["status"] == Status.OK
    assert_allclose([result["R0"], result["dfe_S"]], [[5], [1]], rtol=1e-14)
    assert np.isnan(result["endemic_I"]) and not result["dfe_stable"]


def test_births_and_vaccination_set_the_disease_free_state():
    result = solve(sirs(), {"mu": 0.01, "v": 0.04})
    assert_allclose(result["R0"], 0.5 * 0.2 / 0.11)
    assert result["dfe_stable"] and np.isnan(result["endemic_I"])
    assert result["dfe_C"] == 0 and np.isnan(result["dfe_D"])


def test_a_closed_population_keeps_its_immune_and_finishes_its_vaccination():
    result = solve(sirs(), {"S_0": 0.59, "R_0": 0.4, "v": [0, 0.03]})
    assert_array_equal(result["status"], Status.OK)
    assert_allclose(result["R0"], [3, 0])
    assert_allclose([result["dfe_R"], result["dfe_D"]], [[0.4, 1], [0, 0.6]], rtol=1e-10)


def test_open_and_closed_cases_side_by_side_match_the_closed_form():
    random = np.random.default_rng(1)
    beta, gamma, mu, v, w = (
        10 ** random.uniform([-2, -2, -5, -4, -4], [2, 0, -1, -1, 0], (3000, 5)).T
    )
    mu[::2], v[::3] = 0, 0
    result = solve(sirs(), {"beta": beta, "gamma": gamma, "mu": mu, "v": v, "w": w})
    r0 = beta / (gamma + mu) * (mu + w) / (mu + w + v)
    s = (gamma + mu) / beta
    infected = np.where(r0 > 1, ((mu + w) * (1 - s) - v * s) / (mu + w + gamma), np.nan)
    assert_array_equal(result["status"], Status.OK)
    assert_allclose(result["R0"], r0, rtol=1e-9)
    assert_allclose(result["endemic_I"], infected, rtol=1e-6)
    assert_array_equal(result["endemic_stable"], r0 > 1)
    assert_array_equal(result["dfe_stable"], r0 < 1)


def test_the_endemic_state_is_found_close_to_the_threshold():
    excess = np.array([-1e-3, -1e-5, 1e-5, 1e-3])
    result = solve(sirs(), {"mu": 0.01, "beta": 0.11 * (1 + excess)})
    expected = np.where(excess > 0, excess / (1 + excess) / 11, np.nan)
    assert_allclose(result["endemic_I"], expected, rtol=1e-5)
    assert_array_equal(result["status"], Status.OK)
    assert solve(sirs(), {"mu": 0.01, "beta": 0.11})["status"] == Status.OK


def test_hosts_and_vectors_return_to_their_own_kind():
    result = solve(host_vector(), elasticities=True)
    squared = 0.3**2 * 0.5 * 0.4 * 5 / (0.05 * 0.1)
    assert_allclose([result["dfe_Sh"], result["dfe_Sv"]], [[1000], [5000]])
    assert_allclose(result["R0"], np.sqrt(squared))
    assert_allclose(result["endemic_Ih"], 1000 * (squared - 1) / (squared + 0.3 * 0.4 / 0.1))
    expected = {"a": 1, "b": 0.5, "r": -0.5, "Sv_0": 0.4, "Iv_0": 0.1, "Sh_0": -0.45}
    assert {name: result["of"][name][0] for name in expected} == pytest.approx(expected, abs=1e-7)


def test_shed_pathogen_is_not_counted_as_people():
    cholera = model(
        {"S": 990, "I": 10, "W": 5000},
        {"beta": 1e-4, "gamma": 0.2, "xi": 0.1, "delta": 0.03},
        {"S": "gamma*I - beta*S*W", "I": "beta*S*W - gamma*I", "W": "xi*I - delta*W"},
        {"I": "beta*S*W"},
        infected=["I", "W"],
    )
    result = solve(cholera)
    assert_allclose(result["R0"], 1e-4 * 1000 * 0.1 / (0.2 * 0.03))
    assert_allclose(result["endemic_I"], 400, rtol=1e-7)


@pytest.mark.parametrize("births", ["Lambda", "mu*N"])
def test_a_total_kept_as_a_state(births):
    counted = model(
        {"S": 990, "I": 10, "N": 1000},
        {"Lambda": 20, "mu": 0.01, "beta": 0.5, "gamma": 0.09},
        {
            "S": f"{births} - beta*S*I/N - mu*S",
            "I": "beta*S*I/N - (gamma + mu)*I",
            "N": f"{births} - mu*N",
        },
        {"I": "beta*S*I/N"},
    )
    result, size = solve(counted), 2000 if births == "Lambda" else 1000
    assert_allclose([result["R0"], result["dfe_S"], result["dfe_N"]], [[5], [size], [size]])
    assert_allclose(result["endemic_I"], 0.08 * size)


def test_a_model_of_the_infected_alone():
    sis = model(
        {"I": 1},
        {"beta": 0.5, "gamma": 0.1, "N": 1000},
        {"I": "beta*(N - I)*I/N - gamma*I"},
        {"I": "beta*(N - I)*I/N"},
    )
    result = solve(sis, {"beta": [0.05, 0.11, 0.5]})
    assert_allclose(result["R0"], [0.5, 1.1, 5])
    assert_allclose(result["endemic_I"], [np.nan, 1000 / 11, 800])


def test_logistic_growth_settles_and_exponential_growth_is_flagged():
    wildlife = model(
        {"S": 3, "I": 1},
        {"r": 0.4, "crowding": 1e-4, "beta": 1e-3, "alpha": 0.5},
        {"S": "S*(r - crowding*S) - beta*S*I", "I": "beta*S*I - alpha*I"},
        {"I": "beta*S*I"},
    )
    result = solve(wildlife, {"crowding": [1e-4, 0]})
    assert_array_equal(result["status"], [Status.OK, Status.NO_EQUILIBRIUM])
    assert_allclose([result["R0"], result["endemic_I"]], [[8, np.nan], [350, np.nan]])


def test_an_endemic_state_that_oscillations_leave_is_unstable():
    """Rosenzweig and MacArthur's equations lose stability at K = half + 2 S."""
    uptake = "beta*S*I/(1 + S)"
    cycling = model(
        {"S": 1, "I": 0.1},
        {"K": 2, "beta": 1, "alpha": 0.5},
        {"S": f"S*(1 - S/K) - {uptake}", "I": f"{uptake} - alpha*I"},
        {"I": uptake},
    )
    capacity = np.array([2, 2.9, 3.1, 8])
    result = solve(cycling, {"K": capacity})
    assert_allclose(result["endemic_I"], 2 * (1 - 1 / capacity))
    assert_array_equal(result["endemic_stable"], capacity < 3)


def test_the_fitter_strain_excludes_the_other():
    strains = model(
        {"S": 0.9, "A": 0.05, "B": 0.05},
        {"a": 0.5, "b": 0.4, "mu": 0.01},
        {"S": "mu - (a*A + b*B + mu)*S", "A": "a*S*A - 0.1*A", "B": "b*S*B - 0.2*B"},
        {"A": "a*S*A", "B": "b*S*B"},
    )
    b = np.array([0.1, 0.9, 1.1, 4])
    result = solve(strains, {"b": b})
    assert_allclose(result["R0"], np.maximum(5, 5 * b))
    assert_allclose(result["endemic_S"], 1 / result["R0"])
    assert result["endemic_stable"].all()


def test_infection_persists_below_the_threshold_of_a_backward_bifurcation():
    beta = np.linspace(2, 9, 60)
    result = solve(leaky_vaccine(), {"beta": beta})
    roots = [np.roots(leaky_vaccine_quadratic(value)) for value in beta]
    upper = [r.max() if np.isreal(r).all() and r.max() > 0 else np.nan for r in roots]
    assert_allclose(result["endemic_I"], upper, rtol=1e-8)
    assert (result["dfe_stable"] & result["endemic_stable"]).sum() > 10


def test_eighty_states_with_a_contact_matrix():
    ages = range(20)
    contact = np.random.default_rng(2).uniform(0, 0.05, (20, 20))
    states, equations, infections = {}, {}, {}
    for a in ages:
        force = " + ".join(f"{contact[a, b]}*I{b}/(S{b} + E{b} + I{b} + Q{b})" for b in ages)
        infections[f"E{a}"] = new = f"q*({force})*S{a}"
        states |= {f"S{a}": 100 * (a + 1) - 3, f"E{a}": 1, f"I{a}": 2, f"Q{a}": 0}
        equations |= {
            f"S{a}": f"w*Q{a} - {new}",
            f"E{a}": f"{new} - sigma*E{a}",
            f"I{a}": f"sigma*E{a} - gamma*I{a}",
            f"Q{a}": f"gamma*I{a} - w*Q{a}",
        }
    rates = {"q": 1, "w": 0.2, "sigma": 0.3, "gamma": 0.2}
    aged = model(states, rates, equations, infections, [k for k in states if k[0] in "EI"])
    result = solve(aged, {"q": [0.2, 1]})
    assert_allclose(result["R0"], np.abs(np.linalg.eigvals(contact)).max() * np.array([1, 5]))
    assert np.isnan(result["endemic_I0"][0]) and result["endemic_stable"][1]
    assert_allclose([result[f"endemic_{name}"][1] for name in states], long_run(aged), rtol=1e-6)


def long_run(model, horizon=300):
    values, rates = resolve_inputs(model, {}), Evaluator(list(model.equations.values()))
    return solve_ivp(
        lambda _, x: rates(values | dict(zip(model.states, x, strict=True))),
        (0, horizon),
        [values[f"{name}_0"] for name in model.states],
        method="DOP853",
        rtol=1e-8,
    ).y[:, -1]


@pytest.mark.parametrize("name", ["sveitr", "sveir_jakarta", "two_dose_routine", "seijr"])
def test_random_cases_are_at_rest_and_independent_of_their_block(name):
    built_in, random = load_model(name), np.random.default_rng(3)
    own = resolve_inputs(built_in, {})
    varied = [key for key in own if key.startswith(("beta", "mu", "sigma", "gamma", "eps", "eta"))]
    given = {key: own[key] * 4 ** random.uniform(-1, 1, 400) for key in varied}
    if name in ("seijr", "two_dose_routine"):
        given |= {key: 300 * given[key] for key in varied if key.startswith("beta")}
    result = solve(built_in, given, elasticities=True)
    assert_array_equal(result["status"], Status.OK)
    exists = np.isfinite(result["endemic_S"])
    assert exists[result["R0"] > 1].all() and exists.sum() > 20
    point = resolve_inputs(built_in, given) | {s: result[f"endemic_{s}"] for s in built_in.states}
    point |= {control.name: point[f"{control.name}_baseline"] for control in built_in.controls}
    rates = Evaluator(list(built_in.equations.values()))(point)
    for state, rate in zip(built_in.states, rates, strict=True):
        assert (np.abs(rate / point[state])[exists] < 1e-9).all()
    for cases in (slice(7, 8), slice(100, 133)):
        part = solve(built_in, {k: v[cases] for k, v in given.items()}, elasticities=True)
        for key in part.keys() - {"of"}:
            assert_array_equal(part[key], result[key][cases])


def test_elasticities_carry_through_inputs_that_follow():
    follower = model(
        {"S": "N - 1", "I": 1},
        {"N": 100, "days": 10, "gamma": "1/days", "beta": 0.005, "unused": 3},
        {"S": "-beta*S*I", "I": "beta*S*I - gamma*I"},
        {"I": "beta*S*I"},
    )
    result = solve(follower, {"gamma": [np.nan, 0.1]}, elasticities=True, endemic=False)
    assert_allclose(result["of"]["days"], [1, 0], atol=1e-7)
    assert_allclose([result["of"]["N"], -result["of"]["gamma"]], 1, atol=1e-7)
    assert "unused" not in result["of"] and "endemic_I" not in result


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("beta", -1, Status.INVALID_INPUT),
        ("beta", np.inf, Status.NON_FINITE),
        ("S_0", -1, Status.NEGATIVE_START),
        ("p", 100, Status.NEGATIVE),
        ("Lambda", -1, Status.NEGATIVE),
        ("mu", 0, Status.NO_EQUILIBRIUM),
    ],
)
def test_a_bad_case_is_flagged_and_harms_no_other(name, value, status):
    result = solve(load_model("sveitr"), {name: [value, np.nan]}, elasticities=True)
    assert result["status"][0] == status
    assert np.isnan([result[key][0] for key in ("R0", "dfe_S", "dfe_I", "endemic_I")]).all()
    assert np.isnan(result["elasticity"][0]).all()
    assert result["R0"][1] == solve(load_model("sveitr"))["R0"][0]


def test_imported_infection_leaves_no_disease_free_state():
    imports = model({"I": 1}, {"m": 0}, {"I": "m + 2*(1 - I)*I - I"}, {"I": "2*(1 - I)*I"})
    with pytest.warns(UserWarning, match="Set imports"):
        result = solve(imports, {"m": [0, 0.1]})
    assert_array_equal(result["status"], [Status.OK, Status.NO_EQUILIBRIUM])


def test_a_model_that_changes_in_time_is_refused():
    new = "beta*(1 + cos(t))*(1 - I)*I"
    with pytest.raises(InputError, match=r"equation for I .* depends on the time"):
        solve(model({"I": 0.1}, {"beta": 1}, {"I": f"{new} - I"}, {"I": new}))
