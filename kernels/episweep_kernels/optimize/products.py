"""A matrix product whose every row depends on that row alone, bit for bit.

A library's product adds in an order that changes with the count of rows and of threads.
"""

from ..integrate.frame import Matrix
from ..simd.compiling import inlined
from ..simd.lanes import ZERO
from ..simd.rows import Rows, row_of

ROWS_AT_ONCE = 4
"""So many sums stay in registers, and share each load from the right."""


@inlined
def multiply(left: Matrix, right: Rows, vectors: int, product: Rows) -> None:
    """A row of `right` or of `product` is this many `vectors` long. `product` must have room for
    whole sets of `ROWS_AT_ONCE`."""
    (rows, terms), last = left.shape, left.shape[0] - 1
    for row in range(0, rows, ROWS_AT_ONCE):
        by_a, by_b = row_of(left, row), row_of(left, min(row + 1, last))
        by_c, by_d = row_of(left, min(row + 2, last)), row_of(left, min(row + 3, last))
        for vector in range(vectors):
            a, b, c, d = ZERO, ZERO, ZERO, ZERO
            for term in range(terms):
                values = right[term * vectors + vector]
                a, b = a + by_a[term] * values, b + by_b[term] * values
                c, d = c + by_c[term] * values, d + by_d[term] * values
            at = row * vectors + vector
            product[at], product[at + vectors] = a, b
            product[at + 2 * vectors], product[at + 3 * vectors] = c, d
