"""What a search knows of the attempts that are still running. Every array is by attempt."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...inputs import Array
from .runs import Points
from .working_set import WorkingSet

Record = TypeVar("Record", bound=tuple[Any, ...])


class Iterates(NamedTuple):
    """The latest plans, and what the iterations so far have taught."""

    attempts: Array
    decisions: Array
    points: Points
    rows: WorkingSet
    """Those that had a multiplier in the last program."""
    margins: Array
    """Like `Points.values`: how far each may rise in the next step."""
    weights: Array
    """By draw: its weight in the last program's gradient."""
    pull: Array
    """The last program's Lagrangian gradient, without the linear rows."""
    move: Array
    """The last change of the decisions."""
    share: Array
    """That move as a share of the program's step."""
    radius: Array
    """The trust region, as a share of each decision's reach."""
    penalty: Array
    """What the programs charge for the largest violation."""
    merit_penalty: Array
    """What the line search charges for it."""
    history: Array
    """The objectives of the last few plans, and then their violations. The latest is last."""


def take(record: Record, rows: Array) -> Record:
    """Some attempts of a named tuple of arrays, or of such tuples."""
    parts = (take(x, rows) if isinstance(x, tuple) else x[rows] for x in record)
    return type(record)(*parts)


def ordered_sum(values: Array) -> Array:
    """By attempt. Unlike a sum in pairs, this is not changed by zeros that pad a row."""
    return values.cumsum(axis=1)[:, -1] if values.shape[1] else np.zeros(len(values))


def weighted_sum(weights: Array, vectors: Array) -> Array:
    """From weights by attempt and draw, and vectors by attempt, draw and decision."""
    if weights.shape[1] == 1:
        return weights * vectors[:, 0]
    return np.einsum("ad,adn->an", weights, vectors)
