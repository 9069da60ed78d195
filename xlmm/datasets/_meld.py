"""The simulated fields of Nielson and Sederberg (2017)."""

import json
from numbers import Integral

import numpy as np
import xarray as xr

from xlmm._arguments import check_count
from xlmm.sim._truth import TRUTH

_CENTRALITY = {"central": 100, "dispersed": 4}
_SMALLEST = 35


def meld_field(
    seed: int | None = 0,
    *,
    pattern: str | int = "central",
    slope: float = 0.5,
    size: int = 100,
    n_subjects: int = 9,
    n_trials: int = 50,
    slope_sd: float = 0.1,
    item_sd: float = 1.0,
    between_items: bool = False,
) -> xr.DataArray:
    """A square field of white noise in which 100 features carry an effect, as in the MELD paper.

    Each trial draws one amplitude from ``~ condition + (condition|subject) + (1|item)``, with an SD of 0.1 for
    subjects' intercepts. It is added at the pattern's features to noise of SD 1. Every subject sees every
    item once, a random half of them in each condition. `xlmm.sim.truth` gives the true effect.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    pattern
        "central" (one 10 x 10 block), "split" (four of 5 x 5) or "dispersed" (25 of 2 x 2). A whole number
        from 4 to 100 is a graded pattern's centrality: that many features form one central cluster, and the
        rest are dispersed.
    slope
        The effect: condition "b" minus "a".
    size
        The length of the field's side, at least 35.
    n_subjects, n_trials
        The number of subjects, and of trials for each.
    slope_sd
        The SD of the effect between subjects.
    item_sd
        The SD of the items' intercepts. The paper states 1, but the script published with it draws this term
        once per subject, so its figures are comparable with ``item_sd=0``.
    between_items
        Give an item the same condition for every subject.

    Returns
    -------
    DataArray
        Over (trial, channel, time). These name the field's rows and columns: both are numbered from 0.

    Examples
    --------
    >>> import xlmm
    >>> field = xlmm.datasets.meld_field(pattern=10, size=40)
    >>> field.shape, int(xlmm.sim.truth(field)["effect"].sum())
    ((450, 40, 40), 100)
    """
    check_count("size", size, _SMALLEST)
    check_count("n_subjects", n_subjects)
    check_count("n_trials", n_trials, 2)
    if not (np.isfinite(slope) and 0 <= slope_sd < np.inf and 0 <= item_sd < np.inf):
        raise ValueError(f"Got {slope=}, {slope_sd=} and {item_sd=}; give finite numbers, and SDs of 0 or more.")
    mask = _pattern(pattern, size)
    rng = np.random.default_rng(seed)
    subject, place = np.divmod(np.arange(n_subjects * n_trials), n_trials)
    item = place if between_items else np.concatenate([rng.permutation(n_trials) for _ in range(n_subjects)])
    second = place % 2
    slopes = rng.normal(slope, slope_sd, n_subjects)
    amplitude = rng.normal(0, 0.1, n_subjects)[subject] + rng.normal(0, item_sd, n_trials)[item]
    amplitude += slopes[subject] * (second - 0.5)
    values = rng.standard_normal((subject.size, size, size), np.float32)
    values[:, mask] += amplitude[:, None]
    coords = {
        "subject": ("trial", np.array([f"s{i + 1:02d}" for i in subject], object)),
        "item": ("trial", np.array([f"i{i + 1:02d}" for i in item], object)),
        "condition": ("trial", np.array(["a", "b"], object)[second]),
        "channel": np.arange(size),
        "time": np.arange(size),
    }
    return xr.DataArray(values, coords, ("trial", "channel", "time"), "signal", {TRUTH: _truth(mask, slope)})


def _pattern(pattern: str | int, size: int) -> np.ndarray:
    mask = np.zeros((size, size), bool)
    if pattern == "split":
        starts = np.array([size // 4 - 2, 3 * size // 4 - 2])
        lines = (starts[:, None] + np.arange(5)).ravel()
        mask[np.ix_(lines, lines)] = True
        return mask
    central = _CENTRALITY.get(pattern, pattern) if isinstance(pattern, str) else pattern
    if not isinstance(central, Integral) or not 4 <= int(central) <= 100:
        raise ValueError(
            f"pattern is {pattern!r}; give 'central', 'split', 'dispersed' or a whole number from 4 to 100."
        )
    n = int(central)
    side = int(np.ceil(np.sqrt(n)))
    rows, columns = np.divmod(np.arange(n), side)
    mask[rows + size // 2 - side // 2, columns + size // 2 - side // 2] = True
    grid = size // 2 - 1 + size // 5 * np.arange(-2, 3)
    corners = [(grid[i], grid[j]) for i in range(5) for j in range(5) if (i, j) != (2, 2)]
    for k in range(100 - n):
        (row, column), (down, across) = corners[k // 4], divmod(k % 4, 2)
        mask[row + down, column + across] = True
    return mask


def _truth(mask: np.ndarray, slope: float) -> str:
    """The record that `xlmm.sim.truth` reads: one outer product for each distinct row of the pattern."""
    components = [
        {
            "beta": {"Intercept": -slope / 2, "condition[T.b]": float(slope)},
            "terms": {"Intercept": [0.0], "condition": [float(slope)]},
            "pattern": (mask == row).all(axis=1).astype(int).tolist(),
            "waveform": row.astype(int).tolist(),
        }
        for row in np.unique(mask, axis=0)
    ]
    axis = list(range(len(mask)))
    return json.dumps({"channel": axis, "time": axis, "components": components})
