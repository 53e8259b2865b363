"""What the kernels need to know about the processor."""

import platform
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from .compiling import Args, Declared, Intrinsic
from .vectors import CACHE_LINE

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
# The flush-to-zero and denormals-are-zero bits of the MXCSR register.
_FLUSH_TO_ZERO = 0x8040


@cache
def target() -> tuple[str, str]:
    """The processor's name and features, as numba compiles for them."""
    config: Any = numba.config
    name, features = config.CPU_NAME, config.CPU_FEATURES
    if features is None:
        features = numba.core.codegen.get_host_cpu_features()
    return name or binding.get_host_cpu_name(), features


def register_width() -> int:
    """Doubles in one vector register: 8 with AVX-512, 4 with AVX2, 2 with NEON or SSE2."""
    features = target()[1].split(",")
    if "+avx512f" in features:
        return 8
    return 4 if "+avx" in features else 2


def align_stack(builder: ir.IRBuilder) -> None:
    """Start this function's frame on a cache line, with a slot that cannot be optimised away.

    LLVM otherwise spills vectors across two lines, which halves the speed of a pass.
    """
    slot = cgutils.alloca_once(builder, ir.IntType(64))
    slot.align = CACHE_LINE
    keep = ir.FunctionType(ir.VoidType(), [slot.type])
    builder.asm(keep, "", "r", [slot], side_effect=True)


def keep_loops_scalar(builder: ir.IRBuilder) -> None:
    """Stop LLVM from vectorising this function's loops over one lane.

    It would use scatters, which are slower than plain stores and take long to compile.
    """
    builder.function.attributes.add("noimplicitfloat")


def _swap_mode(builder: ir.IRBuilder, new_mode: Callable[[ir.Value], ir.Value]) -> ir.Value:
    word = ir.IntType(32)
    if not _IS_X86:
        return word(0)
    slot = cgutils.alloca_once(builder, word)
    signature = ir.FunctionType(ir.VoidType(), [slot.type])
    read, write = (
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{name}")
        for name in ("stmxcsr", "ldmxcsr")
    )
    builder.call(read, [slot])
    old = builder.load(slot)
    builder.store(new_mode(old), slot)
    builder.call(write, [slot])
    return old


@Intrinsic[[], int]()
def flush_subnormals(typing: object) -> Declared:
    """Treat numbers under 1e-308 as zero: a dying epidemic stays there, and x86 slows down."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        return _swap_mode(builder, lambda old: builder.or_(old, old.type(_FLUSH_TO_ZERO)))

    return types.uint32(), emit


@Intrinsic[[int], int]()
def restore_subnormals(typing: object, mode: types.Integer) -> Declared:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        return _swap_mode(builder, lambda old: args[0])

    return types.uint32(mode), emit
