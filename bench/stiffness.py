"""How the time of a stiff case grows with its fastest rate, on one core."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import episweep as es
from episweep_engine import resolve_inputs
from episweep_engine.expressions import Evaluator

from .measuring import Row, scaled, side_by_side

RATES = 1e3, 1e6


def _lsoda_cost(model: es.Model, inputs: dict[str, float]) -> float:
    values, held = resolve_inputs(model, inputs), model.at_baselines()
    formulas = Evaluator([*held.equations.values(), held.running_cost])
    start = [*(float(values[f"{name}_0"]) for name in model.states), 0.0]

    def rates(t: float, x: np.ndarray) -> list[float]:
        return formulas(values | dict(zip(model.states, x, strict=False)))

    span = 0, float(values["horizon"])
    return solve_ivp(rates, span, start, "LSODA", rtol=1e-9, atol=1e-12).y[-1, -1]


def by_rate(scale: float) -> Iterator[Row]:
    model = es.load_model("sveitr")
    for job, run, count in (("Simulation", es.simulate, 20_000), ("Optimum", es.optimize, 500)):
        cases = es.sample({"beta": (0.4, 0.9)}, scaled(count, scale), seed=0)
        calls = [
            partial(run, model, cases.assign(sigma=rate), workers=1, progress=False)
            for rate in RATES
        ]
        slow, fast = (call()["cost"].values for call in calls)
        np.testing.assert_allclose(slow, fast, rtol=1e-3, equal_nan=False)
        if run is es.simulate:
            first = {"beta": float(cases["beta"][0]), "sigma": RATES[1]}
            np.testing.assert_allclose(fast[0], _lsoda_cost(model, first), rtol=1e-4)
        seconds = side_by_side(calls[0], calls[1], rounds=3)
        note = " and ".join(f"{len(fast) / each:,.0f}" for each in seconds) + " cases/s"
        name = f"{job}: the time at a rate of 10^6, over that at 10^3"
        yield Row(name, seconds[1] / seconds[0], "times", note)
