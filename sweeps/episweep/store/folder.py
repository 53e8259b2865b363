"""A store in a folder. Each file is written under another name, and renamed into place."""

import errno
import os
import shutil
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from episweep_engine import InputError

from .hindrances import is_clutter, patiently

_PARTIAL = ".episweep-*.partial"


def _is_busy(error: OSError) -> bool:
    """Windows refuses a file that another process has open, and NFS one that was just replaced."""
    return error.errno in (errno.EACCES, errno.EBUSY, errno.ESTALE)


class Folder:
    def __init__(self, path: str) -> None:
        self._root = Path(path).expanduser().resolve()
        self.location = str(self._root)

    def read(self, key: str) -> bytes | None:
        def attempt() -> bytes | None:
            with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return (self._root / key).read_bytes()
            return None

        return patiently(attempt, _is_busy)

    def write(self, key: str, parts: Sequence[bytes], *, replace: bool = True) -> None:
        target = self._root / key

        def attempt() -> None:
            partial = self._partial()
            try:
                with open(partial, "wb") as file:
                    file.writelines(parts)
                self._check_inside(target)
                target.parent.mkdir(exist_ok=True)
                (os.replace if replace else _move_if_absent)(partial, target)
            finally:
                with suppress(OSError):
                    partial.unlink()

        if not replace:
            self._root.mkdir(parents=True, exist_ok=True)
        # Another run that has finished may tidy the partial file away.
        patiently(attempt, lambda error: _is_busy(error) or error.errno == errno.ENOENT)

    def _partial(self) -> Path:
        return self._root / _PARTIAL.replace("*", uuid.uuid4().hex)

    def _check_inside(self, target: Path) -> None:
        """A store from someone else must not lead writes or deletions elsewhere."""
        if target.parent.is_symlink():
            raise InputError(f"{target.parent} is a link. Replace it by a copy of its folder.")

    def delete(self, key: str) -> None:
        self._check_inside(self._root / key)
        patiently(lambda: (self._root / key).unlink(missing_ok=True), _is_busy)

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
