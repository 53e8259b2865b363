"""The usual problem: each case of a block has a policy of its own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from episweep_kernels.integrate.frame import BACKWARD, FIRST_MULTIPLIER, PENALTY
from episweep_kernels.optimize.evolution import Merit
from episweep_kernels.optimize.search_state import RESIDUAL

from ..compiler.passes import FIRST_RESULT, MAX_EXPLICIT_STEPS, RTOL
from ..compiler.rounding import ROUNDING
from ..compiler.system import own_input
from ..compiler.table import Tabulator
from ..inputs import Array, Inputs, select
from ..model import suffixed
from ..runtime import variables
from ..runtime.block import Block
from ..runtime.doubling import sound_limits
from ..runtime.integration import Integration
from ..runtime.kernel_runner import KernelRunner, PassResults, Samples, address_of
from ..runtime.policy import Group, Policy
from .candidates import Verdict
from .decisions import decisions_of
from .problem import Budget, CaseData, Draws, Duals
from .shadow_prices import shadow_prices

NO_PENALTY = 1e-100
"""With this penalty, the objective is the plain Lagrangian at the multipliers."""
NO_SIZE = 1e-100
"""The size that a constraint's terms are expected to reach, until a run has shown it."""


class SeparateCases:
    """A `Problem`."""

    def __init__(self, task: Integration, block: Block) -> None:
        self.task, self.block = task, block
        self.passes, self.runner = task.objective, task.objective_runner
        self.result_count, self.slack_count = len(task.measured), len(task.model.constraints)
        self.firm_count = self.result_count - self.slack_count
        block.set_input(RTOL.name, np.array(task.settings.rtol))
        block.set_input(ROUNDING.name, np.zeros(()))
        for each in task.system.constraints:
            block.set_input(each.scale_name, np.full(block.count, NO_SIZE))
        baselines = Tabulator([own_input(each.name, "baseline") for each in task.model.controls])
        steps = task.settings.steps
        self.cases = CaseData(
            block.values,
            block.table(task.derived.objective_rows),
            block.table(baselines),
            Budget(block.count, task.tuning.max_work),
            np.broadcast_to(block.values.get(MAX_EXPLICIT_STEPS.name, np.inf), block.count),
            block.steps_per_piece(steps) if steps else np.zeros(block.count, np.int64),
        )
        self.draws = Draws(self.cases, self.runner, 1, None, self.passes.linear_limits)
        self._trace_table = block.table(task.derived.trace_rows)
        self._tracer = KernelRunner(task.system, task.integrator, task.tracing.packing)
        self.on_write: Callable[[Verdict], None] = lambda verdict: None
        """Is shown each verdict by which some case ends."""

    def tabulate(self, cases: Array) -> None:
        """Work out the kernels' constants again, once hidden inputs of these cases have changed."""
        self.cases.table[:, cases] = self.block.table(self.task.derived.objective_rows)[:, cases]
        self._trace_table[:, cases] = self.block.table(self.task.derived.trace_rows)[:, cases]

    def trace(self, group: Group, policy: Policy, profiled: bool = False) -> tuple[Array, Array]:
        run = self._trace(group, policy, [], profiled)
        return run.summary, run.profile

    def _trace(self, group: Group, policy: Policy, kept: list[int], profiled: bool) -> PassResults:
        tracing = self.task.tracing
        return self._tracer.run(
            [address_of(tracing.trace)],
            self._trace_table,
            group,
            policy,
            written_rows=tracing.written_rows,
            summary_rows=tracing.summary_rows,
            samples=Samples(self.task.times, kept, tracing.shown_count),
            profiled=profiled,
        )

    def evaluate(self, group: Group, policy: Policy) -> Array:
        forward, table = address_of(self.passes.forward), self.cases.table
        return self.runner.run([forward], table, group, policy, written_rows=BACKWARD).summary

    def evolve(self, group: Group, policy: Policy, populations: Array, *moves: Array) -> None:
        """A global search by traces. The kernels' `Evolution` says what the arrays are."""
        tracing, end = self.task.tracing, FIRST_RESULT + self.result_count
        slack_rows = np.arange(end - self.slack_count, end)
        size_offset = (tracing.summary_rows - FIRST_RESULT) // 2
        limits = sound_limits(self.task.integrator.stability_limit)
        merit = Merit(limits, FIRST_RESULT, slack_rows, size_offset)
        job = address_of(tracing.trace), merit, *moves, populations
        self._tracer.evolve(self._trace_table, group, policy, tracing.written_rows, job)

    def multipliers_of(self, duals: Duals) -> Array:
        return np.hstack(
            [np.ones((len(duals.weights), FIRST_MULTIPLIER)), duals.constraints[..., 0]]
        )

    def prices(self, group: Group, policy: Policy) -> Array:
        prices = shadow_prices(self.passes, group, policy, self.block.values)
        return np.array([prices[each.name] for each in self.task.model.constraints])

    def sensitivities(
        self, group: Group, policy: Policy, by_bounds: Array | None = None
    ) -> tuple[Array, Array]:
        """The derivatives `by_bounds` are each case's own, unless they are given."""
        task, values, parts = self.task, self.block.values, [np.empty((0, len(group)))]
        if task.model.constraints:
            parts.append(self.prices(group, policy))
        if task.gradient_inputs:
            plain = replace(policy, multipliers=policy.multipliers.copy())
            plain.multipliers[:, PENALTY] = NO_PENALTY
            parts.append(task.gradients(self.block, self.cases.table, group, plain, by_bounds).T)
        sizes = [*self.passes.sizes(values), *(values[name] for name in task.gradient_inputs)]
        own = [each[group.cases] if np.ndim(each) else np.full(len(group), each) for each in sizes]
        scales = np.abs(np.reshape(own, (-1, len(group))))
        return np.vstack(parts), np.where(scales > 0, scales, 1.0)

    def write(self, verdict: Verdict) -> None:
        found, rows, task = verdict.candidates, verdict.ended, self.task
        if not len(rows):
            return
        self.on_write(verdict)
        group = found.group[rows]
        task.write_results(self.block, group, verdict.status, verdict.summary)
        write_diagnostics(self.block, group.cases, self.cases, verdict)
        has_paths = task.kept or task.kept_adjoints or task.settings.carries_policy
        if task.model.constraints or has_paths or task.gradient_inputs:
            self.write_policy(group, found.policy[rows])
            self.withdraw(group.cases, verdict.is_unsettled)

    def withdraw(self, cases: Array, is_unsettled: Array) -> None:
        """Make NaN the prices and gradients that have not settled."""
        answers, constraints = self.block.answers, self.task.model.constraints
        if not len(is_unsettled):
            return
        is_unsettled = np.broadcast_to(is_unsettled, (len(is_unsettled), len(cases)))
        for each, rows in zip(constraints, is_unsettled, strict=False):
            answers[suffixed(each.name, "price")][cases[rows]] = np.nan
        inputs, rows = np.nonzero(is_unsettled[len(constraints) :])
        if len(rows):
            answers[variables.COST_GRADIENT.name][cases[rows], inputs] = np.nan

    def write_policy(self, group: Group, policy: Policy, by_bounds: Array | None = None) -> None:
        """Write all that follows from an optimum's policy: prices, trajectories and gradients.

        The derivatives `by_bounds` are each case's own, unless they are given.
        """
        task, block, cases, table = self.task, self.block, group.cases, self.cases.table
        # Singles round a bound, and so leave a control that rests on it a little way inside.
        for bound in task.system.bounds_in(table[:, cases]):
            bound = bound.T[..., None]
            np.copyto(policy.controls, bound, where=policy.controls == bound.astype(np.float32))
        if task.model.constraints:
            for each, price in zip(task.model.constraints, self.prices(group, policy), strict=True):
                block.answers[suffixed(each.name, "price")][cases] = price
        if task.settings.carries_policy:
            decisions = decisions_of(
                task.model.controls, select(block.values, cases), group, policy
            )
            block.answers[variables.DECISIONS.name][cases] = list(decisions)
        if task.kept:
            samples = self._trace(group, policy, list(task.kept), False).samples
            self._snap_to_bounds(select(block.values, cases), samples)
            task.write_trajectories(block, cases, task.kept, samples)
        policy.multipliers[:, PENALTY] = NO_PENALTY
        if task.kept_adjoints:
            adjoints = self.passes.adjoints
            run = self.runner.run(
                [address_of(self.passes.forward), address_of(adjoints)],
                table,
                group,
                policy,
                written_rows=BACKWARD + adjoints.summary_rows,
                samples=Samples(task.times, list(task.kept_adjoints), adjoints.sample_rows),
            )
            task.write_trajectories(block, cases, task.kept_adjoints, run.samples)
        if task.gradient_inputs:
            task.write_gradients(block, table, group, policy, by_bounds)

    def _snap_to_bounds(self, values: Inputs, samples: Array) -> None:
        """Undo the last digit's worth by which interpolation can carry a control past a bound."""
        model = self.task.model
        controls = dict(enumerate(model.controls, len(model.states)))
        for row, path in zip(self.task.kept, samples.swapaxes(0, 1), strict=True):
            for end in ("min", "max") if row in controls else ():
                bound = np.reshape(values[suffixed(controls[row].name, end)], (-1, 1))
                np.copyto(path, bound, where=np.abs(path - bound) < 1e-13 * (1e-3 + np.abs(path)))


def write_diagnostics(block: Block, rows: Array | slice, data: CaseData, verdict: Verdict) -> None:
    """Write how the cases that have ended were solved, into these rows of a block's answers."""
    answers, cases = block.answers, verdict.candidates.cases[verdict.ended]
    answers[variables.RESIDUAL.name][rows] = verdict.candidates.report[RESIDUAL, verdict.ended]
    answers[variables.PASSES.name][rows] = data.budget.passes[cases]
    answers[variables.START_SPREAD.name][rows] = data.start_spread[cases]
    if variables.STALLED_COST.name in answers:
        answers[variables.STALLED_COST.name][rows] = data.stalled_cost[cases]
    if variables.ERROR.name in answers:
        answers[variables.ERROR.name][rows] = verdict.error
