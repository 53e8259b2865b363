"""Calls into the kernels: their working memory, and the arrays that go in and come out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from episweep_kernels import solver
from episweep_kernels.batch import Batch
from episweep_kernels.descent import PAIR_ROWS, Search
from episweep_kernels.frame import BACKWARD, Frame
from episweep_kernels.rows import Rows

from ..compiler.cache import load_module
from ..compiler.passes import Pass
from ..compiler.system import System
from ..compiler.timeline import Meshes
from ..inputs import Array

_DRIVER = """\
import numba

from episweep_kernels import {module}
from episweep_kernels.cpu import OPTIONS


@numba.njit({module}.signature({width}), cache=True, **OPTIONS)
def entry({arguments}):
    {module}.{function}({arguments})
"""


@dataclass(frozen=True)
class Policy:
    """Controls and constraint multipliers for some cases, on `split` steps to a piece."""

    split: int
    controls: Array
    """By case, control and node."""
    multipliers: Array
    """By case: the penalty, the totals' multipliers, then the limits' at each node."""

    @classmethod
    def empty(cls, count: int) -> "Policy":
        return cls(1, np.empty((count, 0, 2)), np.ones((count, 1)))

    def __getitem__(self, cases: Array | slice) -> "Policy":
        return replace(self, controls=self.controls[cases], multipliers=self.multipliers[cases])


@dataclass(frozen=True)
class Group:
    """Cases of a block that can share lanes, because their meshes have the same shape."""

    cases: Array
    meshes: Meshes
    piece_count: int
    split: int

    @property
    def nodes(self) -> int:
        return self.piece_count * (self.split + 1)

    @property
    def steps(self) -> int:
        return self.piece_count * self.split

    @property
    def pieces(self) -> Array:
        """By case, piece and row."""
        return self.meshes.rows[self.meshes.of_case[self.cases], : self.piece_count]

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, chosen: Array | slice) -> "Group":
        return replace(self, cases=self.cases[chosen])


def address_of(compiled: Pass) -> int:
    return load_module(compiled.source).entry.address


@cache
def pass_driver(width: int) -> Any:
    arguments = "frame, cases, passes, weighted, prices_at, summary, samples"
    source = _DRIVER.format(module="batch", function="run_cases", width=width, arguments=arguments)
    return load_module(source).entry


@cache
def solver_driver(width: int) -> Any:
    arguments = "frame, cases, search, options, answers"
    source = _DRIVER.format(
        module="solver", function="solve_cases", width=width, arguments=arguments
    )
    return load_module(source).entry


@dataclass(frozen=True)
class Machine:
    """Runs passes that share a lane width and a layout of constraints."""

    system: System
    width: int
    differentiates: bool = False
    totals: int = 0
    limits: int = 0

    def multiplier_rows(self, nodes: int) -> int:
        return 1 + self.totals + self.limits * nodes

    def run(
        self,
        passes: Sequence[int],
        table: Array,
        group: Group,
        policy: Policy,
        summary: tuple[int, int],
        samples: tuple[Array, Sequence[int], int] = (np.empty(0), (), 0),
        prices_at: int = 0,
    ) -> tuple[Array, Array]:
        """The summary by row and case, and the samples by case, trajectory and time.

        `summary` counts the rows wanted and those written. `samples` gives the times, the
        trajectories wanted, and the count of those written.
        """
        times, rows, written = samples
        times = times if len(rows) else times[:0]
        frame = self._frame(table, group, summary[1], times, written)
        results = np.empty((summary[0], len(group)))
        kept = np.empty((len(group), len(rows), len(times)))
        pass_driver(self.width)(
            frame,
            self._batch(table, group, policy),
            np.array(passes, np.int64),
            self.differentiates,
            prices_at,
            results,
            (kept, np.array(rows, np.int64), written),
        )
        return results, kept

    def solve(
        self,
        options: solver.Options,
        memory: int,
        table: Array,
        group: Group,
        start: Policy,
        scale: Array | float,
    ) -> tuple[Policy, Array]:
        """The controls at which each search ends, and its report by row and case."""
        states, controls, width = len(self.system.x), len(self.system.u), self.width
        size = controls * group.nodes
        frame = self._frame(table, group, BACKWARD + controls + states, np.empty(0), 0)
        counts = [
            *[size] * 4,
            *[size * memory] * 2,
            PAIR_ROWS * memory,
            controls,
            solver.SOLVER_ROWS,
        ]
        search = Search(*(Rows(count, width) for count in counts), memory)  # type: ignore[call-arg]
        answers = solver.Answers(
            np.empty((len(group), controls, group.nodes)),
            np.empty((len(group), self.multiplier_rows(group.nodes))),
            np.empty((solver.REPORT_ROWS, len(group))),
        )
        answers.report[solver.FINAL_SCALE] = scale
        solver_driver(width)(frame, self._batch(table, group, start), search, options, answers)
        return Policy(group.split, answers.controls, answers.multipliers), answers.report

    def _frame(self, table: Array, group: Group, summary: int, times: Array, shown: int) -> Frame:
        piece_rows, controls = group.meshes.rows.shape[2], len(self.system.u) * group.nodes
        nodes = group.nodes if self.differentiates else 0
        counts = {
            "case": len(table),
            "pieces": group.piece_count * piece_rows,
            "controls": controls,
            "multipliers": self.multiplier_rows(nodes),
            "excess": self.multiplier_rows(nodes),
            "path": nodes * len(self.system.x),
            "gradient": nodes * len(self.system.u),
            "curvature": nodes * len(self.system.u),
            "weights": nodes,
            "summary": summary,
            "times": len(times),
            "samples": len(times) * shown,
        }
        rows = {name: Rows(count, self.width) for name, count in counts.items()}
        rows["times"].array[:] = times[:, None]
        return Frame(group.piece_count, piece_rows, group.split, len(times), **rows)

    def _batch(self, table: Array, group: Group, policy: Policy) -> Batch:
        meshes = group.meshes
        return Batch(
            table,
            np.ascontiguousarray(group.cases),
            meshes.rows.reshape(len(meshes.rows), -1),
            meshes.of_case,
            np.ascontiguousarray(policy.controls),
            np.ascontiguousarray(policy.multipliers),
            policy.split,
            len(self.system.x),
            self.totals,
            self.limits,
            np.array(self.system.period_rows, np.int64),
        )
