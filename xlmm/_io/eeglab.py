"""Epoched EEGLAB datasets. MNE's reader joins all of an epoch's events and drops their fields."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io import erplab, matlab
from xlmm._io.channels import channel_types
from xlmm._io.columns import label, warn_of_slips
from xlmm._io.marks import MARKED
from xlmm._io.messages import examples, parsing
from xlmm._io.names import bids_entities, companion, subject_column
from xlmm._io.recording import recording
from xlmm._io.units import in_metres, nose_forward
from xlmm._warnings import warn

_KIND = "an EEGLAB dataset"
_REQUIRED = ("data", "nbchan", "pnts", "trials", "srate", "xmin")
_BOOKKEEPING = {"type", "latency", "epoch", "duration", "channel", "bvtime", "bvmknum", "visible"}
_NOT_EVENTS = ("boundary", "TLE", "Time 0")  # importers put these beside the real event
_REJECTIONS = re.compile(r"(ica)?rej(manual|thresh|const|jp|kurt|freq|global)")


def read_eeglab(path: Path) -> xr.DataArray:
    content = matlab.load(path, _KIND)
    eeg = content.get("EEG", content)
    if absent := [name for name in _REQUIRED if not isinstance(eeg, dict) or name not in eeg]:
        raise ValueError(f"{path} is cut short or is no EEGLAB dataset: it lacks {examples(absent)}.")
    with parsing(path, _KIND):
        n_channels, n_times, n_trials = (int(eeg[name]) for name in ("nbchan", "pnts", "trials"))
        rate, places = float(eeg["srate"]), eeg.get("chanlocs")
        times = float(eeg["xmin"]) + np.arange(n_times) / rate
    if n_trials == 1 and not any(matlab.as_list(_events(eeg).get("epoch"))):
        raise ValueError(f"{path} is a continuous recording. Cut it into epochs first (pop_epoch).")
    values = _values(path, eeg["data"], (n_channels, n_times, n_trials))
    names = [label(name) or str(i + 1) for i, name in enumerate(matlab.field(places, "labels", n_channels))]
    types = channel_types(names, matlab.field(places, "type", n_channels))
    trials = _trials(eeg, n_trials, n_times, -times[0] * rate, path)
    warn_of_slips(trials.drop(columns=["event", "type", "bin", "codelabel"], errors="ignore"), str(path))
    trials[MARKED] = trials.get(MARKED, False) | _rejected(eeg.get("reject"), n_trials, path)
    named = {*trials, *bids_entities(path), *(["subject"] if subject_column(trials) else [])}
    for name in ("subject", "group", "condition", "session", "run", "task"):
        if name not in named and (value := label(matlab.scalar(eeg.get(name)))):
            trials[name] = value
    positions = _positions(places, eeg.get("chaninfo"), names)
    return recording(values, names, {"time": times}, trials, types=types, units=["uV"], positions=positions)


def _events(eeg: dict[str, Any]) -> dict[str, Any]:
    return eeg["event"] if isinstance(eeg.get("event"), dict) else {}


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
    with parsing(path, _KIND):
        return np.ascontiguousarray(np.reshape(data, shape, order="F").transpose(2, 0, 1))


def _rejected(reject: Any, n_trials: int, path: Path) -> np.ndarray:
    """The epochs that any of EEGLAB's methods has marked. A field that ends in E has the same marks by channel."""
    marked = np.zeros(n_trials, dtype=bool)
    if not isinstance(reject, dict):
        return marked
    for name in dict.fromkeys(name.removesuffix("E") for name in reject):
        if not _REJECTIONS.fullmatch(name):
            continue
        marks, by_channel = (matlab.numbers(reject.get(key)) > 0 for key in (name, name + "E"))
        marks = marks.ravel() if marks.size or not by_channel.size else np.ravel(np.atleast_2d(by_channel).any(axis=0))
        # MATLAB grows an empty field just as far as its last mark.
        if marks.size == n_trials or (0 < marks.size < n_trials and marks[-1]):
            marked[: marks.size] |= marks
        elif marks.any():
            warn(
                f"{path}: EEG.reject.{name} has {marks.size} entries for {n_trials} epochs, so its {marks.sum()} marks "
                "were not used. If those epochs are still there, mark them again."
            )
    if components := int((matlab.numbers(reject.get("gcompreject")) > 0).sum()):
        warn(f"{path}: {components} ICA components are marked as artefacts but are still in the data (pop_subcomp).")
    return marked


def _trials(eeg: dict[str, Any], n_trials: int, n_times: int, zero: float, path: Path) -> pd.DataFrame:
    """For each epoch, the type and the fields of the event at time zero, which is `zero` samples in."""
    events = _events(eeg)
    count = len(matlab.as_list(events.get("latency")))
    table = pd.DataFrame({name: matlab.field(events, name, count) for name in events}, dtype=object)
    if not {"type", "latency"} <= set(table) or count == 0:
        return pd.DataFrame(index=range(n_trials))
    sample = pd.to_numeric(table["latency"], errors="coerce").astype(float) - 1
    epoch = pd.to_numeric(table["epoch"], errors="coerce") - 1 if "epoch" in table else (sample + 0.5) // n_times
    sample -= epoch * n_times
    locking = _at_time_zero(table["type"], epoch, sample, zero, n_times)
    grouped = table[locking].groupby(epoch[locking].astype(int))
    trials = grouped.first().drop(columns=list(_BOOKKEEPING), errors="ignore").reindex(range(n_trials))
    trials = trials.dropna(axis=1, how="all").infer_objects()
    names = grouped["type"].agg(lambda types: "/".join(sorted({str(label(one)) for one in types})))
    trials["type" if "event" in trials else "event"] = names.reindex(range(n_trials))
    if (several := grouped["type"].nunique() > 1).any():
        warn(f"{path}: {several.sum()} epochs have several events at time zero, named {examples(set(names[several]))}.")
    if len(names) < n_trials:
        warn(f"{path}: {n_trials - len(names)} of {n_trials} epochs have no event at time zero; theirs is missing.")
    if erplab.wrote(eeg, table):
        bins = erplab.bins_of_events(events, table)[locking].groupby(epoch[locking].astype(int)).sum()
        trials = erplab.with_bins(trials, bins, eeg)
        excluded = erplab.excluded(eeg, table, locking, (sample > 0) & (sample < n_times - 1))
        trials[MARKED] = np.isin(np.arange(n_trials), epoch[excluded])
    return trials


def _at_time_zero(types: pd.Series, epoch: pd.Series, sample: pd.Series, zero: float, n_times: int) -> pd.Series:
    distance = (sample - zero).abs()
    # Some exporters give each epoch one event, with its latency in the continuous recording.
    if epoch.is_unique and not sample.between(-1, n_times).all():
        return epoch.notna()
    # Resampling leaves latencies up to a sample away from zero.
    near = (distance <= 1) & epoch.notna()
    real = near & ~types.isin(_NOT_EVENTS)
    distance = distance.where(real | (near & ~epoch.isin(epoch[real])))
    return distance <= distance.groupby(epoch).transform("min") + 1e-6


def _positions(places: Any, info: Any, names: list[str]) -> np.ndarray:
    def column(name: str) -> np.ndarray:
        return pd.to_numeric(pd.Series(matlab.field(places, name, len(names))), errors="coerce").to_numpy(float)

    def on_a_sphere(azimuth: np.ndarray, down: np.ndarray) -> np.ndarray:
        return np.column_stack([np.sin(down) * np.cos(azimuth), np.sin(down) * np.sin(azimuth), np.cos(down)])

    positions, unit = np.column_stack([column(name) for name in "XYZ"]), matlab.field(info, "unit", 1)[0]
    if np.isnan(positions).all():  # polar coordinates: clockwise from the nose, and 0.5 at the ears
        positions, unit = on_a_sphere(-np.radians(column("theta")), np.pi * column("radius")), None
    if np.isnan(positions).all():
        positions = on_a_sphere(np.radians(column("sph_theta")), np.radians(90 - column("sph_phi")))
    nose = matlab.field(info, "nosedir", 1)[0] or "+X"
    return nose_forward(in_metres(positions, unit), names, nose)
