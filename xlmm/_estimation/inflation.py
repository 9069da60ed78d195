"""Variance inflation factors: how far a term's estimate suffers from its overlap with the others."""

from functools import partial

import numpy as np
import xarray as xr

from xlmm._design.coding import INTERCEPT, Coding
from xlmm._schema.layout import labels


def inflation(fit: xr.Dataset) -> xr.DataArray | None:
    """Fox and Monette's generalised factor over (`inflated` term, features), from the estimates' covariance.

    It is that of each term's Type III test, so a factor's coding does not matter. None for a model that has no
    intercept or a single term, and for a fit that has lost coefficients.
    """
    coding = Coding.from_json(fit.attrs["design"])
    tests = {term: np.array(rows) for term, rows in coding.hypotheses.items() if term != INTERCEPT and len(rows)}
    whole = "vcov" in fit and all(np.ravel(fit[dim]).tolist() == coding.coefs for dim in ("coef", "coef2"))
    if len(tests) < 2 or INTERCEPT not in coding.terms or not whole:
        return None
    vcov = fit["vcov"].chunk(coef=-1, coef2=-1) if fit["vcov"].chunks else fit["vcov"]
    out = xr.apply_ufunc(
        partial(_factors, tests=list(tests.values())),
        vcov,
        input_core_dims=[["coef", "coef2"]],
        output_core_dims=[["inflated"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"inflated": len(tests)}},
    )
    widths = [len(rows) for rows in tests.values()]
    return out.assign_coords(inflated=labels(tests)).assign_attrs(widths=widths).transpose("inflated", ...)


def _factors(vcov: np.ndarray, tests: list[np.ndarray]) -> np.ndarray:
    rows, owner = np.vstack(tests), np.repeat(np.arange(len(tests)), [len(test) for test in tests])
    joint = rows @ vcov @ rows.T
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.sqrt(np.diagonal(joint, axis1=-2, axis2=-1))
        correlation = joint / scale[..., None] / scale[..., None, :]
    usable = np.isfinite(correlation).all(axis=(-1, -2))
    correlation = np.where(usable[..., None, None], correlation, np.eye(len(rows)))

    def volume(kept: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(correlation[..., kept, :][..., kept])[1]

    logs = np.stack([volume(owner == term) + volume(owner != term) for term in range(len(tests))], axis=-1)
    return np.where(usable[..., None], np.exp(logs - volume(owner >= 0)[..., None]), np.nan)
