"""How well the data pin down each estimate, and what the user should be warned of.

An interval holds the values that the profile likelihood accepts, under the noise that is typical of
the residuals. That likelihood takes the noise as known and independent, so its usual cutoff of 1.96
would be too low. Each estimate gets the cutoff that holds 95% of its errors over all the plausible
noise, correlated noise included.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf

from episweep_engine import Array

from .correlation import CORRELATIONS, largest_correlation
from .noise import Noise, fit_noise, pseudo_inverse
from .profiles import profile_ends
from .search import Minimum, Problem, refit, search

LEVEL = 0.95
# The thresholds in this file are judgements, between false warnings and missed ones.
# Two estimates are confounded if they are this correlated, and this share of a range is left open.
_CONFOUNDED = 0.95
_WIDE = 0.5
# Minima that differ by this share of some range are different ones.
_APART = 1e-2
# By trial: the cutoffs of another valley are this much higher, since the noise was judged in the
# valley that absorbs most of it.
_FOR_RIVALS = 1.4
OVERDISPERSED = 2


@dataclass(frozen=True)
class Intervals:
    lower: Array
    upper: Array
    warnings: list[str]


def intervals(problem: Problem, minima: list[Minimum]) -> Intervals:
    own = minima[0]
    if own.loss.name == "poisson":
        # The negative binomial includes Poisson counts, and may have valleys that they lack.
        minima = search(problem, replace(own.loss, name="negative-binomial"), is_default=False)
    best, noise = minima[0], fit_noise(problem, minima[0])
    of_means = partial(noise.typical.residuals, best.loss.observed)

    def residuals(points: Array) -> Array:
        means = problem.means(points.reshape(-1, points.shape[-1]), best.mesh)
        return of_means(means).reshape(*points.shape[:-1], -1)

    deviations = np.sqrt(noise.typical.variance)
    inverse, is_blind = pseudo_inverse(problem.slopes(noise.point, best.mesh) / deviations[:, None])
    covariance = inverse @ inverse.T
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    cutoffs = _cutoffs(inverse / deviations / errors[:, None], noise.draws)
    guide = np.where(is_blind[:, None] | is_blind, 0, covariance)
    least = float(np.square(residuals(noise.point)).sum())
    ends = profile_ends(residuals, noise.point, least, guide, cutoffs)
    lower, upper = np.where(is_blind, [[0], [1]], ends)

    def is_outside(point: Array) -> bool:
        return bool(np.maximum(lower - point, point - upper).max() > _APART)

    rivals = []
    for start in filter(is_outside, _distinct([each.point for each in minima])[1:]):
        point = refit(problem, of_means, start, best.mesh)
        if is_outside(point):
            low, high = profile_ends(residuals, point, least, guide, _FOR_RIVALS * cutoffs)
            rivals += [point] if ((low < lower) | (high > upper)).any() else []
            lower, upper = np.fmin(lower, low), np.fmax(upper, high)
    # A loss that weighs the counts badly can put its estimate outside what they accept.
    lower, upper = np.minimum(lower, own.point), np.maximum(upper, own.point)

    partners = np.abs(covariance / np.outer(errors, errors) - np.eye(len(errors))) > _CONFOUNDED
    is_vague = (upper - lower >= 1) | (partners.any(axis=1) & (upper - lower > _WIDE))
    warnings = _of_estimates(problem, own, is_vague, rivals) + _of_scatter(problem, own)
    fitted, variances = problem.means(noise.point[None], best.mesh)[0], noise.typical.variance
    warnings += misfit(largest_correlation(best.loss.observed, fitted, variances, problem.parts))
    return Intervals(problem.values(lower), problem.values(upper), warnings)


def _cutoffs(weights: Array, draws: Noise) -> Array:
    """For each estimate, whose error is a row of `weights` times the errors of the observations,
    the size that holds `LEVEL` of that error over all the draws of the noise."""
    variances, carried = np.zeros((2, len(draws.variance), len(weights)))
    for weight, variance, rho in zip(weights.T, draws.variance.T, draws.correlation.T, strict=True):
        term = np.sqrt(variance)[:, None] * weight
        carried *= rho[:, None]
        variances += term * (term + 2 * carried)
        carried += term

    def surplus(cutoff: float, errors: Array) -> float:
        return erf(cutoff / errors / np.sqrt(2)).mean() - LEVEL

    columns = np.sqrt(np.maximum(variances, 1e-12)).T
    return np.array([brentq(surplus, 0, 3 * each.max(), (each,)) for each in columns])


def _distinct(points: list[Array]) -> list[Array]:
    kept: list[Array] = []
    for point in points:
        if all(np.abs(point - each).max() > _APART for each in kept):
            kept.append(point)
    return kept


def _of_estimates(
    problem: Problem, best: Minimum, is_vague: Array, rivals: list[Array]
) -> list[str]:
    names, warnings = np.array(problem.names), []
    if is_vague.any():
        what = "cannot tell apart" if is_vague.sum() > 1 else "say little about"
        warnings.append(
            f"The data {what} {', '.join(names[is_vague])}: other values fit as well. "
            "Fix one through `inputs`, or observe another series."
        )
    is_at_end = ~is_vague & (np.minimum(best.point, 1 - best.point) < 1e-5)
    if is_at_end.any():
        warnings.append(
            f"The estimate of {', '.join(names[is_at_end])} is at an end of its range, where its "
            "interval is cut. Unless it cannot lie beyond that, widen the range."
        )
    for rival in rivals[:1]:
        other = zip(names, problem.values(rival), strict=True)
        listed = ", ".join(f"{name} = {value:.4g}" for name, value in other)
        warnings.append(
            f"The data cannot tell this fit from another, at {listed}. The intervals span both."
        )
    if not best.converged:
        warnings.append("The search stopped before it settled. Narrow the ranges of `estimate`.")
    return warnings


def _of_scatter(problem: Problem, best: Minimum) -> list[str]:
    mean, size = problem.means(best.point[None], best.mesh)[0], len(problem.names)
    squares = np.square(best.loss.observed - mean) / best.loss.variance(mean, size)
    spread = squares.sum() / (len(mean) - size)
    if best.loss.name != "poisson" or spread <= OVERDISPERSED:
        return []
    return [
        f"The counts scatter {spread:.3g} times as much as Poisson counts, and the intervals "
        'allow for that. For better estimates, use loss="negative-binomial".'
    ]


def misfit(correlation: float) -> list[str]:
    """A warning, if neighbouring residuals are more correlated than noise is taken to be."""
    if correlation <= CORRELATIONS[-1]:
        return []
    return [
        f"The counts lie on one side of the curve for runs (a correlation of {correlation:.2f} "
        "between neighbours), which is more than the intervals allow for. The model misses part "
        "of their course, or they are running totals."
    ]
