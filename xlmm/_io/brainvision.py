"""Segmented BrainVision exports, which MNE reads as one continuous recording or not at all."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io.messages import parsing
from xlmm._io.names import companion
from xlmm._io.recording import recording, type_from_name
from xlmm._io.units import in_metres
from xlmm._warnings import warn

Sections = dict[str, dict[str, str]]
_KIND = "a BrainVision export"
_SAMPLE_TYPES = {"IEEE_FLOAT_32": "f4", "INT_16": "i2", "UINT_16": "u2", "INT_32": "i4"}
_NOT_EVENTS = ("New Segment", "Time 0", "Bad Interval", "DC Correction", "SyncStatus")


def read_brainvision(path: Path) -> xr.DataArray:
    header = _sections(path)
    with parsing(path, _KIND):
        common = header["common infos"]
        n_channels, step = int(common["numberofchannels"]), float(common["samplinginterval"]) / 1e6
        channels = [_fields(header["channel infos"][f"ch{i + 1}"], 4) for i in range(n_channels)]
        scale = np.array([float(channel[2] or 1) for channel in channels])
        length = int(common.get("segmentdatapoints") or 0)
        positions = _positions(header.get("coordinates", {}), n_channels)
    if not length or common.get("segmentationtype", "").upper() == "NOTSEGMENTED":
        raise ValueError(f"{path} is a continuous recording. Segment it before the export, or epoch it in MNE.")
    if common.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise ValueError(f"{path} holds {common['datatype']} data. Export the segments in the time domain.")
    file = companion(path, common.get("datafile", "").replace("$b", path.stem), path.stem + ".dat", path.stem + ".eeg")
    samples = _samples(file, header, n_channels, length)
    values = samples.reshape(n_channels, -1, length).transpose(1, 0, 2)
    values = np.ascontiguousarray(values if np.all(scale == 1) else values * scale[:, None], np.float32)
    marker_file = companion(path, common.get("markerfile", "").replace("$b", path.stem), path.stem + ".vmrk")
    zero, trials = _segments(marker_file, len(values), length)
    names = [channel[0] for channel in channels]
    types, units = [type_from_name(name) for name in names], [channel[3] or "uV" for channel in channels]
    times = (np.arange(length) - zero) * step
    return recording(values, names, {"time": times}, trials, types=types, units=units, positions=positions)


def _sections(path: Path) -> Sections:
    """An INI file, but one whose comment section is free text that configparser rejects."""
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    sections: Sections = {}
    entries: dict[str, str] = {}
    for line in map(str.strip, text.splitlines()):
        if line.startswith("[") and line.endswith("]"):
            entries = sections.setdefault(line[1:-1].lower(), {})
        elif "=" in line and not line.startswith(";"):
            key, value = line.split("=", 1)
            entries[key.strip().lower()] = value.strip()
    return sections


def _fields(entry: str, count: int) -> list[str]:
    return [field.replace(r"\1", ",").strip() for field in (entry + "," * count).split(",")[:count]]


def _samples(file: Path, header: Sections, n_channels: int, length: int) -> np.ndarray:
    """All samples, as (channel, sample)."""
    common = header["common infos"]
    with parsing(file, _KIND):
        if common.get("dataformat", "BINARY").upper() == "ASCII":
            text = header.get("ascii infos", {})
            lines = file.read_text("latin-1").replace(text.get("decimalsymbol") or ".", ".").splitlines()
            rows = [line.split() for line in lines[int(text.get("skiplines", 0)) :] if line.strip()]
            flat = np.concatenate([np.array(row[int(text.get("skipcolumns", 0)) :], float) for row in rows])
        else:
            binary = header["binary infos"]
            order = ">" if binary.get("usebigendianorder", "NO").upper() == "YES" else "<"
            flat = np.fromfile(file, dtype=order + _SAMPLE_TYPES[binary["binaryformat"].upper()])
        stated = int(common.get("datapoints") or 0) * n_channels
    if flat.size == 0 or flat.size % (n_channels * length) or stated not in (0, flat.size):
        expected = stated or f"whole segments of {n_channels * length}"
        raise ValueError(
            f"{file} is cut short or belongs to another export: it has {flat.size} values, and its header "
            f"needs {expected}. Copy it again."
        )
    if common.get("dataorientation", "MULTIPLEXED").upper() == "VECTORIZED":
        return flat.reshape(n_channels, -1)
    return flat.reshape(-1, n_channels).T


def _segments(file: Path, n_trials: int, length: int) -> tuple[int, pd.DataFrame]:
    """The sample of time zero within a segment, and each segment's marker there."""
    with parsing(file, _KIND):
        rows = [_fields(entry, 3) for entry in _sections(file)["marker infos"].values()]
        markers = pd.DataFrame(rows, columns=["type", "name", "position"], dtype=object)
        markers["trial"], markers["sample"] = np.divmod(markers["position"].astype(int).to_numpy() - 1, length)
    marked = markers["trial"].nunique()
    if marked != n_trials or markers["trial"].max() >= n_trials:
        raise ValueError(f"{file} marks {marked} segments, but the data have {n_trials}. One file is cut short.")
    zeros = markers.loc[markers["type"] == "Time 0", "sample"].unique()
    if len(zeros) > 1:
        raise ValueError(f"The segments of {file} share no time axis: time zero is at samples {zeros.tolist()}.")
    if len(zeros) == 0:
        warn(f"{file} has no 'Time 0' markers, so times count from each segment's start.")
    zero = int(zeros[0]) if len(zeros) else 0
    events = markers[(markers["sample"] == zero) & ~markers["type"].isin(_NOT_EVENTS)]
    names = events.groupby("trial")["name"].agg(lambda own: "/".join(sorted(set(own))))
    if 0 < len(names) < n_trials:
        warn(f"{file}: {n_trials - len(names)} of {n_trials} segments have no marker at time zero.")
    if bad := markers.loc[markers["type"] == "Bad Interval", "trial"].nunique():
        warn(f"{file}: {bad} segments have a 'Bad Interval' and were kept. Remove them before the export.")
    return zero, pd.DataFrame({"event": names} if len(names) else {}).reindex(range(n_trials))


def _positions(entries: dict[str, str], n_channels: int) -> np.ndarray:
    """From radius, theta (down from the vertex, negative on the left) and phi (from the ears' axis)."""
    polar = np.array([_fields(entries.get(f"ch{i + 1}", "0,0,0"), 3) for i in range(n_channels)], dtype=float)
    theta, phi = np.radians(polar[:, 1:]).T
    directions = np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    return in_metres(polar[:, :1] * directions)
