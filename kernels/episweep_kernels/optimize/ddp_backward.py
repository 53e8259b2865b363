"""The backward pass of differential dynamic programming (Jacobson and Mayne 1970).

The pass keeps the value function as a quadratic. It leaves each control a feedforward move, and
feedback gains on the variables before it. Bounds and constraints enter as the slopes and curvatures
of their barrier terms, as in Pavlov, Shames and Manzie (2021). Here one control is eliminated at a
time, so that a held period is only another kind of gain.
"""

from ..integrate.formulas import Formulas
from ..integrate.frame import Frame, Handle, Indices, Pass, receiver
from ..integrate.integrator import Integrator, Node
from ..integrate.periods import is_tied
from ..integrate.walk import TapedStep, make_walk_back
from ..simd.compiling import inlined
from ..simd.lanes import ZERO, Lanes, at_least, where
from ..simd.rows import Rows, item_of, load
from .ddp_memory import NewtonLayout
from .expansion import make_expansions
from .search_state import INDEFINITE, PREDICTED, Request, Search

# By trial: a pivot keeps at least this share of the curvature from the barrier and the damping.
_MIN_PIVOT_SHARE = 0.1

_Given = tuple[Search, Indices]
"""The search, and `Batch.period_rows`."""
_Carried = tuple[Search, Indices, Lanes]
"""The search, `Batch.period_rows`, and the change that is predicted for a full step."""


def make_backward_pass(integrator: Integrator, formulas: Formulas, tangents: Formulas) -> Pass:
    """A pass that fills in every node's record, and predicts the change from a full step."""
    request_at = receiver(Request, formulas.packing)
    expand_end, expand_step = make_expansions(integrator, formulas, tangents)
    controls, at_u = formulas.controls, formulas.states + formulas.terminal_count
    layout = NewtonLayout.of(integrator, formulas.states, formulas.terminal_count, controls)
    size, q_at, _, moved_at, _, records_at, record_rows = layout
    at_v = at_u + controls

    @inlined
    def at_end(frame: Frame, given: _Given, last: Node) -> _Carried:
        expand_end(frame, given[0], last)
        return given[0], given[1], ZERO

    @inlined
    def eliminate(
        memory: Rows,
        control: int,
        added_slope: Lanes,
        added_curvature: Lanes,
        tied: Lanes,
        gains: Rows,
        lane: Rows,
    ) -> Lanes:
        """Make a control at the step's end a function of the variables before it.

        The control's `gains` are a weight for each of those variables, then its feedforward move.
        Returns the change in the objective that is predicted for that move.
        """
        q, last, mixed = memory + q_at, at_v + control, memory + moved_at
        gradient, column = q + size * size, q + last * size
        slope, pivot = gradient[last] + added_slope, column[last] + added_curvature
        lane[INDEFINITE] = where((tied < 1.0) & (pivot <= 0.0), 1.0, lane[INDEFINITE])
        pivot = where(tied > 0.0, pivot, at_least(abs(pivot), _MIN_PIVOT_SHARE * added_curvature))
        feedback = where(tied > 0.0, 0.0, -1.0 / pivot)
        gains[size] = move = feedback * slope
        for row in range(last):
            gains[row] = feedback * column[row]
        gains[at_u + control] += tied
        for row in range(last):
            mixed[row] = column[row] + 0.5 * pivot * gains[row]
            gradient[row] += column[row] * move + gains[row] * (slope + pivot * move)
        for row in range(last):
            for other in range(row + 1):
                entry = q[row * size + other]
                entry += mixed[row] * gains[other] + gains[row] * mixed[other]
                q[row * size + other] = q[other * size + row] = entry
        return slope * move

    @inlined
    def undo_step(frame: Frame, carried: _Carried, step: TapedStep) -> _Carried:
        search, period_rows, predicted = carried
        memory, (piece, k, node, _, _, _) = search.ddp, step.end
        expand_step(frame, search, step)
        for control in range(controls - 1, -1, -1):
            at = control * frame.node_count + node
            tied = is_tied(frame, item_of(period_rows, control), piece, k, node)
            gains = memory + (records_at + node * record_rows + at_u + control * (size + 1))
            predicted += eliminate(
                memory, control, search.slope[at], search.scaling[at], tied, gains, search.lane
            )
        for column in range(size + 1):
            memory[column * size] = load(memory + (q_at + column * size), at_v, 1)
        return search, period_rows, predicted

    walk_back = make_walk_back(formulas, integrator, at_end, undo_step)

    @inlined
    def backward(handle: Handle) -> None:
        frame, batch, search, _ = request_at(handle)
        search.lane[INDEFINITE] = 0.0
        given = search, batch.period_rows
        search.lane[PREDICTED] = walk_back(frame, given, 0, frame.node_count - 1)[2]

    return backward
