"""Rotations against Webb's six-point weights, for the largest |t| of a few subjects' smooth difference waves."""

import warnings

import numpy as np
import xarray as xr

import xlmm
from benchmarks.validation import awkward
from benchmarks.validation.common import parser, rate, table

N_RESAMPLES = 199
WEBB = np.sqrt([0.5, 1, 1.5]) * np.array([[-1], [1]])


def largest_t(waves):
    return np.abs(waves.mean(axis=-2) / waves.std(axis=-2, ddof=1)).max(axis=-1)


def rejections(n_subjects, ratio, runs, rng):
    """Each method's false findings. The subjects' SDs span the factor `ratio`."""
    waves = awkward._field(rng, runs * n_subjects, 1).reshape(runs, n_subjects, -1)
    waves *= np.geomspace(1, ratio, n_subjects)[:, None]
    data = xr.DataArray(waves, dims=("run", "trial", "time"))
    null = data.lmm.permute(xlmm.fit(data, "~ 1"), n_resamples=10 * N_RESAMPLES, seed=int(rng.integers(2**31)))
    rotated = (abs(null["null"]).max("time") >= abs(null["stat"]).max("time")).mean("resample").values[0]
    webb = [
        np.mean(largest_t(rng.choice(WEBB.ravel(), (N_RESAMPLES, n_subjects, 1)) * own) >= (1 - 1e-9) * largest_t(own))
        for own in waves
    ]
    return rotated < 0.05, np.array(webb) < 0.05


if __name__ == "__main__":
    options = parser(__doc__, runs=2000).parse_args()
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(options.seed)
    rows = ([n, ratio, *map(rate, rejections(n, ratio, options.runs, rng))] for n in (2, 3, 5) for ratio in (1, 3))
    table(["Subjects", "Ratio of SDs", "Rotations", "Webb's weights"], rows)
