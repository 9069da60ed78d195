"""Coordinates in types that NetCDF and Zarr can store, and the way back to their levels.

Neither format has categories. A categorical coordinate is therefore held as its plain values, with its levels as JSON
in the attribute `levels`, and with `ordered` if they have an order. Intervals and periods are ordered levels too, and
dates with a time zone are held in UTC.
"""

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_KINDS = {str: "OUT", bool: "b", int: "iu", float: "f"}


def storable_name(name: str) -> str:
    """Both formats take a slash for a group, and Zarr a backslash too. xarray takes what has `keys` for a mapping."""
    return "keys_" if name == "keys" else re.sub(r"[/\\\x00-\x1f]|^\.+$|^$", "_", name)


def with_storable_coords(labelled: Labelled) -> Labelled:
    """The same object, with coordinates that can be saved. A MultiIndex stays, as `unstack` needs it."""
    stacked = {name for name, index in labelled.indexes.items() if isinstance(index, pd.MultiIndex)}
    single = {name: variable for name, variable in labelled.coords.variables.items() if name not in stacked}
    changed = {name: new for name, variable in single.items() if (new := storable(variable)) is not variable}
    return labelled.assign_coords(changed) if changed else labelled


def storable(variable: xr.Variable) -> xr.Variable:
    """The variable itself if it can be saved, and else its values as numbers, dates or text."""
    if isinstance(variable.dtype, np.dtype) and (variable.dtype.kind != "O" or variable.chunks is not None):
        return variable
    if isinstance(variable.dtype, np.dtype):
        column = pd.Series(variable.values.ravel(), dtype=object)
        calendar = variable.ndim == 1 and isinstance(variable.to_index(), xr.CFTimeIndex)
        if calendar or pd.api.types.infer_dtype(column) in ("string", "bytes", "empty"):
            return variable
    else:
        column = pd.Series(variable.set_dims(variable.dims or ["one"]).to_index())
    values, attrs = stored_column(column)
    return xr.Variable(variable.dims, values.reshape(variable.shape), variable.attrs | attrs)


def stored_column(column: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    """A column's values, and the attributes that keep the order of its levels."""
    column = column.infer_objects()
    if isinstance(column.dtype, pd.IntervalDtype | pd.PeriodDtype):
        column = column.astype("category").cat.as_ordered()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return _plain(column), {"timezone": str(column.dt.tz)}
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return _plain(column), {}
    codes, levels = column.cat.codes.to_numpy(), _plain(pd.Series(column.cat.categories))
    if levels.dtype.kind in "mM" or ((codes < 0).any() and levels.dtype.kind == "b"):
        levels = np.array([str(level) for level in column.cat.categories], dtype=object)
    if (codes < 0).any():
        values = np.append(levels, np.array([None]) if levels.dtype.kind == "O" else np.nan)
        levels = values[:-1]
    else:
        values = levels
    attrs = {"levels": json.dumps(list(dict.fromkeys(levels.tolist())), ensure_ascii=False)}
    if isinstance(spans := column.cat.categories, pd.IntervalIndex | pd.PeriodIndex):
        attrs["level_type"] = str(spans.dtype)
    if isinstance(spans, pd.IntervalIndex):
        attrs["level_ends"] = json.dumps([spans.left.tolist(), spans.right.tolist()], default=str)
    return values[codes], attrs | ({"ordered": 1} if column.cat.ordered else {})


def _plain(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "O" and pd.api.types.infer_dtype(column) in (
        *("floating", "integer", "mixed-integer-float", "decimal"),
    ):
        return np.array([np.nan if pd.isna(value) else float(value) for value in column])
    if column.dtype.kind in "iuf" and column.hasnans:
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "iufb" and not column.hasnans:
        return column.to_numpy(dtype=getattr(column.dtype, "numpy_dtype", column.dtype))
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None).to_numpy()
    if column.dtype.kind in "mM" and isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return np.array([as_text(value) for value in column], dtype=object)


def as_text(value: Any) -> str | None:
    """A value as a label, in which 4.0 is 4. A missing one is None."""
    if not isinstance(value, str) and pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).replace("\0", "")


def categories(variable: xr.Variable) -> pd.Categorical | None:
    """A coordinate as the categories that it is or was made from, if any.

    Attributes outlive arithmetic and renaming, so levels that do not describe the values are passed over.
    """
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return variable.to_index().array
    try:
        levels = json.loads(variable.attrs["levels"])
        if variable.ndim != 1 or variable.dtype.kind not in _KINDS[type(levels[0])]:
            return None
        values = pd.Series(variable.values.tolist(), dtype=object)
        codes = pd.Index(levels, dtype=object).get_indexer(values)
        if ((codes < 0) & values.notna() & (values != "")).any():
            return None
        return pd.Categorical.from_codes(codes, levels, ordered=bool(variable.attrs.get("ordered")))
    except (LookupError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return None


def index_of(labelled: xr.DataArray | xr.Dataset, dim: Hashable) -> pd.Index:
    """A dimension's labels as the categories, intervals, periods or local times that they were made from."""
    index = labelled.get_index(dim)
    attrs = labelled.coords[dim].attrs if dim in labelled.coords else {}
    if "timezone" in attrs and isinstance(index, pd.DatetimeIndex) and index.tz is None:
        return index.tz_localize("UTC").tz_convert(attrs["timezone"])
    if "levels" not in attrs or (levels := categories(labelled.coords[dim].variable)) is None:
        return index
    if "level_type" not in attrs:
        return pd.CategoricalIndex(levels, name=dim)
    dtype = pd.api.types.pandas_dtype(attrs["level_type"])
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex(index, dtype=dtype)
    ends = (pd.Index(end).astype(dtype.subtype) for end in json.loads(attrs["level_ends"]))
    return pd.IntervalIndex.from_arrays(*ends, dtype.closed, name=dim).take(levels.codes, fill_value=np.nan)


def former_names(variables: Mapping[Any, xr.Variable]) -> dict[str, Hashable]:
    """The names that columns had before `storable_name`, each with its coordinate's."""
    had = {str(variable.attrs.get("long_name")): name for name, variable in variables.items()}
    return {old: new for old, new in had.items() if old not in variables and storable_name(old) == new}
