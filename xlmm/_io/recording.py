"""The labelled array that every reader returns, and the checks that it must pass."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.table import along_trials
from xlmm._io.messages import examples
from xlmm._io.names import plain, subject_column
from xlmm._io.units import spell
from xlmm._schema.storable import categories, former_names, storable_name, stored_column
from xlmm._warnings import warn

AXIS_UNITS = {"time": "s", "freq": "Hz"}


def recording(
    values: np.ndarray,
    channels: Sequence[str],
    axes: Mapping[str, np.ndarray],
    trials: pd.DataFrame,
    *,
    types: Sequence[str],
    units: Sequence[str],
    positions: np.ndarray | None,
) -> xr.DataArray:
    """Label `values`, which lie over (trial, channel, *axes). Positions are in metres."""
    coords: dict[str, Any] = {"trial": np.arange(len(values)), "channel": np.array(channels, dtype=object)}
    for dim, axis in axes.items():
        coords[dim] = (dim, np.asarray(axis, dtype=float), {"units": AXIS_UNITS[dim]})
    coords["ch_type"] = ("channel", np.array(types, dtype=object))
    if positions is not None and np.isfinite(positions).any():
        coords |= {name: ("channel", column, {"units": "m"}) for name, column in zip("xyz", positions.T)}
    data = xr.DataArray(values, coords, ("trial", "channel", *axes), name="signal")
    return with_trials(with_units(data, units), trials)


def channel_units(data: xr.DataArray) -> list[str]:
    """The unit of each channel; of the whole array if it has no channels."""
    if "ch_unit" in data.coords:
        return [spell(unit) for unit in np.atleast_1d(data["ch_unit"].values)]
    return [spell(data.attrs.get("units"))] * data.sizes.get("channel", 1)


def with_units(data: xr.DataArray, units: Sequence[str]) -> xr.DataArray:
    units = [spell(unit) for unit in units]
    data = data.drop_vars("ch_unit", errors="ignore").copy(deep=False)
    data.attrs.pop("units", None)
    if len(set(units)) > 1:
        return data.assign_coords(ch_unit=("channel", np.array(units, dtype=object)))
    return data.assign_attrs(units=units[0]) if units[0] else data


def trial_table(data: xr.DataArray) -> pd.DataFrame:
    along = {name: c for name, c in data.coords.variables.items() if c.dims == ("trial",) and name != "trial"}
    columns = {name: c.to_index() if (levels := categories(c)) is None else levels for name, c in along.items()}
    # Under its first name, a column that had to be renamed still meets the same column of other files and tables.
    renamed = {new: old for old, new in former_names(along).items()}
    columns = {renamed.get(name, name): column for name, column in columns.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(data.sizes["trial"]))


def with_trials(data: xr.DataArray, trials: pd.DataFrame) -> xr.DataArray:
    """Add a table's columns as coordinates along `trial`, renaming those whose name the array uses."""
    taken = {
        "trial",
        *data.dims,
        *(name for name, c in data.coords.items() if c.dims not in ((), ("trial",))),
    }
    coords = {}
    for name, column in trials.items():
        new = storable_name(str(name))
        while new in taken or (new != str(name) and new in trials):
            new = "trial_number" if new == "trial" else f"trial_{new}"
        if str(name) in taken and name != "trial":
            warn(f"The trials' column {name!r} is called {new!r}, as the signal has a coordinate {name!r}.")
        elif storable_name(str(name)) != name:
            warn(f"The trials' column {name!r} is called {new!r}, as xarray cannot hold or save its name.")
        values, attrs = stored_column(column)
        coords[new] = ("trial", values, attrs | ({} if storable_name(str(name)) == name else {"long_name": str(name)}))
        taken.add(new)
    return data.assign_coords(coords)


def with_labels(data: xr.DataArray, labels: Mapping[Any, Any]) -> xr.DataArray:
    """Give every trial these labels."""
    return with_trials(data, pd.DataFrame(dict(labels), index=range(data.sizes["trial"]), dtype=object))


def with_subject(data: xr.DataArray) -> xr.DataArray:
    """Let `subject` stand for a column such as `participant_id`."""
    name = subject_column(along_trials(data, "trial"))
    return data if name in (None, "subject") else data.assign_coords(subject=data[name].variable)


def with_condition(data: xr.DataArray) -> xr.DataArray:
    """Let `condition` stand for the event, as it does in MNE, unless the user has a column of that name."""
    if "event" not in data.coords or "condition" in map(plain, data.coords):
        return data
    return data.assign_coords(condition=data["event"].variable)


def in_window(times: np.ndarray, tmin: float | None, tmax: float | None, source: str) -> np.ndarray:
    """Which times lie from `tmin` to `tmax`, both included."""
    low, high = -np.inf if tmin is None else tmin, np.inf if tmax is None else tmax
    kept = (times >= low - 1e-6) & (times <= high + 1e-6)
    if times.size and not kept.any():
        raise ValueError(
            f"{source} has no times from {low:g} to {high:g} s; it runs from {times[0]:g} to {times[-1]:g}."
        )
    return kept


def check(data: xr.DataArray, source: str) -> xr.DataArray:
    if "trial" not in data.dims:
        raise ValueError(
            f"{source} has no 'trial' dimension, only {examples(data.dims) or 'one value'}. Rename the "
            "dimension of single trials, as in data.rename(epoch='trial'), and save it again."
        )
    if empty := [dim for dim, size in data.sizes.items() if size == 0]:
        raise ValueError(f"{source} is empty: it has no {empty[0]}s. Leave it out, or export it again.")
    if data.dtype.kind not in "fiub":
        remedy = "Take the power, abs(x) ** 2." if data.dtype.kind == "c" else "A signal must be numbers."
        raise ValueError(f"{source} holds values of type {data.dtype}. {remedy}")
    for dim, index in data.indexes.items():
        if dim != "trial" and index.has_duplicates:
            repeated = [name for name, count in Counter(index).items() if count > 1]
            raise ValueError(f"{source} has duplicate {dim} names: {examples(repeated)}. Rename or drop them.")
    if data.chunks is None and (infinite := np.isinf(data.values)).any():
        first = data[np.unravel_index(infinite.argmax(), data.shape)]
        place = ", ".join(f"{dim} {first[dim].item()}" for dim in data.dims if dim in first.coords)
        raise ValueError(
            f"{source} has {infinite.sum()} infinite values{place and f', the first at {place}'}. Correct "
            "them, or make them NaN, which means missing."
        )
    return data
