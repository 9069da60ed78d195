"""Trials that arrive one at a time, kept in a temporary file and read back by features."""

import os
import tempfile
import uuid
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from xlmm._parallel.spill import directory, require_disk

_BYTES = 2**25  # of the trials held while writing, and of a chunk when reading


def on_disk(trials: Iterable[np.ndarray]) -> da.Array:
    """(row, time) matrices of one shape and type as a lazy (trial, row, time) array, whose chunks hold all trials."""
    file = _File(trials)
    n_trials, (n_rows, n_times) = sum(file.counts), file.shape
    step = max(1, _BYTES // (n_trials * n_times * file.dtype.itemsize))
    spans = [(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]
    name = f"xlmm-streamed-{uuid.uuid4().hex}"
    graph = {(name, 0, i, 0): Task((name, 0, i, 0), file.read, *span) for i, span in enumerate(spans)}
    chunks = ((n_trials,), tuple(stop - start for start, stop in spans), (n_times,))
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), file.dtype))


def _blocks(trials: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Batches as (row, trial, time), in which neighbouring rows lie together. Each overwrites the last."""
    block, filled = None, 0
    for trial in trials:
        if block is None:
            block = np.empty((len(trial), max(1, _BYTES // trial.nbytes), trial.shape[1]), trial.dtype)
        block[:, filled] = trial
        filled = (filled + 1) % block.shape[1]
        if not filled:
            yield block
    if block is not None and filled:
        yield np.ascontiguousarray(block[:, :filled])


class _File:
    """It lives as long as any array that reads it. A worker's copy has only the path, and deletes nothing."""

    def __init__(self, trials: Iterable[np.ndarray]) -> None:
        require_disk(0)
        handle, self.path = tempfile.mkstemp(prefix="xlmm-trials-", dir=directory())
        remove = weakref.finalize(self, _remove, self.path, os.getpid())
        self.counts: list[int] = []
        try:
            with os.fdopen(handle, "wb") as file:
                for block in _blocks(trials):
                    self._write(file, block)
        except BaseException:
            remove()  # a traceback in a notebook would keep this object, and gigabytes with it
            raise

    def _write(self, file: Any, block: np.ndarray) -> None:
        self.shape, self.dtype = (block.shape[0], block.shape[2]), block.dtype
        try:
            file.write(block.data)
            file.flush()
        except OSError as error:
            raise OSError(
                f"Only {sum(self.counts)} trials could be written to {directory()} ({error}). Choose another folder "
                "with dask.config.set({'temporary-directory': ...})."
            ) from error
        self.counts.append(block.shape[1])

    def read(self, start: int, stop: int) -> np.ndarray:
        n_rows, n_times = self.shape
        out, done = np.empty((sum(self.counts), stop - start, n_times), self.dtype), 0
        with open(self.path, "rb") as file:
            for count in self.counts:
                file.seek((done * n_rows + start * count) * n_times * self.dtype.itemsize)
                piece = np.fromfile(file, self.dtype, (stop - start) * count * n_times)
                out[done : done + count] = piece.reshape(stop - start, count, n_times).swapaxes(0, 1)
                done += count
        return out


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner and os.path.exists(path):
        os.unlink(path)
