"""The score flip: a studentised wild cluster bootstrap for crossed factors. docs/method.md gives the steps."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from xlmm._kernels.flips import add_flipped, quantise, studentise
from xlmm._kernels.width import LANES
from xlmm._resampling import rotation
from xlmm._resampling.refits import Refit
from xlmm._resampling.rotation import Rotated
from xlmm._resampling.scores import TermScores, UnitScores
from xlmm._resampling.weighting import Summary, Variances, Weighed

_RESAMPLES_IN_CACHE, _VALUES_IN_CACHE = 256, 2**15
_MANY_LEVELS = 64
_Features = TypeVar("_Features")


class Flipped(NamedTuple):
    """Levels' scores, arranged so that a resample is their sum with its signs. See `add_flipped`."""

    rows: np.ndarray  # (feature, r or 2 r, level), float32
    constant: np.ndarray
    quadratic: np.ndarray  # (feature, r, r)


Arranged: TypeAlias = Flipped | Rotated


class Candidates(NamedTuple):
    """A term's scores at some features, before the whole map has said how the units count. Features come first."""

    variances: Variances
    scale: np.ndarray  # the model's standard error, for a term of one column
    p_excess: np.ndarray
    p_outer: np.ndarray
    free: list[Arranged]  # per piece: for each unit its flipped levels, if any, and then each rotated set
    restricted: list[Arranged | None]  # None where the free scores serve


class Flip(NamedTuple):
    """All that resampling a term at some features needs."""

    k: int
    pieces: list[Arranged]
    weight: np.ndarray  # (piece, feature)
    floor: np.ndarray  # NaN where there is no statistic
    tied: np.ndarray | None  # the observed statistic, if a pattern of equal signs must give it back exactly


def pack(scores: TermScores, refits: Sequence[Refit], length: float = 1) -> Candidates:
    """Reduce scores to what resampling needs. `length` is that of the term's row of weights on whitened beta."""
    pieces: list[tuple[Arranged, Arranged | None]] = []
    for unit, refit in zip(scores.units, refits):
        if refit.flipped:
            own = flipped_levels(unit, refit)
            free = _flipped(own, own.errors, refit.even)
            needless = refit.even and len(scores.units) > 1
            pieces.append((free, None if needless else _flipped(own, own.restricted, refit.even)))
        pieces += [rotation.arrange(unit, levels) for levels in refit.rotated]
    observed = Variances.of(scores), length * scores.scale[:, 0, 0], scores.p_excess, scores.p_outer
    return Candidates(*observed, [free for free, _ in pieces], [restricted for _, restricted in pieces])


def flipped_levels(unit: UnitScores, refit: Refit) -> UnitScores:
    """The scores, with zero for the levels that are rotated."""
    if not refit.rotated:
        return unit
    flips = ~np.isin(np.arange(unit.free.shape[2]), np.concatenate(refit.rotated))
    return unit._replace(free=unit.free * flips, restricted=unit.restricted * flips, h=unit.h * flips)


def piece_units(refits: Sequence[Refit]) -> list[int]:
    """The position among a term's units to which each piece belongs."""
    return [position for position, refit in enumerate(refits) for _ in range(refit.flipped + len(refit.rotated))]


def join(parts: Sequence[_Features], order: np.ndarray | None = None) -> _Features:
    """The candidates or scores of all these features, in turn or in the given order."""
    first: Any = parts[0]
    if first is None or (len(parts) == 1 and order is None):
        return first
    if isinstance(first, np.ndarray):
        whole: Any = np.concatenate(cast(Any, parts))
        return whole if order is None else whole[order]
    fields: Any = [join(field, order) for field in zip(*cast(Any, parts))]
    return fields if isinstance(first, list) else type(first)(*fields)


def summarise(scores: Candidates) -> Summary:
    """What is pooled. The products set a margin that only crossed units of few levels need."""
    k, crossed = scores.variances.b.shape[1], scores.variances.df.shape[1] > 1
    few = [own.rows[:, :k] for own in scores.free if isinstance(own, Flipped) and own.rows.shape[2] <= _MANY_LEVELS]
    if not (crossed and few):
        return Summary(scores.variances, np.zeros((0, 0)))
    rows = np.concatenate(few, axis=2, dtype=float)
    rows = rows.reshape(-1, rows.shape[2])
    return Summary(scores.variances, rows.T @ rows)


def select(scores: Candidates, refits: Sequence[Refit], weighed: Weighed, restricted: np.ndarray | bool) -> Flip:
    """Resample each unit's free or restricted scores; `restricted` may be over units, or over (feature, unit)."""
    units = piece_units(refits)
    chosen, weight = np.broadcast_to(restricted, weighed.weight.shape).T[units], weighed.weight.T[units].copy()
    pieces = [_choose(*own) for own in zip(chosen, scores.restricted, scores.free)]
    constants = [own.constant if isinstance(own, Flipped) else np.sum(own.z**2, axis=(1, 2)) for own in pieces]
    # The second bound keeps rounding from making a variance negative.
    floor = np.maximum(weighed.floor, 1e-7 * np.sum(weight**2 * constants, axis=0)) + 0 * weighed.stat
    ties = len(pieces) == 1 and isinstance(pieces[0], Flipped) and chosen.any()
    return Flip(scores.variances.b.shape[1], pieces, weight, floor, weighed.stat if ties else None)


def as_floats(multipliers: Sequence[np.ndarray]) -> list[np.ndarray]:
    """With the signs, which are kept in a byte each, ready for products."""
    return [own.astype(np.float32) if own.dtype == np.int8 else own for own in multipliers]


def as_bits(multipliers: Sequence[np.ndarray]) -> list[np.ndarray]:
    """With the signs in a bit each, which `resample` would otherwise see to at every call."""
    return [_packed(own) if own.dtype == np.int8 else own for own in multipliers]


def resample(flip: Flip, multipliers: Sequence[np.ndarray]) -> np.ndarray:
    """The (resample, feature) statistics, in float32, for each piece's multipliers."""
    out = np.empty((len(multipliers[0]), len(flip.floor)), np.float32)
    for resamples, features, estimate, variance, ties in _resampled(flip, multipliers):
        size = estimate[0] if flip.k == 1 else np.sqrt(np.sum(estimate**2, axis=0))
        own = studentise(size, variance, flip.floor[features])
        if ties is not None and flip.tied is not None:
            own = np.where(ties, flip.tied[features] * (ties if flip.k == 1 else 1), own)
        out[resamples, features] = own
    return out


def level_errors(
    scores: Candidates, refits: Sequence[Refit], weighed: Weighed, levels: Sequence[int]
) -> list[np.ndarray]:
    """For each unit, every (feature, level)'s part of a one-column term's error. Their squares sum to its variance."""
    out, pieces = [np.zeros((len(scores.scale), count)) for count in levels], iter(scores.free)
    for own, refit, weight in zip(out, refits, weighed.weight.T):
        if refit.flipped:
            own += cast(Flipped, next(pieces)).rows[:, 0]
        for members in refit.rotated:
            piece = cast(Rotated, next(pieces))
            own[:, members] = piece.z[:, 0, 1:] / np.sqrt(rotation.degrees_of_freedom(piece) + 1)[:, None]
        own *= weight[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        size = scores.scale * np.sqrt(weighed.variance / sum(np.sum(own**2, axis=1) for own in out))
    return [own * size[:, None] for own in out]


def _resampled(
    flip: Flip, multipliers: Sequence[np.ndarray]
) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray, np.ndarray | None]]:
    """For parts that fit in the cache: where they lie, the estimates, their variances and any `_ties`.

    Estimates and variances have some idle columns at their end, and are overwritten by the next part's.
    """
    drawn = [_packed(own) if isinstance(unit, Flipped) else own for unit, own in zip(flip.pieces, multipliers)]
    step = min(len(drawn[0]), _RESAMPLES_IN_CACHE)
    width = _VALUES_IN_CACHE // step // LANES * LANES
    room = np.empty((flip.k + 1) * step * min(width, len(flip.floor) + LANES))
    for first in range(0, len(flip.floor), width):
        features, count = slice(first, first + width), min(width, len(flip.floor) - first)
        units = [type(unit)(*(values[features] for values in unit)) for unit in flip.pieces]
        for start in range(0, len(drawn[0]), step):
            resamples, ties = slice(start, start + step), None
            shape = flip.k + 1, len(drawn[0][resamples]), -(-count // LANES) * LANES
            totals = room[: math.prod(shape)].reshape(shape)
            totals.fill(0)
            for unit, weight, own in zip(units, flip.weight, drawn):
                if isinstance(unit, Rotated):
                    estimate, variance = rotation.rotate(unit, own[resamples])
                    totals[:-1, :, :count] += weight[features] * estimate
                    totals[-1, :, :count] += weight[features] ** 2 * variance
                    continue
                sums = np.empty((0 if flip.tied is None else unit.quadratic.shape[1], *shape[1:]), np.float32)
                add_flipped(unit.rows, own[resamples], weight[features], unit.constant, unit.quadratic, totals, sums)
                if flip.tied is not None:
                    ties = _ties(sums[..., :count], unit.rows[:, : len(sums)].sum(axis=2).T)
            yield resamples, features, totals[:-1], totals[-1], ties


def _packed(signs: np.ndarray) -> np.ndarray:
    return signs if signs.dtype == np.uint8 else np.packbits(np.less(signs, 0, order="C"), axis=1, bitorder="little")


def _ties(sums: np.ndarray, unflipped: np.ndarray) -> np.ndarray | None:
    """Plus or minus one where no level was flipped against the others, else zero; None if that is everywhere."""
    if not (np.abs(sums[0]) == np.abs(unflipped[0])).any():
        return None
    return np.where((sums == unflipped[:, None]).all(axis=0), 1, -1 * (sums == -unflipped[:, None]).all(axis=0))


def _flipped(unit: UnitScores, psi: np.ndarray, even: bool) -> Flipped:
    n_features, k, _, n_levels = unit.h.shape
    weighted = unit.h * unit.c_resampled[:, None, None]
    quadratic = np.sum(weighted @ np.swapaxes(unit.h, 2, 3), axis=1)
    linear = np.einsum("fag,fajg->fjg", psi[:, :k], weighted)
    if even:  # l is then a multiple of m
        with np.errstate(invalid="ignore", divide="ignore"):
            quadratic -= 2 * (linear @ np.swapaxes(psi, 1, 2)) / (psi @ np.swapaxes(psi, 1, 2))
    rows = psi if even else np.concatenate([psi, linear], axis=1)
    rows = quantise(np.ascontiguousarray(rows).reshape(-1, n_levels)).reshape(n_features, -1, n_levels)
    constant = np.einsum("fg,fag,fag->f", unit.c_resampled, psi[:, :k], psi[:, :k])
    return Flipped(rows, constant, np.ascontiguousarray(quadratic))


def _choose(where: np.ndarray, restricted: Arranged | None, free: Arranged) -> Arranged:
    if restricted is None or not where.any():
        return free
    if where.all():
        return restricted
    return type(free)(*(np.where(where.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(restricted, free)))
