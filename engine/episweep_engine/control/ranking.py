"""Several candidates for one case, in different basins: which to keep, and how far apart they are.

A candidate stays for as long as the mesh is too coarse to show that it loses.
"""

import numpy as np

from episweep_kernels.integrate.frame import MULTIPLIER_SCALE
from episweep_kernels.optimize import search_state as state

from ..inputs import Array
from ..runtime.doubling import FLOOR
from .candidates import Candidates
from .stopping import tolerances
from .traits import Traits


class Ranking:
    """The rows of a table in order: by case, and within a case by cost, or else by violation."""

    def __init__(self, traits: Traits, found: Candidates, is_rough: bool) -> None:
        cases, violation = found.cases, np.fmin(found.report[state.VIOLATION], np.inf)
        allowed = traits.tuning.nearly_feasible * tolerances(traits, is_rough)[1]
        self.is_feasible = violation <= allowed
        # The objective, unlike the cost, gives no credit for breaking a constraint a little.
        costs = np.where(self.is_feasible, found.objective, np.inf)
        self.order, is_first = np.arange(len(cases)), np.ones(len(cases), bool)
        if not (cases[1:] > cases[:-1]).all():
            self.order = np.lexsort((np.where(costs < np.inf, 0.0, violation), costs, cases))
            is_first[1:] = np.diff(cases[self.order]) > 0
        self.leaders = self.order[is_first]
        """For each case, its best row."""
        self.leader = np.empty_like(self.order)
        """For each row, the best of its case."""
        self.leader[self.order] = self.leaders[is_first.cumsum() - 1]
        self.least = costs[self.leaders]
        """For each case, its least cost; infinite if no row is feasible."""
        # Where no constraint binds, the least cost may be zero, and rounding is no disagreement.
        scale = found.policy.multipliers[:, MULTIPLIER_SCALE] if traits.is_constrained else 0.0
        self._size = (found.cost_size + FLOOR * scale + 1e-300)[self.leader]
        self._excess = np.fmin((costs - costs[self.leader]) / self._size, np.inf)
        """For each row, its cost's excess over the leader's; infinite if it is not feasible."""
        self._found, self._is_first, self._tuning = found, is_first, traits.tuning

    @property
    def spread(self) -> Array:
        """For each case, the excess of the dearest minimum that a search met."""
        found = self._found
        is_minimum = found.ended_as(state.CONVERGED) & (self._excess < np.inf)
        abandoned = (found.report[state.ABANDONED] - found.objective[self.leader]) / self._size
        # Where the cost is nearly linear, a search is above its minimum by nearly all of its gap.
        is_straight = found.report[state.NONLINEARITY] <= self._tuning.sqp.nearly_linear
        excess = self._excess - np.where(is_straight, found.report[state.RESIDUAL], 0)
        return self.largest(np.fmax(np.where(is_minimum, excess, 0).clip(0), abandoned))

    def count(self, within: float) -> Array:
        """For each case, how many rows are `within` this share of its leader's cost."""
        return self.total(self._excess < within)

    def basins(self, within: float, same_cost: float) -> Array:
        """For each case, how many distinct costs are `within` this share of its leader's."""
        excess = self._excess[self.order]
        is_new = self._is_first | (np.diff(excess, prepend=0) > same_cost)
        return np.add.reduceat(
            is_new & (excess < within), np.flatnonzero(self._is_first), dtype=int
        )

    def total(self, values: Array) -> Array:
        """For each case, the sum of its rows' values."""
        return np.bincount(self.leader, values, len(self.order))[self.leaders]

    def largest(self, values: Array) -> Array:
        """For each case, the largest of its rows' values."""
        if len(self.leaders) == len(self.order):
            return values[self.order]
        return np.maximum.reduceat(values[self.order], np.flatnonzero(self._is_first))

    def contenders(self, margin: Array | float, same_cost: float) -> Array:
        """In order: each leader, and the distinct rows that trail it by less than the margin."""
        if len(self.leaders) == len(self.order):
            return self.order
        is_kept = np.zeros(len(self.order), bool)
        is_kept[self.leaders] = True
        waiting = self.order[(self._excess < margin)[self.order]]
        last_kept = np.arange(len(self.order))
        for _ in range(self._tuning.max_candidates - 1):
            other = last_kept[self.leader[waiting]]
            is_apart = np.abs(self._excess[waiting] - self._excess[other]) > same_cost
            waiting = waiting[is_apart][self._differ(waiting[is_apart], other[is_apart])]
            chosen = waiting[np.diff(self.leader[waiting], prepend=-1) != 0]
            is_kept[chosen], last_kept[self.leader[chosen]] = True, chosen
        return self.order[is_kept[self.order]]

    def _differ(self, rows: Array, others: Array) -> Array:
        """This goes node by node, so the same controls on very different meshes may differ."""
        one, other = self._found.policy.controls[rows], self._found.policy.controls[others]
        size = np.maximum(np.abs(one), np.abs(other)).max(axis=2)
        return (np.abs(one - other).mean(axis=2) > self._tuning.same_controls * size).any(axis=1)
