"""Any smooth model as a nonlinear program, for CasADi and IPOPT: a peer, and the tests' oracle.

Multiple shooting with RK4 on an even mesh, and controls that are linear between nodes. The graph
is built once, and each solve starts from the last answer.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import casadi
import numpy as np

from episweep_engine.expressions import TIME, Expr, evaluate, walk
from episweep_engine.inputs import resolve_inputs
from episweep_engine.model import Model, suffixed

_OPERATIONS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "le")},
    **{name: getattr(casadi, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "div": operator.truediv,
    "abs": casadi.fabs,
    "min": casadi.fmin,
    "max": casadi.fmax,
    "where": casadi.if_else,
}


def translate(roots: Sequence[Expr], values: Mapping[str, Any]) -> Any:
    known: dict[Expr, Any] = {}
    for node in walk(roots):
        if node.args:
            known[node] = _OPERATIONS[node.op](*(known[arg] for arg in node.args))
        else:
            known[node] = values[node.name] if node.name else casadi.SX(node.value)
    return casadi.vertcat(casadi.SX(0, 1), *(known[root] for root in roots))


class Ipopt:
    def __init__(
        self,
        model: Model,
        steps: int,
        tolerance: float = 1e-8,
        hold: int = 0,
        first: float = 0.5,
        **tuning: Any,
    ) -> None:
        """With `hold`, every control is constant for that many steps at a time.

        The first solve starts `first` of the way up the bounds. `tuning` is IPOPT's own options.
        """
        self.model, self.steps, self._first = model, steps, first
        self.names = [control.name for control in model.controls]
        self.integrals = [o for o in model.outputs if o.kind == "integral"]
        inputs = casadi.SX.sym("p", len(model.inputs))
        scale = casadi.SX.sym("scale", len(model.states) + 1)
        self.columns = steps // hold if hold else steps + 1
        states = casadi.SX.sym("x", len(model.states), steps + 1)
        controls = casadi.SX.sym("u", len(self.names), self.columns)
        given = dict(zip(model.inputs, casadi.vertsplit(inputs), strict=True))
        h, step = given["horizon"] / steps, self._step(inputs, given)

        def at(roots: Sequence[Expr], node: int) -> Any:
            u = controls[:, min(node // hold, self.columns - 1) if hold else node]
            return translate(roots, self._values(given, states[:, node] * scale[1:], u, node * h))

        gaps, integrals = [], 0
        for k in range(steps):
            u, u_end = (
                (controls[:, k // hold],) * 2 if hold else (controls[:, k], controls[:, k + 1])
            )
            x_end, added = step(states[:, k] * scale[1:], u, u_end, k * h, h, inputs)
            gaps.append(x_end / scale[1:] - states[:, k + 1])
            integrals += added
        cost = integrals[0] + at([model.terminal_cost], steps)
        excess = []
        for row, each in enumerate(model.constraints, 1 + len(self.integrals)):
            nodes = {"integral": [], "final": [steps], "always": range(steps + 1)}[each.kind]
            sides = [at([each.expression], node) for node in nodes] or [integrals[row]]
            limit = at([each.limit], 0)
            size = casadi.fabs(limit) + (limit == 0)
            excess += [(-1 if each.at_least else 1) * (side - limit) / size for side in sides]

        unknowns, parameters = casadi.veccat(states, controls), casadi.vertcat(inputs, scale)
        problem = {
            "x": unknowns,
            "p": parameters,
            "f": cost / scale[0],
            "g": casadi.vertcat(*gaps, *excess),
        }
        options = {
            "print_level": 0,
            "sb": "yes",
            "tol": tolerance,
            "bound_relax_factor": 0.0,
            **tuning,
        }
        self._solver = casadi.nlpsol(
            "solver", "ipopt", problem, {"ipopt": options, "print_time": 0}
        )
        finals = [o for o in model.outputs if o.kind == "final"]
        self._reported = ["cost", *(o.name for o in self.integrals + finals)]
        results = (
            cost,
            integrals[1 : 1 + len(self.integrals)],
            at([o.expression for o in finals], steps),
        )
        self._results = casadi.Function(
            "results", [unknowns, parameters], [casadi.veccat(*results)]
        )
        self._lower_gaps = np.r_[np.zeros(steps * len(model.states)), np.full(len(excess), -np.inf)]
        self._simulate, self._warm = step, {}

    def _values(self, given: Mapping[str, Any], x: Any, u: Any, t: Any) -> dict[str, Any]:
        names = [*self.model.states, *self.names, TIME.name]
        return {**given, **dict(zip(names, casadi.vertsplit(casadi.vertcat(x, u, t)), strict=True))}

    def _step(self, inputs: Any, given: Mapping[str, Any]) -> Any:
        model, count = self.model, len(self.model.states)
        integrands = [
            model.running_cost,
            *(each.expression for each in (*self.integrals, *model.constraints)),
        ]
        x, t, h = casadi.SX.sym("x", count), casadi.SX.sym("t"), casadi.SX.sym("h")
        u, u_end = (casadi.SX.sym(name, len(self.names)) for name in ("u", "u_end"))

        def rates(x: Any, u: Any, t: Any) -> Any:
            return translate([*model.equations.values(), *integrands], self._values(given, x, u, t))

        k1 = rates(x, u, t)
        k2 = rates(x + h / 2 * k1[:count], (u + u_end) / 2, t + h / 2)
        k3 = rates(x + h / 2 * k2[:count], (u + u_end) / 2, t + h / 2)
        k4 = rates(x + h * k3[:count], u_end, t + h)
        change = h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return casadi.Function(
            "step", [x, u, u_end, t, h, inputs], [x + change[:count], change[count:]]
        )

    def solve(self, given: Mapping[str, float]) -> dict[str, float]:
        """The cost, and the outputs that are integrals or final values; NaN if IPOPT fails."""
        model = self.model
        values = {name: float(value) for name, value in resolve_inputs(model, given).items()}
        x0 = np.array([values[suffixed(name, "0")] for name in model.states])
        low, high = (
            np.array([values[suffixed(n, end)] for n in self.names]) for end in ("min", "max")
        )
        if not self._warm:
            ends = np.maximum(low, -1), np.minimum(high, low.clip(0) + 1)
            self._start_cold(values, x0, ends[0] + self._first * (ends[1] - ends[0]))
        free, first = np.full(len(x0) * self.steps, np.inf), x0 / self._scale[1:]
        parameters = np.r_[list(values.values()), self._scale]
        found = self._solver(
            **self._warm,
            p=parameters,
            lbx=np.r_[first, -free, np.tile(low, self.columns)],
            ubx=np.r_[first, free, np.tile(high, self.columns)],
            lbg=self._lower_gaps,
            ubg=0,
        )
        if not self._solver.stats()["success"]:
            return dict.fromkeys(self._reported, np.nan)
        self._warm = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        results = self._results(found["x"], parameters).full().ravel()
        return dict(zip(self._reported, results.tolist(), strict=True))

    def _start_cold(self, values: Mapping[str, float], x0: Any, u: Any) -> None:
        """Start from a run with constant controls, whose sizes also scale the problem."""
        h, path, cost = values["horizon"] / self.steps, [x0], 0.0
        for k in range(self.steps):
            x, added = self._simulate(path[-1], u, u, k * h, h, list(values.values()))
            path.append(x.full().ravel())
            cost += abs(float(added[0]))
        end = self._values(values, path[-1], u, values["horizon"])
        cost += abs(evaluate([self.model.terminal_cost], {k: float(v) for k, v in end.items()})[0])
        sizes = np.abs(path).max(axis=0)
        self._scale = np.r_[(cost or 1.0) / self.steps, np.where(sizes > 0, sizes, 1.0)]
        self._warm = {
            "x0": np.r_[(np.array(path) / self._scale[1:]).ravel(), np.tile(u, self.columns)]
        }
