"""One pass over a null's resamples, which keeps a little of each block."""

import json
import math
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from xlmm._correction.methods import Observed
from xlmm._correction.pvalues import Counter
from xlmm._model.health import warn_of_failures
from xlmm._parallel.graph import Parts
from xlmm._parallel.load import loaded
from xlmm._resampling.draws import blocks
from xlmm._resampling.validity import warn_of_results
from xlmm._schema.layout import feature_dims, with_term_dim

_Kept = TypeVar("_Kept")


def in_order(null: xr.Dataset) -> xr.Dataset:
    """The null over (resample, term, features), whatever the user selected or transposed."""
    if "null" not in null.data_vars or "resample" not in null.dims:
        raise ValueError("This null has lost its resamples. Keep the variable `null` and the dimension `resample`.")
    null, dims = with_term_dim(null), feature_dims(null)
    if null.variables["null"].dims == ("resample", "term", *dims) and null.variables["stat"].dims == ("term", *dims):
        return null
    return null.transpose("resample", "term", ..., *dims)


def counter_of(null: xr.Dataset) -> Counter:
    """How a null's counts become p-values. A selection from all sign patterns is a sample like any other."""
    count = null.sizes["resample"]
    return Counter(count, bool(null.attrs["exact"]) and count == null.attrs["n_resamples"])


def widths_of(null: xr.Dataset) -> list[int]:
    """Each term's number of columns."""
    hypotheses = json.loads(null.attrs["hypotheses"])
    return [len(hypotheses[str(term)]) for term in null.variables["term"].values]


def reduce_null(
    null: xr.Dataset,
    tail: int,
    tally: Callable[[np.ndarray, Observed], _Kept] | None,
    merge: Callable[[list[_Kept]], _Kept],
) -> tuple[xr.Dataset, list[Observed], list[_Kept]]:
    """A null that is `in_order` in memory, without its resamples; each term's observed map; and its merged tallies.

    Without a `tally`, no resample is drawn and both lists are empty.
    """
    seen, work = [], []
    if tally is not None:
        stat, df = (_whole(null.variables[name].data) for name in ("stat", "df_stat"))
        seen = [stat.map(partial(_observed, term, k, tail), df) for term, k in enumerate(widths_of(null))]
        held = Parts.held(tally)
        for resamples, observed in zip(null_blocks(null.variables["null"]), seen):
            work.append(resamples.map(_tally, observed, held).gather(merge, fan_in=4))
    null, values = loaded(null.drop_vars("null"), "Resampling", seen, then=work)
    if null.attrs.get("warnings_pending"):
        warn_of_failures(null)
    if null.attrs.get("null_warnings_pending"):
        warn_of_results(null)
    return null, [term for (term,) in values[: len(seen)]], [tallied for (tallied,) in values[len(seen) :]]


def null_blocks(null: xr.Variable) -> list[Parts]:
    """For each term of a (resample, term, features) null, blocks of resamples that each hold whole maps."""
    if null.chunks is None or any(len(sizes) > 1 for sizes in null.chunks[2:]):
        sizes = tuple(map(len, blocks(null.shape[0], math.prod(null.shape[2:]))))
        chunks: dict[Any, Any] = dict.fromkeys(null.dims, -1) | {"resample": sizes, "term": 1}
        null = null.chunk(chunks, name=f"null-{uuid.uuid4().hex}")  # a name, or dask would hash all the values
    elif max(null.chunks[1]) > 1:
        null = null.chunk({"term": 1})
    whole, n_terms = Parts.of_array(null.data), null.shape[1]
    return [Parts(whole.graph, whole.keys[term::n_terms]) for term in range(n_terms)]


def _whole(values: Any) -> Parts:
    return Parts.of_array(values.rechunk(-1)) if isinstance(values, da.Array) else Parts.held(values)


def _observed(term: int, k: int, tail: int, stat: np.ndarray, df: np.ndarray) -> Observed:
    return Observed(np.ravel(stat[term]), k, float(df[term]), tail)


def _tally(block: np.ndarray, observed: Observed, tally: Callable[[np.ndarray, Observed], _Kept]) -> _Kept:
    return tally(block, observed)
