"""The posterior against emcee, and how one policy's time and memory grow with its draws."""

import math
import warnings
from importlib.resources import files

import numpy as np
import pandas as pd

import episweep as es

from .measuring import Row, best_of, in_new_process, peak_bytes, scaled, side_by_side

_NIAMEY = str(files("episweep") / "builtin/data/niamey_2003.csv")
_SIR = """name = "sir"
horizon = 31
states = { S = 15000, I = 2 }
parameters = { beta = 40, gamma = 0.5, N = 750000 }
equations = { S = "-beta*S*I/N", I = "beta*S*I/N - gamma*I" }
"""
_RANGES = {"beta": (1, 200), "S_0": (1e3, 1e5), "I_0": (0.01, 100)}
_UNCERTAIN = {"beta": (0.3, 1.2), "sigma": (0.1, 0.5), "rI": (0.1, 0.2)}


def posteriors(scale):
    from .peers import ensemble

    warnings.simplefilter("ignore")
    model, counts = es.parse_model(_SIR), pd.read_csv(_NIAMEY)["cases"].to_numpy(float)
    given = {"observe": {"cases": "incidence(beta*S*I/N)"}, "estimate": _RANGES, "loss": "poisson"}
    best = es.fit(model, _NIAMEY, **given)[[*_RANGES]].to_dataarray().values
    problem = counts, [*_RANGES.values()], best
    chains = ensemble.draws(*problem, scaled(2000, scale, 100))
    steps_for_a_draw, theirs = ensemble.autocorrelation_time(chains), chains.reshape(-1, 3)
    rows = []
    for n in (4000, 100_000) if scale == 1 else (4000,):

        def ours(n=n):
            return es.posterior(model, _NIAMEY, n=n, **given)

        draws = ours()
        values = draws.to_dataarray().values.T
        np.testing.assert_allclose((values.mean(0) - theirs.mean(0)) / theirs.std(0), 0, atol=0.15)
        np.testing.assert_allclose(values.std(axis=0), theirs.std(axis=0), rtol=0.1)
        ess = draws.attrs["ess"]
        steps = math.ceil(ess * steps_for_a_draw / chains.shape[1])

        def peer(steps=steps):
            es.fit(model, _NIAMEY, **given)
            ensemble.draws(*problem, steps)

        own, other = side_by_side(ours, peer, rounds=3 if scale == 1 else 1)
        alone = best_of(lambda steps=steps: ensemble.draws(*problem, steps), 1)[0]
        note = (
            f"{ess / own:,.0f} and {ess / other:,.0f} effective draws/s; {ess:,.0f} effective in "
            f"{own:.2f} s; emcee makes {ess / alone:,.0f}/s if its start is given"
        )
        rows.append(Row(f"{n:,} draws for Niamey, against emcee", other / own, "times", note))
    return rows


def _shared(count, risk):
    design = es.sample(_UNCERTAIN, count)
    es.optimize("sveitr", design.isel(sample=[0, 1]), across="sample", risk=risk)
    seconds, found = best_of(lambda: es.optimize("sveitr", design, across="sample", risk=risk), 2)
    peak = peak_bytes()
    replayed = es.simulate("sveitr", design.isel(sample=slice(8)), schedule=found)["cost"]
    np.testing.assert_allclose(replayed, found["cost"][:8], rtol=5e-3)
    return seconds, peak, int(found["steps"])


def shared_policies(scale):
    rows = []
    for risk, counts in ((None, (100, 1000, 10_000)), (0.9, (1000,))):
        for count in sorted({scaled(each, scale, 8) for each in counts}):
            seconds, peak, steps = in_new_process(_shared, count, risk)
            aim = f"`risk={risk}`" if risk else "the mean"
            note = f"{steps} steps; peak {peak / 1e9:.2f} GB, with every trajectory kept"
            rows.append(Row(f"{count:,} draws of sveitr, for {aim}", seconds, "s", note))
    return rows
