"""The main job: from one formula to corrected p-values."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import xarray as xr

from xlmm._correction.catalogue import added_by
from xlmm._correction.correct import correct_on
from xlmm._correction.corrector import graphs_for
from xlmm._correction.options import Options, check_methods
from xlmm._methods import duration
from xlmm._methods.advice import advise_late, advise_on_weights
from xlmm._model.fit import fit_prepared
from xlmm._model.pairing import with_fit
from xlmm._model.prepare import prepare, weighed
from xlmm._parallel.memory import require_memory
from xlmm._parallel.progress import followed_by
from xlmm._resampling import untestable
from xlmm._resampling.draws import check_n_resamples, settle_seed
from xlmm._resampling.permute import null_of, settle_scheme
from xlmm._resampling.plan import make_plan
from xlmm._schema.layout import check_names


def test(
    data: xr.DataArray,
    formula: str,
    *,
    correction: str | Sequence[str] = "tfce",
    terms: Any = None,
    n_resamples: int = 2000,
    adjacency: Any = None,
    seed: int | None = None,
    scheme: str = "auto",
    within: str | Sequence[str] | None = None,
    reml: bool = True,
    family: str = "gaussian",
    totals: Any = None,
    dim: str = "trial",
    weights: Any = None,
    generalize_over: str | Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """Find where and when effects hold: `fit`, `permute` and `correct` in one call.

    Parameters
    ----------
    data, formula, reml, family, totals, dim, weights
        As in `fit`.
    terms, n_resamples, seed, scheme, within, generalize_over
        As in `permute`.
    correction, adjacency, **options
        As in `correct`, whose `method` is `correction` here.

    Returns
    -------
    xarray.Dataset
        A result: `stat` and the corrected `p` over (term, features), and with the flip each term's `estimate` and its
        95% simultaneous band, `lower` and `upper`. A list of corrections gives a dict of results.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp()
    >>> result = eeg.lmm.test("~ condition + (1|subject) + (1|item)", n_resamples=199, seed=1)
    >>> bool(result["p"].sel(term="condition", channel="Pz", time=0.4, drop=True) < 0.05)
    True
    """
    # Whatever can be refused is refused before the fit, which may be long.
    known = [field.name for field in fields(Options)]
    if unknown := [name for name in options if name not in known]:
        raise ValueError(f"{unknown[0]}= is not an option of test. The correction's options are {known}.")
    scheme = settle_scheme(scheme, within, generalize_over, marginal=False)
    flips = scheme == "flip"
    prepared = prepare(data, formula, dim, family=family, totals=totals, weights=weights, defer=True, varying=flips)
    dims, settings = prepared.feature_dims, Options(**options)
    methods = check_methods(correction, settings, dims)
    n_resamples, seed = check_n_resamples(n_resamples), settle_seed(seed)
    n_features = math.prod(data.sizes[d] for d in dims)
    require_memory(400 * n_features, "A result at this many features", "Crop or decimate them.")
    graphs = graphs_for(methods, data, dims, adjacency)
    check_names(data, dims, "null")
    check_names(data, dims, "result", *added_by(methods, bool(graphs)))
    hypotheses = untestable.asked(prepared.design.coding, terms)
    prepared = weighed(prepared)
    plan = make_plan(prepared.design, untestable.to_resample(hypotheses), generalize_over)
    resampling = duration.resampling_seconds(plan, n_features, n_resamples, flips)
    with followed_by(duration.scoring_seconds(plan, n_features) + resampling, duration.SCORING_SHARE):
        paired = with_fit(prepared, fit_prepared(prepared, reml))
    with followed_by(resampling, 0):
        null = null_of(paired, plan, n_resamples, scheme, within, seed)
    null = advise_on_weights(paired, null)
    null = untestable.restored(null, hypotheses)
    del paired
    results = advise_late(correct_on(null, methods, settings, graphs))
    return results[correction] if isinstance(correction, str) else results


test.__test__ = False  # type: ignore[attr-defined]  # pytest must not collect it where users import it
