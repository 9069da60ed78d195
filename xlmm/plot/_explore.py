"""The way into the explorer, which keeps ipywidgets from being imported with the figures."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from xlmm.plot._scene import stage

if TYPE_CHECKING:
    from ipywidgets import VBox


def explore(ds: xr.Dataset, term: str | None = None, *, alpha: float = 0.05, **selection: Any) -> "VBox":
    """Browse a result or a fit in Jupyter.

    Choose the term, alpha and a place along each dimension, or a significant region to jump to its peak. The
    model's table at that place is shown below the figures. Nothing is refitted or resampled.

    Parameters
    ----------
    ds : Dataset
        A result, or a fit, whose p-values are uncorrected.
    term : str, optional
        The term to start with.
    alpha : float
        The significance level to start with.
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

    return Explorer(stage(ds, term, alpha, selection))
