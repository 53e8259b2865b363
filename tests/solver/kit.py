"""Small models, and independent answers from SciPy."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episweep as es
from episweep_engine.expressions import TIME, Evaluator
from episweep_engine.inputs import resolve_inputs
from episweep_engine.model import suffixed
from episweep_engine.status import Status

DATA = Path(__file__).parents[1] / "data"
REFERENCE = json.loads((DATA / "reference_values.json").read_text())
CONTROLLED = ["sveitr", "sveir_jakarta", "two_dose", "seijr"]


def approx(expected, **tolerances):
    """pytest's, for DataArrays too."""
    return pytest.approx(
        np.asarray(expected).tolist() if hasattr(expected, "dims") else expected, **tolerances
    )


def problem(name, *edits, add=""):
    """A problem from the data folder, with each (old, new) pair of its text replaced."""
    text = (DATA / "problems" / f"{name}.toml").read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    return es.parse_model(text + add)


def simulate(model, inputs=None, **keywords):
    return es.simulate(model, inputs, progress=False, **keywords)


def optimize(model, inputs=None, **keywords):
    return es.optimize(model, inputs, progress=False, **keywords)


def statuses(result):
    return [Status(code).meaning for code in result["status"].values.ravel()]


def all_ok(result):
    return set(statuses(result)) == {"ok"}


def scipy_run(model, inputs, method="DOP853"):
    """A dense run at the baselines: the states, the cost, then each output's integral."""
    values = resolve_inputs(model, inputs)
    values |= {control.name: values[f"{control.name}_baseline"] for control in model.controls}
    integrands = [model.running_cost, *(output.expression for output in model.outputs)]
    formulas = Evaluator([*model.equations.values(), *integrands])

    def rates(t, x):
        return formulas({**values, **dict(zip(model.states, x, strict=False)), TIME.name: t})

    start = np.r_[[values[suffixed(name, "0")] for name in model.states], np.zeros(len(integrands))]
    span = 0, float(values["horizon"])
    return solve_ivp(rates, span, start, method, rtol=1e-11, atol=1e-14, dense_output=True).sol


def model_of(text):
    return es.parse_model(f'name = "test"\n{text}')


def scipy_events(rates, x, span, pulses=(), triggers=(), method="DOP853"):
    """The states as a function of time, taken after any event; and the times of the triggers.

    A pulse is (time, change), and a trigger (function that rises through zero, change).
    """
    t, end = span
    parts, fired, x = [], [], np.array(x, float)
    for stop, change in [*sorted(pulses, key=lambda each: each[0]), (end, None)]:
        while t < stop:
            events = [lambda t, x, rise=rise: rise(t, x) for rise, _ in triggers]
            for each in events:
                each.terminal, each.direction = True, 1
            options = {"rtol": 1e-11, "atol": 1e-15, "dense_output": True, "events": events}
            run = solve_ivp(rates, (t, stop), x, method, **options)
            parts.append((t, run.sol))
            t, x = run.t[-1], run.y[:, -1]
            for times, (_, effect) in zip(run.t_events or (), triggers, strict=True):
                if len(times):
                    fired.append(t)
                    x = np.array(effect(t, x), float)
        x = np.array(change(x), float) if change else x

    def path(time):
        return [sol for begin, sol in parts if begin <= time][-1](time)

    return path, fired


def slope_of(function, at, nudge=1e-5):
    return (function(at * (1 + nudge)) - function(at * (1 - nudge))) / (2 * nudge * at)
