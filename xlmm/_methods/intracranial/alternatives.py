"""Likelihood-ratio tests between alternative models of a group's clusters (König et al.'s Table 1)."""

import itertools
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xlmm._design.formula import fixed_part, parse
from xlmm._methods.intracranial.clusters import Trials, aggregate, fit_columns
from xlmm._model.compare import compare
from xlmm._model.families import family_of
from xlmm._model.fit import build_fit
from xlmm._model.health import warn_of_failures
from xlmm._model.prepare import prepare
from xlmm._parallel.graph import Parts
from xlmm._parallel.tiles import Tiles, as_matrix
from xlmm._schema.layout import feature_dims
from xlmm._warnings import warn

COLUMNS = ["cluster", "start", "end", "smaller", "larger", "chi2", "df", "p", "significant"]


def table_one(formula: str, stacked: xr.DataArray) -> list[tuple[str, str]]:
    """The paper's comparisons, but for those that this formula or group leaves no room for."""
    parsed, fixed = parse(formula), fixed_part(formula)
    by_channel = f"{fixed} + (1|channel)"
    pairs = [(fixed, by_channel)]
    n_patients = len(set(stacked["patient"].values)) if "patient" in stacked.coords else 1
    if n_patients > 1:
        pairs.insert(0, (fixed, f"{fixed} + (1|patient)"))
    if 1 < n_patients < len(set(stacked["channel"].values)):
        # Channels' names are unique, so this nests them in patients.
        nested = f"{fixed} + (1|patient) + (1|channel)"
        pairs += [(f"{fixed} + (1|patient)", nested), (by_channel, nested)]
    fullest = by_channel
    if len(parsed.fixed.variables) > 1 and not re.search(r"[*:/^]", parsed.fixed.grammar):
        products = [f"{a}:{b}" for a, b in itertools.combinations(parsed.fixed.variables, 2)]
        fullest = " + ".join([fixed, *products, "(1|channel)"])
        pairs.append((by_channel, fullest))
    bars = [
        f"({bar.effects.text}{'|' if bar.correlated else '||'}{':'.join(map(_quoted, bar.group))})"
        for bar in parsed.bars
    ]
    return pairs + [(fullest, " + ".join([fullest, *bars]))] * bool(bars)


def compare_models(
    stacked: xr.DataArray, result: xr.Dataset, pairs: Sequence[tuple[str, str]], level: float
) -> list[dict[str, Any]]:
    """A row for each significant cluster of a group and each pair of formulas, fitted by maximum likelihood."""
    dims, dim = feature_dims(result), result.attrs["trial_dim"]
    numbers = np.where(result["cluster_p"].values <= level, result["cluster"].values[0], 0).ravel()
    clusters = {int(number): np.flatnonzero(numbers == number) for number in np.unique(numbers[numbers > 0])}
    if not clusters or not pairs:
        return []
    y = as_matrix(stacked.transpose(dim, *dims).values)
    means = aggregate(Trials(y, None, result.attrs["family"]), list(clusters.values()))
    coords = {name: own.variable for name, own in stacked.coords.items() if own.dims == (dim,)}
    data = xr.DataArray(means.y, coords, (dim, "window"))

    weights = result["weights"].values if "weighting" in result.attrs else None

    @cache
    def fitted(formula: str) -> xr.Dataset:
        prepared = prepare(data, formula, dim, family=means.family, weights=weights)
        maps, tiles = Parts.held(fit_columns(prepared.design, means, False)), Tiles(("window",), ((len(clusters),),))
        names = family_of(means.family).variables
        out = build_fit(prepared, maps, names, {"reml": 0}, tiles)
        if not out["converged"].all():
            warn_of_failures(out.drop_vars("dispersion", errors="ignore"))
        return out

    tests = []
    for pair in pairs:
        try:
            tests.append(_likelihood_ratio(*map(fitted, pair)))
        except ValueError as error:
            # Raising here would throw away the analysis of every channel.
            warn(f"{pair[0]!r} and {pair[1]!r} could not be compared, so their p is NaN. {error}")
            tests.append((*pair, np.nan, *np.full((2, len(clusters)), np.nan)))
    times = result["time" if "time" in dims else dims[-1]].broadcast_like(result["cluster_p"]).values.ravel()
    return [
        dict(zip(COLUMNS, [number, times[own].min(), times[own].max(), small, large, chi2[i], df, p[i], p[i] < level]))
        for i, (number, own) in enumerate(clusters.items())
        for small, large, df, chi2, p in tests
    ]


def _likelihood_ratio(one: xr.Dataset, other: xr.Dataset) -> tuple[Any, ...]:
    """Both formulas, smaller first, and the test's degrees of freedom, statistics and p-values."""
    test = compare(one, other)
    small, large = test["model"].values
    chi2, df, p = test["chi2"].values, int(test["df"][0]), test["p"].values
    if family_of(one).fixed_dispersion:
        chi2 = chi2 / (other if large == other.attrs["formula"] else one)["dispersion"].values
        p = np.where(np.isnan(p), np.nan, special.chdtrc(df, chi2))
    return small, large, df, chi2, p


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
