"""Moving cases between NumPy arrays and lanes, and running passes over many of them."""

from typing import NamedTuple

import numpy as np

from ..simd.compiling import inlined, kernel
from ..simd.cpu import flush_subnormals, restore_subnormals
from ..simd.lanes import ZERO, where
from ..simd.rows import Pointer, Rows, item_of, row_of, width_of
from .frame import (
    FIRST_MULTIPLIER,
    LENGTH,
    PROFILE_ROWS,
    START,
    Cube,
    Frame,
    Indices,
    Matrix,
    run_pass,
    weigh_nodes,
)
from .periods import pool_periods

TILE = 128
"""A judgement: this many rows stay in the first-level cache while they are copied lane by lane."""


class Batch(NamedTuple):
    """Cases whose meshes have the same shape."""

    table: Matrix
    """The rows of `Frame.case`, with a column for each case of the block."""
    cases: Indices
    """The column of each case of the batch."""
    meshes: Matrix
    mesh_of: Indices
    """The row of `meshes` for each case of the block."""
    positions: Matrix
    """By case, each node's place in its piece, from 0 to 1. One row may stand for all cases."""
    controls: Cube
    """The controls by case, control and node."""
    multipliers: Matrix
    """The multipliers by case, laid out as in the frame."""
    states: int
    terminal_count: int
    path_rows: int
    """Rows of path multipliers for each node."""
    period_rows: Indices
    """For each control, which of a piece's period rows is its own; -1 if it is not held."""
    lanes: Indices
    """Scratch: a list of the lanes whose cases are to be moved in or out."""
    halt: Indices
    """One number, which another thread sets to make a driver return with its work undone."""


class PassJob(NamedTuple):
    """The passes to run on each case, and the arrays that take what they leave."""

    passes: Indices
    """The addresses of the passes."""
    weighted: bool
    """Whether the passes need the nodes' weights."""
    bounds_at: int
    """The first row of the summary for the bounds' multipliers, or 0 if they are not wanted."""
    summary: Matrix
    """The summaries, by row and case."""
    samples: Cube
    """The kept values, by case, trajectory and time."""
    kept: Indices
    """The index of each kept trajectory among the frame's."""
    shown_count: int
    """The count of the frame's trajectories."""
    profile: Cube
    """The profiles, by row, case and node. There are no rows if no profile is wanted."""


@kernel
def _transpose(
    source: Pointer, stride: int, rows: int, target: Rows, lanes: Indices, count: int
) -> None:
    """Copy `rows` numbers into each lane, from cases that lie `stride` apart."""
    for first in range(0, rows, TILE):
        for which in range(count):
            lane = item_of(lanes, which)
            for row in range(first, min(first + TILE, rows)):
                target[row, lane] = source[which * stride + row]


@kernel
def admit(frame: Frame, batch: Batch, index: int, count: int) -> None:
    """Load `count` cases, from the one at `index`, into the lanes that are listed."""
    table, columns, lanes = row_of(batch.table, 0), batch.table.shape[1], batch.lanes
    nodes, per_piece = batch.positions.shape[1], frame.steps_per_piece + 1
    for which in range(count):
        case, lane = item_of(batch.cases, index + which), item_of(lanes, which)
        for row in range(batch.table.shape[0]):
            frame.case[row, lane] = table[row * columns + case]
        mesh = row_of(batch.meshes, item_of(batch.mesh_of, case))
        for row in range(frame.piece_count * frame.piece_rows):
            frame.pieces[row, lane] = mesh[row]
        positions = row_of(batch.positions, min(index + which, batch.positions.shape[0] - 1))
        for piece in range(frame.piece_count if nodes else 0):
            start, length = (
                mesh[piece * frame.piece_rows + START],
                mesh[piece * frame.piece_rows + LENGTH],
            )
            for node in range(piece * per_piece, (piece + 1) * per_piece):
                frame.clock[node, lane] = start + length * positions[node]
    if nodes:
        size, given = batch.controls.shape[1] * nodes, batch.multipliers.shape[1]
        rows = FIRST_MULTIPLIER + batch.terminal_count + batch.path_rows * nodes
        _transpose(row_of(batch.controls, index), size, size, frame.controls, lanes, count)
        _transpose(row_of(batch.multipliers, index), given, rows, frame.multipliers, lanes, count)


@kernel
def _bound_multipliers(frame: Frame, batch: Batch, results: Rows) -> None:
    """The objective's derivative by each lower bound, then by each upper bound."""
    pool_periods(frame, batch.period_rows, frame.gradient)
    controls, nodes = len(batch.period_rows), frame.node_count
    for control in range(controls):
        lower = frame.case[batch.states + control]
        upper = frame.case[batch.states + controls + control]
        by_lower, by_upper = ZERO, ZERO
        for node in range(nodes):
            u = frame.controls[control * nodes + node]
            slope = frame.weights[node] * frame.gradient[control * nodes + node]
            by_lower += where((u <= lower) & (slope > 0.0), slope, 0.0)
            by_upper += where((u >= upper) & (slope < 0.0), slope, 0.0)
        results[control], results[controls + control] = by_lower, by_upper


@kernel
def _write_out(frame: Frame, job: PassJob, first: int, used: int) -> None:
    """Copy what the passes left in these many lanes to the job's arrays, from case `first`."""
    summary, profile, times = job.summary, job.profile, frame.time_count
    for row in range(summary.shape[0]):
        for lane in range(used):
            row_of(summary, row)[first + lane] = frame.summary[row, lane]
    for lane in range(used):
        for row in range(profile.shape[0]):
            target, at = row_of(profile, row), (first + lane) * frame.node_count
            for node in range(frame.node_count):
                target[at + node] = frame.profile[node * PROFILE_ROWS + row, lane]
        for which in range(job.kept.shape[0]):
            source, target = (
                frame.samples + item_of(job.kept, which),
                row_of(job.samples, first + lane),
            )
            for time in range(times):
                target[which * times + time] = source[time * job.shown_count, lane]


@inlined
def run_cases(frame: Frame, batch: Batch, job: PassJob) -> None:
    mode = flush_subnormals()
    width, count = width_of(frame.case), len(batch.cases)
    for first in range(0, count, width):
        if item_of(batch.halt, 0):
            break
        used = min(width, count - first)
        admit(frame, batch, first, used)
        if job.weighted:
            weigh_nodes(frame)
        for row in range(frame.time_count * job.shown_count):
            frame.samples[row] = np.nan
        for which in range(len(job.passes)):
            run_pass(item_of(job.passes, which), frame)
        if job.bounds_at:
            _bound_multipliers(frame, batch, frame.summary + job.bounds_at)
        _write_out(frame, job, first, used)
    restore_subnormals(mode)
