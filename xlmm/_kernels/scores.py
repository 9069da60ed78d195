"""Scores per level of the resampled factors, and their sign flips. docs/method.md defines the symbols.

Inner loops run along features. `influence` is the matrix W with which trial i's share of the GLS estimate is
A_i = W D_i times its residual. Residuals are NaN where a trial is missing, and have been multiplied by the weights.
"""

import numpy as np

from xlmm._kernels.compile import kernel

_TRIALS_PER_PRODUCT = 16  # their rows of A stay in the first-level cache


@kernel
def level_sums(
    order: np.ndarray,
    bounds: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
    influence: np.ndarray,
    coefficients: np.ndarray,
    kept: np.ndarray,
    pairs: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per level, the sums of A_i e_i (level, row, feature) and of X_i A_i' (level, column of X, row * feature).

    Level g has the trials `order[bounds[g]:bounds[g + 1]]`. `influence` is (column of D, row * feature). e is the
    conditional residual r with the entries of Z that `kept` marks added back. One row of `weights` serves all trials.
    The third array has, for each of `pairs` of rows (j, m), the sum over all trials of A_ij A_im r_i².
    """
    width, n_random, size = residuals.shape[1], kept.shape[0], influence.shape[1]
    p, n_rows, n_levels = index.shape[1] - n_random, size // width, bounds.shape[0] - 1
    psi, h = np.zeros((n_levels, n_rows, width)), np.zeros((n_levels, p, size))
    squares, product, fixed = np.zeros((pairs.shape[0], width)), np.zeros((p, size)), influence[-p:]
    x, flat = np.zeros((_TRIALS_PER_PRODUCT, p)), np.zeros((_TRIALS_PER_PRODUCT, size))
    a, w, e = flat.reshape((_TRIALS_PER_PRODUCT, n_rows, width)), np.zeros(width), np.zeros(width)
    for g in range(n_levels):
        for first in range(bounds[g], bounds[g + 1], _TRIALS_PER_PRODUCT):
            count = min(_TRIALS_PER_PRODUCT, bounds[g + 1] - first)
            for t in range(count):
                for m in range(p):
                    x[t, m] = value[order[first + t], n_random + m]
            np.dot(x[:count], fixed, flat[:count])
            for t in range(count):
                i = order[first + t]
                row = min(i, weights.shape[0] - 1)
                for f in range(width):
                    r, weight = residuals[i, f], weights[row, f]
                    e[f], w[f] = (r if r == r else 0.0), (weight if r == r else 0.0)
                for entry in range(n_random):
                    column, z = index[i, entry], value[i, entry]
                    for f in range(size):
                        flat[t, f] += z * influence[column, f]
                for pair in range(pairs.shape[0]):
                    one, other = pairs[pair, 0], pairs[pair, 1]
                    for f in range(width):
                        squares[pair, f] += a[t, one, f] * a[t, other, f] * (e[f] * e[f])
                for entry in range(n_random):
                    if kept[entry]:
                        column, z = index[i, entry], value[i, entry]
                        for f in range(width):
                            e[f] += z * w[f] * coefficients[column, f]
                for j in range(n_rows):
                    for f in range(width):
                        share = a[t, j, f]
                        psi[g, j, f] += share * e[f]
                        a[t, j, f] = share * w[f]
            np.dot(x[:count].T, flat[:count], product)
            for m in range(p):
                for f in range(size):
                    h[g, m, f] += product[m, f]
    return psi, h, squares


@kernel
def quantise(rows: np.ndarray) -> np.ndarray:
    """Round each row to a grid on which every signed sum of its entries is exact in float32.

    Products with a matrix of signs then do not depend on the BLAS, its threads or where a tile begins.
    """
    out = np.zeros(rows.shape, np.float32)
    for i in range(rows.shape[0]):
        total = 0.0
        for g in range(rows.shape[1]):
            total += abs(rows[i, g])
        if 1e-30 < total < 1e30:
            unit = 2.0 ** (np.ceil(np.log2(total * (1.0 + rows.shape[1] / 2.0**24))) - 24.0)
            for g in range(rows.shape[1]):
                out[i, g] = np.rint(rows[i, g] * (1.0 / unit)) * unit
    return out


@kernel
def add_flipped(
    sums: np.ndarray, weight: np.ndarray, constant: np.ndarray, quadratic: np.ndarray, estimate: np.ndarray,
    variance: np.ndarray,
) -> None:  # fmt: skip
    """Add one unit's part to the resampled `estimate` (k, resample, feature) and its `variance` (resample, feature).

    `sums` (row, resample, feature) holds m, the flipped scores' sum whose first k entries are tested, and then the
    vector l for which the unit's variance is constant - 2 l' m + m' quadratic m. Without those rows l is zero.
    """
    size, width = quadratic.shape[0], sums.shape[2]
    for b in range(sums.shape[1]):
        for f in range(width):
            variance[b, f] += weight[f] * weight[f] * constant[f]
        for j in range(estimate.shape[0]):
            for f in range(width):
                estimate[j, b, f] += weight[f] * sums[j, b, f]
        for j in range(size):
            for m in range(j + 1):
                times = 1.0 if m == j else 2.0
                for f in range(width):
                    variance[b, f] += times * weight[f] * weight[f] * quadratic[j, m, f] * sums[j, b, f] * sums[m, b, f]
        for j in range(sums.shape[0] - size):
            for f in range(width):
                variance[b, f] -= 2.0 * weight[f] * weight[f] * sums[size + j, b, f] * sums[j, b, f]


@kernel
def studentise(estimate: np.ndarray, variance: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The (resample, feature) estimates over the root of their variance or its floor; NaN where the floor is."""
    out = np.zeros(variance.shape, np.float32)
    for b in range(variance.shape[0]):
        for f in range(variance.shape[1]):
            bounded = variance[b, f] if variance[b, f] > floor[f] else floor[f]
            out[b, f] = np.float32(estimate[b, f]) / np.sqrt(np.float32(bounded))
    return out
