"""The distributions that a sample can draw from, each as a map from (0, 1) to values.

This is the inversion method (Devroye 1986, Non-Uniform Random Variate Generation), which keeps the
evenness of a design. `low` and `high` truncate a normal, log-normal or gamma distribution, whose
`mean` and `sd` are those before truncation.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from episweep_engine import Array, InputError, suggestion

# The sets of keys that define each distribution. Any of them may also have `low` and `high`.
FORMS: dict[str, tuple[tuple[str, ...], ...]] = {
    "uniform": (("low", "high"),),
    "log-uniform": (("low", "high"),),
    "normal": (("mean", "sd"),),
    "log-normal": (("meanlog", "sdlog"), ("mean", "sd")),
    "triangular": (("low", "mode", "high"),),
    "beta": (("a", "b"), ("mean", "sd")),
    "gamma": (("shape", "scale"), ("shape", "rate"), ("mean", "sd")),
}
_POSITIVE = ("sd", "sdlog", "a", "b", "shape", "scale", "rate")
_TRUNCATED = ("normal", "log-normal", "gamma")
_Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Distribution:
    name: str
    keys: tuple[tuple[str, float], ...]
    quantile: _Function
    log_density: _Function
    """Up to a constant."""


def distribution(input_name: str, given: object, what: str = "sample") -> Distribution:
    """The distribution that a user wrote: (low, high), or a mapping that names one."""
    try:
        name, keys = _read(given)
        _check(name, keys)
        return Distribution(name, tuple(sorted(keys.items())), *_functions(name, keys))
    except InputError as error:
        raise InputError(f"{what}: the range of {input_name!r}: {error}") from None
    except ArithmeticError:
        raise InputError(
            f"{what}: the range of {input_name!r} overflows. Give smaller numbers."
        ) from None


def _read(given: object) -> tuple[str, dict[str, float]]:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, list | tuple) and len(given) == 2:
        given = {"low": given[0], "high": given[1]}
    if not isinstance(given, Mapping):
        raise InputError(
            "give (low, high), or a mapping such as "
            '{"distribution": "normal", "mean": 0.5, "sd": 0.1}.'
        )
    keys = dict(given)
    written = str(keys.pop("distribution", "uniform"))
    letters = "".join(filter(str.isalpha, written.casefold()))
    name = next((name for name in FORMS if name.replace("-", "") == letters), None)
    if name is None:
        raise InputError(f"unknown distribution {written!r}. {suggestion(written, FORMS)}")
    if not any(set(form) <= set(keys) <= {*form, "low", "high"} for form in FORMS[name]):
        forms = ", or ".join(" and ".join(form) for form in FORMS[name])
        found = ", ".join(map(str, keys)) or "nothing"
        raise InputError(f"a {name} distribution takes {forms}, but has {found}.")
    for key, value in keys.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{key} is {value!r}. Give a finite number.")
    return name, {key: float(value) for key, value in keys.items()}


def _check(name: str, keys: Mapping[str, float]) -> None:
    also = {"log-uniform": "low", "log-normal": "mean", "gamma": "mean"}.get(name)
    for key, value in keys.items():
        if key in (*_POSITIVE, also) and value <= 0:
            raise InputError(f"{key} is {value:g}. A {name} distribution needs it above 0.")
    low, high = _limits(name, keys)
    if low >= high:
        raise InputError(
            f"low ({low:g}) is not below high ({high:g}). Swap them, or set the input to one "
            "number among the other inputs."
        )
    if not low <= keys.get("mode", low) <= high:
        raise InputError(f"mode is {keys['mode']:g}. Put it between low and high.")


def _limits(name: str, keys: Mapping[str, float]) -> tuple[float, float]:
    low, high = (0.0, 1.0) if name == "beta" else (-math.inf, math.inf)
    return keys.get("low", low), keys.get("high", high)


def _functions(name: str, keys: Mapping[str, float]) -> tuple[_Function, _Function]:
    """The quantile function and the log of the density."""
    from scipy import stats

    low, high = _limits(name, keys)
    match name:
        case "uniform":
            whole = stats.uniform(low, high - low)
        case "log-uniform":
            whole = stats.loguniform(low, high)
        case "triangular":
            whole = stats.triang((keys["mode"] - low) / (high - low), low, high - low)
        case "beta":
            whole = stats.beta(*_beta_shapes(keys, low, high), low, high - low)
        case "normal":
            whole = stats.norm(keys["mean"], keys["sd"])
        case "log-normal":
            meanlog, sdlog = _log_moments(keys)
            whole = stats.lognorm(sdlog, scale=math.exp(meanlog))
        case _:
            shape, scale = _gamma_shape_and_scale(keys)
            whole = stats.gamma(shape, scale=scale)
    if name not in _TRUNCATED:
        return whole.ppf, whole.logpdf
    below, inside = whole.cdf(low), whole.cdf(high) - whole.cdf(low)
    # A judgement: in so thin a slice, quantiles lose digits, and the limits are likely a mistake.
    if inside < 1e-6:
        raise InputError("low and high cut off nearly all of the distribution. Widen them.")
    return (
        lambda unit: np.clip(whole.ppf(below + inside * unit), low, high),
        lambda values: np.where((low <= values) & (values <= high), whole.logpdf(values), -np.inf),
    )


def _beta_shapes(keys: Mapping[str, float], low: float, high: float) -> tuple[float, float]:
    if "a" in keys:
        return keys["a"], keys["b"]
    mean, sd = (keys["mean"] - low) / (high - low), keys["sd"] / (high - low)
    size = mean * (1 - mean) / sd**2 - 1
    if size <= 0:
        raise InputError(
            f"no beta distribution on {low:g} to {high:g} has this mean and sd. Put the mean "
            "between them, and lower sd."
        )
    return mean * size, (1 - mean) * size


def _log_moments(keys: Mapping[str, float]) -> tuple[float, float]:
    if "meanlog" in keys:
        return keys["meanlog"], keys["sdlog"]
    variance = math.log1p((keys["sd"] / keys["mean"]) ** 2)
    return math.log(keys["mean"]) - variance / 2, math.sqrt(variance)


def _gamma_shape_and_scale(keys: Mapping[str, float]) -> tuple[float, float]:
    if "mean" in keys:
        return (keys["mean"] / keys["sd"]) ** 2, keys["sd"] ** 2 / keys["mean"]
    return keys["shape"], keys["scale"] if "scale" in keys else 1 / keys["rate"]
