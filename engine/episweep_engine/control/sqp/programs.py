"""Calls into the kernels' quadratic programs, and the curvature that a search has met so far."""

from typing import NamedTuple

import numpy as np

from episweep_kernels.optimize import quadratic
from episweep_kernels.optimize.schur import TILE, Matrices
from episweep_kernels.simd.rows import allocate
from episweep_kernels.simd.vectors import Packing

from ...halting import current_halt
from ...inputs import Array
from ...runtime.kernel_runner import lane_driver
from .linear_rows import LinearRows

# By trial: a program takes about this many iterations.
_USUAL_ITERATIONS = 10


class Program(NamedTuple):
    """A quadratic program for each of some attempts, as `quadratic.Programs` describes it."""

    vectors: Array
    settings: Array
    limits: Array
    dense: Array


class Solution(NamedTuple):
    """By attempt."""

    steps: Array
    slopes: Array
    """The Lagrangian's gradient."""
    multipliers: Array
    slacks: Array


class Programs:
    """Solves the programs of one search, which have its linear rows and its BFGS updates."""

    def __init__(self, linear: LinearRows, packing: Packing, decisions: int, memory: int) -> None:
        self._linear, self._packing, attempts = linear, packing, len(linear.values)
        self.pairs = np.empty((attempts, 2 * memory, decisions))
        self.pair_counts = np.zeros(attempts, np.int64)
        self.products = np.zeros(attempts)
        """By attempt, about how many multiplications its programs have taken."""
        self._room: tuple[Matrices, quadratic.Workspace] | None = None

    def remember(self, attempts: Array, moves: Array, changes: Array) -> None:
        """Keep a move and the change in the Lagrangian's gradient, in place of the oldest pair."""
        slots = 2 * self.pair_counts[attempts] % self.pairs.shape[1]
        self.pairs[attempts, slots], self.pairs[attempts, slots + 1] = moves, changes
        self.pair_counts[attempts] += 1

    def solve(self, attempts: Array, program: Program) -> Solution:
        count, _, unknowns = program.vectors.shape
        is_real = program.limits[:, len(self._linear) :] < np.inf
        dense_counts = (is_real * (1 + np.arange(is_real.shape[1]))).max(axis=1, initial=0)
        solution = Solution(*np.empty((2, count, unknowns)), *np.zeros((2, *program.limits.shape)))
        programs = quadratic.Programs(
            np.lexsort((dense_counts, self.pair_counts[attempts])),
            *program,
            dense_counts,
            attempts,
            self._linear.values,
            self.pairs,
            self.pair_counts,
            *solution,
        )
        rows = dense_counts + np.minimum(2 * self.pair_counts[attempts], self.pairs.shape[1])
        self.products[attempts] += _USUAL_ITERATIONS * rows * rows / 2 * (unknowns + rows / 3)
        room = self._room_for(unknowns, self.pairs.shape[1] + is_real.shape[1])
        lane_driver(quadratic.solve_programs, self._packing)(programs, *room, current_halt().flag)
        current_halt().check()
        return solution

    def _room_for(self, unknowns: int, dense: int) -> tuple[Matrices, quadratic.Workspace]:
        if self._room and self._room[0].unknowns == unknowns and self._room[0].dense_count >= dense:
            return self._room
        pattern, sparse, dense = self._linear.pattern(unknowns), len(self._linear), dense + 4 * TILE
        rows = sparse + dense + TILE
        schur = int(pattern.offsets[-1]) + (dense + TILE) * rows
        counts = [len(pattern.rows), unknowns * (dense + TILE), schur, rows]
        matrices = Matrices(
            pattern, unknowns, sparse, dense, *allocate(counts, self._packing, False)
        )
        counts = [quadratic.VECTOR_COUNT * unknowns, quadratic.SETTING_COUNT]
        counts += [unknowns, unknowns, 2 * unknowns, unknowns, rows, rows, rows, rows]
        counts.append(2 * quadratic.PAIR_SIZE * (unknowns + rows))
        self._room = matrices, quadratic.Workspace(*allocate(counts, self._packing))
        return self._room
