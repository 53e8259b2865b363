"""How the weighted squares rise as each estimate is moved and the others follow it.

The signed root of that rise is the profile t function of Bates and Watts (1988), Nonlinear
Regression Analysis and Its Applications. It is nearly normal even where a ridge is curved, as that
of transmission and recovery is, and the estimate itself is far from it. All profiles are walked
together, both ways, so that each step is one batch of simulations.
"""

import numpy as np

from episweep_engine import Array

from .curves import Mesh
from .search import Problem

# Judgements. A profile goes far enough past an interval's end to cross into another valley, in
# strides short enough to join by lines.
_FURTHEST = 7.0
_STRIDE = 0.6
_LONGEST = 0.06
_MOST_STRIDES = 40
_ITERATIONS = 3
_NUDGE = 1e-6
_SHARES = np.array([1, 0.3, 0.1])
# Below this error, as a share of the range, no curve can matter and rounding may.
_STRAIGHT = 1e-4


class Profiles:
    def __init__(
        self, problem: Problem, observed: Array, variances: Array, point: Array, mesh: Mesh
    ) -> None:
        self._problem, self._observed, self._scale = problem, observed, np.sqrt(variances)
        self._point, self._mesh = point, mesh
        self.dips: dict[int, Array] = {}
        """Where a profile that was walked last fell, and so lies in another valley."""

    def _residuals(self, points: Array) -> Array:
        means = self._problem.means(points.reshape(-1, points.shape[-1]), self._mesh)
        return ((means - self._observed) / self._scale).reshape(*points.shape[:-1], -1)

    def tables(self, covariance: Array) -> list[tuple[Array, Array]]:
        """For each estimate, rising values on the scale searched, and the signed root at each."""
        errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        size = len(errors)
        held, signs = np.tile(np.arange(size), 2), np.repeat([-1, 1], size)
        headings = (covariance / errors[:, None] ** 2)[held] * signs[:, None]
        points, roots = np.tile(self._point, (2 * size, 1)), np.zeros(2 * size)
        strides, least = _STRIDE * errors[held], np.square(self._residuals(self._point[None])).sum()
        last = np.full(2 * size, least)
        found = [[(value, 0.0)] for value in self._point]
        going = np.flatnonzero(errors[held] > _STRAIGHT)
        for _ in range(_MOST_STRIDES):
            room = np.abs(points[going, held[going]] - (signs[going] > 0))
            going, room = going[room > _NUDGE], room[room > _NUDGE]
            if not going.size:
                break
            lengths = np.minimum(np.minimum(strides[going], _LONGEST), room)[:, None]
            guesses = np.clip(points[going] + lengths * headings[going], 0, 1)
            moved, squares = self._others_fitted(guesses, held[going])
            # Where the model fails, the profile ends as if at a wall.
            reached = np.sqrt(np.clip(squares - least, 0, (2 * _FURTHEST) ** 2))
            has_fallen = squares < last[going] - _STRIDE**2 / 10
            self.dips |= dict(zip(going[has_fallen], moved[has_fallen], strict=True))
            rises, last[going] = np.maximum(reached - roots[going], _NUDGE), squares
            headings[going] = (moved - points[going]) / lengths
            strides[going] = lengths[:, 0] * np.clip(
                np.maximum(_STRIDE, reached / 4) / rises, 0.5, 2
            )
            points[going], roots[going] = moved, roots[going] + rises
            for at in going:
                found[held[at]].append((points[at, held[at]], signs[at] * roots[at]))
            going = going[roots[going] < _FURTHEST]
        return [_to_the_ends(np.array(sorted(f)), e) for f, e in zip(found, errors, strict=True)]

    def _others_fitted(self, points: Array, held: Array) -> tuple[Array, Array]:
        """Gauss-Newton steps with one estimate held in each row, and the squares that are left."""
        rows, unit = np.arange(len(points)), np.eye(points.shape[1])
        for _ in range(_ITERATIONS):
            nudges = np.where(points > 0.5, -_NUDGE, _NUDGE)[..., None]
            around = self._residuals(np.hstack([points[:, None], points[:, None] + nudges * unit]))
            slopes = np.nan_to_num((around[:, 1:] - around[:, :1]) / nudges)
            here = np.nan_to_num(around[:, 0])
            downhill = -np.einsum("cpn,cn->cp", slopes, here)
            is_pinned = ((points <= 0) & (downhill < 0)) | ((points >= 1) & (downhill > 0))
            slopes[is_pinned | (unit[held] == 1)] = 0
            step = -np.einsum("cnp,cn->cp", np.linalg.pinv(slopes, rtol=1e-8), here)
            trials = np.clip(points[:, None] + np.append(0, _SHARES)[:, None] * step[:, None], 0, 1)
            squares = np.square(self._residuals(trials)).sum(axis=2)
            best = np.argmin(squares := np.where(np.isnan(squares), np.inf, squares), axis=1)
            points = trials[rows, best]
            if (squares[:, 0] <= squares[rows, best] + _STRIDE**2 / 100).all():
                break
        return points, squares[rows, best]


def _to_the_ends(table: Array, error: float) -> tuple[Array, Array]:
    """A profile carried on straight to beyond both ends of the range."""
    values, roots = table.T
    slopes = np.diff(roots) / np.diff(values) if len(values) > 1 else np.array([1 / error])
    ends = roots[0] - slopes[0] * (values[0] + 1), roots[-1] + slopes[-1] * (2 - values[-1])
    return np.r_[-1, values, 2], np.r_[ends[0], roots, ends[1]]
