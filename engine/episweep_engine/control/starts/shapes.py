"""Starts that are simple shapes in time, between each control's bounds."""

from collections.abc import Iterator, Sequence
from itertools import count, cycle

import numpy as np

from ...runtime.policy import Policy
from ..traits import Traits
from .start import Nodes, Start

GOLDEN_RATIO = 0.6180339887498949
"""The fractional parts of its multiples are spread evenly, wherever they are cut off."""
Shape = Sequence[float]
"""The shares of the way from a control's lower bound to its upper, at evenly spaced times."""

LOWER_BOUNDS = "lower bounds"
_EARLY = (1.0, 0.0, 0.0)
_MID_RUN = (0.0, 1.0, 0.0)
_LATE = (0.0, 0.0, 1.0)
# A judgement: a shape that stands for a random one has this many times.
_RANDOM_KNOTS = 4


def shaped(traits: Traits, name: str, approach: str, *shapes: Shape) -> Start:
    """A start with a shape for each control, or one for all. The tuning has each `approach`."""
    knots = np.array(shapes)

    def propose(nodes: Nodes) -> Policy:
        shares = knots
        if knots.shape[1] > 1:
            shares, at = nodes.times / nodes.horizon, np.linspace(0, 1, knots.shape[1])
            for control, shape in zip(range(shares.shape[1]), cycle(knots)):
                shares[:, control] = np.interp(shares[:, control], at, shape)
        low, high = nodes.finite_bounds
        return nodes.policy(low + (high - low) * shares)

    return Start(name, getattr(traits.tuning, approach), propose, approach == "tethered")


def constants(traits: Traits) -> list[Start]:
    return [
        shaped(traits, "middle", "bold", [0.5]),
        shaped(traits, LOWER_BOUNDS, "cautious", [0.0]),
        shaped(traits, "upper bounds", "tethered", [1.0]),
    ]


def no_effort(traits: Traits) -> Start:
    return shaped(traits, "no effort", "bold", [0.0])


def early_and_late(traits: Traits) -> list[Start]:
    """Under constraints, effort that is spent early and effort spent late end in different
    basins."""
    shapes = {"early": _EARLY, "late": _LATE} if traits.is_constrained else {}
    return [shaped(traits, name, "cautious", shape) for name, shape in shapes.items()]


def one_at_a_time(traits: Traits) -> list[Start]:
    """Where several controls share a limit, each may do best with all of it."""
    controls, tuning = np.arange(len(traits.passes.system.u)), traits.tuning
    if not traits.is_constrained or len(controls) == 1 or not tuning.max_solo_starts:
        return []
    parts = np.array_split(controls, min(len(controls), tuning.max_solo_starts))
    shapes = [np.isin(controls, part)[:, None] * 1.0 for part in parts]
    return [shaped(traits, "one alone", "tethered", *each) for each in shapes]


def varied(traits: Traits) -> Iterator[Start]:
    """Starts that vary in time, without end."""
    controls = range(len(traits.passes.system.u))
    yield shaped(traits, "early", "tethered", _EARLY)
    yield shaped(traits, "mid-run", "tethered", _MID_RUN)
    for number, approach in zip(count(5), cycle(["bold", "cautious", "tethered"])):
        shapes = [_scattered(number, control) for control in controls]
        yield shaped(traits, "scattered", approach, *shapes)


def _scattered(number: int, control: int) -> Shape:
    # A Weyl sequence: spread out like random numbers, and the same in every version of NumPy.
    # The multiplier is the golden ratio; the two primes are arbitrary.
    points = (number * 131 + control * 17 + np.arange(_RANDOM_KNOTS)) ** 2 * GOLDEN_RATIO
    return tuple((points % 1) ** 2)
