"""Simulation with each control at its baseline, or on a given schedule."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np

from episweep_kernels.integrate.frame import BEYOND_SINGLES, TOO_STIFF
from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.integrate.rk4 import RK4
from episweep_kernels.integrate.rk5 import RK5
from episweep_kernels.integrate.stepsize import LONGEST_STEP, UNDERFLOW_IN_SINGLES

from ..compiler.passes import (
    FIRST_RESULT,
    MAX_EXPLICIT_STEPS,
    NEGATIVITY,
    STEEPNESS,
    STEP_TOLERANCE,
    STIFFNESS,
)
from ..compiler.table import Table
from ..compiler.timeline import MAX_STEP
from ..inputs import Array, Inputs, changed_inputs
from ..model import Model, Series
from ..runtime import variables
from ..runtime.block import Block
from ..runtime.doubling import (
    FLOOR,
    JUMPING,
    KINKED,
    SMOOTH,
    Convergence,
    Judge,
    allowing_for_events,
    is_endless,
    is_finest,
    plain_status,
    relative_change,
    results_in,
)
from ..runtime.integration import Integration
from ..runtime.policy import Group, Policy
from ..runtime.restarts import careful_steps, explicit_again, implicit_method
from ..runtime.tuning import DEFAULT_TUNING, Tuning
from ..status import Status
from ..task import TRAJECTORY_FLOOR, Settings
from .meshes import adaptive_meshes, even_meshes
from .runner import Level, LevelRunner

RESTARTS = (careful_steps, explicit_again, implicit_method)
"""The rules by which a simulation is run again."""

# A judgement: the same as `TRAJECTORY_FLOOR`, for the final value of a state that is not kept.
_UNKEPT_STATE_FLOOR = 1e-1
# A judgement: halved steps keep at most this power of the factor by which a decay falls too far.
_SHORTFALL_POWER = 1 / 4
# A judgement: cases that need fewer stable steps than this are alike enough to share lanes.
_FEW_STEPS = 64
# A judgement: the share of a schedule's span by which a firing may follow the time listed for it.
_JUST_AFTER = 1e-6


def _next_listed(series: Series) -> Series:
    """A schedule as firings read it: each takes the value listed at its own time, or the next."""
    times = np.array(series.times)
    ends = times[:-1] + np.minimum(_JUST_AFTER * np.abs(times).max(), np.diff(times) / 2)
    return Series((float(times[0]), *ends.tolist()), series.values, "step")


def _short_of(results: Array, coarser: Array) -> Array:
    """The coarser results, moved further off wherever they are only a fraction of these.

    Long steps can let a state fall too far. Both levels may then be under its floor, and the finer
    one may still lack some root of the factor by which the coarser falls short of it.
    """
    is_short = 2 * np.abs(coarser) < np.abs(results)
    if not is_short.any():
        return coarser
    own, moved = results[is_short], coarser.copy()
    factor = np.minimum(np.abs(own / coarser[is_short]), 1 / UNDERFLOW_IN_SINGLES)
    moved[is_short] = own - (own - coarser[is_short]) * factor**_SHORTFALL_POWER
    return moved


class Simulation(Integration):
    """Runs each case on ever finer meshes, until its results hold to `rtol`."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        integrator: Integrator = RK4,
        tuning: Tuning = DEFAULT_TUNING,
        even: bool = False,
    ) -> None:
        """If the steps are to be `even`, a result's `steps` serve as a setting for nearby cases."""
        keys = variables.by_control("schedule", settings.schedule, model)
        schedule = {name: settings.schedule[key] for name, key in keys.items()}
        for name in (each.name for each in model.controls if each.per_firing):
            if name in schedule and schedule[name].interpolation == "linear":
                schedule[name] = _next_listed(schedule[name])
        # The adjoint walks back over a mesh of a shape that all lanes share. Even steps are the
        # quickest way to such a mesh, but a stiff case cannot do without adaptive ones.
        is_even = (even or settings.gradients) and not integrator.is_implicit
        is_adaptive = settings.steps is None and not is_even
        super().__init__(model, settings, integrator, tuning, schedule, is_adaptive)
        self._judge = Judge(settings.rtol, integrator.stability_limit, bool(self.gradient_inputs))

    @cached_property
    def runner(self) -> LevelRunner:
        return LevelRunner(self.tracing, list(self.kept), self.times, self.limits.finest)

    @property
    def begins_in_singles(self) -> bool:
        is_loose = self.settings.rtol >= self.tuning.singles_rtol
        is_quick = self._is_adaptive and self.integrator is RK5
        return is_quick and is_loose and not self.system.events.hidden

    def prepare(self) -> None:
        super().prepare()
        self.runner.addresses()

    def _block(self, given: Inputs, answers: Mapping[str, Array]) -> Block:
        limit = {MAX_STEP: LONGEST_STEP} if self._is_adaptive else {}
        return super()._block({**given, **limit}, answers)

    def _rows_by_case(self, inputs: Inputs) -> int:
        swept = {name: value for name, value in inputs.items() if np.ndim(value)}
        return self.derived.trace_rows.count_reached(changed_inputs(self.model, swept))

    def _solve_block(self, block: Block) -> None:
        power = self.integrator.error_order / self.integrator.order
        tolerance = self.integrator.step_tolerance * self.settings.rtol**power
        block.set_input(STEP_TOLERANCE.name, np.array(tolerance))
        table, cases = block.tabulated(self.derived.trace_rows), block.pending
        if self.settings.steps is None:
            steps = self.stable_steps(block, [])
            is_stiff = self._is_plainly_stiff(block, cases, steps[cases])
            block.status[cases[is_stiff]], cases = Status.STIFF, cases[~is_stiff]
            for group in block.groups(cases, self._first_level(block, steps)[cases]):
                self._double(block, table, group.with_steps(1) if self._is_adaptive else group)
        else:
            for group in block.groups(cases, block.steps_per_piece(self.settings.steps)[cases]):
                self._run_on_fixed_steps(block, table, group)
        if self.gradient_inputs:
            constants = block.table(self.derived.objective_rows)
            cases = np.flatnonzero(block.status == Status.OK)
            if self._is_adaptive:
                room = self.limits.finest // 4
                meshes = adaptive_meshes(block, cases, partial(self.runner.run, table, marks=room))
            else:
                meshes = even_meshes(block, cases)
            for group, positions in meshes:
                policy = Policy.without_controls(len(group), positions)
                self.write_gradients(block, constants, group, policy)

    def _is_plainly_stiff(self, block: Block, cases: Array, steps: Array) -> Array:
        return steps > self.tuning.plainly_stiff * block.values[MAX_EXPLICIT_STEPS.name][cases]

    def _run_on_fixed_steps(self, block: Block, table: Table, group: Group) -> None:
        policy = Policy.without_controls(len(group))
        (run,) = self.runner.run(table, group, summary_rows=FIRST_RESULT + len(self.measured))
        status = self._judge.status_on_fixed_steps(
            lambda suspects, _: self.runner.run(table, suspects)[0].summary,
            group,
            policy,
            run.summary,
            len(self.measured),
        )
        self.write_results(block, group, status, run.summary)
        self.write_trajectories(block, group.cases, self.kept, run.samples)

    def _first_level(self, block: Block, steps: Array) -> Array:
        """For each case, its first steps to a piece. Adaptive cases are only sorted by this, so
        that a stiff one does not hold up the lanes of mild ones."""
        if self._is_adaptive:
            return np.frexp(np.maximum(steps, _FEW_STEPS))[1]
        return self.first_level(block, steps)

    def _convergence(self) -> tuple[Convergence, Convergence]:
        """How a case's results settle; and how they do if it has met a steep turn."""
        system = self.system
        # A peak's time has a lower order than the rest, and its error varies with its place in a
        # step.
        is_erratic = any(each.kind == "peak_time" for each in self.model.outputs)
        # An implicit method loses order in a state that is quasi-steady.
        is_slow = is_erratic or system.has_singularities or self.integrator.is_implicit
        # Steps that end at a jump or a kink do not all halve alike.
        usual = KINKED if is_slow or system.has_kinks else SMOOTH
        if self._is_adaptive and not is_erratic:
            usual = usual.adaptive()
        # Coarse steps meet a steep turn as they would a kink. A root that a guard lets reach zero
        # rises with an infinite slope, so they meet that as they would a jump.
        steep = JUMPING if system.has_singularities and system.has_kinks else KINKED
        return usual.at_order(self.integrator.order), steep

    def _double(self, block: Block, table: Table, group: Group) -> None:
        """Double each case's steps until it is judged. The first two levels are run together.

        A case that singles have lost is left pending, for `careful_steps`.
        """
        usual, steep = self._convergence()
        coarser, run = self.runner.run(table, group, levels=2)
        change, earlier_change = self._change(run, coarser), np.full(len(group), np.nan)
        is_lost = self._is_lost(run, coarser, change)
        lost, group, is_steep = group.cases[is_lost], group.halved(), run.has_refused_steps
        while True:
            error = usual.error(change, earlier_change)
            if is_steep.any():
                slower = np.maximum(error, steep.error(change, earlier_change))
                error = np.where(is_steep, slower, error)
            error = allowing_for_events(error, change, earlier_change, run.summary)
            steps = run.spans * group.steps_per_piece
            if self.tracing.adapts_each_level:
                steps = run.spans
                error[steps >= self.runner.max_spans(group) * group.piece_count] = np.inf
            is_pending = self._judge_level(block, group, run, steps, error, coarser)
            going = np.flatnonzero(is_pending & ~is_lost)
            if not len(going):
                break
            coarser = run._replace(summary=run.summary[:, going], samples=run.samples[going])
            group, earlier_change = group[going].halved(), change[going]
            is_steep, is_lost = is_steep[going], is_lost[going]
            (run,) = self.runner.run(table, group)
            change = self._change(run, coarser)
        block.status[lost] = Status.PENDING

    def _is_lost(self, run: Level, in_singles: Level, change: Array) -> Array:
        """Whether the level in singles has missed so much that its steps may not suit the case.

        A state that underflows stays at zero, where the true one may start another outbreak.
        """
        if not self.tracing.in_singles:
            return np.zeros(len(change), bool)
        finals = slice(len(self.measured), None)
        rough, exact = (results_in(each.summary)[0][finals] for each in (in_singles, run))
        has_vanished = ((np.abs(rough) < UNDERFLOW_IN_SINGLES) & (exact != 0)).any(axis=0)
        is_far = ~(change <= self.tuning.max_change_from_singles)
        is_far |= run.summary[STEEPNESS] > self.tuning.max_steepness_in_singles
        return (run.given_up == BEYOND_SINGLES) | ((run.given_up == 0) & (has_vanished | is_far))

    def _judge_level(
        self, block: Block, group: Group, run: Level, steps: Array, error: Array, coarser: Level
    ) -> Array:
        """Write the answers of one level, and return whether each case needs a finer one."""
        summary, is_stiff = run.summary, run.given_up == TOO_STIFF
        has_endless_events = is_endless(summary, self._judge.adjoint_matters)
        is_last = is_finest(group, steps, self.limits.finest, has_endless_events)
        status = self._judge.status(summary, error, coarser.summary[NEGATIVITY], is_last)
        if not self._is_adaptive:
            is_stiff = summary[STIFFNESS] > self.integrator.stability_limit
            # Steps that break up between two looks at the rates leave no other sign.
            is_stiff |= np.isin(plain_status(summary, False), [Status.NON_FINITE, Status.NEGATIVE])
            is_stiff &= self._is_plainly_stiff(block, group.cases, steps)
            is_stiff &= status == Status.PENDING
        status[is_stiff] = Status.STIFF
        # The cases that go on are written too, which is quicker than picking out the rest.
        self.write_results(block, group, status, summary, steps)
        block.answers[variables.ERROR.name][group.cases] = error
        self.write_trajectories(block, group.cases, self.kept, run.samples)
        return status == Status.PENDING

    def _change(self, run: Level, coarser: Level) -> Array:
        """By case, the largest relative change in all that must settle: the results, the final
        states, and the kept states at every kept time."""
        results, sizes = results_in(run.summary)
        floors = self._floors(results, sizes)
        rough = results_in(coarser.summary)[0]
        change = relative_change(results, _short_of(results, rough), floors)
        for column, row in enumerate(row for row in self.kept if row < len(self.model.states)):
            path, floor = run.samples[:, column], TRAJECTORY_FLOOR * sizes[len(self.measured) + row]
            moves = np.abs(path - coarser.samples[:, column])
            moves /= np.maximum(np.abs(path), floor[:, None] + 1e-300)
            # Past a case's horizon, both levels have NaN.
            change = np.maximum(change, np.fmax.reduce(moves, axis=1, initial=0))
        return change

    def _floors(self, results: Array, sizes: Array) -> Array:
        """Under these sizes, the results and the final states are held to absolute errors."""
        first_state = len(self.measured)
        first_slack = first_state - len(self.model.constraints)
        shares = np.full((len(sizes), 1), FLOOR)
        shares[first_slack:first_state], shares[first_state:] = 1.0, _UNKEPT_STATE_FLOOR
        shares[first_state:][[row for row in self.kept if row < len(self.model.states)]] = FLOOR
        return sizes * shares


def first_adaptive(task_for: Callable[[Integrator], Integration]) -> Integration:
    """The task that an adaptive simulation begins with.

    Where every level must lay its own steps, long ones gain nothing, and find peaks less surely.
    """
    quick = task_for(RK5)
    return task_for(RK4) if quick.system.has_sudden_turns and not quick.begins_in_singles else quick
