"""Time and peak memory of PRCC, Sobol indices and cost-effectiveness on stores of many rows."""

import tempfile
import time
from pathlib import Path
from typing import Any

import xarray as xr

import episweep as es

from .measuring import in_new_process, peak_bytes

MODEL = "sveitr"
RANGES = {
    "beta": (0.3, 1.0),
    "sigma": (0.1, 0.5),
    "rI": (0.1, 0.2),
    "rT": (0.1, 0.2),
    "alpha": (0.1, 0.3),
    "p": (0.1, 0.5),
}
ANALYSES = ("prcc", "sobol", "cost_effectiveness")


def measure(rows: int = 10**7) -> dict[str, Any]:
    """Each analysis on a store of about `rows` simulations, whose making is not measured."""
    results = {}
    for analysis in ANALYSES:
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder) / "run.zarr"
            es.simulate(MODEL, _design(analysis, rows), store=store, steps=200, progress=False)
            results[analysis] = in_new_process(_analyse, analysis, store)
    return results


def _design(analysis: str, rows: int) -> xr.Dataset:
    if analysis == "prcc":
        return es.sample(RANGES, rows)
    if analysis == "sobol":
        return es.sample(RANGES, rows // (len(RANGES) + 2), "saltelli")
    strategies = es.strategies(MODEL)
    return xr.merge([es.sample(RANGES, rows // strategies.sizes["strategy"]), strategies])


def _analyse(analysis: str, store: Path) -> dict[str, Any]:
    ds, function = es.open_store(store), getattr(es, analysis)
    start = time.perf_counter()
    if analysis == "cost_effectiveness":
        result = function(ds).compute()
        answer = result["probability"].isel(willingness=0).to_series()
    else:
        result = function(ds, "infections")
        answer = result["prcc" if analysis == "prcc" else "total"].to_series()
    return {
        "rows": ds["status"].size,
        "seconds": time.perf_counter() - start,
        "peak_bytes": peak_bytes(),
        "answer": answer.to_dict(),
    }
