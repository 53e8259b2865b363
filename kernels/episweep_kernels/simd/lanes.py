"""`Lanes`: a numba value with one case in each SIMD lane, and arithmetic on it.

A value has several rows, such as one for each state, and lives in registers. A number or a
single row broadcasts against it, so a kernel reads like the formula for one case.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Protocol, TypeAlias, TypeVar, cast

from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.imputils import lower_cast
from numba.core.typeconv import Conversion
from numba.core.typing import Signature
from numba.extending import (
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from . import vector_math, vectors
from .compiling import Args, Declared, Emit, Intrinsic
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

_SCALARS = (types.Float, types.Integer, types.Boolean)


class LanesType(types.Type):
    """Numba's type for a `Lanes` or a `Mask` of some rows."""

    def __init__(self, rows: int, packing: Packing, is_mask: bool = False) -> None:
        self.rows, self.packing, self.is_mask = rows, packing, is_mask
        super().__init__(f"{'Mask' if is_mask else 'Lanes'}{rows}x{packing.width}x{packing.bits}")

    def unify(self, context: object, other: types.Type) -> LanesType | None:
        return self if self.can_convert_from(context, other) else None

    def can_convert_from(self, context: object, other: types.Type) -> Conversion | None:
        scalar = types.Boolean if self.is_mask else types.Float
        is_narrower = isinstance(other, scalar) or other == LanesType(1, self.packing, self.is_mask)
        return Conversion.safe if is_narrower else None


def number_type(packing: Packing) -> types.Float:
    return types.float64 if packing.bits == 64 else types.float32


def _llvm_type(kind: LanesType) -> ir.Type:
    element = ir.IntType(1) if kind.is_mask else kind.packing.element
    return ir.ArrayType(ir.VectorType(element, kind.packing.width), kind.rows)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to hold a `Lanes` value as an LLVM array of vectors."""

    def __init__(self, manager: object, kind: LanesType) -> None:
        super().__init__(manager, kind, _llvm_type(kind))


def unpack(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value, shape: LanesType
) -> list[Vector]:
    """A number or a `Lanes` value as the rows of `shape`."""
    if isinstance(kind, _SCALARS):
        if not isinstance(kind, types.Boolean):
            value = context.cast(builder, value, kind, number_type(shape.packing))
        return [Vector.spread(builder, value, shape.packing.width)] * shape.rows
    assert isinstance(kind, LanesType)
    rows = [Vector(builder, builder.extract_value(value, row)) for row in range(kind.rows)]
    return rows * shape.rows if kind.rows == 1 else rows


def pack(builder: ir.IRBuilder, kind: LanesType, rows: Sequence[Vector]) -> ir.Value:
    value = _llvm_type(kind)(ir.Undefined)
    for index, row in enumerate(rows):
        value = builder.insert_value(value, row.value, index)
    return value


@lower_cast(LanesType, LanesType)
@lower_cast(types.Boolean, LanesType)
@lower_cast(types.Float, LanesType)
def _spread(
    context: BaseContext,
    builder: ir.IRBuilder,
    source: types.Type,
    kind: LanesType,
    value: ir.Value,
) -> ir.Value:
    return pack(builder, kind, unpack(context, builder, source, value, kind))


def _broadcast(kinds: Sequence[types.Type], is_mask: bool) -> LanesType | None:
    lanes = [kind for kind in kinds if isinstance(kind, LanesType)]
    rows = {kind.rows for kind in lanes} - {1}
    if not lanes or len(rows) > 1 or not all(isinstance(k, (LanesType, *_SCALARS)) for k in kinds):
        return None
    return LanesType(rows.pop() if rows else 1, lanes[0].packing, is_mask)


def _row_by_row(operation: Callable[..., Vector]) -> Emit:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        shape = signature.return_type
        operands = [
            unpack(context, builder, kind, arg, shape)
            for kind, arg in zip(signature.args, args, strict=True)
        ]
        return pack(builder, shape, [operation(*row) for row in zip(*operands, strict=True)])

    return emit


def _register_binary(
    function: Callable[..., Vector],
    operation: Callable[..., Vector] | None = None,
    is_mask: bool = False,
) -> None:
    type_callable(function)(lambda context: lambda a, b: _broadcast((a, b), is_mask))
    pairs: list[tuple[type, type]] = [(LanesType, LanesType)]
    pairs += [pair for kind in _SCALARS for pair in ((LanesType, kind), (kind, LanesType))]
    for pair in pairs:
        lower_builtin(function, *pair)(_row_by_row(operation or function))


def _register_unary(function: Callable[..., Vector], is_mask: bool = False) -> None:
    type_callable(function)(lambda context: lambda a: _broadcast((a,), is_mask))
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


def _elementwise(operation: Callable[..., Vector], *kinds: types.Type) -> Declared:
    shape = _broadcast(kinds, is_mask=False)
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
    return _elementwise(lambda row: row.call("sqrt"), x)


@Intrinsic[[Lanes], Lanes]()
def log(typing: object, x: LanesType) -> Declared:
    return _elementwise(vector_math.log, x)


@Intrinsic[[Lanes], Lanes]()
def rough_inverse(typing: object, x: LanesType) -> Declared:
    return _elementwise(vector_math.rough_inverse, x)


@Intrinsic[[Lanes], Lanes]()
def in_doubles(typing: object, x: LanesType) -> Declared:
    shape = LanesType(x.rows, Packing(x.packing.width))

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        rows = unpack(context, builder, x, args[0], x)
        return pack(builder, shape, [row.converted(shape.packing) for row in rows])

    return shape(x), emit


def _over_rows(operation: Callable[[Vector, Vector], Vector], x: LanesType) -> Declared:
    shape = LanesType(1, x.packing)

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        zero = Vector(builder, x.packing.vector(None))
        rows = unpack(context, builder, x, args[0], x)
        return pack(builder, shape, [reduce(operation, rows, zero)])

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
    shape = LanesType(first.rows + second.rows, first.packing)

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        rows = unpack(context, builder, first, args[0], first)
        return pack(builder, shape, rows + unpack(context, builder, second, args[1], second))

    return shape(first, second), emit


@Intrinsic[[Lanes], tuple[Lanes, Lanes]]()
def halves(typing: object, x: LanesType) -> Declared:
    """The first half of the rows, and the second half."""
    half = LanesType(x.rows // 2, x.packing)
    pair = types.UniTuple(half, 2)

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        rows = unpack(context, builder, x, args[0], x)
        parts = rows[: half.rows], rows[half.rows :]
        return context.make_tuple(builder, pair, [pack(builder, half, part) for part in parts])

    return pair(x), emit


@Intrinsic[[Mask], bool]()
def anywhere(typing: object, mask: LanesType) -> Declared:
    """Whether any lane of any row is true. Use it only to skip work that is masked anyway."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        word = ir.IntType(mask.packing.width)
        bits = word(0)
        for row in unpack(context, builder, mask, args[0], mask):
            bits = builder.or_(bits, builder.bitcast(row.value, word))
        return builder.icmp_unsigned("!=", bits, word(0))

    return types.boolean(mask), emit
