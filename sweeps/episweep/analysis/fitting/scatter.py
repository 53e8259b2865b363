"""How a series scatters about its mean: the variances that its residuals leave plausible.

Counts scatter more where they are large, whatever loss they were fitted by. The candidates here are
a constant variance, and variances that grow as a Poisson or a negative binomial count's do, at any
scale. Each is weighed by the normal likelihood of the residuals, less the freedom that the fit has
used: the pseudo-likelihood of Carroll and Ruppert (1988), Transformation and Weighting in
Regression.
"""

from itertools import product

import numpy as np
from scipy import stats
from scipy.special import gammaln

from episweep_engine import Array

# The grids and the prior weights in this file are by trial, on simulated outbreaks.
# A variance is floor + m + square * m^2, where m is the mean over the largest mean.
_FLOORS = (1e-4, 1e-3, 1e-2, 1e-1)
_SQUARES = (0, 1, 3, 10, 30, 100, 300, 3000)
# The negative binomial's k.
_DISPERSIONS = np.geomspace(0.3, 1e4, 20)
# A mean below this is given this variance, since so small a count is far from normal.
_LEAST_COUNT = 0.5
# The width, in logarithms, over which a scale is spread before the data are seen.
_SCALES = 5
# Counts with over this many times Poisson's variance are skewed, which the normal likelihood does
# not see, and their variance is raised by this factor.
_SKEWED = 2
_FOR_SKEW = 1.2


def variances(
    residuals: Array, mean: Array, freedom: Array, quantiles: Array, is_count: bool, is_free: bool
) -> tuple[Array, float]:
    """A row of variances for each pair of `quantiles`, and the residuals' log-likelihood over all.

    `freedom` is 1 less each point's leverage.
    `is_count` allows the variances of counts as they stand, and `is_free` those below Poisson's.
    """
    size = np.abs(mean)
    top = size.max() or 1.0
    m, count = size / top, max(freedom.sum(), 1)
    shapes = [floor + m + square * m * m for floor, square in product(_FLOORS, _SQUARES)]
    priors = [(3 if square == 0 else 1) / 40 for _, square in product(_FLOORS, _SQUARES)]
    if is_free:
        shapes, priors = [np.ones(len(m)), *shapes], [3.0, *priors]
    table = np.array(shapes)
    # With the scale integrated out, its posterior is a sum of squares over a chi-squared variable.
    sums = np.maximum((residuals**2 / table).sum(axis=1), 1e-200)
    scores = np.log(priors) - np.log(table) @ freedom / 2 - count / 2 * np.log(sums / 2)
    scores += gammaln(count / 2) - np.log(_SCALES)
    if not is_free:
        scores += stats.chi2.logcdf(sums / top, count)
    if is_count:
        least = np.maximum(size, _LEAST_COUNT)
        fixed = np.array([least, *(least + size * size / k for k in _DISPERSIONS)])
        prior = np.append(3 if is_free else 0.5, np.full(len(_DISPERSIONS), 1 / len(_DISPERSIONS)))
        likelihood = -(np.log(fixed) @ freedom + (residuals**2 / fixed).sum(axis=1)) / 2
        table, scores = np.vstack([table, fixed]), np.append(scores, np.log(prior) + likelihood)
    weights = np.cumsum(np.exp(scores - scores.max()))
    chosen = np.searchsorted(weights, quantiles[:, 0] * weights[-1])
    drawn = table[chosen]
    is_scaled = chosen < len(sums)
    own = sums[chosen[is_scaled]]
    most = 1 if is_free else stats.chi2.cdf(own / top, count)
    drawn[is_scaled] *= (own / stats.chi2.ppf(quantiles[is_scaled, 1] * most, count))[:, None]
    if is_count:
        is_skewed = (drawn.max(axis=1) > _SKEWED * top) & ~((chosen == 0) & is_free)
        drawn[is_skewed] *= _FOR_SKEW
    return drawn, float(scores.max() + np.log(weights[-1]))
