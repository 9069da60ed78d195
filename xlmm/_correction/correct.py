"""From a null to corrected p-values, in one pass over its resamples."""

import json
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, overload

import dask.array as da
import numpy as np
import xarray as xr

from xlmm._adjacency.graphs import product, resolve
from xlmm._correction.components import tfce_maps
from xlmm._correction.methods import Correction, Observed, Tally
from xlmm._correction.options import POINTWISE, TAILS, Options, check_methods, check_positive, make_correction
from xlmm._correction.pointwise import adjust, resampled_p, satterthwaite_p
from xlmm._correction.pvalues import Counter, minimum_p
from xlmm._correction.result import build_result
from xlmm._model.health import warn_of_failures
from xlmm._parallel.graph import Parts
from xlmm._parallel.load import loaded
from xlmm._parallel.memory import require_memory
from xlmm._resampling.draws import blocks
from xlmm._resampling.validity import warn_of_results
from xlmm._schema.layout import check_kind, feature_dims, with_term_dim

_MAXIMA = {"tfce": "largest TFCE value", "cluster": "largest cluster mass", "max": "largest statistic"}
_MAP_DIMS = ("coef", "coef2", "term", "contrast", "resample")


@overload
def correct(null: xr.Dataset, method: str = ..., **options: Any) -> xr.Dataset: ...
@overload
def correct(null: xr.Dataset, method: list[str] | tuple[str, ...], **options: Any) -> dict[str, xr.Dataset]: ...
def correct(  # type: ignore[misc]
    null: xr.Dataset,
    method: str | Sequence[str] = "tfce",
    *,
    adjacency: Any = None,
    tail: str = "two-sided",
    across_terms: bool = False,
    e: float = 0.66,
    h: float = 2,
    threshold: float | None = None,
    mass: str = "absolute",
    along: str = "time",
    p_values: str = "resampled",
) -> xr.Dataset | dict[str, xr.Dataset]:
    """Correct each term's map for the number of features.

    Parameters
    ----------
    null
        From `permute`.
    method
        ``"tfce"``, ``"cluster"`` (mass), ``"depth"``, ``"max"`` (step-down), ``"fdr"``, ``"holm"``, ``"bonferroni"``
        or ``"none"``. A list gives a dict of results from one pass over the resamples.
    adjacency
        A mapping from a dimension to its neighbours; see `neighbours`.
    tail
        ``"two-sided"``, ``"greater"`` or ``"less"``. One-sided tests need terms of one column.
    across_terms
        Also correct for the number of terms.
    e, h
        TFCE's exponents of extent and of height.
    threshold
        The value of `stat` beyond which features form clusters, for ``"cluster"`` and ``"depth"``. By default it
        is the one with p = 0.05 on the null's `df_stat` degrees of freedom.
    mass
        Whether a cluster's mass sums the ``"absolute"`` or the ``"squared"`` statistics.
    along
        The dimension along which ``"depth"`` runs.
    p_values
        What the last four methods adjust: each feature's ``"resampled"`` p, or the model's ``"satterthwaite"`` p,
        which holds only if the formula has all the slopes that the data have.

    Returns
    -------
    xarray.Dataset
        `stat` and the corrected `p` over (term, features), with what figures and tables need from the fit.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_channels=4)
    >>> null = eeg.lmm.permute(eeg.lmm.fit("~ condition + (1|subject) + (1|item)"), n_resamples=199, seed=1)
    >>> results = null.lmm.correct(["cluster", "fdr"])
    >>> bool(results["cluster"]["p"].min() < 0.05)
    True
    """
    check_kind(null, "null")
    options, dims = Options(tail, bool(across_terms), e, h, threshold, mass, along, p_values), feature_dims(null)
    methods = check_methods(method, options, dims)
    needs_graph = adjacency is not None or not {"tfce", "cluster"}.isdisjoint(methods)
    graphs = resolve(null, [str(dim) for dim in dims], adjacency) if needs_graph else {}
    results = correct_on(null, methods, options, graphs)
    return results[method] if isinstance(method, str) else results


def tfce(source: Any, *, adjacency: Any = None, e: float = 0.66, h: float = 2, **options: Any) -> Any:
    """Threshold-free cluster enhancement: the exact integral of extent^e height^h, each sign on its own.

    Parameters
    ----------
    source
        A map of statistics, which gives the enhanced map; one map is enhanced for each `term`, `coef`, `contrast`
        and `resample`, and a NaN feature is absent. Or a null, which gives a result, as ``correct("tfce")`` does.
    adjacency
        A mapping from a dimension to its neighbours; see `neighbours`.
    e, h
        The exponents of extent and of height.
    **options
        For a null, `tail` and `across_terms`.

    Examples
    --------
    >>> import xarray as xr, xlmm
    >>> xr.DataArray([3.0, 0.0, -3.0, -3.0], dims="time").lmm.tfce(e=1).values
    array([  9.,   0., -18., -18.])
    """
    if not isinstance(source, xr.DataArray):
        return correct(source, "tfce", adjacency=adjacency, e=e, h=h, **options)
    if options:
        raise ValueError(f"{list(options)} apply to a null, not to a map. Leave them out.")
    check_positive("e", e)
    check_positive("h", h)
    dims = [str(dim) for dim in source.dims if dim not in _MAP_DIMS]
    graph = product(list(resolve(source, dims, adjacency).values()))
    return (
        xr.apply_ufunc(
            partial(_enhance, graph=graph, n_dims=len(dims), e=e, h=h),
            source.chunk(dict.fromkeys(dims, -1)) if source.chunks else source,
            input_core_dims=[dims],
            output_core_dims=[dims],
            dask="parallelized",
            output_dtypes=[float],
            keep_attrs="drop_conflicts",
        )
        .transpose(*source.dims)
        .drop_attrs(deep=False)
    )


def _enhance(maps: np.ndarray, graph: Any, n_dims: int, e: float, h: float) -> np.ndarray:
    if np.isinf(maps).any():
        raise ValueError("The map holds infinite values, which TFCE cannot integrate. Clip them, or make them NaN.")
    flat = maps.reshape(-1, math.prod(maps.shape[maps.ndim - n_dims :]))
    return np.where(np.isnan(flat), np.nan, tfce_maps(flat, graph, e, h)).reshape(maps.shape)


def correct_on(null: xr.Dataset, methods: list[str], options: Options, graphs: dict[str, Any]) -> dict[str, xr.Dataset]:
    """`correct`, once its options are checked and its graphs, in the order of the features, are built."""
    dims = feature_dims(null)
    null = with_term_dim(null).transpose("resample", "term", ..., *dims)
    terms, hypotheses = [str(term) for term in null["term"].values], json.loads(null.attrs["hypotheses"])
    widths = [len(hypotheses[term]) for term in terms]
    if TAILS[options.tail] and max(widths) > 1:
        raise ValueError(
            f"{terms[np.argmax(widths)]!r} has {max(widths)} columns, so its test has no direction. For a one-sided "
            "test, pass terms= with terms of one column or with a contrast."
        )
    counter = Counter(
        null.sizes["resample"], bool(null.attrs["exact"]) and null.sizes["resample"] == null.attrs["n_resamples"]
    )
    per_resample = 8 + (32 * null.sizes[options.along] if "depth" in methods else 0)
    require_memory(3 * per_resample * counter.n_resamples * len(terms), "This correction", "Use fewer resamples.")
    template = null["stat"].isel(term=0)
    corrections = {name: make_correction(name, options, template, graphs) for name in methods}
    if options.p_values == "satterthwaite":
        corrections = {name: own for name, own in corrections.items() if name not in POINTWISE}
    held = Parts.held(corrections)
    by_index = [null.isel(term=i) for i in range(len(terms)) if corrections]
    seen = [_observed_part(term, k, TAILS[options.tail]) for term, k in zip(by_index, widths)]
    work = [_tallies(term["null"].variable, own, held) for term, own in zip(by_index, seen)]
    null, values = loaded(null.drop_vars("null"), "Resampling", seen, then=work)
    observed, tallies = [own for (own,) in values[: len(seen)]], values[len(seen) :]
    if null.attrs.get("warnings_pending"):
        warn_of_failures(null)
    if null.attrs.get("null_warnings_pending"):
        warn_of_results(null)
    results = {}
    for name in methods:
        by_term = [
            corrections[name].finish(o, t[0][name], counter) for o, t in zip(observed, tallies) if name in corrections
        ]
        maps = {key: np.array([term[key] for term in by_term]) for key in (by_term[0] if by_term else ())}
        variables = _variables(null, name, _final_p(null, name, maps, options, counter))
        results[name] = build_result(null, terms, variables, name, options.of(name), graphs)
        results[name].attrs["n_resamples"] = counter.n_resamples
    return results


def _tallies(null: xr.Variable, observed: Parts, corrections: Parts) -> Parts:
    """One part: each correction's tally of all of a term's resamples."""
    if null.chunks is None or any(len(sizes) > 1 for sizes in null.chunks[1:]):
        sizes = tuple(map(len, blocks(null.shape[0], null.size // null.shape[0])))
        null = null.chunk(dict.fromkeys(null.dims, -1) | {"resample": sizes})
    return Parts.of_array(null.data).map(_tally_block, observed, corrections).gather(_merge_tallies, fan_in=4)


def _observed_part(term: xr.Dataset, k: int, tail: int) -> Parts:
    whole = [
        Parts.of_array(values.rechunk(-1)) if isinstance(values, da.Array) else Parts.held(values)
        for values in (term["stat"].data, term["df_stat"].data)
    ]
    return whole[0].map(partial(_observed, k, tail), whole[1])


def _observed(k: int, tail: int, stat: np.ndarray, df: np.ndarray) -> Observed:
    return Observed(np.ravel(stat), k, float(df), tail)


def _tally_block(block: np.ndarray, observed: Observed, corrections: dict[str, Correction]) -> dict[str, Tally]:
    flat = block.reshape(len(block), -1)
    absent = np.isnan(observed.stat)
    if absent.any():  # a user may have masked the observed map alone
        flat = np.where(absent, np.float32(np.nan), flat)
    return {name: correction.tally(observed, flat) for name, correction in corrections.items()}


def _merge_tallies(parts: list[dict[str, Tally]]) -> dict[str, Tally]:
    return {name: Tally.merge([part[name] for part in parts]) for name in parts[0]}


def _final_p(
    null: xr.Dataset, method: str, maps: dict[str, np.ndarray], options: Options, counter: Counter
) -> dict[str, np.ndarray]:
    """The maps, with `p` adjusted over features and terms as asked."""
    stat = null["stat"].values.reshape(null.sizes["term"], -1)
    if method in POINTWISE:
        if options.p_values == "satterthwaite":
            raw = satterthwaite_p(null, TAILS[options.tail])
        else:
            raw = resampled_p(null, maps["p"], maps["at_floor"], TAILS[options.tail])
        return {"p": adjust(raw, POINTWISE[method], options.across_terms), "p_uncorrected": raw}
    p = np.where(np.isnan(stat), np.nan, maps["p"])
    if options.across_terms and "null_max" in maps:
        pool = maps["null_max"] if counter.exact else np.column_stack([maps["observed_max"], maps["null_max"]])
        p = minimum_p(p, pool, Counter(pool.shape[1], exact=True))
    elif options.across_terms:
        p = np.minimum(p * len(p), 1)
    return maps | {"p": p}


def _variables(null: xr.Dataset, method: str, maps: dict[str, np.ndarray]) -> dict[str, Any]:
    stat, out = null["stat"].variable, {}
    for name, values in maps.items():
        if name == "null_max":
            out[name] = xr.Variable(("term", "resample"), values, {"long_name": _MAXIMA[method]})
        elif values.ndim == 1:
            out[name] = xr.Variable("term", values)
        else:
            out[name] = xr.Variable(stat.dims, values.reshape(stat.shape))
    return {"stat": stat, **out, "df_stat": null["df_stat"].variable, "q_mean": null["q_mean"].variable}
