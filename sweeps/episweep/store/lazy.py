"""Parts of a stored array, read where they are indexed. Every reader of results goes through it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from episweep_engine import Array, InputError

from .arrays import StoredArray
from .ownership import OwnedFiles

_Span = tuple[int, slice, slice | Array]
"""A chunk's place along one dimension, where its values go, and which of them are wanted."""


@dataclass(frozen=True)
class LazyArray:
    """A block that has not been run reads as the fill: NaN, or the status `pending`."""

    files: OwnedFiles
    stored: StoredArray
    status: StoredArray | None
    """That of its blocks. A coordinate has none, and must always be whole."""
    forgives: bool = False
    """Whether a chunk that is lost or damaged reads as the fill too, and is no error."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.layout.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(object if self.stored.dtype == "string" else self.stored.dtype)

    def __getitem__(self, index: tuple[int | slice | Array, ...]) -> Array:
        """Along each dimension a place or a slice, or along one an array of rising places."""
        stored, layout = self.stored, self.stored.layout
        spans = [list(_spans(*each)) for each in zip(index, self.shape, layout.chunks, strict=True)]
        shape = [along[-1][1].stop if along else 0 for along in spans]
        values = np.empty(shape, self.dtype)
        for parts in product(*spans):
            chunk = self.chunk([part[0] for part in parts])
            wanted = stored.fill if chunk is None else chunk[tuple(part[2] for part in parts)]
            values[tuple(part[1] for part in parts)] = wanted
        strides = tuple(slice(None, None, getattr(at, "step", None)) for at in index)
        places = [axis for axis, at in enumerate(index) if isinstance(at, int | np.integer)]
        return np.asarray(values[strides], self.dtype).squeeze(tuple(places))

    def chunk(self, position: Sequence[int]) -> Array | None:
        """With its padding; None if its block has not been run."""
        key, status = self.stored.key_at(position), self.status
        data = self.files.read(key)
        if data is None and status is not None:
            if self.files.read(status.key_at(position[: len(status.dims)])) is None:
                return None
            data = self.files.read(key)  # a run may have finished the block just now
        values = self.stored.decode(data)
        if values is None and not self.forgives:
            fault = "is missing" if data is None else "is damaged: its checksum fails"
            raise InputError(
                f"{self.files.location}/{key} {fault}. Restore it from a copy, or check the store "
                "with `episweep status STORE --verify` and run its study again."
            )
        return values


def _spans(index: int | slice | Array, size: int, chunk: int) -> Iterator[_Span]:
    if isinstance(index, np.ndarray):
        edges = np.searchsorted(index, np.arange(0, size + chunk, chunk))
        for piece in np.flatnonzero(np.diff(edges)).tolist():
            part = slice(edges[piece], edges[piece + 1])
            yield piece, part, index[part] - piece * chunk
        return
    covered = range(size)[index] if isinstance(index, slice) else [range(size)[index]]
    if not covered:
        return
    start, stop = min(covered[0], covered[-1]), max(covered[0], covered[-1]) + 1
    for piece in range(start // chunk, -(-stop // chunk)):
        first = piece * chunk
        low, high = max(start, first), min(stop, first + chunk)
        yield piece, slice(low - start, high - start), slice(low - first, high - first)
