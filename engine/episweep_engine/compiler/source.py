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
from weakref import WeakKeyDictionary

import numpy as np

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.simd.matrices import Matrix
from episweep_kernels.simd.vectors import Packing

from ..expressions import ZERO, Expr, substitute, walk
from ..inputs import Array
from ..notice import NOTICE
from .matrices import Entries, with_products
from .rewrite import unroll_powers

# By trial: past this many operations, inlining a formula at each stage of a step costs more to
# compile than it saves in running.
_MAX_INLINED_OPERATIONS = 300

# By trial: a formula that is not inlined is compiled in blocks of this many lines.
_BLOCK_LINES = 128

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<="}
_CALLS = {"min": "minimum", "max": "maximum", "pow": "power"}

_HEADER = """\
from math import inf, nan

import numba

from episweep_kernels.integrate.formulas import Formulas
from episweep_kernels.integrate.frame import PASS_SIGNATURE
from episweep_kernels.simd.compiling import OPTIONS
from episweep_kernels.simd.formulas import end_block, formula
from episweep_kernels.simd.matrices import Matrix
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


@dataclass(frozen=True, eq=False)
class Formula:
    """The expressions that one generated function returns, in groups, and its arguments."""

    results: Sequence[Sequence[Expr]]
    extra: Sequence[Sequence[Expr]] = ()
    """The symbols of each argument that follows the usual five."""
    plain_results: int = 0
    """How many of the last results never carry tangents."""
    plain_extra: int = 0
    """How many of the last arguments never carry tangents."""


_prepared: WeakKeyDictionary[Formula, tuple[list[Expr], list[Entries]]] = WeakKeyDictionary()
"""Several passes may have the same formula, which takes long to prepare if it is large."""


class Bundle(NamedTuple):
    """The fields of one of the kernels' `Formulas`."""

    packing: Packing
    sizes: Mapping[str, int]
    formulas: Mapping[str, Formula]


class Slots(NamedTuple):
    """Where a formula finds the symbols that are not among its extra arguments."""

    texts: Mapping[Expr, str]
    case_rows: Mapping[Expr, int]
    """The constants, by their rows in `case`."""


class Pass(NamedTuple):
    """The source of a pass's module, and the rows that the pass reads and writes."""

    source: str
    packed: Array
    """The rows of the case that its matrices read, in the order in which they can be packed."""
    summary_rows: int = 0
    sample_rows: int = 0


def _ready_to_write(formula: Formula, slots: Slots) -> tuple[list[Expr], list[Entries]]:
    if formula not in _prepared:
        roots = [root for part in formula.results for root in part]
        roots, matrices = with_products(roots, slots.case_rows)
        variations = {node: ZERO for node in walk(roots) if node.op == "variation"}
        roots = unroll_powers(substitute(roots, variations) if variations else roots)
        _prepared[formula] = roots, matrices
    return _prepared[formula]


def _call(node: Expr, args: list[str], matrices: Sequence[str]) -> str:
    """The text of an operation on the values with these names."""
    if node.op in _INFIX:
        return f" {_INFIX[node.op]} ".join(args)
    if node.op == "neg":
        return f"-{args[0]}"
    if node.op == "product":
        return f"{matrices[int(node.args[0].value)]}.times(case, [{', '.join(args[1:])}])"
    if node.op == "row":
        return f"{args[0]}[{int(node.args[1].value)}]"
    return f"{_CALLS.get(node.op, node.op)}({', '.join(args)})"


def _function(
    name: str, formula: Formula, slots: Slots, bundle: Bundle, named: dict[Entries, str]
) -> str:
    """A formula's function. Its matrices are added to those that the module has `named`."""
    roots, own = _ready_to_write(formula, slots)
    matrices = [named.setdefault(each, f"matrix_{len(named)}") for each in own]
    texts = dict(slots.texts)
    for position, symbols in enumerate(formula.extra):
        texts.update({node: f"a{position}[{row}]" for row, node in enumerate(symbols)})
    lines: list[str] = []
    waiting = roots[::-1]
    for node in walk(roots):
        if node.op == "number":
            texts[node] = f"number({node.value!r})"
        elif node.args:
            value = _call(node, [texts[arg] for arg in node.args], matrices)
            texts[node] = f"v{len(lines)}"
            lines.append(f"    {texts[node]} = {value}\n")
        elif node not in texts:
            texts[node] = f"case[{slots.case_rows[node]}]"
        # A result that is handed over at once need not be spilled until the end.
        while waiting and waiting[-1] in texts:
            lines.append(f"    yield {texts[waiting.pop()]}\n")
    shape = tuple(len(part) for part in formula.results)
    extra = "".join(f", a{position}" for position in range(len(formula.extra)))
    is_inlined = not matrices and len(lines) - len(roots) <= _MAX_INLINED_OPERATIONS
    for at in () if is_inlined else range(len(lines) - _BLOCK_LINES, 0, -_BLOCK_LINES):
        lines[at] += "    end_block(case)\n"
    return (
        f"@formula({bundle.packing}, {shape}, inline={is_inlined})\n"
        f"def {name}(number, x, u, t, case, piece{extra}):\n"
    ) + ("".join(lines) or "    return []\n")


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


@NOTICE.compiling()
def pass_module(
    factory: Callable[..., Callable[..., None]],
    integrator: Integrator,
    bundles: Sequence[Bundle],
    slots: Slots,
) -> Pass:
    """A module whose `entry` is the hand-written pass that `factory` builds on these formulas."""
    functions, calls = [], []
    matrices: dict[Entries, str] = {}
    for number, bundle in enumerate(bundles):
        fields = [f"{bundle.packing}", *(f"{name}={size}" for name, size in bundle.sizes.items())]
        for name, each in bundle.formulas.items():
            functions.append(_function(f"{name}_{number}", each, slots, bundle, matrices))
            fields.append(f"{name}={name}_{number}")
        calls.append(f"Formulas({', '.join(fields)})")
    parts = [_HEADER.format(factory=factory, integrator=_import_line(integrator))]
    last, last_name = None, "None"
    for entries, name in matrices.items():
        parts.append(f"{name} = Matrix({entries}, after={last_name})\n")
        last, last_name = Matrix(entries, after=last), name
    parts += [*functions, _ENTRY.format(bundles=", ".join(calls))]
    return Pass("\n\n".join(parts), last.packed if last else np.empty(0, int))


def driver_module(driver: Callable[..., None], packing: Packing) -> str:
    """A module whose `entry` is a driver, which serves every model, compiled for one packing."""
    arguments = ", ".join(inspect.signature(driver).parameters)
    return _DRIVER.format(driver=driver, packing=packing, arguments=arguments)
