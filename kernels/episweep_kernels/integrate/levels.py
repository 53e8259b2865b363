"""The driver of simulations: it runs each case on a mesh, and then on that mesh's finer levels.

The first level only chooses the steps and checks the next level, whose results are the answer. So
it may run in single precision, with twice the lanes. Whatever that costs in rounding shows as a
change between the two levels.
"""

from typing import NamedTuple

import numpy as np

from ..simd.compiling import inlined
from ..simd.cpu import flush_subnormals, restore_subnormals
from ..simd.lanes import anywhere, clip, in_doubles, where
from ..simd.rows import Rows, item_of, row_of, width_of
from .frame import LENGTH, SPAN_TOTALS, START, Cube, Frame, Indices, Matrix, SingleFrame, run_pass


class Levels(NamedTuple):
    """Cases to simulate, and the memory that takes their results.

    The cases come in batches, each of which fills the lanes. In `Rows` that have a number for each
    case, the batches of one row lie together.
    """

    case_count: int
    batches: int
    """An even count of them, so the last lanes may hold copies of a case."""
    varying: Indices
    """The rows that differ among the cases, counted from the frame's `case` on into its `pieces`.
    The frames already hold the others."""
    values: Rows
    """Those rows, for each case."""
    first_pass: int
    """The address of the pass that chooses the steps, or 0 if they are even."""
    in_singles: bool
    """Whether that pass is in single precision."""
    later_pass: int
    """The address of the pass that cuts those steps, or 0 if every level chooses its own."""
    levels: int
    summary_rows: int
    summaries: Rows
    """By level, row and case."""
    spans: Rows
    """The last rows of the frame's `spans`, for each case."""
    samples: Cube
    """By case, trajectory and time. Each level's cases follow those of the level before."""
    kept: Indices
    """The index of each kept trajectory among the frame's."""
    shown_count: int
    """The count of the frame's trajectories."""
    marks: Matrix
    """By case: the times at which its spans end, as far as there is room."""
    halt: Indices
    """One number, which another thread sets to make the driver return with its work undone."""


@inlined
def _widen(frame: Frame, singles: Frame, job: Levels, half: int) -> None:
    """Take over what the pass in singles left in one half of its lanes.

    The marks are moved on to the true ends of their pieces, however short those are.
    """
    marks, found = frame.marks, singles.marks + half
    for index in range(frame.piece_count):
        piece, count = frame.pieces + index * frame.piece_rows, int(singles.spans[2 * index, 0])
        first, last = in_doubles(found[0]), in_doubles(found[2 * count])
        start, end = piece[START], piece[START] + piece[LENGTH]
        marks[0], used = start, 1
        while anywhere(in_doubles(found[2 * min(used, count)]) < last):
            mark = in_doubles(found[2 * used])
            marks[used] = where(
                mark < last, where(mark > first, clip(mark, start, end), start), end
            )
            used += 1
        marks[used], frame.spans[index] = end, used
        marks, found = marks + (used + 1), found + 2 * (count + 1)
    for row in range(frame.piece_count, frame.piece_count + SPAN_TOTALS):
        frame.spans[row] = singles.spans[2 * row + half]
    for row in range(job.summary_rows):
        frame.summary[row] = singles.summary[2 * row + half]
    for row in range(frame.time_count * job.shown_count):
        frame.samples[row] = singles.samples[2 * row + half]


@inlined
def _write_level(frame: Frame, job: Levels, level: int, batch: int) -> None:
    first, times = batch * width_of(frame.case), frame.time_count
    for row in range(job.summary_rows):
        job.summaries[(level * job.summary_rows + row) * job.batches + batch] = frame.summary[row]
    for which in range(len(job.kept)):
        source = frame.samples + item_of(job.kept, which)
        for lane in range(min(width_of(frame.case), job.case_count - first)):
            target = row_of(job.samples, level * job.case_count + first + lane)
            for time in range(times):
                target[which * times + time] = source[time * job.shown_count, lane]


@inlined
def _write_spans(frame: Frame, job: Levels, batch: int) -> None:
    first, room = batch * width_of(frame.case), job.marks.shape[1]
    for row in range(SPAN_TOTALS):
        job.spans[row * job.batches + batch] = frame.spans[frame.piece_count + row]
    for lane in range(min(width_of(frame.case), job.case_count - first) if room else 0):
        target, row, count, last = row_of(job.marks, first + lane), 0, 0, 0.0
        for piece in range(frame.piece_count):
            for _ in range(int(frame.spans[piece, 0]) + 1):
                time, row = frame.marks[row, lane], row + 1
                if (time > last) & (count < room):
                    target[count], count, last = time, count + 1, time


@inlined
def run_levels(frame: Frame, singles: SingleFrame, job: Levels) -> None:
    mode, sample_rows = flush_subnormals(), frame.time_count * job.shown_count
    for batch in range(job.batches):
        if item_of(job.halt, 0) or batch * width_of(frame.case) >= job.case_count:
            break
        if job.in_singles and batch % 2 == 0:
            for which in range(len(job.varying)):
                row = singles.case + 2 * item_of(job.varying, which)
                values = job.values + (which * job.batches + batch)
                row[0], row[1] = values[0], values[1]
            for row_index in range(2 * sample_rows):
                singles.samples[row_index] = np.nan
            run_pass(job.first_pass, singles)
        for which in range(len(job.varying)):
            frame.case[item_of(job.varying, which)] = job.values[which * job.batches + batch]
        for level in range(job.levels):
            cut = Frame(frame.steps_per_piece << level, *frame[1:])
            chooses = job.first_pass and (level == 0 or not job.later_pass)
            for row_index in range(sample_rows):
                frame.samples[row_index] = np.nan
            if chooses and job.in_singles:
                _widen(frame, singles, job, batch % 2)
            elif chooses:
                run_pass(job.first_pass, cut)
            if chooses:
                _write_spans(frame, job, batch)
            # Until its steps are cut, the first pass has already done the later one's work.
            if job.later_pass and not (chooses and cut.steps_per_piece == 1):
                run_pass(job.later_pass, cut)
            _write_level(frame, job, level, batch)
    restore_subnormals(mode)
