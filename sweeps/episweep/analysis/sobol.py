"""Sobol's first-order and total indices, from a sample in Saltelli's layout.

The indices are those of Sobol (2001), Math. Comput. Simul. 55. The first-order estimator is from
Saltelli et al. (2010), Comput. Phys. Commun. 181, 259-270, and the total one from Jansen (1999),
Comput. Phys. Commun. 117, 35-43. Here the output is centred first, and intervals come from the
delta method in place of the usual bootstrap.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from episweep_engine import Array, InputError, warn

from . import reading
from .resolution import levelled_series

_REMEDY = 'Run a design from one call of sample(..., method="saltelli"), and keep all its rows.'
_METHOD_NAMES = {"lhs": "a Latin hypercube", "sobol": "a plain Sobol sequence", "random": "random"}


def sobol(ds: xr.Dataset, output: str | xr.DataArray, *, confidence: float = 0.95) -> xr.Dataset:
    """The share of the variance of `output` that is due to each input of a saltelli sample.

    Returns `first` (the input alone) and `total` (with its interactions), and the intervals
    `first_lower`, `first_upper`, `total_lower` and `total_upper`, along `input` and every
    dimension of the output but `sample`.

    Every case must be ok. Where the output is the same in every case to within the solver's
    error, the indices are NaN.
    """
    from scipy import stats

    reading.check_dataset(ds, "sobol")
    reading.check_confidence(confidence)
    dim = reading.sample_dimension(ds, "sobol")
    y = reading.sensitivity_output(ds, output, dim, "sobol")
    inputs = reading.sampled_inputs(ds, dim, "sobol")
    names = _inputs_in_order(inputs, ds.sizes[dim])
    if failed := reading.failures(ds):
        raise InputError(
            f"sobol: {failed}, and the indices need every case. Finish the run, narrow the "
            "ranges, or select a scenario or grid point at which all are ok."
        )
    count = y.size // y.sizes[dim]
    estimates, gaps = np.full((4, count, len(names)), np.nan), np.zeros(count, bool)
    for positions, values in levelled_series(ds, y, dim):
        gaps[positions] = ~np.isfinite(values).all(axis=1)
        with np.errstate(all="ignore"):
            estimates[:, positions] = _estimate(values.reshape(len(values), -1, len(names) + 2))
    estimates[:, gaps] = np.nan
    _report(reading.label_of(y), estimates, gaps)

    first, first_error, total, total_error = estimates
    width = stats.norm.ppf((1 + confidence) / 2)
    variables = {}
    for name, index, error, description in (
        ("first", first, first_error, "First-order Sobol index"),
        ("total", total, total_error, "Total Sobol index"),
    ):
        variables[name] = (index, description)
        variables[f"{name}_lower"] = (index - width * error, f"{description}, lower end")
        variables[f"{name}_upper"] = (index + width * error, f"{description}, upper end")
    ordered = {name: inputs[name] for name in names}
    return reading.indices_dataset(y, dim, ordered, variables, confidence=confidence)


def _inputs_in_order(inputs: Mapping[str, xr.DataArray], rows: int) -> list[str]:
    """The inputs in the order of their rows, found and checked from the values themselves."""
    for array in inputs.values():
        if kind := _METHOD_NAMES.get(array.attrs.get("sampling", "")):
            raise InputError(
                f"sobol: this sample is {kind} (method {array.attrs['sampling']!r}), which "
                f"gives no Sobol indices. {_REMEDY} Or use prcc."
            )
    width = len(inputs) + 2
    place_of: dict[int, str] = {}
    if rows % width == 0 and rows >= 2 * width:
        for name, array in inputs.items():
            table = array.values.reshape(-1, width)
            changed = np.flatnonzero((table[:, 1:-1] != table[:, :1]).any(axis=0))
            if len(changed) == 1 and np.array_equal(table[:, changed[0] + 1], table[:, -1]):
                place_of[int(changed[0])] = name
    if len(place_of) < len(inputs):
        raise InputError(
            "sobol: the rows are not a whole saltelli sample of two or more base points. Some "
            f"were dropped or reordered, or other inputs vary with them. {_REMEDY}"
        )
    return [place_of[place] for place in sorted(place_of)]


def _estimate(y: Array) -> Array:
    """First-order indices, their standard errors, total indices and theirs.

    `y` has axes (series, base point, row of the base point). The estimators are Saltelli's (2010)
    and Jansen's. Each is a ratio of two means over base points, so the delta method gives its
    error in one pass, where a bootstrap would take hundreds.
    """
    mean = y.mean(axis=(1, 2))[:, None]
    scale = np.ptp(y, axis=(1, 2))[:, None]
    scale[scale == 0] = np.nan
    a, b = (y[..., 0] - mean) / scale, (y[..., -1] - mean) / scale
    centre = (a + b).mean(axis=1, keepdims=True) / 2
    squares = ((a - centre) ** 2 + (b - centre) ** 2) / 2
    variance = squares.mean(axis=1)
    variance[variance == 0] = np.nan
    estimates = np.empty((4, len(y), y.shape[2] - 2))
    for column in range(y.shape[2] - 2):
        change = (y[..., column + 1] - y[..., 0]) / scale
        for row, terms in ((0, b * change), (2, change**2 / 2)):
            index = estimates[row, :, column] = terms.mean(axis=1) / variance
            spread = (terms - index[:, None] * squares).std(axis=1, ddof=1)
            estimates[row + 1, :, column] = spread / variance / np.sqrt(y.shape[1])
    return estimates


def _report(label: str, estimates: Array, gaps: Array) -> None:
    if np.isnan(estimates).all():
        constant = "is constant over the sample, to within the solver's error"
        cause = "has no value in some cases" if gaps.any() else constant
        raise InputError(
            f"sobol: {label!r} {cause}, so it has no indices. Choose another output or ranges."
        )
    if gaps.any():
        warn(
            f"sobol: {label!r} has no value in some cases at {gaps.sum():,} of {len(gaps):,} "
            "points. The indices there are NaN."
        )
