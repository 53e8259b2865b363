"""The task whose every case is one policy for many draws."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..compiler.timeline import SHARED
from ..control.shared_policy import objective_of
from ..inputs import Array, Inputs
from ..labels import result_label
from ..model import Model, split_entry, suffixed
from ..runtime import variables
from ..runtime.tuning import DEFAULT_TUNING, Tuning
from ..status import Status
from ..task import DRAW_STATUS, EXACT_POLICY, STATUS, Settings, blank_of
from .run import Run

_SUMMED_UP = (variables.STEPS, variables.ERROR, variables.PASSES, variables.RESIDUAL)
_OURS = (variables.OBJECTIVE.name, DRAW_STATUS.name)


class Across:
    """A `Task`. The inputs say how many draws there are, unless they are alike in all."""

    def __init__(self, model: Model, settings: Settings, tuning: Tuning = DEFAULT_TUNING) -> None:
        self.model, self._risk = model, settings.risk
        self._run = Run(model, settings, free=True, tuning=tuning)
        self.coordinates = self._run.coordinates
        triggered = model.triggered_controls
        controls = {
            variables.result_name(each.name) for each in model.controls if each not in triggered
        }
        prices = {suffixed(each.name, "price") for each in model.constraints}
        self._slopes = {variables.COST_GRADIENT.name, *prices}
        self._slacks = {suffixed(each.name, "slack") for each in model.constraints}
        shared = {each.name for each in (*_SUMMED_UP, variables.START_SPREAD, EXACT_POLICY)}
        shared |= controls | self._slopes
        self._passed_on = {
            each.name: replace(
                each,
                name=suffixed(each.name, "") if split_entry(each.name)[0] in _OURS else each.name,
                by_draw=each.name not in shared,
            )
            for each in self._run.variables
            if each not in (STATUS, variables.WEIGHT, variables.OWN_STATUS)
        }
        if variables.COST_GRADIENT.name in self._passed_on:
            self._passed_on[variables.COST_GRADIENT.name] = variables.OBJECTIVE_GRADIENT
        cost = result_label(model, variables.COST.name)
        objective = replace(variables.OBJECTIVE, units=cost.unit)
        if cost.text != variables.COST.description:
            objective = replace(objective, description=f"{cost.text}, mean")
        if self._risk:
            objective = replace(objective, description=f"Mean of the worst {1 - self._risk:.4g}")
        self.variables = (STATUS, objective, *self._passed_on.values(), DRAW_STATUS)

    def prepare(self) -> None:
        self._run.prepare()

    def solve(self, inputs: Inputs, count: int) -> dict[str, Array]:
        draws = max((np.shape(each)[1] for each in inputs.values() if np.ndim(each)), default=1)
        cases = []
        for case in range(count):
            own = {name: _draws_of(values, case) for name, values in inputs.items()}
            cases.append(self._pooled(self._run.solve(own | {SHARED: 1.0}, draws)))
        return {
            each.name: np.array([case[each.name] for case in cases], each.dtype)
            for each in self.variables
        }

    def _pooled(self, found: dict[str, Array]) -> dict[str, Array]:
        own = found[variables.OWN_STATUS.name]
        each_status = np.where(own == Status.PENDING, found[STATUS.name], own)
        failures = Counter(each_status[each_status != Status.OK].tolist()).most_common(1)
        status, sign = failures[0][0] if failures else Status.OK, -1 if self.model.maximize else 1
        objective = sign * objective_of(sign * found[variables.COST.name], self._risk)
        answers = {STATUS.name: np.array(status), DRAW_STATUS.name: each_status}
        answers[variables.OBJECTIVE.name] = np.array(np.nan) if failures else objective
        for name, variable in self._passed_on.items():
            values = found[name]
            if name in self._slopes:
                values = np.tensordot(found[variables.WEIGHT.name], values, 1) / len(values)
            elif not variable.by_draw:
                values = np.fmax.reduce(values) if variable in _SUMMED_UP else values[0]
            is_told = variable in _SUMMED_UP or (
                name in self._slacks and status == Status.INFEASIBLE
            )
            if failures and not is_told:
                values = np.full(np.shape(values), blank_of(variable.dtype), variable.dtype)
            answers[variable.name] = values
        return answers


def _draws_of(values: Array, case: int) -> Array:
    if not np.ndim(values):
        return values
    return values[case, 0] if values.shape[1] == 1 else np.ascontiguousarray(values[case])
