"""The score flip: a studentised wild cluster bootstrap for crossed factors. docs/method.md gives the steps."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from xlmm._kernels.scores import flipped_statistics, quantise
from xlmm._model.wald import f_tail
from xlmm._resampling.plan import Plan
from xlmm._resampling.scores import TermScores, UnitScores, score_blocks

_SUMS_IN_CACHE = 2**17


class Packed(NamedTuple):
    """One unit's scores, arranged so that a resample is one product with its signs."""

    rows: np.ndarray  # (feature, 2 p, level), float32
    constant: np.ndarray
    quadratic: np.ndarray  # (feature, p, p)


class Candidates(NamedTuple):
    """A term's scores at some features, before it is known which unit is primary."""

    b: np.ndarray  # (feature, k)
    v: np.ndarray  # (feature, unit)
    q: np.ndarray  # (feature, unit); NaN for a lone unit, or where trial noise cannot be estimated
    least: np.ndarray  # trial noise's share of the variance, or zero where q is NaN
    df: np.ndarray  # (feature, unit)
    spread: np.ndarray  # (feature, unit, k, k): the matrix whose trace is v
    p_excess: np.ndarray  # of the hypothesis that the levels vary no more than the model says
    restricted: list[Packed]
    free: list[Packed]  # none for a lone unit


class Flip(NamedTuple):
    """A term's observed statistic at some features, and all that resampling it needs."""

    stat: np.ndarray
    p_tail: np.ndarray  # two-sided, from a t or F distribution
    p_excess: np.ndarray
    weight: np.ndarray  # (feature, unit)
    k: int
    rows: list[np.ndarray]
    constant: np.ndarray
    quadratic: np.ndarray
    unflipped: np.ndarray
    least: np.ndarray


def candidates(plan: Plan, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> list[Candidates]:
    """For each term, the scores of a (trial, feature) matrix, given the maps of its fit."""
    by_term = zip(*([pack(scores) for scores in block] for block in score_blocks(plan, y, maps)))
    return [_concatenate(parts) for parts in by_term]


def pack(scores: TermScores) -> Candidates:
    """Reduce scores to what resampling needs."""
    units, k = scores.units, scores.b.shape[1]
    v, df, expected = (np.column_stack([getattr(u, name) for u in units]) for name in ("v", "df", "expected"))
    spread = np.stack([(u.free[:, :k] * u.c[:, None]) @ np.swapaxes(u.free[:, :k], 1, 2) for u in units], axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        q = np.where(np.isfinite(scores.b[:, :1]), v / scores.s[:, None], np.nan)
        p_excess = np.minimum(len(units) * special.chdtrc(k * df, k * df * v / expected).min(axis=1), 1)
    packs = [_pack_unit(unit, len(units) > 1) for unit in units]
    restricted, free = [p[0] for p in packs], [f for p in packs for f in p[1:]]
    return Candidates(scores.b, v, q, np.nan_to_num(scores.s), df, spread, p_excess, restricted, free)


def pooled_q(q: np.ndarray, axis: int = 0) -> np.ndarray:
    """The mean of q over the features where it is finite, or 1 if it is nowhere."""
    finite = np.isfinite(q)
    count = finite.sum(axis=axis)
    return np.where(count > 0, np.where(finite, q, 0).sum(axis=axis) / np.maximum(count, 1), 1)


def unit_weights(q: np.ndarray, q_mean: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each (feature, unit)'s weight, and whether it is primary. `q_mean` is per unit, or per feature and unit."""
    q_mean = np.broadcast_to(q_mean, q.shape)
    primary = np.argmax(q_mean, axis=1)[:, None] == np.arange(q.shape[1])
    # A feature's own q counts only beyond one standard error of chance; below that it would only cost power.
    weight = np.sqrt(1 - 1 / np.maximum(np.maximum(q / (1 + np.sqrt(2 / df)), q_mean), 1) ** 2)
    return np.where(primary | np.isnan(weight), 1.0, weight), primary


def weigh(scores: Candidates, q_mean: np.ndarray) -> Flip:
    """Choose the primary unit and the others' weights, which gives the observed statistic."""
    k = scores.b.shape[1]
    weight, primary = unit_weights(scores.q, q_mean, k * scores.df)
    parts = weight**2 * scores.v
    variance = np.where(parts.sum(axis=1) > 1e-16, parts.sum(axis=1), np.nan)
    # A variance below that of trial noise alone is chance. Raising it, here and in every resample, trims the
    # heavy tails that few levels give, which otherwise set the threshold for the whole map.
    size = scores.b[:, 0] if k == 1 else np.linalg.norm(scores.b, axis=1)
    stat = size / np.sqrt(np.maximum(variance, scores.least))
    # The tail is referred to the fewer of the primary unit's and Welch's degrees of freedom, and, for a wide
    # term, to as many columns as Box's correction for unequal variances leaves.
    spread = np.sum(weight[..., None, None] ** 2 * scores.spread, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        df = np.minimum(scores.df[primary], variance**2 / np.sum(parts**2 / scores.df, axis=1))
        p_tail = f_tail(stat**2, variance**2 / np.sum(spread**2, axis=(1, 2)), df)
    packs = [_choose(primary[:, u], own, scores.free[u : u + 1]) for u, own in enumerate(scores.restricted)]
    alone = primary & (np.count_nonzero(weight, axis=1) == 1)[:, None]
    totals = np.stack([own.rows[:, : own.quadratic.shape[1]].sum(axis=2) for own in packs], axis=1)
    return Flip(
        stat,
        p_tail,
        np.where(np.isfinite(stat), scores.p_excess, np.nan),
        weight,
        k,
        [own.rows for own in packs],
        np.stack([own.constant for own in packs], axis=1),
        np.stack([own.quadratic for own in packs], axis=1),
        np.where(alone[..., None], totals, np.float32(np.nan)),
        scores.least,
    )


def resample(flip: Flip, signs: Sequence[np.ndarray]) -> np.ndarray:
    """The (resample, feature) statistics, in float32, for each unit's (level, resample) signs."""
    (n_features, height, _), count = flip.rows[0].shape, signs[0].shape[1]
    step = min(n_features, max(8, _SUMS_IN_CACHE // (len(signs) * height * count)))
    out, sums = np.empty((count, n_features), np.float32), np.empty((len(signs), step, height, count), np.float32)
    for first in range(0, n_features, step):
        for rows, own_signs, own_sums in zip(flip.rows, signs, sums):
            part = rows[first : first + step].reshape(-1, len(own_signs))
            np.matmul(part, own_signs, out=own_sums.reshape(-1, count)[: len(part)])
        flipped_statistics(
            sums, first, flip.k, flip.weight, flip.constant, flip.quadratic, flip.unflipped, flip.least, flip.stat, out
        )
    return out


def _pack_unit(unit: UnitScores, with_free: bool) -> list[Packed]:
    n_features, k, p, n_levels = unit.h.shape
    weighted = unit.h * unit.c[:, None, None]
    quadratic = np.sum(weighted @ np.swapaxes(unit.h, 2, 3), axis=1)
    out = []
    for psi in (unit.restricted, unit.free)[: 1 + with_free]:
        rows = np.concatenate([psi, np.einsum("fag,fapg->fpg", psi[:, :k], weighted)], axis=1)
        rows = quantise(rows.reshape(-1, n_levels)).reshape(n_features, 2 * p, n_levels)
        out.append(Packed(rows, np.einsum("fg,fag,fag->f", unit.c, psi[:, :k], psi[:, :k]), quadratic))
    return out


def _choose(primary: np.ndarray, restricted: Packed, free: list[Packed]) -> Packed:
    if primary.all() or not primary.any():
        return restricted if primary.all() else free[0]
    return Packed(*(np.where(primary.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(restricted, free[0])))


def _concatenate(parts: Sequence[Candidates]) -> Candidates:
    def packs(lists: Sequence[list[Packed]]) -> list[Packed]:
        return [Packed(*map(np.concatenate, zip(*unit))) for unit in zip(*lists)]

    *arrays, restricted, free = zip(*parts)
    b, v, q, least, df, spread, p_excess = map(np.concatenate, arrays)
    return Candidates(b, v, q, least, df, spread, p_excess, packs(restricted), packs(free))
