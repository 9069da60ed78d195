"""The default null of the cluster test: flip the scores, select clusters again, and take the largest Σt².

A cluster's estimate is the sum of its features' estimates at their fitted variances, so a level's score for the
cluster is the sum of its scores for the features, and nothing is refitted. The observed statistics are those of
the resample in which no sign is flipped. With crossed factors a feature's variance has trial noise's share as its
floor; a cluster's has none, as that share would need the trials again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from xlmm._kernels.cluster_scores import cluster_scores
from xlmm._methods.intracranial.clusters import Clusters, Selection, TermTests, Trials, sum_of_squares
from xlmm._model.families import family_of
from xlmm._model.maps import Maps
from xlmm._model.wald import f_tail
from xlmm._resampling import draws, flip
from xlmm._resampling.plan import Plan
from xlmm._resampling.scores import TermScores, score_blocks


class _UnitScores(NamedTuple):
    """The arguments that `cluster_scores` takes for one unit."""

    psi: np.ndarray
    h: np.ndarray
    root_c: np.ndarray
    mix: np.ndarray


class TermFlips(NamedTuple):
    """What resampling one term needs, at single features and in clusters."""

    stat: np.ndarray
    runs: list[flip.Flip]  # of successive features
    threshold: float
    units: list[_UnitScores]
    covariance: np.ndarray  # (feature, k, k): of what a feature adds to a cluster's estimate, by the model
    df: np.ndarray  # (feature, unit)
    primary: int


def prepare_flips(plan: Plan, trials: Trials, maps: Maps, level: float) -> list[TermFlips]:
    """Each term's scores, and the threshold whose two-sided p is `level`."""
    by_term: list[list[TermScores]] = [[] for _ in plan.terms]
    packed: list[list[flip.Candidates]] = [[] for _ in plan.terms]
    for block in score_blocks(plan, trials.y, maps):
        for position, scores in enumerate(block):
            packed[position].append(flip.pack(scores))
            by_term[position].append(_in_single_precision(scores))
    counts = family_of(trials.family).sum_family is not None
    return [_term_flips(plan, own, blocks, counts, level) for own, blocks in zip(packed, by_term)]


def observe(plan: Plan, terms: list[TermFlips], selection: Selection) -> tuple[np.ndarray, Clusters, TermTests]:
    """The (feature, term) statistics, their clusters, and each term's test in each cluster."""
    stat = np.column_stack([term.stat for term in terms])
    # Resamples are thresholded in single precision, and must agree with this where no sign is flipped.
    clusters = _select(terms, selection, list(stat.T[:, None].astype(np.float32)))
    unflipped = [np.ones((1, count), np.float32) for count in plan.levels]
    stats, ps = [], []
    for term in terms:
        own, spread = _cluster_statistics(term, clusters, unflipped)
        stats.append(own)
        ps.append(_tail(term, clusters, own, spread))
    return stat, clusters, TermTests(np.column_stack(stats), np.column_stack(ps))


def flip_null(
    plan: Plan, terms: list[TermFlips], selection: Selection, n_resamples: int, seed: int, exact: bool
) -> np.ndarray:
    """Each resample's largest Σt², or zero if it has no cluster."""
    largest = np.zeros(n_resamples)
    for block in draws.blocks(n_resamples, len(selection.times)):
        signs = draws.signs(seed, block, plan.levels, exact)
        maps = [np.hstack([flip.resample(run, signs) for run in term.runs]) for term in terms]
        clusters = _select(terms, selection, maps)
        by_resample = [np.ascontiguousarray(own.T) for own in signs]
        stat = np.column_stack([_cluster_statistics(term, clusters, by_resample)[0] for term in terms])
        np.maximum.at(largest, block.start + clusters.rows, sum_of_squares(plan.terms, stat))
    return largest


def _in_single_precision(scores: TermScores) -> TermScores:
    names = ("restricted", "h", "c", *["free"] * (len(scores.units) > 1))
    units = [
        unit._replace(**{"free": np.empty(0)} | {name: getattr(unit, name).astype(np.float32) for name in names})
        for unit in scores.units
    ]
    return scores._replace(units=units)


def _term_flips(
    plan: Plan, candidates: list[flip.Candidates], blocks: list[TermScores], counts: bool, level: float
) -> TermFlips:
    q_mean = flip.pooled_q(np.concatenate([own.q for own in candidates]))
    runs, primary = [flip.weigh(own, q_mean) for own in candidates], int(np.argmax(q_mean))
    stat, weight = np.concatenate([run.stat for run in runs]), np.concatenate([run.weight for run in runs])
    # A signal's estimates add as they are, which gives the effect on its mean. Those of counts are weighted by
    # their information, which gives the score of their sum.
    scale = np.concatenate([block.scale for block in blocks])
    mix = np.swapaxes(np.linalg.inv(scale), 1, 2) if counts else scale
    mix = np.where(np.isnan(stat)[:, None, None], np.nan, mix)
    units = []
    for u in range(len(plan.units)):
        names = ("restricted" if u == primary else "free", "h", "c")
        psi, h, c = (np.concatenate([getattr(block.units[u], name) for block in blocks]) for name in names)
        units.append(_UnitScores(psi, h, np.sqrt(c), np.ascontiguousarray(mix * weight[:, u, None, None])))
    df_by_unit = np.concatenate([own.df for own in candidates])
    df = max(plan.units[primary].n_levels - plan.units[primary].n_between, 1)
    threshold = float(np.sqrt(special.fdtri(runs[0].k, df, 1 - level)))
    return TermFlips(stat, runs, threshold, units, mix @ np.swapaxes(mix, 1, 2), df_by_unit, primary)


def _select(terms: list[TermFlips], selection: Selection, maps: Sequence[np.ndarray]) -> Clusters:
    selected = np.zeros(maps[0].shape, dtype=bool)
    for term, own in zip(terms, maps):
        selected |= np.abs(own) > term.threshold
    return selection.clusters(selected)


def _cluster_statistics(
    term: TermFlips, clusters: Clusters, signs: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's statistic and its (cluster, unit, k, k) covariances, for (resample, level) signs."""
    estimates, spreads = zip(*(cluster_scores(*clusters, own, *unit) for own, unit in zip(signs, term.units)))
    estimate, spread = np.sum(estimates, axis=0), np.stack(spreads, axis=1)
    if estimate.shape[1] > 1:
        # The columns of a wide term are made comparable as at a single feature, whatever their coding.
        covariance = np.add.reduceat(term.covariance[clusters.members], clusters.bounds[:-1])
        white = np.linalg.inv(np.linalg.cholesky(np.where(np.isnan(covariance), np.eye(estimate.shape[1]), covariance)))
        estimate = (white @ estimate[..., None])[..., 0]
        spread = white[:, None] @ spread @ np.swapaxes(white, 1, 2)[:, None]
    size = estimate[:, 0] if estimate.shape[1] == 1 else np.linalg.norm(estimate, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return size / np.sqrt(np.einsum("cuaa->c", spread)), spread


def _tail(term: TermFlips, clusters: Clusters, stat: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The p of each cluster's statistic, on the degrees of freedom that `flip.weigh` gives a feature's."""
    df = np.add.reduceat(term.df[clusters.members], clusters.bounds[:-1]) / np.diff(clusters.bounds)[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = spread / np.einsum("cuaa->c", spread)[:, None, None, None]
        welch = 1 / np.sum(np.einsum("cuaa->cu", shares) ** 2 / df, axis=1)
        return f_tail(stat**2, 1 / np.sum(shares.sum(axis=1) ** 2, axis=(1, 2)), np.minimum(df[:, term.primary], welch))
