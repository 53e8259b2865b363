"""Calls into the driver of simulations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from episweep_kernels.integrate.frame import SPAN_TOTALS, Frame
from episweep_kernels.integrate.levels import Levels, run_levels
from episweep_kernels.simd.matrices import NO_ENTRY
from episweep_kernels.simd.rows import allocate
from episweep_kernels.simd.vectors import Packing

from ..compiler.table import Table
from ..compiler.tracing import TracePass
from ..halting import current_halt
from ..inputs import Array
from ..runtime.kernel_runner import address_of, lane_driver
from ..runtime.policy import Group

# A judgement: an adaptive run may have this many spans in a piece, however many pieces there are.
_MIN_SPANS = 4


class Level(NamedTuple):
    """What the cases' runs on one mesh have left."""

    summary: Array
    """By row and case."""
    samples: Array
    """By case, trajectory and time."""
    spans: Array
    """By case: how many were each cut into the group's steps. Even steps cut whole pieces."""
    has_refused_steps: Array
    """By case: whether step-size control met a change so sudden that it refused a step."""
    given_up: Array
    """By case: why step-size control gave it up, or 0. Its results then mean nothing."""
    marks: Array
    """By case: the times at which its first spans end, and then NaN."""


def _with_pieces(table: Table, group: Group) -> tuple[Array, Array, list[Array]]:
    """A group's constants, and then the rows of its pieces: the numbers that its cases share, the
    rows that vary, and the values of each of those."""
    meshes, is_whole = group.meshes, len(group) == len(group.meshes.of_case)
    rows = list(table.varying)
    values = [each if is_whole else each[group.cases] for each in table.varying.values()]
    pieces = meshes.rows[:, : group.piece_count].reshape(len(meshes.rows), -1)
    if len(pieces) > 1:
        pieces = pieces[meshes.of_case[group.cases]]
        differing = np.flatnonzero((pieces != pieces[0]).any(axis=0))
        rows.extend(len(table.shared) + differing)
        values.extend(pieces.T[differing])
    return np.concatenate([table.shared, pieces[0]]), np.array(rows, np.int64), values


class LevelRunner:
    """Runs a simulation's passes, and keeps these rows of their trajectories at these times."""

    def __init__(self, tracing: TracePass, kept: Sequence[int], times: Array, finest: int) -> None:
        """A case may have as many steps as the `finest`."""
        self._finest = finest
        self._tracing, self._kept = tracing, np.array(kept, np.int64)
        self._times = times if len(kept) else times[:0]

    def addresses(self) -> tuple[int, int]:
        """The first pass and the later one, compiled or loaded from the cache, or else 0."""
        tracing = self._tracing
        lane_driver(run_levels, tracing.packing)
        return (
            address_of(tracing.choosing) if tracing.is_adaptive else 0,
            0 if tracing.adapts_each_level else address_of(tracing.trace),
        )

    def max_spans(self, group: Group) -> int:
        """In each piece. Spans that are to be cut leave room for three levels within the limit."""
        total = 2 * self._finest if self._tracing.adapts_each_level else self._finest // 4
        return max(total // group.piece_count, _MIN_SPANS) if self._tracing.is_adaptive else 0

    def run(
        self,
        table: Table,
        group: Group,
        *,
        levels: int = 1,
        marks: int = 0,
        summary_rows: int | None = None,
    ) -> list[Level]:
        """Run on the group's steps, and on each further level.

        The times at the ends of so many `marks` are returned, and the first `summary_rows`, or else
        all.
        """
        tracing, count = self._tracing, len(group)
        packing, rows = tracing.packing, summary_rows or tracing.summary_rows
        shared, varying, values = _with_pieces(table, group)
        packed = self._packed(shared, varying)
        frame = singles = self._frame(packing, shared, packed, group)
        if tracing.in_singles:
            singles = self._frame(packing.single, shared, packed, group)
        batches = 2 * -(-count // packing.single.width)
        counts = len(varying), levels * rows, SPAN_TOTALS
        memory = allocate([each * batches for each in counts], packing, zeroed=False)
        given, summaries, spans = (
            each.array.reshape(-1, batches * packing.width) for each in memory
        )
        for row, value in zip(given, values, strict=True):
            row[:count] = value
        given[:, count:] = given[:, :1]
        spans[0], spans[1:] = group.piece_count, 0
        first_pass, later_pass = self.addresses()
        job = Levels(
            case_count=count,
            batches=batches,
            varying=varying,
            values=memory[0],
            first_pass=first_pass,
            in_singles=tracing.in_singles,
            later_pass=later_pass,
            levels=levels,
            summary_rows=rows,
            summaries=memory[1],
            spans=memory[2],
            samples=np.empty((levels * count, len(self._kept), len(self._times))),
            kept=self._kept,
            shown_count=tracing.shown_count,
            marks=np.full((count, marks), np.nan),
            halt=current_halt().flag,
        )
        lane_driver(run_levels, packing)(frame, singles, job)
        current_halt().check()
        taken, refusals, given_up = spans[:, :count]
        ends = taken.astype(np.int64), refusals > 0, given_up, job.marks
        by_level = np.split(summaries[:, :count], levels), np.split(job.samples, levels)
        return [Level(*each, *ends) for each in zip(*by_level, strict=True)]

    def _packed(self, shared: Array, varying: Array) -> Array:
        """The entries of the matrices, or none if some of them differ among the cases."""
        tracing = self._tracing
        rows = (tracing.choosing if tracing.is_adaptive else tracing.trace).packed
        if not len(rows) or np.isin(varying, rows).any():
            return np.empty(0)
        return np.where(rows == NO_ENTRY, 0.0, shared[rows])

    def _frame(self, packing: Packing, shared: Array, packed: Array, group: Group) -> Frame:
        """The working memory of a pass, with every row that the cases share filled in."""
        tracing, times, pieces = self._tracing, self._times, group.piece_count
        piece_rows, max_spans = group.meshes.rows.shape[2], self.max_spans(group)
        counts = {"packed": -(-len(packed) // packing.width), "is_packed": 1}
        counts |= dict.fromkeys(Frame._fields[Frame._fields.index("case") :], 0)
        counts["case"], counts["pieces"] = len(shared) - pieces * piece_rows, pieces * piece_rows
        counts["marks"], counts["spans"] = pieces * (max_spans + 1), pieces + SPAN_TOTALS
        counts["summary"] = tracing.written_rows
        counts["times"], counts["samples"] = len(times), len(times) * tracing.shown_count
        rows = dict(zip(counts, allocate(counts.values(), packing, zeroed=False), strict=True))
        rows["case"].array[:] = shared[: counts["case"], None]
        rows["pieces"].array[:] = shared[counts["case"] :, None]
        room = rows.pop("packed").array.ravel()
        room[len(room) - len(packed) :] = packed
        rows.pop("is_packed").array[:] = len(packed) > 0
        rows["times"].array[:] = times[:, None]
        return Frame(
            steps_per_piece=group.steps_per_piece,
            piece_count=pieces,
            piece_rows=piece_rows,
            node_count=group.nodes,
            tape_rows=0,
            time_count=len(times),
            max_spans=max_spans,
            is_profiled=False,
            **rows,
        )
