"""Creating, filling and checking a store, with no locks, so that any writer may die at any time.

Everyone who runs a study writes the same bytes, each file appears whole, and a block's status is
written after its other chunks. So a block is finished exactly when its status chunk is sound.

What a sweep has learnt lies beside the statuses, where zarr does not look. So do some notes, until
the store is whole: a slow block's draft, a piece of the pilot, and how many of a block's cases were
reused.
"""

import errno
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from episweep_engine import Array, InputError

from ..design.labelled import Arrays, Labelled
from .arrays import METADATA, StoredArray, storable
from .catalogue import Catalogue, as_json, not_ours, parse_catalogue, read_catalogue
from .files import Files, Location, files_at
from .lazy import LazyArray
from .ownership import OwnedFiles
from .provenance import REUSED, Versions, with_versions

_NOTE = re.compile(r".*/(?:draft\.\d+|piece\.\w+|reused\.(\d+)\.(\d+))")


@dataclass(frozen=True)
class Store:
    files: OwnedFiles
    catalogue: Catalogue

    @classmethod
    def read(cls, files: Files) -> "Store | None":
        """None if there is no root."""
        found = read_catalogue(files)
        return cls(OwnedFiles(files, found.study), found) if found else None

    @classmethod
    def find(cls, files: Files) -> "Store | None":
        """None if the place is free. Nothing is written."""
        # The root is the first file of a store, so look for it second: it may appear meanwhile.
        is_vacant = files.is_vacant()
        found = cls.read(files)
        if found is None and not is_vacant:
            raise not_ours(files)
        return found

    @classmethod
    def existing(cls, location: Location) -> "Store":
        files = files_at(location)
        store = cls.read(files) or cls.find(files)
        if store is None:
            raise InputError(f"There is no store at {files.location}. Check the path.")
        return store

    @classmethod
    def claim(cls, files: Files, wanted: Catalogue) -> "Store":
        """Of several runs that start at once, the first decides which study the store holds."""
        files.create(METADATA, replace(wanted, is_ready=False).document())
        if (store := cls.read(files)) is None:
            raise OSError("its first file has vanished")
        return store

    def afresh(self) -> "Store":
        """With the root as it is now."""
        root = self.files.read(METADATA) or b""
        return Store(self.files, parse_catalogue(self.files.place, root))

    def furnished(self, coords: Arrays) -> "Store":
        """Write whichever coordinates and descriptions are missing or damaged."""
        for name, array in self.catalogue.coords.items():
            values = storable(coords[name].values)[0]
            for block in range(array.layout.blocks):
                if not array.is_sound(self.files.read(array.key(block))):
                    chunk = np.asarray(values[array.layout.region(block)], values.dtype)
                    self.files.write({array.key(block): array.encode(chunk)})
        for array in self._misdescribed():
            self.files.write({f"{array.name}/{METADATA}": [as_json(array.metadata())]})
        return self if self.catalogue.is_ready else self.signed([])

    def signed(self, versions: Iterable[Versions], **counts: object) -> "Store":
        """Put on record these versions, and each of the `counts` unless there is one."""
        now = self.afresh().catalogue
        attrs = with_versions(now.attrs, versions)
        attrs |= {key: count for key, count in counts.items() if not attrs.get(key)}
        wanted = replace(now, attrs=attrs, is_ready=True)
        if wanted != now:
            self.files.write({METADATA: [wanted.document()]})
        return Store(self.files, wanted)

    def _misdescribed(self) -> Iterator[StoredArray]:
        for array in self.catalogue.arrays.values():
            if self.files.read(f"{array.name}/{METADATA}") != as_json(array.metadata()):
                yield array

    @property
    def _status(self) -> StoredArray:
        return self.catalogue.variables["status"]

    def write_block(self, block: int, arrays: Mapping[str, Array], reused: int = 0) -> None:
        files: dict[str, Sequence[bytes]] = {}
        # A mended case is known by its cost, so that changes only once all else has.
        for name in sorted(arrays, key=lambda name: (name == "status", name == "cost")):
            array = self.catalogue.variables[name]
            if reused and array is self._status:
                files[f"{array.name}/reused.{block}.{reused}"] = []
            files[array.key(block)] = array.encode(arrays[name])
        try:
            self.files.write(files)
        except OSError as error:
            raise OSError(
                error.errno or errno.EIO,
                f"Cannot write to {self.files.location}: {error.strerror or error}. Finished "
                "blocks are kept: make room or restore access, and run again to resume.",
            ) from error

    def read_block(self, block: int) -> dict[str, Array]:
        """A copy of every variable of a finished block."""
        return {
            name: np.array(self.lazy(name).values[array.layout.region(block)])
            for name, array in self.catalogue.variables.items()
        }

    def recall(self, name: str) -> bytes | None:
        """What `remember` was given, or None unless that is there and sound."""
        with suppress(zlib.error):
            return zlib.decompress(self.files.read(f"{self._status.name}/{name}") or b"")
        return None

    def remember(self, name: str, data: bytes) -> bytes:
        """Keep something that was learnt. If another run was first, its own is returned."""
        if known := self.recall(name):
            return known
        # Level 0 only adds a checksum. Such numbers would hardly shrink.
        self.files.write({f"{self._status.name}/{name}": [zlib.compress(data, 0)]})
        return data

    def write_draft(self, block: int, arrays: Mapping[str, Array], reused: int) -> None:
        """Keep a block that is part done. In its own chunks it could overwrite a finished one."""
        parts = [reused.to_bytes(8, "little")]
        for name, array in self.catalogue.variables.items():
            chunk = array.encode(arrays[name])
            parts += [sum(map(len, chunk)).to_bytes(8, "little"), *chunk]
        with suppress(OSError):  # the finished block will report it
            self.files.write({f"{self._status.name}/draft.{block}": parts})

    def draft_of(self, block: int) -> tuple[dict[str, Array], int] | None:
        """What `write_draft` was given, or None unless all of it is there and sound."""
        if (data := self.files.read(f"{self._status.name}/draft.{block}")) is None:
            return None
        arrays, end = {}, 8
        for name, array in self.catalogue.variables.items():
            start = end + 8
            end = start + int.from_bytes(data[end:start], "little")
            if (values := array.decode(data[start:end])) is None:
                return None
            arrays[name] = array.unpadded(values, block).copy()
        return arrays, int.from_bytes(data[:8], "little")

    def status_of(self, block: int) -> Array | None:
        """The statuses of a block's cases, or None if it is not finished."""
        status = self._status.decode(self.files.read(self._status.key(block)))
        if status is None:
            return None
        status = self._status.unpadded(status, block)
        return status if status.all() else None

    def lazy(self, name: str, forgives: bool = False) -> Labelled:
        """A variable or coordinate, which is read only where it is indexed."""
        stored = self.catalogue.arrays[name]
        in_result = {disk: each for each, disk in self.catalogue.names.items()}
        dims = tuple(in_result.get(dim, dim) for dim in stored.dims)
        status = self._status if name in self.catalogue.variables else None
        array = LazyArray(self.files, stored, status, forgives)
        return Labelled(dims, cast(Array, array), stored.attrs)

    def present(self, array: StoredArray) -> set[str]:
        """The files of an array. A server that lists no folders is asked for each chunk."""
        place = self.files.place
        if (listed := self.files.keys(array.name)) or not place.exists(f"{array.name}/{METADATA}"):
            return listed
        return set(filter(place.exists, map(array.key, range(array.layout.blocks))))

    def finished(self, blocks: Iterable[int]) -> Iterator[tuple[int, Array]]:
        """Those of `blocks` that are finished, with their statuses."""
        present = self.present(self._status)
        for block in blocks:
            if self._status.key(block) in present and (status := self.status_of(block)) is not None:
                yield block, status

    def unfinished(self, blocks: Iterable[int]) -> list[int]:
        """Those of `blocks` that have no status. None is read."""
        present = self.present(self._status)
        return [block for block in blocks if self._status.key(block) not in present]

    def lost(self, blocks: Iterable[int]) -> dict[int, str]:
        """For those of `blocks` that have a status and lack another chunk, that chunk."""
        present, found = self.present(self._status), dict[int, str]()
        begun = [block for block in blocks if self._status.key(block) in present]
        for array in self.catalogue.variables.values() if begun else ():
            present = self.present(array)
            found |= {block: key for block in begun if (key := array.key(block)) not in present}
        return found

    def reopen(self, block: int) -> None:
        """Make a block pending again, its status first."""
        for array in sorted(self.catalogue.variables.values(), key=lambda a: a is not self._status):
            self.files.delete(array.key(block))

    def reused(self) -> int:
        """How many of the cases that it holds were copied from other stores."""
        return cast(int, self.catalogue.attrs.get(REUSED)) or self._noted_as_reused(
            self.files.keys(self._status.name)
        )

    def _noted_as_reused(self, keys: set[str]) -> int:
        notes = (note for key in keys if (note := _NOTE.fullmatch(key)) and note[1])
        counts = dict(sorted((int(note[1]), int(note[2])) for note in notes))
        return sum(count for block, count in counts.items() if self._status.key(block) in keys)

    def tidy(self) -> None:
        """Once every block is there, notes and half-written files are of no use to anyone."""
        keys = self.files.keys(self._status.name)
        if all(self._status.key(block) in keys for block in range(self._status.layout.blocks)):
            # The count goes first, so a run that has missed some of the notes finds it there.
            if reused := self._noted_as_reused(keys):
                self.signed([], reused=reused)
            for key in filter(_NOTE.fullmatch, keys):
                self.files.delete(key)
            self.files.place.tidy()

    def verify(self) -> list[str]:
        """Read every chunk, make each damaged block pending, and name the damaged files."""
        damaged = [f"{array.name}/{METADATA}" for array in self._misdescribed()]
        for array in self.catalogue.coords.values():
            for block in range(array.layout.blocks):
                damaged += self._unsound([array], block)
        variables, present = self.catalogue.variables.values(), self.present(self._status)
        for block in range(self._status.layout.blocks):
            if self._status.key(block) in present and (keys := self._unsound(variables, block)):
                damaged += keys
                self.reopen(block)
        return damaged

    def _unsound(self, arrays: Iterable[StoredArray], block: int) -> list[str]:
        return [a.key(block) for a in arrays if not a.is_sound(self.files.read(a.key(block)))]
