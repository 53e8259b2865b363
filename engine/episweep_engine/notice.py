"""Saying that a model is being compiled, once that has taken long enough for a user to wonder."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Timer

from .collector import collector_paused

MESSAGE = "Compiling the model. This takes longest the first time."

# A judgement: a wait of this long needs no explaining.
_PATIENCE_SECONDS = 2.0
# A judgement: after a pause of this long, more compiling counts as another wait.
_PAUSE_SECONDS = 10.0


class Notice:
    """A model is compiled in several parts, whose times add up to one wait."""

    def __init__(self, patience: float = _PATIENCE_SECONDS) -> None:
        self._patience, self._waited, self._last_end = patience, 0.0, time.monotonic()
        self._has_spoken = False
        self._silencers: set[object] = set()

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Around each part of that work."""
        started = time.monotonic()
        if started - self._last_end > _PAUSE_SECONDS:
            self._waited, self._has_spoken = 0.0, False
        timer = Timer(self._patience - self._waited, self._speak)
        timer.daemon = True
        timer.start()
        try:
            with collector_paused():
                yield
        finally:
            timer.cancel()
            self._last_end = time.monotonic()
            self._waited += self._last_end - started

    @contextmanager
    def withheld(self) -> Iterator[None]:
        """Around a run that is to be quiet. It holds on every thread, since any may compile."""
        token = object()
        self._silencers.add(token)
        try:
            yield
        finally:
            self._silencers.remove(token)

    def _speak(self) -> None:
        if not (self._has_spoken or self._silencers):
            self._has_spoken = True
            print(MESSAGE, file=sys.stderr, flush=True)


NOTICE = Notice()
