"""The critical value of a confidence band, from the resampled maximum of free scores. See docs/method.md."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from xlmm._resampling.flip import Flip, resample
from xlmm._resampling.weighting import Tail

# Large statistics are counted in bins of the top bits of their float32 form, 64 to a doubling.
_SHIFT, _N_BINS = 17, 768
_LOWEST = int(np.float32(1.5).view(np.uint32)) >> _SHIFT
_EDGES = ((_LOWEST + np.arange(_N_BINS, dtype=np.uint32)) << _SHIFT).view(np.float32)
_ROUGH_DF, _TAILS = 4.5, 32


class Extremes(NamedTuple):
    """What is kept of the resampled statistics of some features."""

    maxima: np.ndarray  # per resample
    counts: np.ndarray  # per bin
    tail: Tail  # of the features that have a statistic


def extremes(flip: Flip, tail: Tail, blocks: Iterable[Sequence[np.ndarray]]) -> Extremes:
    """Resample free scores with each block of multipliers."""
    tested, maxima, counts = np.isfinite(flip.floor), [], np.zeros(_N_BINS, int)
    for multipliers in blocks:
        size = np.abs(resample(flip, multipliers))
        size[:, ~tested] = 0
        maxima.append(size.max(axis=1))
        bins = (size[size >= _EDGES[0]].view(np.uint32) >> _SHIFT) - _LOWEST
        counts += np.bincount(np.minimum(bins, _N_BINS - 1), minlength=_N_BINS)
    return Extremes(np.concatenate(maxima), counts, Tail(*(values[tested] for values in tail)))


def critical_value(parts: Sequence[Extremes], level: float) -> float:
    """The multiple of the standard error within which all these features' errors lie with probability `level`.

    Flipped free scores have too light a tail where few levels make the estimate. So the resampled maximum also gives
    the level at which each feature has to be tested, and the statistic's own distribution gives the value for that.
    """
    maxima = np.sort(np.max([part.maxima for part in parts], axis=0))
    tail = Tail(*map(np.concatenate, zip(*(part.tail for part in parts))))
    if not (n_features := len(tail.df)):
        return np.nan
    # The tail varies little over a map, so some features, evenly spread by their tails, stand for all.
    spaced = (np.arange(min(n_features, _TAILS)) + 0.5) * max(n_features / _TAILS, 1)
    chosen = np.lexsort((tail.floor, tail.df))[spaced.astype(int)]
    tail = Tail(*(values[chosen] for values in tail))
    rank = int(np.ceil(level * (len(maxima) + 1) - 1e-9))
    bonferroni = (1 - level) / n_features
    if rank > len(maxima):  # too few resamples to say more
        return float(_quantile(tail, bonferroni, jointly=True)[0])
    resampled = float(maxima[rank - 1])
    beyond = np.cumsum(np.sum([part.counts for part in parts], axis=0)[::-1])[::-1]
    each = np.interp(resampled, _EDGES, beyond) / len(maxima) / n_features
    # With so few degrees of freedom neighbours' statistics are nearly independent far out, whatever the flips show.
    each = bonferroni if np.median(tail.df) < _ROUGH_DF else np.clip(each, bonferroni, 1 - level)
    return resampled if np.mean(tail.p(resampled)) <= each else float(_quantile(tail, each, jointly=True)[0])


def pointwise_values(tail: Tail, level: float) -> np.ndarray:
    """The multiple of the standard error that covers each feature on its own."""
    return _quantile(tail, 1 - level, jointly=False)


def _quantile(tail: Tail, p: float, jointly: bool) -> np.ndarray:
    """The statistic with this p at each feature, or on average over them, by the secant method on logarithms."""

    def miss(log_stat: np.ndarray) -> np.ndarray:
        own = tail.p(np.exp(log_stat))
        return np.log(np.maximum(own.mean(keepdims=True) if jointly else own, 1e-300) / p)

    last, point = (np.full(1 if jointly else len(tail.df), np.log(start)) for start in (2.0, 4.0))
    last_miss = miss(last)
    for _ in range(100):
        now = miss(point)
        moving = np.abs(now) > 1e-8
        if not moving.any():
            break
        with np.errstate(invalid="ignore", divide="ignore"):
            step = np.where(moving, now * (point - last) / (last_miss - now), 0)
        last, last_miss, point = point, now, point + np.nan_to_num(step).clip(-0.7, 0.7)
    return np.exp(point + 0 * now)
