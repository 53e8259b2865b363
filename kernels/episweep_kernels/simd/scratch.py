"""Memory for the long values of one call, which could overflow a thread's stack."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from llvmlite import ir
from numba.core import cgutils

from .vectors import CACHE_LINE, INTEGER, Packing

_BYTES = ir.IntType(8).as_pointer()


@dataclass
class _Block:
    """What a function allocates as it is entered."""

    size: ir.GlobalVariable
    start: ir.Value
    aligned: ir.Value
    used: int = 0
    offsets: dict[object, int] = field(default_factory=dict)


_blocks: WeakKeyDictionary[ir.Function, _Block] = WeakKeyDictionary()


def _c_function(module: ir.Module, name: str, result: ir.Type, argument: ir.Type) -> ir.Function:
    return cgutils.get_or_insert_function(module, ir.FunctionType(result, [argument]), name)


def _allocated(builder: ir.IRBuilder) -> _Block:
    module = builder.module
    size = cgutils.global_constant(module, module.get_unique_name("scratch"), INTEGER(0))
    with builder.goto_entry_block():
        start = builder.call(_c_function(module, "malloc", _BYTES, INTEGER), [builder.load(size)])
        skip = builder.and_(builder.neg(builder.ptrtoint(start, INTEGER)), INTEGER(CACHE_LINE - 1))
        return _Block(size, start, builder.gep(start, [skip]))


def reserve(builder: ir.IRBuilder, packing: Packing, rows: int, use: object = None) -> ir.Value:
    """Rows for one place in the function being built. Places with the same `use` share them."""
    if builder.function not in _blocks:
        _blocks[builder.function] = _allocated(builder)
    block, size = _blocks[builder.function], rows * packing.width * packing.bits // 8
    offset = block.used if use is None else block.offsets.setdefault((use, size), block.used)
    # The spare line keeps the same rows of different values out of one set of the cache.
    block.used = max(block.used, offset + size + CACHE_LINE)
    block.size.initializer = INTEGER(block.used + CACHE_LINE)
    pointer = builder.gep(block.aligned, [INTEGER(offset)], inbounds=True)
    return builder.bitcast(pointer, packing.element.as_pointer())


def release(module: ir.Module) -> None:
    """Make each finished function of a module free its memory as it returns."""
    for function in [each for each in module.functions if each in _blocks]:
        free, start = (
            _c_function(module, "free", ir.VoidType(), _BYTES),
            _blocks.pop(function).start,
        )
        for block in (each for each in function.blocks if isinstance(each.terminator, ir.Ret)):
            builder = ir.IRBuilder(block)
            builder.position_before(block.terminator)
            builder.call(free, [start])
