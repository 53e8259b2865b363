"""Creating, filling and checking a store, with no locks, so that any writer may die at any time.

Everyone who runs a study writes the same bytes, each file appears whole, and a block's status is
written after its other chunks. So a block is finished exactly when its status chunk is sound.
"""

import errno
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from episweep_engine import Array, InputError

from ..design.labelled import Arrays, Labelled
from .arrays import METADATA, StoredArray, storable
from .catalogue import Catalogue, as_json, not_ours, read_catalogue
from .files import Files, Location, files_at
from .lazy import LazyArray
from .provenance import differences

_MOST_DIFFERENCES_SHOWN = 8


@dataclass(frozen=True)
class Store:
    files: Files
    catalogue: Catalogue

    @classmethod
    def existing(cls, location: Location) -> "Store":
        files = files_at(location)
        catalogue = read_catalogue(files)
        if catalogue is None:
            if not files.is_vacant():
                raise not_ours(files)
            raise InputError(f"There is no store at {files.location}. Check the path.")
        return cls(files, catalogue)

    @classmethod
    def find(cls, files: Files, wanted: Catalogue) -> "Store | None":
        """The store of this very study, or None if the place is free. Nothing is written."""
        # The root is the first file of a store, so look for it second: it may appear meanwhile.
        is_vacant = files.is_vacant()
        found = read_catalogue(files)
        if found is None:
            if not is_vacant:
                raise not_ours(files)
            return None
        changes = differences(found.attrs, wanted.attrs) or _changed_arrays(found, wanted)
        if changes:
            raise InputError(
                f"{files.location} holds a different study:\n"
                + "".join(f"  {line}\n" for line in changes[:_MOST_DIFFERENCES_SHOWN])
                + "Undo the change to resume it, or choose a new store."
            )
        return cls(files, found)

    @classmethod
    def claim(cls, files: Files, wanted: Catalogue) -> "Store":
        """Of several runs that start at once, the first decides which study the store holds."""
        files.write(METADATA, [replace(wanted, is_ready=False).document()], replace=False)
        store = cls.find(files, wanted)
        if store is None:
            raise OSError("its first file vanished once written")
        return store

    def furnished(self, coords: Arrays) -> "Store":
        """Write whichever coordinates and descriptions are missing or damaged."""
        for name, array in self.catalogue.coords.items():
            values = storable(coords[name].values)[0]
            for block in range(array.layout.blocks):
                if not array.is_sound(self.files.read(array.key(block))):
                    chunk = np.asarray(values[array.layout.region(block)], values.dtype)
                    self.files.write(array.key(block), array.encode(chunk))
        for array in self._misdescribed():
            self.files.write(f"{array.name}/{METADATA}", [as_json(array.metadata())])
        ready = replace(self.catalogue, is_ready=True)
        if not self.catalogue.is_ready:
            self.files.write(METADATA, [ready.document()])
        return Store(self.files, ready)

    def _misdescribed(self) -> Iterator[StoredArray]:
        for array in self.catalogue.arrays.values():
            if self.files.read(f"{array.name}/{METADATA}") != as_json(array.metadata()):
                yield array

    @property
    def _status(self) -> StoredArray:
        return self.catalogue.variables["status"]

    def write_block(self, block: int, arrays: Mapping[str, Array]) -> None:
        try:
            for name in sorted(arrays, key=lambda name: name == "status"):
                array = self.catalogue.variables[name]
                self.files.write(array.key(block), array.encode(arrays[name]))
        except OSError as error:
            raise OSError(
                error.errno or errno.EIO,
                f"Cannot write to {self.files.location}: {error.strerror or error}. Finished "
                "blocks are kept: make room or restore access, and run again to resume.",
            ) from error

    def status_of(self, block: int) -> Array | None:
        """The statuses of a block's cases, or None if it is not finished."""
        status = self._status.decode(self.files.read(self._status.key(block)))
        if status is None:
            return None
        status = np.asarray(status[tuple(map(slice, self._status.layout.extent(block)))])
        return status if status.all() else None

    def lazy(self, name: str) -> Labelled:
        """A variable or coordinate, which is read only where it is indexed."""
        stored = self.catalogue.arrays[name]
        in_result = {disk: each for each, disk in self.catalogue.names.items()}
        dims = tuple(in_result.get(dim, dim) for dim in stored.dims)
        return Labelled(dims, cast(Array, LazyArray(self.files, stored)), stored.attrs)

    def finished(self, blocks: Iterable[int]) -> Iterator[tuple[int, Array]]:
        """Those of `blocks` that are finished, with their statuses."""
        present = self.files.keys(self._status.name)
        for block in blocks:
            if self._status.key(block) in present and (status := self.status_of(block)) is not None:
                yield block, status

    def tidy(self) -> None:
        """Once every block is there, whatever is half written is of no use to anyone."""
        if len(self.files.keys(self._status.name)) > self._status.layout.blocks:
            self.files.tidy()

    def verify(self) -> list[str]:
        """Read every chunk, make each damaged block pending, and name the damaged files."""
        damaged = [f"{array.name}/{METADATA}" for array in self._misdescribed()]
        for array in self.catalogue.coords.values():
            for block in range(array.layout.blocks):
                damaged += self._unsound([array], block)
        variables = sorted(self.catalogue.variables.values(), key=lambda a: a is not self._status)
        present = self.files.keys(self._status.name)
        for block in range(self._status.layout.blocks):
            if self._status.key(block) in present and (keys := self._unsound(variables, block)):
                damaged += keys
                for array in variables:
                    self.files.delete(array.key(block))
        return damaged

    def _unsound(self, arrays: Iterable[StoredArray], block: int) -> list[str]:
        return [a.key(block) for a in arrays if not a.is_sound(self.files.read(a.key(block)))]


def _changed_arrays(found: Catalogue, wanted: Catalogue) -> list[str]:
    old, new = (
        {name: (each.dtype, each.dims, each.layout.shape) for name, each in one.arrays.items()}
        for one in (found, wanted)
    )
    return [
        f"variable {name}: was {old.get(name, 'absent')}, is now {new.get(name, 'absent')}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
