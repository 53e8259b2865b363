"""Simulation with each control at its baseline, or on a given schedule."""

import numpy as np

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.integrate.rk4 import RK4

from ..compiler.passes import FIRST_RESULT
from ..inputs import Array
from ..model import Model
from ..status import Status
from ..task import Settings
from . import variables
from .block import Block
from .doubling import FLOOR, JUMPING, KINKED, SMOOTH, Doubling
from .integration import Integration
from .policy import Group, Policy

# Judgements, as shares of a state's largest value. Under them, accuracy is absolute and not
# relative: for a kept state at a kept time, and for the final value of a state that is not kept.
_TRAJECTORY_FLOOR = 1e-3
_UNKEPT_STATE_FLOOR = 1e-1
# A judgement: coarse meshes can all step over a short visit to the far side of a jump.
_FEWEST_STEPS_WITH_JUMPS = 256


class Simulation(Integration):
    # Judgements: the most time that a case is worth, and a mesh that costs next to none.
    step_limit = 1 << 17
    fewest_steps = 16

    def __init__(self, model: Model, settings: Settings, integrator: Integrator = RK4) -> None:
        keys = variables.by_control("schedule", settings.schedule, model)
        schedule = {name: settings.schedule[key] for name, key in keys.items()}
        super().__init__(model, settings, integrator, False, schedule)

    def _solve_block(self, block: Block) -> None:
        table, cases = block.table(self.derived.trace_rows), block.pending
        if self.settings.steps is None:
            per_piece = self._double(block, table)
        else:
            per_piece = block.steps_per_piece(self.settings.steps)
            for group in block.groups(cases, per_piece[cases]):
                policy = Policy.without_controls(len(group))
                adjoint_matters = bool(self.gradient_inputs)
                summary, samples, _ = self.trace(table, group, policy, keeps=True, whole=False)
                status = self.fixed_step_status(table, group, policy, summary, adjoint_matters)
                self.file_results(block, group, status, summary)
                self.file_trajectories(block, group.cases, self.kept, samples)
        if self.gradient_inputs:
            table, cases = (
                block.table(self.derived.objective_rows),
                np.flatnonzero(block.status == Status.OK),
            )
            for group in block.groups(cases, per_piece[cases]):
                self.file_gradients(
                    block, table, group, Policy.without_controls(len(group), group.even_positions)
                )

    def _double(self, block: Block, table: Array) -> Array:
        """Double each case's steps until it is judged; return its last steps to a piece."""
        system = self.system
        jumps = system.jumps or system.output_jumps
        doubling = Doubling(
            block.count,
            self.settings.rtol,
            JUMPING if jumps else KINKED if system.has_kinks else SMOOTH,
            self.integrator,
        )
        per_piece = self.first_level(
            block,
            np.maximum(self.stable_steps(block, []), _FEWEST_STEPS_WITH_JUMPS if jumps else 0),
        )
        while len(cases := block.pending):
            cases = cases[per_piece[cases] == per_piece[cases].min()]
            for group in block.groups(cases, per_piece[cases]):
                self._level(block, table, group, doubling)
            per_piece[cases[block.status[cases] == Status.PENDING]] *= 2
        return per_piece

    def _level(self, block: Block, table: Array, group: Group, doubling: Doubling) -> None:
        summary, samples, _ = self.trace(
            table, group, Policy.without_controls(len(group)), keeps=True
        )
        error = doubling.error(group.cases, *self._checked(summary, samples))
        status = doubling.status(
            group.cases, summary, error, self.is_last_level(group), bool(self.gradient_inputs)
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
