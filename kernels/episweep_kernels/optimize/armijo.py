"""Armijo backtracking, with quadratic interpolation (Nocedal and Wright 2006, 3.1 and 3.5).

Ours runs along the projection onto the bounds, so the predicted change is that of the clipped
trial. It makes one trial a round, so that no lane waits for another's line search.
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
)

# The value of c1 that Nocedal and Wright suggest.
_SUFFICIENT_DECREASE = 1e-4
# Some dozens of roundings of a sum, in doubles and in singles. Without this allowance a search
# stalls just short of its optimum.
_ROUNDING = 1e-14, 2e-6
# The customary safeguards on the parabola's minimum, as shares of the refused step.
_SHORTEST_CUT, _LONGEST_CUT = 0.1, 0.5


@inlined
def armijo_allowance(state: Rows, before: Real, predicted: Real, size: Real) -> Real:
    """The Armijo condition holds if the objective's change is at most this."""
    return _SUFFICIENT_DECREASE * predicted + by_precision(state, _ROUNDING) * (size + abs(before))


@inlined
def judge_trial(summary: Rows, controls: int, state: Rows, takes_all: bool, lane: int) -> None:
    """Accept or refuse a lane's trial, and choose the length of its next step."""
    value, fresh = summary[OBJECTIVE, lane], state[FRESH, lane] > 0.0
    checked = abs(value)
    for control in range(controls):
        checked += summary[BACKWARD + control, lane]
    defined = checked < np.inf
    rise, predicted = value - state[VALUE, lane], min(state[PREDICTED, lane], 0.0)
    lower = rise <= armijo_allowance(
        state, state[VALUE, lane], predicted, state[BEST_COST_SIZE, lane]
    )
    accepted = defined & (fresh | takes_all | lower)
    if state[PASSES, lane] == 0.0:
        state[FIRST_VALUE, lane] = value
    state[PASSES, lane] += 1.0
    state[ACCEPTED, lane], state[PAIRED, lane] = accepted, accepted & (not fresh)
    if accepted:
        state[VALUE, lane], state[STEP, lane], state[FRESH, lane] = value, 1.0, 0.0
        state[BEST_COST_SIZE, lane] = summary[COST_SIZE, lane]
    else:
        parabola = 0.5 * predicted / (predicted - rise)
        usable = defined & (parabola > _SHORTEST_CUT)
        state[STEP, lane] *= min(_LONGEST_CUT, parabola) if usable else _SHORTEST_CUT
