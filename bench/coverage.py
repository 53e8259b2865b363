"""How often the intervals of `fit` and `posterior` hold the truth, on simulated outbreaks.

python -m bench.coverage [SERIES]
"""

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
TIMES, OBSERVE = np.arange(31), {"cases": "incidence(beta*S*I/N)"}
PRIORS = {"beta": (0.8, 2.0), "I_0": (1, 20), "gamma": (0.3, 0.7)}


def _means(beta: float, I_0: float, gamma: float) -> np.ndarray:
    def rates(_: float, x: np.ndarray) -> list[float]:
        return [-beta * 1e-4 * x[0] * x[1], (beta * 1e-4 * x[0] - gamma) * x[1]]

    return -np.diff(
        solve_ivp(rates, (0, 30), [1e4, I_0], t_eval=TIMES, rtol=1e-10, atol=1e-10).y[0]
    )


def calibration(loss: str, series: int, seed: int = 0) -> np.ndarray:
    """By series and estimate, the share of the draws below a truth that came from the priors.

    Those shares are uniform if the draws are right (Cook, Gelman and Rubin 2006, J. Comput. Graph.
    Stat. 15, 675-692).
    """
    model, random, ranks = es.parse_model(MODEL), np.random.default_rng(seed), []
    for each in range(series):
        truth = {name: random.uniform(*ends) for name, ends in PRIORS.items()}
        means, k = _means(**truth).clip(1e-9), 10 ** random.uniform(-2, 7)
        counts = {
            "least-squares": random.normal(means, 30),
            "poisson": random.poisson(means),
            "negative-binomial": random.poisson(random.gamma(k, means / k)),
        }
        data = pd.DataFrame({"t": TIMES[1:], "cases": counts[loss]})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            draws = es.posterior(
                model, data, observe=OBSERVE, estimate=PRIORS, loss=loss, n=2000, seed=each
            )
        assert draws.attrs["converged"]
        ranks.append([float((draws[name] < value).mean()) for name, value in truth.items()])
    return np.array(ranks)


def coverage(noise: str, loss: str, estimates: int, series: int, seed: int = 0) -> np.ndarray:
    """For each estimate, the share of simulated series in which its interval holds the truth."""
    model, random, means = es.parse_model(MODEL), np.random.default_rng(seed), _means(**TRUTH)
    ranges, truth = dict([*RANGES.items()][:estimates]), [*TRUTH.values()][:estimates]
    held = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(series):
            data = pd.DataFrame({"t": TIMES[1:], "cases": NOISES[noise](random, means)})
            fit = es.fit(model, data, observe=OBSERVE, estimate=ranges, loss=loss)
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
    for loss in ("least-squares", "poisson", "negative-binomial"):
        ranks = calibration(loss, count)
        held = [100 * (np.abs(ranks - 0.5) < level / 2).mean(axis=0) for level in (0.5, 0.95)]
        print(
            f"| {loss} |",
            *(f"{', '.join(f'{x:.1f}' for x in each)} |" for each in held),
            flush=True,
        )
