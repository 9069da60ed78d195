"""CPU time of the cluster test on a study of König et al.'s size, beside MNE's on a few of its channels.

python -m benchmarks.cbpt [--channels 600]
"""

import argparse
import sys
import time
import warnings

import dask
import mne
from threadpoolctl import threadpool_limits

import xlmm

FORMULA = "~ category + novelty + (1|image)"
N_CHANNELS, N_RESAMPLES, MOST_SECONDS, PEER_CHANNELS = 600, 1000, 600, 3


def cpu_seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def ours(power):
    return power.lmm.cbpt(FORMULA, min_length=0.055, n_resamples=N_RESAMPLES, seed=1)


def mne_clusters(power, n_resamples=N_RESAMPLES):
    """A cluster-mass test of each channel and each effect, which has no random effects."""
    for channel in power.transpose("channel", ...):
        for term in ("category", "novelty"):
            groups = [own.values.astype(float) for _, own in channel.groupby(term)]
            mne.stats.permutation_cluster_test(groups, n_permutations=n_resamples, rng=1, verbose="error")


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--channels", type=int, default=N_CHANNELS)
    n_channels = options.parse_args().channels
    power = xlmm.datasets.broadband(n_channels)
    warnings.simplefilter("ignore", xlmm.ConvergenceWarning)
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        ours(power[:, :1]), mne_clusters(power[:, :1], 2)  # load both sides' compiled code
        own = cpu_seconds(ours, power) / n_channels
        peer = cpu_seconds(mne_clusters, power[:, :PEER_CHANNELS]) / min(PEER_CHANNELS, n_channels)
    print(f"| Analysis | Channels run | CPU seconds for {N_CHANNELS} |\n|---|---|---|")
    print(f"| xlmm | {n_channels} | {own * N_CHANNELS:.0f} |")
    print(f"| MNE {mne.__version__}, one test per effect | {PEER_CHANNELS} | {peer * N_CHANNELS:.0f} |")
    print(f"\nxlmm takes {own / peer:.2f} times MNE's time. Target: {MOST_SECONDS} s.")
    sys.exit(own * N_CHANNELS > MOST_SECONDS)


if __name__ == "__main__":
    main()
