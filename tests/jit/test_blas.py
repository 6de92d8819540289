import pytest

from shapedecon.jit.blas import one_blas_thread, thread_controls


def test_kernels_get_one_thread_and_the_caller_gets_its_own_back():
    get_threads, set_threads = thread_controls()
    before = get_threads()
    set_threads(2)
    try:
        if get_threads() != 2:
            pytest.skip("scipy's BLAS is not a threaded OpenBLAS")
        with one_blas_thread():
            assert get_threads() == 1
        assert get_threads() == 2
    finally:
        set_threads(before)
