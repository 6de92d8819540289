"""Kernels that other kernels call, compiled with as little repeated work as possible.

numba optimises and assembles each function together with all that it calls, so the innermost kernels are
processed once for every level above them. Here they stay unoptimised until the outermost kernel links them.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Deferring rests on numba's internals. Other versions compile the ordinary way, which is only slower.
_DEFERS_ON = {(0, 68)}


def inner_dispatcher(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    pipeline = _DeferringCompiler if numba.version_info.short in _DEFERS_ON else Compiler
    dispatcher = numba.njit(no_cpython_wrapper=True, pipeline_class=pipeline, **options)(function)
    resolve = dispatcher.get_call_template

    # numba would compile the function again for each constant that is passed to it.
    def resolve_without_literals(arguments: Any, keywords: Any) -> Any:
        return resolve(tuple(numba.types.unliteral(argument) for argument in arguments), keywords)

    dispatcher.get_call_template = resolve_without_literals
    return dispatcher


class _DeferringCompiler(Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _DeferredLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class _DeferredLibrary(JITCodeLibrary):
    """Only ever linked into other libraries, never run by itself."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen
