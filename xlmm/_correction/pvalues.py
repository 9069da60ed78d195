"""P-values from resampled statistics."""

from typing import NamedTuple

import numpy as np

_TIE = 1e-5  # resamples are computed in float32, so nearer values count as equal


class Counter(NamedTuple):
    """Turns counts of resamples at least as extreme into p-values."""

    n_resamples: int
    exact: bool  # the resamples are all the possible ones, the observed among them

    def p(self, count: np.ndarray | int) -> np.ndarray:
        """The share of resamples, and of the observed data, that are at least as extreme."""
        added = 0 if self.exact else 1
        return (np.asarray(count) + added) / (self.n_resamples + added)

    def unavoidable(self, one_sided: bool) -> int:
        """How many resamples equal the observed statistic whatever the data: itself and its mirror image."""
        return (1 if one_sided else 2) if self.exact else 0

    def is_continued(self, one_sided: bool) -> bool:
        """Whether a parametric tail may continue the least p. It must not be what makes a finding."""
        return bool(self.p(self.unavoidable(one_sided)) <= 0.05)

    def against(self, observed: np.ndarray, null: np.ndarray) -> np.ndarray:
        """Each observed value's p in one null distribution; NaN stays NaN."""
        return np.where(np.isnan(observed), np.nan, self.p(exceedances(observed, null)))


def lowered(observed: np.ndarray) -> np.ndarray:
    """The least value that counts as being as extreme as the observed one."""
    return observed - _TIE * np.abs(observed)


def exceedances(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    """How many values of `null` are at least as large as each observed one."""
    return len(null) - np.searchsorted(np.sort(null), lowered(observed))


def minimum_p(p: np.ndarray, null_max: np.ndarray, counter: Counter) -> np.ndarray:
    """Correct (term, ...) p-values across terms, by the least p of any term in each resample.

    The (term, resample) `null_max` must include the observed data's maxima, so that `counter` is exact.
    """
    if len(null_max) == 1:
        return p
    smallest = np.min([exceedances(maxima, maxima) for maxima in null_max], axis=0) / counter.n_resamples
    return counter.against(-p, -smallest)
