"""Mesh doubling: judging a case from its results on meshes of ever more steps, each a level.

This is Richardson's estimate (Hairer, Nørsett and Wanner 1993, II.4): at order p, the error left
is the last change over 2^p - 1. There it is of one step, and ours is of whole runs. Ours also uses
the last two changes, since one can be small by chance, and does not extrapolate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..compiler.passes import (
    CROSSED,
    DEFINED,
    FIRST_RESULT,
    IN_COST,
    IN_TRIGGERS,
    MISSED,
    NEGATIVITY,
    STEEPNESS,
    STEP_TIMES_SPECTRAL_RADIUS,
    STIFFNESS,
)
from ..inputs import Array
from ..status import Status
from .policy import Group, Policy

FLOOR = 1e-6
"""A judgement: a result counts as no smaller than this share of the size that its expression
reaches. Without it, a result that is nearly zero would never settle."""

# A judgement: a dip below zero, as a share of the state's size, that rounding cannot explain.
_NEGATIVE = 1e-9
# A judgement: a dip is real if its depth changes by less than this share from one level to the
# next. One that the mesh made would at least halve.
_SAME_DEPTH = 0.2
# A judgement: a change, on halving the steps, that is more than a coarse mesh's usual error.
_UNSTABLE = 5e-3
# A judgement: the factor by which the estimate for a smooth run errs on the safe side.
_SAFETY = 4.0
# A judgement: a step that is full of events takes about this many times as long as another.
_COST_OF_ENDLESS_EVENTS = 16


class Convergence(NamedTuple):
    """The error is taken as the larger of these multiples of the last two changes."""

    last: float
    before: float
    only: float = np.nan
    """The multiple of a first change, which has none before it. With NaN, that is no estimate."""

    def error(self, change: Array, earlier: Array) -> Array:
        error = np.maximum(self.last * change, self.before * earlier)
        return np.where(np.isnan(earlier), self.only * change, error)

    def adaptive(self) -> "Convergence":
        """On steps that have each passed a test of their own, two levels give an estimate."""
        return self._replace(only=max(self.last, 0.5))

    def at_order(self, order: int) -> "Convergence":
        """The same, but no quicker than an integrator of this order allows."""
        last = _SAFETY / 2**order
        return Convergence(max(self.last, last), max(self.before, last / 2**order), self.only)


SMOOTH = Convergence(0, 0)
"""A smooth run converges as fast as the integrator's order allows."""
KINKED = Convergence(1, 1 / 8)
"""Second order leaves 1/3 of the last change and 1/12 of the one before. Margins are by trial."""
GRADED = Convergence(2, 1 / 8)
"""An optimum on a graded mesh, whose kinks and jumps settle unevenly. By trial."""
HELD = Convergence(1 / 2, 1 / 16)
"""A smooth optimum whose decisions are the same on every mesh. Margins are by trial."""
CURVED = Convergence(2, 1 / 8, 32)
"""The same where the cost is curved in every control, and there are no constraints. An output's
first change can be small by chance, so it must be very small. By trial."""
CURVED_COST = Convergence(2, 0, 2)
"""The same with no outputs. The cost's change is given in parts that cannot cancel."""
JUMPING = Convergence(3, 3 / 2)
"""First order leaves all of the last change and half of the one before. Tripled, by trial."""


def results_in(summary: Array) -> tuple[Array, Array]:
    """From a trace's summary: its results followed by the final states, and the size of each."""
    middle = (FIRST_RESULT + len(summary)) // 2
    return summary[FIRST_RESULT:middle], summary[middle:]


def is_endless(summary: Array, adjoint_matters: bool) -> Array:
    """Whether events were too many to find. A `where` that chatters so still converges, at first
    order, but has no adjoint."""
    return summary[MISSED] >= (IN_COST if adjoint_matters else IN_TRIGGERS)


def plain_status(summary: Array, adjoint_matters: bool) -> Array:
    """The status of each case of a trace, before its accuracy is judged."""
    status = np.full(summary.shape[1:], Status.OK, np.uint8)
    if adjoint_matters:
        status[summary[CROSSED] > 0] = Status.DISCONTINUOUS
    status[summary[DEFINED] == 0] = Status.NON_FINITE
    status[(summary[NEGATIVITY] > _NEGATIVE) & (summary[DEFINED] > 0)] = Status.NEGATIVE
    status[is_endless(summary, adjoint_matters)] = Status.ENDLESS_EVENT
    return status


def sound_limits(stability_limit: float) -> Array:
    """The least and greatest of each row before the results, in a stable run of an optimum whose
    `plain_status` is OK."""
    least, greatest = limits = np.repeat([[-np.inf], [np.inf]], FIRST_RESULT, axis=1)
    least[DEFINED], greatest[NEGATIVITY], greatest[CROSSED] = 1, _NEGATIVE, 0
    greatest[MISSED], greatest[STIFFNESS] = np.nextafter(IN_COST, 0), stability_limit
    return limits


def is_unstable(summary: Array, halved: Array, count: int, share: float = _UNSTABLE) -> Array:
    """Whether a trace's `count` results, or its final states, change much on halved steps."""
    (values, _), (better, sizes) = map(results_in, (summary, halved))
    floors = np.where(np.arange(len(sizes)) < count, _UNSTABLE, 1.0)[:, None] * sizes
    return ~(np.abs(values - better) <= share * np.maximum(np.abs(better), floors)).all(axis=0)


def relative_change(results: Array, coarser: Array, floors: Array) -> Array:
    """For each case, the largest change of any result. All three are by result and case."""
    change, size = np.subtract(results, coarser), np.abs(results)
    change /= np.maximum(size, floors + 1e-300, out=size)
    return np.abs(change, out=change).max(axis=0)


def allowing_for_events(error: Array, change: Array, earlier: Array, summary: Array) -> Array:
    """An estimate from the last two changes, raised where the trace could not follow the run."""
    if summary[MISSED].any():
        error = np.where(summary[MISSED] > 0, JUMPING.error(change, earlier), error)
    # Meshes that all pass over the same pulse agree, and so prove nothing.
    return np.where(summary[STEEPNESS] > 1, np.inf, error)


def is_finest(group: Group, steps: Array | int, max_steps: int, has_endless_events: Array) -> Array:
    """Whether each case is on the last mesh that it may have."""
    limit = np.where(has_endless_events, max_steps / _COST_OF_ENDLESS_EVENTS, max_steps)
    return np.greater_equal(steps, limit) & (group.steps_per_piece >= 4)


class Judge(NamedTuple):
    """Gives the cases of a trace their statuses."""

    rtol: float
    stability_limit: float
    adjoint_matters: bool

    def status(self, summary: Array, error: Array, coarser_dip: Array, is_last: Array) -> Array:
        """How each case ends, or PENDING if a finer mesh may yet put it right.

        `coarser_dip` is the depth to which the last level's states went below zero.
        """
        status = plain_status(summary, self.adjoint_matters)
        status[(status == Status.OK) & ~(error <= self.rtol)] = Status.INACCURATE
        dip, is_stable = summary[NEGATIVITY], summary[STIFFNESS] < self.stability_limit
        # A dip that coarse steps made shrinks when they are halved; a real one stays.
        is_real_dip = is_stable & (np.abs(dip - coarser_dip) < _SAME_DEPTH * dip)
        is_settled = (status == Status.OK) | ((status == Status.NEGATIVE) & is_real_dip)
        is_settled |= (status == Status.DISCONTINUOUS) & (error < np.inf)
        # An estimate needs three stable levels, so stability must hold on steps four times as long.
        given_up = np.where(summary[STIFFNESS] > self.stability_limit / 4, Status.STIFF, status)
        return np.where(is_settled, status, np.where(is_last, given_up, Status.PENDING))

    def status_on_fixed_steps(
        self,
        trace: Callable[[Group, Policy], Array],
        group: Group,
        policy: Policy,
        summary: Array,
        result_count: int,
    ) -> Array:
        """How each case ends on the user's own steps. `trace` gives the summary of a run.

        Flows that run both ways, or in a circle, can be unstable at half the step that each would
        bear alone (Gershgorin's theorem). A case in that range is checked on halved steps.
        """
        status = plain_status(summary, self.adjoint_matters)
        status[summary[STIFFNESS] > self.stability_limit] = Status.STIFF
        stiffness = np.fmax(summary[STIFFNESS], summary[STEP_TIMES_SPECTRAL_RADIUS])
        suspects = np.flatnonzero((stiffness > self.stability_limit / 2) & (status == Status.OK))
        if len(suspects):
            group, policy = group[suspects], policy[suspects]
            halved = trace(group.halved(), policy.halved(group.piece_count))
            status[suspects[is_unstable(trace(group, policy), halved, result_count)]] = Status.STIFF
        return status
