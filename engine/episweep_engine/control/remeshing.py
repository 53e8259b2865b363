"""Where the nodes of an optimum's meshes go, and how a policy is carried from one to the next.

Each mesh is laid by equidistribution. The first follows the fastest rate, where that falls far. A
finer one spreads only part of its new steps by the last one's bends, and cuts every step by the
rest.

A control's kink at a bound leaves an error of second order that varies erratically with the
mesh. Crowding steps there lets the smooth, predictable error dominate again.
"""

from dataclasses import replace

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER
from episweep_kernels.optimize.remesh import interpolate, place_nodes

from ..inputs import Array
from ..runtime.kernel_runner import array_driver
from ..runtime.policy import Group, Policy
from .problem import Problem
from .traits import Traits


def prepare() -> None:
    array_driver(place_nodes)
    array_driver(interpolate)


def _placed(cuts: Array, steps: int) -> Array:
    """The places of new nodes among the old, by case and node. `cuts` is by case, piece and
    step."""
    places = np.empty((*cuts.shape[:2], steps + 1))
    array_driver(place_nodes)(np.ascontiguousarray(cuts), places)
    return places.reshape(len(places), -1)


def values_at(places: Array, values: Array) -> Array:
    """Trajectories at those places, by case, row and node."""
    found = np.empty((max(len(values), len(places)), values.shape[1], places.shape[1]))
    array_driver(interpolate)(np.ascontiguousarray(values), places, found)
    return found


def first_positions(problem: Problem, traits: Traits, group: Group) -> Array:
    """A mesh with shorter steps at both ends, where the states and adjoints have transients."""
    tuning, steps = traits.tuning, np.ones((group.piece_count, group.steps_per_piece))
    if group.steps_per_piece >= tuning.min_steps_for_opening:
        opening = tuning.opening_steps
        if traits.is_regular and group.steps_per_piece >= tuning.min_steps_for_gradual_opening:
            opening = tuning.gradual_opening_steps
        steps[0, : len(opening)] = opening
        steps[-1, -len(tuning.closing_steps) :] = tuning.closing_steps
    positions = np.hstack([np.zeros((len(steps), 1)), steps.cumsum(axis=1)])
    positions = (positions / positions[:, -1:]).reshape(1, -1)
    densities = problem.cases.densities
    if densities is None or not len(graded := np.flatnonzero(densities[group.cases, 0])):
        return positions
    positions, cuts = positions.repeat(len(group), axis=0), densities[group.cases[graded], None]
    positions[graded] = _placed(group.steps * cuts, group.steps) / densities.shape[1]
    return positions


def on_even_steps(problem: Problem, group: Group, policy: Policy) -> Policy:
    """A policy carried to the group's even steps."""
    old = policy.positions.reshape(len(policy.positions), group.piece_count, -1)
    new = group.even_positions.reshape(group.piece_count, -1)
    numbers = np.arange(old[0].size).reshape(old[0].shape)
    places = np.array([np.concatenate(list(map(np.interp, new, each, numbers))) for each in old])
    return _carried(problem, policy, places, group.even_positions)


def with_steps(group: Group, values: Array) -> Array:
    """Trajectories carried to the group's count of steps, which are spread as their own were."""
    return values_at(_even_places(group, values.shape[2]), values)


def with_steps_of(problem: Problem, group: Group, policy: Policy) -> Policy:
    """The same for a policy."""
    return _carried(problem, policy, _even_places(group, policy.positions.shape[1]))


def _even_places(group: Group, nodes: int) -> Array:
    own_steps = nodes // group.piece_count - 1
    cuts = np.full((1, group.piece_count, own_steps), group.steps_per_piece / own_steps)
    return _placed(cuts, group.steps_per_piece)


def on_halved_steps(finer: Group, policy: Policy, empties_pool: Array) -> Policy:
    """A policy of held controls on the finer mesh, without its multipliers.

    A pool runs out as a piece ends, and each share then turns to 0/0. So a policy that empties one
    gets steps that shorten towards the end of every piece.
    """
    by_piece = policy.controls[..., :: policy.positions.shape[1] // finer.piece_count]
    controls = by_piece.repeat(finer.steps_per_piece + 1, axis=2)
    positions = replace(policy, controls=policy.controls[:, :1]).halved(finer.piece_count).positions
    if empties_pool.any():
        positions = np.where(empties_pool[:, None], 1 - (1 - finer.even_positions) ** 2, positions)
    return Policy(positions, controls, policy.multipliers[:, :FIRST_MULTIPLIER])


def on_twice_the_steps(
    problem: Problem, traits: Traits, group: Group, policy: Policy, bends: Array
) -> Policy:
    """A policy carried to a mesh of twice the group's steps, by the `bends` of its trace."""
    tuning, steps = traits.tuning, group.steps_per_piece
    min_cut = (tuning.pilot if traits.care and traits.is_regular else tuning).min_cut
    bends = bends.reshape(len(group), group.piece_count, -1)[..., :-1]
    if traits.passes.path and traits.has_outputs:
        shares = _multiplier_shares(problem, group, policy)
        bends = bends + tuning.multiplier_weight * shares * bends.sum(axis=2, keepdims=True)
    # A control may leave its bound for an instant at either end, where no node would show it.
    max_extra, at_ends = tuning.max_cut - min_cut, np.zeros(bends.shape[1:])
    extra = min(max_extra, traits.choose(tuning.steps_for_ends) * steps)
    at_ends[0, 0] += extra
    at_ends[-1, -1] += extra
    gain = ((2 - min_cut) * steps - at_ends.sum(axis=1)) / bends.sum(axis=2)
    cuts = np.minimum(gain[..., None] * bends, max_extra)
    cuts[~((gain > 0) & (gain < np.inf))] = 0.0
    cuts += at_ends
    cuts += 2 - cuts.sum(axis=2, keepdims=True) / steps
    return _carried(problem, policy, _placed(cuts, 2 * steps))


def path_multipliers(problem: Problem, policy: Policy) -> Array:
    """By case, node and row."""
    shape = len(policy.multipliers), policy.positions.shape[1], 2 * problem.runner.path_count
    first = FIRST_MULTIPLIER + problem.runner.terminal_count
    return policy.multipliers[:, first:].reshape(shape)


def _multiplier_shares(problem: Problem, group: Group, policy: Policy) -> Array:
    """Each step's share of its piece's path multipliers.

    They have a spike where a state leaves its limit. The controls may be smooth there, but outputs
    are first order in that time.
    """
    shape = -1, group.piece_count, group.steps_per_piece + 1
    at_nodes = path_multipliers(problem, policy).sum(axis=2).reshape(shape)
    mass = (at_nodes[..., 1:] + at_nodes[..., :-1]) * np.diff(policy.positions.reshape(shape))
    return mass / (mass.sum(axis=2, keepdims=True) + 1e-300)


def _carried(
    problem: Problem, policy: Policy, places: Array, positions: Array | None = None
) -> Policy:
    multipliers = policy.multipliers
    if problem.runner.path_count:
        given = path_multipliers(problem, policy)
        found = values_at(places, given.swapaxes(1, 2)).swapaxes(1, 2).reshape(len(given), -1)
        multipliers = np.hstack([multipliers[:, : -given[0].size], found])
    if positions is None:
        positions = values_at(places, policy.positions[:, None])[:, 0]
    return Policy(positions, values_at(places, policy.controls), multipliers)
