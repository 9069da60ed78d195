"""Epoched EEGLAB datasets. MNE's reader joins all of an epoch's events and drops their fields."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io import matlab
from xlmm._io.columns import label
from xlmm._io.messages import examples, parsing
from xlmm._io.names import bids_entities, companion
from xlmm._io.recording import recording, type_from_name
from xlmm._io.units import in_metres, nose_forward
from xlmm._warnings import warn

_REQUIRED = ("data", "nbchan", "pnts", "trials", "srate", "xmin")
_BOOKKEEPING = {"type", "latency", "epoch", "duration", "channel", "bvtime", "bvmknum", "visible"}


def read_eeglab(path: Path) -> xr.DataArray:
    content = matlab.load(path, "an EEGLAB dataset")
    eeg = content.get("EEG", content)
    if absent := [name for name in _REQUIRED if name not in eeg]:
        raise ValueError(f"{path} is cut short or is no EEGLAB dataset: it lacks {examples(absent)}.")
    n_channels, n_times, n_trials = (int(eeg[name]) for name in ("nbchan", "pnts", "trials"))
    if n_trials == 1 and not any(matlab.as_list(_events(eeg).get("epoch"))):
        raise ValueError(f"{path} is a continuous recording. Cut it into epochs first (pop_epoch).")
    values = _values(path, eeg["data"], (n_channels, n_times, n_trials))
    rate, places = float(eeg["srate"]), eeg.get("chanlocs")
    times = float(eeg["xmin"]) + np.arange(n_times) / rate
    names = [label(name) or str(i + 1) for i, name in enumerate(matlab.field(places, "labels", n_channels))]
    stated = [str(kind or "").lower() for kind in matlab.field(places, "type", n_channels)]
    types = [_type(name, kind) for name, kind in zip(names, stated)]
    trials = _locking_events(_events(eeg), n_trials, n_times, -times[0] * rate, path)
    for name in ("group", "condition", "session"):
        value = matlab.scalar(eeg.get(name))
        if value is not None and name not in trials and name not in bids_entities(path):
            trials[name] = label(value)
    positions = _positions(places, eeg.get("chaninfo"), names)
    return recording(values, names, {"time": times}, trials, types=types, units=["uV"], positions=positions)


def _events(eeg: dict[str, Any]) -> dict[str, Any]:
    return eeg["event"] if isinstance(eeg.get("event"), dict) else {}


def _type(name: str, stated: str) -> str:
    if stated in ("ecog", "seeg", "misc"):
        return stated
    return type_from_name(stated, default=type_from_name(name))


def _values(path: Path, data: Any, shape: tuple[int, int, int]) -> np.ndarray:
    if isinstance(data, str):
        # A dataset renamed on disk still names its old data file, which may now be another subject's.
        file = companion(path, path.with_suffix(".fdt").name, data)
        if file.suffix.lower() != ".fdt":
            raise ValueError(f"{path} keeps its data in the old format of {file.name}. Save it again in EEGLAB.")
        if file.stat().st_size != 4 * np.prod(shape):
            raise ValueError(
                f"{file} is cut short or belongs to another dataset: it has {file.stat().st_size} bytes, and "
                f"{path.name} needs {4 * np.prod(shape)}. Copy it again."
            )
        data = np.fromfile(file, dtype="<f4")
    with parsing(path, "an EEGLAB dataset"):
        return np.ascontiguousarray(np.reshape(data, shape, order="F").transpose(2, 0, 1))


def _locking_events(events: dict[str, Any], n_trials: int, n_times: int, zero: float, path: Path) -> pd.DataFrame:
    """For each epoch, the type and the fields of the event at time zero, which is `zero` samples in."""
    count = len(matlab.as_list(events.get("latency")))
    table = pd.DataFrame({name: matlab.field(events, name, count) for name in events}, dtype=object)
    if not {"type", "latency", "epoch"} <= set(table) or count == 0:
        return pd.DataFrame(index=range(n_trials))
    epoch = table["epoch"].astype(float) - 1
    distance = (table["latency"].astype(float) - 1 - epoch * n_times - zero).abs()
    # Resampling leaves latencies up to a sample away from zero.
    locking = (distance <= 1) & (distance <= distance.groupby(epoch).transform("min") + 1e-6)
    grouped = table[locking].groupby(epoch[locking].astype(int))
    trials = grouped.first().drop(columns=list(_BOOKKEEPING), errors="ignore").reindex(range(n_trials))
    trials = trials.dropna(axis=1, how="all").infer_objects()
    names = grouped["type"].agg(lambda types: "/".join(sorted({str(label(one)) for one in types})))
    trials["type" if "event" in trials else "event"] = names.reindex(range(n_trials))
    if (several := grouped["type"].nunique() > 1).any():
        warn(f"{path}: {several.sum()} epochs have several events at time zero, named {examples(set(names[several]))}.")
    if len(names) < n_trials:
        warn(f"{path}: {n_trials - len(names)} of {n_trials} epochs have no event at time zero; theirs is missing.")
    return trials


def _positions(places: Any, info: Any, names: list[str]) -> np.ndarray:
    def column(name: str) -> np.ndarray:
        return np.array(matlab.field(places, name, len(names)), dtype=float)

    positions = np.column_stack([column(name) for name in "XYZ"])
    if np.isnan(positions).all():  # polar coordinates: clockwise from the nose, and 0.5 at the ears
        azimuth, down = np.radians(column("theta")), np.pi * column("radius")
        positions = np.column_stack([np.sin(down) * np.cos(azimuth), -np.sin(down) * np.sin(azimuth), np.cos(down)])
    nose = matlab.field(info, "nosedir", 1)[0] or "+X"
    return nose_forward(in_metres(positions), names, nose)
