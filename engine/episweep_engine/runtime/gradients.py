"""The derivative of the cost by any input, from one more run of the adjoint.

At an optimum the controls' own response does not matter (the envelope theorem; Milgrom and Segal
2002), so the derivative is that of the Lagrangian with the controls and multipliers held (Nocedal
and Wright 2006, 12.8). What an input does by moving the mesh comes from central differences.
"""

from collections.abc import Sequence

import numpy as np

from episweep_kernels.integrate.frame import BACKWARD, OBJECTIVE

from ..compiler.objective import ObjectivePasses
from ..compiler.timeline import SHARED
from ..derivatives import pushforward
from ..expressions import ONE, ZERO, Evaluator, Expr, symbol, total
from ..inputs import Array, Inputs, resolve_inputs, select
from .block import Block
from .kernel_runner import KernelRunner, address_of
from .moved_mesh import on_moved_meshes
from .policy import Group, Policy

# Near the cube root of the rounding unit, where a central difference is at its best.
_FD_STEP = 1e-6


class Gradients:
    """The derivatives of the cost by the inputs with these names."""

    def __init__(self, passes: ObjectivePasses, runner: KernelRunner, names: Sequence[str]) -> None:
        self.passes, self.runner, self.names = passes, runner, names
        system = passes.system
        rows = passes.constants.rows[: passes.constants.first + len(passes.own_constants)]
        slopes = [symbol(f"@slope{row}") for row in range(len(rows))]
        directions = [self._direction(name) for name in names]
        self._chain_rule = Evaluator(
            [
                total(
                    slope * rate
                    for slope, rate in zip(slopes, pushforward(rows, each), strict=True)
                )
                for each in directions
            ]
        )
        self._moves_mesh = [
            any(each.get(symbol(name), ZERO) is not ZERO for name in system.timeline.timing_inputs)
            for each in directions
        ]

    def _direction(self, name: str) -> dict[Expr, Expr]:
        """How fast each input moves with `name`, in the cases where it is left to follow."""
        direction = {symbol(name): ONE}
        for other, default in self.passes.system.model.inputs.items():
            if other != name and default.op != "number":
                rate = pushforward([default], direction)[0]
                if rate is not ZERO:
                    direction[symbol(other)] = rate * symbol(f"@follows {other}")
        return direction

    def prepare(self) -> list[int]:
        return [address_of(self.passes.forward), address_of(self.passes.by_constants)]

    def __call__(
        self, block: Block, table: Array, group: Group, policy: Policy, by_bounds: Array | None
    ) -> Array:
        """By case and input. A case's own derivatives `by_bounds` serve unless those are given."""
        system = self.passes.system
        states, controls = len(system.x), len(system.u)
        end = BACKWARD + self.passes.by_constants.summary_rows
        rows = end + 2 * controls
        summary = self.runner.run(
            self.prepare(), table, group, policy, written_rows=rows, bounds_at=end
        ).summary
        first = BACKWARD + controls
        if by_bounds is not None:
            summary[end:] = by_bounds
        slopes = [*summary[first : first + states], *summary[end:], *summary[first + states : end]]

        given = select(block.given, group.cases)
        values = select(block.values, group.cases)
        known = {f"@slope{row}": slope for row, slope in enumerate(slopes)}
        known |= {f"@follows {name}": np.isnan(given.get(name, np.nan)) * 1.0 for name in values}
        result = np.empty((len(group), len(self.names)))
        for column, derivative in enumerate(self._chain_rule(values | known)):
            result[:, column] = derivative
            if self._moves_mesh[column]:
                name = self.names[column]
                fd_step = _FD_STEP * np.where(
                    values[name] == 0, values["horizon"], np.abs(values[name])
                )
                if SHARED in values:  # the policy's nodes move once for all its draws
                    fd_step = np.mean(fd_step)
                sides = [
                    self._on_moved_mesh(table, group, policy, given | {name: values[name] + step})
                    for step in (fd_step, -fd_step)
                ]
                ahead, behind = (sides[0] - summary[OBJECTIVE]), (summary[OBJECTIVE] - sides[1])
                result[:, column] += (np.fmin(ahead, behind) + np.fmax(ahead, behind)) / (
                    2 * fd_step
                )
        return result

    def _on_moved_mesh(self, table: Array, group: Group, policy: Policy, given: Inputs) -> Array:
        """The objective when the horizon or a jump has moved and the nodes have moved with it.

        NaN where the move adds or removes a pulse or a decision; the other side then serves.
        """
        system, objective = self.passes.system, np.full(len(group), np.nan)
        meshes = system.timeline.meshes(resolve_inputs(system.model, given), len(group))
        columns, forward = np.ascontiguousarray(table[:, group.cases]), self.prepare()[:1]
        for moved, own in on_moved_meshes(
            system, meshes, group, policy, 2 * self.runner.path_count
        ):
            summary = self.runner.run(forward, columns, moved, own, written_rows=BACKWARD).summary
            objective[moved.cases] = summary[OBJECTIVE]
        return objective
