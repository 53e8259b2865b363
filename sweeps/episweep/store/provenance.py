"""How a result was made: written into its attributes, and read back from them."""

import hashlib
import json
import platform
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep_engine import Array, InputError, Model, Series, Settings
from episweep_engine.language import parse_model

from .._version import __version__
from ..design.checked import Design
from ..design.strata import by_entry
from .schema import INPUT_MARK

if TYPE_CHECKING:
    import xarray as xr

PLAIN_FORMAT, COMPACT_FORMAT = 1, 2
"""A store has the lowest format that can hold it, so that older releases open what they can."""
FORMAT_KEY = "episweep_format"
REUSED = "reused"
PILOT = "pilot"
"""What a sweep learnt from its own cases, as counts."""
MODEL_RULES = "model_rules"
"""The edition of the rules by which the model was read. Stores of 0.2 and before have none."""

Versions = dict[str, str]
"""Of episweep, Python and the main libraries."""

_LIBRARIES = ("numba", "numpy", "xarray", "zarr")
_MAX_VALUES_SHOWN = 6


def describe(
    task: str, design: Design, settings: Settings, study_text: str | None, is_compact: bool
) -> dict[str, object]:
    """A result's attributes. They are text and integers, so they survive a save as netCDF."""
    keywords = {key: value for key, value in vars(settings).items() if key != "carries_policy"}
    if settings.pilot:  # the default is left out, so that 0.2 can read the settings
        del keywords["pilot"]
    attrs = {
        FORMAT_KEY: COMPACT_FORMAT if is_compact else PLAIN_FORMAT,
        "task": task,
        "model_name": design.model.name,
        "model_text": design.model.text,
        "model_tables": json.dumps(dict(design.model.tables)),
        "settings": json.dumps(keywords, default=vars),
        "design": json.dumps(_fingerprints(design)),
        "versions": json.dumps(own_versions()),
        REUSED: 0,
    }
    if not design.model.has_old_rules:
        attrs[MODEL_RULES] = 2
    return attrs if study_text is None else attrs | {"study_text": study_text}


@cache
def own_versions() -> Versions:
    own = {"episweep": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def versions_in(attrs: Mapping[str, object]) -> list[Versions]:
    """Those that began a result, then all others that solved any of its cases."""
    first = mapping_in(attrs, "versions")
    others = first.pop("others", [])
    return [first, *others]


def with_versions(attrs: Mapping[str, object], more: Iterable[Versions]) -> dict[str, object]:
    known = versions_in(attrs)
    for each in more:
        if each not in known:
            known.append(each)
    first, *others = known
    return {**attrs, "versions": json.dumps(first | {"others": others})} if others else dict(attrs)


def other_releases(attrs: Mapping[str, object]) -> list[str]:
    """The versions of episweep, besides this one, that solved any of a result's cases."""
    return sorted({str(each.get("episweep")) for each in versions_in(attrs)} - {__version__})


def model_of(ds: "xr.Dataset") -> Model:
    return model_from(ds.attrs)


def settings_of(ds: "xr.Dataset") -> Settings:
    return settings_from(ds.attrs)


def across_in(attrs: Mapping[str, object]) -> str | None:
    """The dimension whose draws share each policy of a result, if there is one."""
    return mapping_in(attrs, "settings").get("across") if "settings" in attrs else None


def input_names(ds: "xr.Dataset") -> list[str]:
    """The coordinates that are inputs of the model."""
    return [str(name) for name, each in ds.coords.items() if INPUT_MARK in each.attrs]


def given_inputs(case: "xr.Dataset", model: Model) -> dict[str, "xr.Variable"]:
    """The inputs that the design set in one case, by entry."""
    found = {}
    for label in sorted(input_names(case), key=lambda label: "[" in label):
        for name, value in by_entry(model, case[label].attrs[INPUT_MARK], case[label]):
            if value.notnull().any():
                found[name] = value.compute()
    return found


def study_text_of(ds: "xr.Dataset") -> str | None:
    return ds.attrs.get("study_text")


def model_from(attrs: Mapping[str, object]) -> Model:
    tables = mapping_in(attrs, "model_tables")
    text, is_old = str(attrs.get("model_text")), MODEL_RULES not in attrs
    return parse_model(text, origin="<stored model>", tables=tables, old_rules=is_old)


def settings_from(attrs: Mapping[str, object]) -> Settings:
    values = mapping_in(attrs, "settings")
    try:
        for key in ("schedule", "guess"):
            values[key] = {name: Series(**_tuples(each)) for name, each in values[key].items()}
        # 0.2 and before solved each case alone.
        is_alone = MODEL_RULES not in attrs and attrs.get("task") == "optimize"
        return Settings(**{"pilot": not is_alone, **_tuples(values)})
    except (AttributeError, KeyError, TypeError):
        raise InputError("The result's settings are damaged. Run its study again.") from None


def inputs_set(attrs: Mapping[str, object]) -> set[str]:
    """The inputs that the design set, by entry."""
    keys = mapping_in(attrs, "design") if "design" in attrs else {}
    return {key.removeprefix("input ") for key in keys if key.startswith("input ")}


def _tuples(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: tuple(each) if isinstance(each, list) else each for key, each in values.items()}


def mapping_in(attrs: Mapping[str, Any], key: str) -> dict[str, Any]:
    try:
        return dict(json.loads(attrs[key]))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"This Dataset does not say how it was made: it has no attribute {key!r}. Pass a "
            "result of simulate, optimize, threshold, run or open_store, with its attrs."
        ) from None


def _fingerprints(design: Design) -> dict[str, str]:
    """For each part of a design, a line that a user can read and that any change alters."""
    lines = {"dimensions": ", ".join(f"{dim} ({size})" for dim, size in design.dims.items())}
    for name, column in design.columns.items():
        dims = [dim for dim, size in zip(design.dims, column.shape, strict=False) if size > 1]
        lines[f"input {name}"] = fingerprint(column) + (f" along {', '.join(dims)}" if dims else "")
    return lines | {
        f"label {name}": fingerprint(each.values) for name, each in design.labels.items()
    }


def fingerprint(values: Array) -> str:
    if values.size <= _MAX_VALUES_SHOWN:
        return ", ".join(map(str, values.ravel().tolist()))
    if values.dtype.kind in "fiub":
        data: bytes | memoryview = np.ascontiguousarray(values, "<f8").data
    else:
        data = json.dumps([str(each) for each in values.flat]).encode()
    ends = f"{values.flat[0]} to {values.flat[-1]}"
    return f"{values.size} values from {ends} (digest {hashlib.sha256(data).hexdigest()[:16]})"
