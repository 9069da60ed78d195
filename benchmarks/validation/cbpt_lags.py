"""Error rates of both lag tests and of the comparison of peak latencies, and the recovery of a known lag."""

import warnings
from typing import NamedTuple

import numpy as np

import xlmm
from benchmarks.validation.common import mean, parser, rate, table

N_RESAMPLES = 99


class Case(NamedTuple):
    name: str
    spread: float  # the SD of the channels' latencies
    lag: float = 0.0
    sizes: tuple[int, int] = (10, 10)
    effects: tuple[float, float] = (-2.0, 2.0)


CASES = [
    Case("No lag, all channels alike", 0.0),
    Case("No lag, latencies with an SD of 30 ms", 0.03),
    Case("The same, 8 strong channels against 14 weak ones", 0.03, sizes=(8, 14), effects=(-2.7, 1.7)),
    Case("A lag of −30 ms, latencies with an SD of 15 ms", 0.015, lag=-0.03),
]


def run(case, rng):
    """Each test's p, the lag and the difference in median latency, for one simulated experiment."""
    centres = np.repeat([0.28 + case.lag / 2, 0.28 - case.lag / 2], case.sizes)
    power = xlmm.datasets.broadband(
        sum(case.sizes),
        category=np.repeat(case.effects, case.sizes),
        category_latency=rng.normal(centres, case.spread),
        sfreq=100,
        seed=int(rng.integers(2**31)),
    )
    power = power.sel(time=slice(0.08, 0.48)).reset_coords(drop=True).assign_coords(power["category"].coords)
    stacked, first = xlmm.stack_channels(power), 300 * case.sizes[0]
    options = {"n_resamples": N_RESAMPLES, "seed": int(rng.integers(2**31))}
    by_channel, by_trial = (
        xlmm.compare_latencies(stacked[:first], stacked[first:], "~ category + novelty", permute=permute, **options)
        for permute in ("channels", "trials")
    )
    return [by_channel["p"], by_trial["p"], *(by_channel[name] for name in ("ks_p", "lag", "median_difference"))]


def main():
    arguments = parser(__doc__, runs=400).parse_args()
    warnings.simplefilter("ignore")

    def row(position, case):
        rng = np.random.default_rng([arguments.seed, position])
        found = np.array([run(case, rng) for _ in range(arguments.runs)]).T
        return [case.name, *(rate(p <= 0.05) for p in found[:3]), *(mean(1000 * own, 1) for own in found[3:])]

    header = ["Data", "Channels permuted", "Trials permuted", "KS test of peaks", "Lag, ms", "Median peaks, ms"]
    table(header, (row(*own) for own in enumerate(CASES)))


if __name__ == "__main__":
    main()
