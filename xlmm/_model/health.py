"""Count the fits that failed or lie on the boundary, and say so once."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xlmm._core.warnings import ConvergenceWarning, warn
from xlmm._model.maps import Status

_FAILURES = {
    Status.NOT_CONVERGED: "did not converge",
    Status.NO_RESIDUAL_VARIANCE: "are flat or fitted perfectly, and give NaN",
    Status.NOT_ESTIMABLE: "have too few trials or an empty cell, and give NaN",
    Status.SEPARATED: "are perfectly separated",
}


def failures(fitted: xr.Dataset) -> list[str]:
    """A phrase for each kind of failure that occurs."""
    counts = np.bincount(np.ravel(fitted["status"].values).astype(int), minlength=len(Status))
    return [f"{counts[status]:,} {text}" for status, text in _FAILURES.items() if counts[status]]


def warn_of_failures(fitted: xr.Dataset, find_empty_cell: Callable[[], str | None] = lambda: None) -> None:
    """One warning if any fit failed or most are singular.

    Some singular fits are normal in real data, as are features that baseline correction made zero.
    """
    phrases, n_features = failures(fitted), fitted["status"].size
    n_singular = int(fitted["singular"].values.sum())
    if not phrases and n_singular <= n_features / 2:
        return
    if n_singular:
        phrases.append(
            f"{n_singular:,} are singular (a variance of zero or a correlation of ±1, which is a valid fit)"
        )
    cell = find_empty_cell()
    warn(
        f"Of {n_features:,} features, {'; '.join(phrases)}. "
        + (f"At one of them no trial is left in {cell}. " if cell else "")
        + "The maps `status`, `converged` and `singular` show where.",
        ConvergenceWarning,
    )
