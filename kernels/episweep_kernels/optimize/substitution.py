"""Forward substitution that keeps each unknown within its bounds as it goes."""

from ..integrate.frame import Matrix
from ..simd.compiling import inlined
from ..simd.rows import row_of


@inlined
def substitute(factor: Matrix, given: Matrix, found: Matrix) -> None:
    """`factor` is lower triangular. The rows of `given` are the right side, then the room below
    and above each unknown. Those of `found` are the moves that are wanted, then those made."""
    right, below, above = row_of(given, 0), row_of(given, 1), row_of(given, 2)
    wanted, made = row_of(found, 0), row_of(found, 1)
    for at in range(factor.shape[0]):
        row, rest = row_of(factor, at), right[at]
        for earlier in range(at):
            rest -= row[earlier] * made[earlier]
        wanted[at] = rest / row[at]
        made[at] = min(max(wanted[at], -below[at]), above[at])
