"""Switching-time optimisation: sliding a control's jumps to their best times, mesh attached.

A search changes the control at nodes that stay put. That leaves a jump up to a step from its best
time; and where the Hamiltonian has two minima, any distance from it on every mesh. The cost hardly
shows this, but an output is first order in it.

Maurer, Büskens, Kim and Kaya (2005) make the switching times of a bang-bang control the unknowns
of a small problem. Ours takes secant steps in each time, and between them solves again for the
whole control, which need not be bang-bang.

Under a constraint no jump can move alone, and the cost may fall along a valley in which several
move together. A search creeps down that node by node, so we extrapolate its progress, as in the
pattern moves of Hooke and Jeeves (1961).
"""

from dataclasses import replace

import numpy as np

from episweep_kernels.integrate.frame import OBJECTIVE
from episweep_kernels.optimize.search_state import VIOLATION

from ...inputs import Array
from ...runtime.policy import Policy
from ...runtime.tuning import Tuning
from ..attempts import Attempts
from ..candidates import Candidates
from ..loop import Solver
from ..proposing import resume

# A judgement: the finite-difference step, as a share of the way to the next jump or the piece's
# end.
_FD_STEP = 1e-3
# A judgement, which bounds the memory: drifting jumps take no passes of their own.
_MAX_DRIFTING_JUMPS = 64


def _find_jumps(tuning: Tuning, controls: Array, piece_count: int, max_jumps: int) -> Array:
    """Three rows: the candidate, piece and step of each jump. A candidate with too many has
    none."""
    by_piece = controls.reshape(*controls.shape[:2], piece_count, -1)
    rises = np.zeros((len(controls), piece_count, by_piece.shape[3] + 3))
    # One control at a time and in place, since this sees every answer on every mesh.
    inner, rise = rises[..., 2:-2], np.empty_like(rises[..., 2:-2])
    for control in by_piece.swapaxes(0, 1):
        size = np.maximum(control.max(axis=(1, 2)), -control.min(axis=(1, 2)))
        np.abs(np.subtract(control[..., 1:], control[..., :-1], out=rise), out=rise)
        rise *= 1 / (size[:, None, None] + 1e-300)
        np.maximum(inner, rise, out=inner)
    line = rises.ravel()
    least = np.maximum(tuning.jump_abruptness * (line[:-4] + line[4:]), tuning.min_jump)
    places = np.flatnonzero(line[2:-2] > least) + 2
    places = places[(line[places] > line[places - 1]) & (line[places] >= line[places + 1])]
    owner, piece, step = np.unravel_index(places, rises.shape)
    return np.array([owner, piece, step - 2])[:, np.bincount(owner)[owner] <= max_jumps]


def _shifts(jumps: Array, positions: Array, piece_count: int) -> tuple[Array, Array]:
    """For each jump: how its case's positions follow it, and its distance to the nearest obstacle.

    The mesh stretches evenly between a jump and the next, or the end of its piece.
    """
    owner, piece, step = jumps
    each = np.arange(len(owner))
    own_positions = positions.reshape(len(positions), piece_count, -1)[owner, piece]
    at = (own_positions[each, step] + own_positions[each, step + 1]) / 2
    follows = np.r_[False, (np.diff(owner) == 0) & (np.diff(piece) == 0)]
    before = np.where(follows, np.roll(at, 1), 0.0)
    after = np.where(np.roll(follows, -1), np.roll(at, -1), 1.0)
    rising, falling = ((own_positions.T - end) / (at - end) for end in (before, after))
    shifts = np.zeros((len(owner), piece_count, own_positions.shape[1]))
    shifts[each, piece] = np.minimum(rising, falling).clip(0).T
    return shifts.reshape(len(owner), -1), np.minimum(at - before, after - at)


def _searched_at(solver: Solver, earlier: Candidates, positions: Array) -> Candidates:
    moved = replace(earlier, policy=replace(earlier.policy, positions=positions))
    return solver.search(resume(solver.plan, moved))


def slide_jumps(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """Move each jump downhill by secant steps, with the mesh attached, and search again."""
    traits, in_singles = solver.plan.traits, solver.problem.cases.in_singles
    may_slide, linear = traits.passes.controls_can_stick, traits.passes.linear_controls
    # Newton steps place a linear control's jumps themselves.
    if not attempts.method.is_second_order:
        may_slide = (may_slide or any(linear)) and (traits.has_outputs or not all(linear))
    if not may_slide or not len(rows := np.unique(_sliding_jumps(traits.tuning, found)[0])):
        return found
    jumping = found[rows]
    # A jump's best time shows only in the cost's last digits.
    rounded = np.flatnonzero(in_singles[jumping.cases])
    if len(rounded):
        in_singles[jumping.cases] = False
        jumping.put(rounded, solver.search(resume(solver.plan, jumping[rounded])))
    _slide(solver, jumping)
    found.put(rows, jumping)
    return found


def _sliding_jumps(tuning: Tuning, found: Candidates) -> Array:
    controls, pieces = found.policy.controls, found.group.piece_count
    return _find_jumps(tuning, controls, pieces, tuning.max_sliding_jumps)


def _slide(solver: Solver, found: Candidates) -> None:
    """Improve the candidates in place, until the secant steps promise a negligible gain."""
    traits = solver.plan.traits
    tuning, rtol = traits.tuning, traits.settings.rtol
    # An output is first order in a switching time, and the cost second order.
    negligible = (rtol / 10) ** 2 if traits.has_outputs else rtol / 100
    jumps = _sliding_jumps(tuning, found)
    last_slope = moves = np.full(jumps.shape[1], np.nan)
    for _ in range(tuning.max_jump_rounds):
        owner = jumps[0]
        if not len(owner):
            return
        shifts, room = _shifts(jumps, found.policy.positions, found.group.piece_count)
        group, policy, step = found.group[owner], found.policy[owner], _FD_STEP * room
        moved = (policy.positions + by[:, None] * shifts for by in (-step, 0 * step, step))
        below, here, above = (
            solver.problem.evaluate(group, replace(policy, positions=each))[OBJECTIVE]
            for each in moved
        )
        slope = (above - below) / (2 * step)
        # The curvature with the rest of the control frozen bounds the secant's from above.
        frozen = np.abs(above - 2 * here + below) / step**2 + 1e-300
        secant = np.clip((slope - last_slope) / moves, frozen / tuning.max_curvature_relief, frozen)
        moves = -slope / np.where(secant > 0, secant, frozen)
        moves = moves.clip(-tuning.max_jump_move * room, tuning.max_jump_move * room)

        gains = np.bincount(owner, -0.5 * slope * moves, len(found))
        rows = np.flatnonzero(gains > negligible * found.cost_size)
        if not len(rows):
            return
        positions = found.policy.positions.copy()
        np.add.at(positions, owner, moves[:, None] * shifts)
        tried = _searched_at(solver, found[rows], positions[rows])
        is_better = tried.objective < found.objective[rows]
        found.put(rows[is_better], tried[is_better])
        goes_on = np.isin(owner, rows[is_better])
        jumps, last_slope, moves = jumps[:, goes_on], slope[goes_on], moves[goes_on]


def follow_drift(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """After Newton steps, take the jumps further the way that they have gone since the last mesh,
    for as long as that pays."""
    assert attempts.coarser is not None
    if not attempts.method.is_second_order:
        return found
    traits = solver.plan.traits
    tuning, rtol = traits.tuning, traits.settings.rtol
    negligible = rtol**2 if traits.has_outputs else tuning.min_drift_gain * rtol
    rows, before = np.arange(len(found)), attempts.coarser
    for _ in range(tuning.max_jump_rounds):
        gains = (before.objective - found.objective[rows]) / found.cost_size[rows]
        rows, before = rows[gains > negligible], before[gains > negligible]
        if not len(rows):
            break
        policies = before.policy, found.policy[rows]
        drifting, positions = _extrapolated(tuning, *policies, found.group.piece_count)
        rows = rows[drifting]
        if not len(rows):
            break
        before = found[rows]
        tried = _searched_at(solver, before, positions)
        is_better = tried.objective < before.objective
        is_better &= tried.report[VIOLATION] <= np.maximum(before.report[VIOLATION], rtol / 4)
        found.put(rows[is_better], tried[is_better])
    return found


def _located(tuning: Tuning, policy: Policy, piece_count: int) -> tuple[Array, Array, Array]:
    """The jumps, their positions in their pieces, and the lengths of the steps that hold them."""
    jumps = _find_jumps(tuning, policy.controls, piece_count, _MAX_DRIFTING_JUMPS)
    owner, piece, step = jumps
    positions = policy.own_positions.reshape(len(policy.controls), piece_count, -1)
    start, end = positions[owner, piece, step], positions[owner, piece, step + 1]
    return jumps, (start + end) / 2, end - start


def _extrapolated(
    tuning: Tuning, before: Policy, now: Policy, piece_count: int
) -> tuple[Array, Array]:
    """The rows in which a jump has drifted, and their positions if all jumps go further."""
    jumps, at, _ = _located(tuning, now, piece_count)
    old_jumps, old_at, widths = _located(tuning, before, piece_count)
    if not len(at) or not len(old_at):
        return jumps[0, :0], now.positions[:0]
    # All pieces of all rows lie on one line, far apart, so that one search pairs every jump.
    base, old_base = (3.0 * (each[0] * piece_count + each[1]) for each in (jumps, old_jumps))
    right = np.searchsorted(old_base + old_at, base + at)
    sides = np.clip([right - 1, right], 0, len(old_at) - 1)
    moves = (base - old_base[sides]) + (at - old_at[sides])
    nearest = np.abs(moves).argmin(axis=0), np.arange(len(at))
    moved = np.where(np.abs(moves[nearest]) < tuning.max_drift, moves[nearest], 0.0)
    rows = np.unique(jumps[0, np.abs(moved) > tuning.min_drift * widths[sides[nearest]]])

    change, shifts = np.zeros_like(now.positions), _shifts(jumps, now.positions, piece_count)[0]
    np.add.at(change, jumps[0], tuning.drift_stride * moved[:, None] * shifts)
    steps = np.diff(now.positions)
    squeeze = np.where(steps > 0, -np.diff(change) / steps, 0).max(axis=1, keepdims=True)
    return rows, (now.positions + change / np.maximum(squeeze / tuning.max_squeeze, 1))[rows]
