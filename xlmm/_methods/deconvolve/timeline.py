"""A subject's recordings end to end on one axis of samples, read a block at a time."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

BLOCK = 2**21  # values that are read or gathered at once
REJECT_SECONDS = 1.0  # the stretches whose range is held against a threshold, as in MNE


@dataclass(frozen=True)
class Run:
    """One continuous recording."""

    read: Callable[[int, int], np.ndarray]  # the (channel, sample) values from one sample up to another
    n_channels: int
    n_samples: int
    sfreq: float
    bad_spans: Sequence[tuple[int, int]] = ()
    breaks: Sequence[int] = ()  # samples that do not follow from the one before, so that no response reaches across
    thresholds: np.ndarray | None = None  # each channel's largest allowed range


class Timeline:
    """Unbroken stretches with gaps between them. A gap is like any other stretch of samples that are not `good`."""

    def __init__(self, runs: Sequence[Run], gap: int) -> None:
        self.runs, self.n_channels = runs, runs[0].n_channels
        self.pieces: list[tuple[int, int, int, int]] = []  # the run, its samples from and up to, and their shift
        masks = [np.zeros(gap, bool)]
        for number, run in enumerate(runs):
            good = _good_samples(run)
            edges = np.unique(np.clip([0, *run.breaks, run.n_samples], 0, run.n_samples)).tolist()
            for start, stop in itertools.pairwise(edges):
                self.pieces.append((number, start, stop, sum(map(len, masks)) - start))
                masks += [good[start:stop], masks[0]]
        self.good = np.concatenate(masks)
        self._n_before = np.r_[0, np.cumsum(self.good)]

    def count_good(self, places: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """How many of each event's lags are good samples."""
        return self._n_before[places + lags[-1] + 1] - self._n_before[places + lags[0]]

    def place(self, runs: np.ndarray, samples: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where events lie on the axis, and whether any of their lags is a good sample."""
        places, reaches = np.zeros(len(samples), np.int64), np.zeros(len(samples), bool)
        for number, start, stop, shift in self.pieces:
            own = (runs == number) & ((samples >= start) | (start == 0))  # a later piece takes its own back
            places[own] = samples[own] + shift
            reaches[own] = (samples[own] + lags[-1] >= start) & (samples[own] + lags[0] < stop)
        reaches[reaches] = self.count_good(places[reaches], lags) > 0
        return places, reaches

    def read(self, first: int, last: int) -> np.ndarray:
        """The (channel, sample) values from `first` up to `last`; zero where they are not good."""
        out = np.zeros((self.n_channels, last - first))
        for number, start, stop, shift in self.pieces:
            low, high = max(first, start + shift), min(last, stop + shift)
            if low < high:
                out[:, low - first : high - first] = self.runs[number].read(low - shift, high - shift)
        out[:, ~self.good[first:last]] = 0
        return out

    def batches(self, places: np.ndarray, n_lags: int) -> Iterator[slice]:
        """Runs of events, in order of time, that are few and close enough to be handled together."""
        span, start = max(BLOCK // self.n_channels, n_lags), 0
        while start < len(places):
            near = places[start : start + span // n_lags] < places[start] + span
            stop = start + (len(near) if near.all() else int(near.argmin()))
            yield slice(start, stop)
            start = stop


def _good_samples(run: Run) -> np.ndarray:
    """Those outside bad spans and rejected stretches at which every channel has a value, unless it never has one."""
    step = int(np.ceil(REJECT_SECONDS * run.sfreq))
    size = step * max(1, BLOCK // (step * run.n_channels))
    good, n_finite, alive = np.ones(run.n_samples, bool), np.empty(run.n_samples, int), np.zeros(run.n_channels, bool)
    for start in range(0, run.n_samples, size):
        block = run.read(start, min(start + size, run.n_samples))
        finite = np.isfinite(block)
        n_finite[start : start + size] = finite.sum(axis=0)
        alive |= finite.any(axis=1)
        if run.thresholds is not None:
            firsts = np.arange(0, block.shape[1], step)
            ranges = np.fmax.reduceat(block, firsts, axis=1) - np.fmin.reduceat(block, firsts, axis=1)
            rejected = (ranges > run.thresholds[:, None]).any(axis=0)
            good[start : start + size] = ~np.repeat(rejected, step)[: block.shape[1]]
    for start, stop in run.bad_spans:
        good[max(start, 0) : max(stop, 0)] = False
    return good & (n_finite == alive.sum())
