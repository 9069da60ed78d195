"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk where there is somewhere to write."""
    try:
        return cast(_Function, numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function))


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call. Leaving out its Python wrapper shortens compilation."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Paste a function into its one caller. LLVM optimises all that a function calls again, so depth is slow."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))
