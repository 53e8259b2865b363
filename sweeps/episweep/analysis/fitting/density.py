"""A posterior's density, over the points on which `fit` searches.

Least squares stands for normal noise of one unknown variance, whose log has a flat prior and is
integrated out. The negative binomial's dispersion is one more coordinate, with a log-uniform prior.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from episweep_engine import Array, Status

from ...design.distributions import Distribution, distribution
from .losses import DISPERSIONS
from .mixture import Mixture
from .posing import Posed
from .search import Problem, Scale, search
from .tempering import Sampled

# A judgement: the share at each end of an unbounded prior that the search for optima leaves out.
_TAIL = 1e-4
# Judgements. The integrator's error is at most this share of what the counts can resolve, and its
# tolerance is in this range.
_UNSEEN, _RTOLS = 0.03, (1e-9, 1e-3)
# A judgement: noise under this share of the counts is the integrator's or rounding.
_LEAST_NOISE = 1e-6
# The precision of a uniform prior from 0 to 1.
_PRIOR_PRECISION = 12.0


class Density:
    def __init__(self, posed: Posed[Distribution]) -> None:
        self.loss, self._size, self._priors = (
            posed.loss,
            len(posed.estimates),
            [*posed.estimates.values()],
        )
        ranges = {name: _range(each) for name, each in posed.estimates.items()}
        self.problem = Problem(posed.curves, ranges, posed.fixed, posed.seen)
        self._has_dispersion = self.loss.name == "negative-binomial"
        if self._has_dispersion:
            low, high = DISPERSIONS
            self._priors.append(
                distribution("k", {"distribution": "log-uniform", "low": low, "high": high})
            )
        self.scale = Scale(*np.array([_range(each) for each in self._priors]).T)
        self.statuses: Array = np.zeros(len(Status), int)
        """How many of the latest simulations ended with each."""
        minima = search(self.problem, self.loss)
        self._peaks = []
        for each in minima:
            mean = self.problem.means(each.point[None], each.mesh)[0]
            deviation = np.sqrt(each.loss.variance(mean, self._size))
            deviation = np.maximum(deviation, self.least_noise)
            if each is minima[0]:
                resolved = np.linalg.norm(mean / deviation)
                self._rtol = float(np.clip(_UNSEEN / (resolved + 1e-300), *_RTOLS))
                self.residuals, self.variances = self.loss.observed - mean, deviation**2
                """At the best fit."""
            slopes = self.problem.slopes(each.point, each.mesh) / deviation[:, None]
            self._peaks.append((each, np.nan_to_num(slopes)))

    @property
    def least_noise(self) -> float:
        is_free = self.loss.name == "least-squares"
        return is_free * _LEAST_NOISE * float(np.abs(self.loss.observed).max()) + 1e-100

    def from_prior(self, random: np.random.Generator, least: int) -> Array:
        power_of_two = math.ceil(math.log2(least))
        unit = qmc.Sobol(len(self._priors), rng=random).random_base2(power_of_two) + 0.5**31
        values = [each.quantile(row) for each, row in zip(self._priors, unit.T, strict=True)]
        return self.scale.points(np.column_stack(values))

    def optima(self, power: float) -> Mixture:
        """Laplace's approximation at each, with Gauss and Newton's Hessian."""
        size, means = len(self._priors), []
        covariances = np.tile(np.eye(size) / _PRIOR_PRECISION, (len(self._peaks), 1, 1))
        for covariance, (peak, slopes) in zip(covariances, self._peaks, strict=True):
            squares, axes = np.linalg.eigh(slopes.T @ slopes)
            variances = 1 / (power * squares.clip(0) + _PRIOR_PRECISION)
            covariance[: self._size, : self._size] = axes * variances @ axes.T
            values = np.r_[self.problem.values(peak.point), peak.loss.dispersion][:size]
            means.append(self.scale.points(values))
        return Mixture(np.full(len(means), 1 / len(means)), np.array(means), covariances)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The logs of the prior's density and of the likelihood, each up to a constant."""
        values, prior = self.scale.values(points), self.scale.log_stretch(points)
        for each, column in zip(self._priors, values.T, strict=True):
            prior += each.log_density(column)
        likelihood, rows = np.full(len(points), -np.inf), np.flatnonzero(np.isfinite(prior))
        if len(rows):
            means = self.means(values[rows])[:, self.problem.seen]
            likelihood[rows] = self._likelihood(values[rows], means)
        return prior, np.where(np.isfinite(likelihood), likelihood, -np.inf)

    def means(self, values: Array) -> Array:
        """By draw, series and time."""
        found = self.problem.predict_at(values[:, : self._size], self._rtol, paced=True)
        self.statuses = np.bincount(found.status, minlength=len(Status))
        return found.means

    def _likelihood(self, values: Array, means: Array) -> Array:
        if self.loss.name == "least-squares":
            count = means.shape[1]
            return -count / 2 * np.log(self.loss.value(means) + count * self.least_noise**2)
        loss = replace(self.loss, dispersion=values[:, -1:]) if self._has_dispersion else self.loss
        return -loss.value(means)

    def noise(self, sampled: Sampled, random: np.random.Generator) -> Array:
        """For each draw: the noise's standard deviation, or else any dispersion."""
        if self.loss.name != "least-squares":
            return self.scale.values(sampled.points)[:, -1]
        count = len(self.loss.observed)
        squares = np.exp(-2 / count * sampled.likelihood)
        return np.sqrt(squares / random.chisquare(count, len(squares)))

    def counts(self, means: Array, noise: Array, random: np.random.Generator) -> Array:
        """What might have been reported, with these means."""
        noise = noise[:, None, None]
        if self.loss.name == "least-squares":
            return random.normal(means, noise)
        rates = np.nan_to_num(means).clip(0)
        rates = random.gamma(noise, rates / noise) if self._has_dispersion else rates
        # NumPy refuses far larger means, whose counts are their means anyway.
        return np.where(rates < 1e15, random.poisson(rates.clip(max=1e15)), rates) + 0 * means


def _range(prior: Distribution) -> tuple[float, float]:
    """Where to look for optima. Ends that are not stated are cut, so that ratios can serve."""
    stated, (low, high) = dict(prior.keys), prior.quantile(np.array([_TAIL, 1 - _TAIL]))
    return stated.get("low", float(low)), stated.get("high", float(high))
