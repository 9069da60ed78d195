"""Overlap correction against MNE's linear_regression_raw: python -m benchmarks.overlap"""

import time
import warnings

import mne
import numpy as np

import xlmm
from benchmarks.measure import in_fresh_process, peak_megabytes
from benchmarks.validation.common import table
from tests.support import SHARED

TIMES = (-0.2, 0.8)
mne.set_log_level("error")


def cpu_seconds(work, repeats=7):
    """The shortest of several calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def with_mne(raw):
    return mne.stats.linear_regression_raw(raw, *mne.events_from_annotations(raw), *TIMES)


def real():
    """The largest difference relative to the largest coefficient, and both programs' seconds for three and for one."""
    paths = sorted((SHARED / "data/muse_n170_continuous").glob("*.fif"))
    raws = {path.stem: mne.io.read_raw(path, preload=True) for path in paths}
    trials, worst = xlmm.deconvolve(raws, "~ event", times=TIMES), 0.0
    for name, own in trials.groupby("subject"):
        for event, evoked in with_mne(raws[name]).items():
            difference = own.groupby("event").mean().sel(event=event).values - evoked.data
            worst = max(worst, np.abs(difference).max() / np.abs(evoked.data).max())
    seconds = [
        [
            cpu_seconds(lambda own=own: xlmm.deconvolve(own, "~ event", times=TIMES)),
            cpu_seconds(lambda own=own: [with_mne(raw) for raw in own]),
        ]
        for own in (list(raws.values()), list(raws.values())[:1])
    ]
    return worst, seconds


def hour(interval, formula):
    """Events, seconds and megabytes beyond the recording, for 64 channels at 500 Hz of which a twentieth is bad."""
    rng = np.random.default_rng(0)
    raw = mne.io.RawArray(rng.random((64, 1_800_000)), mne.create_info(64, 500.0, "eeg"))
    onsets = np.cumsum(rng.uniform(0.5, 1.5, int(4000 / interval)) * interval)
    onsets = onsets[onsets < 3600]
    extras = [{"size": size} for size in rng.random(len(onsets)).tolist()]
    notes = mne.Annotations(onsets, 0, rng.choice(["a", "b"], len(onsets)), extras=extras)
    raw.set_annotations(notes + mne.Annotations(np.arange(5, 3600, 10), 0.5, "BAD_blink"))
    deconvolve = xlmm.deconvolve
    before = peak_megabytes()
    seconds = cpu_seconds(lambda: deconvolve(raw, formula, times=TIMES), 1)
    return len(onsets), seconds, peak_megabytes() - before


def main():
    worst, seconds = in_fresh_process(real, cores=1)
    print(f"Largest difference from MNE, relative to the largest coefficient: {worst:.1e}\n")
    rows = ([n, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}"] for n, (ours, theirs) in zip((3, 1), seconds))
    table(["Subjects", "xlmm (s)", "MNE (s)", "Ratio"], rows)
    rows = (
        [formula, *(f"{value:,.0f}" for value in in_fresh_process(hour, interval, formula, cores=1))]
        for interval, formula in [(1.8, "~ event"), (0.25, "~ event + bs(size, df=5)")]
    )
    table(["An hour", "Events", "Seconds", "MB beyond the recording"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
