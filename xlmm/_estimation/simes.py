"""Simes thresholds calibrated on resamples, and the lower bound on true features that they give.

If no k true nulls have p below `scale * k / n`, for any k, then a set with j features below that threshold holds at
least j - k + 1 real effects, however the set was chosen (Blanchard, Neuvial and Roquain 2020). `scale` is the largest
for which that fails in at most a share alpha of the resamples (Andreella et al. 2023).
"""

from functools import lru_cache

import numpy as np

from xlmm._correction.methods import Observed
from xlmm._correction.pvalues import Counter, lowered
from xlmm._model.wald import f_tail

_GRID = np.sinh(np.linspace(0, 8, 2**13))  # statistics from 0 to 1,490, closest where most lie


@lru_cache(maxsize=16)
def _tail(k: int, df: float) -> np.ndarray:
    return f_tail(_GRID**2, k, np.asarray(df))


def _p(observed: Observed, magnitudes: np.ndarray) -> np.ndarray:
    """The t or F tail, interpolated. It only puts data and resamples on one scale, so it need not be the true p."""
    return np.interp(magnitudes, _GRID, _tail(observed.k, observed.df))


def critical_scales(block: np.ndarray, observed: Observed) -> np.ndarray:
    """For each of a block of resampled maps, the scale above which it would cross a threshold."""
    tested = ~np.isnan(observed.stat)
    if not tested.any():
        return np.zeros(len(block))
    magnitudes = np.sort(np.fmax(np.abs(block.reshape(len(block), -1)[:, tested]), 0), axis=1)  # NaN becomes 0
    n = magnitudes.shape[1]
    return np.min(_p(observed, magnitudes) * (n / np.arange(n, 0, -1)), axis=1)


def calibrated(scales: np.ndarray, counter: Counter, alpha: float) -> float:
    """The largest of the resamples' critical scales that the data's own would fall below with at most chance alpha."""
    allowed = np.count_nonzero(counter.p(np.arange(len(scales))) <= alpha)
    return float(np.sort(scales)[allowed - 1]) if allowed else 0.0


def first_thresholds(observed: Observed, scale: float) -> np.ndarray:
    """For each feature, the least k whose threshold its p is below; infinite if there is none."""
    p, n = _p(observed, lowered(np.abs(observed.stat))), np.count_nonzero(~np.isnan(observed.stat))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(p < scale, np.floor(p * n / scale) + 1, np.inf)


def true_at_least(first: np.ndarray) -> int:
    """The bound for a set of features, from their `first_thresholds`."""
    return int(np.max(np.arange(1, len(first) + 1) - np.sort(first) + 1, initial=0))
