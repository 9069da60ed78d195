"""The corrections' procedures. Each reduces a block of resampled maps to a small tally, and tallies to p-values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from xlmm._correction.components import Graph, cluster_labels, cluster_sums, tfce_maps, tfce_maxima
from xlmm._correction.pvalues import Counter, lowered
from xlmm._kernels.step_down import step_down


class Observed(NamedTuple):
    """One term's observed map, flat, and how extreme values are to be read."""

    stat: np.ndarray
    k: int
    df: float
    tail: int  # 1 or -1 for a one-sided test, else 0

    def magnitude(self, maps: np.ndarray) -> np.ndarray:
        """Values for which larger is more extreme."""
        return self.tail * maps if self.tail else np.abs(maps)

    def sided(self, maps: np.ndarray) -> np.ndarray:
        """Maps with the untested sign set to zero."""
        return (np.maximum if self.tail > 0 else np.minimum)(maps, 0) if self.tail else maps

    def threshold(self, given: float | None) -> float:
        """The statistic beyond which features join clusters: by default, that with p = 0.05."""
        if given is not None:
            return float(given)
        return float(np.sqrt(special.fdtri(self.k, self.df, 0.9 if self.tail else 0.95)))


class Tally(NamedTuple):
    """What is kept of some resamples."""

    rows: np.ndarray  # one per resample
    counts: Any = 0  # summed over resamples

    @staticmethod
    def merge(tallies: Sequence["Tally"]) -> "Tally":
        """The tally of all their resamples, in order."""
        return Tally(np.concatenate([tally.rows for tally in tallies]), sum(tally.counts for tally in tallies))


class Procedure(Protocol):
    """A way to correct one term's map."""

    def tally(self, observed: Observed, block: np.ndarray) -> Tally:
        """Reduce (resample, feature) statistics."""

    def finish(self, observed: Observed, tally: Tally, counter: Counter) -> dict[str, Any]:
        """`p` and whatever else the result holds for the term."""


@dataclass(frozen=True, eq=False)
class Tfce:
    """Threshold-free cluster enhancement (Smith and Nichols 2009), against each resample's maximum."""

    graph: Graph
    e: float
    h: float

    def tally(self, observed: Observed, block: np.ndarray) -> Tally:
        return Tally(tfce_maxima(observed.sided(block), self.graph, self.e, self.h))

    def finish(self, observed: Observed, tally: Tally, counter: Counter) -> dict[str, Any]:
        enhanced = tfce_maps(observed.sided(observed.stat)[None], self.graph, self.e, self.h)[0]
        return _against_maxima(np.abs(enhanced), tally, counter) | {
            "tfce": np.where(np.isnan(observed.stat), np.nan, enhanced)
        }


@dataclass(frozen=True, eq=False)
class ClusterMass:
    """Clusters beyond a threshold (Maris and Oostenveld 2007), against each resample's heaviest."""

    graph: Graph
    threshold: float | None
    power: int

    def tally(self, observed: Observed, block: np.ndarray) -> Tally:
        step = max(1, 2**18 // block.shape[1])
        parts = (self._masses(observed, block[first : first + step])[1] for first in range(0, len(block), step))
        return Tally(np.concatenate([masses.max(axis=1) for masses in parts]))

    def finish(self, observed: Observed, tally: Tally, counter: Counter) -> dict[str, Any]:
        (numbers,), (masses,) = self._masses(observed, observed.stat[None])
        maps = {"cluster": numbers, "mass": masses[numbers], "threshold": observed.threshold(self.threshold)}
        return _against_maxima(masses[numbers], tally, counter) | maps

    def _masses(self, observed: Observed, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers = cluster_labels(observed.sided(maps), self.graph, observed.threshold(self.threshold))
        return numbers, cluster_sums(numbers, np.abs(maps).astype(float) ** self.power)


class StepDownMax:
    """Westfall and Young's step-down maximum: a feature competes only with those less extreme than itself."""

    def tally(self, observed: Observed, block: np.ndarray) -> Tally:
        order, values = _ascending(observed)
        counts, maxima = np.zeros(len(order), np.int64), np.empty(len(block))
        step_down(np.ascontiguousarray(block), order, observed.tail, lowered(values).astype(float), maxima, counts)
        return Tally(maxima, counts)

    def finish(self, observed: Observed, tally: Tally, counter: Counter) -> dict[str, Any]:
        order, values = _ascending(observed)
        p = np.full(len(observed.stat), np.nan)
        p[order[::-1]] = np.maximum.accumulate(counter.p(tally.counts)[::-1])
        return {"p": p, "null_max": tally.rows, "observed_max": values[-1] if len(values) else np.nan}


class Pointwise:
    """Each feature against its own resamples."""

    def tally(self, observed: Observed, block: np.ndarray) -> Tally:
        extreme = observed.magnitude(block) >= lowered(observed.magnitude(observed.stat))
        return Tally(np.empty((len(block), 0)), extreme.sum(axis=0))

    def finish(self, observed: Observed, tally: Tally, counter: Counter) -> dict[str, Any]:
        one_sided = bool(observed.tail)
        at_floor = (tally.counts <= counter.unavoidable(one_sided)) & counter.is_continued(one_sided)
        return {"p": counter.p(tally.counts), "at_floor": at_floor}


def _ascending(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    values = observed.magnitude(observed.stat)
    order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    return order, values[order]


def _against_maxima(values: np.ndarray, tally: Tally, counter: Counter) -> dict[str, Any]:
    return {"p": counter.against(values, tally.rows), "null_max": tally.rows, "observed_max": values.max()}
