"""Results: their names and shapes, and the zarr store that holds them."""
