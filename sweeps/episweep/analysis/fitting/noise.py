"""How the observations scatter about the curve: the kinds of noise that the residuals allow.

A candidate noise is a variance function, a scale and a correlation between neighbours. A Gibbs
sampler draws candidates in turn with the estimates, on the model linearised at the fit. Drawing the
estimates too allows for the scatter and the correlation that the fit has absorbed.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy.special import gammaincinv, logsumexp

from episweep_engine import Array

from . import correlation
from .correlation import CORRELATIONS, Neighbours
from .losses import DISPERSIONS, Loss
from .search import Minimum, Problem, refit

# The grids and prior weights in this file are by trial, with `bench.coverage`.
# Counts are negative binomial with one of these k, or Poisson, or Poisson with a larger variance.
_DISPERSIONS = np.geomspace(0.1, 1e4, 40)
# Other values have one variance, or floor + m + square * m^2 for a mean that is m of the largest.
_FLOORS = (1e-4, 1e-3, 1e-2, 1e-1)
_SQUARES = (0, 1, 3, 10, 30, 100, 300, 3000)
# The width, in logarithms, over which a free scale is spread before the data are seen.
_SCALE_WIDTH = 5
# A judgement: noise under this share of the largest value is the integrator's or rounding.
LEAST_NOISE = 1e-6
# The times that the model is fitted again under the typical noise, and the chains that find it.
_REFITS = 2
_PILOT_CHAINS = 32
# Judgements: draws enough for the width of an interval to about 1%.
_CHAINS = 128
_BURN_IN = 4
_KEPT_SWEEPS = 6
# The curve's response to some blend of estimates, against each one's own. A judgement: below it,
# the error of the differences would set the interval.
_COLLINEAR = 1e-6


@dataclass(frozen=True)
class Noise:
    """Noise for each observation, along the last axis. Several draws have a row each."""

    variance: Array
    """At the fitted means."""
    correlation: Array
    """With the observation before."""
    dispersion: Array
    """The negative binomial's k, or NaN for normal noise."""
    scale: Array
    """For counts, the variance over the negative binomial's."""

    def residuals(self, observed: Array, means: Array) -> Array:
        """Their squares sum to the deviance of independent observations."""
        counts = Loss("negative-binomial", observed, self.dispersion).residuals(means)
        normal = (means - observed) / np.sqrt(self.variance)
        return np.where(np.isnan(self.dispersion), normal, counts / np.sqrt(self.scale))

    def typical(self, parts: list[Array]) -> "Noise":
        """For each series, the draw whose variances are nearest to those of all the draws."""
        logs, rows = np.log(self.variance), np.empty(self.variance.shape[1], int)
        for at in parts:
            rows[at] = np.square(logs[:, at] - logs[:, at].mean(axis=0)).sum(axis=1).argmin()
        return Noise(*(each[rows, np.arange(len(rows))] for each in vars(self).values()))


@dataclass(frozen=True)
class NoiseFit:
    point: Array
    """The best fit under the typical noise."""
    typical: Noise
    draws: Noise


def fit_noise(problem: Problem, best: Minimum) -> NoiseFit:
    """The plausible noise. A loss for counts rules out normal noise, and less than Poisson's."""
    random, observed, point = np.random.default_rng(0), best.loss.observed, best.point
    if best.loss.name == "negative-binomial":
        # This loss has fitted its own noise, and its own likelihood is the one to profile.
        variance = best.loss.variance(problem.means(point[None], best.mesh)[0], len(point))
        ones = np.ones(len(observed))
        typical = Noise(variance, 0 * ones, best.loss.dispersion * ones, ones)
    else:
        for _ in range(_REFITS):
            pilot = _drawn(problem, replace(best, point=point), _PILOT_CHAINS, 1, random)
            typical = pilot.typical(problem.parts)
            point = refit(problem, partial(typical.residuals, observed), point, best.mesh)
    draws = _drawn(problem, replace(best, point=point), _CHAINS, _KEPT_SWEEPS, random)
    return NoiseFit(point, typical, draws)


def pseudo_inverse(scores: Array) -> tuple[Array, Array]:
    """The pseudo-inverse of a Jacobian, and which estimates can move and leave the curve be."""
    sizes = np.linalg.norm(scores, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    left, strengths, blends = np.linalg.svd(scores / sizes, full_matrices=False)
    firm = strengths > _COLLINEAR
    is_blind = np.linalg.norm(blends[~firm], axis=0) > 1e-2
    return (blends[firm] / sizes).T / strengths[firm] @ left[:, firm].T, is_blind


class _Series:
    """The candidate variance functions of one series, with a row for each."""

    def __init__(self, observed: Array, mean: Array, is_count: bool, is_normal: bool) -> None:
        families = [_counts(observed, mean)] if is_count else []
        families += [_normal(observed, mean)] if is_normal else []
        tables = map(np.concatenate, zip(*families, strict=True))
        self.prior, self.dispersion, self.least, self.most, *rest = tables
        self.variance, self.residuals, log_peaks = rest
        # The derivative of a residual by its mean.
        is_apart = np.abs(self.residuals) * np.sqrt(self.variance) > 1e-4 * np.abs(mean) + 1e-8
        ratio = np.abs((mean - observed) / (self.variance * self.residuals))
        self.gains = np.where(is_apart, ratio, 1 / np.sqrt(self.variance))
        neighbours = Neighbours(observed, mean, not is_normal)
        self.linked, self._used, self._count = neighbours.linked, neighbours.used, neighbours.count
        narrowing = np.log(np.sqrt(4 * np.pi / self._count) / _SCALE_WIDTH)
        constants = log_peaks[:, self._used].sum(axis=1) + narrowing * (self.least < self.most)
        self._constants = constants[:, None] - neighbours.log_determinants / 2

    def squares(self, shifts: Array) -> Array:
        """The sums of squares if the means move by `shifts`: by row, function and correlation."""
        now, before = self.linked, self.linked - 1
        both = self._products(shifts, now, now) + self._products(shifts, before, before)
        added = correlation.added_squares(both, self._products(shifts, now, before))
        return np.maximum(self._products(shifts, self._used, self._used)[..., None] + added, 0)

    def _products(self, shifts: Array, one: Array, other: Array) -> Array:
        """Sums of products of residuals, multiplied out so that no array has three axes."""
        r, g = self.residuals, self.gains
        return (
            (r[:, one] * r[:, other]).sum(axis=1)
            + shifts[:, one] @ (g[:, one] * r[:, other]).T
            + shifts[:, other] @ (r[:, one] * g[:, other]).T
            + (shifts[:, one] * shifts[:, other]) @ (g[:, one] * g[:, other]).T
        )

    def scores(self, squares: Array) -> Array:
        """The log-likelihoods, with a free scale integrated out by Laplace's method."""
        scale = np.clip(squares / self._count, self.least[:, None], self.most[:, None])
        return self._constants - (self._count * np.log(scale) + squares / scale) / 2

    def scales(self, squares: Array, functions: Array, random: np.random.Generator) -> Array:
        """A draw for each row, given its function and its sum of squares."""
        chi_squared = 2 * gammaincinv(self._count / 2, correlation.stratified(len(squares), random))
        return np.clip(squares / chi_squared, self.least[functions], self.most[functions])


def _counts(observed: Array, mean: Array) -> tuple[Array, ...]:
    """For each function: its prior weight, k, least and most scale; and for each observation its
    variance, its residual, and its log-likelihood at a residual of 0."""
    k = np.r_[_DISPERSIONS, DISPERSIONS[1], DISPERSIONS[1]]
    prior = np.r_[np.full(len(_DISPERSIONS), 2 / len(_DISPERSIONS)), 1, 0.1]
    most = np.r_[np.ones(len(k) - 1), np.inf]
    loss = Loss("negative-binomial", observed, k[:, None])
    by_observation = loss.variance(mean, 0), loss.residuals(mean), -loss.terms(observed)
    return prior, k, np.ones(len(k)), most, *by_observation


def variance_functions(observed: Array, mean: Array) -> tuple[Array, Array]:
    """For normal noise: their prior weights, and a row of variances for each, up to a scale."""
    top, pairs = _largest(observed, mean), list(product(_FLOORS, _SQUARES))
    m = np.abs(mean) / top
    growing = [(floor + m + square * m * m) / (1 + square) for floor, square in pairs]
    prior = np.array([3, *((3 if square == 0 else 1) / 40 for _, square in pairs)])
    return prior, top**2 * np.array([np.ones(len(m)), *growing])


def _largest(observed: Array, mean: Array) -> float:
    return float(max(np.abs(mean).max(), np.abs(observed).max())) or 1.0


def _normal(observed: Array, mean: Array) -> tuple[Array, ...]:
    """The same as `_counts`, for normal noise."""
    prior, variance = variance_functions(observed, mean)
    top = _largest(observed, mean)
    # Whole numbers have at least the variance of rounding.
    least = max(LEAST_NOISE**2, 1 / 12 / top**2 if correlation.is_whole(observed) else 0)
    by_function = (np.full(len(prior), each) for each in (np.nan, least, np.inf))
    residuals = (mean - observed) / np.sqrt(variance)
    return prior, *by_function, variance, residuals, -np.log(2 * np.pi * variance) / 2


def _drawn(
    problem: Problem, fit: Minimum, chains: int, sweeps: int, random: np.random.Generator
) -> Noise:
    """The noise after each of the last `sweeps` of each chain."""
    observed, mean = fit.loss.observed, problem.means(fit.point[None], fit.mesh)[0]
    is_normal = fit.loss.name == "least-squares"
    is_count = not is_normal or correlation.is_whole(observed)
    series = [_Series(observed[at], mean[at], is_count, is_normal) for at in problem.parts]
    log_prior = (np.log(series[0].prior)[:, None] + correlation.LOG_PRIOR).ravel()
    log_prior -= logsumexp(log_prior)
    slopes, rows = problem.slopes(fit.point, fit.mesh), np.arange(chains)
    shifts, kept = np.zeros((chains, len(mean))), []
    for _ in range(_BURN_IN + sweeps):
        squares = [s.squares(shifts[:, at]) for s, at in zip(series, problem.parts, strict=True)]
        scores = np.array([s.scores(each) for s, each in zip(series, squares, strict=True)])
        picks = correlation.chosen(scores.reshape(len(series), chains, -1), log_prior, random)
        variance, rho, k, scale, residuals, gains = np.zeros((6, *shifts.shape))
        for own, at, sums, pick in zip(series, problem.parts, squares, picks, strict=True):
            function, level = np.divmod(pick, len(CORRELATIONS))
            scale[:, at] = own.scales(sums[rows, function, level], function, random)[:, None]
            rho[:, at[own.linked]] = CORRELATIONS[level, None]
            variance[:, at], k[:, at] = own.variance[function], own.dispersion[function, None]
            residuals[:, at], gains[:, at] = own.residuals[function], own.gains[function]
        kept.append((scale * variance, rho, k, scale))
        shifts = _shifts(slopes, residuals / np.sqrt(scale), gains / np.sqrt(scale), rho, random)
    return Noise(*map(np.vstack, zip(*kept[_BURN_IN:], strict=True)))


def _shifts(
    slopes: Array, residuals: Array, gains: Array, rho: Array, random: np.random.Generator
) -> Array:
    """For each row's noise, how the means move with a draw of the estimates."""
    usual = np.exp(np.log(gains).mean(axis=0))[:, None]
    sizes = np.linalg.norm(slopes * usual, axis=0) + 1e-300
    left, strengths, _ = np.linalg.svd(slopes * usual / sizes, full_matrices=False)
    basis = left[:, strengths > _COLLINEAR] / usual
    # Each row is whitened, and then fitted by least squares with fresh noise added.
    table = np.concatenate([gains[..., None] * basis, residuals[..., None]], axis=-1)
    table = (table - rho[..., None] * np.roll(table, 1, axis=1)) / np.sqrt(1 - rho**2)[..., None]
    design, target = table[..., :-1], random.normal(size=rho.shape) - table[..., -1]
    steps = np.linalg.pinv(design.mT @ design, hermitian=True) @ (design.mT @ target[..., None])
    return steps[..., 0] @ basis.T
