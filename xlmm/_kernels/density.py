"""How a family gives its likelihood to the one compiled Laplace solver.

A family writes a loop over trials, `density(eta, y, totals, phi, out) -> float`, which is compiled on its own and
called through a pointer. `eta` is the linear predictor and `phi` the dispersion. Each y is the sum of `totals`
independent draws, and a missing trial has zeros for both. With l a trial's log-likelihood, the loop returns the sum
of the terms of l that eta enters, and writes the first four rows below.

A family that estimates `phi` has a second loop with the same arguments. It returns the sum of l's other terms that
phi enters, and writes the last three rows.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from xlmm._kernels.compile import _OPTIONS

SCORE = 0  # r = dl/d eta
WEIGHT = 1  # w = -dr/d eta, the observed information
WEIGHT_SLOPE = 2  # dw/d eta
FISHER_WEIGHT = 3  # the expectation of w, which is the variance of r
LOGLIK_BY_PHI, SCORE_BY_PHI, WEIGHT_BY_PHI = 0, 1, 2  # the derivatives of l, r and w in phi

Density = Callable[[np.ndarray, np.ndarray, np.ndarray, float, np.ndarray], float]


@cache
def compiled(density: Density) -> Any:
    """The loop as the solver takes it, cached on disk where there is somewhere to write."""
    row = numba.float64[::1]
    signature = numba.float64(row, row, row, numba.float64, numba.float64[:, ::1])
    options = {name: _OPTIONS[name] for name in ("error_model", "fastmath")}
    try:
        return numba.cfunc(signature, cache=True, **options)(density)
    except RuntimeError:
        return numba.cfunc(signature, **options)(density)
