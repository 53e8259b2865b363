"""Numba's compiler, made quicker for our kernels, and able to carry long values round a loop.

Left alone, numba spends most of a pass's compile time in Python. Three things cut that:

- Numba runs its whole front end on each callee, with all that the callee inlines, and then copies
  the result twice. That is repeated at every level of nesting, and a pass is five levels deep.
  Here each callee is read once and spliced straight into the outermost function.
- Numba types each `a + b` by trying one template after another, and does so again in every round of
  type inference and when lowering. Here each answer is remembered.
- The passes for array expressions, local functions and reference counts are left out, since kernels
  have none of those.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite.ir import IRBuilder
from numba.core import ir, types
from numba.core.analysis import compute_cfg_from_blocks, dead_branch_prune
from numba.core.base import BaseContext
from numba.core.compiler import CompilerBase, CompileResult, DefaultPassBuilder, StateDict
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.inline_closurecall import inline_closure_call
from numba.core.ir_utils import build_definitions, get_definition, guard, simplify_CFG
from numba.core.postproc import PostProcessor
from numba.core.typed_passes import (
    InlineOverloads,
    IRLegalization,
    NopythonRewrites,
    NopythonTypeInference,
)
from numba.core.typing import Signature
from numba.core.untyped_passes import InlineClosureLikes, IRProcessing
from numba.extending import intrinsic

from .libraries import CalleeLibrary, EntryLibrary
from .values import carry, has_long_values

_UNUSED_PASSES = (InlineClosureLikes, NopythonRewrites, InlineOverloads, IRLegalization)


def _prune(callee: ir.FunctionIR) -> None:
    """Drop the branches that a closure's constants rule out, before their calls are inlined."""
    dead_branch_prune(callee, (types.pyobject,) * callee.arg_count)


def _inlined_callee(caller: ir.FunctionIR, statement: ir.Stmt) -> object:
    if not (isinstance(statement, ir.Assign) and getattr(statement.value, "op", "") == "call"):
        return None
    function = getattr(guard(get_definition, caller, statement.value.func), "value", None)
    is_inlined = getattr(function, "targetoptions", {}).get("inline") == "always"
    return getattr(function, "py_func", None) if is_inlined else None


@register_pass(mutates_CFG=True, analysis_only=False)
class _InlineFlat(FunctionPass):
    """A compiler pass that splices every `inlined` callee into the outermost function."""

    _name = "episweep_inline_flat"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: StateDict) -> bool:
        caller = state.func_ir
        blocks = list(caller.blocks.items())
        while blocks:
            _, block = blocks.pop()
            for index, statement in enumerate(block.body):
                if callee := _inlined_callee(caller, statement):
                    # This puts the callee's blocks, and the rest of this one, on the list.
                    options = {"callee_validator": _prune, "replace_freevars": False}
                    inline_closure_call(
                        caller, {}, block, index, callee, work_list=blocks, **options
                    )
                    break
        caller.blocks = simplify_CFG(caller.blocks)
        caller._definitions = build_definitions(caller.blocks)
        PostProcessor(caller).run()
        return True


@cache
def _carrier(kind: types.Type) -> object:
    """`carry` as an intrinsic, for a loop's variable of this type."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> object:
        return carry(context, builder, signature.args, *args)

    return intrinsic(lambda typing, new, old: (kind(new, kind), emit))


@register_pass(mutates_CFG=False, analysis_only=False)
class _CarryLongValues(FunctionPass):
    """A compiler pass that applies `carry` wherever a loop takes long values to its next round."""

    _name = "episweep_carry_long_values"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: StateDict) -> bool:
        blocks, kinds = state.func_ir.blocks, state.typemap
        phis = [
            (label, each)
            for label, block in blocks.items()
            for each in block.find_insts(ir.Assign)
            if getattr(each.value, "op", "") == "phi" and has_long_values(kinds[each.target.name])
        ]
        dominators = compute_cfg_from_blocks(blocks).dominators() if phis else {}
        for header, phi in phis:
            incoming = phi.value.incoming_values
            for at, label in enumerate(phi.value.incoming_blocks):
                if header in dominators[label]:
                    incoming[at] = self._carried(state, blocks[label], incoming[at], phi.target)
        return bool(phis)

    def _carried(self, state: StateDict, block: ir.Block, new: ir.Var, old: ir.Var) -> ir.Var:
        kinds, loc = state.typemap, old.loc
        function, result = (block.scope.redefine("$carry", loc) for _ in range(2))
        carrier, call = _carrier(kinds[old.name]), ir.Expr.call(function, [new, old], (), loc)
        state.typingctx.refresh()
        kinds[function.name] = state.typingctx.resolve_value_type(carrier)
        kinds[result.name] = kinds[old.name]
        state.calltypes[call] = state.typingctx.resolve_function_type(
            kinds[function.name], (kinds[new.name], kinds[old.name]), {}
        )
        block.insert_before_terminator(ir.Assign(ir.Global("carry", carrier, loc), function, loc))
        block.insert_before_terminator(ir.Assign(call, result, loc))
        return result


_resolve_call: Any = types.Function.get_call_type
_call_types: dict[tuple[object, ...], Signature] = {}


def _remembered_call_type(
    function: types.Function, context: object, args: Sequence[types.Type], kws: Mapping[str, object]
) -> Signature:
    if kws:
        return _resolve_call(function, context, args, kws)
    key = function, *args
    if key not in _call_types:
        _call_types[key] = _resolve_call(function, context, args, kws)
    return _call_types[key]


def _wider_record(first: Any, context: Any, second: Any) -> types.Type | None:
    """Of two types of one named tuple, the one that can hold the other's fields.

    A long value's type may widen from one round of type inference to the next, and numba follows
    that through a plain tuple but not through a named one.
    """
    if getattr(second, "instance_class", None) is not first.instance_class:
        return None
    fields = [*map(context.unify_pairs, first, second)]
    return next((each for each in (first, second) if fields == [*each]), None)


@contextmanager
def _swapped(owner: type, name: str, method: object) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, method)
    try:
        yield
    finally:
        setattr(owner, name, original)


class Compiler(CompilerBase):
    """Numba's nopython pipeline, with flat inlining and remembered call types."""

    def compile_extra(self, func: Callable[..., object]) -> CompileResult:
        """Numba has no hooks for these two, so its methods are swapped during compiling.

        Numba holds its global lock throughout, so no other code is compiled meanwhile.
        """
        flags = self.state.flags
        is_callee = flags.no_cpython_wrapper and flags.no_cfunc_wrapper
        library = CalleeLibrary if is_callee else EntryLibrary
        self.state.library = library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        with (
            _swapped(types.Function, "get_call_type", _remembered_call_type),
            _swapped(types.BaseNamedTuple, "unify", _wider_record),
        ):
            return super().compile_extra(func)

    def define_pipelines(self) -> list[PassManager]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [each for each in passes.passes if each[0] not in _UNUSED_PASSES]
        passes.add_pass_after(_InlineFlat, IRProcessing)
        passes.add_pass_after(_CarryLongValues, NopythonTypeInference)
        passes.finalize()
        return [passes]
