"""A scheme's steps mapped over the tiles of labelled data."""

import math
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlmm._model.families import family_of
from xlmm._model.pairing import Pair
from xlmm._parallel.cluster import open_client
from xlmm._parallel.graph import Parts
from xlmm._parallel.memory import require_memory
from xlmm._parallel.spill import Parked, require_disk
from xlmm._parallel.tiles import lazy_array
from xlmm._resampling import band, covariates, validity
from xlmm._resampling.plan import Plan
from xlmm._resampling.schemes import Flipper, Measured, Scheme

BAND = ("estimate", "se", "lower", "upper")
_MOST_IN_MEMORY = 2**28  # bytes of scores, for data that are not in memory themselves


class Scored(NamedTuple):
    """What the null and the band share."""

    scheme: Parts
    tiles: Parts
    pooled: Parts
    on_disk: bool


def flipper_for(plan: Plan, paired: Pair, n_resamples: int, seed: int) -> Flipper:
    """The flip, having refused one that is too large and warned of what it assumes."""
    flipper = Flipper.of(plan, n_resamples, seed)
    if plan.design.coding.varying:
        flipper = covariates.for_covariates(flipper)
    size = flipper.bytes_per_feature() * n_features(paired)
    work = f"Flipping {sum(plan.levels):,} levels for {len(plan.terms)} terms at every feature"
    if _on_disk(flipper, paired):
        require_disk(2 * size, work, "test fewer terms at a time with terms=")
    else:
        require_memory(size, work, "Test fewer terms at a time with terms=, or crop or decimate the features.")
    validity.warn_of_rotations(flipper)
    return flipper


def _on_disk(scheme: Scheme, paired: Pair) -> bool:
    """Whether the scores wait in temporary files. A cluster sees to its workers' memory itself."""
    large = isinstance(scheme, Flipper) and scheme.bytes_per_feature() * n_features(paired) > _MOST_IN_MEMORY
    return large and paired.lazy and open_client() is None


def scored(scheme: Scheme, paired: Pair) -> Scored:
    """Score every tile, and pool over them."""
    held, kind, on_disk = Parts.held(scheme), type(scheme), _on_disk(scheme, paired)
    score, varying = (covariates.score, [paired.prepared.varying]) if paired.prepared.covariates else (kind.score, [])
    tiles = held.map(partial(_score_to_disk, score) if on_disk else score, *varying, paired.y, paired.maps)
    return Scored(held, tiles, held.map(kind.pool, held.map(kind.summarise, tiles).gather()), on_disk)


def _score_to_disk(score: Any, scheme: Scheme, *tile: Any) -> Parked:
    return Parked(score(scheme, *tile))


def observed(work: Scored) -> Parts:
    """For each tile, what the scheme's `observe` gives."""
    return work.scheme.map(partial(_observe, work.on_disk), work.tiles, work.pooled)


def _observe(on_disk: bool, scheme: Scheme, scores: Any, pooled: Any) -> dict[str, Any]:
    seen = scheme.observe(scores, pooled)
    return seen | {"state": Parked(seen["state"])} if on_disk else seen


def banded(work: Scored, level: float, limit: int, families: Sequence[Sequence[int]] | None) -> Parts:
    """For each tile, the (feature, term) maps of `BAND`, which holds over all features and the terms of a family.

    Without `families` it is pointwise. At most `limit` resamples are used.
    """
    drawn = Parts.literal(None) if families is None else work.scheme.map(partial(Flipper.band_draws, limit=limit))
    measured = work.scheme.map(Flipper.measure, work.tiles, work.pooled, drawn)
    critical = Parts.literal(None) if families is None else measured.gather(partial(critical_values, families, level))
    return measured.map(partial(band_maps, level), critical)


def critical_values(families: Sequence[Sequence[int]], level: float, tiles: Sequence[list[Measured]]) -> np.ndarray:
    """Each term's multiple of the standard error."""
    out = np.full(len(tiles[0]), np.nan)
    for family in families:
        if parts := [own for tile in tiles for term in family if (own := tile[term].extremes) is not None]:
            out[list(family)] = band.critical_value(parts, level)
    return out


def band_maps(level: float, tile: list[Measured], critical: np.ndarray | None) -> dict[str, np.ndarray]:
    """One tile's band; pointwise if there is no `critical` value for each term."""
    estimate, se = np.column_stack([own.estimate for own in tile]), np.column_stack([own.se for own in tile])
    if critical is None:
        critical = np.column_stack([band.pointwise_values(own.tail, level) for own in tile])
    return dict(zip(BAND, (estimate, se, estimate - critical * se, estimate + critical * se)))


def term_maps(paired: Pair, parts: Parts | list[Any], names: Sequence[str], n_terms: int) -> dict[str, xr.Variable]:
    """Variables over (term, features) from each tile's dict, which is either computed or yet to be."""
    tiles = paired.tiles
    if isinstance(parts, Parts):
        arrays = tiles.join(parts, dict.fromkeys(names, ((n_terms,), float)))
    else:
        arrays = {name: tiles.assemble([tile[name] for tile in parts]) for name in names}
    units = paired.fit.attrs.get("signal_units") if family_of(paired.fit).linear else None
    return {
        name: xr.Variable(("term", *tiles.dims), values, {"units": units} if units and name in BAND else None)
        for name, values in arrays.items()
    }


def lazy_field(parts: Parts, name: str, shape: tuple[int, ...]) -> Any:
    """One entry of a single part's dict, as an array of one chunk."""
    return lazy_array(parts, tuple((size,) for size in shape), float, [itemgetter(name)])


def n_features(paired: Pair) -> int:
    """How many features the data have."""
    return math.prod(paired.tiles.shape)
