"""Arrays saved by xarray, as NetCDF or Zarr."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlmm._io.messages import examples, optional, parsing
from xlmm._io.recording import with_labels

_LOADED_BYTES = 2**31  # anything larger stays on disk, as a dask array
_PLACES = ("channel", "time", "freq", "x", "y", "z", "ch_type", "ch_unit")


def read_array(path: Path, variable: str | None) -> xr.DataArray:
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
    return _in_seconds(data)


def _signal(dataset: xr.Dataset, variable: str | None, path: Path) -> xr.DataArray:
    if "xlmm_kind" in dataset.attrs:
        raise ValueError(
            f"{path} is a saved {dataset.attrs['xlmm_kind']}, not single trials. Open it with xarray.load_dataset."
        )
    most = max((array.ndim for array in dataset.data_vars.values()), default=0)
    found = [name for name, array in dataset.data_vars.items() if array.ndim == most or name == variable]
    if variable not in found and (variable is not None or len(found) != 1):
        raise ValueError(f"{path} has the arrays {examples(found) or '(none)'}. Choose one with variable=.")
    name = variable or found[0]
    described = [other for other, array in dataset.data_vars.items() if array.ndim == 1 and other != name]
    return dataset.set_coords(described)[name]


def _labels(values: np.ndarray) -> np.ndarray:
    """NetCDF stores a missing label as an empty one."""
    labels = (value.decode() if isinstance(value, bytes) else value for value in values.tolist())
    return np.array([None if value == "" else value for value in labels], dtype=object)


def _in_seconds(data: xr.DataArray) -> xr.DataArray:
    if "time" not in data.indexes:
        return data
    time = data["time"]
    if time.dtype.kind == "m":
        return data.assign_coords(time=("time", time.values / np.timedelta64(1, "s"), {"units": "s"}))
    if time.attrs.get("units") == "ms":
        return data.assign_coords(time=("time", time.values / 1000, {"units": "s"}))
    return data
