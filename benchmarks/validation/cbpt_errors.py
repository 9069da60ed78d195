"""Error rates and power of the cluster test, with the default null and with König et al.'s."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy import ndimage

import xlmm
from benchmarks.validation.common import parser, rate, table

NULLS = ("flip", "manly", "ter_braak", "freedman_lane")
FIXED = "~ category + novelty"
BATCH, N_SAMPLES, N_RESAMPLES = 50, 50, 199  # a batch of runs shares its resamples


def smooth(rng, *shape):
    """Noise of unit variance over (*shape, time), smoothed by a Gaussian with an SD of 30 ms."""
    weights = np.exp(-0.5 * (np.arange(-9, 10) / 3) ** 2)
    noise = rng.standard_normal((*shape, N_SAMPLES + 18), np.float32)
    return ndimage.convolve1d(noise, weights / np.linalg.norm(weights))[..., 9:-9]


def labelled(y, house, repeated, **groups):
    coords = {"category": np.where(house, "house", "face"), "novelty": np.where(repeated, "repeated", "novel")}
    coords = {name: ("trial", values) for name, values in (coords | groups).items()}
    dims = ("trial", "run", *["frequency"] * (y.ndim - 3), "time")
    return xr.DataArray(y, coords | {"time": np.arange(N_SAMPLES) / 100}, dims)


def table_two(rng, category=0.0, novelty=0.0):
    seed = int(rng.integers(2**31))
    power = xlmm.datasets.broadband(BATCH, category=category, novelty=novelty, sfreq=100, seed=seed)
    return power.sel(time=slice(0, None)).rename(channel="run")


def one_channel(rng, frequencies=(), threshold=None, effect=0.0):
    """The paper's design of 100 images in three blocks. Images have an SD of 0.5, and trials of 1."""
    block, image = np.indices((3, 100)).reshape(2, -1)
    y = smooth(rng, 300, BATCH, *frequencies) + 0.5 * smooth(rng, 100, BATCH, *frequencies)[image]
    if frequencies:
        y = ndimage.uniform_filter1d(y, 2, axis=2)
    y[image >= 50, ..., 15:30] += effect
    return labelled(y if threshold is None else y > threshold, image >= 50, block > 0, image=image)


def group(rng, slope=0.0, image_sd=0.0):
    """16 channels see 10 images twice. Channels have an SD of 0.5, and their category effects one of `slope`."""
    channel, block, image = np.indices((16, 2, 10)).reshape(3, -1)
    y = smooth(rng, 320, BATCH) + 0.5 * smooth(rng, 16, BATCH)[channel] + image_sd * smooth(rng, 10, BATCH)[image]
    y += slope * ((image >= 5) - 0.5)[:, None, None] * smooth(rng, 16, BATCH)[channel]
    return labelled(y, image >= 5, block > 0, channel=channel, image=image)


class Case(NamedTuple):
    name: str
    simulate: Callable[[np.random.Generator], xr.DataArray]
    random: str = "(1|image)"
    terms: tuple[str, ...] = ("category", "novelty")  # whose findings are counted
    options: dict = {}
    nulls: tuple[str, ...] = NULLS[:2]


CASES = [
    Case("The broadband simulation", table_two, nulls=NULLS),
    Case("Smooth noise", one_channel, nulls=NULLS),
    Case("Smooth noise, no minimum length", one_channel, options={"min_length": 0}),
    Case("Smooth noise over time and 3 frequencies", partial(one_channel, frequencies=(3,))),
    Case("Bursts in 19% of samples", partial(one_channel, threshold=1), options={"family": "binomial"}),
    Case("A group whose channels differ in effect", partial(group, slope=0.5), "(1|channel)", nulls=NULLS),
    Case("The same, crossed with images", partial(group, slope=0.5, image_sd=0.3), "(1|channel) + (1|image)"),
    Case("Novelty, beside a real category effect", partial(one_channel, effect=1.0), terms=("novelty",)),
    Case("Power: novelty 0.25 in the broadband simulation", partial(table_two, novelty=0.25), terms=("novelty",)),
]


def findings(case, seed, runs):
    """For each null, whether each run has a significant sample."""
    rng, found = np.random.default_rng(seed), {null: [] for null in case.nulls}
    for _ in range(0, runs, BATCH):
        data = case.simulate(rng)
        over = [dim for dim in data.dims if dim not in ("trial", "run")]
        options = {"min_length": 0.05, "n_resamples": N_RESAMPLES, "seed": int(rng.integers(2**31))} | case.options
        for null in case.nulls:
            p = data.lmm.cbpt(f"{FIXED} + {case.random}", null=null, over=over, **options)["p"]
            found[null].extend((p.sel(term=list(case.terms)) <= 0.05).any(["term", *over]).values)
    return {null: own[:runs] for null, own in found.items()}


def main():
    options = parser(__doc__, runs=1000)
    options.add_argument("--cases", type=int, nargs="*", default=range(len(CASES)), help="rows, from 0")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", xlmm.ConvergenceWarning)
    warnings.simplefilter("ignore", xlmm.ValidityWarning)

    def row(position):
        found = findings(CASES[position], [arguments.seed, position], arguments.runs)
        return [CASES[position].name, *(rate(found[null]) if null in found else "" for null in NULLS)]

    with dask.config.set(scheduler="synchronous"):
        table(["Data", "Flip", "Manly", "ter Braak", "Freedman–Lane"], map(row, arguments.cases))


if __name__ == "__main__":
    main()
