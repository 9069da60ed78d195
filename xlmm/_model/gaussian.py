"""Fit a linear mixed model to each column of a matrix."""

import numpy as np

from xlmm._design.design import Design
from xlmm._design.sparse import SparseDesign, patterns
from xlmm._design.stack import Stack
from xlmm._kernels.covariates import project_own
from xlmm._kernels.reml import Estimates, Search, fit_outcomes
from xlmm._kernels.stop import check_stop, stop_flag
from xlmm._kernels.system import Products
from xlmm._kernels.trials import project, rescale, survey
from xlmm._model.maps import Maps, Status, empty_estimates, from_estimates

# With fewer levels than this for each effect, the likelihood often has more than one peak.
LEVELS_FOR_ONE_PEAK = 8
_START_VARIANCES = (0.1, 1.0, 0.01)  # relative to the residual's
_START_SLOPES = 1.5  # in the first start, a slope's variance is at most this multiple of the noise in a level's mean
# `Search.reach` and `Search.tolerance`, from this many columns in the dense remainder on. Cheap steps go further.
_PRECISION = {0: (1e-5, 1e-10), 40: (2e-3, 1e-8), 72: (1e-2, 1e-8)}


def fit_gaussian(design: Design, y: np.ndarray, reml: bool = True) -> Maps:
    """All of a fit's maps for a contiguous (trial, feature) matrix; each feature uses the trials that it has."""
    sparse, p = design.sparse, design.x.shape[1]
    counts, checksum, squares, first = checked_survey(y, design.rows)
    # Any of a feature's own values is close enough to its mean to keep an offset from costing precision.
    shift = first if sparse.constant is not None else np.zeros_like(first)
    dy, yy = _projected(design, y, shift)
    if isinstance(design, Stack):
        dy[-design.own.shape[1] :] = project_own(design.own, y, design.rows, design.offset, shift, sparse.root)
    varies = yy > 1e-30 * squares * np.mean(sparse.root**2)
    status = np.where(squares > 0, Status.NO_RESIDUAL_VARIANCE, Status.ALL_ZERO).astype(np.int8)
    estimates, explained = empty_estimates(design, len(yy)), np.full((2, len(yy)), np.nan)
    search = _search(sparse)
    for present, members in patterns(y, design.rows, counts):
        products = design.products(present, len(members)) if identifies_variances(design, present) else None
        if products is None:
            status[members] = Status.NOT_ESTIMABLE
        elif len(members := members[varies[members]]):
            part = empty_estimates(design, len(members))
            outcomes, stop = (dy.T[members], yy[members]), stop_flag()
            for own, some in design.each_products(products, members):
                room = Estimates(*(values[some] for values in part))
                fit_outcomes(sparse.layout, own, outcomes[0][some], outcomes[1][some], reml, search, room, stop)
            check_stop()
            if sparse.weighted:
                part.deviance[:] -= 2 * np.log(sparse.root if present is None else sparse.root[present]).sum()
            explained[:, members] = explained_variances(sparse, products, present, part)
            if isinstance(design, Stack):
                explained[0, members] = design.fixed_variance(present, members, part.coefficients[:, -p:])
            for whole, values in zip(estimates, part):
                whole[members] = values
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
    trials = np.flatnonzero(present)
    return all(1 < np.count_nonzero(np.bincount(f.codes.take(trials))) < len(trials) for f in design.factors)


def explained_variances(
    sparse: SparseDesign, products: Products, present: np.ndarray | None, estimates: Estimates
) -> np.ndarray:
    """Over the weighted trials: the variance of X beta, and the mean variance of Z u relative to the residual's."""
    root = sparse.root if present is None else sparse.root * present
    layout, n, p = sparse.layout, products.n, sparse.layout.n_fixed
    beta, sums = estimates.coefficients[:, -p:], (root @ sparse.value)[-p:]
    fixed = np.sum(beta @ (products.rr[-p:, -p:] - np.outer(sums, sums) / (root @ root)) * beta, axis=1) / (n - 1)
    moments = np.zeros(estimates.covariance.shape[1:])
    moments[0, : layout.width[0], : layout.width[0]] = np.einsum("c,cab->ab", products.sizes, products.a)
    for f in range(1, len(moments)):
        part, width = slice(*layout.start[f : f + 2] - layout.start[1]), layout.width[f]
        moments[f, :width, :width] = np.einsum(
            "gagb->ab", products.rr[part, part].reshape((layout.levels[f], width) * 2)
        )
    return np.array([np.maximum(fixed, 0), np.sum(estimates.covariance * moments, axis=(1, 2, 3)) / n])


def r_squared(fixed: np.ndarray, random: np.ndarray, counts: np.ndarray, p: int) -> Maps:
    """Nakagawa and Schielzeth's R², from variances relative to the residual's."""
    total = fixed + random + 1
    return {
        "r2_marginal": fixed / total,
        "r2_conditional": 1 - 1 / total,
        "r2_adjusted": 1 - (counts - 1) / (counts - p) / total,
    }


def _search(sparse: SparseDesign) -> Search:
    """The solver's starts, all of which are tried where one descent may end on a lesser peak, and its precision."""
    layout, n = sparse.layout, len(sparse.root)
    size = int(layout.width.max())
    starts = np.multiply.outer(_START_VARIANCES, [np.diag(np.arange(size) < width) for width in layout.width])
    # The moment estimates are best near the first start, and slopes usually vary less than intercepts do.
    intercepts = np.split(sparse.root @ sparse.value / np.sqrt(n * (sparse.root @ sparse.root)), layout.width.cumsum())
    for start, levels, width, intercept in zip(starts[0], layout.levels, layout.width, intercepts):
        excess = max(_START_VARIANCES[0] - _START_SLOPES * levels / n, 0)
        start[:width, :width] -= excess * (np.eye(width) - np.outer(intercept, intercept))
    several = len(layout.blocks) > 1 or size > 1
    small = several and (layout.levels < LEVELS_FOR_ONE_PEAK * layout.width).any()
    tier = max(columns for columns in _PRECISION if columns <= sparse.n_columns - layout.start[1])
    return Search(starts, len(starts) if small else 1, *_PRECISION[tier])
