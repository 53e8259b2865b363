"""The working memory of one group of lanes, and how a model's passes are called on it.

Time is cut into pieces, within which everything is smooth, and every piece into the same count of
steps. A piece has its own nodes, one more than its steps, so controls are linear within a step and
may jump between pieces. A simulation with adaptive steps has no controls. Its pieces are divided
into spans, and each span is cut into that count of steps.

Passes are called by address. The drivers and the solver therefore compile once for all models.
"""

import inspect
from collections.abc import Callable
from typing import Annotated, NamedTuple, NewType, TypeVar

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numpy.typing import NDArray

from ..simd.compiling import Args, Declared, Intrinsic, kernel
from ..simd.cpu import align_stack
from ..simd.lanes import ZERO
from ..simd.rows import Rows, RowsType
from ..simd.vectors import Packing

# The first rows of a piece. One row for each held control follows, then the model's own rows.
START, LENGTH, FIRST_PERIOD = range(3)
# The rows that a forward pass leaves in the summary.
(
    OBJECTIVE,
    COST_SIZE,  # the integral of the cost's magnitude
    COMPLEMENTARITY,  # the constraints, weighted by their multipliers
    BACKWARD,  # the first row that the backward pass writes
) = range(4)
# The first rows of the multipliers.
(
    PENALTY,  # the penalty parameter
    MULTIPLIER_SCALE,  # the size that a multiplier is expected to have
    FIRST_MULTIPLIER,
) = range(3)
# The row before the first constraint holds the cost, without the constraints' terms.
COST = FIRST_MULTIPLIER - 1
# The rows of each node's profile.
(
    BEND,  # the step's length times the monitor function in `profile`
    STIFFNESS,  # the step's length times the fastest rate
    PROFILE_ROWS,
) = range(3)

# The rows that follow the counts of each piece's spans. They differ by lane.
(
    TAKEN,  # the count of spans that are not empty
    REJECTED,  # the count of rejected steps
    GIVEN_UP,  # 0, or one of the reasons below
    SPAN_TOTALS,
) = range(4)
TOO_STIFF = 1.0
"""Stability has cut too many steps short."""
BEYOND_SINGLES = 2.0
"""Single precision cannot hold the states, or the steps that they need."""

T = TypeVar("T")
Handle = NewType("Handle", int)
"""The address of what a pass works on."""
Pass = Callable[[Handle], None]
PASS_SIGNATURE = types.void(types.voidptr)

Indices = Annotated[NDArray[np.int64], types.int64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Cube = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]


class Frame(NamedTuple):
    """The sizes and the rows of memory that a pass works on, with one case in each lane."""

    steps_per_piece: int
    piece_count: int
    piece_rows: int
    node_count: int
    tape_rows: int
    time_count: int
    max_spans: int
    """The most spans that one piece may have, if the steps are adaptive."""
    is_profiled: bool
    """Whether a trace of controls fills in `profile`."""
    case: Rows
    """Initial states, lower bounds, upper bounds, then the constants of the formulas."""
    pieces: Rows
    clock: Rows
    """The time of every node. A plain simulation, whose steps are equal, does without."""
    marks: Rows
    """With adaptive steps, the times that divide each piece into spans, including both its ends."""
    spans: Rows
    """The count of each piece's spans, and then the `SPAN_TOTALS`."""
    controls: Rows
    """For each control, its value at every node."""
    multipliers: Rows
    """From `FIRST_MULTIPLIER`, one for each terminal constraint. Then, for each node, those of the
    path constraints there and in the middle of the next step."""
    constraints: Rows
    """The value of each constraint, laid out like `multipliers`."""
    tape: Rows
    """For every node, `tape_rows`: its states, then the integrator's stages of the next step.
    A trace of controls keeps the fastest rate in place of the stages."""
    gradient: Rows
    """Like `controls`: the objective's derivative, for each unit of time that a node stands for."""
    curvature: Rows
    """Like `controls`: the Hamiltonian's second derivative by each control."""
    rounding: Rows
    """For each control, the integral of its slope's rounding, where that exceeds the slope."""
    profile: Rows
    """From a trace of controls: for every node, the `BEND` and `STIFFNESS` of the next step."""
    weights: Rows
    """The time that each node stands for."""
    per_weight: Rows
    """The reciprocals of `weights`."""
    gaps: Rows
    """The step that ends at each node, and its reciprocal; both 0 at the start of a piece."""
    summary: Rows
    times: Rows
    samples: Rows
    """Every trajectory at each of `times`."""


SingleFrame = Annotated[Frame, "in singles"]
"""A frame in single precision, with twice the lanes. A driver sees each of its rows as two."""


def type_of(record: type, packing: Packing) -> types.Type:
    """The numba type of a named tuple, or of one of its fields, from its annotations."""
    known = {int: types.int64, float: types.float64, bool: types.boolean, Rows: RowsType(packing)}
    if record in known:
        return known[record]
    if record is SingleFrame:
        return type_of(Frame, packing._replace(bits=32))
    if hasattr(record, "__metadata__"):
        return record.__metadata__[0]
    fields = [type_of(kind, packing) for kind in record.__annotations__.values()]
    return types.BaseTuple.from_types(fields, record)


def signature_of(driver: Callable[..., None], packing: Packing) -> Signature:
    kinds = [each.annotation for each in inspect.signature(driver).parameters.values()]
    return types.void(*(type_of(kind, packing) for kind in kinds))


@Intrinsic[[int, tuple[object, ...]], None]()
def run_pass(typing: object, address: types.Integer, frame: types.Type) -> Declared:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args) -> None:
        pointer = cgutils.alloca_once_value(builder, args[1])
        function = ir.FunctionType(ir.VoidType(), [pointer.type]).as_pointer()
        builder.call(builder.inttoptr(args[0], function), [pointer])

    return types.void(types.int64, frame), emit


def receiver(record: type[T], packing: Packing) -> Callable[[int], T]:
    """An intrinsic that reads the `record` at an address, such as `run_pass` hands over."""
    kind = type_of(record, packing)

    @Intrinsic[[int], T]()
    def receive(typing: object, handle: types.Type) -> Declared:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
        ) -> ir.Value:
            align_stack(builder)
            cast = builder.inttoptr if isinstance(handle, types.Integer) else builder.bitcast
            return builder.load(cast(args[0], context.get_value_type(kind).as_pointer()))

        return kind(handle), emit

    return receive


@kernel
def weigh_nodes(frame: Frame) -> None:
    """Fill in the trapezoid weights of the meshes that the lanes now hold."""
    for index in range(frame.piece_count):
        first = index * (frame.steps_per_piece + 1)
        last, gap, per_gap = first + frame.steps_per_piece, ZERO, ZERO
        for node in range(first, last + 1):
            frame.gaps[2 * node], frame.gaps[2 * node + 1] = gap, per_gap
            after = frame.clock[min(node + 1, last)] - frame.clock[node]
            frame.weights[node] = weight = 0.5 * (gap + after)
            frame.per_weight[node] = 1.0 / weight
            gap, per_gap = after, 1.0 / after
