"""The problem whose one case is all the cases of a block, as draws that share a policy.

This is the sample average approximation. The results of that case are the objective and those of
every draw, so that each is held to `rtol`.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from episweep_kernels.integrate import frame

from ..compiler.passes import DEFINED, FIRST_RESULT, PEAK, STIFFNESS
from ..inputs import Array, select
from ..runtime import variables
from ..runtime.doubling import plain_status, results_in
from ..runtime.policy import Group, Policy
from ..status import Status
from .candidates import Verdict
from .problem import Budget, CaseData, Draws, Duals, in_parts, slacks_in
from .scaling import PEAK_HALF
from .separate_cases import NO_PENALTY, SeparateCases, write_diagnostics
from .sqp.linear_rows import shared_limits
from .sqp.runs import tail_weights
from .traits import Traits

# A draw outside the tail keeps this weight, since its multipliers are divided by its weight.
_MIN_WEIGHT = 1e-12


def objective_of(costs: Array, risk: float | None) -> Array:
    """Along the first axis: the mean, or that of the dearest 1 - `risk`, a part of one included."""
    return (tail_weights(costs.T, risk) * costs.T).sum(axis=-1).T


class SharedPolicy:
    """A `Problem`. Its case has the mesh of the first draw, which all the draws share."""

    def __init__(self, draws: SeparateCases, traits: Traits, group: Group) -> None:
        """The `group` has every draw, and their constraints must have been scaled on it."""
        self._draws, self._all, self._risk = draws, group, traits.settings.risk or None
        model, own, count = draws.task.model, draws.cases, len(group)
        self._is_cap = [each.name == PEAK for each in model.controls]
        self._is_peak = np.array([each.name == PEAK for each in model.constraints], bool)
        self.passes, self.firm_count = draws.passes, draws.firm_count
        self.result_count = self.firm_count + count * draws.result_count
        self.slack_count = count * draws.slack_count

        self.draws = Draws(own, draws.runner, count, self._risk, self.passes.linear_limits)
        self.draws = replace(self.draws, linear=shared_limits(self.draws, group))
        # A policy's multipliers are those of the bounds, the draws' weights, and then each
        # constraint's in every draw.
        self._bounds = frame.FIRST_MULTIPLIER + np.arange(2 * len(model.controls))
        self._first_weight = frame.FIRST_MULTIPLIER + len(self._bounds)
        terminal_count = len(self._bounds) + count * (1 + draws.runner.terminal_count)
        path_count = count * draws.runner.path_count
        self.runner = replace(draws.runner, terminal_count=terminal_count, path_count=path_count)

        self.cases = CaseData(
            select(own.inputs, slice(1)),
            own.table[:, :1].copy(),
            own.baselines[:, :1],
            Budget(1, traits.tuning.max_work),
            own.max_explicit_steps[:1],
            own.final_steps[:1],
            own.densities,
        )
        self.cases.baseline_cost[:] = objective_of(own.baseline_cost, self._risk)
        self.cases.cost_scale[:] = own.cost_scale.mean()
        lower, upper = self.passes.system.bounds_in(self.cases.table)
        lows, highs = self.passes.system.bounds_in(own.table)
        lower[:, 0], upper[:, 0] = lows.max(axis=1), highs.min(axis=1)
        self.has_room = bool((lower <= upper).all())
        """Whether any control lies within the bounds of every draw."""

    def _in_parts(self, group: Group) -> list[Group]:
        """The draws on a group's mesh, in parts of bounded memory."""
        every = self._all.with_steps(group.steps_per_piece)
        return [every[rows] for rows in in_parts(self._draws, every)]

    def _traces(self, group: Group, policy: Policy, profiled: bool = False) -> tuple[Array, Array]:
        """For a policy of one row: each draw's summary, and the profile of all."""
        summaries, whole = [], np.zeros((frame.PROFILE_ROWS, 1, group.nodes))
        for part in self._in_parts(group):
            controls = policy.controls.repeat(len(part), axis=0)
            own = Policy(policy.positions, controls, np.ones((len(part), frame.FIRST_MULTIPLIER)))
            summary, profile = self._draws.trace(part, own, profiled)
            summaries.append(summary)
            if profiled:
                stiffness = np.vstack([whole[frame.STIFFNESS], profile[frame.STIFFNESS]])
                whole[frame.STIFFNESS] = np.fmax.reduce(stiffness)
                whole[frame.BEND] += profile[frame.BEND].sum(axis=0)
        return np.hstack(summaries), whole

    def _pooled(self, summary: Array) -> Array:
        """The draws' summaries as one: the worst of each sign of trouble; then the objective, the
        mean of each output, and the results of every draw; and then the sizes of those."""
        signs = np.fmax.reduce(summary[:FIRST_RESULT], axis=1)
        signs[DEFINED] = summary[DEFINED].min()
        results, sizes = results_in(summary)
        # The trace's cap on a peak is not the one that the draw had.
        slacks_in(self._draws, summary)[0][self._is_peak] = 0.0
        means, mean_sizes = (each[: self.firm_count].mean(axis=1) for each in (results, sizes))
        means[0] = objective_of(results[0], self._risk)
        return np.r_[signs, means, results.ravel(), mean_sizes, sizes.ravel()]

    def trace(self, group: Group, policy: Policy, profiled: bool = False) -> tuple[Array, Array]:
        runs = [self._traces(group, policy[row : row + 1], profiled) for row in range(len(group))]
        summaries, profiles = zip(*runs, strict=True)
        return np.column_stack([self._pooled(each) for each in summaries]), np.hstack(profiles)

    def evolve(self, group: Group, policy: Policy, populations: Array, *moves: Array) -> None:
        """The first draw stands for them all."""
        self._draws.evolve(group, policy, populations, *moves)

    def multipliers_of(self, duals: Duals) -> Array:
        count = len(duals.weights)
        header = np.ones((count, frame.FIRST_MULTIPLIER))
        parts = header, duals.bounds, duals.weights, duals.constraints
        return np.hstack([each.reshape(count, -1) for each in parts])

    def _weights(self, policy: Policy) -> Array:
        """For a policy of one row: what each draw's cost counts for. They add up to one."""
        return np.fmax(policy.multipliers[0, self._first_weight :][: len(self._all)], _MIN_WEIGHT)

    def _by_draw(self, policy: Policy, draws: Array, weights: Array) -> Policy:
        """A policy of one row, for some draws. Their multipliers are for a unit of `weights`."""
        own = policy.multipliers[0, self._first_weight :].reshape(-1, len(self._all))[1:, draws]
        header = np.ones((len(draws), frame.FIRST_MULTIPLIER))
        header[:, frame.PENALTY] = NO_PENALTY
        multipliers = np.hstack([header, (own / weights[draws]).T])
        return Policy(policy.positions, policy.controls.repeat(len(draws), axis=0), multipliers)

    def evaluate(self, group: Group, policy: Policy) -> Array:
        """The Lagrangian at the policy's weights and multipliers, with no penalty."""
        sums = np.zeros((frame.BACKWARD, len(group)))
        for row, part in product(range(len(group)), self._in_parts(group)):
            weights = self._weights(policy[row : row + 1])
            own = self._by_draw(policy[row : row + 1], part.cases, weights)
            sums[:, row] += (self._draws.evaluate(part, own) * weights[part.cases]).sum(axis=1)
        return sums

    def prices(self, group: Group, policy: Policy) -> Array:
        count = len(self._all)
        prices = np.empty((self._draws.slack_count, count, len(group)))
        for row, part in product(range(len(group)), self._in_parts(group)):
            own = self._by_draw(policy[row : row + 1], part.cases, np.ones(count))
            prices[:, part.cases, row] = self._draws.prices(part, own)
        return prices.reshape(-1, len(group))

    def sensitivities(self, group: Group, policy: Policy) -> tuple[Array, Array]:
        columns = []
        for row in range(len(group)):
            weights, sums = self._weights(policy[row : row + 1]), 0.0
            for part, own, by_bounds in self._for_each_draw(group, policy[row : row + 1]):
                found = np.array(self._draws.sensitivities(part, own, by_bounds))
                sums += (found * weights[part.cases]).sum(axis=2)
            columns.append(sums)
        values, scales = np.stack(columns, axis=2)
        return values, scales

    def _for_each_draw(
        self, group: Group, policy: Policy
    ) -> Iterator[tuple[Group, Policy, Array | None]]:
        """In parts: one policy as each draw's optimum, with its derivatives by the bounds."""
        weights, parts, by_bounds = self._weights(policy), self._in_parts(group), None
        if self._draws.task.gradient_inputs:
            # An input that moves the mesh must move it for all the draws at once.
            parts = [replace(parts[0], cases=self._all.cases)]
            by_bounds = self._by_bounds(policy) / (weights * len(weights))
        for part in parts:
            own = self._by_draw(policy, part.cases, weights)
            if self._is_peak.any():  # each draw's cap comes down to its own peak
                room = slacks_in(self._draws, self._draws.trace(part, own)[0])[0][-1]
                own.controls[:, self._is_cap] += (
                    room / self._draws.block.values[PEAK_HALF][part.cases]
                )[:, None, None]
            yield part, own, by_bounds

    def write(self, verdict: Verdict) -> None:
        """Every draw gets the case's status. If that is a failure, `OWN_STATUS` says whose it
        is."""
        if not len(verdict.ended):
            return
        draws, block = self._draws, self._draws.block
        found, status = verdict.candidates[verdict.ended], verdict.status[0]
        summary, weights = self._traces(found.group, found.policy)[0], self._weights(found.policy)
        write_diagnostics(block, slice(None), self.cases, verdict)
        block.answers[variables.WEIGHT.name][:] = weights * len(weights)
        if status != Status.OK and (is_at_fault := self._at_fault(summary, status)).any():
            block.answers[variables.OWN_STATUS.name][~is_at_fault] = Status.OK
        for part, policy, by_bounds in self._for_each_draw(found.group, found.policy):
            draws.task.write_results(block, part, status, summary[:, part.cases])
            draws.write_policy(part, policy, by_bounds)
        draws.withdraw(self._all.cases, verdict.is_unsettled)

    def _at_fault(self, summary: Array, status: int) -> Array:
        if status == Status.INFEASIBLE:
            slacks, sizes = slacks_in(self._draws, summary)
            return (slacks < -self._draws.task.settings.rtol * sizes)[~self._is_peak].any(axis=0)
        if status == Status.STIFF:
            return summary[STIFFNESS] > summary[STIFFNESS].max() / 2
        return plain_status(summary, adjoint_matters=True) == status

    def _by_bounds(self, policy: Policy) -> Array:
        """The objective's derivative by each bound, as a mean over the draws that set it."""
        system, table = self.passes.system, self.cases.table
        shared, own = (
            np.vstack(system.bounds_in(each)) for each in (table, self._draws.cases.table)
        )
        sets_it = own == shared
        shares = sets_it / np.maximum(sets_it.mean(axis=1, keepdims=True), 1e-300)
        return policy.multipliers[0, self._bounds, None] * shares
