"""The table of a result's significant regions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._adjacency.graphs import from_variables, product
from xlmm._correction.components import cluster_labels
from xlmm._correction.options import check_alpha
from xlmm._schema.layout import check_kind, feature_dims, with_term_dim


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

    Examples
    --------
    >>> import xlmm
    >>> result = xlmm.datasets.crossed_erp().lmm.test("~ condition + (1|subject) + (1|item)", n_resamples=199, seed=1)
    >>> "Pz" in result.lmm.clusters()["channels"][0]
    True
    """
    check_kind(result, "result")
    check_alpha(alpha, up_to_one=True)
    dims = [str(dim) for dim in feature_dims(result)]
    result = with_term_dim(result)
    indexes = {dim: result.get_index(dim) for dim in dims}
    flat = {
        name: result[name].transpose("term", *dims).values.reshape(result.sizes["term"], -1)
        for name in ("stat", "p", "cluster", "mass")
        if name in result and set(result[name].dims) == {"term", *dims}
    }
    rows = []
    for position, numbers in enumerate(_regions(result, dims, flat, alpha)):
        inside = np.flatnonzero(numbers)
        inside = inside[np.argsort(numbers[inside], kind="stable")]
        regions = np.split(inside, np.flatnonzero(np.diff(numbers[inside], prepend=0)))[1:]
        own = [
            _describe(members, {name: maps[position] for name, maps in flat.items()}, indexes) for members in regions
        ]
        own.sort(key=lambda row: (row["p"], -row["size"], -abs(row["peak_stat"])))
        rows += [{"term": str(result["term"].values[position]), **row} for row in own]
    extents = [name for dim, index in indexes.items() for name in _extent(dim, index)]
    columns = ["term", "sign", *extents, *(f"peak_{dim}" for dim in dims), "peak_stat", "size"]
    return pd.DataFrame(rows, columns=[*columns, *["mass"] * ("mass" in flat), "p"])


def _regions(result: xr.Dataset, dims: list[str], flat: dict[str, np.ndarray], alpha: float) -> np.ndarray:
    """For each term, a number per feature that is the same within a region and zero outside."""
    significant = flat["p"] <= alpha
    if not significant.any():
        return significant.astype(int)
    graph = product(list(from_variables(result, dims).values()))
    if "cluster" not in flat or result.attrs["correction"] == "depth":
        return cluster_labels(np.where(significant, np.where(flat["stat"] < 0, -1, 1), 0), graph)
    # A cluster that was tested as a whole stays one row, and apart from those that it touches.
    own = np.nan_to_num(flat["cluster"]).astype(np.int64)
    return np.where(significant, cluster_labels(significant, graph) * (own.max() + 1) + own, 0)


def _extent(dim: str, index: pd.Index) -> list[str]:
    if dim == "channel" or index.dtype.kind not in "iufmM":
        return [dim + ("es" if dim.endswith(("s", "x")) else "s")]
    return ["start", "end"] if dim == "time" else [f"{dim}_start", f"{dim}_end"]


def _describe(members: np.ndarray, maps: dict[str, np.ndarray], indexes: dict[str, pd.Index]) -> dict[str, Any]:
    peak = int(np.argmax(np.nan_to_num(np.abs(maps["stat"][members]))))
    value = float(maps["stat"][members[peak]])
    row = {
        "sign": -1 if value < 0 else 1,
        "peak_stat": value,
        "size": len(members),
        "p": float(maps["p"][members].min()),
    }
    if "mass" in maps:
        row["mass"] = float(maps["mass"][members[0]])
    places = np.unravel_index(members, [len(index) for index in indexes.values()]) if indexes else ()
    for (dim, index), positions in zip(indexes.items(), places):
        names, present = _extent(dim, index), index[np.unique(positions)]
        row |= dict(zip(names, [present.tolist()] if len(names) == 1 else [present.min(), present.max()]))
        row[f"peak_{dim}"] = index[positions[peak]]
    return row
