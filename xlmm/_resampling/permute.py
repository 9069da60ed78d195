"""From data and their fit to a null distribution that is computed block by block, when it is used."""

import math
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xlmm._arguments import check_choice
from xlmm._model.families import family_of
from xlmm._model.pairing import Pair, pair
from xlmm._model.prepare import MARGINAL
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.memory import require_memory
from xlmm._parallel.spill import fetched
from xlmm._parallel.tiles import Tiles, lazy_array
from xlmm._resampling import draws, shuffle, steps, untestable, validity
from xlmm._resampling.plan import Plan, make_plan
from xlmm._resampling.schemes import Flipper, Scheme, Shuffler
from xlmm._schema.coords import with_labels
from xlmm._schema.layout import BAND, carried, check_names, feature_coords, stamp, unless_taken

SCHEMES = ("auto", "flip", "labels")
_BAND_LEVEL = 0.95
_BAND_VALUES, _BAND_RESAMPLES = 2**21, (499, 2000)  # a large map has fewer resamples, to keep its band cheap


def permute(
    data: xr.DataArray,
    fit: xr.Dataset,
    *,
    terms: Any = None,
    n_resamples: int = 2000,
    scheme: str = "auto",
    within: str | Sequence[str] | None = None,
    seed: int | None = None,
    generalize_over: str | Sequence[str] | None = None,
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
    generalize_over
        The grouping factors whose levels are resampled, such as ``["subject", "item"]``; the finding holds for new
        levels of those. By default they are the factors that are nested in no other, but one with five levels or
        fewer gives way to the factor nested in it, for a term that varies within its levels and has no slope there.

    Returns
    -------
    xarray.Dataset
        The observed `stat` over (term, features), and the lazy `null` over (resample, term, features). The flip
        adds each term's `estimate` and its 95% simultaneous band, `lower` and `upper`, as `intervals` gives them.
        The band uses the first 2,000 resamples, or as few as 499 on a map of thousands of features.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_channels=4)
    >>> null = eeg.lmm.permute(eeg.lmm.fit("~ condition + (1|subject) + (1|item)"), seed=1)
    >>> null["null"].sizes["resample"], null.attrs["resampled_units"]
    (2000, 'item, subject')
    """
    n_resamples, seed = draws.check_n_resamples(n_resamples), draws.settle_seed(seed)
    scheme = settle_scheme(scheme, within, generalize_over, MARGINAL in getattr(data, "attrs", {}))
    paired = pair(data, fit, varying=scheme == "flip")
    hypotheses = untestable.asked(paired.design.coding, terms)
    plan = make_plan(paired.design, untestable.to_resample(hypotheses), generalize_over)
    return untestable.restored(null_of(paired, plan, n_resamples, scheme, within, seed), hypotheses)


def null_of(paired: Pair, plan: Plan, n_resamples: int, scheme: str, within: Any, seed: int) -> xr.Dataset:
    """`permute`, once the data have met their fit and the options are settled."""
    check_names(paired.fit, paired.tiles.dims, "null")
    validity.warn_of_ignored_subjects(plan, paired.prepared.table)
    if scheme == "flip":
        chosen: Scheme = steps.flipper_for(plan, paired, n_resamples, seed)
    else:
        chosen = _shuffler_for(plan, paired, within, n_resamples, seed)
    null = _build_null(paired, chosen)
    own = {"scheme": scheme, "n_resamples": chosen.n_resamples, "seed": seed, "hypotheses": plan.hypotheses}
    null.attrs = paired.fit.attrs | stamp("null") | own | chosen.attrs | {"null_warnings_pending": int(paired.lazy)}
    if not paired.lazy:
        validity.warn_of_results(null)
    return null


def settle_scheme(scheme: str, within: Any, generalize_over: Any, marginal: bool) -> str:
    """The scheme that "auto" stands for, having refused options that do not go together."""
    check_choice("scheme", scheme, SCHEMES)
    scheme = ("labels" if marginal else "flip") if scheme == "auto" else scheme
    if within is not None and scheme == "flip":
        raise ValueError("within= says where labels are shuffled, and the flip shuffles none. Add scheme='labels'.")
    if generalize_over is not None and scheme == "labels":
        raise ValueError("generalize_over= says whose scores are flipped, and a shuffle flips none. Use scheme='flip'.")
    return scheme


def _shuffler_for(plan: Plan, paired: Pair, within: Any, n_resamples: int, seed: int) -> Shuffler:
    if not (family := family_of(paired.fit)).linear:
        raise ValueError(f"Shuffling labels needs a Gaussian fit, not a {family.title} one. Use the flip.")
    if paired.prepared.weighting:
        raise ValueError("Shuffling labels exchanges trials, and weights= says that they differ. Use the flip.")
    table = paired.prepared.table
    require_memory(
        4 * len(table) * steps.n_features(paired),
        "Shuffling labels keeps all the data in memory, which",
        "Use scheme='flip', which does not.",
    )
    strata = [shuffle.choose_strata(plan, term, table, within) for term in plan.terms]
    warned = [validity.warn_of_shuffle(plan, term) for term in plan.terms]
    return Shuffler(plan, strata, n_resamples, seed, [bool(plan.design.factors) and not own for own in warned])


def _build_null(paired: Pair, scheme: Scheme) -> xr.Dataset:
    plan, tiles, kind, n_terms = scheme.plan, paired.tiles, type(scheme), len(scheme.plan.terms)
    work = steps.scored(scheme, paired)
    parts = [steps.observed(work), work.scheme.map(kind.per_term, work.pooled)]
    if isinstance(scheme, Flipper):
        limit = int(np.clip(_BAND_VALUES // steps.n_features(paired), *_BAND_RESAMPLES))
        parts.append(steps.banded(work, _BAND_LEVEL, limit, [[term] for term in range(n_terms)]))
    if paired.lazy:
        found: list[Any] = parts
        shapes = {"df_stat": (n_terms,), "q_mean": (n_terms, len(plan.units))}
        per_term = {name: steps.lazy_field(parts[1], name, shape) for name, shape in shapes.items()}
        states = parts[0].map(itemgetter("state"))
    else:
        found = run(*parts, description="Scoring", in_memory=True)
        per_term, states = found[1][0], Parts.held(*(tile["state"] for tile in found[0]))
    variables: dict[str, Any] = steps.term_maps(paired, found[0], scheme.maps, n_terms)
    variables["null"] = ("resample", "term", *tiles.dims), _lazy_null(scheme, work.scheme, tiles, states)
    variables |= {"df_stat": ("term", per_term["df_stat"]), "q_mean": (("term", "resampled"), per_term["q_mean"])}
    names = {"term": [t.name for t in plan.terms], "resampled": [u.name for u in plan.units]}
    kept = carried(paired.fit)
    coords = feature_coords(paired.fit, {dim for variable in kept.values() for dim in variable.dims})
    for band in found[2:]:
        variables |= unless_taken(steps.term_maps(paired, band, BAND, n_terms), paired.fit)
    return xr.Dataset(variables | kept, with_labels(coords, names))


def _lazy_null(scheme: Scheme, held: Parts, tiles: Tiles, states: Parts) -> da.Array:
    blocks, n_terms = draws.blocks(scheme.n_resamples, math.prod(tiles.shape)), len(scheme.plan.terms)
    jobs = Parts.literal(*((term, block) for block in blocks for term in range(n_terms)))
    work = jobs.map(partial(_null_block, tiles), held, states.gather())
    chunks = (tuple(map(len, blocks)), (1,) * n_terms, *((size,) for size in tiles.shape))
    return lazy_array(work, chunks, np.float32)


def _null_block(tiles: Tiles, job: tuple[int, range], scheme: Scheme, states: list[Any]) -> np.ndarray:
    term, resamples = job
    # Parked states are fetched one at a time, as the flip comes to them.
    in_turn: Any = map(fetched, states) if isinstance(scheme, Flipper) else states
    return tiles.assemble([own.T for own in scheme.draw(term, in_turn, resamples)])[:, None]
