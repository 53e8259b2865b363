"""Measles in Jakarta: a fit, the critical coverage, and seven strategies ranked by their value."""

import warnings

import numpy as np
import xarray as xr

import episweep as es
from episweep.papers.findings import Findings

TITLE = "sveir_jakarta: Rahmayani, Aldila and Handari (2021), AIMS Mathematics 6(11):12491"
MODEL = "sveir_jakarta"
CONTROLS = ["u1", "u2", "u3", "u4"]
STRATEGIES = {
    "none": [],
    "A": ["u1", "u2", "u3", "u4"],
    "B": ["u1", "u2", "u3"],
    "C": ["u1", "u2", "u4"],
    "D": ["u1", "u2"],
    "E": ["u1", "u3"],
    "F": ["u1"],
    "G": ["u4"],
}

PRINTED_ELASTICITIES = {
    "A": "1", "beta": "1", "mu": "-0.60", "epsilon": "0.34", "eta": "0.10", "gamma": "-0.99",
    "u1": "-3.55", "u2": "-0.29", "u3": "-0.12", "u4": "-0.10",
}  # fmt: skip
PRINTED_COSTS = {
    36: ["2115.5", "32210", "1835.0", "26690", "6218.5", "2215.4", "69339"],
    60: ["3011.5", "310750", "2593.9", "267580", "78721", "3077.4", "181690"],
}
NOT_OPTIMAL = (
    "The printed cost cannot be optimal: it is above the printed cost of a strategy that uses "
    "only some of the same controls."
)
LOWER = "We find admissible controls that cost less. The paper prints no bounds; ours are 0 to 1."
UNBOUNDED = "The printed cost is below our optimum, which suggests that its u4 went above 1."
BASELINE = (
    "The printed differences between strategies match those in the integral of I, but we could "
    "not find the run that they are measured from. Ours is the run with no control."
)
BY_ACER = (
    "C has the lowest printed cost, and the strategies that come near it avert about as much, so "
    "the printed numbers put C first. But A may use every control that C does, so its least cost "
    "cannot be higher. At the optima, A is first and C second."
)


def published(findings: Findings) -> None:
    findings.figure("flows", es.plot.flow_diagram(es.load_model(MODEL)))
    thresholds(findings)
    constant_controls(findings)
    recover_the_fit(findings)
    rank_strategies(findings)


def thresholds(findings: Findings) -> None:
    ds = es.threshold(MODEL, elasticities=True, progress=False)
    findings.compare("R0", "2.22", ds["R0"])
    raised = es.threshold(MODEL, {"u1_baseline": 0.8585}, progress=False)
    findings.compare("R0 with u1 = 0.8585", "2.139", raised["R0"])
    findings.compare("Endemic I", "1796", ds["endemic_I"], within=1)
    for name, printed in PRINTED_ELASTICITIES.items():
        ours = ds["elasticity"].sel(input=f"{name}_baseline" if name in CONTROLS else name)
        findings.compare(f"Elasticity of {name}", printed, ours)
    findings.figure("elasticities", es.plot.tornado(ds))

    others_off = {"u2_baseline": 0, "u3_baseline": 0, "u4_baseline": 0}
    with warnings.catch_warnings():
        # That the coverage is above 1 is the paper's point.
        warnings.filterwarnings("ignore", ".*out of range")
        findings.compare("Critical u1, alone", "1.02", es.critical_value(MODEL, "u1", others_off))

    diagram = es.bifurcation(MODEL, "beta", np.linspace(2e-7, 4e-6, 115))
    findings.claim("Bifurcation at R0 = 1", "forward", diagram.attrs["direction"])
    findings.figure("bifurcation", es.plot.bifurcation(diagram))
    coverage = es.grid(u1_baseline=np.linspace(0.5, 1, 101), u2_baseline=np.linspace(0, 0.02, 101))
    contour = es.threshold(MODEL, coverage, endemic=False, progress=False)
    findings.figure("r0_contour", es.plot.surface(contour, "R0"))


def constant_controls(findings: Findings) -> None:
    """The values of u1 and u2 are ours."""
    ages = es.simulate(MODEL, {"horizon": 4800}, keep=["I"], times=2401, progress=False)
    findings.compare("I after 400 years", "1796", ages["I"][-1], within=1)
    figure = es.plot.trajectories(ages)
    level = float(es.threshold(MODEL, progress=False)["endemic_I"])
    figure.axes[0].axhline(level, color="black", linestyle="--", linewidth=1, label="endemic level")
    figure.axes[0].set_yscale("log")
    figure.axes[0].legend(frameon=False, fontsize=8)
    findings.figure("long_run", figure)
    for control, values in {"u1": [0.55, 0.7, 0.85, 1], "u2": [0.001, 0.01, 0.03, 0.1]}.items():
        design = {"horizon": 60, f"{control}_baseline": values}
        runs = es.simulate(MODEL, design, keep=["I"], progress=False)
        figure = es.plot.trajectories(runs)
        figure.axes[0].set_yscale("log" if control == "u1" else "linear")
        findings.figure(f"constant_{control}", figure)


def recover_the_fit(findings: Findings) -> None:
    counts = es.simulate(MODEL, {"horizon": 41}, keep=["I"], times=42, rtol=1e-8, progress=False)
    fit = es.fit(
        MODEL,
        counts[["I"]],
        observe={"I": "prevalence(I)"},
        estimate={"beta": (1e-9, 1e-5), "u4_baseline": (0, 1)},
        loss="least-squares",
    )
    findings.compare("beta, from simulated counts", "3.02514e-6", fit["beta"])
    findings.compare("u4, from simulated counts", "0.31207", fit["u4_baseline"])
    findings.remark(
        "The paper does not print its 42 monthly counts. We simulated them at its estimates and "
        "fitted those, which tests the method and not the estimates."
    )
    findings.figure("fit", es.plot.fit(fit))


def rank_strategies(findings: Findings) -> None:
    strategies = es.strategies(MODEL, STRATEGIES)
    design = xr.merge([strategies, es.grid(horizon=[36, 60])])
    best = es.optimize(MODEL, design, keep=["I", *CONTROLS], times=241, progress=False)
    value = es.cost_effectiveness(best, effect="infectious_time", recovered="recovered_time")
    for months, costs in PRINTED_COSTS.items():
        for label, printed in zip("ABCDEFG", costs, strict=True):
            ours = best["cost"].sel(strategy=label, horizon=months)
            reason = (
                NOT_OPTIMAL if label in "ABDE" else LOWER if ours < float(printed) else UNBOUNDED
            )
            quantity, within = f"Cost of {label}, {months} months", 0.005 * float(printed)
            findings.compare(quantity, printed, ours, within=within, reason=reason)

    for months, recovered, averted in [(36, "3.22e8", "1.61e5"), (60, "5.30e8", "3.78e5")]:
        run, worth = best.sel(horizon=months), value.sel(horizon=months)
        ours = run["recovered_time"].sel(strategy="F")
        findings.compare(f"Total recovered under F, {months} months", recovered, ours)
        ours = worth["averted"].sel(strategy="F")
        findings.compare(f"Averted under F, {months} months", averted, ours, reason=BASELINE)
        ours = run["infectious_time"].sel(strategy="none")
        findings.record(f"Integral of I with no control, {months} months", ours)
        findings.claim(
            f"First by IAR, {months} months", "C", worth["iar"].idxmax("strategy").item()
        )
        by_acer = worth["acer"].dropna("strategy").to_series().sort_values().index
        findings.claim(f"First by ACER, {months} months", "C", by_acer[0], reason=BY_ACER)
        findings.remark(f"By ACER over {months} months, best first: {', '.join(by_acer)}.")
    panels = {
        f"{ratio.upper()} over {months} months": value[ratio]
        .sel(horizon=months)
        .drop_sel(strategy="none")
        for ratio in ("iar", "acer")
        for months in PRINTED_COSTS
    }
    findings.bars("iar_and_acer", panels, log=[title for title in panels if "ACER" in title])
    controlled = best.sel(horizon=60).drop_sel(strategy="none")
    findings.figure("infected", es.plot.trajectories(controlled.drop_sel(strategy="G"), ["I"]))
    findings.figure("controls", es.plot.controls(controlled))
    findings.figure("cost_effectiveness", es.plot.cost_effectiveness(value.sel(horizon=36)))


def beyond(findings: Findings) -> None:
    """Does C stay first when transmission, the vaccine and the bounds are uncertain?"""
    ranges = {"beta": (2e-6, 4e-6), "epsilon": (0.03, 0.1), "gamma": (1.2, 2), "u2_max": (0.02, 1)}
    # Each of these strategies uses u2, so its bound can be sampled.
    strategies = es.strategies(MODEL, {label: STRATEGIES[label] for label in "ABCD"})
    design = xr.merge([strategies, es.sample(ranges, n=200, seed=1)])
    best = es.optimize(MODEL, design, progress=False)
    idle = design.drop_dims("strategy").assign({f"{u}_baseline": 0 for u in CONTROLS})
    averted = es.simulate(MODEL, idle, progress=False)["infectious_time"] - best["infectious_time"]
    first = (averted / best["recovered_time"]).idxmax("strategy")
    excess = best["cost"].sel(strategy="C") / best["cost"].sel(strategy="A") - 1
    findings.remark(
        f"With beta, epsilon, gamma and the bound on u2 uncertain, C is first of A to D by IAR in "
        f"{float((first == 'C').mean()):.0%} of draws. IAR counts people given a second dose (u3) "
        f"as recovered, which favours C: it costs a median of {float(excess.median()):.0%} more "
        "than A."
    )
    findings.count_failures(best)
    findings.figure("beyond_tornado", es.plot.tornado(es.prcc(best, "cost")))
