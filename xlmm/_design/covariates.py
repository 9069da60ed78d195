"""Predictors with their own values at each feature: from the data's coordinates to each tile's values.

The formula is first applied to a made-up stand-in for each, which settles the names, the coding and the hypotheses that
all features share. `local` then puts each feature's own values in.
"""

import itertools
import zlib
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.coding import typed_column
from xlmm._design.factors import Factor
from xlmm._design.formula import Formula
from xlmm._design.table import describe
from xlmm._design.variables import evaluate, names_in
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.tiles import Tiles

VALUES = "covariate_values"  # the key among a tile's maps of what `tile_values` gives
_SAMPLE = 64  # values that a stand-in takes, where made-up ones will not do


def variables_of(parsed: Formula) -> list[str]:
    """The text of every variable that the formula evaluates."""
    parts = [parsed.fixed, *(bar.effects for bar in parsed.bars)]
    return list(dict.fromkeys([*(text for part in parts for text in part.variables), *parsed.offsets]))


def find_covariates(parsed: Formula, data: xr.DataArray, dim: str) -> dict[str, xr.Variable]:
    """The formula's coordinates that run over features as well as trials."""
    coords = data.coords.variables
    wide = {str(name): own for name, own in coords.items() if dim in own.dims and own.ndim > 1}
    if not wide:
        return {}
    for name in (name for bar in parsed.bars for name in bar.group if name in wide):
        raise ValueError(f"The grouping factor {name!r} is over {wide[name].dims}, and needs one level per trial.")
    return take_covariates(
        [n for text in variables_of(parsed) for n in names_in(text, wide)[0] if n in wide], data, dim
    )


def take_covariates(names: Iterable[str], data: xr.DataArray, dim: str) -> dict[str, xr.Variable]:
    """These coordinates, over the trials and then their feature dimensions; lazy only if the data are."""
    out = {}
    for name in names:
        if name not in data.coords or dim not in (own := data.coords.variables[name]).dims:
            raise ValueError(f"The model needs a coordinate {name!r} over {dim!r}, which these data lack. Assign it.")
        if own.dtype.kind not in "biuf":
            raise ValueError(
                f"The predictor {name!r} varies over {own.dims}, so it must hold real numbers or booleans, not "
                f"{own.dtype}. Convert it; for categories, number them and write factor({name})."
            )
        own = own.to_base_variable().transpose(dim, *(d for d in data.dims if d != dim and d in own.dims))
        out[name] = own if data.chunks is not None else own.compute()
    return out


def describe_covariates(parsed: Formula, table: pd.DataFrame, found: Mapping[str, xr.Variable]) -> dict[str, Any]:
    """For each, the dimensions that it varies `over` and the `sample` that its stand-in is drawn from, if any.

    Their values are read only if the formula makes levels of them, or has a function that made-up ones do not suit.
    """
    out: dict[str, Any] = {
        name: {"over": [str(d) for d in own.dims[1:]], "sample": [False, True] if own.dtype.kind == "b" else []}
        for name, own in found.items()
    }
    made_up = with_stand_ins(table, out)
    for text in variables_of(parsed) if found else []:
        read, cast = names_in(text, made_up)
        own = [name for name in read if name in found and not out[name]["sample"]]
        if own and not _gives_numbers(text, made_up, read):
            for name in own:
                values = _distinct(found[name])
                count = len(values) if name in cast else min(len(values), _SAMPLE)
                if not 0 < count <= max(len(table) // 4, _SAMPLE):
                    raise ValueError(f"{text} cannot be used, since {name!r} has {len(values):,} distinct values.")
                out[name]["sample"] = values[np.linspace(0, len(values) - 1, count).round().astype(int)].tolist()
    return out


def with_stand_ins(table: pd.DataFrame, described: Mapping[str, Any]) -> pd.DataFrame:
    """The table with a column for each covariate, which depends on nothing but its description."""
    columns = {}
    for name, own in described.items():
        # Unlike a Generator's methods, the raw stream is the same in every version of NumPy.
        ranks = np.argsort(np.random.PCG64(zlib.crc32(name.encode())).random_raw(len(table)))
        sample = np.array(own["sample"]) if own["sample"] else np.linspace(0.1, 0.9, len(table))
        columns[name] = sample[ranks % len(sample)]
    return table.assign(**columns) if columns else table


def tile_values(found: Mapping[str, xr.Variable], data: xr.DataArray, dim: str, tiles: Tiles) -> Parts:
    """For each tile and feature, a dict of each covariate's matrix and column. Features alike share one dict."""
    places = list(itertools.product(*(range(len(sizes)) for sizes in tiles.chunks)))
    parts, axes = [], []
    for own in found.values():
        axes.append([tiles.dims.index(d) for d in own.dims[1:]])
        grid = Tiles(own.dims[1:], tuple(tiles.chunks[axis] for axis in axes[-1]))
        if own.chunks is not None:
            own = own.chunk({d: data.variable.chunksizes[d] for d in grid.dims})
        matrices = grid.matrices(xr.DataArray(own), dim)
        keys = dict(zip(itertools.product(*(range(len(sizes)) for sizes in grid.chunks)), matrices.keys))
        parts.append(Parts(matrices.graph, [keys[tuple(place[axis] for axis in axes[-1])] for place in places]))
    shapes = Parts.literal(*itertools.product(*tiles.chunks))
    return shapes.map(partial(_shared, list(found), axes), *parts)


def groups(values: np.ndarray) -> list[np.ndarray]:
    """The sets of features that share their covariates' values."""
    members: dict[int, list[int]] = {}
    for feature, own in enumerate(values):
        members.setdefault(id(own), []).append(feature)
    return [np.array(own) for own in members.values()]


def matrices(values: np.ndarray) -> dict[str, np.ndarray]:
    """Each covariate's (trial, feature) matrix at some of a tile's features."""
    out = {}
    for name, (matrix, _) in values[0].items():
        columns = [own[name][1] for own in values]
        out[name] = matrix if columns == list(range(matrix.shape[1])) else matrix.take(columns, axis=1)
    return out


def without_gaps(y: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A (trial, feature) matrix that is NaN wherever a covariate is."""
    for name, (matrix, _) in values[0].items():
        if np.isnan(matrix.min()):
            y = np.where(np.isnan(matrix).take([own[name][1] for own in values], axis=1), np.nan, y)
    return y


def _gives_numbers(text: str, table: pd.DataFrame, read: list[str]) -> bool:
    try:
        kept = table[read].dropna()
        value = evaluate(text, {name: typed_column(kept[name], describe(kept[name], False), name) for name in read}, {})
    except (KeyError, ValueError):
        return False
    return not isinstance(value, Factor) and bool(np.isfinite(value).all() and np.ptp(value, axis=0).all())


def _distinct(variable: xr.Variable) -> np.ndarray:
    parts = Parts.held(variable.data) if variable.chunks is None else Parts.of_array(variable.data)
    ((values,),) = run(parts.map(np.unique).gather(_union, fan_in=8), description="Reading a predictor")
    return values[np.isfinite(values)]


def _union(parts: list[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate(parts))


def _shared(names: list[str], axes: list[list[int]], shape: tuple[int, ...], *matrices: np.ndarray) -> np.ndarray:
    rows = []
    for own, matrix in zip(axes, matrices):
        sizes = [size if axis in own else 1 for axis, size in enumerate(shape)]
        rows.append(np.broadcast_to(np.arange(matrix.shape[1]).reshape(sizes), shape).ravel().tolist())
    made = {key: {name: (matrix, i) for name, matrix, i in zip(names, matrices, key)} for key in set(zip(*rows))}
    return np.array([made[key] for key in zip(*rows)], dtype=object)
