"""What a fit leaves of each trial."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from xlmm._arguments import check_choice
from xlmm._design.design import Design
from xlmm._model.families import Family, family_of
from xlmm._model.maps import whitened_coefficients
from xlmm._model.pairing import pair
from xlmm._model.prepare import refuse_marginal
from xlmm._model.residuals import scaled_residuals
from xlmm._model.working import working

KINDS = ("response", "pearson")


def residuals(data: xr.DataArray, fit: xr.Dataset, *, kind: str = "response") -> xr.DataArray:
    """Subtract the fitted values, conditional modes included, from the data that were fitted.

    Parameters
    ----------
    data
        The trials that were fitted, or some of their features. On a dask array the answer stays lazy.
    fit
        Their fit.
    kind
        ``"response"`` is on the data's scale, so that ``data - residuals`` are the fitted values; with `totals`
        both are counts. ``"pearson"`` divides by each trial's standard deviation under the model, so that the
        variance should be near 1 everywhere.

    Returns
    -------
    xarray.DataArray
        Like `data`. Missing values, trials that lack a predictor and features without a fit are NaN.

    Examples
    --------
    >>> import xlmm
    >>> dopamine = xlmm.datasets.photometry()
    >>> left = dopamine.lmm.residuals(dopamine.lmm.fit("~ cue + (1|subject)"))
    >>> left.dims, bool(left.var() < dopamine.var())
    (('trial', 'time'), True)
    """
    check_choice("kind", kind, KINDS)
    paired = pair(data, fit, varying=True)
    refuse_marginal(data)
    out = paired.like_data(partial(_tile, family_of(fit), kind), "Residuals")
    out.attrs = {name: value for name, value in data.attrs.items() if name != "units" or kind == "response"}
    return out.assign_attrs(long_name="residual" if kind == "response" else "Pearson residual")


def _tile(
    family: Family, kind: str, design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    sparse, out = design.sparse, np.full(y.shape, np.nan, y.dtype)
    with np.errstate(invalid="ignore", divide="ignore"):
        if family.linear:
            scale = sparse.root[:, None] if kind == "response" else maps["sigma"]
            left = scaled_residuals(design, y, whitened_coefficients(design, maps)) / scale
        elif kind == "pearson":
            state = working(design, y, maps)
            left = state.residuals / np.sqrt(state.weights)
        else:
            less = scaled_residuals(design, np.zeros(y.shape), whitened_coefficients(design, maps))
            mean = family.link.inverse(-less / sparse.root[:, None])
            left = y[design.rows] - mean * (maps["totals"].T[design.rows] if "totals" in maps else 1)
    out[design.rows] = np.where(np.isfinite(maps["beta"]).any(axis=1), left, np.nan)
    return {"y": out.T}
