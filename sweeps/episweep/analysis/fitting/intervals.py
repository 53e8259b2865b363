"""How well the data pin down each estimate, and what the user should be warned of."""

from dataclasses import dataclass

import numpy as np

from episweep_engine import Array

from .search import Minimum, Problem
from .uncertainty import uncertainty

# The thresholds in this file are judgements, between false warnings and missed ones.
_CORRELATED = 0.95
_WIDE = 0.25  # of an estimate's range
OVERDISPERSED = 2
_PERSISTENT = 0.6


@dataclass(frozen=True)
class Intervals:
    lower: Array
    upper: Array
    warnings: list[str]


def intervals(problem: Problem, minima: list[Minimum]) -> Intervals:
    best, names = minima[0], np.array(problem.names)
    mean = problem.means(best.point[None], best.mesh)[0]
    variance = best.loss.variance(mean, len(names))
    freedom = len(mean) - len(names)
    found = uncertainty(problem, minima)
    lower, upper, correlation = found.lower, found.upper, found.correlation
    reach = (upper - lower) / 2

    warnings = []
    partnered = (np.abs(correlation - np.eye(len(names))) > _CORRELATED).any(axis=1)
    if (vague := (2 * reach >= 1) | (partnered & (2 * reach > _WIDE))).any():
        what = "cannot tell apart" if vague.sum() > 1 else "say little about"
        warnings.append(
            f"The data {what} {', '.join(names[vague])}: other values fit as well. "
            "Fix one through `inputs`, or observe another series."
        )
    if (edge := ~vague & (np.minimum(best.point, 1 - best.point) < 1e-5)).any():
        warnings.append(
            f"The estimate of {', '.join(names[edge])} is at an end of its range, so the "
            "intervals do not hold. Widen the range."
        )
    for rival in found.rivals[:1]:
        other = zip(names, problem.values(rival), strict=True)
        listed = ", ".join(f"{name} = {value:.4g}" for name, value in other)
        warnings.append(
            f"The data cannot tell this fit from another, at {listed}. The intervals span both."
        )
    spread = np.sum(np.square(best.loss.observed - mean) / variance) / freedom
    if best.loss.name == "poisson" and spread > OVERDISPERSED:
        warnings.append(
            f"The counts scatter {spread:.3g} times as much as Poisson counts, and the intervals "
            'allow for that. For better estimates, use loss="negative-binomial".'
        )
    warnings += misfit(found.persistence)
    if not best.converged:
        warnings.append("The search stopped before it settled. Narrow the ranges of `estimate`.")
    return Intervals(problem.values(lower), problem.values(upper), warnings)


def misfit(persistence: float) -> list[str]:
    """A warning, if neighbouring residuals are this correlated."""
    return [
        f"The counts lie on one side of the curve for runs (a correlation of {persistence:.2f} "
        "between neighbours), so the intervals may not hold. The model misses part of their "
        "course, or they are running totals or averages."
    ] * (persistence > _PERSISTENT)
