"""Keep the kernels' small matrix products on one thread: more make them many times slower."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For callers from Python, whose numpy was loaded before the thread count could be set."""
    get_threads, set_threads = thread_controls()
    previous = get_threads()
    if previous == 1:
        yield
        return
    set_threads(1)
    try:
        yield
    finally:
        set_threads(previous)


@cache
def thread_controls() -> tuple[Callable[[], int], Callable[[int], None]]:
    """Those of the OpenBLAS behind scipy, which numba calls. Any other BLAS is left alone."""
    from scipy.linalg import cython_blas

    for prefix in ("scipy_openblas", "openblas"):
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(cython_blas.__file__)
            return library[f"{prefix}_get_num_threads"], library[f"{prefix}_set_num_threads"]
    return lambda: 1, lambda _: None
