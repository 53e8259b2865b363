"""Stiff cases with default settings, against SciPy's Radau and the limits that they tend to."""

from pathlib import Path

import numpy as np
import pytest

import episweep as es
from bench.tuned import rules_fired
from episweep_engine import Settings
from episweep_engine.solving import Run, Tuning
from solver.kit import (
    all_ok,
    approx,
    model_of,
    optimize,
    scipy_events,
    simulate,
    slope_of,
)

PUBLISHED = Path(__file__).parents[2] / "bench" / "published" / "models"
TEXT = """
horizon = 100
states = { S = 0.98, E = 0.02, I = 0 }
parameters = { beta = 0.5, sigma = 1e6, seed = 0.01 }
controls = { u = { max = 0.5 } }
definitions = { new = "beta*(1 - u)*S*I" }
equations = { S = "-new", E = "new - sigma*E", I = "sigma*E - 0.25*I" }
cost = { running = "I + 0.2*u^2" }
outputs = { top = "peak(I)", onsets = "integral(sigma*E)" }
"""
FAST = model_of(TEXT)
SEEDED = model_of(
    TEXT
    + """
events.visit = { at = 60, set = { E = "E + seed" } }
events.alarm = { when = "I > 0.1", set = { S = "0.9*S" } }
"""
)


def radau(sigma, beta=0.5, seed=None):
    """S, E, I, the cost and the onsets."""

    def rates(t, x):
        new = beta * x[0] * x[2]
        return [-new, new - sigma * x[1], sigma * x[1] - 0.25 * x[2], x[2], sigma * x[1]]

    pulses = [(60, lambda x: x + np.array([0, seed, 0, 0, 0]))] if seed else []
    triggers = [(lambda t, x: x[2] - 0.1, lambda t, x: x * [0.9, 1, 1 + 1e-13, 1, 1])] * bool(seed)
    return scipy_events(rates, [0.98, 0.02, 0, 0, 0], (0, 100), pulses, triggers, "Radau")[0]


def test_a_simulation_is_right_and_its_steps_hardly_grow_with_the_rate():
    sigmas, times = [0.5, 30, 1e3, 1e6, 1e9], [0, 1e-6, 1e-3, 0.5, 20, 100]
    result = simulate(FAST, {"sigma": sigmas}, keep=["E", "I"], times=times)
    for case, sigma in enumerate(sigmas):
        path = radau(sigma)
        top = max(path(t)[2] for t in np.linspace(0, 100, 2001))
        found = [result[name].values[case] for name in ("cost", "onsets", "top")]
        assert found == approx([*path(100)[3:], top], rel=1e-4)
        for row, name in ((1, "E"), (2, "I")):
            assert result[name].values[case] == approx(
                [path(t)[row] for t in times], rel=1e-4, abs=2e-9
            )
    assert result["steps"].values[2:].max() <= 3 * result["steps"][2] <= 3000


def test_a_case_is_the_same_beside_any_others():
    sigmas = 10 ** np.random.default_rng(0).uniform(-1, 8, 19)
    many = simulate(FAST, {"sigma": sigmas})
    alone = [simulate(FAST, {"sigma": each}, keep=[])["cost"].item() for each in sigmas]
    assert list(many["cost"].values) == alone


def test_a_mild_case_never_meets_the_implicit_method():
    with rules_fired() as fired:
        simulate(FAST, {"sigma": [0.2, 2.0]})
        assert not fired
        simulate(FAST, {"sigma": [0.2, 1e6]})
    assert fired == {"implicit_method": 1}


def test_a_model_too_large_to_factorise_stays_with_rk4():
    task = Run(model_of(TEXT), Settings(), free=False, tuning=Tuning(max_factor_products=0))
    result = task.solve({"sigma": np.array([300, 1e6])}, 2)
    assert list(result["status"]) == [es.Status.OK, es.Status.STIFF]
    assert result["cost"][0] == approx(radau(300)(100)[3], rel=1e-4)


@pytest.mark.extended
def test_gradients_and_events_in_a_stiff_case():
    result = simulate(SEEDED, {"sigma": [1e3, 1e7]}, gradients=["beta", "seed"])
    for case, sigma in enumerate([1e3, 1e7]):
        assert result["cost"][case] == approx(radau(sigma, seed=0.01)(100)[3], rel=1e-4)
    by_beta = slope_of(lambda beta: radau(1e7, beta, 0.01)(100)[3], 0.5, 1e-4)
    by_seed = slope_of(lambda seed: radau(1e7, seed=seed)(100)[3], 0.01, 1e-3)
    assert result["cost_gradient"].values[1] == approx([by_beta, by_seed], rel=1e-4)


def test_an_optimum_tends_to_that_without_the_fast_stage():
    plain = TEXT.replace('E = "new - sigma*E", I = "sigma*E -', 'E = 0, I = "new -')
    limit = optimize(model_of(plain), {"E_0": 0, "I_0": 0.02}, rtol=1e-6, times=[5, 20])
    result = optimize(FAST, {"sigma": [1e6, 1e9]}, keep=["u", "adjoint_E"], times=[5, 20])
    assert all_ok(result) and result["steps"].max() < 2000
    for case in result["sigma"].values:
        found = result.sel(sigma=case)
        assert [found["cost"], found["top"]] == approx(
            [limit["cost"].item(), limit["top"].item()], rel=1e-4
        )
        assert found["u"].values == approx(limit["u"].values, rel=1e-3)
        assert found["adjoint_E"].values == approx(limit["adjoint_I"].values, rel=1e-3)


SPLIT = model_of("""
horizon = 10
states = { A = 1, B = 0, x = 1e-30 }
parameters = { k = 1e7, r = 0 }
equations = { A = "-k*A - 3*k*A^2", B = "k*A", x = "r*x*(1 - x)" }
cost = { terminal = "B" }
outputs = { grown = "integral(x)" }
""")


@pytest.mark.parametrize("gradients", [None, "k"], ids=["paced", "graded"])
def test_what_long_steps_would_hide(gradients):
    """Two fast routes compete for A, and an outbreak grows from next to nothing."""
    result = simulate(SPLIT, {"r": [40, 2000]}, gradients=gradients)
    assert result["cost"].values == approx([np.log(4) / 3] * 2, rel=1e-4)
    assert result["grown"].values == approx(10 - np.log(1e30) / np.array([40, 2000]), rel=1e-4)


def test_a_stiff_model_is_fitted(tmp_path):
    path, days = radau(1e6, 0.45), np.arange(5, 61, 5)
    rows = [f"{t},{path(t)[4] - path(t - 5)[4]}" for t in days]
    (tmp_path / "counts.csv").write_text("\n".join(["time,new", *rows]))
    observe = {"new": "incidence(sigma*E)"}
    found = es.fit(FAST, tmp_path / "counts.csv", observe=observe, estimate={"beta": (0.1, 2)})
    assert found["beta"] == approx(0.45, rel=1e-5)


def test_a_published_problem_with_a_rate_of_ten_million():
    """The reference is IPOPT's, by Radau collocation."""
    result = optimize(PUBLISHED / "chikungunya_media.toml", keep=[])
    assert result["cost"] == approx(66738.2354, rel=1e-4)


def test_stiffness_that_is_not_there_at_the_start():
    """Robertson's reactions. Only the first has a rate at time 0."""
    model = model_of("""
horizon = 1000
states = { A = 1, B = 0, C = 0 }
parameters = { k = 0.04 }
equations = { A = "1e4*B*C - k*A", B = "k*A - 1e4*B*C - 3e7*B^2", C = "3e7*B^2" }
cost = { terminal = "C" }
""")

    def made(k):
        def rates(t, x):
            back, on = 1e4 * x[1] * x[2] - k * x[0], 3e7 * x[1] ** 2
            return [back, -back - on, on]

        return scipy_events(rates, [1, 0, 0], (0, 1000), method="Radau")[0](1000)[2]

    result = simulate(model, gradients="k")
    assert [result["cost"], result["cost_gradient"][0]] == approx(
        [made(0.04), slope_of(made, 0.04, 1e-3)], rel=1e-4
    )
