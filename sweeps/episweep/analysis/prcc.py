"""Partial rank correlation coefficients, their tests, and comparisons between them.

PRCC is as in Marino, Hogue, Ray and Kirschner (2008), J. Theor. Biol. 254, 178-196. Intervals and
comparisons use Fisher's z (Fisher 1921, Metron 1, 3-32), less a degree of freedom for each input
held fixed (Fisher 1924, Metron 3, 329-332). Comparisons are adjusted as in Benjamini and Hochberg
(1995), J. R. Stat. Soc. B 57, 289-300.

Here two coefficients are compared as if independent, though they share a sample, and the family
that is adjusted is only the pairs of significant inputs.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np
import xarray as xr

from episweep_engine import Array, InputError, warn

from . import reading
from .ranks import RankedInputs
from .resolution import levelled_series

# Fisher's z has variance 1 / (rows - inputs - 2), which must be positive.
_SPARE_ROWS = 3


def prcc(ds: xr.Dataset, output: str | xr.DataArray, *, confidence: float = 0.95) -> xr.Dataset:
    """The partial rank correlation of `output` with each sampled input.

    Returns `prcc`, its `p_value`, its interval from `lower` to `upper`, and `monotone`, along
    `input` and every dimension of the output but `sample`. `pair_p_value` tests whether two
    coefficients differ, and `pair_p_adjusted` adjusts it over the pairs of significant inputs.

    Cases with no value are left out, with a warning; `used` counts the rest. Where the output is
    the same in every case to within the solver's error, the coefficients are NaN. Of a saltelli
    sample, only the independent rows are used.
    """
    from scipy import stats

    reading.check_dataset(ds, "prcc")
    reading.check_confidence(confidence)
    dim = reading.sample_dimension(ds, "prcc")
    y = reading.sensitivity_output(ds, output, dim, "prcc")
    inputs = reading.sampled_inputs(ds, dim, "prcc")
    repeating = [each for each in inputs.values() if each.attrs.get("sampling") == "saltelli"]
    if repeating:
        rows = {dim: _independent_rows(repeating)}
        ds, y = ds.isel(rows), y.isel(rows)
        inputs = {name: each.isel(rows) for name, each in inputs.items()}
    r, monotone, used = _coefficients(ds, y, dim, inputs)
    _report(ds, y, list(inputs), r, monotone, used, ds.sizes[dim])

    spare = np.maximum(used - len(inputs) - 2, 1)[:, None]
    z = _fisher(r)
    half = stats.norm.ppf((1 + confidence) / 2) / np.sqrt(spare)
    p_value = 2 * stats.t.sf(np.abs(np.sinh(z)) * np.sqrt(spare + 1), spare + 1)
    pair, adjusted = compare_pairs(r, spare[:, 0], p_value < 1 - confidence)
    variables = {
        "prcc": (r, "Partial rank correlation coefficient"),
        "p_value": (p_value, "Two-sided p-value against no correlation"),
        "lower": (np.tanh(z - half), "Lower end of the confidence interval"),
        "upper": (np.tanh(z + half), "Upper end of the confidence interval"),
        "monotone": (monotone, "No sign that the output both rises and falls with the input"),
        "used": (used, "Cases that had a value"),
        "pair_p_value": (pair, "P-value against equal coefficients, by Fisher's z"),
        "pair_p_adjusted": (adjusted, "Benjamini-Hochberg p-value among significant inputs"),
    }
    return reading.indices_dataset(
        y, dim, inputs, variables, confidence=confidence, failures=reading.failures(ds)
    )


def compare_pairs(
    r: Array, variance_dof: Array | float, among: Array | None = None
) -> tuple[Array, Array]:
    """Matrices of p-values for equal coefficients, plain and adjusted over the pairs `among`.

    Inputs are the last axis of `r`, and each Fisher's z has variance 1 / `variance_dof`.
    """
    from scipy import stats

    z = _fisher(np.asarray(r))
    error = np.sqrt(2 / np.asarray(variance_dof))[..., None, None]
    plain = 2 * stats.norm.sf(np.abs(z[..., None] - z[..., None, :]) / error)
    plain[..., np.eye(z.shape[-1], dtype=bool)] = np.nan
    adjusted = np.full_like(plain, np.nan)
    among = np.isfinite(z) if among is None else among
    for chosen in np.unique(among.reshape(-1, z.shape[-1]), axis=0):
        pairs = np.triu(np.outer(chosen, chosen), 1)
        if pairs.any():
            cells = (among == chosen).all(axis=-1)[..., None, None] & pairs
            families = plain[cells].reshape(-1, pairs.sum())
            adjusted[cells] = stats.false_discovery_control(families, axis=-1).ravel()
    return plain, np.fmin(adjusted, np.swapaxes(adjusted, -1, -2))


def _fisher(r: Array) -> Array:
    return np.arctanh(np.clip(r, -1 + 1e-16, 1 - 1e-16))


def _independent_rows(inputs: list[xr.DataArray]) -> Array:
    """The rows of a saltelli sample that share no draw: the first and last of each base point."""
    size = inputs[0].size
    is_first, is_last = np.ones((2, size), bool)
    for each in inputs:
        values = each.values
        is_first &= np.isin(np.arange(size), np.unique(values, return_index=True)[1])
        is_last &= np.isin(np.arange(size), np.unique(values[::-1], return_index=True)[1])[::-1]
    for each in inputs:
        is_last &= ~np.isin(each.values, each.values[is_first])
    return np.flatnonzero(is_first | is_last)


def _coefficients(
    ds: xr.Dataset, y: xr.DataArray, dim: str, inputs: Mapping[str, xr.DataArray]
) -> tuple[Array, Array, Array]:
    """The PRCCs, their monotony and the rows used, with a row for each series of `y`."""
    count = y.size // y.sizes[dim]
    r = np.full((count, len(inputs)), np.nan)
    monotone, used = np.ones(r.shape, bool), np.zeros(count, int)
    columns = _columns(inputs, y.sizes[dim])
    ranked: RankedInputs | None = None
    for positions, values in levelled_series(ds, y, dim):
        present = np.isfinite(values)
        used[positions] = present.sum(axis=1)
        usable = (used[positions] >= len(inputs) + _SPARE_ROWS) & _varies(values, present)
        # Series that lack the same cases share their inputs' ranks.
        groups: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(usable).tolist():
            groups.setdefault(np.packbits(present[row]).tobytes(), []).append(row)
        for members in groups.values():
            if ranked is None or not np.array_equal(ranked.rows, present[members[0]]):
                ranked = None  # Frees the old ranks before the new ones are made.
                ranked = RankedInputs(columns, present[members[0]])
                _check_independent(ranked, list(inputs))
            places = positions[members]
            r[places], monotone[places] = ranked.correlate([values[row] for row in members])
    return r, monotone, used


def _columns(inputs: Mapping[str, xr.DataArray], rows: int) -> list[Callable[[], Array]]:
    """A reader for each input, which keeps what it read only if the sample is small."""

    def read(name: str) -> Array:
        values = inputs[name].values
        if not np.isfinite(values).all():
            raise InputError(f"prcc: {name!r} has no value in some cases. Drop it by drop_vars.")
        return values

    small = rows * len(inputs) <= reading.BLOCK_VALUES
    return [partial(cache(read) if small else read, name) for name in inputs]


def _varies(values: Array, present: Array) -> Array:
    high = values.max(axis=1, where=present, initial=-np.inf)
    low = values.min(axis=1, where=present, initial=np.inf)
    return high > low


def _check_independent(ranked: RankedInputs, names: list[str]) -> None:
    if entangled := [names[position] for position in ranked.entangled()]:
        raise InputError(
            f"prcc: the effects of {', '.join(entangled)} cannot be told apart in these cases. "
            f"Sample them independently, or drop one: ds.drop_vars({entangled[-1]!r})."
        )


def _report(
    ds: xr.Dataset,
    y: xr.DataArray,
    names: list[str],
    r: Array,
    monotone: Array,
    used: Array,
    rows: int,
) -> None:
    """Refuse if there is no answer at all, and warn of whatever weakens one."""
    label = reading.label_of(y)
    missing = y.size - int(used.sum())
    cause = (missing and reading.failures(ds)) or "the cases are ok"
    lack = f"{missing:,} of {y.size:,} values of {label!r} are missing: {cause}"
    if used.max() < len(names) + _SPARE_ROWS:
        raise InputError(
            f"prcc: {len(names)} inputs need {len(names) + _SPARE_ROWS} cases with a value, and "
            f"there are {used.max()} of {rows}. {lack + '. ' if missing else ''}"
            "Run a larger sample, or finish this one."
        )
    if np.isnan(r).all():
        raise InputError(
            f"prcc: {label!r} is constant over the sample, to within the solver's error. Choose "
            "another output, sample inputs that it depends on, or lower rtol."
        )
    if missing:
        warn(f"prcc: {lack}. They are left out, which can bias the coefficients; see `used`.")
    if turning := [names[position] for position in np.flatnonzero(~monotone.all(axis=0))]:
        warn(
            f"prcc: {label!r} is not monotone in {', '.join(turning)}, so PRCC can understate the "
            "effect; see `monotone`. Look at plot.scatter, or use sobol."
        )
