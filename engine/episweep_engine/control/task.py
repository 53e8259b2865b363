"""The task of optimal control: it poses a block as a problem, and sets the loop going on it."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.integrate.rk4 import RK4

from ..compiler.edges import GRADING
from ..compiler.passes import MAX_EXPLICIT_STEPS
from ..compiler.table import Tabulator
from ..compiler.timeline import DEPTH
from ..inputs import Array, Inputs, select
from ..model import Model
from ..runtime import variables
from ..runtime.block import Block
from ..runtime.integration import Integration
from ..runtime.kernel_runner import address_of, pass_driver
from ..runtime.policy import Group
from ..runtime.restarts import FAILURES
from ..runtime.tuning import DEFAULT_TUNING, Tuning
from ..status import Status
from ..task import Settings, put_answers
from . import loop, remeshing
from .attempts import Origin
from .first_mesh import SPANS, first_levels, steps_at_bounds
from .learning.guide import NO_GUIDE, Guide
from .learning.predicted import solve_predicted
from .plan import Plan
from .planning import make_plan
from .problem import Problem, in_parts
from .proposing import from_starts
from .rules import RULES
from .scaling import cost_of_guess, scale_constraints
from .separate_cases import SeparateCases
from .shared_policy import SharedPolicy
from .starts.start import finite_range
from .traits import Traits

RESTARTS = tuple(rule.apply for rule in RULES if rule.follows is Origin.WHOLE_CASE)
"""The rules by which an optimisation is run again."""

# A judgement: pieces that were graded deeper than this would be lost in the rounding of their
# times.
_MAX_GRADING_DEPTH = 11
_log = logging.getLogger(__name__)


class Optimization(Integration):
    """With `across`, the cases of a call are draws that share one policy, and one status."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        integrator: Integrator = RK4,
        tuning: Tuning = DEFAULT_TUNING,
    ) -> None:
        super().__init__(model, settings, integrator, tuning, schedule=None)
        variables.by_control("guess", settings.guess, model)
        if unknown := tuning.rules_off - {rule.name for rule in RULES}:
            raise ValueError(f"There is no rule named {min(unknown)}.")
        self.variables += (variables.PASSES, variables.RESIDUAL, variables.START_SPREAD)
        self.variables += tuple(variables.prices(model))
        if settings.carries_policy:
            self.variables += (variables.DECISIONS,)
        if any(event.when for event in model.events) and not settings.steps:
            self.variables += (variables.STALLED_COST,)
        if settings.across:
            self.variables += (variables.WEIGHT, variables.OWN_STATUS)

    @cached_property
    def plan(self) -> Plan:
        plan = make_plan(Traits(self.objective, self.settings, self.tuning), self.objective_runner)
        _log.debug("The plan for %s:\n%s", self.model.name, plan)
        return plan

    def prepare(self) -> None:
        super().prepare()
        pass_driver(self.tracing.packing)
        address_of(self.tracing.trace)
        remeshing.prepare()
        plan = self.plan
        for method in plan.start_method, plan.final_method:
            (plan.single_method or method).prepare(self.objective_runner)
        if self.kept_adjoints:
            address_of(self.objective.forward)
            address_of(self.objective.adjoints)

    def _cases_at_once(self, inputs: Inputs) -> int:
        return np.iinfo(np.int64).max if self.settings.across else super()._cases_at_once(inputs)

    def _block(self, given: Inputs, answers: Mapping[str, Array]) -> Block:
        """Implicit steps can leap a fast transient, and every mesh then gets it wrong alike. So
        their mesh leads out of it through pieces that grow."""
        block, tuning = super()._block(given, answers), self.tuning
        if not self.integrator.is_implicit:
            return block
        bounds = self.system.bounds_in(block.table(Tabulator(self.system.leading_rows)))
        decays = np.maximum(*(self.first_decays(block, [*side]) for side in finite_range(*bounds)))
        excess = np.fmax(decays / tuning.decays_in_one_piece, 1)
        depth = 1 + np.ceil(np.log(excess) / np.log(GRADING))
        depth = np.where(decays > tuning.ungraded_decays, np.fmin(depth, _MAX_GRADING_DEPTH), 0)
        return super()._block({**given, DEPTH: depth}, answers)

    def solve_guided(self, guide: Guide, inputs: Inputs, count: int) -> dict[str, Array]:
        """A case that no prediction settles goes the full way, unless the guide only `tests`."""
        answers = self._in_blocks(partial(self._solve_block, guide=guide), inputs, count)
        if guide.prior and guide.prior.basins and not guide.tests:
            # A stiff case is left to the implicit method, if that is still to come.
            is_left = answers["status"] == Status.STIFF
            is_left &= np.isfinite(inputs.get(MAX_EXPLICIT_STEPS.name, np.inf))
            rest = np.flatnonzero((answers["status"] != Status.OK) & ~is_left)
            plain = guide._replace(prior=guide.prior._replace(basins=[]))
            put_answers(answers, rest, self.solve_guided(plain, select(inputs, rest), len(rest)))
        return answers

    def _solve_block(self, block: Block, guide: Guide = NO_GUIDE) -> None:
        problem, prior = SeparateCases(self, block), guide.prior
        problem.on_write = partial(guide.record, problem, self.plan.traits)
        problem.cases.is_wide = prior is None or prior.is_wide
        if self.plan.single_method:
            problem.cases.in_singles[:] = self._fit_singles(problem.cases.table)
        if self.settings.across:
            self._solve_as_draws(problem)
        elif prior and prior.basins:
            traits = replace(self.plan.traits, is_predicted=True, care=prior.care)
            solve_predicted(problem, make_plan(traits, self.objective_runner), prior)
        elif not guide.tests:
            self._solve_separately(problem)

    def _solve_separately(self, problem: SeparateCases) -> None:
        block, data, traits = problem.block, problem.cases, self.plan.traits
        levels = self._levels_for_starts(problem, first_levels(problem, traits))
        for same_end in block.groups(block.pending, data.final_steps[block.pending]):
            for group in block.groups(same_end.cases, levels[same_end.cases]):
                scale_constraints(problem, traits, group)
                self._run_loop(problem, group)
        self._flag_stiff_bounds(problem)

    def _solve_as_draws(self, draws: SeparateCases) -> None:
        block, traits = draws.block, self.plan.traits
        levels = first_levels(draws, traits) if len(block.pending) == block.count else None
        if levels is not None and len(block.pending) == block.count:
            level = self._level_for_all(draws, levels)
            (every,) = block.groups(block.pending, np.full(block.count, level))
            scale_constraints(draws, traits, every)
            problem = SharedPolicy(draws, traits, every)
            if problem.has_room:
                (level,) = self._levels_for_starts(problem, np.array([level]))
                self._run_loop(problem, every[:1].with_steps(int(level)))
                self._flag_stiff_bounds(draws)
            else:
                block.status[:] = Status.INVALID_INPUT
        if (block.status != block.status[0]).any():
            block.answers[variables.OWN_STATUS.name][:] = np.maximum(block.status, Status.OK)
            # The implicit method may solve a stiff draw, and the rest must go with it.
            block.status[:] = Status.STIFF if Status.STIFF in block.status else block.status.max()

    def _run_loop(self, problem: Problem, group: Group) -> None:
        plan, final_steps = self.plan, int(problem.cases.final_steps[group.cases[0]])
        if self.settings.guess and not final_steps:
            problem.cases.guess_cost[group.cases] = cost_of_guess(problem, plan.traits, group)
        largest = group.with_steps(max(final_steps, group.steps_per_piece))
        starts = plan.starts if plan.traits.is_regular else plan.first_starts
        for rows in in_parts(problem, largest, len(starts)):
            loop.solve(problem, plan, from_starts(problem, plan, group[rows]))

    def _levels_for_starts(self, problem: Problem, stable: Array) -> Array:
        """By case, the steps to a piece on which the starts run, given the fewest that are
        stable."""
        if not self.settings.steps:
            return stable
        levels = final = problem.cases.final_steps
        max_share = 1 if self.settings.method == "fbs" else self.tuning.max_fixed_coarsening
        for share in range(2, max_share + 1):
            levels = np.where(final // share >= stable, final // share, levels)
        return levels

    def _level_for_all(self, draws: SeparateCases, levels: Array) -> int:
        """A first level that serves every draw. Its grading is written over the first draw's."""
        densities = draws.cases.densities
        if densities is None:
            return int(levels.max())
        needs = (np.where(densities[:, :1] > 0, densities, 1 / SPANS) * levels[:, None]).max(axis=0)
        densities[0] = needs / needs.sum()
        return int(self.first_level(draws.block, np.full(len(levels), needs.sum()))[0])

    def _fit_singles(self, table: Array) -> Array:
        """By case, whether single precision can hold its constants and resolve its controls."""
        sizes, (smallest, largest) = np.abs(table), self.tuning.single_sizes
        fits = ((smallest < sizes) & (sizes < largest)) | (sizes == 0) | (sizes == np.inf)
        lower, upper = self.system.bounds_in(table)
        is_resolved = (upper - lower > self.tuning.min_single_control_range) | (upper == lower)
        return fits.all(axis=0) & is_resolved.all(axis=0)

    def _flag_stiff_bounds(self, problem: SeparateCases) -> None:
        """Call stiff the cases that failed, and whose controls can bring in too fast a rate."""
        status = problem.block.status
        has_failed = np.isin(status, FAILURES)
        if has_failed.any() and self.tuning.stiff_at_bounds:
            steps = np.maximum(*steps_at_bounds(problem))
            status[has_failed & (steps > problem.cases.max_explicit_steps)] = Status.STIFF
