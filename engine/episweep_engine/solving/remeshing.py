"""Where the nodes of an optimum's meshes go: the first, and each one after it.

Each is laid by equidistribution. The first follows the fastest rate, where that falls far. A finer
one spreads only part of its new steps by the last one's bends, and cuts every step by the rest.

A control's kink at a bound leaves an error of second order that varies erratically with the
mesh. Crowding steps there lets the smooth, predictable error dominate again.
"""

from typing import NamedTuple

import numpy as np

from ..inputs import Array
from .machine import mesh_driver
from .policy import Group

# By trial. Every step is cut at least this much, so that no part of the error escapes the next
# comparison; and at most this much, so that one kink cannot take all the new steps.
_LEAST_CUT, _MOST_CUT = 1.3, 8.0
# By trial: the most new steps that go to each end of the run, as a share of a piece's steps; for
# curved costs, then for linear controls and constraints.
_END_SHARE = 0.05, 0.15


class _Ends(NamedTuple):
    """The first and last steps of a first mesh, as shares of the rest."""

    opening: tuple[float, ...]
    closing: tuple[float, ...]
    fewest_steps: int
    """In a piece, of which these steps are then under half."""


# By trial. Under a curved cost most of the error is made in the first transient. A jump or a kink
# may lie anywhere, so other problems keep more steps for the rest.
_BRIEF = _Ends((0.25, 0.35, 0.49, 0.69), (0.9, 0.6, 0.4), 16)
_GRADUAL = _Ends((0.2, 0.22, 0.25, 0.28, 0.32, 0.37, 0.44, 0.53, 0.65, 0.8), (0.6,), 32)


def _placed(positions: Array, cuts: Array, steps: int) -> Array:
    """By case and node. `cuts` is by case, piece and step, and adds up to `steps` in each piece."""
    old = np.broadcast_to(positions, (len(cuts), positions.shape[1])).reshape(*cuts.shape[:2], -1)
    new = np.empty((*cuts.shape[:2], steps + 1))
    mesh_driver()(np.ascontiguousarray(old), np.ascontiguousarray(cuts), new)
    return new.reshape(len(new), -1)


def first_positions(group: Group, is_hard: bool, densities: Array | None) -> Array:
    """A mesh with shorter steps at both ends, where the states and the adjoints have transients.

    `densities` are for meshes of one piece: by case, its share of the steps in even spans of time.
    """
    steps = np.ones((group.piece_count, group.steps_per_piece))
    ends = _BRIEF if is_hard or group.steps_per_piece < _GRADUAL.fewest_steps else _GRADUAL
    if group.steps_per_piece >= ends.fewest_steps:
        steps[0, : len(ends.opening)] = ends.opening
        steps[-1, -len(ends.closing) :] = ends.closing
    positions = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    positions = (positions / positions[:, -1:]).reshape(1, -1)
    if densities is None or not len(uneven := np.flatnonzero(densities[:, 0])):
        return positions
    positions, spans = positions.repeat(len(group), axis=0), densities.shape[1]
    cuts = group.steps * densities[uneven, None]
    positions[uneven] = _placed(np.linspace(0, 1, spans + 1)[None], cuts, group.steps)
    return positions


def finer_positions(group: Group, is_hard: bool, positions: Array, bends: Array) -> Array:
    """A mesh with twice the group's steps, from the `bends` of a trace on these positions."""
    steps = group.steps_per_piece
    bends = bends.reshape(len(group), group.piece_count, -1)[..., :-1]
    # A control may leave its bound for an instant at either end, where no node would show it.
    extra, at_ends = (
        min(_MOST_CUT - _LEAST_CUT, _END_SHARE[is_hard] * steps),
        np.zeros(bends.shape[1:]),
    )
    at_ends[0, 0] += extra
    at_ends[-1, -1] += extra
    gain = ((2 - _LEAST_CUT) * steps - at_ends.sum(axis=1)) / bends.sum(axis=2)
    cuts = np.minimum(gain[..., None] * bends, _MOST_CUT - _LEAST_CUT)
    cuts[~((gain > 0) & (gain < np.inf))] = 0.0
    cuts += at_ends
    cuts += 2 - cuts.sum(axis=2, keepdims=True) / steps
    return _placed(positions, cuts, 2 * steps)
