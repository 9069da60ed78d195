"""Arrays saved by xarray, as NetCDF or Zarr."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlmm._io.messages import examples, optional, parsing
from xlmm._io.recording import with_labels
from xlmm._io.units import LENGTHS, PER_SECOND
from xlmm._warnings import warn

_LOADED_BYTES = 2**31  # anything larger stays on disk, as a dask array
_TIME_UNITS = {"s": "s", "sec": "s", "second": "s", "ms": "ms", "msec": "ms", "millisecond": "ms"}
_PLACES = ("channel", "time", "freq", "x", "y", "z", "ch_type", "ch_unit")


def read_array(path: Path, variable: str | None, time_unit: str | None) -> xr.DataArray:
    options: dict[str, Any] = {"engine": "h5netcdf"}
    if path.is_dir():
        optional("zarr", "Reading Zarr")
        options = {"engine": "zarr", "consolidated": False}
    else:
        with path.open("rb") as file:
            if file.read(3) == b"CDF":
                options = {"engine": "scipy", "mmap": False}
    kind = "a Zarr store" if path.is_dir() else "NetCDF"
    with parsing(path, kind):
        dataset = xr.open_dataset(path, decode_timedelta=True, **options)
    with dataset:
        data = _signal(dataset, variable, path)
        with parsing(path, kind):
            data = data.load() if data.nbytes <= _LOADED_BYTES else data.chunk("auto")
    data = data.drop_encoding().transpose("trial", ..., missing_dims="ignore")
    text = {name: coord for name, coord in data.coords.items() if coord.dtype.kind in "USTO" and coord.ndim == 1}
    data = data.assign_coords({name: (c.dims, _labels(c.values), c.attrs) for name, c in text.items()})
    # One subject's file often has its labels as scalars.
    if "trial" in data.dims:
        scalars = {name: c.item() for name, c in data.coords.items() if c.ndim == 0 and name not in _PLACES}
        data = with_labels(data.drop_vars(scalars), scalars)
    return _in_metres(_in_seconds(data, time_unit, path))


def _signal(dataset: xr.Dataset, variable: str | None, path: Path) -> xr.DataArray:
    if "xlmm_kind" in dataset.attrs:
        raise ValueError(
            f"{path} is a saved {dataset.attrs['xlmm_kind']}, not single trials. Open it with xarray.load_dataset."
        )
    most = max((array.ndim for array in dataset.data_vars.values()), default=0)
    found = [name for name, array in dataset.data_vars.items() if array.ndim == most or name == variable]
    if len(found) > 1 and variable is None:
        # A coordinate with a space in its name is saved as an array.
        found = [name for name in found if " " not in str(name)] or found
    if variable not in found and (variable is not None or len(found) != 1):
        raise ValueError(f"{path} has the arrays {examples(found) or '(none)'}. Choose one with variable=.")
    name = variable or found[0]
    described = [other for other, array in dataset.data_vars.items() if array.ndim == 1 and other != name]
    return dataset.set_coords(described)[name]


def _labels(values: np.ndarray) -> np.ndarray:
    """NetCDF stores a missing label as an empty one."""
    labels = (value.decode() if isinstance(value, bytes) else value for value in values.tolist())
    return np.array([None if value == "" else value for value in labels], dtype=object)


def _in_seconds(data: xr.DataArray, time_unit: str | None, path: Path) -> xr.DataArray:
    time = data["time"] if "time" in data.indexes else None
    stated = None if time is None else "s" if time.dtype.kind == "m" else _TIME_UNITS.get(str(time.attrs.get("units")))
    if time_unit is not None and (time is None or time.dtype.kind not in "iuf" or stated not in (None, time_unit)):
        warn(f"time_unit={time_unit!r} has no effect on {path}, which has no times or states their unit.")
    if time is not None and time.dtype.kind == "m":
        return data.assign_coords(time=("time", time.values / np.timedelta64(1, "s"), {"units": "s"}))
    if time is not None and time.dtype.kind in "iuf" and (unit := stated or time_unit):
        return data.assign_coords(time=("time", time.values / PER_SECOND[unit], time.attrs | {"units": "s"}))
    return data


def _in_metres(data: xr.DataArray) -> xr.DataArray:
    for axis in "xyz":
        along = axis in data.coords and data[axis].dims == ("channel",)
        if along and (factor := LENGTHS.get(str(data[axis].attrs.get("units")), 1)) != 1:
            data = data.assign_coords({axis: ("channel", data[axis].values * factor, {"units": "m"})})
    return data
