"""Positive, skewed values such as raw power, with the log link. The variance is phi mu^2, and the shape is 1 / phi."""

import math

import numpy as np

from xlmm._kernels.compile import inner
from xlmm._kernels.density import (
    FISHER_WEIGHT,
    LOGLIK_BY_PHI,
    SCORE,
    SCORE_BY_PHI,
    WEIGHT,
    WEIGHT_BY_PHI,
    WEIGHT_SLOPE,
)
from xlmm._model.generalized import LOG, Dispersion, Generalized, log_rate


@inner
def _normaliser(shape: float) -> tuple[float, float]:
    """a log(a) - a - log Gamma(a) at the shape a, and its derivative, log(a) - digamma(a)."""
    large, slope = shape, 0.0
    while large < 30.0:  # Stirling's series is exact to rounding from here on
        large, slope = large + 1.0, slope + 1.0 / large
    x = 1.0 / (large * large)
    slope += np.log(shape / large) + 0.5 / large + x * (1.0 / 12.0 - x * (1.0 / 120.0 - x * (1.0 / 252.0 - x / 240.0)))
    if shape < large:
        return shape * (np.log(shape) - 1.0) - math.lgamma(shape), slope
    return 0.5 * np.log(shape / (2.0 * np.pi)) - (1.0 / 12.0 - x * (1.0 / 360.0 - x / 1260.0)) / shape, slope


def _density(eta: np.ndarray, y: np.ndarray, totals: np.ndarray, phi: float, out: np.ndarray) -> float:
    loglik = 0.0
    for i in range(y.shape[0]):
        shape, ratio = totals[i] / phi, y[i] * np.exp(-eta[i]) / totals[i] if totals[i] > 0.0 else 1.0
        out[SCORE, i], out[FISHER_WEIGHT, i] = shape * (ratio - 1.0), shape
        out[WEIGHT, i], out[WEIGHT_SLOPE, i] = shape * ratio, -shape * ratio
        loglik += shape * (np.log(ratio) - (ratio - 1.0))
    return loglik


def _dispersion_density(eta: np.ndarray, y: np.ndarray, totals: np.ndarray, phi: float, out: np.ndarray) -> float:
    loglik, shape, normaliser, slope = 0.0, 0.0, 0.0, 0.0
    for i in range(eta.shape[0]):
        if totals[i] > 0.0:
            if totals[i] / phi != shape:
                shape = totals[i] / phi
                normaliser, slope = _normaliser(shape)
            ratio = y[i] * np.exp(-eta[i]) / totals[i]
            loglik += normaliser
            out[LOGLIK_BY_PHI, i] = -shape / phi * (np.log(ratio) - (ratio - 1.0) + slope)
            out[SCORE_BY_PHI, i], out[WEIGHT_BY_PHI, i] = -shape / phi * (ratio - 1.0), -shape / phi * ratio
    return loglik


def _start(y: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Half the mean deviance, as the predictors and the random effects will explain some of the spread."""
    ratio = np.divide(y, mean, np.ones_like(y), where=y > 0)
    return np.sum(ratio - 1 - np.log(ratio), axis=1) / np.count_nonzero(y, axis=1), np.zeros(len(y))


FAMILY = Generalized(
    name="gamma",
    title="gamma",
    link=LOG,
    scale="log mean",
    density=_density,
    dispersion=Dispersion(_dispersion_density, _start),
    constant=lambda y, totals: -np.log(y, np.zeros_like(y), where=y > 0).sum(axis=1),
    allows=lambda y, totals: (y > 0) | (totals == 0),
    refusal=lambda found, total: (
        f"A gamma model needs values above 0, but {found}. Pass raw power rather than decibels or a change from "
        "baseline, mark dropouts as missing with data.where(data > 0), or use family='gaussian'."
    ),
    start=log_rate,
    n_events=lambda y, totals: totals.sum(axis=1),
    latent_variance=lambda mean, phi: np.log1p(phi),
)
