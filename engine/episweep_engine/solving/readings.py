"""Kept trajectories that are formulas of the others: definitions, and Rt.

They are worked out from the kept states and controls, so they need no compiling, and are exact at
a jump. But the states do not say how a slide along a switch mixes its two sides, so a model that
can slide has its trace keep the formulas themselves.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..compiler.system import System
from ..compiler.timeline import series_line
from ..derivatives import derivative
from ..expressions import (
    STEPPED,
    TIME,
    Evaluator,
    Expr,
    apply,
    dependents,
    if_less,
    names_in,
    symbol,
    walk,
)
from ..inputs import Array, Inputs, select
from ..labels import label, result_label
from ..model import Model, Series, split_entry, suffixed
from ..runtime.variables import measured, result_name
from ..status import Status
from ..task import Variable
from ..threshold.effective import Effective

RT = "Rt"
# A judgement: this many values of one formula stay in the processor's cache.
_MAX_POINTS = 1 << 14
# The share by which a kept time may be out, since evenly spaced ones are rounded to twelve digits.
_KEPT_ROUNDING = 1e-11


def readable(model: Model) -> list[str]:
    """The names and entries that `keep` may take besides the states, controls and adjoints."""
    own = {split_entry(name)[0] for name in (*model.states, *(c.name for c in model.controls))}
    names = [key for name in model.definitions for key in (split_entry(name)[0], name)]
    return [name for name in dict.fromkeys(names if RT in own else [*names, RT]) if name != "all"]


def _at_kept_times(formulas: Sequence[Expr]) -> list[Expr]:
    """Formulas in which a time that misses a step of theirs only by rounding counts as its own."""
    timed = dependents(formulas, [TIME])
    new: dict[Expr, Expr] = {}
    for node in walk(formulas):
        args = [new[arg] for arg in node.args]
        if node in timed and node.op in STEPPED:
            gap = args[0] if node.op == "floor" else args[0] - args[1]
            rounding = apply("abs", _KEPT_ROUNDING * TIME * derivative(gap, TIME))
            rounding = if_less(rounding, np.inf, rounding, 0)
            args[0] += -rounding if node.op == "le" else rounding
        new[node] = apply(node.op, *args) if args else node
    return [new[each] for each in formulas]


def _value_from(series: Series, times: Array) -> Array:
    """A table's value from each time on, where a step that is a rounding away has been taken."""
    later = times * _KEPT_ROUNDING
    value, slope = series_line(series, times + later)
    return np.where(slope == 0, value, value - slope * later)


class Readings:
    """Works out the kept definitions and Rt, from the trajectories that a run keeps for them."""

    def __init__(
        self, model: Model, posed: Model, keep: Sequence[str], controls: list[str]
    ) -> None:
        """`controls` are kept ones that `posed` has only as definitions."""
        wanted = set(keep)
        names = [name for name in model.definitions if {name, split_entry(name)[0]} & wanted]
        others = [*model.inputs, *(each.name for each in measured(model))] if names else []
        taken = {split_entry(each)[0] for each in others}
        self.variables = [
            Variable(
                suffixed(name, "") if split_entry(name)[0] in taken else result_name(name),
                label(model, split_entry(name)[0]).text,
                dims=("time",),
                strata=model.definition_shapes.get(split_entry(name)[0], ()),
                units=label(model, split_entry(name)[0]).unit,
            )
            for name in names
        ]
        self.names = [each.name for each in self.variables] + list(map(result_name, controls))
        formulas = [posed.definitions[name] for name in (*names, *controls)]
        self._effective: Effective | None = None
        self._plain = len(formulas)
        if RT in wanted and not any(split_entry(name)[0] == RT for name in names):
            self._effective = Effective(posed)
            formulas += self._effective.formulas
            self.names.append(suffixed(RT, "") if RT in taken else RT)
            text, unit = result_label(model, RT)
            self.variables.append(Variable(self.names[-1], text, dims=("time",), units=unit))
        paths = [*posed.states, *(each.name for each in posed.controls)]
        used = names_in(formulas)
        self.needs = [name for name in paths if name in used]
        """The trajectories that must be kept for these."""
        self.model = posed
        """The model to run."""
        if formulas and System(posed, False, {}).events.can_slide:
            self.model, rows = replace(posed, shown=tuple(formulas)), range(len(formulas))
            formulas = [symbol(f"@shown {row}") for row in rows]
            self.needs += [each.name for each in formulas]
        self._formulas = Evaluator(_at_kept_times(formulas))

    def __call__(
        self, values: Inputs, times: Array, answers: Mapping[str, Array]
    ) -> dict[str, Array]:
        is_ok = answers["status"] == Status.OK
        found = {name: np.empty((len(is_ok), len(times))) for name in self.names}
        clock = {name: _value_from(each, times) for name, each in self.model.series.items()}
        size = max(_MAX_POINTS // max(len(times), 1), 1)
        for first in range(0, len(is_ok), size):
            cases = slice(first, first + size)
            point = {name: each[..., None] for name, each in select(values, cases).items()}
            point |= {name: answers[result_name(name)][cases] for name in self.needs}
            point |= {**clock, TIME.name: times}
            inside = is_ok[cases, None] & (times <= point["horizon"])
            paths = self._formulas(point)
            if self._effective:
                paths[self._plain :] = [self._effective(paths[self._plain :], inside.shape)]
            for name, path in zip(self.names, paths, strict=True):
                found[name][cases] = np.where(inside, path, np.nan)
        return found
