"""Formulas as the text of a Python module for the kernels.

Only slot numbers and floats are written out: no name or other text from a model gets into code.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from episweep_kernels.integrate.frame import Pass
from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.simd.vectors import Packing

from ..expressions import ZERO, Expr, substitute, walk
from .rewrite import unroll_powers

# By trial: past this many operations, inlining a formula at each stage of a step costs more to
# compile than it saves in running.
_MAX_INLINED_OPERATIONS = 300

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<="}
_CALLS = {"min": "minimum", "max": "maximum", "pow": "power"}
_SERIES = ("exp", "log", "pow", "sin", "cos", "tanh")

_HEADER = """\
from math import inf, nan

import numba

from episweep_kernels.integrate.formulas import Formulas
from episweep_kernels.integrate.frame import PASS_SIGNATURE
from episweep_kernels.simd.compiling import OPTIONS
from episweep_kernels.simd.formulas import formula
from episweep_kernels.simd.vector_math import (
    cos, exp, floor, gate, log, maximum, minimum, power, sin, sqrt, tanh,
)
from episweep_kernels.simd.vectors import Packing, where
from {factory.__module__} import {factory.__name__} as make_pass
{integrator}
"""

_ENTRY = """\
body = make_pass(integrator, {bundles})


@numba.cfunc(PASS_SIGNATURE, cache=True, **OPTIONS)
def entry(frame):
    body(frame)
"""

_DRIVER = """\
import numba

from episweep_kernels.integrate.frame import signature_of
from episweep_kernels.simd.compiling import OPTIONS
from episweep_kernels.simd.vectors import Packing
from {driver.__module__} import {driver.__name__} as driver


@numba.njit(signature_of(driver, {packing}), cache=True, **OPTIONS)
def entry({arguments}):
    driver({arguments})
"""


@dataclass(frozen=True)
class Formula:
    """The expressions that one generated function returns, in groups, and its arguments."""

    results: Sequence[Sequence[Expr]]
    extra: Sequence[Sequence[Expr]] = ()
    """The symbols of each argument that follows the usual five."""
    plain_results: int = 0
    """How many of the last results never carry tangents."""
    plain_extra: int = 0
    """How many of the last arguments never carry tangents."""


class Bundle(NamedTuple):
    """The fields of one of the kernels' `Formulas`."""

    packing: Packing
    sizes: Mapping[str, int]
    formulas: Mapping[str, Formula]
    has_brief_series: bool = False
    """Whether functions such as `exp` need be no more accurate than in single precision."""


def _function(name: str, formula: Formula, slots: Mapping[Expr, str], bundle: Bundle) -> str:
    texts = dict(slots)
    for position, symbols in enumerate(formula.extra):
        texts.update({node: f"a{position}[{row}]" for row, node in enumerate(symbols)})
    roots = [root for part in formula.results for root in part]
    variations = {node: ZERO for node in walk(roots) if node.op == "variation"}
    roots = unroll_powers(substitute(roots, variations) if variations else roots)
    lines: list[str] = []
    for node in walk(roots):
        if node in texts:
            continue
        if node.op == "number":
            texts[node] = f"number({node.value!r})"
            continue
        args = [texts[arg] for arg in node.args]
        if node.op in _INFIX:
            value = f" {_INFIX[node.op]} ".join(args)
        elif node.op == "neg":
            value = f"-{args[0]}"
        else:
            args += ["brief=True"] if bundle.has_brief_series and node.op in _SERIES else []
            value = f"{_CALLS.get(node.op, node.op)}({', '.join(args)})"
        texts[node] = f"v{len(lines)}"
        lines.append(f"    {texts[node]} = {value}\n")
    shape = tuple(len(part) for part in formula.results)
    extra = "".join(f", a{position}" for position in range(len(formula.extra)))
    return (
        f"@formula({bundle.packing}, {shape}, inline={len(lines) <= _MAX_INLINED_OPERATIONS})\n"
        f"def {name}(number, x, u, t, case, piece{extra}):\n"
        f"{''.join(lines)}    return [{', '.join(texts[root] for root in roots)}]\n"
    )


@cache
def _import_line(integrator: Integrator) -> str:
    """The line that imports an integrator into a generated module.

    Its digest keeps stale machine code out of the cache, wherever the integrator's file is.
    """
    module = sys.modules[integrator.make_step.__module__]
    names = [name for name, value in vars(module).items() if value is integrator]
    if not names:
        raise ValueError(
            f"Name the Integrator at the top level of {module.__name__}, beside its make_step."
        )
    digest = hashlib.sha256(inspect.getsource(module).encode()).hexdigest()
    return f"from {module.__name__} import {names[0]} as integrator  # {digest}"


def pass_module(
    factory: Callable[..., Pass],
    integrator: Integrator,
    bundles: Sequence[Bundle],
    slots: Mapping[Expr, str],
) -> str:
    """A module whose `entry` is the hand-written pass that `factory` builds on these formulas."""
    parts, calls = [_HEADER.format(factory=factory, integrator=_import_line(integrator))], []
    for number, bundle in enumerate(bundles):
        fields = [f"{bundle.packing}", *(f"{name}={size}" for name, size in bundle.sizes.items())]
        for name, each in bundle.formulas.items():
            parts.append(_function(f"{name}_{number}", each, slots, bundle))
            fields.append(f"{name}={name}_{number}")
        calls.append(f"Formulas({', '.join(fields)})")
    return "\n\n".join([*parts, _ENTRY.format(bundles=", ".join(calls))])


def driver_module(driver: Callable[..., None], packing: Packing) -> str:
    """A module whose `entry` is a driver, which serves every model, compiled for one packing."""
    arguments = ", ".join(inspect.signature(driver).parameters)
    return _DRIVER.format(driver=driver, packing=packing, arguments=arguments)
