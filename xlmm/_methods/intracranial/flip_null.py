"""The default null of the cluster test: flip the scores, select clusters again, and take the largest Σt².

A cluster's estimate is the sum of its features' estimates at their fitted variances, so a level's score for the
cluster is the sum of its scores for the features, and nothing is refitted. With crossed factors a feature's variance
has trial noise's share as its floor; a cluster's has none, as that share would need the trials again. For the same
reason a cluster's statistic in a GLMM is Wald's, without the `gain` of its features'.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from xlmm._kernels.cluster_scores import cluster_scores
from xlmm._methods.intracranial.clusters import Clusters, Selection, TermTests, Trials, sum_of_squares
from xlmm._model.families import family_of
from xlmm._model.maps import Maps
from xlmm._resampling import draws, flip, rotation, weighting
from xlmm._resampling.rotation import Rotated
from xlmm._resampling.schemes import Flipper
from xlmm._resampling.scores import TermScores


class _Levels(NamedTuple):
    """The arguments that `cluster_scores` takes for one unit."""

    psi: np.ndarray
    h: np.ndarray
    root_c: np.ndarray
    mix: np.ndarray


class TermFlips(NamedTuple):
    """What resampling one term needs, at single features and in clusters."""

    stat: np.ndarray
    features: flip.Flip
    threshold: float
    estimate: np.ndarray  # (feature, k): what a feature adds to a cluster's estimate
    covariance: np.ndarray  # (feature, k, k): of that, by the model
    observed: list[_Levels]  # per unit
    pieces: list[_Levels | Rotated]  # as in `features`
    df: np.ndarray  # (feature, unit)
    p_outer: np.ndarray


def prepare_flips(flipper: Flipper, trials: Trials, maps: Maps, level: float) -> list[TermFlips]:
    """Each term's scores, and the threshold whose two-sided p is `level`."""
    scores = [flip.join(blocks) for blocks in zip(*flipper.score_blocks(trials.y, maps))]
    packed = flipper.pack(scores)
    pooled = flipper.pool([flipper.summarise(packed)])
    counts = family_of(trials.family).sum_family is not None
    thresholds = np.sqrt(
        special.fdtri([t.k for t in flipper.plan.terms], flipper.per_term(pooled)["df_stat"], 1 - level)
    )
    return [
        _term_flips(flipper, term, *own, counts) for term, own in enumerate(zip(scores, packed, pooled, thresholds))
    ]


def observe(terms: list[TermFlips], selection: Selection) -> tuple[np.ndarray, Clusters, TermTests]:
    """The (feature, term) statistics, their clusters, and each term's test in each cluster."""
    stat = np.column_stack([term.stat for term in terms])
    # Resamples are thresholded in single precision, and must agree with this where no sign is flipped.
    clusters = _select(terms, selection, list(stat.T[:, None].astype(np.float32)))
    stats, ps = [], []
    for term in terms:
        spreads = [_summed(unit, clusters, np.ones((1, unit.psi.shape[2]), np.float32))[1] for unit in term.observed]
        own, spread = _studentised(term, clusters, _sums(term.estimate, clusters), np.stack(spreads, axis=1))
        df = _sums(term.df, clusters) / np.diff(clusters.bounds)[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            ps.append(weighting.combined_tail(np.einsum("cuaa->cu", spread), df, spread.sum(axis=1)).p(own))
        stats.append(own)
    return stat, clusters, TermTests(np.column_stack(stats), np.column_stack(ps))


def flip_null(flipper: Flipper, terms: list[TermFlips], selection: Selection) -> np.ndarray:
    """Each resample's largest Σt², or zero if it has no cluster."""
    largest = np.zeros(flipper.n_resamples)
    for block in draws.blocks(flipper.n_resamples, len(selection.times)):
        signs = draws.signs(flipper.seed, block, flipper.plan.levels, flipper.exact)
        drawn = [flip.as_floats(flipper.multipliers(term, block, signs)) for term in range(len(terms))]
        clusters = _select(terms, selection, [flip.resample(term.features, own) for term, own in zip(terms, drawn)])
        stats = []
        for term, own in zip(terms, drawn):
            estimates, spreads = zip(*(_summed(piece, clusters, numbers) for piece, numbers in zip(term.pieces, own)))
            stats.append(_studentised(term, clusters, np.sum(estimates, axis=0), np.stack(spreads, axis=1))[0])
        np.maximum.at(largest, block.start + clusters.rows, sum_of_squares(flipper.plan.terms, np.column_stack(stats)))
    return largest


def _term_flips(
    flipper: Flipper,
    term: int,
    scores: TermScores,
    packed: flip.Candidates,
    pooled: weighting.Pooled,
    threshold: float,
    counts: bool,
) -> TermFlips:
    refits, weighed = flipper.refits[term], weighting.weigh(packed.variances, pooled)
    features = flip.select(packed, refits, weighed, pooled.restricted)
    # A signal's estimates add as they are, which gives the effect on its mean. Those of counts are weighted by
    # their information, which gives the score of their sum.
    mix = np.swapaxes(np.linalg.inv(scores.scale), 1, 2) if counts else scores.scale
    mix = np.where(np.isnan(weighed.stat)[:, None, None], np.nan, mix)
    weighted = [np.ascontiguousarray(mix * weight[:, None, None]) for weight in weighed.weight.T]
    observed = [_Levels(unit.free, unit.h, np.sqrt(unit.c), own) for unit, own in zip(scores.units, weighted)]
    pieces: list[_Levels | Rotated] = []
    for u, piece in zip(flip.piece_units(refits), features.pieces):
        if isinstance(piece, Rotated):
            pieces.append(piece._replace(z=weighted[u] @ piece.z))
        else:
            unit = flip.flipped_levels(scores.units[u], refits[u])
            psi = unit.restricted if pooled.restricted[u] else unit.errors
            pieces.append(_Levels(psi, unit.h, np.sqrt(unit.c_resampled), weighted[u]))
    estimate, covariance = (mix @ scores.b[..., None])[..., 0], mix @ np.swapaxes(mix, 1, 2)
    df = packed.variances.df * pooled.df_ratio
    return TermFlips(
        weighed.stat, features, float(threshold), estimate, covariance, observed, pieces, df, scores.p_outer
    )


def _select(terms: list[TermFlips], selection: Selection, maps: Sequence[np.ndarray]) -> Clusters:
    selected = np.zeros(maps[0].shape, dtype=bool)
    for term, own in zip(terms, maps):
        selected |= np.abs(own) > term.threshold
    return selection.clusters(selected)


def _sums(values: np.ndarray, clusters: Clusters) -> np.ndarray:
    return np.add.reduceat(values[clusters.members], clusters.bounds[:-1])


def _summed(piece: _Levels | Rotated, clusters: Clusters, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One piece's part of each cluster's estimate (cluster, k) and of its covariance (cluster, k, k)."""
    if isinstance(piece, _Levels):
        return cluster_scores(*clusters, multipliers, *map(np.ascontiguousarray, piece))
    own = Rotated(_sums(piece.z, clusters), _sums(piece.space, clusters) / np.diff(clusters.bounds)[:, None, None])
    normal = multipliers[clusters.rows]
    estimate = (
        np.einsum("cag,cg->ca", own.z, normal) / np.sqrt(np.einsum("cg,cgh,ch->c", normal, own.space, normal))[:, None]
    )
    rest = own.z @ np.swapaxes(own.z, 1, 2) - estimate[:, :, None] * estimate[:, None]
    return estimate, rest / rotation.degrees_of_freedom(own)[:, None, None]


def _studentised(
    term: TermFlips, clusters: Clusters, estimate: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's statistic, and its (cluster, part, k, k) covariances on the statistic's scale."""
    if estimate.shape[1] > 1:
        # The columns of a wide term are made comparable as at a single feature, whatever their coding.
        covariance = _sums(term.covariance, clusters)
        white = np.linalg.inv(np.linalg.cholesky(np.where(np.isnan(covariance), np.eye(estimate.shape[1]), covariance)))
        estimate = (white @ estimate[..., None])[..., 0]
        spread = white[:, None] @ spread @ np.swapaxes(white, 1, 2)[:, None]
    size = estimate[:, 0] if estimate.shape[1] == 1 else np.linalg.norm(estimate, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return size / np.sqrt(np.abs(np.einsum("cuaa->c", spread))), spread
