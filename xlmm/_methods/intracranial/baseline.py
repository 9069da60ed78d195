"""König et al.'s choice of the shortest cluster: a high quantile of the lengths that occur before the stimulus."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._arguments import check_share
from xlmm._estimation.timing import sample_step, sample_times
from xlmm._methods.intracranial.cbpt import cbpt
from xlmm._methods.intracranial.stacking import Recordings, name_channels
from xlmm._warnings import ValidityWarning, warn


def baseline_cluster_length(
    baseline: Recordings,
    formula: str,
    *,
    quantile: float = 0.98,
    alpha: float = 0.05,
    terms: Any = None,
    family: str = "gaussian",
    totals: Any = None,
    dim: str = "trial",
) -> float:
    """Choose `min_length` for `cbpt` from how long clusters last where there is no effect (König et al.).

    Clusters are formed as `xlmm.cbpt` forms them, and those of all channels and patients are pooled.

    Parameters
    ----------
    baseline
        Single trials, cropped to times at which no term can have an effect; or a mapping of such arrays by patient.
    formula
        The lme4 formula that will be tested.
    quantile
        The share of the baseline's clusters that last no longer than the result.
    alpha, terms, family, totals, dim
        As for `xlmm.cbpt`.

    Returns
    -------
    float
        A length in the units of the coordinate `time`, or in seconds if that holds dates or durations.

    Examples
    --------
    >>> import xlmm
    >>> baseline = xlmm.datasets.broadband(20, sfreq=200, seed=1).sel(time=slice(None, -0.05))
    >>> round(xlmm.baseline_cluster_length(baseline, "~ category + novelty", quantile=0.9), 3)
    0.005
    """
    check_share("quantile", quantile, "a share", 0.98)
    arrays = [baseline] if isinstance(baseline, xr.DataArray) else name_channels(baseline, dim)
    times, step = _times(arrays[0])
    options = {"alpha": alpha, "terms": terms, "family": family, "totals": totals, "dim": dim}
    results = (cbpt(array, formula, n_resamples=1, seed=0, **options) for array in arrays)
    lengths = step + np.concatenate([_spans(result["cluster"].isel(term=0), times) for result in results])
    if not len(lengths):
        raise ValueError("The baseline holds no cluster to measure. Pass more channels, or a longer baseline.")
    length = float(np.quantile(lengths, quantile, method="inverted_cdf"))
    if len(lengths) * (1 - quantile) < 1 - 1e-9:
        warn(
            f"The baseline holds only {len(lengths)} cluster(s), so the {quantile:g} quantile is the longest of them. "
            "Pass more channels, or a longer baseline.",
            ValidityWarning,
        )
    if length > np.ptp(times) + step / 2:
        warn(
            f"Some clusters last the whole baseline ({length:g}), so the quantile may be longer. Pass a longer "
            "baseline, and check that it holds no effect.",
            ValidityWarning,
        )
    return length


def _times(array: xr.DataArray) -> tuple[np.ndarray, float]:
    """The samples' times, and the interval between them."""
    if "time" not in array.indexes or array["time"].dtype.kind not in "iufmM" or array.sizes["time"] < 2:
        raise ValueError(
            f"A cluster's length needs a dimension 'time' whose coordinate holds two or more times, but the baseline "
            f"has the sizes {dict(array.sizes)} and the indexes {list(array.indexes)}."
        )
    times = sample_times(array["time"])
    return times, sample_step(times)


def _spans(numbers: xr.DataArray, times: np.ndarray) -> np.ndarray:
    """From each cluster's first sample to its last."""
    by_time = numbers.transpose(..., "time").values
    members = pd.Series(np.broadcast_to(times, by_time.shape)[by_time > 0]).groupby(by_time[by_time > 0])
    return (members.max() - members.min()).to_numpy()
