"""Each subject's or item's own effect, and what the estimate would be without it."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg
from scipy.sparse import csr_array

from xlmm._design.design import Design
from xlmm._design.local import Varying
from xlmm._design.rank import aliases
from xlmm._design.sparse import SparseDesign
from xlmm._design.table import group_codes, is_missing, require_columns
from xlmm._estimation.effects import single_effects
from xlmm._kernels.leave_out import Equations, changes, own_estimates
from xlmm._kernels.stop import check_stop
from xlmm._kernels.system import Layout, cross_products
from xlmm._model.by_design import merged, pieces
from xlmm._model.families import family_of
from xlmm._model.pairing import pair
from xlmm._model.predict import estimates
from xlmm._model.working import Working, working
from xlmm._parallel.graph import Parts
from xlmm._parallel.memory import require_memory
from xlmm._schema.layout import check_names, feature_coords, labels, stamp


class _Levels(NamedTuple):
    """The levels that are left out in turn, and what is asked of each. Rows are in the whitened basis."""

    order: np.ndarray  # the design's trials by level, and within one by the largest factor's level
    bounds: np.ndarray
    columns: np.ndarray  # the rows of D in that order
    value: np.ndarray
    own: csr_array  # D without the factors that are crossed with the levels
    free: np.ndarray  # (level, column outside the largest factor): 0 for the level's own modes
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
    if not paired.lazy:
        remedy = "Select fewer features or terms, or chunk the data."
        require_memory(32 * np.prod([*shape, *tiles.shape], dtype=float), f"The influence of each {by}", remedy)
    maps = tiles.arrays(parts, dict.fromkeys(("effect", "change"), (shape, float)), paired.lazy, "Leaving out")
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
    tests = [test[0] for test in design.coding.hypotheses.values() if len(test) == 1]
    is_term = [any(np.array_equal(row, test) for test in tests) for row in rows]
    own_rows = _own_rows(np.split(design.x[order], bounds[1:-1]), rows, is_term)
    index, value, first = sparse.index[order], sparse.value[order], int(sparse.layout.start[1])
    trial, entry = np.nonzero(np.broadcast_to(own, index.shape))
    partial = csr_array((value[trial, entry], (trial, index[trial, entry])), (len(order), sparse.n_columns))
    free, modes = np.ones((len(bounds) - 1, sparse.n_columns - first)), index[:, own][:, : -sparse.layout.n_fixed]
    for column in modes.T[(modes >= first).all(axis=0)]:
        free[codes[order], column - first] = 0
    return _Levels(order, bounds, index, value, partial, free, rows @ sparse.x_basis, own_rows @ sparse.x_basis)


def _own_rows(by_level: list[np.ndarray], rows: np.ndarray, is_term: list[bool]) -> np.ndarray:
    """Each level's version of each effect.

    In `~ condition * group` no subject can estimate the mean of the groups' condition effects, but each has a
    condition effect: that of the model without the columns that add nothing within any level.
    """
    scale = np.sqrt(sum((x**2).sum(axis=0) for x in by_level))
    scale = np.where(scale > 0, scale, 1)
    by_level, rows, within = [x / scale for x in by_level], rows / scale, np.zeros(len(scale), bool)
    for x in by_level:
        within[aliases(x).kept] = True
    out = np.repeat(rows[None], len(by_level), axis=0)
    whole = np.stack([rows @ np.linalg.pinv(x, 1e-9) @ x for x in by_level], axis=1)
    reduced = np.stack([rows[:, within] @ np.linalg.pinv(x[:, within], 1e-9) @ x for x in by_level], axis=1)
    for i, (row, versions) in enumerate(zip(rows, reduced)):
        close = 1e-7 * np.abs(row).max()
        if not is_term[i] and (np.abs(whole[i] - row).max(axis=1) < close).any():
            continue
        valid = np.abs(versions[:, within] - row[within]).max(axis=1) < close
        # They are versions of the effect only if it is some average of them.
        if valid.any() and np.abs(np.linalg.lstsq(versions[valid].T, row)[0] @ versions[valid] - row).max() < close:
            out[:, i] = np.where(valid[:, None], versions, np.nan)
    return out * scale


def _tile(design: Design, levels: _Levels, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    state = working(design, y, maps)
    effect, change = np.full((2, y.shape[1], len(levels.bounds) - 1, len(levels.rows)), np.nan)
    for feature in np.flatnonzero(np.isfinite(maps["beta"][:, 0])).tolist():
        check_stop()
        effect[feature], change[feature] = _feature(design.sparse, levels, state, feature)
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


def _feature(sparse: SparseDesign, levels: _Levels, state: Working, feature: int) -> tuple[np.ndarray, np.ndarray]:
    """The own effects and the changes, over (level, effect)."""
    p, scores = sparse.layout.n_fixed, state.residuals[:, feature][levels.order]
    weights = np.broadcast_to(state.weights[:, feature], scores.shape)[levels.order]
    root = np.sqrt(np.where(np.isnan(scores), 0, weights))
    residuals = np.divide(scores, root, np.zeros_like(root), where=root > 0)
    weighted = levels.value * root[:, None]
    partial = residuals + root * (levels.own @ state.coefficients[:, feature])
    x = np.ascontiguousarray(weighted[:, -p:])
    effect, undetermined = own_estimates(x, partial, levels.bounds, levels.own_rows, levels.rows)
    equations = _equations(sparse.layout, levels.columns, weighted, state.roots[feature])
    return effect, changes(equations, residuals, levels.bounds, levels.free)[:, -p:] @ levels.rows.T + undetermined


def _equations(layout: Layout, index: np.ndarray, weighted: np.ndarray, roots: np.ndarray) -> Equations:
    """The mixed-model equations for modes of unit variance, which stay regular where a fit is singular."""
    blocks = (roots[place, :width, :width] for place, width in enumerate(layout.width))
    d = weighted @ linalg.block_diag(*blocks, np.eye(layout.n_fixed))
    n_blocks, width, n_modes = int(layout.levels[0]), int(layout.width[0]), int(layout.start[-1] - layout.start[1])
    a, b, s = cross_products(index, d, np.ones(len(d)), n_blocks, width, n_modes + layout.n_fixed)
    a += np.eye(width)
    a_inverse = np.linalg.inv(a)
    s[range(n_modes), range(n_modes)] += 1
    s -= b.T @ (a_inverse @ b.reshape(n_blocks, width, -1)).reshape(b.shape)
    return Equations(d, index, a, a_inverse, b, s, np.linalg.inv(s))
