"""The one walk forward over the mesh, and the one walk back.

A pass gives a walk its visitors. Each visitor takes a tuple that the pass carries along, and
returns the updated tuple. Visitors are inlined, so the tuple stays in registers.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ..simd.compiling import inlined
from ..simd.lanes import Lanes, anywhere, where
from ..simd.rows import Rows, load, store_all
from .formulas import Formulas
from .frame import LENGTH, START, Frame
from .integrator import Integrator, Node, Step
from .triggers import make_part, no_progress, with_triggers

C = TypeVar("C")
S = TypeVar("S")

STRETCH = 32
"""A judgement: this many steps run with no branch among them. They are enough to hide the work
between stretches, and few enough that a pass's notes on them stay in the first-level cache."""


class TapedStep(NamedTuple):
    """A step as the walk back meets it.

    A piece's first node is reached by a step of length zero, which has no stages on the tape. That
    step stands for any jump of the states.
    """

    start: Node
    end: Node
    h: Lanes
    tape: Rows


def make_walk(
    formulas: Formulas,
    integrator: Integrator,
    after_step: Callable[[Frame, C, Step], C],
    after_event: Callable[[Frame, C, Node, Lanes], C],
    *,
    at_piece: Callable[[Frame, C, Node], C] | None = None,
    before_stretch: Callable[[Frame, C, Node, Lanes], C] | None = None,
    review: Callable[[Frame, C, int, Lanes, Lanes], C] | None = None,
    steer: Callable[[Frame, C, Rows, int, int, Lanes], None] | None = None,
    taping: bool = False,
    equal_steps: bool = False,
    in_parts: bool = False,
) -> Callable[[Frame, C], tuple[C, Node]]:
    """A run from the initial states, which returns what was carried and the last node.

    Args:
        after_event: Visits the states wherever they may have jumped, with what that adds to each
            integral. It is not compiled for a model without events.
        at_piece: Visits the first node of each piece.
        before_stretch: Visits the first node of each stretch, with the length of the next step.
        review: Visits each step again after its stretch, with its `k` and its two times. Work
            that branches belongs here, since a branch among the steps spills the registers.
        steer: Sets the controls at a node just before they are read. It gets that node's `piece`,
            `k` and `row`, and the states at the node before.
        taping: Keep the states and stages for a walk back.
        equal_steps: Cut each piece evenly, or each of its spans, for a frame that has no clock.
            A span's steps are a power of two. Those of an empty one have a length of zero, and
            visitors must ignore them.
        in_parts: Where events cut a step, visit and review each part as if it were the step.
    """
    states, controls = formulas.states, formulas.controls
    whole = with_triggers(integrator, formulas)
    advance, dense_of = whole.make_step(formulas), whole.make_dense(formulas)
    tape_rows, is_adaptive = integrator.tape_rows(states), formulas.is_adaptive
    has_jump, jump, in_parts = formulas.has_jump, formulas.jump, in_parts and formulas.has_guards
    next_part, dense_of_part = make_part(formulas, integrator), integrator.make_dense(formulas)
    review_part, review = (review, None) if in_parts else (None, review)

    @inlined
    def visit_parts(frame: Frame, given: C, start: Node, u_end: Lanes, h: Lanes) -> tuple[C, Lanes]:
        piece, k, row, t, x_start, u = start
        carried, x, progress = given, x_start, no_progress(h)
        while anywhere(progress[0] < 1.0):
            part = next_part(x, (u, u_end, t, h, frame.case, piece), progress)
            begun = Node(piece, k, row, part.t, x, part.controls[0])
            end = Node(piece, k + 1, row + 1, part.t + part.h, part.x_end, part.controls[1])
            dense = dense_of_part(x, part.x_end, part.h, part.taped, part.others)
            carried = after_step(
                frame, carried, Step(begun, end, part.h, part.added, dense, part.others)
            )
            if review_part is not None:
                carried = review_part(frame, carried, k, begun.t, end.t)
            x, progress = part.x_after, part.progress
            after = Node(piece, k + 1, row + 1, end.t, x, end.u)
            carried = after_event(frame, carried, after, part.fired)
        return carried, x

    @inlined
    def span(clock: Rows, origin: Lanes, h: Lanes, cuts: int, k: int) -> tuple[Lanes, Lanes, Lanes]:
        """When step k of a piece begins and ends, and its length."""
        if is_adaptive:
            marks, part = clock + k // cuts, k % cuts
            h = (marks[1] - marks[0]) * (1.0 / cuts)
            return marks[0] + part * h, marks[1] - (cuts - 1 - part) * h, h
        if equal_steps:
            return origin + k * h, origin + (k + 1) * h, h
        t, t_end = clock[k], clock[k + 1]
        return t, t_end, t_end - t

    @inlined
    def walk(frame: Frame, initial: C) -> tuple[C, Node]:
        case, cuts, nodes = frame.case, frame.steps_per_piece, frame.node_count
        x, steps, marks = load(case, states, 1), cuts, frame.marks
        carried = initial
        for index in range(frame.piece_count):
            piece, first = frame.pieces + index * frame.piece_rows, index * (steps + 1)
            clock, origin, even = frame.clock + first, piece[START], piece[LENGTH] / steps
            if is_adaptive:
                spans = int(frame.spans[index, 0])
                clock, steps, marks = marks, spans * cuts, marks + (spans + 1)
            if steer is not None:
                steer(frame, carried, piece, 0, first, x)
            u = load(frame.controls + first, controls, nodes)
            if has_jump:
                x, added = jump(x, u, origin, case, piece)
                carried = after_event(frame, carried, Node(piece, 0, first, origin, x, u), added)
            if at_piece is not None:
                carried = at_piece(frame, carried, Node(piece, 0, first, origin, x, u))
            for done in range(0, steps, STRETCH):
                count = min(STRETCH, steps - done)
                if before_stretch is not None:
                    t, _, h = span(clock, origin, even, cuts, done)
                    opening = Node(piece, done, first + done, t, x, u)
                    carried = before_stretch(frame, carried, opening, h)
                # The tape has the states at the last node too, where no step begins.
                for offset in range(count + 1 if taping else count):
                    k, row = done + offset, first + done + offset
                    if taping:
                        frame.tape[row * tape_rows] = x
                        if offset == count:
                            break
                    if steer is not None:
                        steer(frame, carried, piece, k + 1, row + 1, x)
                    t, t_end, h = span(clock, origin, even, cuts, k)
                    u_end = load(frame.controls + (row + 1), controls, nodes)
                    start = Node(piece, k, row, t, x, u)
                    if in_parts:
                        carried, x_end = visit_parts(frame, carried, start, u_end, h)
                    else:
                        x_end, added, taped, others = advance(x, u, u_end, t, h, case, piece)
                        if is_adaptive:
                            x_end, added = where(h > 0.0, x_end, x), where(h > 0.0, added, 0.0)
                        if taping:
                            store_all(frame.tape + (row * tape_rows + states), taped)
                        end = Node(piece, k + 1, row + 1, t_end, x_end, u_end)
                        dense = dense_of(x, x_end, h, taped, others)
                        carried = after_step(
                            frame, carried, Step(start, end, h, added, dense, others)
                        )
                    x, u = x_end, u_end
                if review is not None:
                    for k in range(done, done + count):
                        t, t_end, _ = span(clock, origin, even, cuts, k)
                        carried = review(frame, carried, k, t, t_end)
        piece = frame.pieces + (frame.piece_count - 1) * frame.piece_rows
        u = load(frame.controls + (nodes - 1), controls, nodes)
        return carried, Node(piece, steps, nodes - 1, piece[START] + piece[LENGTH], x, u)

    return walk


def make_walk_back(
    formulas: Formulas,
    integrator: Integrator,
    at_end: Callable[[Frame, S, Node], C],
    undo_step: Callable[[Frame, C, TapedStep], C],
) -> Callable[[Frame, S, int, int], C]:
    """A replay of the tape, back to the start of the piece that has a first node from a last one.

    `at_end` visits the horizon, and makes what is carried from what the walk is given.
    `undo_step` then visits each node in turn, with the step that led to it.
    """
    states, controls = formulas.states, formulas.controls
    tape_rows, has_jump = integrator.tape_rows(states), formulas.has_jump

    @inlined
    def node_at(frame: Frame, piece: Rows, k: int, row: int) -> Node:
        x = load(frame.tape + row * tape_rows, states, 1)
        u = load(frame.controls + row, controls, frame.node_count)
        return Node(piece, k, row, frame.clock[row], x, u)

    @inlined
    def walk_back(frame: Frame, given: S, first: int, last: int) -> C:
        steps = frame.steps_per_piece
        piece = frame.pieces + (frame.piece_count - 1) * frame.piece_rows
        carried = at_end(frame, given, node_at(frame, piece, steps, frame.node_count - 1))
        for index in range(last // (steps + 1), first // (steps + 1) - 1, -1):
            piece = frame.pieces + index * frame.piece_rows
            for k in range(min(steps, last - index * (steps + 1)), -1, -1):
                row = index * (steps + 1) + k
                before = max(row - 1, 0)
                start, end = node_at(frame, piece, k - 1, before), node_at(frame, piece, k, row)
                if has_jump:  # noqa: SIM102 (the outer test is decided when compiling)
                    if row == 0:
                        start = Node(piece, -1, 0, end.t, load(frame.case, states, 1), end.u)
                step = TapedStep(start, end, frame.gaps[2 * row], frame.tape + before * tape_rows)
                carried = undo_step(frame, carried, step)
        return carried

    return walk_back
