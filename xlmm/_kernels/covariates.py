"""Passes over columns of the design that have their own values at each feature. Inner loops run along features."""

import numpy as np

from xlmm._kernels.compile import kernel


@kernel
def summarise(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Per feature of a (trial, feature) matrix with gaps: the mean, the SD, and a checksum on the SD's scale."""
    width = x.shape[1]
    count, first, total, squares = np.zeros(width), np.zeros(width), np.zeros(width), np.zeros(width)
    signed, signs, out = np.zeros(width), np.zeros(width), np.full((width, 3), np.nan)
    for f in range(width):
        for i in range(rows.shape[0]):
            if x[rows[i], f] == x[rows[i], f]:
                first[f] = x[rows[i], f]
                break
    for i in range(rows.shape[0]):
        row = rows[i]
        sign = (row * row % 251) / 125.0 - 1.0
        for f in range(width):
            present = 1.0 if x[row, f] == x[row, f] else 0.0
            value = x[row, f] - first[f] if x[row, f] == x[row, f] else 0.0
            count[f] += present
            total[f] += value
            squares[f] += value * value
            signed[f] += sign * value
            signs[f] += sign * present
    for f in range(width):
        if count[f]:
            mean = total[f] / count[f]
            out[f, 0] = first[f] + mean if squares[f] < 1e300 and abs(first[f]) < 1e150 else np.inf
            out[f, 1] = np.sqrt(max(squares[f] - mean * total[f], 0.0) / max(count[f] - 1.0, 1.0))
            out[f, 2] = (signed[f] - mean * signs[f]) / np.sqrt(count[f])
    return out


@kernel
def whiten(
    raw: np.ndarray, root: np.ndarray, basis: np.ndarray, shared: np.ndarray, y: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Each feature's (trial, column) matrix `raw`, times `root` and `basis`, plus `shared`; zero where y is missing.

    `raw` and the answer are (trial, column, feature).
    """
    n, m, width = raw.shape
    out = np.empty((n, m, width))
    for i in range(n):
        row = rows[i]
        for a in range(m):
            for f in range(width):
                out[i, a, f] = shared[i, a]
            for b in range(m):
                weight = root[i] * basis[b, a]
                for f in range(width):
                    out[i, a, f] += weight * raw[i, b, f]
            for f in range(width):
                out[i, a, f] = out[i, a, f] if y[row, f] == y[row, f] else 0.0
    return out


@kernel
def own_products(own: np.ndarray, index: np.ndarray, value: np.ndarray, root: np.ndarray, n_columns: int) -> np.ndarray:
    """(column of D, own column, feature) cross-products. D ends in the own columns, and `root` follows it."""
    n, m, width = own.shape
    out = np.zeros((n_columns + 1, m, width))
    for i in range(n):
        for a in range(m):
            for entry in range(index.shape[1] - m):
                column, weight = index[i, entry], value[i, entry]
                for f in range(width):
                    out[column, a, f] += weight * own[i, a, f]
            for b in range(m):
                for f in range(width):
                    out[n_columns - m + b, a, f] += own[i, b, f] * own[i, a, f]
            weight = root[i]
            for f in range(width):
                out[n_columns, a, f] += weight * own[i, a, f]
    return out


@kernel
def project_own(
    own: np.ndarray, y: np.ndarray, rows: np.ndarray, offset: np.ndarray, shift: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """(own column, feature) products with y less the offset and the shift, times `root`, and zero where missing."""
    out = np.zeros((own.shape[1], own.shape[2]))
    for i in range(rows.shape[0]):
        row, known, weight = rows[i], offset[i], root[i]
        for a in range(out.shape[0]):
            for f in range(out.shape[1]):
                x = ((y[row, f] - shift[f]) - known) * weight
                out[a, f] += own[i, a, f] * x if x == x else 0.0
    return out


@kernel
def stacked_level_sums(
    residuals: np.ndarray, index: np.ndarray, value: np.ndarray, own: np.ndarray, influence: np.ndarray,
    directions: np.ndarray, coefficients: np.ndarray, kept: np.ndarray, starts: np.ndarray, slots: np.ndarray,
    out: np.ndarray, noise: np.ndarray,
) -> None:  # fmt: skip
    """`level_sums` of a linear model whose X ends in `own` columns, so that x too is each feature's own.

    `influence` is (column of D, row of A, feature), and `directions` is (column of X, entry of x, feature).
    """
    width, n_random, p, n_shared = residuals.shape[1], kept.shape[1], len(directions), len(directions) - own.shape[1]
    a, x = np.zeros(influence.shape[1:]), np.zeros(directions.shape[1:])
    r, d, e = np.zeros(width), np.zeros((p, width)), np.zeros((kept.shape[0], width))
    for i in range(residuals.shape[0]):
        for f in range(width):
            r[f] = residuals[i, f] if residuals[i, f] == residuals[i, f] else 0.0
        for c in range(n_shared):
            for f in range(width):
                d[c, f] = value[i, n_random + c]
        for c in range(own.shape[1]):
            for f in range(width):
                d[n_shared + c, f] = own[i, c, f]
        for m in range(x.shape[0]):  # type: ignore[misc]
            for f in range(width):
                x[m, f] = directions[0, m, f] * d[0, f]
            for c in range(1, p):
                for f in range(width):
                    x[m, f] += directions[c, m, f] * d[c, f]
        for j in range(a.shape[0]):  # type: ignore[misc]
            for f in range(width):
                a[j, f] = 0.0
            for c in range(p):
                column = index[i, n_random + c]
                for f in range(width):
                    a[j, f] += influence[column, j, f] * d[c, f]
            for entry in range(n_random):
                column, z = index[i, entry], value[i, entry]
                for f in range(width):
                    a[j, f] += z * influence[column, j, f]
            for f in range(width):
                a[j, f] = a[j, f] if residuals[i, f] == residuals[i, f] else 0.0
        for m in range(noise.shape[1]):
            for f in range(width):
                noise[0, m, f] += (x[m, f] * r[f]) ** 2
                noise[1, m, f] += x[m, f] ** 2 if residuals[i, f] == residuals[i, f] else 0.0
        for unit in range(kept.shape[0]):
            for f in range(width):
                e[unit, f] = r[f]
            for entry in range(n_random):
                column, z = index[i, entry], value[i, entry]
                for f in range(width if kept[unit, entry] else 0):
                    e[unit, f] += z * coefficients[column, f]
        for slot in range(slots.shape[0]):
            unit, j, m = np.uintp(slots[slot, 0]), np.uintp(slots[slot, 2]), np.uintp(slots[slot, 3])  # type: ignore[assignment]
            target = np.uintp(starts[i, unit] + slots[slot, 1])
            if slots[slot, 3] < 0:
                for f in range(width):
                    out[target, f] += a[j, f] * e[unit, f]
            else:
                for f in range(width):
                    out[target, f] += a[j, f] * x[m, f]
