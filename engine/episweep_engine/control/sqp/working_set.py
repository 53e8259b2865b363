"""The few nonlinear rows that a quadratic program needs, out of all the times and all the draws.

This is an exchange method (Hettich and Kortanek 1993). The rows that had a multiplier stay at their
own times, and the highest points that the next step could break are added.

The mean of the worst draws has a kink where two draws change places, and a peak in the cost has one
where two summits do. The draws that are nearest to such a kink have their costs as rows too, in the
form of Rockafellar and Uryasev (2000). All the others are only weighed into one gradient.
"""

from typing import NamedTuple

import numpy as np

from ...inputs import Array
from ...numerics.arrays import GOLDEN_RATIO
from ...runtime.tuning import SequentialTuning
from .runs import COST, NO_ROW, Points, Shooter

# A judgement: rows in the same cell of a step are as good as one. Rows that are kept would
# otherwise pile up around each summit.
_CELLS_IN_A_STEP = 64


class WorkingSet(NamedTuple):
    """By attempt and row."""

    draws: Array
    kinds: Array
    places: Array
    multipliers: Array

    @classmethod
    def empty(cls, attempts: int) -> "WorkingSet":
        return cls(*np.empty((2, attempts, 0), np.int64), *np.empty((2, attempts, 0)))

    def only(self, is_kept: Array) -> "WorkingSet":
        """These rows in their order, and as few as possible that only pad."""
        is_kept = is_kept & (self.kinds != NO_ROW)
        order = np.argsort(~is_kept, axis=1, kind="stable")[:, : is_kept.sum(axis=1).max(initial=0)]
        chosen = np.arange(len(order))[:, None], order
        kinds = np.where(is_kept[chosen], self.kinds[chosen], NO_ROW)
        multipliers = self.multipliers[chosen] * is_kept[chosen]
        return WorkingSet(self.draws[chosen], kinds, self.places[chosen], multipliers)


def threshold_of(costs: Array, weights: Array) -> Array:
    """By attempt, the value at risk: the least cost that has a weight."""
    return np.where(weights > 0, costs, np.inf).min(axis=1)


def _by_window(shooter: Shooter, values: Array) -> Array:
    """A view of the path constraints' columns, by attempt, draw, window and constraint."""
    shape = shooter.windows, shooter.passes.path_count
    return values[..., values.shape[2] - shape[0] * shape[1] :].reshape(*values.shape[:2], *shape)


def _summits(shooter: Shooter, values: Array) -> Array:
    """Which columns are higher than those of the windows beside them. Of equals, the last is."""
    is_summit, paths = np.ones(values.shape, bool), _by_window(shooter, values)
    rises = paths[:, :, 1:] >= paths[:, :, :-1]
    _by_window(shooter, is_summit)[:, :, 1:] &= rises
    _by_window(shooter, is_summit)[:, :, :-1] &= ~rises
    return is_summit


def excesses(shooter: Shooter, points: Points) -> Array:
    """The values as shares of their constraints' sizes. A peak's are measured from its top."""
    if shooter.peak_kind == NO_ROW:
        return points.values
    found, is_peak = points.values.copy(), ~shooter.is_limit
    heights = found[..., is_peak]
    ranges = np.ptp(heights, axis=2, keepdims=True) + 1e-300
    found[..., is_peak] = (heights - heights.max(axis=2, keepdims=True)) / ranges
    return found


def kinked_draws(tuning: SequentialTuning, shooter: Shooter, points: Points) -> Array:
    """By attempt, the draws whose costs are rows."""
    costs, weights, risk, is_peak = points.costs, points.weights, shooter.risk, ~shooter.is_limit
    if not (risk or is_peak.any()):
        return np.empty((len(costs), 0), np.int64)
    distances = np.full(costs.shape, np.inf)
    if is_peak.any():
        # Two windows that meet at the peak both have it, which is no tie.
        heights = points.values[..., is_peak]
        depths = heights.max(axis=2, keepdims=True) - heights
        distances = np.where((depths > 0) & (weights > 0)[..., None], depths, np.inf).min(axis=2)
    if risk:
        distances = np.fmin(distances, np.abs(costs - threshold_of(costs, weights)[:, None]))
    return np.argsort(distances, axis=1, kind="stable")[:, : tuning.max_kinked_draws]


def extended(
    tuning: SequentialTuning,
    shooter: Shooter,
    kept: WorkingSet,
    points: Points,
    margins: Array,
    kinked: Array,
) -> WorkingSet:
    """The rows that were kept, and those that are within their `margins` of binding."""
    attempts, draws, columns = points.values.shape
    each, parts = np.arange(attempts)[:, None], [kept]
    if kinked.size and shooter.peak_kind == NO_ROW:
        parts.append(WorkingSet(kinked, np.full_like(kinked, COST), 0.0 * kinked, 0.0 * kinked))
    if columns:
        scores, is_peak = excesses(shooter, points), ~shooter.is_limit
        is_summit = _summits(shooter, scores)
        is_wanted = (scores + margins >= 0) & (is_summit | ~shooter.is_floor)
        if draws > 1:
            is_kinked = np.zeros((attempts, draws, 1), bool)
            is_kinked[each, kinked] = True
            is_worst = np.arange(draws)[:, None] == scores.argmax(axis=1)[:, None]
            is_wanted &= np.where(is_peak, is_kinked, is_worst)
        # If there are too many, every peak needs its top. The summits come next, and then others
        # that are spread evenly over time.
        order = np.where(is_summit, 2 + np.tanh(scores), np.arange(columns) * GOLDEN_RATIO % 1)
        scores = np.where(is_peak & (scores == 0), np.inf, order)
        scores = np.where(is_wanted, scores, -np.inf).reshape(attempts, -1)
        count = min(is_wanted.sum(axis=(1, 2)).max(), tuning.max_new_rows)
        best = np.argsort(-scores, axis=1, kind="stable")[:, :count]
        draw, column = np.divmod(best, columns)
        kinds = np.where(scores[each, best] > -np.inf, shooter.kinds[column], NO_ROW)
        parts.append(WorkingSet(draw, kinds, points.places[each, draw, column], 0.0 * best))
    if len(parts) == 1:
        return kept
    return _merged(WorkingSet(*map(np.hstack, zip(*parts, strict=True))))


def _merged(rows: WorkingSet) -> WorkingSet:
    """A row that all but repeats an earlier one takes that row's place, and its multiplier."""
    cells = rows.draws, rows.kinds, np.floor(rows.places * _CELLS_IN_A_STEP)
    order = np.lexsort(cells[::-1])
    each, is_new = np.arange(len(order))[:, None], np.ones(order.shape, bool)
    places = rows.places.copy()
    is_same = np.all([np.diff(key[each, order]) == 0 for key in cells], axis=0)
    attempts, ranks = np.nonzero(is_same)
    earlier, later = (attempts, order[attempts, ranks]), (attempts, order[attempts, ranks + 1])
    places[earlier], is_new[later] = rows.places[later], False
    return rows._replace(places=places).only(is_new)
