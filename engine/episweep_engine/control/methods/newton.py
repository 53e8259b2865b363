"""Newton steps of an interior-point method. The kernels' `optimize/interior_point.py` takes
them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER, PENALTY
from episweep_kernels.optimize.search_state import INFEASIBLE

from ...inputs import Array
from ...runtime.kernel_runner import KernelRunner
from ...runtime.policy import Group
from ...runtime.tuning import Approach
from ..attempts import Attempts
from ..candidates import Candidates
from ..problem import Problem
from ..stopping import residual_for_cost, stopping_rule
from ..traits import Traits
from .driver import run_solver


@dataclass(frozen=True)
class Newton:
    """A `Method` that needs few steps, each of which costs about a pass for every variable."""

    is_second_order: ClassVar[bool] = True
    works_in_decisions: ClassVar[bool] = False
    traits: Traits
    max_nodes: int

    def __str__(self) -> str:
        return f"Newton steps, on up to {self.max_nodes:,} nodes"

    def fits(self, group: Group) -> bool:
        return group.nodes <= self.max_nodes

    def prepare(self, runner: KernelRunner) -> None:
        runner.search_addresses(self.traits.passes)
        runner.newton_addresses(self.traits.passes)

    def first_penalty(self, approach: Approach) -> float:
        return approach.newton_penalty

    def adjust_multipliers(self, multipliers: Array, earlier: Candidates) -> None:
        # The multipliers of a search that found nothing feasible have only grown without limit.
        multipliers[earlier.ended_as(INFEASIBLE), FIRST_MULTIPLIER:] = 0.0
        penalty = multipliers[:, PENALTY]
        np.clip(penalty, *self.traits.tuning.resumed_newton_penalties, out=penalty)

    def search(self, problem: Problem, attempts: Attempts) -> Candidates:
        traits, tuning, is_rough = self.traits, self.traits.tuning, attempts.is_rough
        rule = stopping_rule(traits, is_rough, tuning.max_newton_passes, True)
        if is_rough:
            max_passes = traits.choose(tuning.max_rough_newton_passes)
            rule = rule._replace(max_passes=max_passes, tolerance=tuning.rough_newton_tolerance)
        elif not traits.has_outputs:
            rule = rule._replace(tolerance=residual_for_cost(traits))
        return run_solver(traits, problem, attempts, rule, newton=True)
