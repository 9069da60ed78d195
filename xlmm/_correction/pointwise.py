"""Each feature's own p-value."""

import json

import numpy as np
import xarray as xr

from xlmm._model.predict import apply_test
from xlmm._model.wald import f_test
from xlmm._resampling.validity import terms_with_excess
from xlmm._schema.layout import feature_dims
from xlmm._warnings import ValidityWarning, warn


def continued_p(stat: np.ndarray, p: np.ndarray, at_floor: np.ndarray, p_tail: np.ndarray, tail: int) -> np.ndarray:
    """The (term, feature) resampled p, continued below the least that resampling can give by a t or F tail.

    Only features that no resample reached take the parametric value, so above that floor the p-values rest on the
    resamples alone.
    """
    return np.where(np.isnan(stat), np.nan, np.where(at_floor, np.fmin(p, _sided(p_tail, stat, tail)), p))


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
    p = np.array([test[2].transpose(*feature_dims(null)).values.ravel() for test in tests])
    stat = null["stat"].values.reshape(p.shape)
    return np.where(np.isnan(stat), np.nan, _sided(p, stat, tail))


def _sided(p: np.ndarray, stat: np.ndarray, tail: int) -> np.ndarray:
    return np.where(tail * stat > 0, p / 2, 1 - p / 2) if tail else p
