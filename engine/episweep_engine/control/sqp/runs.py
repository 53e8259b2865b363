"""Calls into the kernels that run plans in every draw, and differentiate them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER
from episweep_kernels.optimize.plans import HIGHEST, Layout, Runs, run_plans
from episweep_kernels.optimize.shooting import FIRST_TOTAL, STEP_VALUES
from episweep_kernels.simd.lanes import HUGE
from episweep_kernels.simd.rows import allocate

from ...compiler.objective import ObjectivePasses
from ...compiler.passes import PEAK
from ...halting import current_halt
from ...inputs import Array
from ...runtime.kernel_runner import address_of, lane_driver
from ...runtime.policy import Policy
from ..problem import Draws
from .unknowns import Unknowns

COST = 0
"""The kind of a row that is a draw's cost. The constraints have the next kinds."""
NO_ROW = -1
"""The kind of a row that only pads an array."""
# A judgement: rows are shared out among runs until there are this many for each lane.
_RUNS_FOR_A_LANE = 4


class Points(NamedTuple):
    """What some plans give. All the arrays are by plan, and from `costs` on by draw too."""

    objective: Array
    size: Array
    violation: Array
    is_defined: Array
    costs: Array
    """A peak is included."""
    weights: Array
    """Those of the costs in the objective."""
    values: Array
    """By column: each terminal constraint, then each path constraint's highest value in each
    window of time."""
    places: Array
    """Where those are."""
    gradients: Array
    """Those of the costs, by decision."""
    curvatures: Array
    """By decision, the Hamiltonian's. There are none if it is linear in every control."""


@dataclass(frozen=True)
class RowGradients:
    """The gradients of some plans' rows. Most plans have far fewer rows than the longest."""

    table: Array
    """Each gradient, followed by its value."""
    places: Array
    """By plan and row, its place in the table."""

    def __getitem__(self, plans: Array) -> "RowGradients":
        return RowGradients(self.table, self.places[plans])

    def added_to(self, sums: Array, weights: Array) -> Array:
        """Add to each plan's vector its gradients times these weights, in place and in order."""
        plans, rows = np.nonzero(weights)
        if len(plans):
            terms = self.table[self.places[plans, rows], :-1]
            terms = np.where(np.abs(terms) < HUGE, terms, 0.0) * weights[plans, rows, None]
            firsts = np.flatnonzero(np.diff(plans, prepend=-1))
            sums[plans[firsts]] += np.add.reduceat(terms, firsts)
        return sums


def tail_weights(costs: Array, risk: float | None) -> Array:
    """Along the last axis: each cost's weight in the mean, or in that of the dearest 1 - `risk`."""
    count = costs.shape[-1]
    if not risk:
        return np.full(costs.shape, 1 / count)
    ranks, tail = np.argsort(np.argsort(-costs, kind="stable")), (1 - risk) * count
    return np.clip(tail - ranks, 0, 1) / tail


class Shooter:
    """Runs the plans of some attempts, on their mesh."""

    def __init__(
        self, passes: ObjectivePasses, draws: Draws, unknowns: Unknowns, pool_margin: float
    ) -> None:
        """The limits of pools count as higher by the margin."""
        self.passes, self._draws, self._unknowns = passes.shooting(draws.linear), draws, unknowns
        group, numbering, packing = unknowns.group, unknowns.numbering, passes.packing
        names, paths, self.risk = self.passes.constraints, self.passes.path_count, draws.risk
        totals = 1 + len(names) - paths
        self.peak_kind = 1 + names.index(PEAK) if PEAK in names else NO_ROW
        self.cost_kind = max(self.peak_kind, COST)
        """The kind of a row that is a draw's whole cost."""
        piece_windows = 1 if numbering.is_held.all() else 2 * group.steps_per_piece
        self.windows = group.piece_count * piece_windows
        self.kinds = np.r_[1:totals, np.tile(totals + np.arange(paths), self.windows)]
        """For each column of `Points.values`."""
        self.is_limit = self.kinds != self.peak_kind
        self.has_limits = bool(self.is_limit.any())
        self.is_floor = np.array([False, *(name in passes.floors for name in names)])[self.kinds]
        self.margins = np.array([0.0, *(pool_margin * (x in passes.pool_limits) for x in names)])

        frame = draws.runner.frame(draws.cases.table, group, FIRST_TOTAL + 2 * totals)
        counts = [FIRST_MULTIPLIER + STEP_VALUES * paths, STEP_VALUES * paths * group.nodes]
        scratch_rows = len(numbering) + 2 * self.windows * paths
        seeds, noted, scratch, ends = allocate([*counts, scratch_rows, 1], packing)
        self._frame = frame._replace(multipliers=seeds, constraints=noted)
        self._layout = Layout(
            address_of(self.passes.values),
            address_of(self.passes.slopes),
            numbering.of_node.ravel(),
            int(numbering.first_nodes.min(initial=group.nodes - 1)),
            totals,
            paths,
            self.peak_kind,
            piece_windows,
            # An implicit step may leap a transient, whose slope would throw a cubic far out.
            not passes.integrator.is_implicit,
            scratch,
            ends,
        )
        self.walks = np.zeros(len(group))
        """By attempt, the walks back so far, as a mean over the draws."""

    def points(self, attempts: Array, decisions: Array) -> Points:
        shape, columns = (len(attempts), self._draws.count, -1), len(self.kinds)
        plans, draws = (each.ravel() for each in np.indices(shape[:2]))
        rows = np.arange(len(plans) + 1), np.full(len(plans), self.cost_kind), HIGHEST
        runs = self._run(attempts, decisions, plans, draws, *rows, has_values=True)
        found, gradients = runs.values.reshape(shape), runs.gradients.reshape(shape)
        values = found[..., 2 : 2 + columns] + self.margins[self.kinds]
        places = found[..., 2 + columns :]
        places = np.dstack([np.zeros((*shape[:2], columns - places.shape[2])), places])
        costs, weights = gradients[..., -1], tail_weights(gradients[..., -1], self.risk)
        is_finite = np.isfinite(costs.sum(axis=1) + values.sum(axis=(1, 2)))
        return Points(
            (weights * costs).sum(axis=1),
            (weights * found[..., 0]).sum(axis=1),
            values.max(axis=(1, 2), initial=0.0, where=self.is_limit),
            is_finite & ~np.isnan(gradients).any(axis=(1, 2)),
            costs,
            weights,
            values,
            places,
            gradients[..., :-1],
            runs.curvatures.reshape(*shape[:2], runs.curvatures.shape[1]),
        )

    def rows(
        self, attempts: Array, decisions: Array, draws: Array, kinds: Array, places: Array
    ) -> tuple[Array, RowGradients]:
        """The values and gradients of rows, which are given by plan and row."""
        values, at = np.zeros(kinds.shape), np.zeros(kinds.shape, np.int64)
        plans, rows = np.nonzero(kinds != NO_ROW)
        if not len(plans):
            return values, RowGradients(np.empty((0, decisions.shape[1] + 1)), at)
        # Lanes walk back together, so each run's rows are taken from the latest to the first.
        order = np.lexsort((-places[plans, rows], draws[plans, rows], plans))
        chosen = plans[order], rows[order]
        keys, numbers = chosen[0] * self._draws.count + draws[chosen], np.arange(len(order))
        size = max(len(keys) // (_RUNS_FOR_A_LANE * self._draws.runner.packing.width), 1)
        firsts = np.flatnonzero((numbers - np.searchsorted(keys, keys)) % size == 0)
        wanted = np.r_[firsts, len(keys)], kinds[chosen], places[chosen]
        runs = self._run(attempts, decisions, *np.divmod(keys[firsts], self._draws.count), *wanted)
        values[chosen], at[chosen] = runs.gradients[:, -1] + self.margins[kinds[chosen]], numbers
        return values, RowGradients(runs.gradients, at)

    def _run(
        self,
        attempts: Array,
        decisions: Array,
        plans: Array,
        draws: Array,
        first_rows: Array,
        kinds: Array,
        places: Array | float,
        has_values: bool = False,
    ) -> Runs:
        """One run for each of `plans`, in the draw that goes with it."""
        count, unknowns, runner = decisions.shape[1], self._unknowns, self._draws.runner
        columns = 2 + len(self.kinds) + self.windows * self.passes.path_count if has_values else 0
        runs = Runs(
            np.ascontiguousarray(decisions),
            plans,
            np.empty((len(plans), columns)),
            first_rows,
            kinds,
            np.full(len(kinds), places)[:, None],
            np.empty((len(kinds), count + 1)),
            np.empty((len(kinds), count if has_values and self.passes.is_curved else 0)),
        )
        own, positions = attempts[plans], unknowns.positions
        group = unknowns.group.of_cases(unknowns.group.cases[own] + draws)
        policy = Policy.without_controls(len(plans), positions[own if len(positions) > 1 else [0]])
        batch = runner.batch(self._draws.cases.table, group, policy)
        batch = batch._replace(terminal_count=0, path_rows=0)
        lane_driver(run_plans, runner.packing)(self._frame, batch, self._layout, runs)
        current_halt().check()
        self.walks += np.bincount(own, np.diff(first_rows), len(self.walks)) / self._draws.count
        return runs
