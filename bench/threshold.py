"""The time for R0, and for endemic equilibria with their stability, on one core."""

import time

import numpy as np

from episweep.models import load_model
from episweep_engine.inputs import Array, resolve_inputs
from episweep_engine.status import Status
from episweep_engine.task import Settings
from episweep_engine.threshold.task import Threshold

VARIED = ("beta", "sigma", "alpha", "mu", "rI", "v1_baseline")


def r0(size: int = 1_000_000) -> dict:
    """R0, the disease-free equilibrium and its stability for `size` sveitr cases."""
    return _measure(size, endemic=False)


def endemic(size: int = 1_000_000) -> dict:
    """The same with the endemic equilibrium and its stability."""
    return _measure(size, endemic=True)


def _measure(size: int, endemic: bool) -> dict:
    model, random = load_model("sveitr"), np.random.default_rng(0)
    own = resolve_inputs(model, {})
    given = {name: own[name] * 2 ** random.uniform(-1, 1, size) for name in VARIED}
    task = Threshold(model, Settings(endemic=endemic))
    started = time.perf_counter()
    results = task.solve(given, size)
    seconds = time.perf_counter() - started

    expected = _closed_form(resolve_inputs(model, given))
    np.testing.assert_array_equal(results["status"], Status.OK)
    errors = {}
    for name in expected.keys() & results.keys():
        # Next to R0 = 1 the endemic state tends to zero, so its error is against one person.
        floor = 1.0 if name == "endemic_E" else 0.0
        error = np.abs(np.nan_to_num(results[name]) - expected[name]) / (expected[name] + floor)
        errors[name] = float(error.max())
        assert errors[name] < 1e-6, f"{name} is off its closed form by {errors[name]:.1e}"
    return {
        "cases": size,
        "seconds": seconds,
        "cases_per_second": size / seconds,
        "share_above_threshold": float(np.mean(expected["R0"] > 1)),
        "largest_relative_error": errors,
    }


def _closed_form(x: dict[str, Array]) -> dict[str, Array]:
    v1, v2, v3, v4 = (x[f"v{k}_baseline"] for k in (1, 2, 3, 4))
    mu, waning = x["mu"], (1 - v2) * x["alpha"]
    susceptible = ((1 - x["p"]) * mu + waning) / (mu + waning + v1)
    leaving = v3 + mu + x["sigma"]
    infectiousness = (x["cI"] + x["cT"] * v4 / (mu + x["rT"])) / (v4 + mu + x["rI"])
    r0 = x["beta"] * susceptible * x["sigma"] / leaving * infectiousness
    supply = x["Lambda"] * ((1 - x["p"]) * mu + waning) / (mu + waning)
    return {"R0": r0, "endemic_E": supply * np.maximum(1 - 1 / r0, 0) / leaving}
