"""The trial table: the coordinates that a formula names, checked, typed and without incomplete trials."""

import difflib
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.factors import level_label
from xlmm._parallel.cluster import open_client
from xlmm._schema.storable import categories, former_names


def trial_table(data: xr.DataArray, dim: str) -> pd.DataFrame:
    """The coordinates along the trials; a scalar coordinate is the same in every trial."""
    variables = {str(name): v for name, v in data.coords.variables.items() if v.dims in ((dim,), ())}
    if lazy := {name: variable.data for name, variable in variables.items() if variable.chunks is not None}:
        # Chunking an array chunks its coordinates too. They are small, and a design cannot wait for them.
        (loaded,) = dask.compute(lazy, scheduler=open_client() or "synchronous")
        variables |= {
            name: xr.Variable(variables[name].dims, values, variables[name].attrs) for name, values in loaded.items()
        }
    columns: dict[str, Any] = {}
    for name, variable in variables.items():
        if not variable.dims:
            columns[name] = np.repeat(variable.values, data.sizes[dim])
        elif (levels := categories(variable)) is not None:
            columns[name] = levels
        else:
            columns[name] = np.char.decode(variable.values) if variable.dtype.kind == "S" else variable.values
    columns |= {former: columns[str(name)] for former, name in former_names(variables).items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(data.sizes[dim]), copy=False)


def along_trials(data: Any, dim: str) -> list[str]:
    """The names of the coordinates that have a value per trial."""
    return [str(name) for name, coordinate in getattr(data, "coords", {}).items() if coordinate.dims == (dim,)]


def require_columns(table: pd.DataFrame, names: Iterable[str], source: str = "The formula") -> None:
    """Refuse names that are not coordinates along the trials."""
    for name in names:
        if name not in table.columns:
            known = [str(column) for column in table.columns]
            close = [k for k in known if k.lower() == name.lower()] or difflib.get_close_matches(name, known, n=1)
            raise ValueError(
                f"{source} names {name!r}, which is not a coordinate along the trials; those are {known}. "
                + (f"Did you mean {close[0]!r}? Otherwise add" if close else "Add")
                + f" it with data.assign_coords({{{name!r}: ('trial', values)}})."
            )


def is_missing(column: pd.Series) -> np.ndarray:
    """Where a predictor has no value. NetCDF stores missing text as empty text."""
    missing = column.isna().to_numpy()
    return missing if column.dtype.kind in "biufmM" else missing | (column == "").to_numpy(bool, na_value=False)


def describe(column: pd.Series, as_factor: bool) -> dict[str, Any]:
    """A predictor's levels if it is a factor, else its mean and standard deviation, and its values if it has two."""
    column = column.infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {"levels": [level_label(level) for level in column.cat.remove_unused_categories().cat.categories]}
    if column.dtype.kind in "mMc":
        if not as_factor:
            raise ValueError(
                f"The predictor {column.name!r} has dtype {column.dtype}. Convert it to real numbers in the unit "
                f"that you want, or write factor({column.name})."
            )
    elif column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=float)
        if as_factor:
            numbers = np.unique(column.to_numpy())
            return {"levels": [level_label(n) for n in numbers.astype(object)], "numbers": numbers.tolist()}
        low, high = float(values.min()), float(values.max())
        two = {"values": [low, high]} if low < high and not ((values > low) & (values < high)).any() else {}
        with np.errstate(invalid="ignore", over="ignore"):
            return {"mean": float(values.mean()), "sd": float(values.std(ddof=1)), **two}
    return {"levels": sorted({level_label(level) for level in column.unique()})}


def group_codes(table: pd.DataFrame, names: Iterable[str]) -> tuple[np.ndarray, list[str]]:
    """Each trial's level of the named coordinates combined, and the levels' labels, which are sorted."""
    codes, labels = np.zeros(len(table), dtype=np.int64), [""]
    for position, name in enumerate(names):
        numbered, seen = pd.factorize(table[name].to_numpy())
        numeric = all(isinstance(level, int | float | np.number) for level in seen)
        texts = np.array([level_label(level) for level in seen], dtype=object)
        _, first, rank = np.unique(seen if numeric else texts, return_index=True, return_inverse=True)
        cells, codes = np.unique(codes * len(first) + rank[numbered], return_inverse=True)
        labels = [labels[c // len(first)] + ":" * (position > 0) + texts[first[c % len(first)]] for c in cells]
    return codes, labels


def fingerprint(parts: Mapping[str, np.ndarray]) -> str:
    """A digest of named arrays."""
    digest = hashlib.sha256()
    for name in sorted(parts):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(parts[name], dtype="<f8").tobytes())
    return digest.hexdigest()[:24]
