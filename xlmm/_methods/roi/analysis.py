"""A region of interest on the aggregate grand average from trials (Brooks, Zoumpoulaki and Bowman 2017)."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._arguments import as_list, check_choice
from xlmm._design.subjects import subject_candidates
from xlmm._design.table import along_trials
from xlmm._methods.roi import checks, field_power
from xlmm._methods.roi.checks import Cells
from xlmm._methods.roi.region import Region, axis_values, by_dimension, search_region, window_region
from xlmm._model.prepare import refuse_marginal
from xlmm._schema.storable import categories
from xlmm._warnings import ValidityWarning, warn

SOURCES = {
    "agat": "AGAT",
    "agaga": "average of grand averages (biased under unequal trial counts)",
    "difference": "difference wave (biased)",
}
_RULES = {"max": np.positive, "min": np.negative, "abs": np.abs}
_PEAKS = [*_RULES, "gfp"]
_NAMES = {"gfp": "peak global field power"}
_MOST_CONDITIONS = 32


def roi(
    data: xr.DataArray,
    *,
    peak: str,
    search: Any = None,
    window: Any = None,
    conditions: str | Sequence[str] | None = None,
    unit: str | None = None,
    source: str = "agat",
    dim: str = "trial",
    channels: Any = None,
) -> xr.DataArray:
    """Reduce each trial to one value, at a peak of the average of all trials.

    That average, the AGAT, ignores subjects and conditions, so it can place a region on the very data that
    are then tested. Choose `peak`, `search` and `window` before looking at any difference between conditions.

    Parameters
    ----------
    data : DataArray
        Single trials, with one or more feature dimensions.
    peak : {"max", "min", "abs", "gfp"}
        The AGAT's highest point, its lowest, the one furthest from zero, or the peak of its global field power:
        the SD over the channels searched (for MEG, their root mean square). That peak is a moment, and the region
        lies on the channel that adds most to it, or on `channels`.
    search : mapping, optional
        Where to look, by dimension: ``(start, end)`` or a slice, both ends included, on a numeric dimension;
        a label or a list of them on any. A dimension left out is searched whole.
    window : mapping, optional
        What to average around the peak, by dimension: a full width in the coordinate's unit, or offsets
        ``(before, after)`` such as ``(-0.01, 0.03)``. For channels with positions it is a diameter in metres.
        A dimension left out gives the peak's sample alone. With one numeric dimension, `search` and `window`
        may be given without the mapping.
    conditions : str or list of str, optional
        The coordinate whose levels will be compared, or several, whose combinations are. It is used to check
        the method's assumptions and does not move the region.
    unit : str, optional
        The coordinate that names the subject in those checks; by default the one that is named like one.
    source : {"agat", "agaga", "difference"}
        The waveform searched. The average of the conditions' grand averages and their difference (second
        level minus first) are biased: they serve to show the bias, and always warn.
    dim : str
        The dimension of trials.
    channels : str or list of str, optional
        With ``peak="gfp"``, the channels to average at the peak.

    Returns
    -------
    DataArray
        The mean over the window for each trial, with the trial coordinates, ready for `fit`. Scalar
        coordinates give the peak's place. ``attrs["roi"]`` records the rule, range and window as JSON.

    Warns
    -----
    ValidityWarning
        If the peak lies on the edge of the search range; or if the conditions differ in noise by more than
        1.5 times, their peaks differ in latency or shape, or their difference correlates with the AGAT.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xlmm
    >>> time = np.arange(40) / 100
    >>> trials = np.random.default_rng(0).normal(size=(200, 40)) - 5 * np.exp(-(((time - 0.17) / 0.02) ** 2))
    >>> eeg = xr.DataArray(trials, dims=("trial", "time"), coords={"time": time})
    >>> n170 = eeg.lmm.roi(peak="min", search={"time": (0.12, 0.24)}, window={"time": 0.02})
    >>> n170.shape, float(n170["time"])
    ((200,), 0.17)
    """
    dims = _check_arguments(data, peak, source, conditions, dim)
    cells = None if conditions is None else read_cells(data, conditions, unit, dim)
    widths = by_dimension(data, dims, window, "window")
    searched = search_region(data, dims, by_dimension(data, dims, search, "search"))
    trials = data.transpose(dim, *dims)
    inside = _load(trials, searched)
    _check_one_unit(data, searched)

    wave = source_wave(inside, source, cells)
    if np.isnan(wave).all():
        raise ValueError("Every value in the search range is missing. Search elsewhere.")
    top, sign, pooled = _find_peak(data, searched, wave, peak, channels)
    if set(pooled) & set(widths):
        raise ValueError("channels and a window over channels both say what to average. Give one of them.")
    place = {d: int(searched[d][i]) for d, i in zip(dims, top)}
    averaged = window_region(data, place, widths) | pooled

    messages = [_on_edge(data, searched, place)]
    if source != "agat":
        messages.append(
            f"The region was chosen on the {SOURCES[source]}. Use it to show the bias, not to test an effect."
        )
    elif cells is not None:
        messages += _check_conditions(data, searched, inside, wave, top, sign, cells)
    for message in filter(None, messages):
        warn(message, ValidityWarning)

    out = trials.isel(place).copy(data=_window_mean(_load(trials, averaged)))
    record: dict[str, Any] = {"source": source, "peak": peak, "dim": dim, "conditions": conditions, "unit": unit}
    record |= {"search": _describe(data, searched), "window": _describe(data, averaged)}
    out.attrs = {
        "long_name": f"mean at the {_NAMES.get(peak, peak)} of the {SOURCES[source]}",
        "roi": json.dumps(record),
    }
    units = out["ch_unit"].item() if "ch_unit" in out.coords else data.attrs.get("units")
    if units is not None:
        out.attrs["units"] = units
    out.encoding = {}
    return out.assign_coords({d: i for d, i in place.items() if d not in out.coords})


def _find_peak(
    data: xr.DataArray, searched: Region, wave: np.ndarray, peak: str, channels: Any
) -> tuple[tuple, int, Region]:
    """The peak's index in the searched `wave`, which way it points, and any channels to average there."""
    if peak != "gfp":
        if channels is not None:
            raise ValueError("channels belongs to peak='gfp'. Limit another peak's channels with search=.")
        top = np.unravel_index(np.nanargmax(_RULES[peak](wave)), wave.shape)
        return top, -1 if peak == "min" or (peak == "abs" and wave[top] < 0) else 1, {}
    across = field_power.channel_dimension(data, list(searched))
    pooled = {} if channels is None else {across: field_power.pooled_channels(data, searched, across, channels)}
    field = field_power.field(data, wave, searched, across)
    allowed = np.isin(searched[across], (searched | pooled)[across])
    index = field_power.strongest(field, list(searched).index(across), allowed)
    return index, -1 if field[index] < 0 else 1, pooled


def source_wave(values: np.ndarray, source: str, cells: Cells | None) -> np.ndarray:
    """The waveform on which a peak is sought, from `values` (trial, ...)."""
    if source == "agat" or cells is None:
        return _mean(values)
    sums, counts = checks.cell_sums(values.reshape(len(values), -1), cells.unit, cells)
    grand = _mean(np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)).reshape(-1, *values.shape[1:])
    if source == "agaga":
        return grand.mean(axis=0)
    if len(grand) != 2:
        raise ValueError(f"A difference wave needs two conditions, and {cells.name!r} has {cells.levels}.")
    return grand[1] - grand[0]


def read_cells(data: xr.DataArray, conditions: str | Sequence[str], unit: str | None, dim: str) -> Cells:
    """Code each trial's condition and subject."""
    names = as_list(conditions)
    if not names:
        raise ValueError("conditions is empty. Name a coordinate, or leave it out.")
    codes, labels = zip(*(_factor(data, name, dim) for name in names))
    shape = [len(levels) for levels in labels]
    used, condition = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
    name = ":".join(names)
    if not 2 <= used.size <= _MOST_CONDITIONS or np.bincount(condition).min() < 2:
        raise ValueError(
            f"conditions needs 2 to {_MOST_CONDITIONS} levels of two trials or more, but {name!r} has "
            f"{used.size}, the smallest with {np.bincount(condition).min()}. Bin a continuous predictor."
        )
    levels = [":".join(str(of[i]) for of, i in zip(labels, np.unravel_index(cell, shape))) for cell in used]
    if unit is None:
        unit = next(iter(subject_candidates([], along_trials(data, dim))), None)
    return Cells(name, levels, condition, np.zeros_like(condition) if unit is None else _factor(data, unit, dim)[0])


def _factor(data: xr.DataArray, name: str, dim: str) -> tuple[np.ndarray, Any]:
    if name not in (known := along_trials(data, dim)):
        raise ValueError(f"{name!r} is not a coordinate along {dim!r}. Those are {known}.")
    held = categories(data[name].variable)
    codes, levels = pd.factorize(np.asarray(data[name]) if held is None else held, sort=True)
    if (codes < 0).any():
        raise ValueError(f"{name!r} is missing in {(codes < 0).sum()} trials. Fill it in, or drop those trials.")
    return codes, levels


def _check_arguments(data: xr.DataArray, peak: str, source: str, conditions: Any, dim: str) -> list[str]:
    if not isinstance(data, xr.DataArray):
        raise ValueError(f"roi needs a DataArray of single trials, and got {type(data).__name__}.")
    if dim not in data.dims or data.ndim < 2 or data.sizes[dim] == 0:
        raise ValueError(
            f"roi needs trials along {dim!r} and a dimension to search, but got {dict(data.sizes)}. "
            "Name the dimension of trials with dim=."
        )
    if data.dtype.kind not in "iuf":
        raise ValueError(f"roi needs real numbers, and got {data.dtype}. Take the power or the real part first.")
    refuse_marginal(data)
    check_choice("peak", peak, _PEAKS)
    check_choice("source", source, SOURCES)
    if source != "agat" and conditions is None:
        raise ValueError(f"source={source!r} is made from the conditions' averages. Name them with conditions=.")
    return [str(d) for d in data.dims if d != dim]


def _check_one_unit(data: xr.DataArray, searched: Region) -> None:
    if "ch_unit" in data.coords:
        units = sorted(set(data["ch_unit"].isel(searched, missing_dims="ignore").values.ravel()))
        if len(units) > 1:
            raise ValueError(f"The search range mixes channels in {units}. Search channels of one unit.")


def _load(trials: xr.DataArray, region: Region) -> np.ndarray:
    """Read the region alone, and as a view where its positions are consecutive."""
    index = {d: slice(i[0], i[-1] + 1) if (np.diff(i) == 1).all() else i for d, i in region.items()}
    values = trials.variable.isel(index).values
    if np.isinf(values).any():
        raise ValueError(f"The region holds {np.isinf(values).sum()} infinite values. Mark them as NaN.")
    return values


def _mean(values: np.ndarray) -> np.ndarray:
    """The mean over the first axis in float64, without the missing values."""
    mean = values.mean(axis=0, dtype=float)
    if not np.isnan(mean).any():
        return mean
    counts = (~np.isnan(values)).sum(axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0, dtype=float) / np.maximum(counts, 1), np.nan)


def _window_mean(values: np.ndarray) -> np.ndarray:
    values = values.reshape(len(values), -1)
    missing = np.isnan(values)
    if missing.any():
        empty = missing.all(axis=1).sum()
        warn(
            f"Values are missing in the window: {empty} trials have none and are NaN, and "
            f"{missing.any(axis=1).sum() - empty} are the mean of what they have."
        )
    return _mean(values.T)


def _on_edge(data: xr.DataArray, searched: Region, place: dict[str, int]) -> str | None:
    edges = [
        f"{d} = {data[d].values[place[d]]}"
        for d, index in searched.items()
        if index.size > 1 and place[d] in (index[0], index[-1]) and axis_values(data, d) is not None
    ]
    if not edges:
        return None
    return (
        f"The peak lies on the edge of the search range ({', '.join(edges)}), so it may be the flank of "
        "a peak outside. Look at the AGAT with xlmm.plot.agat before you test anything."
    )


def _check_conditions(
    data: xr.DataArray,
    searched: Region,
    inside: np.ndarray,
    agat: np.ndarray,
    top: tuple,
    sign: int,
    cells: Cells,
) -> list[str | None]:
    centred = (inside - agat).reshape(len(inside), -1)
    messages = [checks.unequal_noise(centred, cells) or checks.leaking_contrast(centred, cells)]
    for k, (d, index) in enumerate(searched.items()):
        axis = axis_values(data, d)
        if axis is not None:
            through_peak = inside[(slice(None), *top[:k], slice(None), *top[k + 1 :])]
            messages.append(checks.unequal_peaks(sign * through_peak.astype(float), axis[index], d, cells))
    return messages


def _describe(data: xr.DataArray, region: Region) -> dict[str, list]:
    """The two ends along a numeric dimension, and the labels along any other."""
    axes = {d: axis_values(data, d) for d in region}
    return {
        d: [str(label) for label in data[d].values[region[d]]] if axis is None else axis[region[d][[0, -1]]].tolist()
        for d, axis in axes.items()
    }
