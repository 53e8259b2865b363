"""The `episweep` command. Nothing slow is imported until the arguments have been read."""

import atexit
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from .arguments import parser

DONE, FAILED, BAD_INPUT = 0, 1, 2
# A judgement. `timeout` signals a process and then its group, and the two are one request.
_ECHO_SECONDS = 1.0


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        arguments = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or DONE)
    from episweep_engine import InputError

    module, function = arguments.action
    try:
        with _plain_output(), _stopping_cleanly():
            getattr(import_module(f".{module}", __name__), function)(arguments)
            sys.stdout.flush()
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except KeyboardInterrupt:
        atexit.register(_leave_if_compiling)
        resume = " Finished blocks are kept: run the same command again to resume."
        return _fail("Stopped." + (resume if module == "running" else ""), FAILED)
    except BrokenPipeError:  # as when piped to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if os.environ.get("EPISWEEP_TRACEBACK"):
            raise
        return _fail(_explain(error), FAILED)
    return DONE


def _leave_if_compiling() -> None:
    """A thread that is still in LLVM could crash while the interpreter is taken down around it."""
    if any(each.name == "episweep-compiler" for each in threading.enumerate()):
        sys.stdout.flush()
        os._exit(FAILED)


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr)
    return status


def _explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return str(error) if error.filename else error.strerror or str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer workers, or keep fewer trajectories or times."
    return f"{type(error).__name__}: {error}\nSet EPISWEEP_TRACEBACK=1 to see where this arose."


@contextmanager
def _plain_output() -> Iterator[None]:
    def show(message: Warning | str, *_: object, **__: object) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    # A console that cannot show Greek letters must not end the command. A file or a pipe gets
    # UTF-8, where Windows would choose its code page.
    if hasattr(sys.stdout, "reconfigure"):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """SIGTERM acts as Ctrl-C does: solving stops, and a cluster's jobs are cancelled.
    A later signal ends the process at once, which is safe for the store too."""
    stopped_at: float | None = None

    def stop(number: int, _: object) -> None:
        nonlocal stopped_at
        if stopped_at is None:
            stopped_at = time.monotonic()
            raise KeyboardInterrupt
        if time.monotonic() - stopped_at > _ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    signals = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {each: signal.signal(each, stop) for each in signals}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)
