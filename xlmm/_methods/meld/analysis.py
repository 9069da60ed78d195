"""Mixed effects for large datasets (MELD), by Nielson and Sederberg (2017)."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlmm._adjacency.graphs import product, resolve
from xlmm._correction.result import build_result
from xlmm._methods.meld import checks
from xlmm._methods.meld.steps import Outcome, Problem, Settings, corrected_p, evaluate, make_problem, orders
from xlmm._model.fit import build_fit
from xlmm._model.gaussian import checked_survey, fit_gaussian
from xlmm._model.health import failures
from xlmm._model.maps import DIMS
from xlmm._model.prepare import Prepared, prepare
from xlmm._parallel.graph import Parts, run, single_threaded_blas
from xlmm._parallel.memory import require_memory
from xlmm._parallel.tiles import as_matrix, float_dtype
from xlmm._resampling.draws import check_n_resamples, settle_seed
from xlmm._resampling.plan import make_plan, resolve_terms
from xlmm._schema.layout import check_names, feature_dims
from xlmm._warnings import ConvergenceWarning, warn

_COMPONENT = "meld_component"

_BATCH = 16  # permutations per task
_BATCH_VALUES = 2**23


class Null(NamedTuple):
    """What is kept of the permutations: arrays over (term, resample), and counts of component fits."""

    maxima: np.ndarray
    disagreement: np.ndarray
    n_fits: int
    n_failed: int


def meld(
    data: xr.DataArray,
    formula: str,
    *,
    n_resamples: int = 500,
    seed: int | None = None,
    terms: Any = None,
    unit: str | None = None,
    tfce: bool = True,
    adjacency: Any = None,
    e: float = 2 / 3,
    h: float = 2,
    stability: float = 0.05,
    n_bootstraps: int = 1000,
    reml: bool = True,
    dim: str = "trial",
    weights: Any = None,
) -> xr.Dataset:
    """Find an effect that may be scattered over many features, with one mixed model per component.

    Features whose correlation with a predictor is stable across subjects are reduced to a few components. The
    components' t values are mapped back to the features, and compared with those of data shuffled within subjects.
    A small p shows that the predictor has some effect. It does not show that this one feature has.

    Parameters
    ----------
    data, formula, reml, dim
        As in `fit`. Lazy data are loaded. A missing value counts as its subject's mean at that feature, and a
        subject with a bad channel is left out of the choice of that channel's features.
    n_resamples, seed
        The number of permutations, and their seed; one is drawn and recorded if none is given.
    terms
        The terms or contrasts to test, as in `permute`. They must vary within subjects; the rest are covariates.
    unit
        The factor that plays the subject: by default the one that is named like one, or the only one that can be.
    tfce, adjacency, e, h
        Whether each subject's correlations are enhanced by TFCE, and how. Without it, neighbours serve only to
        group the significant features in `clusters`.
    stability, n_bootstraps
        A feature is kept if its p across subjects is below `stability`, by a t test whose standard error comes
        from this many bootstrap samples of subjects.
    weights
        Refused with an explanation, since MELD's shuffle needs trials that are alike.

    Returns
    -------
    xarray.Dataset
        A result. `stat` is the back-projected t, which is not on the scale of Student's t, and `p` is corrected
        over features and terms. `stable` marks the features kept. Along `meld_component` lie the `components`'
        maps, their `singular_values` and their t, `component_stat`. `beta`, `se` and the like are the ordinary
        fit at each feature.

    Warns
    -----
    ValidityWarning
        If a term is constant within items, if its effect differs between subjects, if items differ much, or if it may
        be taking up another term's effect. MELD does not hold its error rate in those cases.

    Examples
    --------
    >>> import xlmm
    >>> field = xlmm.datasets.meld_field(pattern="dispersed", size=35, item_sd=0)
    >>> result = field.lmm.meld("~ condition + (1|subject) + (1|item)", n_resamples=39, seed=1)
    >>> bool(xlmm.sim.scores(result, field)["power"].item() > 0.5)
    True
    """
    if weights is not None:
        raise ValueError("MELD exchanges trials, and weights= says that they differ. Use test(), which takes weights.")
    prepared = prepare(data, formula, dim)
    _check_input(data, dim)
    settings = checks.check_settings(Settings(tfce, e, h, stability, n_bootstraps))
    n_resamples, seed = check_n_resamples(n_resamples), settle_seed(seed)
    design = prepared.design
    plan = make_plan(design, resolve_terms(design.coding, terms))
    unit, codes = checks.unit_codes(design, prepared.table, unit)
    checks.check_terms(plan, unit, codes)
    graphs = _graphs(data, prepared.feature_dims, adjacency, settings.tfce)
    data = data.transpose(dim, ...).compute()
    y = as_matrix(data.values)
    counts = checked_survey(y, design.rows)[0]
    with single_threaded_blas():
        problem = make_problem(plan, y, codes, product(list(graphs.values())), settings, bool(reml), seed)
        n_missing = checks.check_missing(problem, counts, unit)
        (observed,) = evaluate(problem, np.arange(len(codes))[None])
    null = _permute(problem, n_resamples)
    fitted = _estimates(replace(prepared, data=data), bool(reml))

    names = [term.name for term in plan.terms]
    stat = np.where(problem.testable & np.isfinite(fitted["sigma"].values.ravel()), observed.stat, np.nan)
    p = corrected_p(stat, null.maxima)
    varying = map(checks.disagrees, observed.reduction.disagreement, null.disagreement)
    checks.warn_of_slopes([name for name, varies in zip(names, varying) if varies], unit)
    checks.warn_of_items(problem, observed, p)
    checks.warn_of_leaks(plan, codes, p)
    _warn_of_failures(observed, null)
    attrs = {"scheme": "meld", "resampled_units": "trial", "n_resamples": n_resamples, "seed": seed, "exact": 0}
    attrs["hypotheses"] = plan.hypotheses
    attrs["method_summary"] = _summary(problem, observed, names, unit, n_resamples)
    if n_missing:
        attrs["method_summary"] = (
            f"{attrs['method_summary']} {n_missing:,} missing values were set to their {unit}'s mean, and each "
            "feature's stability was judged among those who had it."
        )
    variables = _variables(fitted, observed, stat, p, null)
    return build_result(fitted, names, variables, "meld", settings._asdict() | {"unit": unit}, graphs, attrs)


def _check_input(data: xr.DataArray, dim: str) -> None:
    if data.ndim < 2:
        raise ValueError("MELD looks for an effect among many features, and these data have one. Use fit or test.")
    check_names(data, (d for d in data.dims if d != dim), "result", "meld", "adjacency")
    if "ch_unit" in data.coords and len(units := sorted(set(data["ch_unit"].values.ravel()))) > 1:
        raise ValueError(f"MELD sums over channels, and these are in {units}. Select one kind, or standardise them.")
    size = data.size * np.dtype(float_dtype(data.dtype)).itemsize
    require_memory(size * (2 + (data.chunks is not None)), "MELD", "Crop or decimate the data, or use test().")


def _graphs(data: xr.DataArray, dims: list[str], adjacency: Any, tfce: bool) -> dict[str, Any]:
    """Without TFCE no neighbours are needed, and `clusters` finds the default ones if it is called."""
    return resolve(data, dims, adjacency) if tfce or adjacency is not None else {}


def _permute(problem: Problem, n_resamples: int) -> Null:
    per_resample = len(problem.predictors) * len(problem.subjects) * len(problem.subjects[0].mean)
    size = int(np.clip(_BATCH_VALUES // per_resample, 1, _BATCH))
    batches = [range(first, min(first + size, n_resamples)) for first in range(0, n_resamples, size)]
    work = Parts.held(problem).map(_permute_batch, Parts.held(*batches))
    maxima, disagreement, n_fits, n_failed = zip(*run(work, description="Permuting", in_memory=True)[0])
    return Null(np.hstack(maxima), np.hstack(disagreement), sum(n_fits), sum(n_failed))


def _permute_batch(problem: Problem, resamples: range) -> Null:
    outcomes = evaluate(problem, orders(problem, resamples))
    return Null(
        np.array([np.abs(outcome.stat).max(axis=1) for outcome in outcomes]).T,
        np.array([outcome.reduction.disagreement for outcome in outcomes]).T,
        sum(len(outcome.reduction.maps) for outcome in outcomes),
        sum(outcome.n_failed for outcome in outcomes),
    )


def _estimates(prepared: Prepared, reml: bool) -> xr.Dataset:
    """The ordinary fit, for figures and tables. No test rests on it, so its singular fits need no warning."""
    parts = Parts.held(prepared.design).map(partial(fit_gaussian, reml=reml), prepared.y)
    fitted = build_fit(prepared, parts, DIMS, {"reml": int(reml)})
    if problems := failures(fitted):
        warn(f"Some features have no estimates: {'; '.join(problems)}. See the map `status`.", ConvergenceWarning)
    return fitted


def _warn_of_failures(observed: Outcome, null: Null) -> None:
    if observed.n_failed or null.n_failed:
        warn(
            f"The model could not be fitted to {observed.n_failed} of {len(observed.reduction.maps)} components of the "
            f"data and {null.n_failed:,} of {null.n_fits:,} of the permutations. Their t counts as zero. If they are "
            "many, simplify the random effects.",
            ConvergenceWarning,
        )


def _variables(fitted: xr.Dataset, observed: Outcome, stat: np.ndarray, p: np.ndarray, null: Null) -> dict[str, Any]:
    dims, reduction = feature_dims(fitted), observed.reduction
    shape = [fitted.sizes[d] for d in dims]
    # The true data's sum scales every permutation as well.
    total = reduction.singular_values.sum() or 1.0
    components = np.zeros((len(reduction.maps), stat.shape[1]))
    components[:, reduction.features] = reduction.maps
    return {
        "stat": (("term", *dims), stat.reshape(len(stat), *shape) / total, {"long_name": "back-projected t"}),
        "p": (("term", *dims), p.reshape(len(stat), *shape)),
        "null_max": (("term", "resample"), null.maxima / total, {"long_name": "largest back-projected |t|"}),
        "observed_max": ("term", np.abs(observed.stat).max(axis=1) / total),
        "stable": (("term", *dims), reduction.stable.reshape(len(stat), *shape)),
        "components": ((_COMPONENT, *dims), components.reshape(len(components), *shape)),
        "singular_values": (_COMPONENT, reduction.singular_values),
        "component_stat": (("term", _COMPONENT), observed.component_stat),
    }


def _summary(problem: Problem, observed: Outcome, terms: list[str], unit: str, n_resamples: int) -> str:
    settings, reduction = problem.settings, observed.reduction
    enhanced = f" and enhanced by TFCE (E = {settings.e:.3g}, H = {settings.h:g})" if settings.tfce else ""
    return (
        f"Those fits give the estimates only: {', '.join(terms)} {'was' if len(terms) == 1 else 'were'} tested by MELD "
        f"(Nielson and Sederberg, 2017). Correlations within each {unit} were Fisher-transformed{enhanced}. The "
        f"{len(reduction.features):,} features that were stable across them (p < {settings.stability:g}, "
        f"{settings.n_bootstraps:,} bootstrap samples) were reduced to {len(reduction.maps)} components by singular "
        "value decomposition, the model was fitted to each, and the t values were projected back to the features. "
        f"All steps were repeated in {n_resamples} permutations within {unit} (seed {problem.seed}), and p-values were "
        "corrected by the largest absolute t of each term and then the least p across terms. This controls the "
        f"family-wise error rate when no predictor has an effect in any {unit}; it does not support claims about "
        "single features."
    )
