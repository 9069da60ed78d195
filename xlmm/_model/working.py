"""A fit of any family as the weighted linear model that it is at its optimum."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xlmm._design.design import Design
from xlmm._design.sparse import patterns
from xlmm._kernels.system import influences
from xlmm._kernels.trials import subtract
from xlmm._model.generalized import linearise
from xlmm._model.maps import whitened_coefficients, whitened_roots


class Working(NamedTuple):
    """A fit as the weighted linear model that it is at its optimum."""

    residuals: np.ndarray  # (trial, feature): conditional, times the weights; NaN where missing
    weights: np.ndarray  # (trial, feature), or one row for all trials
    influence: np.ndarray  # (feature, coefficient, column of D); zero where there is no fit
    coefficients: np.ndarray  # (column of D, feature)
    roots: np.ndarray
    patterns: list[tuple[np.ndarray | None, np.ndarray]]


def working(design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> Working:
    """Residuals, weights and influences at the fitted variances."""
    sparse = design.sparse
    coefficients, roots = whitened_coefficients(design, maps), whitened_roots(design, maps)
    fitted = np.isfinite(maps["beta"][:, 0])
    found = [(present, members[fitted[members]]) for present, members in patterns(y, design.rows, maps["n_obs"])]
    found = [(present, members) for present, members in found if len(members)]
    if "poisson" in maps:
        return Working(*linearise(design, y, maps, coefficients, roots), coefficients, roots, found)
    residuals = subtract(y, design.rows, sparse.index, sparse.value, coefficients)
    if design.offset.any():
        residuals -= design.offset[:, None]
    influence = np.zeros((y.shape[1], sparse.layout.n_fixed, sparse.n_columns))
    for present, members in found:
        if (products := sparse.products(present, len(members))) is not None:
            influence[members] = influences(sparse.layout, products, roots[members])
    return Working(residuals, np.ones((1, y.shape[1])), influence, coefficients, roots, found)
