"""The working memory of a Newton step, which the backward pass fills and the rollout follows.

A step's variables are, in order: the states, the terminal constraints' integrals so far, the
controls at its start, and those at its end.
"""

from itertools import accumulate
from typing import NamedTuple

from ..integrate.integrator import Integrator


class NewtonLayout(NamedTuple):
    """Where things lie in `Search.ddp`. The quadratic of the value function comes first.

    A quadratic is a column for each of a step's variables, then its gradient.
    """

    size: int
    """The count of a step's variables."""
    q_function: int
    """The first row of the quadratic of one step and all that follows it."""
    units: int
    """The first row of a one among zeros, from which any unit vector can be loaded."""
    moved: int
    """The first row of the changes in a step's variables."""
    tape: int
    """The first row of the tape of one step, with tangents."""
    records: int
    """The first row of the nodes' records. Each has the states before the node's step, what the
    step adds to each integral, and the gains."""
    record_rows: int

    @classmethod
    def of(
        cls, integrator: Integrator, states: int, terminal_count: int, controls: int
    ) -> "NewtonLayout":
        size = states + terminal_count + 2 * controls
        quadratic, tape_rows = size * (size + 1), integrator.tape_rows(2 * states)
        starts = accumulate((quadratic, quadratic, 2 * size, size, tape_rows))
        q_function, units, moved, tape, records = starts
        record_rows = states + terminal_count + controls * (size + 1)
        return cls(size, q_function, units, moved, tape, records, record_rows)

    def rows(self, nodes: int) -> int:
        return self.records + nodes * self.record_rows
