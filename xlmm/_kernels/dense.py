"""Linear algebra on matrices so small that a call to LAPACK would cost more than the arithmetic."""

import numpy as np

from xlmm._kernels.compile import inlined, inner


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

    The sweep operator, on four pivots at a time. It keeps the matrix symmetric, so the lower triangle is enough.
    """
    size, padded = np.uintp(a.shape[0]), np.uintp(-(-a.shape[0] // 4) * 4)
    work, block = np.zeros((padded, padded)), np.zeros((4, 4))
    panel, scaled = np.zeros((4, padded)), np.zeros((4, padded))
    for i in range(size):
        for j in range(size):
            work[i, j] = a[i, j]
    for i in range(size, padded):
        work[i, i] = 1.0
    logdet = 0.0
    for first in range(np.uintp(0), padded, np.uintp(4)):
        for k in range(np.uintp(4)):
            at = first + k
            for j in range(first):
                panel[k, j], work[at, j] = work[at, j], 0.0
            for j in range(first, padded):
                panel[k, j], work[j, at] = work[j, at], 0.0
            for j in range(np.uintp(4)):
                block[k, j], panel[k, first + j] = panel[k, first + j], -1.0 * (j == k)
        logdet += _eliminate(block, panel, scaled)
        for i in range(padded):
            c0, c1, c2, c3 = panel[0, i], panel[1, i], panel[2, i], panel[3, i]
            # Running past the diagonal to a multiple of 16 spares the vectorised loop its remainder.
            for j in range(min(padded, (i | np.uintp(15)) + np.uintp(1))):
                work[i, j] -= c0 * scaled[0, j] + c1 * scaled[1, j] + c2 * scaled[2, j] + c3 * scaled[3, j]
    for i in range(size):
        for j in range(i + np.uintp(1)):
            a[i, j] = a[j, i] = -work[i, j]
    return logdet


@inlined
def _eliminate(block: np.ndarray, panel: np.ndarray, scaled: np.ndarray) -> float:
    """For block = L D L', turn `panel` into L^-1 panel, write D^-1 times that to `scaled`, and return log |D|."""
    logdet = 0.0
    for k in range(4):
        logdet += np.log(block[k, k])
        reciprocal = 1.0 / block[k, k]
        for i in range(k + 1, 4):
            factor = block[i, k] * reciprocal
            for j in range(k + 1, 4):
                block[i, j] -= factor * block[k, j]
            for j in range(panel.shape[1]):
                panel[i, j] -= factor * panel[k, j]
        for j in range(panel.shape[1]):
            scaled[k, j] = panel[k, j] * reciprocal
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
    """a @ x for a vector x. Four rows share each pass over x; past the end, the last row is repeated."""
    out, last = np.zeros(a.shape[0]), np.uintp(a.shape[0] - 1)
    for i0 in range(np.uintp(0), np.uintp(a.shape[0]), np.uintp(4)):
        i1, i2, i3 = min(i0 + np.uintp(1), last), min(i0 + np.uintp(2), last), min(i0 + np.uintp(3), last)
        t0 = t1 = t2 = t3 = 0.0
        for j in range(a.shape[1]):
            t0, t1, t2, t3 = t0 + a[i0, j] * x[j], t1 + a[i1, j] * x[j], t2 + a[i2, j] * x[j], t3 + a[i3, j] * x[j]
        out[i0], out[i1], out[i2], out[i3] = t0, t1, t2, t3
    return out


@inner
def combine_rows(x: np.ndarray, a: np.ndarray) -> np.ndarray:
    """x @ a for a vector x. Four rows share each pass over the result."""
    out, odd = np.zeros(a.shape[1]), a.shape[0] % 4
    for i in range(odd):
        weight = x[i]
        for j in range(a.shape[1]):
            out[j] += weight * a[i, j]
    for i in range(odd, a.shape[0], 4):
        x0, x1, x2, x3 = x[i], x[i + 1], x[i + 2], x[i + 3]
        for j in range(a.shape[1]):
            out[j] += x0 * a[i, j] + x1 * a[i + 1, j] + x2 * a[i + 2, j] + x3 * a[i + 3, j]
    return out


@inner
def minus(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a - b for vectors."""
    out = np.zeros(a.shape[0])
    for i in range(a.shape[0]):
        out[i] = a[i] - b[i]
    return out


@inner
def transposed(a: np.ndarray) -> np.ndarray:
    """A contiguous copy of a'."""
    out = np.empty((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out
