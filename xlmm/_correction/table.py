"""The table of a result's significant regions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._correction.regions import SIZES, Region, regions
from xlmm._schema.layout import feature_dims
from xlmm._schema.storable import index_of


def clusters(result: xr.Dataset, alpha: float = 0.05) -> pd.DataFrame:
    """List the connected regions whose corrected p is at most `alpha`.

    Parameters
    ----------
    result
        From `test` or a correction.
    alpha
        The significance level.

    Returns
    -------
    pandas.DataFrame
        A row per region, by term and then by p: `term`, `sign`, the `channels` in it, its `start` and `end` in
        time, its peak's place (`peak_channel`, `peak_time`) and value (`peak_stat`), its `size` in features and its
        least `p`. Any other dimension gives a list such as `regions` if its labels are text, else a range such as
        `frequency_start` and `frequency_end`.

        Then come the means over the region of the `estimate`, of the simultaneous 95% band (`lower`, `upper`) and
        of Westfall, Kenny and Judd's `d`. The band holds although the data chose the region, while the estimate
        and `d` tend to be too large. All four are NaN for a term of several columns, the band for a result that
        has none, and `d` for a model that is not Gaussian.

    Examples
    --------
    >>> import xlmm
    >>> result = xlmm.datasets.crossed_erp().lmm.test("~ condition + (1|subject) + (1|item)", n_resamples=199, seed=1)
    >>> "Pz" in result.lmm.clusters()["channels"][0]
    True
    """
    return tabulate(result, regions(result, alpha))


def tabulate(result: xr.Dataset, found: list[Region]) -> pd.DataFrame:
    """A row for each of a result's regions."""
    indexes = {str(dim): index_of(result, dim) for dim in feature_dims(result)}
    extents = [name for dim, index in indexes.items() for name in _extent(dim, index)]
    columns = ["term", "sign", *extents, *(f"peak_{dim}" for dim in indexes), "peak_stat", "size"]
    columns += ["mass"] * ("mass" in result and set(result["mass"].dims) == set(result["stat"].dims))
    return pd.DataFrame([_row(region, indexes) for region in found], columns=[*columns, "p", *SIZES])


def _extent(dim: str, index: pd.Index) -> list[str]:
    if dim == "channel" or index.dtype.kind not in "iufmM":
        return [dim + ("es" if dim.endswith(("s", "x")) else "s")]
    return ["start", "end"] if dim == "time" else [f"{dim}_start", f"{dim}_end"]


def _row(region: Region, indexes: dict[str, pd.Index]) -> dict[str, Any]:
    row = {"term": region.term, "sign": -1 if region.stat < 0 else 1, "peak_stat": region.stat}
    row |= {name: getattr(region, name) for name in ("size", "mass", "p", *SIZES)}
    for dim, index in indexes.items():
        names, present = _extent(dim, index), index[np.unique(region.places[dim])]
        row |= dict(zip(names, [present.tolist()] if len(names) == 1 else [present.min(), present.max()]))
        row[f"peak_{dim}"] = index[region.peak[dim]]
    return row
