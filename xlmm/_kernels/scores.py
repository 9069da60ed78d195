"""Scores per level of the resampled factors, and their sign flips.

`influence` is the (coefficient, column of D, feature) array W, with which trial i's share of the GLS estimate is
A_i = weight_i W D_i. Residuals are NaN where a trial is missing, and have been multiplied by the weights.
"""

import numpy as np

from xlmm._kernels.compile import inner, kernel


@inner
def _trial_influence(index: np.ndarray, value: np.ndarray, i: int, influence: np.ndarray, out: np.ndarray) -> None:
    for j in range(out.shape[0]):
        for f in range(out.shape[1]):
            out[j, f] = 0.0
        for entry in range(index.shape[1]):
            column, x = index[i, entry], value[i, entry]
            for f in range(out.shape[1]):
                out[j, f] += x * influence[j, column, f]


@kernel
def level_scores(
    residuals: np.ndarray,
    weights: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
    influence: np.ndarray,
    coefficients: np.ndarray,
    levels: np.ndarray,
    kept: np.ndarray,
    n_levels: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Per level, the sums of A_i e_i and of A_i X_i'.

    `levels` (trial, unit) numbers the levels of all units in one sequence. For a unit, e is the conditional
    residual with the entries of D marked in `kept` (unit, entry) added back. One row of `weights` serves all trials.
    """
    p, width = influence.shape[0], residuals.shape[1]
    psi, h = np.zeros((n_levels, p, width)), np.zeros((n_levels, p, p, width))
    a, w, r, e = np.zeros((p, width)), np.zeros(width), np.zeros(width), np.zeros(width)
    for i in range(residuals.shape[0]):
        row = min(i, weights.shape[0] - 1)
        for f in range(width):
            x, weight = residuals[i, f], weights[row, f]
            r[f], w[f] = (x if x == x else 0.0), (weight if x == x else 0.0)
        _trial_influence(index, value, i, influence, a)
        for unit in range(levels.shape[1]):
            level = levels[i, unit]
            for f in range(width):
                e[f] = r[f]
            for entry in range(index.shape[1] - p):
                if kept[unit, entry]:
                    column, z = index[i, entry], value[i, entry]
                    for f in range(width):
                        e[f] += z * w[f] * coefficients[column, f]
            for j in range(p):
                for f in range(width):
                    psi[level, j, f] += a[j, f] * e[f]
                for m in range(p):
                    x = value[i, index.shape[1] - p + m]
                    for f in range(width):
                        h[level, j, m, f] += x * a[j, f] * w[f]
    return psi, h


@kernel
def noise_share(
    y: np.ndarray, own_index: np.ndarray, own_value: np.ndarray, coefficients: np.ndarray, index: np.ndarray,
    value: np.ndarray, influence: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The sum over trials and over the rows of `influence` of (A_i noise_i)²; noise is y less a fit of its own."""
    width = y.shape[1]
    out, noise, a = np.zeros(width), np.zeros(width), np.zeros((influence.shape[0], width))
    for i in range(y.shape[0]):
        for f in range(width):
            noise[f] = y[i, f]
        for entry in range(own_index.shape[1]):
            column, weight = own_index[i, entry], own_value[i, entry]
            for f in range(width):
                noise[f] -= weight * coefficients[column, f]
        _trial_influence(index, value, i, influence, a)
        for j in range(a.shape[0]):
            for f in range(width):
                x = a[j, f] * noise[f]
                out[f] += x * x if x == x else 0.0
    return out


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
def flipped_statistics(
    sums: np.ndarray,
    first: int,
    k: int,
    weight: np.ndarray,
    constant: np.ndarray,
    quadratic: np.ndarray,
    unflipped: np.ndarray,
    least: np.ndarray,
    stat: np.ndarray,
    out: np.ndarray,
) -> None:
    """Turn signed sums over levels into the (resample, feature) statistics of the features from `first` on.

    `sums` (unit, feature, 2 p, resample) holds m, the flipped scores' sum whose first k entries are tested, and then
    the vector l for which the variance is constant - 2 l' m + m' quadratic m. Where m is plus or minus `unflipped`,
    no level was flipped against the others, and the observed `stat` is written so that the tie is exact.
    """
    p, count = sums.shape[2] // 2, sums.shape[3]
    top, bottom, linear = np.zeros((k, count)), np.zeros(count), np.zeros(count)
    for local in range(min(sums.shape[1], stat.shape[0] - first)):
        f, floor = first + local, 0.0
        for b in range(count):
            bottom[b] = 0.0
        for j in range(k):
            for b in range(count):
                top[j, b] = 0.0
        for unit in range(sums.shape[0]):
            w = weight[f, unit]
            floor += w * w * constant[f, unit]
            for j in range(p):
                for b in range(count):
                    linear[b] = -2.0 * sums[unit, local, p + j, b]
                for m in range(p):
                    entry = quadratic[f, unit, j, m]
                    for b in range(count):
                        linear[b] += entry * sums[unit, local, m, b]
                for b in range(count):
                    bottom[b] += w * w * linear[b] * sums[unit, local, j, b]
            for j in range(k):
                for b in range(count):
                    top[j, b] += w * sums[unit, local, j, b]
        if k > 1:
            for b in range(count):
                linear[b] = 0.0
            for j in range(k):
                for b in range(count):
                    linear[b] += top[j, b] * top[j, b]
            for b in range(count):
                top[0, b] = np.sqrt(linear[b])
        for b in range(count):
            linear[b] = top[0, b] / np.sqrt(max(floor + bottom[b], max(1e-7 * floor, least[f]))) + 0.0 * stat[f]
        _write_ties(sums, local, unflipped[f], stat[f], k, linear)
        for b in range(count):
            out[b, f] = linear[b]


@inner
def _write_ties(sums: np.ndarray, local: int, unflipped: np.ndarray, stat: float, k: int, out: np.ndarray) -> None:
    for unit in range(sums.shape[0]):
        if unflipped[unit, 0] == unflipped[unit, 0]:
            for b in range(out.shape[0]):
                if abs(sums[unit, local, 0, b]) == abs(unflipped[unit, 0]):
                    sign = 1.0 if sums[unit, local, 0, b] == unflipped[unit, 0] else -1.0
                    same = True
                    for j in range(unflipped.shape[1]):
                        same = same and sums[unit, local, j, b] == sign * unflipped[unit, j]
                    if same:
                        out[b] = stat * sign if k == 1 else stat
