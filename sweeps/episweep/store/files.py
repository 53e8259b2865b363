"""A store's bytes, in a folder or behind a URL. Every write is whole or absent."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol
from urllib.request import url2pathname

from episweep_engine import InputError

from .bucket import Bucket
from .folder import Folder

Location = str | os.PathLike[str]


class Files(Protocol):
    location: str
    """Names the same place from any working folder."""

    def read(self, key: str) -> bytes | None:
        """None if there is no such file."""

    def exists(self, key: str) -> bool: ...

    def create(self, key: str, data: bytes) -> None:
        """Write a file unless it exists."""

    def write(self, files: Mapping[str, Sequence[bytes]], check: Callable[[], None]) -> None:
        """Write these files in order, each from its buffers. `check` raises if the place has passed
        to another study, and then none of the files is left there."""

    def delete(self, key: str) -> None: ...

    def keys(self, folder: str) -> set[str]:
        """Every file under `folder`; none at all from a server that lists no folders."""

    def is_vacant(self) -> bool: ...

    def check_writable(self) -> None: ...

    def free_bytes(self) -> int | None: ...

    def tidy(self) -> None:
        """Remove what killed writers left behind."""


def files_at(location: Location) -> Files:
    text = os.fspath(location) if isinstance(location, str | os.PathLike) else ""
    if text in ("", "file://"):
        raise InputError(f"The store is {location!r}. Give a path or a URL, such as 'out.zarr'.")
    if text.startswith("file://"):
        # As for fsspec, what follows is a path, relative unless it starts with a slash. It has
        # no query or fragment, which Python would cut off from 3.14 on.
        path = text.replace("file://localhost/", "file:///", 1).removeprefix("file://")
        return Folder(url2pathname(path.replace("#", "%23").replace("?", "%3F")))
    return Bucket(text) if "://" in text else Folder(text)
