"""Each level's share of each term's GLS estimate, at each feature. docs/method.md defines the symbols.

Arrays have features first. A term's scores are in a basis of its own, in which the first k coordinates are the
term's, in units of their model-based standard errors, and the others are nuisance coefficients.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from xlmm._kernels.scores import level_scores
from xlmm._model.working import Working, working
from xlmm._resampling.plan import Plan, Term, Unit

_LANES = 64  # features per pass over the trials, so that the sums per level stay in cache


class UnitScores(NamedTuple):
    """One unit's scores for one term."""

    free: np.ndarray  # (feature, p, level)
    restricted: np.ndarray  # (feature, p, level)
    h: np.ndarray  # (feature, k, p, level)
    c: np.ndarray  # (feature, level); NaN if one level alone determines the estimate
    v: np.ndarray  # the variance of b that the free scores show
    expected: np.ndarray  # what v should be if the model is right
    df: np.ndarray  # of v, allowing for unequal leverage


class TermScores(NamedTuple):
    """All units' scores for one term."""

    b: np.ndarray  # (feature, k); NaN where there is no fit
    scale: np.ndarray  # (feature, k, k): takes b, or the first k scores, to `term.rotation[:k]` @ whitened beta
    s: np.ndarray  # trial noise's share of each unit's v; NaN for a lone unit, or if it cannot be estimated
    units: list[UnitScores]


def score_blocks(plan: Plan, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> Iterator[list[TermScores]]:
    """Every term's scores, for successive runs of the features of a (trial, feature) matrix and its fit."""
    lanes = int(np.clip(2**22 // (sum(plan.levels) * plan.design.x.shape[1] ** 2), 1, _LANES))
    for first in range(0, y.shape[1], lanes):
        part = slice(first, first + lanes)
        yield _scores(plan, np.ascontiguousarray(y[:, part]), {name: values[part] for name, values in maps.items()})


def _scores(plan: Plan, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> list[TermScores]:
    sparse, p = plan.design.sparse, plan.design.x.shape[1]
    state = working(plan.design, y, maps)
    sums = _level_sums(plan, state)
    fitted = state.influence[:, 0, -p] > 0
    variance = np.where(fitted, maps["sigma"] ** 2, 1)[:, None, None]
    covariance = np.where(fitted[:, None, None], variance * state.influence[:, :, -p:], np.eye(p))
    beta = np.where(fitted[:, None], state.coefficients[-p:].T, np.nan)
    out = []
    for position, term in enumerate(plan.terms):
        forward, back, scale = _basis(term, covariance)
        tested = forward[:, : term.k]
        b = (tested @ beta[..., None])[..., 0]
        toward = covariance @ np.swapaxes(tested, 1, 2)  # C L
        influence = tested @ state.influence
        s = np.full(len(b), np.nan)
        if len(plan.units) > 1:
            s = plan.noise[position].share(state.residuals, state.patterns, sparse, influence)
        shares = _variance_shares(plan, state.roots, influence) * variance[:, 0]
        units = [
            _unit_scores(unit, psi, h, b, forward, back, toward, term.k - np.delete(shares, unit.kept, 1).sum(axis=1))
            for unit, (psi, h) in zip(plan.units, sums)
        ]
        out.append(TermScores(b, scale, s, units))
    return out


def _level_sums(plan: Plan, state: Working) -> list[tuple[np.ndarray, np.ndarray]]:
    """Per unit: free scores (feature, p, level) and the sums of A X' (feature, p, p, level), in the whitened basis."""
    sparse = plan.design.sparse
    ends = np.cumsum([0, *plan.levels])
    levels = np.column_stack([unit.codes + first for unit, first in zip(plan.units, ends)]).astype(np.uint32)
    places = np.repeat(np.arange(len(sparse.layout.width)), sparse.layout.width)
    kept = np.array([[place in unit.kept for place in places] for unit in plan.units])
    lanes = np.ascontiguousarray(np.moveaxis(state.influence, 0, -1))
    psi, h = level_scores(
        state.residuals, state.weights, sparse.index, sparse.value, lanes, state.coefficients, levels, kept, ends[-1]
    )
    out = []
    for first, last in zip(ends, ends[1:]):
        own_psi = np.ascontiguousarray(psi[first:last].transpose(2, 1, 0))
        own_h = np.ascontiguousarray(h[first:last].transpose(3, 1, 2, 0))
        out.append((own_psi - _along(own_h, own_psi.sum(axis=2)), own_h))
    return out


def _along(h: np.ndarray, change: np.ndarray) -> np.ndarray:
    """How the scores change when X times `change` is added to the residuals."""
    return (change[:, None, None, :] @ h)[:, :, 0]


def _basis(term: Term, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrices into and out of the term's basis, and the latter's tested part before the rotation."""
    k, rotated = term.k, term.rotation @ covariance @ term.rotation.T
    scale = np.sqrt(np.abs(rotated)) * np.eye(len(term.rotation))
    inverse = np.eye(len(term.rotation)) / np.diagonal(scale, axis1=1, axis2=2)[..., None]
    if k > 1:
        scale[:, :k, :k] = np.linalg.cholesky(rotated[:, :k, :k])
        inverse[:, :k, :k] = np.linalg.inv(scale[:, :k, :k])
    return inverse @ term.rotation, term.rotation.T @ scale, scale[:, :k, :k]


def _variance_shares(plan: Plan, roots: np.ndarray, influence: np.ndarray) -> np.ndarray:
    """What each factor adds to the variance of b, over the residual variance. A lone unit needs none."""
    sparse = plan.design.sparse
    out = np.zeros((len(roots), len(sparse.order)))
    for place, width in enumerate(sparse.layout.width if len(plan.units) > 1 else []):
        root = roots[:, place, :width, :width]
        inverse = np.linalg.pinv(root, 1e-6) if width > 1 else np.divide(1, root, np.zeros_like(root), where=root != 0)
        modes = influence[:, :, sparse.columns(place)].reshape(len(roots), -1, width)
        out[:, place] = np.sum((inverse @ np.swapaxes(modes, 1, 2)) ** 2, axis=(1, 2))
    return out


def _unit_scores(
    unit: Unit,
    psi: np.ndarray,
    h: np.ndarray,
    b: np.ndarray,
    forward: np.ndarray,
    back: np.ndarray,
    toward: np.ndarray,
    expected: np.ndarray,
) -> UnitScores:
    (n_features, p, n_levels), k = psi.shape, b.shape[1]
    free = forward @ psi
    restricted = free + forward @ _along(h, (toward @ b[..., None])[..., 0])
    tested = (forward[:, :k] @ h.reshape(n_features, p, -1)).reshape(n_features, k, p, n_levels)
    leverage = np.einsum("fapg,fpa->fg", tested, toward) / k
    with np.errstate(invalid="ignore", divide="ignore"):
        c = np.where(leverage < 1 - 1e-7, 1 / (1 - leverage), np.nan)
        present = np.count_nonzero(h[:, 0].any(axis=1), axis=1)
        df = np.minimum(present - unit.n_between, 1 / np.sum(leverage**2, axis=1) - 1 + 1e-9).clip(1)
    v = np.einsum("fg,fag,fag->f", c, free[:, :k], free[:, :k])
    return UnitScores(free, restricted, np.swapaxes(back, 1, 2)[:, None] @ tested, c, v, expected, df)
