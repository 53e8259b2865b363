"""The likelihoods of a posterior: a named loss at its word, or one that allows for correlation.

Each takes the means of what was observed by draw, and the negative binomial's k as a column.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from episweep_engine import Array

from . import correlation
from .correlation import Neighbours
from .losses import Loss
from .noise import LEAST_NOISE, variance_functions

# A judgement: the skewness beyond which a count is too discrete for the adjustment to hold.
_MAX_SKEWNESS = 3.0
# Over `correlation.CORRELATIONS`, by trial with `bench.coverage`. Under the prior of `fit`, the 95%
# intervals of draws hold the truth in barely 90% of series whose errors are correlated.
_LOG_PRIOR = np.log([0.2, 0.02, 0.05, 0.1, 0.2, 0.23, 0.2])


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
        return correlation.averaged(-np.array(scores) / 2, _LOG_PRIOR) - loss.value(means)


class CorrelatedNormal:
    """Normal noise in an autoregression, averaged over functions of the best fit for its variance.

    Each series has a scale of its own, whose log has a flat prior.
    """

    def __init__(self, loss: Loss, parts: list[Array], fitted: Array) -> None:
        self._observed, self._series = loss.observed, []
        for at in parts:
            prior, variances = variance_functions(loss.observed[at], fitted[at])
            self._series.append((at, Neighbours(loss.observed[at], fitted[at], False), variances))
        self._log_prior = (np.log(prior / prior.sum())[:, None] + _LOG_PRIOR).ravel()

    def log(self, means: Array, dispersion: Array) -> Array:
        return correlation.averaged(self._scores(self._squares(means)), self._log_prior)

    def deviations(self, means: Array, random: np.random.Generator) -> Array:
        squares, rows = self._squares(means), np.arange(len(means))
        picks = correlation.chosen(self._scores(squares), self._log_prior, random)
        drawn = np.empty(means.shape)
        for (at, own, variances), sums, pick in zip(self._series, squares, picks, strict=True):
            function, level = np.divmod(pick, len(_LOG_PRIOR))
            scales = sums[rows, function, level] / random.chisquare(own.count, len(rows))
            drawn[:, at] = scales[:, None] * variances[function]
        return np.sqrt(drawn)

    def _squares(self, means: Array) -> list[Array]:
        """For each series, by draw, variance function and correlation."""
        found = []
        for at, own, variances in self._series:
            errors, weights = means[:, at] - self._observed[at], variances.T**-0.5
            now, before = own.linked, own.linked - 1
            plain = (errors**2 + (LEAST_NOISE * self._observed[at]) ** 2 + 1e-100) @ weights**2
            both = sum(errors[:, each] ** 2 @ weights[each] ** 2 for each in (now, before))
            products = (errors[:, now] * errors[:, before]) @ (weights[now] * weights[before])
            found.append(plain[..., None] + correlation.added_squares(np.asarray(both), products))
        return found

    def _scores(self, squares: list[Array]) -> Array:
        """The log-likelihoods, by series, draw and candidate."""
        scores = []
        for (_, own, variances), sums in zip(self._series, squares, strict=True):
            determinants = (
                np.log(variances[:, own.used]).sum(axis=1)[:, None] + own.log_determinants
            )
            scores.append(-(own.count * np.log(sums) + determinants).reshape(len(sums), -1) / 2)
        return np.array(scores)
