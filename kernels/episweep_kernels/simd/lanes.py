"""`Lanes`: a numba value with one case in each SIMD lane, and arithmetic on it.

A value has several rows, such as one for each state. A number or a single row broadcasts against
it, so a kernel reads like the formula for one case. `values` says how the rows are held.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Protocol, TypeAlias, TypeVar, cast

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import (
    lower_builtin,
    type_callable,
)

from . import vector_math, vectors
from .compiling import Args, Declared, Emit, Intrinsic
from .values import (
    SCALARS,
    Deferred,
    LanesType,
    Operand,
    Operation,
    build,
    each_row,
    lanes_type,
    pack,
    result_type,
)
from .vectors import Packing, Vector


class Mask(Protocol):
    """A boolean in each lane of each row."""

    def __and__(self, other: Mask) -> Mask: ...
    def __or__(self, other: Mask) -> Mask: ...
    def __invert__(self) -> Mask: ...


class Lanes(Protocol):
    """What kernels can do with a value. Such values exist only in compiled code."""

    def __add__(self, other: Value) -> Lanes: ...
    def __radd__(self, other: Value) -> Lanes: ...
    def __sub__(self, other: Value) -> Lanes: ...
    def __rsub__(self, other: Value) -> Lanes: ...
    def __mul__(self, other: Value) -> Lanes: ...
    def __rmul__(self, other: Value) -> Lanes: ...
    def __truediv__(self, other: Value) -> Lanes: ...
    def __rtruediv__(self, other: Value) -> Lanes: ...
    def __neg__(self) -> Lanes: ...
    def __abs__(self) -> Lanes: ...
    def __lt__(self, other: Value) -> Mask: ...
    def __le__(self, other: Value) -> Mask: ...
    def __gt__(self, other: Value) -> Mask: ...
    def __ge__(self, other: Value) -> Mask: ...


Value: TypeAlias = Lanes | float
Real = TypeVar("Real", Lanes, float)
"""The type of a function's numbers if it serves both one lane and all lanes."""
ZERO = cast(Lanes, 0.0)
"""The start of a sum. It takes its shape from what is added to it."""
HUGE = 1e100
"""A number that counts as infinite. It exceeds any model's numbers, yet its cube is still finite.
In single precision it is infinite."""


def _result(operation: Operation, kinds: Sequence[types.Type], is_mask: bool) -> LanesType | None:
    """The type of an operation on operands that broadcast, or None if they do not."""
    lanes = [kind for kind in kinds if isinstance(kind, LanesType)]
    rows = {kind.rows for kind in lanes} - {1}
    if not lanes or len(rows) > 1 or not all(isinstance(k, (LanesType, *SCALARS)) for k in kinds):
        return None
    plain = lanes_type(rows.pop() if rows else 1, lanes[0].packing, is_mask)
    return result_type(plain, operation, kinds)


def _operands(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
) -> list[Operand]:
    packing = next(kind.packing for kind in signature.args if isinstance(kind, LanesType))
    pairs = zip(signature.args, args, strict=True)
    return [Operand(context, builder, kind, value, packing) for kind, value in pairs]


def _row_by_row(operation: Operation) -> Emit:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        if isinstance(signature.return_type, Deferred):
            return cgutils.make_anonymous_struct(builder, args)
        operands = _operands(context, builder, signature, args)
        return build(
            builder, signature.return_type, lambda row: operation(*(x[row] for x in operands))
        )

    return emit


def _register_binary(
    function: Operation, operation: Operation | None = None, is_mask: bool = False
) -> None:
    on_rows = operation or function
    type_callable(function)(lambda context: lambda a, b: _result(on_rows, (a, b), is_mask))
    pairs: list[tuple[type, type]] = [(LanesType, LanesType)]
    pairs += [pair for kind in SCALARS for pair in ((LanesType, kind), (kind, LanesType))]
    for pair in pairs:
        lower_builtin(function, *pair)(_row_by_row(on_rows))


def _register_unary(function: Operation, is_mask: bool = False) -> None:
    type_callable(function)(lambda context: lambda a: _result(function, (a,), is_mask))
    lower_builtin(function, LanesType)(_row_by_row(function))


for _function in (operator.add, operator.sub, operator.mul, operator.truediv):
    _register_binary(_function)
for _function in (operator.lt, operator.le, operator.gt, operator.ge, operator.and_, operator.or_):
    _register_binary(_function, is_mask=True)
_register_binary(operator.iadd, operator.add)
_register_binary(operator.isub, operator.sub)
_register_unary(operator.neg)
_register_unary(abs)
_register_unary(operator.invert, is_mask=True)


def _elementwise(operation: Operation, *kinds: types.Type) -> Declared:
    shape = _result(operation, kinds, is_mask=False)
    return None if shape is None else (shape(*kinds), _row_by_row(operation))


@Intrinsic[[Mask, Value, Value], Lanes]()
def where(
    typing: object, condition: LanesType, chosen: types.Type, otherwise: types.Type
) -> Declared:
    return _elementwise(vectors.where, condition, chosen, otherwise)


@Intrinsic[[Value, Value], Lanes]()
def at_most(typing: object, x: types.Type, limit: types.Type) -> Declared:
    return _elementwise(vectors.at_most, x, limit)


@Intrinsic[[Value, Value], Lanes]()
def at_least(typing: object, x: types.Type, limit: types.Type) -> Declared:
    return _elementwise(vectors.at_least, x, limit)


@Intrinsic[[Value, Value, Value], Lanes]()
def clip(typing: object, x: types.Type, lower: types.Type, upper: types.Type) -> Declared:
    return _elementwise(vectors.clip, x, lower, upper)


@Intrinsic[[Lanes], Lanes]()
def sqrt(typing: object, x: LanesType) -> Declared:
    return _elementwise(vector_math.sqrt, x)


@Intrinsic[[Lanes], Lanes]()
def log(typing: object, x: LanesType) -> Declared:
    return _elementwise(vector_math.log, x)


@Intrinsic[[Lanes], Lanes]()
def rough_inverse(typing: object, x: LanesType) -> Declared:
    return _elementwise(vector_math.rough_inverse, x)


@Intrinsic[[Lanes], Lanes]()
def in_doubles(typing: object, x: LanesType) -> Declared:
    shape = lanes_type(x.rows, Packing(x.packing.width))
    return shape(x), _row_by_row(lambda row: row.converted(shape.packing))


@Intrinsic[[Lanes], Lanes]()
def stored(typing: object, x: LanesType) -> Declared:
    """The same value. A long one is worked out here, and not again at each of its uses."""
    return x.plain(x.plain), lambda context, builder, signature, args: args[0]


def _folded(rows: Operand, kind: LanesType, operation: Operation) -> Vector:
    """An operation over all the rows in turn, starting from zero."""
    builder = rows.builder
    total = cgutils.alloca_once_value(builder, kind.row_type(None))

    def take_in(row: int | ir.Value) -> None:
        builder.store(operation(Vector(builder, builder.load(total)), rows[row]).value, total)

    each_row(builder, range(kind.rows), take_in)
    return Vector(builder, builder.load(total))


def _over_rows(operation: Operation, x: LanesType) -> Declared:
    shape = lanes_type(1, x.packing)

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        (rows,) = _operands(context, builder, signature, args)
        return pack(builder, shape, [_folded(rows, x, operation)])

    return shape(x), emit


@Intrinsic[[Lanes], Lanes]()
def row_sum(typing: object, x: LanesType) -> Declared:
    """The sum of the rows, lane by lane."""
    return _over_rows(operator.add, x)


@Intrinsic[[Lanes], Lanes]()
def row_max(typing: object, x: LanesType) -> Declared:
    """The largest of the rows and zero, lane by lane. A NaN is ignored."""
    return _over_rows(vectors.at_least, x)


@Intrinsic[[Lanes, Lanes], Lanes]()
def joined(typing: object, first: LanesType, second: LanesType) -> Declared:
    """The rows of one value, then those of another."""
    shape = lanes_type(first.rows + second.rows, first.packing)

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        parts = zip(signature.args, _operands(context, builder, signature, args), strict=True)
        return pack(builder, shape, [x[row] for kind, x in parts for row in range(kind.rows)])

    return shape(first, second), emit


@Intrinsic[[Lanes], tuple[Lanes, Lanes]]()
def halves(typing: object, x: LanesType) -> Declared:
    """The first half of the rows, and the second half."""
    half = lanes_type(x.rows // 2, x.packing)
    pair = types.UniTuple(half, 2)

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        (whole,) = _operands(context, builder, signature, args)
        rows = [whole[row] for row in range(x.rows)]
        parts = rows[: half.rows], rows[half.rows :]
        return context.make_tuple(builder, pair, [pack(builder, half, part) for part in parts])

    return pair(x), emit


@Intrinsic[[Mask], bool]()
def anywhere(typing: object, mask: LanesType) -> Declared:
    """Whether any lane of any row is true. Use it only to skip work that is masked anyway."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        (rows,), word = _operands(context, builder, signature, args), ir.IntType(mask.packing.width)
        bits = builder.bitcast(_folded(rows, mask, operator.or_).value, word)
        return builder.icmp_unsigned("!=", bits, word(0))

    return types.boolean(mask), emit
