"""Arithmetic on LLVM vectors: each operator on a `Vector` emits one instruction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
CACHE_LINE = 64
"""The bytes in a cache line on x86-64 and most Arm cores, and in the widest vector register."""
# Multiplies and adds may fuse, but nothing is reordered and NaN is never assumed away.
_FLAGS = ("contract", "nsz")


class Packing(NamedTuple):
    """How many lanes a value has, and the bits of the number in each: 64, or 32."""

    width: int
    bits: int = 64

    @property
    def element(self) -> ir.Type:
        return DOUBLE if self.bits == 64 else ir.FloatType()

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(self.element, self.width)

    @property
    def single(self) -> Packing:
        """The same registers in single precision."""
        return Packing(self.width * self.bits // 32, 32)


class Vector:
    """A value in the function being built, with a float, an integer or a boolean in each lane."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def spread(cls, builder: ir.IRBuilder, scalar: ir.Value, width: int) -> Vector:
        """One LLVM scalar in every lane."""
        empty = ir.VectorType(scalar.type, width)(ir.Undefined)
        first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), width)(None)
        return cls(builder, builder.shuffle_vector(first, empty, zeros))

    @property
    def width(self) -> int:
        return self.value.type.count

    @property
    def is_single(self) -> bool:
        return isinstance(self.value.type.element, ir.FloatType)

    def converted(self, packing: Packing) -> Vector:
        """The same numbers in the precision of a packing."""
        if self.value.type == packing.vector:
            return self
        convert = self.builder.fpext if self.is_single else self.builder.fptrunc
        return Vector(self.builder, convert(self.value, packing.vector))

    def like(self, other: Vector | float) -> Vector:
        if isinstance(other, Vector):
            return other
        if self.is_single:
            with np.errstate(over="ignore"):
                other = float(np.float32(other))
        return Vector(self.builder, self.value.type([other] * self.width))

    def emit(self, instruction: str, other: Vector | float, **options: tuple[str, ...]) -> Vector:
        method = getattr(self.builder, instruction)
        return Vector(self.builder, method(self.value, self.like(other).value, **options))

    def call(self, name: str, *others: Vector | float) -> Vector:
        """An LLVM intrinsic whose arguments and result all have this vector's type."""
        args = [self.value, *(self.like(other).value for other in others)]
        signature = ir.FunctionType(self.value.type, [self.value.type] * len(args))
        function = cgutils.get_or_insert_function(
            self.builder.module,
            signature,
            f"llvm.{name}.v{self.width}f{32 if self.is_single else 64}",
        )
        return Vector(self.builder, self.builder.call(function, args))

    def reinterpret(self, element: ir.Type) -> Vector:
        kind = ir.VectorType(element, self.width)
        return Vector(self.builder, self.builder.bitcast(self.value, kind))

    def compare(self, relation: str, other: Vector | float) -> Vector:
        result = self.builder.fcmp_ordered(relation, self.value, self.like(other).value)
        return Vector(self.builder, result)

    def __add__(self, other: Vector | float) -> Vector:
        return self.emit("fadd", other, flags=_FLAGS)

    def __sub__(self, other: Vector | float) -> Vector:
        return self.emit("fsub", other, flags=_FLAGS)

    def __mul__(self, other: Vector | float) -> Vector:
        return self.emit("fmul", other, flags=_FLAGS)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self.emit("fdiv", other)

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value, flags=_FLAGS))

    def __abs__(self) -> Vector:
        return self.call("fabs")

    def __lt__(self, other: Vector | float) -> Vector:
        return self.compare("<", other)

    def __le__(self, other: Vector | float) -> Vector:
        return self.compare("<=", other)

    def __gt__(self, other: Vector | float) -> Vector:
        return self.compare(">", other)

    def __ge__(self, other: Vector | float) -> Vector:
        return self.compare(">=", other)

    def __and__(self, other: Vector | int) -> Vector:
        return self.emit("and_", other)

    def __or__(self, other: Vector | int) -> Vector:
        return self.emit("or_", other)

    def __invert__(self) -> Vector:
        return self.emit("xor", 1)


def where(condition: Vector, chosen: Vector | float, otherwise: Vector | float) -> Vector:
    builder = condition.builder
    kind = next(each for each in (chosen, otherwise) if isinstance(each, Vector))
    branches = kind.like(chosen).value, kind.like(otherwise).value
    return Vector(builder, builder.select(condition.value, *branches))


def at_most(x: Vector, limit: Vector | float) -> Vector:
    """The smaller of the two in one instruction. A NaN in `x` stays; one in `limit` is ignored."""
    return where(x > limit, limit, x)


def at_least(x: Vector, limit: Vector | float) -> Vector:
    return where(x < limit, limit, x)


def clip(x: Vector, lower: Vector | float, upper: Vector | float) -> Vector:
    return at_most(at_least(x, lower), upper)
