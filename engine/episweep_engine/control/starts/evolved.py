"""Starts from a global search. The kernels' `optimize/evolution.py` has the method.

Populations evolve apart, as if on islands, and the best policy of each is a start. Every case
draws the same random numbers, so its starts follow from its own inputs alone.
"""

from functools import lru_cache

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER
from episweep_kernels.optimize.evolution import PARTNERS

from ...inputs import Array
from ...numerics.arrays import GOLDEN_RATIO
from ...runtime.policy import Policy
from ...runtime.tuning import GlobalTuning
from ..problem import in_parts
from ..traits import Traits
from .start import Nodes, Start, finite_range


def evolved(traits: Traits, islands: range) -> list[Start]:
    """These starts share one search, which is made when the first of them is laid on a mesh."""
    tuning = traits.tuning

    @lru_cache(1)
    def search(nodes: Nodes) -> Array:
        parts = in_parts(nodes.problem, nodes.group, len(islands))
        return np.concatenate([_best_policies(traits, nodes[rows], islands) for rows in parts])

    def start(at: int, island: int) -> Start:
        approach = (tuning.tethered, tuning.tethered, tuning.bold, tuning.cautious)[island % 4]
        return Start("evolved", approach, lambda nodes: nodes.policy(search(nodes)[:, at]))

    return [start(at, island) for at, island in enumerate(islands)]


def _best_policies(traits: Traits, nodes: Nodes, islands: range) -> Array:
    """By case, island, control and node."""
    tuning, controls = traits.tuning.evolution, len(traits.passes.system.u)
    problem, group, copies = nodes.problem, nodes.group, len(islands)
    stages = int(np.clip(tuning.levels // controls, tuning.min_stages, tuning.max_stages))
    lower, upper = (each[:, None, None] for each in nodes.bounds)
    low, high = finite_range(lower, upper, tuning.reach)
    shares = np.array([_first_shares(tuning, island, controls, stages) for island in islands])
    populations = (low + (high - low) * shares).reshape(len(group) * copies, tuning.population, -1)

    stage_of = np.minimum(stages * nodes.times // nodes.horizon, stages - 1)
    stage_of = nodes.policy(stage_of).controls.repeat(copies, axis=0)
    positions = nodes.positions
    positions = positions.repeat(copies, axis=0) if len(positions) > 1 else positions
    group = group.of_cases(group.cases.repeat(copies))
    fines = tuning.fine * problem.cases.cost_scale[group.cases, None].repeat(FIRST_MULTIPLIER, 1)
    moves = _moves(
        tuning, tuning.generations // (2 if traits.is_constrained else 1), controls * stages
    )
    problem.evolve(group, Policy(positions, stage_of, fines), populations, *moves)
    best = populations[:, 0].reshape(len(group), controls, stages)
    found = np.take_along_axis(best, stage_of.astype(int), axis=2)
    return found.reshape(-1, copies, controls, group.nodes)


def dice_of(seed: int) -> np.random.RandomState:
    """NumPy promises that this generator's numbers will never change."""
    return np.random.RandomState(seed)


@lru_cache(256)
def _first_shares(tuning: GlobalTuning, island: int, controls: int, stages: int) -> Array:
    """By member, control and stage: the share of the way from the lower bound to the upper.

    Islands that began alike would all end in the widest basin. So they differ in how strong their
    controls are, and every other one acts only within one window of time.
    """
    dice, kind, shape = dice_of(1 + island), island // 2, (tuning.population, controls, stages)
    shares = dice.random_sample(shape)
    if island % 2:
        middle = (kind + 0.25) * GOLDEN_RATIO % 1
        distances = np.abs((np.arange(stages) + 0.5) / stages - middle)
        shares *= distances <= max(dice.uniform(*tuning.window_radii), 0.5 / stages)
    else:  # these change slowly at first
        slow = dice.random_sample(shape).repeat(tuning.slow_stages, axis=2)[..., :stages]
        shares = slow * (1 - tuning.ripple * shares)
    return shares ** tuning.powers[kind % len(tuning.powers)]


@lru_cache(16)
def _moves(tuning: GlobalTuning, generations: int, levels: int) -> tuple[Array, Array]:
    """By trial: the members that steer it, and the share of the move that each level takes."""
    dice, trials = dice_of(0), generations * tuning.population
    partners = np.argsort(dice.random_sample((trials, tuning.population)))[:, :PARTNERS]
    crosses = dice.random_sample((trials, levels)) < tuning.crossover
    return partners.ravel(), crosses * dice.uniform(*tuning.weights, (trials, 1))
