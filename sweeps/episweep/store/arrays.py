"""The small part of zarr 3 that a store uses: plain or compressed chunks, each with a CRC-32C.

zarr's own writer costs more for a chunk than the kernels take to fill it, and its reader takes a
lost chunk for NaN. So chunks are written and read here, in a form that zarr reads too.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np

from episweep_engine import Array

from . import compression
from .layout import Layout

METADATA = "zarr.json"
CHECKSUM_BYTES = 4

_TYPES = re.compile(r"string|bool|float(32|64)|u?int(8|16|32|64)")
_UNSAFE = re.compile(r'[\s/\\:*?"<>|\x00-\x1f]|^[._]|\.$')
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")
# xarray acts on these, and would change the values or refuse to open the store.
_DECODED = {"_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates", "dtype"}


@dataclass(frozen=True)
class StoredArray:
    name: str
    dtype: str
    dims: tuple[str, ...]
    layout: Layout
    attrs: Mapping[str, object]
    is_compressed: bool = False

    @classmethod
    def from_metadata(cls, name: str, metadata: Mapping[str, Any]) -> "StoredArray":
        """Raises ValueError unless `metadata` is just what `metadata()` writes."""
        chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        layout = Layout(tuple(metadata["shape"]), tuple(chunks))
        dims = tuple(metadata["dimension_names"])
        dtype, attrs = metadata["data_type"], dict(metadata["attributes"])
        is_compressed = dtype == "float32" and compression.CODEC in metadata["codecs"]
        array = cls(name, dtype, dims, layout, attrs, is_compressed)
        sound = name and _TYPES.fullmatch(array.dtype) and not _UNSAFE.search(name)
        sound = sound and all(type(size) is int and size > 0 for size in (*layout.shape, *chunks))
        if not (sound and len(dims) == len(layout.pieces) and array.metadata() == metadata):
            raise ValueError(f"the array {name!r} is not as episweep writes it")
        return array

    @cached_property
    def fill(self) -> str | float:
        fills: dict[str, str | float] = {
            "string": "",
            "bool": False,
            "float32": math.nan,
            "float64": math.nan,
        }
        return fills.get(self.dtype, 0)

    def metadata(self) -> dict[str, object]:
        serializer = {"name": "bytes", "configuration": {"endian": "little"}}
        if self.dtype == "string":
            serializer = {"name": "vlen-utf8", "configuration": {}}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.layout.shape),
            "data_type": self.dtype,
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": list(self.layout.chunks)},
            },
            # With "/" a grid of chunks would need a tree of folders, and each is an inode.
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "NaN" if self.dtype.startswith("float") else self.fill,
            "codecs": [serializer, *[compression.CODEC] * self.is_compressed, {"name": "crc32c"}],
            "dimension_names": list(self.dims),
            "attributes": dict(self.attrs),
        }

    def key(self, block: int) -> str:
        return self.key_at(self.layout.position(block))

    def key_at(self, position: Sequence[int]) -> str:
        return ".".join([f"{self.name}/c", *map(str, position)])

    def encode(self, values: Array) -> list[bytes]:
        """The buffers of one chunk's file. A chunk at an edge is padded, as zarr requires."""
        if values.shape != self.layout.chunks:
            padded = np.full(self.layout.chunks, self.fill, values.dtype)
            padded[tuple(slice(size) for size in values.shape)] = values
            values = padded
        if self.dtype == "string":
            texts = [str(each).encode() for each in values.flat]
            data = _word(len(texts)) + b"".join(_word(len(text)) + text for text in texts)
        else:
            data = values.astype(np.dtype(self.dtype).newbyteorder("<"), copy=False).tobytes()
        if self.is_compressed:
            data = compression.compressed(data)
        return [data, _word(google_crc32c.value(data))]

    def decode(self, chunk: bytes | None) -> Array | None:
        """A chunk's values, padding included, or None unless it is sound."""
        if chunk is None or not self.is_sound(chunk):
            return None
        if self.is_compressed:
            chunk = compression.expanded(chunk[:-CHECKSUM_BYTES], self.chunk_bytes)
            if chunk is None:
                return None
        if self.dtype != "string":
            dtype = np.dtype(self.dtype).newbyteorder("<")
            return np.frombuffer(chunk, dtype, self.layout.block_cases).reshape(self.layout.chunks)
        texts, end = [], 4
        while end < len(chunk) - CHECKSUM_BYTES:
            start = end + 4
            end = start + int.from_bytes(chunk[end:start], "little")
            texts.append(chunk[start:end].decode(errors="replace"))
        is_whole = len(texts) == self.layout.block_cases
        return np.array(texts, object).reshape(self.layout.chunks) if is_whole else None

    def unpadded(self, chunk: Array, block: int) -> Array:
        return np.asarray(chunk[tuple(map(slice, self.layout.extent(block)))])

    def is_sound(self, chunk: bytes | None) -> bool:
        if chunk is None or len(chunk) <= CHECKSUM_BYTES:
            return False
        data = chunk[:-CHECKSUM_BYTES]
        if self.dtype != "string" and not self.is_compressed and len(data) != self.chunk_bytes:
            return False
        return _word(google_crc32c.value(data)) == chunk[-CHECKSUM_BYTES:]

    @property
    def chunk_bytes(self) -> int:
        width = 16 if self.dtype == "string" else np.dtype(self.dtype).itemsize
        return self.layout.block_cases * width

    @property
    def usual_file_bytes(self) -> int:
        return round(self.chunk_bytes / (compression.USUAL_RATIO if self.is_compressed else 1))


def _word(number: int) -> bytes:
    return number.to_bytes(4, "little")


def storable(values: Array) -> tuple[Array, str]:
    """Values and their zarr type. Labels that are not plain numbers are kept as text."""
    if _TYPES.fullmatch(values.dtype.name):
        return values, values.dtype.name
    return values.astype(str).astype(object), "string"


def plain_attrs(attrs: Mapping[str, object]) -> dict[str, object]:
    """Attributes as valid JSON that xarray leaves alone."""
    plain = {str(key): _plain(value) for key, value in attrs.items() if key not in _DECODED}
    if isinstance(units := plain.get("units"), str):
        plain["units"] = plain_units(units)
    return plain


def plain_units(units: str) -> str:
    """xarray takes "days since" for dates and, in some versions, a plural "days" for durations."""
    return re.sub(r"^(day|hour|minute|\w*second)s$", r"\1", units.replace("since", "after"))


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    is_json = value is None or isinstance(value, str | int)
    return value if is_json or (isinstance(value, float) and math.isfinite(value)) else str(value)


def disk_names(names: Sequence[str]) -> dict[str, str]:
    """A folder name for each, which differs from the others on a disk that ignores case too."""
    taken, found = {METADATA}, {}
    for name in dict.fromkeys(names):
        safe = _UNSAFE.sub("-", name) or "-"
        while (
            safe.casefold() in taken
            or _WINDOWS_DEVICES.fullmatch(safe.casefold())
            or (safe != name and safe in names)
        ):
            safe += "_"
        taken.add(safe.casefold())
        found[name] = safe
    return found
