"""A store's root document: its attributes and the description of every array in it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from episweep_engine import InputError

from .arrays import METADATA, StoredArray, disk_names, plain_attrs, storable
from .files import Files
from .layout import Layout, choose_layout
from .provenance import COMPACT_FORMAT, FORMAT_KEY, PILOT, PLAIN_FORMAT, REUSED, versions_in
from .schema import Schema

_OWN_KEY = "episweep_store"


@dataclass(frozen=True)
class Catalogue:
    attrs: Mapping[str, object]
    variables: Mapping[str, StoredArray]
    """By their names in the result, which may differ from their names on disk."""
    coords: Mapping[str, StoredArray]
    dims: Mapping[str, str]
    """The name on disk of each dimension."""
    is_ready: bool = True
    """False from the moment that a store is claimed until its coordinates are all written."""

    @property
    def layout(self) -> Layout:
        return self.variables["status"].layout

    @property
    def arrays(self) -> dict[str, StoredArray]:
        return {**self.coords, **self.variables}

    @property
    def names(self) -> dict[str, str]:
        """The name on disk of everything that has one."""
        return {**self.dims, **{name: each.name for name, each in self.arrays.items()}}

    @property
    def is_compact(self) -> bool:
        return any(each.is_compressed for each in self.variables.values())

    @property
    def file_count(self) -> int:
        return 1 + sum(1 + each.layout.blocks for each in self.arrays.values())

    @property
    def block_bytes(self) -> int:
        return sum(each.usual_file_bytes for each in self.variables.values())

    @property
    def total_bytes(self) -> int:
        return sum(each.usual_file_bytes * each.layout.blocks for each in self.arrays.values())

    @cached_property
    def study(self) -> str:
        """A digest of all that the root says, but for what later runs of the study add to it.

        A random name would not do, since every run of a study must write the same bytes.
        """
        attrs = {
            key: each for key, each in self.attrs.items() if key not in (REUSED, PILOT, "versions")
        }
        arrays = {name: each.metadata() for name, each in self.arrays.items()}
        facts = attrs, versions_in(self.attrs)[0], arrays
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def document(self) -> bytes:
        """The root's file. Arrays never change shape, so the consolidated copy cannot go stale."""
        metadata = {each.name: each.metadata() for each in self.arrays.values()}
        own: dict[str, object] = {
            "variables": {name: each.name for name, each in self.variables.items()},
            "coords": {name: each.name for name, each in self.coords.items()},
            "dims": self.dims,
        }
        root: dict[str, object] = {"zarr_format": 3, "node_type": "group"}
        if self.is_ready:
            consolidated = {"kind": "inline", "must_understand": False, "metadata": metadata}
            root["consolidated_metadata"] = consolidated
        else:
            own["planned"] = metadata
        attributes = {**self.attrs, _OWN_KEY: json.dumps(own)}
        if self.coords:
            attributes["coordinates"] = " ".join(each.name for each in self.coords.values())
        return as_json(root | {"attributes": attributes})


def as_json(document: Mapping[str, object]) -> bytes:
    return json.dumps(document, indent=1, allow_nan=False).encode()


def catalogue_for(schema: Schema, layout: Layout, attrs: Mapping[str, object]) -> Catalogue:
    design = [*schema.sizes, *schema.draws]
    disk = disk_names(["status", *design, *(f.name for f in schema.fields), *schema.coords])
    variables, coords = {}, {}
    for each in schema.fields:
        dims = tuple(disk[dim] for dim in (*schema.sizes, *each.dims))
        whole = Layout((*layout.shape, *each.shape), (*layout.chunks, *each.shape))
        dtype = "string" if each.dtype == "object" else each.dtype
        variables[each.name] = StoredArray(
            disk[each.name], dtype, dims, whole, plain_attrs(each.attrs), each.is_compact
        )
    for name, variable in schema.coords.items():
        sizes = {disk[str(dim)]: size for dim, size in variable.sizes.items()}
        # The same chunks as the results where that is not too fine, so that queries line up.
        chunks = dict(zip((disk[dim] for dim in schema.sizes), layout.chunks, strict=True))
        own = Layout(
            variable.values.shape, tuple(chunks.get(dim, size) for dim, size in sizes.items())
        )
        # Judgements: files of under 256 kB are not worth having, and this time for a value gives
        # chunks of about a million values.
        if own.block_cases < 1 << 15:
            own = choose_layout(sizes, case_seconds=1e-7, case_bytes=8, arrays=1)
        coords[name] = StoredArray(
            disk[name], storable(variable.values)[1], tuple(sizes), own, plain_attrs(variable.attrs)
        )
    return Catalogue(attrs, variables, coords, {dim: disk[dim] for dim in design})


def read_catalogue(files: Files) -> Catalogue | None:
    """None if there is no root."""
    text = files.read(METADATA)
    return None if text is None else parse_catalogue(files, text)


def parse_catalogue(files: Files, text: bytes) -> Catalogue:
    """Anything that we would not have written is refused, so that no codec or path of another
    author's choosing is ever used."""
    try:
        root = json.loads(text)
        attrs = dict(root["attributes"])
        version = attrs[FORMAT_KEY]
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        is_cut = isinstance(error, ValueError) and files.read(f"status/{METADATA}") is not None
        raise (_damaged(files, error) if is_cut else not_ours(files)) from None
    if version not in (PLAIN_FORMAT, COMPACT_FORMAT):
        raise InputError(
            f"{files.location} has store format {version!r:.20}, and this episweep reads "
            f"formats up to {COMPACT_FORMAT}. Install a newer episweep."
        )
    if _OWN_KEY not in attrs:
        raise InputError(
            f"{files.location} is a result that was saved by xarray, not an episweep store. "
            "Open it with xarray.open_zarr."
        )
    try:
        return _parse(root, attrs)
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise _damaged(files, error) from None


def _damaged(files: Files, error: Exception) -> InputError:
    return InputError(
        f"{files.location}/{METADATA} is damaged or was edited ({error}). Restore it from a copy, "
        "or run the study into a new store."
    )


def _parse(root: Mapping[str, Any], attrs: dict[str, Any]) -> Catalogue:
    own = json.loads(attrs.pop(_OWN_KEY))
    attrs.pop("coordinates", None)
    is_ready = "planned" not in own
    metadata = root["consolidated_metadata"]["metadata"] if is_ready else own["planned"]
    arrays = {name: StoredArray.from_metadata(name, each) for name, each in metadata.items()}
    variables, coords = (
        {name: arrays[disk] for name, disk in own[kind].items()} for kind in ("variables", "coords")
    )
    blocks = variables["status"].layout.blocks
    if variables["status"].dtype != "uint8" or any(
        each.layout.blocks != blocks for each in variables.values()
    ):
        raise ValueError("its variables do not share their blocks")
    return Catalogue(attrs, variables, coords, dict(own["dims"]), is_ready)


def not_ours(files: Files) -> InputError:
    return InputError(
        f"{files.location} exists and is not an episweep store, so it was left untouched. "
        "Check the path, or choose a new one."
    )
