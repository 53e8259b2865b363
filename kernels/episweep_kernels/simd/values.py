"""How compiled code holds a `Lanes` value: its numba type, and the way to its rows.

A short value lives in registers, and each operation on it is written out row by row. For a long
one, such as the states of many groups, that would take minutes to compile and then spill anyway.
So a long value is `Stored` in memory, or else `Deferred`: it is then only an operation and its
operands, and a whole expression is worked out in one loop, wherever its rows are first needed.

Each place in the code that stores a value has memory of its own. So a value lasts until the loop
around that place comes round again, and `carry` saves those that a loop takes with it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import cast

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.imputils import lower_cast
from numba.core.typeconv import Conversion
from numba.extending import models, register_model

from .scratch import reserve
from .vectors import INTEGER, Packing, Vector

# By trial: a value with more rows than this is long.
_MAX_SHORT_ROWS = 44
# A judgement: an expression is stored once it has this many operands, so that one which is used in
# several others cannot grow without end.
_MAX_OPERANDS = 24

SCALARS = (types.Float, types.Integer, types.Boolean)
Operation = Callable[..., Vector]


class LanesType(types.Type):
    """Numba's type for a `Lanes` or a `Mask` of some rows. `lanes_type` makes one."""

    def __init__(self, rows: int, packing: Packing, is_mask: bool, form: str) -> None:
        self.rows, self.packing, self.is_mask = rows, packing, is_mask
        kind = "Mask" if is_mask else "Lanes"
        super().__init__(f"{form}{kind}{rows}x{packing.width}x{packing.bits}")

    @property
    def row_type(self) -> ir.VectorType:
        return (
            ir.VectorType(ir.IntType(1), self.packing.width)
            if self.is_mask
            else self.packing.vector
        )

    @property
    def plain(self) -> LanesType:
        """The type of the same rows once they have been worked out."""
        return lanes_type(self.rows, self.packing, self.is_mask)

    def unify(self, context: object, other: types.Type) -> LanesType | None:
        return self.plain if self.plain.can_convert_from(context, other) else None

    def can_convert_from(self, context: object, other: types.Type) -> Conversion | None:
        if isinstance(other, LanesType):
            fits = other.plain in (self, lanes_type(1, self.packing, self.is_mask))
        else:
            fits = isinstance(other, types.Boolean if self.is_mask else types.Float)
        return Conversion.safe if fits and not isinstance(self, Deferred) else None


class Short(LanesType):
    """An LLVM array of vectors."""


class Stored(LanesType):
    """A pointer to the rows."""


class Deferred(LanesType):
    """An LLVM structure of the operands."""

    def __init__(self, plain: LanesType, operation: Operation, kinds: Sequence[types.Type]) -> None:
        self.operation, self.kinds = operation, tuple(kinds)
        self.operands: int = sum(getattr(kind, "operands", 1) for kind in kinds)
        super().__init__(plain.rows, plain.packing, plain.is_mask, "Deferred")

    @property
    def key(self) -> tuple[object, ...]:
        return self.name, self.operation, self.kinds


def lanes_type(rows: int, packing: Packing, is_mask: bool = False) -> LanesType:
    form = Short if rows <= _MAX_SHORT_ROWS else Stored
    return form(rows, packing, is_mask, form.__name__)


def result_type(plain: LanesType, operation: Operation, kinds: Sequence[types.Type]) -> LanesType:
    """The type of an operation's result, which has the rows of `plain`."""
    if isinstance(plain, Short):
        return plain
    deferred = Deferred(plain, operation, [types.unliteral(kind) for kind in kinds])
    return deferred if deferred.operands <= _MAX_OPERANDS else plain


@register_model(Short)
class _ShortModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Short) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.row_type, kind.rows))


@register_model(Stored)
class _StoredModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Stored) -> None:
        super().__init__(manager, kind, kind.row_type.as_pointer())


@register_model(Deferred)
class _DeferredModel(models.StructModel):
    def __init__(self, manager: object, kind: Deferred) -> None:
        super().__init__(manager, kind, [(f"f{at}", each) for at, each in enumerate(kind.kinds)])


def number_type(packing: Packing) -> types.Float:
    return types.float64 if packing.bits == 64 else types.float32


class Operand:
    """A number or a `Lanes` value in the function being built. A number, or a single row, stands
    for every row."""

    def __init__(
        self,
        context: BaseContext,
        builder: ir.IRBuilder,
        kind: types.Type,
        value: ir.Value,
        packing: Packing,
    ) -> None:
        self.builder, self.kind, self.value = builder, kind, value
        self._rows: list[Vector] = []
        self._operands: list[Operand] = []
        if isinstance(kind, Deferred):
            parts = zip(kind.kinds, cgutils.unpack_tuple(builder, value), strict=True)
            self._operands = [Operand(context, builder, *part, packing) for part in parts]
        elif isinstance(kind, Short):
            self._rows = [Vector(builder, each) for each in cgutils.unpack_tuple(builder, value)]
        elif isinstance(kind, SCALARS):
            if not isinstance(kind, types.Boolean):
                value = context.cast(builder, value, kind, number_type(packing))
            self._rows = [Vector.spread(builder, value, packing.width)]

    def __getitem__(self, row: int | ir.Value) -> Vector:
        """Only a long value may be given a row that is not known when compiling."""
        if isinstance(self.kind, Deferred):
            return self.kind.operation(*(each[row] for each in self._operands))
        if isinstance(self.kind, Stored):
            place = _place(self.builder, self.value, row)
            return Vector(self.builder, self.builder.load(place, align=1))
        return self._rows[row if len(self._rows) > 1 else 0]


def as_index(row: int | ir.Value) -> ir.Value:
    return INTEGER(row) if isinstance(row, int) else row


def _place(builder: ir.IRBuilder, rows: ir.Value, row: int | ir.Value) -> ir.Value:
    return builder.gep(rows, [as_index(row)], inbounds=True)


def each_row(builder: ir.IRBuilder, rows: range, emit: Callable[[int | ir.Value], object]) -> None:
    """Emit some work for each of these rows: in a loop, if they are many."""
    if len(rows) <= _MAX_SHORT_ROWS:
        for row in rows:
            emit(row)
        return
    with cgutils.for_range(builder, INTEGER(rows.stop), INTEGER(rows.start)) as loop:
        emit(loop.index)


def _memory(builder: ir.IRBuilder, kind: LanesType) -> ir.Value:
    return builder.bitcast(reserve(builder, kind.packing, kind.rows), kind.row_type.as_pointer())


def _fill(
    builder: ir.IRBuilder, memory: ir.Value, rows: int, row_at: Callable[..., Vector]
) -> ir.Value:
    each_row(
        builder,
        range(rows),
        lambda at: builder.store(row_at(at).value, _place(builder, memory, at), align=1),
    )
    return memory


def build(builder: ir.IRBuilder, kind: LanesType, row_at: Callable[..., Vector]) -> ir.Value:
    """A value of a plain type, from a function that gives each row."""
    if isinstance(kind, Stored):
        return _fill(builder, _memory(builder, kind), kind.rows, row_at)
    return pack(builder, kind, [row_at(row) for row in range(kind.rows)])


def pack(builder: ir.IRBuilder, kind: LanesType, rows: Sequence[Vector]) -> ir.Value:
    """A value of a plain type, from rows that have each been worked out."""
    if isinstance(kind, Short):
        return cgutils.pack_array(builder, [row.value for row in rows], kind.row_type)
    memory = _memory(builder, kind)
    for at, row in enumerate(rows):
        builder.store(row.value, _place(builder, memory, at), align=1)
    return memory


@lower_cast(LanesType, LanesType)
@lower_cast(types.Boolean, LanesType)
@lower_cast(types.Float, LanesType)
def _convert(
    context: BaseContext,
    builder: ir.IRBuilder,
    source: types.Type,
    kind: LanesType,
    value: ir.Value,
) -> ir.Value:
    return build(builder, kind, Operand(context, builder, source, value, kind.packing).__getitem__)


def has_long_values(kind: types.Type) -> bool:
    if isinstance(kind, types.BaseTuple):
        return any(map(has_long_values, cast(Iterable[types.Type], kind)))
    return isinstance(kind, Stored | Deferred)


def carry(
    context: BaseContext,
    builder: ir.IRBuilder,
    kinds: tuple[types.Type, types.Type],
    new: ir.Value,
    old: ir.Value,
) -> ir.Value:
    """The value that a loop's variable has in the next round, given the one that it has in this.

    Other values may still read the old rows, so two places in memory take turns.
    """
    source, kind = kinds
    if not has_long_values(kind):
        return context.cast(builder, new, source, kind)
    if not isinstance(kind, Stored):  # a tuple, or the operands of a deferred value
        pairs = zip(*(getattr(each, "kinds", each) for each in kinds), strict=True)
        news, olds = (cgutils.unpack_tuple(builder, each) for each in (new, old))
        carried = context.get_constant_undef(kind)
        for at, part in enumerate(zip(pairs, news, olds, strict=True)):
            carried = builder.insert_value(carried, carry(context, builder, *part), at)
        return carried
    first, second = _memory(builder, kind), _memory(builder, kind)
    other = builder.select(builder.icmp_unsigned("==", old, first), second, first)
    has_changed = builder.icmp_unsigned("!=", new, old) if source == kind else cgutils.true_bit
    with builder.if_then(has_changed):
        _fill(
            builder,
            other,
            kind.rows,
            Operand(context, builder, source, new, kind.packing).__getitem__,
        )
    return builder.select(has_changed, other, old)
