"""Each level's share of each term's GLS estimate, at each feature. docs/method.md defines the symbols.

Arrays have features first. A term's scores are in a basis of its own, in which the first k coordinates are the
term's, in units of their model-based standard errors, and the other r - k are the nuisance coefficients refitted.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from xlmm._design.sparse import SparseDesign
from xlmm._model.working import Working, working
from xlmm._resampling.draws import rotates
from xlmm._resampling.plan import Plan
from xlmm._resampling.refits import Refit
from xlmm._resampling.sums import Rows, Sums, rows_for, unit_sums
from xlmm._resampling.units import Unit

_LANES, _SUMS_AT_ONCE = 64, 2**20  # features per pass over the trials, and the values that their sums may take
_SATURATED = 0.75  # with more overlap than this, trial noise cannot be told from the levels' slopes


class UnitScores(NamedTuple):
    """One unit's scores for one term."""

    free: np.ndarray  # (feature, r, level)
    restricted: np.ndarray  # (feature, r, level)
    h: np.ndarray  # (feature, k, r, level)
    share: np.ndarray  # (feature, level): of the term's estimate
    leverage: np.ndarray  # (feature, level): the share of a score's variance that fitting all of X takes away
    c: np.ndarray  # (feature, level): makes up for that; NaN if one level alone determines the estimate
    c_resampled: np.ndarray  # the same for a resample, in which only r coefficients are fitted
    spread: np.ndarray  # (feature, k, k): the covariance of b that the free scores show
    df: np.ndarray  # of that, by the design
    concentration: np.ndarray  # one over the degrees of freedom, by the levels that supply the variance

    @property
    def errors(self) -> np.ndarray:
        """The free scores at the size of the errors behind them, which matters beside a floor or other units."""
        return self.free / np.sqrt(1 - self.leverage)[:, None]


class TermScores(NamedTuple):
    """All units' scores for one term."""

    b: np.ndarray  # (feature, k); NaN where there is no fit
    scale: np.ndarray  # (feature, k, k): takes b, or the first k scores, to `term.rotation[:k]` @ whitened beta
    noise: np.ndarray  # s, trial noise's part of each unit's variance; NaN for a lone unit, or if it is unknown
    p_excess: np.ndarray  # of the hypothesis that the levels vary no more than the model says
    p_outer: np.ndarray  # of the hypothesis that the effect is the same at all levels of an outer factor
    units: list[UnitScores]


def score_blocks(
    plan: Plan, refits: Sequence[Sequence[Refit]], y: np.ndarray, maps: Mapping[str, np.ndarray]
) -> Iterator[list[TermScores]]:
    """Every term's scores, for successive runs of the features of a (trial, feature) matrix and its fit."""
    rows = rows_for(plan.terms)
    lanes = int(np.clip(_SUMS_AT_ONCE // (max(plan.levels) * rows.weights.size), 1, _LANES))
    lanes -= lanes % 8 if lanes > 8 else 0  # whole vectors
    for first in range(0, y.shape[1], lanes):
        part = slice(first, first + lanes)
        own = {name: values[part] for name, values in maps.items()}
        yield _scores(plan, refits, rows, working(plan.design, np.ascontiguousarray(y[:, part]), own), own)


def _scores(
    plan: Plan, refits: Sequence[Sequence[Refit]], rows: Rows, state: Working, maps: Mapping[str, np.ndarray]
) -> list[TermScores]:
    sparse, (n, p) = plan.design.sparse, plan.design.x.shape
    sums = [unit_sums(sparse, unit, state, rows, i == 0 and len(plan.units) > 1) for i, unit in enumerate(plan.units)]
    fitted = state.influence[:, 0, -p] > 0
    variance = np.where(fitted, maps["sigma"] ** 2, 1)
    covariance = np.where(fitted[:, None, None], variance[:, None, None] * state.influence[:, :, -p:], np.eye(p))
    beta = np.where(fitted[:, None], state.coefficients[-p:].T, np.nan)
    by_factor, n_modes = _random_parts(plan, state, variance)
    n_obs = np.maximum(maps["n_obs"], p + 1)
    inflation = n_obs / np.maximum(n_obs - p - n_modes, 1)  # conditional residuals are smaller than the noise
    out = []
    for term, tested, places, own_refits in zip(plan.terms, rows.tested, plan.resampled, refits):
        basis = term.rotation[: term.k]
        scale = np.linalg.cholesky(basis @ covariance @ basis.T)
        unscale = np.linalg.inv(scale)
        forward = unscale @ basis
        b, units = (forward @ beta[..., None])[..., 0], [plan.units[place] for place in places]
        scores = [
            _unit_scores(unit, refit, b, *_in_own_basis(sparse, sums[place], rows, tested, refit, covariance))
            for unit, place, refit in zip(units, places, own_refits)
        ]
        v = np.column_stack([np.einsum("faa->f", own.spread) for own in scores])
        parts = np.einsum("fap,fgpq,faq->fg", forward, by_factor, forward)
        modelled = np.column_stack([parts[:, unit.kept].sum(axis=1) for unit in units])
        noise = np.full(len(b), np.nan)
        if len(units) > 1:
            raw = inflation * np.einsum("fab,fbc,fac->f", unscale, sums[0].squares[:, tested, tested], unscale)
            noise = _trial_noise(raw, v - modelled, np.outer(n / n_obs, [refit.overlap for refit in own_refits]))
        expected = term.k - parts.sum(axis=1, keepdims=True) + modelled
        df = term.k * np.column_stack([own.df for own in scores])
        with np.errstate(invalid="ignore", divide="ignore"):
            p_excess = np.minimum(len(units) * special.chdtrc(df, df * v / expected).min(axis=1), 1)
        nested = [_p_outer(unit, own, term.k) for unit, own in zip(units, scores) if unit.outer is not None]
        p_outer = np.minimum(len(nested) * np.fmin.reduce(nested), 1) if nested else np.full(len(b), np.nan)
        out.append(TermScores(b, scale, noise, p_excess, p_outer, scores))
    return out


def _random_parts(plan: Plan, state: Working, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each factor adds to the covariance of beta (feature, factor, p, p), and the modes' degrees of freedom.

    A lone unit that holds every factor needs neither.
    """
    sparse, p = plan.design.sparse, plan.design.x.shape[1]
    out = np.zeros((len(variance), len(sparse.order), p + 1, p + 1))
    if any(len(unit.kept) < len(sparse.order) for unit in plan.units):
        stacked = np.concatenate([state.influence, state.coefficients.T[:, None]], axis=1)
        for place, width in enumerate(sparse.layout.width):
            root = state.roots[:, place, :width, :width]
            modes = stacked[:, :, sparse.columns(place)]
            if width > 1:
                white = modes.reshape(len(root), -1, width) @ np.swapaxes(np.linalg.pinv(root, 1e-6), 1, 2)
            else:
                white = modes * np.divide(1, root, np.zeros_like(root), where=root != 0)
            white = white.reshape(modes.shape)
            out[:, place] = white @ np.swapaxes(white, 1, 2)
    # At the optimum the penalty on the modes, over the residual variance, equals their degrees of freedom.
    return out[..., :p, :p] * variance[:, None, None, None], out[..., p, p].sum(axis=1) / variance


def _trial_noise(raw: np.ndarray, unmodelled: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """The sum of single trials' squared scores, less what slopes that the formula lacks have added to it."""
    total = overlap.sum(axis=1)
    slopes = np.sum(overlap * (unmodelled - raw[:, None]), axis=1) / (1 - np.minimum(total, _SATURATED))
    return np.where((total < _SATURATED) & (raw > 0), np.maximum(raw - slopes, raw / 5), np.nan)


def _in_own_basis(
    sparse: SparseDesign, sums: Sums, rows: Rows, tested: slice, refit: Refit, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scores (feature, r, level), H (feature, r, r, level), and the squared size of H's tested rows over all X."""
    (n_features, _, p, n_levels), k = sums.h.shape, tested.stop - tested.start
    nuisance = refit.nuisance @ sparse.x_basis
    basis = np.vstack([rows.weights[tested], nuisance])
    unscale = np.linalg.inv(np.linalg.cholesky(basis @ covariance @ basis.T))

    def converted(values: np.ndarray) -> np.ndarray:
        if len(basis) == 1:
            return unscale * values[:, tested]
        return unscale @ np.concatenate([values[:, tested], nuisance @ rows.inverse @ values], axis=1)

    h = converted(sums.h.reshape(n_features, -1, p * n_levels)).reshape(n_features, -1, p, n_levels)
    size = np.einsum("fapg,fapg->fg", covariance[:, None] @ h[:, :k], h[:, :k])
    return converted(sums.scores), (unscale @ basis @ covariance)[:, None] @ h, size


def _unit_scores(
    unit: Unit, refit: Refit, b: np.ndarray, free: np.ndarray, h: np.ndarray, size: np.ndarray
) -> UnitScores:
    k = b.shape[1]
    share = np.einsum("faag->fg", h[:, :k, :k]) / k
    present = np.count_nonzero(size > 1e-20, axis=1)
    # With crossed factors a level's share can be near zero, or below, while its size is not.
    base = k * np.maximum(share, 0.1 / unit.n_levels)
    own, refitted = (np.einsum("fajg,fajg->fg", part, part) / base for part in (h[:, :k, :k], h[:, :k]))
    hat = size / base
    alone = (hat > 1 - 1e-7) & (k * share > 0.5) & ((hat < 1 + 1e-7) | (own > 1 - 1e-7))
    leverage = np.where(alone, np.nan, np.minimum(hat + refit.absorbed, 0.99))
    left = 1 - leverage
    with np.errstate(invalid="ignore", divide="ignore"):
        df = present - unit.n_between - np.sum(refit.absorbed)
        df = np.minimum(df, 1 / np.einsum("fg,fg->f", share, share) - 1 + 1e-9).clip(1)
        c = 1 / left
        if rotates(unit.n_levels):  # the jackknife, which does not err on the small side when shares differ
            c *= (1 - 1 / np.maximum(present, 2))[:, None] / (1 - share)
        inflated = free[:, :k] * c[:, None]
        spread = inflated @ np.swapaxes(free[:, :k], 1, 2)
        concentration = np.einsum("fag,fag,fg->f", inflated, free[:, :k], share / left) / np.einsum("faa->f", spread)
    c_resampled, restricted = (1 - np.maximum(leverage - refitted, 0)) / left, free + _restriction(h, share, b)
    return UnitScores(free, restricted, h[:, :k], share, leverage, c, c_resampled, spread, df, concentration)


def _restriction(h: np.ndarray, share: np.ndarray, b: np.ndarray) -> np.ndarray:
    """What the scores gain when the term is set to zero and the nuisance coefficients are fitted again.

    That fit takes levels with a large share to be the noisier ones. Otherwise a small, noisy group's chance mean would
    be spread over the large group, whose many flips would then make the null too narrow.
    """
    k = b.shape[1]
    if h.shape[1] > k:
        moments = (h[:, :k] @ np.maximum(share, 0)[:, None, :, None])[..., 0]
        tested = np.swapaxes(moments[:, :, :k], 1, 2) + 1e-14 * np.eye(k)
        b = (np.swapaxes(moments, 1, 2) @ np.linalg.solve(tested, b[..., None]))[..., 0]
    return np.einsum("fjmg,fm->fjg", h, b)


def _p_outer(unit: Unit, scores: UnitScores, k: int) -> np.ndarray:
    """An F test of the levels' own effects, between the outer factor's levels against within them."""
    member = np.eye(unit.outer_codes.max() + 1)[unit.outer_codes]
    share = np.where(scores.share > 1e-6 / unit.n_levels, scores.share, 0)
    free, outer_share = scores.free[:, :k] * (share > 0)[:, None], share @ member
    total, between = (
        np.divide(np.sum(psi**2, axis=1), h, out=np.zeros_like(h), where=h > 0).sum(axis=1)
        for psi, h in ((free, share), (free @ member, outer_share))
    )
    n_levels, n_outer = np.count_nonzero(share, axis=1), np.count_nonzero(outer_share, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        f = between / (n_outer - 1) / ((total - between) / (n_levels - n_outer))
    return special.fdtrc(k * (n_outer - 1), k * (n_levels - n_outer), f)
