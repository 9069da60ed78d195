"""Estimated waveforms: the model's mean for chosen values of the predictors."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from xlmm._arguments import as_list, check_level
from xlmm._design.coding import Coding
from xlmm._design.rank import without_rounding
from xlmm._model.by_feature import weights_by_feature
from xlmm._model.families import family_of
from xlmm._model.wald import t_tests
from xlmm._schema.layout import check_kind, check_names, feature_dims, labels, stamp
from xlmm._warnings import warn

_OUTPUTS = ("estimate", "se", "t", "df", "p", "lower", "upper")
_MOMENTS = {"beta": ["coef"], "vcov": ["coef", "coef2"], "vcov_spread": ["variance_parameter", "coef", "coef2"]}


def predict(
    fit: xr.Dataset,
    by: str | Sequence[str] | pd.DataFrame | Mapping[str, Any] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    response: bool = False,
) -> xr.Dataset:
    """Estimate the population's mean waveform in each condition, with pointwise confidence intervals.

    Parameters
    ----------
    fit
        A fit, or a result.
    by
        The predictors to cross, each of which becomes a dimension; by default all factors or, if there are none,
        the first numeric predictor. Other factors' levels are averaged with equal weights, as are the values of a
        numeric predictor that has only two; other numeric predictors are held at their means. A DataFrame gives one
        prediction per row instead; a mapping is `at`.
    at
        Values for predictors. A list makes a dimension, and a single value holds the predictor there. A numeric
        predictor in `by` without values is shown at its two values, or else at its mean and one standard deviation
        to either side. For a predictor that varies over features, the mean and deviation are each feature's own.
    level
        The coverage of the intervals.
    response
        For a family other than the Gaussian, give `estimate`, `lower` and `upper` as probabilities, rates or means
        rather than on the link scale. Offsets are taken as zero.

    Returns
    -------
    xarray.Dataset
        `estimate`, `se`, `df`, `lower` and `upper` over (predictors, features). A predictor that has one of
        these names, or `t` or `p`, gets a trailing underscore. A mean that needs an empty cell is NaN, with a warning.

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_channels=4).lmm.fit("~ condition + (1|subject) + (1|item)")
    >>> fit.lmm.predict()["estimate"].dims
    ('condition', 'channel', 'time')
    """
    check_kind(fit, "fit", "null", "result")
    coding = Coding.from_json(fit.attrs["design"])
    if isinstance(by, pd.DataFrame):
        weights_of, named = partial(_table_weights, table=by, at=at), list(by.columns)
    else:
        if isinstance(by, Mapping):
            at = {**by, **(at or {})}
            by = None
        if by is None:
            factors = [name for name, kind in coding.predictors.items() if "levels" in kind]
            by = [name for name in factors or ([] if at else list(coding.predictors)[:1]) if name not in (at or {})]
        named = as_list(by)
        weights_of = partial(cell_weights, by=named, at=at)
    warn_of_inestimable(coding, weights_of(coding), "means")
    weights = weights_by_feature(fit, coding, weights_of, coding.varying.keys().isdisjoint([*named, *(at or {})]))
    out = estimates(fit, weights, level, "prediction").drop_vars(["t", "p"])
    if response and not (family := family_of(fit)).linear:
        out = out.assign({name: family.link.inverse(out[name]) for name in ("estimate", "lower", "upper")})
    return out


def _table_weights(coding: Coding, table: pd.DataFrame, at: Mapping[str, Any] | None) -> xr.DataArray:
    rows = [cell_weights(coding, [], dict(at or {}) | row).values for row in table.to_dict("records")]
    coords = {str(name): ("row", column.to_numpy()) for name, column in table.items()}
    return xr.DataArray(np.array(rows), coords | {"coef": labels(coding.coefs)}, ("row", "coef"))


def cell_weights(coding: Coding, by: list[str], at: Mapping[str, Any] | None) -> xr.DataArray:
    """The weights on the coefficients that give each cell's mean, over (predictors shown, coef); NaN if none do."""
    cells = cell_columns(coding, by, at)
    return xr.DataArray(coding.estimable(cells.values), {**cells.coords, "coef": labels(coding.coefs)}, cells.dims)


def cell_columns(coding: Coding, by: list[str], at: Mapping[str, Any] | None) -> xr.DataArray:
    """Each cell's row of the model matrix, aliased columns included, averaged over the predictors not shown."""
    at = dict(at or {})
    for name in [*by, *at]:
        if name not in coding.predictors:
            raise ValueError(f"{name!r} is not a predictor of the fixed part; those are {list(coding.predictors)}.")
    shown = list(dict.fromkeys([*by, *(name for name, values in at.items() if np.ndim(values))]))
    grid, relative = {}, []
    for name in dict.fromkeys([*shown, *coding.predictors]):
        kind = coding.predictors[name]
        if name in at:
            grid[name] = np.atleast_1d(at[name]).tolist()
        elif few := kind.get("numbers") or kind.get("levels") or kind.get("values"):
            grid[name] = few
        else:
            grid[name] = [kind["mean"] + step * kind["sd"] for step in ((-1, 0, 1) if name in shown else (0,))]
            relative += [name] * (name in shown and name in coding.varying)
        if not grid[name]:
            raise ValueError(f"at= has no values for {name!r}. Give it some, or leave it out.")
    coords = {name: labels(grid[name]) if isinstance(grid[name][0], str) else grid[name] for name in shown}
    coords |= dict.fromkeys(relative, labels(["mean - SD", "mean", "mean + SD"]))  # each feature has its own
    return xr.DataArray(_averaged(coding, grid, shown), coords, (*shown, "coef"))


def _averaged(coding: Coding, grid: dict[str, list[Any]], shown: list[str]) -> np.ndarray:
    """A term is averaged over its own predictors alone, since the whole grid doubles with every further one."""
    shape = [len(grid[name]) for name in shown]
    out = np.empty((*shape, len(coding.coefs) + len(coding.aliased)))
    hidden = {name for name, values in grid.items() if len(values) > 1} - set(shown)
    pending = {term: hidden & set(names) for term, names in coding.term_predictors().items()}
    while pending:
        crossed = max(pending.values(), key=len)
        part = (values[:1] if name in hidden - crossed else values for name, values in grid.items())
        columns = coding.columns(dict(zip(grid, zip(*itertools.product(*part)))))
        x = columns.matrix().reshape(*shape, -1, out.shape[-1])
        mean = without_rounding(x.mean(axis=-2), 1e-6 * np.abs(x).mean(axis=-2))
        for term in [term for term, names in pending.items() if names <= crossed]:
            out[..., columns.terms[term]] = mean[..., columns.terms[term]]
            del pending[term]
    return out


def warn_of_inestimable(coding: Coding, weights: xr.DataArray, what: str) -> None:
    """Say which of the weights, over (any dimensions, coef), are NaN and why."""
    lacking = np.isnan(weights.values).any(axis=-1)
    if lacking.any():
        first = weights[tuple(np.argwhere(lacking)[0])]
        place = ", ".join(f"{dim}={first[dim].item()}" for dim in weights.dims[:-1])
        warn(
            f"{lacking.sum()} of {lacking.size} {what} cannot be estimated and are NaN, since {coding.why_aliased}. "
            + f"The first is {place}. " * bool(place)
            + "Use by= or at= so as not to average over that gap."
        )


def moments(fit: xr.Dataset) -> list[xr.DataArray]:
    """`beta`, `vcov` and `vcov_spread`, having refused a fit that lost some coefficients."""
    coefs = Coding.from_json(fit.attrs["design"]).coefs
    if not all(name in fit for name in _MOMENTS) or any(fit[d].values.tolist() != coefs for d in ("coef", "coef2")):
        raise ValueError(
            f"This needs beta, vcov and vcov_spread for all of {coefs}. Pass the fit without subsetting those."
        )
    return [
        fit[name].chunk(dict.fromkeys(dims, -1)) if fit[name].chunks else fit[name] for name, dims in _MOMENTS.items()
    ]


def apply_test(test: Any, fit: xr.Dataset, rows: Any, n_outputs: int, per_row: bool) -> Sequence[xr.DataArray]:
    """Apply a function of `wald` at every feature, lazily if the fit is lazy.

    `rows` is a matrix, or a Variable over (features, `_row`, coef).
    """
    own = [rows] if isinstance(rows, xr.Variable) else []
    return xr.apply_ufunc(
        test if own else partial(test, rows=rows),
        *moments(fit),
        *own,
        input_core_dims=[*_MOMENTS.values(), *[["_row", "coef"]] * len(own)],
        output_core_dims=[["_row"] if per_row else []] * n_outputs,
        dask="parallelized",
        output_dtypes=[float] * n_outputs,
        dask_gufunc_kwargs={"output_sizes": {"_row": rows.shape[-2]}} if per_row else None,
        keep_attrs=False,
    )


def estimates(fit: xr.Dataset, weights: xr.DataArray, level: float, kind: str) -> xr.Dataset:
    """Estimates, tests and intervals for weights over (any dimensions, coef), which may begin with the features."""
    check_level(level)
    dims = feature_dims(fit)
    check_names(fit, dims, kind)
    over = [d for d in dims if d in weights.dims]
    own = weights.isel(dict.fromkeys(["coef", *over], 0), drop=True)
    own = own.rename({name: f"{name}_" for name in _OUTPUTS if name in own.coords})
    rows = weights.transpose(*over, ..., "coef").data.reshape(*(weights.sizes[d] for d in over), own.size, -1)
    if over:
        rows = xr.Variable((*over, "_row", "coef"), rows)
        rows = rows.chunk({"_row": -1, "coef": -1}) if rows.chunks else rows
    out = {}
    for name, values in zip(_OUTPUTS[:5], apply_test(t_tests, fit, rows, 5, per_row=True)):
        data = values.transpose("_row", *dims).data
        out[name] = xr.Variable((*own.dims, *dims), data.reshape((*own.shape, *data.shape[1:])))
    margin = out["se"] * xr.apply_ufunc(special.stdtrit, out["df"], (1 + level) / 2, dask="allowed")
    out |= {"lower": out["estimate"] - margin, "upper": out["estimate"] + margin}
    if family_of(fit).linear and fit.attrs.get("signal_units"):
        for name in ("estimate", "se", "lower", "upper"):
            out[name].attrs["units"] = fit.attrs["signal_units"]
    attrs = {name: fit.attrs[name] for name in ("formula", "family", "design")} | stamp(kind) | {"level": level}
    coords = fit["beta"].isel(coef=0, drop=True).coords
    return xr.Dataset(out, coords, attrs).assign_coords(own.coords)
