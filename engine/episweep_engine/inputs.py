"""The value of every input of a model, for a block of cases."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .expressions import Expr, evaluate, substitute, symbol
from .model import Model

Array = NDArray[Any]
Inputs = Mapping[str, Any]
"""Input names to one number for all cases, or to a float array with one for each case."""


def resolve_inputs(model: Model, given: Inputs) -> dict[str, Any]:
    """Every input: as given, or the model's own where it is absent or NaN."""
    values: dict[str, Any] = {}
    for name, default in model.inputs.items():
        value = given.get(name)
        unset = True if value is None else np.isnan(value)
        if np.any(unset):
            own = default.value if default.op == "number" else evaluate([default], values)[0]
            value = own if value is None else np.where(unset, own, value)
        values[name] = np.asarray(value, dtype=np.float64)
    return values


def following(model: Model, fixed: Collection[str]) -> dict[Expr, Expr]:
    """Formulas for the inputs that follow others, in terms of plain and `fixed` inputs.

    Substitute these before differentiating, so that `S = "N - 40"` moves with `N`.
    """
    formulas: dict[Expr, Expr] = {}
    for name, default in model.inputs.items():
        if name not in fixed and default.op != "number":
            formulas[symbol(name)] = substitute([default], formulas)[0]
    return formulas


def select(values: Inputs, cases: Array | slice) -> dict[str, Any]:
    """The inputs of some of a block's cases."""
    return {name: value[cases] if np.ndim(value) else value for name, value in values.items()}
