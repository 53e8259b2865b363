"""What the control solver is told, and what it remembers between passes."""

from typing import NamedTuple

from ..integrate.batch import Batch
from ..integrate.frame import Frame, Matrix
from ..simd.rows import Rows

# Rows of `Search.lane`.
(
    CASE,  # index in the batch, or -1 if the lane is idle
    PASSES,
    FRESH,  # the next trial is taken as it is: a start, or the same control at new multipliers
    ACCEPTED,
    PAIRED,  # the last move and its change of gradient belong together
    VALUE,  # the objective and the cost's size at the best control
    BEST_COST_SIZE,
    RESIDUAL,
    DRIFT,  # the residual of the controls' running integrals, which is what the states feel
    NOISE,  # the residual that the slopes' rounding could cause, or hide
    LOOSER,  # a residual at which this search stops, if it is above the tolerance of all
    FIRST_VALUE,  # the objective at the start
    STEP,  # the line search's share of the next step
    GAMMA,  # the first inverse Hessian's multiple of the diagonal scaling
    PREDICTED,  # the trial's change of the objective, to first order
    VIOLATION,
    LAST_VIOLATION,
    UPDATED_AT,  # the count of passes at the last multiplier update
    FIRST_RESIDUAL,  # the residual just after that
    LEAST_FEASIBLE,  # the least cost of an accepted control that met every constraint
    ABANDONED,  # the objective where a search ended, if it then went back to that control
    OUTCOME,  # how a search by Newton steps has ended, if it has
    DAMPING,  # what a Newton step adds to the Hessian, in units of cost over reach squared
    BARRIER,  # the barrier parameter, in units of the cost
    INDEFINITE,  # the last backward pass met a pivot that was not positive
    EXACTNESS,  # from 0 for the Gauss-Newton Hessian to 1 for the exact one
    PROLONGED,  # it could have ended, and went on for the sake of its multipliers
    LANE_ROWS,
) = range(28)
# Rows of `Search.pairs`, for each pair. The last three are the products of its s with the vector in
# hand, with its own y, and with the y of the next pair.
USABLE, RHO, ALPHA, SQ, SY, CROSS, PAIR_ROWS = range(7)

# How a search ends.
RUNNING, CONVERGED, STALLED, UNDEFINED, INFEASIBLE, RETREATED = range(6)

REACH_FACTOR = 10.0
"""A judgement: one step moves a control by at most its range, or one plus this times its size."""


class StoppingRule(NamedTuple):
    max_passes: int
    tolerance: float
    """For `RESIDUAL`."""
    drift: float
    """The same for `DRIFT`."""
    stiff_tolerance: float
    """The residual allowed at the largest penalty, which exaggerates it in proportion."""
    feasibility: float
    same_cost: float
    """The share of the cost by which a feasible control must beat the end of its search."""


class Options(NamedTuple):
    forward: int
    backward: int
    """0 if the first pass leaves the gradient too."""
    newton: int
    """The address of the pass that takes a Newton step, or 0 to use L-BFGS."""
    ddp_backward: int
    ddp_rollout: int
    forward_backward: bool
    stop: StoppingRule
    smoothing: Matrix
    """By control, how neighbouring nodes are linked: by the step, and by a share of the horizon."""


class Interior(NamedTuple):
    """What the interior-point method keeps."""

    room: Rows
    """Like `Frame.controls`, twice: the distance to the lower bounds, then to the upper. It is
    kept apart, since near a bound the difference would have no digits."""
    bound_duals: Rows
    """Like `room`. The rest are laid out like `Frame.multipliers`."""
    duals: Rows
    shares: Rows
    """The weight of each constraint's term in the objective."""
    values: Rows
    """The constraints at the best control."""
    pull: Rows
    """The derivative of each constraint's term."""
    stiffness: Rows
    """The primal-dual estimate of its second derivative."""


class Search(NamedTuple):
    """The first five are laid out like `Frame.controls`.

    For Newton steps, `slope` and `scaling` hold the first and second derivatives of the bounds'
    barrier, and `direction` the moves of the last rollout before they were kept within bounds.
    """

    best: Rows
    cheapest: Rows
    """The control whose cost is `LEAST_FEASIBLE`."""
    slope: Rows
    scaling: Rows
    """The diagonal scaling, negated where a control is held to, or heading for, a bound."""
    direction: Rows
    s: Rows
    """The last few changes of the controls, in a ring."""
    y: Rows
    """The changes of the gradient that went with them."""
    pairs: Rows
    reach: Rows
    """For each control, the farthest that one step should move it."""
    smoothing: Rows
    ddp: Rows
    """Working memory for Newton steps."""
    interior: Interior
    lane: Rows
    memory: int
    """The count of L-BFGS pairs, which is even."""


class Request(NamedTuple):
    """What the passes of a Newton step work on."""

    frame: Frame
    batch: Batch
    search: Search
    options: Options
