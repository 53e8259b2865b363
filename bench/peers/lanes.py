"""Plain numba with the loop over cases innermost, so that LLVM vectorises it.

A row of an array holds each quantity for `LANES` cases in turn. The adjoint is written by hand.
"""

import numba
import numpy as np

from . import equations
from .equations import HORIZON

LANES = 16
"""Of 16, 32 and 64, the first two are about as fast, and the fewer wait less for their slowest."""

_compiled = numba.njit(fastmath=True, error_model="numpy")
_inlined = numba.njit(fastmath=True, error_model="numpy", forceinline=True)
_rates, _adjoint_rates, _control_law = map(
    _inlined, (equations.rates, equations.adjoint_rates, equations.control_law)
)


@_inlined
def _two(row, at):
    return row[at], row[at + LANES]


@_inlined
def _four(row, at):
    return _two(row, at) + _two(row, at + 2 * LANES)


@_inlined
def _six(row, at):
    return _four(row, at) + _two(row, at + 4 * LANES)


@_inlined
def _sixteen(row, at):
    return _six(row, at) + _six(row, at + 6 * LANES) + _four(row, at + 12 * LANES)


@_inlined
def _put_four(row, at, values):
    row[at], row[at + LANES], row[at + 2 * LANES], row[at + 3 * LANES] = values[:4]


@_inlined
def _put_six(row, at, values):
    _put_four(row, at, values)
    row[at + 4 * LANES], row[at + 5 * LANES] = values[4:]


@_inlined
def _moved(x, h, k):
    return (
        x[0] + h * k[0],
        x[1] + h * k[1],
        x[2] + h * k[2],
        x[3] + h * k[3],
        x[4] + h * k[4],
        x[5] + h * k[5],
    )


@_inlined
def _combined(x, h, k1, k2, k3, k4):
    return _moved(_moved(x, h / 6, _moved(k1, 2.0, _moved(k2, 1.0, k3))), h / 6, k4)


@_inlined
def _mean(a, b):
    return (a[0] + b[0]) / 2, (a[1] + b[1]) / 2, (a[2] + b[2]) / 2, (a[3] + b[3]) / 2


@_inlined
def _step(x, u, u_end, q, h):
    """The states after a step of RK4, and what it adds to the cost and the infections."""
    u_mid = _mean(u, u_end)
    k1 = _rates(x, u, q)
    k2 = _rates(_moved(x, h / 2, k1), u_mid, q)
    k3 = _rates(_moved(x, h / 2, k2), u_mid, q)
    k4 = _rates(_moved(x, h, k3), u_end, q)
    cost = h / 6 * (k1[6] + 2 * (k2[6] + k3[6]) + k4[6])
    return _combined(x, h, k1, k2, k3, k4), cost, h / 6 * (k1[7] + 2 * (k2[7] + k3[7]) + k4[7])


def in_lanes(columns: np.ndarray) -> np.ndarray:
    """From an array by quantity and case, one row for each batch of cases."""
    return columns.reshape(len(columns), -1, LANES).swapaxes(0, 1).reshape(-1, len(columns) * LANES)


@_compiled
def simulate(starts, parameters, controls, steps):
    """The cost, the infections, the final R and the highest I at a node, by row and case."""
    results, h = np.empty((4, len(starts) * LANES)), HORIZON / steps
    x, sums = np.empty(6 * LANES), np.empty(3 * LANES)
    q, u = np.empty(16 * LANES), np.empty(4 * LANES)
    for batch in range(len(starts)):
        x[:], q[:], u[:], sums[:] = starts[batch], parameters[batch], controls[batch], 0.0
        sums[2 * LANES :] = x[3 * LANES : 4 * LANES]
        for _ in range(steps):
            for j in range(LANES):
                moved, cost, infected = _step(
                    _six(x, j), _four(u, j), _four(u, j), _sixteen(q, j), h
                )
                _put_six(x, j, moved)
                sums[j] += cost
                sums[LANES + j] += infected
                sums[2 * LANES + j] = max(sums[2 * LANES + j], moved[3])
        for j in range(LANES):
            found = sums[j], sums[LANES + j], x[5 * LANES + j], sums[2 * LANES + j]
            results[:, batch * LANES + j] = found
    return results


@_compiled
def averaged_sweep(starts, parameters, uppers, steps, tolerance, most_passes, weight):
    """The textbook forward-backward sweep, until every case of a batch has settled.

    Returns the cost, the infections, the final R and the passes that each case needed.
    """
    results, h = np.zeros((4, len(starts) * LANES)), HORIZON / steps
    path, u = np.empty((steps + 1) * 6 * LANES), np.empty((steps + 1) * 4 * LANES)
    law, a, q = np.empty_like(u), np.empty(6 * LANES), np.empty(16 * LANES)
    sums, distance, size = np.empty(2 * LANES), np.empty(4 * LANES), np.empty(4 * LANES)
    for batch in range(len(starts)):
        q[:], path[: 6 * LANES], upper = parameters[batch], starts[batch], uppers[batch]
        u.reshape(steps + 1, -1)[:], law[:] = upper / 2, 0.0
        passes = results[3, batch * LANES : (batch + 1) * LANES]
        for _ in range(most_passes):
            sums[:], a[:], distance[:], size[:] = 0.0, 0.0, 0.0, 0.0
            for k in range(steps):
                xs, us = path[6 * LANES * k :], u[4 * LANES * k :]
                for j in range(LANES):
                    ends = _four(us, j), _four(us, 4 * LANES + j)
                    moved, cost, infected = _step(_six(xs, j), ends[0], ends[1], _sixteen(q, j), h)
                    _put_six(xs, 6 * LANES + j, moved)
                    sums[j] += cost
                    sums[LANES + j] += infected
            for k in range(steps - 1, -1, -1):
                xs, us, wanted = path[6 * LANES * k :], u[4 * LANES * k :], law[4 * LANES * k :]
                for j in range(LANES):
                    x, x_end, p, own = (
                        _six(xs, j),
                        _six(xs, 6 * LANES + j),
                        _six(a, j),
                        _sixteen(q, j),
                    )
                    u_start, u_end = _four(us, j), _four(us, 4 * LANES + j)
                    x_mid, u_mid = _moved(x, 0.5, _moved(x_end, -1.0, x)), _mean(u_start, u_end)
                    k1 = _adjoint_rates(p, x_end, u_end, own)
                    k2 = _adjoint_rates(_moved(p, h / 2, k1), x_mid, u_mid, own)
                    k3 = _adjoint_rates(_moved(p, h / 2, k2), x_mid, u_mid, own)
                    k4 = _adjoint_rates(_moved(p, h, k3), x, u_start, own)
                    p = _combined(p, h, k1, k2, k3, k4)
                    _put_six(a, j, p)
                    _put_four(wanted, j, _control_law(p, x, own))
            for k in range(steps + 1):
                us, wanted = u[4 * LANES * k :], law[4 * LANES * k :]
                for j in range(4 * LANES):
                    gap = min(max(wanted[j], 0.0), upper[j]) - us[j]
                    distance[j] += gap * gap
                    size[j] += us[j] * us[j]
                    us[j] += weight * gap
            going = (distance > tolerance**2 * size).reshape(4, LANES).sum(axis=0) > 0
            passes += going
            if not going.any():
                break
        for j in range(LANES):
            found = sums[j], sums[LANES + j], path[(6 * steps + 5) * LANES + j]
            results[:3, batch * LANES + j] = found
    return results
