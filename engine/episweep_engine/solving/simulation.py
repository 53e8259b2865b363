"""Simulation with each control at its baseline, or on a given schedule."""

import numpy as np

from ..compiler.passes import FIRST_RESULT
from ..inputs import Array
from ..model import Model
from ..status import Status
from ..task import Settings
from . import variables
from .block import Block
from .integration import Integration
from .ladder import FLOOR, JUMPING, KINKED, SMOOTH, Ladder, fixed_step_status
from .runs import Group, Policy

# A small model waits on latency unless two registers of cases run side by side.
_MOST_STATES_FOR_DOUBLE_WIDTH = 8
_TRAJECTORY_FLOOR = 1e-3
_UNKEPT_STATE_FLOOR = 1e-1


class Simulation(Integration):
    step_limit = 1 << 17
    fewest_steps = 16

    def __init__(self, model: Model, settings: Settings) -> None:
        keys = variables.by_control("schedule", settings.schedule, model)
        super().__init__(
            model, settings, False, {name: settings.schedule[keys[name]] for name in keys}
        )
        if len(model.states) <= _MOST_STATES_FOR_DOUBLE_WIDTH:
            self.width *= 2

    def _solve_block(self, block: Block) -> None:
        table, cases = block.table(self.trace_rows), block.pending
        if self.settings.steps is None:
            splits = self._climb(block, table)
        else:
            splits = block.splits_for(self.settings.steps)
            for group in block.groups(cases, splits[cases]):
                summary, samples = self.trace(
                    table, group, Policy.without_controls(len(group)), keeps=True
                )
                status = fixed_step_status(summary, bool(self.gradient_inputs))
                self.file_results(block, group, status, summary)
                self.file_trajectories(block, group.cases, self.kept, samples)
        if self.gradient_inputs:
            table, cases = (
                block.table(self.objective_rows),
                np.flatnonzero(block.status == Status.OK),
            )
            for group in block.groups(cases, splits[cases]):
                self.file_gradients(
                    block, table, group, Policy.without_controls(len(group), group.even_marks)
                )

    def _climb(self, block: Block, table: Array) -> Array:
        """Double each case's steps until it is judged; return the splits at which they ended."""
        system = self.system
        jumps = system.jumps or system.output_jumps
        ladder = Ladder(
            block.count,
            self.settings.rtol,
            JUMPING if jumps else KINKED if system.has_kinks else SMOOTH,
        )
        splits = self.first_splits(
            block, np.maximum(self.stable_steps(block, []), 256 if jumps else 0)
        )
        while len(cases := block.pending):
            cases = cases[splits[cases] == splits[cases].min()]
            for group in block.groups(cases, splits[cases]):
                self._rung(block, table, group, ladder)
            splits[cases[block.status[cases] == Status.PENDING]] *= 2
        return splits

    def _rung(self, block: Block, table: Array, group: Group, ladder: Ladder) -> None:
        summary, samples = self.trace(table, group, Policy.without_controls(len(group)), keeps=True)
        error = ladder.error(group.cases, *self._checked(summary, samples))
        status = ladder.status(
            group.cases, summary, error, self.is_last_rung(group), bool(self.gradient_inputs)
        )
        ended = np.flatnonzero(status != Status.PENDING)
        if len(ended):
            self.file_results(
                block,
                group[ended],
                status[ended],
                summary[: FIRST_RESULT + len(self.measured), ended],
            )
            block.answers[variables.ERROR.name][group.cases[ended]] = error[ended]
            self.file_trajectories(block, group.cases[ended], self.kept, samples[ended])

    def _checked(self, summary: Array, samples: Array) -> tuple[Array, Array]:
        """Everything that must settle, and its floors: the results, the final states, and the
        kept states at every kept time."""
        results, sizes = np.split(summary[FIRST_RESULT:], 2)
        first_slack, first_state = (
            len(self.measured) - len(self.model.constraints),
            len(self.measured),
        )
        states = [row for row in self.kept if row < len(self.model.states)]
        shares = np.full((len(sizes), 1), FLOOR)
        shares[first_slack:first_state], shares[first_state:] = 1.0, _UNKEPT_STATE_FLOOR
        shares[first_state:][states] = FLOOR
        if not states:
            return results, sizes * shares
        paths = np.nan_to_num(samples[:, : len(states)]).reshape(len(samples), -1).T
        path_floors = np.repeat(sizes[first_state:][states], len(self.times), axis=0)
        return np.vstack([results, paths]), np.vstack(
            [sizes * shares, path_floors * _TRAJECTORY_FLOOR]
        )
