"""Terms and contrasts that an empty cell leaves nothing to test of. They keep their place in a null, as NaN."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlmm._design.coding import Coding
from xlmm._model.contrast import all_weights
from xlmm._resampling.plan import resolve_terms
from xlmm._schema.layout import labels


def asked(coding: Coding, terms: Any) -> dict[str, np.ndarray]:
    """`resolve_terms`, with a row of zeros for whatever cannot be tested."""
    padded = coding.with_untestable()
    out: dict[str, np.ndarray] = {}
    for part in terms if isinstance(terms, list | tuple) and terms else [terms]:
        out |= all_weights(coding, part) if isinstance(part, Mapping) else resolve_terms(padded, part)
    return out


def to_resample(hypotheses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those to resample. If there are none, a stand-in gives the null its shape, and `restored` discards it."""
    first = next(iter(hypotheses.values()))
    return {name: rows for name, rows in hypotheses.items() if rows.any()} or {"": np.eye(first.shape[1])[-1:]}


def restored(null: xr.Dataset, hypotheses: dict[str, np.ndarray]) -> xr.Dataset:
    """The null of `to_resample(hypotheses)`, with every term that was asked for."""
    if all(rows.any() for rows in hypotheses.values()):
        return null
    written = json.dumps({name: rows.tolist() for name, rows in hypotheses.items()})
    return null.reindex(term=labels(hypotheses)).assign_attrs(hypotheses=written)
