"""What a linear model leaves of each trial."""

import numpy as np

from xlmm._design.design import Design
from xlmm._design.stack import Stack
from xlmm._kernels.trials import rescale, subtract


def scaled_residuals(design: Design, y: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The (design's trial, feature) residuals of whitened coefficients, each times the root of its trial's weight.

    With the fit's own coefficients they are the conditional residuals, without the offset. They go with the rows of
    `design.sparse`, and are NaN where y is.
    """
    residuals = _less_shared(design, y, coefficients)
    if isinstance(design, Stack) and design.own.size:
        residuals -= np.einsum("icf,cf->if", design.own, coefficients[-design.own.shape[1] :])
    return residuals


def _less_shared(design: Design, y: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    sparse = design.sparse
    if not sparse.weighted and not design.offset.any():
        return subtract(y, design.rows, sparse.index, sparse.value, coefficients)
    scaled = rescale(y, design.rows, design.offset, np.zeros(y.shape[1]), sparse.root)
    return subtract(scaled, np.arange(len(scaled)), sparse.index, sparse.value, coefficients)
