"""Searches for the optimal controls on one mesh: from several starts, or from a coarser answer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from episweep_kernels import frame
from episweep_kernels import search_state as state
from episweep_kernels.solver import ENDING

from ..compiler.passes import ObjectivePasses
from ..inputs import Array
from ..model import Series
from ..status import Status
from ..task import Settings
from .jumps import slide_jumps
from .runs import Found, Group, Machine, Policy, address_of, solver_driver
from .starts import graded_marks, starting_controls

PROBES = 3
"""Starts that every case gets by default. Where they disagree, it gets `MORE_STARTS` in all."""
MORE_STARTS = 8
SAME_COST = 1e-4

_ROUGH = 2e-3
# For totals alone, then with a limit at all times, whose price has farther to go.
_FIRST_SHARPNESS, _FIRST_NEWTON_SHARPNESS = (0.3, 3.0), 30.0
_EASING = 16.0
# Pairs of history and most passes: for curved costs, then for linear controls and constraints.
_MEMORY, _MOST_PASSES, _MOST_ROUGH_PASSES = (2, 8), (600, 2000), (80, 320)
_MOST_NEWTON_PASSES, _MOST_ROUGH_NEWTON_PASSES = 300, 80
_RESUMED_DAMPING = 3e-3
# A Newton step's work grows with the cube of its variables. Past the first count it is only worth
# taking where L-BFGS has failed.
_FEW_VARIABLES, _MOST_VARIABLES = 16, 100
_MOST_NEWTON_BYTES = 256 << 20
_CURVED, _CURVED_WITH_LIMITS, _LINEAR, _HELD = (0.4, 0.0), (0.4, 0.01), (3.0, 0.007), (0.0, 0.0)


class Searcher:
    """A rough search only ranks starts and seeds a finer mesh. Any other is meant to be final."""

    def __init__(
        self,
        passes: ObjectivePasses,
        machine: Machine,
        settings: Settings,
        guess: Mapping[int, Series],
    ) -> None:
        self.passes, self.machine, self.settings, self.guess = passes, machine, settings, guess
        solver_driver(machine.width)
        self.addresses = address_of(passes.forward), address_of(passes.backward)
        self._is_constrained = bool(machine.totals or machine.limits)
        self._is_hard = self._is_constrained or any(passes.linear_controls)
        self._is_linear = all(passes.linear_controls)
        self._most_newton_nodes = 0
        if settings.method != "fbs" and machine.layout.size <= _MOST_VARIABLES:
            row_bytes = 8 * machine.width
            self._most_newton_nodes = _MOST_NEWTON_BYTES // (row_bytes * machine.layout.record_rows)
        # A limit on a state leaves L-BFGS thousands of passes from an optimum.
        self._prefers_newton = passes.limits_states and machine.layout.size <= _FEW_VARIABLES
        if self._most_newton_nodes and self._prefers_newton:
            address_of(passes.newton)
        curved = _CURVED_WITH_LIMITS if passes.limits_states else _CURVED
        kinds = zip(machine.system.free_controls, passes.linear_controls, strict=True)
        self._sharpening = np.array(
            [_HELD if control.held else _LINEAR if linear else curved for control, linear in kinds]
        )

    def _needs_newton(self, group: Group) -> bool:
        return self._prefers_newton and group.nodes <= self._most_newton_nodes

    def _options(self, rough: bool, newton: bool = False) -> state.Options:
        rtol, averaged = self.settings.rtol, self.settings.method == "fbs"
        # The error of a mesh is only seen if the search's own is well under it.
        tolerance = rtol if self.settings.steps else rtol / 10
        if self._is_hard and not self.machine.system.outputs:
            # The last digits come slowly here, and the cost's error goes as the residual squared.
            tolerance = rtol
        feasibility = rtol / 5
        if rough:
            tolerance = feasibility = max(_ROUGH, tolerance)
        most = (_MOST_ROUGH_PASSES if rough and not averaged else _MOST_PASSES)[self._is_hard]
        stiff_tolerance = 0.3 * rtol**0.5 * self.passes.limits_states
        if newton:
            most, stiff_tolerance = _MOST_ROUGH_NEWTON_PASSES if rough else _MOST_NEWTON_PASSES, 0.0
        return state.Options(
            *self.addresses,
            address_of(self.passes.newton) if newton else 0,
            most,
            averaged,
            tolerance,
            stiff_tolerance,
            feasibility,
            self._sharpening,
        )

    def verdict(self, found: Found) -> Array:
        """How each search ended, as a status."""
        report, rtol = found.report, self.settings.rtol
        # The cost is flat at an optimum, so without outputs a rougher control serves.
        allowed = rtol if self.machine.system.outputs else rtol**0.5 / 10
        close = (report[state.RESIDUAL] <= allowed) & (report[state.VIOLATION] <= rtol / 2)
        status = np.where(close, Status.OK, Status.UNCONVERGED)
        status[report[ENDING] == state.CONVERGED] = Status.OK
        status[report[ENDING] == state.INFEASIBLE] = Status.INFEASIBLE
        status[report[ENDING] == state.UNDEFINED] = Status.NON_FINITE
        return status

    def refine(self, table: Array, group: Group, coarse: Found) -> Found:
        """Search on from a coarser answer: on the mesh it proposed, or else on an even one."""
        if not coarse.next_marks.size:
            return self._resume(table, group, coarse, group.even_marks)
        found = self._resume(table, group, coarse, coarse.next_marks.copy())
        rtol = self.settings.rtol
        if self._is_linear and not self.machine.system.outputs:
            return found
        slide_jumps(
            group,
            found,
            (rtol / 10) ** 2 if self.machine.system.outputs else rtol / 100,
            lambda group, policy: self._forward(table, group, policy)[frame.OBJECTIVE],
            lambda group, start: self._resume(table, group, start, start.policy.marks),
        )
        return found

    def _resume(self, table: Array, group: Group, earlier: Found, marks: Array) -> Found:
        if self._needs_newton(group):
            return self._search(table, group, earlier.policy, marks, _RESUMED_DAMPING, rough=False)
        scale = np.clip(np.nan_to_num(earlier.report[state.SCALE]), 1e-3, 1.0)
        start = earlier.policy
        if any(self.passes.linear_controls):
            # Prices that are nearly right need a gentler penalty than it took to find them.
            start = replace(start, multipliers=start.multipliers.copy())
            sharpness = start.multipliers[:, frame.SHARPNESS]
            np.maximum(sharpness / _EASING, _FIRST_SHARPNESS[0], out=sharpness)
        return self._search(table, group, start, marks, scale, rough=False)

    def _forward(self, table: Array, group: Group, policy: Policy) -> Array:
        rows = frame.BACKWARD, frame.BACKWARD
        return self.machine.run(self.addresses[:1], table, group, policy, rows)[0]

    def _search(
        self,
        table: Array,
        group: Group,
        start: Policy,
        marks: Array,
        scale: Array | float,
        rough: bool,
    ) -> Found:
        newton, remesh = self._needs_newton(group), self.settings.steps is None
        options = self._options(rough, newton)
        memory = 1 if options.averaged or newton else _MEMORY[self._is_hard]
        found = self.machine.solve(options, memory, table, group, start, marks, scale, remesh)
        if not (rough or newton) and group.nodes <= self._most_newton_nodes:
            self._rescue(table, group, found)
        return found

    def _rescue(self, table: Array, group: Group, found: Found) -> None:
        """Go on by Newton steps where L-BFGS failed. Only then are they compiled."""
        stalled = np.flatnonzero(self.verdict(found) == Status.UNCONVERGED)
        if len(stalled):
            options, start = self._options(rough=False, newton=True), found.policy[stalled]
            remesh = self.settings.steps is None
            rescued = self.machine.solve(
                options, 1, table, group[stalled], start, start.marks, 1.0, remesh
            )
            rescued.report[state.PASSES] += found.report[state.PASSES, stalled]
            found.put(stalled, rescued)

    def from_starts(self, table: Array, group: Group, rough: bool) -> tuple[Found, Array]:
        """The best of each case's starts, and how far above it the worst ended."""
        first = self.settings.starts or PROBES + bool(self.guess)
        best, spread = self._best_of(range(first), table, group, rough)
        doubtful = np.flatnonzero(spread > SAME_COST)
        if self.settings.starts is None and len(doubtful):
            numbers = range(first, MORE_STARTS + bool(self.guess))
            better, more = self._best_of(numbers, table, group[doubtful], rough, best[doubtful])
            best.put(doubtful, better)
            spread[doubtful] = np.fmax(spread[doubtful], more)
        return best, spread

    def _best_of(
        self,
        numbers: Sequence[int],
        table: Array,
        group: Group,
        rough: bool,
        so_far: Found | None = None,
    ) -> tuple[Found, Array]:
        count, each = len(group), len(numbers)
        repeated = replace(group, cases=np.repeat(group.cases, each))
        marks = graded_marks(group) if rough else group.even_marks
        start = self._starts(numbers, table, group, repeated, marks)
        found = self._search(table, repeated, start, marks, 1.0, rough)

        report = found.report.reshape(-1, count, each)
        if so_far:
            report = np.concatenate([report, so_far.report[..., None]], axis=2)
        choice, spread = _compare(report, self._options(rough).feasibility)
        best = found if each == 1 else found[np.arange(count) * each + np.minimum(choice, each - 1)]
        if so_far:
            stays = np.flatnonzero(choice == each)
            best.put(stays, so_far[stays])
        best.report[state.PASSES] = report[state.PASSES].sum(axis=1)
        return best, spread

    def _starts(
        self, numbers: Sequence[int], table: Array, group: Group, repeated: Group, marks: Array
    ) -> Policy:
        machine, system = self.machine, self.machine.system
        bounds = system.bounds_in(table[:, group.cases])
        controls = starting_controls(numbers, group, marks, bounds, system.period_rows, self.guess)
        multipliers = np.zeros((len(repeated), machine.multiplier_rows(group.nodes)))
        multipliers[:, frame.SHARPNESS] = _FIRST_SHARPNESS[bool(machine.limits)]
        if self._needs_newton(group):
            multipliers[:, frame.SHARPNESS] = _FIRST_NEWTON_SHARPNESS
        multipliers[:, frame.LEAST_PRICE] = 1.0
        start = Policy(marks, controls.reshape(-1, *controls.shape[2:]), multipliers)
        if self._is_constrained:
            # Prices are scaled by the size of the cost at the first start that has one.
            sizes = self._forward(table, repeated, start)[frame.COST_SIZE].reshape(len(group), -1)
            sizes = np.hstack([sizes, np.ones((len(group), 1))])
            first = np.argmax((sizes > 0) & (sizes < np.inf), axis=1)
            multipliers[:, frame.LEAST_PRICE] = sizes[np.arange(len(group)), first].repeat(
                len(numbers)
            )
        return start


def _compare(report: Array, feasibility: float) -> tuple[Array, Array]:
    """For each case, its best start, and the relative spread of those that converged."""
    violation = np.nan_to_num(report[state.VIOLATION], nan=np.inf, posinf=np.inf)
    feasible = violation <= 10 * feasibility
    # The objective, unlike the cost, gives no credit for breaking a constraint a little.
    cost = np.where(feasible, report[state.VALUE], np.inf)
    choice = np.where(feasible.any(axis=1), cost.argmin(axis=1), violation.argmin(axis=1))
    cases = np.arange(len(choice))
    worst = np.where(report[ENDING] == state.CONVERGED, cost, -np.inf).max(axis=1)
    size = report[state.COST_SIZE, cases, choice]
    return choice, np.fmax((worst - cost[cases, choice]) / (size + 1e-300), 0.0)
