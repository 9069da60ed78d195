"""Compute a lazy Dataset, and other work that shares its graph, in one pass."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection

from xlmm._parallel.graph import Parts, run


def loaded(
    dataset: xr.Dataset, description: str, also: Sequence[Parts] = (), then: Sequence[Parts] = ()
) -> tuple[xr.Dataset, list[list[Any]]]:
    """The Dataset in memory, and the values of `also` and `then`, which share its graph, computed in one pass."""
    lazy: Mapping[Hashable, xr.Variable] = {n: v for n, v in dataset.variables.items() if is_dask_collection(v)}
    if not (lazy or also or then):
        return dataset, []
    chunked = [Parts.of_array(variable.data) for variable in lazy.values()]
    values = run(*chunked, *also, description=description, then=then)
    if not lazy:
        return dataset, values
    computed = {name: v.copy(data=_from_chunks(v.data, blocks)) for (name, v), blocks in zip(lazy.items(), values)}
    coords = {name: computed.pop(name) for name in list(computed) if name in dataset.coords}
    return dataset.assign(computed).assign_coords(coords), values[len(lazy) :]


def _from_chunks(array: Any, blocks: list[np.ndarray]) -> np.ndarray:
    from dask.array.core import slices_from_chunks

    out = np.empty(array.shape, array.dtype)
    for where, block in zip(slices_from_chunks(array.chunks), blocks):
        out[where] = block
    return out
