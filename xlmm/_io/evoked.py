"""Results as MNE objects, for MNE's own figures."""

from copy import deepcopy
from typing import Any

import numpy as np
import xarray as xr

from xlmm._arguments import check_alpha
from xlmm._io.messages import examples, optional
from xlmm._io.source_space import to_estimate
from xlmm._schema.layout import check_kind


def to_mne(
    result: xr.Dataset,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    variable: str = "stat",
    info: Any = None,
    labels: Any = None,
) -> tuple[Any, np.ndarray]:
    """Turn one term of a result into an MNE Evoked or source estimate, and a mask of where it is significant.

    MNE's figures scale values as if they were volts or teslas, so pass them ``scalings=1``.

    Parameters
    ----------
    result : Dataset
        A result over ``channel``, ``time`` or both, and perhaps ``freq``; or over ``source`` and perhaps ``time``.
    term : str, optional
        The term; needed when the result has several.
    alpha : float
        The mask is ``p <= alpha``.
    variable : str
        The map to convert, such as ``"stat"``, ``"tfce"`` or ``"p"``.
    info : mne.Info, optional
        The recording's own info, whose channel order and sensor descriptions are then used. By default
        one is made from the result's channel names, types and positions.
    labels : list of mne.Label, optional
        For label time courses: each label's value is spread over its vertices. By default each is a channel.

    Returns
    -------
    evoked : mne.Evoked, mne.time_frequency.AverageTFR or a source estimate
        The second for a result over ``freq``. A channel without any estimate is marked bad.
    mask : ndarray of bool
        Of the shape of ``evoked.data``.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_subjects=8, n_items=8, seed=1)
    >>> result = eeg.lmm.test("~ condition + (1|subject)", n_resamples=99, seed=1)
    >>> evoked, mask = result.lmm.to_mne("condition")
    >>> evoked.comment, mask.shape == evoked.data.shape
    ('condition', True)
    """
    mne = optional("mne", "to_mne")
    check_kind(result, "result")
    terms = result["term"].values.tolist() if "term" in result.dims else [result["term"].item()]
    if term not in terms and (term is not None or len(terms) > 1):
        raise ValueError(f"Choose one of the result's terms: {examples(terms, 20)} (got {term!r}).")
    maps = [name for name, array in result.data_vars.items() if set(array.dims) == set(result["p"].dims)]
    if variable not in maps:
        raise ValueError(f"variable must be one of {examples(maps, 20)}, not {variable!r}.")
    alpha = check_alpha(alpha)
    term = term or terms[0]
    selected = result[list({variable, "p"})]
    selected = selected.sel(term=term) if "term" in selected.dims else selected
    origin = selected["structure"].attrs.get("from") if "structure" in selected.coords else None
    if origin and (origin != "label" or labels is not None):
        if info is not None or (labels is not None and origin != "label"):
            raise ValueError("info= is for sensors and labels= for label time courses; this result needs neither.")
        selected = _with_dims(selected, ("source", "time"))
        times, rate = _sampling(selected["time"].values)
        return to_estimate(selected[variable], selected["p"].values <= alpha, times[0], 1 / rate, labels)
    if labels is not None:
        raise ValueError("labels= is for a result over label time courses from from_mne, which this is not.")
    if origin:
        selected = (
            selected.drop_vars(list("xyz"), errors="ignore").rename(source="channel").assign_coords(ch_type="misc")
        )
    selected = _in_mne_order(selected, info)
    times, rate = _sampling(selected["time"].values)
    info = _info(selected, rate, info)
    values = selected[variable].values.astype(float)
    info["bads"] = [name for name, row in zip(info.ch_names, values) if np.isnan(row).all()]
    if "freq" in selected.dims:
        converted = mne.time_frequency.AverageTFRArray(info, values, times, selected["freq"].values, comment=term)
    else:
        converted = mne.EvokedArray(values, info, comment=term, verbose="error").shift_time(times[0], relative=False)
    return converted, selected["p"].values <= alpha


def _in_mne_order(maps: xr.Dataset, info: Any) -> xr.Dataset:
    maps = maps.rename(frequency="freq") if "frequency" in maps.dims and "freq" not in maps.dims else maps
    maps = _with_dims(maps, ("channel", "freq", "time"))
    if info is not None:
        if absent := [name for name in maps["channel"].values if name not in info.ch_names]:
            raise ValueError(f"info lacks the result's channels {examples(absent)}. Pass one that has them all.")
        maps = maps.sel(channel=[name for name in info.ch_names if name in maps.indexes["channel"]])
    return maps


def _with_dims(maps: xr.Dataset, allowed: tuple[str, ...]) -> xr.Dataset:
    """With the first of these dimensions first, and time last."""
    if others := [dim for dim in maps.dims if dim not in allowed]:
        raise ValueError(f"MNE has no place for the dimension {examples(others)}. Select one value with .sel first.")
    for dim, default in ((allowed[0], "signal"), ("time", 0.0)):
        if dim not in maps.dims:
            maps = maps.expand_dims(dim) if dim in maps.coords else maps.expand_dims({dim: [default]})
    return maps.sortby("time").transpose(allowed[0], ..., "time")


def _sampling(times: np.ndarray) -> tuple[np.ndarray, float]:
    times = times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times.astype(float)
    step = (times[-1] - times[0]) / (times.size - 1) if times.size > 1 else 1.0
    if not np.allclose(np.diff(times), step, rtol=0.05):
        raise ValueError("MNE needs evenly spaced times, and the result's are not. Select an even stretch.")
    return times, 1 / step


def _info(maps: xr.Dataset, rate: float, template: Any) -> Any:
    """A new Info at the result's sampling rate, which may not be the recording's."""
    mne = optional("mne", "to_mne")
    names = [str(name) for name in maps["channel"].values]
    types = np.broadcast_to(maps["ch_type"].values if "ch_type" in maps.coords else "eeg", len(names))
    info = mne.create_info(names, rate, [str(kind) for kind in types])
    if template is not None:
        for name, channel in zip(names, info["chs"]):
            channel.update(deepcopy(template["chs"][template.ch_names.index(name)]))
        info["dev_head_t"] = template["dev_head_t"]
    elif all(name in maps.coords for name in "xyz"):
        places = np.column_stack([np.broadcast_to(maps[name], len(names)) for name in "xyz"])
        for channel, place in zip(info["chs"], places):
            channel["loc"][:3] = place
        electrodes = {n: p for n, p, kind in zip(names, places, types) if kind == "eeg" and np.isfinite(p).all()}
        if electrodes and set(types) == {"eeg"}:
            info.set_montage(mne.channels.make_dig_montage(electrodes, coord_frame="head"), on_missing="ignore")
    return info
