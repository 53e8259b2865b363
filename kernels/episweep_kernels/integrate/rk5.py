"""A Runge-Kutta method of order five with a long interval of stability, for adaptive simulation.

For most of an epidemic, stability and not accuracy limits an explicit step. Six stages leave a
method of order five one free coefficient in its stability function, which Lawson (1966) chose to
lengthen the interval. His choice turns a fast decay negative. Here it is 7/7680, which keeps every
decay positive, as a compartment should be, and gives steps 1.7 times as long as RK4's.

The stages lie at the quarters of the step, with the weights of Boole's rule. A seventh, at the
result, serves only the dense output, and is left out where nothing reads that.
"""

from ..simd.compiling import inlined
from ..simd.lanes import Lanes, stored
from ..simd.rows import Rows
from .formulas import Formulas, Pair
from .integrator import Advance, Dense, DenseOutput, ErrorEstimate, Integrator, Stages, Step


def make_step(formulas: Formulas) -> Advance:
    rates, is_dense = formulas.rates, formulas.reads_dense_output

    @inlined
    def step(
        x: Lanes, u: Lanes, u_end: Lanes, t: Lanes, h: Lanes, case: Rows, piece: Rows
    ) -> tuple[Lanes, Lanes, Stages, Stages]:
        quarter, du = 0.25 * h, 0.25 * (u_end - u)
        k1, q1 = rates(x, u, t, case, piece)
        k2, _ = rates(x + quarter * k1, u + du, t + quarter, case, piece)
        k3, q3 = rates(x + (0.125 * h) * (k1 + k2), u + du, t + quarter, case, piece)
        x4 = x + (1 / 12 * h) * (7.0 * k3 - k2)
        k4, q4 = rates(x4, u + 2.0 * du, t + 0.5 * h, case, piece)
        x5 = x + (3 / 16 * h) * (k1 + 5 / 3 * (k3 - k2) + 3.0 * k4)
        k5, q5 = rates(x5, u + 3.0 * du, t + 0.75 * h, case, piece)
        x6 = x + h * ((k2 + k3) - 3 / 7 * k1 - 12 / 7 * k4 + 8 / 7 * k5)
        k6, q6 = rates(x6, u_end, t + h, case, piece)
        weight = 7 / 90 * h
        x_end = stored(x + weight * (k1 + 32 / 7 * (k3 + k5) + 12 / 7 * k4 + k6))
        added = weight * (q1 + 32 / 7 * (q3 + q5) + 12 / 7 * q4 + q6)
        k7 = rates(x_end, u_end, t + h, case, piece)[0] if is_dense else k6
        return x_end, added, (), (k1, k3, k4, k5, k6, k7, q1 + q6 + 4.0 * q4)

    return step


def make_dense(formulas: Formulas) -> DenseOutput:
    @inlined
    def dense(x: Lanes, x_end: Lanes, h: Lanes, taped: Stages, others: Stages) -> Dense:
        """These are the only weights that give the middle to fourth order."""
        k1, k3, k4, k5, k6, k7, _ = others
        slope = 29 * k1 + 124 * k3 + 24 * k4 + 4 * k5 - 12.25 * k6 + 11.25 * k7
        return Dense(k1, x + (1 / 360 * h) * slope, k7)

    return dense


def make_error_estimate(formulas: Formulas) -> ErrorEstimate:
    @inlined
    def estimate(step: Step, case: Rows) -> Pair:
        """How far the step is from Simpson's rule on its own stages, which is of third order."""
        (k1, _, k4, _, k6, _, integrands), sixth = step.stages, 1 / 6 * step.h
        in_states = step.end.x - step.start.x - sixth * (k1 + k6 + 4.0 * k4)
        return in_states, step.added - sixth * integrands

    return estimate


RK5 = Integrator(
    order=5,
    # Where the Taylor series of exp(z) to z^5, plus 7 z^6 / 7680, returns to 1.
    stability_limit=4.659,
    make_step=make_step,
    make_dense=make_dense,
    error_order=4,
    make_error_estimate=make_error_estimate,
    step_tolerance=3.0,
    error_budget=24.0,
    has_accurate_middle=True,
)
