"""A policy on a mesh whose edges an input has moved a little, for a difference in that input.

Where two edges coincided, as when weekly decisions start on a whole week, the move opens a sliver
between them. The sliver takes each control from the piece beside it that has the same decision.
"""

from collections.abc import Iterator

import numpy as np

from episweep_kernels.integrate.frame import LENGTH

from ..compiler.system import IDLE, System
from ..compiler.timeline import Meshes
from ..inputs import Array
from .policy import Group, Policy

# A judgement: a sliver is at most this share of the horizon, which is a hundred differences' steps.
_MAX_SLIVER = 1e-4


def on_moved_meshes(
    system: System, meshes: Meshes, group: Group, policy: Policy, path_rows: int
) -> Iterator[tuple[Group, Policy]]:
    """The `meshes` go with the group's rows, which are the cases of the groups that are yielded.

    A row is left out if the move adds or removes a pulse or a decision, or cuts time anew.
    """
    counts, pulses = meshes.piece_count[meshes.of_case], len(system.events.pulses)
    for count in np.unique(counts[counts >= group.piece_count]):
        moved = Group(np.flatnonzero(counts == count), meshes, int(count), group.steps_per_piece)
        pieces, lengths = moved.pieces, moved.pieces[..., LENGTH]
        is_sliver = np.argsort(np.argsort(lengths)) < count - group.piece_count
        is_valid = (lengths * is_sliver).max(axis=1) <= _MAX_SLIVER * lengths.sum(axis=1)
        if pulses:
            both = pieces, group[moved.cases].pieces
            now, before = ((x[..., -pulses:] >= 0).sum(axis=1) for x in both)
            is_valid &= (now == before).all(axis=1)

        # By row, control and piece: whether a sliver has the decision of the piece on either side.
        calendars = system.calendars(pieces)
        is_as_before = np.diff(calendars, prepend=np.nan) == 0
        is_as_after = np.diff(calendars, append=np.nan) == 0
        is_known = is_as_before | is_as_after | (calendars == IDLE) | ~is_sliver[:, None]
        is_valid &= is_known.all(axis=(1, 2))
        if is_valid.any():
            own = policy[moved.cases[is_valid]]
            own = _with_slivers(own, is_sliver[is_valid], is_as_before[is_valid], path_rows)
            yield moved[is_valid], own


def _with_slivers(policy: Policy, is_sliver: Array, is_as_before: Array, path_rows: int) -> Policy:
    if not is_sliver.any():
        return policy
    rows, old_nodes = len(is_sliver), policy.positions.shape[1]
    per_piece = old_nodes // int((~is_sliver[0]).sum())
    earlier = np.cumsum(~is_sliver, axis=1) - ~is_sliver
    first_nodes = (per_piece * earlier).repeat(per_piece, axis=1)
    within = np.tile(np.arange(per_piece), is_sliver.shape[1])
    in_sliver = is_sliver.repeat(per_piece, axis=1)
    nodes = np.minimum(first_nodes + within, old_nodes - 1)

    beside = first_nodes[:, None] - is_as_before.repeat(per_piece, axis=2)
    sources = np.where(in_sliver[:, None], beside.clip(0, old_nodes - 1), nodes[:, None])
    controls = np.take_along_axis(policy.controls, sources, axis=2)
    positions = np.take_along_axis(policy.positions, nodes, axis=1)
    positions = np.where(in_sliver, within / (per_piece - 1), positions)
    first_of_path = policy.multipliers.shape[1] - path_rows * old_nodes
    terminal, path = np.split(policy.multipliers, [first_of_path], axis=1)
    path = np.take_along_axis(path.reshape(rows, old_nodes, path_rows), nodes[..., None], axis=1)
    path = (path * ~in_sliver[..., None]).reshape(rows, -1)
    return Policy(positions, controls, np.hstack([terminal, path]))
