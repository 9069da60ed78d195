"""Scores per level of the resampled factors, and their sign flips. docs/method.md defines the symbols.

Inner loops run along features. `influence` is the matrix W with which trial i's share of the GLS estimate is
A_i = W D_i times its residual. Residuals are NaN where a trial is missing, and have been multiplied by the weights.
"""

import numpy as np

from xlmm._kernels.compile import kernel

_TRIALS_PER_PRODUCT = 32  # their rows of A stay in cache


@kernel
def level_sums(
    order: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
    influence: np.ndarray,
    fixed: np.ndarray,
    coefficients: np.ndarray,
    kept: np.ndarray,
    starts: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Add each trial's products to the rows of `out` that belong to its levels, taking the trials in `order`.

    `influence` is (column of Z, row of A * feature). `fixed` is the same for X, followed by columns that all features
    share: X times them gives the trial's x. Each of `slots` is (unit, place, j, m). To row `starts[trial, unit]` plus
    place it adds A_j x_m times the weight, or A_j e if m is negative. e is the conditional residual r, with the
    entries of Z that `kept` (unit, entry) marks added back. One row of `weights` serves all trials.
    `noise` (2, m, feature) gains x_m² r² and x_m² times the weight, for the first few m.
    """
    width, size, n_random, p = residuals.shape[1], influence.shape[1], kept.shape[1], fixed.shape[0]
    x, a = np.zeros((_TRIALS_PER_PRODUCT, p)), np.zeros((_TRIALS_PER_PRODUCT, fixed.shape[1]))
    r, w, e = np.zeros(width), np.zeros(width), np.zeros((kept.shape[0], width))
    for first in range(0, order.shape[0], _TRIALS_PER_PRODUCT):
        count = min(_TRIALS_PER_PRODUCT, order.shape[0] - first)
        for t in range(count):
            for m in range(p):
                x[t, m] = value[order[first + t], n_random + m]
        np.dot(x, fixed, a)
        for t in range(count):
            i = order[first + t]
            row = min(i, weights.shape[0] - 1)
            for f in range(width):
                own, weight = residuals[i, f], weights[row, f]
                r[f], w[f] = (own if own == own else 0.0), (weight if own == own else 0.0)
            for m in range(noise.shape[1]):
                square = a[t, size + m] ** 2
                for f in range(width):
                    noise[0, m, f] += square * r[f] * r[f]
                    noise[1, m, f] += square * w[f]
            for unit in range(kept.shape[0]):
                for f in range(width):
                    e[unit, f] = r[f]
            for entry in range(n_random):
                column, z = index[i, entry], value[i, entry]
                for f in range(size):
                    a[t, f] += z * influence[column, f]
                for unit in range(kept.shape[0]):
                    if kept[unit, entry]:
                        for f in range(width):
                            e[unit, f] += z * w[f] * coefficients[column, f]
            for slot in range(slots.shape[0]):
                unit, at = np.uintp(slots[slot, 0]), np.uintp(slots[slot, 2] * width)
                target = np.uintp(starts[i, unit] + slots[slot, 1])
                if slots[slot, 3] < 0:
                    for lane in range(np.uintp(width)):
                        out[target, lane] += a[t, at + lane] * e[unit, lane]
                else:
                    times = a[t, size + slots[slot, 3]]
                    for lane in range(np.uintp(width)):
                        out[target, lane] += a[t, at + lane] * times * w[lane]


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
