"""The driver that runs plans, each of which is a vector of decisions, and differentiates them.

A run is one plan on one case. It gives the cost, the terminal constraints, and the highest point of
each path constraint in each window of time. It also gives any rows that are asked of it, each of
which is a value with its gradient, and takes one walk back from its own time.
"""

from typing import NamedTuple

from ..integrate.batch import Batch, admit
from ..integrate.formulas import Pair
from ..integrate.frame import Frame, Indices, Matrix, run_pass, weigh_nodes
from ..integrate.hermite import Cubic, cubic_at, cubic_summit, hermite_cubic
from ..simd.compiling import inlined, kernel
from ..simd.cpu import flush_subnormals, restore_subnormals
from ..simd.lanes import Lanes, anywhere, where
from ..simd.rows import Rows, item_of, row_of, width_of
from .shooting import FIRST_NODE, FIRST_TOTAL, LAST_NODE, SEEDED_NODE, STEP_VALUES

HIGHEST = -1.0
"""As a row's place: the highest point of the whole run. Any other place is twice the number of the
node at which a step starts, plus the fraction of that step."""


class Layout(NamedTuple):
    """What all the runs have in common."""

    values_pass: int
    slopes_pass: int
    decision_of: Indices
    """For each control and node, its decision, or -1 where the control does not act."""
    first_node: int
    """The first node that has a decision."""
    total_count: int
    """Rows of a kind below this are totals, with the cost first. The path constraints follow."""
    path_count: int
    peak_kind: int
    """The kind of the rows that add a path constraint to the cost, or -1."""
    piece_windows: int
    """Either one window is a whole piece, or there are two for each step. Where a control changes
    freely, a run can lie flat along a limit, and a highest point there would flit about."""
    interpolates: bool
    """Whether a path constraint can be highest between two nodes."""
    scratch: Rows
    """A row for each decision, then a value and a place for each window and path constraint."""
    ends: Rows
    """One row: the last node that has a part in each lane's row."""


class Runs(NamedTuple):
    """The runs, which go with the cases of a batch, and the arrays that take their results."""

    decisions: Matrix
    plan_of: Indices
    """For each run, its row of `decisions`."""
    values: Matrix
    """By run: the cost's size, the totals, then by window and path constraint the highest value,
    and then the places of those. It has no columns if only rows are wanted."""
    first_rows: Indices
    """Each run's rows lie from its number here up to the next."""
    kinds: Indices
    places: Matrix
    """One column. A place that was `HIGHEST` is overwritten."""
    gradients: Matrix
    """By row: the gradient, and then the value."""
    curvatures: Matrix
    """By row: the Hamiltonian's curvature in each decision. It has no columns if not wanted."""


@kernel
def _lay_controls(frame: Frame, layout: Layout, runs: Runs, first: int, used: int) -> None:
    for lane in range(used):
        decisions = row_of(runs.decisions, item_of(runs.plan_of, first + lane))
        for decision in range(runs.decisions.shape[1]):
            layout.scratch[decision, lane] = decisions[decision]
    for at in range(len(layout.decision_of)):
        decision = item_of(layout.decision_of, at)
        if decision >= 0:
            frame.controls[at] = layout.scratch[decision]


@inlined
def _cubic(frame: Frame, layout: Layout, node: int, path: int) -> Cubic:
    count = layout.path_count
    noted = frame.constraints + (node * STEP_VALUES * count + path)
    return hermite_cubic(
        noted[0], noted[count], noted[2 * count], noted[3 * count], frame.gaps[2 * node + 2]
    )


@inlined
def _raised(top: Pair, value: Lanes, place: Lanes) -> Pair:
    """The highest value so far, and its place. A NaN is taken as a new top, and then stays."""
    rises = ~(value <= top[0]) & (top[0] <= top[0])
    return where(rises, value, top[0]), where(rises, place, top[1])


@inlined
def _highest_in_piece(frame: Frame, layout: Layout, first: int, path: int) -> Pair:
    """The highest value of the cubics in the piece that has this first node, and its place."""
    count, zero = layout.path_count, 0.0 * frame.clock[0]
    top = frame.constraints[first * STEP_VALUES * count + path], zero + 2.0 * first
    for node in range(first, first + frame.steps_per_piece):
        noted = frame.constraints + (node * STEP_VALUES * count + path)
        turning = (noted[count] > 0.0) & (noted[3 * count] < 0.0)
        if layout.interpolates and anywhere(turning):
            cubic = _cubic(frame, layout, node, path)
            fraction = cubic_summit(cubic)
            fraction = where(fraction >= 0.0, fraction, 0.0)  # a place must never be NaN
            summit = where(turning, cubic_at(cubic, fraction), top[0])
            top = _raised(top, summit, 2.0 * node + fraction)
        top = _raised(top, noted[2 * count], zero + (2.0 * node + 1.0))
    return top


@inlined
def _note_points(frame: Frame, layout: Layout, first: int, path: int, at: Rows, gap: int) -> None:
    """Each step's middle and end, with their places a `gap` further on. The first middle stands for
    the start of the piece too."""
    count, fraction = (
        layout.path_count,
        0.0 * frame.clock[0] + (0.5 if layout.interpolates else 0.0),
    )
    for node in range(first, first + frame.steps_per_piece):
        noted, own = (
            frame.constraints + (node * STEP_VALUES * count + path),
            at + 2 * (node - first) * count,
        )
        middle = cubic_at(_cubic(frame, layout, node, path), fraction), 2.0 * node + fraction
        if node == first:
            middle = _raised(middle, noted[0], 0.0 * fraction + 2.0 * node)
        own[0], own[gap] = middle
        own[count], own[gap + count] = noted[2 * count], 2.0 * node + 1.0


@kernel
def _measure_windows(frame: Frame, layout: Layout, found: Rows, count: int) -> None:
    """Leave `count` values, by window and path constraint, and then as many places."""
    for piece in range(frame.piece_count):
        first = piece * (frame.steps_per_piece + 1)
        for path in range(layout.path_count):
            at = found + (piece * layout.piece_windows * layout.path_count + path)
            if layout.piece_windows > 1:
                _note_points(frame, layout, first, path, at, count)
            else:
                at[0], at[count] = _highest_in_piece(frame, layout, first, path)


@inlined
def _highest_place(layout: Layout, highest: Rows, count: int, path: int, lane: int) -> float:
    best = path
    for at in range(path, count, layout.path_count):
        best = at if highest[at, lane] > highest[best, lane] else best
    return highest[count + best, lane]


@inlined
def _seed(frame: Frame, layout: Layout, kind: int, place: float, lane: int) -> tuple[int, float]:
    """Weigh what makes up a lane's row. Returns its last node, and its path constraint's value."""
    if kind < layout.total_count:
        frame.summary[FIRST_TOTAL + kind, lane] = 1.0
        return frame.node_count - 1, 0.0
    node, count = int(0.5 * place), layout.path_count
    late, h = place - 2.0 * node, frame.gaps[2 * node + 2, lane]
    early, value = 1.0 - late, 0.0
    weights = (
        early * early * (1.0 + 2.0 * late),
        h * early * early * late,
        late * late * (1.0 + 2.0 * early),
        -h * late * late * early,
    )
    for which in range(STEP_VALUES):
        at = which * count + kind - layout.total_count
        frame.multipliers[at, lane] = weights[which]
        value += weights[which] * frame.constraints[node * STEP_VALUES * count + at, lane]
    frame.summary[SEEDED_NODE, lane] = node
    if kind != layout.peak_kind:
        return node + 1, value
    frame.summary[FIRST_TOTAL, lane] = 1.0
    return frame.node_count - 1, value


@kernel
def _gather(frame: Frame, layout: Layout, by_node: Rows, decisions: int) -> None:
    """Add up each decision's nodes. Those after a lane's row ends have no part in it."""
    for decision in range(decisions):
        layout.scratch[decision] = 0.0
    nodes, last = frame.node_count, int(frame.summary[LAST_NODE, 0])
    for first in range(0, len(layout.decision_of), nodes):
        for node in range(layout.first_node, last + 1):
            decision = item_of(layout.decision_of, first + node)
            if decision >= 0:
                layout.scratch[decision] += where(
                    layout.ends[0] >= node, by_node[first + node], 0.0
                )


@inlined
def _copy_out(layout: Layout, runs: Runs, target: Matrix, first: int, used: int, turn: int) -> None:
    for lane in range(used):
        row = item_of(runs.first_rows, first + lane) + turn
        if row < item_of(runs.first_rows, first + lane + 1):
            for decision in range(runs.decisions.shape[1]):
                row_of(target, row)[decision] = layout.scratch[decision, lane]


@kernel
def _find_rows(
    frame: Frame, layout: Layout, runs: Runs, first: int, used: int, turn: int, tops: int
) -> None:
    """The next row of each lane that has one more."""
    decisions, last = runs.decisions.shape[1], layout.first_node
    totals, ends = frame.summary + (FIRST_TOTAL + layout.total_count), layout.ends
    for kind in range(layout.total_count):
        frame.summary[FIRST_TOTAL + kind] = 0.0
    for at in range(STEP_VALUES * layout.path_count):
        frame.multipliers[at] = 0.0
    frame.summary[SEEDED_NODE] = -1.0
    for lane in range(used):
        row = item_of(runs.first_rows, first + lane) + turn
        if row < item_of(runs.first_rows, first + lane + 1):
            kind, place = item_of(runs.kinds, row), row_of(runs.places, row)
            if place[0] == HIGHEST and kind >= layout.total_count:
                path = kind - layout.total_count
                place[0] = _highest_place(layout, layout.scratch + decisions, tops, path, lane)
            end, value = _seed(frame, layout, kind, place[0], lane)
            if kind < layout.total_count or kind == layout.peak_kind:
                value += totals[kind if kind < layout.total_count else 0, lane]
            row_of(runs.gradients, row)[decisions], ends[0, lane] = value, end
            last = max(last, end)
    frame.summary[FIRST_NODE], frame.summary[LAST_NODE] = 1.0 * layout.first_node, 1.0 * last
    run_pass(layout.slopes_pass, frame)
    _gather(frame, layout, frame.gradient, decisions)
    _copy_out(layout, runs, runs.gradients, first, used, turn)
    if runs.curvatures.shape[1]:
        _gather(frame, layout, frame.curvature, decisions)
        _copy_out(layout, runs, runs.curvatures, first, used, turn)


@inlined
def run_plans(frame: Frame, batch: Batch, layout: Layout, runs: Runs) -> None:
    mode, width, count = flush_subnormals(), width_of(frame.case), len(batch.cases)
    totals, highest = layout.total_count, layout.scratch + runs.decisions.shape[1]
    tops = frame.piece_count * layout.piece_windows * layout.path_count
    for first in range(0, count, width):
        if item_of(batch.halt, 0):
            break
        used, turns = min(width, count - first), 0 * count
        admit(frame, batch, first, used)
        weigh_nodes(frame)
        _lay_controls(frame, layout, runs, first, used)
        run_pass(layout.values_pass, frame)
        found = frame.summary + FIRST_TOTAL
        if runs.values.shape[1]:
            _measure_windows(frame, layout, highest, tops)
        for lane in range(used):
            rows = item_of(runs.first_rows, first + lane + 1)
            turns = max(turns, rows - item_of(runs.first_rows, first + lane))
            if runs.values.shape[1]:
                values = row_of(runs.values, first + lane)
                values[0] = found[totals, lane]
                for kind in range(totals):
                    values[1 + kind] = found[kind, lane]
                for at in range(2 * tops):
                    values[1 + totals + at] = highest[at, lane]
        # The totals make way for their weights.
        for kind in range(totals):
            found[totals + kind] = found[kind]
        for turn in range(turns):
            _find_rows(frame, layout, runs, first, used, turn, tops)
    restore_subnormals(mode)
