"""Some cases made ready for the kernels, and the arrays into which their answers go."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..compiler.system import System
from ..compiler.table import Table, Tabulator
from ..inputs import Array, Inputs, changed_inputs, resolve_inputs
from ..model import Model, suffixed
from ..status import Status
from .policy import Group

# `N - S - I` may round to just under zero: this is some fifty roundings of the population.
_ROUNDING = 1e-14


class Block:
    """Cases with their inputs resolved and their meshes laid. Those that cannot start are
    flagged."""

    def __init__(self, system: System, given: Inputs, answers: Mapping[str, Array]) -> None:
        self.given, self.answers, self.status = given, answers, answers["status"]
        self.count = len(self.status)
        self.values = resolve_inputs(system.model, given)
        self._changed = changed_inputs(system.model, given)
        self.status[:] = _screen(system, self.values)
        timing = dict(self.values)
        if self.status.any():
            # The meshes of refused cases are never used, but they must not stop the others'.
            for name in system.timeline.inputs:
                timing[name] = np.where(self.status == Status.INVALID_INPUT, 1.0, timing[name])
        self.meshes = system.timeline.meshes(timing, self.count)
        if not self.meshes.piece_count.all():
            too_fine = self.piece_counts == 0
            self.status[too_fine & (self.status == Status.PENDING)] = Status.INACCURATE

    def set_input(self, name: str, value: Array) -> None:
        """Give a hidden input, or one that the solver chooses, its value."""
        self.values[name], self._changed = value, self._changed | {name}

    def tabulated(self, rows: Tabulator, **more: Array) -> Table:
        """The rows of the kernels' constants, from the inputs and from any `more` values."""
        return rows(self.values | more, self._changed.union(more))

    def table(self, rows: Tabulator) -> Array:
        """The same with a column for each case."""
        return self.tabulated(rows).whole(self.count)

    def steps_per_piece(self, steps: Array | int) -> Array:
        """For each case, the steps to a piece that leave none longer than horizon/`steps`."""
        lengths = self.meshes.lengths
        share = (lengths.max(axis=1) / lengths.sum(axis=1))[self.meshes.of_case]
        # Rounding must not turn a whole count into one more.
        return np.maximum(np.ceil(steps * share - 1e-9), 1).astype(np.int64)

    def groups(self, cases: Array, per_piece: Array) -> Iterator[Group]:
        """`cases` sorted into those that can share lanes; `per_piece` goes with `cases`."""
        if not len(cases):
            return
        shapes = self.meshes.piece_count[self.meshes.of_case[cases]] << 32 | per_piece
        for shape in shapes[:1] if (shapes == shapes[0]).all() else np.unique(shapes):
            yield Group(cases[shapes == shape], self.meshes, int(shape >> 32), int(shape % 2**32))

    @property
    def piece_counts(self) -> Array:
        return self.meshes.piece_count[self.meshes.of_case]

    @property
    def pending(self) -> Array:
        return np.flatnonzero(self.status == Status.PENDING)


def _screen(system: System, values: dict[str, Array]) -> Array:
    """The status of cases that cannot start. Rounding below zero is mended in `values`."""
    model = system.model
    starts = {name: values[suffixed(name, "0")] for name in model.states}
    negative: Array | bool = False
    for name, start in starts.items():
        if name in model.signed or not (start < 0).any():
            continue
        key = suffixed(name, "0")
        if model.inputs[key].args:
            noise = _ROUNDING * sum(np.abs(other) for other in starts.values())
            values[key] = start = np.where((start < 0) & (start > -noise), 0.0, start)
        negative = negative | (start < 0)
    status = np.where(negative, Status.NEGATIVE_START, Status.PENDING)
    return np.where(_is_consistent(model, bool(system.u), values), status, Status.INVALID_INPUT)


def _is_consistent(model: Model, bounded: bool, values: Mapping[str, Array]) -> Array:
    sound = (values["horizon"] > 0) & (values["horizon"] < np.inf)
    for spacing in (event.every for event in model.events if event.every):
        sound = sound & (values[spacing.name] > 0)
    for control in model.controls:
        if bounded:
            low, high = (values[suffixed(control.name, end)] for end in ("min", "max"))
            sound = sound & (low <= high) & (low < np.inf) & (high > -np.inf)
        if control.held:
            sound = sound & (values[suffixed(control.name, "period")] > 0)
        if control.windowed:
            start, end = (values[suffixed(control.name, end)] for end in ("start", "end"))
            # A start past the default end, the horizon, is a control that comes too late.
            sound = sound & ((start <= end) | (end >= values["horizon"]))
    return sound
