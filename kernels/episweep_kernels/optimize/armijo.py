"""Armijo backtracking, with quadratic interpolation (Nocedal and Wright 2006, 3.1 and 3.5).

This search runs along the projection onto the bounds, so the predicted change is that of the
clipped trial. It makes one trial a round, so that no lane waits for another's line search.
"""

import numpy as np

from ..integrate.frame import BACKWARD, COST_SIZE, OBJECTIVE
from ..simd.compiling import inlined
from ..simd.lanes import Real
from ..simd.rows import Rows, by_precision
from .search_state import (
    ACCEPTED,
    BEST_COST_SIZE,
    FIRST_VALUE,
    FRESH,
    PAIRED,
    PASSES,
    PREDICTED,
    STEP,
    VALUE,
    Options,
)

# This is the value of c1 that Nocedal and Wright suggest.
SUFFICIENT_DECREASE = 1e-4
# The objective may rise by this share of its size, which is some dozens of roundings of a sum in
# doubles. Without this allowance a search stalls just short of its optimum.
_ROUNDING_IN_DOUBLES = 1e-14
# The objective may rise by this share of its size in single precision.
_ROUNDING_IN_SINGLES = 2e-6
# A customary safeguard: the next step is at least this share of a rejected step.
MIN_BACKTRACK = 0.1
# A customary safeguard: the next step is at most this share of a rejected step.
MAX_BACKTRACK = 0.5


@inlined
def armijo_allowance(state: Rows, before: Real, predicted: Real, size: Real) -> Real:
    """The Armijo condition holds if the objective's change is at most this."""
    rounding = by_precision(state, _ROUNDING_IN_DOUBLES, _ROUNDING_IN_SINGLES)
    return SUFFICIENT_DECREASE * predicted + rounding * (size + abs(before))


@inlined
def judge_trial(summary: Rows, controls: int, state: Rows, options: Options, lane: int) -> None:
    """Accept or reject a lane's trial, and choose the length of its next step."""
    value, fresh = summary[OBJECTIVE, lane], state[FRESH, lane] > 0.0
    checked = abs(value)
    for control in range(controls):
        checked += summary[BACKWARD + control, lane]
    defined = checked < np.inf
    rise, predicted = value - state[VALUE, lane], min(state[PREDICTED, lane], 0.0)
    size = state[BEST_COST_SIZE, lane]
    allowed = (
        armijo_allowance(state, state[VALUE, lane], predicted, size) + options.stop.noise * size
    )
    accepted = defined & (fresh | options.forward_backward | (rise <= allowed))
    if state[PASSES, lane] == 0.0:
        state[FIRST_VALUE, lane] = value
    state[PASSES, lane] += 1.0
    state[ACCEPTED, lane], state[PAIRED, lane] = accepted, accepted & (not fresh)
    if accepted:
        state[VALUE, lane], state[STEP, lane], state[FRESH, lane] = value, 1.0, 0.0
        state[BEST_COST_SIZE, lane] = summary[COST_SIZE, lane]
    else:
        parabola = 0.5 * predicted / (predicted - rise)
        usable = defined & (parabola > MIN_BACKTRACK)
        state[STEP, lane] *= min(MAX_BACKTRACK, parabola) if usable else MIN_BACKTRACK
