"""Starts that are the best policy so far, but for a change in one window of time.

This is basin hopping (Wales and Doye 1997). Where there are many minima, as with a train of pulses,
they differ in one stretch or another, and the best of each stretch can be found in turn.
"""

import numpy as np

from ...inputs import Array
from ...runtime.policy import Policy
from ...runtime.tuning import Tuning
from .evolved import dice_of
from .start import Nodes, Start


def hop(tuning: Tuning, leaders: Policy, number: int) -> Start:
    """In its window, an even hop has constant controls, and an odd one is early or late."""

    def propose(nodes: Nodes) -> Policy:
        dice, controls = dice_of(number), leaders.controls
        middle, radius = dice.random_sample(), dice.uniform(*tuning.hops.window_radii)
        is_inside = np.abs(nodes.times / nodes.horizon - middle) < radius
        if number % 2:
            changed = _delayed(nodes, controls, tuning.hops.max_delay * dice.uniform(-1, 1))
        else:
            low, high = nodes.finite_bounds
            changed = low + (high - low) * dice.random_sample((controls.shape[1], 1))
        return nodes.policy(np.where(is_inside, changed, controls))

    return Start("hop", tuning.cautious, propose)


def splice(tuning: Tuning, leaders: Policy, bound: Start, share: float) -> Start:
    """It keeps to a bound after this share of the horizon."""

    def propose(nodes: Nodes) -> Policy:
        is_early = nodes.times < share * nodes.horizon
        return nodes.policy(np.where(is_early, leaders.controls, bound.propose(nodes).controls))

    return Start("splice", tuning.cautious, propose)


def _delayed(nodes: Nodes, controls: Array, share: float) -> Array:
    """The controls, later by this share of the nodes. Held ones move by a piece at least."""
    count = nodes.group.nodes
    least = 1 if nodes.held_from is None else nodes.group.steps_per_piece + 1
    delay = int(np.copysign(max(abs(share) * count, least), share))
    return controls[..., np.clip(np.arange(count) - delay, 0, count - 1)]
