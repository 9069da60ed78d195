"""Sensor positions from a table of name, x, y and z, such as a BIDS electrodes file."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from xlmm._io.columns import label
from xlmm._io.messages import examples, parsing
from xlmm._io.names import bids_entities, plain
from xlmm._io.table import read_table
from xlmm._io.units import in_metres, nose_forward

_NOSE_ALONG_X = ("ctf", "4dbti", "kityokogawa", "eeglab", "eeglabhj")


def sidecar(path: Path) -> Path | None:
    """The one BIDS electrodes file that lies beside a recording and agrees with its name."""
    own = bids_entities(path).items()
    beside = path.parent.glob("sub-*_electrodes.tsv") if own else []
    found = [file for file in beside if bids_entities(file).items() <= own]
    return found[0] if len(found) == 1 else None


def with_positions(data: xr.DataArray, path: Path) -> xr.DataArray:
    table = read_table(path).rename(columns=plain).rename(columns={"label": "name", "channel": "name"})
    if not {"name", "x", "y", "z"} <= set(table) or any(table[name].dtype.kind not in "if" for name in "xyz"):
        raise ValueError(f"{path} needs the columns name, x, y and z (numbers), but has {examples(table)}.")
    names = [str(label(name)) for name in table["name"]]
    places = nose_forward(in_metres(table[["x", "y", "z"]].to_numpy(float)), names, _nose(path))
    found = dict(zip(map(str.casefold, names), places))
    channels = [str(name).casefold() for name in data["channel"].values] if "channel" in data.dims else []
    if not found.keys() & set(channels):
        raise ValueError(f"{path} names none of the data's channels: it has {examples(names)}.")
    columns = np.array([found.get(name, np.full(3, np.nan)) for name in channels]).T
    return data.assign_coords({name: ("channel", own, {"units": "m"}) for name, own in zip("xyz", columns)})


def _nose(path: Path) -> str | None:
    file = path.with_name(path.name.replace("electrodes.tsv", "coordsystem.json"))
    if file == path or not file.is_file():
        return None
    with parsing(file, "JSON"):
        system = json.loads(file.read_bytes()).get("EEGCoordinateSystem")
    return "+X" if plain(system) in _NOSE_ALONG_X else None
