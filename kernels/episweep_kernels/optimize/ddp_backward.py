"""The backward pass of differential dynamic programming (Jacobson and Mayne 1970).

It keeps the value function as a quadratic, and leaves each control a move and a feedback on the
variables before it. Bounds and constraints come in as the slopes and curvatures of their barrier
terms, as in Pavlov, Shames and Manzie (2021). Ours eliminates one control at a time, so that a held
period is only another kind of gain.

In `tangents`, each value's rows are followed by their forward-mode tangents in one direction. The
integrator's step and its reverse then give a column of a step's exact Hessian: forward over
reverse, as in Griewank and Walther (2008). The model's own second derivatives count by the
share `EXACTNESS`: a column's other terms are divided by that, and the whole is then multiplied.
"""

from ..integrate.formulas import Formulas, Pair
from ..integrate.frame import FIRST_MULTIPLIER, Frame, Handle, Indices, Pass, receiver
from ..integrate.integrator import Integrator
from ..integrate.periods import is_tied
from ..integrate.triggers import with_triggers
from ..integrate.walk import Node, TapedStep, make_walk_back
from ..simd.compiling import inlined
from ..simd.lanes import HUGE, ZERO, Lanes, at_least, halves, joined, where
from ..simd.rows import Rows, item_of, load, store_all
from .ddp_memory import Layout
from .search_state import EXACTNESS, INDEFINITE, PREDICTED, Request, Search

# By trial: the share of the barrier's and the damping's curvature that a pivot keeps.
_LEAST_SHARE = 0.1

_Given = tuple[Search, Indices]
"""The search, and `Batch.period_rows`."""
_Carried = tuple[Search, Indices, Lanes]
"""The same, and the change that a whole step promises."""


@inlined
def _split(value: Lanes, exactness: Lanes) -> Pair:
    """A slope and its column of the Hessian, with zero for what is not finite."""
    slope, column = halves(where(abs(value) < HUGE, value, 0.0))
    return slope, exactness * column


def make_backward_pass(integrator: Integrator, formulas: Formulas, tangents: Formulas) -> Pass:
    """A pass that fills in every node's record, and the change that a whole step promises.

    In `tangents`, the cost has no integrand.
    """
    request_at = receiver(Request, formulas.packing)
    states, controls = formulas.states, formulas.controls
    terminal_count, path_count = formulas.terminal_count, formulas.path_count
    terminal, path, middle_path = tangents.terminal, tangents.path, tangents.middle_path
    terminal_pullback, path_pullback = tangents.terminal_pullback, tangents.path_pullback
    has_jump, jump, jump_pullback = formulas.has_jump, tangents.jump, tangents.jump_pullback
    integrator = with_triggers(integrator, tangents)
    advance, interpolate = integrator.make_step(tangents), integrator.make_dense(tangents)
    reverse = integrator.make_reverse(tangents)

    at_u, at_v = states + terminal_count, states + terminal_count + controls
    layout = Layout.of(integrator, states, terminal_count, controls)
    size, q_at, units_at, moved_at, tape_at, records_at, record_rows = layout

    @inlined
    def expand_end(frame: Frame, given: _Given, last: Node) -> _Carried:
        """The value function at the horizon: the terminal cost and constraints."""
        case, value, piece, horizon = frame.case, given[0].ddp, last.piece, last.t
        value[units_at + size] = 1.0
        pull = load(given[0].interior.pull + FIRST_MULTIPLIER, terminal_count, 1)
        exactness = given[0].lane[EXACTNESS]
        stiffness = (
            load(given[0].interior.stiffness + FIRST_MULTIPLIER, terminal_count, 1) / exactness
        )
        for column in range(at_v):
            unit = value + (units_at + size - column)
            x, u = (
                joined(last.x, load(unit, states, 1)),
                joined(last.u, load(unit + at_u, controls, 1)),
            )
            tangent = halves(terminal(x, u, horizon, case, piece))[1]
            tangent += load(unit + states, terminal_count, 1)
            nu = joined(pull, stiffness * tangent)
            by_x, by_u, _ = terminal_pullback(x, u, horizon, case, piece, nu)
            gradient, hessian = value + size * size, value + column * size
            gradient[0], hessian[0] = _split(by_x, exactness)
            gradient[states], hessian[states] = _split(nu, exactness)
            gradient[at_u], hessian[at_u] = _split(by_u, exactness)
        return given[0], given[1], ZERO

    @inlined
    def expand_step(frame: Frame, search: Search, step: TapedStep) -> None:
        """The Q-function: the quadratic in a step's variables, of it and all that follows."""
        (_, _, before, t, x_start, u_start), (piece, k, node, t_end, _, u_end), h, _ = step
        case, memory, exactness = frame.case, search.ddp, search.lane[EXACTNESS]
        boost = 1.0 / exactness
        value, q, moved, tape = memory, memory + q_at, memory + moved_at, memory + tape_at
        record = memory + (records_at + node * record_rows)
        record[0], per_time = x_start, 0.5 / frame.clock[frame.node_count - 1]
        pull, stiffness = search.interior.pull, search.interior.stiffness
        at_node = FIRST_MULTIPLIER + terminal_count + 2 * node * path_count
        at_middle = FIRST_MULTIPLIER + terminal_count + (2 * before + 1) * path_count
        slope, weight = value + size * size, per_time * frame.weights[node]
        by_x, by_integrals = load(slope, states, 1), load(slope + states, terminal_count, 1)
        by_u = load(slope + at_u, controls, 1)
        for column in range(size):
            unit = memory + (units_at + size - column)
            x, dv = joined(x_start, load(unit, states, 1)), load(unit + at_v, controls, 1)
            u, v = joined(u_start, load(unit + at_u, controls, 1)), joined(u_end, dv)
            x_end, added, taped, others = advance(x, u, v, t, h, case, piece)
            if has_jump:  # noqa: SIM102 (the outer test is decided when compiling)
                if k == 0:
                    x_end, added = jump(x, v, t_end, case, piece)
            record[states], tangent = halves(added)
            moved[0], moved[at_u] = halves(x_end)[1], dv
            moved[states] = tangent + load(unit + states, terminal_count, 1)
            response = load(value, at_v, 1) * moved[0]
            for row in range(1, at_v):
                response += load(value + row * size, at_v, 1) * moved[row]
            moved[0] = boost * response
            adjoint = joined(by_x, load(moved, states, 1))
            nu = joined(by_integrals, load(moved + states, terminal_count, 1))
            by_v = joined(by_u, load(moved + at_u, controls, 1))

            tangent = halves(path(x_end, v, t_end, case, piece))[1]
            tangent = load(stiffness + at_node, path_count, 1) * (boost * tangent)
            mu = weight * joined(load(pull + at_node, path_count, 1), tangent)
            push_x, push_v, _ = path_pullback(x_end, v, t_end, case, piece, mu)
            x_mid = interpolate(x, x_end, h, taped, others).middle
            tangent = halves(middle_path(x_mid, 0.5 * (u + v), t + 0.5 * h, case, piece))[1]
            tangent = load(stiffness + at_middle, path_count, 1) * (boost * tangent)
            mu = per_time * joined(load(pull + at_middle, path_count, 1), tangent)
            tape[0] = x
            store_all(tape + 2 * states, taped)
            adjoint, share_u, share_v, _, _ = reverse(
                tape, u, v, t, h, case, piece, adjoint + push_x, nu, mu
            )
            if has_jump:  # noqa: SIM102
                if k == 0:
                    adjoint, share_v, _ = jump_pullback(x, v, t_end, case, piece, adjoint, nu)
            gradient, hessian = q + size * size, q + column * size
            gradient[0], hessian[0] = _split(adjoint, exactness)
            gradient[states], hessian[states] = _split(nu, exactness)
            gradient[at_u], hessian[at_u] = _split(share_u, exactness)
            gradient[at_v], hessian[at_v] = _split(by_v + push_v + share_v, exactness)

    @inlined
    def eliminate(
        memory: Rows,
        control: int,
        push: Lanes,
        firmness: Lanes,
        tied: Lanes,
        gains: Rows,
        lane: Rows,
    ) -> Lanes:
        """Make a control at the step's end a function of the variables before it.

        `push` and `firmness` are added to its slope and curvature. Its `gains` are a weight for
        each of those variables, then its own move. Returns the change that this move promises.
        """
        q, last, mixed = memory + q_at, at_v + control, memory + moved_at
        gradient, column = q + size * size, q + last * size
        slope, pivot = gradient[last] + push, column[last] + firmness
        lane[INDEFINITE] = where((tied < 1.0) & (pivot <= 0.0), 1.0, lane[INDEFINITE])
        pivot = where(tied > 0.0, pivot, at_least(abs(pivot), _LEAST_SHARE * firmness))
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

    walk_back = make_walk_back(formulas, integrator, expand_end, undo_step)

    @inlined
    def backward(handle: Handle) -> None:
        frame, batch, search, _ = request_at(handle)
        search.lane[INDEFINITE] = 0.0
        search.lane[PREDICTED] = walk_back(frame, (search, batch.period_rows))[2]

    return backward
