"""States and Jacobians as arrays with a row for each case."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..derivatives import jacobian_entries
from ..expressions import Expr, symbol
from ..inputs import Array

Entries = dict[tuple[int, int], Expr]
"""The entries of a matrix that are not zero whatever the inputs."""

GOLDEN_RATIO = 0.6180339887498949
"""The fractional parts of its multiples are spread evenly, wherever they are cut off."""


def sparse_jacobian(formulas: Sequence[Expr], by: Sequence[str]) -> Entries:
    return jacobian_entries(formulas, [symbol(name) for name in by])


def columns(parts: Sequence[Array | float], count: int) -> Array:
    """One row for each case. Sums along such rows round alike however many cases there are."""
    table = np.empty((count, len(parts)))
    for index, part in enumerate(parts):
        table[:, index] = part
    return table


def dense(
    entries: Mapping[tuple[int, int], Array | float], count: int, height: int, width: int
) -> Array:
    matrices = np.zeros((count, height, width))
    for (i, j), entry in entries.items():
        matrices[:, i, j] = entry
    return matrices


def named(states: Sequence[str], table: Array) -> dict[str, Array]:
    return dict(zip(states, np.ascontiguousarray(table.T), strict=True))
