"""The seam for starts: what a start is, and what it is told about the mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER, FIRST_PERIOD, LENGTH, START

from ...compiler.edges import period_middles
from ...inputs import Array
from ...runtime.policy import Group, Policy
from ...runtime.tuning import Approach
from ..problem import Problem


def finite_range(lower: Array, upper: Array, units: Array | float = 1.0) -> tuple[Array, Array]:
    """The bounds, with an infinite one moved in to some `units` from the other, or from zero."""
    anchor = np.clip(0.0, lower, upper)
    reach = units * np.maximum(np.abs(anchor), 1.0)
    low = np.where(np.isfinite(lower), lower, anchor - reach)
    return low, np.where(np.isfinite(upper), upper, anchor + reach)


@dataclass(frozen=True, eq=False)
class Nodes:
    """The mesh on which some cases' starts are wanted.

    Its arrays broadcast to the shape of the controls, which is by case, control and node.
    """

    problem: Problem
    group: Group
    positions: Array

    def __getitem__(self, rows: Array) -> "Nodes":
        positions = self.positions[rows] if len(self.positions) > 1 else self.positions
        return Nodes(self.problem, self.group[rows], positions)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        table = self.problem.cases.table[:, self.group.cases]
        lower, upper = self.problem.runner.system.bounds_in(table)
        return lower.T[..., None], upper.T[..., None]

    @cached_property
    def finite_bounds(self) -> tuple[Array, Array]:
        return finite_range(*self.bounds)

    @cached_property
    def pieces(self) -> Array:
        """By case, piece and row. Cases that all have the same pieces share one entry."""
        meshes = self.group.meshes.of_case[self.group.cases]
        return (self.group[:1] if (meshes == meshes[0]).all() else self.group).pieces

    @property
    def horizon(self) -> Array:
        return self.pieces[:, -1:, START, None] + self.pieces[:, -1:, LENGTH, None]

    @cached_property
    def times(self) -> Array:
        """The time for which each node stands. For a held control, that is its period's middle."""
        start, length = self.pieces[..., START], self.pieces[..., LENGTH]
        shares = self.positions.reshape(len(self.positions), self.group.piece_count, -1)
        own = start[..., None] + length[..., None] * shares
        rows = self.problem.runner.system.period_rows
        times = np.repeat(own[:, None], len(rows), axis=1)
        for control, row in enumerate(rows):
            if row >= 0:
                periods = self.pieces[..., FIRST_PERIOD + row]
                times[:, control] = period_middles(start, length, periods)[..., None]
        return times.reshape(len(times), len(rows), -1)

    @cached_property
    def held_from(self) -> Array | None:
        """The node whose value each node must have: for a held control, the first of its period.
        It is None if no control is held."""
        rows = np.array(self.problem.runner.system.period_rows)
        per_piece = self.group.steps_per_piece + 1
        if (rows < 0).all():
            return None
        periods = self.pieces[..., FIRST_PERIOD + rows].swapaxes(1, 2).repeat(per_piece, axis=2)
        begins = (np.diff(periods, prepend=np.nan) != 0) | (rows < 0)[:, None]
        return np.maximum.accumulate(begins * np.arange(self.group.nodes), axis=2)

    def policy(self, controls: Array) -> Policy:
        """These controls on this mesh, with no multipliers."""
        runner, count = self.problem.runner, len(self.group)
        multipliers = np.zeros((count, runner.multiplier_rows(self.group.nodes)))
        multipliers[:, :FIRST_MULTIPLIER] = 1.0
        shape = count, len(runner.system.u), self.group.nodes
        return Policy(self.positions, np.broadcast_to(controls, shape), multipliers)


class Start(NamedTuple):
    """A policy from which every case is searched. It may not depend on the other cases in hand.

    `propose` usually returns `nodes.policy(controls)`. The controls are then brought within their
    bounds, and held for their periods. To choose among policies, `problem.evaluate` prices them.

    It may instead return a `Policy` with its own positions for those nodes, and its own
    multipliers. Its penalty is set by the approach.
    """

    name: str
    approach: Approach
    """One of the tuning's `bold`, `cautious` and `tethered`."""
    propose: Callable[[Nodes], Policy]
    is_made_feasible: bool = False
    """Whether it is first moved towards a constant control, until it is as feasible as that."""
