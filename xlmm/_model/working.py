"""A fit of any family as the weighted linear model that it is at its optimum."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xlmm._design.design import Design
from xlmm._design.sparse import patterns
from xlmm._model.families import family_in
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
    coefficients, roots = whitened_coefficients(design, maps), whitened_roots(design, maps)
    fitted = np.isfinite(maps["beta"][:, 0])
    found = [(present, members[fitted[members]]) for present, members in patterns(y, design.rows, maps["n_obs"])]
    found = [(present, members) for present, members in found if len(members)]
    linear = family_in(maps).linearise(design, y, maps, coefficients, roots, found)
    return Working(*linear, coefficients, roots, found)
