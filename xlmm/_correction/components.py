"""TFCE and cluster labels for stacks of flat maps."""

from functools import lru_cache

import numpy as np

from xlmm._kernels.components import enhance, label, radix_order

Graph = tuple[np.ndarray, np.ndarray]  # `indptr` and `indices`, from `adjacency.product`
_MAP_VALUES = 2**16  # maps are sorted and swept a few at a time, while they are in cache
_RADIX_FROM = 256  # features; below this, clearing the buckets costs more than comparing


def tfce_maps(maps: np.ndarray, graph: Graph, e: float = 0.66, h: float = 2) -> np.ndarray:
    """The signed TFCE of each row of a (map, feature) array; zero where a value is NaN."""
    values, order = _sorted(maps)
    return enhance(values, order, *graph, _extent(values.shape[1], float(e)), float(h))


def tfce_maxima(maps: np.ndarray, graph: Graph, e: float = 0.66, h: float = 2) -> np.ndarray:
    """The largest absolute TFCE of each row."""
    step = max(1, _MAP_VALUES // maps.shape[1])
    parts = (tfce_maps(maps[first : first + step], graph, e, h) for first in range(0, len(maps), step))
    return np.concatenate([np.abs(part, out=part).max(axis=1) for part in parts])


def cluster_labels(maps: np.ndarray, graph: Graph, threshold: float = 0) -> np.ndarray:
    """Each row's clusters beyond plus or minus the threshold, numbered from 1. Signs never join; masks work too."""
    return label(*_sorted(maps), *graph, float(threshold))


def cluster_sums(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The (map, cluster) sums of `values` over each row's clusters; column 0, for no cluster, is zero."""
    width = int(numbers.max(initial=0)) + 1
    inside = np.nonzero(numbers)
    sums = np.bincount(inside[0] * width + numbers[inside], values[inside], len(numbers) * width)
    return sums.reshape(len(numbers), width).astype(float)


def _sorted(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if maps.dtype == bool:  # NumPy's stable sort counts these, and its default is slow on ties
        return np.array(maps, dtype=float, order="C"), np.argsort(np.ascontiguousarray(maps), axis=1, kind="stable")
    values = np.array(maps, dtype=np.float32 if maps.dtype == np.float32 else float, order="C")
    values[np.isnan(values)] = 0
    if values.dtype == np.float32 and values.shape[1] >= _RADIX_FROM:
        return values.astype(float), radix_order(values.view(np.uint32))
    return values.astype(float, copy=False), np.argsort(values, axis=1)


@lru_cache(maxsize=4)
def _extent(n_features: int, e: float) -> np.ndarray:
    return np.arange(n_features + 1, dtype=float) ** e
