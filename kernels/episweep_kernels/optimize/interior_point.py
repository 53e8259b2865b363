"""A primal-dual interior-point method whose Newton steps come from dynamic programming.

The barrier parameter falls as in Wächter and Biegler (2006), and the multipliers and the penalty
change with it, as in an augmented Lagrangian method. There is no filter: the objective in `barrier`
is its merit function. A round is one Newton step with its line search, in every lane.

This pass calls a model's passes by address, so it compiles once for all models.
"""

import numpy as np

from ..integrate.batch import Batch
from ..integrate.formulas import Formulas
from ..integrate.frame import (
    BACKWARD,
    COST,
    COST_SIZE,
    FIRST_MULTIPLIER,
    MULTIPLIER_SCALE,
    PENALTY,
    Frame,
    Handle,
    Pass,
    receiver,
    run_pass,
)
from ..integrate.integrator import Integrator
from ..simd.compiling import inlined, kernel
from ..simd.lanes import HUGE, ZERO, Lanes, Mask, anywhere, at_least, at_most, clip, sqrt, where
from ..simd.rows import Rows
from .armijo import armijo_allowance
from .barrier import (
    added_by_trial,
    constraint_rows,
    enter_interior,
    expand_terms,
    move_to_trial,
    multiplier_estimate,
)
from .incumbent import note_feasible
from .multipliers import INFEASIBILITY_RATIO, MIN_COST_SHARE
from .search_state import (
    ACCEPTED,
    BARRIER,
    BEST_COST_SIZE,
    CASE,
    CONVERGED,
    DAMPING,
    EXACTNESS,
    FRESH,
    INDEFINITE,
    INFEASIBLE,
    LAST_VIOLATION,
    OUTCOME,
    PASSES,
    PREDICTED,
    PROLONGED,
    RESIDUAL,
    RUNNING,
    STALLED,
    STEP,
    UNDEFINED,
    UPDATED_AT,
    VALUE,
    VIOLATION,
    Options,
    Request,
    Search,
)

# Every number here is by trial, on problems with caps, budgets and least peaks.

# The line search tries at most this many step lengths.
_MAX_TRIES = 8
# Each step length that the line search tries is this share of the one before.
_BACKTRACK = 0.4
# A start's penalty times its violation is at most this.
_MAX_INITIAL_MULTIPLIER = 10.0

# A barrier subproblem is solved once the predicted decrease is at most this multiple of the barrier
# parameter, plus an allowance for the constraints' residuals.
_SUBPROBLEM_TOLERANCE = 3.0
# That allowance is this share of the weighted residuals of g + s = 0.
_RESIDUAL_ALLOWANCE = 0.1
# A slow search gets new multipliers after this many steps.
_MAX_STEPS_BETWEEN_UPDATES = 30

# The penalty grows unless the violation has fallen to this share of its last value.
_REQUIRED_DECREASE = 0.25
# The penalty grows by this factor.
_PENALTY_GROWTH = 10.0
# The penalty grows no further than this.
_MAX_PENALTY = 1e8

# The barrier parameter falls to at most this share of its value.
_BARRIER_DECREASE = 0.1
# A small barrier parameter falls faster, by this multiple of the square root of its relative size.
_SUPERLINEAR_DECREASE = 10.0
# The barrier parameter falls no further than this share of the cost's size.
_MIN_BARRIER = 1e-14

# The damping is multiplied by this factor after a full step.
_DAMPING_AFTER_FULL_STEP = 0.2
# A step is short if its length is below this share of a full step.
_SHORT_STEP = 0.3
# The damping is multiplied by this factor after a short step.
_DAMPING_AFTER_SHORT_STEP = 2.0
# The damping is multiplied by this factor after a line search that fails.
_DAMPING_AFTER_FAILURE = 10.0
# The damping is multiplied by this factor when an indefinite Hessian is made less exact.
_DAMPING_IF_INDEFINITE = 3.0
# The damping falls no further than this.
_MIN_DAMPING = 1e-12
# A search has stalled once its damping reaches this.
_MAX_DAMPING = 1e9
# Each unit of damping may hide this multiple of the predicted decrease.
_HIDDEN_BY_DAMPING = 10.0

# The exactness of an indefinite Hessian is multiplied by this factor.
_EXACTNESS_DECREASE = 0.3
# The exactness is lowered only while it is above this.
_MIN_EXACTNESS = 0.01
# The exactness recovers by this factor after a step.
_EXACTNESS_RECOVERY = 1.5

# Under a large penalty, only a full step corrects the multipliers. So after a partial step, a
# search ends only if its predicted decrease is below this share of the tolerance.
_PARTIAL_STEP_TOLERANCE = 1e-3
# Even a full step leaves the multipliers a relative error, whose square is about the predicted
# decrease times the penalty. A search goes on for their sake for at most this many steps.
_MAX_PROLONGATIONS = 3
# A control is kept off a bound by the barrier alone if its distance is within this multiple of the
# square root of the barrier parameter.
_NEAR_BOUND = 10.0


@inlined
def _start(frame: Frame, batch: Batch, search: Search, options: Options) -> None:
    """Run the starts of fresh lanes, and end those whose cost or gradient is undefined."""
    lane = search.lane
    fresh = lane[FRESH] > 0.0
    run_pass(options.forward, frame)
    if constraint_rows(frame, batch) > FIRST_MULTIPLIER:
        lane[ACCEPTED] = lane[FRESH]
        note_feasible(frame, constraint_rows(frame, batch), len(batch.period_rows), search)
    size = frame.summary[COST_SIZE] + MIN_COST_SHARE * frame.multipliers[MULTIPLIER_SCALE]
    size = where(lane[BEST_COST_SIZE] > 0.0, lane[BEST_COST_SIZE], size)
    lane[BEST_COST_SIZE] = size
    lane[BARRIER] = where(fresh, size * lane[BARRIER], lane[BARRIER])
    enter_interior(frame, batch, search)
    run_pass(options.forward, frame)
    if options.backward:
        run_pass(options.backward, frame)
    checked = abs(frame.constraints[COST])
    for control in range(len(batch.period_rows)):
        checked += frame.summary[BACKWARD + control]
    worst = ZERO
    for row in range(FIRST_MULTIPLIER, constraint_rows(frame, batch)):
        worst = at_least(worst, frame.constraints[row])
    penalty = frame.multipliers[PENALTY]
    limited = at_most(penalty, _MAX_INITIAL_MULTIPLIER / worst)
    frame.multipliers[PENALTY] = where(fresh, limited, penalty)
    lane[EXACTNESS] = where(fresh, 1.0, lane[EXACTNESS])
    lane[OUTCOME] = where(fresh & ~(checked < np.inf), UNDEFINED, lane[OUTCOME])


@inlined
def _search_line(request: Request) -> None:
    """Leave in the frame the longest rollout that passes Armijo's test, and its share in `STEP`."""
    frame, batch, search, options = request
    lane, cost = search.lane, frame.constraints[COST]
    is_running = (lane[CASE] >= 0.0) & (lane[OUTCOME] <= RUNNING) & (lane[PREDICTED] <= 0.0)
    lane[STEP] = where(is_running & (lane[INDEFINITE] <= 0.0), 1.0, 0.0)
    for tries in range(_MAX_TRIES + 1):
        run_pass(options.ddp_rollout, request)
        run_pass(options.forward, frame)
        rise = frame.constraints[COST] - cost + added_by_trial(frame, batch, search)
        allowed = armijo_allowance(lane, cost, lane[STEP] * lane[PREDICTED], lane[BEST_COST_SIZE])
        failed = (lane[STEP] > 0.0) & ~((rise <= allowed) & (rise > -HUGE))
        if not anywhere(failed):
            break
        factor = _BACKTRACK if tries + 1 < _MAX_TRIES else 0.0
        lane[STEP] = where(failed, factor * lane[STEP], lane[STEP])


@kernel
def _measure(frame: Frame, batch: Batch, search: Search) -> tuple[Lanes, Lanes, Lanes]:
    """The largest constraint, and two sums weighted by the multipliers: of the residuals of
    g + s = 0, and of the constraints g."""
    worst, residuals, weighted_g = ZERO, ZERO, ZERO
    for row in range(FIRST_MULTIPLIER, constraint_rows(frame, batch)):
        estimate, penalty = multiplier_estimate(frame, row, search.lane[BARRIER])
        g = frame.constraints[row]
        weighted = search.interior.shares[row] * estimate
        worst = at_least(worst, g)
        residuals += weighted * abs(estimate - frame.multipliers[row]) / penalty
        weighted_g += weighted * g
    return worst, residuals, weighted_g


@kernel
def _update_multipliers(frame: Frame, batch: Batch, search: Search, due: Mask) -> None:
    for row in range(FIRST_MULTIPLIER, constraint_rows(frame, batch)):
        estimate = multiplier_estimate(frame, row, search.lane[BARRIER])[0]
        frame.multipliers[row] = where(due, estimate, frame.multipliers[row])


@inlined
def _advance(frame: Frame, batch: Batch, search: Search, options: Options) -> None:
    """After a step: end the search, or set it a new objective if this subproblem is solved."""
    lane, multipliers = search.lane, frame.multipliers
    damping, barrier = lane[DAMPING], lane[BARRIER]
    worst, residuals, weighted_g = _measure(frame, batch, search)
    size = frame.summary[COST_SIZE] + MIN_COST_SHARE * multipliers[MULTIPLIER_SCALE]
    lane[BEST_COST_SIZE], lane[VALUE] = size, frame.constraints[COST] + weighted_g
    lane[VIOLATION] = violation = at_least(worst, residuals / size)
    decrease = abs(lane[PREDICTED]) * (1.0 + _HIDDEN_BY_DAMPING * damping)
    wanted = options.stop.tolerance * options.stop.tolerance
    least = max(wanted, _MIN_BARRIER) * size
    is_last = barrier <= 2.0 * least
    lane[RESIDUAL] = sqrt((decrease + where(is_last, 0.0, barrier)) / size)

    is_solved = decrease <= _SUBPROBLEM_TOLERANCE * barrier + _RESIDUAL_ALLOWANCE * residuals
    feasible = violation <= options.stop.feasibility
    allowed = wanted * size * where(lane[STEP] < 1.0, _PARTIAL_STEP_TOLERANCE, 1.0)
    may_end = is_last & feasible & (decrease <= allowed)
    is_accurate = decrease * multipliers[PENALTY] <= options.stop.multipliers * size
    converged = may_end & (is_accurate | (lane[PROLONGED] >= _MAX_PROLONGATIONS))
    lane[PROLONGED] += where(may_end, 1.0, 0.0)
    stalled = (lane[PASSES] >= options.stop.max_passes) | (damping >= _MAX_DAMPING)
    is_diverging = weighted_g > INFEASIBILITY_RATIO * (size + multipliers[MULTIPLIER_SCALE])
    infeasible = (is_solved | stalled) & is_diverging
    outcome = where(infeasible, INFEASIBLE, where(stalled, STALLED, RUNNING))
    outcome = where(converged, CONVERGED, outcome)
    lane[OUTCOME] = where(lane[OUTCOME] > RUNNING, lane[OUTCOME], outcome)

    due = is_solved | (lane[PASSES] - lane[UPDATED_AT] >= _MAX_STEPS_BETWEEN_UPDATES)
    _update_multipliers(frame, batch, search, due | (lane[OUTCOME] > RUNNING))
    is_slow = is_solved & ~feasible & (violation > _REQUIRED_DECREASE * lane[LAST_VIOLATION])
    grown = at_most(_PENALTY_GROWTH * multipliers[PENALTY], _MAX_PENALTY)
    multipliers[PENALTY] = where(is_slow, grown, multipliers[PENALTY])
    lower = barrier * at_most(_SUPERLINEAR_DECREASE * sqrt(barrier / size), _BARRIER_DECREASE)
    lane[BARRIER] = where(is_solved, at_least(lower, least), barrier)
    lane[LAST_VIOLATION] = where(due, violation, lane[LAST_VIOLATION])
    lane[UPDATED_AT] = where(due, lane[PASSES], lane[UPDATED_AT])


@inlined
def _adapt_damping(lane: Rows) -> None:
    """Levenberg and Marquardt's rule. A Hessian that is not positive is first moved towards that
    of Gauss and Newton, since damping alone would shorten the step in every direction."""
    step, damping, exactness = lane[STEP], lane[DAMPING], lane[EXACTNESS]
    is_indefinite = lane[INDEFINITE] > 0.0
    blends = is_indefinite & (exactness > _MIN_EXACTNESS)
    recovered = at_most(_EXACTNESS_RECOVERY * exactness, 0.5 + 0.5 * exactness)
    kept = where(is_indefinite, exactness, recovered)
    lane[EXACTNESS] = where(blends, _EXACTNESS_DECREASE * exactness, kept)
    # Damping far under the barrier's own curvature would need many increases to have an effect.
    effective = at_least(damping, lane[BARRIER] / lane[BEST_COST_SIZE])
    growth = where(step > 0.0, _DAMPING_AFTER_SHORT_STEP, _DAMPING_AFTER_FAILURE)
    raised = effective * where(blends, _DAMPING_IF_INDEFINITE, growth)
    lowered = where(step < 1.0, damping, _DAMPING_AFTER_FULL_STEP * damping)
    damping = where(step < _SHORT_STEP, raised, lowered)
    lane[DAMPING] = clip(damping, _MIN_DAMPING, _MAX_DAMPING)


@kernel
def _snap_to_bounds(frame: Frame, batch: Batch, search: Search, options: Options) -> None:
    """In lanes that have converged, put the controls on the bounds that only the barrier keeps
    them from, if that does no harm; and clear the multipliers of constraints that do not bind."""
    nodes, controls, lane = frame.node_count, len(batch.period_rows), search.lane
    ended = (lane[OUTCOME] > RUNNING) & (lane[OUTCOME] < STALLED)
    size = lane[BEST_COST_SIZE]
    for row in range(FIRST_MULTIPLIER, constraint_rows(frame, batch)):
        is_slack = frame.multipliers[row] < -size * frame.constraints[row]
        frame.multipliers[row] = where(ended & is_slack, 0.0, frame.multipliers[row])
    near = _NEAR_BOUND * sqrt(lane[BARRIER] / size)
    for control in range(controls):
        bounds, margin = frame.case + (batch.states + control), near * search.reach[control]
        for at in range(control * nodes, (control + 1) * nodes):
            u, room = search.best[at], search.interior.room + at
            u = where(ended & (room[0] < margin), bounds[0], u)
            frame.controls[at] = where(
                ended & (room[controls * nodes] < margin), bounds[controls], u
            )
    run_pass(options.forward, frame)
    worst, weighted_g = ZERO, ZERO
    for row in range(FIRST_MULTIPLIER, constraint_rows(frame, batch)):
        worst = at_least(worst, frame.constraints[row])
        weighted_g += search.interior.shares[row] * frame.multipliers[row] * frame.constraints[row]
    harmless = (worst <= options.stop.feasibility) & (
        frame.constraints[COST] + weighted_g <= lane[VALUE] + lane[BARRIER]
    )
    lane[VALUE] = where(ended & harmless, frame.constraints[COST] + weighted_g, lane[VALUE])
    for at in range(controls * nodes):
        search.best[at] = frame.controls[at] = where(harmless, frame.controls[at], search.best[at])
    if anywhere(ended & ~harmless):
        run_pass(options.forward, frame)


def make_newton(integrator: Integrator, formulas: Formulas) -> Pass:
    """The pass that takes one step. It reads only the packing from `formulas`."""
    request_at = receiver(Request, formulas.packing)

    @inlined
    def newton(handle: Handle) -> None:
        request = request_at(handle)
        frame, batch, search, options = request
        lane = search.lane
        if anywhere(lane[FRESH] > 0.0):
            _start(frame, batch, search, options)
        expand_terms(frame, batch, search)
        run_pass(options.ddp_backward, request)
        _search_line(request)
        move_to_trial(frame, batch, search)
        lane[PASSES], lane[FRESH], lane[ACCEPTED] = lane[PASSES] + 1.0, 0.0, 1.0
        _advance(frame, batch, search, options)
        _adapt_damping(lane)
        if anywhere((lane[CASE] >= 0.0) & (lane[OUTCOME] > RUNNING) & (lane[OUTCOME] < STALLED)):
            _snap_to_bounds(frame, batch, search, options)

    return newton
