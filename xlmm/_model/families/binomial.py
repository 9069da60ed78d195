"""Yes-or-no values, or successes out of a total, with the logit link."""

import numpy as np
from scipy import special

from xlmm._kernels.density import FISHER_WEIGHT, SCORE, WEIGHT, WEIGHT_SLOPE
from xlmm._model.families import Link
from xlmm._model.generalized import Generalized, is_count


def _density(eta: np.ndarray, y: np.ndarray, totals: np.ndarray, phi: float, out: np.ndarray) -> float:
    loglik, product = 0.0, 1.0
    for i in range(y.shape[0]):
        # Working with the rarer of success and failure keeps the precision where the other is nearly certain.
        total, odds, sign = totals[i], np.exp(-abs(eta[i])), np.copysign(1.0, -eta[i])
        rare, count = odds / (1.0 + odds), y[i] + 0.5 * (1.0 - sign) * (total - 2.0 * y[i])
        weight = total * rare * (1.0 - rare)
        out[SCORE, i] = sign * (count - total * rare)
        out[WEIGHT, i] = out[FISHER_WEIGHT, i] = weight
        out[WEIGHT_SLOPE, i] = sign * weight * (1.0 - 2.0 * rare)
        loglik -= count * abs(eta[i])
        if total == 1.0 and product < 1e300:  # one logarithm serves many trials
            product *= 1.0 + odds
        else:
            loglik -= total * np.log1p(odds) + np.log(product)
            product = 1.0
    return loglik - np.log(product)


def _constant(y: np.ndarray, totals: np.ndarray) -> np.ndarray:
    if totals.max() <= 1:
        return np.zeros(len(y))
    return (special.gammaln(totals + 1) - special.gammaln(y + 1) - special.gammaln(totals - y + 1)).sum(axis=1)


def _refusal(found: str, total: float | None) -> str:
    if total is None:
        return (
            f"A binomial model without totals needs 0 or 1, but {found}. For counts of successes pass the "
            "number of attempts as totals=; for counts with no upper limit use family='poisson'."
        )
    return (
        f"A binomial model needs whole numbers from 0 to the total, but {found}, whose total is "
        f"{total:.10g}. Pass counts of successes rather than proportions, and all attempts as totals=."
    )


FAMILY = Generalized(
    name="binomial",
    title="binomial",
    link=Link("logit", special.logit, special.expit),
    scale="log odds",
    takes_totals=True,
    sum_family="poisson",
    density=_density,
    constant=_constant,
    allows=lambda y, totals: is_count(y) & (y <= totals),
    refusal=_refusal,
    start=lambda y, totals, offset: special.logit((y.sum(axis=1) + 0.5) / (totals.sum(axis=1) + 1)),
    n_events=lambda y, totals: np.minimum(y.sum(axis=1), (totals - y).sum(axis=1)),
    latent_variance=lambda mean, phi: np.full_like(mean, np.pi**2 / 3),
    overdispersion_remedy="Add a random intercept with one level per trial",
)
