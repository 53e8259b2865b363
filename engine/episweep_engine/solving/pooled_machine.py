"""Calls into the kernels for one policy over many draws. To its callers, that is a single case."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from episweep_kernels.integrate.frame import BACKWARD, FIRST_MULTIPLIER, Frame
from episweep_kernels.optimize import draws as layout
from episweep_kernels.simd.rows import Rows, allocate
from episweep_kernels.simd.vectors import Packing

from ..compiler.objective import ObjectivePasses
from ..compiler.passes import PEAK
from ..inputs import Array
from .machine import Machine, Solver, address_of, pass_driver, solver_driver
from .policy import Group, Policy

_ONE_LANE = Packing(1)


@dataclass(frozen=True)
class Draws:
    """The draws as the model's own passes run them."""

    passes: ObjectivePasses
    machine: Machine
    table: Array
    pieces: Array
    """By row and draw."""
    peak_sizes: Array | float
    risk: float | None
    tail_size: float

    @property
    def count(self) -> int:
        return self.table.shape[1]

    @property
    def batches(self) -> int:
        return -(-self.count // self.machine.packing.width)

    @property
    def lanes(self) -> int:
        return self.batches * self.machine.packing.width

    @property
    def peak_row(self) -> int:
        names = [each.name for each in self.passes.path]
        return names.index(PEAK) if PEAK in names else -1

    def in_lanes(self, table: Array) -> Rows:
        """A table by row and draw, a batch at a time. The last draw fills the lanes left over."""
        packing = self.machine.packing
        (rows,) = allocate([self.batches * len(table)], packing)
        padded = np.pad(table, ((0, 0), (0, self.lanes - self.count)), "edge")
        rows.array[:] = (
            padded.reshape(len(table), -1, packing.width).swapaxes(0, 1).reshape(rows.array.shape)
        )
        return rows


def compiled(passes: ObjectivePasses) -> int:
    """The address of the pass over the draws, once all that it needs is ready."""
    for driver in (solver_driver, pass_driver):
        driver(_ONE_LANE)
    for each in (passes.forward, passes.backward):
        address_of(each)
    return address_of(passes.pooled)


@dataclass(frozen=True)
class PooledMachine(Machine):
    """Its constraints are those of the model, each for every lane of every batch."""

    draws: Draws = field(kw_only=True)
    given: tuple[Rows, ...] = field(kw_only=True)
    """The draws' constants, their pieces, the rows of each batch, and the header."""

    @classmethod
    def of(cls, draws: Draws) -> "PooledMachine":
        own, has_tail = draws.machine, draws.risk is not None
        each = np.zeros((layout.BATCH_ROWS, draws.count))
        each[layout.SHARE], each[layout.PEAK_SIZE] = 1 / draws.count, draws.peak_sizes
        batch, (header,) = draws.in_lanes(each), allocate([layout.HEADER_ROWS], own.packing)
        used = own.packing.width - (draws.lanes - draws.count)
        batch.array[layout.SHARE - layout.BATCH_ROWS, used:] = 0.0
        # Past this weight, the tail is the worst draw alone.
        header.array[layout.MOST_WEIGHT] = min(1 / (1 - (draws.risk or 0)), 2 * draws.count)
        header.array[layout.TAIL_SIZE] = draws.tail_size
        return cls(
            own.system,
            own.integrator,
            _ONE_LANE,
            True,
            (own.terminal_count + has_tail) * draws.lanes,
            own.path_count * draws.lanes,
            draws=draws,
            given=(draws.in_lanes(draws.table), draws.in_lanes(draws.pieces), batch, header),
        )

    @property
    def has_outputs(self) -> bool:
        """A draw's own cost is one, since the policy is not that draw's best. Under a path
        constraint, L-BFGS cannot come close enough for that to help."""
        return super().has_outputs or not self.path_count

    def solver(self, passes: ObjectivePasses) -> Solver:
        return Solver(self, compiled(passes), 0)

    def weights(self, policy: Policy) -> Array:
        """For a policy of one row: what each draw's cost counts for, with a mean of one."""
        if self.draws.risk is None:
            return np.ones(self.draws.count)
        pulls = policy.multipliers[0, FIRST_MULTIPLIER:][: self.draws.count]
        return np.fmax(pulls / pulls.mean(), layout.LEAST_WEIGHT)

    def by_draw(self, policy: Policy, rows: Array, weights: Array) -> Policy:
        """A policy of one row, for some draws. Their multipliers are for a unit of `weights`."""
        draws, own = self.draws, self.draws.machine
        first = FIRST_MULTIPLIER + draws.lanes * (draws.risk is not None)
        pulls = policy.multipliers[0, first:].reshape(-1, draws.lanes)[:, rows]
        is_weighed = np.ones(len(pulls), bool)
        if draws.peak_row >= 0:
            is_weighed[own.terminal_count + draws.peak_row :: own.path_count] = False
        pulls[is_weighed] /= weights[rows]
        multipliers = np.hstack([np.ones((len(rows), FIRST_MULTIPLIER)), pulls.T])
        return Policy(policy.positions, policy.controls.repeat(len(rows), axis=0), multipliers)

    @contextmanager
    def _attached(self, frame: Frame, group: Group, differentiates: bool) -> Iterator[Frame]:
        draws, own, (cases, pieces, batch, header) = self.draws, self.draws.machine, self.given
        controls, peak = len(self.system.u), draws.peak_row
        inner = own.frame(draws.table, group, BACKWARD + controls + len(self.system.x))
        counts = own.multiplier_rows(group.nodes), controls * (2 * group.nodes + 1)
        record = layout.Draws(
            address_of(draws.passes.forward),
            address_of(draws.passes.backward) * differentiates,
            draws.batches,
            len(draws.table),
            controls,
            own.terminal_count,
            own.path_count,
            draws.risk is not None,
            peak,
            1 if peak < 0 or draws.passes.counts_in_middles[peak] else 2,
            inner,
            cases,
            pieces,
            frame.multipliers.repacked(FIRST_MULTIPLIER, own.packing),
            frame.constraints.repacked(FIRST_MULTIPLIER, own.packing),
            header,
            batch,
            *allocate(counts, own.packing),
        )
        words = np.array(list(_words(record)), np.int64)
        yield frame._replace(draws=words.ctypes.data)


def _words(record: tuple[object, ...]) -> Iterator[object]:
    for each in record:
        if isinstance(each, tuple):
            yield from _words(each)
        else:
            yield each.address if isinstance(each, Rows) else each
