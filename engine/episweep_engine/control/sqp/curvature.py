"""What a search has learnt of the Lagrangian's curvature: a limited-memory BFGS matrix.

Its first matrix is diagonal: the Hamiltonian's own curvature, plus gamma times the metric. So a
cost that is linear in the doses leaves little but the pairs, and steps go straight to a corner.
"""

import numpy as np

from episweep_kernels.simd.lanes import HUGE

from ...inputs import Array
from ...runtime.doubling import FLOOR
from ...runtime.tuning import SequentialTuning
from .iterates import Iterates, weighted_sum
from .programs import Pairs
from .subproblem import Linearisation


class Curvature:
    """Its arrays are by attempt."""

    def __init__(
        self, tuning: SequentialTuning, pairs: Pairs, caution: Array, controls: int
    ) -> None:
        self._tuning, self._pairs, self._caution, self._controls = tuning, pairs, caution, controls
        count, _, decisions = pairs.ring.shape
        self._gamma, self._least_gamma = np.zeros((2, count))
        self._start, self._first_gradient = np.zeros((2, count, decisions))
        self.nonlinearity = np.zeros(count)
        """The largest share by which the gradient has changed since the start. It is infinite once
        a nonlinear row binds."""

    def diagonal(self, now: Iterates, at: Linearisation, metric: Array, is_first: bool) -> Array:
        """Learn from the last move, and return the first matrix."""
        own: Array | float = 0.0
        if now.points.curvatures.size:
            own = weighted_sum(at.weights, now.points.curvatures)
            own = np.where((own > 0) & (own < HUGE), own, 0.0)
        if is_first:
            self._begin(now, at)
        else:
            self._learn(now, at, own, metric)
        return own + self._gamma[now.attempts, None] * metric

    def _begin(self, now: Iterates, at: Linearisation) -> None:
        attempts, gradient = now.attempts, weighted_sum(at.weights, at.cost_gradients)
        self._start[attempts], self._first_gradient[attempts] = now.decisions, gradient
        # With a caution of one, a typical decision moves by its reach.
        slope = (np.abs(gradient) * at.reach).sum(axis=1) / self._controls + FLOOR * at.size
        caution = self._caution[attempts]
        self._gamma[attempts] = caution * slope
        self._least_gamma[attempts] = np.where(caution > 1, caution * slope, 0)

    def _learn(self, now: Iterates, at: Linearisation, own: Array | float, metric: Array) -> None:
        tuning, attempts, move = self._tuning, now.attempts, now.move
        gradient = weighted_sum(now.weights, at.cost_gradients)
        change = at.gradients.added_to(gradient - now.pull, at.rows.multipliers)
        self._pairs.add(attempts, move, change)

        seen = (move * (change - own * move)).sum(axis=1) / (metric * move * move).sum(axis=1)
        last = self._gamma[attempts]
        gamma = np.fmax(tuning.gamma_share * seen, last / tuning.max_gamma_fall)
        gamma = np.fmin(gamma, tuning.max_gamma_rise * last)
        # A cautious search lengthens its steps slowly, and so follows the slope to the nearest
        # minimum.
        self._least_gamma[attempts] /= tuning.cautious_gamma_fall
        least = self._least_gamma[attempts] + tuning.min_gamma * at.size
        self._gamma[attempts] = np.fmax(gamma, least)

        self.nonlinearity[attempts[now.rows.multipliers.any(axis=1)]] = np.inf
        if (self.nonlinearity[attempts] <= tuning.nearly_linear).any():
            # The Hamiltonian's own curvature is convex, and makes no basins.
            first = self._first_gradient[attempts]
            unexplained = gradient - first - own * (now.decisions - self._start[attempts])
            part, whole = ((np.abs(x) * at.reach).sum(axis=1) for x in (unexplained, first))
            self.nonlinearity[attempts] = np.fmax(self.nonlinearity[attempts], part / whole)
