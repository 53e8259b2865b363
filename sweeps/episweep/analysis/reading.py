"""Reading a result for analysis: its outputs, its sampled inputs and its failed cases.

Nothing here loads a whole variable, so the result may be a store that is larger than memory.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from itertools import product
from typing import TypeVar

import numpy as np
import xarray as xr

from episweep_engine import (
    DRAW_STATUS,
    Array,
    InputError,
    Inputs,
    Model,
    Status,
    resolve_inputs,
    split_entry,
    suggestion,
)
from episweep_engine.expressions import evaluate, names_in

from ..store.provenance import across_in, given_inputs, input_names, model_of
from ..store.wording import key_attrs, key_in

# Values read at once, 32 MB of floats. A judgement between memory and the number of reads.
BLOCK_VALUES = 1 << 22
Data = TypeVar("Data", xr.Dataset, xr.DataArray)


def check_dataset(ds: object, what: str) -> None:
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"{what} takes a Dataset, not a {type(ds).__name__}. Pass a whole result, or "
            "open_store(path)."
        )


def making_way(data: Data, taken: Collection[Hashable]) -> Data:
    """With an underscore after each coordinate or dimension whose name an analysis needs."""
    own, renamed = {*data.coords, *data.dims, *getattr(data, "data_vars", ())}, {}
    for name in {*data.coords, *data.dims}.intersection(taken):
        renamed[name] = f"{name}_"
        while renamed[name] in own:
            renamed[name] += "_"
    return data.rename(renamed) if renamed else data


def model_if_any(ds: xr.Dataset) -> Model | None:
    """The model behind a result; a Dataset that a user built has none."""
    return model_of(ds) if "task" in ds.attrs else None


def variable(ds: xr.Dataset, chosen: str | xr.DataArray, what: str) -> xr.DataArray:
    """A variable by name, an entry such as `I[young]`, or an array that the user computed."""
    from episweep_engine.language import canonical_name

    if isinstance(chosen, xr.DataArray):
        try:
            return xr.align(chosen, ds, join="exact", copy=False)[0]
        except ValueError:
            raise InputError(
                f"{what}: the array has other cases than the Dataset. Select the same from both."
            ) from None
    if not isinstance(chosen, str):
        raise InputError(f"{what}: {chosen!r} is not a name. Give one variable's name.")
    name, labels = (chosen, ()) if chosen in ds else split_entry(canonical_name(chosen))
    if name not in ds:
        raise InputError(
            f"{what}: the result has no {name!r}. {suggestion(name, map(str, ds.data_vars))} "
            "A trajectory is there only if the run had it in `keep`."
        )
    if not labels:
        return ds[name]
    found = dict(entries(ds[name], strata_of(ds, ds[name])))
    key = f"{name}[{','.join(label.strip() for label in labels)}]"
    if key not in found:
        raise InputError(f"{what}: the result has no {chosen!r}. {suggestion(key, found)}")
    return found[key].rename(key)


def draw_dims(ds: xr.Dataset) -> list[Hashable]:
    """The dimension whose draws share each policy, if the result has one and it is still there."""
    if not (across := across_in(ds.attrs)):
        return []
    dims = ds[DRAW_STATUS.name].dims if DRAW_STATUS.name in ds else {across} & set(ds.dims)
    return [dim for dim in dims if "status" not in ds or dim not in ds["status"].dims]


def design_dims(ds: xr.Dataset) -> list[Hashable]:
    """Those of the cases, then of their draws. In a Dataset with no status, any may be one."""
    if "status" not in ds:
        return [dim for dim in ds.dims if dim != "time"]
    return [*ds["status"].dims, *draw_dims(ds)]


def by_draw(ds: xr.Dataset) -> xr.Dataset:
    """The result with each draw as a case, which has the status of its policy."""
    if "status" not in ds or not draw_dims(ds):
        return ds
    sizes = {dim: ds.sizes[dim] for dim in design_dims(ds)}
    return ds.assign(status=ds["status"].variable.set_dims(sizes))


def strata_of(ds: xr.Dataset, array: xr.DataArray) -> list[Hashable]:
    """The dimensions of `array` that belong to the model and not to the design."""
    return [dim for dim in array.dims if dim not in (*design_dims(ds), "time", "input")]


def entries(array: xr.DataArray, strata: Sequence[Hashable]) -> Iterator[tuple[str, xr.DataArray]]:
    """Each entry of a stratified variable, under the name that the model gives it."""
    for place in np.ndindex(*(array.sizes[dim] for dim in strata)):
        entry = array.isel(dict(zip(strata, place, strict=True)))
        groups = [str(entry[dim].values) for dim in strata]
        key = f"{array.name}[{','.join(groups)}]" if strata else str(array.name)
        text = key if label_of(array) == array.name else ", ".join([label_of(array), *groups])
        text = key_in(array.attrs).get(key, text)
        yield key, entry.assign_attrs(long_name=text) if strata else entry


def sample_dimension(ds: xr.Dataset, what: str) -> str:
    """`sample`, or the `case` of a table, which may hold a sample drawn elsewhere."""
    for dim in ("sample", "case"):
        if dim in ds.dims:
            return dim
    raise InputError(f"{what} needs the dimension 'sample'. Run a design made by sample().")


def sampled_inputs(ds: xr.Dataset, dim: str, what: str) -> dict[str, xr.DataArray]:
    """The inputs that vary along `dim`. There must be some, and they along no other dimension."""
    found = inputs_along(ds, dim)
    for key, entry in found.items():
        if entry.ndim > 1:
            raise InputError(
                f"{what}: {key!r} varies along {', '.join(map(str, entry.dims))} at once. "
                f"Select one point of the others, so that it varies along {dim!r} alone."
            )
    if not found:
        raise InputError(f"{what}: no input varies along {dim!r}. Run a design made by sample().")
    return found


def inputs_along(ds: xr.Dataset, dim: str) -> dict[str, xr.DataArray]:
    # A result marks its inputs. In a Dataset that a user built, any coordinate may be one.
    known = input_names(ds) or list(map(str, ds.coords))
    found: dict[str, xr.DataArray] = {}
    for name, array in ds.variables.items():
        # Arithmetic keeps attributes, so the mark of a sampled input counts only under its name.
        is_input = name in known or array.attrs.get("sampled") == name
        if name == dim or dim not in array.dims or not is_input or array.dtype.kind not in "fiu":
            continue
        bare = ds[name].reset_coords(drop=True)
        for key, entry in entries(bare, strata_of(ds, bare) if bare.ndim > 1 else ()):
            if entry.ndim > 1 or _varies(entry.values):
                found[key] = entry
    return found


def _varies(values: Array) -> bool:
    return not np.isnan(values).all() and bool((values != values[0]).any())


def only_ok(ds: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    """`array` as floats, with NaN for each case that is not ok. A lazy array stays lazy."""
    values = array.variable.astype(float, copy=False)
    if "status" in ds:
        values = values.where(ds["status"].variable == int(Status.OK))
    dims = set(values.dims)
    coords = {**ds.coords.variables, **array.coords.variables}
    kept = {name: coord for name, coord in coords.items() if set(coord.dims) <= dims}
    return xr.DataArray(values, kept, name=array.name).assign_attrs(array.attrs)


def blocks(sizes: Mapping[Hashable, int], most: int) -> Iterator[dict[Hashable, slice]]:
    """Boxes that cover an array, each with at most `most` values."""
    steps = {}
    for dim in reversed(list(sizes)):
        steps[dim] = max(1, min(sizes[dim], most))
        most //= steps[dim]
    for corner in product(*(range(0, size, steps[dim]) for dim, size in sizes.items())):
        yield {dim: slice(at, at + steps[dim]) for dim, at in zip(sizes, corner, strict=True)}


def series(array: xr.DataArray, dim: Hashable) -> Iterator[tuple[Array, Array]]:
    """Whole series along `dim`, a few at a time.

    Yields their flat positions among the other dimensions, and their values as rows.
    """
    others = {other: size for other, size in array.sizes.items() if other != dim}
    positions = np.arange(np.prod(list(others.values()), dtype=int)).reshape(*others.values(), 1)
    for box in blocks(others, BLOCK_VALUES // array.sizes[dim]):
        values = array.variable.isel(box).transpose(..., dim).values
        yield positions[tuple(box.values())].ravel(), values.reshape(-1, array.sizes[dim])


def status_counts(ds: xr.Dataset) -> Counter[str]:
    """How many cases ended in each way but ok."""
    counts: Counter[str] = Counter()
    if "status" in ds:
        status = ds["status"].variable
        for box in blocks(status.sizes, BLOCK_VALUES):
            codes = np.bincount(status.isel(box).values.ravel().astype(np.uint8), minlength=256)
            counts += Counter({each.meaning: int(codes[each]) for each in Status})
    del counts[Status.OK.meaning]
    return counts


def failures(ds: xr.Dataset) -> str:
    """A phrase such as "3 of 100 cases failed (2 negative, 1 stiff)", or "" if all are ok."""
    counts = status_counts(ds)
    if not counts:
        return ""
    verb = "are not ok" if Status.PENDING.meaning in counts else "failed"
    causes = ", ".join(f"{count:,} {cause}" for cause, count in counts.most_common())
    return f"{counts.total():,} of {ds['status'].size:,} cases {verb} ({causes})"


def carried(coordinate: xr.Variable) -> xr.Variable:
    """A coordinate for a new result. xarray's `idxmax` fails on the strings that zarr returns."""
    return coordinate.astype(object) if coordinate.dtype.kind == "T" else coordinate


def label_of(array: xr.DataArray) -> str:
    return str(array.attrs.get("long_name") or array.name or "output")


def words_along(coordinate: xr.DataArray) -> list[str]:
    """For a coordinate of names, such as `input`."""
    key = key_in(coordinate.attrs)
    return [key.get(str(name), str(name)) for name in np.atleast_1d(coordinate.values)]


def input_coordinate(inputs: Mapping[str, xr.DataArray], dim: str = "input") -> xr.Variable:
    texts = {name: str(each.attrs.get("long_name", name)) for name, each in inputs.items()}
    return xr.Variable(dim, list(inputs), key_attrs(texts))


def input_values(case: xr.Dataset, model: Model) -> Inputs:
    """Every input of one case, whether it was set by name, by entry or not at all."""
    given = given_inputs(case, model)
    return resolve_inputs(model, {name: each.values for name, each in given.items()})


def firings(model: Model, values: Inputs, control: str, kept: Array) -> tuple[Array, Array]:
    """The times of the pulses that read a control, and the row of the `kept` times that has each
    decision: a kept value is that of the latest firing. There are none if a trigger reads it."""
    horizon, found = float(np.max(values["horizon"])), set[float]()
    events = [each for each in model.events if control in names_in(each.effects)]
    for event in [] if any(each.when for each in events) else events:
        at = [float(np.max(each)) for each in evaluate(event.timing, values)]
        found.update(np.arange(at[0], horizon, at[1]).tolist() if event.every else at)
    times = np.array(sorted(time for time in found if 0 <= time < horizon))
    rows = np.searchsorted(kept, times * (1 + 1e-12))
    is_kept = rows < np.r_[rows[1:], len(kept)][: len(rows)]
    return times[is_kept], rows[is_kept]


def check_confidence(confidence: object) -> None:
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise InputError(f"confidence is {confidence!r}. Give a share between 0 and 1, like 0.95.")


def sensitivity_output(
    ds: xr.Dataset, output: str | xr.DataArray, dim: str, what: str
) -> xr.DataArray:
    """The output to analyse, NaN where a case is not ok, leaving `input` free for the indices."""
    array = variable(ds, output, what)
    if dim not in array.dims or array.dtype.kind not in "fiub" or not array.size:
        raise InputError(
            f"{what}: {label_of(array)!r} has no number for each {dim}. Choose another output."
        )
    array = only_ok(ds, array)
    return array.rename(input="of_input") if "input" in array.coords else array


def indices_dataset(
    output: xr.DataArray,
    dim: str,
    inputs: Mapping[str, xr.DataArray],
    variables: Mapping[str, tuple[Array, str]],
    **attrs: object,
) -> xr.Dataset:
    """A result from arrays with a row for each series of `output`, then up to two input axes."""
    output = making_way(output, [*variables, "other"])
    others = {other: size for other, size in output.sizes.items() if other != dim}
    arrays = {
        name: (
            (*others, *("input", "other")[: values.ndim - 1]),
            values.reshape((*others.values(), *values.shape[1:])),
            {"long_name": description},
        )
        for name, (values, description) in variables.items()
    }
    coords: dict[Hashable, xr.Variable] = {
        name: carried(coord.compute())
        for name, coord in output.coords.variables.items()
        if dim not in coord.dims
    }
    for axis in ("input", "other"):
        if any(axis in dims for dims, _, _ in arrays.values()):
            coords[axis] = input_coordinate(inputs, axis)
    return xr.Dataset(arrays, coords, {"output": label_of(output), **attrs})
