"""numba pipelines that optimise and emit each function once, inside the kernels that call it.

numba would make machine code of every function, copy it into each caller, and compile it there again. This is the only
module that uses its private parts, and `compile` does without it on versions that have not been tested.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Deferred(JITCodeLibrary):
    """Keeps a function's unoptimised code, and which others it calls."""

    attributes: tuple[str, ...] = ()
    codegen = SimpleNamespace(set_env=lambda name, environment: None)  # there is no machine code to point at one

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.name.startswith("_ZN") and not function.is_declaration:
                for attribute in self.attributes:
                    function.attributes.add(attribute)
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True
        for function in self.get_defined_functions():
            function.linkage = "linkonce_odr"  # several callers may bring it along

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        """For a caller that numba's own pipeline compiles."""
        module = self._final_module.clone()
        _link(module, self._linking_libraries)
        return module


class _Kernel(JITCodeLibrary):
    """Gathers the deferred functions. As they are private to it, LLVM can drop the arguments that they ignore."""

    def finalize(self) -> None:
        called, self._linking_libraries = self._linking_libraries, []
        _link(self._final_module, called)
        for function in self.get_defined_functions():
            if function.name.startswith("_ZN4xlmm") and function.linkage.name == "linkonce_odr":
                # The loader knows internal symbols too, and would hand this copy to later callers of the name.
                function.linkage, function.name = "internal", f"{function.name}.local"
        super().finalize()


def _link(module: Any, called: list[Any]) -> None:
    """Link these libraries and all that they call into the module."""
    ordered: list[Any] = []

    def visit(library: Any) -> None:
        if library not in ordered:
            for callee in library._linking_libraries if isinstance(library, _Deferred) else []:
                visit(callee)
            ordered.append(library)

    for library in called:
        visit(library)
    for library in reversed(ordered):  # callers first, since LLVM leaves out what nothing calls yet
        code = library._final_module if isinstance(library, _Deferred) else library._get_module_for_linking()
        module.link_in(code, preserve=True)


class Gathering(Compiler):
    """The `pipeline_class` for a kernel."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Kernel(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


def deferring(attributes: tuple[str, ...]) -> type[Compiler]:
    """The `pipeline_class` for a function that only compiled code calls, with these attributes for LLVM."""

    class Deferring(Compiler):
        def compile_extra(self, func: Any) -> Any:
            self.state.library = _Deferred(self.state.targetctx.codegen(), func.__qualname__)
            self.state.library.attributes = attributes
            return super().compile_extra(func)

    return Deferring
