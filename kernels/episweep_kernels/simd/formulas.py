"""A model's generated formulas, made callable from the kernels.

A formula is a straight-line Python function of sequences of `Vector`s, which yields its results in
turn. Running it once emits its instructions, so numba's type inference, which is slow on long
functions, never sees it.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, groupby, islice
from weakref import WeakKeyDictionary

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from .compiling import Args, Declared, Intrinsic
from .cpu import align_stack
from .rows import RowsType, read_row, write_row
from .scratch import reserve
from .values import LanesType, Operand, Short, Stored, as_index, each_row, lanes_type, pack
from .vectors import INTEGER, Packing, Vector

Function = Callable[..., Iterable[Vector]]


class RowReader:
    """Rows in memory, loaded only where a formula uses them."""

    def __init__(
        self, builder: ir.IRBuilder, base: ir.Value, packing: Packing, is_constant: bool = False
    ) -> None:
        self.builder, self.base = builder, base
        self.packing, self.is_constant = packing, is_constant
        self.used: set[int] = set()

    def __getitem__(self, row: int) -> Vector:
        self.used.add(row)
        vector = read_row(self.builder, self.base, INTEGER(row), self.packing.width)
        if self.is_constant:  # otherwise every step would load the row again, only to spill it
            vector.value.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return vector


_Argument = RowReader | Operand
_rows_used: WeakKeyDictionary[ir.Function, list[set[int]]] = WeakKeyDictionary()
"""For each formula that is a function of its own, the rows that it reads of each argument."""


def _run(
    function: Function, builder: ir.IRBuilder, packing: Packing, args: Sequence[_Argument]
) -> Iterable[Vector]:
    number = Vector(builder, packing.vector(None)).like
    return function(number, *args)


def end_block(case: RowReader) -> None:
    """Go on in a new basic block, since LLVM's time grows with the square of a block's length.

    The branch is never taken, but LLVM cannot know that, and so cannot join the blocks again.
    """
    builder, word = case.builder, ir.IntType(32)
    zero = builder.asm(ir.FunctionType(word, [word]), "", "=r,0", [word(0)], side_effect=True)
    with builder.if_then(builder.icmp_unsigned("!=", zero, word(0)), likely=False):
        builder.ret_void()


def _shared(function: Function, module: ir.Module, packing: Packing, count: int) -> ir.Function:
    """A long formula is emitted once, as a function of its own, and not at each stage of a step."""
    signature = ir.FunctionType(ir.VoidType(), [packing.element.as_pointer()] * (count + 1))
    shared = cgutils.get_or_insert_function(module, signature, f"shared_{function.__name__}")
    if shared.is_declaration:
        shared.linkage = "internal"
        shared.attributes.add("noinline")
        shared.args[0].add_attribute("noalias")
        builder = ir.IRBuilder(shared.append_basic_block())
        align_stack(builder)
        readers = [RowReader(builder, base, packing) for base in shared.args[1:]]
        for index, row in enumerate(_run(function, builder, packing, readers)):
            write_row(builder, shared.args[0], INTEGER(index), row)
        builder.ret_void()
        _rows_used[shared] = [each.used for each in readers]
    return shared


def _rows_for(builder: ir.IRBuilder, kinds: Sequence[LanesType], use: object = None) -> ir.Value:
    """Memory for the rows of some values, one after another."""
    packing, count = kinds[0].packing, sum(kind.rows for kind in kinds)
    if not all(isinstance(kind, Short) for kind in kinds):
        return reserve(builder, packing, count, use)
    memory = cgutils.alloca_once(builder, ir.ArrayType(packing.vector, count))
    return builder.bitcast(memory, packing.element.as_pointer())


def _in_memory(argument: _Argument, position: int, used: set[int]) -> ir.Value:
    """The address of an argument, of which only the `used` rows need be worked out."""
    if isinstance(argument, RowReader):
        return argument.base
    builder, kind = argument.builder, argument.kind
    assert isinstance(kind, LanesType)
    if isinstance(kind, Stored):
        return builder.bitcast(argument.value, kind.packing.element.as_pointer())
    base = _rows_for(builder, [kind], use=position)
    for _, run in groupby(enumerate(sorted(used)), lambda pair: pair[1] - pair[0]):
        rows = [row for _, row in run]
        each_row(
            builder,
            range(rows[0], rows[-1] + 1),
            lambda row: write_row(builder, base, as_index(row), argument[row]),
        )
    return base


def _call_shared(
    function: Function, builder: ir.IRBuilder, args: Sequence[_Argument], parts: Sequence[LanesType]
) -> list[ir.Value]:
    packing = parts[0].packing
    shared, results = (
        _shared(function, builder.module, packing, len(args)),
        _rows_for(builder, parts),
    )
    builder.call(shared, [results, *map(_in_memory, args, range(len(args)), _rows_used[shared])])
    reader, values = RowReader(builder, results, packing), []
    for part, first in zip(
        parts, accumulate((part.rows for part in parts), initial=0), strict=False
    ):
        if isinstance(part, Short):
            values.append(pack(builder, part, [reader[first + row] for row in range(part.rows)]))
        else:
            start = builder.gep(results, [INTEGER(first * packing.width)], inbounds=True)
            values.append(builder.bitcast(start, part.row_type.as_pointer()))
    return values


def formula(packing: Packing, shape: Sequence[int], inline: bool) -> Callable[[Function], object]:
    """Make a function a formula whose results are split into `Lanes` of `shape` rows each."""
    parts = [lanes_type(rows, packing) for rows in shape]
    result = parts[0] if len(parts) == 1 else types.Tuple(parts)

    def decorate(function: Function) -> object:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, packed: Args
        ) -> ir.Value:
            args = [
                RowReader(builder, arg, packing, is_constant=True)
                if isinstance(kind, RowsType)
                else Operand(context, builder, kind, arg, packing)
                for kind, arg in zip(
                    signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True
                )
            ]
            if inline and all(isinstance(part, Short) for part in parts):
                rows = iter(_run(function, builder, packing, args))
                values = [pack(builder, part, [*islice(rows, part.rows)]) for part in parts]
            else:
                values = _call_shared(function, builder, args, parts)
            return values[0] if len(parts) == 1 else context.make_tuple(builder, result, values)

        def declare(typing: object, *args: types.Type) -> Declared:
            if not all(isinstance(kind, LanesType | RowsType) for kind in args):
                return None
            return result(types.StarArgTuple.from_types(args)), emit

        return Intrinsic[..., object]()(declare)

    return decorate
