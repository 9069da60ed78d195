"""The one way that kernels are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

# Sums may be reordered and fused, which lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
# `deferred` uses private parts of numba, so later versions do without it until the tests have passed on them.
_NEWEST_TESTED = (0, 68)
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def _njit(**options: Any) -> Any:
    return numba.njit(**_OPTIONS, **options)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk where there is somewhere to write."""
    # numba names the cache after the function and checks only its own file, not those of the functions it calls.
    function.__qualname__ += f"_{_SOURCES:08x}"
    try:
        return _njit(cache=True, no_cfunc_wrapper=True)(function)
    except RuntimeError:
        return _njit(no_cfunc_wrapper=True)(function)


def inner(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile a function that only kernels call. It gets no Python wrapper and no machine code of its own.

    Callers pass constants as NumPy scalars, since numba would compile the function again for each literal.
    """
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    if numba.version_info.short <= _NEWEST_TESTED:
        from xlmm._kernels.deferred import Deferring

        options["pipeline_class"] = Deferring
    return _njit(**options)(function)


def inlined(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Paste a function into its one caller. Each level of calls copies all the code below it, which is slow."""
    return _njit(inline="always")(function)
