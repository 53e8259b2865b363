"""A plan's decisions: one for each period of a held control, and for each node of any other."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from episweep_kernels.integrate.frame import LENGTH

from ...compiler.system import IDLE, System
from ...inputs import Array
from ...runtime.policy import Group

# A judgement: this many numberings serve all the meshes of a few calendars.
MAX_NUMBERINGS = 32


class Numbering:
    """Which decision each control has at each node. They are numbered control by control.

    A *span* is a stretch of time in which one decision acts: a piece if its control is held, and
    otherwise the time for which a node stands.
    """

    def __init__(self, system: System, calendar: bytes, steps_per_piece: int) -> None:
        """The `calendar` is one of the system's."""
        self.system, self.per_piece = system, steps_per_piece + 1
        self.is_held = np.array(system.period_rows) >= 0
        periods = np.frombuffer(calendar, np.int64).reshape(len(system.u), -1)
        self.piece_count = periods.shape[1]
        periods = periods.repeat(self.per_piece, axis=1)
        self.node_count, acts = periods.shape[1], periods != IDLE
        is_new = acts & ((np.diff(periods, prepend=IDLE) != 0) | ~self.is_held[:, None])
        self.of_node = np.where(acts, is_new.cumsum().reshape(acts.shape) - 1, -1)
        """By control and node: the decision, or -1 where the control is idle."""
        self.control_of, self.first_nodes = np.nonzero(is_new)
        self._acting = np.flatnonzero(acts.any(axis=1))

        begins_piece = np.arange(self.node_count) % self.per_piece == 0
        spans = np.nonzero(acts & (begins_piece | ~self.is_held[:, None]))
        self.span_controls, self.span_nodes = spans
        self.span_starts = np.flatnonzero(is_new[spans])
        """For each decision, its first span."""

    def __len__(self) -> int:
        return len(self.control_of)

    def read(self, controls: Array) -> Array:
        """By attempt and decision, from controls by attempt, control and node."""
        return controls[:, self.control_of, self.first_nodes]

    def spread(self, decisions: Array, idle: Array) -> Array:
        """The reverse of `read`. By attempt and control, `idle` fills the other nodes."""
        own_idle = len(self) + np.arange(len(self.of_node))[:, None]
        places = np.where(self.of_node < 0, own_idle, self.of_node)
        return np.hstack([decisions, idle]).take(places, axis=1)

    def sums_by_control(self, values: Array) -> Array:
        """From values by attempt and decision."""
        sums = np.zeros((len(values), len(self.of_node)))
        sums[:, self._acting] = sums_of_runs(values, np.searchsorted(self.control_of, self._acting))
        return sums


_remembered = lru_cache(MAX_NUMBERINGS)(Numbering)


def by_numbering(system: System, group: Group) -> Iterator[tuple[Array, Numbering]]:
    """The rows of a group, sorted into those whose decisions fall in the same pieces."""
    meshes, mesh_of = np.unique(group.meshes.of_case[group.cases], return_inverse=True)
    calendars = system.calendars(group.meshes.rows[meshes, : group.piece_count])
    waiting = np.ones(len(meshes), bool)
    while waiting.any():
        calendar = calendars[waiting.argmax()]
        is_alike = (calendars == calendar).all(axis=(1, 2))
        waiting &= ~is_alike
        numbering = _remembered(system, calendar.tobytes(), group.steps_per_piece)
        yield np.flatnonzero(is_alike[mesh_of]), numbering


@dataclass(frozen=True)
class Unknowns:
    """The decisions of some attempts, with the times for which they stand."""

    numbering: Numbering
    group: Group
    positions: Array

    @cached_property
    def lengths(self) -> Array:
        """By attempt and piece."""
        meshes = self.group.meshes
        return meshes.rows[:, : self.group.piece_count, LENGTH][meshes.of_case[self.group.cases]]

    @cached_property
    def horizons(self) -> Array:
        return self.lengths.sum(axis=1)

    @cached_property
    def span_lengths(self) -> Array:
        """By attempt and span."""
        numbering = self.numbering
        lengths = self.lengths.take(numbering.span_nodes // numbering.per_piece, axis=1)
        is_free = ~numbering.is_held[numbering.span_controls]
        if is_free.any():
            every = np.arange(len(self.positions))[:, None]
            lengths[:, is_free] *= self._shares_of_pieces(every, 2 * numbering.span_nodes[is_free])
        return lengths

    @cached_property
    def durations(self) -> Array:
        """By attempt and decision: the share of the horizon for which it stands."""
        return sums_of_runs(self.span_lengths, self.numbering.span_starts) / self.horizons[:, None]

    def time_shares(self, attempts: Array, points: Array) -> Array:
        """The share of the horizon for which each point stands. The nodes and the middles of the
        steps are numbered in turn, as points."""
        lengths = self.lengths[attempts, points // 2 // self.numbering.per_piece]
        shares = self._shares_of_pieces(attempts % len(self.positions), points)
        return shares * lengths / self.horizons[attempts]

    def _shares_of_pieces(self, rows: Array, points: Array) -> Array:
        (nodes, is_middle), per_piece = np.divmod(points, 2), self.numbering.per_piece
        after = nodes + (nodes % per_piece < per_piece - 1)
        before = nodes - (nodes % per_piece > 0) * (1 - is_middle)
        return (self.positions[rows, after] - self.positions[rows, before]) / (2 - is_middle)


def sums_of_runs(values: Array, starts: Array) -> Array:
    """Add up each run of columns, from its start to that of the next."""
    return values if len(starts) == values.shape[1] else np.add.reduceat(values, starts, axis=1)
