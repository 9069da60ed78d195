"""Count the fits that failed or lie on the boundary, and say so once."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import special

from xlmm._model.families import family_of
from xlmm._model.maps import Status
from xlmm._warnings import ConvergenceWarning, ValidityWarning, warn

_FAILURES = {
    Status.NOT_CONVERGED: "did not converge",
    Status.NO_RESIDUAL_VARIANCE: "are flat or fitted perfectly, and give NaN",
    Status.NOT_ESTIMABLE: "have too few trials or an empty cell, and give NaN",
    Status.SEPARATED: "are separated (some estimate is infinite, as when a condition has no event), and give NaN",
}
_LARGE_DISPERSION = 1.5


def failures(fitted: xr.Dataset) -> list[str]:
    """A phrase for each kind of failure that occurs."""
    counts = np.bincount(np.ravel(fitted["status"].values).astype(int), minlength=len(Status))
    return [f"{counts[status]:,} {text}" for status, text in _FAILURES.items() if counts[status]]


def without_covariate(fitted: xr.Dataset) -> str:
    """A phrase for the features that were fitted without a predictor that varies over features, if there are any."""
    if not {"covariates", "beta", "sd"} <= fitted.data_vars.keys():
        return ""
    fit = fitted.variables["sigma"].notnull()
    names, where = [], fit & False
    for name, dim in (("beta", "coef"), ("sd", "random")):
        lost = fitted.variables[name].isnull() & fit
        if dim in lost.dims:
            names += fitted[dim].values[lost.any(fit.dims).values].tolist()
            where = where | lost.any(dim)
    if not names:
        return ""
    return (
        f"{int(where.sum()):,} have a predictor that is constant or collinear there, so that {', '.join(names)} "
        f"{'is' if len(names) == 1 else 'are'} NaN and the other terms are tested without it"
    )


def overdispersed(fitted: xr.Dataset) -> np.ndarray:
    """The dispersions that are large, and larger than chance would make any feature's. 0s and 1s have none."""
    family = family_of(fitted)
    binary = family.takes_totals and not fitted.attrs.get("has_totals")
    if binary or not family.fixed_dispersion or "dispersion" not in fitted:
        return np.empty(0)
    dispersion = np.ravel(fitted["dispersion"].values)
    df = np.maximum(np.ravel(fitted["n_obs"].values) - fitted.sizes.get("coef", 1), 1)
    beyond_chance = special.chdtrc(df, df * dispersion) < 0.05 / dispersion.size
    return dispersion[(dispersion > _LARGE_DISPERSION) & beyond_chance]


def warn_of_failures(fitted: xr.Dataset, find_empty_cell: Callable[[], str | None] = lambda: None) -> None:
    """One warning if any fit failed or most are singular, and one if counts are overdispersed.

    Some singular fits are normal in real data, as are Gaussian features that baseline correction made zero.
    """
    family, phrases, n_features = family_of(fitted), failures(fitted), fitted["status"].size
    if len(large := overdispersed(fitted)):
        warn(
            f"Of {n_features:,} features, {len(large):,} are overdispersed: Pearson's dispersion is up to "
            f"{large.max():.3g} where the {family.title} family assumes 1, so the fit's own standard "
            f"errors and p-values are too small. {family.overdispersion_remedy}, or rely on the "
            "score flip of test(), which does not assume it. The map `dispersion` shows where.",
            ValidityWarning,
        )
    n_zero = int(np.sum(fitted["status"].values == Status.ALL_ZERO))
    if n_zero and not family.linear:
        phrases.append(f"{n_zero:,} are zero in every trial, and give NaN")
    if lacking := without_covariate(fitted):
        phrases.append(lacking)
    n_singular = int(fitted["singular"].values.sum())
    if not phrases and n_singular <= n_features / 2:
        return
    if n_singular:
        phrases.append(f"{n_singular:,} are singular (a variance of zero or a correlation of ±1, which is a valid fit)")
    cell = find_empty_cell()
    warn(
        f"Of {n_features:,} features, {'; '.join(phrases)}. "
        + (f"At one of them no trial is left in {cell}. " if cell else "")
        + "The maps `status`, `converged` and `singular` show where.",
        ConvergenceWarning,
    )
