"""How much of a region is real."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._arguments import check_alpha
from xlmm._correction import regions as significant
from xlmm._correction.one_pass import counter_of, in_order, reduce_null
from xlmm._correction.table import tabulate
from xlmm._estimation import simes
from xlmm._schema.layout import check_kind, feature_dims
from xlmm._warnings import warn

_Region = tuple[str, int, np.ndarray]  # its term, its number, and the flat positions of its features in the null


def discoveries(null: xr.Dataset, regions: Any, *, alpha: float = 0.05) -> pd.DataFrame:
    """Bound from below the number of features in each region at which the effect is real.

    With probability 1 - `alpha`, the bounds hold for all regions of a term at once, so the data may choose the
    regions, and you may ask as often as you like. They do not say which features are the real ones, or their sign.

    Parameters
    ----------
    null
        From `permute`.
    regions
        A result, for its regions that are significant at `alpha`. Or a map: a boolean one is a single region, and in
        an integer one each number but 0 is a region. A DataArray is matched by its labels, and holds for every term
        and along every dimension that it lacks; a plain array has the shape of the features, or of `stat`.
    alpha
        The chance that any of a term's bounds is too high.

    Returns
    -------
    pandas.DataFrame
        A row per term and region: `term`, the `region`'s number, its `size` in features, `true_at_least`, and that
        as a share of the size, `share_at_least`. For a result, the rows are those of ``clusters(alpha)``, whose other
        columns follow.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp()
    >>> null = eeg.lmm.permute(eeg.lmm.fit("~ condition + (1|subject) + (1|item)"), n_resamples=199, seed=1)
    >>> first = null.lmm.discoveries(null.lmm.tfce()).iloc[0]
    >>> bool(0 < first["true_at_least"] < first["size"])
    True
    """
    check_kind(null, "null")
    alpha, null = check_alpha(alpha), in_order(null)
    stat = null["stat"]
    if isinstance(regions, xr.Dataset):
        found, described = _of_result(regions, stat, alpha)
    else:
        found, described = list(_of_map(_as_map(regions, stat), stat)), pd.DataFrame()
    first = _first_thresholds(null, list(dict.fromkeys(term for term, _, _ in found)), alpha)
    rows = [(term, number, len(members), simes.true_at_least(first[term][members])) for term, number, members in found]
    table = pd.DataFrame(rows, columns=["term", "region", "size", "true_at_least"])
    table = table.astype(dict.fromkeys(table.columns[1:], int))
    table["share_at_least"] = table["true_at_least"] / table["size"]
    return table.join(described.drop(columns=["term", "size"], errors="ignore"))


def _first_thresholds(null: xr.Dataset, terms: list[str], alpha: float) -> dict[str, np.ndarray]:
    if not terms:
        return {}
    counter = counter_of(null)
    if (least := float(counter.p(counter.unavoidable(one_sided=False)))) > alpha:
        remedy = "A grouping factor has too few levels." if counter.exact else "Raise n_resamples."
        warn(f"With {counter.n_resamples} resamples, every bound is 0 unless alpha is at least {least:.3g}. {remedy}")
    null = null if len(terms) == null.sizes["term"] else null.sel(term=terms)
    null, observed, scales = reduce_null(null, 0, simes.critical_scales, np.concatenate)
    return {
        str(term): simes.first_thresholds(seen, simes.calibrated(own, counter, alpha))
        for term, seen, own in zip(null["term"].values, observed, scales)
    }


def _of_result(result: xr.Dataset, stat: xr.DataArray, alpha: float) -> tuple[list[_Region], pd.DataFrame]:
    check_kind(result, "result")
    if set(feature_dims(result)) != set(stat.dims[1:]):
        raise ValueError(
            f"The result is over {list(feature_dims(result))}, and the null over {list(stat.dims[1:])}. Select the "
            "same features of both."
        )
    terms = _shared_terms(result, stat)
    kept = [region for region in significant.regions(result, alpha) if region.term in terms]
    positions = {str(dim): _positions(result, stat, dim) for dim in stat.dims[1:]}
    found: list[_Region] = []
    for region in kept:
        places = [own[region.places[dim]] for dim, own in positions.items()]
        members = np.ravel_multi_index(places, stat.shape[1:]) if places else np.zeros(1, int)
        found.append((region.term, found[-1][1] + 1 if found and found[-1][0] == region.term else 1, members))
    return found, tabulate(result, kept)


def _as_map(regions: Any, stat: xr.DataArray) -> xr.DataArray:
    """A boolean or integer DataArray over some of the dimensions of `stat`."""
    if not isinstance(regions, xr.DataArray):
        values = np.asarray(regions)
        if values.shape not in (stat.shape, stat.shape[1:]):
            raise ValueError(
                f"regions is a {type(regions).__name__} of shape {values.shape}. Pass a result, a DataArray, or an "
                f"array of shape {stat.shape[1:]} over {list(stat.dims[1:])}."
            )
        regions = xr.DataArray(values, dims=stat.dims[stat.ndim - values.ndim :])
    if unknown := [dim for dim in regions.dims if dim not in stat.dims]:
        raise ValueError(f"regions is over {unknown}, but the null only over {list(stat.dims)}. Select one of each.")
    regions = regions.compute()
    if regions.dtype.kind == "f" and (regions.fillna(0) % 1 == 0).all():  # as `where` leaves an integer map
        regions = regions.fillna(0).astype(int)
    if regions.dtype.kind not in "biu":
        raise ValueError(
            f"regions holds values of type {regions.dtype}, but must be true or false, or number the regions. "
            "Compare them with a threshold, as in result['p'] <= 0.05."
        )
    # A map that was selected at one channel or term speaks of that one alone.
    return regions.expand_dims([dim for dim in stat.dims if dim in regions.coords and not regions[dim].ndim])


def _of_map(regions: xr.DataArray, stat: xr.DataArray) -> Iterator[_Region]:
    dims = stat.dims[1:]
    places = np.ix_(*(_positions(regions, stat, d) if d in regions.dims else np.arange(stat.sizes[d]) for d in dims))
    if "term" in regions.dims and "term" not in regions.coords:
        regions = regions.assign_coords(term=stat["term"].values[_positions(regions, stat, "term")])
    for term in _shared_terms(regions, stat):
        own = regions.sel(term=term) if "term" in regions.dims else regions
        whole = np.zeros(stat.shape[1:], regions.dtype)
        whole[places] = own.expand_dims([dim for dim in dims if dim not in own.dims]).transpose(*dims).values
        inside = np.flatnonzero(whole)
        if regions.dtype == bool:
            yield term, 1, inside
        else:
            inside = inside[np.argsort(whole.ravel()[inside], kind="stable")]
            numbers, starts = np.unique(whole.ravel()[inside], return_index=True)
            yield from ((term, int(number), members) for number, members in zip(numbers, np.split(inside, starts[1:])))


def _shared_terms(regions: xr.Dataset | xr.DataArray, stat: xr.DataArray) -> list[str]:
    tested = [str(term) for term in stat["term"].values]
    asked = [str(term) for term in np.atleast_1d(regions["term"].values)] if "term" in regions.coords else tested
    if not (shared := [term for term in asked if term in tested]):
        raise ValueError(f"The regions are for {asked}, and the null for {tested}. Resample those terms, with terms=.")
    return shared


def _positions(regions: xr.Dataset | xr.DataArray, stat: xr.DataArray, dim: Any) -> np.ndarray:
    """Where each of the regions' labels along a dimension lies in the null."""
    theirs, ours = regions.get_index(dim), stat.get_index(dim)
    labelled = dim in regions.coords and dim in stat.coords
    if theirs.equals(ours) if labelled else len(theirs) == len(ours):
        return np.arange(len(ours))
    if not labelled or not ours.is_unique:
        raise ValueError(
            f"The regions have {len(theirs)} places along {dim!r} and the null {len(ours)}, with no unique labels to "
            "match them by. Select the same features of both."
        )
    if ((positions := ours.get_indexer(theirs)) < 0).any():
        raise ValueError(
            f"The regions have {dim} {theirs[positions < 0].tolist()[0]!r}, which the null lacks. Select the same "
            "features of both."
        )
    return positions
