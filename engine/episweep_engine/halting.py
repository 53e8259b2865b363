"""Stopping a solve from another thread. Signals reach neither a worker thread nor a kernel."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np


class Halted(Exception):
    """The solve was told to stop, and has no answers."""


class Halt:
    def __init__(self) -> None:
        self.flag = np.zeros(1, np.int64)
        """The kernels look at this between passes."""

    def set(self) -> None:
        self.flag[0] = 1

    def check(self) -> None:
        if self.flag[0]:
            raise Halted

    @contextmanager
    def heeded(self) -> Iterator[None]:
        """Within this, the engine's work on this thread raises `Halted` soon after `set`."""
        token = _heeded.set(self)
        try:
            yield
        finally:
            _heeded.reset(token)


_NEVER = Halt()
_heeded = ContextVar("halt", default=_NEVER)


def current_halt() -> Halt:
    return _heeded.get()
