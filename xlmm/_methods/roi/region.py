"""From a user's search ranges and window widths to positions along each dimension."""

from collections.abc import Mapping
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._warnings import warn

Region = dict[str, np.ndarray]


def axis_values(data: xr.DataArray, dim: str) -> np.ndarray | None:
    """The coordinate as floats (seconds, if time-like), or None if its labels have no order."""
    values = data[dim].values
    if values.dtype.kind in "mM":
        return (values - values.dtype.type(0, "s")) / np.timedelta64(1, "s")
    return values.astype(float) if values.dtype.kind in "iuf" else None


def by_dimension(data: xr.DataArray, dims: list[str], given: Any, name: str) -> dict[str, Any]:
    """`search` or `window` as a mapping; a bare value belongs to the only numeric dimension."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        ordered = [d for d in dims if axis_values(data, d) is not None]
        if len(ordered) != 1:
            raise ValueError(f"{name}={given!r} names no dimension. Pass a mapping with keys from {dims}.")
        return {ordered[0]: given}
    if unknown := [d for d in given if d not in dims]:
        raise ValueError(f"{name} names {unknown}, but the feature dimensions are {dims}.")
    return dict(given)


def search_region(data: xr.DataArray, dims: list[str], search: dict[str, Any]) -> Region:
    """The positions to search along each dimension, numeric ones in rising order."""
    region = {}
    for dim in dims:
        axis = axis_values(data, dim)
        wanted = search.get(dim, slice(None))
        index = _labels(data, dim, wanted) if axis is None else _numbers(axis, dim, wanted)
        if index.size == 0:
            values = data[dim].values
            held = f"runs from {values[0]} to {values[-1]}" if values.size else "is empty"
            raise ValueError(f"The search range {wanted!r} holds no sample: {dim!r} {held}.")
        region[dim] = index
    return region


def window_region(data: xr.DataArray, place: dict[str, int], window: dict[str, Any]) -> Region:
    """The positions to average around the peak at `place`. A window may pass the search range's ends."""
    region = {dim: np.array([index]) for dim, index in place.items()}
    for dim, width in window.items():
        axis = axis_values(data, dim)
        before, after = _reach(dim, width, symmetric=axis is None)
        if axis is None:
            region[dim] = _nearby(data, dim, place[dim], after)
            continue
        low, high = axis[place[dim]] + before, axis[place[dim]] + after
        region[dim] = _between(axis, low, high)
        if region[dim].size == 0:
            raise ValueError(f"The window {width!r} holds no sample of {dim!r}. Make it wider.")
        if low <= axis.min() - _step(axis) or high >= axis.max() + _step(axis):
            warn(
                f"The window along {dim!r}, {low:g} to {high:g}, is cut short by the end of the data. "
                "Its width is in the coordinate's unit (seconds, for time), not in samples."
            )
    return region


def _number(value: Any, dim: str) -> float:
    if isinstance(value, timedelta | np.timedelta64):
        return pd.Timedelta(value).total_seconds()
    if isinstance(value, pd.Timestamp | np.datetime64):
        return pd.Timestamp(value).timestamp()
    if not isinstance(value, Real) or isinstance(value, bool) or np.isnan(float(value)):
        raise ValueError(f"Expected a number along {dim!r}, and got {value!r}.")
    return float(value)


def _step(axis: np.ndarray) -> float:
    gaps = np.diff(np.unique(axis))
    return float(gaps.min()) if gaps.size else 1.0


def _between(axis: np.ndarray, low: float, high: float) -> np.ndarray:
    slack = 1e-3 * _step(axis)  # a sample at 0.30000000000000004 lies in a range that ends at 0.3
    index = np.flatnonzero((axis >= low - slack) & (axis <= high + slack))
    return index[np.argsort(axis[index], kind="stable")]


def _numbers(axis: np.ndarray, dim: str, wanted: Any) -> np.ndarray:
    if isinstance(wanted, slice):
        if wanted.step is not None:
            raise ValueError(f"The search range {wanted!r} along {dim!r} has a step. Give its two ends only.")
        wanted = (wanted.start, wanted.stop)
    if isinstance(wanted, tuple | list) and len(wanted) == 2:
        low = -np.inf if wanted[0] is None else _number(wanted[0], dim)
        high = np.inf if wanted[1] is None else _number(wanted[1], dim)
        return _between(axis, min(low, high), max(low, high))
    chosen = np.zeros(axis.size, bool)
    for value in np.atleast_1d(wanted):
        hit = _between(axis, _number(value, dim), _number(value, dim))
        if hit.size == 0:
            raise ValueError(f"{dim!r} has no sample at {value}. Search a range, as in (start, end).")
        chosen[hit] = True
    index = np.flatnonzero(chosen)
    return index[np.argsort(axis[index], kind="stable")]


def _labels(data: xr.DataArray, dim: str, wanted: Any) -> np.ndarray:
    labels = data[dim].values
    if isinstance(wanted, slice):
        if wanted != slice(None):
            raise ValueError(f"The labels of {dim!r} have no order, so {wanted!r} is no range. List them.")
        return np.arange(labels.size)
    names: list[Any] = [wanted] if np.isscalar(wanted) else list(wanted)
    if unknown := [name for name in names if name not in labels]:
        raise ValueError(f"{dim!r} has no {unknown}. Its labels begin {labels[:8].tolist()}.")
    return np.flatnonzero(np.isin(labels, names))


def _reach(dim: str, width: Any, symmetric: bool) -> tuple[float, float]:
    if isinstance(width, tuple | list) and len(width) == 2 and not symmetric:
        before, after = _number(width[0], dim), _number(width[1], dim)
    else:
        after = _number(width, dim) / 2
        before = -after
    if before > after:
        raise ValueError(f"The window along {dim!r} is {width!r}. Give a width of 0 or more, or (before, after).")
    return before, after


def _nearby(data: xr.DataArray, dim: str, centre: int, radius: float) -> np.ndarray:
    names = [name for name in "xyz" if name in data.coords and data[name].dims == (dim,)]
    positions = np.array([data[name].values for name in names], float).T
    if len(names) < 2 or np.isnan(positions[centre]).any():
        raise ValueError(
            f"A window along {dim!r} is a diameter, but {data[dim].values[centre]!r} has no x, y, z. "
            f"To pool a fixed set, average it first: data.sel({dim}=[...]).mean({dim!r})."
        )
    near = np.linalg.norm(positions - positions[centre], axis=1) <= radius
    for name in ("ch_type", "ch_unit"):
        if name in data.coords and data[name].dims == (dim,):
            near &= data[name].values == data[name].values[centre]
    return np.flatnonzero(near)
