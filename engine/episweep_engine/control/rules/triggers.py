"""Optima that stay just short of a trigger.

The cost jumps where a trigger comes to fire, so no slope shows that edge, and a search stalls on
it. As a constraint it is smooth.
"""

from dataclasses import replace

import numpy as np

from ...expressions import ONE, ZERO, Expr, apply, names_in
from ...inputs import Inputs
from ...model import Constraint, Event, Model, split_entry
from ...runtime.restarts import Answers, Restarter, Variant
from ...runtime.variables import COST, STALLED_COST
from ...status import Status
from ...task import put_answers


def holding_off(model: Model, names: frozenset[str], margin: float) -> Model:
    """The model with constraints in place of these triggers, this share inside their thresholds."""
    gone = [each for each in model.events if split_entry(each.name)[0] in names]
    limits = [
        Constraint(f"@{at} {event.name}", "always", value, limit - margin * apply("abs", limit))
        for event in gone
        for at, (value, limit) in enumerate(_thresholds(model, event))
    ]
    events = tuple(each for each in model.events if each not in gone)
    return replace(model, events=events, constraints=(*model.constraints, *limits))


def _thresholds(model: Model, event: Event) -> list[tuple[Expr, Expr]]:
    """Values and their limits, such that the event fires when any value passes its own.

    There are none if its condition has another form, if its effects read a control, or if the
    model has no cost but those of events.
    """
    found, condition = [], event.when
    has_cost = any(cost is not ZERO for cost in replace(model, events=()).costs)
    if not has_cost or names_in(event.effects) & {each.name for each in model.controls}:
        return []
    while condition and condition.op == "where" and condition.args[1] is ONE:
        low, high = condition.args[0].args
        if names_in([low]) <= model.inputs.keys():
            found.append((high, low))
        elif names_in([high]) <= model.inputs.keys():
            found.append((-low, -high))
        else:
            return []
        condition = condition.args[2]
    # A limit of zero leaves no room for a margin, and one on time cannot be kept.
    is_movable = all(limit is not ZERO and names_in([x]) & {*model.states} for x, limit in found)
    return found if condition is ZERO and is_movable else []


def held_off_triggers(
    solver: Restarter, variant: Variant, inputs: Inputs, answers: Answers
) -> None:
    """If a start stalled at a cost that could win, each trigger in turn is kept from firing.

    A case is flagged if nothing comes near that cost, since its optimum then lies on another edge.
    """
    if STALLED_COST.name not in answers or solver.task.settings.across:
        return
    model, tuning, stalled = (
        solver.task.model,
        solver.task.tuning,
        answers[STALLED_COST.name].copy(),
    )
    stalled[np.isinf(stalled)] = np.nan
    costs, margin = answers[COST.name], np.abs(stalled) * tuning.stalled_margin
    cases = np.flatnonzero(~np.isnan(stalled) & ~(costs < stalled - 2 * margin))
    names = {split_entry(each.name)[0] for each in model.events if _thresholds(model, each)}
    for name in sorted(names) if len(cases) else ():
        found = solver.again(variant._replace(held_off=frozenset([name])), inputs, cases)
        is_better = found[COST.name] < np.fmin(costs, stalled + margin)[cases]
        better = {key: found.get(key, answers[key][cases])[is_better] for key in answers}
        put_answers(answers, cases[is_better], better)
    answers["status"][costs > stalled + margin] = Status.UNCONVERGED
