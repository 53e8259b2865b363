"""Searches for the optimal controls on one mesh: from several starts, or from a coarser answer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from episweep_kernels import solver
from episweep_kernels.frame import BACKWARD, COST_SIZE

from ..compiler.passes import ObjectivePasses
from ..inputs import Array
from ..model import Series
from ..task import Settings
from .runs import Found, Group, Machine, Policy, address_of, solver_driver
from .starts import starting_controls

PROBES = 3
"""Starts that every case gets by default. Where they disagree, it gets `MORE_STARTS` in all."""
MORE_STARTS = 8
SAME_COST = 1e-4

ROUGH = 1e-3
"""The residual at which starts are compared."""
_FIRST_PENALTY = 10.0
_MEMORY, _LONG_MEMORY = 2, 8
_MOST_PASSES, _MOST_HARD_PASSES = 600, 2000


class Searcher:
    def __init__(
        self,
        passes: ObjectivePasses,
        machine: Machine,
        settings: Settings,
        guess: Mapping[int, Series],
    ) -> None:
        self.machine, self.settings, self.guess = machine, settings, guess
        solver_driver(machine.width)
        self.addresses = address_of(passes.forward), address_of(passes.backward)
        self.is_constrained = bool(machine.totals or machine.limits)
        self.is_hard = self.is_constrained or passes.has_linear_control

    def refine(self, table: Array, group: Group, coarse: Found, tolerance: float) -> Found:
        """Search on from a coarser answer: on the mesh it proposed, or else on an even one."""
        marks = coarse.next_marks if coarse.next_marks.size else group.even_marks
        scale = np.clip(np.nan_to_num(coarse.report[solver.FINAL_SCALE]), 1e-3, 1.0)
        return self._search(table, group, coarse.policy, marks, scale, tolerance)

    def _search(
        self, table: Array, group: Group, start: Policy, marks: Array, scale: Array | float, tolerance: float
    ) -> Found:
        averaged, remesh = self.settings.method == "fbs", self.settings.steps is None
        most_passes = _MOST_HARD_PASSES if self.is_hard else _MOST_PASSES
        options = solver.Options(*self.addresses, tolerance, tolerance, most_passes, averaged)
        memory = 1 if averaged else _LONG_MEMORY if self.is_hard else _MEMORY
        return self.machine.solve(options, memory, table, group, start, marks, scale, remesh)

    def from_starts(self, table: Array, group: Group, tolerance: float) -> tuple[Found, Array]:
        """The best of each case's starts, and how far above it the worst ended."""
        first = self.settings.starts or PROBES + bool(self.guess)
        best, spread = self._best_of(range(first), table, group, tolerance)
        doubtful = np.flatnonzero(spread > SAME_COST)
        if self.settings.starts is None and len(doubtful):
            numbers = range(first, MORE_STARTS + bool(self.guess))
            better, more = self._best_of(numbers, table, group[doubtful], tolerance, best[doubtful])
            best.put(doubtful, better)
            spread[doubtful] = np.fmax(spread[doubtful], more)
        return best, spread

    def _best_of(
        self,
        numbers: Sequence[int],
        table: Array,
        group: Group,
        tolerance: float,
        so_far: Found | None = None,
    ) -> tuple[Found, Array]:
        count, system = len(group), self.machine.system
        lower, upper = np.split(
            table[len(system.x) : len(system.x) + 2 * len(system.u), group.cases], 2
        )
        controls = starting_controls(numbers, group, (lower, upper), system.period_rows, self.guess)
        multipliers = np.zeros((count * len(numbers), self.machine.multiplier_rows(group.nodes)))
        multipliers[:, 0] = 1.0
        start = Policy(group.even_marks, controls.reshape(-1, *controls.shape[2:]), multipliers)
        repeated = replace(group, cases=np.repeat(group.cases, len(numbers)))
        if self.is_constrained:
            multipliers[:, 0] = np.repeat(
                self._first_penalty(table, repeated, start, count), len(numbers)
            )
        found = self._search(table, repeated, start, start.marks, 1.0, tolerance)

        report = found.report.reshape(-1, count, len(numbers))
        if so_far:
            report = np.concatenate([report, so_far.report[..., None]], axis=2)
        choice, spread = _compare(report, tolerance)
        best = found[np.arange(count) * len(numbers) + np.minimum(choice, len(numbers) - 1)]
        if so_far:
            stays = np.flatnonzero(choice == len(numbers))
            best.put(stays, so_far[stays])
        best.report[solver.PASSES] = report[solver.PASSES].sum(axis=1)
        return best, spread

    def _first_penalty(self, table: Array, group: Group, start: Policy, count: int) -> Array:
        """A multiple of the cost's size at the first start that has one."""
        summary, _ = self.machine.run(self.addresses[:1], table, group, start, (BACKWARD, BACKWARD))
        sizes = np.hstack([summary[COST_SIZE].reshape(count, -1), np.ones((count, 1))])
        first = np.argmax((sizes > 0) & (sizes < np.inf), axis=1)
        return _FIRST_PENALTY * sizes[np.arange(count), first]


def _compare(report: Array, tolerance: float) -> tuple[Array, Array]:
    """For each case, its best start, and the relative spread of those that converged."""
    defined = report[solver.ENDING] != solver.UNDEFINED
    violation = np.where(defined, report[solver.VIOLATION], np.inf)
    feasible = violation <= 10 * tolerance
    cost = np.where(feasible, report[solver.FINAL_COST], np.inf)
    choice = np.where(feasible.any(axis=1), cost.argmin(axis=1), violation.argmin(axis=1))
    cases = np.arange(len(choice))
    worst = np.where(feasible & (report[solver.ENDING] == solver.CONVERGED), cost, -np.inf).max(
        axis=1
    )
    size = report[solver.FINAL_COST_SIZE, cases, choice]
    return choice, np.fmax((worst - cost[cases, choice]) / (size + 1e-300), 0.0)
