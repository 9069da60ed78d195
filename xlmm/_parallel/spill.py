"""Turn chunks of trials into tiles of features through temporary files, so that memory holds only one of each."""

import os
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

import dask.config
import numpy as np

_WHOLE_CHUNKS = "store the data in chunks that hold all trials"


def directory() -> str:
    """Where temporary files go."""
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def require_disk(n_bytes: int, work: str = "Regrouping these data by feature", remedy: str = _WHOLE_CHUNKS) -> None:
    """Refuse work whose temporary files would not fit."""
    os.makedirs(directory(), exist_ok=True)
    free = shutil.disk_usage(directory()).free
    if n_bytes > free:
        raise ValueError(
            f"{work} needs {n_bytes / 1e9:.1f} GB of temporary files, and {directory()} "
            f"has {free / 1e9:.1f} GB free. Choose another folder with "
            f"dask.config.set({{'temporary-directory': ...}}), or {remedy}."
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


class Parked:
    """A value whose arrays wait in a temporary file, which lives as long as this object."""

    def __init__(self, value: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        self._frame = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        self._sizes = [buffer.raw().nbytes for buffer in buffers]
        handle, self._path = tempfile.mkstemp(prefix="xlmm-", dir=directory())
        weakref.finalize(self, os.unlink, self._path)
        with os.fdopen(handle, "wb") as file:
            file.writelines(buffer.raw() for buffer in buffers)

    def fetch(self) -> Any:
        """A copy of the value. Only the arrays' bytes come from the file."""
        with open(self._path, "rb") as file:
            return pickle.loads(self._frame, buffers=[np.fromfile(file, np.uint8, size) for size in self._sizes])

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process may be on another machine, so it gets the value.
        return fetched, (self.fetch(),)


def fetched(value: Any) -> Any:
    """The value itself, whether or not it is parked."""
    return value.fetch() if isinstance(value, Parked) else value
