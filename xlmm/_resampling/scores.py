"""Each level's share of each term's GLS estimate, at each feature. docs/method.md defines the symbols.

Arrays have features first. A term's scores are in a basis of its own, in which the first k coordinates are the
term's, in units of their model-based standard errors, and the other r - k are the nuisance coefficients refitted.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from xlmm._design.stack import Stack
from xlmm._kernels.width import LANES
from xlmm._model.restricted import root_ratios
from xlmm._model.working import Working, working
from xlmm._resampling.crossing import unshrunk
from xlmm._resampling.draws import rotates
from xlmm._resampling.plan import Plan
from xlmm._resampling.refits import Refit, factor_parts, least_share, within_unit
from xlmm._resampling.sums import StackSummation, Summation, Sums
from xlmm._resampling.units import Unit

_VALUES_AT_ONCE = 2**20  # in the residuals and in the sums of one pass over the trials, so that both stay in cache
_MOST_SUMS = 2**22
_SATURATED = 0.75  # with more overlap than this, trial noise cannot be told from the levels' slopes


class UnitScores(NamedTuple):
    """One unit's scores for one term."""

    free: np.ndarray  # (feature, r, level)
    restricted: np.ndarray  # (feature, r, level)
    h: np.ndarray  # (feature, k, r, level)
    share: np.ndarray  # (feature, level): of the term's estimate
    leverage: np.ndarray  # (feature, level): the share of a score's variance that X and the modes take away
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
    gain: np.ndarray  # the likelihood ratio's root over Wald's statistic, which is 1 in a linear model
    scale: np.ndarray  # (feature, k, k): takes b, or the first k scores, to `term.rotation[:k]` @ whitened beta
    noise: np.ndarray  # s, trial noise's part of each unit's variance; NaN for a lone unit, or if it is unknown
    raw_noise: np.ndarray  # the same before slopes are allowed for, so that it hardly depends on the levels' scores
    p_excess: np.ndarray  # of the hypothesis that the levels vary no more than the model says
    p_outer: np.ndarray  # of the hypothesis that the effect is the same at all levels of an outer factor
    units: list[UnitScores]


def score_blocks(
    plan: Plan, refits: Sequence[Sequence[Refit]], y: np.ndarray, maps: Mapping[str, np.ndarray]
) -> Iterator[list[TermScores]]:
    """Every term's scores, for successive runs of the features of a (trial, feature) matrix and its fit."""
    summation = (StackSummation if isinstance(plan.design, Stack) else Summation)(plan, refits)
    by_trials = int(np.clip(_VALUES_AT_ONCE // len(y), 64, 512))
    whole_lanes = min(_VALUES_AT_ONCE // summation.n_sums, by_trials) // LANES * LANES
    step = whole_lanes or int(np.clip(_MOST_SUMS // summation.n_sums, 1, LANES))
    for first in range(0, y.shape[1], step):
        part = slice(first, first + step)
        own = {name: values[part] for name, values in maps.items()}
        design = plan.design.at(part)
        state = working(design, np.ascontiguousarray(y[:, part]), own)
        moments, by_term = _moments(plan, state, own), summation.of(state, design)
        gains = root_ratios(design, y[:, part], own, state, [(term.rotation, term.k) for term in plan.terms]).T
        yield [_term_scores(plan, term, refits[term], moments, gains[term], *sums) for term, sums in enumerate(by_term)]


class _Moments(NamedTuple):
    """What the model says of the estimates, in the whitened basis."""

    beta: np.ndarray  # NaN where there is no fit
    covariance: np.ndarray
    by_factor: np.ndarray  # (feature, factor, p, p): each factor's part of it
    residual_variance: np.ndarray  # of the conditional residuals, which are smaller than the noise
    present: np.ndarray  # the share of the trials
    unshrunk: list[np.ndarray]


def _moments(plan: Plan, state: Working, maps: Mapping[str, np.ndarray]) -> _Moments:
    sparse, (n, p) = plan.design.sparse, plan.design.x.shape
    fitted = state.influence[:, 0, -p] > 0
    variance, n_obs = np.where(fitted, maps["sigma"] ** 2, 1), np.maximum(maps["n_obs"], p + 1)
    covariance = np.where(fitted[:, None, None], variance[:, None, None] * state.influence[:, :, -p:], np.eye(p))
    parts = np.zeros((len(fitted), len(sparse.order), p + 1, p + 1))
    if any(len(unit.kept) < len(sparse.order) for unit in plan.units):  # a unit that holds every factor needs none
        parts = factor_parts(sparse, state.roots, np.concatenate([state.influence, state.coefficients.T[:, None]], 1))
    # At the optimum the penalty on the modes, over the residual variance, equals their degrees of freedom.
    left = np.maximum(n_obs - p - parts[..., p, p].sum(axis=1) / variance, 1) / n_obs
    beta = np.where(fitted[:, None], state.coefficients[-p:].T, np.nan)
    by_factor = parts[..., :p, :p] * variance[:, None, None, None]
    weight = n_obs / n if len(state.weights) == 1 else state.weights.mean(axis=0)
    return _Moments(beta, covariance, by_factor, variance * left, n_obs / n, unshrunk(sparse, state.roots, weight))


def _term_scores(
    plan: Plan,
    position: int,
    refits: Sequence[Refit],
    moments: _Moments,
    gain: np.ndarray,
    sums: list[Sums],
    mean_square: np.ndarray,
) -> TermScores:
    term, units = plan.terms[position], [plan.units[place] for place in plan.resampled[position]]
    k, basis = term.k, sums[0].rows[: term.k]
    scale = np.linalg.cholesky(basis @ moments.covariance @ basis.T)
    forward = np.linalg.solve(scale, basis[None])
    b = (forward @ moments.beta[..., None])[..., 0]
    scores = [_unit_scores(unit, refit, own, b, scale, moments) for unit, refit, own in zip(units, refits, sums)]
    parts = np.sum((forward[:, None] @ moments.by_factor) * forward[:, None], axis=(2, 3))
    modelled, of_noise = np.column_stack([parts[:, unit.kept].sum(axis=1) for unit in units]), k - parts.sum(axis=1)
    v, df = (
        np.column_stack([np.einsum("faa->f", own.spread) for own in scores]),
        k * np.column_stack([own.df for own in scores]),
    )
    noise = p_outer = np.full(len(b), np.nan)
    raw_noise = of_noise * mean_square / moments.residual_variance
    if len(units) > 1:
        overlap = np.outer(1 / moments.present, [refit.overlap for refit in refits])
        noise = _trial_noise(raw_noise, v - modelled, overlap)
    with np.errstate(invalid="ignore", divide="ignore"):
        p_excess = np.minimum(len(units) * special.chdtrc(df, df * v / (of_noise[:, None] + modelled)).min(axis=1), 1)
    if nested := [_p_outer(unit, own, k) for unit, own in zip(units, scores) if unit.outer is not None]:
        p_outer = np.minimum(len(nested) * np.fmin.reduce(nested), 1)
    return TermScores(b, gain, scale, noise, raw_noise, p_excess, p_outer, scores)


def _trial_noise(raw: np.ndarray, unmodelled: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """The sum of single trials' squared scores, less what slopes that the formula lacks have added to it."""
    total = overlap.sum(axis=1)
    slopes = np.sum(overlap * (unmodelled - raw[:, None]), axis=1) / (1 - np.minimum(total, _SATURATED))
    return np.where((total < _SATURATED) & (raw > 0), np.maximum(raw - slopes, raw / 5), np.nan)


def _unit_scores(
    unit: Unit, refit: Refit, sums: Sums, b: np.ndarray, scale: np.ndarray, moments: _Moments
) -> UnitScores:
    # Leverage is judged where the estimates are uncorrelated, by the variation that this unit's residuals hold.
    covariance = within_unit(moments.covariance, moments.by_factor, unit.kept)
    k, root = b.shape[1], np.linalg.cholesky(sums.rows @ covariance @ sums.rows.T)
    unroot, resize = np.linalg.inv(root), np.tile(np.eye(len(sums.rows)), (len(b), 1, 1))
    resize[:, :k, :k] = np.linalg.solve(scale, root[:, :k, :k])
    restore = np.linalg.inv(resize)
    h = _mixed(np.swapaxes(root, 1, 2)[:, None], _mixed(unroot, sums.h))
    free = _mixed(unroot, sums.scores)
    free -= np.einsum("fjmg,fm->fjg", h, free.sum(axis=2))  # taking out other factors' modes leaves a little of X
    share, size = np.einsum("faag->fg", h[:, :k, :k]) / k, np.einsum("fajg,fajg->fg", h[:, :k], h[:, :k]) / k
    restricted = free + _restriction(h, share, (restore[:, :k, :k] @ b[..., None])[..., 0])
    free, restricted = _mixed(resize, free), _mixed(resize, restricted)
    h = _mixed(np.swapaxes(restore, 1, 2)[:, None], _mixed(resize[:, :k, :k], h[:, :k]))
    present, refitted = np.count_nonzero(size > 1e-20, axis=1), size / least_share(share)
    alone = (refitted > 1 - 1e-7) & (k * share > 0.5)
    on_modes = (
        np.tensordot(moments.unshrunk[own.place], own.effects)[:, None] * own.leverage for own in refit.on_modes
    )
    leverage = np.where(alone, np.nan, np.minimum(sum(on_modes, refitted + refit.dropped), 0.99))
    c = 1 / (1 - leverage)
    c_resampled = (1 - np.maximum(leverage - refitted, 0)) * c
    with np.errstate(invalid="ignore", divide="ignore"):
        df = present - unit.n_between - refit.n_absorbed
        df, heft = np.minimum(df, 1 / np.einsum("fg,fg->f", share, share) - 1 + 1e-9).clip(1), share * c
        if rotates(unit.n_levels):  # the jackknife, which does not err on the small side when shares differ
            c = c * (1 - 1 / np.maximum(present, 2))[:, None] / (1 - share)
        inflated = free[:, :k] * c[:, None]
        spread = inflated @ np.swapaxes(free[:, :k], 1, 2)
        concentration = np.einsum("fag,fag,fg->f", inflated, free[:, :k], heft) / np.einsum("faa->f", spread)
    return UnitScores(free, restricted, h, share, leverage, c, c_resampled, spread, df, concentration)


def _mixed(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each feature's matrix times its values, along the axis that the matrices' rows take."""
    flat = values.reshape(*values.shape[: matrices.ndim - 1], -1)
    return (matrices * flat if matrices.shape[-1] == 1 else matrices @ flat).reshape(values.shape)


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
