"""The time of typical xarray queries on a store."""

import math
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import episweep as es

from .measuring import best_of

QUERIES: dict[str, Callable[[xr.Dataset], xr.DataArray]] = {
    "one case": lambda ds: ds["cost"].isel(beta=1, v1_baseline=1, sample=1),
    "a quantile at one grid point": lambda ds: (
        ds["cost"].isel(beta=1, v1_baseline=1).quantile(0.95, "sample")
    ),
    "the surface of one draw": lambda ds: ds["cost"].isel(sample=1),
    "the surface of means": lambda ds: ds["cost"].mean("sample"),
    "the surface of quantiles": lambda ds: ds["peak_I"].quantile(0.95, "sample"),
    "the count of failures": lambda ds: (ds["status"] != 1).sum(),
    "the mean of a filtered output": lambda ds: ds["cost"].where(ds["peak_I"] < 25).mean(),
}


def queries(cases: int = 10**7) -> dict[str, Any]:
    """Seconds for each query, the best of three, on a store that the system has cached."""
    draws = min(cases // 100, 1000)
    side = math.isqrt(cases // draws)
    design = xr.merge(
        [
            es.grid(beta=np.linspace(0.3, 1.2, side), v1_baseline=np.linspace(0, 0.8, side)),
            es.sample({"sigma": (0.1, 0.5), "rI": (0.1, 0.2)}, n=draws, seed=1),
        ]
    )
    with tempfile.TemporaryDirectory() as folder:
        ds = es.simulate("sveitr", design, steps=200, store=folder, progress=False)
        seconds = {"open": best_of(lambda: es.open_store(folder))[0]}
        for name, query in QUERIES.items():
            seconds[name] = best_of(lambda query=query: query(ds).compute())[0]
        loaded = ds[["cost", "peak_I", "status"]].compute()
        for query in QUERIES.values():
            np.testing.assert_allclose(query(ds), query(loaded), rtol=1e-9)
    return {"cases": draws * side**2, "seconds": seconds}
