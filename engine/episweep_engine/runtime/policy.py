"""Cases that share a mesh's shape, and their controls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER

from ..compiler.timeline import Meshes
from ..inputs import Array


@dataclass(frozen=True)
class Policy:
    """Controls and constraint multipliers for some cases, and the nodes at which they stand."""

    positions: Array
    """By case and node: its place in its piece, from 0 to 1. One row may stand for all cases."""
    controls: Array
    """By case, control and node."""
    multipliers: Array
    """By case, laid out as in the kernels' frame."""

    @classmethod
    def without_controls(cls, count: int, positions: Array | None = None) -> "Policy":
        positions = np.empty((1, 0)) if positions is None else positions
        controls = np.empty((count, 0, positions.shape[1]))
        return cls(positions, controls, np.ones((count, FIRST_MULTIPLIER)))

    @classmethod
    def joined(cls, parts: Sequence["Policy"]) -> "Policy":
        """Policies on meshes of the same shape, one after another."""
        if len(parts) == 1:
            return parts[0]
        positions = parts[0].positions
        if not all(np.array_equal(part.positions, positions[:1]) for part in parts):
            positions = np.concatenate([part.own_positions for part in parts])
        controls = np.concatenate([part.controls for part in parts])
        return cls(positions, controls, np.concatenate([part.multipliers for part in parts]))

    @property
    def own_positions(self) -> Array:
        """The positions with a row for each case."""
        return np.broadcast_to(self.positions, self.controls[:, 0].shape)

    def halved(self, piece_count: int) -> "Policy":
        """The same controls with a node in the middle of every step, and no multipliers."""
        if not self.controls.size:
            return self

        def with_middles(values: Array) -> Array:
            twice = values.reshape(*values.shape[:-1], piece_count, -1).repeat(2, axis=-1)
            return ((twice[..., :-1] + twice[..., 1:]) / 2).reshape(*values.shape[:-1], -1)

        multipliers = self.multipliers[:, :FIRST_MULTIPLIER]
        return Policy(with_middles(self.positions), with_middles(self.controls), multipliers)

    def __getitem__(self, cases: Array | slice) -> "Policy":
        # A single row may be a lone case's own, which is then changed in place, so it is copied.
        positions = self.positions.copy() if len(self.positions) == 1 else self.positions[cases]
        return Policy(positions, self.controls[cases], self.multipliers[cases])


@dataclass(frozen=True)
class Group:
    """Cases of a block that can share lanes, because their meshes have the same shape."""

    cases: Array
    """Their indices in the block. A case is listed once for each policy that it has."""
    meshes: Meshes
    piece_count: int
    steps_per_piece: int

    @property
    def nodes(self) -> int:
        return self.piece_count * (self.steps_per_piece + 1)

    @property
    def steps(self) -> int:
        return self.piece_count * self.steps_per_piece

    @property
    def even_positions(self) -> Array:
        in_one_piece = np.arange(self.steps_per_piece + 1) / self.steps_per_piece
        return np.tile(in_one_piece, (1, self.piece_count))

    @property
    def pieces(self) -> Array:
        """By case, piece and row."""
        return self.meshes.rows[self.meshes.of_case[self.cases], : self.piece_count]

    def of_cases(self, cases: Array) -> "Group":
        return Group(cases, self.meshes, self.piece_count, self.steps_per_piece)

    def with_steps(self, steps_per_piece: int) -> "Group":
        return replace(self, steps_per_piece=steps_per_piece)

    def halved(self) -> "Group":
        """The same cases on steps of half the length."""
        return self.with_steps(2 * self.steps_per_piece)

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, chosen: Array | slice) -> "Group":
        return Group(self.cases[chosen], self.meshes, self.piece_count, self.steps_per_piece)
