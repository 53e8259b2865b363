"""The plans that meet the bounds and the linear limits. A search runs no others."""

import numpy as np

from episweep_kernels.optimize import quadratic
from episweep_kernels.optimize.search_state import REACH_FACTOR

from ...compiler.passes import PEAK
from ...inputs import Array
from ..problem import Problem
from .linear_rows import LinearRows
from .programs import Program, Programs
from .unknowns import Unknowns

# A judgement: a start is projected closely enough that it breaks no limit by more than rounding
# would, in the eyes of any tolerance.
_PROJECTION_SETTINGS = {
    quadratic.RELATIVE_GAP: 1e-7,
    quadratic.ABSOLUTE_GAP: 1e-14,
    quadratic.EXCESS_PENALTY: 1e9,
    quadratic.PENALISED: 0.0,
}
# A judgement: a limit such as a least total may lie this many times farther off than a step goes.
_PROJECTION_REACH = 1e6
# A judgement: a decision within this share of its reach from a bound is on it. An interior-point
# method only comes near.
_ON_BOUND = 1e-8


class Region:
    """Its arrays are by attempt and decision. Each method is told which attempts it is given."""

    def __init__(self, problem: Problem, unknowns: Unknowns, linear: LinearRows) -> None:
        system, self.linear, self.durations = problem.passes.system, linear, unknowns.durations
        # A plan's passes add the peak itself to the cost, so its cap stays put.
        is_cap = np.array([each.name == PEAK for each in system.free_controls])
        bounds = system.bounds_in(problem.cases.table[:, unknowns.group.cases])
        controls = unknowns.numbering.control_of
        self.lower, self.upper = (np.where(is_cap, 0.0, x.T)[:, controls] for x in bounds)
        self.ranges = self.upper - self.lower

    def clipped(self, attempts: Array, decisions: Array) -> Array:
        return np.minimum(np.maximum(decisions, self.lower[attempts]), self.upper[attempts])

    def reach(self, attempts: Array, decisions: Array) -> Array:
        """How far one step may move each decision. A wide bound says nothing of a plan's scale,
        unless the plan is all zeros."""
        largest, ranges = np.abs(decisions).max(axis=1, initial=0.0), self.ranges[attempts]
        reach, blank = np.minimum(ranges, 1 + REACH_FACTOR * largest[:, None]), largest == 0
        reach[blank] = np.where(ranges[blank] < np.inf, ranges[blank], 1.0)
        return reach

    def metric(self, attempts: Array, reach: Array) -> Array:
        """The weights of the squares in a step's length."""
        return self.durations[attempts] / np.where(reach > 0, reach * reach, 1.0)

    def moves(self, attempts: Array, decisions: Array, limit: Array) -> tuple[Array, Array]:
        """The least and the greatest move, within the bounds and a limit on its size."""
        below, above = self.lower[attempts] - decisions, self.upper[attempts] - decisions
        return np.maximum(below, -limit, out=below), np.minimum(above, limit, out=above)

    def projected(self, programs: Programs, start: Array, allowed: float) -> tuple[Array, Array]:
        """The nearest plans, and by how much each still breaks a linear limit."""
        every = np.arange(len(start))
        decisions = self.clipped(every, start)
        slacks = self.linear.slacks(every, decisions)
        rows = np.flatnonzero(slacks.min(axis=1, initial=0.0) < -allowed)
        if len(rows):
            own = decisions[rows]
            reach = self.reach(rows, own)
            moves = self.moves(rows, own, _PROJECTION_REACH * reach)
            vectors = np.stack([0 * own, self.metric(rows, reach), *moves], axis=1)
            settings = np.empty((len(rows), quadratic.SETTING_COUNT))
            settings[:, list(_PROJECTION_SETTINGS)] = list(_PROJECTION_SETTINGS.values())
            program = Program.without_dense_rows(vectors, settings, slacks[rows])
            decisions[rows] = self.clipped(rows, own + programs.solve(rows, program).steps)
            slacks[rows] = self.linear.slacks(rows, decisions[rows])
        return decisions, np.fmax(-slacks.min(axis=1, initial=0.0), self.linear.fixed_excess)

    def snapped(self, attempts: Array, decisions: Array, reach: Array, allowed: float) -> Array:
        """Put on its bound each decision that is nearer to it than a limit may be broken."""
        near = min(_ON_BOUND, allowed) * reach
        lower, upper = self.lower[attempts], self.upper[attempts]
        decisions = np.where(decisions - lower < near, lower, decisions)
        return np.where(upper - decisions < near, upper, decisions)
