"""A peak of the global field power: the moment at which the channels of an average differ most."""

from typing import Any

import numpy as np
import xarray as xr

from xlmm._methods.roi.region import Region, axis_values, search_region


def channel_dimension(data: xr.DataArray, dims: list[str]) -> str:
    """The dimension over which the field lies."""
    labelled = ["channel"] if "channel" in dims else [d for d in dims if axis_values(data, d) is None]
    if len(labelled) != 1 or len(dims) < 2:
        raise ValueError(
            f"peak='gfp' needs a dimension 'channel' and another to search, but the features are {dims}. Rename "
            "one, or use peak='abs'."
        )
    return labelled[0]


def field(data: xr.DataArray, wave: np.ndarray, searched: Region, across: str) -> np.ndarray:
    """The searched `wave` less its mean over channels, which removes any reference. MEG has none, and is kept."""
    kinds = data.coords.get("ch_type")
    if kinds is not None and kinds.isel(searched, missing_dims="ignore").isin(["mag", "grad"]).all():
        return wave
    return wave - _over_channels(wave, list(searched).index(across))


def field_power(values: np.ndarray, axis: int) -> np.ndarray:
    """The root mean square of a `field` over its channels, which stay as an axis of length one."""
    return np.sqrt(_over_channels(values**2, axis))


def pooled_channels(data: xr.DataArray, searched: Region, across: str, channels: Any) -> np.ndarray:
    """The positions of the channels that are to be averaged at the peak."""
    chosen = search_region(data, [across], {across: channels})[across]
    if outside := data[across].values[np.setdiff1d(chosen, searched[across])].tolist():
        raise ValueError(f"channels names {outside}, which the search leaves out of the field. Add them to it.")
    return chosen


def strongest(values: np.ndarray, axis: int, allowed: np.ndarray) -> tuple[int, ...]:
    """The index of the field power's peak in a `field`, at the `allowed` channel that adds most to it."""
    power = field_power(values, axis)
    if np.isnan(power).all():
        raise ValueError("Global field power needs two channels or more with values. Search more of them.")
    top = [int(i) for i in np.unravel_index(np.nanargmax(power), power.shape)]
    at_peak = np.moveaxis(values, axis, -1)[tuple(top[:axis] + top[axis + 1 :])]
    sizes = np.where(allowed, np.abs(at_peak), np.nan)
    if np.isnan(sizes).all():
        raise ValueError("Those channels have no values at the peak of the global field power. Name others.")
    top[axis] = int(np.nanargmax(sizes))
    return tuple(top)


def _over_channels(values: np.ndarray, axis: int) -> np.ndarray:
    counts = np.sum(~np.isnan(values), axis=axis, keepdims=True)
    return np.nansum(values, axis=axis, keepdims=True) / np.where(counts > 1, counts, np.nan)
