"""The linear limits of some attempts, as sparse rows in their decisions."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from episweep_kernels.optimize.schur import Pattern

from ...compiler.linear import LinearLimit, LinearLimits
from ...inputs import Array
from ...runtime.policy import Group
from ..problem import Draws
from .unknowns import MAX_NUMBERINGS, Numbering, Unknowns, sums_of_runs

# As a term's span: it is not multiplied by any time.
_INSTANT = -1
# Every limit has this many formulas besides its coefficients: a size, a pool and three offsets.
_COMMON_FORMULAS = 5


def _nodes_of(limit: LinearLimit, numbering: Numbering) -> Array:
    """Where a limit must be checked, so that it holds wherever it should."""
    system, starts = numbering.system, np.arange(0, numbering.node_count, numbering.per_piece)
    if not limit.is_path:
        return np.array([numbering.node_count - 1])
    if not all(numbering.is_held[system.u.index(u)] for u in limit.level.coefficients):
        return np.arange(numbering.node_count)
    if limit.rate.is_zero:
        return starts
    ends = starts + numbering.per_piece - 1
    return np.union1d(starts if limit.can_jump else starts[:1], ends)


def _terms_of(limit: LinearLimit, numbering: Numbering, nodes: Array) -> Iterator[Array]:
    """For each coefficient of a limit: the row, control, node and span of each of its terms."""
    is_end = nodes % numbering.per_piece == numbering.per_piece - 1
    for part in limit.parts:
        for control in map(numbering.system.u.index, part.coefficients):
            if part is limit.level:
                rows = np.flatnonzero(numbering.of_node[control, nodes] >= 0)
                yield np.array(np.broadcast_arrays(rows, control, nodes[rows], _INSTANT))
                continue
            # A pulse reads a control as a piece begins, and a rate counts once the piece ends.
            spans = np.flatnonzero(numbering.span_controls == control)
            last = nodes if part is limit.jump else nodes - ~is_end
            rows, chosen = np.nonzero(numbering.span_nodes[spans] <= last[:, None])
            own = spans[chosen]
            span = own if part is limit.rate else _INSTANT
            yield np.array(np.broadcast_arrays(rows, control, numbering.span_nodes[own], span))


@lru_cache(MAX_NUMBERINGS)
class _Structure:
    """All about the rows that does not depend on a case's numbers.

    A *check* is a limit at one node. Those on which some decision bears are the rows. An entry of a
    row is a sum of terms, each of which is a coefficient in one piece, times a span.
    """

    def __init__(self, limits: LinearLimits, numbering: Numbering) -> None:
        checks, terms = [np.empty((2, 0), np.int64)], [np.empty((5, 0), np.int64)]
        for owner, limit in enumerate(limits.limits):
            nodes, first = _nodes_of(limit, numbering), sum(each.shape[1] for each in checks)
            checks.append(np.array([np.full_like(nodes, owner), nodes]))
            for each in _terms_of(limit, numbering, nodes):
                number = np.full_like(each[0], len(terms) - 1)
                terms.append(np.vstack([each[0] + first, each[1:], number]))
        self.owners, self.nodes = np.hstack(checks)
        check, control, node, span, coefficient = np.hstack(terms)

        # Rows that share no decision cost least to factorise when they come first.
        term_counts = np.bincount(check, minlength=len(self.nodes))
        order = np.lexsort((term_counts, self.nodes, term_counts == 0))
        self.owners, self.nodes = self.owners[order], self.nodes[order]
        self.count = int((term_counts > 0).sum())
        keys = numbering.of_node[control, node] * self.count + np.argsort(order)[check]
        by_key = np.argsort(keys, kind="stable")
        pieces = node // numbering.per_piece
        self.coefficients = (coefficient * numbering.piece_count + pieces)[by_key]
        self.spans = span[by_key]
        keys, self.first_terms = np.unique(keys[by_key], return_index=True)
        self.columns, self.rows = np.divmod(keys, max(self.count, 1))
        self.by_row = np.argsort(self.rows, kind="stable")
        self.first_of_rows = np.searchsorted(self.rows[self.by_row], np.arange(self.count))

        numbers = np.arange(self.count)
        first_of_columns = np.searchsorted(self.columns, self.columns)
        self.neighbours = numbers.copy()
        np.minimum.at(self.neighbours, self.rows, self.rows[first_of_columns])
        row_starts = np.r_[0, np.cumsum(numbers - self.neighbours + 1)]
        self.offsets = row_starts - np.r_[self.neighbours, 0]


class LinearRows:
    """Rows whose products with the decisions are at most `limits`. Each is scaled by the size of
    its constraint. Of a policy's draws, the one with the least limit counts."""

    def __init__(self, draws: Draws, unknowns: Unknowns, pool_margins: Array) -> None:
        """By attempt, in a column: the share of each pool that must be left in it."""
        group, per_piece = unknowns.group, unknowns.numbering.per_piece
        count = len(draws.linear.limits)
        self._structure = own = _Structure(draws.linear, unknowns.numbering)
        cases, first, case_of = np.unique(group.cases, return_index=True, return_inverse=True)
        found = _evaluated(draws, group, draws.of(cases))
        shape = len(cases), draws.count, group.piece_count
        parts = (_stacked(found[at * count :][:count], shape) for at in range(_COMMON_FORMULAS))
        size, pool, level, rate, jump = parts

        grown = rate * unknowns.lengths[first, None, None]
        checked = ..., own.owners, own.nodes // per_piece
        offsets = (level + (grown + jump).cumsum(axis=3))[checked]
        offsets -= grown[checked] * (own.nodes % per_piece < per_piece - 1)
        tightest = offsets.argmax(axis=1)
        own_draws = np.arange(len(cases))[:, None], tightest, own.owners, 0
        sizes = size[own_draws]
        limits = (-offsets.max(axis=1) / sizes)[case_of]
        # Where a limit on a pool binds, the pool has its start plus the level left.
        held, left = ((each[own_draws] / sizes)[case_of] for each in (pool, pool + level))
        margins = np.where(held > 0, (pool_margins * held - left).clip(0), 0.0)
        self.margins, self.tightest = margins[:, : own.count], tightest[case_of, : own.count]
        self.limits = limits[:, : own.count] - self.margins
        self.fixed_excess = -limits[:, own.count :].min(axis=1, initial=0.0)
        """By attempt: how far the limits are broken at times when no decision bears on them."""
        self.owners, self.nodes = own.owners[: own.count], own.nodes[: own.count]
        """For each row, its place among the linear limits, and the node at which it holds."""

        of_first_draws = [x[:, :1] if np.ndim(x) else x for x in found[_COMMON_FORMULAS * count :]]
        coefficients = _stacked(of_first_draws, (len(cases), 1, group.piece_count))
        terms = coefficients.reshape(len(cases), -1).take(own.coefficients, axis=1)[case_of]
        spans = np.hstack([unknowns.span_lengths, np.ones((len(group), 1))])
        terms *= spans.take(own.spans, axis=1)
        entries = sums_of_runs(terms, own.first_terms)
        self.values = np.ascontiguousarray(entries / sizes.take(own.rows, axis=1)[case_of])
        """By attempt and entry."""
        self._by_row = self.values.take(own.by_row, axis=1), own.columns[own.by_row]

    def __len__(self) -> int:
        return len(self.nodes)

    def slacks(self, attempts: Array, decisions: Array) -> Array:
        """By attempt and row."""
        values, columns = self._by_row
        terms = decisions.take(columns, axis=1)
        terms *= values[attempts]
        return self.limits[attempts] - sums_of_runs(terms, self._structure.first_of_rows)

    def pattern(self, columns: int) -> Pattern:
        """For programs that have this many unknowns, of which the decisions are the first."""
        own = self._structure
        starts = np.searchsorted(own.columns, np.arange(columns + 1))
        return Pattern(starts, own.rows, own.neighbours, own.offsets)


def shared_limits(draws: Draws, group: Group) -> LinearLimits:
    """The linear limits whose coefficients are the same in all the draws of a group."""
    limits = draws.linear.limits
    found = _evaluated(draws, group, group.cases[None])
    values = iter(found[_COMMON_FORMULAS * len(limits) :])
    own = [[next(values) for part in each.parts for _ in part.coefficients] for each in limits]
    is_shared = [all(np.ndim(x) == 0 or (x == x[:, :1]).all() for x in each) for each in own]
    return draws.linear.only(tuple(is_shared))


def _evaluated(draws: Draws, group: Group, runs: Array) -> list[Array]:
    """The limits' formulas. Each is a number, or broadcasts to the `runs` and then the pieces."""
    meshes, inputs, linear = group.meshes, draws.cases.inputs, draws.linear
    mesh_of = meshes.of_case[runs] if len(meshes.rows) > 1 else np.zeros((1, 1), np.int64)
    rows = draws.runner.system.timeline.by_name(meshes.rows[:, : group.piece_count])
    known = {name: rows[name][mesh_of] for name in linear.names & rows.keys()}
    for name in linear.names - rows.keys():
        known[name] = inputs[name][runs, None] if np.ndim(inputs[name]) else inputs[name]
    return linear.evaluator(known)


def _stacked(values: list[Array], shape: tuple[int, int, int]) -> Array:
    """By case, draw, value and piece."""
    stacked = np.empty((*shape[:2], len(values), shape[2]))
    for at, value in enumerate(values):
        stacked[:, :, at] = value
    return stacked
