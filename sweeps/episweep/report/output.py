"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from episweep_engine import InputError
from episweep_engine.formats import FilePath

from ..store.hindrances import is_busy, patiently


def is_stream(path: Path) -> bool:
    """A pipe or a device, such as the standard output."""
    return path.exists() and not (path.is_file() or path.is_dir())


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is complete."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The file to write is a {type(path).__name__}. Give a path.")
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if is_stream(target):
        yield target
        return
    draft = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another.") from None
    try:
        yield draft
        try:
            patiently(lambda: draft.replace(target), is_busy)
        except PermissionError:
            raise InputError(
                f"{path} cannot be replaced. Close it if another program has it open, or choose "
                "another name."
            ) from None
    finally:
        draft.unlink(missing_ok=True)
