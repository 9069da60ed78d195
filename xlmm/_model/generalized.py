"""Fit a binomial or Poisson mixed model to each column of a matrix."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse, special

from xlmm._design.design import Design
from xlmm._design.sparse import patterns
from xlmm._kernels.laplace import working_models
from xlmm._kernels.laplace_fit import Peaks, fit_counts
from xlmm._kernels.reml import Estimates
from xlmm._model.gaussian import checked_survey, explained_variances, r_squared
from xlmm._model.maps import Maps, Status, empty_estimates, from_estimates, n_variance_parameters

_BLOCK_VALUES = 2**18  # counts are widened and transposed this many at a time
# With fewer levels for each effect, or fewer events for each parameter, the likelihood often has more than one peak.
_LEVELS_FOR_ONE_PEAK, _EVENTS_FOR_ONE_PEAK = 8, 10
_STARTS = (0.2, 2.0, 0.01)


def fit_generalized(design: Design, y: np.ndarray, totals: np.ndarray | None = None, *, family: str) -> Maps:
    """All of a fit's maps for a contiguous (trial, feature) matrix. `totals` has one column, or one per feature."""
    size = max(1, _BLOCK_VALUES // len(y))
    blocks = []
    for first in range(0, y.shape[1], size):
        part = slice(first, first + size)
        own = totals if totals is None or totals.shape[1] == 1 else totals[:, part]
        blocks.append(_fit_block(design, np.ascontiguousarray(y[:, part]), own, family))
    maps = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    return with_family(maps, totals, family)


def with_family(maps: Maps, totals: np.ndarray | None, family: str) -> Maps:
    """The maps with what resampling needs besides: `poisson` and any (feature, trial) `totals`."""
    n_features = len(maps["beta"])
    out = maps | {"poisson": np.full(n_features, family == "poisson")}
    return out if totals is None else out | {"totals": np.broadcast_to(totals.T, (n_features, len(totals)))}


def linearise(
    design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray], coefficients: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (trial, feature) residuals y - E(y), NaN where missing, the weights, and each feature's `influence`."""
    rows, poisson, fitted = design.sparse, bool(maps["poisson"][0]), np.isfinite(maps["beta"][:, 0])
    totals = maps["totals"].T if "totals" in maps else None
    counts, attempts = _counts_and_totals(design, y, totals, "poisson" if poisson else "binomial")
    residuals, weights = np.zeros((2, *counts.shape))
    influence = np.zeros((len(counts), rows.layout.n_fixed, rows.n_columns))
    residuals[fitted], weights[fitted], influence[fitted] = working_models(
        rows.layout, rows.index, rows.value, design.offset, counts[fitted], attempts[fitted], poisson,
        np.ascontiguousarray(coefficients.T[fitted]), roots[fitted],
    )  # fmt: skip
    residuals[attempts == 0] = np.nan
    return np.ascontiguousarray(residuals.T), np.ascontiguousarray(weights.T), influence


def _counts_and_totals(
    design: Design, y: np.ndarray, totals: np.ndarray | None, family: str
) -> tuple[np.ndarray, np.ndarray]:
    """Both as (feature, design's trial) matrices that are zero where y is missing, having checked their range."""
    counts = np.array(y[design.rows].T, dtype=float, order="C")
    present = counts == counts
    counts[~present] = 0
    attempts = np.ascontiguousarray(np.where(present, 1.0 if totals is None else totals[design.rows].T, 0), float)
    if totals is not None and (bad := ~_is_count(attempts)).any():
        raise ValueError(
            f"totals= must hold whole numbers from 0 up, but has {attempts[bad][0]:g} in the trial at position "
            f"{design.rows[np.nonzero(bad)[1][0]]}. Correct it, or set the data to NaN there."
        )
    bad = ~_is_count(counts) if family == "poisson" else ~_is_count(counts) | (counts > attempts)
    if bad.any():
        found = f"the data hold {counts[bad][0]:.10g} in the trial at position {design.rows[np.nonzero(bad)[1][0]]}"
        if family == "poisson":
            raise ValueError(
                f"A Poisson model needs whole numbers from 0 up, but {found}. Pass counts rather than rates, with "
                "offset(log(duration)) in the formula if durations differ, or use family='gaussian'."
            )
        if totals is None:
            raise ValueError(
                f"A binomial model without totals needs 0 or 1, but {found}. For counts of successes pass the "
                "number of attempts as totals=; for counts with no upper limit use family='poisson'."
            )
        raise ValueError(
            f"A binomial model needs whole numbers from 0 to the total, but {found}, whose total is "
            f"{attempts[bad][0]:.10g}. Pass counts of successes rather than proportions, and all attempts as totals=."
        )
    return counts, attempts


def check_generalized(design: Design, binary: bool) -> None:
    """Refuse random effects that the trials cannot determine. A level per trial is fine for counts."""
    n = len(design.rows)
    for factor in design.factors:
        widest = max(size for _, size in factor.blocks)
        if binary and len(factor.levels) >= n:
            raise ValueError(
                f"The grouping factor {factor.name!r} has one trial per level ({n} levels), and a single 0 or 1 "
                "says nothing about a variance. Remove its term."
            )
        if widest * len(factor.levels) > n:
            raise ValueError(
                f"{factor.name!r} has {widest} correlated effects at each of {len(factor.levels)} levels but there "
                f"are only {n} trials, so they cannot be estimated. Remove a slope, or use single trials."
            )


def _fit_block(design: Design, y: np.ndarray, totals: np.ndarray | None, family: str) -> Maps:
    n_obs, checksum, _, _ = checked_survey(y, design.rows)
    counts, attempts = _counts_and_totals(design, y, totals, family)
    poisson, p = family == "poisson", design.x.shape[1]
    n_used = np.count_nonzero(attempts, axis=1)
    groups = list(patterns(np.where(attempts > 0, 0.0, np.nan).T, np.arange(len(design.rows)), n_used))
    status = np.where(counts.any(axis=1), Status.NOT_CONVERGED, Status.ALL_ZERO).astype(np.int8)
    if not poisson:
        status[(status != Status.ALL_ZERO) & _is_all_or_none(design, counts, attempts)] = Status.SEPARATED
    for present, members in groups:
        if not _is_estimable(design, present):
            status[members] = Status.NOT_ESTIMABLE
    estimates, chosen = empty_estimates(design, len(counts)), np.flatnonzero(status == Status.NOT_CONVERGED)
    peaks = _peaks(design, counts[chosen], attempts[chosen], poisson)
    status[chosen[peaks.separated]] = Status.SEPARATED
    found = np.isfinite(peaks.deviance) & ~peaks.separated
    for name in ("coefficients", "covariance", "fixed_covariance", "deviance", "converged", "singular"):
        getattr(estimates, name)[chosen[found]] = getattr(peaks, name)[found]
    estimates.rss[chosen[found]], estimates.spread[chosen[found]] = peaks.pearson[found], 0
    estimates.deviance[:] -= 2 * _loglik_constant(counts, attempts, poisson)
    status[estimates.converged] = Status.FITTED
    explained = np.full((2, len(counts)), np.nan)
    for present, members in groups:
        if len(members := members[np.isfinite(estimates.deviance[members])]):
            own = Estimates(*(values[members] for values in estimates))
            explained[:, members] = explained_variances(design, own, present)
    residual_df = n_used - p - (n_variance_parameters(design) - 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The distribution's own variance on the link's scale, after Nakagawa, Johnson and Schielzeth.
        latent = np.log1p(n_used / counts.sum(axis=1)) if poisson else np.pi**2 / 3
        r2 = r_squared(explained[0] / latent, explained[1] / latent, n_used, p)
        dispersion = np.where(residual_df > 0, estimates.rss / residual_df, np.nan)
    bookkeeping = {"n_obs": n_obs.astype(np.int32), "status": status, "checksum": checksum}
    maps = from_estimates(design, estimates, np.where(np.isfinite(estimates.deviance), 1.0, np.nan))
    return maps | r2 | bookkeeping | {"dispersion": dispersion}


def _peaks(design: Design, counts: np.ndarray, attempts: np.ndarray, poisson: bool) -> Peaks:
    """Maximise each row's likelihood, starting from its overall rate."""
    rows, layout = design.sparse, design.sparse.layout
    room, n = empty_estimates(design, len(counts)), len(design.rows)
    out = Peaks(
        room.coefficients, room.covariance, room.fixed_covariance, room.deviance, room.rss,
        *np.zeros((3, len(counts)), dtype=bool),
    )  # fmt: skip
    offset = design.offset - design.offset.mean()
    if poisson:
        level = np.log(counts.sum(axis=1) / (attempts @ np.exp(offset)))
    else:
        level = special.logit((counts.sum(axis=1) + 0.5) / (attempts.sum(axis=1) + 1))
    beta = np.outer(level - design.offset.mean(), rows.x.sum(axis=0) / n)
    size = int(layout.width.max())
    identity = np.array([np.diag(np.arange(size) < width) for width in layout.width], dtype=float)
    several = len(layout.blocks) > 1 or size > 1
    events = counts.sum(axis=1) if poisson else np.minimum(counts.sum(axis=1), (attempts - counts).sum(axis=1))
    rare = events < _EVENTS_FOR_ONE_PEAK * (layout.n_fixed + n_variance_parameters(design) - 1)
    small = several & (rare | (layout.levels < _LEVELS_FOR_ONE_PEAK * layout.width).any())
    starts = np.multiply.outer(_STARTS, identity)
    fit_counts(
        layout, rows.index, rows.value, design.offset, counts, attempts, poisson, beta, starts,
        np.where(small, len(starts), 1), out,
    )  # fmt: skip
    return out


def _is_count(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.rint(values)) & (values < np.inf)


def _is_estimable(design: Design, present: np.ndarray | None) -> bool:
    """Whether the trials present determine X, and leave every grouping factor two levels."""
    if present is None:
        return True
    x = design.sparse.x[present]
    if len(x) <= x.shape[1] or np.linalg.eigvalsh(x.T @ x)[0] < 1e-10 * len(x):
        return False
    return all(np.count_nonzero(np.bincount(f.codes[present])) > 1 for f in design.factors)


def _is_all_or_none(design: Design, counts: np.ndarray, attempts: np.ndarray) -> np.ndarray:
    """Whether there is no failure, or no level of some factor has both a success and a failure.

    The likelihood then rises for ever with that factor's variance, though Laplace's approximation has a peak.
    """
    out, n = (counts == attempts).all(axis=1), len(design.rows)
    for factor in design.factors:
        if (np.ptp(factor.z, axis=0) == 0).any():
            member = sparse.csr_array((np.ones(n), (np.arange(n), factor.codes)))
            successes, all_attempts = counts @ member, attempts @ member
            out |= ((successes == 0) | (successes == all_attempts)).all(axis=1)
    return out


def _loglik_constant(counts: np.ndarray, attempts: np.ndarray, poisson: bool) -> np.ndarray:
    """The terms of each row's log-likelihood that no parameter enters."""
    if poisson:
        return -special.gammaln(counts + 1).sum(axis=1)
    if attempts.max() <= 1:
        return np.zeros(len(counts))
    ways = special.gammaln(attempts + 1) - special.gammaln(counts + 1) - special.gammaln(attempts - counts + 1)
    return ways.sum(axis=1)
