"""The control solver's driver: each lane runs its own search, and takes a new case when done.

In a round, every lane's trial gets a forward pass, a backward pass and an Armijo test, and then
the next trial is proposed; or else every lane takes a Newton step. What a lane decides
depends on its own numbers alone, so a case's answer is the same in any lane and beside any others.
"""

from typing import NamedTuple

import numpy as np

from ..integrate.batch import TILE, Batch, admit
from ..integrate.frame import FIRST_MULTIPLIER, PENALTY, Cube, Frame, Matrix, run_pass, weigh_nodes
from ..integrate.periods import pool_periods
from ..simd.compiling import inlined, kernel
from ..simd.cpu import flush_subnormals, restore_subnormals
from ..simd.rows import Rows, item_of, row_of, width_of
from .armijo import judge_trial
from .forward_backward import propose_average
from .incumbent import note_feasible, retreat_if_beaten
from .lbfgs import absorb_trial, propose_trial
from .multipliers import largest_penalty, measure_violation, update_if_due, update_multipliers
from .search_state import (
    ABANDONED,
    ACCEPTED,
    BARRIER,
    BEST_COST_SIZE,
    CASE,
    CONVERGED,
    CONVEX,
    DAMPING,
    DECREASE,
    DRIFT,
    EARLY_RESIDUAL,
    FIRST_RESIDUAL,
    FRESH,
    GAMMA,
    INCUMBENT_COST,
    LANE_ROWS,
    LAST_VIOLATION,
    OUTCOME,
    PAIR_ROWS,
    PASSES,
    REACH_FACTOR,
    RESIDUAL,
    RETREATED,
    RUNNING,
    STALLED,
    STEP,
    UNDEFINED,
    UPDATED_AT,
    USABLE,
    VALUE,
    VIOLATION,
    Options,
    Request,
    Search,
)

ENDING = CASE
"""In a report, the row that says how the search ended."""

# A judgement: a line search whose step has shrunk to this length has met rounding or a kink.
MIN_STEP = 1e-9


class Answers(NamedTuple):
    """The arrays that take each case's result."""

    controls: Cube
    multipliers: Matrix
    report: Matrix
    """The last `Search.lane`, by row and case. On the way in, it has the `DAMPING`,
    `BARRIER`, `EARLY_RESIDUAL`, `BEST_COST_SIZE` and `CONVEX` with which each case begins."""


@inlined
def _begin(
    frame: Frame, batch: Batch, search: Search, options: Options, index: int, lane: int
) -> None:
    state, controls = search.lane, len(batch.period_rows)
    for row in range(LANE_ROWS):
        state[row, lane] = 0.0
    for slot in range(search.memory):
        search.pairs[slot * PAIR_ROWS + USABLE, lane] = 0.0
    state[CASE, lane], state[FRESH, lane], state[LAST_VIOLATION, lane] = index, 1.0, np.inf
    state[INCUMBENT_COST, lane], state[ABANDONED, lane] = np.inf, -np.inf
    state[GAMMA, lane], nodes = 1.0, frame.node_count
    for control in range(controls):
        time_scale = row_of(options.smoothing, control)[1] * frame.clock[nodes - 1, lane]
        search.smoothing[2 * control, lane] = row_of(options.smoothing, control)[0]
        search.smoothing[2 * control + 1, lane] = time_scale * time_scale
        lower = frame.case[batch.states + control, lane]
        span, largest = frame.case[batch.states + controls + control, lane] - lower, 0.0
        if span > 1.0:
            for node in range(nodes):
                largest = max(largest, abs(frame.controls[control * nodes + node, lane]))
        search.reach[control, lane] = min(span, 1.0 + REACH_FACTOR * largest)


@inlined
def _advance(frame: Frame, constraint_rows: int, state: Rows, options: Options, lane: int) -> int:
    """How a lane's search has ended, if it has."""
    if state[FRESH, lane] > 0.0:
        return UNDEFINED
    accepted = state[ACCEPTED, lane] > 0.0
    feasible = state[VIOLATION, lane] <= options.stop.feasibility
    stiffness = frame.multipliers[PENALTY, lane] / largest_penalty(options)
    tolerance = max(
        options.stop.tolerance,
        options.stop.stiff_tolerance * stiffness,
        state[EARLY_RESIDUAL, lane],
    )
    drift = options.stop.drift * tolerance / options.stop.tolerance
    is_close = (state[RESIDUAL, lane] <= tolerance) & (state[DRIFT, lane] <= drift)
    is_flat = state[DECREASE, lane] < options.stop.decrease * abs(state[VALUE, lane])
    is_close |= is_flat & (state[CONVEX, lane] > 0.0)
    if accepted & feasible & is_close:
        update_multipliers(frame, constraint_rows, lane)
        return CONVERGED
    if (state[PASSES, lane] >= options.stop.max_passes) | (state[STEP, lane] < MIN_STEP):
        return STALLED
    if state[PASSES, lane] == state[UPDATED_AT, lane] + 1.0:
        state[FIRST_RESIDUAL, lane] = state[RESIDUAL, lane]
    if accepted & (not feasible):
        return update_if_due(frame, constraint_rows, state, options, lane)
    return RUNNING


@kernel
def _finish(frame: Frame, batch: Batch, search: Search, answers: Answers, count: int) -> None:
    """Write out the first `count` lanes that are listed, whose searches have ended."""
    state, (_, controls, nodes) = search.lane, answers.controls.shape
    for control in range(controls):
        rows = batch.states + control, batch.states + controls + control
        for first in range(control * nodes, (control + 1) * nodes, TILE):
            for which in range(count):
                lane = item_of(batch.lanes, which)
                index, ending = int(state[CASE, lane]), state[OUTCOME, lane]
                # If nothing was accepted, what the search holds is left over from an earlier case.
                source = frame.controls if ending == UNDEFINED else search.best
                source = search.incumbent if ending == RETREATED else source
                # Single precision rounds the bounds, perhaps outwards.
                case, found = item_of(batch.cases, index), row_of(answers.controls, index)
                lower, upper = (
                    row_of(batch.table, rows[0])[case],
                    row_of(batch.table, rows[1])[case],
                )
                for at in range(first, min(first + TILE, (control + 1) * nodes)):
                    found[at] = min(max(source[at, lane], lower), upper)
    for which in range(count):
        lane = item_of(batch.lanes, which)
        index, ending = int(state[CASE, lane]), state[OUTCOME, lane]
        for row in range(answers.multipliers.shape[1]):
            row_of(answers.multipliers, index)[row] = frame.multipliers[row, lane]
        state[ENDING, lane] = ending
        for row in range(LANE_ROWS):
            is_stale = (ending == UNDEFINED) & (row != ENDING) & (row != PASSES)
            row_of(answers.report, row)[index] = np.nan if is_stale else state[row, lane]
        state[CASE, lane] = -1.0


@inlined
def solve_cases(
    frame: Frame, batch: Batch, search: Search, options: Options, answers: Answers
) -> None:
    mode = flush_subnormals()
    width, count, state = width_of(frame.case), len(batch.cases), search.lane
    constraint_rows, controls = answers.multipliers.shape[1], len(batch.period_rows)
    bounds, lanes = frame.case + batch.states, batch.lanes
    state[CASE] = -1.0
    # A literal zero here would make numba compile the functions below twice.
    begun = finished = slot = 0 * count
    while (finished < count) & (item_of(batch.halt, 0) == 0):
        listed = 0 * count
        for lane in range(width):
            if (state[CASE, lane] < 0.0) & (begun + listed < count):
                lanes[listed] = lane
                listed += 1
        if listed:
            admit(frame, batch, begun, listed)
            weigh_nodes(frame)
        for which in range(listed):
            _begin(frame, batch, search, options, begun, lanes[which])
            for row in (DAMPING, BARRIER, EARLY_RESIDUAL, BEST_COST_SIZE, CONVEX):
                state[row, lanes[which]] = row_of(answers.report, row)[begun]
            begun += 1

        if options.newton:
            run_pass(options.newton, Request(frame, batch, search, options))
        else:
            run_pass(options.forward, frame)
            if options.backward:
                run_pass(options.backward, frame)
            pool_periods(frame, batch.period_rows, frame.gradient)
            pool_periods(frame, batch.period_rows, frame.curvature)
            for lane in range(width):
                judge_trial(frame.summary, controls, state, options, lane)
            slot = (slot + 1) % search.memory
            absorb_trial(frame, bounds, controls, search, slot)
            measure_violation(frame, constraint_rows, state)
        if constraint_rows > FIRST_MULTIPLIER:
            note_feasible(frame, constraint_rows, controls, search)

        listed = 0 * count
        for lane in range(width):
            if state[CASE, lane] >= 0.0:
                if options.newton:
                    ending = int(state[OUTCOME, lane])
                else:
                    ending = _advance(frame, constraint_rows, state, options, lane)
                if ending != RUNNING:
                    state[OUTCOME, lane] = retreat_if_beaten(search, options, ending, lane)
                    lanes[listed] = lane
                    listed += 1
        _finish(frame, batch, search, answers, listed)
        finished += listed
        if options.forward_backward:
            propose_average(frame, bounds, controls, search)
        elif not options.newton:
            propose_trial(frame, bounds, controls, search, slot, options.stop.max_move)
    restore_subnormals(mode)
