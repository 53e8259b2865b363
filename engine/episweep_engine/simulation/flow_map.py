"""Simulation for the sake of its final states, from which some other run is to start."""

from dataclasses import replace
from functools import cache

import numpy as np

from episweep_kernels.integrate.integrator import Integrator

from ..compiler.passes import FIRST_RESULT
from ..expressions import symbol
from ..inputs import Array, Inputs
from ..model import Model, start_name, suffixed
from ..numerics.steady_states import lowest_values
from ..runtime.block import Block
from ..runtime.policy import Group
from ..runtime.restarts import Restarter
from ..runtime.variables import ERROR, TIGHTEST_RTOL
from ..task import Settings, Variable
from .task import RESTARTS, Simulation, first_adaptive

OWN_HORIZON = symbol("@horizon")
"""What `horizon` becomes in the formulas of a model that is run for some other length of time."""
# A judgement: a positive state is held to its own accuracy down to this share of its peak. Between
# outbreaks the infected can fall very far, and their number sets the time of the next.
_TROUGH = 1e-30


class _Finals(Simulation):
    """A simulation that also returns its final states, even where it fails."""

    def __init__(self, model: Model, rtol: float, integrator: Integrator, troughs: bool) -> None:
        super().__init__(model, Settings(rtol=max(rtol, TIGHTEST_RTOL)), integrator)
        self.finals = tuple(Variable(f"@final {name}", name) for name in model.states)
        self.variables += self.finals
        self.diagnostics += self.finals
        self._may_dip = np.array([[troughs and name not in model.signed] for name in model.states])

    def write_results(
        self, block: Block, group: Group, status: Array, summary: Array, steps: Array | None = None
    ) -> None:
        super().write_results(block, group, status, summary, steps)
        for each, row in zip(
            self.finals, summary[FIRST_RESULT + len(self.measured) :], strict=False
        ):
            block.answers[each.name][group.cases] = row

    def _floors(self, results: Array, sizes: Array) -> Array:
        floors = super()._floors(results, sizes)
        rows = slice(len(self.measured), None)
        floors[rows] *= np.where(self._may_dip & (results[rows] > 0), _TROUGH, 1.0)
        return floors


def restartable(model: Model) -> Model:
    """The model with an input by each state's `start_name`, apart from its `<state>_0`."""
    starts = {start_name(name): symbol(suffixed(name, "0")) for name in model.states}
    return replace(model, inputs={**model.inputs, **starts})


def starting_at(model: Model, x: Array) -> dict[str, Array]:
    """Those inputs, from states by case and state."""
    return {start_name(name): np.array(x[:, at]) for at, name in enumerate(model.states)}


def lasting(values: Inputs, length: Array) -> dict[str, Array]:
    """The inputs of a run of this length, in which `OWN_HORIZON` is the horizon that was given."""
    return {**values, OWN_HORIZON.name: values["horizon"], "horizon": length}


class FlowMap:
    """Carries the initial states of cases to their horizons."""

    def __init__(self, model: Model, rtol: float, troughs: bool = False) -> None:
        """With `troughs`, accuracy is relative however far a state has fallen."""
        self._model = model
        task_for = cache(lambda integrator: _Finals(model, rtol, integrator, troughs))
        self.task = first_adaptive(task_for)
        self._restarter = Restarter(
            lambda variant, *cases: task_for(variant.integrator).solve(*cases), self.task, RESTARTS
        )

    def __call__(self, inputs: Inputs, count: int) -> tuple[Array, Array, Array]:
        """The final states by case and state, and each case's status and error."""
        answers = self._restarter.solve(inputs, count)
        states = self._model.states
        x = np.stack([answers[f"@final {name}"] for name in states], axis=1)
        # What is found to have run out is left a rounding below zero.
        lowest = lowest_values(states, self._model.signed)
        return np.maximum(x, lowest), answers["status"], answers[ERROR.name]
