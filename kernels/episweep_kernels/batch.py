"""Moving cases between NumPy arrays and lanes, and running passes over many of them."""

from typing import Any, NamedTuple

import numpy as np
from numba.core import types

from .cpu import flush_subnormals, inlined, kernel, restore_subnormals
from .frame import (
    FIRST_MULTIPLIER,
    FIRST_PERIOD,
    LENGTH,
    START,
    Cube,
    Frame,
    Indices,
    Matrix,
    run_pass,
    type_of,
    weigh_nodes,
)
from .lanes import where
from .rows import Rows, width_of


class Batch(NamedTuple):
    """Cases whose meshes have the same shape."""

    table: Matrix
    """The rows of `Frame.case`, with a column for each case of the block."""
    cases: Indices
    """The column of each case of the batch."""
    meshes: Matrix
    mesh_of: Indices
    """The row of `meshes` for each case of the block."""
    marks: Matrix
    """By case and node, its place in its piece, from 0 to 1. One row may stand for all cases."""
    given_marks: Matrix
    """The same for the mesh, of `given_split` steps to a piece, on which the next two are given."""
    controls: Cube
    """By case, control and node."""
    multipliers: Matrix
    """By case, laid out as in the frame."""
    given_split: int
    states: int
    totals: int
    limits: int
    """Rows of multipliers for each node."""
    period_rows: Indices
    """For each control, which of a piece's period rows is its own; -1 if it is not held."""


@inlined
def _lay_nodes(frame: Any, batch: Any, index: int, lane: int) -> None:
    """Set a lane's clock, and interpolate the given controls and multipliers at its nodes."""
    row = min(index, len(batch.marks) - 1)
    given_row = min(index, len(batch.given_marks) - 1)
    nodes, first_limit = frame.piece_count * (frame.split + 1), FIRST_MULTIPLIER + batch.totals
    for piece in range(frame.piece_count):
        start = frame.pieces[piece * frame.piece_rows + START, lane]
        length = frame.pieces[piece * frame.piece_rows + LENGTH, lane]
        left = piece * (batch.given_split + 1)
        last = left + batch.given_split
        for node in range(piece * (frame.split + 1), (piece + 1) * (frame.split + 1)):
            mark = batch.marks[row, node]
            frame.clock[node, lane] = start + length * mark
            while left < last and batch.given_marks[given_row, left + 1] <= mark:
                left += 1
            right, past = min(left + 1, last), mark - batch.given_marks[given_row, left]
            if past > 0.0:
                past /= batch.given_marks[given_row, right] - batch.given_marks[given_row, left]
            for control in range(batch.controls.shape[1]):
                value = batch.controls[index, control, left]
                rise = batch.controls[index, control, right] - value
                frame.controls[control * nodes + node, lane] = value + past * rise
            for limit in range(first_limit, first_limit + batch.limits):
                value = batch.multipliers[index, limit + left * batch.limits]
                rise = batch.multipliers[index, limit + right * batch.limits] - value
                frame.multipliers[limit + node * batch.limits, lane] = value + past * rise


@kernel
def admit(frame: Any, batch: Any, index: int, lane: int) -> None:
    """Load one case into one lane."""
    case = batch.cases[index]
    mesh = batch.mesh_of[case]
    for row in range(batch.table.shape[0]):
        frame.case[row, lane] = batch.table[row, case]
    for row in range(frame.piece_count * frame.piece_rows):
        frame.pieces[row, lane] = batch.meshes[mesh, row]
    if batch.marks.shape[1]:
        for row in range(FIRST_MULTIPLIER + batch.totals):
            frame.multipliers[row, lane] = batch.multipliers[index, row]
        _lay_nodes(frame, batch, index, lane)


@kernel
def pool_periods(frame: Any, period_rows: Any, rows: Rows) -> None:
    """Give every node of a held control the mean over its period, so that they move as one."""
    per_piece = frame.split + 1
    for control in range(len(period_rows)):
        if period_rows[control] < 0:
            continue
        values = rows + control * frame.piece_count * per_piece
        periods = frame.pieces + (FIRST_PERIOD + period_rows[control])
        period, total, duration = -1.0, 0.0, 0.0
        for piece in range(frame.piece_count):
            begins = periods[piece * frame.piece_rows] > period
            period = periods[piece * frame.piece_rows]
            total = where(begins, 0.0, total)
            duration = where(begins, 0.0, duration)
            duration += frame.pieces[piece * frame.piece_rows + LENGTH]
            for node in range(piece * per_piece, (piece + 1) * per_piece):
                total += frame.weights[node] * values[node]
            values[piece * per_piece] = total / duration
        period, mean = 1e300, 0.0
        for piece in range(frame.piece_count - 1, -1, -1):
            ends = periods[piece * frame.piece_rows] < period
            period = periods[piece * frame.piece_rows]
            mean = where(ends, values[piece * per_piece], mean)
            for node in range(piece * per_piece, (piece + 1) * per_piece):
                values[node] = mean


@kernel
def _price_bounds(frame: Any, batch: Any, prices: Rows) -> None:
    """The objective's derivative by each lower bound, then by each upper bound."""
    pool_periods(frame, batch.period_rows, frame.gradient)
    controls, nodes = len(batch.period_rows), frame.piece_count * (frame.split + 1)
    for control in range(controls):
        lower = frame.case[batch.states + control]
        upper = frame.case[batch.states + controls + control]
        by_lower, by_upper = 0.0, 0.0
        for node in range(nodes):
            u = frame.controls[control * nodes + node]
            slope = frame.weights[node] * frame.gradient[control * nodes + node]
            by_lower += where((u <= lower) & (slope > 0.0), slope, 0.0)
            by_upper += where((u >= upper) & (slope < 0.0), slope, 0.0)
        prices[control], prices[controls + control] = by_lower, by_upper


def signature(width: int) -> Any:
    indices = types.int64[::1]
    samples = types.Tuple([types.float64[:, :, ::1], indices, types.int64])
    settings = indices, types.boolean, types.int64
    frame, batch = type_of(Frame, width), type_of(Batch, width)
    return types.void(frame, batch, *settings, types.float64[:, ::1], samples)


@inlined
def run_cases(
    frame: Any, batch: Any, passes: Any, weighted: bool, prices_at: int, summary: Any, samples: Any
) -> None:
    """Run the passes at these addresses on every case, and collect what they leave.

    `summary` is by row and case, and `samples` by case, kept trajectory and time; its second
    item says which of the frame's trajectories those are, and the third how many the frame has.
    With `prices_at`, the bounds' shadow prices go into the summary from that row.
    """
    kept, rows, stride = samples
    mode = flush_subnormals()
    width, count = width_of(frame.case), len(batch.cases)
    for first in range(0, count, width):
        used = min(width, count - first)
        for lane in range(width):
            admit(frame, batch, first + min(lane, used - 1), lane)
        if weighted:
            weigh_nodes(frame)
        for row in range(frame.time_count * stride):
            frame.samples[row] = np.nan
        for address in passes:
            run_pass(address, frame)
        if prices_at:
            _price_bounds(frame, batch, frame.summary + prices_at)
        for row in range(summary.shape[0]):
            for lane in range(used):
                summary[row, first + lane] = frame.summary[row, lane]
        for lane in range(used):
            for which in range(len(rows)):
                for time in range(frame.time_count):
                    kept[first + lane, which, time] = frame.samples[
                        time * stride + rows[which], lane
                    ]
    restore_subnormals(mode)
