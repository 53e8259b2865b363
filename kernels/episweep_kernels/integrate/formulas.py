"""What the hand-written passes need from a model: its sizes, and its generated formulas."""

from typing import NamedTuple, NoReturn, Protocol, TypeVar

from ..simd.lanes import Lanes
from ..simd.rows import Rows
from ..simd.vectors import Packing

R_co = TypeVar("R_co", covariant=True)
Pair = tuple[Lanes, Lanes]
Derivatives = tuple[Lanes, Lanes, Lanes]
"""Derivatives by the states, by the controls, and by whichever constants were asked for."""


class Formula(Protocol[R_co]):
    """A function of the states, the controls, the time, and the rows of constants for the case
    and for the current piece of the mesh. `Formulas` names any further arguments."""

    def __call__(
        self, x: Lanes, u: Lanes, t: Lanes, case: Rows, piece: Rows, /, *more: Lanes
    ) -> R_co: ...


def _absent(*args: object) -> NoReturn:
    raise TypeError("This formula was not generated for this pass.")


class Formulas(NamedTuple):
    """A model's sizes, flags and formulas. Each pass reads only those that it needs.

    A constraint is met where its value is at most zero.
    """

    packing: Packing
    states: int
    controls: int
    terminal_count: int = 0
    """The count of constraints on final values, and on integrals over the whole run."""
    path_count: int = 0
    """The count of constraints that hold at all times."""
    peak_count: int = 0
    shown_count: int = 0
    """The count of trajectories to write. With none, their values need not outlive a step."""
    chooses_steps: bool = False
    """Whether the walk chooses its own steps."""
    adapts_each_level: bool = False
    """Whether the walk chooses its steps on finer levels too, under tighter limits."""
    is_adaptive: bool = False
    """Whether the walk follows the spans that step-size control chose earlier."""
    has_jump: bool = False
    """Whether the states may jump as a piece begins."""
    has_guards: bool = False
    """Whether the states may set off an event within a step."""
    corner_count: int = 0
    """The count of guards at which a formula only changes its slope."""
    has_steep_terms: bool = False
    """Whether the states pass through functions that have a scale of their own."""
    is_curved: bool = False
    """Whether the Hamiltonian has a second derivative by some control."""
    rates: Formula[Pair] = _absent
    """-> (dx/dt, integrands)"""
    jump: Formula[Pair] = _absent
    """-> (the states after any events that begin this piece, what those add to each integral)"""
    guards: Formula[Pair] = _absent
    """-> (values, slopes) of functions that are positive where an event is due."""
    recrossing: Formula[Lanes] = _absent
    """(x at the end, dx/dt, dx/dt at the end, h) -> numbers that are positive if a guard could pass
    zero more than once in the step that begins here."""
    steepness: Formula[Lanes] = _absent
    """(the arguments of `recrossing`) -> numbers over 1 if the step could pass over a pulse or a
    steep turn."""
    fire: Formula[Pair] = _absent
    """(how) -> like `jump`, for the events that are due. `triggers` lists the values of `how`."""
    corrected: Formula[tuple[Lanes, Lanes, Lanes]] = _absent
    """(base, length) -> one Newton step on x = base + length dx/dt: the new x, its change or
    0 if it has converged, and the least pivot."""
    solve_transposed: Formula[Lanes] = _absent
    """(right side, length) -> the solution under the transpose of that step's matrix."""
    terminal: Formula[Lanes] = _absent
    """-> what the end adds to each integral: the cost, then each terminal constraint."""
    path: Formula[Lanes] = _absent
    """-> the path constraints."""
    middle_path: Formula[Lanes] = _absent
    """-> the path constraints in a step's middle, where only those on the states alone count."""
    rates_pullback: Formula[Derivatives] = _absent
    """(adjoint, terminal multipliers) -> the derivatives of the Hamiltonian without its path
    constraints: adjoint . dx/dt + (1, terminal multipliers) . integrands."""
    jump_pullback: Formula[Derivatives] = _absent
    """Like `rates_pullback`, for `jump`."""
    fire_pullback: Formula[Derivatives] = _absent
    """Like `rates_pullback`, for `fire`, with `how` last. It allows for the event's timing."""
    terminal_pullback: Formula[Derivatives] = _absent
    """(terminal multipliers) -> the derivatives of (1, terminal multipliers) . terminal."""
    path_pullback: Formula[Derivatives] = _absent
    """(path multipliers) -> the derivatives of path multipliers . path."""
    middle_path_pullback: Formula[Derivatives] = _absent
    """Like `path_pullback`, for `middle_path`."""
    sloped_path: Formula[Pair] = _absent
    """(du/dt) -> (values, slopes) of the path constraints."""
    sloped_path_pullback: Formula[Derivatives] = _absent
    """(du/dt, the weights of those values and slopes) -> the derivatives of their weighted sum by
    the states, the controls and du/dt."""
    curvatures: Formula[Lanes] = _absent
    """(adjoint, the weights of the integrands) -> the Hamiltonian's curvature in each control."""
    control_scales: Formula[Pair] = _absent
    """(adjoint, terminal multipliers, shifted path multipliers, their penalties) -> for each
    control, the Hamiltonian's curvature and the size of its slope."""
    slope_terms: Formula[Lanes] = _absent
    """(adjoint) -> for each control, the size of the terms in its slope. Single precision only."""
    peaks: Formula[Pair] = _absent
    """(dx/dt, du/dt) -> (values, slopes) of the expressions whose peaks are wanted."""
    shown: Formula[Pair] = _absent
    """(dx/dt, du/dt) -> (values, slopes) of the trajectories that can be kept."""
    sizes: Formula[Lanes] = _absent
    """(h) -> magnitudes whose rough maximum over time is wanted."""
    fastest_rate: Formula[Lanes] = _absent
    """-> the fastest decay, which limits a step's length."""
    linearised: Formula[Pair] = _absent
    """(direction) -> (the derivative of dx/dt in that direction of the states, `fastest_rate`)."""
    tolerance: Formula[Pair] = _absent
    """-> (the relative error that a step's own estimate may show, the count of steps that
    stability alone may cut short before a case is given up as stiff)."""
    summary: Formula[Lanes] = _absent
    """(integrals, lowest states, sizes, peaks, peak times, h, steepness) -> what a trace
    returns."""

    @property
    def reads_dense_output(self) -> bool:
        """Whether a trace looks between the ends of its steps."""
        has_bounds = self.has_guards or self.has_steep_terms
        return bool(self.peak_count or self.shown_count or self.chooses_steps or has_bounds)
