"""FieldTrip structures with single trials: raw, and timelock or freq with keeptrials."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._adjacency.labels import sensor_key
from xlmm._io import matlab
from xlmm._io.channels import channel_types
from xlmm._io.columns import label, whole
from xlmm._io.messages import examples, parsing
from xlmm._io.recording import in_window, recording
from xlmm._io.units import in_metres, nose_forward, square
from xlmm._warnings import warn

_FIELDS = ("trial", "powspctrm", "individual")
_NOSES = dict.fromkeys(("ctf", "4d", "bti", "eeglab", "yokogawa", "als"), "+X")
_NOSES |= dict.fromkeys(("neuromag", "itab", "mni", "acpc", "spm", "tal", "ras"), "+Y")


def read_fieldtrip(path: Path, variable: str | None, window: tuple[float | None, float | None]) -> xr.DataArray:
    struct = _choose(matlab.load(path, "a FieldTrip file"), variable, path)
    names = [str(label(name)).strip() for name in matlab.as_list(struct["label"])]
    field = next(name for name in _FIELDS if name in struct)
    order = matlab.scalar(struct.get(f"{field}dimord")) or matlab.scalar(struct.get("dimord"))
    # Reading loses the difference between a cell of one trial and a matrix, but not the number of dimensions.
    matrix = isinstance(struct[field], np.ndarray) and struct[field].dtype != object
    if matrix and (order or field != "trial" or struct[field].size > len(names) * np.size(struct.get("time", ()))):
        values, axes = _stacked(struct, field, order, len(names), path)
    else:
        values, axes = _raw(struct, names, window, path)
    # elec states volts whatever the data are in, so only the other units count.
    units = _by_channel([struct, struct.get("hdr"), struct.get("grad")], "chanunit", names)
    units = [unit or "" for unit in units]
    stated = _by_channel([struct, *(struct.get(name) for name in ("grad", "elec", "opto", "hdr"))], "chantype", names)
    types = channel_types(names, stated, units)
    if "freq" in axes:
        units = [square(unit) for unit in units]
    trials = _trials(struct.get("trialinfo"), len(values), path)
    if str(order).startswith("subj_") or field == "individual":
        trials["subject"] = [str(i + 1) for i in trials.index]
    return recording(values, names, axes, trials, types=types, units=units, positions=_positions(struct, names))


def _choose(content: dict[str, Any], variable: str | None, path: Path) -> dict[str, Any]:
    found = [
        name
        for name, value in content.items()
        if isinstance(value, dict) and "label" in value and any(field in value for field in _FIELDS)
    ]
    held = {field for value in content.values() if isinstance(value, dict) and "label" in value for field in value}
    if not found and "fourierspctrm" in held:
        raise ValueError(f"{path} holds complex spectra. Take the power (ft_freqdescriptives, keeptrials = 'yes').")
    if not found and "avg" in held:
        raise ValueError(f"{path} is an average, not single trials. Use keeptrials = 'yes'.")
    if not found:
        raise ValueError(
            f"{path} holds no FieldTrip epochs (a structure with label, trial and time); its variables are "
            f"{examples(content) or 'none'}. Save the output of ft_preprocessing, or use keeptrials = 'yes'."
        )
    if variable not in found and (variable is not None or len(found) > 1):
        raise ValueError(f"{path} has epochs in the variables {examples(found)}. Choose one with variable=.")
    struct = content[variable or found[0]]
    if isinstance(next(iter(matlab.as_list(struct["label"])), ""), list):
        raise ValueError(f"{path} holds an array of FieldTrip structures. Save each in a file of its own.")
    return struct


def _raw(
    struct: dict[str, Any], names: list[str], window: tuple[float | None, float | None], path: Path
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    trials, times = struct["trial"], struct.get("time")
    if isinstance(times, np.ndarray) and times.ndim == 1 and times.dtype != object:
        raise ValueError(f"{path} is one continuous segment. Cut it into trials first (ft_redefinetrial).")
    with parsing(path, "a FieldTrip file"):
        times = [np.atleast_1d(np.asarray(axis, dtype=float)) for axis in matlab.as_list(times)]
        trials = [np.reshape(one, (len(names), axis.size)) for one, axis in zip(trials, times, strict=True)]
    # Trials of different lengths can be read where they overlap.
    kept = [in_window(axis, *window, str(path)) for axis in times]
    trials, times = (
        [one[:, inside] for one, inside in zip(trials, kept)],
        [one[inside] for one, inside in zip(times, kept)],
    )
    step = np.diff(times[0]).min() if times[0].size > 1 else 1e-4
    for i, axis in enumerate(times):
        if axis.shape != times[0].shape or not np.allclose(axis, times[0], rtol=0, atol=0.02 * step):
            raise ValueError(
                f"The trials of {path} share no time axis: trial 1 runs from {times[0][0]:g} to "
                f"{times[0][-1]:g} s and trial {i + 1} from {axis[0]:g} to {axis[-1]:g} s. Crop them to one window "
                "(tmin= and tmax=), or align them (ft_redefinetrial)."
            )
    return np.stack(trials), {"time": times[0]}


def _stacked(
    struct: dict[str, Any], field: str, stated: str | None, n_channels: int, path: Path
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A matrix of all trials. Without a dimord its axes are in FieldTrip's usual order."""
    values, usual = struct[field], ["rpt", "chan", *(dim for dim in ("freq", "time") if dim in struct)]
    order = str(stated).replace("subj", "rpt").split("_") if stated else usual
    if field != "powspctrm" and order == ["chan", "time"]:  # older versions describe only the average
        order = ["rpt", *order]
    if sorted(order) not in [sorted(["rpt", "chan", *rest]) for rest in ([], ["freq"], ["time"], ["freq", "time"])]:
        raise ValueError(f"{path} has dimord {stated!r}, not single trials. Use keeptrials = 'yes'.")
    with parsing(path, "a FieldTrip file"):
        axes: dict[str, np.ndarray] = {dim: np.atleast_1d(struct[dim]) for dim in ("freq", "time") if dim in order}
        sizes = {"chan": n_channels} | {dim: axis.size for dim, axis in axes.items()}
        sizes["rpt"] = values.size // int(np.prod(list(sizes.values())))
    shape = [sizes[dim] for dim in order]
    if [n for n in shape if n != 1] != [n for n in values.shape if n != 1]:
        raise ValueError(f"{path}: {field} has the size {values.shape}, which does not fit {'_'.join(order)} {sizes}.")
    if not stated and sizes["rpt"] == 1:
        raise ValueError(f"{path} is an average, not single trials. Use keeptrials = 'yes'.")
    return values.reshape(shape).transpose([order.index(dim) for dim in ("rpt", "chan", *axes)]), axes


def _by_channel(structs: list[Any], name: str, channels: list[str]) -> list[Any]:
    """A field of hdr, grad or elec, whose channels may be more than the data's and in another order."""
    found: dict[str, Any] = {}
    for struct in structs[::-1]:
        if isinstance(struct, dict):
            labels = matlab.as_list(struct.get("label"))
            values = matlab.field(struct, name, len(labels))
            found |= {sensor_key(k): v for k, v in zip(labels, values) if v and v != "unknown"}
    return [found.get(sensor_key(channel)) for channel in channels]


def _trials(info: Any, n_trials: int, path: Path) -> pd.DataFrame:
    trials = pd.DataFrame(index=range(n_trials))
    if info is None:
        return trials
    try:
        columns = np.asarray(info, dtype=float).reshape(n_trials, -1).T
    except (TypeError, ValueError):
        warn(f"{path}: trialinfo is not a numeric matrix and was left out. Export it and pass it as metadata=.")
        return trials
    for i, column in enumerate(columns):
        trials["trialinfo" if len(columns) == 1 else f"trialinfo_{i + 1}"] = whole(column)
    return trials.assign(event=[label(code) for code in columns[0]]) if len(columns) else trials


def _positions(struct: dict[str, Any], names: list[str]) -> np.ndarray:
    found: dict[str, np.ndarray] = {}
    for sensors in (struct.get("opto"), struct.get("elec"), struct.get("grad")):
        if not isinstance(sensors, dict):
            continue
        labels = [str(name) for name in matlab.as_list(sensors.get("label"))]
        places = np.atleast_2d(next((sensors[n] for n in ("chanpos", "elecpos", "pnt") if n in sensors), []))
        if places.shape == (len(labels), 3):
            system = str(matlab.scalar(sensors.get("coordsys")) or matlab.scalar(sensors.get("type"))).lower()
            nose = next((nose for name, nose in _NOSES.items() if system.startswith(name)), None)
            turned = nose_forward(in_metres(places.astype(float), matlab.scalar(sensors.get("unit"))), labels, nose)
            found |= dict(zip(map(sensor_key, labels), turned))
    return np.array([found.get(sensor_key(name), np.full(3, np.nan)) for name in names])
