"""From a null to corrected p-values, in one pass over its resamples."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack, overload

import numpy as np
import xarray as xr

from xlmm._adjacency.graphs import product, resolve
from xlmm._arguments import check_positive
from xlmm._correction.catalogue import CORRECTIONS, added_by
from xlmm._correction.components import tfce_maps
from xlmm._correction.corrector import Corrector, graphs_for
from xlmm._correction.methods import Observed, Tally
from xlmm._correction.one_pass import counter_of, in_order, reduce_null, widths_of
from xlmm._correction.options import TAILS, Keywords, Options, check_methods
from xlmm._correction.pointwise import satterthwaite_p
from xlmm._correction.result import build_result
from xlmm._parallel.memory import require_memory
from xlmm._schema.layout import check_kind, check_names, feature_dims
from xlmm._schema.storable import with_storable_coords

_MAP_DIMS = ("coef", "coef2", "term", "contrast", "resample")


@overload
def correct(
    null: xr.Dataset, method: str = ..., *, adjacency: Any = ..., **options: Unpack[Keywords]
) -> xr.Dataset: ...
@overload
def correct(
    null: xr.Dataset, method: list[str] | tuple[str, ...], *, adjacency: Any = ..., **options: Unpack[Keywords]
) -> dict[str, xr.Dataset]: ...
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
        ``"tfce"``, ``"cluster"`` (mass), ``"depth"``, ``"max"`` or ``"stepdown"`` (both Westfall and Young's step-down
        maximum), or one that starts from each feature's own p: ``"fdr"`` (Benjamini and Hochberg), ``"fdr_by"``
        (Benjamini and Yekutieli), ``"holm"``, ``"bonferroni"`` or ``"none"``. A list gives a dict of results from one
        pass over the resamples.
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
        What the last five methods adjust: each feature's ``"resampled"`` p, or the model's ``"satterthwaite"`` p,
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
    graphs = graphs_for(methods, null, [str(dim) for dim in dims], adjacency)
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
    return with_storable_coords(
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
    check_names(null, dims, "result", *added_by(methods, bool(graphs)))
    null = in_order(null)
    terms, tail = [str(term) for term in null.variables["term"].values], TAILS[options.tail]
    if tail:
        _check_direction(terms, widths_of(null))
    counter = counter_of(null)
    keeps_lines = any("along" in CORRECTIONS[name].options for name in methods)
    per_resample = 8 + (32 * null.sizes[options.along] if keeps_lines else 0)
    require_memory(3 * per_resample * counter.n_resamples * len(terms), "This correction", "Use fewer resamples.")
    template = null["stat"].isel(term=0, drop=True)
    correctors = {name: Corrector(name, options, template, graphs) for name in methods}
    modelled = options.p_values == "satterthwaite"
    resampling = {name: one for name, one in correctors.items() if not (modelled and one.record.pointwise)}
    tally = partial(_tally_block, correctors=resampling) if resampling else None
    null, observed, tallies = reduce_null(null, tail, tally, _merge_tallies)
    results = {}
    for name, corrector in correctors.items():
        if name in resampling:
            p_tail = null.variables["p_tail"].values.reshape(len(terms), -1) if corrector.record.pointwise else None
            maps = corrector.conclude(observed, [by_name[name] for by_name in tallies], counter, p_tail)
        else:
            maps = corrector.adjusted(satterthwaite_p(null, tail))
        variables = _variables(null.variables["stat"], maps, corrector.record.maximum)
        drawn = {"n_resamples": counter.n_resamples, "exact": int(counter.exact)}
        results[name] = build_result(null, terms, variables, name, options.of(name), graphs, drawn)
    return results


def _check_direction(terms: list[str], widths: list[int]) -> None:
    if max(widths) > 1:
        raise ValueError(
            f"{terms[np.argmax(widths)]!r} has {max(widths)} columns, so its test has no direction. For a one-sided "
            "test, pass terms= with terms of one column or with a contrast."
        )


def _tally_block(block: np.ndarray, observed: Observed, correctors: dict[str, Corrector]) -> dict[str, Tally]:
    return {name: corrector.tally(observed, block) for name, corrector in correctors.items()}


def _merge_tallies(parts: list[dict[str, Tally]]) -> dict[str, Tally]:
    return {name: Tally.merge([part[name] for part in parts]) for name in parts[0]}


def _variables(stat: xr.Variable, maps: dict[str, np.ndarray], maximum: str | None) -> dict[str, xr.Variable]:
    out = {"stat": stat}
    for name, values in maps.items():
        if name == "null_max":
            out[name] = xr.Variable(("term", "resample"), values, {"long_name": maximum})
        elif values.ndim == 1:
            out[name] = xr.Variable("term", values)
        else:
            out[name] = xr.Variable(stat.dims, values.reshape(stat.shape))
    return out
