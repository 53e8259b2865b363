"""Profile likelihood: how the deviance rises as each estimate is moved and the others follow it.

The root of that rise is the profile t function of Bates and Watts (1988), Nonlinear Regression
Analysis and Its Applications. It is nearly normal even where a ridge is curved, as that of
transmission and recovery is, and the estimate itself is far from it. All profiles are walked
together, both ways, so that each step is one batch of simulations.
"""

from collections.abc import Callable

import numpy as np

from episweep_engine import Array

# A judgement: a profile goes on to this multiple of its cutoff, to cross into any valley nearby.
_FURTHEST = 2.0
# Judgements: strides short enough to join by lines, as shares of the cutoff and of the range.
_STRIDE = 0.3
_LONGEST = 0.06
_MAX_STRIDES = 60
_ITERATIONS = 4
# A judgement: the other estimates have settled once a step gains less deviance than this.
_SETTLED = 0.004
_FD_STEP = 1e-6
_STEP_LENGTHS = np.array([0, 1, 0.3, 0.1])
# Below this error, as a share of the range, no curve can matter and rounding may.
_STRAIGHT = 1e-4

Residuals = Callable[[Array], Array]
"""From points, along the last axis, to residuals whose squares sum to the deviance."""


def profile_ends(
    residuals: Residuals, start: Array, least: float, covariance: Array, cutoffs: Array
) -> Array:
    """The lowest and the highest value of each estimate that its profile from `start` accepts.

    A value is accepted if the root of its deviance over `least` is within the estimate's cutoff.
    The ends are NaN if none is. `covariance` only guides the first stride.
    """
    size, errors = len(start), np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    held, signs = np.tile(np.arange(size), 2), np.repeat([-1, 1], size)
    headings = (covariance / errors[:, None] ** 2)[held] * signs[:, None]
    points, cutoffs = np.tile(start, (2 * size, 1)), cutoffs[held]
    roots = np.full(2 * size, np.sqrt(max(np.square(residuals(start)).sum() - least, 0)))
    is_straight = errors[held] <= _STRAIGHT
    room = np.sqrt(cutoffs**2 - roots**2)
    ends = np.clip(start[held] + signs * is_straight * room * errors[held], 0, 1)
    strides, going = _STRIDE * cutoffs * errors[held], np.flatnonzero(~is_straight & (room > 0))
    for _ in range(_MAX_STRIDES):
        room = np.abs(points[going, held[going]] - (signs[going] > 0))
        going, room = going[room > 0], room[room > 0]
        if not going.size:
            break
        lengths = np.minimum(np.minimum(strides[going], _LONGEST), room)
        guesses = np.clip(points[going] + lengths[:, None] * headings[going], 0, 1)
        moved, squares = _others_fitted(residuals, guesses, held[going])
        cutoff, last = cutoffs[going], roots[going]
        reached = np.sqrt(np.maximum(squares - least, 0))
        rises = np.abs(reached - last) + 1e-9
        # A stride that leaps over the cutoff, or to where the model fails, is tried again shorter.
        is_leap = (last < cutoff) & (reached > cutoff) & (rises > 2 * _STRIDE * cutoff)
        is_leap &= lengths > _STRAIGHT * np.minimum(errors[held[going]], 1)
        strides[going] = lengths * np.clip(_STRIDE * np.maximum(cutoff, last) / rises, 0.3, 2)
        share = np.where(reached <= cutoff, 1, (cutoff - last) / rises)
        crossings = points[going, held[going]] + signs[going] * lengths * share
        ends[going] = np.where(np.minimum(last, reached) <= cutoff, crossings, ends[going])
        taken, moved = going[~is_leap], moved[~is_leap]
        headings[taken] = (moved - points[taken]) / lengths[~is_leap, None]
        points[taken], roots[taken] = moved, reached[~is_leap]
        going = going[roots[going] < _FURTHEST * cutoff]
    # A profile that has not reached its cutoff by now rules nothing out.
    going = going[roots[going] <= cutoffs[going]]
    ends[going] = signs[going] > 0
    return ends.reshape(2, size)


def _others_fitted(residuals: Residuals, points: Array, held: Array) -> tuple[Array, Array]:
    """Gauss-Newton steps with one estimate held in each row, and the squares that are left."""
    rows, unit = np.arange(len(points)), np.eye(points.shape[1])
    for _ in range(_ITERATIONS):
        nudges = np.where(points > 0.5, -_FD_STEP, _FD_STEP)[..., None]
        around = residuals(np.hstack([points[:, None], points[:, None] + nudges * unit]))
        slopes = np.nan_to_num((around[:, 1:] - around[:, :1]) / nudges)
        here = np.nan_to_num(around[:, 0])
        downhill = -np.einsum("cpn,cn->cp", slopes, here)
        is_pinned = ((points <= 0) & (downhill < 0)) | ((points >= 1) & (downhill > 0))
        slopes[is_pinned | (unit[held] == 1)] = 0
        step = -np.einsum("cnp,cn->cp", np.linalg.pinv(slopes, rtol=1e-8), here)
        trials = np.clip(points[:, None] + _STEP_LENGTHS[:, None] * step[:, None], 0, 1)
        squares = np.square(residuals(trials)).sum(axis=2)
        squares = np.where(np.isnan(squares), np.inf, squares)
        best = squares.argmin(axis=1)
        points = trials[rows, best]
        if (squares[:, 0] <= squares[rows, best] + _SETTLED).all():
            break
    return points, squares[rows, best]
