"""The losses of a fit. Each is a sum of squared residuals plus a term of the data alone.

For Poisson and negative binomial counts these are the deviance residuals of McCullagh and Nelder
(1989), Generalized Linear Models, 2nd ed., so a least-squares solver maximises the likelihood. The
dispersion is fitted in turn with the means, and not jointly.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, gammaln, xlogy

from episweep_engine import Array

LossName = Literal["least-squares", "poisson", "negative-binomial"]
LOSSES = get_args(LossName)
# A judgement: from far more scatter than real counts have to so little that they are Poisson.
DISPERSIONS = (1e-2, 1e7)
# An expected count of zero would make any reported case infinitely unlikely. The size is a
# judgement: too small to move a fit.
_LEAST_MEAN = 1e-10


@dataclass(frozen=True)
class Loss:
    name: LossName
    observed: Array
    dispersion: float | Array = 5.0
    """The negative binomial's k: a count's variance is mean + mean^2 / k. The default is a
    judgement, of moderate scatter, and is only where the search starts. For `value`, a column may
    have one for each row."""

    def value(self, mean: Array) -> Array:
        """The sum of squares, or the negative log-likelihood with its constants, of each row."""
        return self.terms(mean).sum(axis=-1)

    def terms(self, mean: Array) -> Array:
        """What each observation adds to `value`."""
        y, k = self.observed, self.dispersion
        if self.name == "least-squares":
            return np.square(mean - y)
        mean = _positive(mean)
        if self.name == "poisson":
            return mean - xlogy(y, mean) + gammaln(y + 1)
        ways = betaln(k, y + 1) + np.log(k + y)
        return ways + k * np.log1p(mean / k) + y * np.log1p(k / mean)

    def residuals(self, mean: Array) -> Array:
        """Differences, or for counts the signed roots of the deviances."""
        y, k = self.observed, self.dispersion
        if self.name == "least-squares":
            return mean - y
        mean = _positive(mean)
        rest = mean - y if self.name == "poisson" else (y + k) * np.log1p((mean - y) / (y + k))
        return np.sign(mean - y) * np.sqrt(2 * np.maximum(xlogy(y, y / mean) + rest, 0))

    def variance(self, mean: Array, estimates: int) -> Array:
        """Of each observation about its fitted mean."""
        if self.name == "least-squares":
            return np.full(len(mean), max(self.value(mean) / (len(mean) - estimates), 1e-200))
        mean = _positive(mean)
        return mean if self.name == "poisson" else mean + mean * mean / self.dispersion

    def tuned(self, mean: Array) -> "Loss":
        """This loss with the dispersion, if it has one, that suits `mean` best."""
        if self.name != "negative-binomial":
            return self
        best = minimize_scalar(
            lambda log_k: Loss(self.name, self.observed, np.exp(log_k)).value(mean),
            bounds=np.log(DISPERSIONS),
            options={"xatol": 1e-7},
        )
        return Loss(self.name, self.observed, float(np.exp(best.x)))


def _positive(mean: Array) -> Array:
    return np.maximum(mean, 0) + _LEAST_MEAN
