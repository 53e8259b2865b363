"""Isolation and waning immunity: which single control is best, as transmission grows."""

import numpy as np
import xarray as xr

import episweep as es
from episweep.papers.findings import Findings

TITLE = (
    "seijr: Adewale, Olopade, Ajao and Adeniran (2016), doi:10.29121/granthaalayah.v4.i5.2016.2692"
)
MODEL = "seijr"
ALONE = [[], ["u1"], ["u2"], ["u3"]]
NO_TRANSMISSION = (
    "At the printed values there is almost no transmission for vaccination (u1) to prevent, so "
    "treatment (u2) wins. The horizon, initial values and weights are ours, and our u2 and u3 add "
    "to recovery: as printed they slow it, and people leak out of the model."
)


def published(findings: Findings) -> None:
    findings.figure("flows", es.plot.flow_diagram(es.load_model(MODEL)))
    ds = es.threshold(MODEL, progress=False)
    # The paper's formula, beta kappa (eta_d K3 + eta_j xi) / (K1 K2 K3), at its own values.
    formula = 0.2 * 0.09 * (0.01 * 1.0 + 0.01 * 0.1) / (0.19 * 1.1 * 1.0)
    findings.compare("R0, against the printed formula", f"{formula:.6g}", ds["R0"])
    findings.record("Disease-free S", ds["dfe_S"])
    findings.claim("Disease-free state stable below R0 = 1", "True", bool(ds["dfe_stable"]))

    critical = float(es.critical_value(MODEL, "beta"))
    above = es.threshold(MODEL, {"beta": 2 * critical}, progress=False)
    findings.record("beta at R0 = 1", critical)
    findings.record("Endemic I at R0 = 2", above["endemic_I"])
    findings.claim("Endemic state stable at R0 = 2", "True", bool(above["endemic_stable"]))
    diagram = es.bifurcation(MODEL, "beta", np.linspace(4, 800, 200))
    findings.figure("bifurcation", es.plot.bifurcation(diagram))

    design = es.strategies(MODEL, [*ALONE, ["u1", "u2", "u3"]])
    best = es.optimize(MODEL, design, keep=["E", "I", "J", "u1", "u2", "u3"], progress=False)
    for label in best["strategy"].values:
        findings.record(f"Cost of {label}", best["cost"].sel(strategy=label))
    winner = best["cost"].sel(strategy=["u1", "u2", "u3"]).idxmin("strategy").item()
    findings.claim("Best single control", "u1", winner, reason=NO_TRANSMISSION)
    findings.figure("infected", es.plot.trajectories(best, ["E", "I", "J"]))
    findings.figure("controls", es.plot.controls(best.drop_sel(strategy="none")))


def beyond(findings: Findings) -> None:
    """Where is each control best, as beta grows past R0 = 1 and the bound on u1 varies?"""
    design = xr.merge([es.strategies(MODEL, ALONE), es.grid(beta=np.linspace(20, 800, 40))])
    # A strategy holds what it does not use at 0, and elsewhere takes the swept bound.
    design["u1_max"] = design["u1_max"].fillna(
        es.grid(u1_bound=np.linspace(0.1, 1, 19))["u1_bound"]
    )
    design["u1_bound"].attrs = {"long_name": "Vaccination, upper bound"}
    best = es.optimize(MODEL, design, progress=False)
    wins = best["cost"].idxmin("strategy", skipna=False) == "u1"
    r0 = es.threshold(MODEL, design[["beta"]], endemic=False, progress=False)["R0"]
    least_r0 = float(r0.where(wins.sel(u1_bound=1)).min())
    least_bound = float(wins["u1_bound"].where(wins.any("beta")).min())
    findings.remark(
        f"With u1 up to 1, vaccination is the best single control from R0 = {least_r0:.2f} (on a "
        f"grid of 0.09). It is never the best with a bound under {least_bound:g}."
    )
    findings.count_failures(best)
    findings.figure("beyond_best_strategy", es.plot.best_strategy(es.cost_effectiveness(best)))

    ranges = {"kappa": (0.045, 0.18), "gamma1": (0.4, 1.6), "A1": (25, 100), "A2": (25, 100)}
    design = xr.merge(
        [es.strategies(MODEL, ALONE), es.grid(beta=[0.2, 420]), es.sample(ranges, n=100, seed=1)]
    )
    best = es.optimize(MODEL, design, progress=False)
    share = (best["cost"].idxmin("strategy", skipna=False) == "u1").mean("sample").values
    findings.remark(
        f"With two rates and two weights uncertain, vaccination is best in {share[0]:.0%} of draws "
        f"at the printed beta, and in {share[1]:.0%} at beta = 420, where R0 is about 2."
    )
    findings.count_failures(best)
