"""What a solve takes from the rest of its sweep, and what it gives back."""

from typing import NamedTuple

from ..candidates import Verdict
from ..problem import Problem
from ..traits import Traits
from .optimum import Optimum, optima_of
from .prior import Prior

NUMBER = "@number"
"""A hidden input: the key under which a case's optimum is recorded."""


class Guide(NamedTuple):
    """By default, each case is solved alone."""

    prior: Prior | None = None
    tests: bool = False
    """Whether cases are solved from the prior's basins or not at all."""
    optima: dict[int, Optimum] | None = None
    """If it is given, it takes each case's optimum."""

    def record(self, problem: Problem, traits: Traits, verdict: Verdict) -> None:
        if self.optima is not None:
            numbers = problem.cases.inputs[NUMBER][verdict.candidates.cases[verdict.ended]]
            found = optima_of(problem, traits, verdict)
            self.optima.update(zip(numbers.tolist(), found, strict=True))


NO_GUIDE = Guide()
