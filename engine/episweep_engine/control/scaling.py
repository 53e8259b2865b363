"""The sizes of a case's cost and constraints, and the cost of its guess, from runs before any
search."""

import numpy as np

from ..compiler.passes import FIRST_RESULT, PEAK, STIFFNESS
from ..inputs import Array
from ..runtime.doubling import plain_status, results_in
from ..runtime.policy import Group
from ..status import Status
from .problem import Problem, slacks_in
from .separate_cases import NO_SIZE, SeparateCases
from .starts.given import guess
from .starts.laying import trace_starts
from .starts.shapes import constants, level
from .starts.start import Start
from .traits import Traits

PEAK_MIDDLE = "@peak middle"
"""A hidden input: the cap on a peak, where the cap's control is 0."""
PEAK_HALF = "@peak half"
"""A hidden input: half of that cap's likely range, over which its control goes from 1 to -1."""

# A judgement: shares of the way to the upper bounds, of which one should be mild in any units.
_SMALL_SHARES = 10.0 ** -np.arange(1, 32, 2)


def scale_constraints(problem: SeparateCases, traits: Traits, group: Group) -> None:
    """Tell the searches what a constraint may be worth, and its size if its limit is zero."""
    constraints = traits.passes.system.constraints
    if not constraints:
        return
    has_peak = constraints[-1].name == PEAK
    if has_peak:
        _scale_peak(problem, traits, group)
    sizes, sound = _sizes(problem, constants(traits), group)
    least = np.nan_to_num(np.fmin.reduce(sizes[0], axis=1), nan=1.0)
    largest = np.fmax.reduce(sound[0], axis=1)
    problem.cases.cost_scale[group.cases] = np.fmax(largest, least)

    scales = np.fmin.reduce(sound[1:], axis=2)
    if has_peak:  # the least peak lies somewhere between those with no effort and with all
        scales[-1] = np.sqrt(scales[-1] * np.fmax.reduce(sound[-1], axis=1))
    unknown = np.flatnonzero(np.isnan(scales).any(axis=0))
    if len(unknown):
        # The bounds are so wide that only small controls leave the states meaningful.
        small = [level("small", traits.tuning.bold, share) for share in _SMALL_SHARES]
        found = np.fmax.reduce(_sizes(problem, small, group[unknown])[1][1:], axis=2)
        scales[:, unknown] = np.where(np.isnan(scales[:, unknown]), found, scales[:, unknown])
    for each, scale in zip(constraints, scales, strict=True):
        problem.block.values[each.scale_name][group.cases] = np.nan_to_num(scale, nan=1.0)
    problem.tabulate(group.cases)


def _sizes(problem: SeparateCases, starts: list[Start], group: Group) -> tuple[Array, Array]:
    """The sizes of the cost and the constraints, by row, case and start, with NaN for none: in all
    the runs, and then in the sound ones alone."""
    summary = trace_starts(problem, starts, group)
    sizes = np.concatenate([results_in(summary)[1][:1], slacks_in(problem, summary)[1]])
    sizes = np.where((sizes > NO_SIZE) & (sizes < np.inf), sizes, np.nan)
    is_sound = plain_status(summary, adjoint_matters=False) == Status.OK
    is_sound &= summary[STIFFNESS] < problem.task.integrator.stability_limit
    return sizes, np.where(is_sound, sizes, np.nan)


def _scale_peak(problem: SeparateCases, traits: Traits, group: Group) -> None:
    """Let the cap on a peak, which is zero so far, range over the constant controls' peaks."""
    summary, block = trace_starts(problem, constants(traits), group), problem.block
    is_sound = plain_status(summary, adjoint_matters=False) == Status.OK
    peaks = np.where(is_sound, -slacks_in(problem, summary)[0][-1], np.nan)
    low, high = (np.nan_to_num(end.reduce(peaks, axis=1)) for end in (np.fmin, np.fmax))
    half = np.fmax(high - low, traits.tuning.min_peak_range * np.abs(high)) / 2
    for name, value in (PEAK_MIDDLE, (low + high) / 2), (PEAK_HALF, np.where(half > 0, half, 1)):
        block.set_input(name, np.array(np.broadcast_to(block.values[name], block.count)))
        block.values[name][group.cases] = value
    problem.tabulate(group.cases)


def cost_of_guess(problem: Problem, traits: Traits, group: Group) -> Array:
    """By case, the cost of the user's guess, if that is feasible."""
    steps = max(2 * group.steps_per_piece, -(-traits.tuning.steps_for_guess // group.piece_count))
    summary = trace_starts(problem, guess(traits), group.with_steps(steps))[..., 0]
    return feasible_cost(problem, traits, summary)


def feasible_cost(problem: Problem, traits: Traits, summary: Array) -> Array:
    """The cost of each run of a trace; infinite if it fails or breaks a constraint."""
    slacks, sizes = slacks_in(problem, summary)
    is_met = slacks >= -traits.settings.rtol / 10 * sizes
    if any(each.name == PEAK for each in traits.passes.path):  # that cap is no limit of the user's
        is_met[-1] = True
    is_sound = plain_status(summary, adjoint_matters=False) == Status.OK
    return np.where(is_met.all(axis=0) & is_sound, summary[FIRST_RESULT], np.inf)
