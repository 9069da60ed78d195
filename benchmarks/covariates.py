"""What a predictor that varies over features costs, as ratios to the same model without it.

Run `python -m benchmarks.covariates` from the project's root.
"""

import time
import warnings

import dask
import numpy as np
import xarray as xr

import xlmm
from benchmarks.validation.common import table

# subjects, items, random effects
STUDIES = [(40, 160, "(1|subject) + (1|item)"), (20, 80, "(1 + a|subject) + (1|item)"), (20, 80, "(1|subject)")]
CHANNELS, TIMES = 16, 125


def study(n_subjects: int, n_items: int) -> xr.DataArray:
    """Trials with a `baseline` for each channel and a `power` for each sample."""
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.flatnonzero(rng.random(n_subjects * n_items) < 0.9), n_items)

    def field(n: int, sd: float) -> np.ndarray:
        return sd * rng.standard_normal((n, CHANNELS, TIMES), np.float32)

    a = (subject + item) % 2 - 0.5
    y = field(len(a), 1) + field(n_subjects, 0.5)[subject] + field(n_items, 0.3)[item]
    y += a[:, None, None] * field(n_subjects, 0.25)[subject]
    dims = ("trial", "channel", "time")
    coords = {"subject": ("trial", subject), "item": ("trial", item), "a": ("trial", a), "time": np.arange(TIMES) / 250}
    coords |= {"baseline": (dims[:2], field(len(a), 1)[..., 0]), "power": (dims, field(len(a), 1))}
    return xr.DataArray(y, coords, dims)


def rows(repeats: int = 3):
    for n_subjects, n_items, random in STUDIES:
        data = study(n_subjects, n_items)
        test = {"terms": "a", "seed": 1, "adjacency": {"channel": None}}
        for call, options in ((xlmm.fit, {}), (xlmm.test, test)):
            times = np.empty((repeats, 3))
            for repeat, column in np.ndindex(times.shape):
                start = time.process_time()
                call(data, f"~ a{['', ' + baseline', ' + power'][column]} + {random}", **options)
                times[repeat, column] = time.process_time() - start
            plain, *others = times.min(axis=0)
            yield [f"{n_subjects} × {n_items}", f"`{random}`", f"`{call.__name__}`", f"{plain:.2f} s"] + [
                f"{seconds / plain:.1f}×" for seconds in others
            ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with dask.config.set(scheduler="synchronous"):
        table(["Subjects × items", "Random effects", "Call", "Without", "Per channel", "Per sample"], rows())
