"""The variables of a lazy result, whose slices keep chunks that zarr can hold."""

from collections.abc import Mapping
from typing import Any

import xarray as xr


class EvenlyChunked(xr.Variable):
    """A slice of a dask array may start with a short chunk, and `to_zarr` refuses those.

    The place to mend that is here, since xarray will not mix dask arrays with a subclass of them.
    """

    __slots__ = ()

    def isel(
        self, indexers: Mapping[Any, Any] | None = None, missing_dims: Any = "raise", **more: Any
    ) -> Any:
        part = super().isel(indexers, missing_dims, **more)
        uneven = {
            dim: max(sizes)
            for dim, sizes in part.chunksizes.items()
            if len(set(sizes[:-1])) > 1 or sizes[-1] > sizes[0]
        }
        return part.chunk(uneven) if uneven else part
