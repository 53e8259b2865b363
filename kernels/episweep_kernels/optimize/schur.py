"""The linear algebra of the quadratic programs: products with their rows, and the Schur complement.

Some rows are sparse, with a pattern that all lanes share, and the rest are dense. With a diagonal
matrix on the unknowns, a Newton step is solved in the space of the rows (Nocedal and Wright 2006,
16.2). That matrix is factorised within its envelope (George and Liu 1981, ch. 4), so sparse rows
that share no unknown cost next to nothing, however many they are.

Every sum runs in order, and rows that only pad a lane add zeros. So a lane's result does not depend
on how many rows its neighbours have.
"""

from typing import NamedTuple

from ..integrate.frame import Indices
from ..simd.compiling import inlined, kernel
from ..simd.lanes import ZERO, Lanes, at_least, where
from ..simd.rows import Rows, item_of, load, store

TILE = 4
"""Dense rows are worked on this many at a time, and padded to a multiple of it."""
# A pivot keeps at least this share of its diagonal entry, which is some hundreds of roundings. Rows
# that repeat one another would otherwise leave none.
_MIN_PIVOT = 1e-13


class Pattern(NamedTuple):
    """Where the sparse rows have their entries, which are listed column by column."""

    column_starts: Indices
    rows: Indices
    """The row of each entry. They rise within a column."""
    first_neighbours: Indices
    """For each row, the first row with which it shares an unknown."""
    offsets: Indices
    """For each row, the place in the Schur complement at which its column 0 would lie. The last
    number is the place at which the dense rows begin."""


class Matrices(NamedTuple):
    """The rows of each lane's program. The sparse ones are numbered first."""

    pattern: Pattern
    unknowns: int
    sparse_count: int
    dense_count: int
    sparse: Rows
    """The value of each entry."""
    dense: Rows
    """For each unknown, its entry in every dense row."""
    schur: Rows
    per_pivot: Rows


@inlined
def _envelope(matrices: Matrices, row: int) -> tuple[Rows, int]:
    """A row of the Schur complement, and the first column in which it can have an entry."""
    pattern, sparse = matrices.pattern, matrices.sparse_count
    if row < sparse:
        first = item_of(pattern.first_neighbours, row)
        return matrices.schur + item_of(pattern.offsets, row), first
    place = item_of(pattern.offsets, sparse) + (row - sparse) * (sparse + matrices.dense_count)
    return matrices.schur + place, 0


@kernel
def add_product(matrices: Matrices, vector: Rows, sums: Rows) -> None:
    """Add each row's product with a vector to its sum."""
    pattern, count = matrices.pattern, matrices.dense_count
    for column in range(matrices.unknowns):
        entries = item_of(pattern.column_starts, column), item_of(pattern.column_starts, column + 1)
        for entry in range(entries[0], entries[1]):
            sums[item_of(pattern.rows, entry)] += matrices.sparse[entry] * vector[column]
    for row in range(0, count, TILE):
        total = load(sums + (matrices.sparse_count + row), TILE, 1)
        for column in range(matrices.unknowns):
            total += load(matrices.dense + (column * count + row), TILE, 1) * vector[column]
        sums[matrices.sparse_count + row] = total


@inlined
def weighted_column(matrices: Matrices, column: int, weights: Rows, first_dense: int) -> Lanes:
    """One unknown's entries times the rows' weights, leaving out dense rows before the first."""
    pattern, count, total = matrices.pattern, matrices.dense_count, ZERO * weights[0]
    entries = item_of(pattern.column_starts, column), item_of(pattern.column_starts, column + 1)
    for entry in range(entries[0], entries[1]):
        total += matrices.sparse[entry] * weights[item_of(pattern.rows, entry)]
    for row in range(first_dense, count):
        total += matrices.dense[column * count + row] * weights[matrices.sparse_count + row]
    return total


@inlined
def _form_sparse_columns(matrices: Matrices, inverse: Rows) -> None:
    pattern, count = matrices.pattern, matrices.dense_count
    below, stride = _envelope(matrices, matrices.sparse_count)[0], matrices.sparse_count + count
    for column in range(matrices.unknowns):
        first, dense = item_of(pattern.column_starts, column), matrices.dense + column * count
        for entry in range(first, item_of(pattern.column_starts, column + 1)):
            row, scaled = item_of(pattern.rows, entry), matrices.sparse[entry] * inverse[column]
            own = matrices.schur + item_of(pattern.offsets, row)
            for other in range(first, entry + 1):
                own[item_of(pattern.rows, other)] += scaled * matrices.sparse[other]
            for other in range(0, count, TILE):
                place = below + (other * stride + row)
                sums = load(place, TILE, stride) + scaled * load(dense + other, TILE, 1)
                store(place, sums, stride)


@inlined
def _form_dense_columns(matrices: Matrices, inverse: Rows) -> None:
    count, stride = matrices.dense_count, matrices.sparse_count + matrices.dense_count
    for row in range(0, count, TILE):
        own = _envelope(matrices, matrices.sparse_count + row)[0] + matrices.sparse_count
        for other in range(0, row + 1, TILE):
            a = b = c = d = load(own + other, TILE, 1)
            for column in range(matrices.unknowns):
                left = matrices.dense + (column * count + row)
                right = load(matrices.dense + (column * count + other), TILE, 1) * inverse[column]
                a, b = a + left[0] * right, b + left[1] * right
                c, d = c + left[2] * right, d + left[3] * right
            own[other], own[stride + other] = a, b
            own[2 * stride + other], own[3 * stride + other] = c, d


@kernel
def factorise(matrices: Matrices, inverse: Rows, diagonal: Rows) -> None:
    """Form rows * `inverse` * rows' + `diagonal`, and factorise it as L D L'.

    A row whose `diagonal` is negative takes curvature away, and has a negative pivot.
    """
    count, per_pivot = matrices.sparse_count + matrices.dense_count, matrices.per_pivot
    size = item_of(matrices.pattern.offsets, matrices.sparse_count) + matrices.dense_count * count
    for place in range(size):
        matrices.schur[place] = 0.0
    _form_sparse_columns(matrices, inverse)
    _form_dense_columns(matrices, inverse)
    for row in range(count):
        own, first = _envelope(matrices, row)
        for column in range(first, row):
            other, other_first = _envelope(matrices, column)
            entry = own[column]
            for inner in range(max(first, other_first), column):
                entry -= own[inner] * other[inner]
            own[column] = entry
        pivot, least = own[row] + diagonal[row], _MIN_PIVOT * (own[row] + abs(diagonal[row]))
        for column in range(first, row):
            factor = own[column] * per_pivot[column]
            pivot -= factor * own[column]
            own[column] = factor
        per_pivot[row] = where(diagonal[row] < 0.0, -1.0, 1.0) / at_least(abs(pivot), least)


@kernel
def substitute(matrices: Matrices, values: Rows) -> None:
    """Solve with the factors, in place."""
    count = matrices.sparse_count + matrices.dense_count
    for row in range(count):
        (own, first), value = _envelope(matrices, row), values[row]
        for column in range(first, row):
            value -= own[column] * values[column]
        values[row] = value
    for row in range(count):
        values[row] = values[row] * matrices.per_pivot[row]
    for row in range(count - 1, -1, -1):
        (own, first), value = _envelope(matrices, row), values[row]
        for column in range(first, row):
            values[column] -= own[column] * value
