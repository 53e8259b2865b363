"""Small models whose thresholds are known in closed form."""

import json

import numpy as np

from episweep.models import parse_model
from episweep_engine.task import Settings
from episweep_engine.threshold.task import Threshold


def model(states, parameters, equations, new_infections, infected=None, extra=""):
    def table(name, entries):
        return f"[{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in entries.items())

    return parse_model(
        'name = "example"\nhorizon = 100\ntime_unit = "week"\n'
        + table("states", states)
        + table("parameters", parameters)
        + table("equations", equations)
        + table("epidemic", {"infected": infected or list(new_infections)})
        + table("epidemic.new_infections", new_infections)
        + extra
    )


def solve(model, inputs=None, **settings):
    inputs = {name: np.asarray(value, float) for name, value in (inputs or {}).items()}
    count = max([1, *(value.size for value in inputs.values())])
    task = Threshold(model, Settings(**settings))
    results = task.solve(inputs, count)
    if "elasticity" in results:
        results["of"] = dict(zip(task.coordinates["input"], results["elasticity"].T, strict=True))
    return results


def sir():
    return model(
        {"S": 0.99, "I": 0.01},
        {"beta": 0.5, "gamma": 0.1},
        {"S": "-beta*S*I", "I": "beta*S*I - gamma*I"},
        {"I": "beta*S*I"},
    )


def sirs():
    """Closed or open, with or without vaccination and waning; C counts cases and D doses."""
    return model(
        {"S": 0.99, "I": 0.01, "R": 0, "C": 0, "D": 0},
        {"beta": 0.5, "gamma": 0.1, "mu": 0, "v": 0, "w": 0},
        {
            "S": "mu - beta*S*I - (mu + v)*S + w*R",
            "I": "beta*S*I - (gamma + mu)*I",
            "R": "gamma*I + v*S - (mu + w)*R",
            "C": "beta*S*I",
            "D": "v*S",
        },
        {"I": "beta*S*I"},
    )


def host_vector():
    """Ross and Macdonald's model, with both populations closed."""
    bites, feeds = "a*b*Sh*Iv/(Sh + Ih)", "a*c*Sv*Ih/(Sh + Ih)"
    return model(
        {"Sh": 900, "Ih": 100, "Sv": 4000, "Iv": 1000},
        {"a": 0.3, "b": 0.5, "c": 0.4, "r": 0.05, "g": 0.1},
        {
            "Sh": f"r*Ih - {bites}",
            "Ih": f"{bites} - r*Ih",
            "Sv": f"g*Iv - {feeds}",
            "Iv": f"{feeds} - g*Iv",
        },
        {"Ih": bites, "Iv": feeds},
    )


def leaky_vaccine():
    """SIS with a leaky vaccine that wanes: a backward bifurcation, with a quadratic for I."""
    return model(
        {"S": 0.99, "V": 0, "I": 0.01},
        {"beta": 10, "gamma": 1, "mu": 0.01, "phi": 0.3, "theta": 0.01, "sigma": 0.1},
        {
            "S": "mu - beta*S*I - (mu + phi)*S + gamma*I + theta*V",
            "V": "phi*S - sigma*beta*V*I - (mu + theta)*V",
            "I": "beta*(S + sigma*V)*I - (mu + gamma)*I",
        },
        {"I": "beta*(S + sigma*V)*I"},
    )


def leaky_vaccine_quadratic(beta, gamma=1, mu=0.01, phi=0.3, theta=0.01, sigma=0.1):
    """From S + V + I = 1 and S + sigma V = (mu + gamma)/beta, put into the equation for V."""
    level = (mu + gamma) / beta
    return [
        sigma * beta,
        mu + theta + sigma * phi - sigma * beta * (1 - level),
        level * (mu + theta + phi) - (mu + theta + sigma * phi),
    ]
