"""Each feature's own p-value, and the corrections that need nothing else."""

import json

import numpy as np
import xarray as xr

from xlmm._model.predict import apply_test
from xlmm._model.wald import f_test
from xlmm._resampling.validity import terms_with_excess
from xlmm._schema.layout import feature_dims
from xlmm._warnings import ValidityWarning, warn


def resampled_p(null: xr.Dataset, p: np.ndarray, at_floor: np.ndarray, tail: int) -> np.ndarray:
    """The (term, feature) resampled p, continued below the least that resampling can give by a t or F tail.

    Only features that no resample reached take the parametric value, so above that floor the p-values rest on the
    resamples alone.
    """
    stat, tails = (null[name].values.reshape(p.shape) for name in ("stat", "p_tail"))
    return np.where(np.isnan(stat), np.nan, np.where(at_floor, np.fmin(p, _sided(tails, stat, tail)), p))


def satterthwaite_p(null: xr.Dataset, tail: int) -> np.ndarray:
    """The model's own (term, feature) p, with a warning if the data contradict the model."""
    if terms := terms_with_excess(null):
        warn(
            f"Satterthwaite p-values for {', '.join(map(repr, terms))} are too small: the effect varies more between "
            f"levels of a grouping factor than {null.attrs['formula']!r} allows. Add the random slope to the formula, "
            "or use the default p_values='resampled'.",
            ValidityWarning,
        )
    hypotheses = json.loads(null.attrs["hypotheses"])
    tests = [apply_test(f_test, null, np.array(hypotheses[term]), 3, per_row=False) for term in null["term"].values]
    p = np.array([own[2].transpose(*feature_dims(null)).values.ravel() for own in tests])
    stat = null["stat"].values.reshape(p.shape)
    return np.where(np.isnan(stat), np.nan, _sided(p, stat, tail))


def adjust(p: np.ndarray, method: str | None, across_terms: bool) -> np.ndarray:
    """Adjust (term, feature) p-values by a method of statsmodels. NaN features do not count as tests."""
    if method is None:
        return np.minimum(p * len(p), 1) if across_terms else p
    from statsmodels.stats.multitest import multipletests

    out = np.full(p.shape, np.nan)
    for family, adjusted in [(p, out)] if across_terms else zip(p, out):
        if (tested := np.isfinite(family)).any():
            # statsmodels' Holm collects garbage on every call, which takes longer than a small analysis.
            adjusted[tested] = (
                _holm(family[tested]) if method == "holm" else multipletests(family[tested], method=method)[1]
            )
    return out


def _holm(p: np.ndarray) -> np.ndarray:
    order, out = np.argsort(p), np.empty(len(p))
    out[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return out


def _sided(p: np.ndarray, stat: np.ndarray, tail: int) -> np.ndarray:
    return np.where(tail * stat > 0, p / 2, 1 - p / 2) if tail else p
