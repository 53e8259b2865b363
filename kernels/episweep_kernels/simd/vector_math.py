"""The functions that a model's formulas may call, on all lanes at once.

LLVM would call the C library once for each lane, so these are written out, good to a few units in
the last place. The range reduction, by a constant split in two, is that of Cody and Waite (1980).
A Taylor series follows it, with as many terms as double precision needs on the reduced range.

In single precision the series is economised to half its terms, by Chebyshev polynomials.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from .vectors import DOUBLE, INTEGER, Vector, at_least, at_most, clip, where

_LN2 = Fraction("0.693147180559945309417232121458176568")
_PI = Fraction("3.141592653589793238462643383279502884")


class _Format(NamedTuple):
    """An IEEE 754 format."""

    real: ir.Type
    integer: ir.IntType
    mantissa_bits: int
    exponent_bias: int
    root_half_bits: int
    """The bits of the square root of a half."""
    exp_limits: tuple[float, float]
    """Beyond these, exp is already zero or infinite, and its exponent would wrap around."""

    @property
    def rounder(self) -> float:
        """Adding this rounds a number to a whole one, and leaves that in the low bits."""
        return 1.5 * 2**self.mantissa_bits

    def in_two_parts(self, exact: Fraction) -> tuple[float, float]:
        """A constant as a short head, whose whole multiples are exact, and the rest."""
        unit = 2 ** (self.mantissa_bits // 2)
        head = Fraction(round(exact * unit), unit)
        return float(head), float(exact - head)


_DOUBLES = _Format(DOUBLE, INTEGER, 52, 1023, 0x3FE6A09E667F3BCD, (-708.5, 710.0))
_SINGLES = _Format(ir.FloatType(), ir.IntType(32), 23, 127, 0x3F3504F3, (-87.5, 89.0))


def _format_of(x: Vector) -> _Format:
    return _SINGLES if x.is_single else _DOUBLES


class _Series(NamedTuple):
    """A Taylor series, the range on which it is used, and the terms that it has in singles."""

    coefficients: list[float]
    domain: tuple[float, float]
    single_terms: int

    def __call__(self, x: Vector) -> Vector:
        """Pairs of terms first, then Horner's rule in x squared, which halves the chain."""
        terms = self.coefficients
        if x.is_single:
            whole = Polynomial(terms).convert(self.domain, Chebyshev)
            terms = [*map(float, whole.truncate(self.single_terms).convert(kind=Polynomial))]
        pairs = [x * b + a for a, b in zip(terms[::2], terms[1::2], strict=True)]
        square, result = x * x, pairs.pop()
        for pair in reversed(pairs):
            result = result * square + pair
        return result


# This is (exp(r) - 1)/r, for r within half of log 2.
_EXP = _Series([1 / math.factorial(k) for k in range(1, 13)], (-0.347, 0.347), 6)
# This is log((1 + s)/(1 - s))/s as a series in s^2, for a quotient within a factor of sqrt 2 of 1.
_LOG = _Series([2 / k for k in range(1, 21, 2)], (0.0, 0.0295), 4)
# This is (sin(r) - r)/r^3 as a series in r^2, for r within a quarter of a turn.
_SINE = _Series([(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)], (0.0, 2.47), 4)


def _reduced_exp(x: Vector) -> tuple[Vector, Vector]:
    """(p, s) with exp(x) = 2 s (1 + p), where s is a power of two and p is small."""
    form = _format_of(x)
    shifted = x * (1 / math.log(2)) + form.rounder
    n, (head, rest) = shifted - form.rounder, form.in_two_parts(_LN2)
    r = x - n * head - n * rest
    exponent = shifted.reinterpret(form.integer).emit("add", form.exponent_bias - 1)
    scale = exponent.emit("shl", form.mantissa_bits).reinterpret(form.real)
    return r * _EXP(r), scale


def exp(x: Vector) -> Vector:
    p, scale = _reduced_exp(clip(x, *_format_of(x).exp_limits))
    return (p * 2.0 + 2.0) * scale


def tanh(x: Vector) -> Vector:
    # From 20 on, tanh rounds to one.
    p, half_scale = _reduced_exp(clip(x + x, -40.0, 40.0))
    scale = half_scale + half_scale
    less_one = p * scale + (scale - 1.0)
    return less_one / (less_one + 2.0)


def log(x: Vector) -> Vector:
    form = _format_of(x)
    places, bias, root_half = form.mantissa_bits, form.exponent_bias, form.root_half_bits
    bits = x.reinterpret(form.integer).emit("add", (bias << places) - root_half)
    biased = bits.emit("lshr", places) | (bias + places) << places
    exponent = biased.reinterpret(form.real) - (2.0**places + bias)
    mantissa = (bits & (1 << places) - 1).emit("add", root_half).reinterpret(form.real)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    near_one = s * _LOG(s * s)
    result = exponent * math.log(2) + near_one
    special = where(x < 0.0, math.nan, where(x < 1.0, -math.inf, x))
    return where((x > 0.0) & (x < math.inf), result, special)


def power(x: Vector, y: Vector) -> Vector:
    size = where(y.compare("==", 0.0), 1.0, exp(y * log(abs(x))))
    halved = abs(y) * 0.5
    remainder = halved - halved.call("floor")
    odd_or_undefined = where(remainder.compare("==", 0.5), x.like(-1.0), math.nan)
    return size * where((x < 0.0) & (remainder > 0.0), odd_or_undefined, 1.0)


def _sine(x: Vector, half_turns: float) -> Vector:
    """sin(x + pi * half_turns)."""
    form = _format_of(x)
    shifted = (x * (1 / math.pi) + half_turns) + form.rounder
    n, (head, rest) = (shifted - form.rounder) - half_turns, form.in_two_parts(_PI)
    r = x - n * head - n * rest
    square = r * r
    value = r * square * _SINE(square) + r
    bounded = clip(value, -1.0, 1.0)
    sign = shifted.reinterpret(form.integer).emit("shl", form.integer.width - 1)
    return bounded.reinterpret(form.integer).emit("xor", sign).reinterpret(form.real)


def sin(x: Vector) -> Vector:
    return _sine(x, 0.0)


def cos(x: Vector) -> Vector:
    return _sine(x, 0.5)


def rough_inverse(x: Vector) -> Vector:
    """1/x to within 13%, for a positive number, by negating its exponent. It takes one cycle."""
    form = _format_of(x)
    bits = x.reinterpret(form.integer)
    negated = bits.like(2 * form.exponent_bias << form.mantissa_bits).emit("sub", bits)
    return negated.reinterpret(form.real)


def sqrt(x: Vector) -> Vector:
    return x.call("sqrt")


def floor(x: Vector) -> Vector:
    return x.call("floor")


def minimum(a: Vector, b: Vector) -> Vector:
    """The smaller, or NaN if either is: an undefined value must not hide behind a limit."""
    return where(b.compare("==", b), at_most(a, b), b)


def maximum(a: Vector, b: Vector) -> Vector:
    return where(b.compare("==", b), at_least(a, b), b)


def gate(a: Vector, b: Vector) -> Vector:
    """a * b, but zero where `a` is zero even if `b` is infinite or NaN."""
    return where(a.compare("==", 0.0), 0.0, a * b)
