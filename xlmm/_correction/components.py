"""TFCE and cluster labels for stacks of flat maps."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xlmm._kernels.components import enhance, label, sort_rows, workspace

Graph = tuple[np.ndarray, np.ndarray]  # `indptr` and `indices`, from `adjacency.product`
_MAP_VALUES = 2**15  # maps are sorted and swept a few at a time, while they are in cache


def tfce_maps(maps: np.ndarray, graph: Graph, e: float = 0.66, h: float = 2) -> np.ndarray:
    """The signed TFCE of each row of a (map, feature) array; zero where a value is NaN."""
    out = np.zeros(maps.shape)
    _enhance(maps, graph, e, h, out)
    return out


def tfce_maxima(maps: np.ndarray, graph: Graph, e: float = 0.66, h: float = 2) -> np.ndarray:
    """The largest absolute TFCE of each row."""
    return _enhance(maps, graph, e, h, np.zeros((0, 0)))


def cluster_labels(maps: np.ndarray, graph: Graph, threshold: float = 0) -> np.ndarray:
    """Each row's clusters beyond plus or minus the threshold, numbered from 1. Signs never join; masks work too."""
    limit = np.float64(threshold)  # a Python float would be rounded to the maps' precision
    return label(np.subtract(maps > limit, maps < -limit, dtype=np.int8, order="C"), *graph)


def cluster_sums(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The (map, cluster) sums of `values` over each row's clusters; column 0, for no cluster, is zero."""
    width = int(numbers.max(initial=0)) + 1
    inside = np.nonzero(numbers)
    sums = np.bincount(inside[0] * width + numbers[inside], values[inside], len(numbers) * width)
    return sums.reshape(len(numbers), width).astype(float)


class _Padded(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray


def padded(graph: Graph) -> Graph:
    """The graph as TFCE reads it, for callers that use one many times.

    Links from features to themselves, which change no component, make their number a multiple of four and mostly equal.
    """
    if isinstance(graph, _Padded):
        return graph
    (indptr, indices), degrees = graph, np.diff(graph[0])
    widths = (np.maximum(degrees, np.sort(degrees)[len(degrees) * 9 // 10]).astype(np.int64) + 3) // 4 * 4
    starts = np.r_[0, np.cumsum(widths)]
    links = np.repeat(np.arange(len(degrees), dtype=np.uint32), widths)
    links[np.arange(len(indices)) + np.repeat(starts[:-1] - indptr[:-1], degrees)] = indices
    return _Padded(starts.astype(np.uint32) if starts[-1] < 2**32 else starts, links)


def _enhance(maps: np.ndarray, graph: Graph, e: float, h: float, out: np.ndarray) -> np.ndarray:
    n_features, maxima, graph = maps.shape[1], np.zeros(len(maps)), padded(graph)
    step, extent, room = max(1, _MAP_VALUES // n_features), _extent(n_features, float(e)), workspace(n_features)
    for first in range(0, len(maps), step):
        rows = slice(first, first + step)
        enhance(*_sorted(maps[rows], room[0]), *graph, extent, float(h), *room, maxima[rows], out[rows])
    return maxima


def _sorted(maps: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's values in ascending order, with zero for NaN, and their features."""
    if maps.dtype == np.float32:
        contiguous, digit = np.require(maps, requirements=["C", "W"]), min(max(maps.shape[1].bit_length() - 2, 6), 13)
        values, order = np.empty(maps.shape), np.empty(maps.shape, np.uint32)
        if sort_rows(
            contiguous, contiguous.view(np.int32), digit, work, np.empty((2, 2**digit), np.uint32), values, order
        ):
            return values, order
    values = np.array(maps, dtype=float, order="C")
    values[np.isnan(values)] = 0
    places = np.argsort(values, axis=1)
    return np.take_along_axis(values, places, axis=1), places.astype(np.uint32)


@lru_cache(maxsize=4)
def _extent(n_features: int, e: float) -> np.ndarray:
    return np.r_[0.0, np.arange(1.0, n_features + 1) ** e]
