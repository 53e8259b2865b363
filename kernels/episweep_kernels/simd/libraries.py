"""How the LLVM code of a function is optimised and turned into machine code.

Numba optimises each function three times and makes machine code of it, and then does all that again
in every caller. Here only an entry point is optimised, once, with all that it calls.
"""

from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary

from .scratch import release


class _Library(JITCodeLibrary):
    """What is common to the two kinds below."""

    def add_ir_module(self, ir_module: ir.Module) -> None:
        release(ir_module)
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: binding.ModuleRef) -> None:
        ll_module.data_layout = self._codegen._data_layout


class EntryLibrary(_Library):
    """The code of a function that is called from Python, or by its address."""

    def _optimize_final_module(self) -> None:
        # The code is in vectors already, so LLVM need not look for more.
        passes, builder = self._codegen._module_pass_manager(opt=2, slp_vectorize=False)
        passes.run(self._final_module, builder)


class CalleeLibrary(_Library):
    """The code of a kernel that only other kernels call. It is kept as it is, for them to link."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for shared, own in zip(
            self._shared_module.functions, self._final_module.functions, strict=True
        ):
            if not own.is_declaration:
                # With the first, a copy is dropped once inlined. The second makes no machine code.
                shared.linkage, own.linkage = "linkonce_odr", "available_externally"
