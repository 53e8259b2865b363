"""The control solver's driver: each lane runs its own search, and takes a new case when done.

Every lane makes one forward and one backward pass a round. What a lane decides depends on its own
numbers alone, so a case's answer is the same in any lane and beside any others.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.core import types

from .batch import Batch, admit, pool_periods
from .cpu import flush_subnormals, inlined, kernel, restore_subnormals
from .descent import (
    ACCEPTED,
    FRESH,
    LANE_ROWS,
    PREDICTED,
    RESIDUAL,
    SCALE,
    STEP,
    Search,
    absorb_trial,
    average_with_law,
    forget,
    propose_trial,
)
from .frame import (
    BACKWARD,
    COST,
    COST_SIZE,
    OBJECTIVE,
    PRICED_EXCESS,
    Cube,
    Frame,
    Matrix,
    run_pass,
    type_of,
    weigh_nodes,
)
from .lanes import at_least, where
from .remesh import propose_mesh
from .rows import width_of

# The driver's own rows of `Search.lane`.
(
    _CASE,
    _USABLE,
    _PASSES,
    _VALUE,
    _COST,
    _COST_SIZE,
    _VIOLATION,
    _LAST_VIOLATION,
    _UPDATED_AT,
    _SETBACKS,
    SOLVER_ROWS,
) = range(LANE_ROWS, LANE_ROWS + 11)
# Rows of `Answers.report`.
ENDING, PASSES, FINAL_RESIDUAL, FINAL_COST, FINAL_COST_SIZE, VIOLATION, FINAL_SCALE = range(7)
REPORT_ROWS = 7
RUNNING, CONVERGED, STALLED, UNDEFINED, INFEASIBLE = range(5)

_SUFFICIENT_DECREASE = 1e-4
_ROUNDING = 1e-14
_SHORTEST_STEP = 1e-9
_PENALTY_GROWTH = 4.0
_SETBACKS_TO_GIVE_UP = 10
_PASSES_BETWEEN_UPDATES = 40


class Options(NamedTuple):
    forward: int
    backward: int
    tolerance: float
    feasibility: float
    max_passes: int
    averaged: bool


class Answers(NamedTuple):
    controls: Cube
    multipliers: Matrix
    next_marks: Matrix
    """By case, the nodes of a mesh with twice the steps; or with no columns, if none is wanted."""
    scratch: Matrix
    report: Matrix
    """By row and case. The row `FINAL_SCALE` also brings in each case's first step scale."""


@kernel
def _begin(frame: Any, batch: Any, search: Any, answers: Any, index: int, lane: int) -> None:
    admit(frame, batch, index, lane)
    forget(search, lane)
    state, controls = search.lane, len(batch.period_rows)
    for row in range(SOLVER_ROWS):
        state[row, lane] = 0.0
    state[_CASE, lane], state[FRESH, lane] = index, 1.0
    state[SCALE, lane], state[_LAST_VIOLATION, lane] = answers.report[FINAL_SCALE, index], np.inf
    for control in range(controls):
        lower = frame.case[batch.states + control, lane]
        span = frame.case[batch.states + controls + control, lane] - lower
        largest = 0.0
        if span > 1.0:
            for value in batch.controls[index, control]:
                largest = max(largest, abs(value))
        search.reach[control, lane] = min(span, 1.0 + 10.0 * largest)


@kernel
def _judge(frame: Any, batch: Any, search: Any, options: Any, lane: int) -> None:
    """Accept or refuse a lane's trial, and choose the length of its next step."""
    state, summary = search.lane, frame.summary
    value, fresh = summary[OBJECTIVE, lane], state[FRESH, lane] > 0.0
    defined = np.isfinite(value)
    for control in range(len(batch.period_rows)):
        defined &= np.isfinite(summary[BACKWARD + control, lane])
    rise, predicted = value - state[_VALUE, lane], min(state[PREDICTED, lane], 0.0)
    allowed = _SUFFICIENT_DECREASE * predicted + _ROUNDING * (state[_COST_SIZE, lane] + abs(value))
    accepted = defined and (fresh or options.averaged or rise <= allowed)
    state[_PASSES, lane] += 1.0
    state[ACCEPTED, lane] = accepted
    state[_USABLE, lane] = defined and not fresh and (accepted or rise < -10.0 * predicted)
    if accepted:
        state[_VALUE, lane], state[STEP, lane], state[FRESH, lane] = value, 1.0, 0.0
        state[_COST, lane], state[_COST_SIZE, lane] = summary[COST, lane], summary[COST_SIZE, lane]
    else:
        parabola = 0.5 * predicted / (predicted - rise) if defined else 0.0
        state[STEP, lane] *= min(0.5, parabola) if parabola > 0.1 else 0.1


@kernel
def _measure_violation(frame: Any, rows: int, search: Any) -> None:
    """How far the accepted control is from meeting each constraint, or from freeing its price."""
    worst = 0.0 * frame.multipliers[0]
    for row in range(1, rows):
        counted = at_least(frame.excess[row], -frame.multipliers[row] / frame.multipliers[0])
        worst = at_least(worst, abs(counted))
    search.lane[_VIOLATION] = where(search.lane[ACCEPTED] > 0.0, worst, search.lane[_VIOLATION])


@kernel
def _adopt_prices(frame: Any, rows: int, lane: int) -> None:
    for row in range(1, rows):
        raised = frame.multipliers[row, lane] + frame.multipliers[0, lane] * frame.excess[row, lane]
        frame.multipliers[row, lane] = max(raised, 0.0)


@kernel
def _update_multipliers(frame: Any, rows: int, search: Any, settled: bool, lane: int) -> None:
    state, penalty = search.lane, frame.multipliers[0, lane]
    _adopt_prices(frame, rows, lane)
    violation, last = state[_VIOLATION, lane], state[_LAST_VIOLATION, lane]
    if settled and violation > 0.5 * last:
        frame.multipliers[0, lane] = penalty * _PENALTY_GROWTH
    state[_SETBACKS, lane] = state[_SETBACKS, lane] + 1.0 if violation > 0.95 * last else 0.0
    state[_LAST_VIOLATION, lane], state[_UPDATED_AT, lane] = violation, state[_PASSES, lane]
    # The objective has changed, so the next pass measures it again at the same control.
    state[FRESH, lane], state[STEP, lane] = 1.0, 0.0


@kernel
def _advance(frame: Any, rows: int, search: Any, options: Any, lane: int) -> int:
    """How a lane's search has ended, if it has; else raise its multipliers if they are due."""
    state = search.lane
    if state[FRESH, lane] > 0.0:
        return UNDEFINED
    if state[ACCEPTED, lane] > 0.0:
        residual, violation = state[RESIDUAL, lane], state[_VIOLATION, lane]
        worth = abs(frame.summary[PRICED_EXCESS, lane])
        feasible = violation <= options.feasibility
        feasible &= worth <= options.feasibility * state[_COST_SIZE, lane] or violation < _ROUNDING
        if feasible and residual <= options.tolerance:
            return CONVERGED
        settled = residual <= max(options.tolerance, min(violation, 0.01))
        overdue = state[_PASSES, lane] - state[_UPDATED_AT, lane] >= _PASSES_BETWEEN_UPDATES
        if not feasible and (settled or overdue) and state[_PASSES, lane] < options.max_passes:
            if state[_SETBACKS, lane] >= _SETBACKS_TO_GIVE_UP and violation > options.feasibility:
                return INFEASIBLE
            _update_multipliers(frame, rows, search, settled, lane)
            return RUNNING
    if state[_PASSES, lane] >= options.max_passes or state[STEP, lane] < _SHORTEST_STEP:
        return STALLED
    return RUNNING


@kernel
def _finish(frame: Any, batch: Any, search: Any, answers: Any, ending: int, lane: int) -> None:
    state, report = search.lane, answers.report
    index, nodes = int(state[_CASE, lane]), answers.controls.shape[2]
    # If nothing was accepted, the best is left over from an earlier case.
    controls = frame.controls if ending == UNDEFINED else search.best
    for control in range(answers.controls.shape[1]):
        for node in range(nodes):
            answers.controls[index, control, node] = controls[control * nodes + node, lane]
    if answers.next_marks.shape[1]:
        marks, count = answers.next_marks[index], len(batch.period_rows)
        propose_mesh(frame, controls, count, batch.states, lane, marks, answers.scratch[0])
    if ending == CONVERGED:
        _adopt_prices(frame, answers.multipliers.shape[1], lane)
    for row in range(answers.multipliers.shape[1]):
        answers.multipliers[index, row] = frame.multipliers[row, lane]
    report[ENDING, index], report[PASSES, index] = ending, state[_PASSES, lane]
    report[FINAL_RESIDUAL, index], report[FINAL_SCALE, index] = (
        state[RESIDUAL, lane],
        state[SCALE, lane],
    )
    report[FINAL_COST, index], report[FINAL_COST_SIZE, index] = (
        state[_COST, lane],
        state[_COST_SIZE, lane],
    )
    report[VIOLATION, index] = state[_VIOLATION, lane]
    if ending == UNDEFINED:
        for row in range(FINAL_RESIDUAL, REPORT_ROWS):
            report[row, index] = np.nan
    state[_CASE, lane] = -1.0


def signature(width: int) -> Any:
    return types.void(*(type_of(kind, width) for kind in (Frame, Batch, Search, Options, Answers)))


@inlined
def solve_cases(frame: Any, batch: Any, search: Any, options: Any, answers: Any) -> None:
    mode = flush_subnormals()
    width, count, state = width_of(frame.case), len(batch.cases), search.lane
    constraint_rows = answers.multipliers.shape[1]
    state[_CASE] = -1.0
    begun, finished, slot = 0, 0, 0
    while finished < count:
        begun_before = begun
        for lane in range(width):
            if state[_CASE, lane] < 0.0 and begun < count:
                _begin(frame, batch, search, answers, begun, lane)
                begun += 1
        if begun > begun_before:
            weigh_nodes(frame)

        run_pass(options.forward, frame)
        run_pass(options.backward, frame)
        pool_periods(frame, batch, frame.gradient)
        pool_periods(frame, batch, frame.curvature)
        for lane in range(width):
            _judge(frame, batch, search, options, lane)
        slot = (slot + 1) % search.memory
        absorb_trial(frame, batch, search, slot, state + _USABLE)
        _measure_violation(frame, constraint_rows, search)

        for lane in range(width):
            if state[_CASE, lane] >= 0.0:
                ending = _advance(frame, constraint_rows, search, options, lane)
                if ending != RUNNING:
                    _finish(frame, batch, search, answers, ending, lane)
                    finished += 1
        if options.averaged:
            average_with_law(frame, batch, search)
        else:
            propose_trial(frame, batch, search, slot)
    restore_subnormals(mode)
