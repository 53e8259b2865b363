"""The working memory of a Newton step, which the backward pass fills and the rollout follows.

A step's variables are, in order: the states, the terminal constraints' integrals so far, the
controls at its start, and those at its end.
"""

from itertools import accumulate
from typing import NamedTuple

from ..integrate.integrator import Integrator


class Layout(NamedTuple):
    """Where things lie in `Search.ddp`. The quadratic of the value function comes first.

    A quadratic is a column for each of a step's variables, then its gradient.
    """

    size: int
    """The count of a step's variables."""
    q_function: int
    """The quadratic of one step and all that follows it."""
    units: int
    """A one among zeros, from which any direction can be loaded."""
    moved: int
    tape: int
    """One step's, with tangents."""
    records: int
    """For each node: the states before its step, what that adds to each integral, and the gains.
    To `condense`, those give way to the step's Jacobian and the Hessian's columns for its end."""
    record_rows: int

    @classmethod
    def of(
        cls,
        integrator: Integrator,
        states: int,
        terminal_count: int,
        controls: int,
        condense: bool = False,
    ) -> "Layout":
        size = states + terminal_count + 2 * controls
        quadratic, tape_rows = size * (size + 1), integrator.tape_rows(2 * states)
        starts = accumulate((quadratic, quadratic, 2 * size, size, tape_rows))
        q_function, units, moved, tape, records = starts
        record_rows = states + terminal_count + controls * (size + 1)
        if condense:
            record_rows = states + terminal_count + size * size
        return cls(size, q_function, units, moved, tape, records, record_rows)

    def rows(self, nodes: int) -> int:
        return self.records + nodes * self.record_rows
