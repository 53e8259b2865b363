"""The models that these tests share, and one policy for many draws by CasADi and IPOPT."""

import json

import casadi
import numpy as np
import xarray as xr

import episweep as es
from solver.kit import DATA

FEATURES = json.loads((DATA / "features.json").read_text())
SIR = """
name = "sir"
horizon = 100
states = { S = 0.99, I = 0.01 }
parameters = { beta = 0.3, gamma = 0.1, w = 0.5, leak = 0 }
controls = { u = { max = 0.8 } }
equations = { S = "-beta*(1 - u)*S*I - leak", I = "beta*(1 - u)*S*I - gamma*I" }
cost = { running = "I + 0.5*w*u^2" }
"""
PLAIN = es.parse_model(SIR)
PAIRS = [(0.2, 0.1), (0.25, 0.125), (0.3, 0.1), (0.35, 0.2)]
PAIRS += [(0.4, 0.15), (0.45, 0.1), (0.5, 0.25), (0.6, 0.2)]
EIGHT = xr.Dataset(
    {name: ("sample", list(each)) for name, *each in zip(("beta", "gamma"), *PAIRS, strict=True)}
)

# Two groups under fortnightly distancing, with a budget, a cap, and an import on an uncertain day.
LIMITED = """
name = "limited"
horizon = 84
strata = { age = ["young", "old"] }
states = { "S[age]" = 0.495, "I[age]" = 0.005 }

[parameters]
beta = 0.3
gamma = 0.12
"harm[age]" = [1, 3]
budget = 40
beds = 0.3
day = 21

[controls]
"u[age]" = { max = 0.7, period = 14 }

[definitions]
infected = "sum(I[b] for b in age)"

[equations]
"S[age]" = "-beta*(1 - u[age])*S[age]*infected"
"I[age]" = "beta*(1 - u[age])*S[age]*infected - gamma*I[age]"

[events.arrival]
at = "day"
set = { "I[young]" = "I[young] + 0.004" }

[cost]
running = "sum(harm[b]*I[b] + 0.2*u[b]^2 for b in age)"

[outputs]
"left[age]" = "final(S[age])"

[constraints]
spend = "integral(sum(u[b] for b in age)) <= budget"
cap = "infected <= beds"
"""
PEAKED = LIMITED.replace("[cost]", '[cost]\npeak = "40*infected"').replace('cap = "inf', '# "')


def across(model, design, **keywords):
    return es.optimize(model, design, **{"across": "sample", "progress": False, **keywords})


def draws_of(count, seed=0):
    random = np.random.default_rng(seed)
    return xr.Dataset(
        {
            "beta": ("sample", random.uniform(0.24, 0.34, count)),
            "gamma": ("sample", random.uniform(0.1, 0.14, count)),
            "day": ("sample", random.choice([7.0, 21.0, 35.0], count)),
        }
    )


def by_casadi(draws, risk=None, budget=40.0, beds=None, peak=0.0):
    """For `LIMITED` or `PEAKED`: the objective, each cost, and the controls by group and period."""
    opti, h, steps = casadi.Opti(), 0.25, 336
    x, v, p = (casadi.SX.sym(name, size) for name, size in (("x", 5), ("v", 2), ("p", 2)))

    def rates(x):
        new = p[0] * (1 - v) * x[:2] * (x[2] + x[3])
        return casadi.vertcat(-new, new - p[1] * x[2:4], x[2] + 3 * x[3] + 0.2 * casadi.sumsqr(v))

    k1 = rates(x)
    k2 = rates(x + h / 2 * k1)
    k3 = rates(x + h / 2 * k2)
    end = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + h * k3))
    added = casadi.SX.sym("added")
    step = casadi.Function("step", [x, v, p, added], [end + casadi.vertcat(0, 0, added, 0, 0)])
    run, u = step.mapaccum(steps), opti.variable(2, 6)
    held, costs, true_costs = casadi.kron(u, np.ones((1, steps // 6))), [], []
    for beta, gamma, day in draws[["beta", "gamma", "day"]].to_dataframe().values:
        imports = 0.004 * (h * np.arange(1, steps + 1) == day)
        path = run([0.495, 0.495, 0.005, 0.005, 0], held, [beta, gamma], imports[None])
        top = opti.variable() if peak else beds
        opti.subject_to(path[2, :] + path[3, :] <= top)
        costs.append(path[4, -1] + peak * top)
        # Outside the tail, nothing holds a cap down on its peak.
        true_costs.append(path[4, -1] + peak * casadi.mmax(path[2, :] + path[3, :]))
    costs = casadi.vertcat(*costs)
    objective = casadi.sum1(costs) / costs.numel()
    if risk:
        threshold, excess = opti.variable(), opti.variable(costs.numel())
        opti.subject_to([excess >= 0, excess >= costs - threshold])
        objective = threshold + casadi.sum1(excess) / costs.numel() / (1 - risk)
    opti.subject_to(
        [opti.bounded(0, casadi.vec(u), 0.7), 14 * casadi.sum1(casadi.vec(u)) <= budget]
    )
    opti.set_initial(u, 0.2)
    opti.minimize(objective)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-9}
    opti.solver("ipopt", {"print_time": False}, options)
    found = opti.solve()
    return found.value(objective), found.value(casadi.vertcat(*true_costs)), found.value(u)
