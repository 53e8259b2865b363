"""The best strategy at each willingness to pay, and over a sample, what it is worth to be surer.

The best strategy has the most net benefit (Stinnett and Mullahy 1998, Med. Decis. Making 18,
S68-S80), here in units of cost and not of health. How often each is best over a sample is its
acceptability curve (Fenwick, Claxton and Sculpher 2001, Health Econ. 10, 779-787); here ties share
a win. The expected value of perfect information is the least mean regret of any one strategy, and
`information` has the part of it that each input holds.
"""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from episweep_engine import Array

from . import dominance, information, reading


def by_strategy(
    function: Callable[..., tuple[Array, Array]],
    *arrays: xr.DataArray,
    dtypes: list[DTypeLike],
) -> tuple[xr.DataArray, xr.DataArray]:
    return xr.apply_ufunc(
        function,
        *arrays,
        input_core_dims=[["strategy"]] * len(arrays),
        output_core_dims=[["strategy"]] * len(dtypes),
        dask="parallelized",
        output_dtypes=dtypes,
    )


def choices_at(ranked: xr.Dataset, labels: Array, amounts: Array) -> dict[str, xr.DataArray]:
    cost, harm, choices = ranked["cost"], ranked["harm"], {}
    if "sample" in ranked.dims:
        known = cost.notnull().any("strategy")
        used = choices["used"] = known.sum("sample")
        count = used.where(used > 0)
        choices["probability"] = _summed(dominance.wins, cost, harm, amounts) / count
        choices["evpi"] = _summed(dominance.regrets, cost, harm, amounts).min("strategy") / count
        # A strategy that is infeasible in part of the sample has no mean, and so is never best.
        cost, harm = (
            each.where(known, 0).sum("sample", skipna=False) / count for each in (cost, harm)
        )
        choices["mean_icer"] = by_strategy(
            dominance.frontier, cost, harm, cost.isnull(), dtypes=[float, np.uint8]
        )[0]
    choices["best"] = xr.apply_ufunc(
        dominance.best_labels,
        cost,
        harm,
        kwargs={"labels": labels, "willingness": amounts},
        input_core_dims=[["strategy"]] * 2,
        output_core_dims=[["willingness"]],
        dask="parallelized",
        output_dtypes=[object],
        dask_gufunc_kwargs={"output_sizes": {"willingness": len(amounts)}},
    )
    return choices


def uncertain_inputs(ds: xr.Dataset, ranked: xr.Dataset) -> dict[str, xr.DataArray]:
    """Those that have one number in each draw, whatever the strategy."""
    found = reading.inputs_along(ds, "sample") if "sample" in ranked.dims else {}
    allowed = set(ranked.dims) - {"strategy"}
    return {name: each for name, each in found.items() if set(each.dims) <= allowed}


def partial_values(
    ranked: xr.Dataset, inputs: Mapping[str, xr.DataArray], amounts: Array
) -> xr.DataArray:
    rows = information.rows_for(ranked.sizes["sample"])
    arrays = [
        each.variable.isel(sample=rows)
        for each in (ranked["cost"], ranked["harm"], *inputs.values())
    ]
    whole = {"sample": -1}
    values = xr.apply_ufunc(
        information.partial_values,
        *(each.chunk(whole) for each in arrays),
        kwargs={"willingness": amounts},
        input_core_dims=[["sample", "strategy"]] * 2 + [["sample"]] * len(inputs),
        output_core_dims=[["willingness", "input"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={
            "output_sizes": {"willingness": len(amounts), "input": len(inputs)},
            "allow_rechunk": True,
        },
    )
    return xr.DataArray(values, {"input": reading.input_coordinate(inputs).astype(object)})


def _summed(
    score: Callable[[Array, Array, float], Array],
    cost: xr.DataArray,
    harm: xr.DataArray,
    amounts: Array,
) -> xr.DataArray:
    """Over the sample, chunk by chunk, since every case's score at every amount may not fit."""
    import dask.array as da

    cost, harm = (each.transpose(..., "sample", "strategy") for each in (cost, harm))
    *outer, pieces, whole = cost.data.chunks
    counts = da.map_blocks(
        dominance.summed,
        cost.data,
        harm.data,
        willingness=amounts,
        score=score,
        new_axis=cost.ndim,
        chunks=(*outer, (1,) * len(pieces), whole, (len(amounts),)),
        meta=np.empty((0,) * (cost.ndim + 1)),
    )
    return xr.DataArray(counts, dims=(*cost.dims, "willingness")).sum("sample", skipna=False)
