"""Weights from the size of each trial's residuals over the whole map. docs/weights.md gives the rule."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xlmm._design.design import Design
from xlmm._design.local import varying_columns
from xlmm._model.maps import Maps, whitened_coefficients
from xlmm._model.residuals import scaled_residuals

# Weights that come from the residuals make those look smaller than they are. This is the share by which they may, for
# trials and again for subjects.
_SELF_INFLUENCE = 0.002
_LEAST = 1 / 3  # of the median variance, so that a flat recording cannot take over
_FLOOR_STEP = 1.05
_TYPICAL = 4  # times a subject's median: larger trials count as this large in the subject's variance
_BLOCK, _PRODUCTS = 256, 2**22  # the most trials that are compared with each other, and the most pairs in all
_ROUGH_BLOCK = 32


class Sizes(NamedTuple):
    """Sums over features, so those of tiles add up. Residuals are in units of each feature's sigma."""

    squares: np.ndarray  # per trial
    counts: np.ndarray
    products: np.ndarray  # of each pair of trials in each of the `blocks`, flattened


def blocks(subjects: np.ndarray, rough: bool) -> list[np.ndarray]:
    """The sets of trials whose residuals are compared: each subject's, unless subjects have hardly any."""
    counts = np.bincount(subjects)
    order = np.argsort(subjects, kind="stable")
    own = np.split(order, np.cumsum(counts)[:-1]) if np.median(counts) >= 4 else [order]
    if rough:
        return [trials[:_ROUGH_BLOCK] for trials in own]
    size = int(np.clip(_PRODUCTS // len(subjects), _ROUGH_BLOCK, _BLOCK))
    return [trials[first : first + size] for trials in own for first in range(0, len(trials), size)]


def standardised(design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> Maps:
    """The (feature, design's trial) residuals of a fit, in units of each feature's sigma."""
    residuals = scaled_residuals(design, y, whitened_coefficients(design, maps))
    residuals /= maps["sigma"]
    return {"residuals": residuals.T}


def sizes(subjects: np.ndarray, tile: Maps, rough: bool = False) -> Sizes:
    """The sums over a tile's `standardised` residuals. `rough` ones compare fewer pairs of trials."""
    missing = np.isnan(tile["residuals"].T)
    residuals = np.where(missing, 0, tile["residuals"].T)
    products = [(own @ own.T).ravel() for own in (residuals[trials] for trials in blocks(subjects, rough))]
    squares = np.einsum("if,if->i", residuals, residuals)
    return Sizes(squares, missing.shape[1] - missing.sum(axis=1), np.concatenate(products))


def total(parts: Sequence[Sizes]) -> Sizes:
    """The sums over several sets of features."""
    return Sizes(*(reduce(np.add, own) for own in zip(*parts)))


def noise_weights(found: Sizes, subjects: np.ndarray, design: Design, rough: bool = False) -> np.ndarray:
    """A weight for each of the design's trials, with a mean of 1."""
    seen, n_subjects = found.squares > 0, subjects.max() + 1
    if not seen.any():
        return np.ones(len(subjects))
    size, codes = found.squares[seen] / found.counts[seen], subjects[seen]
    n_trials, features = np.bincount(codes, minlength=n_subjects), _independent_features(found, subjects, rough)
    known = n_trials > 0
    medians = np.zeros(n_subjects)
    medians[known] = _medians(size, codes, n_trials[known])
    typical = np.bincount(codes, np.minimum(size, _TYPICAL * medians[codes]), n_subjects) / n_trials.clip(1)
    relative = np.ones(len(subjects))
    shared = design.x[:, ~varying_columns(design)]
    x = linalg.orth(np.column_stack([np.ones(len(shared)), shared / np.linalg.norm(shared, axis=0)])[seen])
    relative[seen] = _floored(size / typical[codes], x, features)
    of_subject = np.full(n_subjects, np.median(typical[known]))
    counts = n_trials[known]
    of_subject[known] = _floored(typical[known], np.sqrt(counts)[:, None], features * (counts - 1).clip(1))
    relative[~seen] = relative[seen].min()
    weights = 1 / (relative * of_subject[subjects])
    return weights / weights.mean()


def gain(found: Sizes, subjects: np.ndarray, design: Design) -> float:
    """The factor by which `noise_weights` would cut the variance that trial noise gives a mean, from rough sizes."""
    if not (seen := found.squares > 0).any():
        return 1.0
    size, weights = found.squares[seen] / found.counts[seen], noise_weights(found, subjects, design, rough=True)[seen]
    return float(size.mean() * weights.mean() ** 2 / np.mean(weights**2 * size))


def _medians(values: np.ndarray, codes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    ordered, starts = values[np.lexsort((values, codes))], np.cumsum(counts) - counts
    return (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2


def _independent_features(found: Sizes, subjects: np.ndarray, rough: bool) -> float:
    """How many independent values a trial's map is worth: one over the mean squared cosine between two trials."""
    cosines, pairs, first = 0.0, 0, 0
    inverse = np.divide(1, found.squares, out=np.zeros(len(subjects)), where=found.squares > 0)
    for trials in blocks(subjects, rough):
        products = found.products[first : first + len(trials) ** 2].reshape(len(trials), -1)
        count = int(np.count_nonzero(inverse[trials]))
        cosines += inverse[trials] @ products**2 @ inverse[trials] - count
        pairs, first = pairs + count * (count - 1), first + products.size
    return float(np.clip(pairs / max(cosines, 1e-9), 1, found.counts.max()))


def _floored(variances: np.ndarray, x: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """The variances, raised to the lowest floor that bounds their influence on the residuals behind any contrast of x.

    Dividing a residual by a variance that it went into, with `df` degrees of freedom, shrinks it by the share 2 / df.
    Those on the floor all have one weight, and do not shrink.
    """
    floor = max(_LEAST * np.median(variances), variances.min())
    while (above := variances > floor).any():
        excess = (above * 2 / df - _SELF_INFLUENCE) / np.maximum(variances, floor)
        values = np.linalg.eigvalsh(x.T @ (excess[:, None] * x))
        if values[-1] <= 1e-9 * abs(values[0]):
            break
        floor *= _FLOOR_STEP
    return np.maximum(variances, floor)
