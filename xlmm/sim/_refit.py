"""The permutation test for mixed models of MixedModelsPermutations.jl, which Lips's thesis evaluates.

Each level's conditional modes and each trial's residual get a random sign, and the model is fitted again. Both are
first inflated to their fitted variances, to undo the shrinkage. The statistic is the model's own z.
"""

import numpy as np

from xlmm._design.design import Design
from xlmm._model.gaussian import fit_gaussian
from xlmm._model.maps import Maps, whitened_coefficients, whitened_roots
from xlmm._model.residuals import scaled_residuals
from xlmm._model.wald import root_f_test
from xlmm._resampling import draws

_VALUES_PER_FIT = 2**21


class Refits:
    """The null of one hypothesis, for each column of a complete (trial, column) matrix."""

    def __init__(self, design: Design, rows: np.ndarray, y: np.ndarray, maps: Maps) -> None:
        self.design, self.rows, self.observed = design, rows, root_f_test(maps, rows)[0]
        sparse, sigma = design.sparse, np.nan_to_num(maps["sigma"])
        coefficients, roots = whitened_coefficients(design, maps), whitened_roots(design, maps)
        residuals = scaled_residuals(design, y, coefficients)
        parts, first = [], 0
        for place, f in enumerate(sparse.order):
            codes, width = design.factors[f].codes, len(design.factors[f].effects)
            z = sparse.value[:, first : first + width]
            modes = coefficients[sparse.columns(place)].T.reshape(len(sigma), -1, width)
            parts.append(np.einsum("te,cte->tc", z, inflated(modes, roots[:, place, :width, :width], sigma)[:, codes]))
            first += width
        spread = residuals.std(axis=0)
        # The fixed effects are left out: under the hypothesis they do not change its statistic.
        self.parts = [*parts, residuals * sigma / np.where(spread > 0, spread, 1)]
        self.codes = [*(design.factors[f].codes for f in sparse.order), np.arange(len(y))]

    def resample(self, seed: int, resamples: range, columns: np.ndarray) -> np.ndarray:
        """The (resample, column) statistics. A refit that fails counts as extreme, so that it cannot lower a p."""
        signs = draws.signs(seed, resamples, [codes.max() + 1 for codes in self.codes])
        flips = np.stack([drawn.T[codes] for drawn, codes in zip(signs, self.codes)], axis=2).astype(float)
        parts, n = np.stack([part[:, columns] for part in self.parts], axis=1), len(flips)
        step, out = max(1, _VALUES_PER_FIT // (n * len(columns))), []
        for first in range(0, len(resamples), step):
            y = (flips[:, first : first + step] @ parts).reshape(n, -1) + self.design.offset[:, None]
            out.append(root_f_test(fit_gaussian(self.design, y), self.rows)[0].reshape(-1, len(columns)))
        return np.where(np.isnan(self.observed[columns]), np.nan, np.nan_to_num(np.vstack(out), nan=1e6))

    def p(self, seed: int, n_resamples: int, beyond: float = 1.0) -> np.ndarray:
        """Each column's p. One that is sure to end `beyond` a level is refitted no further, and is a lower bound."""
        counts = np.where(np.isnan(self.observed), np.nan, 1.0)
        first, size = 0, 16
        while first < n_resamples and len(open_ := np.flatnonzero(counts <= beyond * (n_resamples + 1))):
            null = self.resample(seed, range(first, min(first + size, n_resamples)), open_)
            counts[open_] += np.sum(np.abs(null) >= np.abs(self.observed[open_]), axis=0)
            first, size = first + size, max(size, first // 2)
        return counts / (n_resamples + 1)


def inflated(modes: np.ndarray, roots: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The (column, level, effect) modes, changed least so that their covariance is sigma² · root · root'.

    A direction in which a singular fit has no variance has no modes either, and stays empty.
    """
    spherical = modes @ np.linalg.pinv(roots, rcond=1e-6).swapaxes(1, 2)
    left, sizes, right = np.linalg.svd(spherical, full_matrices=False)
    unit = (left * (sizes > 1e-8 * sizes[:, :1])[:, None]) @ right
    return np.sqrt(modes.shape[1]) * sigma[:, None, None] * unit @ roots.swapaxes(1, 2)
