"""A result as rows, one for each case, read a block at a time so that it may exceed memory."""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from episweep_engine import EXACT_POLICY, Array

from ..analysis import reading

# 32 MB of floats. A judgement between memory and the number of reads.
_BLOCK_CELLS = 1 << 22


def case_sizes(ds: xr.Dataset) -> dict[Hashable, int]:
    """The dimensions along which cases lie. A Dataset with no status is all cases."""
    return dict(ds["status"].sizes if "status" in ds else ds.sizes)


def scalar_names(ds: xr.Dataset) -> list[Hashable]:
    """The results that are not trajectories."""
    has_time = "time" in ds.dims and "time" not in case_sizes(ds)
    names = [name for name, each in ds.data_vars.items() if not (has_time and "time" in each.dims)]
    return [name for name in names if name != EXACT_POLICY.name]


def describing_names(ds: xr.Dataset) -> list[Hashable]:
    """The dimensions of the cases, then every other input and label."""
    cases = case_sizes(ds)
    return [*cases, *(name for name in ds.coords if name not in ds.dims)]


def row_blocks(ds: xr.Dataset, names: Sequence[Hashable]) -> Iterator[dict[str, Array]]:
    """Flat columns for each block of cases, in order. Strata give columns such as `I[old]`."""
    cases = case_sizes(ds)
    variables = {name: ds.variables[name] for name in names if name in ds.variables}
    width = sum(
        math.prod(size for dim, size in each.sizes.items() if dim not in cases)
        for each in variables.values()
    )
    for box in reading.blocks(cases, _BLOCK_CELLS // max(width, 1)):
        spans = {dim: range(cases[dim])[part] for dim, part in box.items()}
        sizes = {dim: len(span) for dim, span in spans.items()}
        columns: dict[str, Array] = {}
        for name in names:
            if name in variables:
                part = variables[name].isel(box, missing_dims="ignore").compute()
                # Text of a fixed width would be copied whole for every case.
                part = part.astype(object) if part.dtype.kind == "U" else part
            else:
                part = xr.Variable([name], np.arange(spans[name].start, spans[name].stop))
            for key, entry in _entries(
                ds, str(name), part, [d for d in part.dims if d not in cases]
            ):
                columns[key] = entry.set_dims(sizes).transpose(*sizes).values.ravel()
        yield columns


def _entries(
    ds: xr.Dataset, name: str, part: xr.Variable, dims: Sequence[Hashable]
) -> Iterator[tuple[str, xr.Variable]]:
    labels = [ds[dim].values for dim in dims]
    for place in np.ndindex(*map(len, labels)):
        inside = ",".join(str(each[at]) for each, at in zip(labels, place, strict=True))
        yield f"{name}[{inside}]" if dims else name, part.isel(dict(zip(dims, place, strict=True)))
