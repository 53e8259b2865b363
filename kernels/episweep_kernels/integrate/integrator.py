"""The seam between a one-step method and everything that uses it.

An integrator is one `Integrator` in a file of its own. Its functions must be `inlined`, and must
take every size from the `Formulas` that they are made for: Newton steps call them a second time
on formulas with twice the rows, each value being followed by its tangent.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..simd.lanes import Lanes
from ..simd.rows import Rows
from .formulas import Formulas, Pair

Stages = tuple[Lanes, ...]
"""Values from within a step, which mean something to the integrator alone."""


class Advance(Protocol):
    def __call__(
        self, x: Lanes, u: Lanes, u_end: Lanes, t: Lanes, h: Lanes, case: Rows, piece: Rows
    ) -> tuple[Lanes, Lanes, Stages, Stages]:
        """One step, over which the controls are linear. Its length may be zero.

        Returns the states at its end, what it adds to each integral, the stages to tape for the
        reverse, and any others that the dense output needs.
        """


class Dense(NamedTuple):
    """The states within a step. Peaks and kept trajectories come from the Hermite cubic on the
    slopes at its ends, so they are of fourth order at best."""

    slope: Lanes
    middle: Lanes
    """Only for path constraints, for which second order is enough."""
    slope_end: Lanes


class Interpolate(Protocol):
    def __call__(self, x: Lanes, x_end: Lanes, h: Lanes, taped: Stages, others: Stages) -> Dense:
        """The dense output of a step. What a pass does not use of it is compiled away."""


class Reversed(NamedTuple):
    """The derivatives of the sum in `Reverse`."""

    adjoint: Lanes
    """By the states at the step's start."""
    by_u: Lanes
    by_u_end: Lanes
    by_constants: Lanes
    """The third results of the pullbacks, with the weights of their stages."""
    slopes: Pair
    """The adjoint's rates of change, -dH/dx, at the step's start and end: its own dense output."""


class Reverse(Protocol):
    def __call__(
        self,
        tape: Rows,
        u: Lanes,
        u_end: Lanes,
        t: Lanes,
        h: Lanes,
        case: Rows,
        piece: Rows,
        adjoint: Lanes,
        terminal_multipliers: Lanes,
        middle_multipliers: Lanes,
    ) -> Reversed:
        """The exact derivatives of this sum over one step:

            adjoint . x_end + (1, terminal_multipliers) . what the step adds to the integrals
            + h middle_multipliers . middle_path(the middle of the dense output)

        `tape` holds the states at the step's start, and then the taped stages in the order in
        which the step returned them, with no rows between.
        """


class Integrator(NamedTuple):
    order: int
    """The error of a smooth run falls as this power of the step."""
    stability_limit: float
    """The largest step times rate at which a decay is still damped; infinite if A-stable."""
    taped_rows: Callable[[int], int]
    """The rows of the taped stages, given the count of states."""
    make_step: Callable[[Formulas], Advance]
    make_reverse: Callable[[Formulas], Reverse]
    make_dense: Callable[[Formulas], Interpolate]

    @property
    def is_implicit(self) -> bool:
        """If so, its formulas include `corrected` and `solve_transposed`."""
        return self.stability_limit == math.inf

    def tape_rows(self, states: int) -> int:
        """The rows that a node takes on the tape."""
        return states + self.taped_rows(states)
