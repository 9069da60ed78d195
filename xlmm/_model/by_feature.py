"""Weights on the coefficients that differ between features, because a covariate is held at each one's own mean."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr

from xlmm._design.coding import Coding
from xlmm._design.local import SUMMARY, coding_at, learnt_names, numbers_in, varying_variables
from xlmm._model.by_design import COVARIATES
from xlmm._schema.layout import feature_dims

WeightsOf = Callable[[Coding], xr.DataArray]
_PROBES = (-37.3, 0.013, 112.7)  # multiples of the stand-ins' values, far enough apart to pass any threshold


def weights_by_feature(fit: xr.Dataset, coding: Coding, weights_of: WeightsOf, at_means: bool) -> xr.DataArray:
    """The weights over (any dimensions, coef) that a coding gives, with the features first if they differ there.

    If the covariates are `at_means`, a feature that lacks one's coefficient does not need it.
    """
    shared = weights_of(coding)
    if not depends_on_features(coding, weights_of):
        return shared
    if fit.sizes.get("covariate") != len(learnt_names(coding)):
        raise ValueError(f"This needs the whole of the fit's variable {COVARIATES!r}. Pass the fit as it was made.")
    dims, learnt = feature_dims(fit), fit[COVARIATES]
    rows = xr.apply_ufunc(
        partial(_rows, coding, weights_of, shared.size),
        learnt.chunk(covariate=-1) if learnt.chunks else learnt,
        input_core_dims=[["covariate"]],
        output_core_dims=[["_weight"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"_weight": shared.size}},
    ).transpose(*dims, "_weight")
    out = xr.Variable((*dims, *shared.dims), rows.data.reshape(*rows.shape[:-1], *shared.shape))
    return xr.DataArray(out.where(fit.variables["beta"].notnull(), 0) if at_means else out, shared.coords)


def depends_on_features(coding: Coding, weights_of: Callable[[Coding], xr.DataArray | np.ndarray]) -> bool:
    """Whether the weights change with the values of a predictor that varies over features."""
    if not coding.varying:
        return False
    shared, learnt = np.asarray(weights_of(coding)), _of_stand_ins(coding)
    for factor in _PROBES:
        with suppress(ValueError):  # outside a function's domain
            if not np.allclose(weights_of(coding_at(coding, factor * learnt)), shared, 1e-9, 1e-9, equal_nan=True):
                return True
    return False


def _of_stand_ins(coding: Coding) -> np.ndarray:
    summaries = [coding.predictors.get(name, {}).get(what, 1.0) for name in coding.varying for what in SUMMARY]
    return np.r_[summaries, numbers_in([coding.states[text] for text in varying_variables(coding)])]


def _rows(coding: Coding, weights_of: WeightsOf, size: int, learnt: np.ndarray) -> np.ndarray:
    def at(numbers: np.ndarray) -> np.ndarray:
        return np.full(size, np.nan) if np.isnan(numbers[0]) else weights_of(coding_at(coding, numbers)).values.ravel()

    if len(coding.varying) == 1 and varying_variables(coding).keys() == coding.varying.keys():
        # One untransformed covariate: the weights are linear in its mean and SD, which spares a loop over features.
        origin = at(np.zeros(len(SUMMARY)))
        return origin + learnt @ np.array([at(step) - origin for step in np.eye(len(SUMMARY))])
    distinct, place = np.unique(learnt.reshape(-1, learnt.shape[-1]), axis=0, return_inverse=True)
    return np.array([at(numbers) for numbers in distinct])[place.reshape(learnt.shape[:-1])]
