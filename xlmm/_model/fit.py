"""Fit one model at every feature of labelled data."""

import re
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xlmm._design.design import Design, build_design, check_gaussian
from xlmm._design.formula import NAME, parse
from xlmm._design.table import trial_table
from xlmm._design.totals import as_totals, stored, tile_totals
from xlmm._model.gaussian import fit_gaussian
from xlmm._model.generalized import check_generalized, fit_generalized
from xlmm._model.health import warn_of_failures
from xlmm._model.maps import DIMS, DTYPES, GLMM_DIMS, Maps, Status, dimension_labels, n_variance_parameters
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.memory import require_memory
from xlmm._parallel.tiles import Tiles, check_data
from xlmm._schema.layout import check_names, feature_coords, labels, stamp
from xlmm._warnings import warn

FAMILIES = ("gaussian", "binomial", "poisson")
_TILE_OPERATIONS = 2e9  # keeps a task near a second, so that progress shows and an interrupt is prompt


def fit(
    data: xr.DataArray,
    formula: str,
    *,
    reml: bool = True,
    family: str = "gaussian",
    totals: Any = None,
    dim: str = "trial",
) -> xr.Dataset:
    """Fit a mixed model at every feature.

    Parameters
    ----------
    data
        Single trials. Predictors and grouping factors are coordinates along `dim`; every other dimension is a
        feature dimension. A NaN drops that trial at that feature only. On a dask array the fit stays lazy.
    formula
        An lme4 formula, such as ``"~ condition + (1 + condition|subject) + (1|item)"``.
    reml
        Whether a Gaussian model is fitted by REML or by maximum likelihood. Other families ignore it.
    family
        ``"gaussian"``, ``"binomial"`` (logit link) or ``"poisson"`` (log link). The last two are fitted by
        Laplace's approximation, as ``glmer`` does, with the dispersion fixed at 1.
    totals
        For binomial counts, the number of attempts behind each value: a number, a coordinate's name, an array
        with a value per trial, or a DataArray over any of the data's dimensions. Without it values are 0 or 1.
    dim
        The dimension that runs over trials.

    Returns
    -------
    xarray.Dataset
        `beta`, `se`, `t`, `df` and `p` per coefficient; `F`, `df_num`, `df_den` and `p_term` per term; `sd`,
        `corr` and `modes` of the random effects; and maps such as `sigma`, `loglik`, `converged` and `singular`.
        A binomial or Poisson fit adds Pearson's `dispersion`, and its `t` is Wald's z.
        These p-values are not corrected for the number of features.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_channels=4)
    >>> fit = eeg.lmm.fit("~ condition + (1|subject) + (1|item)")
    >>> fit["t"].dims
    ('coef', 'channel', 'time')
    """
    design = prepare(data, formula, dim, family=family, totals=totals)
    tiles = tiles_for(design, data, dim)
    held, y = Parts.held(design), tiles.matrices(data, dim)
    if family == "gaussian":
        parts = held.map(partial(fit_gaussian, reml=bool(reml)), y)
        out = build_fit(design, data, dim, tiles, parts, DIMS, {"family": family, "reml": int(bool(reml))})
    else:
        totals = as_totals(totals, data, dim)
        parts = held.map(partial(fit_generalized, family=family), y, tile_totals(totals, data, dim, tiles))
        attrs = {"family": family, "reml": 0, "has_totals": int(totals is not None)}
        out = build_fit(design, data, dim, tiles, parts, GLMM_DIMS, attrs).assign(stored(totals, dim))
    if data.chunks is None:
        warn_of_failures(out, partial(_empty_cell, design, data, out))
    return out


def prepare(data: xr.DataArray, formula: str, dim: str, family: str = "gaussian", totals: Any = None) -> Design:
    """Check the input and build the design, with a warning if trials lack a predictor."""
    check_data(data, dim)
    check_names(data, (d for d in data.dims if d != dim))
    if family not in FAMILIES:
        raise ValueError(f"family={family!r} is not known. Use one of {FAMILIES}.")
    if totals is not None and family != "binomial":
        raise ValueError(f"totals= is for binomial counts, but the family is {family!r}. Pass family='binomial'.")
    _check_response(parse(formula).response, totals)
    design = build_design(formula, trial_table(data, dim))
    if family == "gaussian":
        check_gaussian(design)
    else:
        check_generalized(design, binary=family == "binomial" and totals is None)
    if design.missing:
        causes = ", ".join(f"{count} lack {name!r}" for name, count in design.missing.items())
        dropped = data.sizes[dim] - len(design.rows)
        warn(f"{dropped} of {data.sizes[dim]} trials are dropped because a predictor is missing: {causes}.")
    return design


def tiles_for(design: Design, data: xr.DataArray, dim: Hashable) -> Tiles:
    """The grid for fitting and resampling, having refused a model that is too large."""
    columns = sorted(len(factor.levels) * len(factor.effects) for factor in design.factors)
    dense, parameters = sum(columns[:-1]) + design.x.shape[1], n_variance_parameters(design)
    require_memory(
        8 * dense * (dense * (12 + parameters) + 3 * sum(columns[-1:])),
        f"A model with {dense:,} columns outside its largest grouping factor",
        "Remove slopes or a grouping factor.",
    )
    n_features, p = data.size // data.sizes[dim], design.x.shape[1]
    # However few its columns, a model's many steps cost about as much as 50 columns would.
    per_tile = max(1, int(_TILE_OPERATIONS / (max(dense, 50) ** 3 * parameters)))
    if data.chunks is None:
        n_values = sum(columns) + p * p * (parameters + 1) + 9 * p + 12
        remedy = "Fit fewer features, or chunk the data and write the lazy fit to Zarr."
        require_memory(16 * n_values * n_features, f"A fit at {n_features:,} features", remedy)
    else:
        n_tiles = n_features / min(per_tile, 1024)
        require_memory(3e4 * n_tiles, f"The task graph for {n_features:,} features", "Fit them in several parts.")
    return Tiles.of(data, dim, per_tile)


def build_fit(
    design: Design,
    data: xr.DataArray,
    dim: str,
    tiles: Tiles,
    parts: Parts,
    variables: dict[str, tuple[str, ...]],
    attrs: dict[str, Any],
) -> xr.Dataset:
    """The labelled fit, from parts that each give one tile's `variables`. It is lazy if the data are."""
    names = dimension_labels(design)
    sizes = {d: len(values) for d, values in names.items()} | {"variance_parameter": n_variance_parameters(design)}
    shapes = {name: tuple(sizes[d] for d in dims) for name, dims in variables.items()}
    if data.chunks is None:
        maps: list[Maps] = run(parts, description="Fitting", in_memory=True)[0]
        arrays = {name: tiles.assemble([tile.pop(name) for tile in maps]) for name in variables}
    else:
        arrays = tiles.join(parts, {name: (shape, DTYPES.get(name, float)) for name, shape in shapes.items()})
    units = {"units": data.attrs["units"]} if "units" in data.attrs and attrs["family"] == "gaussian" else {}
    meanings = {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(s.name.lower() for s in Status),
    }
    own_attrs: dict[str, Any] = {"sigma": units, "status": meanings}
    return xr.Dataset(
        {name: ((*dims, *tiles.dims), arrays[name], own_attrs.get(name)) for name, dims in variables.items()},
        feature_coords(data, tiles.dims).assign({d: labels(values) for d, values in names.items()}),
        stamp("fit")
        | attrs
        | {
            "formula": design.coding.formula,
            "design": design.coding.to_json(),
            "trial_dim": dim,
            "trials": design.fingerprint,
            "signal_units": str(data.attrs.get("units", "")),
            "warnings_pending": int(data.chunks is not None),
        },
    )


def _check_response(response: str, totals: Any) -> None:
    if response and not re.fullmatch(NAME, response) and not (response.startswith("cbind") and totals is not None):
        raise ValueError(
            f"The formula's left-hand side is {response}, but the outcome is always the array itself. Transform the "
            "array and drop the left-hand side; for binomial counts pass the attempts as totals=."
        )


def _empty_cell(design: Design, data: xr.DataArray, fitted: xr.Dataset) -> str | None:
    """Name a cell that missing values emptied at a feature that could not be estimated."""
    status = fitted["status"]
    places = np.argwhere((status.values == Status.NOT_ESTIMABLE) & (fitted["n_obs"].values > 0))
    for place in places[:1]:
        values = data.variable.isel(dict(zip(status.dims, place))).values
        return design.columns.empty_cell(np.isfinite(values[design.rows]))
    return None
