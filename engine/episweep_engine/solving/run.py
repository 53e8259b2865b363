"""A simulation or an optimisation of a model as printed: the burn-in, the solvers on the problem
that `posing` makes of it, and the answers in the model's own terms."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.integrate.rk4 import RK4

from ..compiler.passes import PEAK
from ..control import task as control
from ..control.learning.guide import NO_GUIDE, Guide
from ..control.rules.triggers import holding_off
from ..errors import InputError
from ..expressions import ZERO, symbol
from ..inputs import Array, Inputs, moving_inputs, resolve_inputs, select
from ..model import Model, Series, entries_named, is_hidden, start_name, suffixed
from ..numerics.differences import FD_RTOL, differences
from ..policy_text import Decisions, policy_text
from ..runtime import variables
from ..runtime.integration import Integration
from ..runtime.restarts import Restarter, Variant
from ..runtime.tuning import DEFAULT_TUNING, Tuning
from ..simulation import task as simulation
from ..simulation.flow_map import starting_at
from ..status import Status
from ..task import EXACT_POLICY, Settings, blank_answers, blank_of, put_answers
from . import posing
from .burn_in import BurnIn
from .readings import Readings, readable

_COST = variables.COST.name
_GRADIENT = variables.COST_GRADIENT.name
_ERROR = variables.ERROR.name
_FOR_POOLING = variables.WEIGHT, variables.OWN_STATUS


def _replayed_by_count(
    model: Model, given: Mapping[str, Series], sizes: tuple[int, ...]
) -> tuple[list[str], int, dict[str, Series]]:
    """The controls that a schedule decides at each firing of a trigger, the slots that they need,
    and the schedule with a level for each slot. Later firings repeat the last decision."""
    keys = variables.by_control("schedule", given, model)
    schedule = {name: given[key] for name, key in keys.items()}
    counted = [name for name, each in schedule.items() if each.interpolation == "firings"]
    longest = max((len(schedule[name].values) for name in counted), default=0)
    slots = next((each for each in sizes if each >= longest), longest)
    for name in counted:
        if name not in (each.name for each in model.triggered_controls):
            raise InputError(
                f"schedule: this policy decides {name} at each firing of a trigger, and in this "
                "model no trigger alone reads it. Give its values over time instead."
            )
        values = schedule.pop(name).values
        for slot, level in enumerate(posing.decision_names(name, slots)):
            schedule[level] = Series((0.0,), (values[min(slot, len(values) - 1)],), "step")
    return counted, slots, schedule


class _Posed:
    """The tasks for one count of slots, and the readings that follow from what they keep."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        free: bool,
        even: bool,
        tuning: Tuning,
        slots: int,
        held_off: frozenset[str],
    ) -> None:
        if held_off:
            # The constraints are met to this `rtol`, which the margin must exceed.
            margin = tuning.trigger_margin * settings.rtol
            settings = replace(settings, rtol=max(margin / 2, variables.TIGHTEST_RTOL))
            model = holding_off(model, held_off, margin)
        if free:
            counted = [each.name for each in model.triggered_controls]
            schedule: dict[str, Series] = {}
        else:
            counted, slots, schedule = _replayed_by_count(
                model, settings.schedule, tuning.decision_slots
            )
        self.slots, self.counted, others = slots, counted, readable(model)
        posed = posing.posed(model, free, tuple(counted), slots)
        own = [name for name in settings.keep if name not in others]
        self.kept, self.adjoints = variables.kept_trajectories(model, own, free, others)
        shown = [*model.states, *(each.name for each in model.controls)]
        kept = [shown[row] for row in self.kept]
        self.carried = [
            name for name in kept if name not in model.states and settings.carries_policy
        ]
        """The controls whose exact policy is returned."""
        derived = [name for name in settings.keep if name in others]
        self.readings = Readings(model, posed, derived, [n for n in kept if n in self.counted])
        keep = [name for name in kept if name not in self.counted] + self.readings.needs
        keep += [f"adjoint_{model.states[row]}" for row in self.adjoints]
        guess = {
            level: settings.guess[key]
            for name, key in variables.by_control("guess", settings.guess, model).items()
            for level in (posing.decision_names(name, slots) if name in self.counted else [name])
        }
        gradients = entries_named("gradients", settings.gradients, [*model.inputs])
        gradients += [start_name(name) for name in model.states if model.burn_in and gradients]
        settings = replace(settings, keep=tuple(keep), guess=guess, gradients=tuple(gradients))
        settings = replace(settings, schedule=schedule, carries_policy=bool(self.carried))
        make = control.Optimization if free else partial(simulation.Simulation, even=even)
        self.task_for: Callable[[Integrator], Integration] = cache(
            lambda integrator: make(self.readings.model, settings, integrator, tuning)
        )


class Run:
    """A `Task`. If a simulation's steps are to be `even`, RK4's are, and can be fixed."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        free: bool,
        even: bool = False,
        tuning: Tuning = DEFAULT_TUNING,
    ) -> None:
        self.model, self._settings, self._free = model, settings, free
        self._posed = cache(partial(_Posed, model, settings, free, even, tuning))
        self._first = first = self._posed(tuning.decision_slots[0], frozenset())
        self._is_adaptive = not (free or even or settings.steps or settings.gradients)
        self._restarts = control.RESTARTS if free else simulation.RESTARTS
        paths = [*first.kept.values(), *first.readings.variables, *first.adjoints.values()]
        plain = [each for each in first.task_for(RK4).variables if each.dims != ("time",)]
        plain = [each for each in plain if not is_hidden(each.name) or each in _FOR_POOLING]
        at = plain.index(variables.STEPS) + 1
        self.variables = (*plain[:at], *paths, *plain[at:])
        if first.carried:
            self.variables += (EXACT_POLICY,)
        self._inputs = entries_named("gradients", settings.gradients, [*model.inputs])
        self.coordinates: Mapping[str, Array] = {
            **({"time": np.array(settings.times, float)} if paths else {}),
            **({"input": np.array(self._inputs, object)} if self._inputs else {}),
        }
        self._burn_in = BurnIn(model, settings.rtol) if model.burn_in else None

    @cached_property
    def task(self) -> Integration:
        """The task that every case is given to first."""
        task_for = self._first.task_for
        return simulation.first_adaptive(task_for) if self._is_adaptive else task_for(RK4)

    def prepare(self) -> None:
        self.task.prepare()
        if self._burn_in:
            self._burn_in.prepare()

    def solve(self, inputs: Inputs, count: int, guide: Guide = NO_GUIDE) -> dict[str, Array]:
        restarter = Restarter(partial(self._solve_once, guide), self.task, self._restarts)
        if not self._burn_in:
            return self._finished(inputs, restarter.solve(inputs, count))
        answers = blank_answers(self, count)
        x, answers["status"][:], error = self._burn_in(inputs, count)
        cases = np.flatnonzero(answers["status"] == Status.OK)
        if len(cases) >= (count if self._settings.across else 1):
            given, x = select(inputs, cases), x[cases]
            found = restarter.solve(given | starting_at(self.model, x), len(cases))
            if self._inputs:
                own, by_start = np.split(found[_GRADIENT], [len(self._inputs)], axis=1)
                slopes = self._burn_in.slopes(given, x, self._inputs)
                found[_GRADIENT] = own + (by_start[..., None] * slopes).sum(axis=1)
            put_answers(answers, cases, self._finished(given, found))
        if _ERROR in answers:
            np.fmax(answers[_ERROR], error, out=answers[_ERROR])
        return answers

    def _solve_once(
        self, guide: Guide, variant: Variant, inputs: Inputs, count: int
    ) -> dict[str, Array]:
        posed = self._posed(variant.slots, variant.held_off)
        task = posed.task_for(variant.integrator)
        if isinstance(task, control.Optimization):
            found = task.solve_guided(NO_GUIDE if variant.held_off else guide, inputs, count)
        else:
            found = task.solve(inputs, count)
        if posed.readings.names:
            values = resolve_inputs(self.model, inputs)
            found |= posed.readings(values, self.coordinates["time"], found)
        firings = {name: found[f"@total{posing.count_name(name)}"] for name in posed.counted}
        if posed.carried:
            found[EXACT_POLICY.name] = self._policy_texts(posed, found, firings)
        if firings and self._free:
            found[variables.FIRINGS.name] = np.max([*firings.values()], axis=0)
            found["status"][found[variables.FIRINGS.name] > posed.slots] = Status.ENDLESS_EVENT
        return found

    def _policy_texts(
        self, posed: _Posed, found: Mapping[str, Array], firings: Mapping[str, Array]
    ) -> Array:
        """By case. Draws share one policy, which the first of them carries."""
        is_ok, is_shared = found["status"] == Status.OK, bool(self._settings.across)
        texts = np.full(len(is_ok), "", object)
        for case in np.flatnonzero(is_ok[:1] if is_shared else is_ok):
            levels, decisions, kept = found[variables.DECISIONS.name][case], {}, {}
            for name in posed.carried:
                cases = slice(None) if is_shared and name in firings else case
                kept[name] = found[variables.result_name(name)][cases]
                if name in firings:
                    used = max(int(np.nanmax(firings[name][cases])), 1)
                    slots = posing.decision_names(name, posed.slots)[:used]
                    values = np.array([levels[each].values[0] for each in slots])
                    decisions[name] = Decisions(np.arange(len(values)), values, "firings")
                else:
                    decisions[name] = levels[name]
            texts[case] = policy_text(decisions, kept, self.coordinates["time"])
        return texts

    @cached_property
    def _peak_alone(self) -> "Run":
        model = replace(self.model.without_results(), peak_cost=self.model.peak_cost)
        return Run(model, replace(self._settings, keep=(), gradients=(), rtol=FD_RTOL), False)

    def _finished(self, given: Inputs, found: dict[str, Array]) -> dict[str, Array]:
        model, status = self.model, found["status"]
        if model.maximize:
            adjoints = [each.name for each in self._first.adjoints.values()]
            for name in found.keys() & {_COST, _GRADIENT, *adjoints}:
                found[name] = 0.0 - found[name]
        if model.peak_cost is not ZERO and not self._free:
            found[_COST] += found[PEAK]
            if self._inputs:
                found[_GRADIENT] += differences(
                    lambda moved: self._peak_alone.solve(moved, len(status))[_COST][:, None],
                    found[PEAK][:, None],
                    model,
                    given,
                    self._inputs,
                    moving_inputs(model, [model.peak_cost, symbol("horizon")]),
                )[:, 0]
        for each, part in zip(model.constraints, posing.part_names(model), strict=True):
            if part != each.name:
                slack, price = suffixed(each.name, "slack"), suffixed(each.name, "price")
                found[slack] = np.minimum(found[slack], found[suffixed(part, "slack")])
                if self._free:
                    found[price] += (-1 if each.is_equality else 1) * found[suffixed(part, "price")]
        answers = {each.name: found[each.name] for each in self.variables}
        # Cases that have failed since the solvers blanked their own.
        if len(late := np.flatnonzero((status != Status.OK) & ~np.isnan(found[_COST]))):
            for result in set(self.variables).difference(variables.DIAGNOSTICS):
                answers[result.name][late] = blank_of(result.dtype)
        return answers
