"""Sequential quadratic programming in the decisions. The folder `sqp` has its parts."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER
from episweep_kernels.optimize.plans import run_plans
from episweep_kernels.optimize.quadratic import solve_programs
from episweep_kernels.optimize.search_state import PASSES

from ...compiler.passes import PEAK
from ...inputs import Array
from ...runtime.kernel_runner import KernelRunner, address_of, lane_driver
from ...runtime.policy import Group, Policy
from ...runtime.tuning import Approach
from ..attempts import Attempts
from ..candidates import Candidates
from ..problem import Problem
from ..scaling import PEAK_HALF
from ..sqp.search import Search
from ..sqp.unknowns import Numbering, by_numbering
from ..traits import Traits


@dataclass(frozen=True)
class SQP:
    """A `Method` that holds linear limits exactly, and can search one policy for many draws."""

    is_second_order: ClassVar[bool] = False
    works_in_decisions: ClassVar[bool] = True
    traits: Traits
    max_pieces: float = np.inf

    def __str__(self) -> str:
        return "SQP" if self.max_pieces == np.inf else f"SQP, on up to {self.max_pieces} pieces"

    def fits(self, group: Group) -> bool:
        return group.piece_count <= self.max_pieces

    def prepare(self, runner: KernelRunner) -> None:
        passes = self.traits.passes
        shooting = passes.shooting(passes.linear_limits)
        for driver in (run_plans, solve_programs):
            lane_driver(driver, passes.packing)
        for each in (shooting.values, shooting.slopes):
            address_of(each)

    def first_penalty(self, approach: Approach) -> float:
        """Its own searches need none, but the rules price policies by the objective's passes."""
        return approach.lbfgs_penalty

    def adjust_multipliers(self, multipliers: Array, earlier: Candidates) -> None:
        """Each search finds its own."""

    def search(self, problem: Problem, attempts: Attempts) -> Candidates:
        order: list[Array] = []
        found = None
        for rows, numbering in by_numbering(problem.passes.system, attempts.group):
            # Each attempt keeps a gradient for every draw.
            numbers = len(rows) * problem.draws.count * attempts.policy.controls[0].size
            parts = min(numbers // self.traits.tuning.sqp.max_numbers + 1, len(rows))
            for part in np.array_split(rows, parts):
                own = attempts if len(part) == len(attempts.group) else attempts[part]
                new = self._search(problem, own, numbering)
                order, found = [*order, part], found.extended(new) if found else new
        assert found is not None
        return found.only(np.argsort(np.concatenate(order)))

    def _search(self, problem: Problem, attempts: Attempts, numbering: Numbering) -> Candidates:
        system, group, start = problem.passes.system, attempts.group, attempts.policy
        search = Search(self.traits, problem, attempts, numbering)
        search.run()
        idle = np.clip(0.0, *system.bounds_in(problem.cases.table[:, group.cases])).T
        controls = numbering.spread(search.decisions, idle)
        for row, control in enumerate(system.free_controls):
            if control.name == PEAK:
                halves = problem.draws.cases.inputs[PEAK_HALF][problem.draws.of(group.cases)]
                controls[:, row] = -(search.duals.peaks / halves).max(axis=1, keepdims=True)
        multipliers = problem.multipliers_of(search.duals.duals)
        multipliers[:, :FIRST_MULTIPLIER] = start.multipliers[:, :FIRST_MULTIPLIER]
        problem.cases.budget.charge(group.cases, search.report[PASSES], search.work)
        return Candidates.new(group, Policy(start.positions, controls, multipliers), search.report)
