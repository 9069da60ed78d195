"""Tables that describe channels: positions, and the BIDS files of electrodes and channels beside a recording."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from xlmm._adjacency.labels import sensor_key
from xlmm._io.channels import stated_type
from xlmm._io.columns import label
from xlmm._io.marks import MARKED_CHANNELS
from xlmm._io.messages import examples, parsing
from xlmm._io.names import all_entities, plain
from xlmm._io.recording import channel_units, with_units
from xlmm._io.table import read_table
from xlmm._io.units import in_metres, nose_forward
from xlmm._warnings import warn

_NOSE_ALONG_X = ("ctf", "4dbti", "kityokogawa", "eeglab", "eeglabhj")


def _beside(path: Path, suffix: str) -> Path | None:
    """The one BIDS file of this kind that lies beside a recording and agrees best with its name."""
    wanted = all_entities(path).items()
    files = path.parent.glob(f"sub-*_{suffix}") if wanted else []
    named = {file: {key: value for key, value in all_entities(file).items() if key != "space"} for file in files}
    sizes = {file: len(entities) for file, entities in named.items() if entities.items() <= wanted}
    found = [file for file, size in sizes.items() if size == max(sizes.values())]
    return found[0] if len(found) == 1 else None


def with_bids_positions(data: xr.DataArray, path: Path) -> xr.DataArray:
    """Nobody asked for these, and electrodes need not be channels, as in a bipolar montage: so nothing is refused."""
    if "x" in data.coords or "channel" not in data.dims or (file := _beside(path, "electrodes.tsv")) is None:
        return data
    try:
        found = _places(file)
    except ValueError as error:
        warn(f"{error} The channels have no positions.")
        return data
    return _placed(data, found) if found.keys() & set(map(sensor_key, data["channel"].values)) else data


def with_positions(data: xr.DataArray, path: Path) -> xr.DataArray:
    found = _places(path)
    if "channel" not in data.dims or not found.keys() & set(map(sensor_key, data["channel"].values)):
        raise ValueError(f"{path} names none of the data's channels: it has {examples(found)}.")
    return _placed(data, found)


def _placed(data: xr.DataArray, found: dict[str, np.ndarray]) -> xr.DataArray:
    columns = np.array([found.get(sensor_key(name), np.full(3, np.nan)) for name in data["channel"].values]).T
    return data.assign_coords({name: ("channel", column, {"units": "m"}) for name, column in zip("xyz", columns)})


def _places(path: Path) -> dict[str, np.ndarray]:
    table = read_table(path).rename(columns=plain)
    name = next((name for name in ("name", "label", "labels", "channel", "electrode") if name in table), "name")
    usable = {name, "x", "y", "z"} <= set(table) and not table.columns.has_duplicates
    if not usable or any(table[axis].dtype.kind not in "if" for axis in "xyz"):
        raise ValueError(f"{path} needs the columns name, x, y and z (numbers), but has {examples(table)}.")
    names, system = [str(label(one)) for one in table[name]], _coordinate_system(path)
    kind = "iEEG" if "iEEGCoordinateUnits" in system or "iEEGCoordinateSystem" in system else "EEG"
    places = in_metres(table[["x", "y", "z"]].to_numpy(float), system.get(f"{kind}CoordinateUnits"), kind == "EEG")
    nose = "+X" if plain(system.get(f"{kind}CoordinateSystem")) in _NOSE_ALONG_X else None
    return dict(zip(map(sensor_key, names), nose_forward(places, names, nose)))


def _coordinate_system(path: Path) -> dict[str, str]:
    file = path.with_name(path.name.replace("electrodes.tsv", "coordsystem.json"))
    if file == path or not file.is_file():
        return {}
    with parsing(file, "JSON"):
        return dict(json.loads(file.read_bytes()))


def with_bids_channels(data: xr.DataArray, path: Path) -> xr.DataArray:
    """The types, the bad channels and, where the recording states none, the units of a `_channels.tsv`."""
    if "channel" not in data.indexes or (file := _beside(path, "channels.tsv")) is None:
        return data
    try:
        table = read_table(file).rename(columns=plain)
    except ValueError as error:
        warn(f"{error} It was not used.")
        return data
    found = {sensor_key(label(row.get("name"))): row for row in table.to_dict("records")}
    rows = [found.get(sensor_key(name), {}) for name in data["channel"].values]
    stated = {name: [label(row.get(name)) or "" for row in rows] for name in ("type", "units", "status")}
    if any(stated["type"]):
        earlier_types = np.broadcast_to(data["ch_type"].values if "ch_type" in data.coords else "misc", len(rows))
        types = [(stated_type(word) or "misc") if word else kind for word, kind in zip(stated["type"], earlier_types)]
        data = data.assign_coords(ch_type=("channel", np.array(types, dtype=object)))
    if "freq" not in data.dims:
        data = with_units(data, [known or unit for known, unit in zip(channel_units(data), stated["units"])])
    bad = xr.Variable("channel", [status.casefold() == "bad" for status in stated["status"]])
    if bad.any() and "trial" in data.dims:
        earlier = data[MARKED_CHANNELS].variable if MARKED_CHANNELS in data.coords else False
        everywhere = xr.Variable("trial", np.ones(data.sizes["trial"], dtype=bool))
        data = data.assign_coords({MARKED_CHANNELS: (everywhere & bad) | earlier})
    return data
