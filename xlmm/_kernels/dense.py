"""Linear algebra on matrices so small that a call to LAPACK would cost more than the arithmetic."""

import numpy as np

from xlmm._kernels.compile import inner


@inner
def invert_small(a: np.ndarray, index: int) -> float:
    """Invert the positive definite `a[index]` in place and return its log determinant."""
    size = a.shape[1]
    logdet = 0.0
    for k in range(size):
        pivot = a[index, k, k]
        logdet += np.log(pivot)
        a[index, k, k] = 1.0
        for j in range(size):
            a[index, k, j] /= pivot
        for i in range(size):
            if i != k:
                factor = a[index, i, k]
                a[index, i, k] = 0.0
                for j in range(size):
                    a[index, i, j] -= factor * a[index, k, j]
    return logdet


@inner
def invert(a: np.ndarray) -> float:
    """Invert a positive definite matrix in place and return its log determinant, or NaN if it is not one.

    Gauss-Jordan elimination that takes four pivots at a time, so each row is loaded a quarter as often.
    """
    size = a.shape[0]
    rows, columns = np.zeros((4, size)), np.zeros((size, 4))
    logdet = 0.0
    for first in range(0, size, 4):
        count = min(4, size - first)
        for i in range(size):
            for k in range(4):
                columns[i, k] = 0.0
            if not first <= i < first + count:
                for k in range(count):
                    columns[i, k] = a[i, first + k]
                    a[i, first + k] = 0.0
        logdet += _eliminate_among(a, first, count, rows)
        for i in range(size):
            c0, c1, c2, c3 = columns[i, 0], columns[i, 1], columns[i, 2], columns[i, 3]
            for j in range(size):
                a[i, j] -= c0 * rows[0, j] + c1 * rows[1, j] + c2 * rows[2, j] + c3 * rows[3, j]
    return logdet


@inner
def _eliminate_among(a: np.ndarray, first: int, count: int, rows: np.ndarray) -> float:
    """Gauss-Jordan steps among the pivot rows alone, which are left in `rows` too."""
    size = a.shape[0]
    logdet = 0.0
    for k in range(count):
        at = first + k
        pivot = a[at, at]
        logdet += np.log(pivot)
        a[at, at] = 1.0
        for j in range(size):
            rows[k, j] = a[at, j] * (1.0 / pivot)
        for i in range(first, first + count):
            factor = a[i, at]
            a[i, at] = 0.0
            for j in range(size):
                a[i, j] -= factor * rows[k, j]
        for j in range(size):
            a[at, j] = rows[k, j]
    for k in range(count):
        for j in range(size):
            rows[k, j] = a[first + k, j]
    return logdet


@inner
def eigen(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, largest first, and eigenvectors (rows) of a symmetric matrix, which is destroyed."""
    size = a.shape[0]
    vectors = np.zeros((size, size))
    for i in range(size):
        vectors[i, i] = 1.0
    for _ in range(40):
        rotated = False
        for i in range(size):
            for j in range(i):
                if abs(a[i, j]) > 1e-15 * (abs(a[i, i]) + abs(a[j, j])):
                    _rotate(a, vectors, i, j)
                    rotated = True
        if not rotated:
            break
    values = np.zeros(size)
    for i in range(size):
        values[i] = a[i, i]
        for j in range(i, 0, -1):
            if values[j] > values[j - 1]:
                values[j], values[j - 1] = values[j - 1], values[j]
                for k in range(size):
                    vectors[j, k], vectors[j - 1, k] = vectors[j - 1, k], vectors[j, k]
    return values, vectors


@inner
def _rotate(a: np.ndarray, vectors: np.ndarray, i: int, j: int) -> None:
    """The Jacobi rotation that makes a[i, j] zero."""
    ratio = (a[j, j] - a[i, i]) / (2.0 * a[i, j])
    tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1.0 + ratio * ratio))
    cos = 1.0 / np.sqrt(1.0 + tangent * tangent)
    sin = tangent * cos
    for k in range(a.shape[0]):
        a[k, i], a[k, j] = cos * a[k, i] - sin * a[k, j], sin * a[k, i] + cos * a[k, j]
    for k in range(a.shape[0]):
        a[i, k], a[j, k] = cos * a[i, k] - sin * a[j, k], sin * a[i, k] + cos * a[j, k]
        first, second = vectors[i, k], vectors[j, k]
        vectors[i, k], vectors[j, k] = cos * first - sin * second, sin * first + cos * second
    a[i, j] = a[j, i] = 0.0


@inner
def stacked_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a[i] @ b[i] for stacks of square matrices; a stack of one is broadcast."""
    count, size = max(a.shape[0], b.shape[0]), a.shape[1]
    out = np.zeros((count, size, size))
    for c in range(count):
        left, right = min(c, a.shape[0] - 1), min(c, b.shape[0] - 1)
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += a[left, i, k] * b[right, k, j]
                out[c, i, j] = total
    return out


@inner
def stacked_corner(a: np.ndarray, first: int, count: int, size: int, transpose: bool) -> np.ndarray:
    """A copy of a[first : first + count, :size, :size], each matrix transposed on request."""
    out = np.zeros((count, size, size))
    for c in range(count):
        for i in range(size):
            for j in range(size):
                out[c, i, j] = a[first + c, j, i] if transpose else a[first + c, i, j]
    return out


@inner
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product of two vectors."""
    total = 0.0
    for i in range(a.shape[0]):
        total += a[i] * b[i]
    return total


@inner
def times(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """a @ x for a vector x."""
    out = np.zeros(a.shape[0])
    for i in range(a.shape[0]):
        total = 0.0
        for j in range(a.shape[1]):
            total += a[i, j] * x[j]
        out[i] = total
    return out


@inner
def combine_rows(x: np.ndarray, a: np.ndarray) -> np.ndarray:
    """x @ a for a vector x."""
    out = np.zeros(a.shape[1])
    for i in range(a.shape[0]):
        weight = x[i]
        for j in range(a.shape[1]):
            out[j] += weight * a[i, j]
    return out


@inner
def minus(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a - b for vectors."""
    out = np.zeros(a.shape[0])
    for i in range(a.shape[0]):
        out[i] = a[i] - b[i]
    return out
