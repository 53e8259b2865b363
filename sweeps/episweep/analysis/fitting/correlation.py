"""Errors that carry over from one observation to the next: a first-order autoregression.

Thirty residuals say little about their correlation, so it is never fixed at an estimate. Each
likelihood is averaged over a grid of correlations instead, under a prior.
"""

import numpy as np

from episweep_engine import Array

# The highest adds more to an error than a rolling mean of seven reports does. Beyond it, a short
# series cannot tell noise from a curve of the wrong shape.
CORRELATIONS = np.array([0, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8])
# By trial, with `bench.coverage`. More weight at 0 narrows the intervals of independent errors,
# and lowers the coverage of correlated ones.
LOG_PRIOR = np.log([0.45, 0.02, 0.05, 0.1, 0.16, 0.14, 0.08])
# A judgement: the odds, before the data are seen, that all series have the same noise.
_ODDS_OF_SHARED = 9
# Counts with under this share of Poisson's variance are given all of it, which already allows for a
# correlation of 0.6. Their small residuals would pass for a far higher one.
_UNDERDISPERSED = 0.25
# Standard errors by which residuals must run together. A judgement: by chance in one fit of 100.
_BEYOND_CHANCE = 2.3
# A judgement: residuals below this share of the counts are those of rounding or of the integrator.
_EXACT = 1e-3


def is_whole(observed: Array) -> bool:
    """Whether all values are whole numbers from 0 up, as counts are."""
    return bool((observed == np.abs(observed.round())).all())


class Neighbours:
    """The observations of one series that show its noise, and the pairs that show a correlation.

    Where less than one case is expected, zeros follow any curve closely and from one side, whatever
    the noise is, so they are left out. For a rate or a share, the smallest value above zero stands
    for one case.
    """

    def __init__(self, observed: Array, fitted: Array, is_count: bool) -> None:
        sizes = np.abs(observed)
        one_case = 1.0 if is_whole(sizes) else sizes[sizes > 0].min()
        is_clear = (np.abs(fitted) >= one_case) | sizes.all()
        self.used = np.flatnonzero(is_clear | (sizes > 0))
        self.count = max(len(self.used), 1)
        if is_count:
            scatter = (np.square(observed - fitted) / np.maximum(fitted, 1))[self.used].sum()
            is_clear &= scatter >= _UNDERDISPERSED * self.count
        self.linked = np.flatnonzero(is_clear[1:] & is_clear[:-1]) + 1
        """The positions whose error may follow the one before."""
        self.log_determinants = len(self.linked) * np.log1p(-(CORRELATIONS**2))

    def added_to(self, residuals: Array) -> Array:
        """What each correlation, along a new last axis, adds to the sum of squared residuals."""
        now, before = residuals[..., self.linked], residuals[..., self.linked - 1]
        return added_squares((now * now + before * before).sum(-1), (now * before).sum(-1))


def largest_correlation(
    observed: Array, fitted: Array, variances: Array, parts: list[Array]
) -> float:
    """Of any series' residuals with their neighbours, if it is beyond chance; or else 0."""
    if np.linalg.norm(observed - fitted) <= _EXACT * np.linalg.norm(observed):
        return 0.0
    found = [0.0]
    for at in parts:
        neighbours = Neighbours(observed[at], fitted[at], False)
        residuals = (observed - fitted)[at] / np.sqrt(variances[at])
        products = residuals[neighbours.linked] * residuals[neighbours.linked - 1]
        if products.sum() > _BEYOND_CHANCE * np.linalg.norm(products):
            found.append(float(products.sum() / np.square(residuals[neighbours.used]).sum()))
    return max(found)


def added_squares(squares: Array, products: Array) -> Array:
    """`Neighbours.added_to`, from the linked pairs' sums of both squares and of products."""
    rho = CORRELATIONS
    return (rho**2 * squares[..., None] - 2 * rho * products[..., None]) / (1 - rho**2)


def averaged(scores: Array, log_prior: Array) -> Array:
    """The log-likelihood of all series, from `scores` by series, row and candidate noise.

    Either all series have the same candidate, or each has its own.
    """
    if len(scores) == 1:
        return _log_sum_exp(scores[0] + log_prior)
    return np.logaddexp(*_shared_and_apart(scores, log_prior)) - np.log(1 + _ODDS_OF_SHARED)


def chosen(scores: Array, log_prior: Array, random: np.random.Generator) -> Array:
    """By series and row, a candidate drawn by its share of `averaged`."""
    if len(scores) > 1:
        shared, apart = _shared_and_apart(scores, log_prior)
        is_shared = random.logistic(size=len(shared)) < shared - apart
        together = chosen(scores.sum(axis=0, keepdims=True), log_prior, random)
        alone = np.vstack([chosen(each[None], log_prior, random) for each in scores])
        return np.where(is_shared, together, alone)
    logs = scores + log_prior
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    marks = stratified(scores.shape[1], random)[:, None] * weights[..., -1:]
    return (weights < marks).sum(axis=-1)


def stratified(count: int, random: np.random.Generator) -> Array:
    """Uniform numbers, one from each of `count` equal slices, in random order."""
    return (random.permutation(count) + random.random(count)) / count


def _log_sum_exp(logs: Array) -> Array:
    """Over the last axis. SciPy's takes several times as long, and this runs for every draw."""
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


def _shared_and_apart(scores: Array, log_prior: Array) -> tuple[Array, Array]:
    shared = _log_sum_exp(scores.sum(axis=0) + log_prior)
    return shared + np.log(_ODDS_OF_SHARED), _log_sum_exp(scores + log_prior).sum(axis=0)
