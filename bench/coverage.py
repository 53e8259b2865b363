"""How often the intervals of `fit` and `posterior` hold the truth, on simulated outbreaks.

python -m bench.coverage [SERIES]
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats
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
Noise = Callable[[np.random.Generator, np.ndarray], np.ndarray]
CORRELATION = 0.6


def autoregression(random: np.random.Generator, count: int) -> np.ndarray:
    """Standard normal errors, each with a correlation of `CORRELATION` to the one before."""
    errors = random.normal(size=count)
    for at in range(1, count):
        errors[at] = CORRELATION * errors[at - 1] + np.sqrt(1 - CORRELATION**2) * errors[at]
    return errors


def _negative_binomial(random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return random.negative_binomial(10, 10 / (10 + mean))


def _correlated_counts(random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return stats.nbinom.ppf(stats.norm.cdf(autoregression(random, len(mean))), 10, 10 / (10 + mean))


def _correlated_factors(random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return mean * np.exp(0.15 * autoregression(random, len(mean)) - 0.15**2 / 2)


COUNTS: dict[str, Noise] = {
    "Poisson": lambda random, mean: random.poisson(mean),
    "Twice Poisson's variance": lambda random, mean: random.negative_binomial(mean, 0.5),
    "Negative binomial, k = 10": _negative_binomial,
    "Correlated negative binomial, k = 10": _correlated_counts,
    "Correlated log-normal, 15%, rounded": lambda *given: _correlated_factors(*given).round(),
}
NOISES: dict[str, Noise] = COUNTS | {
    "Normal, of one variance": lambda random, mean: random.normal(mean, 30),
    "Correlated normal": lambda random, mean: mean + 30 * autoregression(random, len(mean)),
    "Correlated log-normal, 15%": _correlated_factors,
}
LOSSES = ("least-squares", "poisson", "negative-binomial")
TIMES, OBSERVE = np.arange(31), {"cases": "incidence(beta*S*I/N)"}
PRIORS = {"beta": (0.8, 2.0), "I_0": (1, 20), "gamma": (0.3, 0.7)}


def _means(beta: float, I_0: float, gamma: float) -> np.ndarray:
    def rates(_: float, x: np.ndarray) -> list[float]:
        return [-beta * 1e-4 * x[0] * x[1], (beta * 1e-4 * x[0] - gamma) * x[1]]

    return -np.diff(
        solve_ivp(rates, (0, 30), [1e4, I_0], t_eval=TIMES, rtol=1e-10, atol=1e-10).y[0]
    )


def _named_noise(loss: str, random: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """What the likelihood of a named loss expects, with k from its prior."""
    k = 10 ** random.uniform(-2, 7)
    counts = {
        "least-squares": random.normal(means, 30),
        "poisson": random.poisson(means),
        "negative-binomial": random.poisson(random.gamma(k, means / k)),
    }
    return counts[loss]


def calibration(noise: str, series: int, seed: int = 0) -> np.ndarray:
    """By series and estimate, the share of the draws below a truth that came from the priors.

    `noise` is a loss, on counts that suit it, or one of `NOISES` for the default likelihood. The
    shares are uniform if the draws are right (Cook, Gelman and Rubin 2006, J. Comput. Graph. Stat.
    15, 675-692).
    """
    model, random, ranks = es.parse_model(MODEL), np.random.default_rng(seed), []
    loss = noise if noise in LOSSES else None
    for each in range(series):
        truth = {name: random.uniform(*ends) for name, ends in PRIORS.items()}
        means = _means(**truth).clip(1e-9)
        counts = _named_noise(loss, random, means) if loss else NOISES[noise](random, means)
        data = pd.DataFrame({"t": TIMES[1:], "cases": counts})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            draws = es.posterior(
                model, data, observe=OBSERVE, estimate=PRIORS, loss=loss, n=2000, seed=each
            )
        assert draws.attrs["converged"]
        ranks.append([float((draws[name] < value).mean()) for name, value in truth.items()])
    return np.array(ranks)


def intervals(noise: str, loss: str, estimates: int, series: int, seed: int = 0) -> np.ndarray:
    """The lower and the upper ends of `fit`, by simulated series and estimate."""
    model, random, means = es.parse_model(MODEL), np.random.default_rng(seed), _means(**TRUTH)
    ranges, ends = dict([*RANGES.items()][:estimates]), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(series):
            data = pd.DataFrame({"t": TIMES[1:], "cases": NOISES[noise](random, means)})
            fit = es.fit(model, data, observe=OBSERVE, estimate=ranges, loss=loss)
            ends.append([fit["lower"].values, fit["upper"].values])
    return np.swapaxes(ends, 0, 1)


def coverage(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For each estimate, the share of the series in which its interval holds the truth."""
    truth = [*TRUTH.values()][: lower.shape[1]]
    return ((lower <= truth) & (truth <= upper)).mean(axis=0)


def relative_width(noise: str, lower: np.ndarray, upper: np.ndarray) -> float:
    """The median width in logarithms, over that of generalised least squares on the model
    linearised at the truth, with the covariance of the noise known."""
    random, means = np.random.default_rng(0), _means(**TRUTH)
    covariance = np.cov([NOISES[noise](random, means) for _ in range(4000)], rowvar=False)
    nudged = [_means(**TRUTH | {name: value * (1 + 1e-5)}) for name, value in TRUTH.items()]
    slopes = (nudged - means) / 1e-5
    errors = np.sqrt(np.diag(np.linalg.inv(slopes @ np.linalg.solve(covariance, slopes.T))))
    return float(np.median(np.log(upper / lower) / (2 * 1.96 * errors)))


def _percentages(shares: np.ndarray) -> str:
    return ", ".join(f"{100 * each:.1f}" for each in shares)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for noise in NOISES:
        ends = [intervals(noise, loss, 3, count) for loss in LOSSES[: 3 if noise in COUNTS else 1]]
        cells = [_percentages(coverage(*each)) for each in ends] + [""] * (3 - len(ends))
        width = relative_width(noise, *ends[-1])
        print(f"| {noise} | {' | '.join(cells)} | {width:.2f} |", flush=True)
    for noise in (*list(NOISES)[2:], *LOSSES):
        distances = np.abs(calibration(noise, count) - 0.5)
        cells = [_percentages((distances < level / 2).mean(axis=0)) for level in (0.5, 0.95)]
        print(f"| {noise} | {' | '.join(cells)} |", flush=True)
