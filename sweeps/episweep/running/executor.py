"""What the driver asks of threads or of a cluster."""

from collections.abc import Sequence
from typing import Protocol

from .blocks import BlockRunner, Outcome
from .plan import Plan


class Watcher(Protocol):
    """Called only on the thread that started the run."""

    def collect(self, outcome: Outcome) -> None:
        """A block has ended."""

    def tick(self, cases: int) -> None:
        """At least once a second, with the count of the cases done in blocks that have not."""


class Executor(Protocol):
    def run(self, plan: Plan, runner: BlockRunner, blocks: Sequence[int], watcher: Watcher) -> None:
        """Run every block. On any exception, Ctrl-C included, stop the work before raising it."""
