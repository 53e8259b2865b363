"""A plan by SciPy's SLSQP, on CasADi's gradient of single shooting: a peer, and an oracle.

The controls must share one period and one window, and the constraints must be linear in them
alone. Those are given to SLSQP as a matrix. The run up to the window is made once for each case.
"""

import contextlib
import tempfile
from collections.abc import Mapping, Sequence

import casadi
import numpy as np
from scipy.optimize import minimize

from episweep_engine.inputs import resolve_inputs
from episweep_engine.model import Model, suffixed

from .ipopt import translate

_COMPILED = {
    "jit": True,
    "jit_cleanup": False,
    "compiler": "shell",
    "jit_options": {"flags": ["-O1", "-march=native"], "cleanup": False},
}


class Slsqp:
    def __init__(
        self, model: Model, swept: Sequence[str], steps: int, compiled: bool = False
    ) -> None:
        """There are `steps` of RK4 in a period. No other input may follow one that is `swept`."""
        own = {name: float(value) for name, value in resolve_inputs(model, {}).items()}
        names, self._swept = [control.name for control in model.controls], swept
        period, start, end = (own[suffixed(names[0], x)] for x in ("period", "start", "end"))
        before, last, whole = (round(min(t, own["horizon"]) / period) for t in (start, end, 1e300))
        x, u = casadi.SX.sym("x", len(model.states) + 1), casadi.SX.sym("u", len(names))
        p = casadi.SX.sym("p", len(swept))
        given = {name: casadi.SX(value) for name, value in own.items()}
        for keys, symbols in (model.states, x), (names, u), (swept, p):
            given |= zip(keys, casadi.vertsplit(symbols), strict=False)

        formulas = translate([*model.equations.values(), model.running_cost], given)
        rates, h, moved = casadi.Function("rates", [x, u, p], [formulas]), period / steps, x
        for _ in range(steps):
            slopes = [rates(moved, u, p)]
            for share in 0.5, 0.5, 1.0:
                slopes.append(rates(moved + share * h * slopes[-1], u, p))
            moved = moved + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        acting = casadi.Function("acting", [x, u, p], [moved])
        idle = casadi.Function("idle", [x, p], [acting(x, casadi.DM.zeros(len(names)), p)])

        upper, count = np.array([own[suffixed(name, "max")] for name in names]), last - before
        shares = casadi.MX.sym("shares", len(names), count)
        state, inputs = casadi.MX.sym("state", x.numel()), casadi.MX.sym("inputs", len(swept))
        first = [*(own[suffixed(name, "0")] for name in model.states), 0.0]
        final = acting.fold(count)(state, casadi.diag(upper) @ shares, inputs)
        cost = (idle.fold(whole - last)(final, inputs) if whole > last else final)[-1]
        lead = idle.fold(before)(first, inputs) if before else casadi.MX(casadi.DM(first))
        # CasADi compiles in the current folder.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            options, results = _COMPILED if compiled else {}, [cost, casadi.gradient(cost, shares)]
            self._lead = casadi.Function("lead", [inputs], [lead], options)
            self._cost = casadi.Function("cost", [shares, state, inputs], results, options)

        rows, limits = [], []
        for each in model.constraints:
            sign = -1 if each.at_least else 1
            slopes = casadi.evalf(casadi.jacobian(translate([each.expression], given), u)).full()
            weights = np.full((1, count), period) if each.kind == "integral" else np.eye(count)
            rows.append(sign * np.kron(weights, slopes * upper))
            limits += [sign * translate([each.limit], given)] * len(weights)
        sizes = np.abs(np.vstack(rows)).max(axis=1)
        self._rows = np.vstack(rows) / sizes[:, None]
        self._limits = casadi.Function("limits", [p], [casadi.vertcat(*limits) / sizes])

    def solve(self, cases: Mapping[str, np.ndarray], size: float, tolerance: float) -> np.ndarray:
        """The least costs. Each case starts from the plan before, and SLSQP sees the first cost as
        `size`, which it has to within `tolerance`."""
        rows, plan = self._rows, np.full(self._rows.shape[1], 0.05)
        arrays = [np.zeros(self._cost.numel_in(at)) for at in range(3)]
        cost, gradient = np.zeros(1), np.zeros(len(plan))
        # Buffers spare each call the conversion of its arguments.
        buffers, evaluate = self._cost.buffer()
        for at, each in enumerate(arrays):
            buffers.set_arg(at, memoryview(each))
        for at, each in enumerate((cost, gradient)):
            buffers.set_res(at, memoryview(each))

        def objective(shares: np.ndarray, unit: float) -> tuple[float, np.ndarray]:
            arrays[0][:] = shares
            evaluate()
            return cost[0] / unit, gradient / unit

        costs, unit, bounds = [], 0.0, [(0, 1)] * len(plan)
        for inputs in np.column_stack([cases[name] for name in self._swept]):
            arrays[1][:], arrays[2][:] = self._lead(inputs).full().ravel(), inputs
            unit = unit or objective(plan, size)[0]
            room = {"type": "ineq", "fun": lambda v, top: top - rows @ v, "jac": lambda *_: -rows}
            room["args"] = (self._limits(inputs).full().ravel(),)
            options = {"bounds": bounds, "constraints": room, "tol": tolerance}
            found = minimize(objective, plan, (unit,), "SLSQP", jac=True, **options)
            costs.append(unit * found.fun)
            plan = found.x
        return np.array(costs)
