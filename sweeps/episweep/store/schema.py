"""What a result holds: its dimensions, coordinates and variables, under names that never clash."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from episweep_engine import (
    DRAW_STATUS,
    EXACT_POLICY,
    STATUS,
    Array,
    InputError,
    Label,
    Model,
    Status,
    Task,
    Variable,
    blank_of,
    result_label,
    split_entry,
    suffixed,
    warn,
)

from ..design import strata
from ..design.axes import LABEL_DIMS
from ..design.checked import Design
from ..design.labelled import Arrays, Coordinate, Labelled
from .wording import attrs_of, model_key_attrs, name_attrs

if TYPE_CHECKING:
    import xarray as xr

INPUT_MARK = "model_input"
"""The attribute of a coordinate that gives the model's name for the input that it holds."""

# A judgement: the text of an exact policy with two controls of a hundred nodes.
_USUAL_POLICY_BYTES = 4096
_POLICY_COST = "exact_policy_cost"
_SEL_KEYWORDS = ("method", "drop", "tolerance", "indexers")


@dataclass(frozen=True)
class Field:
    """One variable of a result: the design's dimensions, then `dims` of lengths `shape`."""

    name: str
    dtype: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: Mapping[str, object]
    entries: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The engine's variables that fill it, each with its place along the strata."""
    is_compact: bool = False
    """Whether it is a trajectory that is rounded to float32, and compressed in a store."""
    by_draw: bool = False
    """Whether the first of `dims` is that of the draws."""

    @property
    def case_bytes(self) -> int:
        if self.dtype == "object":
            return _USUAL_POLICY_BYTES
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)

    def blank(self, cases: tuple[int, ...]) -> Array:
        return np.full((*cases, *self.shape), blank_of(self.dtype), self.dtype)

    def gather(self, answers: Mapping[str, Array], cases: tuple[int, ...]) -> Array:
        """This variable for a block of shape `cases`. Entries that were not kept are NaN."""
        (first, place), *_ = self.entries.items()
        if self.is_compact:
            answers = {entry: rounded(entry, answers[entry]) for entry in self.entries}
        # Draws that differ in no input are solved as one.
        if not place and answers[first].shape[1:] == self.shape:
            return answers[first].reshape((*cases, *self.shape))
        whole = self.blank((math.prod(cases),))
        for entry, place in self.entries.items():
            lead = 1 + self.by_draw
            np.moveaxis(whole, range(lead), range(len(place), len(place) + lead))[place] = answers[
                entry
            ]
        return whole.reshape((*cases, *self.shape))


def rounded(name: str, values: Array) -> Array:
    try:
        with np.errstate(over="raise", under="ignore"):
            return values.astype(np.float32, copy=False)
    except FloatingPointError:
        raise InputError(
            f"{name} reaches {np.nanmax(np.abs(values)):.3g}, which is too large for the float32 "
            "of compact=True. Leave that out, or do not keep this trajectory."
        ) from None


class Schema:
    """A name that is taken gains an underscore. Ours come first, then dimensions, then the
    model's states, controls and outputs, and its inputs last."""

    def __init__(self, design: Design, task: Task, compact: bool = False) -> None:
        self._model, self._task, self._compact = design.model, task, compact
        self._stratum_labels = strata.labels_by_dim(self._model)
        families: dict[str, list[Variable]] = {}
        for variable in task.variables:
            families.setdefault(split_entry(variable.name)[0], []).append(variable)
        users = _users_names(self._model) - {STATUS.name, "cost"}
        names = {name: name for name in families if name not in users}
        self._taken = {"time", "input", *names}
        plain = [*self._stratum_labels, *design.labels, *design.dims]
        self._renamed = {
            name: self._claim(name) for name in dict.fromkeys(plain) if name not in design.names
        }
        self._taken.update(LABEL_DIMS)
        names |= {name: self._claim(name) for name in families if name in users}
        self._renamed |= {label: self._claim(label) for label in design.names}

        self.sizes = {self._renamed[dim]: size for dim, size in design.sizes.items()}
        self.draws = {self._renamed[dim]: size for dim, size in design.draws.items()}
        self.coords: Arrays = {}
        for label, name in design.names.items():
            self._add_coordinate(label, design.shown(label), self._input_attrs(name))
        for label, labels in design.labels.items():
            self._add_coordinate(label, labels, self._label_attrs(label, labels))
        self.fields = tuple(self._field(names[name], each) for name, each in families.items())
        self.case_bytes = sum(each.case_bytes * (1 + each.is_compact) for each in self.fields)
        """As the engine gives them, before any are rounded."""
        self.is_compact = any(each.is_compact for each in self.fields)
        for dim in {*self.sizes, *self.draws} & set(_SEL_KEYWORDS):
            warn(f"xarray reads .sel({dim}=...) as an option. Select with .sel({{{dim!r}: ...}}).")

    def name_of(self, label: str) -> str:
        """What one of the design's variables or dimensions is called in the result."""
        return self._renamed.get(label, label)

    def _claim(self, name: str) -> str:
        while name in self._taken:
            name = suffixed(name, "")
        self._taken.add(name)
        return name

    def _input_attrs(self, name: str) -> dict[str, str]:
        return {**name_attrs(self._model, name), INPUT_MARK: name}

    def _label_attrs(self, label: str, labels: Labelled) -> dict[str, str]:
        """A strategy is named for its controls, as in "u1+u2", so their words go with it."""
        parts = "+".join(map(str, labels.values.flat)).split("+") if label == "strategy" else []
        controls = {split_entry(each.name)[0] for each in self._model.controls}
        used = sorted(part for part in set(parts) if split_entry(part)[0] in controls)
        return {"long_name": label, **model_key_attrs(self._model, used)}

    def _add_coordinate(self, label: str, variable: Labelled, attrs: dict[str, str]) -> None:
        dims = tuple(self._dimension(dim) for dim in variable.dims)
        mark = {INPUT_MARK: attrs[INPUT_MARK]} if INPUT_MARK in attrs else {}
        given = {key: value for key, value in variable.attrs.items() if key != INPUT_MARK}
        # A design taken from another result brings that one's words, which the model's replace.
        is_worded = mark and attrs["long_name"] != attrs[INPUT_MARK]
        merged = given | attrs if is_worded else attrs | given | mark
        self.coords[self._renamed[label]] = Coordinate(dims, variable.values, merged)

    def _dimension(self, dim: str) -> str:
        """A design's or a stratum's dimension in the result; a stratum brings its labels."""
        name = self._renamed[dim]
        if dim in self._stratum_labels:
            labels = np.array(self._stratum_labels[dim], object)
            self.coords.setdefault(name, Coordinate((name,), labels, self._stratum_attrs(dim)))
        return name

    def _stratum_attrs(self, dim: str) -> dict[str, str]:
        """The second dimension of a matrix, such as `age_2`, has the label of its stratum."""
        stratum = dim if dim in self._model.strata else dim.rpartition("_")[0]
        return attrs_of(
            Label(self._model.labels.get(stratum, dim), self._model.units.get(stratum, ""))
        )

    def _axis_attrs(self, dim: str) -> dict[str, str]:
        if dim == "time":
            return attrs_of(result_label(self._model, dim))
        names = map(str, self._task.coordinates[dim])
        return {"long_name": dim, **model_key_attrs(self._model, names)}

    def _field(self, name: str, entries: list[Variable]) -> Field:
        first = entries[0]
        dims = [self._dimension(dim) for dim in strata.stratum_dims(first.strata)]
        for dim in first.dims:
            labels = np.asarray(self._task.coordinates[dim], float if dim == "time" else object)
            if dim not in self.coords:
                self.coords[dim] = Coordinate((dim,), labels, self._axis_attrs(dim))
            dims.append(dim)
        attrs: dict[str, object] = {**attrs_of(Label(first.description, first.units))}
        own = (each.name for each in entries if each.strata and each.name in self._model.labels)
        attrs |= model_key_attrs(self._model, own)
        if first in (STATUS, DRAW_STATUS):
            attrs["flag_values"] = [int(each) for each in Status]
            attrs["flag_meanings"] = " ".join(each.meaning for each in Status)
        places = {
            entry.name: tuple(
                self._model.strata[stratum].index(label)
                for stratum, label in zip(entry.strata, split_entry(entry.name)[1], strict=True)
            )
            for entry in entries
        }
        shape = tuple(self.coords[dim].values.size for dim in dims)
        is_compact = self._compact and "time" in first.dims
        dtype = "float32" if is_compact else first.dtype
        if first.by_draw:
            dims, shape = [*self.draws, *dims], (*self.draws.values(), *shape)
        return Field(name, dtype, tuple(dims), shape, attrs, places, is_compact, first.by_draw)

    def dataset(self, arrays: Mapping[str, Array], attrs: Mapping[str, object]) -> "xr.Dataset":
        import xarray as xr

        variables = {
            each.name: Labelled((*self.sizes, *each.dims), arrays[each.name], each.attrs)
            for each in self.fields
        }
        return with_policy_on_controls(xr.Dataset(variables, self.coords, attrs))


def has_exact_policy(fields: Iterable[Field]) -> bool:
    return any(each.name == EXACT_POLICY.name for each in fields)


def with_policy_on_controls(ds: "xr.Dataset") -> "xr.Dataset":
    """A result of one case has its exact policy as an attribute of each kept control. It then goes
    with a control that is taken out, and all the result's variables are numbers."""
    if EXACT_POLICY.name not in ds.data_vars or ds[EXACT_POLICY.name].ndim:
        return ds
    entries = json.loads(ds[EXACT_POLICY.name].values.item() or "{}")
    for control in {split_entry(each)[0] for each in entries}:
        own = {each: entries[each] for each in entries if split_entry(each)[0] == control}
        attrs = {EXACT_POLICY.name: json.dumps(own), _POLICY_COST: _mean_cost(ds)}
        ds[trajectory_name(ds, control)].attrs.update(attrs)
    return ds.drop_vars(EXACT_POLICY.name)


def holds_own_policy(case: "xr.Dataset") -> bool:
    """Results that xarray joins all take the first one's attributes, and so hold another's policy.
    The cost beside the policy tells them apart."""
    if EXACT_POLICY.name in case:
        return bool(case[EXACT_POLICY.name].values.item())
    costs = {each.attrs[_POLICY_COST] for each in case.values() if _POLICY_COST in each.attrs}
    return bool(costs) and ("cost" not in case or costs == {_mean_cost(case)})


def _mean_cost(case: "xr.Dataset") -> float:
    return float(case["cost"].values.mean())


def trajectory_name(ds: "xr.Dataset", name: str) -> str:
    """What a state or control is called in a result, or "" if it was not kept."""
    found = (each for each in (name, f"{name}_") if each in ds.data_vars)
    return next((each for each in found if "time" in ds[each].dims), "")


def _users_names(model: Model) -> set[str]:
    named = [each.name for each in model.controls] + [each.name for each in model.outputs]
    return {split_entry(name)[0] for name in (*model.states, *named)}
