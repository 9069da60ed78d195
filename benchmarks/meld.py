"""CPU time of one MELD analysis of the paper's size, beside MNE's t test with TFCE on the same data.

python -m benchmarks.meld [--resamples 500]
"""

import argparse
import sys
import time

import dask
import mne
import numpy as np
from threadpoolctl import threadpool_limits

import xlmm

FORMULA = "~ condition + (condition|subject) + (1|item)"
MOST_SECONDS, MOST_RATIO, PEER_RESAMPLES = 60, 3, 8


def cpu_seconds(function):
    start = time.process_time()
    value = function()
    return time.process_time() - start, value


def mne_tfce(field, n_resamples):
    """Sign flips of the subjects' mean differences."""
    means = field.groupby(["subject", "condition"]).mean()
    differences = (means.sel(condition="b") - means.sel(condition="a")).transpose("subject", ...).values
    threshold = {"start": 0, "step": 0.05, "e_power": 2 / 3, "h_power": 2}
    return mne.stats.permutation_cluster_1samp_test(
        differences.astype(np.float64), threshold, n_resamples, out_type="indices", rng=1, verbose="error"
    )[3]


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--resamples", type=int, default=500)
    n_resamples = options.parse_args().resamples
    field = xlmm.datasets.meld_field(pattern=10, item_sd=0)
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        small = field[:, :5, :5]
        small.lmm.meld(FORMULA, n_resamples=2, seed=1), mne_tfce(small, 2)  # load both sides' compiled code
        ours, _ = cpu_seconds(lambda: field.lmm.meld(FORMULA, n_resamples=n_resamples, seed=1))
        theirs, null = cpu_seconds(lambda: mne_tfce(field, PEER_RESAMPLES))
    theirs *= n_resamples / len(null)
    print("| Analysis | Permutations | CPU seconds |\n|---|---|---|")
    print(f"| MELD | {n_resamples} | {ours:.1f} |")
    print(f"| MNE {mne.__version__}, t + TFCE | scaled from {len(null)} | {theirs:.1f} |")
    print(f"\nMELD takes {ours / theirs:.3f} times MNE's time. Targets: {MOST_SECONDS} s and {MOST_RATIO} times.")
    sys.exit(ours > MOST_SECONDS or ours > MOST_RATIO * theirs)


if __name__ == "__main__":
    main()
