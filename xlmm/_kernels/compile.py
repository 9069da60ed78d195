"""The one way that kernels are compiled."""

import gc
import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

# Sums may be reordered and fused, which lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
# `deferred` uses private parts of numba, so later versions do without it until the tests have passed on them.
_NEWEST_TESTED = (0, 68)


@cache
def _sources(module: str) -> frozenset[bytes]:
    """The text of a module of kernels, and of those that it imports."""
    path = Path(__file__).with_name(f"{module}.py")
    text = path.read_bytes() if path.exists() else b""
    imported = re.findall(rb"^from xlmm\._kernels\.(\w+) import", text, re.MULTILINE)
    return frozenset([text]).union(*(_sources(name.decode()) for name in imported))


def _njit(**options: Any) -> Any:
    return numba.njit(**_OPTIONS, **options)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk where there is somewhere to write."""
    # numba names the cache after the function and checks only its own file, not those of the functions it calls.
    sources = sorted(_sources(function.__module__.rpartition(".")[2]))
    function.__qualname__ += f"_{zlib.crc32(b''.join(sources)):08x}"
    options: dict[str, Any] = {"no_cfunc_wrapper": True}
    if numba.version_info.short <= _NEWEST_TESTED:
        from xlmm._kernels.deferred import Gathering

        options["pipeline_class"] = Gathering
    try:
        return _njit(cache=True, **options)(function)
    except RuntimeError:
        return _njit(**options)(function)


def awaits_caching(function: Any) -> bool:
    """Whether this kernel can be cached on disk, and has not been."""
    folder = function.stats.cache_path
    return folder is not None and not any(Path(folder).glob(f"*.{function.py_func.__qualname__}-*.nbi"))


def _private(function: Any, *attributes: str) -> Any:
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    if numba.version_info.short <= _NEWEST_TESTED:
        from xlmm._kernels.deferred import deferring

        options["pipeline_class"] = deferring(attributes)
    return _njit(**options)(function)


def inner(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile a function that only kernels call. It gets no Python wrapper and no machine code of its own.

    Callers pass constants as NumPy scalars, since numba would compile the function again for each literal.
    """
    return _private(function)


def vectorised(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """An `inner` function with long loops and many callers. It is optimised once, and not copied into each."""
    return _private(function, "noinline")


def routine(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """An `inner` function whose own loops are short. They are not unrolled or vectorised, which is slow to compile."""
    return _private(function, "noinline", "optsize")


def inlined(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Paste a function into its one caller. Each level of calls copies all the code below it, which is slow."""
    return _njit(inline="always")(function)


class _Compilations(event.Listener):
    """Knows whether one of our kernels is being compiled, and pauses the garbage collector meanwhile.

    The compiler makes millions of objects that stay alive, and searching them would take an eighth of its time.
    """

    depth = 0
    collecting = False

    def on_start(self, event: Any) -> None:
        if self.depth or event.data["dispatcher"].py_func.__module__.startswith(__package__):
            if not self.depth:
                self.collecting = gc.isenabled()
                gc.disable()
            self.depth += 1

    def on_end(self, event: Any) -> None:
        if self.depth:
            self.depth -= 1
            if not self.depth and self.collecting:
                gc.enable()


_compilations = _Compilations()
event.register("numba:compile", _compilations)


def is_compiling() -> bool:
    """Whether some thread is compiling a kernel, as opposed to loading it from the cache."""
    return _compilations.depth > 0
