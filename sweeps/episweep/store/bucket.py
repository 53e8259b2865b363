"""A store in an object store, through fsspec, with the credentials that its library finds."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from episweep_engine import InputError

from ..extras import missing_extra
from .hindrances import is_clutter, patiently

_CONFLICT, _PRECONDITION_FAILED, _NOT_IMPLEMENTED = 409, 412, 501
# A judgement: longer than a rival takes from seeing no file to writing its own.
_RIVAL_SECONDS = 1.0


def _http_status(error: OSError) -> int | None:
    """s3fs maps only some of S3's answers to an errno, but keeps each as the cause."""
    response = getattr(error.__cause__, "response", None)
    found = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    return found.get("HTTPStatusCode")


class Bucket:
    def __init__(self, url: str) -> None:
        import fsspec

        self.location = url.rstrip("/")
        try:
            self._fs, self._root = fsspec.url_to_fs(self.location, use_listings_cache=False)
        except ImportError as error:
            if url.startswith(("s3://", "s3a://")):
                raise missing_extra("s3", "A store on S3") from None
            raise InputError(f"{url} needs another package. {error}") from None
        except ValueError as error:
            raise InputError(f"{url}: {error}. Give a path, or a URL such as s3://...") from None

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            raise
        except Exception as error:  # each library has its own, for credentials and connections
            raise OSError(f"{self.location}: {error}") from error

    def read(self, key: str) -> bytes | None:
        with self._reaching(), suppress(FileNotFoundError):
            return bytes(self._fs.cat_file(f"{self._root}/{key}"))
        return None

    def exists(self, key: str) -> bool:
        with self._reaching():
            return bool(self._fs.exists(f"{self._root}/{key}"))

    def create(self, key: str, data: bytes) -> None:
        try:
            self._put(key, data, "create")
        except OSError as error:
            status = _http_status(error)
            was_beaten = isinstance(error, FileExistsError) or status == _PRECONDITION_FAILED
            if not (was_beaten or status == _NOT_IMPLEMENTED):
                raise
            # Without conditional writes the last writer wins, so let any rival have its turn.
            if not was_beaten and self.read(key) is None:
                self._put(key, data, "overwrite")
                time.sleep(_RIVAL_SECONDS)

    def write(self, files: Mapping[str, Sequence[bytes]], check: Callable[[], None]) -> None:
        """No write can depend on another object. So the check comes before the files and again
        after them, and any that went into a later store are taken back, the last first."""
        check()
        try:
            for key, parts in files.items():
                self._put(key, b"".join(parts), "overwrite")
        finally:
            try:
                check()
            except InputError:
                for key in reversed([*files]):
                    if self.read(key) == b"".join(files[key]):
                        self.delete(key)
                raise

    def _put(self, key: str, data: bytes, mode: str) -> None:
        def attempt() -> None:
            with self._reaching():
                self._fs.pipe_file(f"{self._root}/{key}", data, mode=mode)

        patiently(attempt, lambda error: _http_status(error) == _CONFLICT)

    def delete(self, key: str) -> None:
        with self._reaching(), suppress(FileNotFoundError):
            self._fs.rm_file(f"{self._root}/{key}")

    def keys(self, folder: str) -> set[str]:
        with self._reaching():
            found = self._fs.find(f"{self._root}/{folder}")
        return {f"{folder}/{path.rpartition('/')[2]}" for path in found}

    def is_vacant(self) -> bool:
        with self._reaching(), suppress(FileNotFoundError):
            # A console's "create folder" leaves an object whose name ends at the slash.
            paths = self._fs.ls(self._root, detail=False)
            return all(p == f"{self._root}/" or is_clutter(p.rpartition("/")[2]) for p in paths)
        return True

    def check_writable(self) -> None:
        """Write the root again as it is, which leaves nothing behind if the run is killed."""
        if (root := self.read("zarr.json")) is None:
            raise OSError("its first file has vanished")
        self._put("zarr.json", root, "overwrite")

    def free_bytes(self) -> int | None:
        return None

    def tidy(self) -> None:
        """An object appears whole or not at all."""
