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
from ..expressions import TIME, Evaluator, names_in, symbol
from ..inputs import Array, Inputs, select
from ..labels import label, result_label
from ..model import Model, split_entry, suffixed
from ..status import Status
from ..task import Variable
from ..threshold.effective import Effective
from .variables import measured, result_name

RT = "Rt"
# A judgement: values of one formula at once, which stay in the processor's cache.
_MOST_POINTS = 1 << 14


def readable(model: Model) -> list[str]:
    """The names and entries that `keep` may take besides the states, controls and adjoints."""
    own = {split_entry(name)[0] for name in (*model.states, *(c.name for c in model.controls))}
    names = [key for name in model.definitions for key in (split_entry(name)[0], name)]
    return [name for name in dict.fromkeys(names + [RT] * (RT not in own)) if name != "all"]


class Readings:
    def __init__(
        self, model: Model, posed: Model, keep: Sequence[str], controls: list[str]
    ) -> None:
        """`controls` are kept ones that `posed` has only as definitions."""
        wanted = set(keep)
        names = [name for name in model.definitions if {name, split_entry(name)[0]} & wanted]
        taken = {
            split_entry(each)[0] for each in (*model.inputs, *(v.name for v in measured(model)))
        }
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
            self.names.append(RT + "_" * (RT in taken))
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
        self._formulas = Evaluator(formulas)

    def __call__(
        self, values: Inputs, times: Array, answers: Mapping[str, Array]
    ) -> dict[str, Array]:
        is_ok = answers["status"] == Status.OK
        found = {name: np.empty((len(is_ok), len(times))) for name in self.names}
        clock = {name: series_line(each, times)[0] for name, each in self.model.series.items()}
        size = max(_MOST_POINTS // max(len(times), 1), 1)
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
