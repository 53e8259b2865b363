"""Calls into the kernels' quadratic programs."""

from typing import NamedTuple

import numpy as np

from episweep_kernels.optimize import quadratic
from episweep_kernels.optimize.schur import TILE, Matrices, Pattern
from episweep_kernels.simd.rows import allocate
from episweep_kernels.simd.vectors import Packing

from ...halting import current_halt
from ...inputs import Array
from ...runtime.kernel_runner import lane_driver
from .linear_rows import LinearRows
from .runs import RowGradients

# A judgement: there is room for this many more rows, so that it is seldom made anew.
_SPARE_ROWS = 4 * TILE


class Program(NamedTuple):
    """A quadratic program for each of some attempts, as `quadratic.Programs` describes it."""

    vectors: Array
    settings: Array
    limits: Array
    gradients: RowGradients
    scales: Array
    further_entries: Array

    @classmethod
    def without_dense_rows(cls, vectors: Array, settings: Array, limits: Array) -> "Program":
        none = np.empty((len(vectors), 0))
        gradients = RowGradients(none[:0], none.astype(np.int64))
        return cls(vectors, settings, limits, gradients, none, none[..., None][..., :0])


class Solution(NamedTuple):
    """By attempt."""

    steps: Array
    slopes: Array
    """The Lagrangian's gradient."""
    multipliers: Array
    slacks: Array


class Pairs(NamedTuple):
    """By attempt: the last few moves with their changes of gradient, and how many there have
    been."""

    ring: Array
    counts: Array

    def add(self, attempts: Array, moves: Array, changes: Array) -> None:
        slots = 2 * self.counts[attempts] % self.ring.shape[1]
        self.ring[attempts, slots], self.ring[attempts, slots + 1] = moves, changes
        self.counts[attempts] += 1


class Programs:
    """Solves the programs of one search, which have its linear rows and its BFGS updates."""

    def __init__(self, linear: LinearRows, packing: Packing, decisions: int, memory: int) -> None:
        self._linear, self._packing, attempts = linear, packing, len(linear.values)
        ring = np.empty((attempts, 2 * memory, decisions))
        self.pairs = Pairs(ring, np.zeros(attempts, np.int64))
        self.products = np.zeros(attempts)
        """By attempt, about how many multiplications its programs have taken."""
        self._room: tuple[Matrices, quadratic.Workspace] | None = None

    def solve(self, attempts: Array, program: Program) -> Solution:
        count, _, unknowns = program.vectors.shape
        is_real = program.limits[:, len(self._linear) :] < np.inf
        dense_counts = (is_real * (1 + np.arange(is_real.shape[1]))).max(axis=1, initial=0)
        rows = dense_counts + np.minimum(2 * self.pairs.counts[attempts], self.pairs.ring.shape[1])
        solution = Solution(*np.empty((2, count, unknowns)), *np.zeros((2, *program.limits.shape)))
        programs = quadratic.Programs(
            np.argsort(rows, kind="stable"),
            program.vectors,
            program.settings,
            program.limits,
            program.gradients.table,
            program.gradients.places.ravel(),
            np.ascontiguousarray(program.scales),
            np.ascontiguousarray(program.further_entries),
            dense_counts,
            attempts,
            self._linear.values,
            *self.pairs,
            *solution,
            np.zeros(count, np.int64),
        )
        room = self._room_for(unknowns, self.pairs.ring.shape[1] + is_real.shape[1])
        lane_driver(quadratic.solve_programs, self._packing)(programs, *room, current_halt().flag)
        current_halt().check()
        self.products[attempts] += programs.iterations * rows * rows / 2 * (unknowns + rows / 3)
        return solution

    def _room_for(self, unknowns: int, dense: int) -> tuple[Matrices, quadratic.Workspace]:
        known = self._room[0] if self._room else None
        if not known or known.unknowns != unknowns or known.dense_count < dense + TILE:
            pattern = self._linear.pattern(unknowns)
            self._room = workspace_for(pattern, dense + _SPARE_ROWS, self._packing)
        assert self._room
        return self._room


def workspace_for(
    pattern: Pattern, dense: int, packing: Packing
) -> tuple[Matrices, quadratic.Workspace]:
    """The memory for programs with up to this many dense rows, padding included."""
    unknowns, sparse = len(pattern.column_starts) - 1, len(pattern.first_neighbours)
    rows = sparse + dense
    counts = {
        "sparse": len(pattern.rows),
        "dense": unknowns * dense,
        "schur": int(pattern.offsets[-1]) + dense * rows,
        "per_pivot": rows,
    }
    memory = dict(zip(counts, allocate(counts.values(), packing, False), strict=True))
    counts = dict.fromkeys(("step", "move", "pull", "pull_move", "inverse"), unknowns)
    counts |= dict.fromkeys(("limits", "compliance", "multipliers", "multiplier_moves"), rows)
    counts |= {"vectors": quadratic.VECTOR_COUNT * unknowns, "settings": quadratic.SETTING_COUNT}
    counts |= {"pairs": 2 * quadratic.PAIR_SIZE * (unknowns + rows), "iterations": 1}
    rest = dict(zip(counts, allocate(counts.values(), packing), strict=True))
    return Matrices(pattern, unknowns, sparse, dense, **memory), quadratic.Workspace(**rest)
