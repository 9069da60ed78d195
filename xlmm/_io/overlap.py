"""From continuous recordings to trials that are free of their neighbours' responses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io.channels import Picks, unknown_picks
from xlmm._io.combine import Part, aligned_channels
from xlmm._io.continuous import Continuous, find_recordings
from xlmm._io.events import events_of
from xlmm._io.messages import examples
from xlmm._io.metadata import Metadata, join_tables
from xlmm._io.recording import channel_units, trial_table, with_condition, with_trials, with_units
from xlmm._io.stream import on_disk
from xlmm._methods.deconvolve.kinds import EVENT, KIND, Kind, all_lags, kind_codes, kind_name, make_kind, models_of
from xlmm._methods.deconvolve.subject import POORLY_SEPARATED, Events, Subject
from xlmm._parallel.spill import require_disk
from xlmm._warnings import ValidityWarning, warn
from xlmm.sim._space import sample_range

_IN_MEMORY = 2**29  # bytes; more trials than this go to a temporary file
_LONGEST_RESPONSE = 120  # seconds; longer times were meant as milliseconds


def deconvolve(
    recordings: Any,
    formula: str | Mapping[Any, str],
    *,
    times: tuple[float, float] | Mapping[Any, tuple[float, float]],
    events: Any = None,
    metadata: Metadata | None = None,
    picks: Picks | None = None,
    reject: float | Mapping[str, float] | None = None,
) -> xr.DataArray:
    """Cut continuous recordings into trials from which the responses to all other events have been subtracted.

    Each subject's responses are fitted together, by least squares on the continuous signal with a column for each
    predictor and lag. A subject's regression on the trials gives back those coefficients. Filter out slow drifts
    first: the model has no constant, and no baseline is subtracted.

    Parameters
    ----------
    recordings
        MNE Raws or their files: one, a list, a glob, or ``{subject: recording}``, where a list of recordings holds a
        subject's runs. Or what `sim.continuous` returns. Subjects are read one at a time.
    formula
        What the response depends on, such as ``"~ event + bs(amplitude, df=4)"``. Include every predictor that you
        will test; random terms are passed over. A mapping from values of ``event`` to formulas models several kinds
        of event. A key may be a tuple of values, or a tag: ``"face"`` stands for ``"stimulus/face"``, as in MNE.
    times
        When a response begins and ends, in seconds; or a mapping with a pair for each kind.
    events
        A table, or its files, with ``subject``, ``onset`` in seconds from the recording's first sample, any
        predictors, and ``run`` if a subject has several. Or a mapping from subjects to tables or MNE's arrays of
        events. By default the annotations, whose text is ``event``.
    metadata
        Tables to join to the events, as in `read_epochs`. The formula may use their columns.
    picks
        The channels to keep, as in `from_mne`.
    reject
        The largest range, peak to peak, within each second of the recording: a number in its units, or one for each
        channel type, as in ``{"eeg": 150e-6}``. Seconds that exceed it are left out, as ``BAD`` annotations are.

    Returns
    -------
    xarray.DataArray
        A trial for each modelled event over (trial, channel, time), with the events' columns along ``trial``, and
        ``event_kind`` if there are several. Samples that were left out, or lie beyond the recording or their kind's
        times, are NaN. More than 0.5 GB of trials are kept in a temporary file, as a lazy float32 array.

    Examples
    --------
    >>> import xlmm
    >>> design = xlmm.sim.Design(4, 20, within={"condition": ["a", "b"]})
    >>> raw = xlmm.sim.continuous(design, xlmm.sim.Component("P300"), interval=(0.2, 0.6), seed=0)
    >>> trials = xlmm.deconvolve(raw, "~ condition", times=(-0.2, 0.8))
    >>> bool(trials.std("trial").max() < 1e-5 < xlmm.sim.cut(raw).std("trial").max())
    True
    """
    models = models_of(formula, times)
    found = find_recordings(recordings, picks)
    layout, places = _layout(found, picks)
    sfreq = found[0].sfreq
    lags = {key: _lags(span, found) for key, (_, span) in models.items()}
    table, owners, codes = _modelled(*events_of(found, events), list(models), metadata)
    kinds = [
        make_kind(key, text, trial_table(table), np.flatnonzero(codes == code), lags[key])
        for code, (key, (text, _)) in enumerate(models.items())
    ]
    samples = np.rint(table["onset"].values * sfreq).astype(np.int64)
    values = _Study(found, places, owners, samples, kinds, reject).values(layout.sizes.get("channel", 1))
    dims = (*layout.dims, "time")
    coords = {**layout.coords.variables, **table.coords.variables}
    coords["time"] = xr.Variable("time", all_lags(kinds) / sfreq, {"units": "s"})
    return xr.DataArray(values if "channel" in dims else values[:, 0], coords, dims, "signal", layout.attrs)


def _layout(found: Sequence[Continuous], picks: Picks | None) -> tuple[xr.DataArray, list[np.ndarray]]:
    """The channels of all recordings together, and where each recording's lie among them."""
    first = found[0]
    for other in found:
        if not np.isclose(other.sfreq, first.sfreq, rtol=1e-6):
            raise ValueError(
                f"{first.source} is sampled at {first.sfreq:g} Hz and {other.source} at {other.sfreq:g} Hz. "
                "Resample them to one rate."
            )
    layout = first.layout.drop_vars("trial", errors="ignore")
    places = [np.arange(layout.sizes.get("channel", 1))] * len(found)
    if not all(other.layout is first.layout or other.layout.identical(first.layout) for other in found):
        coords, places = aligned_channels([Part(one.source, one.layout) for one in found])
        units = {int(i): unit for one, place in zip(found, places) for i, unit in zip(place, channel_units(one.layout))}
        layout = xr.DataArray(np.empty((0, len(units))), coords, ("trial", "channel"))
        layout = with_units(layout, [units[i] for i in range(len(units))])
    if unknown := unknown_picks(layout, picks):
        warn(f"No recording has the picked channels {examples(unknown)}.")
    return layout, places


def _lags(times: Any, found: Sequence[Continuous]) -> np.ndarray:
    longest = max(one.n_samples / one.sfreq for one in found)
    if np.shape(times) == (2,) and not np.abs(times).max() < min(longest, _LONGEST_RESPONSE):
        raise ValueError(
            f"times is {times!r}, and the recordings last up to {longest:g} s. Give the response's first and last "
            f"time in seconds, within {_LONGEST_RESPONSE} s of the event."
        )
    return sample_range(times, found[0].sfreq)


def _modelled(
    events: pd.DataFrame, owners: np.ndarray, keys: list[Any], metadata: Metadata | None
) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
    """The events that have a formula, as coordinates along `trial`; their recordings; and their kinds."""
    # A column may not take the name of one of the signal's dimensions, and with_trials renames one that does.
    table = with_trials(xr.DataArray(np.empty((len(events), 0, 0)), dims=("trial", "channel", "time")), events)
    try:
        table, metadata = join_tables(table, metadata, None), None
    except ValueError:
        if keys == [None] or EVENT not in events:  # otherwise the metadata may cover the modelled events alone
            raise
    codes = kind_codes(events if EVENT in events else trial_table(table), keys)
    if not (kept := codes >= 0).all():
        warn(
            f"{np.count_nonzero(~kept)} events have no formula, so their responses stay in the trials: "
            f"{examples(pd.unique(table[EVENT].values[~kept]))}."
        )
        table = table[kept]
    table = with_condition(join_tables(table, metadata, None))
    if keys != [None]:
        table = with_trials(table, pd.DataFrame({KIND: [kind_name(keys[code]) for code in codes[kept]]}, dtype=object))
    return table.assign_coords(trial=np.arange(len(table))), owners[kept], codes[kept]


@dataclass(frozen=True)
class _Study:
    """Recordings and their events, which become trials one subject at a time."""

    recordings: Sequence[Continuous]
    places: Sequence[np.ndarray]  # of each recording's channels among all
    owners: np.ndarray  # each event's recording
    samples: np.ndarray
    kinds: Sequence[Kind]
    reject: Any

    def values(self, n_channels: int) -> Any:
        """The (trial, channel, time) array, lazy if it is large."""
        shape = len(self.owners), n_channels, len(all_lags(self.kinds))
        if (size := 8 * int(np.prod(shape))) <= _IN_MEMORY:
            out = np.full(shape, np.nan)
            for row, channels, trial in self._trials():
                out[row, channels] = trial
            return out
        require_disk(size // 2)
        order: list[int] = []

        def whole(row: int, channels: np.ndarray | slice, trial: np.ndarray) -> np.ndarray:
            order.append(row)
            out = np.full(shape[1:], np.nan, np.float32)
            out[channels] = trial
            return out

        lazy = on_disk(whole(*one) for one in self._trials())
        return lazy if order == sorted(order) else lazy[np.argsort(order)]

    def _trials(self) -> Iterator[tuple[int, np.ndarray | slice, np.ndarray]]:
        subjects = np.array([str(one.labels["subject"]) for one in self.recordings])
        incomplete, poorly = np.zeros(2, int), []
        for name in dict.fromkeys(subjects.tolist()):
            numbers = np.flatnonzero(subjects == name)
            subject = self._fitted(name, numbers)
            incomplete += subject.count_incomplete()
            poorly += [name] * (subject.separation < POORLY_SEPARATED)
            own = self.places[numbers[0]]
            channels = slice(len(own)) if np.array_equal(own, np.arange(len(own))) else own  # a slice is quicker
            for row, trial in subject.trials():
                yield row, channels, trial
            del subject  # and its recording, before the next is read
        if incomplete.any():
            warn(
                f"Of {len(self.owners):,} trials, {incomplete[0]:,} are NaN at some times and {incomplete[1]:,} at "
                "all, where they meet a bad span, a rejected second, a missing value or the end of a recording."
            )
        if poorly:
            warn(
                f"The intervals between the events of subject {examples(poorly)} vary so little that the responses "
                "are poorly separated: some of the noise is amplified more than 30 times. Use shorter times=.",
                ValidityWarning,
            )

    def _fitted(self, name: str, numbers: np.ndarray) -> Subject:
        if not all(np.array_equal(self.places[i], self.places[numbers[0]]) for i in numbers):
            raise ValueError(f"The recordings of subject {name} have different channels. Choose some with picks=.")
        rows = np.flatnonzero(np.isin(self.owners, numbers))
        rows = rows[np.lexsort((self.samples[rows], self.owners[rows]))]
        events = Events(rows, np.searchsorted(numbers, self.owners[rows]), self.samples[rows])
        return Subject(name, [self.recordings[i].opened(self.reject) for i in numbers], events, self.kinds)
