"""A store's files, for as long as they belong to the study that they held when it was opened.

A store can be deleted and begun again for another study while a run or a lazy result still points
at its path. So each read is followed by a look at the root, and each write depends on one.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from episweep_engine import InputError

from .arrays import METADATA
from .catalogue import parse_catalogue
from .files import Files


class OwnedFiles:
    def __init__(self, files: Files, study: str) -> None:
        """`study` is the digest that `Catalogue.study` gives."""
        self.place, self.location, self._study = files, files.location, study
        self._last_root: bytes | None = None

    def check(self) -> None:
        root = self.place.read(METADATA)
        if root is None or (root != self._last_root and not self._is_own(root)):
            raise InputError(
                f"{self.location} no longer holds this study: the store was deleted, moved or "
                "begun again. Open it again to read what is there now, or run this study into "
                "another store."
            )
        self._last_root = root

    def _is_own(self, root: bytes) -> bool:
        with suppress(InputError):
            return parse_catalogue(self.place, root).study == self._study
        return False

    def read(self, key: str) -> bytes | None:
        data = self.place.read(key)
        self.check()
        return data

    def keys(self, folder: str) -> set[str]:
        found = self.place.keys(folder)
        self.check()
        return found

    def write(self, files: Mapping[str, Sequence[bytes]]) -> None:
        self.place.write(files, self.check)

    def delete(self, key: str) -> None:
        self.check()
        self.place.delete(key)
