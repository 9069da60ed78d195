"""Several recordings as one array: channels by name, one unit, one time axis."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._adjacency.labels import sensor_key
from xlmm._io.columns import label
from xlmm._io.messages import examples
from xlmm._io.recording import channel_units, trial_table, with_trials, with_units
from xlmm._io.source_space import MORPH
from xlmm._io.units import in_base
from xlmm._warnings import ValidityWarning, warn

# Recordings in one unit differ far less in size than this, and the nearest other unit differs more.
_SUSPECT_RATIO = 200
_REMEDIES: dict[Hashable, str] = {
    "time": "Resample them to one rate, and crop them to one window (tmin= and tmax=).",
    "source": MORPH,
}


class Part(NamedTuple):
    source: str
    data: xr.DataArray


def combine(parts: list[Part]) -> xr.DataArray:
    """Stack the parts along `trial`. The list is emptied on the way, so the data are not held twice."""
    if len(parts) == 1 and "ch_unit" not in parts[0].data.coords:
        return parts.pop().data
    dims = ("trial", *(dim for dim in parts[0].data.dims if dim != "trial"))
    for part in parts[1:]:
        _check_axes(parts[0], part)
    by_channel = "channel" in dims
    inner = ("trial", *["channel"] * by_channel, *(dim for dim in dims[1:] if dim != "channel"))
    channels, places = aligned_channels(parts) if by_channel else ({}, [np.zeros(1, dtype=int)] * len(parts))
    units, factors = _units(parts, places, channels.get("channel", (None, ["the signal"]))[1])
    trials = _trials(parts)
    first = parts[0].data
    coords = {name: c.variable for name, c in first.coords.items() if c.dims and set(c.dims) <= set(inner[1:])}
    coords = {name: c for name, c in coords.items() if "channel" not in c.dims} | channels
    shape = (len(trials), len(units), *(first.sizes[dim] for dim in inner[1 + by_channel :]))
    values = np.empty(shape, dtype=np.result_type(np.float32, *(part.data.dtype for part in parts)))
    name, start, sizes = first.name, 0, {}
    for place, factor in zip(places, factors):
        source, data = parts.pop(0)
        block = values[start : start + data.sizes["trial"]]
        block[:] = np.nan
        signal = data.transpose(*inner).values.reshape(len(block), len(place), *shape[2:])
        block[:, place] = signal if np.all(factor == 1) else signal * factor.reshape(-1, *[1] * (len(shape) - 2))
        sizes[source] = _typical_size(block)
        start += len(block)
    _warn_of_sizes(pd.DataFrame(sizes))
    whole = xr.DataArray(values if by_channel else values[:, 0], coords, inner, name=name)
    whole = whole.assign_coords(trial=np.arange(len(trials))).transpose(*dims)
    return with_trials(with_units(whole, units), trials)


def _check_axes(first: Part, other: Part) -> None:
    if set(first.data.dims) != set(other.data.dims):
        raise ValueError(
            f"{other.source} has the dimensions {other.data.dims}, but {first.source} has "
            f"{first.data.dims}. Only data of one kind can be joined."
        )
    for dim in set(first.data.dims) - {"trial", "channel"}:
        axes = [(part.source, part.data[dim].values) for part in (first, other)]
        check_axis(dim, axes[0], axes[1], remedy=_REMEDIES.get(dim, "Give all the same values."))
    brains = [part.data["structure"].attrs.get("anatomy") for part in (first, other) if "structure" in part.data.coords]
    if len(set(filter(None, brains))) > 1:
        raise ValueError(f"{first.source} and {other.source} are on the brains of {examples(brains)}. {MORPH}")


def check_axis(dim: Hashable, first: tuple[str, np.ndarray], other: tuple[str, np.ndarray], remedy: str) -> None:
    """Refuse two axes, each given with where it comes from, unless they are the same."""
    a, b = first[1], other[1]
    if a.dtype.kind in "fiu" and b.dtype.kind in "fiu" and a.shape == b.shape:
        step = np.abs(np.diff(a)).min() if a.size > 1 else 1e-4
        same = np.allclose(a, b, rtol=0, atol=0.02 * step)
    else:
        same = np.array_equal(a, b)
    if not same:
        raise ValueError(
            f"The {dim} axes differ: {first[0]} has {_describe(a, dim)}, but {other[0]} has {_describe(b, dim)}. "
            f"{remedy}"
        )


def _describe(axis: np.ndarray, dim: Hashable) -> str:
    if axis.dtype.kind not in "fiu" or axis.size < 2:
        return examples(axis)
    rate = f" at {(axis.size - 1) / (axis[-1] - axis[0]):.6g} Hz" if dim == "time" else ""
    return f"{axis.size} values from {axis[0]:.6g} to {axis[-1]:.6g}{rate}"


def aligned_channels(parts: list[Part]) -> tuple[dict[Hashable, Any], list[np.ndarray]]:
    """The coordinates of all channels together, and where each part's channels lie among them."""
    names = [list(part.data["channel"].values) for part in parts]
    if all(len(set(map(sensor_key, labels))) == len(labels) for labels in names):
        spelling: dict[str, Any] = {}
        names = [[spelling.setdefault(sensor_key(name), name) for name in labels] for labels in names]
    every = pd.Index(list(dict.fromkeys(name for labels in names for name in labels)))
    if absent := [name for name in every if not all(name in labels for labels in names)]:
        lacking = [part.source for part, labels in zip(parts, names) if len(labels) < len(every)]
        warn(
            f"{len(absent)} of {len(every)} channels are absent from some recordings and are NaN there: "
            f"{examples(absent, 8)} (in {examples(lacking, 3)})."
        )
    tables = [
        pd.DataFrame({n: c.values for n, c in part.data.coords.items() if c.dims == ("channel",)}, index=labels)
        for part, labels in zip(parts, names)
    ]
    table = pd.concat(tables).drop(columns=["channel", "ch_unit"], errors="ignore")
    attrs = {name: coord.attrs for part in parts[::-1] for name, coord in part.data.coords.items()}
    coords: dict[Hashable, Any] = {"channel": ("channel", every.to_numpy(), attrs.get("channel"))}
    for name, column in table.items():
        grouped = column.groupby(level=0)
        if name in ("x", "y", "z"):
            coords[name] = ("channel", grouped.mean().reindex(every).to_numpy(), {"units": "m"})
        else:
            coords[name] = ("channel", grouped.first().reindex(every).to_numpy(), attrs[name])
    return coords, [every.get_indexer(labels) for labels in names]


def _units(parts: list[Part], places: list[np.ndarray], channels: Any) -> tuple[list[str], list[np.ndarray]]:
    """Each channel's unit, and each part's factors to it. Of uV, mV and V, the first one met is kept."""
    kept: dict[str, str] = {}
    seen: dict[int, tuple[str, str]] = {}
    factors = []
    for part, place in zip(parts, places):
        to_target = []
        for index, unit in zip(place, channel_units(part.data)):
            base, factor = in_base(unit)
            target = kept.setdefault(base, unit)
            earlier, source = seen.setdefault(index, (target, part.source))
            if earlier != target:
                remedy = "Convert one of them." if unit and earlier else "Give the missing unit as units=."
                raise ValueError(
                    f"The units of {channels[index]} differ: {earlier or 'not stated'} in {source}, but "
                    f"{unit or 'not stated'} in {part.source}. {remedy}"
                )
            to_target.append(factor / in_base(target)[1])
        factors.append(np.array(to_target))
    return [seen[index][0] for index in range(len(seen))], factors


def _typical_size(block: np.ndarray) -> pd.Series:
    """Each channel's median distance from its mean over trials, from a sample of the features."""
    flat = block.reshape(*block.shape[:2], -1)
    sample = flat[:50, :, :: max(1, flat.shape[2] // 20)].astype(float)
    deviations = np.abs(sample - sample.mean(axis=0)).transpose(0, 2, 1).reshape(-1, block.shape[1])
    return pd.DataFrame(deviations).median().replace(0, np.nan)


def _warn_of_sizes(sizes: pd.DataFrame) -> None:
    relative = sizes.div(sizes.median(axis=1), axis=0).median().dropna()
    if len(relative) > 1 and (ratio := relative.max() / relative.min()) > _SUSPECT_RATIO:
        warn(
            f"The values of {relative.idxmax()} are about {ratio:.2g} times those of {relative.idxmin()}. "
            "One is probably in other units than it states; convert it before testing.",
            ValidityWarning,
        )


def stack_tables(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate rows. A column that is text in one table is text in all; categories keep their order."""
    tables = [table.copy() for table in tables]
    for name in dict.fromkeys(name for table in tables for name in table):
        owners = [table for table in tables if name in table and table[name].notna().any()]
        if owners and all(isinstance(table[name].dtype, pd.CategoricalDtype) for table in owners):
            lists = sorted((table[name].cat.categories for table in owners), key=len, reverse=True)
            dtype = pd.CategoricalDtype(
                list(dict.fromkeys(level for levels in lists for level in levels)), owners[0][name].cat.ordered
            )
            for table in tables:
                table[name] = pd.Categorical(table[name] if name in table else [None] * len(table), dtype=dtype)
        elif any(table[name].dtype.kind == "O" for table in owners):
            for table in owners:
                table[name] = pd.Series([label(value) for value in table[name]], table.index, object)
    return pd.concat(tables)


def _trials(parts: list[Part]) -> pd.DataFrame:
    tables = [trial_table(part.data) for part in parts]
    trials = stack_tables(tables).reset_index(drop=True)
    if partial := [name for name in trials if not all(name in table for table in tables)]:
        lacking = [part.source for part, table in zip(parts, tables) if table.shape[1] < trials.shape[1]]
        warn(f"The columns {examples(partial)} are absent from {examples(lacking, 3)} and are missing there.")
    return trials
