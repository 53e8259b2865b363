"""What every integrator with a reverse must do in each pass. Add a new one to `INTEGRATORS`."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episweep as es
from episweep_engine import Settings, Status
from episweep_engine.runtime import doubling
from episweep_engine.solving import Optimization, Simulation
from episweep_kernels.integrate.rk4 import RK4
from episweep_kernels.integrate.sdirk import SDIRK4
from kernels.heun import HEUN
from kernels.test_gradient import assert_gradient_equals_differences, random_model
from solver.kit import problem
from solver.test_policies import flattening_cost
from solver.test_reference import REGULATOR, regulator_paths

INTEGRATORS = {"rk4": RK4, "heun": HEUN, "sdirk4": SDIRK4}
pytestmark = pytest.mark.parametrize(
    "integrator",
    [
        pytest.param(each, id=name, marks=() if each is RK4 else pytest.mark.extended)
        for name, each in INTEGRATORS.items()
    ],
)

SEASONAL = es.parse_model("""
name = "seasonal"
horizon = 20
signed = ["I"]
states = { S = 0.9, I = 0.1 }
parameters = { beta = 0.6, gamma = 0.2 }
equations = { S = "-beta*(1 + t/20)*S*I", I = "beta*(1 + t/20)*S*I - gamma*I" }
cost = { running = "I" }
outputs = { left = "final(S)", top = "peak(I)" }
""")
# Enough to fall at every fraction of a step, since the dense output's error varies with that.
TIMES = tuple(np.linspace(0, 20, 5000))


def exact(beta=0.6):
    def rates(t, x):
        new = beta * (1 + t / 20) * x[0] * x[1]
        return [-new, new - 0.2 * x[1], x[1]]

    return solve_ivp(
        rates, (0, 20), [0.9, 0.1, 0], "DOP853", rtol=1e-13, atol=1e-15, dense_output=True
    ).sol


def simulate(integrator, inputs=None, count=1, **settings):
    task = Simulation(SEASONAL, Settings(keep=("I",), times=TIMES, **settings), integrator)
    return task.solve(inputs or {}, count)


def test_the_error_falls_at_the_stated_order(integrator):
    path = exact()(TIMES)
    # The implicit method would reach the error of the reference.
    fewest = 50 if integrator.is_implicit else 200
    runs = [simulate(integrator, steps=fewest * times) for times in (1, 2, 4)]
    for name, answer in ("left", path[0, -1]), ("cost", path[2, -1]), ("I", path[1]):
        errors = [np.abs(run[name][0] - answer).max() for run in runs]
        orders = np.log2(np.divide(errors[:-1], errors[1:]))
        assert orders == pytest.approx([integrator.order] * 2, abs=0.2), name


def test_mesh_doubling_meets_rtol_at_that_order(integrator):
    betas = np.linspace(0.3, 1.5, 5)
    result = simulate(integrator, {"beta": betas}, len(betas), rtol=1e-6)
    assert (result["status"] == Status.OK).all()
    for case, beta in enumerate(betas):
        path = exact(beta)(np.linspace(0, 20, 100_001))
        found = [result[name][case] for name in ("left", "cost", "top")]
        assert found == pytest.approx([path[0, -1], path[2, -1], path[1].max()], rel=1e-6)


def test_the_stability_limit_is_where_a_decay_stops_being_damped(integrator, monkeypatch):
    """With no transmission and steps of one, a step multiplies I by the stability function."""
    if integrator.is_implicit:
        task = Simulation(SEASONAL, Settings(keep=("I",), times=(20.0,), steps=1), integrator)
        left = task.solve({"beta": 0.0, "gamma": np.geomspace(1, 1e6, 7)}, 7)["I"][:, 0]
        assert (np.diff(left) < 0).all() and 0 < left[-1] < 1e-7
        return
    rates = integrator.stability_limit * np.array([0.999, 1.001])
    task = Simulation(SEASONAL, Settings(keep=("I",), times=(1.0,), steps=20), integrator)
    # Just inside the limit, I should vanish and hardly falls, which halved steps show.
    assert (task.solve({"beta": 0.0, "gamma": rates}, 2)["status"] == Status.STIFF).all()
    monkeypatch.setattr(doubling, "is_unstable", lambda *_: np.zeros(1, bool))
    result = task.solve({"beta": 0.0, "gamma": rates}, 2)
    assert list(result["status"]) == [Status.OK, Status.STIFF]
    assert 0.99 < abs(result["I"][0, 0]) / 0.1 < 1


def test_the_gradient_is_exact(integrator):
    """This model breaks its state constraint most of the time, so the middles of steps count."""
    assert_gradient_equals_differences(random_model(1), integrator)


def test_the_gradient_by_inputs_is_exact(integrator):
    by_beta = simulate(integrator, steps=40, gradients=("beta",))["cost_gradient"][0, 0]
    below, above = simulate(integrator, {"beta": 0.6 + np.array([-1e-5, 1e-5])}, 2, steps=40)[
        "cost"
    ]
    assert by_beta == pytest.approx((above - below) / 2e-5, rel=1e-7)


def test_newton_steps_reach_a_closed_form(integrator):
    result = Optimization(problem("flatten_the_curve"), Settings(), integrator).solve({}, 1)
    assert result["status"][0] == Status.OK
    assert result["cost"][0] == pytest.approx(flattening_cost(0.1), rel=1e-4)
    # L-BFGS takes thousands of passes here.
    assert result["passes"][0] < 1000


def test_the_gradient_by_a_limit_counts_the_middles_of_steps(integrator):
    task = Optimization(problem("flatten_the_curve"), Settings(gradients=("beds",)), integrator)
    slope = (flattening_cost(0.1 + 1e-6) - flattening_cost(0.1 - 1e-6)) / 2e-6
    assert task.solve({}, 1)["cost_gradient"][0, 0] == pytest.approx(slope, rel=1e-2)


def test_the_adjoint_is_right_between_nodes(integrator):
    times = np.linspace(0, 2, 1000)
    settings = Settings(keep=("adjoint_x",), times=tuple(times))
    result = Optimization(es.parse_model(REGULATOR), settings, integrator).solve({}, 1)
    exact = regulator_paths(times)["adjoint_x"]
    np.testing.assert_allclose(result["adjoint_x"][0], exact, atol=1e-4)
