"""Yes-or-no values, or successes out of a total, with the logit link."""

import numpy as np
from scipy import special

from xlmm._model.families import Link
from xlmm._model.generalized import Generalized, is_count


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
    fixed_dispersion=True,
    sum_family="poisson",
    poisson=False,
    constant=_constant,
    allows=lambda y, totals: is_count(y) & (y <= totals),
    refusal=_refusal,
    start=lambda y, totals, offset: special.logit((y.sum(axis=1) + 0.5) / (totals.sum(axis=1) + 1)),
    latent_variance=lambda mean: np.full_like(mean, np.pi**2 / 3),
)
