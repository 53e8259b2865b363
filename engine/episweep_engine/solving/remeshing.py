"""Where the nodes of an optimum's meshes go: the first, and each one after it.

Each is laid by equidistribution. The first follows the fastest rate, where that falls far. A finer
one spreads only part of its new steps by the last one's bends, and cuts every step by the rest.

A control's kink at a bound leaves an error of second order that varies erratically with the
mesh. Crowding steps there lets the smooth, predictable error dominate again.
"""

from typing import NamedTuple

import numpy as np

from episweep_kernels.optimize.remesh import interpolate, place_nodes

from ..inputs import Array
from .machine import array_driver
from .policy import Group, Policy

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


def prepare_remeshing() -> None:
    array_driver(place_nodes), array_driver(interpolate)


def _placed(cuts: Array, steps: int) -> Array:
    """Places by case and node, from `cuts` by case, piece and step."""
    places = np.empty((*cuts.shape[:2], steps + 1))
    array_driver(place_nodes)(np.ascontiguousarray(cuts), places)
    return places.reshape(len(places), -1)


def _at(places: Array, values: Array) -> Array:
    """Trajectories by case, row and node."""
    found = np.empty((max(len(values), len(places)), values.shape[1], places.shape[1]))
    array_driver(interpolate)(np.ascontiguousarray(values), places, found)
    return found


def _carried(policy: Policy, places: Array, positions: Array, path_rows: int) -> Policy:
    multipliers = policy.multipliers
    if path_rows:
        first = multipliers.shape[1] - path_rows * policy.positions.shape[1]
        by_row = multipliers[:, first:].reshape(len(multipliers), -1, path_rows).swapaxes(1, 2)
        by_node = _at(places, by_row).swapaxes(1, 2).reshape(len(multipliers), -1)
        multipliers = np.hstack([multipliers[:, :first], by_node])
    return Policy(positions, _at(places, policy.controls), multipliers)


def on_even_mesh(group: Group, policy: Policy, path_rows: int) -> Policy:
    """A policy whose cases share their positions, carried to the group's even steps."""
    positions = group.even_positions
    old, new = (each.reshape(group.piece_count, -1) for each in (policy.positions, positions))
    counts = np.arange(old.size).reshape(old.shape)
    places = np.concatenate(list(map(np.interp, new, old, counts)))
    return _carried(policy, places[None], positions, path_rows)


def first_positions(group: Group, is_hard: bool, densities: Array | None) -> Array:
    """A mesh with shorter steps at both ends, where the states and the adjoints have transients.

    `densities` are for meshes of one piece: by case, its share of the steps in even spans of time.
    """
    steps = np.ones((group.piece_count, group.steps_per_piece))
    ends = _BRIEF if is_hard or group.steps_per_piece < _GRADUAL.fewest_steps else _GRADUAL
    if group.steps_per_piece >= ends.fewest_steps:
        steps[0, : len(ends.opening)] = ends.opening
        steps[-1, -len(ends.closing) :] = ends.closing
    positions = np.hstack([np.zeros((len(steps), 1)), steps.cumsum(axis=1)])
    positions = (positions / positions[:, -1:]).reshape(1, -1)
    if densities is None or not len(uneven := np.flatnonzero(densities[:, 0])):
        return positions
    positions, spans = positions.repeat(len(group), axis=0), densities.shape[1]
    cuts = group.steps * densities[uneven, None]
    positions[uneven] = _placed(cuts, group.steps) / spans
    return positions


def on_finer_mesh(
    group: Group, policy: Policy, bends: Array, is_hard: bool, path_rows: int
) -> Policy:
    """A policy carried to a mesh of twice the group's steps, by the `bends` of its trace."""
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
    places = _placed(cuts, 2 * steps)
    return _carried(policy, places, _at(places, policy.positions[:, None])[:, 0], path_rows)
