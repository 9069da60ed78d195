"""Turn chunks of trials into tiles of features through temporary files, so that memory holds only one of each."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

import dask.config
import numpy as np


def directory() -> str:
    """Where temporary files go."""
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def require_disk(n_bytes: int) -> None:
    """Refuse work whose temporary files would not fit."""
    os.makedirs(directory(), exist_ok=True)
    free = shutil.disk_usage(directory()).free
    if n_bytes > free:
        raise ValueError(
            f"Regrouping these data by feature needs {n_bytes / 1e9:.1f} GB of temporary files, and {directory()} "
            f"has {free / 1e9:.1f} GB free. Choose another folder with "
            "dask.config.set({'temporary-directory': ...}), or store the data in chunks that hold all trials."
        )


class Spilled:
    """Pieces of an array, kept in a file that lives as long as this object."""

    def __init__(self, chunk: np.ndarray, pieces: Sequence[tuple[slice, ...]]) -> None:
        handle, self._path = tempfile.mkstemp(prefix="xlmm-", dir=directory())
        weakref.finalize(self, os.unlink, self._path)
        self._dtype, self._places = chunk.dtype, []
        with os.fdopen(handle, "wb") as file:
            for piece in pieces:
                values = np.ascontiguousarray(chunk[piece])
                self._places.append((file.tell(), values.shape))
                file.write(values.data)

    def __getitem__(self, position: int) -> np.ndarray:
        offset, shape = self._places[position]
        return np.fromfile(self._path, self._dtype, int(np.prod(shape)), offset=offset).reshape(shape)

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process may be on another machine, so it gets the values.
        return list, ([self[position] for position in range(len(self._places))],)
