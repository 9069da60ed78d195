"""Passes over a (trial, feature) matrix. Inner loops run along features, and sums are kept in float64.

A sparse design is given by rows: row i has `value[i, j]` in column `index[i, j]`. It describes trial `rows[i]`.
"""

import numpy as np

from xlmm._kernels.compile import kernel


@kernel
def survey(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Per feature: the number of values, a checksum that depends on their order, their squares' sum, the first."""
    count, checksum, squares = np.zeros(y.shape[1]), np.zeros(y.shape[1]), np.zeros(y.shape[1])
    for i in range(rows.shape[0]):
        row = rows[i]
        weight = ((row * row % 1000003) * 7919 + row * 611953 + 250001) % 1000003 / 500001.0 - 1.0
        for f in range(y.shape[1]):
            present = y[row, f] == y[row, f]
            x = np.float64(y[row, f]) if present else 0.0
            count[f] += 1.0 if present else 0.0
            checksum[f] += weight * x
            squares[f] += x * x
    out = np.zeros((4, y.shape[1]))
    for f in range(y.shape[1]):
        out[0, f], out[1, f], out[2, f] = count[f], checksum[f], squares[f]
        for i in range(rows.shape[0] if count[f] else 0):
            if y[rows[i], f] == y[rows[i], f]:
                out[3, f] = y[rows[i], f]
                break
    return out


@kernel
def project(
    y: np.ndarray, rows: np.ndarray, offset: np.ndarray, shift: np.ndarray, index: np.ndarray, value: np.ndarray,
    n_columns: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """D' x and x' x, where x is y less each trial's `offset` and each feature's `shift`, and zero where missing."""
    dx, xx, x = np.zeros((n_columns, y.shape[1])), np.zeros(y.shape[1]), np.zeros(y.shape[1])
    for i in range(rows.shape[0]):
        row, known = rows[i], offset[i]
        for f in range(y.shape[1]):
            difference = (y[row, f] - shift[f]) - known
            x[f] = difference if difference == difference else 0.0
            xx[f] += x[f] * x[f]
        for j in range(index.shape[1]):
            column, weight = index[i, j], value[i, j]
            for f in range(y.shape[1]):
                dx[column, f] += weight * x[f]
    return dx, xx


def subtract(
    y: np.ndarray, rows: np.ndarray, index: np.ndarray, value: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """y[rows] less the design times its (column, feature) coefficients."""
    out = np.empty((rows.shape[0], y.shape[1]))  # NumPy asks for large pages; numba's would cost more than the work
    _subtract(y, rows, index, value, coefficients, out)
    return out


@kernel
def _subtract(
    y: np.ndarray, rows: np.ndarray, index: np.ndarray, value: np.ndarray, coefficients: np.ndarray, out: np.ndarray
) -> None:
    for i in range(rows.shape[0]):
        row = rows[i]
        for f in range(y.shape[1]):
            out[i, f] = y[row, f]
        for j in range(index.shape[1]):
            column, weight = index[i, j], value[i, j]
            for f in range(y.shape[1]):
                out[i, f] -= weight * coefficients[column, f]


@kernel
def rescale(y: np.ndarray, rows: np.ndarray, offset: np.ndarray, shift: np.ndarray, root: np.ndarray) -> np.ndarray:
    """y[rows] less each trial's `offset` and each feature's `shift`, times each trial's `root`."""
    out = np.empty((rows.shape[0], y.shape[1]))
    for i in range(rows.shape[0]):
        row = rows[i]
        for f in range(y.shape[1]):
            out[i, f] = ((y[row, f] - shift[f]) - offset[i]) * root[i]
    return out
