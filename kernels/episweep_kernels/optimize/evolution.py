"""A global search over policies that are constant in a few stages. It needs only simulations.

This is differential evolution (Storn and Price 1997), in the form that moves each policy towards
one of the best (Zhang and Sanderson 2009). Each lane holds a whole population. All lanes take the
same random moves, so they differ only in their cases and their first generations.
"""

from typing import NamedTuple

import numpy as np

from ..integrate.batch import Batch, admit
from ..integrate.formulas import Pair
from ..integrate.frame import Cube, Frame, Indices, Matrix, run_pass
from ..simd.compiling import inlined, kernel
from ..simd.cpu import flush_subnormals, restore_subnormals
from ..simd.lanes import ZERO, at_least, clip, where
from ..simd.rows import Rows, item_of, row_of, width_of

CONTESTANTS = 3
"""By trial: a policy moves towards the best of this many."""
PARTNERS = CONTESTANTS + 2
"""Those, and the two whose difference is added."""


class Merit(NamedTuple):
    """How a trace's summary is read as one number."""

    limits: Matrix
    """The least and the greatest that each of the first rows may be, in a run that counts."""
    cost_row: int
    slack_rows: Indices
    size_offset: int
    """How many rows after a slack its size is."""


class Evolution(NamedTuple):
    """The batch's controls give each node's stage, and its first multiplier is the fine for a
    broken constraint."""

    trace: int
    merit: Merit
    partners: Indices
    """For each trial, `PARTNERS` members of the population."""
    weights: Matrix
    """By trial and level: the share of the move that it takes."""
    populations: Cube
    """By row of the batch, member, and level. On the way out, the first member is the best."""
    stages: Rows
    """Like `Frame.controls`."""
    levels: Rows
    """For each member and then the trial: by control and stage."""
    merits: Rows


@kernel
def _merit(frame: Frame, batch: Batch, job: Evolution, levels: Rows) -> Pair:
    """The cost with its fine, and the relative violation that the fine is for."""
    controls, nodes, merit = len(batch.period_rows), frame.node_count, job.merit
    stages = job.weights.shape[1] // controls
    for control in range(controls):
        for at in range(control * nodes, (control + 1) * nodes):
            u = levels[control * stages]
            for stage in range(1, stages):
                u = where(job.stages[at] >= stage, levels[control * stages + stage], u)
            frame.controls[at] = u
    run_pass(job.trace, frame)
    violation = 0.0 * job.stages[0]
    for which in range(len(merit.slack_rows)):
        slack = frame.summary + item_of(merit.slack_rows, which)
        violation = at_least(violation, -slack[0] / slack[merit.size_offset])
    value = frame.summary[merit.cost_row] + frame.multipliers[0] * violation
    is_sound = abs(value) < np.inf
    for row in range(merit.limits.shape[1]):
        least, greatest = row_of(merit.limits, 0)[row], row_of(merit.limits, 1)[row]
        is_sound = is_sound & ~(frame.summary[row] < least) & ~(frame.summary[row] > greatest)
    return where(is_sound, value, np.inf), violation


@kernel
def _select(frame: Frame, batch: Batch, job: Evolution, member: int) -> None:
    """The trial takes the place of a member if it is no worse.

    Under constraints it is also tried scaled down by its violation, which would just meet a budget.
    """
    (_, members, size), controls = job.populations.shape, len(batch.period_rows)
    own, trial = job.levels + member * size, job.levels + members * size
    for _ in range(2 if len(job.merit.slack_rows) else 1):
        merit, violation = _merit(frame, batch, job, trial)
        is_better = merit <= job.merits[member]
        job.merits[member] = where(is_better, merit, job.merits[member])
        for at in range(size):
            bounds = frame.case + (batch.states + at * controls // size)
            own[at] = where(is_better, trial[at], own[at])
            trial[at] = clip(trial[at] / (1.0 + violation), bounds[0], bounds[controls])


@inlined
def _try(frame: Frame, batch: Batch, job: Evolution, number: int) -> None:
    (_, members, size), controls = job.populations.shape, len(batch.period_rows)
    member, first, weights = number % members, number * PARTNERS, row_of(job.weights, number)
    own, trial = job.levels + member * size, job.levels + members * size
    least = ZERO + np.inf + 0.0 * job.stages[0]
    for which in range(CONTESTANTS):
        rival = item_of(job.partners, first + which)
        is_best = job.merits[rival] <= least
        least = where(is_best, job.merits[rival], least)
        for at in range(size):
            trial[at] = where(is_best, job.levels[rival * size + at], trial[at])
    one = job.levels + item_of(job.partners, first + CONTESTANTS) * size
    other = job.levels + item_of(job.partners, first + CONTESTANTS + 1) * size
    for at in range(size):
        bounds = frame.case + (batch.states + at * controls // size)
        moved = own[at] + weights[at] * (trial[at] - own[at] + one[at] - other[at])
        trial[at] = clip(moved, bounds[0], bounds[controls])
    _select(frame, batch, job, member)


@inlined
def evolve(frame: Frame, batch: Batch, job: Evolution) -> None:
    mode = flush_subnormals()
    width, (count, members, size) = width_of(frame.case), job.populations.shape
    for first in range(0, count, width):
        used = min(width, count - first)
        admit(frame, batch, first, used)
        for at in range(len(batch.period_rows) * frame.node_count):
            job.stages[at] = frame.controls[at]
        for lane in range(used):
            for at in range(members * size):
                job.levels[at, lane] = row_of(job.populations, first + lane)[at]
        for member in range(members):
            job.merits[member] = np.inf
            for at in range(size):
                job.levels[members * size + at] = job.levels[member * size + at]
            _select(frame, batch, job, member)
        for number in range(job.weights.shape[0]):
            if item_of(batch.halt, 0):
                break
            _try(frame, batch, job, number)
        for lane in range(used):
            best = 0
            for member in range(members):
                best = member if job.merits[member, lane] < job.merits[best, lane] else best
            for at in range(size):
                row_of(job.populations, first + lane)[at] = job.levels[best * size + at, lane]
    restore_subnormals(mode)
