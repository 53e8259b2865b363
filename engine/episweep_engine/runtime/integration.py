"""What simulation and optimisation share: the loop over blocks, and writing answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from episweep_kernels.integrate.integrator import Integrator

from ..compiler.derived import Derived, derive, system_of
from ..compiler.implicit import can_factorise
from ..compiler.objective import ObjectivePasses
from ..compiler.passes import FIRST_RESULT, MAX_EXPLICIT_STEPS
from ..compiler.system import System
from ..compiler.tracing import TracePass
from ..expressions import TIME, evaluate
from ..inputs import Array, Inputs, resolve_inputs, select
from ..model import Model, Series, entries_named
from ..status import Status
from ..task import STATUS, Settings, Variable, blank_answers
from . import variables
from .block import Block
from .gradients import Gradients
from .kernel_runner import (
    KernelRunner,
    pass_driver,
)
from .policy import Group, Policy
from .tuning import StepLimits, Tuning

# A judgement: the memory that every thread can have for the cases in hand.
_WORKING_BYTES = 32 << 20
# A judgement: this many cases at once hide the time that is spent in Python.
_MAX_CASES_AT_ONCE = 8192
# A judgement: fewer cases are taken where each may need its own mesh, of thousands of pieces.
_MAX_CASES_WITH_EVENTS = 512
# glibc returns freed memory to the system, to be faulted in again, until it has seen a block this
# large freed; see M_MMAP_THRESHOLD in mallopt(3). The faults would be a tenth of an optimum's time.
_LARGEST_REUSED_BYTES = 31 << 20
# A judgement: the shares of the horizon at which the first transient is looked for. They begin
# below the shortest piece that a mesh can have.
_EARLY_TIMES = 4.0 ** np.arange(-24, -2)


class Integration(ABC):
    """A task that runs a model through time, with one integrator."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        integrator: Integrator,
        tuning: Tuning,
        schedule: Mapping[str, Series] | None,
        is_adaptive: bool = False,
    ) -> None:
        """The controls follow the `schedule` or their baselines. With None, they are free."""
        variables.check_settings(settings)
        if (schedule is None or settings.gradients) and not integrator.has_reverse:
            raise ValueError("Optima and gradients need an integrator that has a reverse.")
        self.model, self.settings = model, settings
        self.integrator, self.tuning = integrator, tuning
        self._free, self._schedule, self._is_adaptive = schedule is None, schedule, is_adaptive
        self.limits: StepLimits = tuning.optimum_steps if self._free else tuning.simulation_steps
        self.diagnostics: tuple[Variable, ...] = variables.DIAGNOSTICS
        self.measured = variables.measured(model)
        self.kept, self.kept_adjoints = variables.kept_trajectories(
            model, settings.keep, self._free
        )
        self.times = np.array(settings.times, float)
        self.gradient_inputs = entries_named("gradients", settings.gradients, [*model.inputs])
        paths = [*self.kept.values(), *self.kept_adjoints.values()]
        self.variables: tuple[Variable, ...] = (STATUS, *self.measured, variables.STEPS, *paths)
        self.coordinates: Mapping[str, Array] = {"time": self.times} if paths else {}
        if settings.steps is None:
            self.variables += (variables.ERROR,)
        if self.gradient_inputs:
            self.variables += (variables.COST_GRADIENT,)
            self.coordinates = {**self.coordinates, "input": np.array(self.gradient_inputs, object)}

    @cached_property
    def system(self) -> System:
        return system_of(self.model, self._free, self._schedule or {})

    @property
    def begins_in_singles(self) -> bool:
        """Whether adaptive steps are chosen in single precision."""
        return False

    @cached_property
    def derived(self) -> Derived:
        # A trace lays an optimum's next mesh, so its last digits must not depend on what is kept.
        keeps = self._free or bool(self.kept)
        return derive(
            self.system, self.integrator, keeps, self._is_adaptive, self.begins_in_singles
        )

    @property
    def tracing(self) -> TracePass:
        return self.derived.tracing

    @property
    def objective(self) -> ObjectivePasses:
        return self.derived.objective

    @cached_property
    def objective_runner(self) -> KernelRunner:
        passes = self.objective
        counts = len(passes.terminal), len(passes.path)
        return KernelRunner(
            self.system, self.integrator, passes.packing, True, *counts, passes.rounding_row
        )

    @cached_property
    def can_be_implicit(self) -> bool:
        return can_factorise(self.system.rates, self.system.x, self.tuning.max_factor_products)

    @cached_property
    def gradients(self) -> Gradients:
        return Gradients(self.objective, self.objective_runner, self.gradient_inputs)

    def prepare(self) -> None:
        np.empty(_LARGEST_REUSED_BYTES, np.uint8)
        if self.gradient_inputs:
            pass_driver(self.objective.packing)
            self.gradients.prepare()

    def solve(self, inputs: Inputs, count: int) -> dict[str, Array]:
        """With the hidden input `MAX_EXPLICIT_STEPS`, a case that needs more ends as stiff."""
        return self._in_blocks(self._solve_block, inputs, count)

    def _in_blocks(
        self, solve_block: Callable[[Block], None], inputs: Inputs, count: int
    ) -> dict[str, Array]:
        answers = blank_answers(self, count)
        size = self._cases_at_once(inputs)
        with np.errstate(all="ignore"):
            for first in range(0, count, size):
                part = slice(first, first + size)
                block = self._block(select(inputs, part), select(answers, part))
                solve_block(block)
                self._blank_failures(block)
        return answers

    def _block(self, given: Inputs, answers: Mapping[str, Array]) -> Block:
        block, name = Block(self.system, given, answers), MAX_EXPLICIT_STEPS.name
        for_pieces = self.tuning.explicit_steps_per_piece * block.piece_counts
        block.set_input(name, given.get(name, np.inf) + for_pieces)
        return block

    def _cases_at_once(self, inputs: Inputs) -> int:
        rows = self._rows_by_case(inputs) + 3 * self.tracing.summary_rows
        rows += 4 * len(self.times) * (len(self.kept) + len(self.kept_adjoints))
        timeline, limit = self.system.timeline, _MAX_CASES_AT_ONCE
        if not timeline.is_plain:
            values = resolve_inputs(self.model, select(inputs, slice(1)))
            if any(np.ndim(values[name]) for name in timeline.inputs):
                limit = _MAX_CASES_WITH_EVENTS
        return int(np.clip(_WORKING_BYTES // (8 * rows), self.tracing.packing.width, limit))

    def _rows_by_case(self, inputs: Inputs) -> int:
        """The rows of constants that are held for each case."""
        return len(self.tracing.constants.rows)

    @abstractmethod
    def _solve_block(self, block: Block) -> None: ...

    def stable_steps(self, block: Block, controls: Sequence[Array]) -> Array:
        """For each case, the fewest steps at which the integrator is stable at the start."""
        rate = block.tabulated(self.derived.first_rate, **self._at_start(block, controls)).row(0)
        steps = rate * block.values["horizon"] / self.integrator.stability_limit
        return np.broadcast_to(np.nan_to_num(steps, nan=0, posinf=0), block.count)

    def first_decays(self, block: Block, controls: Sequence[Array]) -> Array:
        """For each case, the rate of its first transient times its horizon.

        A rate may be nil at the start and rise at once, so it is also taken a little way along.
        """
        x, decays = self.system.x, np.zeros(block.count)
        values = block.values | self._at_start(block, controls)
        starts = evaluate(self.system.leading_rows[: len(x)], values)
        values |= {state.name: start for state, start in zip(x, starts, strict=True)}
        slopes, horizon = evaluate(self.system.rates, values), values["horizon"]
        for share in _EARLY_TIMES:
            moved = {
                state.name: values[state.name] + share * horizon * slope
                for state, slope in zip(x, slopes, strict=True)
            }
            found = np.fmin(self.derived.fastest_rate(values | moved)[0] * horizon, 1 / share)
            decays = np.where(decays * share < 1, np.fmax(decays, found), decays)
        return decays

    def _at_start(self, block: Block, controls: Sequence[Array]) -> dict[str, Array]:
        """The time, the controls and the first piece's rows as a run begins."""
        system, values = self.system, {TIME.name: np.zeros(())}
        pieces = [] if system.timeline.is_plain else block.meshes.rows[block.meshes.of_case, 0].T
        for symbols, numbers in (system.u, controls), (system.timeline.row_symbols, pieces):
            values.update((node.name, each) for node, each in zip(symbols, numbers, strict=False))
        return values

    def first_level(self, block: Block, stable_steps: Array) -> Array:
        """By case, the steps to a piece of its first mesh."""
        steps = np.clip(stable_steps, self.limits.coarsest, self.limits.finest / 4)
        return shared_level(block.steps_per_piece(steps))

    def write_results(
        self, block: Block, group: Group, status: Array, summary: Array, steps: Array | None = None
    ) -> None:
        cases = group.cases if len(group) < block.count else slice(None)
        block.status[cases] = status
        block.answers[variables.STEPS.name][cases] = group.steps if steps is None else steps
        for variable, row in zip(self.measured, summary[FIRST_RESULT:], strict=False):
            block.answers[variable.name][cases] = row

    def write_trajectories(
        self, block: Block, cases: Array, kept: Mapping[int, Variable], samples: Array
    ) -> None:
        for column, variable in enumerate(kept.values()):
            block.answers[variable.name][cases] = samples[:, column]
        if kept:
            horizons = np.broadcast_to(block.values["horizon"], block.count)[cases, None, None]
            is_undefined = (self.times <= horizons) & ~np.isfinite(samples)
            _flag_undefined(block, cases[is_undefined.any(axis=(1, 2))])

    def write_gradients(
        self,
        block: Block,
        table: Array,
        group: Group,
        policy: Policy,
        by_bounds: Array | None = None,
    ) -> None:
        gradients = self.gradients(block, table, group, policy, by_bounds)
        block.answers[variables.COST_GRADIENT.name][group.cases] = np.where(
            np.isfinite(gradients), gradients, np.nan
        )

    def _blank_failures(self, block: Block) -> None:
        failed = block.status != Status.OK
        if not failed.any():
            return
        slacks = self.measured[len(self.measured) - len(self.model.constraints) :]
        for variable in self.variables:
            if variable in slacks:  # they say which constraint could not be met
                block.answers[variable.name][failed & (block.status != Status.INFEASIBLE)] = np.nan
            elif variable not in self.diagnostics:
                block.answers[variable.name][failed] = np.nan


def shared_level(steps: Array) -> Array:
    """Steps rounded up to a power of two or 1.5 times one, so that many cases share a count."""
    power = 1 << np.ceil(np.log2(steps)).astype(np.int64)
    return np.where(4 * steps <= 3 * power, 3 * power // 4, power)


def _flag_undefined(block: Block, cases: Array) -> None:
    block.status[cases[block.status[cases] == Status.OK]] = Status.NON_FINITE
