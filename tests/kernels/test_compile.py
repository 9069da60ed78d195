"""Inner functions give the same answers with and without machine code of their own."""

import subprocess
import sys
import tracemalloc

import numba
import numpy as np
import pytest

from xlmm._kernels.compile import inner, kernel, routine


@pytest.mark.parametrize("defers", [True, False])
@pytest.mark.parametrize("caller", [numba.njit, kernel])
def test_nested_calls_compute_raise_and_free(monkeypatch, defers, caller):
    monkeypatch.setattr("numba.core.dispatcher.Dispatcher.enable_caching", lambda self: None)
    monkeypatch.setattr("xlmm._kernels.compile._NEWEST_TESTED", numba.version_info.short if defers else (0, 0))

    @inner
    def squares(x):
        if x.shape[0] == 0:
            raise ValueError("empty")
        out = np.empty(x.shape[0])
        for i in range(x.shape[0]):
            out[i] = x[i] ** 2
        return out

    @routine
    def fourth_powers(x):
        return squares(squares(x))

    @caller
    def outer(x):
        return fourth_powers(x), squares(x)

    x = np.random.default_rng(0).normal(size=10_000)
    np.testing.assert_allclose(outer(x), [x**4, x**2])
    with pytest.raises(ValueError, match="empty"):
        outer(x[:0])

    tracemalloc.start()
    for _ in range(20):
        outer(x)
    left, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert left < x.nbytes < peak

    (compiled,) = squares.overloads.values()
    has_code = bool(compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))
    assert has_code != defers


def test_a_kernels_own_copy_of_a_function_serves_no_other_caller(monkeypatch):
    """The optimiser fits that copy to the kernel's call, here by dropping an argument."""
    monkeypatch.setattr("numba.core.dispatcher.Dispatcher.enable_caching", lambda self: None)

    def power(x, exponent):
        return x**exponent

    power.__module__ = "xlmm._kernels.example"
    power = routine(power)
    assert kernel(lambda x: power(x, 3.0))(2.0) == 8
    assert numba.njit(lambda x: power(x, 5.0))(2.0) == 32


def test_a_later_numba_need_not_have_the_private_parts():
    later = "numba.version_info = numba.version_info._replace(short=(99, 0)); del numba.core.codegen.JITCodeLibrary"
    subprocess.run([sys.executable, "-c", f"import numba; {later}; import xlmm._kernels.reml"], check=True)
