"""From data and their fit to a null distribution that is computed block by block, when it is used."""

import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xlmm._design.design import Design
from xlmm._model.families import family_of
from xlmm._model.pairing import Pair, pair
from xlmm._model.prepare import MARGINAL
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.memory import require_memory
from xlmm._parallel.tiles import Tiles, lazy_array
from xlmm._resampling import draws, flip, shuffle, untestable, validity
from xlmm._resampling.plan import Plan, make_plan
from xlmm._schema.coords import with_labels
from xlmm._schema.layout import carried, feature_coords, stamp

SCHEMES = ("auto", "flip", "labels")
_OBSERVED = ("stat", "p_tail", "p_excess")


class _Scheme(NamedTuple):
    """How one kind of null is made."""

    tiles: Parts  # per tile: a dict of (feature, term) `_OBSERVED` maps, and under "state" what `draw` needs
    q_mean: Parts | None  # (term, unit)
    draw: Callable[[Plan, int, list[Any], range], list[np.ndarray]]  # a term's resamples, tile by tile
    n_resamples: int
    attrs: dict[str, Any]


def permute(
    data: xr.DataArray,
    fit: xr.Dataset,
    *,
    terms: Any = None,
    n_resamples: int = 2000,
    scheme: str = "auto",
    within: str | Sequence[str] | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Resample a fit's test statistics under the hypothesis of no effect.

    Parameters
    ----------
    data
        The trials that were fitted, or their marginal data.
    fit
        Their fit.
    terms
        A term's name or several; by default all but the intercept. Also the result of `contrast`, or a mapping
        from a name to coefficient weights.
    n_resamples
        How many resamples to draw. If one factor is flipped and it has no more sign patterns, all are used.
    scheme
        ``"flip"`` flips the signs of subjects' and items' scores, and holds whatever slopes the data have.
        ``"labels"`` shuffles labels on marginal data as lmeEEG does, which is valid only if the predictor varies
        within every grouping factor and no level's effect differs. ``"auto"`` is the latter on marginal data.
    within
        The coordinates within whose levels labels are shuffled; ``[]`` shuffles freely.
    seed
        Drawn and recorded in `attrs` if it is not given.

    Returns
    -------
    xarray.Dataset
        The observed `stat` over (term, features), and the lazy `null` over (resample, term, features).

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_channels=4)
    >>> null = eeg.lmm.permute(eeg.lmm.fit("~ condition + (1|subject) + (1|item)"), seed=1)
    >>> null["null"].sizes["resample"], null.attrs["resampled_units"]
    (2000, 'item, subject')
    """
    n_resamples, seed = draws.check_n_resamples(n_resamples), draws.settle_seed(seed)
    scheme = settle_scheme(scheme, within, MARGINAL in getattr(data, "attrs", {}))
    paired = pair(data, fit)
    hypotheses = untestable.asked(paired.design.coding, terms)
    plan = make_plan(paired.design, untestable.to_resample(hypotheses))
    return untestable.restored(null_of(paired, plan, n_resamples, scheme, within, seed), hypotheses)


def null_of(paired: Pair, plan: Plan, n_resamples: int, scheme: str, within: Any, seed: int) -> xr.Dataset:
    """`permute`, once the data have met their fit and the options are settled."""
    table = paired.prepared.table
    validity.warn_of_ignored_subjects(plan, table)
    if scheme == "flip":
        chosen = _flip(plan, paired, n_resamples, seed)
    else:
        chosen = _labels(plan, paired, table, within, n_resamples, seed)
    null = _build_null(plan, paired, chosen)
    hypotheses = json.dumps({term.name: term.rows.tolist() for term in plan.terms})
    own = {"scheme": scheme, "n_resamples": chosen.n_resamples, "seed": seed, "hypotheses": hypotheses}
    null.attrs = paired.fit.attrs | stamp("null") | own | chosen.attrs | {"null_warnings_pending": int(paired.lazy)}
    if not paired.lazy:
        validity.warn_of_results(null)
    return null


def settle_scheme(scheme: str, within: Any, marginal: bool) -> str:
    """The scheme that "auto" stands for, having refused options that do not go together."""
    if scheme not in SCHEMES:
        raise ValueError(f"scheme={scheme!r} is not known. Use one of {SCHEMES}.")
    scheme = ("labels" if marginal else "flip") if scheme == "auto" else scheme
    if within is not None and scheme == "flip":
        raise ValueError("within= says where labels are shuffled, and the flip shuffles none. Add scheme='labels'.")
    return scheme


def _flip(plan: Plan, paired: Pair, n_resamples: int, seed: int) -> _Scheme:
    per_feature = 8 * plan.design.x.shape[1] * sum(plan.levels) * len(plan.terms) * min(len(plan.units), 2)
    require_memory(
        per_feature * math.prod(paired.tiles.shape),
        f"Flipping {sum(plan.levels):,} levels for {len(plan.terms)} terms at every feature",
        "Test fewer terms at a time with terms=, or crop or decimate the features.",
    )
    validity.warn_of_flip(plan)
    scores = Parts.held(plan).map(flip.candidates, paired.y, paired.maps)
    q_mean = scores.map(_q_by_term).gather(_pool_q)
    exact = draws.enumerates(plan.levels, n_resamples)
    attrs = {
        "resampled_units": ", ".join(unit.name for unit in plan.units),
        "resampling": json.dumps({"levels": {unit.name: unit.n_levels for unit in plan.units}}),
        "exact": int(exact),
    }
    count = 2 ** plan.levels[0] if exact else n_resamples
    return _Scheme(scores.map(_weigh_terms, q_mean), q_mean, partial(_draw_flips, seed, exact), count, attrs)


def _q_by_term(scores: list[flip.Candidates]) -> np.ndarray:
    return np.stack([term.q for term in scores], axis=1)


def _pool_q(tiles: list[np.ndarray]) -> np.ndarray:
    return flip.pooled_q(np.concatenate(tiles))


def _weigh_terms(scores: list[flip.Candidates], q_mean: np.ndarray) -> dict[str, Any]:
    flips = [flip.weigh(term, q) for term, q in zip(scores, q_mean)]
    return {name: np.column_stack([getattr(f, name) for f in flips]) for name in _OBSERVED} | {"state": flips}


def _draw_flips(seed: int, exact: bool, plan: Plan, term: int, tiles: list[Any], resamples: range) -> list[np.ndarray]:
    signs = draws.signs(seed, resamples, plan.levels, exact)
    return [flip.resample(tile[term], signs) for tile in tiles]


def _labels(plan: Plan, paired: Pair, table: Any, within: Any, n_resamples: int, seed: int) -> _Scheme:
    if not (family := family_of(paired.fit)).linear:
        raise ValueError(f"Shuffling labels needs a Gaussian fit, not a {family.title} one. Use the flip.")
    if paired.prepared.weighting:
        raise ValueError("Shuffling labels exchanges trials, and weights= says that they differ. Use the flip.")
    require_memory(
        4 * len(table) * math.prod(paired.tiles.shape),
        "Shuffling labels keeps all the data in memory, which",
        "Use scheme='flip', which does not.",
    )
    strata = [shuffle.choose_strata(plan, term, table, within) for term in plan.terms]
    warned = [validity.warn_of_shuffle(plan, term) for term in plan.terms]
    unchecked = [bool(plan.design.factors) and not already for already in warned]
    tiles = Parts.held(plan).map(partial(_marginal_tile, unchecked), paired.y, paired.maps)
    attrs = {
        "resampled_units": "trial",
        "resampling": json.dumps({"within": {term.name: own.names for term, own in zip(plan.terms, strata)}}),
        "exact": 0,
    }
    return _Scheme(tiles, None, partial(_draw_shuffles, seed, [own.codes for own in strata]), n_resamples, attrs)


def _marginal_tile(unchecked: list[bool], plan: Plan, y: np.ndarray, maps: dict[str, np.ndarray]) -> dict[str, Any]:
    state = shuffle.marginals(plan.design, y, maps)
    seen = [shuffle.observed(plan.design, term, state) for term in plan.terms]
    p_excess = np.full((y.shape[1], len(plan.terms)), np.nan)
    if any(unchecked):
        p_excess[:, unchecked] = np.column_stack([term.p_excess for term in flip.candidates(plan, y, maps)])[
            :, unchecked
        ]
    out = {name: np.column_stack([term[name] for term in seen]) for name in ("stat", "p_tail")}
    return out | {"p_excess": p_excess, "state": state}


def _draw_shuffles(
    seed: int, strata: list[np.ndarray], plan: Plan, term: int, tiles: list[Any], resamples: range
) -> list[np.ndarray]:
    keys = draws.uniforms(seed, resamples, len(plan.design.rows))
    return shuffle.shuffled(plan.design, plan.terms[term], strata[term], tiles, keys)


def _build_null(plan: Plan, paired: Pair, scheme: _Scheme) -> xr.Dataset:
    tiles, n_terms, parts = paired.tiles, len(plan.terms), scheme.tiles
    q_parts = scheme.q_mean or Parts.held(np.full((n_terms, len(plan.units)), np.nan))
    df_parts = q_parts.map(partial(_threshold_df, _df_by_unit(plan, paired.design, scheme.q_mean is not None)))
    if paired.lazy:
        maps = tiles.join(parts, dict.fromkeys(_OBSERVED, ((n_terms,), float)))
        q_mean = lazy_array(q_parts, ((n_terms,), (len(plan.units),)), float)
        df = lazy_array(df_parts, ((n_terms,),), float)
    else:
        values, (q_mean,), (df,) = run(parts, q_parts, df_parts, description="Scoring", in_memory=True)
        maps = {name: tiles.assemble([tile[name] for tile in values]) for name in _OBSERVED}
        parts = Parts.held(*values)
    variables = {name: (("term", *tiles.dims), maps[name]) for name in _OBSERVED} | {
        "null": (("resample", "term", *tiles.dims), _lazy_null(plan, tiles, parts, scheme)),
        "df_stat": (("term",), df),
        "q_mean": (("term", "resampled"), q_mean),
    }
    names = {"term": [t.name for t in plan.terms], "resampled": [u.name for u in plan.units]}
    kept = carried(paired.fit)
    coords = feature_coords(paired.fit, {dim for variable in kept.values() for dim in variable.dims})
    return xr.Dataset(variables | kept, with_labels(coords, names))


def _df_by_unit(plan: Plan, design: Design, flipped: bool) -> np.ndarray:
    residual = design.x.shape[0] - design.x.shape[1]
    return np.array([max(unit.n_levels - unit.n_between, 1) if flipped else residual for unit in plan.units], float)


def _threshold_df(by_unit: np.ndarray, q_mean: np.ndarray) -> np.ndarray:
    return by_unit[np.argmax(np.nan_to_num(q_mean), axis=1)]


def _lazy_null(plan: Plan, tiles: Tiles, parts: Parts, scheme: _Scheme) -> da.Array:
    blocks = draws.blocks(scheme.n_resamples, math.prod(tiles.shape))
    jobs = Parts.literal(*((term, block) for block in blocks for term in range(len(plan.terms))))
    states = parts.map(itemgetter("state"))
    work = jobs.map(partial(_null_block, scheme.draw, tiles), Parts.held(plan), states.gather())
    chunks = (tuple(map(len, blocks)), (1,) * len(plan.terms), *((size,) for size in tiles.shape))
    return lazy_array(work, chunks, np.float32)


def _null_block(draw: Any, tiles: Tiles, job: tuple[int, range], plan: Plan, states: list[Any]) -> np.ndarray:
    term, resamples = job
    maps = draw(plan, term, states, resamples)
    return tiles.assemble([np.asarray(own, dtype=np.float32).T for own in maps])[:, None]
