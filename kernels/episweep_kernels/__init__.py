"""Numba kernels that advance one case in each SIMD lane."""
