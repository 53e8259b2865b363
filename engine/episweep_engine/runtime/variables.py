"""The one table of what a simulation or an optimisation returns, and the check of its settings."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real

from ..errors import InputError, suggestion
from ..labels import label, result_label
from ..model import Model, entries_named, split_entry, suffixed
from ..task import EXACT_POLICY, STATUS, Settings, Variable

METHODS = ("quasi-newton", "fbs")
# A judgement, which catches a slip of typing before it exhausts the memory.
MAX_STEPS = 1_000_000
# A judgement, for the same purpose.
MAX_STARTS = 256
# Rounding over thousands of steps comes to about this.
TIGHTEST_RTOL = 1e-12

COST = Variable("cost", "Cost")
STEPS = Variable("steps", "Steps of the final mesh", "uint32")
ERROR = Variable("error", "Estimated relative error of the cost and outputs", "float32")
PASSES = Variable("passes", "Forward and backward passes, over all starts and meshes", "uint32")
RESIDUAL = Variable("residual", "Relative distance of the controls from their law", "float32")
START_SPREAD = Variable("start_spread", "Relative excess of the worst start's cost", "float32")
COST_GRADIENT = Variable("cost_gradient", "Derivative of the cost", dims=("input",))
OBJECTIVE = Variable("objective", "Mean cost")
OBJECTIVE_GRADIENT = replace(COST_GRADIENT, description="Derivative of the objective")
WEIGHT = Variable("@weight", "What a draw's cost counts for in the objective")
OWN_STATUS = Variable("@own status", "A draw's status, if not that of its policy", "uint8")
DECISIONS = Variable("@decisions", "By control, the `Decisions` of an optimum", "object")
FIRINGS = Variable("@firings", "The most firings of any trigger that has decisions")
STALLED_COST = Variable("@stalled cost", "The least cost at which the search of a start stalled")
DIAGNOSTICS = (STATUS, STEPS, ERROR, PASSES, RESIDUAL, OWN_STATUS, STALLED_COST)
"""What a failed case still reports."""

_OURS = {each.name for each in (*DIAGNOSTICS, COST, START_SPREAD, COST_GRADIENT, EXACT_POLICY)}


def _strata(model: Model, name: str) -> tuple[str, ...]:
    return tuple(model.shapes.get(split_entry(name)[0], ()))


def result_name(name: str) -> str:
    """A model's own name in a result: with an underscore added if a result already has it."""
    return suffixed(name, "") if split_entry(name)[0] in _OURS else name


def measured(model: Model) -> list[Variable]:
    """The cost, the outputs and the constraints' slack, in the order of a trace's results."""
    cost, outputs = result_label(model, COST.name), []
    for output in model.outputs:
        text, unit = label(model, split_entry(output.name)[0])
        unit = unit or (model.time_unit if output.kind == "peak_time" else "")
        strata = _strata(model, output.name)
        outputs.append(Variable(result_name(output.name), text, strata=strata, units=unit))
    slacks = _per_constraint(model, "slack", "Room left under", lambda unit: unit)
    return [replace(COST, description=cost.text, units=cost.unit), *outputs, *slacks]


def prices(model: Model) -> list[Variable]:
    text, cost = result_label(model, COST.name)
    text = "cost" if text == "Cost" else text
    change = f"{'Rise' if model.maximize else 'Fall'} in {text} for a unit more room under"
    return _per_constraint(model, "price", change, lambda unit: _ratio(cost, unit))


def _per_constraint(
    model: Model, suffix: str, description: str, unit_from: Callable[[str], str]
) -> list[Variable]:
    found = []
    for each in model.constraints:
        text, unit = label(model, split_entry(each.name)[0])
        name, strata = suffixed(each.name, suffix), _strata(model, each.name)
        found.append(Variable(name, f"{description} {text}", strata=strata, units=unit_from(unit)))
    return found


def _ratio(above: str, below: str) -> str:
    return f"{above}/{f'({below})' if not below.isalpha() else below}" if above and below else ""


def _trajectory(model: Model, name: str, owner: str) -> Variable:
    """`name` is that of a state or control, its `owner`, or of that state's adjoint."""
    text, unit = label(model, split_entry(owner)[0])
    if name != owner:
        text = f"Adjoint of {text}" if text == split_entry(owner)[0] else f"{text}, adjoint"
        unit = _ratio(result_label(model, COST.name).unit, unit)
    strata = _strata(model, owner)
    return Variable(result_name(name), text, dims=("time",), strata=strata, units=unit)


def kept_trajectories(
    model: Model, keep: Sequence[str], adjoints: bool, others: Sequence[str] = ()
) -> list[dict[int, Variable]]:
    """The kept states and controls, then the kept adjoints, each by its row in the kernels.

    `others` are further names that could have been meant.
    """
    shown = [*model.states, *(control.name for control in model.controls)]
    shown += [f"@shown {row}" for row in range(len(model.shown))]
    families = [{name: name for name in shown}]
    families.append({f"adjoint_{name}": name for name in model.states if adjoints})
    known = [key for family in families for name in family for key in (split_entry(name)[0], name)]
    for name in keep:
        if name != "all" and name not in known:
            raise InputError(
                f"keep: {name!r} is not a state, a control, a definition, Rt or, when optimising, "
                f"a state's adjoint. {suggestion(name, dict.fromkeys([*known, *others]))}"
            )
    return [
        {
            row: _trajectory(model, name, owner)
            for row, (name, owner) in enumerate(family.items())
            if {"all", name, split_entry(name)[0]} & set(keep)
        }
        for family in families
    ]


def by_control(what: str, given: Mapping[str, object], model: Model) -> dict[str, str]:
    """For each control that `given` covers, the key that covers it."""
    controls = [control.name for control in model.controls]
    general_first = sorted(given, key=lambda key: "[" in key)
    return {name: key for key in general_first for name in entries_named(what, [key], controls)}


def check_settings(settings: Settings) -> None:
    if not isinstance(settings.rtol, Real) or not TIGHTEST_RTOL <= settings.rtol < 1:
        raise InputError(
            f"rtol is {settings.rtol!r}. Give a number from {TIGHTEST_RTOL} to under 1."
        )
    for name, most in (("steps", MAX_STEPS), ("starts", MAX_STARTS)):
        value = getattr(settings, name)
        is_whole = isinstance(value, Integral) and not isinstance(value, bool)
        if value is not None and not (is_whole and 1 <= value <= most):
            raise InputError(
                f"{name} is {value!r}. Give a whole number from 1 to {most:,}, or leave it out."
            )
    risk = settings.risk
    if risk is not None and (
        isinstance(risk, bool) or not isinstance(risk, Real) or not 0 <= risk < 1
    ):
        raise InputError(
            f"risk is {risk!r:.60}. Give a level from 0 to under 1: with 0.9, the worst tenth of "
            "the draws counts."
        )
    if settings.method not in METHODS:
        raise InputError(f"Unknown method {settings.method!r}. Use 'quasi-newton' or 'fbs'.")
    if settings.method == "fbs" and settings.across:
        raise InputError("The textbook sweep finds a policy for one case. Remove method='fbs'.")
    times = settings.times
    if not all(a < b for a, b in zip((-1e-300, *times), (*times, math.inf), strict=True)):
        raise InputError(
            "times must be finite, increasing and not negative. Sort them, and drop repeats."
        )
