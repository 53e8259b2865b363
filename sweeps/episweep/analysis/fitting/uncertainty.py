"""How far the truth may lie from each estimate, given how the counts scatter.

A loss that weighs the counts wrongly still finds the curve, but its own curvature says little of
its error. So the model is fitted again by weighted least squares, under each of a set of plausible
variances. Linearised there, each gives a normal distribution for the inputs, and an interval is the
narrowest about the estimate that holds the stated share of their mixture.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from episweep_engine import Array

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


@dataclass(frozen=True)
class Uncertainty:
    reach: Array
    """Of each interval, on the scale searched, where 1 is the whole range."""
    correlation: Array
    persistence: float
    """The largest correlation of a series' residuals with their neighbours, beyond chance."""


def uncertainty(problem: Problem, best: Minimum) -> Uncertainty:
    observed, point = best.loss.observed, best.point
    series = np.nonzero(problem.seen)[0]
    parts = [np.flatnonzero(series == each) for each in np.unique(series)]
    random = np.random.default_rng(0)
    grid = (np.arange(_DRAWS) + 0.5) / _DRAWS
    quantiles = [np.column_stack([random.permutation(grid) for _ in "ab"]) for _ in parts]
    is_free = best.loss.name == "least-squares"
    mean = problem.means(point[None], best.steps)[0]
    usual, drawn = best.loss.variance(mean, len(point)), np.empty((_DRAWS, len(mean)))
    for rounds_left in reversed(range(_ROUNDS)):
        slopes, residuals = problem.slopes(point, best.steps), observed - mean
        scores = slopes / np.sqrt(usual)[:, None]
        leverage = np.einsum("ij,ji->i", scores, _inverse(scores)[0])
        for part, own in zip(parts, quantiles, strict=True):
            is_count = not is_free or (observed[part] == np.abs(observed[part].round())).all()
            freedom = np.clip(1 - leverage[part], 0, 1)
            drawn[:, part] = variances(residuals[part], mean[part], freedom, own, is_count, is_free)
        usual = np.exp(np.log(drawn).mean(axis=0))
        if not rounds_left:
            break
        point = descend_weighted(problem, observed, usual, point, best.steps)
        mean = problem.means(point[None], best.steps)[0]
    inverse, blind = _inverse(slopes / np.sqrt(usual)[:, None])
    covariance = inverse @ inverse.T
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    offsets, errors = np.empty((2, _DRAWS, len(point)))
    for k, scale in enumerate(np.sqrt(drawn)):
        inverse = _inverse(slopes / scale[:, None])[0]
        offsets[k], errors[k] = inverse @ (residuals / scale), np.linalg.norm(inverse, axis=1)
    distances = _holding(point - best.point + offsets, np.maximum(errors, 1e-150))
    persistence = max(_persistence(residuals[at], usual[at], observed[at]) for at in parts)
    # Errors that carry over from one count to the next, at this rate, add up by this much more.
    distances *= np.sqrt((1 + persistence) / (1 - persistence))
    return Uncertainty(
        np.where(blind, 1, distances),
        covariance / np.outer(spread, spread),
        persistence,
    )


def _inverse(scores: Array) -> tuple[Array, Array]:
    """The pseudo-inverse, and the estimates that can move and leave the curve be."""
    sizes = np.linalg.norm(scores, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    left, strengths, blends = np.linalg.svd(scores / sizes, full_matrices=False)
    firm = strengths > _COLLINEAR
    blind = np.linalg.norm(blends[~firm], axis=0) > 1e-2
    return (blends[firm] / sizes).T / strengths[firm] @ left[:, firm].T, blind


def _persistence(residuals: Array, variances: Array, observed: Array) -> float:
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
