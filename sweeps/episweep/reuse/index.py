"""Where in a stored design some values of its inputs lie.

A design is a product, so each factor has an index of its own, and a grid's cases are never listed.
An index takes eight bytes for a row: a hash of the row's values, with its number in the low bits.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from episweep_engine import Array

from ..design.labelled import Labelled
from ..order.chains import rising
from ..order.columns import Column

# A judgement: the rows that are hashed at once, and the values of a column that is held in memory.
_AT_ONCE = 1 << 18
# The finaliser of SplitMix64 (Steele, Lea and Flood 2014), with Stafford's constants.
_MIXING = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)


def _hashed(columns: Iterable[Array], count: int) -> Array:
    state = np.zeros(count, np.uint64)
    for column in columns:
        state ^= (column + 0.0).view(np.uint64)  # the sum makes one value of 0 and -0
        for shift, factor in _MIXING:
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
        state ^= state >> np.uint64(31)
    return state


class Factor:
    """Dimensions that vary together, and the inputs that vary along them."""

    def __init__(self, sizes: Mapping[str, int], columns: Sequence[Column]) -> None:
        self.sizes, self._columns = dict(sizes), [_loaded_if_small(each) for each in columns]
        self.entries = [entry for column in columns for entry in column.entries]
        count = math.prod(sizes.values())
        self._low_bits = np.uint64((1 << count.bit_length()) - 1)
        self._keys = np.arange(count, dtype=np.uint64)
        for first in range(0, count, _AT_ONCE):
            rows = self._keys[first : first + _AT_ONCE]
            rows |= _hashed(self._values(rows.astype(np.int64)), len(rows)) & ~self._low_bits
        self._keys.sort()

    def places(self, rows: Array) -> dict[str, Array]:
        if not self.sizes:
            return {}
        return dict(
            zip(self.sizes, np.unravel_index(rows, tuple(self.sizes.values())), strict=True)
        )

    def _values(self, rows: Array) -> list[Array]:
        """Each entry's values in these rows."""
        places, found = self.places(rows), []
        for column in self._columns:
            sizes = column.array.sizes
            dims = [dim for dim in sizes if dim in places]
            longest = max(dims, key=sizes.__getitem__, default="")
            along, back = rising(places[longest]) if dims else (slice(None), slice(None))
            table, others = column.rows(longest, along), np.zeros(len(rows), np.int64)
            for dim in (dim for dim in dims if dim != longest):
                others = others * sizes[dim] + places[dim]
            at = np.arange(len(table))[back]
            found += [table[at, others, place] for place in column.entries.values()]
        return found

    def rows_of(self, values: Mapping[str, Array]) -> Array:
        """The first row that has these values, which broadcast together; -1 where none has."""
        wanted = np.broadcast_arrays(*(values[entry] for entry in self.entries))
        shape, flat = wanted[0].shape, [each.ravel() for each in wanted]
        hashes = _hashed(flat, len(flat[0])) & ~self._low_bits
        found = np.full(len(hashes), -1)
        asking = np.argsort(hashes)  # a search in order stays in the processor's cache
        at = np.searchsorted(self._keys, hashes[asking])
        while len(asking):
            keys = self._keys[np.minimum(at, len(self._keys) - 1)]
            is_hit = (at < len(self._keys)) & (keys & ~self._low_bits == hashes[asking])
            asking, at = asking[is_hit], at[is_hit]
            if len(rows := (keys[is_hit] & self._low_bits).astype(np.int64)):
                pairs = zip(self._values(rows), flat, strict=True)
                is_same = np.all([stored == own[asking] for stored, own in pairs], axis=0)
                found[asking[is_same]] = rows[is_same]
                asking, at = asking[~is_same], at[~is_same] + 1
        return found.reshape(shape)


def _loaded_if_small(column: Column) -> Column:
    dims, values, attrs = column.array
    if math.prod(values.shape) > _AT_ONCE:
        return column
    return replace(column, array=Labelled(dims, values[(slice(None),) * len(dims)], attrs))


def factors(sizes: Mapping[str, int], columns: Iterable[Column]) -> list[Factor]:
    """The finest split of a design in which no column spans two factors."""
    groups: list[tuple[set[str], list[Column]]] = []
    for column in columns:
        dims, members = set(column.array.dims) & set(sizes), [column]
        for linked in [group for group in groups if group[0] & dims]:
            groups.remove(linked)
            dims, members = dims | linked[0], linked[1] + members
        groups.append((dims, members))
    groups.sort(key=lambda group: math.prod(sizes[dim] for dim in group[0]))
    return [Factor({d: sizes[d] for d in sizes if d in dims}, each) for dims, each in groups]
