"""What the optimiser tells of a case that others are to learn from."""

from typing import NamedTuple

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER, STIFFNESS

from ...inputs import Array
from ...runtime.doubling import FLOOR, results_in
from ..candidates import Verdict
from ..problem import Problem
from ..remeshing import path_multipliers
from ..traits import Traits


class Optimum(NamedTuple):
    """One case's answer, on its final mesh."""

    results: Array
    """The cost that is minimised, and the outputs."""
    sizes: Array
    """What the error of each result is measured against."""
    error: float
    work: float
    has_gained: bool
    """Whether a wide search lowered the cost on the first mesh."""
    spread: float
    """By what share the dearest minimum that a search met is dearer. It is 0 if all were alike."""
    is_implicit: bool
    piece_count: int
    positions: Array
    controls: Array
    """By control and node."""
    terminal_multipliers: Array
    path_multipliers: Array
    """By row and node."""
    stiffness: Array
    """By node: the next step's length over that of the longest step that would be stable there."""

    @property
    def cost(self) -> float:
        return float(self.results[0])

    @property
    def kind(self) -> tuple[bool, int, int]:
        """Only optima of one kind can stand for each other."""
        return self.is_implicit, self.piece_count, len(self.controls)


Optima = list[Optimum | None]
"""By case. One that is not `ok` has None."""


def optima_of(problem: Problem, traits: Traits, verdict: Verdict) -> list[Optimum]:
    """One for each case that has ended."""
    found = verdict.candidates[verdict.ended]
    group, policy, data = found.group, found.policy, problem.cases
    is_implicit, implicit_work = (
        traits.passes.integrator.is_implicit,
        traits.tuning.pilot.implicit_work,
    )
    results, sizes = (each[: problem.firm_count].T for each in results_in(verdict.summary))
    stiffness = problem.trace(group, policy, profiled=True)[1][STIFFNESS]
    spreads = data.start_spread[group.cases]
    columns = (
        results,
        np.maximum(np.abs(results), FLOOR * sizes + 1e-300),
        verdict.error.tolist(),
        (data.budget.work[group.cases] * (implicit_work if is_implicit else 1)).tolist(),
        data.has_gained[group.cases].tolist(),
        np.where(spreads > traits.same_cost, spreads, 0.0).tolist(),
        [is_implicit] * len(group),
        [group.piece_count] * len(group),
        policy.own_positions,
        policy.controls,
        policy.multipliers[:, FIRST_MULTIPLIER:][:, : problem.runner.terminal_count],
        path_multipliers(problem, policy).swapaxes(1, 2),
        stiffness / traits.passes.integrator.stability_limit,
    )
    return [Optimum(*fields) for fields in zip(*columns, strict=True)]
