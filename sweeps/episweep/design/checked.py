"""A user's design, checked against a model and ready to be cut into blocks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from episweep_engine import (
    Array,
    InputError,
    Model,
    policy_inputs,
    split_entry,
    suffixed,
    suggestion,
)
from episweep_engine.expressions import evaluate, names_in
from episweep_engine.language import canonical_name

from . import strata
from .axes import LABEL_DIMS, grid_arrays, input_label, numbers, refuse_repeats
from .labelled import Arrays, Coordinate, Labelled, from_dataset

if TYPE_CHECKING:
    import xarray as xr

# A design mixes numbers, lists and arrays, and mypy types the values of such a dict as `object`.
DesignLike: TypeAlias = "Mapping[str, object] | xr.Dataset | None"

_MAY_LEAVE_UNSET = {"scenario", "strategy"}
_MAY_BE_INFINITE = ("min", "max", "end")
# A judgement: an input that follows others is worked out in advance if it fits in 80 MB.
_MAX_DERIVED_VALUES = 10_000_000
# NumPy broadcasts up to 32 dimensions, and a result adds a few to those of its design.
_MAX_DIMS = 28
# A judgement, stricter than difflib's 0.6: lower refuses honest labels, higher misses misspellings.
_LIKENESS = 0.8


class Design:
    """The product of the dimensions is never formed: each input varies along its own only."""

    def __init__(
        self, model: Model, inputs: DesignLike, copy: bool = False, across: object = None
    ) -> None:
        """Unless told to `copy`, it shares the caller's arrays. The points along `across` are not
        cases, but the draws of each case."""
        self.model, variables = model, _as_arrays(model, inputs)
        variables = _copied(variables) if copy else variables
        self.given = variables
        stratum_dims = strata.labels_by_dim(model)
        sizes = {dim: size for each in variables.values() for dim, size in each.sizes.items()}
        self.sizes = {dim: size for dim, size in sizes.items() if dim not in stratum_dims}
        self._check_sizes()
        self.draws = {} if across is None else self._take(across)
        """The dimension of the draws, if any, and its length."""
        self.dims = self.sizes | self.draws
        self.count = math.prod(self.sizes.values())
        self.names = _input_names(model, variables)
        """The model's name for each of the design's variables that is an input."""
        self.labels = {
            label: each
            for label, each in variables.items()
            if label not in self.names and not {label, *each.dims} & set(stratum_dims)
        }
        self.columns: dict[str, Array] = {}
        """By entry: one number, or an array with an axis for each of `dims`. NaN is unset."""
        for label in sorted(self.names, key=lambda label: "[" in label):
            self._add(label)
        horizon = self.columns.get("horizon", np.array(1.0))
        if (horizon <= 0).any():
            raise InputError(f"horizon is {np.nanmin(horizon):g}. Give a positive time.")
        if self.draws:
            self._check_draws()

    def _take(self, across: object) -> dict[str, int]:
        if not isinstance(across, str):
            raise InputError(
                f'across is {across!r:.60}. Give the name of one dimension, such as "sample".'
            )
        if across not in self.sizes:
            hint = suggestion(across, self.sizes) if self.sizes else "Give a sample as the inputs."
            raise InputError(f"across: the design has no dimension {across!r}. {hint}")
        return {across: self.sizes.pop(across)}

    def _check_draws(self) -> None:
        (dim,) = self.draws
        fixed = [name for name, column in self.columns.items() if not np.isnan(column).any()]
        drawn = {name for name, each in self.columns.items() if each.ndim and not _is_level(each)}
        for name, leaders in policy_inputs(self.model, fixed).items():
            if moving := sorted(leaders & drawn):
                cause = f", since {moving[0]} does" * (name not in moving)
                raise InputError(
                    f"across: {name} differs along {dim!r}{cause}, but it is part of the policy "
                    "that they share. Give it one value, or sweep it along another dimension."
                )

    def _check_sizes(self) -> None:
        if len(self.sizes) > _MAX_DIMS:
            raise InputError(f"The design has over {_MAX_DIMS} dimensions. Use a sample instead.")
        for dim, size in self.sizes.items():
            if not size:
                raise InputError(f"The design has no values along {dim!r}. Give at least one.")

    def _add(self, label: str) -> None:
        name = self.names[label]
        # Once one scenario is picked with `.sel`, all that is left of the dimension is its label.
        picked = {each for each, labels in self.labels.items() if not labels.dims}
        array = _checked(self.model, name, label, self.given[label], picked)
        for entry, place in strata.entry_places(self.model, name, array.sizes, self.given):
            part = array.at(place)
            column = part.along(list(self.dims)) if part.dims else part.values
            if entry in self.columns:  # an entry overrides its bare name
                column = np.where(np.isnan(column), self.columns[entry], column)
            self.columns[entry] = column

    def values_of(self, entry: str) -> Array | None:
        """An input's real values, the model's own included; None if there would be too many."""
        column, default = self.columns.get(entry), self.model.inputs[entry]
        if column is not None and not np.isnan(column).any():
            return column
        needed = {name: self.values_of(name) for name in names_in([default])}
        if any(values is None for values in needed.values()):
            return None
        shape = np.broadcast_shapes(*(np.shape(each) for each in (column, *needed.values())))  # type: ignore[arg-type]
        if math.prod(shape) > _MAX_DERIVED_VALUES:
            return None
        with np.errstate(all="ignore"):
            own = np.asarray(evaluate([default], needed)[0], np.float64)
        return own if column is None else np.where(np.isnan(column), own, column)

    def shown(self, label: str) -> Labelled:
        """An input as a result's coordinate, with the model's values where it was left unset."""
        given, name = self.given[label], self.names[label]
        own = strata.dims_of(self.model, name)
        values = np.asarray(given.values, np.float64)
        if not np.isnan(values).any() and not set(own) & set(given.dims):
            return Labelled(given.dims, values, given.attrs)
        entries = []
        for entry in strata.entries_of(self.model, name):
            real = self.values_of(entry)
            entries.append(self.columns.get(entry, np.array(np.nan)) if real is None else real)
        shape = np.broadcast_shapes((1,) * len(self.dims), *(each.shape for each in entries))
        stacked = np.stack([np.broadcast_to(each, shape) for each in entries], axis=-1)
        lengths = [len(self.model.strata[each]) for each in self.model.shapes.get(name, ())]
        whole = Labelled((*self.dims, *own), stacked.reshape((*shape, *lengths)), given.attrs)
        unused = [dim for dim in self.dims if whole.sizes[dim] == 1 and dim not in given.dims]
        return whole.at(dict.fromkeys(unused, 0))

    def refuse_crossed_bounds(self) -> None:
        """Bounds that cross in only some cases give those cases a status instead."""
        for control in self.model.controls:
            names = [suffixed(control.name, end) for end in ("min", "max")]
            low, high = map(self.values_of, names)
            if low is not None and high is not None and low.min() > high.max():
                raise InputError(
                    f"{names[0]} ({low.min():g}) is above {names[1]} ({high.max():g}). "
                    "Lower the one or raise the other."
                )
            if self.draws and low is not None and high is not None:
                low, high = np.atleast_1d(low).max(axis=-1), np.atleast_1d(high).min(axis=-1)
                if low.min() > high.max():
                    raise InputError(
                        f"across: no value of {control.name} is within the bounds of every draw, "
                        f"since {names[0]} reaches {low.min():g} and {names[1]} falls to "
                        f"{high.max():g}. Widen them."
                    )


def cut(columns: Mapping[str, Array], region: Sequence[slice | Array]) -> dict[str, Array]:
    """A design's columns at some places along each dimension. Each still varies along its own
    dimensions only, and is a view if the places are slices."""
    cuts = {}
    for name, column in columns.items():
        for axis, (places, size) in enumerate(zip(region, column.shape, strict=False)):
            if size > 1:
                column = column[(*[slice(None)] * axis, places)]
        cuts[name] = column
    return cuts


def at_places(columns: Mapping[str, Array], places: Sequence[Array]) -> dict[str, Array]:
    """The inputs of some cases, which are given by their places along each dimension."""
    first = np.zeros(len(places[0]) if len(places) else 1, int)  # a lone policy has only draws
    return {
        name: column[None][(first, *(p % n for p, n in zip(places, column.shape, strict=False)))]
        if column.ndim
        else column
        for name, column in columns.items()
    }


def drawn(columns: Mapping[str, Array], shape: tuple[int, ...], count: int) -> dict[str, Array]:
    """The inputs of `count` different cases, which are drawn at random, and the same every time."""
    numbers = np.random.default_rng(0).choice(math.prod(shape), count, replace=False)
    return at_places(columns, np.unravel_index(numbers, shape) if shape else ())


def _is_level(column: Array) -> bool:
    """Whether it is the same in all the draws of each case."""
    return np.array_equal(column, np.broadcast_to(column[..., :1], column.shape), equal_nan=True)


def _copied(arrays: Arrays) -> Arrays:
    """The numbers are copied into one block. NumPy asks for huge pages for a large block, which
    are several times quicker to come by than the small pages of separate arrays."""
    floats = {name: each.values for name, each in arrays.items() if each.values.dtype == np.float64}
    block = np.concatenate([[], *(values.ravel() for values in floats.values())])
    parts = np.split(block, np.cumsum([values.size for values in floats.values()], dtype=int))
    copies = {
        name: part.reshape(floats[name].shape) for name, part in zip(floats, parts, strict=False)
    }
    return {
        name: each._replace(values=copies[name] if name in copies else each.values.copy())
        for name, each in arrays.items()
    }


def _as_arrays(model: Model, inputs: Any) -> Arrays:
    if hasattr(inputs, "data_vars"):
        from .cases import with_model_spelling

        return from_dataset(with_model_spelling(model, inputs))
    if not isinstance(inputs, Mapping | None):
        raise InputError(
            f"The inputs are a {type(inputs).__name__}. Give a mapping such as {{'beta': 0.5}}, "
            "or a Dataset such as xr.merge([grid(...), sample(...)])."
        )
    arrays: Arrays = {}
    sizes: dict[str, int] = {}
    for name, value in (inputs or {}).items():
        for label, array in _arrays_of(str(name), value).items():
            known = arrays.setdefault(label, array)
            agrees = all(sizes.setdefault(dim, size) == size for dim, size in array.sizes.items())
            if not (agrees and (known is array or np.array_equal(known.values, array.values))):
                raise InputError(
                    f"{name} shares a dimension with another input, so they must have the same "
                    "length and labels along it. Make them agree, or rename the dimension."
                )
    return arrays


def _arrays_of(name: str, value: Any) -> Arrays:
    """One value of a mapping, with the labels of its dimensions."""
    label = input_label(name)
    if isinstance(value, Labelled):
        return {name: value}
    if not hasattr(value, "dims") or hasattr(value, "data_vars"):
        values = numbers(name, value)
        return grid_arrays({name: values}) if values.ndim else {label: Labelled((), values)}
    if label in value.dims and value.ndim > 1:
        raise InputError(f"{name} has a dimension of its own name among others. Rename it.")
    # Other coordinates, such as `.sel` leaves, tell where the value came from and are dropped.
    labelled = [dim for dim in value.dims if dim in getattr(value, "coords", ())]
    return {str(dim): Coordinate.of(value[dim]) for dim in labelled} | {label: Labelled.of(value)}


def input_name(model: Model, label: str) -> str | None:
    """The input, or the stratified family of inputs, that a design's label stands for."""
    spelt = canonical_name(label)
    for name in (spelt, spelt.removesuffix("_")):
        if strata.entries_of(model, name)[0] in model.inputs:
            return name
    return None


def unknown_input(model: Model, label: str) -> str:
    base = split_entry(label)[0]
    if any(split_entry(state)[0] == base for state in model.states):
        hint = f"Its initial value is {suffixed(label, '0')!r}."
    elif any(split_entry(control.name)[0] == base for control in model.controls):
        low, high, fixed = (suffixed(label, end) for end in ("min", "max", "baseline"))
        hint = f"It is a control: set {low!r}, {high!r} or {fixed!r}."
    else:
        known = model.inputs if "[" in label else (split_entry(each)[0] for each in model.inputs)
        hint = suggestion(label, dict.fromkeys(known))
    return f"The model {model.name!r} has no input {label!r}. {hint}"


def _input_names(model: Model, arrays: Arrays) -> dict[str, str]:
    not_inputs = {*LABEL_DIMS, *strata.labels_by_dim(model)}
    names = {
        label: name
        for label, each in arrays.items()
        if not (label in not_inputs and isinstance(each, Coordinate))
        and (name := input_name(model, label))
    }
    swept = not_inputs | {dim for label in names for dim in arrays[label].dims}
    unknown = [
        label
        for label, each in arrays.items()
        if label not in names and not _is_label(model, label, each, swept)
    ]
    if unknown:
        raise InputError("\n".join(unknown_input(model, label) for label in unknown))
    for name in names.values():
        if list(names.values()).count(name) > 1:
            raise InputError(f"The design sets {name} twice, under two spellings. Remove one.")
    return names


def _is_label(model: Model, label: str, array: Labelled, swept: set[str]) -> bool:
    """A coordinate may label a dimension along which something varies, unless it holds numbers
    under what looks like a misspelt input."""
    if not (isinstance(array, Coordinate) and set(array.dims) <= swept):
        return False
    is_plain_label = label in swept or array.values.dtype.kind not in "fiu"
    return is_plain_label or not get_close_matches(label[:80], model.inputs, 1, _LIKENESS)


def may_be_unset(dims: Iterable[str]) -> bool:
    """Whether an input along these may be left to the model in some cases."""
    return not {*_MAY_LEAVE_UNSET, "case"}.isdisjoint(dims)


def _checked(model: Model, name: str, label: str, array: Labelled, picked: set[str]) -> Labelled:
    values = numbers(name, array.values)
    has_gaps = _MAY_LEAVE_UNSET & {*array.dims, *picked} or array.attrs.get("unset") == "model"
    is_finite = np.isfinite(values).all()
    if not (is_finite or has_gaps) and np.isnan(values).any():
        raise InputError(
            f"{name} holds NaN. Give a number for every case; designs that are merged must have "
            "the same length and labels along a dimension that they share."
        )
    if not is_finite and np.isinf(values).any():
        ends = {suffixed(each.name, end) for each in model.controls for end in _MAY_BE_INFINITE}
        if strata.entries_of(model, name)[0] not in ends:
            raise InputError(f"{name} is infinite. Give a finite number.")
    if array.dims == (label,):
        refuse_repeats(name, values)
    return Labelled(array.dims, values)
