"""The value of every input of a model, for a block of cases."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .expressions import Evaluator, Expr, evaluate, names_in, substitute, symbol
from .model import Model, is_hidden, suffixed

Array = NDArray[Any]
Inputs = Mapping[str, Any]
"""Input names to one number for all cases, or to a float array with one for each case."""


class _Defaults(NamedTuple):
    """How a model's inputs are found when some of them are given."""

    own: dict[str, Array]
    """Every input, in order. Those that are not `changed` have their values."""
    changed: dict[str, Evaluator]
    """The default of each input that is given, or that follows one that is."""


# A judgement: a program goes back and forth among at most this many models and sets of inputs.
@lru_cache(64)
def _defaults(model: Model, given: frozenset[str]) -> _Defaults:
    own: dict[str, Array] = {}
    changed: dict[str, Evaluator] = {}
    for name, default in model.inputs.items():
        leaders = () if default.op == "number" else names_in([default])
        if name in given or any(each in changed or each not in own for each in leaders):
            changed[name], value = Evaluator([default]), np.nan
        else:
            value = evaluate([default], own)[0] if leaders else default.value
        own[name] = np.array(value, np.float64)
        own[name].flags.writeable = False
    return _Defaults(own, changed)


def resolve_inputs(model: Model, given: Inputs) -> dict[str, Any]:
    """Every input: as given, or the model's own where it is absent or NaN."""
    own, changed = _defaults(model, frozenset(given))
    values = {name: np.asarray(value) for name, value in given.items() if is_hidden(name)} | own
    for name, default in changed.items():
        value = given.get(name)
        unset = True if value is None else np.isnan(value)
        if np.any(unset):
            (usual,) = default(values)
            value = usual if value is None else np.where(unset, usual, value)
        values[name] = np.asarray(value, dtype=np.float64)
    return values


def changed_inputs(model: Model, given: Inputs) -> frozenset[str]:
    """The inputs that may not have the model's own values: those given, and their followers."""
    return frozenset([*given, *_defaults(model, frozenset(given)).changed])


def following(model: Model, fixed: Collection[str]) -> dict[Expr, Expr]:
    """Formulas for the inputs that follow others, in terms of plain and `fixed` inputs.

    Substitute these before differentiating, so that `S = "N - 40"` moves with `N`.
    """
    formulas: dict[Expr, Expr] = {}
    for name, default in model.inputs.items():
        if name not in fixed and default.op != "number":
            formulas[symbol(name)] = substitute([default], formulas)[0]
    return formulas


def with_leaders(model: Model, names: set[str], fixed: Collection[str] = ()) -> set[str]:
    """`names`, and every input that one of them follows unless it is `fixed`."""
    found = set(names)
    for name, default in reversed(list(model.inputs.items())):
        if name in found and name not in fixed:
            found |= names_in([default])
    return found


def moving_inputs(model: Model, also: Sequence[Expr] = (), fixed: Collection[str] = ()) -> set[str]:
    """The inputs that affect a run with controls at their baselines, or the formulas `also`."""
    used = names_in([*model.dynamics, *also]) | {suffixed(name, "0") for name in model.states}
    for name in (control.name for control in model.controls if control.name in used):
        used |= {suffixed(name, field) for field in ("baseline", "period", "start", "end")}
    return with_leaders(model, used | ({"burn_in"} if model.burn_in == "time" else set()), fixed)


def policy_inputs(model: Model, fixed: Collection[str]) -> dict[str, set[str]]:
    """The inputs that say when a policy acts, each with the inputs that it follows."""
    names = {"horizon"}
    for control in model.controls:
        names |= {suffixed(control.name, field) for field in control.timing_fields}
        for event in model.events if control.per_firing else ():
            if control.name in names_in(event.effects) and not event.when:
                names |= names_in(event.timing)
    return {name: with_leaders(model, {name}, fixed) for name in sorted(names)}


def select(values: Inputs, cases: Array | slice) -> dict[str, Any]:
    """The inputs of some of a block's cases."""
    return {name: value[cases] if np.ndim(value) else value for name, value in values.items()}
