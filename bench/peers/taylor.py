"""heyoka's adaptive Taylor method in batch mode, with a step size for each lane.

Whatever depends on inputs alone is worked out beforehand, as a careful user would do. It finds
integrals and final values; a peak would take an event, which it is spared.
"""

import operator
from collections.abc import Callable, Mapping

import heyoka
import numpy as np

from episweep_engine.compiler.system import Constants, System
from episweep_engine.expressions import TIME, evaluate, walk
from episweep_engine.inputs import resolve_inputs
from episweep_engine.model import Model

from .matrices import GROUP_SIZE, HORIZON, START

_OPERATIONS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(heyoka, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "div": operator.truediv,
}


def make_simulator(
    model: Model,
    cases: Mapping[str, np.ndarray],
    tolerance: float,
    lanes: int,
    real: type = np.float64,
) -> Callable[[], dict[str, np.ndarray]]:
    """A run of these cases, whose count is a multiple of `lanes`, which returns results by name."""
    system = System(model, free=False, schedule={})
    outputs = list(zip(model.outputs, system.outputs, strict=True))
    integrals = {"cost": system.running_cost}
    integrals |= {each.name: value for each, value in outputs if each.kind == "integral"}
    integrals = {name: value for name, value in integrals.items() if value.op != "number"}
    rows = {name: row for row, name in enumerate(integrals, len(system.x))}
    rows |= {each.name: system.x.index(value) for each, value in outputs if each.kind == "final"}

    constants = Constants(system)
    rates = constants.hoist([*system.rates, *integrals.values()], [*system.x, TIME])
    variables = [heyoka.expression(f"x{row}") for row in range(len(rates))]
    known = {TIME: heyoka.time, **dict(zip(system.x, variables, strict=False))}
    known |= {each: heyoka.par[row] for row, each in enumerate(constants.symbols)}
    for node in walk(rates):
        if node.args:
            known[node] = _OPERATIONS[node.op](*(known[arg] for arg in node.args))
        elif node not in known:
            known[node] = heyoka.expression(real(node.value))
    equations = [(x, known[rate]) for x, rate in zip(variables, rates, strict=True)]
    solver = heyoka.taylor_adaptive_batch(
        equations,
        np.ones((len(rates), lanes), real),
        tol=real(tolerance),
        fast_math=True,
        fp_type=real,
    )

    values, count = resolve_inputs(model, cases), len(next(iter(cases.values())))
    table = [np.broadcast_to(row, count) for row in evaluate(constants.rows, values)]
    starts = [*table[: constants.first], *np.zeros((len(integrals), count))]
    batches = [
        np.reshape(part, (len(part), -1, lanes)).swapaxes(0, 1).astype(real, order="C")
        for part in (starts, table[constants.first :])
    ]
    state, parameters, horizon = solver.state, solver.pars, real(values["horizon"])

    def run() -> dict[str, np.ndarray]:
        ends = np.empty_like(batches[0])
        for start, given, end in zip(*batches, ends, strict=True):
            state[:], parameters[:] = start, given
            solver.set_time(real(0))
            solver.propagate_until(horizon)
            end[:] = state
        return {name: ends[:, row].ravel() for name, row in rows.items()}

    return run


def make_age_simulator(contact, cases, tolerance, lanes, real, compact):
    """The SEIR of `age_model`, with its contacts as numbers and each of their rows in one sum."""
    groups = range(len(contact))
    S, E, I = ([heyoka.expression(f"{name}{a}") for a in groups] for name in "SEI")
    beta, sigma, gamma = (heyoka.par[row] for row in range(3))
    equations = [(heyoka.expression("cost"), heyoka.sum(I))]
    for a, row in enumerate((contact / GROUP_SIZE).astype(real)):
        met = heyoka.sum([heyoka.expression(row[b]) * I[b] for b in groups])
        infections, onsets = beta * met * S[a], sigma * E[a]
        equations += [(S[a], -infections), (E[a], infections - onsets)]
        equations += [(I[a], onsets - gamma * I[a])]
    start = np.repeat(np.array([0, *START * len(contact)], real)[:, None], lanes, axis=1)
    solver = heyoka.taylor_adaptive_batch(
        equations, start, tol=real(tolerance), fast_math=True, fp_type=real, compact_mode=compact
    )
    columns = np.array([cases[name] for name in ("beta", "sigma", "gamma")], real)
    batches = columns.reshape(3, -1, lanes).swapaxes(0, 1).copy()
    state, parameters = solver.state, solver.pars

    def run():
        costs = np.empty((len(batches), lanes))
        for given, cost in zip(batches, costs, strict=True):
            state[:], parameters[:] = start, given
            solver.set_time(real(0))
            solver.propagate_until(real(HORIZON))
            cost[:] = state[0]
        return {"cost": costs.ravel()}

    return run
