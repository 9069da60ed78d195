"""Compile the demo's kernels on two cores. numba compiles one function at a time, so that takes a second process."""

import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module

_SOLVER = """
import gc, sys
gc.disable()
sys.path[:] = sys.argv[1:]
from xlmm._kernels.reml import compile_solver
compile_solver()
"""


@contextmanager
def compiling_ahead(wanted: bool) -> Iterator[Callable[[], None]]:
    """Start on the solver if it is not cached, and yield a function that compiles the rest and waits for it.

    Whatever fails here is compiled later, when it is first called.
    """
    helper = _start() if wanted else None
    try:
        yield partial(_finish, helper) if helper else lambda: None
    finally:
        if helper:
            helper.kill()
            helper.wait()


def _start() -> subprocess.Popen[bytes] | None:
    from xlmm._kernels.compile import awaits_caching
    from xlmm._kernels.reml import fit_outcomes

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores < 2 or not awaits_caching(fit_outcomes):
        return None
    try:
        quiet = subprocess.DEVNULL
        return subprocess.Popen([sys.executable, "-c", _SOLVER, *sys.path], stdin=quiet, stdout=quiet, stderr=quiet)
    except OSError:
        return None


def _finish(helper: subprocess.Popen[bytes]) -> None:
    from xlmm._parallel.progress import COMPILING, Progress

    with Progress(COMPILING, 2, "part") as bar:
        rehearse_without_solver()
        import_module("xlmm.plot._report")
        bar.update()
        while helper.poll() is None:
            try:
                helper.wait(0.5)
            except subprocess.TimeoutExpired:
                bar.show_compiler()


def rehearse_without_solver() -> None:
    """Call every other kernel of a test. Flat data never reach the solver, and ones stand in for their estimates."""
    import xlmm

    flat = 0 * xlmm.datasets.crossed_erp(n_subjects=8, n_items=8, n_channels=4, sfreq=10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = xlmm.fit(flat, "~ condition + (1|subject) + (1|item)").fillna(1.0)
        xlmm.clusters(xlmm.tfce(xlmm.permute(flat, fit, n_resamples=9, seed=0)))
