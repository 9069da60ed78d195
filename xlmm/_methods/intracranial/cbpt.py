"""König et al.'s cluster-based permutation test with mixed models, on labelled data."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlmm._arguments import check_alpha, check_choice
from xlmm._correction.pvalues import Counter
from xlmm._correction.result import build_result
from xlmm._methods.intracranial.clusters import (
    Selection,
    Trials,
    aggregate,
    fit_columns,
    scaled_by_dispersion,
    sum_of_squares,
    term_tests,
)
from xlmm._methods.intracranial.flip_null import flip_null, observe, prepare_flips
from xlmm._methods.intracranial.options import Settings, describe, selection_for, spanned_dims
from xlmm._methods.intracranial.published_null import PUBLISHED, check_published, published_null
from xlmm._model.families import family_of
from xlmm._model.fit import build_fit
from xlmm._model.health import warn_of_failures
from xlmm._model.maps import Maps
from xlmm._model.prepare import Prepared, prepare
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.load import loaded
from xlmm._parallel.memory import require_memory
from xlmm._parallel.tiles import Tiles
from xlmm._resampling import draws, validity
from xlmm._resampling.plan import Plan, make_plan, resolve_terms
from xlmm._resampling.schemes import Flipper
from xlmm._schema.layout import FROM_FIT, check_names
from xlmm._warnings import ConvergenceWarning, ValidityWarning, warn

_CLUSTER_DIMS = {
    "cluster_stat": (),
    "cluster_n_obs": (),
    "cluster_t": ("term",),
    "cluster_p_term": ("term",),
    "cluster_beta": ("coef",),
    "cluster_se": ("coef",),
}


class _Tested(NamedTuple):
    """One channel, or the group."""

    fit: Maps
    stat: np.ndarray  # (feature, term)
    numbers: np.ndarray  # each feature's cluster, from 1
    clusters: Maps  # `_CLUSTER_DIMS`, clusters first
    null: np.ndarray
    p_outer: np.ndarray  # (feature, term)


def cbpt(
    data: xr.DataArray,
    formula: str,
    *,
    null: str = "flip",
    alpha: float = 0.05,
    min_length: Any = 0,
    over: str | Sequence[str] | None = None,
    adjacency: Any = None,
    across_channels: bool = False,
    terms: Any = None,
    n_resamples: int = 1000,
    seed: int | None = None,
    reml: bool = True,
    family: str = "gaussian",
    totals: Any = None,
    dim: str = "trial",
    weights: Any = None,
    generalize_over: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Find clusters in which any fixed effect is significant, and test each as a whole (König et al.).

    Samples at which some term has p below `alpha` over the number of terms are joined into clusters. A cluster's
    statistic is the sum of the terms' squared t for its mean. By default each channel is tested on its own.

    Parameters
    ----------
    data
        Single trials: of one channel, of many, or of a group from `xlmm.stack_channels`.
    formula
        An lme4 formula.
    null
        ``"flip"`` flips the scores of the grouping factors' levels and selects clusters again in every resample.
        ``"manly"``, ``"ter_braak"`` and ``"freedman_lane"`` are the paper's: they permute the largest cluster's
        mean only, reject too often, and warn.
    alpha
        The level that is divided among the terms, to select samples and to say which terms a cluster holds.
    min_length
        The shortest cluster to keep, in the time coordinate's units. A sample lasts one sampling interval.
    over
        The dimensions that clusters span: by default all but `channel` and others with text labels. Each place
        along the remaining dimensions is tested on its own.
    adjacency
        As for `xlmm.test`. By default, clusters span the dimensions that it names.
    across_channels
        Whether p holds over all the separate tests together, rather than for each.
    terms, n_resamples, seed, generalize_over
        As for `xlmm.test`.
    reml, family, totals, dim, weights
        As for `xlmm.fit`. A cluster of 0s and 1s or of counts is refitted as a Poisson sum, and standard errors are
        scaled by the dispersion.

    Returns
    -------
    xarray.Dataset
        A result. `p` is the cluster's p for each term whose own p in that cluster passes the divided level, and
        1 elsewhere. Each cluster's features hold its Σt² (`cluster_stat`), its p (`cluster_p`), each term's
        statistic and own p (`cluster_t`, `cluster_p_term`) and the refit (`cluster_beta`, `cluster_se`).

    Examples
    --------
    >>> import xlmm
    >>> power = xlmm.datasets.broadband(2, category=[3, 0], novelty=0, sfreq=100)
    >>> result = power.lmm.cbpt("~ category + novelty + (1|image)", min_length=0.03, seed=1)
    >>> result.lmm.clusters()[["term", "channels"]]
           term channels
    0  category     [E1]
    """
    n_resamples, seed = draws.check_n_resamples(n_resamples), draws.settle_seed(seed)
    check_choice("null", null, ["flip", *PUBLISHED])
    if weights is not None and null in PUBLISHED:
        raise ValueError(f"null={null!r} exchanges trials, and weights= says that they differ. Use null='flip'.")
    if generalize_over is not None and null in PUBLISHED:
        raise ValueError(f"null={null!r} exchanges trials, so generalize_over= has no say in it. Use null='flip'.")
    prepared = prepare(data, formula, dim, family=family, totals=totals, weights=weights)
    check_names(data, prepared.feature_dims, "result", "cbpt", "adjacency")
    plan = make_plan(prepared.design, resolve_terms(prepared.design.coding, terms), generalize_over)
    flipper = Flipper.of(plan, n_resamples, seed)
    count, exact = (flipper.n_resamples, flipper.exact) if null == "flip" else (n_resamples, False)
    settings = Settings(null, check_alpha(alpha), count, seed, exact, bool(reml), family, bool(across_channels))
    over = spanned_dims(data, dim, over, adjacency)
    selection, graphs, min_length = selection_for(data, dim, over, adjacency, min_length)
    _check(flipper, settings, len(selection.times))
    validity.warn_of_ignored_subjects(plan, prepared.table)
    dims = tuple(prepared.feature_dims)
    tiles = Tiles(dims, tuple((data.sizes[d],) if d in over else (1,) * data.sizes[d] for d in dims))
    if prepared.lazy:
        data = data.chunk(dict.fromkeys(over, -1))
    attempts = prepared.tile_totals(tiles)
    work = Parts.held((flipper, selection)).map(partial(_test, settings), tiles.matrices(data, dim), attempts)
    tested = run(work, description="Testing clusters", in_memory=not prepared.lazy)[0]
    fit = _labelled_fit(prepared, settings, tiles, tested)
    _warn_of_failures(fit, settings, tested)
    p_outer = np.vstack([own.p_outer for own in tested]).T
    validity.warn_of_outer_differences(json.loads(flipper.attrs["resampling"]), [t.name for t in plan.terms], p_outer)
    parameters = {"null": null, "alpha": settings.alpha, "min_length": min_length, "over": over}
    parameters["across_channels"] = settings.across_channels
    variables = _variables(plan, settings, tiles, over, tested)
    attrs = describe(flipper, settings, data, dim, over, min_length)
    return build_result(fit, [term.name for term in plan.terms], variables, "cbpt", parameters, graphs, attrs)


def _check(flipper: Flipper, settings: Settings, n_features: int) -> None:
    plan = flipper.plan
    if settings.null == "flip":
        per_level = sum(8 * plan.design.x.shape[1] * (term.k + 6) for term in plan.terms)
        require_memory(
            per_level * sum(plan.levels) * n_features,
            f"Flipping {sum(plan.levels):,} levels at the {n_features:,} features that clusters span",
            "Crop or decimate the features.",
        )
        validity.warn_of_rotations(flipper)
    elif settings.across_channels:
        raise ValueError("The published nulls cover one cluster of one channel. Use null='flip' across channels.")
    else:
        check_published(settings.null, plan, settings.family)
        warn(
            f"null={settings.null!r} permutes a cluster that was selected for its effect, without selecting again, "
            "so it rejects too often: in simulations, at up to many times alpha. Use null='flip'.",
            ValidityWarning,
        )


def _test(settings: Settings, shared: tuple[Flipper, Selection], y: np.ndarray, totals: np.ndarray | None) -> _Tested:
    (flipper, selection), plan = shared, shared[0].plan
    trials, level = Trials(y, totals, settings.family), settings.alpha / len(plan.terms)
    maps = fit_columns(plan.design, trials, settings.reml)
    scaled = scaled_by_dispersion(maps)
    if settings.null == "flip":
        flips = prepare_flips(flipper, trials, maps, level)
        stat, clusters, tests = observe(flips, selection)
        p_outer = np.column_stack([term.p_outer for term in flips])
    else:
        stat, p = term_tests(plan.terms, scaled)
        p_outer = np.full(p.shape, np.nan)
        clusters = selection.clusters(np.atleast_2d((p < level).any(axis=1)))
    means = aggregate(trials, clusters.features())
    if len(clusters.rows):
        refit = scaled_by_dispersion(fit_columns(plan.design, means, settings.reml))
    else:
        refit = {name: values[:0] for name, values in maps.items()}
    if settings.null == "flip":
        null = flip_null(flipper, flips, selection)
    else:
        tests, null = term_tests(plan.terms, refit), np.full(settings.n_resamples, np.nan)
        if (sums := sum_of_squares(plan.terms, tests.stat)).any():
            largest = aggregate(trials, [clusters.features()[np.argmax(sums)]])
            null = published_null(settings.null, plan, largest, settings.reml, settings.n_resamples, settings.seed)
    numbers = np.zeros(y.shape[1], dtype=np.int32)
    numbers[clusters.members] = np.repeat(1 + np.arange(len(clusters.rows)), np.diff(clusters.bounds))
    own = {"cluster_stat": sum_of_squares(plan.terms, tests.stat), "cluster_t": tests.stat, "cluster_p_term": tests.p}
    own |= {f"cluster_{name}": refit[name] for name in ("beta", "se", "n_obs")}
    return _Tested({name: scaled[name] for name in _carried(settings)}, stat, numbers, own, null, p_outer)


def _carried(settings: Settings) -> dict[str, tuple[str, ...]]:
    variables = family_of(settings.family).variables
    return {name: variables[name] for name in FROM_FIT if name in variables}


def _labelled_fit(prepared: Prepared, settings: Settings, tiles: Tiles, tested: list[_Tested]) -> xr.Dataset:
    attrs = {"reml": int(settings.reml and family_of(settings.family).linear)}
    parts = Parts.held(*(own.fit for own in tested))
    return loaded(build_fit(prepared, parts, _carried(settings), attrs, tiles), "Collecting")[0]


def _warn_of_failures(fit: xr.Dataset, settings: Settings, tested: list[_Tested]) -> None:
    # Overdispersion needs no warning here, where the standard errors allow for it.
    warn_of_failures(fit.drop_vars("dispersion", errors="ignore"))
    problems = []
    if count := sum(np.isnan(own.clusters["cluster_beta"][:, 0]).sum() for own in tested):
        problems.append(f"The refit failed for {count:,} clusters, whose `cluster_beta` is NaN.")
    if count := sum(np.isnan(own.null).sum() for own in tested if own.clusters["cluster_stat"].any()):
        problems.append(f"The refit failed in {count:,} permutations, which count against their clusters.")
    untested = np.stack([np.isnan(own.stat).any(axis=1) for own in tested]).sum() - np.isnan(fit["sigma"].values).sum()
    if untested > 0:
        problems.append(f"At {untested:,} features one level alone determines a term, whose `stat` and `p` are NaN.")
    if problems:
        warn(" ".join(problems), ConvergenceWarning)


def _variables(plan: Plan, settings: Settings, tiles: Tiles, over: list[str], tested: list[_Tested]) -> dict[str, Any]:
    counter, level = Counter(settings.n_resamples, settings.exact), settings.alpha / len(plan.terms)
    nulls = np.array([own.null for own in tested])
    observed = np.array([own.clusters["cluster_stat"].max(initial=0) for own in tested])
    separate = {d: size for d, size in zip(tiles.dims, tiles.shape) if d not in over and not settings.across_channels}
    if settings.across_channels:
        nulls, observed = nulls.max(axis=0, keepdims=True), observed.max(keepdims=True)
    parts, used = [], 0
    for position, own in enumerate(tested):
        p = counter.against(own.clusters["cluster_stat"], nulls[position % len(nulls)])
        maps = {name: _spread(values, own.numbers) for name, values in (own.clusters | {"cluster_p": p}).items()}
        inherited = np.where(maps["cluster_p_term"] < level, maps["cluster_p"][:, None], 1.0)
        numbers = np.where(own.numbers > 0, own.numbers + used, 0)[:, None].repeat(len(plan.terms), axis=1)
        inherited[np.isnan(own.stat)] = np.nan
        parts.append(maps | {"stat": own.stat, "p": inherited, "cluster": numbers})
        used += len(p)
    dims = {"stat": ("term",), "p": ("term",), "cluster": ("term",), "cluster_p": (), **_CLUSTER_DIMS}
    out = {name: ((*own, *tiles.dims), tiles.assemble([part[name] for part in parts])) for name, own in dims.items()}
    shape, attrs = tuple(separate.values()), {"long_name": "largest cluster Σt²"}
    by_term = partial(np.repeat, repeats=len(plan.terms), axis=0)
    return out | {
        "null_max": (("term", "resample", *separate), by_term(nulls.T.reshape(1, -1, *shape)), attrs),
        "observed_max": (("term", *separate), by_term(observed.reshape(1, *shape)), attrs),
    }


def _spread(by_cluster: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Each feature's cluster's values, and NaN outside the clusters."""
    return np.concatenate([np.full((1, *by_cluster.shape[1:]), np.nan), by_cluster])[numbers]
