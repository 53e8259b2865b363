"""Grids and scenarios: small Datasets that `xr.merge` multiplies together."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from episweep_engine import Array, InputError

from .labelled import Arrays, Coordinate, Labelled, to_dataset

if TYPE_CHECKING:
    import xarray as xr

LABEL_DIMS = ("sample", "scenario", "strategy", "case")
"""Dimensions whose coordinates are labels, even if a model has an input of that name."""

# A judgement: more digits than anyone types, and fewer than rounding disturbs.
_DIGITS = 12
# Rounding goes through text, which is slow. A judgement: nobody selects by hand on a longer axis.
_MAX_ROUNDED = 100_000
# Digits between those that are typed and the noise. A judgement: one random value in a thousand
# then passes for a typed one.
_CLEAR_DIGITS = 4
# Up to this power of ten a double is exact, so that a quotient by it is the number as typed.
_LARGEST_EXACT_POWER = 22


def grid(**axes: ArrayLike) -> "xr.Dataset":
    """A design with one dimension for each input: `grid(beta=[0.4, 0.6], v1_max=[0.6, 0.86])`.

    Rounding noise is removed, so that `.sel(beta=0.3)` works on `np.linspace(0, 1, 11)`.
    """
    return to_dataset(grid_arrays(axes))


def grid_arrays(axes: Mapping[str, object]) -> Arrays:
    return {
        input_label(name): Coordinate((input_label(name),), axis(name, values))
        for name, values in axes.items()
    }


def scenarios(named: Mapping[str, Mapping[str, float]]) -> "xr.Dataset":
    """A design along `scenario`. Each leaves the inputs it does not name at the model's values."""
    return to_dataset(scenario_arrays(named))


def scenario_arrays(named: Mapping[str, Mapping[str, float]]) -> Arrays:
    example = "such as {'low': {'beta': 0.2}, 'high': {'beta': 0.6}}"
    if not isinstance(named, Mapping) or not named:
        raise InputError(f"Scenarios need at least one name with its inputs, {example}.")
    labels = [str(label) for label in named]
    if len(set(labels)) < len(labels):
        raise InputError("Two scenarios have the same name. Rename one.")
    columns: dict[str, Array] = {}
    for row, (label, values) in enumerate(named.items()):
        if not isinstance(values, Mapping):
            raise InputError(f"Scenario {label!r} must map inputs to numbers, {example}.")
        for name, value in values.items():
            number = numbers(f"{name} in scenario {label!r}", value)
            if number.ndim or np.isnan(number):
                raise InputError(f"{name} in scenario {label!r} is {value!r}. Give one number.")
            columns.setdefault(input_label(name), np.full(len(named), np.nan))[row] = number
    arrays: Arrays = {"scenario": Coordinate(("scenario",), np.array(labels))}
    return arrays | {name: Labelled(("scenario",), column) for name, column in columns.items()}


def input_label(name: str, taken: Collection[str] = LABEL_DIMS) -> str:
    """What a model's name is called in a Dataset: `sample_` for a parameter named `sample`."""
    return f"{name}_" if name in taken else name


def numbers(what: str, values: object) -> Array:
    """`values` as floats. Text is refused, even if it spells a number."""
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(each, str) for each in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        array = np.array("")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{what} is {values!r:.60}. Give a number, or a flat list of numbers.")
    return array.astype(np.float64, copy=False)


def axis(name: str, values: object) -> Array:
    """The checked values of one grid dimension."""
    array = np.atleast_1d(numbers(name, values))
    if array.ndim > 1 or not array.size:
        matrix = " Give a matrix as an xarray.DataArray, with its strata as dimensions."
        raise InputError(
            f"The grid for {name} has shape {array.shape}. Give a list of numbers."
            + (matrix if array.ndim > 1 else "")
        )
    if np.isnan(array).any():
        raise InputError(f"The grid for {name} holds NaN. Remove it.")
    if array.size <= _MAX_ROUNDED:
        array = as_typed(array)
    refuse_repeats(name, array)
    return array


def as_typed(values: Array) -> Array:
    """An axis without the noise of the arithmetic that made it.

    `arange` and `cumsum` err a little at each step, by a share of the axis's reach and not of the
    value, so that 0 can come out as 2e-16. Steps as wide as a value's own bound that reach, which
    keeps the small values of a logarithmic axis apart.
    """
    tidy = rounded(values)
    tidy = np.where(np.isclose(tidy, values, rtol=1e-15, atol=0), tidy, values)
    places = np.flatnonzero(np.isfinite(values))
    places = places[np.argsort(values[places])]
    if len(places) < 2:
        return tidy
    ordered = values[places]
    steps = np.diff(ordered)
    gaps = np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps])
    reaches = np.minimum(np.abs(ordered).max(), np.abs(ordered) + len(places) * gaps)
    noises = len(places) * np.finfo(float).eps * reaches
    is_clear = (noises > 0) & (noises < gaps / 10**_CLEAR_DIGITS)
    places, ordered, noises = places[is_clear], ordered[is_clear], noises[is_clear]
    decimals = -np.floor(np.log10(noises)) - _CLEAR_DIGITS
    scales = 10.0 ** np.minimum(np.abs(decimals), _LARGEST_EXACT_POWER)
    typed = np.where(
        decimals > 0, np.rint(ordered * scales) / scales, np.rint(ordered / scales) * scales
    )
    for at in np.flatnonzero(np.abs(decimals) > _LARGEST_EXACT_POWER):
        typed[at] = round(float(ordered[at]), int(decimals[at]))
    is_noisy = np.abs(typed - ordered) <= noises
    # Among random values, one that looks typed does so by chance.
    if 2 * is_noisy.sum() > len(is_noisy):
        tidy[places[is_noisy]] = typed[is_noisy] + 0.0
    return tidy


def refuse_repeats(name: str, values: Array) -> None:
    ordered = np.sort(values)
    repeats = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeats):
        raise InputError(f"The grid for {name} has the repeated value {repeats[0]:g}. Remove one.")


def rounded(values: Array) -> Array:
    """To 12 significant digits, which is what a user would type to select one."""
    return np.array([float(f"{value:.{_DIGITS}g}") for value in values.tolist()])


def spaced(start: float, stop: float, count: int, log: bool = False) -> Array:
    """Evenly spaced values that can be selected as typed, with both ends exact."""
    values = (np.geomspace if log else np.linspace)(start, stop, count)
    if not log:
        values[np.abs(values) < 1e-15 * abs(stop - start)] = 0.0
    if count <= _MAX_ROUNDED:
        values[1:-1] = rounded(values[1:-1])
    return values
