"""Ask the demo's store three questions, with plain xarray."""

import sys

import xarray as xr

ds = xr.open_zarr(sys.argv[1])
chosen = ds.sel(beta=[0.3, 0.6, 0.9, 1.2], v1_max=[0.1, 0.3, 0.6, 1.0])
other_bounds = ["v2_max", "v3_max", "v4_max"]

print("\nThe least cost by transmission and first-dose bound, as a median over the other bounds:")
print('>>> chosen["cost"].median(other_bounds)')
print(chosen["cost"].compute().median(other_bounds).to_pandas().round(1))

print("\nThe share of all cases whose optimum keeps infections under 30:")
print('>>> (ds["infections"] < 30).mean()')
print(f"{float((ds['infections'] < 30).mean()):.1%}")

print("\nOne case's first dose and its infected, at every fifth kept time:")
print('>>> ds[["v1", "I"]].sel(beta=0.9, v1_max=0.6, v2_max=0.5, v3_max=0.2, v4_max=0.2)')
case = ds[["v1", "I"]].sel(beta=0.9, v1_max=0.6, v2_max=0.5, v3_max=0.2, v4_max=0.2, drop=True)
print(case.isel(time=slice(None, None, 5)).to_dataframe().astype(float).round(3), end="\n\n")
