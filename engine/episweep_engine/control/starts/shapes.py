"""Starts that are constant, between each control's bounds."""

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.policy import Policy
from ...runtime.tuning import Approach
from ..traits import Traits
from .start import Nodes, Start

LOWER_BOUNDS = "lower bounds"


def level(
    name: str, approach: Approach, shares: ArrayLike, is_made_feasible: bool = False
) -> Start:
    """`shares` is of the way from the lower bound to the upper: by control, or one for all."""

    def propose(nodes: Nodes) -> Policy:
        low, high = nodes.finite_bounds
        return nodes.policy(low + (high - low) * np.reshape(shares, (-1, 1)))

    return Start(name, approach, propose, is_made_feasible)


def constants(traits: Traits) -> list[Start]:
    return [
        level("middle", traits.tuning.bold, 0.5),
        level(LOWER_BOUNDS, traits.tuning.cautious, 0.0),
        level("upper bounds", traits.tuning.tethered, 1.0, True),
    ]


def no_effort(traits: Traits) -> Start:
    return level("no effort", traits.tuning.bold, 0.0)


def one_at_a_time(traits: Traits) -> list[Start]:
    """Where several controls share a limit, each may do best with all of it."""
    controls, tuning = np.arange(len(traits.passes.system.u)), traits.tuning
    if not traits.is_constrained or len(controls) == 1 or not tuning.max_solo_starts:
        return []
    parts = np.array_split(controls, min(len(controls), tuning.max_solo_starts))
    return [level("one alone", tuning.tethered, np.isin(controls, each), True) for each in parts]
