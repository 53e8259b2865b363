"""Halting the solves of a query that fails or is interrupted. dask leaves its threads to run on."""

from contextvars import ContextVar

from dask.callbacks import Callback

from episweep_engine import Halt

# dask's threads run each task in the context of the thread that asked.
_halt: ContextVar[Halt | None] = ContextVar("query", default=None)


def halt_of_query() -> Halt | None:
    """None unless this is a task of one of dask's local schedulers, in the process that asked."""
    return _halt.get()


def _start(graph: object) -> None:
    _halt.set(Halt())


def _finish(graph: object, state: object, has_failed: bool) -> None:
    if has_failed and (halt := halt_of_query()):
        halt.set()
    _halt.set(None)


_WATCH = Callback(start=_start, finish=_finish)


def watch_queries() -> None:
    _WATCH.register()
