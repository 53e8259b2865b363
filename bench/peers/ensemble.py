"""emcee on a numba likelihood for the Niamey counts, with every advantage that we can give it."""

import emcee
import numba
import numpy as np

# The fewest at which the log-likelihood near its top is right to 0.05.
_STEPS_IN_A_WEEK = 3
_WALKERS, _BURN_IN = 512, 60


@numba.njit(fastmath=True, error_model="numpy")
def _log_density(logs, counts, low, high):
    """Of the logs of beta, S_0 and I_0. The loop over walkers is innermost, so it vectorises."""
    rate, s, i = np.exp(logs[:, 0]) / 750000, np.exp(logs[:, 1]), np.exp(logs[:, 2])
    total, h = logs.sum(axis=1), 1 / _STEPS_IN_A_WEEK
    for count in counts:
        before = s.copy()
        for _ in range(_STEPS_IN_A_WEEK):
            for k in range(len(s)):
                a1 = rate[k] * s[k] * i[k]
                i2 = i[k] + h / 2 * (a1 - 0.5 * i[k])
                a2 = rate[k] * (s[k] - h / 2 * a1) * i2
                i3 = i[k] + h / 2 * (a2 - 0.5 * i2)
                a3 = rate[k] * (s[k] - h / 2 * a2) * i3
                i4 = i[k] + h * (a3 - 0.5 * i3)
                new = h / 6 * (a1 + 2 * a2 + 2 * a3 + rate[k] * (s[k] - h * a3) * i4)
                s[k] -= new
                i[k] += new - h / 12 * (i[k] + 2 * i2 + 2 * i3 + i4)
        for k in range(len(s)):
            mean = max(before[k] - s[k], 1e-10)
            total[k] += count * np.log(mean) - mean
    for k in range(len(s)):
        if (logs[k] < low).any() or (logs[k] > high).any():
            total[k] = -1e300
    return total


def draws(counts, ranges, best, steps):
    """From a small ball at the `best` fit: the chains after their burn-in, by step and walker."""
    random = np.random.RandomState(0)
    start = np.log(best) + 3e-3 * random.normal(size=(_WALKERS, 3))
    arguments = counts, *np.log(np.array(ranges).T.copy())
    sampler = emcee.EnsembleSampler(
        _WALKERS, 3, _log_density, args=arguments, vectorize=True, moves=emcee.moves.DEMove()
    )
    sampler.run_mcmc(emcee.State(start, random_state=random.get_state()), _BURN_IN + steps)
    return np.exp(sampler.get_chain(discard=_BURN_IN))


def autocorrelation_time(chains):
    return emcee.autocorr.integrated_time(chains, tol=0).max()
