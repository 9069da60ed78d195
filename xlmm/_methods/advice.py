"""Say when weighting trials by their noise would help much, from a sample of the features that a test reads anyway."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xlmm._model.families import family_of
from xlmm._model.noise_weights import gain
from xlmm._model.pairing import Pair
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.tiles import lazy_array
from xlmm._warnings import warn

_GAIN = "xlmm_noise_gain"  # a coordinate of a lazy null, so that the pass that computes the null computes it too
_MUCH = 2.0
_TILES, _FEATURES = 8, 128
_FEATURES_WITH_COVARIATES = 16  # each may need a design of its own


def advise_on_weights(paired: Pair, null: xr.Dataset) -> xr.Dataset:
    """Warn now; or, for lazy data, return a null that brings the answer to `advise_late`."""
    prepared = paired.prepared
    if prepared.weighting or not family_of(prepared.family).linear or null.attrs["scheme"] != "flip":
        return null
    step = -(-len(paired.y.keys) // _TILES)
    y, maps = (Parts(parts.graph, parts.keys[step // 2 :: step]) for parts in (paired.y, paired.maps))
    count = (_FEATURES_WITH_COVARIATES if prepared.covariates else _FEATURES) // len(y.keys)
    sizes = prepared.noise_sizes(y.map(partial(_some_columns, count)), maps.map(partial(_some_maps, count)), rough=True)
    work = sizes.map(gain, Parts.held(prepared.subjects[0]), Parts.held(prepared.design))
    if paired.lazy:
        return null.assign_coords({_GAIN: ((), lazy_array(work, (), float))})
    _warn(run(work, description="Weighing trials", in_memory=True)[0][0])
    return null


def advise_late(results: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The results of such a null, without what it brought."""
    first = next(iter(results.values()))
    if _GAIN not in first.coords:
        return results
    _warn(float(first[_GAIN]))
    return {name: result.drop_vars(_GAIN) for name, result in results.items()}


def _some_columns(count: int, y: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(y[:, :: -(-y.shape[1] // count)])


def _some_maps(count: int, maps: dict[str, Any]) -> dict[str, Any]:
    return {name: values[:: -(-len(values) // count)] for name, values in maps.items()}


def _warn(factor: float) -> None:
    if factor >= _MUCH:
        warn(
            "Some trials or subjects are far noisier than the rest, which costs power but does not invalidate the "
            f"test. With weights='noise', trial noise would add about {factor:.1f} times less variance to an estimate."
        )
