"""A block's constants. Few of them differ among its cases, so the rest are held once."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..expressions import Evaluator, Expr, dependents, evaluate, substitute, symbol
from ..inputs import Array, Inputs


class Table(NamedTuple):
    """The constants of a block's cases, by row of the kernels' `Frame.case`."""

    shared: Array
    """A number for every row. Those of the rows that vary mean nothing."""
    varying: Mapping[int, Array]
    """The rows that differ among the cases, each with a value for every case of the block."""

    def row(self, row: int) -> Array:
        return self.varying.get(row, self.shared[row])

    def whole(self, count: int) -> Array:
        """By row and case."""
        table = np.empty((len(self.shared), count))
        table[:] = self.shared[:, None]
        for row, values in self.varying.items():
            table[row] = values
        return table


class _Folded(NamedTuple):
    """Rows in which all that some inputs do not reach has been worked out."""

    own: Array
    """The value of each row that they do not reach."""
    reached: list[int]
    rest: Evaluator
    """The rows that they reach, in terms of those inputs and of `parts`."""
    parts: dict[str, Array]


class Tabulator:
    """Makes tables of these rows, which are formulas of a model's inputs.

    A contact matrix gives many thousands of rows, so whatever has the model's own value is worked
    out only once.
    """

    def __init__(self, rows: Sequence[Expr]) -> None:
        self._rows = rows
        self.count_reached = cache(self._count_reached)
        """How many rows depend on some of these inputs."""
        self._folded: dict[frozenset[str], _Folded] = {}

    def __call__(self, values: Inputs, changed: frozenset[str]) -> Table:
        """Every input that is not among the `changed` must have the model's own value."""
        if changed not in self._folded:
            self._folded[changed] = self._fold(values, changed)
        own, reached, rest, parts = self._folded[changed]
        shared, varying = own.copy(), {}
        found = rest(parts | {name: values[name] for name in changed if name in values})
        for row, value in zip(reached, found, strict=True):
            if np.ndim(value):
                varying[row] = value
            else:
                shared[row] = value
        return Table(shared, varying)

    def _count_reached(self, changed: frozenset[str]) -> int:
        moving = dependents(self._rows, map(symbol, changed))
        return sum(node in moving for node in self._rows)

    def _fold(self, values: Inputs, changed: frozenset[str]) -> _Folded:
        moving = dependents(self._rows, map(symbol, changed))
        reached = [row for row, node in enumerate(self._rows) if node in moving]
        fixed = [row for row, node in enumerate(self._rows) if node not in moving]
        own = np.zeros(len(self._rows))
        own[fixed] = evaluate([self._rows[row] for row in fixed], values)
        parts = [*{arg for node in moving for arg in node.args if arg not in moving}]
        names = {part: symbol(f"@part {number}") for number, part in enumerate(parts)}
        rest = Evaluator(substitute([self._rows[row] for row in reached], names))
        found = zip(names.values(), evaluate(parts, values), strict=True)
        return _Folded(own, reached, rest, {name.name: value for name, value in found})
