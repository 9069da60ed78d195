"""Overdispersed counts with the log link. A count of mean mu has the variance mu + phi mu^2, and the shape is 1 / phi.

All terms are written so that they stay exact down to phi = 0, where they are Poisson's.
"""

import numpy as np
from scipy import special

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
from xlmm._model.generalized import LOG, Dispersion, Generalized, is_count, log_rate

_SUMMED = 24  # from this term on, Euler and Maclaurin's formula errs by under 1e-10


@inner
def _log_ratio(x: float) -> float:
    """log(1 + x) / x."""
    return np.log1p(x) / x if x > 0.0 else 1.0


@inner
def _log_ratio_fall(x: float) -> float:
    """Minus the derivative of `_log_ratio`."""
    if x < 1e-3:
        return 0.5 - x * (2.0 / 3.0 - x * (0.75 - x * 0.8))
    return (np.log1p(x) - x / (1.0 + x)) / (x * x)


@inner
def _antidifference(j: float, phi: float) -> tuple[float, float]:
    """A function that rises by log(1 + j phi) from a large j to j + 1, and its derivative in phi."""
    x = j * phi
    shrink = 1.0 / (1.0 + x)
    slope = phi * shrink
    value = j * ((1.0 + x) * _log_ratio(x) - 1.0) - 0.5 * np.log1p(x) + slope / 12.0 - slope**3 / 360.0
    by_phi = j * j * (shrink - _log_ratio_fall(x)) - 0.5 * j * shrink + shrink**2 * (1.0 / 12.0 - slope**2 / 120.0)
    return value, by_phi


@inner
def _log_rising(y: float, phi: float) -> tuple[float, float]:
    """The sum of log(1 + j phi) over j below y, and its derivative in phi."""
    product, by_phi = 1.0, 0.0
    for j in range(1, int(min(y, _SUMMED))):
        product *= 1.0 + j * phi
        by_phi += j / (1.0 + j * phi)
    if y <= _SUMMED:
        return np.log(product), by_phi
    low, high = _antidifference(np.float64(_SUMMED), phi), _antidifference(y, phi)
    return np.log(product) + high[0] - low[0], by_phi + high[1] - low[1]


def _density(eta: np.ndarray, y: np.ndarray, totals: np.ndarray, phi: float, out: np.ndarray) -> float:
    loglik = 0.0
    for i in range(y.shape[0]):
        mean = np.exp(eta[i])
        x, spread = phi * mean, totals[i] + phi * y[i]
        shrink = 1.0 / (1.0 + x)
        out[SCORE, i] = (y[i] - totals[i] * mean) * shrink
        out[WEIGHT, i] = mean * spread * shrink * shrink
        out[WEIGHT_SLOPE, i] = out[WEIGHT, i] * (1.0 - x) * shrink
        out[FISHER_WEIGHT, i] = totals[i] * mean * shrink
        loglik += y[i] * eta[i] - mean * spread * _log_ratio(x)
    return loglik


def _dispersion_density(eta: np.ndarray, y: np.ndarray, totals: np.ndarray, phi: float, out: np.ndarray) -> float:
    loglik = 0.0
    for i in range(eta.shape[0]):
        if totals[i] > 0.0:
            mean, total = np.exp(eta[i]), totals[i]
            shrunk = mean / (1.0 + phi * mean)
            rising, rising_by_phi = _log_rising(y[i], phi / total)
            loglik += rising
            out[LOGLIK_BY_PHI, i] = (
                rising_by_phi / total - y[i] * shrunk + total * mean * mean * _log_ratio_fall(phi * mean)
            )
            out[SCORE_BY_PHI, i] = (total * mean - y[i]) * shrunk / (1.0 + phi * mean)
            out[WEIGHT_BY_PHI, i] = (y[i] - 2.0 * (total + phi * y[i]) * shrunk) * shrunk / (1.0 + phi * mean)
    return loglik


def _start(y: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Half the moment estimate, as the predictors and the random effects will explain some of the spread."""
    floor = mean.sum(axis=1) / np.sum(mean**2, axis=1)  # the phi that doubles the variance
    excess = np.sum((y - mean) ** 2 - mean, axis=1) / np.sum(mean**2, axis=1)
    return np.maximum(excess / 2, 0.1 * floor), floor


FAMILY = Generalized(
    name="negative_binomial",
    title="negative binomial",
    link=LOG,
    scale="log rate",
    sum_family="negative_binomial",
    density=_density,
    dispersion=Dispersion(_dispersion_density, _start),
    constant=lambda y, totals: (special.xlogy(y, totals) - special.gammaln(y + 1)).sum(axis=1),
    allows=lambda y, totals: is_count(y),
    refusal=lambda found, total: (
        f"A negative binomial model needs whole numbers from 0 up, but {found}. Pass counts rather than rates, with "
        "offset(log(duration)) in the formula if durations differ; for positive values use family='gamma'."
    ),
    start=log_rate,
    n_events=lambda y, totals: y.sum(axis=1),
    latent_variance=lambda mean, phi: np.log1p(1 / mean + phi),
)
