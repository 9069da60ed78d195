"""The one way from labelled data to matrices and back: tiles that hold all trials of some features."""

import itertools
import math
import operator
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from xlmm._kernels.width import LANES
from xlmm._parallel.cluster import open_client
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.spill import Spilled, require_disk

Fields = Mapping[str, tuple[tuple[int, ...], Any]]  # each one's shape at a feature, and its dtype
_TILE_VALUES = 3 * 2**20
_TILE_FEATURES = 1024
_SPILL_BYTES = 2**26  # all trials of one chunk's features are joined in memory up to this size


def check_data(data: Any, dim: Hashable) -> None:
    """Refuse anything but real numbers with a trial dimension."""
    if not isinstance(data, xr.DataArray):
        raise ValueError(
            f"The data must be an xarray.DataArray, not a {type(data).__name__}. Pick one variable of a Dataset, "
            "or convert with xlmm.from_mne, xlmm.from_dataframe or xlmm.read_epochs."
        )
    if dim not in data.dims:
        raise ValueError(
            f"The data have no {dim!r} dimension, only {list(data.dims)}. Rename the one that runs over trials, "
            "or name it with dim=."
        )
    if data.dtype.kind not in "biuf":
        raise ValueError(
            f"The data have dtype {data.dtype}, and a model needs real numbers. Convert them first; "
            "of complex values take the power or the magnitude."
        )
    if not data.size:
        raise ValueError(f"The data are empty, with sizes {dict(data.sizes)}. Check the selection that made them.")


def float_dtype(dtype: np.dtype) -> type:
    """The type in which the kernels take data of this type."""
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def as_matrix(block: np.ndarray) -> np.ndarray:
    """A contiguous (trial, feature) matrix of float32 or float64."""
    return np.require(block, float_dtype(block.dtype), ["C", "W", "E"]).reshape(len(block), -1)


@dataclass(frozen=True)
class Tiles:
    """A grid over the feature dimensions. A tile's own arrays have its features, flattened, on their first axis."""

    dims: tuple[Hashable, ...]
    chunks: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, data: xr.DataArray, dim: Hashable, max_features: int = _TILE_FEATURES) -> "Tiles":
        """A grid that subdivides the data's own chunks."""
        dims = tuple(d for d in data.dims if d != dim)
        room = max(1, min(max_features, _TILE_FEATURES, max(_TILE_VALUES // data.sizes[dim], LANES)))
        chunks: list[tuple[int, ...]] = []
        for name in reversed(dims):
            sizes = data.variable.chunksizes.get(name, (data.sizes[name],))
            multiple = 1 if chunks else LANES
            chunks.insert(0, tuple(part for size in sizes for part in _even_parts(size, room, multiple)))
            room = max(1, room // max(chunks[0]))
        return cls(dims, tuple(chunks))

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the feature dimensions."""
        return tuple(sum(sizes) for sizes in self.chunks)

    @cached_property
    def slices(self) -> list[tuple[slice, ...]]:
        """Where each tile lies, in C order."""
        return list(itertools.product(*map(_slices, self.chunks)))

    def matrices(self, data: xr.DataArray, dim: Hashable) -> Parts:
        """Each tile's (trial, feature) matrix. Each chunk of lazy data is read once."""
        array = data.variable.transpose(dim, *self.dims).data
        if not isinstance(array, da.Array):
            return Parts.held(*(np.asarray(array)[:, *where] for where in self.slices)).map(as_matrix)
        if open_client() is not None:
            array = array.rechunk((-1, *self.chunks))
        slab = array.shape[0] * math.prod(array.chunksize[1:]) * array.dtype.itemsize
        spill = array.numblocks[0] > 1 and slab > _SPILL_BYTES
        if spill:
            require_disk(array.nbytes * math.prod(array.chunksize[1:]) // math.prod(self.shape))
        return self._regroup(array, spill)

    def _regroup(self, array: da.Array, spill: bool) -> Parts:
        # The names depend on the data alone, so a fit and its resampling in one graph share one read.
        token = tokenize(array.name, self.chunks, spill)
        name, graph = f"xlmm-tile-{token}", Parts.of_array(array).graph
        by_block: dict[tuple[int, ...], list[tuple[int, tuple[slice, ...]]]] = {}
        for i, places in enumerate(itertools.product(*map(_locate, self.chunks, array.chunks[1:]))):
            block, where = tuple(b for b, _ in places), (slice(None), *(s for _, s in places))
            by_block.setdefault(block, []).append((i, where))
        for block, members in by_block.items():
            sources: list[Any] = [(array.name, row, *block) for row in range(array.numblocks[0])]
            if spill:
                write = partial(Spilled, pieces=[where for _, where in members])
                for row, source in enumerate(sources):
                    sources[row] = key = (f"xlmm-spill-{token}", row, *block)
                    graph[key] = Task(key, write, TaskRef(source))
            for position, (i, where) in enumerate(members):
                join = partial(_join_trials, where=position if spill else where)
                graph[name, i] = Task((name, i), join, List(*map(TaskRef, sources)))
        return Parts(graph, [(name, i) for i in range(len(self.slices))])

    def split(self, variables: Mapping[str, xr.Variable]) -> Parts:
        """For each tile, a dict of its part of each variable."""
        inputs = []
        for variable in variables.values():
            array = variable.transpose(*self.dims, ...).data
            if isinstance(array, da.Array):
                inputs.append(Parts.of_array(array.rechunk((*self.chunks, *array.shape[len(self.dims) :]))))
            else:
                inputs.append(Parts.held(*(np.asarray(array[where]) for where in self.slices)))
        return inputs[0].map(partial(_flatten_features, list(variables), len(self.dims)), *inputs[1:])

    def assemble(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """One array, with the feature dimensions last, from each tile's computed part."""
        out = np.empty((*parts[0].shape[1:], *self.shape), parts[0].dtype)
        for where, part in zip(self.slices, parts):
            place: Any = (..., *where)
            out[place] = _features_last(part, where)
        return out

    def arrays(self, parts: Parts, fields: Fields, lazy: bool, description: str) -> dict[str, Any]:
        """Arrays, with the feature dimensions last, from each tile's dict. They are computed now unless `lazy`."""
        if lazy:
            return self.join(parts, fields)
        done = run(parts, description=description, in_memory=True)[0]
        return {name: self.assemble([tile.pop(name) for tile in done]) for name in fields}

    def join(self, parts: Parts, fields: Fields) -> dict[str, Any]:
        """Lazy arrays, with the feature dimensions last, from each tile's dict."""
        return {
            field: lazy_array(
                parts,
                (*((size,) for size in shape), *self.chunks),
                dtype,
                [partial(_field_features_last, field, where) for where in self.slices],
            )
            for field, (shape, dtype) in fields.items()
        }


def lazy_array(
    parts: Parts,
    chunks: tuple[tuple[int, ...], ...],
    dtype: Any,
    pick: Sequence[Callable[[Any], Any]] | None = None,
) -> da.Array:
    """The dask array whose chunks, in C order, are these parts, or what each function in `pick` takes from one."""
    name, source = f"xlmm-array-{uuid.uuid4().hex}", parts.keys[0][0]
    keys = [(name, *at) for at in itertools.product(*(range(len(sizes)) for sizes in chunks))]
    functions: Sequence[Any] = pick or [np.asarray] * len(keys)
    tasks = {key: Task(key, function, TaskRef(part)) for key, function, part in zip(keys, functions, parts.keys)}
    graph = HighLevelGraph({source: parts.graph, name: tasks}, {source: set(), name: {source}})
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _even_parts(size: int, limit: int, multiple: int = 1) -> list[int]:
    """Parts of at most `limit`. If there are several, all but the last are a `multiple` where that fits."""
    if 1 < multiple <= limit < size:
        parts = [multiple * part for part in _even_parts(-(-size // multiple), limit // multiple)]
        return [*parts[:-1], size - sum(parts[:-1])]
    count = -(-size // limit)
    return [size // count + (i < size % count) for i in range(count)]


def _slices(sizes: Sequence[int]) -> list[slice]:
    ends = list(itertools.accumulate(sizes, operator.add, initial=0))
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def _locate(fine: Sequence[int], coarse: Sequence[int]) -> list[tuple[int, slice]]:
    """For each fine chunk, the coarse one that holds it and its place in there."""
    starts = np.cumsum([0, *coarse])
    blocks = [(int(np.searchsorted(starts, s.start, side="right")) - 1, s) for s in _slices(fine)]
    return [(b, slice(s.start - int(starts[b]), s.stop - int(starts[b]))) for b, s in blocks]


def _join_trials(chunks: list[Any], where: Any) -> np.ndarray:
    pieces = [np.asarray(chunk[where]) for chunk in chunks]
    return as_matrix(pieces[0] if len(pieces) == 1 else np.concatenate(pieces))


def _flatten_features(names: list[str], n_dims: int, *arrays: np.ndarray) -> dict[str, np.ndarray]:
    return {n: np.reshape(a, (math.prod(a.shape[:n_dims]), *a.shape[n_dims:])) for n, a in zip(names, arrays)}


def _features_last(part: np.ndarray, where: tuple[slice, ...]) -> np.ndarray:
    return np.moveaxis(part, 0, -1).reshape((*part.shape[1:], *(s.stop - s.start for s in where)))


def _field_features_last(field: str, where: tuple[slice, ...], part: Any) -> np.ndarray:
    return _features_last(part[field], where)
