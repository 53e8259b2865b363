"""Two doses, a prodromal stage and isolation: what drives R0, and which control to do without."""

from itertools import combinations

import numpy as np
import xarray as xr
from scipy import stats

import episweep as es
from episweep.papers.findings import Findings

TITLE = "two_dose: Madubueze, Onwubuya and Mzungwega (2022), doi:10.23755/rm.v41i0.742"
# The paper's model without controls is not a special case of its model with them.
ROUTINE, CONTROLLED = "two_dose_routine", "two_dose"

# The paper prints the last two ranges the other way round.
RANGES = {
    "beta1": (0.0004, 0.5),
    "beta2": (0.0003, 0.4),
    "eps1": (0.01, 0.95),
    "eps2": (0.01, 0.95),
    "phi1": (0.001, 0.5),
    "phi2": (0.0001, 0.05),
}
TRIPLES = [["u1", "u2", "u3"], ["u1", "u2", "u4"], ["u1", "u3", "u4"], ["u2", "u3", "u4"]]

PRINTED_PRCC = {
    "beta1": "0.65564", "beta2": "0.57787", "eps1": "-0.67496", "eps2": "-0.65937",
    "phi1": "-0.54172", "phi2": "-0.011",
}  # fmt: skip
# Plain, then adjusted by Benjamini and Hochberg's method.
PRINTED_PAIRS = {
    ("beta1", "beta2"): ("0.00506", "0.005622"),
    ("eps1", "eps2"): ("0.5314", "0.5314"),
    ("eps1", "phi1"): ("2.048e-6", "2.926e-6"),
    ("eps2", "phi1"): ("3.743e-5", "4.679e-5"),
}


def published(findings: Findings) -> None:
    findings.figure("flows", es.plot.flow_diagram(es.load_model(CONTROLLED)))
    findings.record("R0, mu = 1/(65*365)", es.threshold(ROUTINE, progress=False)["R0"])
    as_printed = es.threshold(ROUTINE, {"mu": 1 / 65.365}, progress=False)
    findings.record("R0, mu = 1/65.365 as printed", as_printed["R0"])
    sensitivity(findings)
    strategies(findings)


def sampled_r0(ranges: dict[str, tuple[float, float]], n: int) -> xr.Dataset:
    return es.threshold(ROUTINE, es.sample(ranges, n=n, seed=1), endemic=False, progress=False)


def sensitivity(findings: Findings) -> None:
    # A large sample gives the value that a sample of 1,000 estimates. The two agree if they are
    # within that estimate's 99% interval.
    exact = es.prcc(sampled_r0(RANGES, 200_000), "R0")["prcc"]
    for name, printed in PRINTED_PRCC.items():
        ours = float(exact.sel(input=name))
        within = stats.norm.ppf(0.995) * (1 - ours**2) / np.sqrt(992)
        findings.compare(f"PRCC of {name}", printed, ours, within=within)
    swapped = sampled_r0(RANGES | {"phi1": RANGES["phi2"], "phi2": RANGES["phi1"]}, 200_000)
    ours = float(es.prcc(swapped, "R0")["prcc"].sel(input="phi1"))
    findings.record("PRCC of phi1, ranges as printed", ours)

    sample = sampled_r0(RANGES, 1000)
    indices = es.prcc(sample, "R0")
    idle = [name for name in RANGES if indices["p_value"].sel(input=name) > 0.05]
    findings.claim("Not significant, n = 1,000", "phi2", " ".join(idle))
    pairwise(findings, indices)
    findings.figure("tornado", es.plot.tornado(indices))
    findings.figure("scatter", es.plot.scatter(sample, "R0"))


def pairwise(findings: Findings, indices: xr.Dataset) -> None:
    """The paper's p-values from its own coefficients, then the same tests on our sample."""
    z = {name: np.arctanh(float(r)) for name, r in PRINTED_PRCC.items() if name != "phi2"}
    pairs = list(combinations(z, 2))
    plain = [2 * stats.norm.sf(abs(z[a] - z[b]) / np.sqrt(2 / 992)) for a, b in pairs]
    adjusted = stats.false_discovery_control(plain)
    for (a, b), printed in PRINTED_PAIRS.items():
        at, pair = pairs.index((a, b)), indices.sel(input=a, other=b)
        for kind, theirs, ours in zip(("p", "adjusted p"), printed, (plain, adjusted), strict=True):
            quantity = f"{a}-{b} {kind}, from the printed PRCCs"
            findings.compare(quantity, theirs, ours[at], within=0.02 * float(theirs))
        findings.record(f"{a}-{b} p, our sample", pair["pair_p_value"])
        findings.record(f"{a}-{b} adjusted p, our sample", pair["pair_p_adjusted"])


def strategies(findings: Findings) -> None:
    design = es.strategies(CONTROLLED, [[], *TRIPLES, ["u1", "u2", "u3", "u4"]])
    kept = ["E", "P", "I", "J", "u1", "u2", "u3", "u4"]
    best = es.optimize(CONTROLLED, design, keep=kept, times=2001, progress=False)
    for label in best["strategy"].values:
        findings.record(f"Cost of {label}", best["cost"].sel(strategy=label))
    triples = best.sel(strategy=["+".join(each) for each in TRIPLES])
    isolated = triples["J"].integrate("time")
    for label in triples["strategy"].values:
        findings.record(f"Integral of J under {label}", isolated.sel(strategy=label))
    findings.claim(
        "Best three controls, by those isolated", "u1+u2+u3", isolated.idxmin("strategy").item()
    )
    findings.remark(
        "The paper judges by the curve of isolated people, J, and not by cost. By cost the best "
        f"three are {triples['cost'].idxmin('strategy').item()}."
    )
    findings.remark(
        "The printed adjoints and the law for u2 have errors: u1 and u2 multiply each other, so "
        "each law depends on the other."
    )
    controlled, idle = best.drop_sel(strategy="none"), best.sel(strategy="none")
    findings.figure("infected", es.plot.trajectories(controlled, kept[:4]))
    findings.figure("no_control", es.plot.trajectories(idle, kept[:4]))
    findings.figure("controls", es.plot.controls(controlled))


def beyond(findings: Findings) -> None:
    """Which three controls are best when transmission and the price of isolation are uncertain?"""
    ranges = {"beta1": (0.3, 1.2), "beta2": (0.25, 1), "eps1": (0.3, 0.95), "eps2": (0.005, 0.5)}
    ranges |= {"m4": (2500, 10_000)}
    triples = es.strategies(CONTROLLED, TRIPLES)
    best = es.optimize(
        CONTROLLED, xr.merge([triples, es.sample(ranges, n=200, seed=1)]), progress=False
    )
    winners = best["cost"].idxmin("strategy", skipna=False).to_series().value_counts(normalize=True)
    shares = ", ".join(f"{label} in {share:.0%}" for label, share in winners.items())
    findings.remark(
        f"With five inputs uncertain, the cheapest three controls are {shares} of draws."
    )
    findings.count_failures(best)

    # A strategy holds what it does not use at 0, and elsewhere takes the swept bound.
    caps = es.grid(u4_bound=np.linspace(0, 1, 21))["u4_bound"]
    design = xr.merge([triples, es.grid(eps2=np.linspace(0.01, 0.41, 21))])
    design["u4_max"] = design["u4_max"].fillna(caps)
    design["u4_bound"].attrs = {"long_name": "Early isolation, upper bound", "units": "per week"}
    capped = es.optimize(CONTROLLED, design, progress=False)
    cheapest = capped["cost"].idxmin("strategy", skipna=False)
    largest = capped["u4_bound"].where((cheapest == "u1+u2+u3").any("eps2")).max()
    findings.remark(
        "Over eps2 from 0.01 to 0.41 and a bound on isolation (u4) from 0 to 1, "
        f"u1+u2+u3 is the cheapest only where that bound is {float(largest):g} or less."
    )
    findings.count_failures(capped)
    value = es.cost_effectiveness(capped, comparator="u1+u2+u3")
    findings.figure("beyond_best_strategy", es.plot.best_strategy(value))
