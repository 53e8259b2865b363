"""Judging a case from its results on meshes that double, each a rung of a ladder.

The error is estimated from the last two changes, not the last alone, because one change can be
small by chance.
"""

from dataclasses import dataclass

import numpy as np

from ..compiler.passes import CROSSED, DEFINED, NEGATIVITY, STIFFNESS
from ..inputs import Array
from ..status import Status

FLOOR = 1e-6
"""A result counts as no smaller than this share of the size that its expression reaches."""
STABLE_STEP = 2.785
"""RK4 damps a decay only while the step times its rate is under this."""

_NEGATIVE = 1e-9
_SAME_DEPTH = 0.2


@dataclass(frozen=True)
class Convergence:
    """The error is taken as the larger of these multiples of the last two changes."""

    last: float
    before: float


# Fourth order leaves 1/15 of the last change, second order 1/3, and first order all of it.
SMOOTH = Convergence(1 / 4, 1 / 64)
KINKED = Convergence(1, 1 / 8)
# An optimum on a graded mesh: its kinks and jumps settle unevenly.
GRADED = Convergence(2, 1 / 8)
JUMPING = Convergence(3, 3 / 2)


def plain_status(summary: Array, adjoint_matters: bool) -> Array:
    """How each case of a trace stands, accuracy apart."""
    status = np.full(summary.shape[1], Status.OK, np.uint8)
    if adjoint_matters:
        status[summary[CROSSED] > 0] = Status.DISCONTINUOUS
    status[summary[DEFINED] == 0] = Status.NON_FINITE
    status[(summary[NEGATIVITY] > _NEGATIVE) & (summary[DEFINED] > 0)] = Status.NEGATIVE
    return status


def fixed_step_status(summary: Array, adjoint_matters: bool) -> Array:
    status = plain_status(summary, adjoint_matters)
    status[summary[STIFFNESS] > STABLE_STEP] = Status.STIFF
    return status


class Ladder:
    def __init__(self, count: int, rtol: float, convergence: Convergence) -> None:
        self.rtol, self.convergence = rtol, convergence
        self._results: Array | None = None
        self._change = np.full(count, np.nan)
        self._depth = np.full(count, np.nan)

    def error(self, cases: Array, results: Array, floors: Array) -> Array:
        """Take in the next rung, by row and case; estimate its largest relative error."""
        if self._results is None:
            self._results = np.full((len(results), len(self._change)), np.nan)
        change = np.abs(results - self._results[:, cases])
        change /= np.maximum(np.abs(results), floors + 1e-300)
        change = change.max(axis=0)
        error = np.maximum(
            self.convergence.last * change, self.convergence.before * self._change[cases]
        )
        self._results[:, cases], self._change[cases] = results, change
        return error

    def status(
        self, cases: Array, summary: Array, error: Array, is_last: bool, adjoint_matters: bool
    ) -> Array:
        """How each case ends, or PENDING if a finer mesh may yet put it right."""
        status = plain_status(summary, adjoint_matters)
        status[(status == Status.OK) & ~(error <= self.rtol)] = Status.INACCURATE
        depth, stable = summary[NEGATIVITY], summary[STIFFNESS] < STABLE_STEP
        # A dip that coarse steps made shrinks when they are halved; a real one stays.
        real_dip = stable & (np.abs(depth - self._depth[cases]) < _SAME_DEPTH * depth)
        self._depth[cases] = depth
        settled = (status == Status.OK) | ((status == Status.NEGATIVE) & real_dip)
        settled |= (status == Status.DISCONTINUOUS) & (error < np.inf)
        if not is_last:
            return np.where(settled, status, Status.PENDING)
        # Three stable rungs are needed for an estimate, so the limit binds before the last does.
        return np.where(~settled & (summary[STIFFNESS] > STABLE_STEP / 4), Status.STIFF, status)
