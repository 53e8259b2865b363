"""How far the truth may lie from each estimate, given how the counts scatter.

A loss that weighs the counts wrongly still finds the curve, but its own curvature says little of
its error. So the model is fitted again by weighted least squares, under each of a set of plausible
variances. Each gives a normal distribution along an input's profile, and an interval reaches
equally far along it on both sides of the estimate, until it holds the stated share of their
mixture. It then stretches to any other minimum that the weighted counts cannot rule out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from episweep_engine import Array

from .profiles import Profiles
from .scatter import variances
from .search import Minimum, Problem, descend_weighted

LEVEL = 0.95
# The curve's response to some blend of estimates, against each one's own. A judgement: below it,
# the error of the differences would set the interval.
_COLLINEAR = 1e-6
# Judgements: variances enough for an interval to about 1%, and rounds enough to settle the weights.
_DRAWS = 128
_ROUNDS = 4
_HALVINGS = 40
# Standard errors by which residuals must run together. A judgement: by chance in one fit of 100.
_BEYOND_CHANCE = 2.3
# Residuals below this share of the counts are those of rounding or of the integrator. A judgement.
_EXACT = 1e-3
# Judgements, of time against a missed rival. One is apart by this share of some range, and its
# residuals are at most so many times the best fit's, in squares.
_APART = 1e-2
_WORSE = 10
_MOST_RIVALS = 3
# The log-likelihood by which a rival must lose. By trial: 2 would do for neighbours, but a distant
# valley wins by that much in one series of 12.
_RULED_OUT = 4


@dataclass(frozen=True)
class Uncertainty:
    lower: Array
    upper: Array
    """On the scale searched, from 0 to 1."""
    correlation: Array
    persistence: float
    """The largest correlation of a series' residuals with their neighbours, beyond chance."""
    rivals: list[Array]
    """Other minima that fit as well."""


def uncertainty(problem: Problem, minima: list[Minimum]) -> Uncertainty:
    best = _WeightedFit(problem, minima[0], minima[0].point)
    lower, upper = best.interval(minima[0].point)
    tried, rivals = [minima[0].point, best.point], []

    def is_outside(point: Array) -> bool:
        return bool(np.maximum(lower - point, point - upper).max() > _APART)

    for point in filter(is_outside, [*best.dips, *(each.point for each in minima[1:])]):
        is_new = all(np.abs(point - each).max() > _APART for each in tried)
        if not is_new or len(tried) >= 2 + _MOST_RIVALS:
            continue
        means = problem.means(np.array([minima[0].point, point]), minima[0].mesh)
        squares = np.square(minima[0].loss.residuals(means)).sum(axis=1)
        if squares[1] <= _WORSE * squares[0] or any(point is each for each in best.dips):
            tried.append(point)
            fit = _WeightedFit(problem, minima[0], point)
            if is_outside(fit.point) and fit.evidence > best.evidence - _RULED_OUT:
                low, high = fit.interval(fit.point)
                lower, upper = np.minimum(lower, low), np.maximum(upper, high)
                rivals.append(fit.point)
    correlation = best.covariance / np.outer(best.spread, best.spread)
    return Uncertainty(lower, upper, correlation, best.persistence, rivals)


class _WeightedFit:
    """The minimum nearest to `point`, for the data of `start`, with weights found in turn."""

    def __init__(self, problem: Problem, start: Minimum, point: Array) -> None:
        self._problem, self._mesh, self.point = problem, start.mesh, point
        self._observed = observed = start.loss.observed
        series = np.nonzero(problem.seen)[0]
        parts = [np.flatnonzero(series == each) for each in np.unique(series)]
        random, grid = np.random.default_rng(0), (np.arange(_DRAWS) + 0.5) / _DRAWS
        quantiles = [np.column_stack([random.permutation(grid) for _ in "ab"]) for _ in parts]
        is_free = start.loss.name == "least-squares"
        mean = problem.means(self.point[None], start.mesh)[0]
        usual, drawn = start.loss.variance(mean, len(self.point)), np.empty((_DRAWS, len(mean)))
        for done in range(_ROUNDS):
            if done:
                self.point = descend_weighted(problem, observed, usual, self.point, start.mesh)
                mean = problem.means(self.point[None], start.mesh)[0]
            slopes, residuals = problem.slopes(self.point, start.mesh), observed - mean
            scores = slopes / np.sqrt(usual)[:, None]
            freedom = np.clip(1 - np.einsum("ij,ji->i", scores, _inverse(scores)[0]), 0, 1)
            self.evidence = 0.0
            for at, own in zip(parts, quantiles, strict=True):
                is_count = not is_free or (observed[at] == np.abs(observed[at].round())).all()
                drawn[:, at], evidence = variances(
                    residuals[at], mean[at], freedom[at], own, is_count, is_free
                )
                self.evidence += evidence
            usual = np.exp(np.log(drawn).mean(axis=0))
        # Minima are compared by their likelihoods at the fit, with no allowance for freedom.
        self.evidence -= (1 - freedom) @ np.log(usual) / 2
        self._usual, self._drawn, self._slopes, self._residuals = usual, drawn, slopes, residuals
        inverse, self._blind = _inverse(slopes / np.sqrt(usual)[:, None])
        self.dips: list[Array] = []
        self.covariance = inverse @ inverse.T
        self.spread = np.sqrt(np.maximum(np.diag(self.covariance), 1e-300))
        self.persistence = max(
            persistence_of(residuals[at], usual[at], observed[at]) for at in parts
        )

    def interval(self, centre: Array) -> Array:
        """The lower ends and the upper. Distances here are in standard errors along a profile."""
        offsets, errors = np.empty((2, _DRAWS, len(centre)))
        for k, scale in enumerate(np.sqrt(self._drawn)):
            inverse = _inverse(self._slopes / scale[:, None])[0] / self.spread[:, None]
            offsets[k] = inverse @ (self._residuals / scale)
            errors[k] = np.maximum(np.linalg.norm(inverse, axis=1), 1e-150)
        # Errors that carry over from one count to the next, at this rate, add up by this much more.
        errors *= np.sqrt((1 + self.persistence) / (1 - self.persistence))
        profiles = Profiles(self._problem, self._observed, self._usual, self.point, self._mesh)
        tables = profiles.tables(np.where(self._blind[:, None] | self._blind, 0, self.covariance))
        self.dips = list(profiles.dips.values())
        middles = np.array([np.interp(at, *each) for at, each in zip(centre, tables, strict=True)])
        distances = _holding(offsets - middles, errors)
        ends = [
            np.interp([middle - distance, middle + distance], roots, values)
            for middle, distance, (values, roots) in zip(middles, distances, tables, strict=True)
        ]
        return np.where(self._blind, [[0], [1]], np.clip(ends, 0, 1).T)


def _inverse(scores: Array) -> tuple[Array, Array]:
    """The pseudo-inverse, and the estimates that can move and leave the curve be."""
    sizes = np.linalg.norm(scores, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    left, strengths, blends = np.linalg.svd(scores / sizes, full_matrices=False)
    firm = strengths > _COLLINEAR
    blind = np.linalg.norm(blends[~firm], axis=0) > 1e-2
    return (blends[firm] / sizes).T / strengths[firm] @ left[:, firm].T, blind


def persistence_of(residuals: Array, variances: Array, observed: Array) -> float:
    if np.linalg.norm(residuals) <= _EXACT * np.linalg.norm(observed):
        return 0.0
    # Where less than one case is expected, counts of 0 lie on one side of any curve.
    is_faint = (observed - residuals < 1) & (observed == observed.round())
    scores = (residuals / np.sqrt(variances))[~is_faint]
    products = scores[1:] * scores[:-1]
    is_real = products.sum() > _BEYOND_CHANCE * np.linalg.norm(products)
    return float(products.sum() / (scores @ scores)) if is_real else 0.0


def _holding(offsets: Array, errors: Array) -> Array:
    """The distance from 0 that holds `LEVEL` of an even mixture of normal distributions."""
    low, high = np.zeros(offsets.shape[1]), (np.abs(offsets) + 3 * errors).max(axis=0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        held = (ndtr((middle - offsets) / errors) - ndtr((-middle - offsets) / errors)).mean(axis=0)
        low, high = np.where(held < LEVEL, middle, low), np.where(held < LEVEL, high, middle)
    return high
