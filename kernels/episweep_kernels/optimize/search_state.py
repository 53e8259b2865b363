"""What the control solver is told, and what it remembers between passes."""

from typing import NamedTuple

from ..integrate.batch import Batch
from ..integrate.frame import Frame, Matrix
from ..simd.lanes import HUGE
from ..simd.rows import Rows

# Rows of `Search.lane`.
(
    CASE,  # the case's index in the batch, or -1 if the lane is empty
    PASSES,  # the count of trials so far
    FRESH,  # the next trial is taken as it is: a start, or the same control at new multipliers
    ACCEPTED,  # the last trial was accepted
    PAIRED,  # the last move and its change of gradient belong together
    VALUE,  # the objective at the best control
    BEST_COST_SIZE,  # the cost's size at the best control
    RESIDUAL,  # the relative distance of the best control from optimality
    DRIFT,  # the residual of the controls' running integrals, which is what the states feel
    DECREASE,  # the objective's fall, to first order, if the controls moved to their law
    CONVEX,  # the objective curved upwards along the last move, so this is no ridge
    NOISE,  # the residual that the slopes' rounding could cause, or hide
    EARLY_RESIDUAL,  # this search's own tolerance, which counts if it is above the common one
    FIRST_VALUE,  # the objective at the start
    STEP,  # the line search's share of the next step
    GAMMA,  # the initial inverse Hessian's multiple of the diagonal scaling
    PREDICTED,  # the trial's change of the objective, to first order
    VIOLATION,  # the largest constraint, or the relative complementarity if that is more
    LAST_VIOLATION,  # the violation at the last multiplier update
    UPDATED_AT,  # the count of passes at the last multiplier update
    FIRST_RESIDUAL,  # the residual just after the last multiplier update
    INCUMBENT_COST,  # the least cost of an accepted control that met every constraint
    ABANDONED,  # the objective where a search ended, if it then fell back on the incumbent
    OUTCOME,  # how a search by Newton steps has ended, if it has
    DAMPING,  # what a Newton step adds to the Hessian, in units of cost over reach squared
    BARRIER,  # the barrier parameter, in units of the cost
    INDEFINITE,  # the last backward pass met a pivot that was not positive
    EXACTNESS,  # from 0 for the Gauss-Newton Hessian to 1 for the exact one
    PROLONGED,  # how often the search could have ended, and went on to improve its multipliers
    NONLINEARITY,  # by what share the gradient changed on the way; only SQP measures it
    HELD_BACK,  # what SQP's margins from empty pools add to the cost
    LANE_ROWS,
) = range(32)
# Rows of `Search.pairs`, for each L-BFGS pair (s, y).
(
    USABLE,  # the pair comes from an accepted move on one objective
    RHO,
    ALPHA,
    SQ,  # s . q, where q is the vector of the two-loop recursion
    SY,  # s . y
    CROSS,  # s . the y of the next pair
    PAIR_ROWS,
) = range(7)

# How a search ends.
(
    RUNNING,
    CONVERGED,
    STALLED,  # the search ran out of passes, or could find no step
    UNDEFINED,  # the cost or its gradient is not finite at the start
    INFEASIBLE,
    RETREATED,  # the search fell back on the incumbent
) = range(6)

REACH_FACTOR = 10.0
"""A judgement: one step moves a control by at most its range, or one plus this times its size."""


class StoppingRule(NamedTuple):
    """The limits and tolerances that end a search."""

    max_passes: int
    tolerance: float
    """The largest `RESIDUAL` of a converged search."""
    drift: float
    """The largest `DRIFT` of a converged search."""
    stiff_tolerance: float
    """The residual allowed at the largest penalty. A penalty inflates residuals in proportion."""
    feasibility: float
    """The largest `VIOLATION` of a converged search."""
    multipliers: float
    """The square of the relative error that Newton steps may leave in the multipliers."""
    same_cost: float
    """The share of the cost by which a feasible control must beat the end of its search."""
    decrease: float = -1.0
    """L-BFGS has also converged if it is `CONVEX`, with a `DECREASE` under this share."""
    noise: float = 0.0
    """The share of the cost by which a step of L-BFGS may raise it. Where large states cancel, the
    cost loses its last digits while the gradient can still lead the way."""
    max_move: float = HUGE
    """No step of L-BFGS moves a control by more than this share of its reach."""


class Options(NamedTuple):
    """The addresses of the passes that a search calls, and its settings."""

    forward: int
    backward: int
    """The address of the backward pass, or 0 if the forward pass leaves the gradient too."""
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
    """The bounds' dual variables, laid out like `room`."""
    duals: Rows
    """The constraints' dual variables. This and all later fields are like `Frame.multipliers`."""
    shares: Rows
    """The weight of each constraint's term in the objective."""
    values: Rows
    """The constraints at the best control."""
    pull: Rows
    """The derivative of each constraint's term."""
    stiffness: Rows
    """The primal-dual estimate of the second derivative of each constraint's term."""


class Search(NamedTuple):
    """The state of each lane's search. The fields up to `direction` are like `Frame.controls`.

    For Newton steps, `slope` and `scaling` hold the first and second derivatives of the bounds'
    barrier, and `direction` the moves of the last rollout before they were kept within bounds.
    """

    best: Rows
    incumbent: Rows
    """The control whose cost is `INCUMBENT_COST`."""
    slope: Rows
    scaling: Rows
    """The diagonal scaling, negated where a control is held to, or heading for, a bound."""
    direction: Rows
    s: Rows
    """The last few changes of the controls, in a ring."""
    y: Rows
    """The changes of the gradient that went with those in `s`."""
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
