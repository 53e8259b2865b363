"""Choosing the part of a result that a plot shows, before any of it is loaded."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import xarray as xr

from episweep_engine import Array, InputError

from ..analysis.reading import check_dataset, label_of
from ..store.wording import key_in

Place = dict[Hashable, int]


def prepared(ds: xr.Dataset, what: str, needs: Sequence[str] = (), source: str = "") -> xr.Dataset:
    """`ds` without dimensions of length 1, once it is known to have what the plot `needs`."""
    check_dataset(ds, f"plot.{what}")
    if missing := [name for name in needs if name not in ds.variables]:
        raise InputError(f"plot.{what}: the Dataset has no {missing[0]!r}. Pass {source}.")
    if 0 in ds.sizes.values():
        raise InputError(f"plot.{what}: the Dataset is empty. Select some cases.")
    kept = ["time", "input", "series", "branch", *needs]
    return ds.squeeze([dim for dim, size in ds.sizes.items() if size == 1 and dim not in kept])


def refuse_dimensions(dims: Iterable[Hashable], what: str) -> None:
    if extra := [str(dim) for dim in dims]:
        raise InputError(
            f"plot.{what} cannot show {', '.join(extra)} as well. Select one point first, such as "
            f"ds.isel({extra[0]}=0)."
        )


def groups(
    array: xr.DataArray, dims: Sequence[Hashable], most: int, what: str, remedy: str = ""
) -> list[tuple[str, Place]]:
    """The label and the place of each point along `dims`."""
    shape = [array.sizes[dim] for dim in dims]
    if (count := np.prod(shape, dtype=float)) > most:
        raise InputError(
            f"plot.{what} shows up to {most} points of {', '.join(map(str, dims))}, and there are "
            f"{count:,.0f}. Select some with .sel or .isel{remedy}."
        )
    places = [dict(zip(dims, place, strict=True)) for place in np.ndindex(*shape)]
    return [
        (", ".join(point_label(array[dim], at) for dim, at in place.items()), place)
        for place in places
    ]


def point_label(coordinate: xr.DataArray, at: int | np.integer, digits: int = 6) -> str:
    if isinstance(value := coordinate.values[at], np.number):
        return f"{label_of(coordinate)} = {value:.{digits}g}"
    return key_in(coordinate.attrs).get(value, value) if coordinate.name == "series" else str(value)


def thinned(ds: xr.Dataset, dims: Sequence[Hashable], most: int) -> tuple[xr.Dataset, str]:
    """At most `most` cases along `dims`, and a note if that is not all of them.

    The choice is random, since a stride could fall in step with the design, and always the same.
    """
    whole = np.prod([ds.sizes[dim] for dim in dims], dtype=np.int64)
    if whole <= most:
        return ds, ""
    generator, chosen = np.random.default_rng(0), {}
    for done, dim in enumerate(sorted(dims, key=lambda dim: ds.sizes[dim])):
        count = min(ds.sizes[dim], max(1, int(most ** (1 / (len(dims) - done)))))
        chosen[dim] = np.sort(generator.choice(ds.sizes[dim], count, replace=False))
        most //= count
    shown = np.prod([len(each) for each in chosen.values()])
    return ds.isel(chosen), f"drawn from {shown:,} of {whole:,} cases, chosen at random"


def spans_decades(values: Array) -> bool:
    """Whether an output is unreadable unless its scale is logarithmic."""
    return is_geometric(values) and np.nanmax(values) > 100 * np.nanmin(values)


def is_geometric(values: Array) -> bool:
    """Whether values are spread more evenly on a log scale, over more than a decade."""
    if values.dtype.kind not in "fiu":
        return False
    values = values[np.isfinite(values)]
    if len(values) < 3 or values.min() <= 0 or values.max() <= 10 * values.min():
        return False
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    on_log = np.log(middle / low) / np.log(high / low)
    return abs(on_log - 0.5) < abs((middle - low) / (high - low) - 0.5)


def as_names(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
