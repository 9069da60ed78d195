"""Counts whose variance is their mean, with the log link."""

import numpy as np
from scipy import special

from xlmm._model.generalized import LOG, Generalized, is_count, log_rate

FAMILY = Generalized(
    name="poisson",
    title="Poisson",
    link=LOG,
    scale="log rate",
    fixed_dispersion=True,
    sum_family="poisson",
    poisson=True,
    constant=lambda y, totals: -special.gammaln(y + 1).sum(axis=1),
    allows=lambda y, totals: is_count(y),
    refusal=lambda found, total: (
        f"A Poisson model needs whole numbers from 0 up, but {found}. Pass counts rather than rates, with "
        "offset(log(duration)) in the formula if durations differ, or use family='gaussian'."
    ),
    start=log_rate,
    latent_variance=lambda mean: np.log1p(1 / mean),
)
