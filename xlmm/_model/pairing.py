"""Bring a fit together with its data again, and refuse data that it was not fitted to."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.coding import Coding
from xlmm._design.covariates import VALUES, take_covariates
from xlmm._design.design import Design
from xlmm._design.local import Varying, learnt_names
from xlmm._design.table import trial_table
from xlmm._design.totals import restored
from xlmm._kernels.trials import subtract
from xlmm._model.by_design import COVARIATES
from xlmm._model.families import family_of
from xlmm._model.gaussian import checked_survey
from xlmm._model.generalized import with_family
from xlmm._model.maps import Maps, dimension_labels, whitened_coefficients
from xlmm._model.prepare import MARGINAL, Prepared, refuse_covariates, stand_in_design
from xlmm._parallel.graph import Parts
from xlmm._parallel.tiles import Tiles, check_data, float_dtype
from xlmm._schema.layout import check_kind, feature_dims
from xlmm._schema.storable import storable, with_storable_coords

_REMEDY = "Pass the data that were fitted, with their trials in the same order, or fit these data."
_NEEDED = ("beta", "modes", "sd", "corr", "sigma", "n_obs", "checksum")


class Pair(NamedTuple):
    """Data and their fit, tile by tile."""

    prepared: Prepared
    fit: xr.Dataset  # at the data's features
    y: Parts  # the matrices that were fitted
    maps: Parts

    @property
    def design(self) -> Design:
        """The design that was fitted."""
        return self.prepared.design

    @property
    def tiles(self) -> Tiles:
        """The grid of `y` and `maps`."""
        return self.prepared.tiles

    @property
    def lazy(self) -> bool:
        """Whether the data or the fit are yet to be computed."""
        return self.prepared.lazy or self.fit.variables["beta"].chunks is not None

    def each(self, function: Callable[..., Maps]) -> Parts:
        """`function(design, y, maps)`, which gives arrays with features first, for each tile."""
        return self.prepared.each(function, self.y, self.maps)

    def like_data(self, function: Callable[..., Maps], description: str) -> xr.DataArray:
        """The data, with the (feature, trial) values that `function` gives `each` tile under "y"."""
        data, dim = self.prepared.data, self.prepared.dim
        fields = {"y": ((data.sizes[dim],), float_dtype(data.dtype))}
        values = self.tiles.arrays(self.each(function), fields, self.lazy, description)["y"]
        out = data.copy(deep=False, data=xr.Variable((dim, *self.tiles.dims), values).transpose(*data.dims).data)
        out.encoding = {}  # the source's packing and chunks need not suit the new values
        return with_storable_coords(out)


def identity(fit: xr.Dataset) -> str:
    """What tells one fit's marginal data from another's."""
    return "|".join(str(fit.attrs[name]) for name in ("formula", "family", "reml", "trials"))


def pair(data: xr.DataArray, fit: xr.Dataset, varying: bool = False) -> Pair:
    """Match trials and features now, and values when they are computed. Marginal data get their modes back.

    `varying` is as in `prepare`.
    """
    check_kind(fit, "fit")
    if "trials" not in fit.attrs or not all(name in fit for name in (*_NEEDED, *family_of(fit).parameters)):
        raise ValueError("This needs a whole fit from .lmm.fit; this one is of another kind or lacks variables.")
    dim = fit.attrs["trial_dim"]
    check_data(data, dim)
    marginal = MARGINAL in data.attrs
    if marginal and data.attrs[MARGINAL] != identity(fit):
        raise ValueError(
            f"These are the marginal data of another fit ({str(data.attrs[MARGINAL]).rsplit('|', 3)[0]}). "
            "Pass that fit, or use the original data."
        )
    table = trial_table(data, dim)
    weights = _kept_weights(fit)
    design = _same_design(table, fit, weights)
    if not varying:
        refuse_covariates(design.coding.varying)
    covariates = take_covariates(design.coding.varying, data, dim)
    if covariates and fit.sizes.get("covariate") != len(learnt_names(design.coding)):
        raise ValueError(f"This fit has lost some or all of its variable {COVARIATES!r}. Pass it whole.")
    fit = _at_features(fit, data, dim)
    for name, expected in dimension_labels(design).items():
        if name != "term" and (name not in fit.dims or fit[name].values.tolist() != expected):
            raise ValueError(f"The fit was subset or reordered along {name!r}. Pass it whole; terms= picks terms.")
    family, weighting = fit.attrs["family"], fit.attrs.get("weighting", "")
    prepared = Prepared(data, dim, table, design, family, restored(fit), weights, weighting, covariates)
    paired = with_fit(prepared, fit)
    y = paired.each(_original).map(_as_matrix) if marginal else paired.y
    y = prepared.varying.map(_with_same_covariates, y, paired.maps) if covariates else y
    return paired._replace(y=Parts.held(design).map(partial(_verified, rounded=marginal), y, paired.maps))


def with_fit(prepared: Prepared, fit: xr.Dataset) -> Pair:
    """Prepared data with the fit that was just made of them, which needs no matching."""
    family = family_of(prepared.family)
    needed = {name: family.variables[name] for name in (*_NEEDED, *family.parameters)}
    needed |= {COVARIATES: ("covariate",)} if prepared.covariates else {}
    maps = prepared.tiles.split({name: fit.variables[name].transpose(..., *dims) for name, dims in needed.items()})
    if not family.linear:
        maps = maps.map(partial(with_family, family=prepared.family), prepared.tile_totals())
    return Pair(prepared, fit, prepared.y, prepared.with_values(maps))


def without_modes(design: Design, y: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """y less Z u in float64, at the design's trials."""
    sparse, coefficients = design.sparse, whitened_coefficients(design, {"modes": modes})
    return subtract(y, design.rows, sparse.index, sparse.value / sparse.root[:, None], coefficients)


def _kept_weights(fit: xr.Dataset) -> np.ndarray | None:
    if "weighting" not in fit.attrs:
        return None
    if "weights" not in fit.data_vars or fit["weights"].shape != (Coding.from_json(fit.attrs["design"]).n_trials,):
        raise ValueError("This weighted fit has lost some or all of its variable 'weights'. Pass it whole.")
    return fit["weights"].values


def _same_design(table: pd.DataFrame, fit: xr.Dataset, weights: np.ndarray | None) -> Design:
    known = Coding.from_json(fit.attrs["design"])
    if len(table) != known.n_trials:
        raise ValueError(f"The fit is of {known.n_trials} trials, but these data have {len(table)}. {_REMEDY}")
    try:
        design = stand_in_design(fit.attrs["formula"], table, weights, known.varying, known)
    except ValueError as error:
        raise ValueError(f"The fit is not of these data. {error}") from None
    if design.fingerprint != fit.attrs["trials"]:
        raise ValueError(
            f"The fit is of trials with other predictors, groups or weights than these data have. {_REMEDY}"
        )
    return design


def _at_features(fit: xr.Dataset, data: xr.DataArray, dim: str) -> xr.Dataset:
    """Select the data's features from the fit by label, with the dimensions in the data's order."""
    dims = [d for d in data.dims if d != dim]
    try:
        for name in feature_dims(fit):
            if name in fit.indexes and name in data.coords and not fit.indexes[name].equals(data.indexes.get(name)):
                fit = fit.sel({name: storable(data[name].variable)})
    except (KeyError, ValueError):
        raise ValueError(f"The data have labels along {name!r} that the fit lacks. {_REMEDY}") from None
    have, want = {d: fit.sizes[d] for d in feature_dims(fit)}, {d: data.sizes[d] for d in dims}
    if have != want:
        raise ValueError(f"The fit has the features {have}, but these data have {want}. {_REMEDY}")
    return fit if list(have) == dims else fit.transpose(..., *dims)


def _verified(design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray], rounded: bool) -> np.ndarray:
    counts, checksum, squares, _ = checked_survey(y, design.rows)
    tolerance = (1e-6 if rounded or y.dtype == np.float32 else 1e-10) * np.sqrt(squares)
    if (counts != maps["n_obs"]).any() or (np.abs(checksum - maps["checksum"]) > tolerance).any():
        raise ValueError(f"The fit is of other values than these data hold. {_REMEDY}")
    return y


def _original(design: Design, marginal: np.ndarray, maps: Mapping[str, np.ndarray]) -> Maps:
    y = np.full(marginal.shape, np.nan)
    y[design.rows] = without_modes(design, marginal, -maps["modes"])
    return {"y": y.T}


def _as_matrix(tile: Maps) -> np.ndarray:
    return np.ascontiguousarray(tile["y"].T)


def _with_same_covariates(varying: Varying, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> np.ndarray:
    if name := varying.changed(maps[VALUES], maps[COVARIATES]):
        raise ValueError(f"The fit is of other values of {name!r} than these data hold. {_REMEDY}")
    return y
