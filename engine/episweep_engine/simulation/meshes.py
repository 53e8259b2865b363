"""The meshes on which a simulation's gradients are taken, once its cases have been judged.

Each is a group of cases, with the places of their nodes in their pieces.
"""

from collections.abc import Callable, Iterator

import numpy as np

from episweep_kernels.integrate.frame import START

from ..inputs import Array
from ..runtime import variables
from ..runtime.block import Block
from ..runtime.policy import Group
from .runner import Level

# A judgement: the spans of this many cases, at up to 256 kB each, are in hand together.
_CASES_WITH_SPANS = 128


def _positions(marks: Array, pieces: Array, cuts: float) -> Array:
    """By piece and node: a power of two of steps, which cut each span at least `cuts` times."""
    marks, starts = np.r_[0.0, marks[~np.isnan(marks)]], pieces[:, START]
    # A piece's end is the next one's start, to rounding.
    edges = np.r_[np.interp(starts, marks, np.arange(len(marks))), len(marks) - 1]
    steps = 1 << int(np.ceil(np.log2(cuts * np.diff(edges).round().max())))
    times = np.interp(np.linspace(edges[:-1], edges[1:], steps + 1).T, np.arange(len(marks)), marks)
    return (times - times[:, :1]) / (times[:, -1:] - times[:, :1])


def even_meshes(block: Block, cases: Array) -> Iterator[tuple[Group, Array]]:
    steps = block.answers[variables.STEPS.name][cases]
    for group in block.groups(cases, steps // block.piece_counts[cases]):
        yield group, group.even_positions


def adaptive_meshes(
    block: Block, cases: Array, run_with_marks: Callable[[Group], list[Level]]
) -> Iterator[tuple[Group, Array]]:
    """Meshes as fine everywhere as those on which the cases ended, with as many steps in each
    piece. Each case is run again to find its spans."""
    steps = block.answers[variables.STEPS.name]
    for alike in block.groups(cases, np.ones(len(cases), np.int64)):
        for first in range(0, len(alike), _CASES_WITH_SPANS):
            group = alike[first : first + _CASES_WITH_SPANS]
            (run,) = run_with_marks(group)
            cuts = steps[group.cases] / run.spans
            found = list(map(_positions, run.marks, group.pieces, cuts))
            counts = np.array([each.shape[1] - 1 for each in found])
            for part in block.groups(group.cases, counts):
                rows = np.searchsorted(group.cases, part.cases)
                yield part, np.array([found[row].ravel() for row in rows])
