"""lmeEEG's marginal data: the trials without their subjects' and items' own contributions."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xlmm._design.design import Design
from xlmm._model.families import family_of
from xlmm._model.pairing import identity, pair, without_modes
from xlmm._model.prepare import MARGINAL


def marginalize(data: xr.DataArray, fit: xr.Dataset) -> xr.DataArray:
    """Subtract a fit's conditional modes from the data that it was fitted to.

    Ordinary least squares on what remains gives the mixed model's coefficients, but not its standard errors.

    Parameters
    ----------
    data
        The trials. On a dask array the result stays lazy.
    fit
        Their Gaussian fit.

    Returns
    -------
    xarray.DataArray
        Like `data`, marked as marginal in `attrs`, so that `permute` shuffles labels on it. Trials that lack a
        predictor are NaN, and features without a fit are unchanged.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_channels=4)
    >>> marginal = eeg.lmm.marginalize(eeg.lmm.fit("~ condition + (1|subject) + (1|item)"))
    >>> bool(marginal.var() < eeg.var())
    True
    """
    if MARGINAL in getattr(data, "attrs", {}):
        raise ValueError("These data are marginal already. Use them as they are, or pass the original data.")
    paired = pair(data, fit, varying=True)
    if not (family := family_of(fit)).linear:
        raise ValueError(
            f"Marginal data need a Gaussian fit; in a {family.title} one the modes are not on the data's "
            "scale. Pass the original data to permute or test."
        )
    return paired.like_data(_marginal_tile, "Marginalizing").assign_attrs({MARGINAL: identity(fit)})


def _marginal_tile(design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    out = np.full(y.shape, np.nan, y.dtype)
    out[design.rows] = without_modes(design, y, maps["modes"])
    return {"y": out.T}
