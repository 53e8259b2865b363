"""Searches that are to be made, and the seam for the methods that make them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Flag, auto
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from ..inputs import Array
from ..runtime.kernel_runner import KernelRunner
from ..runtime.policy import Group, Policy
from ..runtime.tuning import Approach
from .candidates import Candidates
from .problem import Problem


class Origin(Flag):
    """Where attempts come from, which decides the rules that follow them."""

    FIRST_STARTS = auto()
    """The starts of cases that have no candidates yet."""
    RESTARTS = auto()
    """The same starts on a finer mesh."""
    COARSER_MESH = auto()
    RULE = auto()
    WHOLE_CASE = auto()
    """No attempt has this origin. It is for a rule that follows the whole loop, and runs it
    again."""
    STARTS = FIRST_STARTS | RESTARTS
    ANY = STARTS | COARSER_MESH | RULE


class InitialState(NamedTuple):
    """How searches begin. Each field is one number, or one for each attempt."""

    damping: Array | float = 0.0
    barrier: Array | float = 0.0
    cost_size: Array | float = 0.0
    caution: Array | float = 0.0
    max_violation: Array | float = 0.0
    early_residual: Array | float = 0.0
    """A residual at which the search may stop, though it is above the tolerance."""
    is_convex: Array | float = False
    """Whether the start is known to be near a minimum, and not on a ridge between two."""


@dataclass(frozen=True)
class Attempts:
    """A policy to search from, for each row of a group."""

    group: Group
    policy: Policy
    initial: InitialState
    method: "Method"
    is_rough: bool
    """A rough search only ranks starts, and seeds a finer mesh. Any other may be final."""
    origin: Origin = Origin.RULE
    coarser: Candidates | None = None
    """Row for row, the candidates that were carried to this mesh."""

    def __getitem__(self, rows: Array) -> "Attempts":
        """Some of the attempts, for a rule to make again."""
        initial = InitialState(*(np.take(x, rows) if np.ndim(x) else x for x in self.initial))
        return Attempts(self.group[rows], self.policy[rows], initial, self.method, self.is_rough)

    @classmethod
    def joined(cls, parts: Sequence["Attempts"]) -> "Attempts":
        """Attempts by one method on meshes of one shape, one after another."""
        if len(parts) == 1:
            return parts[0]
        initial = (
            np.concatenate(
                [np.broadcast_to(each.initial[field], len(each.group)) for each in parts]
            )
            for field in range(len(InitialState._fields))
        )
        return replace(
            parts[0],
            group=parts[0].group.of_cases(np.concatenate([each.group.cases for each in parts])),
            policy=Policy.joined([each.policy for each in parts]),
            initial=InitialState(*initial),
        )

    def stopping_at(self, residual: float) -> "Attempts":
        return replace(self, initial=self.initial._replace(early_residual=residual))


class Method(Protocol):
    """A way to search for a local minimum on one mesh. Each has a file in `methods`.

    A method never tries again. It reports how it ended, and the rules decide what follows.
    """

    is_second_order: ClassVar[bool]
    """Whether it places a linear control's jumps by itself, and leaves nothing to Newton steps."""
    works_in_decisions: ClassVar[bool]
    """Whether its unknowns are the decisions. It then brings each start within the linear limits,
    holds a path constraint between nodes too, and needs no multipliers from an earlier search."""

    def __str__(self) -> str:
        """Its name in a printed plan."""

    def fits(self, group: Group) -> bool:
        """Whether it can search on a mesh of this size."""

    def prepare(self, runner: KernelRunner) -> None:
        """Compile, or load from the cache."""

    def first_penalty(self, approach: Approach) -> float:
        """The penalty on the constraints with which a start is searched."""

    def adjust_multipliers(self, multipliers: Array, earlier: Candidates) -> None:
        """Change in place what earlier searches left, so that it suits a search that resumes."""

    def search(self, problem: Problem, attempts: Attempts) -> Candidates:
        """One search from each attempt, whose work is charged to its case's budget."""
