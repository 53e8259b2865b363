"""Laying a new mesh on an old one, and carrying trajectories over to it.

A new node is given by its place: the count of the old node before it, plus its share of that step.
"""

from ..integrate.frame import Cube, Matrix
from ..simd.compiling import inlined
from ..simd.rows import row_of


@inlined
def place_nodes(cuts: Cube, places: Cube) -> None:
    """Equidistribution (de Boor 1973). Arrays are by case, piece, and step or node.

    `cuts` says how many steps each old one becomes. In a piece they add up to its new steps.
    """
    cases, pieces, steps = cuts.shape
    last = places.shape[2] - 1
    for case in range(cases):
        own_cuts, own_places = row_of(cuts, case), row_of(places, case)
        for piece in range(pieces):
            first, target, node, passed = piece * (steps + 1), piece * (last + 1), 0, 0.0
            for step in range(steps):
                cut = own_cuts[piece * steps + step]
                per_cut = 1.0 / cut
                while node < min(passed + cut, last):
                    own_places[target + node] = first + step + (node - passed) * per_cut
                    node += 1
                passed += cut
            own_places[target + last] = first + steps


@inlined
def interpolate(given: Cube, places: Matrix, found: Cube) -> None:
    """Interpolate trajectories, which are by case, row and node, linearly onto new nodes.

    In `given` and `places`, one case may stand for all.
    """
    cases, rows, nodes = found.shape
    given_nodes = given.shape[2]
    for case in range(cases):
        own_places = row_of(places, min(case, places.shape[0] - 1))
        for row in range(rows):
            source, first = row_of(given, min(case, given.shape[0] - 1)), row * given_nodes
            target, at = row_of(found, case), row * nodes
            for node in range(nodes):
                left = int(own_places[node])
                share = own_places[node] - left
                value = source[first + left]
                target[at + node] = value + share * (source[first + left + (share > 0.0)] - value)
