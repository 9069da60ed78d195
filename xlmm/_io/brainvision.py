"""Segmented BrainVision exports, which MNE reads as one continuous recording or not at all."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io.channels import BRAIN, channel_types
from xlmm._io.marks import MARKED, MARKED_CHANNELS
from xlmm._io.messages import MissingFileError, parsing
from xlmm._io.names import companion
from xlmm._io.recording import recording
from xlmm._io.units import in_metres
from xlmm._warnings import warn

Sections = dict[str, dict[str, str]]
_KIND = "a BrainVision export"
_SAMPLE_TYPES = {"IEEE_FLOAT_32": "f4", "INT_16": "i2", "UINT_16": "u2", "INT_32": "i4"}
_NOT_EVENTS = ("new segment", "time 0", "bad interval", "dc correction", "syncstatus")


def read_brainvision(path: Path) -> xr.DataArray:
    header = _sections(path)
    with parsing(path, _KIND):
        common = header["common infos"]
        n_channels, step = int(common["numberofchannels"]), float(common["samplinginterval"]) / 1e6
        channels = [_fields(header["channel infos"].get(f"ch{i + 1}", ""), 4) for i in range(n_channels)]
        scale = np.array([float(channel[2] or 1) for channel in channels])
        stated_length = int(common.get("segmentdatapoints") or 0)
        positions = _positions(header.get("coordinates", {}), n_channels)
    if common.get("averaged", "").upper() == "YES":
        raise ValueError(f"{path} is an average, not single trials. Export the segments before the Average step.")
    if common.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise ValueError(f"{path} holds {common['datatype']} data. Export the segments in the time domain.")
    markers = _markers(path, common)
    length = _segment_length(path, common, stated_length, markers)
    file = companion(path, common.get("datafile", "").replace("$b", path.stem), path.stem + ".dat", path.stem + ".eeg")
    values = _samples(file, header, n_channels, length).reshape(n_channels, -1, length).transpose(1, 0, 2)
    values = np.ascontiguousarray(values if np.all(scale == 1) else values * scale[:, None], np.float32)
    zero, trials = _segments(path, markers, len(values), length)
    names = [channel[0] or str(i + 1) for i, channel in enumerate(channels)]
    units = [channel[3] or "uV" for channel in channels]
    types = channel_types(names, units=units)
    trials[MARKED], bad = _bad_intervals(markers, len(values), length, types)
    times = (np.arange(length) - zero) * step
    data = recording(values, names, {"time": times}, trials, types=types, units=units, positions=positions)
    return data.assign_coords({MARKED_CHANNELS: (("trial", "channel"), bad)})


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
    vectorized = common.get("dataorientation", "MULTIPLEXED").upper() == "VECTORIZED"
    with parsing(file, _KIND):
        if common.get("dataformat", "BINARY").upper() == "ASCII":
            text = header.get("ascii infos", {})
            lines = file.read_text("latin-1").replace(text.get("decimalsymbol") or ".", ".").splitlines()
            rows = [line.split() for line in lines[int(text.get("skiplines", 0)) :] if line.strip()]
            skipped = int(text.get("skipcolumns") or 0)
            if vectorized and skipped and (width := int(common.get("datapoints") or 0)):
                # The skipped column is the channel's name, which may have spaces in it.
                rows, skipped = [row[skipped:][-width:] for row in rows], 0
            flat = np.concatenate([np.array(row[skipped:], float) for row in rows])
        else:
            flat = _binary(file, header["binary infos"], vectorized, n_channels, length)
        stated = int(common.get("datapoints") or 0) * n_channels
    if flat.size == 0 or flat.size % (n_channels * length) or stated not in (0, flat.size):
        expected = stated or f"whole segments of {n_channels * length}"
        raise ValueError(
            f"{file} is cut short or belongs to another export: it has {flat.size} values, and its header "
            f"needs {expected}. Copy it again."
        )
    return flat.reshape(n_channels, -1) if vectorized else flat.reshape(-1, n_channels).T


def _binary(file: Path, layout: dict[str, str], vectorized: bool, n_channels: int, length: int) -> np.ndarray:
    """The samples, without the bytes that the header places before, between and after them."""
    order = ">" if layout.get("usebigendianorder", "NO").upper() == "YES" else "<"
    dtype = np.dtype(order + _SAMPLE_TYPES[layout["binaryformat"].upper()])
    raw = np.fromfile(file, dtype=np.uint8, offset=int(layout.get("dataoffset") or 0))
    raw = raw[: raw.size - int(layout.get("trailersize") or 0)]
    if gap := int(layout.get("segmentheadersize") or 0):
        raw = raw.reshape(-1, gap + n_channels * length * dtype.itemsize)[:, gap:].ravel()
    if vectorized and (gap := int(layout.get("channeloffset") or 0)):
        raw = raw.reshape(n_channels, -1)[:, gap:].ravel()
    return raw[: raw.size - raw.size % dtype.itemsize].view(dtype)


def _markers(path: Path, common: dict[str, str]) -> pd.DataFrame:
    """Each marker's type, name, first sample (from 0), size and channel (from 1; 0 is all)."""
    columns = ["type", "name", "position", "size", "channel"]
    try:
        file = companion(path, common.get("markerfile", "").replace("$b", path.stem), path.stem + ".vmrk")
    except MissingFileError:
        if common.get("markerfile"):
            raise
        file = None
    with parsing(file or path, _KIND):
        entries = _sections(file)["marker infos"] if file else {}
        rows = [_fields(entry, 5) for key, entry in entries.items() if key.startswith("mk")]
        markers = pd.DataFrame(rows, columns=columns, dtype=object)
        markers["position"] = markers["position"].astype(float).round().astype(int) - 1
        for name, default in (("size", 1), ("channel", 0)):
            markers[name] = pd.to_numeric(markers[name], errors="coerce").fillna(default).astype(int)
    markers["name"] = markers["name"].where(markers["name"] != "", markers["type"])
    return markers.assign(type=markers["type"].map(str.casefold))


def _segment_length(path: Path, common: dict[str, str], stated: int, markers: pd.DataFrame) -> int:
    """The header's, or else the distance between the New Segment markers."""
    kind = common.get("segmentationtype", "").upper()
    if stated and kind != "NOTSEGMENTED":
        return stated
    starts = np.unique([0, *markers.loc[markers["type"] == "new segment", "position"]])
    # A continuous recording has a New Segment after each pause, but no time zero.
    segmented = kind in ("MARKERBASED", "FIXTIME") or (markers["type"] == "time 0").sum() == len(starts)
    if not segmented or len(starts) < 2:
        raise ValueError(f"{path} is a continuous recording. Segment it before the export, or epoch it in MNE.")
    if len(lengths := np.unique(np.diff(starts))) > 1:
        raise ValueError(f"The segments of {path} share no time axis: they have {lengths[:5].tolist()} samples.")
    return int(lengths[0])


def _segments(path: Path, markers: pd.DataFrame, n_trials: int, length: int) -> tuple[int, pd.DataFrame]:
    """The sample of time zero within a segment, and each segment's marker there."""
    markers = markers.assign(trial=markers["position"] // length, sample=markers["position"] % length)
    marked = markers["trial"].nunique()
    if marked and (marked != n_trials or markers["trial"].max() >= n_trials):
        raise ValueError(f"{path} has markers in {marked} segments, but data for {n_trials}. One file is cut short.")
    zeros = markers.loc[markers["type"] == "time 0", "sample"].unique()
    if len(zeros) > 1:
        raise ValueError(f"The segments of {path} share no time axis: time zero is at samples {zeros.tolist()}.")
    if len(zeros) == 0:
        warn(f"{path} has no 'Time 0' markers, so times count from each segment's start.")
    zero = int(zeros[0]) if len(zeros) else 0
    events = markers[(markers["sample"] == zero) & ~markers["type"].isin(_NOT_EVENTS)]
    names = events.groupby("trial")["name"].agg(lambda texts: "/".join(sorted(set(texts))))
    if 0 < len(names) < n_trials:
        warn(f"{path}: {n_trials - len(names)} of {n_trials} segments have no marker at time zero.")
    return zero, pd.DataFrame({"event": names} if len(names) else {}).reindex(range(n_trials))


def _bad_intervals(
    markers: pd.DataFrame, n_trials: int, length: int, types: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The segments that are bad as a whole, and the channels that are bad in the others.

    An interval in an eye or other auxiliary channel is there to flag an artefact in the EEG.
    """
    trials, channels = np.zeros(n_trials, dtype=bool), np.zeros((n_trials, len(types)), dtype=bool)
    for start, size, channel in markers.loc[markers["type"] == "bad interval", ["position", "size", "channel"]].values:
        touched = slice(start // length, (start + max(size, 1) - 1) // length + 1)
        if 0 < channel <= len(types) and BRAIN.fullmatch(types[channel - 1]):
            channels[touched, channel - 1] = True
        else:
            trials[touched] = True
    trials |= channels.any(axis=1) & channels[:, [bool(BRAIN.fullmatch(kind)) for kind in types]].all(axis=1)
    return trials, channels & ~trials[:, None]


def _positions(entries: dict[str, str], n_channels: int) -> np.ndarray:
    """From radius, theta (down from the vertex, negative on the left) and phi (from the ears' axis)."""
    polar = np.array([_fields(entries.get(f"ch{i + 1}", "0,0,0"), 3) for i in range(n_channels)], dtype=float)
    theta, phi = np.radians(polar[:, 1:]).T
    directions = np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    return in_metres(polar[:, :1] * directions, "mm")  # a radius of 1 stands for an ideal head
