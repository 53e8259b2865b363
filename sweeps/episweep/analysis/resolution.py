"""The smallest difference between two cases that the solver can resolve.

Each case has a mesh of its own, so an input that has no bearing on a value still moves its last
digits, and does so systematically. Ranks and ratios would blow that up into an effect. Every
analysis of differences therefore first makes such values equal.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from episweep_engine import TRAJECTORY_FLOOR, Array, Settings

from ..store.provenance import settings_of
from ..tasks import TASKS
from . import reading

# A judgement: relative differences below this, some thousands of roundings, are taken as none.
ROUNDING = 1e-12
# By trial: two searches for one policy, as when a control is idle, differ by up to this share of
# `rtol`.
_SEARCH_NOISE = 1e-2
# Judgements. A plateau is a value that this share of the cases have, and no fewer than this many.
_PLATEAU_SHARE = 0.02
_PLATEAU_CASES = 4
# It holds this share of the cases in a window so many times as wide. An even spread has a quarter.
_PLATEAU_CONTRAST = 0.75
_WIDER = 4
# The rows of a sample in which plateaus are sought.
_ROWS_SEARCHED = 1024


def promised_error(ds: xr.Dataset) -> float:
    """The relative error of every value of a result. One that needed no mesh has only rounding."""
    has_mesh = "task" in ds.attrs and TASKS[ds.attrs["task"]].has_trajectories
    return settings_of(ds).rtol if has_mesh else ROUNDING


def relative_error(ds: xr.Dataset, array: xr.DataArray) -> xr.Variable:
    """For each case of `array`: the result's own estimate where that applies, or else `rtol`."""
    rtol = promised_error(ds)
    source = ds[array.name] if array.name in ds.data_vars else array
    if source.dtype == np.float32:
        rtol = max(rtol, float(np.finfo(np.float32).eps))
    is_trajectory = "time" in array.coords or "time" in source.dims
    if is_trajectory or "task" not in ds.attrs or "error" not in ds:
        return xr.Variable((), rtol)
    least = _SEARCH_NOISE * rtol if TASKS[ds.attrs["task"]].chooses_controls else 0
    error = ds["error"].variable.astype(float).fillna(rtol).clip(max(least, ROUNDING))
    return error.max([dim for dim in error.dims if dim not in array.dims])


def varies(values: Array, error: float = Settings.rtol) -> bool:
    """Whether no one value lies within this relative error of all of them."""
    known = values[np.isfinite(values)]
    return bool(known.size and np.ptp(known) > 2 * error * np.abs(known).max())


def tied(values: Array, errors: Array) -> Array:
    """A copy in which each value along the last axis takes that of an earlier one, if they differ
    by no more than the larger of their relative `errors`."""
    values, errors = np.broadcast_arrays(values, errors)
    values, margins = np.array(values), errors * np.abs(values)
    for earlier in range(values.shape[-1] - 1):
        here, later = slice(earlier, earlier + 1), slice(earlier + 1, None)
        gaps = np.abs(values[..., later] - values[..., here])
        is_tied = gaps <= np.maximum(margins[..., later], margins[..., here])
        np.copyto(values[..., later], values[..., here], where=is_tied & np.isfinite(gaps))
    return values


def levelled_series(ds: xr.Dataset, array: xr.DataArray, dim: str) -> Iterator[tuple[Array, Array]]:
    """`reading.series`, with each plateau of a series made level.

    In a large sample every value is within the solver's error of some other, so only crowds are
    tied: all the cases before an intervention can begin, say, or those in which it has not yet.
    """
    head = array.head({dim: _ROWS_SEARCHED})
    error = relative_error(ds.head({dim: _ROWS_SEARCHED}), head)
    error, floor = error.max(dim) if dim in error.dims else error, xr.Variable((), 0.0)
    if "time" in head.dims and promised_error(ds) > ROUNDING:
        largest = abs(head.variable).fillna(0).max("time")
        floor = TRAJECTORY_FLOOR * largest.mean(dim)
    others = {other: size for other, size in array.sizes.items() if other != dim}
    errors, floors = (each.compute().set_dims(others).values.ravel() for each in (error, floor))
    for positions, values in reading.series(array, dim):
        ordered = np.sort(values[:, :_ROWS_SEARCHED])
        margins = errors[positions, None] * np.maximum(np.abs(ordered), floors[positions, None])
        count = ordered.shape[1]
        crowd = min(max(_PLATEAU_CASES, int(_PLATEAU_SHARE * count)), count)
        with np.errstate(invalid="ignore"):
            spans = ordered[:, crowd - 1 :] - ordered[:, : count - crowd + 1]
        crowded = np.flatnonzero((spans <= 2 * margins[:, crowd - 1 :]).any(axis=1))
        values = values.copy() if crowded.size else values
        for row in crowded:
            is_known = np.isfinite(ordered[row])
            for level, margin in _plateaus(ordered[row, is_known], margins[row, is_known], crowd):
                values[row, (level - margin <= values[row]) & (values[row] <= level + margin)] = (
                    level
                )
        yield positions, values


def _plateaus(ordered: Array, margins: Array, crowd: int) -> Iterator[tuple[float, float]]:
    """The level of each plateau among sorted values, and the margin about it."""

    def within(reach: Array) -> Array:
        return ordered.searchsorted(ordered + reach, "right") - ordered.searchsorted(
            ordered - reach
        )

    near = within(margins)
    near[near < _PLATEAU_CONTRAST * within(_WIDER * margins)] = 0
    while near.max(initial=0) >= crowd:
        fullest = np.flatnonzero(near == near.max())
        at = fullest[len(fullest) // 2]
        yield ordered[at], margins[at]
        near[np.abs(ordered - ordered[at]) <= 2 * margins[at]] = 0
