"""Simulation with each control at its baseline, or on a given schedule."""

from dataclasses import replace

import numpy as np

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.integrate.rk4 import RK4

from ..compiler.passes import STEP_TOLERANCE
from ..inputs import Array
from ..model import Model
from ..status import Status
from ..task import Settings
from . import variables
from .block import Block
from .doubling import FLOOR, JUMPING, KINKED, SMOOTH, Doubling, results_in
from .integration import Integration
from .policy import Group, Policy

# Judgements, as shares of a state's largest value. Under them, accuracy is absolute and not
# relative: for a kept state at a kept time, and for the final value of a state that is not kept.
_TRAJECTORY_FLOOR = 1e-3
_UNKEPT_STATE_FLOOR = 1e-1
# A judgement: coarse meshes can all step over a short visit to the far side of a jump.
_FEWEST_STEPS_WITH_JUMPS = 256
# By trial, so that most cases settle on their second level. A paced step's estimate is of third
# order, and is held to this multiple of the matching power of rtol.
_STEP_TOLERANCE = 1.5
# A judgement: cases that need fewer stable steps than this are alike enough to share lanes.
_FEW_STEPS = 64


class Simulation(Integration):
    # Judgements: the most time that a case is worth, and a mesh that costs next to none.
    step_limit = 1 << 17
    fewest_steps = 16

    def __init__(
        self, model: Model, settings: Settings, integrator: Integrator = RK4, even: bool = False
    ) -> None:
        """If the steps are to be `even`, a result's `steps` serve as a setting for nearby cases."""
        keys = variables.by_control("schedule", settings.schedule, model)
        schedule = {name: settings.schedule[key] for name, key in keys.items()}
        # The adjoint walks back over a mesh that all lanes share.
        paces = settings.steps is None and not (even or settings.gradients)
        super().__init__(model, settings, integrator, False, schedule, paces)

    def _solve_block(self, block: Block) -> None:
        order, rtol = self.integrator.order, self.settings.rtol
        block.values[STEP_TOLERANCE.name] = np.array(_STEP_TOLERANCE * rtol ** (3 / order))
        table, cases = block.table(self.derived.trace_rows), block.pending
        if self.settings.steps is None:
            for group in block.groups(cases, self._first_level(block)[cases]):
                first = replace(group, steps_per_piece=1) if self.derived.is_paced else group
                self._double(block, table, first)
        else:
            for group in block.groups(cases, block.steps_per_piece(self.settings.steps)[cases]):
                policy = Policy.without_controls(len(group))
                adjoint_matters = bool(self.gradient_inputs)
                summary, samples, *_ = self.trace(table, group, policy, keeps=True, whole=False)
                status = self.fixed_step_status(table, group, policy, summary, adjoint_matters)
                self.file_results(block, group, status, summary)
                self.file_trajectories(block, group.cases, self.kept, samples)
        if self.gradient_inputs:
            table = block.table(self.derived.objective_rows)
            cases = np.flatnonzero(block.status == Status.OK)
            pieces = block.meshes.piece_count[block.meshes.of_case[cases]]
            for group in block.groups(cases, block.answers[variables.STEPS.name][cases] // pieces):
                policy = Policy.without_controls(len(group), group.even_positions)
                self.file_gradients(block, table, group, policy)

    def _first_level(self, block: Block) -> Array:
        """For each case, its first steps to a piece. Paced cases are only sorted by it, so that a
        stiff one does not hold up the lanes of mild ones."""
        steps, system = self.stable_steps(block, []), self.system
        if self.derived.is_paced:
            return np.frexp(np.maximum(steps, _FEW_STEPS))[1]
        jumps = system.jumps or system.output_jumps
        return self.first_level(block, np.maximum(steps, _FEWEST_STEPS_WITH_JUMPS if jumps else 0))

    def _double(self, block: Block, table: Array, group: Group) -> None:
        """Double each case's steps until it is judged. No case ends on the first level."""
        system = self.system
        # A peak's time is only of third order, and its error varies with its place in a step.
        is_erratic = system.has_kinks or any(
            each.kind == "peak_time" for each in self.model.outputs
        )
        convergence = KINKED if is_erratic or system.has_singularities else SMOOTH
        # Two meshes can both step over a brief visit to the far side of a corner.
        if self.derived.is_paced and not is_erratic:
            convergence = convergence.paced()
        convergence = JUMPING if system.jumps or system.output_jumps else convergence
        doubling = Doubling(len(group), self.settings.rtol, convergence, self.integrator)
        levels = 2
        while count := len(group):
            policy = Policy.without_controls(count)
            summary, samples, _, spans, is_rough = self.trace(
                table, group, policy, True, levels=levels
            )
            if levels == 2:
                first = summary[:, :count]
                doubling.begin(self._checked(first, samples[:count])[0], first, is_rough)
                summary, samples = summary[:, count:], samples[count:]
                group = replace(group, steps_per_piece=2 * group.steps_per_piece)
            error, steps = (
                doubling.error(*self._checked(summary, samples)),
                spans * group.steps_per_piece,
            )
            is_last = self.is_last_level(group, steps)
            status = doubling.status(summary, error, is_last, bool(self.gradient_inputs))
            # Those that go on are filed too, which is quicker than picking out the rest.
            self.file_results(block, group, status, summary, steps)
            block.answers[variables.ERROR.name][group.cases] = error
            self.file_trajectories(block, group.cases, self.kept, samples)
            going = np.flatnonzero(status == Status.PENDING)
            group = replace(group[going], steps_per_piece=2 * group.steps_per_piece)
            doubling, levels = doubling[going], 1

    def _checked(self, summary: Array, samples: Array) -> tuple[Array, Array]:
        """Everything that must settle, and its floors: the results, the final states, and the
        kept states at every kept time."""
        results, sizes = results_in(summary)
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
