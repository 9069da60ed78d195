"""The normal equations of the time-expanded regression, without its matrix.

That matrix has a row for each sample and a column for each kind of event, lag and predictor. Over all samples, the
product of two columns depends only on the difference of their lags, so it comes from the pairs of events that lie
that far apart. The rows of samples that are not good are then made, as a sparse matrix, and taken away.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from xlmm._methods.deconvolve.timeline import BLOCK, Timeline

_WELL_SEPARATED = 0.02  # an eigenvalue so far above those that matter that a few steps tell them apart


@dataclass(frozen=True)
class Train:
    """One subject's events of one kind, in order of time."""

    places: np.ndarray
    x: np.ndarray  # (event, predictor), orthonormal
    lags: np.ndarray
    start: int  # its first column; lags change more slowly than predictors

    @property
    def columns(self) -> slice:
        """Its columns of the time-expanded matrix."""
        return slice(self.start, self.start + len(self.lags) * self.x.shape[1])

    def between(self, first: int, last: int) -> slice:
        """The events whose responses reach the samples from `first` up to `last`."""
        return slice(*np.searchsorted(self.places, [first - self.lags[-1], last - self.lags[0]]))


def gram(trains: Sequence[Train], timeline: Timeline) -> np.ndarray:
    """X'X over the good samples, with ones for the coefficients that no good sample depends on."""
    out = np.empty((trains[-1].columns.stop,) * 2)
    for one in trains:
        for other in trains:
            _fill(out[one.columns, other.columns], one, other)
    n_entries = sum(np.sum(len(t.lags) - timeline.count_good(t.places, t.lags)) * t.x.shape[1] for t in trains)
    for part in np.array_split(np.flatnonzero(~timeline.good), 1 + n_entries // BLOCK) if n_entries else ():
        rows = sparse.hstack([_expanded(train, part) for train in trains], format="csr")
        products = (rows.T @ rows).tocoo()
        out[products.row, products.col] -= products.data
    for train in trains:
        _pin_unseen(out[train.columns, train.columns], train, timeline)
    return out


def factorise(products: np.ndarray) -> tuple[tuple[np.ndarray, bool], float]:
    """Cholesky's factor, in place, and the smallest eigenvalue: 1 without overlap, and 0 if there is no factor."""
    try:
        factor = linalg.cho_factor(products.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return (products, True), 0.0
    vector = np.random.default_rng(0).normal(size=len(products))
    for step in range(8):  # inverse iteration, which is close enough for a threshold
        vector = linalg.cho_solve(factor, vector / np.linalg.norm(vector), check_finite=False)
        if step >= 2 and np.linalg.norm(vector) * _WELL_SEPARATED < 1:
            break
    return factor, float(1 / np.linalg.norm(vector))


def _pairs(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (i, j) with low[i] <= j < high[i]."""
    counts = high - low
    rows = np.repeat(np.arange(len(low)), counts)
    return rows, np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts - low, counts)


def _fill(block: np.ndarray, one: Train, other: Train) -> None:
    nearest, farthest = other.lags[0] - one.lags[-1], other.lags[-1] - one.lags[0]
    own, others = _pairs(*np.searchsorted(other.places, [one.places - farthest, one.places - nearest + 1]))
    where = one.places[own] - other.places[others] - nearest, others
    shape = farthest - nearest + 1, len(other.places)
    # (predictor, distance, other's predictor)
    sums = np.stack([sparse.csr_array((column[own], where), shape) @ other.x for column in one.x.T])
    width, last = len(sums), len(one.lags) - 1
    for i in range(len(one.lags)):
        block[i * width : (i + 1) * width] = sums[:, last - i : last - i + len(other.lags)].reshape(width, -1)


def _expanded(train: Train, samples: np.ndarray) -> sparse.csr_array:
    """The train's columns at these samples."""
    rows, events = _pairs(*np.searchsorted(train.places, [samples - train.lags[-1], samples - train.lags[0] + 1]))
    width = train.x.shape[1]
    columns = (samples[rows] - train.places[events] - train.lags[0])[:, None] * width + np.arange(width)
    shape = len(samples), len(train.lags) * width
    return sparse.csr_array((train.x[events].ravel(), (np.repeat(rows, width), columns.ravel())), shape)


def _pin_unseen(block: np.ndarray, train: Train, timeline: Timeline) -> None:
    """A rare level may have no good sample at some lag. Its coefficient there is free, and affects no trial."""
    touched = timeline.count_good(train.places, train.lags) < len(train.lags)
    x, width = train.x[touched], train.x.shape[1]
    if not touched.any() or np.linalg.norm(x, 2) < 0.999:
        return
    for i, lag in enumerate(train.lags):
        lost = x[~timeline.good[train.places[touched] + lag]]
        shares, directions = np.linalg.eigh(lost.T @ lost)
        free = directions[:, shares > 1 - 1e-10]
        block[i * width : (i + 1) * width, i * width : (i + 1) * width] += free @ free.T
