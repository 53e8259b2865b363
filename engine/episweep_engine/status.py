"""How a case ended. The numbers are written to stores, so they never change."""

from enum import IntEnum


class Status(IntEnum):
    """The values of a result's `status`, such as `Status.OK`. Any other case has NaN results."""

    PENDING = 0
    OK = 1
    NON_FINITE = 2
    NEGATIVE = 3
    UNCONVERGED = 4
    INACCURATE = 5
    STIFF = 6
    INFEASIBLE = 7
    NEGATIVE_START = 8
    INVALID_INPUT = 9
    DISCONTINUOUS = 10
    NO_EQUILIBRIUM = 11
    ENDLESS_EVENT = 12

    @property
    def meaning(self) -> str:
        """The word for this status in a result's `flag_meanings`."""
        return self.name.lower()

    @property
    def advice(self) -> str:
        """What happened, and what to change."""
        return _ADVICE[self]


_ADVICE = {
    Status.PENDING: "The case has not been run. Run the same command again to finish it.",
    Status.OK: "The case is solved.",
    Status.NON_FINITE: (
        "A value or a derivative became infinite or undefined. Look for a division by zero, a log "
        "or root of zero, or growth without limit, and change that equation or the inputs."
    ),
    Status.NEGATIVE: (
        "A state went below zero. Make its outflows vanish when it is empty, or list it under "
        "`signed`; with fixed `steps`, raise them or leave them out."
    ),
    Status.UNCONVERGED: (
        "The controls did not settle within the work that one case may have. Raise `rtol`, use the "
        "default `method`, narrow the control bounds, hold the controls for a `period`, add a "
        "small quadratic cost for each, or give a `guess`."
    ),
    Status.INACCURATE: (
        "The cost or an output was still changing at the limit on steps or work. Raise `rtol`, "
        "shorten the horizon, or smooth the jump or drop the output that does not settle."
    ),
    Status.STIFF: (
        "A rate is too fast for RK4 at this step size. Raise `steps` or leave them out. If none "
        "were set, the model is too large for the stiff method: shorten the horizon, or take the "
        "fastest compartment as instantaneous."
    ),
    Status.INFEASIBLE: (
        "No control was found that meets the constraints. Relax the one with negative slack, or "
        "widen the control bounds."
    ),
    Status.NEGATIVE_START: (
        "An initial value is negative. Narrow the inputs that it follows, or list the state "
        "under `signed`."
    ),
    Status.INVALID_INPUT: (
        "The inputs contradict each other: a control's min is above its max or its start after "
        "its end, the horizon, a period or an `every` is not positive, `burn_in` is negative, or, "
        "for R0, a rate is negative, `new_infections` are not terms of the equations, `infected` "
        "leaves out a state, or the model does not repeat with its `period`. Narrow the ranges "
        "that are swept, or mend `[epidemic]`."
    ),
    Status.DISCONTINUOUS: (
        "The solution crosses a jump that depends on a control, where the adjoint does not hold. "
        "Replace that `where` by a steep `tanh`."
    ),
    Status.NO_EQUILIBRIUM: (
        "No equilibrium was found. Check that the model settles when there is no infection, "
        "without dying out or sliding along a `where`, that none is imported, and that "
        "`[epidemic]` lists every infected state; or pass `endemic=False` if R0 is all that you "
        "need. If `burn_in` looked for it, the run does not come to rest: give a length of time."
    ),
    Status.ENDLESS_EVENT: (
        "An event fires without end, or a `where` switches so. Leave a gap between the thresholds "
        "that turn a measure on and off, or make the event move the states clear of its condition."
    ),
}
