"""The integrator of adaptive simulations, which has its own error estimate and no reverse."""

import numpy as np
import pytest

import episweep as es
from episweep_engine import Settings, Status
from episweep_engine.runtime.block import Block
from episweep_engine.solving import Simulation
from episweep_kernels.integrate.rk4 import RK4
from episweep_kernels.integrate.rk5 import RK5

LOGISTIC = """
name = "logistic"
horizon = 10
states = { I = 0.01 }
parameters = { r = 1.0 }
equations = { I = "%s*I*(1 - I)" }
cost = { running = "I" }
[outputs]
top = "peak(I - t/10)"
when = "peak_time(I - t/10)"
fastest = "peak_time(I*(1 - I))"
"""
# Enough to fall at every fraction of a step, since an interpolant's error varies with that.
TIMES = np.linspace(0, 10, 3000)
RATES = np.linspace(0.8, 1.2, 64)


def logistic(growth):
    return 1 / (1 + 99 * np.exp(-growth))


def simulate(rate="r", integrator=RK5, **settings):
    settings = Settings(keep=("I",), times=tuple(TIMES), **settings)
    task = Simulation(es.parse_model(LOGISTIC % rate), settings, integrator)
    result = task.solve({"r": RATES}, len(RATES))
    assert (result["status"] == Status.OK).all()
    return result


def test_an_integrator_without_a_reverse_refuses_to_make_one():
    assert RK4.has_reverse and not RK5.has_reverse
    assert RK5.tape_rows(3) == 3
    with pytest.raises(ValueError, match="no make_reverse"):
        RK5.reverse_for(None)


def test_the_error_falls_at_the_fifth_order():
    cost = np.log(0.99 + np.exp(10 * RATES) / 100) / RATES
    errors = [np.abs(simulate(steps=steps)["cost"] - cost).max() for steps in (50, 200)]
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(5, abs=0.2)


def test_a_decay_stays_positive_and_is_damped_up_to_the_stability_limit():
    """With no other term and steps of one, a step multiplies I by the stability function."""
    rates = RK5.stability_limit * np.r_[np.linspace(0.01, 0.999, 200), 1.001]
    model = es.parse_model(LOGISTIC % "-r/(1 - I)")
    task = Simulation(model, Settings(keep=("I",), times=(1.0,), steps=10), RK5)
    block = Block(task.system, {"r": rates}, {"status": np.zeros(len(rates), np.uint8)})
    (group,) = block.groups(block.pending, block.steps_per_piece(10))
    (run,) = task.runner.run(block.tabulated(task.derived.trace_rows), group)
    factors = run.samples.ravel() / 0.01
    assert (factors > 0).all() and (factors[:-1] < 1).all()
    assert factors[-2] > 0.98 and factors[-1] > 1


def test_kept_times_and_peaks_have_the_order_of_the_dense_output():
    """A peak's time comes from the dense output's slope, and so has one order less."""
    # I - t/10 is highest where the growth of I has fallen back to 1/10.
    level = (1 + np.sqrt(1 - 0.4 / RATES)) / 2
    when = np.log(99 * level / (1 - level)) / RATES
    exact = {"I": logistic(RATES[:, None] * TIMES), "top": level - when / 10, "when": when}
    runs = [simulate(steps=steps) for steps in (100, 400)]
    errors = np.array([[np.abs(run[name] - exact[name]).max() for name in exact] for run in runs])
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx((5, 5, 4), abs=0.3)


@pytest.mark.extended
def test_adaptive_steps_meet_rtol_with_the_declared_estimate():
    own, other = (simulate(integrator=each, rtol=1e-9) for each in (RK5, RK4))
    np.testing.assert_allclose(own["I"], logistic(RATES[:, None] * TIMES), rtol=1e-9)
    cost = np.log(0.99 + np.exp(10 * RATES) / 100) / RATES
    np.testing.assert_allclose(own["cost"], cost, rtol=1e-9)
    assert own["steps"].mean() < other["steps"].mean() / 2


@pytest.mark.extended
def test_events_that_the_states_set_off_need_no_reverse():
    """Growth halves once I passes 0.2."""
    result = simulate("where(I > 0.2, r/2, r)", rtol=1e-8)
    at_switch, growth = np.log(99 / 4), RATES[:, None] * TIMES
    exact = logistic(np.minimum(growth, (growth + at_switch) / 2))
    np.testing.assert_allclose(result["I"], exact, rtol=1e-8)
    np.testing.assert_allclose(result["fastest"], (2 * np.log(99) - at_switch) / RATES, rtol=1e-8)
