"""The product of a matrix of constants with some of a formula's values, as a loop.

Each entry is a row of the case's constants. Where all the cases have the same matrices, the entries
are also packed as single numbers before those rows, which keeps them in the cache. Either way the
arithmetic is the same, so a case's result does not depend on which inputs are swept.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import NDArray

from .cpu import register_width
from .formulas import RowReader
from .rows import read_row, write_row
from .vectors import INTEGER, Vector

IS_PACKED = -1
"""The row before a case's constants. It is zero unless packed entries lie before it."""
NO_ENTRY = IS_PACKED
"""The row that stands for an entry of zero."""

_INDEX = ir.IntType(32)


class Matrix:
    """The rows of the case that hold a matrix's entries, by row and column of the matrix."""

    def __init__(self, entries: Sequence[Sequence[int]], after: "Matrix | None" = None) -> None:
        """The packed entries lie before those of the matrix that this one comes `after`."""
        self._entries, self._after = np.array(entries, np.int32), after
        # This many sums stay in registers, which AVX-512 has twice as many of.
        most = 16 if register_width() == 8 else 12
        self._bands = -(-len(entries) // most)
        self._height = -(-len(entries) // self._bands)

    @cached_property
    def _in_order(self) -> NDArray[np.int32]:
        """The entries as the loop meets them: by band of rows, column, and row in the band."""
        rows, columns = self._entries.shape
        padded = np.full((self._bands * self._height, columns), NO_ENTRY, np.int32)
        padded[:rows] = self._entries
        return padded.reshape(self._bands, self._height, columns).swapaxes(1, 2).ravel()

    @cached_property
    def packed(self) -> NDArray[np.int32]:
        """The rows whose numbers are packed, for this matrix and all that it comes after."""
        return np.r_[self._in_order, self._after.packed] if self._after else self._in_order

    def times(self, case: RowReader, vector: Sequence[Vector]) -> RowReader:
        builder, packing = case.builder, case.packing
        given, found = (
            builder.bitcast(
                cgutils.alloca_once(builder, ir.ArrayType(packing.vector, count)), case.base.type
            )
            for count in (len(vector), self._bands * self._height)
        )
        for column, value in enumerate(vector):
            write_row(builder, given, INTEGER(column), value)
        flag = builder.gep(case.base, [INTEGER(IS_PACKED * packing.width)])
        numbers = builder.gep(flag, [INTEGER(-len(self.packed))])
        indices = self._indices(builder)

        def shared_entry(at: ir.Value) -> Vector:
            return Vector.spread(builder, builder.load(builder.gep(numbers, [at])), packing.width)

        def own_entry(at: ir.Value) -> Vector:
            row = builder.sext(builder.load(builder.gep(indices, [at])), INTEGER)
            return read_row(builder, case.base, row, packing.width)

        is_packed = builder.fcmp_ordered("!=", builder.load(flag), packing.element(0))
        with builder.if_else(is_packed) as branches:
            for branch, entry_at in zip(branches, (shared_entry, own_entry), strict=True):
                with branch:
                    self._multiply(case, entry_at, given, found)
        return RowReader(builder, found, packing)

    def _indices(self, builder: ir.IRBuilder) -> ir.Value:
        name = f"matrix_{len(self.packed)}"
        if name not in builder.module.globals:
            data = cgutils.make_bytearray(self._in_order.tobytes())
            cgutils.global_constant(builder.module, name, data).align = _INDEX.width // 8
        return builder.bitcast(builder.module.globals[name], _INDEX.as_pointer())

    def _multiply(
        self,
        case: RowReader,
        entry_at: Callable[[ir.Value], Vector],
        given: ir.Value,
        found: ir.Value,
    ) -> None:
        builder, packing, columns = case.builder, case.packing, INTEGER(self._entries.shape[1])
        height = INTEGER(self._height)
        with cgutils.for_range(builder, INTEGER(self._bands)) as band:
            sums = [
                cgutils.alloca_once_value(builder, packing.vector(None))
                for _ in range(self._height)
            ]
            with cgutils.for_range(builder, columns) as column:
                value = read_row(builder, given, column.index, packing.width)
                first = builder.mul(
                    builder.add(builder.mul(band.index, columns), column.index), height
                )
                for row, total in enumerate(sums):
                    entry = entry_at(builder.add(first, INTEGER(row)))
                    builder.store(
                        entry.call("fmuladd", value, Vector(builder, builder.load(total))).value,
                        total,
                    )
            for row, total in enumerate(sums):
                place = builder.add(builder.mul(band.index, height), INTEGER(row))
                write_row(builder, found, place, Vector(builder, builder.load(total)))
