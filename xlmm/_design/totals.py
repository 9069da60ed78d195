"""The attempts behind binomial counts: from what users pass, to a fit's variable, to each tile's matrix."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xlmm._parallel.graph import Parts
from xlmm._parallel.tiles import Tiles

TOTALS = "binomial_totals"  # the fit's variable
_TRIAL = "binomial_trial"  # its own trial dimension, so that the fit has none of the data's
_FORMS = (
    "Pass a number, a coordinate's name, an array with a value per trial, or a DataArray over the data's dimensions."
)


def as_totals(totals: Any, data: xr.DataArray, dim: Hashable) -> xr.Variable | None:
    """The totals over some of the data's dimensions. Their values are checked with the counts."""
    if totals is None:
        return None
    if isinstance(totals, str):
        if totals not in data.coords:
            raise ValueError(
                f"totals={totals!r} is not a coordinate of the data; those are {list(data.coords)}. {_FORMS}"
            )
        totals = data.coords[totals]
    if isinstance(totals, xr.DataArray):
        variable = _aligned(totals, data).variable
    else:
        values = totals if hasattr(totals, "chunks") else np.asarray(totals)
        dims = {data.shape: data.dims, (data.sizes[dim],): (dim,), (): ()}.get(values.shape)
        if dims is None:
            raise ValueError(f"totals= has shape {values.shape}, but the data have sizes {dict(data.sizes)}. {_FORMS}")
        variable = xr.Variable(dims, values)
    if variable.dtype.kind not in "biuf":
        raise ValueError(f"totals= has dtype {variable.dtype}, and must hold whole numbers. {_FORMS}")
    lazy = data.chunks is not None and variable.chunks is not None and bool(set(variable.dims) - {dim})
    # A copy, so that the fit does not change with the user's array.
    return xr.Variable(variable.dims, variable.data if lazy else np.array(variable.values))


def stored(totals: xr.Variable | None, dim: Hashable) -> dict[str, xr.Variable]:
    """What a fit keeps of the totals, so that resampling needs only the data and the fit."""
    if totals is None:
        return {}
    return {TOTALS: xr.Variable([_TRIAL if d == dim else d for d in totals.dims], totals.data)}


def restored(fit: xr.Dataset) -> xr.Variable | None:
    """The totals that a fit was given."""
    if not fit.attrs.get("has_totals"):
        return None
    if TOTALS not in fit:
        raise ValueError(f"This fit of binomial counts has lost its variable {TOTALS!r}. Pass it whole.")
    totals = fit[TOTALS].variable
    return xr.Variable([fit.attrs["trial_dim"] if d == _TRIAL else d for d in totals.dims], totals.data)


def tile_totals(totals: xr.Variable | None, data: xr.DataArray, dim: Hashable, tiles: Tiles) -> Parts:
    """For each tile None, or a (trial, feature) matrix, or a single column if all features share it."""
    if totals is None:
        return Parts.held(None)
    if set(totals.dims) <= {dim}:
        return Parts.held(np.broadcast_to(totals.values, data.sizes[dim]).astype(float)[:, None])
    whole = totals.set_dims(dict(data.sizes))
    if whole.chunks is not None:
        whole = whole.chunk(dict(zip(tiles.dims, tiles.chunks)))
    return tiles.matrices(xr.DataArray(whole), dim)


def _aligned(totals: xr.DataArray, data: xr.DataArray) -> xr.DataArray:
    """Match by label where both have labels, and otherwise by position."""
    for name in totals.dims:
        if name in totals.indexes and name in data.indexes and not totals.indexes[name].equals(data.indexes[name]):
            if not totals.indexes[name].is_unique or not data.indexes[name].isin(totals.indexes[name]).all():
                raise ValueError(
                    f"The labels of totals= along {name!r} do not match the data's. Give it each of theirs once."
                )
            totals = totals.isel({name: totals.indexes[name].get_indexer(data.indexes[name])})
        if totals.sizes[name] != data.sizes.get(name):
            raise ValueError(f"totals= has sizes {dict(totals.sizes)}, but the data have {dict(data.sizes)}. {_FORMS}")
    return totals
