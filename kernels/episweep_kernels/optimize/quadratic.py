"""Convex quadratic programs, one in each lane, by Mehrotra's predictor-corrector method.

    minimise  gradient . step + step' B step / 2 + penalty * sum(excess)
    such that lower <= step <= upper,  rows * step <= limits + excess,  excess >= 0

This is Algorithm 16.4 of Nocedal and Wright (2006). An interior-point method takes about the same
path in every lane, and does not mind the degenerate corners that round-numbered limits make. The
excess gives every program a solution, even if its limits contradict one another.

B is a diagonal matrix with BFGS updates, each of which adds one outer product and takes another
away (their 7.3). Those vectors become two more dense rows, whose multipliers are their products
with the step over their `compliance`.
"""

from typing import NamedTuple

import numpy as np

from ..integrate.frame import Cube, Indices, Matrix
from ..simd.compiling import inlined, kernel
from ..simd.cpu import flush_subnormals, restore_subnormals
from ..simd.lanes import HUGE, ZERO, Lanes, Mask, anywhere, at_least, at_most, clip, where
from ..simd.rows import Rows, item_of, row_of, width_of
from .schur import TILE, Matrices, add_product, factorise, substitute, weighted_column

# The vectors of a program.
GRADIENT, DIAGONAL, LOWER, UPPER, VECTOR_COUNT = range(5)
# The settings of a program.
(
    RELATIVE_GAP,  # the duality gap at which it is solved, as a share of the decrease that it finds
    ABSOLUTE_GAP,  # what is added to that
    EXCESS_PENALTY,
    PENALISED,  # the first unknown whose gradient is a penalty
    SETTING_COUNT,
) = range(5)
# What is kept for each pair of an inequality's slack and its dual variable.
SLACK, DUAL, PER_SLACK, PER_DUAL, TARGET, SLACK_MOVE, DUAL_MOVE, IS_REAL, PAIR_SIZE = range(9)

# A judgement: a program usually takes under fifteen iterations.
_MAX_ITERATIONS = 60
# By trial: the first point lies this share of the way inside the bounds.
_FIRST_MARGIN = 0.1
# By trial: a step stops short of the nearest bound by up to this share of the way.
_BOUNDARY_MARGIN = 0.1
# By trial: it goes at most this share of the way.
_MAX_FRACTION_TO_BOUNDARY = 0.9999
# By trial: a pair is damped if it shows less than this share of the curvature that B had along it.
_MIN_CURVATURE_SHARE = 0.02
# Powell's value: a pair that shows no curvature at all is given this share.
_DAMPED_CURVATURE_SHARE = 0.2


class Programs(NamedTuple):
    """The programs, and the arrays that take their solutions."""

    order: Indices
    """The programs in the order in which they fill the lanes."""
    vectors: Cube
    settings: Matrix
    limits: Matrix
    """Those of the sparse rows, then of the dense ones. An infinite limit leaves its row out."""
    gradients: Matrix
    """A dense row's first entries are one of these, times its scale. Any that are not finite count
    as zero."""
    gradient_of: Indices
    """By program and dense row."""
    scales: Matrix
    further_entries: Cube
    """By program and dense row, those of the unknowns that lie past the length of the pairs."""
    dense_counts: Indices
    """For each program, the count of dense rows up to the last that is not left out."""
    owners: Indices
    """For each program, its place in the next three arrays."""
    sparse: Matrix
    pairs: Cube
    """A ring of the last moves, each followed by its change of gradient. They may be shorter than
    the step."""
    pair_counts: Indices
    """How many pairs have ever been put in each ring."""
    steps: Matrix
    slopes: Matrix
    """The gradient, plus the rows times their multipliers."""
    multipliers: Matrix
    slacks: Matrix
    """Those of the rows, after the step."""
    iterations: Indices


class Workspace(NamedTuple):
    """What is kept for the programs that are in the lanes."""

    vectors: Rows
    settings: Rows
    step: Rows
    move: Rows
    pull: Rows
    """For each unknown, its entries times the rows' multipliers."""
    pull_move: Rows
    inverse: Rows
    """One over the diagonal, with what the bounds add to that."""
    limits: Rows
    compliance: Rows
    multipliers: Rows
    multiplier_moves: Rows
    iterations: Rows
    pairs: Rows
    """Two for each unknown, from its bounds. Then two for each row: its limit's, and its
    excess's."""


@inlined
def _pairs_of(work: Workspace, index: int) -> tuple[Rows, Rows]:
    return work.pairs + 2 * index * PAIR_SIZE, work.pairs + (2 * index + 1) * PAIR_SIZE


@inlined
def _admit_row(
    programs: Programs, entries: Rows, stride: int, index: int, row: int, lane: int
) -> None:
    (_, rows, further), length = programs.further_entries.shape, programs.pairs.shape[2]
    gradient = row_of(programs.gradients, item_of(programs.gradient_of, index * rows + row))
    scale = row_of(programs.scales, index)[row]
    for column in range(length):
        entries[column * stride, lane] = (
            scale * gradient[column] if abs(gradient[column]) < HUGE else 0.0
        )
    for column in range(further):
        entry = row_of(programs.further_entries, index)[row * further + column]
        entries[(length + column) * stride, lane] = entry


@kernel
def _admit(
    programs: Programs, matrices: Matrices, work: Workspace, first: int, used: int, updates: int
) -> None:
    """Fill the lanes, with the last program again in any that are left over."""
    unknowns, count, sparse = matrices.unknowns, matrices.dense_count, matrices.sparse_count
    memory, length = programs.pairs.shape[1] // 2, programs.pairs.shape[2]
    for place in range(unknowns * count):
        matrices.dense[place] = 0.0
    for row in range(sparse + count):
        work.limits[row] = np.inf
    for lane in range(width_of(work.step)):
        index = item_of(programs.order, first + min(lane, used - 1))
        owner, limits = item_of(programs.owners, index), row_of(programs.limits, index)
        for place in range(VECTOR_COUNT * unknowns):
            work.vectors[place, lane] = row_of(programs.vectors, index)[place]
        for place in range(SETTING_COUNT):
            work.settings[place, lane] = row_of(programs.settings, index)[place]
        for place in range(programs.sparse.shape[1]):
            matrices.sparse[place, lane] = row_of(programs.sparse, owner)[place]
        for row in range(sparse):
            work.limits[row, lane] = limits[row]
        ring, made = row_of(programs.pairs, owner), item_of(programs.pair_counts, owner)
        for row in range(2 * min(made, memory)):
            source = (2 * max(made - memory, 0) + row) % (2 * memory) * length
            for column in range(length):
                matrices.dense[column * count + row, lane] = ring[source + column]
        for row in range(item_of(programs.dense_counts, index)):
            work.limits[sparse + 2 * updates + row, lane] = limits[sparse + row]
            if limits[sparse + row] < np.inf:
                _admit_row(programs, matrices.dense + (2 * updates + row), count, index, row, lane)


@kernel
def _unroll_updates(matrices: Matrices, work: Workspace, updates: int) -> None:
    """Turn each pair (s, y) into the rows y and B s, where B has the earlier updates."""
    unknowns, count = matrices.unknowns, matrices.dense_count
    compliance, weights = work.compliance + matrices.sparse_count, work.multiplier_moves
    for row in range(count):
        compliance[row] = 1.0
    for row in range(0, 2 * updates, 2):
        for earlier in range(row):
            product = ZERO
            for column in range(unknowns):
                entries = matrices.dense + column * count
                product += entries[earlier] * entries[row]
            weights[earlier] = product / compliance[earlier]
        expected, found = ZERO, ZERO
        for column in range(unknowns):
            entries = matrices.dense + column * count
            image = work.vectors[DIAGONAL * unknowns + column] * entries[row]
            for earlier in range(row):
                image += entries[earlier] * weights[earlier]
            work.move[column] = image
            expected += image * entries[row]
            found += entries[row + 1] * entries[row]
        least = where(found > 0.0, _MIN_CURVATURE_SHARE, _DAMPED_CURVATURE_SHARE) * expected
        share = where(found < least, (expected - least) / (expected - found), 1.0)
        is_usable = (expected > 0.0) & (expected < HUGE) & (abs(found) < HUGE)
        for column in range(unknowns):
            entries, image = matrices.dense + column * count, work.move[column]
            entries[row] = where(is_usable, image + share * (entries[row + 1] - image), 0.0)
            entries[row + 1] = where(is_usable, image, 0.0)
        compliance[row] = where(is_usable, at_least(found, least), 1.0)
        compliance[row + 1] = where(is_usable, -expected, 1.0)


@inlined
def _set_pair(pair: Rows, is_real: Mask, slack: Lanes, dual: Lanes) -> None:
    pair[SLACK], pair[DUAL] = where(is_real, slack, 1.0), where(is_real, dual, 1.0)
    pair[IS_REAL] = where(is_real, 1.0, 0.0)


@kernel
def _begin(matrices: Matrices, work: Workspace) -> Lanes:
    """Choose a first point that is inside the bounds. Returns the count of inequalities."""
    unknowns, count = matrices.unknowns, matrices.sparse_count + matrices.dense_count
    gradient, diagonal = work.vectors + GRADIENT * unknowns, work.vectors + DIAGONAL * unknowns
    lower, upper = work.vectors + LOWER * unknowns, work.vectors + UPPER * unknowns
    free, size = ZERO, work.settings[ABSOLUTE_GAP]
    for column in range(unknowns):
        margin = _FIRST_MARGIN * (upper[column] - lower[column])
        work.step[column] = clip(0.0 * margin, lower[column] + margin, upper[column] - margin)
        size += margin * (abs(gradient[column]) + diagonal[column] * margin)
        free += where(margin > 0.0, 1.0, 0.0)
    product = size / at_least(free, 1.0)
    for column in range(unknowns):
        below, above = work.step[column] - lower[column], upper[column] - work.step[column]
        _set_pair(_pairs_of(work, column)[0], below > 0.0, below, product / below)
        _set_pair(_pairs_of(work, column)[1], below > 0.0, above, product / above)
    values, penalty = work.multiplier_moves, work.settings[EXCESS_PENALTY]
    for row in range(count):
        values[row] = 0.0
    add_product(matrices, work.step, values)
    for row in range(count):
        is_real, slack = work.limits[row] < HUGE, abs(work.limits[row] - values[row])
        slack = at_least(slack, _FIRST_MARGIN)
        dual = at_most(product / slack, 0.5 * penalty)
        _set_pair(_pairs_of(work, unknowns + row)[0], is_real, slack, dual)
        rest = penalty - dual
        _set_pair(_pairs_of(work, unknowns + row)[1], is_real, product / rest, rest)
        work.multipliers[row] = where(is_real, dual, 0.0)
        free += where(is_real, 1.0, 0.0)
    for column in range(unknowns):
        work.pull[column] = weighted_column(matrices, column, work.multipliers, 0)
    return 2.0 * free


@kernel
def _measure(matrices: Matrices, work: Workspace) -> tuple[Lanes, Lanes]:
    """Aim each pair at a product of zero. Returns the duality gap, and the step's decrease."""
    unknowns, count = matrices.unknowns, matrices.sparse_count + matrices.dense_count
    gap, linear, quadratic = ZERO, ZERO, ZERO
    for index in range(2 * (unknowns + count)):
        pair = work.pairs + index * PAIR_SIZE
        product = pair[SLACK] * pair[DUAL]
        inverse = pair[IS_REAL] / product
        pair[PER_SLACK], pair[PER_DUAL] = inverse * pair[DUAL], inverse * pair[SLACK]
        pair[TARGET] = -product
        gap += pair[IS_REAL] * product
    for column in range(unknowns):
        (low, high), step = _pairs_of(work, column), work.step[column]
        diagonal = work.vectors[DIAGONAL * unknowns + column]
        added = low[DUAL] * low[PER_SLACK] + high[DUAL] * high[PER_SLACK]
        work.inverse[column] = where(low[IS_REAL] > 0.0, 1.0 / (diagonal + added), 0.0)
        # The fall of a penalty would swamp that of the cost.
        slope = work.vectors[GRADIENT * unknowns + column]
        linear += where(work.settings[PENALISED] > column, slope * step, 0.0)
        quadratic += diagonal * step * step
    for row in range(count):
        limit, excess = _pairs_of(work, unknowns + row)
        own = limit[SLACK] * limit[PER_DUAL] + excess[SLACK] * excess[PER_DUAL]
        fixed = work.compliance[row] if row >= matrices.sparse_count else 1.0 + ZERO * own
        work.compliance[row] = where(limit[IS_REAL] > 0.0, own, fixed)
    return gap, at_least(abs(linear), quadratic)


@inlined
def _move_pair(pair: Rows, slack_move: Lanes, sums: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """Updates the largest relative fall of a slack or dual, and the sum of the moves' products."""
    pair[SLACK_MOVE] = slack_move
    pair[DUAL_MOVE] = dual_move = (pair[TARGET] - pair[DUAL] * slack_move) * pair[PER_SLACK]
    fall = at_least(-slack_move * pair[PER_SLACK], -dual_move * pair[PER_DUAL])
    return at_least(sums[0], fall), sums[1] + slack_move * dual_move


@kernel
def _find_direction(matrices: Matrices, work: Workspace) -> tuple[Lanes, Lanes]:
    """Newton's step towards the pairs' targets. Returns the sums of `_move_pair`."""
    unknowns, count = matrices.unknowns, matrices.sparse_count + matrices.dense_count
    moves, pull_move = work.multiplier_moves, work.pull_move
    for column in range(unknowns):
        (low, high), step = _pairs_of(work, column), work.step[column]
        slope = work.vectors[GRADIENT * unknowns + column] + work.pull[column]
        slope += work.vectors[DIAGONAL * unknowns + column] * step + (high[DUAL] - low[DUAL])
        push = low[TARGET] * low[PER_SLACK] - high[TARGET] * high[PER_SLACK]
        work.move[column] = move = work.inverse[column] * (push - slope)
        pull_move[column] = step + move
    for row in range(count):
        limit, excess = _pairs_of(work, unknowns + row)
        own = limit[SLACK] - excess[SLACK] - work.limits[row]
        own += limit[TARGET] * limit[PER_DUAL] - excess[TARGET] * excess[PER_DUAL]
        moves[row] = where(limit[IS_REAL] > 0.0, own, -work.compliance[row] * work.multipliers[row])
    add_product(matrices, pull_move, moves)
    substitute(matrices, moves)

    sums = ZERO * work.step[0], ZERO * work.step[0]
    for column in range(unknowns):
        pull_move[column] = weighted_column(matrices, column, moves, 0)
        work.move[column] = move = work.move[column] - work.inverse[column] * pull_move[column]
        low, high = _pairs_of(work, column)
        sums = _move_pair(high, -move, _move_pair(low, move, sums))
    for row in range(count):
        limit, excess = _pairs_of(work, unknowns + row)
        for pair, move in (limit, moves[row]), (excess, -moves[row]):
            sums = _move_pair(pair, (pair[TARGET] - pair[SLACK] * move) * pair[PER_DUAL], sums)
            pair[DUAL_MOVE] = pair[IS_REAL] * move
    return sums


@kernel
def _advance(matrices: Matrices, work: Workspace, share: Lanes, goes_on: Mask) -> None:
    unknowns, count = matrices.unknowns, matrices.sparse_count + matrices.dense_count
    for index in range(2 * (unknowns + count)):
        pair = work.pairs + index * PAIR_SIZE
        pair[SLACK] = where(goes_on, pair[SLACK] + share * pair[SLACK_MOVE], pair[SLACK])
        pair[DUAL] = where(goes_on, pair[DUAL] + share * pair[DUAL_MOVE], pair[DUAL])
    for column in range(unknowns):
        step, pull = work.step[column], work.pull[column]
        work.step[column] = where(goes_on, step + share * work.move[column], step)
        work.pull[column] = where(goes_on, pull + share * work.pull_move[column], pull)
    for row in range(count):
        old = work.multipliers[row]
        work.multipliers[row] = where(goes_on, old + share * work.multiplier_moves[row], old)


@inlined
def _solve(matrices: Matrices, work: Workspace) -> None:
    inequalities = _begin(matrices, work)
    work.iterations[0] = 0.0
    gap, decrease = _measure(matrices, work)
    # The residuals of the equations fall by each step's share. They are weighed like the gap.
    residual, goes_on = gap, inequalities > 0.0
    for _ in range(_MAX_ITERATIONS):
        allowed = work.settings[RELATIVE_GAP] * decrease + work.settings[ABSOLUTE_GAP]
        goes_on = goes_on & (at_least(gap, residual) > allowed)
        if not anywhere(goes_on):
            break
        factorise(matrices, work.inverse, work.compliance)
        fall, products = _find_direction(matrices, work)
        share = 1.0 / at_least(fall, 1.0)
        ratio = clip((1.0 - share) + share * share * products / gap, 0.0, 1.0)
        centre = ratio * ratio * ratio * gap / inequalities
        for index in range(2 * (matrices.unknowns + matrices.sparse_count + matrices.dense_count)):
            pair = work.pairs + index * PAIR_SIZE
            pair[TARGET] += centre - pair[SLACK_MOVE] * pair[DUAL_MOVE]
        fall, products = _find_direction(matrices, work)
        # The better the predictor did, the nearer to a bound the step may go.
        fraction = at_most(1.0 - _BOUNDARY_MARGIN * ratio, _MAX_FRACTION_TO_BOUNDARY)
        share = at_most(fraction / fall, 1.0)
        goes_on = goes_on & (abs(products) < HUGE)
        _advance(matrices, work, share, goes_on)
        work.iterations[0] += where(goes_on, 1.0, 0.0)
        residual = (1.0 - share) * residual
        gap, decrease = _measure(matrices, work)


@kernel
def _write_out(
    programs: Programs, matrices: Matrices, work: Workspace, first: int, used: int, updates: int
) -> None:
    unknowns, sparse = matrices.unknowns, matrices.sparse_count
    for column in range(unknowns):
        pull = weighted_column(matrices, column, work.multipliers, 2 * updates)
        work.pull[column] = work.vectors[GRADIENT * unknowns + column] + pull
    for lane in range(used):
        index = item_of(programs.order, first + lane)
        programs.iterations[index] = int(work.iterations[0, lane])
        for column in range(unknowns):
            row_of(programs.steps, index)[column] = work.step[column, lane]
            row_of(programs.slopes, index)[column] = work.pull[column, lane]
        for row in range(sparse + item_of(programs.dense_counts, index)):
            own = row if row < sparse else row + 2 * updates
            row_of(programs.multipliers, index)[row] = work.multipliers[own, lane]
            row_of(programs.slacks, index)[row] = _pairs_of(work, unknowns + own)[0][SLACK, lane]


@inlined
def solve_programs(programs: Programs, room: Matrices, work: Workspace, halt: Indices) -> None:
    """The dense rows in `room` are the most that any lanes need."""
    mode, count, width = flush_subnormals(), len(programs.order), width_of(work.step)
    for first in range(0, count, width):
        if item_of(halt, 0):
            break
        used, updates, rows = min(width, count - first), 0 * count, 0 * count
        for lane in range(used):
            index = item_of(programs.order, first + lane)
            updates = max(updates, item_of(programs.pair_counts, item_of(programs.owners, index)))
            rows = max(rows, item_of(programs.dense_counts, index))
        updates = min(updates, programs.pairs.shape[1] // 2)
        padded = (2 * updates + rows + TILE - 1) // TILE * TILE
        matrices = Matrices(room.pattern, room.unknowns, room.sparse_count, padded, *room[4:])
        _admit(programs, matrices, work, first, used, updates)
        _unroll_updates(matrices, work, updates)
        _solve(matrices, work)
        _write_out(programs, matrices, work, first, used, updates)
    restore_subnormals(mode)
