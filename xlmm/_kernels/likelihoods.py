"""A family's likelihood at given linear predictors, for Python callers."""

import numpy as np

from xlmm._kernels.compile import kernel
from xlmm._kernels.density import Density


@kernel
def likelihoods(
    density: Density, y: np.ndarray, totals: np.ndarray, phi: np.ndarray, eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of these (feature, trial) matrices, what `density` returns and the rows that it writes."""
    loglik, rows = np.zeros(y.shape[0]), np.empty((y.shape[0], 4, y.shape[1]))
    for f in range(y.shape[0]):
        loglik[f] = density(eta[f], y[f], totals[f], phi[f], rows[f])
    return loglik, rows
