"""JAX, batched by hand: each state is an array over cases, and time is a `lax.scan`."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp

from .equations import HORIZON, adjoint_rates, control_law
from .equations import rates as _rates

jax.config.update("jax_enable_x64", True)


def _rk4(rates, x, h):
    """`rates` takes the states and the fraction of the step."""

    def moved(by, slopes):
        return tuple(value + by * slope for value, slope in zip(x, slopes, strict=True))

    k1 = rates(x, 0.0)
    k2 = rates(moved(h / 2, k1), 0.5)
    k3 = rates(moved(h / 2, k2), 0.5)
    k4 = rates(moved(h, k3), 1.0)
    return moved(h / 6, [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)])


def _between(start, end, fraction):
    return tuple(a + fraction * (b - a) for a, b in zip(start, end, strict=True))


def _with_integrals(starts):
    return (*starts, *[jnp.zeros_like(starts[0])] * 2)


@partial(jax.jit, static_argnames="steps")
def simulate(starts, parameters, controls, steps):
    """The cost, the infections, the final R and the highest I at a node, by row and case."""
    u, q = tuple(controls), tuple(parameters)

    def step(carried, _):
        x = _rk4(lambda x, _: _rates(x, u, q), carried[0], HORIZON / steps)
        return (x, jnp.maximum(carried[1], x[3])), None

    (x, peak), _ = jax.lax.scan(step, (_with_integrals(starts), starts[3]), length=steps)
    return jnp.stack([x[6], x[7], x[5], peak])


@jax.jit
def adaptive(starts, parameters, controls):
    """The cost by diffrax's Tsit5 at a relative tolerance of 1e-6, mapped over cases."""

    def one(x, q, u):
        term = diffrax.ODETerm(lambda t, x, _: _rates(x, tuple(u), tuple(q)))
        control = diffrax.PIDController(rtol=1e-6, atol=1e-9)
        span = 0.0, HORIZON, None
        solved = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), *span, _with_integrals(x), stepsize_controller=control
        )
        return solved.ys[6][0]

    return jax.vmap(one, in_axes=1)(starts, parameters, controls)


@partial(jax.jit, static_argnames="steps")
def averaged_sweep(starts, parameters, uppers, steps, tolerance, most_passes, weight):
    """The costs, once every case of the batch has settled.

    The adjoint is written by hand, which is many times faster than `jax.grad` of the scan.
    """
    q, h = tuple(parameters), HORIZON / steps

    def forward(x, ends):
        return _rk4(lambda x, at: _rates(x, _between(*ends, at), q), x, h), x[:6]

    def backward(carried, step):
        (a, x_end), (x, u, u_end) = carried, step
        a = _rk4(
            lambda a, at: adjoint_rates(a, _between(x_end, x, at), _between(u_end, u, at), q), a, h
        )
        return (a, x), jnp.clip(jnp.stack(control_law(a, x, q)), 0, uppers)

    def sweep(carried):
        u, _, _, passes = carried
        x, path = jax.lax.scan(forward, _with_integrals(starts), (u[:-1], u[1:]))
        at_end = tuple(jnp.zeros_like(starts)), x[:6]
        _, law = jax.lax.scan(backward, at_end, (path, u[:-1], u[1:]), reverse=True)
        gap = jnp.concatenate([law, jnp.zeros_like(law[:1])]) - u
        settled = jnp.all((gap * gap).sum(0) <= tolerance**2 * (u * u).sum(0))
        return u + weight * gap, x[6], settled, passes + 1

    first = jnp.broadcast_to(uppers / 2, (steps + 1, *uppers.shape)), starts[0], False, 0
    return jax.lax.while_loop(lambda c: ~c[2] & (c[3] < most_passes), sweep, first)[1]
