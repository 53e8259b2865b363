"""The SEIR of `age_model` as arrays by group and case, with a matrix product for its contacts.

Each solver is RK4 on even steps, and returns the cost of every case.
"""

from functools import partial

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

HORIZON = 120.0
# The states at the start. R follows from the others, so the rivals are spared it.
START = (990.0, 0.0, 10.0)
GROUP_SIZE = 1000.0


def _rates(x, contact, beta, sigma, gamma):
    S, E, I, _ = x
    infections, onsets = beta * (contact @ I) * S, sigma * E
    return -infections, infections - onsets, onsets - gamma * I, I


def _step(x, h, *given):
    def moved(by, slopes):
        return [value + by * slope for value, slope in zip(x, slopes, strict=True)]

    k1 = _rates(x, *given)
    k2 = _rates(moved(h / 2, k1), *given)
    k3 = _rates(moved(h / 2, k2), *given)
    k4 = _rates(moved(h, k3), *given)
    return moved(h / 6, [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)])


def _start(library, contact, beta):
    return [library.full((len(contact), len(beta)), each, beta.dtype) for each in (*START, 0)]


def by_numpy(contact, beta, sigma, gamma, steps):
    x = _start(np, contact, beta)
    for _ in range(steps):
        x = _step(x, HORIZON / steps, contact, beta, sigma, gamma)
    return x[3].sum(axis=0)


@partial(jax.jit, static_argnames="steps")
def by_jax(contact, beta, sigma, gamma, steps):
    def step(x, _):
        return _step(x, HORIZON / steps, contact, beta, sigma, gamma), None

    return jax.lax.scan(step, _start(jax.numpy, contact, beta), length=steps)[0][3].sum(axis=0)


def make_batched(contact, cases, solve, steps, size, real):
    """A run of these cases, `size` at a time, since small batches stay in the cache."""
    contact = (contact / GROUP_SIZE).astype(real)
    columns = [cases[name].astype(real).reshape(-1, size) for name in ("beta", "sigma", "gamma")]
    return lambda: {
        "cost": np.concatenate(
            [solve(contact, *each, steps) for each in zip(*columns, strict=True)]
        )
    }
