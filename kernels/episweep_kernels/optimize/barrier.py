"""The terms that bounds and constraints add to the objective of the interior-point method.

A bound adds a logarithmic barrier. A constraint g <= 0 gets a slack s > 0, and adds the least value
over s of its barrier and of the augmented Lagrangian of g + s = 0. That term is smooth, and defined
where the constraint is broken, so a search can start anywhere; as the barrier vanishes it becomes
the one in `lagrangian`. Slopes are exact. Curvatures use the dual variables, as in a primal-dual
method (Nocedal and Wright 2006, ch. 19).
"""

from ..integrate.batch import Batch
from ..integrate.frame import FIRST_MULTIPLIER, MULTIPLIER_SCALE, PENALTY, Frame
from ..simd.compiling import inlined, kernel
from ..simd.lanes import HUGE, ZERO, Lanes, at_least, at_most, clip, log, sqrt, where
from .lagrangian import penalty_of, shifted
from .search_state import (
    BARRIER,
    BEST_COST_SIZE,
    DAMPING,
    FRESH,
    REACH_FACTOR,
    STEP,
    Search,
)

# The customary fraction-to-the-boundary rule: a move covers at most this share of the distance to a
# bound.
FRACTION_TO_BOUNDARY = 0.99
# IPOPT's default: a start is pushed off a bound by at most this share of the control's range.
_MAX_BOUND_PUSH = 0.01
# By trial: a dual variable stays within this factor of the barrier parameter over its slack.
_DUAL_SAFEGUARD = 100.0
# A judgement: the dual variables take a full step unless the controls' step length is below this.
_MIN_PRIMAL_STEP = 1e-3


@inlined
def within_room(move: Lanes, below: Lanes, above: Lanes) -> Lanes:
    return clip(move, -FRACTION_TO_BOUNDARY * below, FRACTION_TO_BOUNDARY * above)


@inlined
def constraint_rows(frame: Frame, batch: Batch) -> int:
    return FIRST_MULTIPLIER + batch.terminal_count + batch.path_rows * frame.node_count


@inlined
def smooth_max(y: Lanes, product: Lanes) -> Lanes:
    """max(y, 0), made smooth by the `product` of a penalty and the barrier."""
    larger = 0.5 * (abs(y) + sqrt(y * y + 4.0 * product))
    return where(y > 0.0, larger, product / larger)


@inlined
def multiplier_estimate(frame: Frame, row: int, barrier: Lanes) -> tuple[Lanes, Lanes]:
    """A constraint's first-order multiplier estimate, and its penalty.

    The estimate is the slope of the constraint's term: the barrier parameter over the slack.
    """
    multipliers = frame.multipliers
    penalty = penalty_of(multipliers[row], multipliers[PENALTY], multipliers[MULTIPLIER_SCALE])
    y = shifted(multipliers[row], penalty, frame.constraints[row])
    return smooth_max(y, penalty * barrier), penalty


@kernel
def enter_interior(frame: Frame, batch: Batch, search: Search) -> None:
    """Move the controls of fresh lanes off their bounds, and weigh every lane's constraints."""
    nodes, controls, interior = frame.node_count, len(batch.period_rows), search.interior
    fresh, barrier = search.lane[FRESH] > 0.0, search.lane[BARRIER]
    share = at_most(barrier / search.lane[BEST_COST_SIZE], _MAX_BOUND_PUSH)
    for control in range(controls):
        bounds = frame.case + (batch.states + control)
        lower, upper, margin = bounds[0], bounds[controls], share * search.reach[control]
        for at in range(control * nodes, (control + 1) * nodes):
            given = frame.controls[at]
            u = where(fresh, clip(given, lower + margin, upper - margin), given)
            frame.controls[at] = search.best[at] = u
            for side in range(2):
                row = at + side * controls * nodes
                room = clip(upper - u if side else u - lower, margin, HUGE)
                interior.room[row] = where(fresh, room, interior.room[row])
                interior.bound_duals[row] = where(fresh, barrier / room, interior.bound_duals[row])
    first_path, each = FIRST_MULTIPLIER + batch.terminal_count, batch.path_rows // 2
    for row in range(FIRST_MULTIPLIER, first_path):
        interior.shares[row] = 1.0
    per_time = 0.5 / frame.clock[nodes - 1]
    for node in range(nodes):
        at, step = first_path + 2 * each * node, frame.gaps[2 * ((node + 1) % nodes)]
        for row in range(at, at + each):
            interior.shares[row] = per_time * frame.weights[node]
            interior.shares[row + each] = per_time * step


@inlined
def _has_barrier(room: Lanes) -> Lanes:
    """1 unless the bound is infinite, or the two bounds are equal."""
    return where((room > 0.0) & (room < 0.5 * HUGE), 1.0, 0.0)


@kernel
def expand_terms(frame: Frame, batch: Batch, search: Search) -> None:
    """The slopes and curvatures of all terms at the best control, which the frame must hold."""
    nodes, controls, interior = frame.node_count, len(batch.period_rows), search.interior
    lane, per_time = search.lane, 1.0 / frame.clock[nodes - 1]
    barrier, fresh = lane[BARRIER], lane[FRESH] > 0.0
    for control in range(controls):
        reach = search.reach[control]
        damping = lane[DAMPING] * lane[BEST_COST_SIZE] / (reach * reach)
        for node in range(nodes):
            at, weight = control * nodes + node, per_time * frame.weights[node]
            slope, curvature = ZERO, damping
            for side in range(2):
                row = at + side * controls * nodes
                is_real, per_room = _has_barrier(interior.room[row]) > 0.0, 1.0 / interior.room[row]
                slope += where(is_real, (2 * side - 1) * barrier * per_room, 0.0)
                curvature += where(is_real, interior.bound_duals[row] * per_room, 0.0)
            search.slope[at] = weight * slope
            search.scaling[at] = where(reach > 0.0, weight * curvature, HUGE)
    for row in range(FIRST_MULTIPLIER, constraint_rows(frame, batch)):
        estimate, penalty = multiplier_estimate(frame, row, barrier)
        interior.duals[row] = dual = where(fresh, estimate, interior.duals[row])
        interior.values[row], interior.pull[row] = frame.constraints[row], estimate
        interior.stiffness[row] = 1.0 / (1.0 / penalty + barrier / (estimate * dual))


@kernel
def added_by_trial(frame: Frame, batch: Batch, search: Search) -> Lanes:
    """The rise in the barrier and constraint terms from the best control to the frame's trial."""
    nodes, controls, interior = frame.node_count, len(batch.period_rows), search.interior
    barrier, logs, added = search.lane[BARRIER], ZERO, ZERO
    for control in range(controls):
        for node in range(nodes):
            at = control * nodes + node
            below, above = interior.room[at], interior.room[at + controls * nodes]
            move = within_room(search.direction[at], below, above)
            ratio = where(below > 0.0, (1.0 + move / below) * (1.0 - move / above), 1.0)
            logs += frame.weights[node] * log(ratio)
    for row in range(FIRST_MULTIPLIER, constraint_rows(frame, batch)):
        estimate, penalty = multiplier_estimate(frame, row, barrier)
        before = interior.pull[row]
        rise = 0.5 * (estimate - before) * (estimate + before) / penalty + barrier * log(
            estimate / before
        )
        added += interior.shares[row] * rise
    return added - barrier * logs / frame.clock[nodes - 1]


@inlined
def _safeguarded(dual: Lanes, exact: Lanes) -> Lanes:
    return where(
        dual > 0.0, clip(dual, exact * (1.0 / _DUAL_SAFEGUARD), exact * _DUAL_SAFEGUARD), exact
    )


@kernel
def move_to_trial(frame: Frame, batch: Batch, search: Search) -> None:
    """Take the frame's trial as the best control, and move the dual variables with it."""
    nodes, controls, interior = frame.node_count, len(batch.period_rows), search.interior
    barrier, share = search.lane[BARRIER], search.lane[STEP]
    per_share = where(share > 0.0, 1.0 / at_least(share, _MIN_PRIMAL_STEP), 0.0)
    for control in range(controls):
        largest = ZERO
        for at in range(control * nodes, (control + 1) * nodes):
            search.best[at], wanted = frame.controls[at], search.direction[at]
            largest = at_least(largest, abs(frame.controls[at]))
            move = within_room(wanted, interior.room[at], interior.room[at + controls * nodes])
            for side in range(2):
                row, sign = at + side * controls * nodes, 1 - 2 * side
                room, dual = interior.room[row], interior.bound_duals[row]
                dual += per_share * (share * (barrier / room - dual) - dual * sign * wanted / room)
                interior.room[row] = room = room + sign * move
                interior.bound_duals[row] = _safeguarded(dual, barrier / room)
        bounds = frame.case + (batch.states + control)
        search.reach[control] = at_most(bounds[controls] - bounds[0], 1.0 + REACH_FACTOR * largest)
    for row in range(FIRST_MULTIPLIER, constraint_rows(frame, batch)):
        dual, rise = interior.duals[row], frame.constraints[row] - interior.values[row]
        dual += per_share * (share * (interior.pull[row] - dual) + interior.stiffness[row] * rise)
        interior.duals[row] = _safeguarded(dual, multiplier_estimate(frame, row, barrier)[0])
