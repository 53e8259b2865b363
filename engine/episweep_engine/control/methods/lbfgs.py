"""Projected L-BFGS on the augmented Lagrangian. The kernels' `optimize/lbfgs.py` takes its
steps."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from episweep_kernels.integrate.frame import PENALTY
from episweep_kernels.optimize.search_state import StoppingRule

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
class LBFGS:
    """A `Method`, whose passes cost little more than a gradient."""

    is_second_order: ClassVar[bool] = False
    works_in_decisions: ClassVar[bool] = False
    traits: Traits
    in_singles: bool = False
    """Single precision has twice the lanes. Results are still traced in doubles."""

    def __str__(self) -> str:
        return "L-BFGS in single precision" if self.in_singles else "L-BFGS"

    def fits(self, group: Group) -> bool:
        return not self.in_singles or group.steps <= self.traits.tuning.max_single_steps

    def prepare(self, runner: KernelRunner) -> None:
        passes = self.traits.passes
        runner.search_addresses(passes.single if self.in_singles else passes)

    def first_penalty(self, approach: Approach) -> float:
        compete = len(self.traits.passes.system.u) > 1
        return approach.shared_penalty if compete else approach.lbfgs_penalty

    def adjust_multipliers(self, multipliers: Array, earlier: Candidates) -> None:
        """Multipliers that are nearly right need a gentler penalty than it took to find them."""
        tuning, penalty = self.traits.tuning, multipliers[:, PENALTY]
        if any(self.traits.passes.linear_controls):
            np.maximum(penalty / tuning.penalty_easing, tuning.min_resumed_penalty, out=penalty)

    def search(self, problem: Problem, attempts: Attempts) -> Candidates:
        traits, tuning = self.traits, self.traits.tuning
        limits = tuning.max_rough_passes if attempts.is_rough else tuning.max_passes
        max_passes, memory = traits.choose(limits), traits.choose(tuning.memory)
        if self.in_singles:
            max_passes = min(max_passes, tuning.max_single_passes)
        if traits.passes.integrator.is_implicit:
            memory = tuning.implicit_memory
        passes = traits.passes.single if self.in_singles else None
        rule = self.rule(attempts, max_passes)
        return run_solver(traits, problem, attempts, rule, passes=passes, memory=memory)

    def rule(self, attempts: Attempts, max_passes: int) -> StoppingRule:
        traits, is_rough = self.traits, attempts.is_rough
        # A first-order method cannot hold a path constraint any closer than it must.
        rule = stopping_rule(traits, is_rough, max_passes, not traits.passes.path)
        if traits.passes.integrator.is_implicit and not (is_rough or traits.has_outputs):
            return rule._replace(tolerance=residual_for_cost(traits))
        return rule
