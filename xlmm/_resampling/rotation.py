"""Random rotations of the scores of two to five levels, which are exact for Gaussian effects of one variance.

The estimate and the free scores are the coordinates of one vector z. Turning it at random, in the same way at every
feature, moves it to a new estimate, and leaves the rest of its length for the variance.
"""

from typing import NamedTuple

import numpy as np

from xlmm._resampling.scores import UnitScores


class Rotated(NamedTuple):
    """Some levels' scores, arranged for rotation."""

    z: np.ndarray  # (feature, k, 1 + level): the estimate, then a vector whose squared length is df times its variance
    space: np.ndarray  # (feature, 1 + level, 1 + level): projects on the 1 + df directions that z can take


def arrange(unit: UnitScores, levels: np.ndarray) -> tuple[Rotated, Rotated]:
    """These levels' free scores, whose estimate is zero, and their restricted ones."""
    (n_features, k), n_levels = unit.h.shape[:2], len(levels)
    share, psi, b = unit.share[:, levels], unit.free[:, :k, levels], unit.restricted[:, :k, levels].sum(axis=2)
    present = share > 1e-6
    root = np.where(present, np.sqrt(np.abs(share)), np.inf)[:, None]
    regressors = (unit.h[..., levels] / root[:, None]).reshape(n_features, -1, n_levels)
    hat = np.swapaxes(regressors, 1, 2) @ regressors / k + np.eye(n_levels) * ~present[:, None]
    values, vectors = np.linalg.eigh(hat)
    residual = values < 0.5
    space = np.zeros((n_features, 1 + n_levels, 1 + n_levels))
    space[:, 0, 0], space[:, 1:, 1:] = 1, (vectors * residual[:, None]) @ np.swapaxes(vectors, 1, 2)
    z = psi / root @ space[:, 1:, 1:]
    v, df = np.einsum("fag,fag,fg->f", psi, psi, unit.c[:, levels]), residual.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        z *= np.nan_to_num(np.sqrt(v / np.sum(z**2, axis=(1, 2))), posinf=0)[:, None, None]
    free = np.concatenate([np.zeros((n_features, k, 1)), z * np.sqrt(df + 1)[:, None, None]], axis=2)
    restricted = np.concatenate([np.nan_to_num(b)[..., None], z * np.sqrt(df)[:, None, None]], axis=2)
    return Rotated(free, space), Rotated(restricted, space)


def rotate(unit: Rotated, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (k, resample, feature) estimates and (resample, feature) variances, for (resample, 1 + level) numbers."""
    products = (normal[:, :, None] * normal[:, None]).reshape(len(normal), -1)
    estimate = normal @ unit.z.transpose(1, 2, 0) / np.sqrt(products @ unit.space.reshape(len(unit.z), -1).T)
    return estimate, (np.sum(unit.z**2, axis=(1, 2)) - np.sum(estimate**2, axis=0)) / degrees_of_freedom(unit)


def degrees_of_freedom(unit: Rotated) -> np.ndarray:
    """Of each feature's variance."""
    return np.maximum(np.einsum("fgg->f", unit.space) - 1, 1)
