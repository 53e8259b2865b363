"""Backtracking along a program's step, and the trust region that follows from it.

A step along a curved constraint can raise the merit function although it is a good one: the Maratos
effect. So under constraints a trial need only beat the worst of the last few plans.
"""

from typing import NamedTuple

import numpy as np

from episweep_kernels.optimize.armijo import MAX_BACKTRACK, MIN_BACKTRACK, SUFFICIENT_DECREASE
from episweep_kernels.optimize.solver import MIN_STEP

from ...inputs import Array
from ...runtime.tuning import SequentialTuning
from .iterates import Iterates
from .region import Region
from .runs import Shooter
from .working_set import excesses


class Direction(NamedTuple):
    """Where the attempts are to go from their plans."""

    now: Iterates
    step: Array
    reach: Array
    predicted: Array
    """The merit function's change, to first order."""
    allowance: Array
    """By how much it may be worse than it should."""


def search_line(
    tuning: SequentialTuning,
    shooter: Shooter,
    region: Region,
    direction: Direction,
    max_violation: Array,
) -> Iterates:
    """The iterates after their moves. One that finds no move has a share under `MIN_STEP`."""
    now, step, reach, predicted, allowance = direction
    attempts, points, decisions = now.attempts, now.points, now.decisions.copy()
    merits = now.history[:, 0] + now.merit_penalty[:, None] * now.history[:, 1]
    has_rows = shooter.kinds.size or shooter.risk
    target = (merits.max(axis=1) if has_rows else merits[:, -1]) + allowance
    history = np.dstack([now.history[..., 1:], now.history[..., -1:]])
    max_violation = np.maximum(max_violation, history[:, 1, -1])
    share, waiting, margins = np.ones(len(attempts)), np.arange(len(attempts)), now.margins
    while len(waiting):
        trial = now.decisions[waiting] + share[waiting, None] * step[waiting]
        trial = region.clipped(attempts[waiting], trial)
        tried = shooter.points(attempts[waiting], trial)
        if margins is now.margins:  # the whole step says how far the next may move each value
            changes = np.abs(excesses(shooter, tried) - excesses(shooter, points))
            margins = np.fmin(tuning.margin_factor * changes, 1.0) + tuning.min_margin
        merit = tried.objective + now.merit_penalty[waiting] * tried.violation
        expected = share[waiting] * predicted[waiting]
        is_better = merit <= target[waiting] + SUFFICIENT_DECREASE * expected
        is_better &= tried.is_defined & (tried.violation <= max_violation[waiting])
        rows = waiting[is_better]
        if len(rows) == len(attempts):
            points = tried
        else:
            for kept, new in zip(points, tried, strict=True):
                kept[rows] = new[is_better]
        decisions[rows] = trial[is_better]
        history[rows, :, -1] = np.column_stack([tried.objective, tried.violation])[is_better]

        parabola = 0.5 * expected / (expected - (merit - merits[waiting, -1]))
        waiting = waiting[~is_better]
        share[waiting] *= np.fmin(np.fmax(parabola[~is_better], MIN_BACKTRACK), MAX_BACKTRACK)
        waiting = waiting[share[waiting] >= MIN_STEP]

    move = decisions - now.decisions
    length = (np.abs(move) / (reach + 1e-300)).max(axis=1, initial=0)
    shrunk = (tuning.radius_after_backtrack * length).clip(tuning.min_radius_share * now.radius)
    radius = np.where(share < 1, shrunk, np.maximum(now.radius, tuning.radius_growth * length))
    moved = now._replace(decisions=decisions, points=points, move=move, share=share)
    return moved._replace(margins=margins, radius=radius.clip(MIN_STEP, 1), history=history)
