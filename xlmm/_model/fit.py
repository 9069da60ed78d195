"""Fit one model at every feature of labelled data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xlmm._design.local import learnt_names
from xlmm._design.spans import sketch
from xlmm._design.totals import stored
from xlmm._model.by_design import COVARIATES
from xlmm._model.families import family_of
from xlmm._model.health import warn_of_failures
from xlmm._model.maps import DTYPES, Status, dimension_labels, n_variance_parameters
from xlmm._model.prepare import Prepared, prepare
from xlmm._parallel.graph import Parts
from xlmm._parallel.tiles import Tiles
from xlmm._schema.coords import with_labels
from xlmm._schema.layout import feature_coords, labels, stamp


def fit(
    data: xr.DataArray,
    formula: str,
    *,
    reml: bool = True,
    family: str = "gaussian",
    totals: Any = None,
    dim: str = "trial",
    weights: Any = None,
) -> xr.Dataset:
    """Fit a mixed model at every feature.

    Parameters
    ----------
    data
        Single trials. Predictors and grouping factors are coordinates along `dim`; every other dimension is a
        feature dimension. A NaN drops that trial at that feature only. On a dask array the fit stays lazy.
    formula
        An lme4 formula, such as ``"~ condition + (1 + condition|subject) + (1|item)"``. A predictor that is a
        coordinate over feature dimensions too, such as each channel's baseline, has its own values in each feature's
        model. Where it is constant or collinear, its coefficient is NaN and the model goes without it.
    reml
        Whether a Gaussian model is fitted by REML or by maximum likelihood. Other families ignore it.
    family
        ``"gaussian"``; ``"binomial"`` (logit link); or ``"poisson"``, ``"negative_binomial"`` or ``"gamma"`` (log
        link). All but the first are fitted by Laplace's approximation, and the last two estimate their shape.
    totals
        For binomial counts, the number of attempts behind each value: a number, a coordinate's name, an array
        with a value per trial, or a DataArray over any of the data's dimensions. Without it values are 0 or 1.
    dim
        The dimension that runs over trials.
    weights
        How much each trial counts in a Gaussian model, as in lme4: its residual variance is sigma² over its weight,
        and zero drops it. A coordinate's name, or a value per trial. ``"noise"`` gives less weight to trials and
        subjects whose residuals are large over the whole map; that takes one more fit, at once even for lazy data.

    Returns
    -------
    xarray.Dataset
        `beta`, `se`, `t`, `df` and `p` per coefficient; `F`, `df_num`, `df_den` and `p_term` per term; `sd`,
        `corr` and `modes` of the random effects; and maps such as `sigma`, `loglik`, `converged` and `singular`.
        Other families than the Gaussian add Pearson's `dispersion` and any `shape_parameter`, and their `t` is
        Wald's z. Any `weights` are kept.
        These p-values are not corrected for the number of features.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_channels=4)
    >>> fit = eeg.lmm.fit("~ condition + (1|subject) + (1|item)")
    >>> fit["t"].dims
    ('coef', 'channel', 'time')
    """
    prepared = prepare(data, formula, dim, family=family, totals=totals, weights=weights, ols=True, varying=True)
    return fit_prepared(prepared, reml)


def fit_prepared(prepared: Prepared, reml: bool) -> xr.Dataset:
    """`fit`, once its input is prepared."""
    family, totals = family_of(prepared.family), prepared.totals
    attrs = {"reml": int(bool(reml))} if family.linear else {"reml": 0, "has_totals": int(totals is not None)}
    out = build_fit(prepared, prepared.fitted(bool(reml)), family.variables, attrs)
    if totals is not None:
        out = out.assign(stored(totals, prepared.dim))
    if not prepared.lazy:
        warn_of_failures(out, partial(_empty_cell, prepared, out))
    return out


def build_fit(
    prepared: Prepared,
    parts: Parts,
    variables: dict[str, tuple[str, ...]],
    attrs: dict[str, Any],
    tiles: Tiles | None = None,
) -> xr.Dataset:
    """The labelled fit, from parts that each give one tile's `variables`. It is lazy if the data are."""
    design, data, tiles = prepared.design, prepared.data, tiles or prepared.tiles
    names = dimension_labels(design)
    if prepared.covariates:
        names, variables = names | {"covariate": learnt_names(design.coding)}, variables | {COVARIATES: ("covariate",)}
    sizes = {d: len(values) for d, values in names.items()} | {"variance_parameter": n_variance_parameters(design)}
    fields = {name: (tuple(sizes[d] for d in dims), DTYPES.get(name, float)) for name, dims in variables.items()}
    arrays = tiles.arrays(parts, fields, prepared.lazy, "Fitting")
    units = {"units": data.attrs["units"]} if "units" in data.attrs and family_of(prepared.family).linear else {}
    meanings = {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(s.name.lower() for s in Status),
    }
    own_attrs: dict[str, Any] = {"sigma": units, "status": meanings}
    return xr.Dataset(
        {name: ((*dims, *tiles.dims), arrays[name], own_attrs.get(name)) for name, dims in variables.items()}
        | _weights(prepared),
        with_labels(feature_coords(data, tiles.dims), names),
        stamp("fit")
        | {"family": prepared.family}
        | attrs
        | ({"weighting": prepared.weighting} if prepared.weighting else {})
        | {
            "formula": design.coding.formula,
            "design": replace(design.coding, sketch=sketch(design)).to_json(),
            "trial_dim": prepared.dim,
            "trials": design.fingerprint,
            "signal_units": str(data.attrs.get("units", "")),
            "warnings_pending": int(prepared.lazy),
        },
    )


def _weights(prepared: Prepared) -> dict[str, Any]:
    """What a fit keeps of any weights: all that resampling needs, and the subjects for their figure."""
    if prepared.weights is None:
        return {}
    (codes, levels), subjects = prepared.subjects, labels([""] * len(prepared.weights))
    subjects[prepared.design.rows] = labels(levels)[codes]
    return {"weights": (prepared.dim, prepared.weights), "weights_subject": (prepared.dim, subjects)}


def _empty_cell(prepared: Prepared, fitted: xr.Dataset) -> str | None:
    """Name a cell that missing values emptied at a feature that could not be estimated."""
    design, status = prepared.design, fitted["status"]
    places = np.argwhere((status.values == Status.NOT_ESTIMABLE) & (fitted["n_obs"].values > 0))
    for place in places[:1]:
        values = prepared.data.variable.isel(dict(zip(status.dims, place))).values
        return design.columns.empty_cell(np.isfinite(values[design.rows]))
    return None
