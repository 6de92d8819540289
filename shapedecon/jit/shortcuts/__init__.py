"""Shortcuts through numba's internals. Other versions of it import none of them, and are only slower."""

from types import SimpleNamespace
from typing import Any

import numba

TAKES_SHORTCUTS = numba.version_info.short in {(0, 67), (0, 68)}


def pipeline_options(for_python: bool) -> dict[str, Any]:
    """For `numba.njit`."""
    if not TAKES_SHORTCUTS:
        return {}
    from shapedecon.jit.shortcuts.pipelines import InnerCompiler, OuterCompiler

    return {"pipeline_class": OuterCompiler if for_python else InnerCompiler}


def without_compiler(context: Any) -> Any:
    """A target context for loading compiled code. numba would first import all that it can compile."""
    if not TAKES_SHORTCUTS:
        return context
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    needed = ("codegen", "get_executable", "typing_context")
    return SimpleNamespace(refresh=lambda: None, **{name: getattr(context, name) for name in needed})
