"""A weight for each trial: from what users pass to a design whose rows they scale."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.coding import Coding
from xlmm._design.design import Design, build_design
from xlmm._design.table import fingerprint, require_columns
from xlmm._warnings import warn

NOISE = "noise"
# What a methods paragraph says of each source of weights.
WEIGHTINGS = {
    "given": "Trials were weighted, with a residual variance inversely proportional to the weight given to each.",
    NOISE: "Each trial was weighted by the inverse of its mean squared residual over all features in an unweighted "
    "fit, shrunk towards that of its subject.",
}
_FORMS = f"Pass a coordinate's name, one number per trial, or {NOISE!r}."


def as_weights(weights: Any, data: xr.DataArray, table: pd.DataFrame, dim: str) -> np.ndarray:
    """The weight of each of the data's trials, having refused any that is not a number from zero up."""
    if isinstance(weights, str):
        if weights not in data.coords:
            require_columns(table, [weights], "weights=")
        weights = table[weights] if weights in table else data.coords[weights]
    elif isinstance(weights, xr.DataArray) and weights.dims == (dim,):
        weights = _in_order(weights, data, dim)
    if np.shape(weights) != (len(table),) or getattr(weights, "dims", (dim,)) != (dim,):
        found = f"sizes {dict(weights.sizes)}" if hasattr(weights, "sizes") else f"shape {np.shape(weights)}"
        raise ValueError(f"weights= has {found}, but there are {len(table)} trials along {dim!r}. {_FORMS}")
    column = pd.Series(weights if isinstance(weights, pd.Series | np.ma.MaskedArray) else np.asarray(weights))
    try:
        if column.dtype.kind in "mMc":
            raise TypeError
        values = np.array(pd.to_numeric(column).to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError):
        raise ValueError(f"weights= has dtype {column.dtype}, and must hold real numbers. {_FORMS}") from None
    if len(bad := np.flatnonzero(~((values >= 0) & (values < np.inf)))):
        label = f" ({dim} {data.indexes[dim][bad[0]]})" if dim in data.indexes else ""
        raise ValueError(
            f"The weight of the trial at position {bad[0]}{label} is "
            f"{'missing' if np.isnan(values[bad[0]]) else values[bad[0]]}"
            + f", and {len(bad) - 1} more cannot be used" * (len(bad) > 1)
            + ". A weight must be finite and not negative; zero drops a trial."
        )
    if not values.any():
        raise ValueError("Every weight is zero, which leaves no trial. Give the trials to keep a positive weight.")
    if dropped := np.count_nonzero(values == 0):
        warn(f"{dropped} of {len(values)} trials are dropped because their weight is zero.")
    return values


def by_name(weights: Any) -> str | None:
    """`weights`, for a method whose trials come from several arrays."""
    if weights is not None and not isinstance(weights, str):
        raise ValueError(
            f"weights= is a {type(weights).__name__}, but the trials come from several arrays. Give each its weights "
            f"as a coordinate and pass that name, or pass {NOISE!r}."
        )
    return weights


def weighted_design(
    formula: str, table: pd.DataFrame, weights: np.ndarray | None, known: Coding | None = None
) -> Design:
    """`build_design`, with any weights. A trial of weight zero is left out before anything is learnt from it."""
    if weights is None:
        return build_design(formula, table, known)
    kept = np.flatnonzero(weights)
    design = build_design(formula, table.iloc[kept].reset_index(drop=True), known)
    rows, coding = kept[design.rows], replace(design.coding, n_trials=len(table))
    identity = fingerprint({design.fingerprint: rows, "weights": weights[rows]})
    return replace(design, coding=coding, rows=rows, fingerprint=identity, weights=weights[rows])


def _in_order(weights: xr.DataArray, data: xr.DataArray, dim: str) -> xr.DataArray:
    """Match by label where both have labels, and otherwise by position."""
    if dim not in weights.indexes or dim not in data.indexes or weights.indexes[dim].equals(data.indexes[dim]):
        return weights
    given, wanted = weights.indexes[dim], data.indexes[dim]
    if not given.is_unique or not wanted.isin(given).all():
        raise ValueError(f"The labels of weights= along {dim!r} do not match the data's. Give it each of theirs once.")
    return weights.isel({dim: given.get_indexer(wanted)})
