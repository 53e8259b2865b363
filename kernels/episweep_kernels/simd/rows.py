"""`Rows`: working memory in which each row holds one number for every lane.

In a kernel, `rows[i]` is a row as `Lanes`, `rows[i, lane]` is one number, and `rows + n` starts
n rows further on. Assigning a value of several rows fills as many, in the memory's precision.
Nothing is bounds-checked.
"""

import operator
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Protocol, overload

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import (
    NativeValue,
    lower_builtin,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numpy.typing import NDArray

from .compiling import Args, Declared, Intrinsic
from .cpu import keep_loops_scalar
from .lanes import Lanes, Value
from .values import LanesType, Operand, as_index, build, each_row, lanes_type, number_type, pack
from .vectors import CACHE_LINE, INTEGER, Packing, Vector

if TYPE_CHECKING:
    from numba.core.pythonapi import _UnboxContext


class RowsType(types.Type):
    """Numba's type for `Rows`."""

    def __init__(self, packing: Packing) -> None:
        self.packing = packing
        super().__init__(f"Rows{packing.width}x{packing.bits}")


class Rows:
    """Some rows of the memory that `allocate` returns. `array` is their view from Python."""

    __slots__ = "_memory", "_span", "address", "packing"

    def __init__(self, memory: NDArray[np.uint8], span: slice, address: int, packing: Packing):
        self._memory, self._span, self.address, self.packing = memory, span, address, packing

    @property
    def array(self) -> NDArray[np.floating]:
        numbers = self._memory[self._span].view(f"float{self.packing.bits}")
        return numbers.reshape(-1, self.packing.width)

    def repacked(self, first: int, packing: Packing) -> "Rows":
        """The same memory from a row on, read as rows of another width."""
        skipped = first * self.packing.width * self.packing.bits // 8
        span = slice(self._span.start + skipped, self._span.stop)
        return Rows(self._memory, span, self.address + skipped, packing)

    if TYPE_CHECKING:  # these exist only inside kernels

        @overload
        def __getitem__(self, index: int) -> Lanes: ...
        @overload
        def __getitem__(self, index: tuple[int, int]) -> float: ...
        def __getitem__(self, index: int | tuple[int, int]) -> Value: ...
        def __setitem__(self, index: int | tuple[int, int], value: Value) -> None: ...
        def __add__(self, count: int) -> "Rows": ...


def allocate(counts: Iterable[int], packing: Packing, zeroed: bool = True) -> list[Rows]:
    """One `Rows` for each of `counts`, laid end to end from the start of a cache line."""
    edges = [0, *accumulate(count * packing.width * packing.bits // 8 for count in counts)]
    memory = (np.zeros if zeroed else np.empty)(edges[-1] + CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % CACHE_LINE
    memory, start = memory[skip:], memory.ctypes.data + skip
    return [Rows(memory, slice(a, b), start + a, packing) for a, b in pairwise(edges)]


class Pointer(Protocol):
    """Numbers in a NumPy array, with no bounds."""

    def __getitem__(self, index: int) -> float: ...
    def __setitem__(self, index: int, value: float) -> None: ...


@typeof_impl.register(Rows)
def _typeof(rows: Rows, context: object) -> RowsType:
    return RowsType(rows.packing)


@register_model(RowsType)
class _RowsModel(models.PrimitiveModel):
    """Tells numba to hold `Rows` as a bare pointer."""

    def __init__(self, manager: object, kind: RowsType) -> None:
        super().__init__(manager, kind, kind.packing.element.as_pointer())


@unbox(RowsType)
def _unbox(kind: RowsType, rows: ir.Value, c: "_UnboxContext") -> NativeValue:
    address = c.pyapi.object_getattr_string(rows, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), kind.packing.element.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


def _row_pointer(builder: ir.IRBuilder, base: ir.Value, row: ir.Value, width: int) -> ir.Value:
    start = builder.gep(base, [builder.mul(row, INTEGER(width))], inbounds=True)
    return builder.bitcast(start, ir.VectorType(base.type.pointee, width).as_pointer())


def read_row(builder: ir.IRBuilder, base: ir.Value, row: ir.Value, width: int) -> Vector:
    return Vector(builder, builder.load(_row_pointer(builder, base, row, width), align=4))


def write_row(builder: ir.IRBuilder, base: ir.Value, row: ir.Value, value: Vector) -> None:
    builder.store(value.value, _row_pointer(builder, base, row, value.width), align=4)


@Intrinsic[[Rows, int, int], Lanes](prefer_literal=True)
def load(typing: object, rows: RowsType, count: types.Integer, stride: types.Integer) -> Declared:
    """`count` rows that lie `stride` apart. The count must be known when compiling."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    shape = lanes_type(count.literal_value, rows.packing)

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        def row_at(row: int | ir.Value) -> Vector:
            return read_row(
                builder, args[0], builder.mul(args[2], as_index(row)), rows.packing.width
            )

        return build(builder, shape, row_at)

    return shape(rows, count, types.int64), emit


def _emit_store(
    context: BaseContext,
    builder: ir.IRBuilder,
    kinds: Sequence[types.Type],
    base: ir.Value,
    value: ir.Value,
    stride: ir.Value,
) -> None:
    rows, kind = kinds
    assert isinstance(rows, RowsType)
    shape = kind if isinstance(kind, LanesType) else lanes_type(1, rows.packing)
    source = Operand(context, builder, kind, value, shape.packing)

    def store_row(row: int | ir.Value) -> None:
        place = builder.mul(stride, as_index(row))
        write_row(builder, base, place, source[row].converted(rows.packing))

    each_row(builder, range(shape.rows), store_row)


@Intrinsic[[Rows, Value, int], None]()
def store(typing: object, rows: RowsType, value: types.Type, stride: types.Integer) -> Declared:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args) -> None:
        _emit_store(context, builder, (rows, value), *args)

    return types.void(rows, value, types.int64), emit


@Intrinsic[[Rows, tuple[Lanes, ...]], None]()
def store_all(typing: object, rows: RowsType, values: types.Tuple) -> Declared:
    """Store the rows of each value, one after another."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args) -> None:
        first = 0
        for kind, part in zip(values, cgutils.unpack_tuple(builder, args[1]), strict=True):
            start = builder.gep(args[0], [INTEGER(first * rows.packing.width)], inbounds=True)
            _emit_store(context, builder, (rows, kind), start, part, INTEGER(1))
            first += kind.rows

    return types.void(rows, values), emit


@Intrinsic[[Rows], int]()
def width_of(typing: object, rows: RowsType) -> Declared:
    return types.int64(rows), lambda context, builder, signature, args: INTEGER(rows.packing.width)


@Intrinsic[[Rows, float, float], float]()
def by_precision(
    typing: object, rows: RowsType, in_doubles: types.Float, in_singles: types.Float
) -> Declared:
    """Whichever of two numbers goes with the precision of these rows."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        return args[2] if rows.packing.bits == 32 else args[1]

    return types.float64(rows, types.float64, types.float64), emit


@Intrinsic[[NDArray[np.float64], int], Pointer]()
def row_of(typing: object, array: types.Array, index: types.Integer) -> Declared:
    """`array[index]` of a C-ordered array as a bare pointer, which is quicker to index."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        keep_loops_scalar(builder)
        parts = context.make_array(array)(context, builder, args[0])
        offset = args[1]
        for axis in range(1, array.ndim):
            offset = builder.mul(offset, builder.extract_value(parts.shape, axis))
        return builder.gep(parts.data, [offset])

    return types.CPointer(array.dtype)(array, types.int64), emit


@Intrinsic[[NDArray[np.int64], int], int]()
def item_of(typing: object, array: types.Array, index: types.Integer) -> Declared:
    """`array[index]` of a contiguous vector, with no test for a negative index."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return array.dtype(array, types.int64), emit


def _index_type(index: types.Type) -> types.Type:
    return types.int64 if isinstance(index, types.Integer) else types.UniTuple(types.int64, 2)


@infer_global(operator.add)
class _Offset(AbstractTemplate):
    """The typing of `rows + count`."""

    def generic(self, args: Sequence[types.Type], keywords: object) -> Signature | None:
        return args[0](args[0], types.int64) if isinstance(args[0], RowsType) else None


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    """The typing of `rows[row]` and `rows[row, lane]`."""

    def generic(self, args: Sequence[types.Type], keywords: object) -> Signature | None:
        rows, index = args
        if not isinstance(rows, RowsType):
            return None
        result = lanes_type(1, rows.packing) if isinstance(index, types.Integer) else types.float64
        return result(rows, _index_type(index))


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    """The typing of an assignment to `rows[row]` or `rows[row, lane]`."""

    def generic(self, args: Sequence[types.Type], keywords: object) -> Signature | None:
        rows, index, value = args
        if not isinstance(rows, RowsType):
            return None
        stored = value if isinstance(value, LanesType) else types.float64
        return types.void(rows, _index_type(index), stored)


@lower_builtin(operator.add, RowsType, types.Integer)
def _locate(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
) -> ir.Value:
    """The address that the first two arguments name: of a row, or of one lane in it."""
    (rows, kind), (base, index) = signature.args[:2], args[:2]
    if isinstance(kind, types.Integer):
        row, lane = index, INTEGER(0)
    else:
        row, lane = (builder.extract_value(index, part) for part in range(2))
        keep_loops_scalar(builder)
    offset = builder.add(builder.mul(row, INTEGER(rows.packing.width)), lane)
    return builder.gep(base, [offset], inbounds=True)


@lower_builtin(operator.getitem, RowsType, types.Integer)
def _get_row(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
) -> ir.Value:
    shape = signature.return_type
    return pack(builder, shape, [read_row(builder, args[0], args[1], shape.packing.width)])


@lower_builtin(operator.getitem, RowsType, types.UniTuple)
def _get_number(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
) -> ir.Value:
    number = builder.load(_locate(context, builder, signature, args))
    return context.cast(builder, number, number_type(signature.args[0].packing), types.float64)


@lower_builtin(operator.setitem, RowsType, types.Integer, types.Any)
def _set_rows(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
) -> None:
    start = _locate(context, builder, signature, args)
    _emit_store(context, builder, signature.args[::2], start, args[2], INTEGER(1))


@lower_builtin(operator.setitem, RowsType, types.UniTuple, types.Float)
def _set_number(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
) -> None:
    number = context.cast(builder, args[2], types.float64, number_type(signature.args[0].packing))
    builder.store(number, _locate(context, builder, signature, args))
