"""One subject: fit the responses to all events together, and cut trials that hold only their own.

A trial is its own fitted response plus the recording's residual. The residual is orthogonal to every predictor at
every lag, so least squares on the trials, lag by lag, gives back the coefficients of the whole regression.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from xlmm._design.rank import aliases
from xlmm._methods.deconvolve.gram import Train, factorise, gram
from xlmm._methods.deconvolve.kinds import Kind, all_lags
from xlmm._methods.deconvolve.timeline import Run, Timeline
from xlmm._parallel.memory import require_memory

# Of the normal equations' smallest eigenvalue, whose inverse is the most that overlap inflates any variance.
_INSEPARABLE, POORLY_SEPARATED = 1e-4, 1e-3


class Events(NamedTuple):
    """A subject's events, in order of time."""

    rows: np.ndarray  # of the study's events
    runs: np.ndarray
    samples: np.ndarray  # from their run's first


class Subject:
    """The fitted regression. `trials` reads the recording once more."""

    def __init__(self, name: str, runs: Sequence[Run], events: Events, kinds: Sequence[Kind]) -> None:
        self.lags, self.rows = all_lags(kinds), events.rows
        self.timeline = Timeline(runs, len(self.lags))
        self.places = np.zeros(len(events.rows), np.int64)
        self.members = np.full((len(events.rows), 2), -1)  # each event's train and its place there, if it has one
        self.trains: list[Train] = []
        for kind in kinds:
            self._add_train(kind, events)
        if not self.trains:
            raise ValueError(
                f"No event of subject {name} has a usable sample. Check the onsets, which are in seconds, the BAD "
                "annotations, and that reject= is in the recording's units (volts in MNE)."
            )
        _refuse_constant_interval(name, self.trains, runs[0].sfreq)
        size = self.trains[-1].columns.stop
        remedy = "Use fewer predictors or shorter times=, or resample the recordings to a lower rate."
        require_memory(16 * size**2, f"A regression on {size:,} predictors and lags", remedy)
        factor, self.separation = factorise(gram(self.trains, self.timeline))
        if not self.separation > _INSEPARABLE:
            raise ValueError(
                f"The responses of subject {name} cannot be told apart: some events follow others at a constant "
                "interval, or nearly so, or are too few for the formula. Deconvolution needs varied intervals. Model "
                "such a pair as one event with longer times=, or simplify the formula."
            )
        solution = linalg.cho_solve(factor, self._projections(), check_finite=False)
        # Per train, (predictor, channel and lag), which makes a response one product.
        self.responses = [
            solution[t.columns].reshape(len(t.lags), t.x.shape[1], -1).transpose(1, 2, 0).reshape(t.x.shape[1], -1)
            for t in self.trains
        ]

    def trials(self) -> Iterator[tuple[int, np.ndarray]]:
        """In the order of the events, each one's row and (channel, lag) trial; NaN where it has no good sample."""
        lags, timeline, members = self.lags, self.timeline, self.members.tolist()
        fitted, done = np.flatnonzero(self.members[:, 0] >= 0), 0
        empty = np.full((timeline.n_channels, len(lags)), np.nan)
        for batch in timeline.batches(self.places[fitted], len(lags)):
            places = self.places[fitted[batch]]
            first = max(places.min() + lags[0], 0)
            residual = self._residual(first, min(places.max() + lags[-1] + 1, len(timeline.good)))
            for event, place in zip(fitted[batch].tolist(), (places - first).tolist()):
                for row in self.rows[done:event]:
                    yield row, empty
                number, i = members[event]
                train, done = self.trains[number], event + 1
                n, lag = len(train.lags), int(train.lags[0])
                trial = train.x[i].dot(self.responses[number]).reshape(-1, n)
                trial += residual[:, place + lag : place + lag + n]
                if n < len(lags):
                    own, trial = trial, empty.copy()
                    trial[:, lag - lags[0] :][:, :n] = own
                yield self.rows[event], trial
        yield from ((row, empty) for row in self.rows[done:])

    def count_incomplete(self) -> tuple[int, int]:
        """How many trials lack some of their samples, and how many lack all."""
        some = sum(np.count_nonzero(self.timeline.count_good(t.places, t.lags) < len(t.lags)) for t in self.trains)
        return int(some), int(np.count_nonzero(self.members[:, 0] < 0))

    def _add_train(self, kind: Kind, events: Events) -> None:
        own = np.flatnonzero(np.isin(events.rows, kind.rows))
        places, usable = self.timeline.place(events.runs[own], events.samples[own], kind.lags)
        if not usable.any():
            return
        own = own[usable]
        # What is constant within this subject is aliased here. Trials depend only on what the columns span.
        x = kind.x[np.searchsorted(kind.rows, events.rows[own])]
        x = np.linalg.qr(x[:, aliases(x).kept] if x.any() else np.ones((len(x), 1)))[0]
        self.places[own] = places[usable]
        self.members[own] = np.column_stack([np.full(len(own), len(self.trains)), np.arange(len(own))])
        self.trains.append(Train(places[usable], x, kind.lags, self.trains[-1].columns.stop if self.trains else 0))

    def _projections(self) -> np.ndarray:
        """X'y, as (column, channel)."""
        out = []
        for train in self.trains:
            n, width = len(train.lags), train.x.shape[1]
            sums = np.zeros((width, self.timeline.n_channels * n))
            for batch in self.timeline.batches(train.places, n):
                starts = train.places[batch] + train.lags[0]
                y = self.timeline.read(starts[0], starts[-1] + n)
                windows = sliding_window_view(y, n, axis=1).swapaxes(0, 1)[starts - starts[0]]
                sums += train.x[batch].T @ windows.reshape(len(windows), -1)
            out.append(sums.reshape(width, -1, n).transpose(2, 0, 1).reshape(n * width, -1))
        return np.vstack(out)

    def _residual(self, first: int, last: int) -> np.ndarray:
        y = self.timeline.read(first, last)
        for train, responses in zip(self.trains, self.responses):
            n, own = len(train.lags), train.between(first, last)
            for start, x in zip((train.places[own] + train.lags[0] - first).tolist(), train.x[own]):
                response = x.dot(responses).reshape(-1, n)
                y[:, max(start, 0) : start + n] -= response[:, max(-start, 0) : last - first - start]
        y[:, ~self.timeline.good[first:last]] = np.nan
        return y


def _refuse_constant_interval(name: str, trains: Sequence[Train], sfreq: float) -> None:
    """The first and last event of such a series keep the equations solvable, though by their noise alone."""
    for train in trains:
        intervals = np.diff(train.places)
        overlapping = intervals[intervals < len(train.lags)]
        if len(overlapping) >= max(0.75 * len(intervals), 4):
            usual = np.median(overlapping)
            if np.mean(np.abs(overlapping - usual) <= 1) >= 0.95:
                raise ValueError(
                    f"The events of subject {name} come at a constant interval of {usual / sfreq:.4g} s, which cannot "
                    "be deconvolved: the end of one response always meets the same part of the next. Use times= that "
                    "span less than the interval, or ordinary epochs."
                )
