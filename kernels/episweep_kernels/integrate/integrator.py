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
"""Values from within a step. Only the integrator that made them reads them."""


class Advance(Protocol):
    """The function that takes a step."""

    def __call__(
        self, x: Lanes, u: Lanes, u_end: Lanes, t: Lanes, h: Lanes, case: Rows, piece: Rows
    ) -> tuple[Lanes, Lanes, Stages, Stages]:
        """One step, over which the controls are linear. Its length may be zero.

        Returns the states at its end, what it adds to each integral, the stages to tape for the
        reverse, and any other stages that the dense output or the error estimate needs.
        """


class Dense(NamedTuple):
    """What a step's dense output is made from, besides the states at its ends."""

    slope: Lanes
    middle: Lanes
    """The states halfway through. Second order is enough for the path constraints."""
    slope_end: Lanes


class DenseOutput(Protocol):
    """The function that makes a `Dense` from the stages of a step."""

    def __call__(self, x: Lanes, x_end: Lanes, h: Lanes, taped: Stages, others: Stages) -> Dense:
        """The dense output of a step. What a pass does not use of it is compiled away."""


class Node(NamedTuple):
    """One end of a step."""

    piece: Rows
    k: int
    """The node's index in its piece, from 0."""
    row: int
    """The node's index in the whole mesh."""
    t: Lanes
    x: Lanes
    u: Lanes


class Step(NamedTuple):
    """A step that has been taken."""

    start: Node
    end: Node
    h: Lanes
    added: Lanes
    """What the step adds to each integral."""
    dense: Dense
    stages: Stages
    """The stages that `Advance` returned last, which are not taped."""


class ErrorEstimate(Protocol):
    """The function that step-size control judges a step by."""

    def __call__(self, step: Step, case: Rows) -> Pair:
        """The step's local error in each state, and in what it adds to each integral."""


class Reversed(NamedTuple):
    """The derivatives of the sum in `Reverse`."""

    adjoint: Lanes
    """The derivative by the states at the step's start."""
    by_u: Lanes
    by_u_end: Lanes
    by_constants: Lanes
    """The pullbacks' derivatives by constants, summed with the weights of their stages."""
    slopes: Pair
    """The adjoint's slopes, -dH/dx, at the step's start and end, for its Hermite cubic."""


class Reverse(Protocol):
    """The discrete adjoint of a step."""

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
    """A one-step method. Each `make_` field builds one of its functions for a model's formulas."""

    order: int
    """The error of a smooth run falls as this power of the step."""
    stability_limit: float
    """The largest step times rate at which a decay is still damped; infinite if A-stable."""
    make_step: Callable[[Formulas], Advance]
    make_dense: Callable[[Formulas], DenseOutput]
    error_order: int
    """The error estimate of one step falls as this power of the step. It is at least 2."""
    make_error_estimate: Callable[[Formulas], ErrorEstimate]
    """A method with no embedded estimate of its own can use the one in `trapezoid`."""
    step_tolerance: float = 1.5
    """By trial: the estimate is held to this multiple of the matching power of `rtol`."""
    error_budget: float = math.inf
    """By trial: once the steps' errors add up to this many tolerances, the tolerance has halved.
    Long steps err much over many seasons, and two levels that are both far out can then agree."""
    has_accurate_middle: bool = False
    """Whether the middle in `Dense` is of fourth order. Kept times and peaks then come from a
    quartic through it, and otherwise from the Hermite cubic on the two slopes."""
    make_reverse: Callable[[Formulas], Reverse] | None = None
    """Gradients and optimisation need the reverse. Simulation does not."""
    taped_rows: Callable[[int], int] | None = None
    """The rows of the stages that the reverse reads, given the count of states."""

    @property
    def is_implicit(self) -> bool:
        """Whether the method is implicit, and so gets `corrected` and `solve_transposed`."""
        return self.stability_limit == math.inf

    @property
    def has_reverse(self) -> bool:
        return self.make_reverse is not None

    def reverse_for(self, formulas: Formulas) -> Reverse:
        """The reverse of a step, for a pass that cannot do without it."""
        if self.make_reverse is None:
            raise ValueError("This integrator has no make_reverse, so it can only simulate.")
        return self.make_reverse(formulas)

    def tape_rows(self, states: int) -> int:
        """The rows that a node takes on the tape."""
        return states + (self.taped_rows(states) if self.taped_rows else 0)
