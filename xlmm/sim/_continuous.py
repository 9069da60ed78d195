"""Continuous recordings in which responses may overlap, and epochs cut from them."""

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._warnings import warn
from xlmm.sim._design import Design, Seed, as_table, column
from xlmm.sim._epochs import Components, Noises, Simulator, listed, trial_coords
from xlmm.sim._noise import Noise, running_noise
from xlmm.sim._space import Channels, Space, Span, sample_range
from xlmm.sim._truth import TRUTH, record_truth

_MARGIN = 2.0  # seconds of recording before the first response and after the last


def _onsets(table: pd.DataFrame, interval: float | Span | str, rng: np.random.Generator) -> np.ndarray:
    """Each trial's time in seconds since its subject's first."""
    gaps = pd.Series(_intervals(table, interval, rng))
    return (gaps.groupby(pd.factorize(column(table, "subject"))[0]).cumsum() - gaps).to_numpy()


def _intervals(table: pd.DataFrame, interval: float | Span | str, rng: np.random.Generator) -> np.ndarray:
    if isinstance(interval, str):
        seconds = np.asarray(pd.to_numeric(column(table, interval), errors="coerce"), dtype=float)
        if not ((seconds > 0) & (seconds < np.inf)).all():
            raise ValueError(f"interval names the column {interval!r}, which must hold positive seconds in every row.")
        return seconds
    limits = np.atleast_1d(np.asarray(interval, dtype=float))
    if limits.shape not in ((1,), (2,)) or not 0 < limits[0] <= limits[-1] < np.inf:
        raise ValueError(f"interval is {interval!r}; give positive seconds, or the shortest and the longest.")
    return rng.uniform(limits[0], limits[-1], len(table))


def continuous(
    design: Design | pd.DataFrame,
    components: Components = (),
    noise: Noises = (),
    *,
    interval: float | Span | str = (1.2, 1.8),
    channels: Channels = None,
    times: Span = (-0.2, 0.8),
    sfreq: float = 100.0,
    units: str = "µV",
    seed: Seed = None,
) -> xr.Dataset:
    """Simulate one continuous recording per subject, with the trials in the order of the design's table.

    Parameters
    ----------
    interval
        Seconds from one onset to the next, the limits of a uniform jitter, or the design's column that holds each
        trial's seconds until the next. Responses that last longer overlap, and add.
    times
        When the response to an event begins and ends.
    noise
        Noise runs through the recording, unless it belongs to trials (``per``, ``df`` or ``scale``); then it
        is part of each response.
    design, components, channels, sfreq, units, seed
        As for `epochs`, which gives the same responses for the same seed.

    Returns
    -------
    Dataset
        ``signal`` over (recording, channel, time), and along ``trial`` the design and ``onset`` in seconds.
        Recordings are labelled by subject.

    Examples
    --------
    >>> from xlmm import sim
    >>> raw = sim.continuous(sim.Design(2, 6), sim.Component("P300"), sim.Noise("pink"), interval=0.5, seed=0)
    >>> raw["signal"].dims, raw["onset"].values[:3]
    (('recording', 'time'), array([2.2, 2.7, 3.2]))
    """
    for_table, for_data, for_rest = np.random.default_rng(seed).spawn(3)
    table, space = as_table(design, for_table), Space.build(channels, times, sfreq, units)
    noises = listed(noise, Noise)
    running = [item for item in noises if item.per is None and item.df is None and item.scale is None]
    simulator = Simulator(table, components, [item for item in noises if item not in running], space)
    subject, names = pd.factorize(column(table, "subject"), sort=True)
    lags = sample_range(times, sfreq)
    onsets = np.rint((_onsets(table, interval, for_rest) + _MARGIN) * sfreq).astype(int) - min(lags[0], 0)
    n_times = onsets.max() + max(lags[-1], 0) + round(_MARGIN * sfreq) + 1
    signal = np.zeros((len(names), space.full_shape[0], n_times), dtype=np.float32)
    for who, onset, response in zip(subject, onsets, simulator.draw(for_data)[:, 0]):
        signal[who, :, onset + lags[0] : onset + lags[-1] + 1] += response
    for recording in signal:
        for item in running:
            recording += running_noise(item, space, n_times, for_rest)
    attrs = {"units": units, "sfreq": sfreq, TRUTH: record_truth(simulator.components, space)}
    return xr.Dataset(
        {
            "signal": (("recording", *space.dims), signal if space.names else signal[:, 0], attrs),
            "onset": ("trial", onsets / sfreq, {"units": "s"}),
        },
        coords=trial_coords(table)
        | space.coords
        | {"recording": np.asarray(names), "time": ("time", np.arange(n_times) / sfreq, {"units": "s"})},
    )


def cut(recordings: xr.Dataset, times: Span = (-0.2, 0.8), *, baseline: Span | None = None) -> xr.DataArray:
    """Cut the recordings of `continuous` into epochs.

    Parameters
    ----------
    recordings
        What `continuous` returned.
    times
        The first and last time around each onset, in seconds. Samples outside the recording are NaN.
    baseline
        A window whose mean is subtracted from each epoch.

    Examples
    --------
    >>> from xlmm import sim
    >>> raw = sim.continuous(sim.Design(2, 6), sim.Component("P300"), sim.Noise("pink"), seed=0)
    >>> sim.cut(raw, (-0.1, 0.6), baseline=(-0.1, 0)).sizes
    Frozen({'trial': 12, 'time': 71})
    """
    if not isinstance(recordings, xr.Dataset) or not {"signal", "onset"} <= set(recordings.data_vars):
        raise ValueError("cut takes the Dataset that continuous returns, with signal and onset.")
    signal = recordings["signal"].transpose("recording", ..., "time")
    sfreq = signal.attrs["sfreq"]
    lags = sample_range(times, sfreq)
    who = recordings.indexes["recording"].get_indexer(recordings["subject"].values)
    samples = np.rint((recordings["onset"].values - signal["time"].values[0]) * sfreq).astype(int)[:, None] + lags
    outside = (samples < 0) | (samples >= signal.sizes["time"]) | (who < 0)[:, None]
    values = np.moveaxis(signal.values, -1, 1)[who[:, None], np.where(outside, 0, samples)]
    values[outside] = np.nan
    if outside.any():
        warn(f"{outside.any(axis=1).sum()} epochs reach outside their recording, and are NaN there.")
    kept = {name: c.variable for name, c in recordings.coords.items() if not {"recording", "time"} & set(c.dims)}
    data = xr.DataArray(
        np.ascontiguousarray(np.moveaxis(values, 1, -1)),
        dims=("trial", *signal.dims[1:]),
        coords=kept | {"onset": recordings["onset"].variable, "time": ("time", lags / sfreq, {"units": "s"})},
        name="signal",
        attrs={key: value for key, value in signal.attrs.items() if key != "sfreq"},
    )
    if baseline is not None:
        inside = np.isin(lags, sample_range(baseline, sfreq))
        if not inside.any():
            raise ValueError(f"The baseline {baseline} lies outside the epoch {times}; choose a window inside it.")
        data.values -= data.values[..., inside].mean(axis=-1, keepdims=True)
    return data
