"""sveitr written out by hand, as a user of another tool would, on numbers or on arrays."""

import numpy as np

import episweep as es
from episweep_engine.inputs import resolve_inputs

PARAMETERS = ["Lambda", "p", "mu", "alpha", "beta", "cI", "cT", "sigma", "rI", "rT"]
PARAMETERS += ["A1", "A2", "B1", "B2", "B3", "B4"]
CONTROLS = ["v1", "v2", "v3", "v4"]
HORIZON = 100.0


def columns(cases):
    """Arrays by row and case: initial states, parameters, baselines and upper bounds."""
    model = es.load_model("sveitr")
    values, count = resolve_inputs(model, cases), len(next(iter(cases.values())))
    groups = [[f"{name}_0" for name in model.states], PARAMETERS]
    groups += [[f"{name}_{end}" for name in CONTROLS] for end in ("baseline", "max")]
    return [np.array([np.broadcast_to(values[name], count) for name in names]) for names in groups]


def rates(x, u, q):
    """The states' derivatives, then the running cost and the incidence."""
    S, V, E, I, T, R = x[:6]
    v1, v2, v3, v4 = u
    Lambda, p, mu, alpha, beta, cI, cT, sigma, rI, rT, A1, A2, B1, B2, B3, B4 = q
    incidence, waning = beta * (cI * I + cT * T) * S / (S + V + E + I + T + R), (1 - v2) * alpha
    return (
        (1 - p) * Lambda + waning * V - (v1 + mu) * S - incidence,
        p * Lambda + v1 * S - (mu + waning) * V,
        incidence - (v3 + mu + sigma) * E,
        sigma * E - (v4 + mu + rI) * I,
        v4 * I - (mu + rT) * T,
        v3 * E + rI * I + rT * T - mu * R,
        A1 * E + A2 * I + 0.5 * (B1 * v1 * v1 + B2 * v2 * v2 + B3 * v3 * v3 + B4 * v4 * v4),
        incidence,
    )


def adjoint_rates(a, x, u, q):
    """The Hamiltonian's derivatives by the states."""
    S, V, E, I, T, R = x
    aS, aV, aE, aI, aT, aR = a
    v1, v2, v3, v4 = u
    _, _, mu, alpha, beta, cI, cT, sigma, rI, rT, A1, A2 = q[:12]
    per_head = 1 / (S + V + E + I + T + R)
    contact = (aE - aS) * beta * per_head
    by_force = contact * (cI * I + cT * T)
    dilution = by_force * S * per_head
    return (
        by_force - dilution + v1 * (aV - aS) - mu * aS,
        (1 - v2) * alpha * (aS - aV) - mu * aV - dilution,
        A1 + v3 * (aR - aE) + sigma * (aI - aE) - mu * aE - dilution,
        A2 + contact * cI * S + v4 * (aT - aI) + rI * (aR - aI) - mu * aI - dilution,
        contact * cT * S + rT * (aR - aT) - mu * aT - dilution,
        -mu * aR - dilution,
    )


def control_law(a, x, q):
    """Where the Hamiltonian is least in each control, before the bounds."""
    aS, aV, aE, aI, aT, aR = a
    return (
        (aS - aV) * x[0] / q[12],
        (aS - aV) * q[3] * x[1] / q[13],
        (aE - aR) * x[2] / q[14],
        (aI - aT) * x[3] / q[15],
    )
