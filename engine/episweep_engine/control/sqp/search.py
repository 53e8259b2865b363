"""The iteration: solve a quadratic program for a step, search along it, and learn the curvature.

This is line-search SQP with a limited-memory BFGS matrix (Nocedal and Wright 2006, ch. 18). Every
plan that is run lies in the `region` of the linear limits. The other constraints enter the
`subproblem` through a `working_set`.

A search ends on its first-order gap: the most that the Lagrangian's tangent could fall within the
bounds. That holds whatever the BFGS matrix has learnt, and in a convex problem it bounds the cost's
distance from its least.

NumPy steers all the attempts at once, while `runs` and `programs` do the work in lanes.
"""

from typing import NamedTuple

import numpy as np

from episweep_kernels.optimize import search_state as state
from episweep_kernels.optimize.multipliers import MIN_COST_SHARE
from episweep_kernels.optimize.solver import ENDING, MIN_STEP
from episweep_kernels.simd.lanes import HUGE

from ...inputs import Array
from ...runtime.doubling import FLOOR
from ..attempts import Attempts
from ..problem import Problem
from ..stopping import stopping_rule
from ..traits import Traits
from . import subproblem, working_set
from .duals import DualsWriter
from .iterates import Iterates, ordered_sum, take, weighted_sum
from .line_search import search_line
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
TRACE = None


class _Outcome(NamedTuple):
    """What an iteration's program says of each plan."""

    ending: Array
    gap: Array
    """The first-order gap, as a share of the cost's size."""
    is_stuck: Array
    """Whether the penalty is too small to make the plan feasible."""


class Search:
    """One search from each of some attempts, whose decisions have one numbering."""

    def __init__(
        self, traits: Traits, problem: Problem, attempts: Attempts, numbering: Numbering
    ) -> None:
        self._tuning = tuning = traits.tuning.sqp
        self._is_rough, group = attempts.is_rough, attempts.group
        max_iterations = tuning.max_rough_iterations if self._is_rough else tuning.max_iterations
        self._rule = stopping_rule(traits, self._is_rough, max_iterations, True)
        if not (self._is_rough or traits.checks_outputs):
            self._rule = self._rule._replace(tolerance=self._rule.tolerance / tuning.gap_divisor)
        self._linear_tolerance = stopping_rule(traits, False, max_iterations, True).feasibility
        self._numbering, unknowns = numbering, Unknowns(numbering, group, attempts.policy.positions)
        margins = dict.fromkeys(problem.passes.pool_limits, tuning.pool_margin / group.steps**2)
        linear = LinearRows(problem.draws, unknowns, margins)
        self._region = Region(problem, unknowns, linear)
        self._shooter = Shooter(problem.passes, problem.draws, unknowns, margins)
        memory = tuning.rough_memory if self._is_rough else tuning.memory
        self._max_rows = tuning.max_entries // max(len(numbering), 1)
        memory = max(min(memory, self._max_rows // 4), 1)
        self._programs = Programs(linear, problem.passes.packing, len(self._numbering), memory)
        self._steps, states = group.steps, len(problem.passes.system.x)
        self._products_in_a_step = (
            tuning.products_in_a_step
            * states
            * -(-problem.draws.count // problem.passes.packing.width)
        )
        self._max_work = (
            np.inf
            if traits.settings.steps
            else traits.tuning.work_for_one_search * traits.tuning.max_work
        )
        self._min_iterations = traits.tuning.min_passes
        self._cost_scale = problem.cases.cost_scale[group.cases]
        self._caution = np.broadcast_to(attempts.initial.caution, len(group))
        self._max_violation = np.broadcast_to(attempts.initial.max_violation, len(group))

        start = self._numbering.read(attempts.policy.controls)
        projection = self._region.projected(self._programs, start, self._linear_tolerance)
        self.decisions, self._excess = projection
        """By attempt. Each is its start until its search has ended."""
        self.report = np.zeros((state.LANE_ROWS, len(group)))
        self.duals = DualsWriter(problem, unknowns, self._region, self._shooter)

    def run(self) -> None:
        now = self._begin()
        for iteration in range(self._rule.max_passes + 1):
            if len(now.attempts):
                now = self._iterate(now, iteration)
        self.report[state.PASSES] = self._shooter.walks

    @property
    def work(self) -> Array:
        """By attempt, in the budget's unit."""
        return (
            self._shooter.walks * self._steps + self._programs.products / self._products_in_a_step
        )

    def _begin(self) -> Iterates:
        """Run the starts, and end those that are undefined or cannot meet the linear limits."""
        tuning, report, every = self._tuning, self.report, np.arange(len(self.decisions))
        points, ones = self._shooter.points(every, self.decisions), np.ones(len(every))
        size, reach = self._size(every, points.size), self._region.reach(every, self.decisions)
        self._start = self.decisions.copy()
        self._first_gradient = weighted_sum(points.weights, points.gradients)
        slopes = np.fmin(np.abs(self._first_gradient) * reach, _MAX_SLOPE * size[:, None])
        # With a caution of one, a typical decision moves by its reach.
        slope = slopes.sum(axis=1) / len(self._numbering.of_node) + FLOOR * size
        self._first_gamma = self._caution * slope

        report[state.FIRST_VALUE] = report[state.VALUE] = points.objective
        report[state.BEST_COST_SIZE], report[state.VIOLATION] = size, self._excess
        report[:, ~points.is_defined], report[state.ABANDONED] = np.nan, -np.inf
        is_infeasible = self._excess > self._linear_tolerance
        report[ENDING] = np.where(is_infeasible, state.INFEASIBLE, state.UNDEFINED)
        margin = tuning.first_margin if self._is_rough else tuning.resumed_margin
        now = Iterates(
            every,
            self.decisions.copy(),
            points,
            working_set.WorkingSet.empty(len(every)),
            np.full(points.values.shape, margin),
            points.weights,
            pull=self._first_gradient,
            move=0 * reach,
            share=ones,
            radius=ones,
            gamma=self._first_gamma,
            penalty=tuning.first_penalty * self._cost_scale,
            merit_penalty=0 * ones,
            history=np.dstack(
                [np.column_stack([points.objective, points.violation])] * tuning.merit_memory
            ),
        )
        is_running = points.is_defined & ~is_infeasible
        return now if is_running.all() else take(now, is_running)

    def _size(self, attempts: Array, sizes: Array) -> Array:
        return sizes + MIN_COST_SHARE * self._cost_scale[attempts]

    def _iterate(self, now: Iterates, iteration: int) -> Iterates:
        tuning, region, attempts = self._tuning, self._region, now.attempts
        reach = region.reach(attempts, now.decisions)
        at = self._linearised(now, reach)
        now, diagonal = self._with_curvature(now, at, reach, iteration)
        now = now._replace(penalty=np.fmax(now.penalty, tuning.first_penalty * at.size))
        moves = region.moves(attempts, now.decisions, now.radius[:, None] * reach)
        gaps = tuning.rough_program_gaps if self._is_rough else tuning.program_gaps
        has_violation = self._shooter.is_limit.any()
        program = subproblem.build(
            at, diagonal, moves, self._shooter.risk, now.penalty, has_violation, gaps
        )
        solution = self._programs.solve(attempts, program)
        outcome = self._judged(now, at, reach, program, solution, iteration)

        linear, multipliers = np.split(
            subproblem.binding(solution, at.size), [len(region.linear)], axis=1
        )
        rows = at.rows._replace(multipliers=multipliers * at.per_unit)
        wanted = tuning.merit_factor * ordered_sum(multipliers * ~at.is_cost)
        merit_penalty = np.minimum(
            np.maximum(wanted, (now.merit_penalty + wanted) / 2), now.penalty
        )
        step, gradient = solution.steps[:, : reach.shape[1]], program.vectors[:, 0]
        now = now._replace(
            rows=rows.only(multipliers > 0),
            weights=at.folded,
            pull=gradient[:, : reach.shape[1]] + weighted_sum(rows.multipliers, at.gradients),
            penalty=np.where(outcome.is_stuck, tuning.penalty_growth, 1.0) * now.penalty,
            merit_penalty=merit_penalty,
        )
        if TRACE:
            TRACE(
                iteration,
                attempts,
                now.points.objective,
                at.violation,
                outcome.gap,
                now.share,
                now.gamma / at.size,
                (rows.kinds >= 0).sum(axis=1),
                (multipliers > 0).sum(axis=1),
                now.radius,
                merit_penalty / at.size,
                outcome.ending,
            )
        predicted = (gradient * solution.steps).sum(axis=1)
        if has_violation:
            predicted += (merit_penalty - gradient[:, -1]) * solution.steps[:, -1]
        # Mending a linear limit that rounding has broken costs something too.
        allowance = (_ROUNDING + gaps[1]) * at.size + (linear * (-at.slacks).clip(0)).sum(axis=1)
        going = now, step, np.minimum(predicted, 0.0), allowance, self._max_violation[attempts]

        has_ended = outcome.ending != state.RUNNING
        if has_ended.any():
            ended = now, at, program, solution, outcome
            self._finish(*(ended if has_ended.all() else (take(x, has_ended) for x in ended)))
            going = take(now, ~has_ended), *(each[~has_ended] for each in going[1:])
        return search_line(tuning, self._shooter, region, *going) if len(going[1]) else going[0]

    def _linearised(self, now: Iterates, reach: Array) -> Linearisation:
        tuning, shooter, points = self._tuning, self._shooter, now.points
        size = self._size(now.attempts, points.size)
        steepest = (_MAX_SLOPE * size[:, None] / (reach + 1e-300))[:, None]
        kinked = working_set.kinked_draws(tuning, shooter, points)
        rows = working_set.extended(tuning, shooter, now.rows, points, now.margins, kinked)
        if rows.kinds.shape[1] > self._max_rows:
            rows = rows.only(np.arange(rows.kinds.shape[1]) < self._max_rows)
        values, gradients = shooter.rows(now.attempts, now.decisions, *rows[:3])
        return Linearisation(
            size,
            points.violation,
            points.costs,
            points.weights,
            np.minimum(np.maximum(points.gradients, -steepest), steepest),
            kinked,
            rows,
            rows.kinds == shooter.cost_kind,
            values,
            np.where(np.abs(gradients) < HUGE, gradients, 0.0),
            self._region.linear.slacks(now.attempts, now.decisions),
        )

    def _with_curvature(
        self, now: Iterates, at: Linearisation, reach: Array, iteration: int
    ) -> tuple[Iterates, Array]:
        """Learn from the last move. Returns the diagonal of the first BFGS matrix too."""
        tuning, attempts = self._tuning, now.attempts
        metric, curvature = self._region.metric(attempts, reach), 0 * reach
        if now.points.curvatures.size:
            curvature = weighted_sum(at.weights, now.points.curvatures)
            curvature = np.where((curvature > 0) & (curvature < HUGE), curvature, 0.0)
        if iteration:
            gradient = weighted_sum(now.weights, at.cost_gradients)
            change = gradient + weighted_sum(at.rows.multipliers, at.gradients) - now.pull
            self._programs.remember(attempts, now.move, change)
            squares = now.move * now.move
            seen = (now.move * change - curvature * squares).sum(axis=1) / (metric * squares).sum(
                axis=1
            )
            gamma = np.fmax(tuning.gamma_share * seen, now.gamma / tuning.max_gamma_fall)
            gamma = np.fmin(gamma, tuning.max_gamma_rise * now.gamma)
            # A cautious search lengthens its steps slowly, and so follows the slope to the nearest
            # minimum.
            is_cautious = self._caution[attempts] > 1
            least = (
                is_cautious * self._first_gamma[attempts] / tuning.cautious_gamma_fall**iteration
            )
            now = now._replace(gamma=np.fmax(gamma, least + tuning.min_gamma * at.size))

            first = self._first_gradient[attempts]
            # The Hamiltonian's own curvature is convex, and makes no basins.
            unexplained = gradient - first - curvature * (now.decisions - self._start[attempts])
            bend = (np.abs(unexplained) * reach).sum(axis=1) / (np.abs(first) * reach).sum(axis=1)
            is_plain = (now.rows.kinds == working_set.NO_ROW).all(axis=1)
            known = self.report[state.NONLINEARITY, attempts]
            self.report[state.NONLINEARITY, attempts] = np.where(
                is_plain, np.fmax(known, bend), np.inf
            )
        return now, curvature + now.gamma[:, None] * metric

    def _judged(
        self,
        now: Iterates,
        at: Linearisation,
        reach: Array,
        program: Program,
        solution: Solution,
        iteration: int,
    ) -> _Outcome:
        tuning, region, attempts = self._tuning, self._region, now.attempts
        moves = region.moves(attempts, now.decisions, reach)
        gaps = subproblem.first_order_gaps(program, solution, moves)
        has_violation, lengths = (
            self._shooter.is_limit.any(),
            np.abs(solution.steps[:, : reach.shape[1]]),
        )
        gap = (gaps[:, :-1] if has_violation else gaps).sum(axis=1) / at.size
        rule = self._rule
        is_close, is_feasible = gap <= rule.tolerance, at.violation <= rule.feasibility
        if is_close.any():
            durations = region.durations[attempts]
            moved = self._numbering.sums_by_control(durations * lengths)
            totals = self._numbering.sums_by_control(
                durations * (np.abs(now.decisions) + FLOOR * reach)
            )
            is_close &= (moved <= rule.drift * (totals + 1e-300)).all(axis=1) | (
                gap <= tuning.flat_gap
            )
            is_reined = (lengths > reach / 2) & (
                reach < region.upper[attempts] - region.lower[attempts]
            )
            is_close &= ~is_reined.any(axis=1)

        is_stuck = (
            ~is_feasible & (solution.steps[:, -1] > -at.violation / 2)
            if has_violation
            else ~is_feasible
        )
        is_least = gaps.sum(axis=1) <= tuning.stuck_gap * now.penalty * at.violation
        is_stuck &= is_least | (now.share < tuning.stuck_share)
        is_hopeless = is_stuck & (
            now.penalty >= tuning.max_penalty * np.fmax(at.size, self._cost_scale[attempts])
        )
        has_stalled = (now.share < MIN_STEP) | np.isnan(gap) | (iteration == self._rule.max_passes)
        has_stalled |= (iteration >= self._min_iterations) & (self.work[attempts] > self._max_work)
        endings = state.CONVERGED, state.INFEASIBLE, state.STALLED
        ending = np.select(
            [is_close & is_feasible, is_hopeless, has_stalled], endings, state.RUNNING
        )
        return _Outcome(ending, gap, is_stuck)

    def _finish(
        self,
        now: Iterates,
        at: Linearisation,
        program: Program,
        solution: Solution,
        outcome: _Outcome,
    ) -> None:
        attempts, region = now.attempts, self._region
        # A slight step needs no trial. It puts the plan on the bounds and limits that it is near.
        step, reach = (
            solution.steps[:, : len(self._numbering)],
            region.reach(attempts, now.decisions),
        )
        is_slight = (np.abs(step) <= self._tuning.slight_step * reach).all(axis=1, keepdims=True)
        self.decisions[attempts] = region.snapped(
            attempts, now.decisions + np.where(is_slight, step, 0.0)
        )
        multipliers = solution.multipliers[:, len(region.linear) :] * ~at.is_cost
        found = {
            ENDING: outcome.ending,
            state.VALUE: now.points.objective + ordered_sum(multipliers * at.values.clip(0)),
            state.BEST_COST_SIZE: at.size,
            state.VIOLATION: at.violation,
            state.RESIDUAL: outcome.gap,
            state.STEP: now.share,
        }
        for row, values in found.items():
            self.report[row, attempts] = values
        if not self._is_rough:
            solution = self._programs.solve(attempts, self.duals.tilted(program))
        self.duals.write(now, at, solution, self.decisions[attempts])
