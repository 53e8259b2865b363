"""The quadratics from which Newton steps are made: at the horizon, and of each step.

In `tangents`, each value's rows are followed by their forward-mode tangents in one direction. The
integrator's step and its reverse then give a column of a step's exact Hessian: forward over
reverse, as in Griewank and Walther (2008). The model's own second derivatives are weighted by
`EXACTNESS`. To that end a column's other terms are divided by `EXACTNESS`, and the whole column is
then multiplied by it.
"""

from collections.abc import Callable

from ..integrate.formulas import Formulas, Pair
from ..integrate.frame import FIRST_MULTIPLIER, Frame
from ..integrate.integrator import Integrator, Node
from ..integrate.triggers import with_triggers
from ..integrate.walk import TapedStep
from ..simd.compiling import inlined
from ..simd.lanes import HUGE, Lanes, halves, joined, where
from ..simd.rows import load, store_all
from .ddp_memory import NewtonLayout
from .search_state import EXACTNESS, Search


@inlined
def _split(value: Lanes, exactness: Lanes) -> Pair:
    """A slope and its column of the Hessian, with zero for what is not finite."""
    slope, column = halves(where(abs(value) < HUGE, value, 0.0))
    return slope, exactness * column


def make_expansions(
    integrator: Integrator, formulas: Formulas, tangents: Formulas
) -> tuple[Callable[[Frame, Search, Node], None], Callable[[Frame, Search, TapedStep], None]]:
    """The quadratics at the horizon and of a step. In `tangents`, the cost has no integrand."""
    states, controls = formulas.states, formulas.controls
    terminal_count, path_count = formulas.terminal_count, formulas.path_count
    terminal, path, middle_path = tangents.terminal, tangents.path, tangents.middle_path
    terminal_pullback, path_pullback = tangents.terminal_pullback, tangents.path_pullback
    has_jump, jump, jump_pullback = formulas.has_jump, tangents.jump, tangents.jump_pullback
    integrator = with_triggers(integrator, tangents)
    advance, dense_of = integrator.make_step(tangents), integrator.make_dense(tangents)
    reverse = integrator.reverse_for(tangents)

    at_u, at_v = states + terminal_count, states + terminal_count + controls
    layout = NewtonLayout.of(integrator, states, terminal_count, controls)
    size, q_at, units_at, moved_at, tape_at, records_at, record_rows = layout

    @inlined
    def expand_end(frame: Frame, search: Search, last: Node) -> None:
        """The value function at the horizon: the terminal cost and constraints."""
        case, value, piece, horizon = frame.case, search.ddp, last.piece, last.t
        value[units_at + size] = 1.0
        pull = load(search.interior.pull + FIRST_MULTIPLIER, terminal_count, 1)
        exactness = search.lane[EXACTNESS]
        stiffness = (
            load(search.interior.stiffness + FIRST_MULTIPLIER, terminal_count, 1) / exactness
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

    @inlined
    def expand_step(frame: Frame, search: Search, step: TapedStep) -> None:
        """The Q-function: the cost from a step onwards, as a quadratic in the step's variables."""
        (_, _, before, t, x_start, u_start), (piece, k, node, t_end, _, u_end), h, _ = step
        case, memory, exactness = frame.case, search.ddp, search.lane[EXACTNESS]
        per_exactness = 1.0 / exactness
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
            moved[0] = per_exactness * response
            adjoint = joined(by_x, load(moved, states, 1))
            nu = joined(by_integrals, load(moved + states, terminal_count, 1))
            by_v = joined(by_u, load(moved + at_u, controls, 1))

            tangent = halves(path(x_end, v, t_end, case, piece))[1]
            tangent = load(stiffness + at_node, path_count, 1) * (per_exactness * tangent)
            mu = weight * joined(load(pull + at_node, path_count, 1), tangent)
            push_x, push_v, _ = path_pullback(x_end, v, t_end, case, piece, mu)
            x_mid = dense_of(x, x_end, h, taped, others).middle
            tangent = halves(middle_path(x_mid, 0.5 * (u + v), t + 0.5 * h, case, piece))[1]
            tangent = load(stiffness + at_middle, path_count, 1) * (per_exactness * tangent)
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

    return expand_end, expand_step
