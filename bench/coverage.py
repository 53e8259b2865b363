"""How often the 95% intervals of `fit` hold the truth: python -m bench.coverage [SERIES]."""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import episweep as es

MODEL = """name = "sir"
horizon = 30
states = { S = 10000, I = 5 }
parameters = { beta = 1.2, gamma = 0.5, N = 10000 }
equations = { S = "-beta*S*I/N", I = "beta*S*I/N - gamma*I" }
"""
TRUTH = {"beta": 1.2, "I_0": 5, "gamma": 0.5}
RANGES = {"beta": (0.3, 6), "I_0": (0.05, 500), "gamma": (0.02, 4)}
NOISES: dict[str, Callable[[np.random.Generator, np.ndarray], np.ndarray]] = {
    "Poisson": lambda random, mean: random.poisson(mean),
    "Twice Poisson's variance": lambda random, mean: random.negative_binomial(mean, 0.5),
    "Negative binomial, k = 10": lambda random, mean: random.negative_binomial(
        10, 10 / (10 + mean)
    ),
    "Normal, of one variance": lambda random, mean: random.normal(mean, 30),
}


def coverage(noise: str, loss: str, estimates: int, series: int, seed: int = 0) -> np.ndarray:
    """For each estimate, the share of simulated series in which its interval holds the truth."""
    times, model, random = np.arange(31), es.parse_model(MODEL), np.random.default_rng(seed)

    def rates(_: float, x: np.ndarray) -> list[float]:
        return [-1.2e-4 * x[0] * x[1], (1.2e-4 * x[0] - 0.5) * x[1]]

    means = -np.diff(solve_ivp(rates, (0, 30), [1e4, 5], t_eval=times, rtol=1e-10, atol=1e-10).y[0])
    ranges, truth = dict([*RANGES.items()][:estimates]), [*TRUTH.values()][:estimates]
    held = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(series):
            data = pd.DataFrame({"t": times[1:], "cases": NOISES[noise](random, means)})
            observe = {"cases": "incidence(beta*S*I/N)"}
            fit = es.fit(model, data, observe=observe, estimate=ranges, loss=loss)
            held.append((fit["lower"].values <= truth) & (truth <= fit["upper"].values))
    return np.mean(held, axis=0)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for noise in NOISES:
        losses = ["least-squares"] + ["poisson", "negative-binomial"] * ("Normal" not in noise)
        shares = [100 * coverage(noise, loss, 3, count) for loss in losses]
        print(
            f"| {noise} |",
            *(f"{', '.join(f'{x:.1f}' for x in each)} |" for each in shares),
            flush=True,
        )
