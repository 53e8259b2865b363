"""Ranking strategies by cost and effect. In each array, strategies are the last axis.

Strong and extended dominance and the incremental cost-effectiveness ratio (ICER) are as in Drummond
et al. (2015), Methods for the Economic Evaluation of Health Care Programmes, 4th ed. In place of
sorting and striking out, slopes are compared pairwise, so that many cases are ranked at once.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from episweep_engine import Array

from .resolution import ROUNDING


class Dominance(IntEnum):
    """Where a strategy stands. The numbers are a result's `flag_values`."""

    UNKNOWN = 0
    FRONTIER = 1
    STRONG = 2
    EXTENDED = 3
    INFEASIBLE = 4


def has_close_call(cost: Array, harm: Array, rtol: float) -> Array:
    """The cases with two strategies that differ, but by less than `rtol` in both."""
    both, found = np.stack([cost, harm]), np.zeros(cost.shape[:-1], bool)
    for other in range(cost.shape[-1]):
        gaps = np.abs(both - both[..., other, None])
        found |= ((gaps <= rtol * np.abs(both)).all(axis=0) & (gaps > 0).any(axis=0)).any(axis=-1)
    return found


def contenders(cost: Array, harm: Array, infeasible: Array) -> tuple[Array, Array]:
    """Cost and harm, NaN for each strategy that cannot be ranked.

    An infeasible strategy is simply not an option. One that failed in any other way might have
    beaten the rest, so then none of them can be ranked.
    """
    present = np.isfinite(cost) & np.isfinite(harm)
    known = present & (present | infeasible).all(axis=-1, keepdims=True)
    return np.where(known, cost, np.nan), np.where(known, harm, np.nan)


def frontier(cost: Array, harm: Array, infeasible: Array) -> tuple[Array, Array]:
    """The ICER and the `Dominance` of each of the `contenders`.

    A strategy is the best for each willingness to pay between its steepest slope from a less
    effective one and its gentlest slope to a more effective one. It is on the frontier if there
    is such a willingness, and the first of those slopes is then its ICER.
    """
    steepest, gentlest = np.full(cost.shape, -np.inf), np.full(cost.shape, np.inf)
    beaten = np.zeros(cost.shape, bool)
    for other in range(cost.shape[-1]):
        extra, gain = cost - cost[..., other, None], harm[..., other, None] - harm
        beaten |= (extra >= 0) & (gain <= 0) & ((extra > 0) | (gain < 0))
        with np.errstate(all="ignore"):
            slope = extra / gain
        np.maximum(steepest, slope, out=steepest, where=gain > 0)
        np.minimum(gentlest, slope, out=gentlest, where=gain < 0)
    dominance = np.select(
        [infeasible, np.isnan(cost), beaten, steepest > gentlest * (1 + ROUNDING)],
        [Dominance.INFEASIBLE, Dominance.UNKNOWN, Dominance.STRONG, Dominance.EXTENDED],
        Dominance.FRONTIER,
    ).astype(np.uint8)
    return np.where((dominance == Dominance.FRONTIER) & (steepest > 0), steepest, np.nan), dominance


def _winners(cost: Array, harm: Array, willingness: float) -> Array:
    loss = cost + willingness * harm
    return loss == np.fmin.reduce(loss, axis=-1, keepdims=True)


def best_labels(cost: Array, harm: Array, labels: Array, willingness: Array) -> Array:
    """The first strategy with the most net benefit, or "", along a last axis of willingness."""
    names = np.array([*labels, ""], dtype=object)
    best = np.empty((*cost.shape[:-1], len(willingness)), dtype=object)
    for position, amount in enumerate(willingness):
        winners = _winners(cost, harm, amount)
        best[..., position] = names[np.where(winners.any(axis=-1), winners.argmax(axis=-1), -1)]
    return best


def wins(cost: Array, harm: Array, willingness: float) -> Array:
    """Each strategy's share in being the best."""
    winners = _winners(cost, harm, willingness)
    return winners / np.maximum(winners.sum(axis=-1, keepdims=True), 1)


def regrets(cost: Array, harm: Array, willingness: float) -> Array:
    """The net benefit that each strategy gives up against the best; 0 where none is ranked."""
    loss = cost + willingness * harm
    least = np.fmin.reduce(loss, axis=-1, keepdims=True)
    return np.where(np.isnan(least), 0.0, loss - least)


def summed(
    cost: Array, harm: Array, willingness: Array, score: Callable[[Array, Array, float], Array]
) -> Array:
    """`wins` or `regrets` over the second-last axis.

    That axis is left with length 1, and a last one is added for willingness.
    """
    sums = [score(cost, harm, amount).sum(axis=-2, keepdims=True) for amount in willingness]
    return np.stack(sums, axis=-1)
