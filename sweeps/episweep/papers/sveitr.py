"""Two vaccine doses, therapy and treatment, under three scenarios of control bounds."""

import numpy as np
import xarray as xr

import episweep as es
from episweep.papers.findings import Findings

TITLE = "sveitr: Jaharuddin and Bakhtiar (2020), doi:10.1155/2020/1561569"
MODEL = "sveitr"
STATES = ["S", "V", "E", "I", "T", "R"]
CONTROLS = ["v1", "v2", "v3", "v4"]

# The paper's two runs with constant controls.
FADING = {"alpha": 0.1, "rI": 0.04762, "beta": 0.03739, "sigma": 0.678}
ENDEMIC = {"alpha": 0.1, "rI": 0.04762, "beta": 0.575, "sigma": 0.885}
BOUNDS = {
    "low": {"v1_max": 0.60, "v2_max": 0.30, "v3_max": 0.20, "v4_max": 0.15},
    "moderate": {"v1_max": 0.86, "v2_max": 0.69, "v3_max": 0.40, "v4_max": 0.50},
    "high": {"v1_max": 0.95, "v2_max": 0.75, "v3_max": 0.50, "v4_max": 0.60},
}

PRINTED_ENDEMIC = {
    "S": "21.8964", "V": "36.3463", "E": "0.5640", "I": "4.7753", "T": "1.6709", "R": "72.4283",
}  # fmt: skip
# One value where the two runs have the same.
PRINTED_ELASTICITIES = {
    "Lambda": ["0"], "p": ["-0.0181"], "alpha": ["0.5811"], "beta": ["1"], "cI": ["0.7274"],
    "cT": ["0.2726"], "sigma": ["0.1136", "0.0894"], "mu": ["-0.1223", "-0.1204"],
    "rI": ["-0.6075"], "rT": ["-0.0646"], "v1": ["-0.1046", "-0.0823"], "v2": ["0.2726"],
    "v3": ["-0.8734"], "v4": ["-0.2595"],
}  # fmt: skip
SHIFTED = (
    "The printed rows look shifted: those for rI, rT, v1 and v4 are our values for v1, v2, v3 "
    "and rT."
)
NO_READING = "We found no reading of the paper that gives this. It does not print its horizon."


def published(findings: Findings) -> None:
    findings.figure("flows", es.plot.flow_diagram(es.load_model(MODEL)))
    constant_controls(findings)
    forward_bifurcation(findings)
    optimal_controls(findings)


def constant_controls(findings: Findings) -> None:
    runs = es.scenarios({"fading": FADING, "endemic": ENDEMIC})
    both = es.threshold(MODEL, runs, elasticities=True, progress=False)
    fading, endemic = both.sel(scenario="fading"), both.sel(scenario="endemic")
    findings.compare("R0, fading run", "0.1534", fading["R0"])
    findings.compare("R0, endemic run", "2.4238", endemic["R0"])
    findings.compare("Disease-free S", "53.0733", fading["dfe_S"])
    findings.compare("Disease-free V", "84.6078", fading["dfe_V"])
    for state, printed in PRINTED_ENDEMIC.items():
        findings.compare(f"Endemic {state}", printed, endemic[f"endemic_{state}"])
    findings.claim("Disease-free state stable, fading run", "True", bool(fading["dfe_stable"]))
    findings.claim("Disease-free state stable, endemic run", "False", bool(endemic["dfe_stable"]))
    findings.claim("Endemic state stable", "True", bool(endemic["endemic_stable"]))

    for name, values in PRINTED_ELASTICITIES.items():
        ours = both["elasticity"].sel(input=f"{name}_baseline" if name in CONTROLS else name)
        for run, printed in zip(["fading", "endemic"], values, strict=False):
            quantity = f"Elasticity of {name}" + (f", {run} run" if len(values) > 1 else "")
            reason = "" if name == "mu" else SHIFTED
            findings.compare(quantity, printed, ours.sel(scenario=run).round(8), reason=reason)
    findings.figure("elasticities", es.plot.tornado(both))
    paths = es.simulate(MODEL, runs, keep=STATES, progress=False)
    findings.figure("constant_controls", es.plot.trajectories(paths))


def forward_bifurcation(findings: Findings) -> None:
    diagram = es.bifurcation(MODEL, "beta", np.linspace(0.01, 0.6, 119), ENDEMIC)
    findings.claim("Bifurcation at R0 = 1", "forward", diagram.attrs["direction"])
    findings.record("Coefficient a", diagram["a"])
    findings.record("Coefficient b", diagram["b"])
    findings.figure("bifurcation", es.plot.bifurcation(diagram))


def optimal_controls(findings: Findings) -> None:
    best = es.optimize(MODEL, es.scenarios(BOUNDS), keep="all", times=1001, progress=False)
    moderate = best.sel(scenario="moderate")
    constant = es.simulate(MODEL, times=1001, progress=False)
    findings.record("Cost with constant controls", constant["cost"])
    for scenario in BOUNDS:
        findings.record(f"Optimal cost, {scenario} bounds", best["cost"].sel(scenario=scenario))
    for scenario, printed in {"moderate": "47", "high": "52"}.items():
        saved = savings(best).sel(scenario=scenario)
        quantity = f"Cost saved against low, {scenario} (%)"
        findings.compare(quantity, printed, saved, within=1, reason=NO_READING)
    for control, printed in zip(CONTROLS, ["5", "20", "15", "8"], strict=True):
        at_bound = moderate[control] > 0.999 * moderate[f"{control}_max"]
        days = at_bound.astype(float).integrate("time")
        findings.compare(
            f"Days of {control} at its bound", printed, days, within=1, reason=NO_READING
        )
    runs = [each[[*STATES, "status"]].reset_coords(drop=True) for each in (constant, moderate)]
    both = xr.concat(runs, "scenario").assign_coords(scenario=["constant", "optimal"])
    findings.figure("optimal_states", es.plot.trajectories(both, STATES))
    findings.bars("scenario_costs", {"Least cost": best["cost"]})
    findings.figure("optimal_controls", es.plot.controls(best))
    findings.figure("adjoints", es.plot.adjoints(moderate))


def savings(result: xr.Dataset) -> xr.DataArray:
    return 100 * (1 - result["cost"] / result["cost"].sel(scenario="low", drop=True))


def beyond(findings: Findings) -> None:
    """Do wider bounds still pay when the rates are uncertain, and which bound matters?"""
    rates = {"beta": 0.678, "sigma": 0.265, "alpha": 0.221, "rI": 0.143, "rT": 0.136}
    ranges = {name: (value / 2, value * 2) for name, value in rates.items()}
    design = xr.merge([es.sample(ranges, n=1000, seed=1), es.scenarios(BOUNDS)])
    best = es.optimize(MODEL, design, keep=CONTROLS, times=101, progress=False)
    moderate, high = (savings(best).sel(scenario=each) for each in ("moderate", "high"))
    low_end, high_end = moderate.quantile([0.05, 0.95]).values
    findings.remark(
        f"With five rates drawn from half to twice their values, moderate bounds save {low_end:.0f}"
        f"% to {high_end:.0f}% against low ones (5th to 95th percentile). High bounds add a "
        f"median of {float((high - moderate).median()):.0f} points."
    )
    findings.count_failures(best)
    findings.figure("beyond_bands", es.plot.bands(best.sel(scenario="moderate"), CONTROLS))

    steps = np.linspace(0.05, 0.95, 31)
    bounds = es.optimize(MODEL, es.grid(v1_max=steps, v3_max=steps), progress=False)
    cost = bounds["cost"].isel(v1_max=[0, -1], v3_max=[0, -1]).values
    findings.remark(
        f"From bounds of 0.05 on both, raising that on vaccination (v1) to 0.95 cuts the cost by "
        f"{1 - cost[1, 0] / cost[0, 0]:.0%}, and raising that on therapy (v3) cuts it by "
        f"{1 - cost[0, 1] / cost[0, 0]:.0%}."
    )
    findings.count_failures(bounds)
    findings.figure("beyond_bounds", es.plot.surface(bounds, "cost"))
