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

# A judgement: the rows that are filled lane by lane while they stay in the first-level cache.
_TILE = 128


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
    """By case and node, its place in its piece, from 0 to 1. One row may stand for all cases."""
    given_positions: Matrix
    """The same for the mesh, of `given_steps` steps to a piece, on which the next two are given."""
    controls: Cube
    """By case, control and node."""
    multipliers: Matrix
    """By case, laid out as in the frame."""
    given_steps: int
    is_same_mesh: bool
    states: int
    terminal_count: int
    path_rows: int
    """Rows of path multipliers for each node."""
    period_rows: Indices
    """For each control, which of a piece's period rows is its own; -1 if it is not held."""
    lefts: Indices
    """Scratch, like the next: for each node, the given node before it, and its share of that step."""
    shares: Matrix


class Job(NamedTuple):
    """The passes to run on each case, and the arrays that take what they leave."""

    passes: Indices
    """Their addresses."""
    weighted: bool
    """Whether they need the nodes' weights."""
    bounds_at: int
    """If not 0, the row of the summary from which the bounds' multipliers go."""
    summary: Matrix
    """By row and case."""
    samples: Cube
    """By case, kept trajectory and time."""
    kept: Indices
    """Which of the frame's trajectories those are."""
    shown_count: int
    """How many the frame has."""
    profile: Cube
    """By row, case and node. It has no rows if none is wanted."""


@inlined
def _set_clock(frame: Frame, batch: Batch, index: int, lane: int) -> None:
    positions = row_of(batch.positions, min(index, batch.positions.shape[0] - 1))
    per_piece = frame.steps_per_piece + 1
    for piece in range(frame.piece_count):
        start = frame.pieces[piece * frame.piece_rows + START, lane]
        length = frame.pieces[piece * frame.piece_rows + LENGTH, lane]
        for node in range(piece * per_piece, (piece + 1) * per_piece):
            frame.clock[node, lane] = start + length * positions[node]


@inlined
def _locate(frame: Frame, batch: Batch, index: int) -> None:
    """Find each of a case's nodes on the given mesh."""
    positions = row_of(batch.positions, min(index, batch.positions.shape[0] - 1))
    given = row_of(batch.given_positions, min(index, batch.given_positions.shape[0] - 1))
    lefts, shares, per_piece = row_of(batch.lefts, 0), row_of(batch.shares, 0), frame.steps_per_piece + 1
    for piece in range(frame.piece_count):
        left = piece * (batch.given_steps + 1)
        last = left + batch.given_steps - 1
        for node in range(piece * per_piece, (piece + 1) * per_piece):
            # The usual advance takes no branch, which would be mispredicted half the time.
            left += (left < last) & (given[left + 1] <= positions[node])
            while left < last and given[left + 1] <= positions[node]:
                left += 1
            lefts[node] = left
            shares[node] = (positions[node] - given[left]) / (given[left + 1] - given[left])


@inlined
def _interpolate(
    batch: Batch, source: Pointer, start: int, stride: int, target: Rows, lane: int
) -> None:
    """A given trajectory, from `start` in `source`, at the nodes that were last located."""
    lefts, shares = row_of(batch.lefts, 0), row_of(batch.shares, 0)
    for node in range(len(batch.lefts)):
        at, share = start + lefts[node] * stride, shares[node]
        value, after = source[at], source[at + stride]
        target[node * stride, lane] = value + share * (after - value) if share < 1.0 else after


@inlined
def _transpose(
    source: Pointer, stride: int, rows: int, target: Rows, first_lane: int, count: int
) -> None:
    """Copy `rows` numbers for each lane, from cases that lie `stride` apart."""
    for first in range(0, rows, _TILE):
        for lane in range(first_lane, first_lane + count):
            offset = (lane - first_lane) * stride
            for row in range(first, min(first + _TILE, rows)):
                target[row, lane] = source[offset + row]


@kernel
def admit(frame: Frame, batch: Batch, index: int, first_lane: int, count: int) -> None:
    """Load `count` cases, from the one at `index`, into as many lanes."""
    lanes, shift = range(first_lane, first_lane + count), index - first_lane
    for row in range(batch.table.shape[0]):
        values = row_of(batch.table, row)
        for lane in lanes:
            frame.case[row, lane] = values[item_of(batch.cases, shift + lane)]
    for lane in lanes:
        mesh = row_of(batch.meshes, item_of(batch.mesh_of, item_of(batch.cases, shift + lane)))
        for row in range(frame.piece_count * frame.piece_rows):
            frame.pieces[row, lane] = mesh[row]
    if not batch.positions.shape[1]:
        return
    rows = FIRST_MULTIPLIER + batch.terminal_count
    for lane in lanes:
        _set_clock(frame, batch, shift + lane, lane)
        if not batch.is_same_mesh:
            _locate(frame, batch, shift + lane)
            controls, given_nodes = row_of(batch.controls, shift + lane), batch.controls.shape[2]
            for control in range(batch.controls.shape[1]):
                target = frame.controls + control * frame.node_count
                _interpolate(batch, controls, control * given_nodes, 1, target, lane)
            multipliers = row_of(batch.multipliers, shift + lane)
            for row in range(rows, rows + batch.path_rows):
                _interpolate(batch, multipliers, row, batch.path_rows, frame.multipliers + row, lane)
    given, size = batch.multipliers.shape[1], batch.controls.shape[1] * frame.node_count
    if batch.is_same_mesh:
        rows += batch.path_rows * frame.node_count
        _transpose(row_of(batch.controls, index), size, size, frame.controls, first_lane, count)
    _transpose(row_of(batch.multipliers, index), given, rows, frame.multipliers, first_lane, count)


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


@inlined
def run_cases(frame: Frame, batch: Batch, job: Job) -> None:
    passes, weighted, bounds_at, summary, samples, kept, shown_count, profile = job
    mode = flush_subnormals()
    width, count = width_of(frame.case), len(batch.cases)
    for first in range(0, count, width):
        used = min(width, count - first)
        admit(frame, batch, first, 0 * first, used)
        if weighted:
            weigh_nodes(frame)
        for row in range(frame.time_count * shown_count):
            frame.samples[row] = np.nan
        for which in range(passes.shape[0]):
            run_pass(item_of(passes, which), frame)
        if bounds_at:
            _bound_multipliers(frame, batch, frame.summary + bounds_at)
        for row in range(summary.shape[0]):
            for lane in range(used):
                row_of(summary, row)[first + lane] = frame.summary[row, lane]
        for row in range(profile.shape[0]):
            for lane in range(used):
                target, at = row_of(profile, row), (first + lane) * frame.node_count
                for node in range(frame.node_count):
                    target[at + node] = frame.profile[node * PROFILE_ROWS + row, lane]
        for lane in range(used):
            for which in range(kept.shape[0]):
                source, target = frame.samples + item_of(kept, which), row_of(samples, first + lane)
                for time in range(frame.time_count):
                    target[which * frame.time_count + time] = source[time * shown_count, lane]
    restore_subnormals(mode)
