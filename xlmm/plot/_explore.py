"""The way into the explorer, which keeps ipywidgets from being imported with the figures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from xlmm._report.latency import as_latencies
from xlmm.plot._scene import stage

if TYPE_CHECKING:
    from ipywidgets import VBox


def explore(
    ds: xr.Dataset,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    sesoi: Any = None,
    data: xr.DataArray | None = None,
    fit: xr.Dataset | None = None,
    discoveries: pd.DataFrame | None = None,
    latency: xr.Dataset | Sequence[xr.Dataset] | None = None,
    **selection: Any,
) -> "VBox":
    """Browse a result or a fit in Jupyter.

    Choose the term, alpha and a place along each dimension, or a significant region to jump to its peak. The
    model's table at that place is shown below the figures. Nothing is resampled.

    Parameters
    ----------
    ds : Dataset
        A result, or a fit, whose p-values are uncorrected.
    term : str, optional
        The term to start with.
    alpha : float
        The significance level to start with.
    sesoi : float, mapping or DataArray, optional
        The smallest effect of interest, as in `xlmm.negligible`. It is shaded, with a green bar where the
        simultaneous band lies inside it.
    data : DataArray, optional
        The trials, to show each subject's own effect, the most influential levels and the residuals at the place.
    fit : Dataset, optional
        The fit behind a result. Without it `data` are fitted again at each place, which binomial `totals` rule out.
    discoveries : DataFrame, optional
        What `xlmm.discoveries` returned for this result and `alpha`, to show how much of each region is real.
    latency : Dataset or list of them, optional
        What `xlmm.latency` returned, to show the latencies at the place.
    **selection
        The place to start at, such as ``channel="Pz"``; by default the peak.

    Returns
    -------
    ipywidgets.VBox
        Its `term`, `alpha` and `regions` are the controls, and `places` has one for each dimension.

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6).lmm.fit("~ condition + (1|subject)")
    >>> explorer = fit.lmm.explore()
    >>> explorer.places["channel"].label = "Cz"
    """
    from xlmm.plot._widget import Explorer

    return Explorer(stage(ds, term, alpha, selection, sesoi), data, fit, discoveries, as_latencies(latency))
