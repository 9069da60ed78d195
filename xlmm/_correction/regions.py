"""A result's significant regions, and the size of the effect in each."""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlmm._adjacency.graphs import from_variables, product
from xlmm._arguments import check_alpha
from xlmm._correction.catalogue import guarantee_of
from xlmm._correction.components import cluster_labels
from xlmm._model.families import family_of
from xlmm._schema.layout import check_kind, feature_dims, with_term_dim

SIZES = ("estimate", "lower", "upper", "d")


@dataclass(frozen=True, eq=False)
class Region:
    """Connected features at which one term is significant. The last four fields are means over them."""

    term: str
    signed: bool
    places: dict[str, np.ndarray]  # each feature's position along each dimension
    peak: dict[str, int]
    stat: float  # at the peak
    size: int
    mass: float
    p: float
    estimate: float
    lower: float
    upper: float
    d: float


def regions(result: xr.Dataset, alpha: float) -> list[Region]:
    """By term, and then from the most significant to the least."""
    check_kind(result, "result")
    check_alpha(alpha, up_to_one=True)
    result = with_term_dim(result)
    sizes = {str(dim): result.sizes[dim] for dim in feature_dims(result)}
    flat = {
        name: result[name].transpose("term", *sizes).values.reshape(result.sizes["term"], -1)
        for name in ("stat", "p", "cluster", "mass", "estimate", "lower", "upper")
        if name in result.data_vars and set(result[name].dims) == {"term", *sizes}
    }
    found: list[Region] = []
    for position, numbers in enumerate(_numbered(result, list(sizes), flat, alpha)):
        if not len(inside := np.flatnonzero(numbers)):
            continue
        term, maps = str(result["term"].values[position]), {name: values[position] for name, values in flat.items()}
        rows = hypothesis(result, term)
        signed = len(rows) == 1 or bool((maps["stat"] < 0).any())
        if len(rows) == 1:
            maps |= _effect_sizes(result, rows[0], maps.get("estimate"), list(sizes))
        inside = inside[np.argsort(numbers[inside], kind="stable")]
        groups = np.split(inside, np.flatnonzero(np.diff(numbers[inside])) + 1)
        of_term = [_region(term, signed, members, maps, sizes) for members in groups]
        found += sorted(of_term, key=lambda region: (region.p, -region.size, -abs(region.stat)))
    return found


def hypothesis(ds: xr.Dataset, name: str) -> np.ndarray:
    """The rows of coefficient weights behind a tested term or contrast, a term of the model, or a coefficient."""
    design = json.loads(ds.attrs["design"])
    known = design["hypotheses"] | json.loads(ds.attrs.get("hypotheses", "{}"))
    if name in known:
        return np.array(known[name], float)
    if name not in design["coefs"]:
        raise ValueError(f"The term {name!r} is none of those that were tested, {list(known)}. Give it its name back.")
    return np.eye(len(design["coefs"]))[[design["coefs"].index(name)]]


def _numbered(result: xr.Dataset, dims: list[str], flat: dict[str, np.ndarray], alpha: float) -> np.ndarray:
    """For each term, a number per feature that is the same within a region and zero outside."""
    significant = flat["p"] <= alpha
    if not significant.any():
        return significant.astype(int)
    graph = product(list(from_variables(result, dims).values()))
    if "cluster" not in flat or guarantee_of(result) != "region":
        return cluster_labels(np.where(significant, np.where(flat["stat"] < 0, -1, 1), 0), graph)
    # A cluster that was tested as a whole stays one row, and apart from those that it touches.
    tested = np.nan_to_num(flat["cluster"]).astype(np.int64)
    return np.where(significant, cluster_labels(significant, graph) * (tested.max() + 1) + tested, 0)


def _effect_sizes(
    result: xr.Dataset, row: np.ndarray, estimate: np.ndarray | None, dims: list[str]
) -> dict[str, np.ndarray]:
    """The flat estimate, from the coefficients if the result has none of its own, and d."""
    if estimate is None:
        weights = {coef: w for coef, w in zip(json.loads(result.attrs["design"])["coefs"], row) if w}
        if "beta" not in result or "coef" not in result.dims or not set(weights) <= set(result["coef"].values):
            return {}
        beta = result["beta"].sel(coef=list(weights))
        if set(beta.dims) != {"coef", *dims}:
            return {}
        estimate = np.ravel(beta.transpose(*dims, "coef").values @ list(weights.values()))
    variance = _trial_variance(result)
    if variance is None or set(variance.dims) != set(dims):
        return {"estimate": estimate}
    with np.errstate(invalid="ignore", divide="ignore"):
        return {"estimate": estimate, "d": estimate / np.sqrt(variance.transpose(*dims).values.ravel())}


def _trial_variance(result: xr.Dataset) -> xr.DataArray | None:
    """The variance of a trial about its condition's mean: the residual's and every random effect's."""
    if not family_of(result).linear or "sigma" not in result:
        return None
    if {"r2_marginal", "r2_conditional"} <= set(result.data_vars):
        # These hold the mean over trials of z'Σz, which weighs a slope's variance as its coding requires.
        variance = result["sigma"] ** 2 * (1 - result["r2_marginal"]) / (1 - result["r2_conditional"])
        if "weighting" not in result.attrs:
            return variance
        weights = result["weights"].values if "weights" in result.data_vars else np.zeros(1)
        return variance / weights[weights > 0].mean() if weights.any() else None  # for a trial of the mean weight
    if "random" in result.dims and all(str(name).endswith(": Intercept") for name in result["random"].values):
        return result["sigma"] ** 2 + (result["sd"] ** 2).sum("random", skipna=False)
    return None


def _region(term: str, signed: bool, members: np.ndarray, maps: dict[str, np.ndarray], sizes: dict[str, int]) -> Region:
    peak = int(np.argmax(np.nan_to_num(np.abs(maps["stat"][members]))))
    places = dict(zip(sizes, np.unravel_index(members, list(sizes.values())))) if sizes else {}
    return Region(
        term,
        signed,
        places,
        {dim: int(positions[peak]) for dim, positions in places.items()},
        float(maps["stat"][members[peak]]),
        len(members),
        float(maps["mass"][members[0]]) if "mass" in maps else np.nan,
        float(maps["p"][members].min()),
        *(float(maps[name][members].mean(dtype=float)) if name in maps else np.nan for name in SIZES),
    )
