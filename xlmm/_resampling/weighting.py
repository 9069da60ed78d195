"""Combine crossed units into one variance, and refer the statistic to a distribution. See docs/method.md."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from xlmm._resampling.scores import TermScores

_EXCESS, _BY_CHANCE = 1.5, 0.7  # ratios of a unit's variance to trial noise's
_FEW_DF, _LARGE_PART = 8, 0.25
_CAUTION = 1.75


class Variances(NamedTuple):
    """What a term's scores say of its variance, feature by feature."""

    b: np.ndarray  # (feature, k)
    gain: np.ndarray
    spread: np.ndarray  # (feature, unit, k, k)
    noise: np.ndarray
    raw_noise: np.ndarray
    df: np.ndarray  # (feature, unit)
    concentration: np.ndarray  # (feature, unit)

    @classmethod
    def of(cls, scores: TermScores) -> "Variances":
        """Those of some features' scores."""
        spread, df, concentration = (
            np.stack([getattr(unit, name) for unit in scores.units], axis=1)
            for name in ("spread", "df", "concentration")
        )
        return cls(scores.b, scores.gain, spread, scores.noise, scores.raw_noise, df, concentration)

    @property
    def v(self) -> np.ndarray:
        """Each (feature, unit)'s variance."""
        return np.einsum("fuaa->fu", self.spread)


class Summary(NamedTuple):
    """The little that is pooled of one term at some features."""

    variances: Variances
    gram: np.ndarray  # (level, level): products of levels' scores, summed over the features


class Pooled(NamedTuple):
    """What the whole map says of each unit. The arrays are over units, or over (feature, unit)."""

    q: np.ndarray  # its variance over trial noise's; 1 where that is unknown
    margin: np.ndarray  # added to q for the weights, since q may be low by chance
    carried: np.ndarray  # the part of trial noise that it answers for
    part: np.ndarray  # of the statistic's variance
    restricted: np.ndarray  # whether its restricted scores are resampled
    df_ratio: np.ndarray  # what is left of its degrees of freedom, if the levels of high leverage vary the most
    floor: np.ndarray  # of the variance, over trial noise's; one for all units


class Tail(NamedTuple):
    """The statistic's distribution at each feature if there is no effect: an F whose denominator has a floor."""

    df_num: np.ndarray
    df: np.ndarray
    floor: np.ndarray  # as a share of the true variance

    def p(self, stat: np.ndarray | float) -> np.ndarray:
        """The two-sided p."""
        k, df = self.df_num, self.df_num * self.df
        x = k * np.square(stat)
        floored = special.gammainc(df / 2, df * self.floor / 2) * special.chdtrc(k, x * self.floor)
        # Among the cases in which F is this large, the denominator is close to a gamma variable.
        shape = np.maximum(df + (k - 2) * x / (x + k + 0.5), df / 2) / 2
        return floored + special.fdtrc(k, df, x / k) * special.gammaincc(shape, (df + x) * self.floor / 2)


class Weighed(NamedTuple):
    """A term's observed statistic."""

    stat: np.ndarray
    variance: np.ndarray  # of b
    weight: np.ndarray  # (feature, unit)
    floor: np.ndarray  # of the variance
    tail: Tail


def pool(parts: Sequence[Summary], separately: bool = False) -> Pooled:
    """Average over the features, or treat each `separately` as a map of its own."""
    whole = Variances(*map(np.concatenate, zip(*(part.variances for part in parts))))
    tested = np.isfinite(whole.b[:, :1]) & np.isfinite(whole.concentration).all(axis=1, keepdims=True)
    known = tested & np.isfinite(whole.noise)[:, None]

    def mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        values = np.where(where, values, 0)
        return values / where if separately else values.sum(axis=0) / where.sum(axis=0)

    with np.errstate(invalid="ignore", divide="ignore"):
        # Not in units of the model's variance: with slopes in the formula, that would play down where v is large.
        q = mean(whole.v / whole.raw_noise[:, None], known) / mean((whole.noise / whole.raw_noise)[:, None], known)
        df = np.nan_to_num(mean(whole.df, tested), nan=1)
        unknown, q = np.isnan(q), np.nan_to_num(q, nan=1)
        # Every unit's variance holds trial noise's. One far below it shows that other terms' slopes swelled the latter.
        q = q / np.minimum(np.where(df < _FEW_DF, 1, q / _BY_CHANCE).min(axis=-1, keepdims=True), 1).clip(0.1)
        # A unit that varies more than trial noise answers for that noise, which is then exact. If none does,
        # sharing it gives the variance the degrees of freedom of all.
        claim = df.clip(_FEW_DF, 20) * np.maximum(q, 1) ** 4
        carried = claim / claim.sum(axis=-1, keepdims=True)
        squared = np.where(unknown, 1, _squared_weight(np.maximum(q, 1), carried))
        part = np.nan_to_num(mean(whole.v, tested)) * squared
        part = np.nan_to_num(part / part.sum(axis=-1, keepdims=True))
        df_ratio = np.fmin(1 / np.abs(mean(whole.concentration, tested)) / df + 1e-9, 1)
    # Restricted scores hold the effect itself, which costs power; they are needed where levels differ or are few.
    restricted = (part > _LARGE_PART) & (unknown | (q > _EXCESS) | (df < _FEW_DF))
    # A q that is low by chance hides slopes from every resample at once. Its sampling variance is 2 / df over the
    # number of independent features. One feature needs no margin: its q is as large as its own scores are.
    alike = 1.0 if separately else _likeness(np.sum([part.gram for part in parts], axis=0))
    margin = _CAUTION * 2 / np.maximum(df, _FEW_DF) * alike * (1 - alike)
    # A variance within chance of the map's is mostly chance, so the floor covers it. That may not go far, as slopes
    # differ over a map, and needs a map: a floor that rose with one feature's own scores would undo the studentising.
    chance = 1 + np.sqrt(2 / whole.b.shape[1] * np.sum(part**2 / np.maximum(df, _FEW_DF), axis=-1))
    floor = alike + (1 - alike) * chance * np.clip(np.sum(squared * q, axis=-1), 1, chance)
    return Pooled(q, margin, carried, part, restricted, df_ratio, floor)


def _likeness(gram: np.ndarray) -> float:
    """One over the number of independent features: the mean squared cosine between two levels' maps of scores."""
    present = np.diag(gram) > 1e-12 * np.trace(gram)
    if (count := present.sum()) < 2:
        return 1.0
    gram = gram[np.ix_(present, present)]
    squares = np.sum(gram**2 / np.outer(np.diag(gram), np.diag(gram))) - count
    return round(float(squares) / (count * (count - 1)), 3)  # so that the order of the sums leaves no trace


def weigh(own: Variances, pooled: Pooled) -> Weighed:
    """The units' weights at each feature, and the statistic that they give."""
    k, v, unknown = own.b.shape[1], own.v, np.isnan(own.noise)[:, None]
    # A feature's own ratio counts only beyond what chance gives; below that it would only cost power.
    chance = 1 + 3 * np.sqrt(2 / np.maximum(k * own.df, _FEW_DF))
    q = np.maximum(np.maximum(v / own.noise[:, None] / chance, pooled.q + pooled.margin), 1)
    squared = np.where(unknown, 1, _squared_weight(q, pooled.carried))
    total, floor = np.sum(squared * v, axis=1), np.nan_to_num(own.noise) * pooled.floor
    # Raising a low variance, here and in every resample, trims the heavy tails that few levels give, which otherwise
    # set the threshold for the whole map.
    variance = np.maximum(np.where(total > 1e-16, total, np.nan), floor)
    stat = own.gain * (own.b[:, 0] if k == 1 else np.linalg.norm(own.b, axis=1)) / np.sqrt(variance)
    expected = squared * np.where(unknown, v, q)
    with np.errstate(invalid="ignore", divide="ignore"):
        tail = combined_tail(expected, own.df * pooled.df_ratio, np.einsum("fu,fuab->fab", squared, own.spread))
        tail = tail._replace(floor=np.where(unknown[:, 0], 0, pooled.floor / expected.sum(axis=1)))
    return Weighed(stat, np.where(np.isnan(stat), np.nan, variance), np.sqrt(squared), floor, tail)


def combined_tail(parts: np.ndarray, df: np.ndarray, spread: np.ndarray) -> Tail:
    """Welch's degrees of freedom for a sum of (feature, unit) variances, and Box's for unequal columns."""
    welch = parts.sum(axis=1) ** 2 / np.sum(parts**2 / np.maximum(df, 1), axis=1)
    return Tail(np.einsum("faa->f", spread) ** 2 / np.sum(spread**2, axis=(1, 2)), welch, np.zeros(len(parts)))


def _squared_weight(q: np.ndarray, carried: np.ndarray) -> np.ndarray:
    # Dividing by q alone would make the variance unbiased, but the resampled maps would then hold too much rough
    # trial noise and too little of the levels' smoother variation, which is lenient for tests of extent.
    return 1 - (1 - carried) / q**2
