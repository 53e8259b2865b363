"""A store in a folder. Each file is written under another name, and renamed into place."""

import errno
import os
import shutil
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from episweep_engine import InputError

from .hindrances import is_busy, is_clutter, patiently

_PARTIAL = ".episweep-*.partial"
_Move = Callable[[Path, Path], None]


class Folder:
    def __init__(self, path: str) -> None:
        self._root = Path(path).expanduser().resolve()
        self.location = str(self._root)

    def read(self, key: str) -> bytes | None:
        def attempt() -> bytes | None:
            with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return (self._root / key).read_bytes()
            return None

        return patiently(attempt, is_busy)

    def exists(self, key: str) -> bool:
        return (self._root / key).is_file()

    def create(self, key: str, data: bytes) -> None:
        self._root.mkdir(parents=True, exist_ok=True)
        self._write({key: [data]}, lambda: None, _move_if_absent)

    def write(self, files: Mapping[str, Sequence[bytes]], check: Callable[[], None]) -> None:
        self._write(files, check, os.replace)

    def _write(
        self, files: Mapping[str, Sequence[bytes]], check: Callable[[], None], move: _Move
    ) -> None:
        """The check comes between writing and renaming. If the store is deleted or moved after it,
        the partial files go with it, so none can be renamed into a later store."""

        def attempt() -> None:
            partials = {key: self._partial() for key in files}
            try:
                for key, partial in partials.items():
                    with open(partial, "wb") as file:
                        file.writelines(files[key])
                check()
                for key in files:
                    target = self._root / key
                    self._check_inside(target)
                    if not target.parent.is_dir() and partials[key].exists():
                        target.parent.mkdir(exist_ok=True)
                    move(partials[key], target)
                    del partials[key]
            finally:
                for partial in partials.values():
                    with suppress(OSError):
                        partial.unlink()

        def may_pass(error: OSError) -> bool:
            check()
            # Another run that has finished may tidy the partial files away.
            return is_busy(error) or error.errno == errno.ENOENT

        patiently(attempt, may_pass)

    def _partial(self) -> Path:
        return self._root / _PARTIAL.replace("*", uuid.uuid4().hex)

    def _check_inside(self, target: Path) -> None:
        """A store from someone else must not lead writes or deletions elsewhere."""
        if target.parent.is_symlink():
            raise InputError(f"{target.parent} is a link. Replace it by a copy of its folder.")

    def delete(self, key: str) -> None:
        self._check_inside(self._root / key)
        patiently(lambda: (self._root / key).unlink(missing_ok=True), is_busy)

    def keys(self, folder: str) -> set[str]:
        path = self._root / folder
        return {f"{folder}/{name}" for name in os.listdir(path)} if path.is_dir() else set()

    def is_vacant(self) -> bool:
        if not self._root.is_dir():
            return not self._root.exists()
        return all(each.match(_PARTIAL) or is_clutter(each.name) for each in self._root.iterdir())

    def check_writable(self) -> None:
        partial = self._partial()
        partial.touch()
        with suppress(OSError):
            partial.unlink()

    def free_bytes(self) -> int | None:
        nearest = next(each for each in (self._root, *self._root.parents) if each.exists())
        usage = shutil.disk_usage(nearest)
        # Some virtual file systems report no size at all.
        return usage.free if usage.total else None

    def tidy(self) -> None:
        for partial in self._root.glob(_PARTIAL):
            with suppress(OSError):
                partial.unlink()


def _move_if_absent(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except FileExistsError:
        pass
    except OSError:  # no hard links on this file system
        if not target.exists():
            os.replace(source, target)
    source.unlink(missing_ok=True)
