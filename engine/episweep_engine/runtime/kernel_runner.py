"""Calls into the kernels: their working memory, and the arrays that go in and come out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from episweep_kernels.integrate.batch import Batch, PassJob, run_cases
from episweep_kernels.integrate.frame import BACKWARD, FIRST_MULTIPLIER, PROFILE_ROWS, Frame
from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.optimize.ddp_memory import NewtonLayout
from episweep_kernels.optimize.evolution import Evolution, evolve
from episweep_kernels.optimize.products import ROWS_AT_ONCE, multiply
from episweep_kernels.optimize.search_state import LANE_ROWS, PAIR_ROWS, Interior, Options, Search
from episweep_kernels.optimize.solver import Answers, solve_cases
from episweep_kernels.simd.cpu import register_width
from episweep_kernels.simd.rows import allocate
from episweep_kernels.simd.vectors import Packing

from ..compiler.cache import load_module
from ..compiler.objective import ObjectivePasses
from ..compiler.rounding import kink_rounding
from ..compiler.source import Pass, driver_module
from ..compiler.system import System
from ..halting import current_halt
from ..inputs import Array
from .policy import Group, Policy


def address_of(compiled: Pass) -> int:
    return load_module(compiled.source).entry.address


def _direct(source: str) -> Callable[..., None]:
    """A driver without numba's dispatch, which takes a quarter of a millisecond to type our tuples.

    So the arrays' types go unchecked: callers must pass contiguous ones, of the declared types.
    """
    entry = load_module(source).entry
    return entry.get_overload(*entry.signatures)


@cache
def lane_driver(driver: Callable[..., None], packing: Packing) -> Callable[..., None]:
    """One of the kernels' drivers, compiled for a packing or loaded from the cache."""
    return _direct(driver_module(driver, packing))


def pass_driver(packing: Packing) -> Callable[[Frame, Batch, PassJob], None]:
    return lane_driver(run_cases, packing)


def array_driver(driver: Callable[..., None]) -> Callable[..., None]:
    """For a kernel that takes only NumPy arrays."""
    return lane_driver(driver, Packing(1))


def product(left: Array, right: Array) -> Array:
    """`left @ right`, with each row the same whichever others it comes with."""
    (rows, terms), columns, packing = left.shape, right.shape[1], Packing(2 * register_width())
    vectors = -(-columns // packing.width)
    (padded,) = allocate([terms * vectors], packing)
    (found,) = allocate([(rows + ROWS_AT_ONCE) * vectors], packing, zeroed=False)
    padded.array.reshape(terms, vectors * packing.width)[:, :columns] = right
    lane_driver(multiply, packing)(np.ascontiguousarray(left, float), padded, vectors, found)
    return found.array.reshape(rows + ROWS_AT_ONCE, vectors * packing.width)[:rows, :columns]


class Samples(NamedTuple):
    """The trajectories that are wanted from a pass."""

    times: Array = np.empty(0)
    rows: Sequence[int] = ()
    written: int = 0
    """How many trajectories the pass writes, of which `rows` are some."""


_NO_SAMPLES = Samples()


class PassResults(NamedTuple):
    """What passes have left."""

    summary: Array
    """By row and case."""
    samples: Array
    """By case, trajectory and time."""
    profile: Array
    """By row, case and node: that of the step which follows, and so zero at a piece's end."""


@dataclass(frozen=True)
class KernelRunner:
    """Runs passes that share a packing and a layout of constraints."""

    system: System
    integrator: Integrator
    packing: Packing
    differentiates: bool = False
    terminal_count: int = 0
    path_count: int = 0
    rounding_row: int | None = None
    """The row of the table that says how far kinks are rounded, if there are any."""

    def search_addresses(self, passes: ObjectivePasses) -> tuple[int, int]:
        """The forward and backward passes of a search, compiled or loaded from the cache."""
        lane_driver(solve_cases, passes.packing)
        return address_of(passes.forward), address_of(passes.backward)

    @property
    def layout(self) -> NewtonLayout:
        """The variables of a Newton step."""
        states, controls = len(self.system.x), len(self.system.u)
        return NewtonLayout.of(self.integrator, states, self.terminal_count, controls)

    def newton_addresses(self, passes: ObjectivePasses) -> list[int]:
        """The Newton step, and the backward pass and the rollout that it calls."""
        return [address_of(each) for each in passes.newton]

    def multiplier_rows(self, nodes: int) -> int:
        return FIRST_MULTIPLIER + self.terminal_count + 2 * self.path_count * nodes

    def run(
        self,
        passes: Sequence[int],
        table: Array,
        group: Group,
        policy: Policy,
        *,
        written_rows: int,
        summary_rows: int | None = None,
        samples: Samples = _NO_SAMPLES,
        bounds_at: int = 0,
        profiled: bool = False,
    ) -> PassResults:
        """Run these passes in turn on each case.

        The passes fill `written_rows` of a summary, of which the first `summary_rows` are returned,
        or else all.
        """
        if not len(samples.rows):
            samples = samples._replace(times=samples.times[:0])
        frame = self.frame(table, group, written_rows, samples, profiled)
        count = len(group)
        job = PassJob(
            np.array(passes, np.int64),
            self.differentiates,
            bounds_at,
            np.empty((written_rows if summary_rows is None else summary_rows, count)),
            np.empty((count, len(samples.rows), len(samples.times))),
            np.array(samples.rows, np.int64),
            samples.written,
            np.empty((PROFILE_ROWS if profiled else 0, len(group), group.nodes)),
        )
        pass_driver(self.packing)(frame, self.batch(table, group, policy), job)
        current_halt().check()
        return PassResults(job.summary, job.samples, job.profile)

    def solve(
        self,
        options: Options,
        memory: int,
        table: Array,
        group: Group,
        start: Policy,
        initial: Mapping[int, Array | float],
    ) -> tuple[Policy, Array]:
        """Search from these controls, and `initial` rows of a report. Returns the report too."""
        states, controls = len(self.system.x), len(self.system.u)
        frame = self.frame(table, group, BACKWARD + controls + states)
        ddp_rows = self.layout.rows(group.nodes) if options.newton else 0
        search = self.search(group, memory, ddp_rows)
        answers = Answers(
            np.empty((len(group), controls, group.nodes)),
            np.empty((len(group), self.multiplier_rows(group.nodes))),
            np.zeros((LANE_ROWS, len(group))),
        )
        for row, value in initial.items():
            answers.report[row] = value
        batch = self.batch(table, group, start)
        lane_driver(solve_cases, self.packing)(frame, batch, search, options, answers)
        current_halt().check()
        return Policy(start.positions, answers.controls, answers.multipliers), answers.report

    def evolve(
        self, table: Array, group: Group, policy: Policy, summary_rows: int, job: Sequence[Any]
    ) -> None:
        """A global search. The `job` is an `Evolution` without its working memory."""
        _, members, levels = job[-1].shape
        counts = policy.controls[0].size, (members + 1) * levels, members
        frame, batch = self.frame(table, group, summary_rows), self.batch(table, group, policy)
        memory = allocate(counts, self.packing)
        lane_driver(evolve, self.packing)(frame, batch, Evolution(*job, *memory))
        current_halt().check()

    def search(self, group: Group, memory: int, ddp_rows: int) -> Search:
        """The solver's working memory. `ddp_rows` is 0 unless it takes Newton steps."""
        controls, packing = len(self.system.u), self.packing
        size = controls * group.nodes
        counts = dict.fromkeys(("best", "slope", "scaling", "direction"), size)
        counts |= {"s": size * memory, "y": size * memory, "pairs": PAIR_ROWS * memory}
        counts |= {"reach": controls, "smoothing": 2 * controls, "lane": LANE_ROWS}
        counts["incumbent"] = size if self.terminal_count or self.path_count else 0
        counts["ddp"] = ddp_rows
        kept = dict.fromkeys(Interior._fields, self.multiplier_rows(group.nodes))
        kept |= {"room": 2 * size, "bound_duals": 2 * size}
        return Search(
            memory=memory,
            interior=Interior(*allocate((n if ddp_rows else 0 for n in kept.values()), packing)),
            **dict(zip(counts, allocate(counts.values(), packing), strict=True)),
        )

    def frame(
        self,
        table: Array,
        group: Group,
        summary: int,
        samples: Samples = _NO_SAMPLES,
        profiled: bool = False,
    ) -> Frame:
        """The working memory of the passes."""
        times = samples.times
        piece_rows, controls = group.meshes.rows.shape[2], len(self.system.u) * group.nodes
        nodes = group.nodes if self.differentiates else 0
        traced = group.nodes if profiled else 0
        states = len(self.system.x)
        tape_rows = self.integrator.tape_rows(states)
        counts = {
            "is_packed": 1,
            "case": len(table),
            "pieces": group.piece_count * piece_rows,
            "clock": group.nodes if controls or nodes else 0,
            "marks": 0,
            "spans": 0,
            "controls": controls,
            "multipliers": self.multiplier_rows(nodes),
            "constraints": self.multiplier_rows(nodes),
            "gradient": nodes * len(self.system.u),
            "curvature": nodes * len(self.system.u),
            "rounding": len(self.system.u),
            "profile": traced * PROFILE_ROWS,
            "weights": nodes,
            "per_weight": nodes,
            "gaps": 2 * nodes,
            "summary": summary,
            "times": len(times),
            "samples": len(times) * samples.written,
        }
        rows = dict(zip(counts, allocate(counts.values(), self.packing), strict=True))
        del rows["is_packed"]  # it stays zero, since each lane has its own matrices
        # The tape is long, and no row of it is read before it is written.
        taped = nodes * tape_rows + traced * (states + 1)
        (rows["tape"],) = allocate([taped], self.packing, zeroed=False)
        if len(times):
            rows["times"].array[:] = times[:, None]
        pieces, steps = group.piece_count, group.steps_per_piece
        return Frame(
            steps,
            pieces,
            piece_rows,
            group.nodes,
            tape_rows,
            len(times),
            0,
            profiled,
            **rows,
        )

    def batch(self, table: Array, group: Group, policy: Policy) -> Batch:
        meshes = group.meshes
        if self.rounding_row is not None:
            table[self.rounding_row] = kink_rounding(group.steps)
        return Batch(
            np.ascontiguousarray(table),
            np.ascontiguousarray(group.cases),
            meshes.rows.reshape(len(meshes.rows), -1),
            meshes.of_case,
            np.ascontiguousarray(policy.positions),
            np.ascontiguousarray(policy.controls),
            np.ascontiguousarray(policy.multipliers),
            len(self.system.x),
            self.terminal_count,
            2 * self.path_count,
            np.array(self.system.period_rows, np.int64),
            np.arange(self.packing.width),
            current_halt().flag,
        )
