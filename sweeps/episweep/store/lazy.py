"""Parts of a stored array, read without xarray, whose import would double a short run's time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from episweep_engine import Array

from .arrays import StoredArray
from .files import Files

_Span = tuple[int, slice, slice | Array]
"""A chunk's place along one dimension, where its values go, and which of them are wanted."""


@dataclass(frozen=True)
class LazyArray:
    """A chunk that is missing or damaged reads as the fill: NaN, or the status `pending`."""

    files: Files
    stored: StoredArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.layout.shape

    def __getitem__(self, index: tuple[int | slice | Array, ...]) -> Array:
        """Along each dimension a place or a plain slice, or along one an array of rising places."""
        stored, layout = self.stored, self.stored.layout
        spans = [list(_spans(*each)) for each in zip(index, self.shape, layout.chunks, strict=True)]
        dtype = object if stored.dtype == "string" else stored.dtype
        values = np.full([along[-1][1].stop for along in spans], stored.fill, dtype)
        for parts in product(*spans):
            chunk = stored.decode(self.files.read(stored.key_at([part[0] for part in parts])))
            if chunk is not None:
                values[tuple(part[1] for part in parts)] = chunk[tuple(part[2] for part in parts)]
        return values.squeeze(tuple(axis for axis, at in enumerate(index) if isinstance(at, int)))


def _spans(index: int | slice | Array, size: int, chunk: int) -> Iterator[_Span]:
    if isinstance(index, np.ndarray):
        edges = np.searchsorted(index, np.arange(0, size + chunk, chunk))
        for piece in np.flatnonzero(np.diff(edges)).tolist():
            part = slice(edges[piece], edges[piece + 1])
            yield piece, part, index[part] - piece * chunk
        return
    start, stop = index.indices(size)[:2] if isinstance(index, slice) else (index, index + 1)
    for piece in range(start // chunk, -(-stop // chunk)):
        first = piece * chunk
        low, high = max(start, first), min(stop, first + chunk)
        yield piece, slice(low - start, high - start), slice(low - first, high - first)
