"""A numba pipeline that leaves a function's optimisation and machine code to the kernels that call it.

numba copies a function into each caller and compiles it there again, so its own machine code would never run.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # makes and keeps the copy that callers get
        # LLVM emits no code for such functions, but still emits the global variable that numba writes to next.
        for function in self.get_defined_functions():
            function.linkage = "available_externally"
        super()._finalize_specific()


class Deferring(Compiler):
    """The `pipeline_class` for a function that only compiled code calls."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)
