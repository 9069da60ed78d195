"""Each subject's or item's own effect, and what the estimate would be without it."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.design import Design
from xlmm._design.local import Varying
from xlmm._design.table import group_codes, is_missing, require_columns
from xlmm._estimation.effects import single_effects
from xlmm._kernels.leave_out import changes, own_estimates
from xlmm._kernels.stop import check_stop
from xlmm._model.by_design import merged, pieces
from xlmm._model.families import family_of
from xlmm._model.pairing import pair
from xlmm._model.predict import estimates
from xlmm._model.working import Working, working
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.memory import require_memory
from xlmm._schema.layout import check_names, feature_coords, labels, stamp


class _Levels(NamedTuple):
    """The levels that are left out in turn, and what is asked of each. Rows are in the whitened basis."""

    order: np.ndarray  # the design's trials by level, and within one by the largest factor's level
    bounds: np.ndarray
    own: np.ndarray  # the entries of a trial's row of D whose modes belong to its level alone
    rows: np.ndarray  # (effect, coefficient)
    own_rows: np.ndarray  # (level, effect, coefficient); NaN where a level has no such effect


def influence(data: xr.DataArray, fit: xr.Dataset, *, by: str = "subject", terms: Any = None) -> xr.Dataset:
    """Find each level's own effect, and how the estimate changes if the level is left out. Nothing is refitted.

    Parameters
    ----------
    data
        The trials that were fitted, or some of their features. On a dask array the answer stays lazy.
    fit
        Their fit.
    by
        A grouping factor, or any other coordinate along the trials, such as a block.
    terms
        As in `permute`: terms or contrasts. A factor of several columns gives its pairwise contrasts.

    Returns
    -------
    xarray.Dataset
        `change` over (`by`, term, features) is the estimate without the level less the estimate with it, at the
        fitted variances. `effect` is the least-squares estimate from the level's own trials, once the modes of
        factors crossed with it are removed. It is not shrunk, and is NaN where those trials do not determine it, as
        for a subject and a term between subjects. `estimate` and `se` are the model's, and `n_trials` counts each
        level's trials. In a generalised model both answers are one Newton step from the fit, on the link's scale.

    Examples
    --------
    >>> import xlmm
    >>> dopamine = xlmm.datasets.photometry().sel(time=0.4, method="nearest")
    >>> found = dopamine.lmm.influence(dopamine.lmm.fit("~ cue + (1 + cue|subject)"))
    >>> bool((found["effect"] < 0).all())
    True
    """
    paired = pair(data, fit, varying=True)
    design, tiles = paired.design, paired.tiles
    check_names(data, tiles.dims, "influence")
    codes, names = _grouping(paired.prepared.table, design, by)
    effects = single_effects(design.coding, terms)
    rows = np.array(list(effects.values()))
    shape = (len(names), len(rows))
    if paired.prepared.covariates:
        parts = paired.prepared.varying.map(_varying_tile, Parts.held((codes, rows)), paired.y, paired.maps)
    else:
        parts = Parts.held(design).map(_tile, Parts.held(_levels(design, codes, rows)), paired.y, paired.maps)
    if paired.lazy:
        maps = tiles.join(parts, dict.fromkeys(("effect", "change"), (shape, float)))
    else:
        remedy = "Select fewer features or terms, or chunk the data."
        require_memory(32 * np.prod([*shape, *tiles.shape], dtype=float), f"The influence of each {by}", remedy)
        done = run(parts, description="Leaving out", in_memory=True)[0]
        maps = {name: tiles.assemble([tile.pop(name) for tile in done]) for name in ("effect", "change")}
    weights = xr.DataArray(rows, {"coef": labels(design.coding.coefs)}, ("term", "coef"))
    model = estimates(paired.fit, weights, 0.95, "contrast")
    units = {"units": fit.attrs["signal_units"]} if family_of(fit).linear and fit.attrs.get("signal_units") else {}
    variables: dict[str, Any] = {name: ((by, "term", *tiles.dims), values, units) for name, values in maps.items()}
    variables |= {name: model[name].variable for name in ("estimate", "se")} | {"n_trials": (by, np.bincount(codes))}
    attrs = {name: fit.attrs[name] for name in ("formula", "family", "design", "signal_units")} | stamp("influence")
    attrs |= {"by": by, "hypotheses": json.dumps({name: [row.tolist()] for name, row in effects.items()})}
    coords = feature_coords(data, tiles.dims).assign({by: names, "term": labels(effects)})
    return xr.Dataset(variables, coords, attrs)


def _grouping(table: pd.DataFrame, design: Design, by: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each fitted trial's level, and the levels as the data label them."""
    if not isinstance(by, str):
        raise ValueError(f"by={by!r} is not a name. Give one coordinate along the trials, such as 'subject'.")
    if by in ("term", "effect", "change", "estimate", "se", "n_trials"):
        raise ValueError(f"by={by!r} is a name that the answer uses itself. Copy the coordinate under another name.")
    columns = [by] if by in table.columns else by.split(":")
    require_columns(table, columns, "by=")
    table = table[columns].iloc[design.rows]
    if n_missing := int(np.any([is_missing(table[name]) for name in columns], axis=0).sum()):
        raise ValueError(f"{n_missing} fitted trials have no {by!r}. Give them a label, such as 'unknown'.")
    codes, names = group_codes(table, columns)
    if len(names) < 2:
        raise ValueError(f"{by!r} has only one level, {names}, so nothing is left without it. Choose another by=.")
    if len(columns) == 1 and (values := table[by].to_numpy()).dtype.kind in "biufmM":
        return codes, values[np.unique(codes, return_index=True)[1]]
    return codes, labels(names)


def _levels(design: Design, codes: np.ndarray, rows: np.ndarray) -> _Levels:
    sparse = design.sparse
    order = np.lexsort((sparse.index[:, 0], codes))
    bounds = np.r_[0, np.cumsum(np.bincount(codes))]
    places = [design.factors[f] for f in sparse.order]
    nested = [len(np.unique(f.codes * len(bounds) + codes)) == len(f.levels) for f in places] or [False]
    own = np.r_[np.repeat(nested, sparse.layout.width), np.ones(sparse.layout.n_fixed, bool)]
    tests = {tuple(np.round(test[0], 9)) for test in design.coding.hypotheses.values() if len(test) == 1}
    is_term = [tuple(np.round(row, 9)) in tests for row in rows]
    own_rows = _own_rows(np.split(design.x[order], bounds[1:-1]), rows, is_term)
    return _Levels(order, bounds, own, rows @ sparse.x_basis, own_rows @ sparse.x_basis)


def _own_rows(by_level: list[np.ndarray], rows: np.ndarray, is_term: list[bool]) -> np.ndarray:
    """Each level's version of each effect.

    In `~ condition * group` no subject can estimate the mean of the groups' condition effects, but each has a
    condition effect: that of the model without the columns that add nothing within any level.
    """
    scale = np.sqrt(sum((x**2).sum(axis=0) for x in by_level))
    scale = np.where(scale > 0, scale, 1)
    by_level, rows = [np.linalg.qr(x / scale, mode="r") for x in by_level], rows / scale
    ranks = [[0, *(np.linalg.matrix_rank(x[:, : j + 1], 1e-9) for j in range(len(scale)))] for x in by_level]
    within = np.diff(ranks).any(axis=0)
    out = np.repeat(rows[None], len(by_level), axis=0)
    whole = np.array([np.linalg.pinv(x, 1e-9) @ x for x in by_level])
    reduced = np.array([np.linalg.pinv(x[:, within], 1e-9) @ x for x in by_level])
    for i, row in enumerate(rows):
        close = 1e-7 * np.abs(row).max()
        if not is_term[i] and (np.abs(row @ whole - row).max(axis=1) < close).any():
            continue
        versions = row[within] @ reduced
        valid = np.abs(versions[:, within] - row[within]).max(axis=1) < close
        # They are versions of the effect only if it is some average of them.
        if valid.any() and np.abs(np.linalg.lstsq(versions[valid].T, row)[0] @ versions[valid] - row).max() < close:
            out[:, i] = np.where(valid[:, None], versions, np.nan)
    return out * scale


def _tile(design: Design, levels: _Levels, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    state = working(design, y, maps)
    effect, change = np.full((2, y.shape[1], len(levels.bounds) - 1, len(levels.rows)), np.nan)
    index, value = design.sparse.index[levels.order].astype(np.int64), design.sparse.value[levels.order]
    for _, members in state.patterns:
        for feature in members:
            check_stop()
            effect[feature], change[feature] = _feature(design, levels, state, feature, index, value)
    return {"effect": effect, "change": change}


def _varying_tile(
    varying: Varying, asked: tuple[np.ndarray, np.ndarray], y: np.ndarray, maps: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    (codes, rows), done = asked, []
    for piece in pieces(varying, y, maps):
        lost = piece.lacks(rows)
        levels = _levels(piece.design, codes, np.where(lost[:, None], 1, rows[:, piece.coefs]))
        found = _tile(piece.design, levels, piece.y, piece.maps)
        done.append((piece.members, {name: np.where(lost, np.nan, values) for name, values in found.items()}))
    return merged(done)


def _feature(
    design: Design, levels: _Levels, state: Working, feature: int, index: np.ndarray, value: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    layout = design.sparse.layout
    scores = state.residuals[:, feature][levels.order]
    weights = np.broadcast_to(state.weights[:, feature], scores.shape)[levels.order]
    root = np.sqrt(np.where(np.isnan(scores), 0, weights))
    residuals = np.divide(scores, root, np.zeros_like(root), where=root > 0)
    weighted = value * root[:, None]
    partial = residuals + (weighted * state.coefficients[:, feature][index]) @ levels.own
    effect = own_estimates(
        np.ascontiguousarray(weighted[:, -layout.n_fixed :]), partial, levels.bounds, levels.own_rows
    )
    spherical, first = np.eye(value.shape[1]), 0
    for place, width in enumerate(layout.width):
        spherical[first : first + width, first : first + width] = state.roots[feature, place, :width, :width]
        first += width
    n_blocks, width = int(layout.levels[0]), int(layout.width[0])
    size = design.sparse.n_columns - n_blocks * width
    return effect, changes(weighted @ spherical, index, residuals, n_blocks, width, size, levels.bounds, levels.rows)
