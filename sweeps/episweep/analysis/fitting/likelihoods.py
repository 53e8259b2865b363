"""The likelihoods of a posterior: a named loss at its word, or one that allows for correlation.

Each takes the means of what was observed by draw, and the negative binomial's k as a column.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from episweep_engine import Array

from . import correlation
from .correlation import LOG_PRIOR, Neighbours
from .losses import Loss
from .noise import LEAST_NOISE

# A judgement: the skewness beyond which a count is too discrete for the adjustment to hold.
_MAX_SKEWNESS = 3.0


class Likelihood(Protocol):
    def log(self, means: Array, dispersion: Array) -> Array:
        """For each draw, up to a constant."""

    def deviations(self, means: Array, random: np.random.Generator) -> Array:
        """For normal noise, a draw of each observation's standard deviation."""


def least_noise(loss: Loss) -> float:
    """The smallest standard deviation that normal noise is taken to have."""
    largest = float(np.abs(loss.observed).max()) if loss.name == "least-squares" else 0.0
    return LEAST_NOISE * largest + 1e-100


class Independent:
    """Least squares stands for normal noise of one variance, whose log has a flat prior."""

    def __init__(self, loss: Loss) -> None:
        self._loss, self._count = loss, len(loss.observed)

    def log(self, means: Array, dispersion: Array) -> Array:
        if self._loss.name == "least-squares":
            return -self._count / 2 * np.log(self._squares(means))
        return -replace(self._loss, dispersion=dispersion).value(means)

    def deviations(self, means: Array, random: np.random.Generator) -> Array:
        variances = self._squares(means) / random.chisquare(self._count, len(means))
        return np.broadcast_to(np.sqrt(variances)[:, None], means.shape)

    def _squares(self, means: Array) -> Array:
        return self._loss.value(means) + self._count * least_noise(self._loss) ** 2


class CorrelatedCounts(Independent):
    """Negative binomial counts, joined by the Gaussian copula of an autoregression.

    A count's normal score is taken as its deviance residual, plus a sixth of its skewness.
    """

    def __init__(self, loss: Loss, parts: list[Array], fitted: Array) -> None:
        super().__init__(loss)
        self._series = [(at, Neighbours(loss.observed[at], fitted[at], True)) for at in parts]

    def log(self, means: Array, dispersion: Array) -> Array:
        loss = replace(self._loss, dispersion=dispersion)
        skewness = (1 + 2 * means / dispersion) / np.sqrt(loss.variance(means, 0))
        normal = np.minimum(skewness, _MAX_SKEWNESS) / 6 - loss.residuals(means)
        scores = [own.added_to(normal[:, at]) + own.log_determinants for at, own in self._series]
        return correlation.averaged(-np.array(scores) / 2, LOG_PRIOR) - loss.value(means)


class CorrelatedNormal:
    """Normal noise in an autoregression, with variances in proportion to those given.

    Each series has a scale of its own, whose log has a flat prior.
    """

    def __init__(self, loss: Loss, parts: list[Array], fitted: Array, variances: Array) -> None:
        self._loss, self._deviations = loss, np.sqrt(variances)
        self._series = [(at, Neighbours(loss.observed[at], fitted[at], False)) for at in parts]

    def log(self, means: Array, dispersion: Array) -> Array:
        return correlation.averaged(self._scores(self._squares(means)), LOG_PRIOR)

    def deviations(self, means: Array, random: np.random.Generator) -> Array:
        squares, rows = self._squares(means), np.arange(len(means))
        levels = correlation.chosen(self._scores(squares), LOG_PRIOR, random)
        scales = np.empty(means.shape)
        for (at, own), sums, level in zip(self._series, squares, levels, strict=True):
            scales[:, at] = (sums[rows, level] / random.chisquare(own.count, len(rows)))[:, None]
        return np.sqrt(scales) * self._deviations

    def _squares(self, means: Array) -> list[Array]:
        """For each series, by draw and correlation."""
        residuals, found = (means - self._loss.observed) / self._deviations, []
        for at, own in self._series:
            least = (LEAST_NOISE * self._loss.observed[at] / self._deviations[at]) ** 2 + 1e-100
            plain = (np.square(residuals[:, at]) + least).sum(axis=1, keepdims=True)
            found.append(plain + own.added_to(residuals[:, at]))
        return found

    def _scores(self, squares: list[Array]) -> Array:
        pairs = zip(self._series, squares, strict=True)
        return np.array([own.scores(sums) for (_, own), sums in pairs])
