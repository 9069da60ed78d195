"""How far the likelihood of a GLMM departs from the parabola that Wald's statistic takes it to be.

With few events the standard error of a log rate grows with the estimate's distance from zero, so that Wald's statistic
cannot become large (Hauck and Donner's effect), and it is skewed if the conditions differ in size. The root of the
likelihood ratio has neither fault. The ratio of the two does not depend on the dispersion, so it also serves for a
statistic with a robust variance.

The restricted fit keeps the variances, and moves the modes with beta as the working model says. With theta the change
in beta, A its effect on eta, W the working weights and C beta's covariance, the deviance rises by

    -2 (l(eta + A theta) - l(eta) - r' A theta) + theta' (C^-1 - A' W A) theta

where l is the log-likelihood, r its slope in eta, and the last term the penalty on the modes.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xlmm._design.design import Design
from xlmm._kernels.density import SCORE, WEIGHT, compiled
from xlmm._kernels.likelihoods import likelihoods
from xlmm._model.families import family_in
from xlmm._model.generalized import Generalized
from xlmm._model.working import Working

_BLOCK_VALUES = 2**20
_MAX_STEPS, _TOLERANCE = 60, 1e-12  # the latter on the deviance still to gain, as a share of Wald's chi-square
_NO_EFFECT = 1e-6  # below this chi-square the ratio is 1, and its computation would be rounding error


class _Surface(NamedTuple):
    """The deviance around some features' fits."""

    likelihood: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    eta: np.ndarray  # (feature, trial)
    loglik: np.ndarray
    score: np.ndarray  # r
    slopes: np.ndarray  # (feature, coefficient, trial): A'
    penalty: np.ndarray  # (feature, coefficient, coefficient)

    def at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rise in deviance, and half its gradient and Hessian."""
        shift, pull = (theta[:, None] @ self.slopes)[:, 0], (self.penalty @ theta[..., None])[..., 0]
        loglik, rows = self.likelihood(self.eta + shift)
        rise = 2 * (self.loglik - loglik + np.sum(self.score * shift, axis=1)) + np.sum(theta * pull, axis=1)
        gradient = (self.slopes @ (self.score - rows[:, SCORE])[..., None])[..., 0] + pull
        return rise, gradient, _gram(self.slopes, rows[:, WEIGHT]) + self.penalty


def root_ratios(
    design: Design,
    y: np.ndarray,
    maps: Mapping[str, np.ndarray],
    state: Working,
    hypotheses: Sequence[tuple[np.ndarray, int]],
) -> np.ndarray:
    """The root of the likelihood ratio's chi-square over Wald's, as (feature, hypothesis); 1 for a Gaussian fit.

    A hypothesis is a rotation of whitened beta, and the number of its first rows that are zero.
    """
    family, out = family_in(maps), np.ones((y.shape[1], len(hypotheses)))
    if not isinstance(family, Generalized):
        return out
    (n, p), fitted = design.x.shape, np.flatnonzero(np.isfinite(maps["beta"][:, 0]))
    size = max(1, _BLOCK_VALUES // (n * p))
    for first in range(0, len(fitted), size):
        own = fitted[first : first + size]
        counts, totals, phi = family.responses(design, y[:, own], {name: values[own] for name, values in maps.items()})
        likelihood = partial(likelihoods, compiled(family.density), counts, totals, phi)
        surface = _surface(design, likelihood, state, own)
        beta, covariance = state.coefficients[-p:, own].T, state.influence[own, :, -p:]
        for column, (rotation, k) in enumerate(hypotheses):
            out[own, column] = _root_ratio(surface, beta, covariance, rotation[:k], rotation[k:])
    return out


def _gram(slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (slopes * weights[:, None]) @ np.swapaxes(slopes, 1, 2)


def _surface(
    design: Design, likelihood: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], state: Working, own: np.ndarray
) -> _Surface:
    rows, (n, p) = design.sparse, design.x.shape
    starts = np.arange(n + 1) * rows.index.shape[1]
    d = sparse.csr_array((rows.value.ravel(), rows.index.ravel(), starts), (n, rows.n_columns))
    information = np.linalg.inv(state.influence[own, :, -p:])
    followed = (information @ state.influence[own]).reshape(-1, rows.n_columns)
    slopes = np.ascontiguousarray((d @ followed.T).T).reshape(len(own), p, n)
    eta = np.ascontiguousarray((d @ state.coefficients[:, own]).T + design.offset)
    loglik, terms = likelihood(eta)
    penalty = information - _gram(slopes, state.weights[:, own].T)
    return _Surface(likelihood, eta, loglik, terms[:, SCORE], slopes, penalty)


def _root_ratio(
    surface: _Surface, beta: np.ndarray, covariance: np.ndarray, tested: np.ndarray, nuisance: np.ndarray
) -> np.ndarray:
    """Newton's method on the nuisance coefficients, from the working model's restricted fit."""
    b = (beta @ tested.T)[..., None]
    multipliers = np.linalg.solve(tested @ covariance @ tested.T, b)
    wald, theta = np.sum(b * multipliers, axis=(1, 2)), -(covariance @ tested.T @ multipliers)[..., 0]
    lowest, gain, step = np.full(len(b), np.inf), np.full(len(b), np.inf), np.zeros(theta.shape)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            rise, gradient, hessian = surface.at(theta + step)
            better = (rise < lowest) & np.isfinite(hessian).all(axis=(1, 2))
            theta[better], lowest[better] = (theta + step)[better], rise[better]
            step, gain = step / 2, gain / 2
            slope = (gradient[better] @ nuisance.T)[..., None]
            newton = np.linalg.pinv(nuisance @ hessian[better] @ nuisance.T, hermitian=True) @ slope
            step[better], gain[better] = -newton[..., 0] @ nuisance, np.sum(newton * slope, axis=(1, 2))
            settled = (gain < _TOLERANCE * wald) | (wald < _NO_EFFECT) | np.isinf(lowest)
            step[settled] = 0
            if settled.all():
                break
        return np.where(settled & (wald >= _NO_EFFECT) & (lowest > 0) & (lowest < np.inf), np.sqrt(lowest / wald), 1)
