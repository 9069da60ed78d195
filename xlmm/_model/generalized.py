"""Fit a generalised linear mixed model to each column of a matrix, by Laplace's approximation."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xlmm._design.design import Design
from xlmm._design.sparse import patterns
from xlmm._kernels.density import Density, compiled
from xlmm._kernels.laplace import working_models
from xlmm._kernels.laplace_fit import NO_NOISE, Optima, Starts, fit_responses
from xlmm._kernels.reml import Estimates
from xlmm._kernels.stop import check_stop, stop_flag
from xlmm._model.families import Family, Link
from xlmm._model.gaussian import LEVELS_FOR_ONE_PEAK, checked_survey, explained_variances, r_squared
from xlmm._model.maps import DIMS, Maps, Status, empty_estimates, from_estimates, n_variance_parameters

LOG = Link("log", np.log, np.exp)
SHAPE = "shape_parameter"  # the map of 1 / phi
_BLOCK_VALUES = 2**18  # values are widened and transposed this many at a time
_EVENTS_FOR_ONE_PEAK = 10  # with fewer for each parameter, the likelihood often has more than one peak
_STARTS = (0.2, 2.0, 0.01)
_NEGLIGIBLE = 1e-7  # a phi below this share of its floor is zero
_SECONDS_PER_CALL = 0.2  # the main thread sees an interrupt only between calls of the solver


class Dispersion(NamedTuple):
    """What a family adds if it estimates its dispersion, phi."""

    density: Density
    # From y and a rough mean for each value: a first phi, and the floor below which phi hardly changes the variance.
    start: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, kw_only=True)
class Generalized(Family):
    """A family that is fitted by Laplace's approximation. `xlmm._kernels.density` says how to write its likelihood.

    Its other functions take y and totals as (feature, trial) matrices, which are both zero at a missing trial.
    """

    density: Density
    dispersion: Dispersion | None = None
    constant: Callable[[np.ndarray, np.ndarray], np.ndarray]  # each feature's log-likelihood terms in y alone
    allows: Callable[[np.ndarray, np.ndarray], np.ndarray]  # whether each value is in range
    refusal: Callable[[str, float | None], str]  # the message, given what was found and any total that was passed
    start: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # a level for eta, given the offset too
    n_events: Callable[[np.ndarray, np.ndarray], np.ndarray]  # how many values inform each feature's fit
    # The distribution's own variance on the link's scale at a mean and a phi, after Nakagawa, Johnson and Schielzeth.
    latent_variance: Callable[[np.ndarray, np.ndarray], np.ndarray]

    @property
    def fixed_dispersion(self) -> bool:
        """Whether phi is 1 rather than estimated."""
        return self.dispersion is None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The shape, if it is estimated."""
        return () if self.dispersion is None else (SHAPE,)

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """A linear model's maps, Pearson's dispersion and any shape."""
        return DIMS | dict.fromkeys(("dispersion", *self.parameters), ())

    def check_design(self, design: Design, has_totals: bool = False) -> None:
        """Refuse random effects that the trials cannot determine. A level per trial can absorb overdispersion."""
        n = len(design.rows)
        for factor in design.factors:
            widest = max(size for _, size in factor.blocks)
            if self.takes_totals and not has_totals and len(factor.levels) >= n:
                raise ValueError(
                    f"The grouping factor {factor.name!r} has one trial per level ({n} levels), and a single 0 or 1 "
                    "says nothing about a variance. Remove its term."
                )
            if self.dispersion and len(factor.levels) >= n:
                raise ValueError(
                    f"The grouping factor {factor.name!r} has one trial per level ({n} levels), so its variance cannot "
                    f"be told from the {self.title} family's own dispersion. Remove its term."
                )
            if widest * len(factor.levels) > n:
                raise ValueError(
                    f"{factor.name!r} has {widest} correlated effects at each of {len(factor.levels)} levels but "
                    f"there are only {n} trials, so they cannot be estimated. Remove a slope, or use single trials."
                )

    def check_values(self, y: np.ndarray, totals: np.ndarray | None, rows: np.ndarray) -> None:
        """Refuse a value outside the family's range."""
        _outcomes(self, y, totals, rows)

    def fit(self, design: Design, y: np.ndarray, totals: np.ndarray | None = None, *, reml: bool = True) -> Maps:
        """All of a fit's maps, by maximum likelihood whatever `reml` says."""
        size = max(1, _BLOCK_VALUES // len(y))
        blocks = []
        for first in range(0, y.shape[1], size):
            part = slice(first, first + size)
            own = totals if totals is None or totals.shape[1] == 1 else totals[:, part]
            blocks.append(_fit_block(self, design, np.ascontiguousarray(y[:, part]), own))
        maps = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        return with_family(maps, totals, self.name)

    def responses(
        self, design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `density` takes beside eta, for each feature of a fit: y, the totals and phi."""
        counts, attempts = _outcomes(self, y, maps["totals"].T if "totals" in maps else None, design.rows)
        return counts, attempts, 1 / maps[SHAPE] if self.dispersion else np.ones(len(counts))

    def linearise(
        self, design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray], coefficients: np.ndarray,
        roots: np.ndarray, patterns: list[tuple[np.ndarray | None, np.ndarray]],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
        """The (trial, feature) scores in eta, NaN where missing, Fisher's weights, and each feature's `influence`."""
        rows, fitted = design.sparse, np.isfinite(maps["beta"][:, 0])
        counts, attempts, phi = self.responses(design, y, maps)
        residuals, weights = np.zeros((2, *counts.shape))
        influence = np.zeros((len(counts), rows.layout.n_fixed, rows.n_columns))
        residuals[fitted], weights[fitted], influence[fitted] = working_models(
            rows.layout, rows.index, rows.value, design.offset, counts[fitted], attempts[fitted],
            compiled(self.density), phi[fitted], np.ascontiguousarray(coefficients.T[fitted]), roots[fitted],
        )  # fmt: skip
        residuals[attempts == 0] = np.nan
        return np.ascontiguousarray(residuals.T), np.ascontiguousarray(weights.T), influence


def with_family(maps: Maps, totals: np.ndarray | None, family: str) -> Maps:
    """The maps with what `working` needs besides: the `family` and any (feature, trial) `totals`."""
    n_features = len(maps["beta"])
    out = maps | {"family": np.full(n_features, family)}
    return out if totals is None else out | {"totals": np.broadcast_to(totals.T, (n_features, len(totals)))}


def is_count(values: np.ndarray) -> np.ndarray:
    """Whether each value is a whole number from 0 up."""
    return (values >= 0) & (values == np.rint(values)) & (values < np.inf)


def log_rate(y: np.ndarray, totals: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """A `start` for the log link."""
    return np.log(y.sum(axis=1) / (totals @ np.exp(offset)))


def _outcomes(
    family: Generalized, y: np.ndarray, totals: np.ndarray | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """y and totals as (feature, row) matrices that are zero where y is missing, having checked their range."""
    counts = np.array(y[rows].T, dtype=float, order="C")
    present = counts == counts
    counts[~present] = 0
    attempts = np.ascontiguousarray(np.where(present, 1.0 if totals is None else totals[rows].T, 0), float)
    if totals is not None and (bad := ~is_count(attempts)).any():
        raise ValueError(
            f"totals= must hold whole numbers from 0 up, but has {attempts[bad][0]:g} in the trial at position "
            f"{rows[np.nonzero(bad)[1][0]]}. Correct it, or set the data to NaN there."
        )
    if (bad := present & ~family.allows(counts, attempts)).any():
        found = f"the data hold {counts[bad][0]:.10g} in the trial at position {rows[np.nonzero(bad)[1][0]]}"
        raise ValueError(family.refusal(found, None if totals is None else attempts[bad][0]))
    return counts, attempts


def _fit_block(family: Generalized, design: Design, y: np.ndarray, totals: np.ndarray | None) -> Maps:
    n_obs, checksum, _, _ = checked_survey(y, design.rows)
    values, attempts = _outcomes(family, y, totals, design.rows)
    n_used, p = np.count_nonzero(attempts, axis=1), design.x.shape[1]
    groups = list(patterns(np.where(attempts > 0, 0.0, np.nan).T, np.arange(len(design.rows)), n_used))
    status = np.where(values.any(axis=1), Status.NOT_CONVERGED, Status.ALL_ZERO).astype(np.int8)
    if family.takes_totals:
        status[(status != Status.ALL_ZERO) & _is_all_or_none(design, values, attempts)] = Status.SEPARATED
    for present, members in groups:
        if not _is_estimable(design, present):
            status[members] = Status.NOT_ESTIMABLE
    estimates, phi = _estimate(family, design, values, attempts, status)
    explained = np.full((2, len(values)), np.nan)
    for present, members in groups:
        members = members[np.isfinite(estimates.deviance[members])]
        if len(members) and (products := design.sparse.products(present)) is not None:
            part = Estimates(*(field[members] for field in estimates))
            explained[:, members] = explained_variances(design.sparse, products, present, part)
    residual_df = n_used - p - (n_variance_parameters(design) - family.fixed_dispersion)
    with np.errstate(invalid="ignore", divide="ignore"):
        latent = family.latent_variance(values.sum(axis=1) / n_used, phi)
        r2 = r_squared(explained[0] / latent, explained[1] / latent, n_used, p)
        spread = {"dispersion": np.where(residual_df > 0, estimates.rss / residual_df, np.nan)}
        spread |= dict.fromkeys(family.parameters, 1 / phi)
    bookkeeping = {"n_obs": n_obs.astype(np.int32), "status": status, "checksum": checksum}
    maps = from_estimates(design, estimates, np.where(np.isfinite(estimates.deviance), 1.0, np.nan))
    return maps | r2 | bookkeeping | spread


def _estimate(
    family: Generalized, design: Design, y: np.ndarray, totals: np.ndarray, status: np.ndarray
) -> tuple[Estimates, np.ndarray]:
    """Fit the rows whose status is still `NOT_CONVERGED`, and update it. Return the estimates and phi."""
    estimates, phi = empty_estimates(design, len(y)), np.full(len(y), np.nan)
    chosen = np.flatnonzero(status == Status.NOT_CONVERGED)
    starts = _starts(family, design, y[chosen], totals[chosen])
    optima = _maximise(family, design, y[chosen], totals[chosen], starts)
    why = np.where(optima.phi + starts.floor < NO_NOISE, Status.NO_RESIDUAL_VARIANCE, Status.SEPARATED)
    status[chosen[optima.unbounded]] = why[optima.unbounded]
    found = np.isfinite(optima.deviance) & ~optima.unbounded
    for name in ("coefficients", "covariance", "fixed_covariance", "deviance", "converged", "singular"):
        getattr(estimates, name)[chosen[found]] = getattr(optima, name)[found]
    estimates.rss[chosen[found]], estimates.spread[chosen[found]] = optima.pearson[found], 0
    estimates.deviance[:] -= 2 * family.constant(y, totals)
    phi[chosen[found]] = np.where(optima.phi > _NEGLIGIBLE * starts.floor, optima.phi, 0)[found]
    status[estimates.converged] = Status.FITTED
    return estimates, phi


def _starts(family: Generalized, design: Design, y: np.ndarray, totals: np.ndarray) -> Starts:
    """Each row's overall level, and how many covariances to try."""
    layout, offset = design.sparse.layout, design.offset - design.offset.mean()
    level = family.start(y, totals, offset)
    beta = np.outer(level - design.offset.mean(), design.sparse.x.sum(axis=0) / len(design.rows))
    phi, floor = np.ones(len(y)), np.zeros(len(y))
    if family.dispersion:
        phi, floor = family.dispersion.start(y, totals * family.link.inverse(level[:, None] + offset))
    size = int(layout.width.max())
    identity = np.array([np.diag(np.arange(size) < width) for width in layout.width], dtype=float)
    several = len(layout.blocks) + bool(family.dispersion) > 1 or size > 1
    rare = family.n_events(y, totals) < _EVENTS_FOR_ONE_PEAK * (layout.n_fixed + n_variance_parameters(design) - 1)
    small = several & (rare | (layout.levels < LEVELS_FOR_ONE_PEAK * layout.width).any())
    return Starts(beta, phi, floor, np.where(small, len(_STARTS), 1), np.multiply.outer(_STARTS, identity))


def _maximise(family: Generalized, design: Design, y: np.ndarray, totals: np.ndarray, starts: Starts) -> Optima:
    """Each row's optimum, from calls of the solver that are short enough for an interrupt to be prompt."""
    rows, room = design.sparse, empty_estimates(design, len(y))
    converged, singular = np.zeros((2, len(y)), dtype=bool)
    out = Optima(
        room.coefficients, room.covariance, room.fixed_covariance, starts.phi.copy(), room.deviance, room.rss,
        converged, singular, starts.phi + starts.floor < NO_NOISE,
    )  # fmt: skip
    likelihood = compiled(family.density), compiled((family.dispersion or family).density), len(family.parameters)
    first, count, stop = 0, 1, stop_flag()
    while first < len(y):
        last, began = min(first + count, len(y)), time.perf_counter()
        fit_responses(
            rows.layout, rows.index, rows.value, design.offset, y, totals, *likelihood, starts, first, last, stop, out
        )
        check_stop()
        first, count = last, 2 * count if time.perf_counter() - began < _SECONDS_PER_CALL / 2 else max(1, count // 2)
    return out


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
