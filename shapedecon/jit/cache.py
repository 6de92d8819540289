"""Where compiled code is kept between runs."""

import contextlib
import hashlib
import logging
import os
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from shapedecon.jit.shortcuts import without_compiler

_KERNEL_FILES = ("algebra/*.py", "measurement/**/*.py", "inputs/stamps/*.py")
_USED_BY_KERNELS = ("jit/**/*.py", "flags.py", "hashing.py", "limits.py")


def attach_cache(dispatcher: Any) -> None:
    folder = cache_folder()
    if folder is not None:
        with _numba_cache_in(folder), contextlib.suppress(RuntimeError):
            dispatcher._cache = _ForgivingCache(dispatcher.py_func)


@cache
def cache_folder() -> Path | None:
    """The first writable place for compiled code, or None if every run must compile."""
    for parent in _cache_parents():
        folder = parent / _kernel_digest()
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _cache_parents() -> Iterator[Path]:
    if chosen := os.environ.get("SHAPEDECON_CACHE_DIR"):
        yield Path(chosen)
    if user_cache := os.environ.get("XDG_CACHE_HOME"):
        yield Path(user_cache, "shapedecon")
    if home := os.environ.get("HOME"):
        yield Path(home, ".cache", "shapedecon")
    with contextlib.suppress(OSError):
        private = Path(tempfile.gettempdir(), f"shapedecon-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        # The cache holds executable code, so nobody else may be able to write there.
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield private


@cache
def _kernel_digest() -> str:
    """numba notices a change only in a kernel's own file, not in the kernels it calls."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(path for pattern in _KERNEL_FILES for path in package.glob(pattern)):
        source = path.read_bytes()
        if b"shapedecon.jit" in source:
            digest.update(source)
    for path in sorted(path for pattern in _USED_BY_KERNELS for path in package.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@contextlib.contextmanager
def _numba_cache_in(folder: Path) -> Iterator[None]:
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = previous


class _ForgivingCache(FunctionCache):
    """A damaged cache or a full disk costs a compilation, never the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(sig, without_compiler(target_context))
        except Exception:
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        if compiled is None:
            _announce_compiling()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


@cache
def _announce_compiling() -> None:
    logging.getLogger(__name__).info(
        "compiling kernels, once for this installation; it takes a minute or two"
    )
