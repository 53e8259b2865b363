"""One case at a time in numba, with states as tuples in registers and fast arithmetic."""

import math

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from . import equations
from .equations import HORIZON

_jit = numba.njit(fastmath=True, error_model="numpy", forceinline=True)
_adjoint_rates, _control_law = _jit(equations.adjoint_rates), _jit(equations.control_law)


@_jit
def _moved(x, h, k):
    return (
        x[0] + h * k[0],
        x[1] + h * k[1],
        x[2] + h * k[2],
        x[3] + h * k[3],
        x[4] + h * k[4],
        x[5] + h * k[5],
    )


@_jit
def _combined(x, h, k1, k2, k3, k4):
    return _moved(_moved(x, h / 6, _moved(k1, 2.0, _moved(k2, 1.0, k3))), h / 6, k4)


def _make_step(seasonal):
    rates = _jit(equations.make_rates(math, seasonal))

    @_jit
    def step(x, u, u_mid, u_end, q, t, h):
        k1 = rates(x, u, q, t)
        k2 = rates(_moved(x, h / 2, k1), u_mid, q, t + h / 2)
        k3 = rates(_moved(x, h / 2, k2), u_mid, q, t + h / 2)
        k4 = rates(_moved(x, h, k3), u_end, q, t + h)
        cost = h / 6 * (k1[6] + 2 * (k2[6] + k3[6]) + k4[6])
        infections = h / 6 * (k1[7] + 2 * (k2[7] + k3[7]) + k4[7])
        return _combined(x, h, k1, k2, k3, k4), cost, infections

    return step


def make_simulator(seasonal):
    step = _make_step(seasonal)

    @_jit
    def simulate(starts, parameters, controls, steps):
        """The cost, the infections, the final R and the highest I at a node, by row and case."""
        results, h = np.empty((4, len(starts))), HORIZON / steps
        for case in range(len(starts)):
            x, u = to_fixed_tuple(starts[case], 6), to_fixed_tuple(controls[case], 4)
            q, cost, infections, peak = to_fixed_tuple(parameters[case], 16), 0.0, 0.0, x[3]
            for k in range(steps):
                x, added, infected = step(x, u, u, u, q, k * h, h)
                cost, infections, peak = cost + added, infections + infected, max(peak, x[3])
            results[:, case] = cost, infections, x[5], peak
        return results

    return simulate


_step = _make_step(False)


@_jit
def _controls_over(u, k):
    a, b = to_fixed_tuple(u[k], 4), to_fixed_tuple(u[k + 1], 4)
    return a, ((a[0] + b[0]) / 2, (a[1] + b[1]) / 2, (a[2] + b[2]) / 2, (a[3] + b[3]) / 2), b


@_jit
def averaged_sweep(starts, parameters, uppers, steps, tolerance, most_passes, weight):
    """The textbook forward-backward sweep: each case's cost, and its passes."""
    results, h = np.empty((2, len(starts))), HORIZON / steps
    path, u, law = np.empty((steps + 1, 6)), np.empty((steps + 1, 4)), np.empty((steps + 1, 4))
    for case in range(len(starts)):
        q, upper = to_fixed_tuple(parameters[case], 16), uppers[case]
        u[:], path[0], law[steps] = upper / 2, starts[case], 0.0
        for passes in range(1, most_passes + 1):
            x, cost = to_fixed_tuple(path[0], 6), 0.0
            for k in range(steps):
                x, added, _ = _step(x, *_controls_over(u, k), q, k * h, h)
                for row in range(6):
                    path[k + 1, row] = x[row]
                cost += added
            a = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            for k in range(steps - 1, -1, -1):
                u_start, u_mid, u_end = _controls_over(u, k)
                x_end, x = x, to_fixed_tuple(path[k], 6)
                x_mid = _moved(x, 0.5, _moved(x_end, -1.0, x))
                k1 = _adjoint_rates(a, x_end, u_end, q)
                k2 = _adjoint_rates(_moved(a, h / 2, k1), x_mid, u_mid, q)
                k3 = _adjoint_rates(_moved(a, h / 2, k2), x_mid, u_mid, q)
                k4 = _adjoint_rates(_moved(a, h, k3), x, u_start, q)
                a = _combined(a, h, k1, k2, k3, k4)
                wanted = _control_law(a, x, q)
                for row in range(4):
                    law[k, row] = min(max(wanted[row], 0.0), upper[row])
            settled = True
            for row in range(4):
                distance, size = 0.0, 0.0
                for k in range(steps + 1):
                    gap = law[k, row] - u[k, row]
                    distance, size = distance + gap * gap, size + u[k, row] * u[k, row]
                    u[k, row] += weight * gap
                settled &= distance <= tolerance**2 * size
            results[:, case] = cost, float(passes)
            if settled:
                break
    return results
