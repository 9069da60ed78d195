"""FieldTrip structures with single trials: raw, and timelock or freq with keeptrials."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io import matlab
from xlmm._io.columns import label, whole
from xlmm._io.messages import examples, parsing
from xlmm._io.recording import recording, type_from_name
from xlmm._io.units import in_metres, nose_forward, square
from xlmm._warnings import warn

_TYPES = {"megmag": "mag", "megplanar": "grad", "meggrad": "mag", "megaxial": "mag", "meg": "mag"}
_TYPES |= {"trigger": "stim", "refmag": "ref_meg", "refgrad": "ref_meg", "megref": "ref_meg"}
_TYPES |= {kind: kind for kind in ("eog", "ecg", "emg", "ecog", "seeg", "dbs")}
_NOSES = dict.fromkeys(("ctf", "4d", "bti", "eeglab", "yokogawa", "als"), "+X")
_NOSES |= dict.fromkeys(("neuromag", "itab", "mni", "acpc", "spm", "tal", "ras"), "+Y")


def read_fieldtrip(path: Path, variable: str | None) -> xr.DataArray:
    struct = _choose(matlab.load(path, "a FieldTrip file"), variable, path)
    names = [str(label(name)).strip() for name in matlab.as_list(struct["label"])]
    values, axes = _stacked(struct, names, path) if "dimord" in struct else _raw(struct, names, path)
    sources = [struct.get(name) for name in ("grad", "elec", "hdr")]
    stated = _by_channel(sources, "chantype", names)
    types = [_TYPES.get(str(kind).lower()) or type_from_name(name) for name, kind in zip(names, stated)]
    # elec states volts whatever the data are in, so only the header's and grad's units count.
    units = [unit or "" for unit in _by_channel([struct.get("hdr"), struct.get("grad")], "chanunit", names)]
    units = [unit if unit != "unknown" else "" for unit in units]
    if "freq" in axes:
        units = [square(unit) for unit in units]
    trials = _trials(struct.get("trialinfo"), len(values), path)
    return recording(values, names, axes, trials, types=types, units=units, positions=_positions(struct, names))


def _choose(content: dict[str, Any], variable: str | None, path: Path) -> dict[str, Any]:
    found = [
        name
        for name, value in content.items()
        if isinstance(value, dict) and "label" in value and ("trial" in value or "powspctrm" in value)
    ]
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


def _raw(struct: dict[str, Any], names: list[str], path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    trials, times = struct["trial"], struct.get("time")
    if isinstance(times, np.ndarray) and times.ndim == 1 and times.dtype != object:
        raise ValueError(f"{path} is one continuous segment. Cut it into trials first (ft_redefinetrial).")
    with parsing(path, "a FieldTrip file"):
        times = [np.atleast_1d(np.asarray(own, dtype=float)) for own in matlab.as_list(times)]
        step = np.diff(times[0]).min() if times[0].size > 1 else 1e-4
    for i, own in enumerate(times):
        if own.shape != times[0].shape or not np.allclose(own, times[0], rtol=0, atol=0.02 * step):
            raise ValueError(
                f"The trials of {path} share no time axis: trial 1 runs from {times[0][0]:g} to "
                f"{times[0][-1]:g} s and trial {i + 1} from {own[0]:g} to {own[-1]:g} s. Align and crop them "
                "(ft_redefinetrial)."
            )
    with parsing(path, "a FieldTrip file"):
        return np.stack([np.reshape(one, (len(names), times[0].size)) for one in trials]), {"time": times[0]}


def _stacked(struct: dict[str, Any], names: list[str], path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    order = str(struct["dimord"]).split("_")
    if "trial" in struct and isinstance(struct["trial"], list):
        return _raw(struct, names, path)
    if "trial" in struct and order == ["chan", "time"]:  # older versions describe only the average
        order = ["rpt", *order]
    if order[:2] not in (["rpt", "chan"], ["subj", "chan"]) or not set(order[2:]) <= {"freq", "time"}:
        raise ValueError(f"{path} has dimord {struct['dimord']!r}, not single trials. Use keeptrials = 'yes'.")
    with parsing(path, "a FieldTrip file"):
        axes = {dim: np.atleast_1d(struct[dim]) for dim in order[2:]}
        shape = (-1, len(names), *(axis.size for axis in axes.values()))
        return np.reshape(struct["trial" if "trial" in struct else "powspctrm"], shape), axes


def _by_channel(structs: list[Any], name: str, channels: list[str]) -> list[Any]:
    """A field of hdr, grad or elec, whose channels may be more than the data's and in another order."""
    found: dict[str, Any] = {}
    for struct in structs[::-1]:
        if isinstance(struct, dict):
            labels = matlab.as_list(struct.get("label"))
            found |= {str(k): v for k, v in zip(labels, matlab.field(struct, name, len(labels))) if v}
    return [found.get(channel) for channel in channels]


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
    for sensors in (struct.get("elec"), struct.get("grad")):
        if not isinstance(sensors, dict):
            continue
        labels = [str(name) for name in matlab.as_list(sensors.get("label"))]
        places = np.atleast_2d(next((sensors[n] for n in ("chanpos", "elecpos", "pnt") if n in sensors), []))
        if places.shape == (len(labels), 3):
            system = str(matlab.scalar(sensors.get("coordsys")) or matlab.scalar(sensors.get("type"))).lower()
            nose = next((nose for name, nose in _NOSES.items() if system.startswith(name)), None)
            turned = nose_forward(in_metres(places.astype(float)), labels, nose)
            found |= dict(zip(map(str.casefold, labels), turned))
    return np.array([found.get(name.casefold(), np.full(3, np.nan)) for name in names])
