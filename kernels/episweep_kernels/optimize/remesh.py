"""Equidistribution (de Boor 1973): a new mesh, from how many steps each old one should become."""

from ..integrate.frame import Cube
from ..simd.compiling import inlined
from ..simd.rows import row_of


@inlined
def place_nodes(old: Cube, cuts: Cube, new: Cube) -> None:
    """Each is by case, piece, and node or step. A piece's `cuts` add up to its new steps."""
    cases, pieces, steps = cuts.shape
    last = new.shape[2] - 1
    for line in range(cases * pieces):
        positions, first = row_of(old, 0), line * (steps + 1)
        target, node, passed = line * (last + 1), 0, 0.0
        for step in range(steps):
            start, cut = positions[first + step], row_of(cuts, 0)[line * steps + step]
            spacing = (positions[first + step + 1] - start) / cut
            while node < min(passed + cut, last):
                row_of(new, 0)[target + node] = start + (node - passed) * spacing
                node += 1
            passed += cut
        row_of(new, 0)[target + last] = 1.0
