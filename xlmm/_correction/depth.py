"""Cluster depth tests (Frossard and Renaud 2022), whose p-values hold for single time points.

A point is compared with the resampled points that lie as deep inside a cluster as it does, counting once from the
cluster's start and once from its end. Each count is corrected over depths by Troendle's step-down minimum p, and
the larger p stands. The ends of the epoch bound a cluster as the threshold does, in the data and in the resamples.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlmm._correction.components import Graph, cluster_labels
from xlmm._correction.methods import Observed, Tally
from xlmm._correction.pvalues import Counter, exceedances, lowered


@dataclass(frozen=True, eq=False)
class ClusterDepth:
    """`lines` (line, time) holds the flat index of each feature, with time in ascending order."""

    lines: np.ndarray
    threshold: float | None

    def tally(self, observed: Observed, block: np.ndarray) -> Tally:
        out = np.zeros((len(block), 2, self.lines.shape[1]), np.float32)
        for row, values in zip(out, block):
            places, _, depths = self._clusters(observed, values)
            for end, depth in zip(row, depths):
                np.maximum.at(end, depth, np.abs(values[places]))
        return Tally(out)

    def finish(self, observed: Observed, tally: Tally, counter: Counter) -> dict[str, Any]:
        places, numbers, depths = self._clusters(observed, observed.stat)
        p, cluster = np.ones(len(observed.stat)), np.zeros(len(observed.stat), np.int32)
        cluster[places] = numbers
        from_start, from_end = (_Troendle(tally.rows[:, end], counter) for end in range(2))
        for members in np.split(places, np.flatnonzero(depths[0] == 0))[1:]:
            values = np.abs(observed.stat[members])
            p[members] = np.maximum(from_start.p(values), from_end.p(values[::-1])[::-1])
        return {"p": p, "cluster": cluster, "threshold": observed.threshold(self.threshold)}

    def _clusters(self, observed: Observed, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The features inside clusters, in time order; their clusters; and their depths from each end."""
        lines = observed.sided(values[self.lines])
        numbers = cluster_labels(lines, _chain(lines.shape[1]), observed.threshold(self.threshold))
        numbers = np.where(numbers, numbers + np.cumsum(np.r_[0, numbers.max(axis=1)[:-1]])[:, None], 0)
        inside = numbers > 0
        numbers, position = numbers[inside], np.arange(inside.sum())
        first, last = np.searchsorted(numbers, numbers), np.searchsorted(numbers, numbers, side="right") - 1
        return self.lines[inside], numbers, [position - first, last - position]


def lines_along(template: xr.DataArray, along: str) -> np.ndarray:
    """`ClusterDepth.lines` for maps that are flattened from `template`."""
    index = np.moveaxis(np.arange(template.size).reshape(template.shape), template.get_axis_num(along), -1)
    times = template.get_index(along)
    order = np.argsort(times.to_numpy(), kind="stable") if times.dtype.kind in "iufmM" else slice(None)
    return index.reshape(-1, len(times))[:, order]


class _Troendle:
    """Step-down minimum p over the columns of a (resample, depth) null."""

    def __init__(self, null: np.ndarray, counter: Counter) -> None:
        self._null, self._counter = null.T.astype(float), counter
        self._ranks = np.array([exceedances(column, column) for column in self._null])
        # Depths beyond an observed cluster's length are never rejected, so they compete at every step.
        beyond = np.vstack([self._ranks, np.full(len(null), len(null) + 1)])
        self._beyond = np.minimum.accumulate(beyond[::-1])[::-1]

    def p(self, values: np.ndarray) -> np.ndarray:
        null, added = self._null[: len(values)], 0 if self._counter.exact else 1
        observed = np.sum(null >= lowered(values)[:, None], axis=1) + added
        ranks = self._ranks[: len(values)] + added * (values[:, None] >= lowered(null))
        order = np.argsort(-observed, kind="stable")
        minimum = np.minimum(np.minimum.accumulate(ranks[order]), self._beyond[len(values)])
        steps = self._counter.p(np.sum(minimum <= observed[order, None], axis=1))
        out = np.empty(len(values))
        out[order[::-1]] = np.maximum.accumulate(steps[::-1])
        return out


def _chain(size: int) -> Graph:
    neighbours = np.add.outer(np.arange(size), [-1, 1]).ravel()[1:-1]
    return np.r_[0, np.arange(1, 2 * size - 2, 2), 2 * size - 2].astype(np.int32), neighbours.astype(np.int32)
