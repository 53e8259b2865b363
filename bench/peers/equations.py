"""sveitr written out by hand, as a user of another tool would, on numbers or on arrays."""

import numpy as np

import episweep as es
from episweep_engine.inputs import resolve_inputs

PARAMETERS = ["Lambda", "p", "mu", "alpha", "beta", "cI", "cT", "sigma", "rI", "rT"]
PARAMETERS += ["A1", "A2", "B1", "B2", "B3", "B4"]
CONTROLS = ["v1", "v2", "v3", "v4"]
HORIZON = 100.0


def seasonal_model():
    """sveitr with an exponential, a logarithm, a cosine and a real power."""
    text = es.load_model("sveitr").text.replace("A2*I", "A2*log(1 + I)")
    force = "beta*(1 + 0.3*cos(0.05*t))*exp(-0.01*I)*(cI*I + cT*T)^0.93/N"
    return es.parse_model(text.replace("beta * (cI*I + cT*T) / N", force))


def columns(cases):
    """Arrays by row and case: initial states, parameters, baselines and upper bounds."""
    model = es.load_model("sveitr")
    values, count = resolve_inputs(model, cases), len(next(iter(cases.values())))
    groups = [[f"{name}_0" for name in model.states], PARAMETERS]
    groups += [[f"{name}_{end}" for name in CONTROLS] for end in ("baseline", "max")]
    return [np.array([np.broadcast_to(values[name], count) for name in names]) for names in groups]


def make_rates(math, seasonal=False):
    def rates(x, u, q, t):
        """The states' derivatives, then the running cost and the incidence."""
        S, V, E, I, T, R = x[:6]
        v1, v2, v3, v4 = u
        Lambda, p, mu, alpha, beta, cI, cT, sigma, rI, rT, A1, A2, B1, B2, B3, B4 = q
        infectious, burden = cI * I + cT * T, I
        if seasonal:
            infectious = (1 + 0.3 * math.cos(0.05 * t)) * math.exp(-0.01 * I) * infectious**0.93
            burden = math.log(1 + I)
        incidence, waning = beta * infectious * S / (S + V + E + I + T + R), (1 - v2) * alpha
        return (
            (1 - p) * Lambda + waning * V - (v1 + mu) * S - incidence,
            p * Lambda + v1 * S - (mu + waning) * V,
            incidence - (v3 + mu + sigma) * E,
            sigma * E - (v4 + mu + rI) * I,
            v4 * I - (mu + rT) * T,
            v3 * E + rI * I + rT * T - mu * R,
            A1 * E
            + A2 * burden
            + 0.5 * (B1 * v1 * v1 + B2 * v2 * v2 + B3 * v3 * v3 + B4 * v4 * v4),
            incidence,
        )

    return rates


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
