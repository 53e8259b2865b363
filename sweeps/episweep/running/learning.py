"""A sweep's pilot, as work for its scheduler. The engine says what to solve, and learns from it.

The cases are solved in pieces, and a store keeps each piece until the run ends. So a kill loses
little, and the parts of a job array share the pieces instead of each solving them all.
"""

import hashlib
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from episweep_engine import Array, Inputs, select

from ..design.checked import drawn
from ..store.protocol import Store
from .jobs import Job, runner_for
from .plan import Plan
from .queries import halt_of_query

if TYPE_CHECKING:
    from episweep_engine.solving import Learnt, Optima, Request

T = TypeVar("T")
ExploreAll = Callable[[Job, Sequence["Request"]], Sequence["Optima"]]

_LEARNT = "pilot"
# A judgement: a piece has enough cases to fill the lanes, and takes longer than a call.
_MIN_PIECE = 32
_MIN_PIECE_SECONDS = 0.005


def one_by_one(job: Job, pieces: Sequence["Request"]) -> list["Optima"]:
    return [explore(job, piece) for piece in pieces]


@dataclass(frozen=True)
class Course:
    """Carries out the requests by which a job learns."""

    job: Job
    piece: int
    """The cases that are solved together."""
    run: ExploreAll = one_by_one
    turn: float = 0.0
    """The share of the way through the pieces at which this part of a run begins."""

    @classmethod
    def of(cls, plan: Plan, job: Job) -> "Course":
        return cls(job, max(_MIN_PIECE, math.ceil(_MIN_PIECE_SECONDS / plan.case_seconds)))

    def learnt(self, pool: Inputs, count: int) -> "Learnt":
        """From a `pool` of a sweep of `count` cases, unless the job's store has it already."""
        from episweep_engine.solving import Learnt

        runner = runner_for(self.job)
        return kept(
            runner.store, _LEARNT, Learnt, lambda: self.follow(runner.learner.learn(pool, count))
        )

    def follow(self, learning: Generator["Request", "Optima", T]) -> T:
        try:
            request = next(learning)
            while True:
                request = learning.send(self._optima(request))
        except StopIteration as end:
            return end.value

    def _optima(self, request: "Request") -> "Optima":
        pieces = []
        for first in range(0, request.size, self.piece):
            inputs = select(request.inputs, slice(first, first + self.piece))
            pieces.append(
                request._replace(inputs=inputs, size=min(self.piece, request.size - first))
            )
        turn = int(self.turn * len(pieces))
        found = list(self.run(self.job, pieces[turn:] + pieces[:turn]))
        return [each for piece in found[-turn:] + found[:-turn] for each in piece]


def explore(job: Job, request: "Request") -> "Optima":
    from episweep_engine.solving import Optima, packed

    runner = runner_for(job)
    halt = halt_of_query() or runner.halt

    def solve() -> "Optima":
        runner.prepare(halt)
        with halt.heeded():
            return runner.learner.explore(request)

    if not runner.store:
        return solve()
    digest = hashlib.sha256(packed([sorted(request.inputs.items()), request.prior]))
    return kept(runner.store, f"piece.{digest.hexdigest()[:24]}", Optima, solve)


def kept(store: Store | None, name: str, kind: type[T], make: Callable[[], T]) -> T:
    """What a store has under this name, which is first made and put there if need be."""
    from episweep_engine.solving import packed, unpacked

    if store is None:
        return make()
    if (data := store.recall(name)) is None:
        data = store.remember(name, packed(make()))
    return unpacked(kind, data)


def pool_of(plan: Plan, columns: Mapping[str, Array], shape: tuple[int, ...]) -> Inputs | None:
    """The cases from which the pilot of a sweep of this shape is chosen, if it has one."""
    if not (plan.learns and any(column.ndim for column in columns.values())):
        return None
    size = plan.learner.pool_size(math.prod(shape))
    return drawn(columns, shape, size) if size else None


def learnt_in(store: Store) -> "Learnt | None":
    if (data := store.recall(_LEARNT)) is None:
        return None
    from episweep_engine.solving import Learnt, unpacked

    return unpacked(Learnt, data)
