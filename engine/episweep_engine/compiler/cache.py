"""Generated modules on disk, so that numba's own cache serves later processes.

Numba caches only functions in real files, and its key covers that file alone. So each module is
named after its text, in a folder named after the kernels' sources, the compiler and the CPU.

Numba neither locks nor checks its files, and would run machine code with a flipped bit. So an
entry is built apart, sealed with a digest, and renamed into place; a lock only saves time.
"""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import platformdirs

import episweep_kernels
from episweep_kernels.simd import cpu

from ..collector import collector_paused
from ..halting import current_halt
from ..notice import NOTICE

# A judgement: a process waits this long for another to compile, which is several times what the
# largest models take.
_LOCK_SECONDS = 300
# A judgement: if a compiling process gives no sign of life for this long, the next one takes over.
_LEASE_SECONDS = 6
# A judgement: a thread that waits for the compiler checks this often whether it has been halted.
_HALT_SECONDS = 0.05
# The file of this name holds the digest of a finished entry.
_SEAL = "seal"
_thread_lock = threading.Lock()
_loaded: dict[str, ModuleType] = {}


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@cache
def _toolchain() -> str:
    sources = sorted(Path(episweep_kernels.__file__).parent.rglob("*.py"))
    versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    return _digest([path.read_bytes() for path in sources], versions, cpu.target())


@cache
def _private_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="episweep-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _root() -> Path:
    if own_folder := os.environ.get("EPISWEEP_CACHE"):
        return Path(own_folder).expanduser()
    if numba_folder := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(numba_folder, "episweep")
    return Path(platformdirs.user_cache_dir("episweep"))


def load_module(source: str) -> ModuleType:
    """Import generated source, which compiles its entry point or finds it in the cache.

    Compiling cannot be halted, so it runs in a thread of its own. A halt abandons that thread,
    which does not keep the process from ending.
    """
    if source in _loaded:
        return _loaded[source]
    halt, module = current_halt(), Future[ModuleType]()

    def load() -> None:
        try:
            with _thread_lock:
                halt.check()
                if source not in _loaded:
                    _loaded[source] = _load(source)
            module.set_result(_loaded[source])
        except BaseException as error:
            module.set_exception(error)

    threading.Thread(target=load, name="episweep-compiler", daemon=True).start()
    while not wait([module], _HALT_SECONDS).done:
        halt.check()
    return module.result()


def _load(source: str) -> ModuleType:
    name = f"episweep_generated_{_digest(source)}"
    try:
        return _load_shared(_root() / _toolchain() / name, source)
    except OSError:  # a read-only home or a full disk costs only time
        with NOTICE.compiling():
            return _import(_written(_private_folder() / name, name, source), source)


def _load_shared(folder: Path, source: str) -> ModuleType:
    if not _is_sealed(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        with NOTICE.compiling(), _turn_to_compile(folder):
            if not _is_sealed(folder):
                return _build(folder, source)
    return _import(folder / f"{folder.name}.py", source)


@contextmanager
def _turn_to_compile(folder: Path) -> Iterator[None]:
    """A lease needs no flock, which many shared disks lack, and lapses if its holder is killed."""
    from filelock import SoftFileLease

    lease = SoftFileLease(folder.with_suffix(".lease"), lease_duration=_LEASE_SECONDS)
    with ExitStack() as held:
        with suppress(OSError):  # a timeout is an OSError too
            held.enter_context(lease.acquire(timeout=_LOCK_SECONDS))
        yield


def _build(folder: Path, source: str) -> ModuleType:
    for left in folder.parent.glob(f"{folder.name}.*.partial"):
        shutil.rmtree(left, ignore_errors=True)
    partial = folder.with_suffix(f".{uuid.uuid4().hex[:8]}.partial")
    try:
        module = _import(_written(partial, folder.name, source), source)
        with suppress(OSError):
            (partial / _SEAL).write_bytes(_contents_digest(partial))
            shutil.rmtree(folder, ignore_errors=True)
            partial.rename(folder)
        return module
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _contents_digest(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted([*folder.glob("*.py"), *folder.glob("*/*.nb[ic]")]):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest().encode()


def _is_sealed(folder: Path) -> bool:
    try:
        return (folder / _SEAL).read_bytes() == _contents_digest(folder)
    except OSError:
        return False


def _written(folder: Path, name: str, source: str) -> Path:
    folder.mkdir(exist_ok=True)
    path = folder / f"{name}.py"
    path.write_bytes(source.encode())
    return path


def _execute(path: Path, source: str, module: ModuleType) -> None:
    exec(compile(source, str(path), "exec"), vars(module))


if sys.implementation.cache_tag == "cpython-311":
    # A frame this large gets a megabyte of stack, half of it spare. Otherwise this CPython maps and
    # unmaps 16 kB whenever calls cross the edge of a chunk, which in numba's deep recursion can be
    # a third of the time. That is no part of the language, and was measured on no other version.
    _execute.__code__ = _execute.__code__.replace(co_stacksize=1 << 16)


@collector_paused()
def _import(path: Path, source: str) -> ModuleType:
    # Numba looks the module up by name while it loads from its cache.
    module = sys.modules[path.stem] = ModuleType(path.stem)
    module.__file__ = str(path)
    config: Any = numba.config
    elsewhere = config.CACHE_DIR
    config.CACHE_DIR = ""  # the machine code must lie beside its source, under the seal
    try:
        _execute(path, source, module)
    except BaseException:
        del sys.modules[path.stem]
        raise
    finally:
        config.CACHE_DIR = elsewhere
    return module
