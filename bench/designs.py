"""The cases that benchmarks and tests draw."""

import numpy as np
import xarray as xr

import episweep as es
from episweep_engine.inputs import resolve_inputs
from episweep_engine.model import Model


def varied(model: Model, count: int, seed: int = 0, factor: float = 2.0) -> dict[str, np.ndarray]:
    """Every parameter varied by `factor` either way, and upper bounds cut by up to 95%.

    With a smaller factor, bounds are cut in proportion.
    """
    random, own = np.random.default_rng(seed), resolve_inputs(model, {})
    cases = {}
    for name in model.inputs:
        if name.endswith("_max"):
            cases[name] = own[name] * random.uniform(1 - 0.95 * (factor - 1), 1, count)
        elif name != "horizon" and not name.endswith(("_0", "_min", "_baseline")):
            cases[name] = own[name] * factor ** random.uniform(-1, 1, count)
    return cases


def along_case(cases: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({name: ("case", values) for name, values in cases.items()})


def one_by_one(cases: dict[str, np.ndarray], count: int) -> list[dict[str, float]]:
    return [{name: values[index] for name, values in cases.items()} for index in range(count)]


def seasonal_measles() -> Model:
    """SEIR with births and a yearly wave of transmission. The numbers are illustrative."""
    return es.parse_model("""
name = "seasonal_measles"
horizon = 10
states = { S = 0.06, E = 0.001, I = 0.001 }
parameters = { mu = 0.02, beta = 1250, wave = 0.08, sigma = 45.6, gamma = 73 }
definitions = { incidence = "beta*(1 + wave*cos(2*pi*t))*S*I" }
outputs = { infections = "integral(incidence)", final_S = "final(S)", final_I = "final(I)" }
[equations]
S = "mu - incidence - mu*S"
E = "incidence - (sigma + mu)*E"
I = "sigma*E - (gamma + mu)*I"
""")


def seasonal_sveitr() -> Model:
    """sveitr with a cosine, an exponential, a logarithm and a real power."""
    text = es.load_model("sveitr").text.replace("A2*I", "A2*log(1 + I)")
    force = "beta*(1 + 0.3*cos(0.05*t))*exp(-0.01*I)*(cI*I + cT*T)^0.93/N"
    return es.parse_model(text.replace("beta * (cI*I + cT*T) / N", force))


def age_contacts(groups: int) -> np.ndarray:
    return (np.random.default_rng(0).uniform(0.5, 1.5, (groups, groups)) / groups).round(4)


def age_model(groups: int) -> str:
    """The text of an SEIR model with a full contact matrix and a control for each group."""
    return f"""
name = "ages"
horizon = 120
[strata]
age = {groups}
[states]
"S[age]" = 990
"E[age]" = 0
"I[age]" = 10
"R[age]" = 0
[parameters]
"contact[age, age]" = {age_contacts(groups).tolist()}
beta = 0.5
sigma = 0.25
gamma = 0.2
[controls]
"v[age]" = {{ max = 0.05 }}
[definitions]
"force[age]" = "beta*sum(contact[age, b]*I[b]/1000 for b in age)"
[equations]
"S[age]" = "-(force[age] + v[age])*S[age]"
"E[age]" = "force[age]*S[age] - sigma*E[age]"
"I[age]" = "sigma*E[age] - gamma*I[age]"
"R[age]" = "gamma*I[age] + v[age]*S[age]"
[cost]
running = "sum(I) + 2e4*sum(v[age]^2)"
"""
