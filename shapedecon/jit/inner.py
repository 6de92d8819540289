"""Shortcuts through numba's internals. Other versions of it go the ordinary way, which is only slower.

numba optimises and assembles each function together with all that it calls, so the innermost kernels are
processed once for every level above them. Here each is optimised alone, until the outermost links them.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

from shapedecon.jit.memory import use_plain_runtime

TAKES_SHORTCUTS = numba.version_info.short in {(0, 68)}


def inner_dispatcher(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    pipeline = _DeferringCompiler if TAKES_SHORTCUTS else Compiler
    dispatcher = numba.njit(no_cpython_wrapper=True, pipeline_class=pipeline, **options)(function)
    resolve = dispatcher.get_call_template

    # numba would compile the function again for each constant that is passed to it.
    def resolve_without_literals(arguments: Any, keywords: Any) -> Any:
        return resolve(tuple(numba.types.unliteral(argument) for argument in arguments), keywords)

    dispatcher.get_call_template = resolve_without_literals
    return dispatcher


def without_compiler(context: Any) -> Any:
    """A target context for loading compiled code. numba would first import all that it can compile."""
    if not TAKES_SHORTCUTS:
        return context
    rtsys.initialize(context)
    needed = ("codegen", "get_executable", "typing_context")
    return SimpleNamespace(refresh=lambda: None, **{name: getattr(context, name) for name in needed})


class _DeferringCompiler(Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _DeferredLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class _DeferredLibrary(JITCodeLibrary):
    """Only ever linked into other libraries, never run by itself."""

    def _optimize_functions(self, module: Any) -> None:
        """numba also sets up its passes for each function that is only declared."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """With all that it calls. Callers come first, since the linker drops what nothing refers to."""
        own, *callees = reversed(self._after_callees({}).values())
        module = own.clone()
        for callee in callees:
            module.link_in(callee, preserve=True)
        use_plain_runtime(module)
        return module

    def _after_callees(self, modules: dict[Any, Any]) -> dict[Any, Any]:
        for library in self._linking_libraries:
            if isinstance(library, _DeferredLibrary) and library not in modules:
                library._after_callees(modules)
            elif library not in modules:
                modules[library] = library._get_module_for_linking()
        modules[self] = super()._get_module_for_linking()
        return modules

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen
