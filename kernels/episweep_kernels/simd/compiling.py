"""The three ways in which a function becomes machine code, each with a type that callers see."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba.extending
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.typing import Signature

from .pipeline import Compiler

P = ParamSpec("P")
R = TypeVar("R")

Args = Sequence[ir.Value]
Emit = Callable[[BaseContext, ir.IRBuilder, Signature, Args], ir.Value | None]
Declared = tuple[Signature, Emit] | None
"""An intrinsic's signature and what emits its instructions, or None to refuse the arguments."""

# Without numba's runtime a kernel cannot make arrays, and with NumPy's error model it cannot raise.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "pipeline_class": Compiler,
}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function separately, for other kernels to call."""
    return cast(Callable[P, R], numba.njit(**OPTIONS, **_NO_WRAPPERS)(function))


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Copy a function into each caller. Every closure over a model's formulas needs this.

    Numba's name for a closure would not tell models apart, so code from the cache could be linked
    to another model's function.
    """
    return cast(Callable[P, R], numba.njit(inline="always", **OPTIONS)(function))


class Intrinsic(Generic[P, R]):
    """Decorates a function of numba types that emits instructions.

    The brackets give what kernels pass and get: `@Intrinsic[[Mask], bool]()`.
    """

    def __init__(self, prefer_literal: bool = False) -> None:
        self.prefer_literal = prefer_literal

    def __call__(self, declare: Callable[..., Declared]) -> Callable[P, R]:
        decorate = numba.extending.intrinsic(prefer_literal=self.prefer_literal)
        return cast(Callable[P, R], decorate(declare))
