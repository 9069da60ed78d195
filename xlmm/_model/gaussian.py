"""Fit a linear mixed model to each column of a matrix."""

import numpy as np

from xlmm._design.design import Design
from xlmm._design.sparse import patterns
from xlmm._kernels.reml import Estimates, fit_outcomes
from xlmm._kernels.trials import project, rescale, survey
from xlmm._model.maps import Maps, Status, empty_estimates, from_estimates

# With fewer levels than this for each effect, the likelihood often has more than one peak.
_LEVELS_FOR_ONE_PEAK = 8


def fit_gaussian(design: Design, y: np.ndarray, reml: bool = True) -> Maps:
    """All of a fit's maps for a contiguous (trial, feature) matrix; each feature uses the trials that it has."""
    sparse, p = design.sparse, design.x.shape[1]
    counts, checksum, squares, first = checked_survey(y, design.rows)
    # Any of a feature's own values is close enough to its mean to keep an offset from costing precision.
    shift = first if sparse.constant is not None else np.zeros_like(first)
    dy, yy = _projected(design, y, shift)
    varies = yy > 1e-30 * squares * np.mean(sparse.root**2)
    status = np.where(squares > 0, Status.NO_RESIDUAL_VARIANCE, Status.ALL_ZERO).astype(np.int8)
    estimates, explained = empty_estimates(design, len(yy)), np.full((2, len(yy)), np.nan)
    for present, members in patterns(y, design.rows, counts):
        products = sparse.products(present, len(members)) if identifies_variances(design, present) else None
        if products is None:
            status[members] = Status.NOT_ESTIMABLE
        elif len(members := members[varies[members]]):
            own = empty_estimates(design, len(members))
            fit_outcomes(sparse.layout, products, dy.T[members], yy[members], reml, _restarts(design), own)
            own.deviance[:] -= 2 * np.log(sparse.root if present is None else sparse.root[present]).sum()
            explained[:, members] = explained_variances(design, own, present)
            for whole, part in zip(estimates, own):
                whole[members] = part
    if sparse.constant is not None:
        estimates.coefficients[:, -p:] += shift[:, None] * sparse.constant
    if reml:  # the restricted likelihood depends on X's basis
        estimates.deviance[:] -= 2 * np.linalg.slogdet(sparse.x_basis)[1]
    status[np.isfinite(estimates.deviance)] = Status.NOT_CONVERGED
    status[estimates.converged] = Status.FITTED
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = estimates.rss / (counts - p * reml)
        r2 = r_squared(explained[0] / variance, explained[1], counts, p)
    bookkeeping = {"n_obs": counts.astype(np.int32), "status": status, "checksum": checksum}
    return from_estimates(design, estimates, variance) | r2 | bookkeeping


def _projected(design: Design, y: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """D' y and y' y, for y without the offset and the shift, and scaled as the rows of D are."""
    sparse, rows, offset = design.sparse, design.rows, design.offset
    if sparse.weighted:
        y = rescale(y, rows, offset, shift, sparse.root)
        rows, offset, shift = np.arange(len(rows)), np.zeros(len(rows)), np.zeros(len(shift))
    return project(y, rows, offset, shift, sparse.index, sparse.value, sparse.n_columns)


def checked_survey(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`survey`, having refused infinities."""
    found = survey(y, rows)
    if np.isinf(found[2]).any():
        trials = np.flatnonzero((np.abs(y) > 1e150).any(axis=1))
        raise ValueError(
            f"The data hold infinite values, first in the trial at position {trials[0]}. Correct them, or mark them "
            "as missing with data.where(np.isfinite(data))."
        )
    return found


def identifies_variances(design: Design, present: np.ndarray | None) -> bool:
    """Whether the trials present leave every grouping factor two levels, and some level two trials."""
    if present is None:
        return True
    return all(1 < np.count_nonzero(np.bincount(f.codes[present])) < present.sum() for f in design.factors)


def explained_variances(design: Design, estimates: Estimates, present: np.ndarray | None) -> np.ndarray:
    """Over the weighted trials: the variance of X beta, and the mean variance of Z u relative to the residual's."""
    sparse, p = design.sparse, design.x.shape[1]
    value, root = (sparse.value, sparse.root) if present is None else (sparse.value[present], sparse.root[present])
    moments, mean = value.T @ value / len(value), root @ value[:, -p:] / np.sqrt(len(root) * (root @ root))
    beta = estimates.coefficients[:, -p:]
    fixed = np.sum(beta @ (moments[-p:, -p:] - np.outer(mean, mean)) * beta, axis=1) * len(value) / (len(value) - 1)
    random, first = np.zeros(len(beta)), 0
    for place, width in enumerate(sparse.layout.width):
        own = moments[first : first + width, first : first + width]
        random += np.sum(estimates.covariance[:, place, :width, :width] * own, axis=(1, 2))
        first += width
    return np.array([np.maximum(fixed, 0), random])


def r_squared(fixed: np.ndarray, random: np.ndarray, counts: np.ndarray, p: int) -> Maps:
    """Nakagawa and Schielzeth's R², from variances relative to the residual's."""
    total = fixed + random + 1
    return {
        "r2_marginal": fixed / total,
        "r2_conditional": 1 - 1 / total,
        "r2_adjusted": 1 - (counts - 1) / (counts - p) / total,
    }


def _restarts(design: Design) -> np.ndarray:
    """Further relative covariances to start from, where one descent may end on a lesser peak."""
    layout = design.sparse.layout
    size = int(layout.width.max())
    identity = np.array([np.diag(np.arange(size) < width) for width in layout.width], dtype=float)
    several = len(layout.blocks) > 1 or size > 1
    small = several and (layout.levels < _LEVELS_FOR_ONE_PEAK * layout.width).any()
    return np.array([identity, 0.01 * identity] if small else []).reshape(-1, *identity.shape)
