"""The quadratic program of one iteration.

Its unknowns are the moves of the decisions. If some draws' costs are rows, the moves of the value
at risk and of each such draw's excess over it follow. If there are nonlinear constraints, the last
is the move of the largest violation, which makes every program feasible.
Costs are in units of their size, so all of these are of order one.
"""

from typing import NamedTuple

import numpy as np

from episweep_kernels.optimize import quadratic

from ...inputs import Array
from .iterates import weighted_sum
from .programs import Program, Solution
from .runs import NO_ROW, RowGradients
from .working_set import WorkingSet, threshold_of

# A judgement: the curvature of the unknowns that are no decisions, which keeps pivots in range.
_SLIGHT_CURVATURE = 1e-8
# A judgement: the violation may rise by this much, so that its range is never empty.
_VIOLATION_ROOM = 1e-6
# A judgement: a row's own excess costs this many times the penalty, or else the cost.
_EXCESS_PENALTY = 1e4


class Linearisation(NamedTuple):
    """The problem at some plans. Arrays are by attempt, and then by draw, row or decision."""

    size: Array
    """That of the cost."""
    scale: Array
    """That, or a cost that the bounds allow if it is more. Penalties are measured by this."""
    reach: Array
    violation: Array
    costs: Array
    weights: Array
    """Each draw's in the objective."""
    cost_gradients: Array
    kinked: Array
    """The draws whose costs are rows."""
    rows: WorkingSet
    is_cost: Array
    """Whether each row is a draw's cost."""
    values: Array
    gradients: RowGradients
    slacks: Array
    """Those of the linear rows."""

    @property
    def folded(self) -> Array:
        """The weights of the draws that are not kinked."""
        if not self.kinked.size:
            return self.weights
        weights = self.weights.copy()
        np.put_along_axis(weights, self.kinked, 0.0, axis=1)
        return weights

    @property
    def per_unit(self) -> Array:
        """What each row is multiplied by in the program."""
        return np.where(self.is_cost, 1 / self.size[:, None], 1.0)


class Columns(NamedTuple):
    """Some unknowns of a program."""

    gradient: Array
    diagonal: Array
    lower: Array
    upper: Array
    entries: Array
    """By attempt, dense row and unknown. Those of the decisions are kept apart."""


def _tail_columns(at: Linearisation, risk: float | None) -> tuple[Columns, Array]:
    """The value at risk and the excesses, and the limits of the rows that are costs.

    For the mean there is no value at risk, and an excess is the draw's whole cost.
    """
    size, ones = at.size[:, None], np.ones(at.kinked.shape)
    threshold = threshold_of(at.costs, at.weights)[:, None] if risk else 0 * size
    excess = (np.take_along_axis(at.costs, at.kinked, 1) - threshold) / size
    excess = excess.clip(0) if risk else excess
    weight, room = 1 / ((1 - (risk or 0)) * at.costs.shape[1]), ones[:, :1] * bool(risk)
    is_own = at.is_cost[..., None] & (at.rows.draws[..., None] == at.kinked[:, None])
    gradient = size * np.hstack([1 - at.folded.sum(axis=1, keepdims=True), weight * ones])
    columns = Columns(
        gradient,
        np.broadcast_to(_SLIGHT_CURVATURE * size, gradient.shape),
        -np.hstack([room, excess if risk else ones]),
        np.hstack([room, ones]),
        -1.0 * np.dstack([at.is_cost, is_own]),
    )
    limits = (threshold - at.values) / size + (is_own * excess[:, None]).sum(axis=2)
    return columns, np.where(is_own.any(axis=2), limits, np.inf)


def _violation_column(at: Linearisation, penalty: Array) -> Columns:
    return Columns(
        penalty[:, None],
        _SLIGHT_CURVATURE * at.size[:, None],
        -at.violation[:, None],
        np.full((len(penalty), 1), _VIOLATION_ROOM),
        -1.0 * ~at.is_cost[..., None],
    )


def build(
    at: Linearisation,
    diagonal: Array,
    moves: tuple[Array, Array],
    risk: float | None,
    penalty: Array | None,
    gaps: tuple[float, float],
) -> Program:
    """The `penalty` is None if there are no nonlinear constraints.

    The program is solved to two `gaps`: a share of the decrease, plus a share of the cost's size.
    """
    gradient = weighted_sum(at.folded, at.cost_gradients)
    parts = [Columns(gradient, diagonal, *moves, np.empty((*at.values.shape, 0)))]
    limits = at.violation[:, None] - at.values
    if at.kinked.size:
        columns, of_costs = _tail_columns(at, risk)
        parts, limits = [*parts, columns], np.where(at.is_cost, of_costs, limits)
    settings = np.empty((len(gradient), quadratic.SETTING_COUNT))
    settings[:, quadratic.RELATIVE_GAP] = gaps[0]
    settings[:, quadratic.ABSOLUTE_GAP] = gaps[1] * at.size
    unit = at.scale if penalty is None else penalty
    settings[:, quadratic.EXCESS_PENALTY] = _EXCESS_PENALTY * unit
    settings[:, quadratic.PENALISED] = sum(each.gradient.shape[1] for each in parts)
    if penalty is not None:
        parts.append(_violation_column(at, penalty))
    limits[(at.rows.kinds == NO_ROW) | np.isnan(limits)] = np.inf

    *fields, entries = zip(*parts, strict=True)
    vectors = np.empty((len(gradient), len(fields), sum(each.shape[1] for each in fields[0])))
    for row, field in enumerate(fields):
        np.concatenate(field, axis=1, out=vectors[:, row])
    limits = np.hstack([at.slacks, limits])
    return Program(vectors, settings, limits, at.gradients, at.per_unit, np.dstack(entries))


def binding(solution: Solution, size: Array) -> Array:
    """The multipliers, with none for the rows whose slack is the larger of the two."""
    return solution.multipliers * (solution.multipliers > solution.slacks * size[:, None])
