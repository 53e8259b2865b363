"""The iteration: solve a quadratic program for a step, search along it, and learn the curvature.

This is line-search SQP (Nocedal and Wright 2006, ch. 18). Every plan that is run lies in the
`region` of the linear limits. The other constraints enter the `subproblem` through a `working_set`.

NumPy steers all the attempts at once, while `runs` and `programs` do the work in lanes.
"""

from typing import NamedTuple

import numpy as np

from episweep_kernels.optimize import quadratic
from episweep_kernels.optimize import search_state as state
from episweep_kernels.optimize.multipliers import MIN_COST_SHARE
from episweep_kernels.optimize.solver import ENDING

from ...inputs import Array
from ..attempts import Attempts
from ..problem import Problem
from ..stopping import tolerances
from ..traits import Traits
from . import subproblem, working_set
from .curvature import Curvature
from .duals import DualsWriter
from .ending import Outcome, Referee
from .iterates import Iterates, ordered_sum, take
from .line_search import Direction, search_line
from .linear_rows import LinearRows
from .programs import Program, Programs, Solution
from .region import Region
from .runs import Shooter
from .subproblem import Linearisation
from .unknowns import Numbering, Unknowns

# A judgement: a root's infinite slope counts as this many times the cost, over a decision's reach.
_MAX_SLOPE = 1e6
# The objective may rise by this share of its size, which is some dozens of roundings of a sum.
_ROUNDING = 1e-14


class _Iteration(NamedTuple):
    """Some plans, the program that was made at them, and what it gave."""

    now: Iterates
    at: Linearisation
    program: Program
    solution: Solution
    outcome: Outcome


class Search:
    """One search from each of some attempts, whose decisions have one numbering."""

    def __init__(
        self, traits: Traits, problem: Problem, attempts: Attempts, numbering: Numbering
    ) -> None:
        self._traits, self._problem, self._attempts = traits, problem, attempts
        self._tuning = tuning = traits.tuning.sqp
        group, count = attempts.group, len(attempts.group)
        unknowns = Unknowns(numbering, group, attempts.policy.positions)
        margin = tuning.pool_margin / group.steps**2
        last_steps = np.diff(unknowns.positions[:, -2:]) * traits.is_held
        held_margin = np.maximum(margin, tuning.held_pool_margin * last_steps)
        linear = LinearRows(problem.draws, unknowns, np.broadcast_to(held_margin, (count, 1)))
        self._region = Region(problem, unknowns, linear)
        self._shooter = Shooter(problem.passes, problem.draws, unknowns, margin)
        self._referee = Referee(traits, numbering, self._region, attempts.is_rough)

        self._max_rows = tuning.max_entries // max(len(numbering), 1)
        is_short = attempts.is_rough and not traits.is_kinked
        memory = min(tuning.rough_memory if is_short else tuning.memory, self._max_rows // 4 + 1)
        self._programs = Programs(linear, problem.passes.packing, len(numbering), memory)
        caution = np.broadcast_to(attempts.initial.caution, count)
        self._curvature = Curvature(tuning, self._programs.pairs, caution, len(numbering.of_node))

        self.decisions = numbering.read(attempts.policy.controls)
        """By attempt. Each is its start until its search has ended."""
        self.report = np.zeros((state.LANE_ROWS, count))
        self.duals = DualsWriter(problem, unknowns, self._region, self._shooter)

    def run(self) -> None:
        now, iteration = self._begin(), 0
        while len(now.attempts):
            now, iteration = self._iterate(now, iteration), iteration + 1
        self.report[state.PASSES] = self._shooter.walks
        self.report[state.NONLINEARITY] = self._curvature.nonlinearity

    @property
    def work(self) -> Array:
        """By attempt, in the budget's unit."""
        passes = self._problem.passes
        batches = -(-self._problem.draws.count // passes.packing.width)
        in_a_step = self._tuning.products_in_a_step * len(passes.system.x) * batches
        step_cost = max(len(passes.system.x) / self._tuning.min_states, 1)
        walked = self._shooter.walks * self._attempts.group.steps
        return step_cost * (walked + self._programs.products / in_a_step)

    def _begin(self) -> Iterates:
        """Run the starts, and end those that are undefined or cannot meet the linear limits."""
        tuning, report, every = self._tuning, self.report, np.arange(len(self.decisions))
        _, allowed = tolerances(self._traits, is_rough=False)
        self.decisions, excess = self._region.projected(self._programs, self.decisions, allowed)
        points, ones = self._shooter.points(every, self.decisions), np.ones(len(every))
        report[state.FIRST_VALUE] = report[state.VALUE] = points.objective
        report[state.BEST_COST_SIZE], report[state.VIOLATION] = points.size, excess
        report[:, ~points.is_defined], report[state.ABANDONED] = np.nan, -np.inf
        report[ENDING] = np.where(excess > allowed, state.INFEASIBLE, state.UNDEFINED)

        margin = tuning.first_margin if self._attempts.is_rough else tuning.resumed_margin
        merits = np.column_stack([points.objective, points.violation])
        now = Iterates(
            every,
            self.decisions.copy(),
            points,
            working_set.WorkingSet.empty(len(every)),
            margins=np.full(points.values.shape, margin),
            weights=points.weights,
            pull=0 * self.decisions,
            move=0 * self.decisions,
            share=ones,
            radius=ones,
            penalty=0 * ones,
            merit_penalty=0 * ones,
            history=np.dstack([merits] * tuning.merit_memory),
        )
        is_running = points.is_defined & (excess <= allowed)
        return now if is_running.all() else take(now, is_running)

    def _iterate(self, now: Iterates, iteration: int) -> Iterates:
        tuning, region, attempts = self._tuning, self._region, now.attempts
        at, has_violation = self._linearised(now), self._shooter.has_limits
        metric = region.metric(attempts, at.reach)
        diagonal = self._curvature.diagonal(now, at, metric, is_first=not iteration)
        moves = region.moves(attempts, now.decisions, now.radius[:, None] * at.reach)
        now = now._replace(penalty=np.fmax(now.penalty, tuning.first_penalty * at.scale))
        gaps = tuning.rough_program_gaps if self._attempts.is_rough else tuning.program_gaps
        penalty = now.penalty if has_violation else None
        program = subproblem.build(at, diagonal, moves, self._shooter.risk, penalty, gaps)
        solution = self._programs.solve(attempts, program)
        is_spent = self._is_spent(attempts, iteration)
        outcome = self._referee.judge(now, at, program, solution, has_violation, is_spent)

        done = _Iteration(now, at, program, solution, outcome)
        has_ended = outcome.ending != state.RUNNING
        if has_ended.all():
            self._finish(done)
            return take(now, ~has_ended)
        following = self._with_multipliers(done)
        if has_ended.any():
            self._finish(take(done, has_ended))
            following = take(following, ~has_ended)
        limits = np.broadcast_to(self._attempts.initial.max_violation, len(self.decisions))
        return search_line(tuning, self._shooter, region, following, limits[following.now.attempts])

    def _linearised(self, now: Iterates) -> Linearisation:
        tuning, shooter, points = self._tuning, self._shooter, now.points
        scale = self._problem.cases.cost_scale[self._attempts.group.cases[now.attempts]]
        size = points.size + MIN_COST_SHARE * scale
        reach, gradients = self._region.reach(now.attempts, now.decisions), points.gradients
        rises = np.abs(gradients).max(axis=(1, 2), initial=0) * reach.max(axis=1, initial=0)
        if not (rises <= _MAX_SLOPE * size).all():
            steepest = (_MAX_SLOPE * size[:, None] / (reach + 1e-300))[:, None]
            gradients = gradients.clip(-steepest, steepest)
        kinked = working_set.kinked_draws(tuning, shooter, points)
        rows = working_set.extended(tuning, shooter, now.rows, points, now.margins, kinked)
        if rows.kinds.shape[1] > self._max_rows:
            rows = rows.only(np.arange(rows.kinds.shape[1]) < self._max_rows)
        return Linearisation(
            size,
            np.fmax(size, scale),
            reach,
            points.violation,
            points.costs,
            points.weights,
            gradients,
            kinked,
            rows,
            rows.kinds == shooter.cost_kind,
            *shooter.rows(now.attempts, now.decisions, *rows[:3]),
            self._region.linear.slacks(now.attempts, now.decisions),
        )

    def _is_spent(self, attempts: Array, iteration: int) -> Array:
        tuning, is_last = self._traits.tuning, iteration >= self._referee.rule.max_passes
        if is_last or iteration < tuning.min_passes or self._traits.settings.steps:
            return np.full(len(attempts), is_last)
        return self.work[attempts] > tuning.work_for_one_search * tuning.max_work

    def _with_multipliers(self, done: _Iteration) -> Direction:
        """Keep the rows that bind, and price the violation by them."""
        now, at, program, solution, outcome = done
        tuning, count = self._tuning, self.decisions.shape[1]
        binding = subproblem.binding(solution, at.size)
        of_linear, multipliers = np.split(binding, [len(self._region.linear)], axis=1)
        rows = at.rows._replace(multipliers=multipliers * at.per_unit)
        # Powell's rule: the penalty follows the multipliers up at once, and down by halves.
        wanted = tuning.merit_factor * ordered_sum(multipliers * ~at.is_cost)
        merit_penalty = np.maximum(wanted, (now.merit_penalty + wanted) / 2).clip(None, now.penalty)
        gradient = program.vectors[:, quadratic.GRADIENT]
        predicted = (gradient * solution.steps).sum(axis=1)
        if self._shooter.has_limits:
            predicted += (merit_penalty - now.penalty) * solution.steps[:, -1]
        # Mending a linear limit that rounding has broken costs something too.
        allowance = _ROUNDING * at.size + program.settings[:, quadratic.ABSOLUTE_GAP]
        allowance += (of_linear * (-at.slacks).clip(0)).sum(axis=1)
        now = now._replace(
            rows=rows.only(multipliers > 0),
            weights=at.folded,
            pull=at.gradients.added_to(gradient[:, :count].copy(), rows.multipliers),
            penalty=np.where(outcome.is_stuck, tuning.penalty_growth, 1.0) * now.penalty,
            merit_penalty=merit_penalty,
        )
        step = solution.steps[:, :count]
        return Direction(now, step, at.reach, np.minimum(predicted, 0.0), allowance)

    def _finish(self, done: _Iteration) -> None:
        now, at, program, solution, outcome = done
        attempts, region = now.attempts, self._region
        # A slight step needs no trial. It puts the plan on the bounds and limits that it is near.
        step = solution.steps[:, : self.decisions.shape[1]]
        is_slight = (np.abs(step) <= self._tuning.slight_step * at.reach).all(axis=1, keepdims=True)
        last = now.decisions + np.where(is_slight & outcome.is_short[:, None], step, 0.0)
        allowed = self._referee.rule.feasibility
        self.decisions[attempts] = region.snapped(attempts, last, at.reach, allowed)
        # Breaking a constraint a little earns no credit, and a pool's margin is not charged for.
        binding = subproblem.binding(solution, at.size)
        of_linear, multipliers = np.split(binding, [len(region.linear)], axis=1)
        multipliers *= ~at.is_cost
        held_back = (of_linear * region.linear.margins[attempts]).sum(axis=1)
        held_back += ordered_sum(multipliers * self._shooter.margins[at.rows.kinds])
        broken = ordered_sum(multipliers * at.values.clip(0))
        found = {
            ENDING: outcome.ending,
            state.VALUE: now.points.objective + broken - held_back,
            state.HELD_BACK: held_back,
            state.BEST_COST_SIZE: at.size,
            state.VIOLATION: at.violation,
            state.RESIDUAL: outcome.residual,
            state.STEP: now.share,
        }
        for row, values in found.items():
            self.report[row, attempts] = values
        if program.limits.size and not self._attempts.is_rough:
            solution = self._programs.solve(attempts, self.duals.tilted(program))
        self.duals.write(now, at, solution, self.decisions[attempts])
