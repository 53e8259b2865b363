"""When a search ends.

It has converged once its first-order gap is small: the most that the Lagrangian's tangent could
fall within the bounds. That holds whatever the BFGS matrix has learnt, and in a convex problem it
bounds the cost's distance from its least (Frank and Wolfe 1956).
"""

from typing import NamedTuple

import numpy as np

from episweep_kernels.optimize import search_state as state
from episweep_kernels.optimize.quadratic import LOWER, UPPER
from episweep_kernels.optimize.solver import MIN_STEP

from ...inputs import Array
from ...runtime.doubling import FLOOR
from ..stopping import residual_for_cost, stopping_rule
from ..traits import Traits
from .iterates import Iterates, ordered_sum
from .programs import Program, Solution
from .region import Region
from .subproblem import Linearisation
from .unknowns import Numbering


class Outcome(NamedTuple):
    """What an iteration's program says of each plan."""

    ending: Array
    residual: Array
    is_short: Array
    """Whether the step would leave the outputs as they are."""
    is_stuck: Array
    """Whether the penalty is too small to make the plan feasible."""


class Referee:
    """Says which of a search's attempts have ended, and how."""

    def __init__(
        self, traits: Traits, numbering: Numbering, region: Region, is_rough: bool
    ) -> None:
        self._tuning = tuning = traits.tuning.sqp
        self._numbering, self._region = numbering, region
        max_iterations = tuning.max_rough_iterations if is_rough else tuning.max_iterations
        self.rule = stopping_rule(traits, is_rough, max_iterations, True)
        if not (is_rough or traits.checks_outputs):
            self.rule = self.rule._replace(tolerance=self.rule.tolerance / tuning.gap_divisor)
        # Another method's residual is of second order in the cost, and a gap may be of first.
        stalled_gap = tuning.stalled_gap * traits.settings.rtol
        self._stalled_residual = residual_for_cost(traits) / stalled_gap

    def judge(
        self,
        now: Iterates,
        at: Linearisation,
        program: Program,
        solution: Solution,
        has_violation: bool,
        is_spent: Array,
    ) -> Outcome:
        """The last unknown is the violation, if there is one. An attempt that `is_spent` ends."""
        gaps = self._gaps(now, at, program, solution)
        gap = (gaps[:, :-1] if has_violation else gaps).sum(axis=1) / at.size
        is_feasible = at.violation <= self.rule.feasibility
        has_converged = is_feasible & (gap <= self.rule.tolerance)
        is_short = has_converged
        if has_converged.any():
            is_reined, is_short = self._lengths(now, at, solution)
            is_short = is_short & has_converged
            has_converged = has_converged & ~is_reined & (is_short | (gap <= self._tuning.flat_gap))

        is_stuck = is_hopeless = ~is_feasible
        if is_stuck.any():
            tuning, mended = self._tuning, -solution.steps[:, -1] / at.violation
            is_least = gaps.sum(axis=1) <= tuning.stuck_gap * now.penalty * at.violation
            is_least |= mended <= tuning.stuck_gap * now.radius
            is_stuck = is_stuck & (is_least | (now.share < tuning.stuck_share)) & (mended < 0.5)
            is_hopeless = is_stuck & (now.penalty >= tuning.max_penalty * at.scale)
        has_stalled = is_spent | (now.share < MIN_STEP) | np.isnan(gap)
        endings = state.CONVERGED, state.INFEASIBLE, state.STALLED
        ending = np.select([has_converged, is_hopeless, has_stalled], endings, state.RUNNING)
        residual = np.where(has_converged, gap, gap * max(self._stalled_residual, 1))
        return Outcome(ending, residual, is_short, is_stuck)

    def _gaps(
        self, now: Iterates, at: Linearisation, program: Program, solution: Solution
    ) -> Array:
        """By attempt: what the rows' slacks are worth, and then the gap of each unknown."""
        slopes, count = solution.slopes, len(self._numbering)
        gaps = np.empty((len(slopes), 1 + slopes.shape[1]))
        slacks = np.where(program.limits < np.inf, np.abs(program.limits), 0.0)
        gaps[:, 0] = ordered_sum(solution.multipliers * slacks)
        # The trust region does not count.
        lower, upper = self._region.moves(now.attempts, now.decisions, at.reach)
        gaps[:, 1 : 1 + count] = -np.minimum(slopes[:, :count] * lower, slopes[:, :count] * upper)
        ends = program.vectors[:, [LOWER, UPPER], count:]
        gaps[:, 1 + count :] = -(slopes[:, None, count:] * ends).min(axis=1)
        return gaps

    def _lengths(self, now: Iterates, at: Linearisation, solution: Solution) -> tuple[Array, Array]:
        """Whether a decision is on its way past its reach, so that the gap says nothing; and
        whether the step is short enough for the outputs, which are of first order in it."""
        region, lengths = self._region, np.abs(solution.steps[:, : len(self._numbering)])
        is_far = (lengths > at.reach / 2) & (at.reach < region.ranges[now.attempts])
        is_reined = np.asarray(is_far.any(axis=1))
        if self.rule.drift == np.inf:
            return is_reined, ~is_reined
        durations, sizes = region.durations[now.attempts], np.abs(now.decisions) + FLOOR * at.reach
        moved, totals = (self._numbering.sums_by_control(durations * x) for x in (lengths, sizes))
        return is_reined, np.asarray((moved <= self.rule.drift * totals).all(axis=1))
