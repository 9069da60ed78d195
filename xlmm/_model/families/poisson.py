"""Counts whose variance is their mean, with the log link."""

import numpy as np
from scipy import special

from xlmm._kernels.density import FISHER_WEIGHT, SCORE, WEIGHT, WEIGHT_SLOPE
from xlmm._model.generalized import LOG, Generalized, is_count, log_rate


def _density(eta: np.ndarray, y: np.ndarray, totals: np.ndarray, phi: float, out: np.ndarray) -> float:
    loglik = 0.0
    for i in range(y.shape[0]):
        mean = totals[i] * np.exp(eta[i])
        out[SCORE, i] = y[i] - mean
        out[WEIGHT, i] = out[WEIGHT_SLOPE, i] = out[FISHER_WEIGHT, i] = mean
        loglik += y[i] * eta[i] - mean
    return loglik


FAMILY = Generalized(
    name="poisson",
    title="Poisson",
    link=LOG,
    scale="log rate",
    sum_family="poisson",
    density=_density,
    constant=lambda y, totals: (special.xlogy(y, totals) - special.gammaln(y + 1)).sum(axis=1),
    allows=lambda y, totals: is_count(y),
    refusal=lambda found, total: (
        f"A Poisson model needs whole numbers from 0 up, but {found}. Pass counts rather than rates, with "
        "offset(log(duration)) in the formula if durations differ, or use family='gaussian'."
    ),
    start=log_rate,
    n_events=lambda y, totals: y.sum(axis=1),
    latent_variance=lambda mean, phi: np.log1p(1 / mean),
    overdispersion_remedy="Use family='negative_binomial', add a random intercept with one level per trial",
)
