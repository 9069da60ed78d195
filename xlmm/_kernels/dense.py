"""Linear algebra on contiguous float64 arrays: BLAS and LAPACK, and loops where a call would cost more than the work.

Fortran reads an array as its transpose, so its upper triangle is the lower one here.
"""

from typing import cast

import numpy as np

from xlmm._kernels import blas
from xlmm._kernels.compile import routine, vectorised

# NumPy's scalars, because numba compiles a function anew for each literal that it is given.
ZERO, ONE, NO, YES = cast(tuple[int, int, bool, bool], (np.int64(0), np.int64(1), np.bool_(False), np.bool_(True)))
_SWEEP_LIMIT = 320  # LAPACK is the faster for larger matrices
_TINY = 1e-19  # products of anything smaller would be subnormal in float32, and slow


@routine
def add_product(
    out: np.ndarray, out_first: int, weight: float, a: np.ndarray, a_first: int, b: np.ndarray, transpose: bool
) -> None:
    """Add `weight` times a @ b, or a @ b', to `out`; the columns of a and of `out` count from the given ones."""
    (rows, a_width), out_width, (depth, width) = a.shape, out.shape[1], b.shape
    if not a.size or not b.size:
        return
    flag = blas.TRANSPOSE if transpose else blas.PLAIN
    source, target = a.ctypes.data + np.uintp(8 * a_first), out.ctypes.data + np.uintp(8 * out_first)
    if rows > 3:
        m, k = (depth, width) if transpose else (width, depth)
        blas.dgemm((flag, blas.PLAIN, m, rows, k, weight, b, width, source, a_width, 1.0, target, out_width))
        return
    for _ in range(rows):  # dgemm would first copy b
        blas.dgemv((flag, width, depth, weight, b, width, source, 1, 1.0, target, 1))
        source, target = source + np.uintp(8 * a_width), target + np.uintp(8 * out_width)


@routine
def product(a: np.ndarray, b: np.ndarray, transpose: bool) -> np.ndarray:
    """a @ b, or a @ b'."""
    out = np.zeros((a.shape[0], b.shape[0] if transpose else b.shape[1]))
    add_product(out, ZERO, 1.0, a, ZERO, b, transpose)
    return out


@routine
def times(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """a @ x for a vector x."""
    out = np.zeros(a.shape[0])
    if a.size:
        blas.dgemv((blas.TRANSPOSE, a.shape[1], a.shape[0], 1.0, a, a.shape[1], x, 1, 1.0, out, 1))
    return out


@routine
def combine_rows(x: np.ndarray, a: np.ndarray) -> np.ndarray:
    """x @ a for a vector x."""
    out = np.zeros(a.shape[1])
    if a.size:
        blas.dgemv((blas.PLAIN, a.shape[1], a.shape[0], 1.0, a, a.shape[1], x, 1, 1.0, out, 1))
    return out


@vectorised
def _convert(a: np.ndarray, out: np.ndarray) -> np.ndarray:
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = 0.0 if abs(a[i, j]) < _TINY else a[i, j]
    return out


@routine
def _single(a: np.ndarray) -> np.ndarray:
    return _convert(a, np.empty(a.shape, np.float32))


@routine
def quick_product(a: np.ndarray, b: np.ndarray, single: bool) -> np.ndarray:
    """a @ b for a square b, at twice the speed and half the digits if `single`."""
    if not single:
        return product(a, b, NO)
    (rows, m), out = a.shape, np.empty(a.shape, np.float32)
    blas.sgemm((blas.PLAIN, blas.PLAIN, m, rows, m, np.float32(1), _single(b), m, _single(a), m, np.float32(0), out, m))
    return _convert(out, np.empty(a.shape))


@routine
def symmetric_product(a: np.ndarray, b: np.ndarray, single: bool) -> np.ndarray:
    """(a' b + b' a) / 2, at twice the speed and half the digits if `single`."""
    (rows, m), upper, plain = a.shape, blas.UPPER, blas.PLAIN
    out = np.empty((m, m))
    if single:
        rough = np.empty((m, m), np.float32)
        if a is b:
            blas.ssyrk((upper, plain, m, rows, np.float32(1), _single(a), m, np.float32(0), rough, m))
        else:
            blas.ssyr2k((upper, plain, m, rows, np.float32(0.5), _single(a), m, _single(b), m, np.float32(0), rough, m))
        _convert(rough, out)
    elif a is b:
        blas.dsyrk((upper, plain, m, rows, 1.0, a, m, 0.0, out, m))
    else:
        blas.dsyr2k((upper, plain, m, rows, 0.5, a, m, b, m, 0.0, out, m))
    mirror(out)
    return out


@routine
def mirror(a: np.ndarray) -> None:
    """Copy the lower triangle to the upper."""
    for i in range(a.shape[0]):
        for j in range(i):
            a[j, i] = a[i, j]


@routine
def transposed(a: np.ndarray) -> np.ndarray:
    """A contiguous copy of a'."""
    out = np.empty((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@vectorised
def add_row(out: np.ndarray, i: int, weight: float, a: np.ndarray, j: int) -> None:
    """out[i] += weight * a[j]."""
    for c in range(a.shape[1]):
        out[np.uintp(i), c] += weight * a[np.uintp(j), c]


@vectorised
def combined(x: float, a: np.ndarray, y: float, b: np.ndarray) -> np.ndarray:
    """x a + y b for matrices."""
    out = np.empty(a.shape)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = x * a[i, j] + y * b[i, j]
    return out


@vectorised
def row_products(a: np.ndarray, i: int, b: np.ndarray, j: int, step: int, count: int) -> float:
    """The sum of the inner products of a[i + g * step] and b[j + g * step], for g below `count`."""
    total = 0.0
    for g in range(count):
        for c in range(a.shape[1]):
            total += a[np.uintp(i + g * step), c] * b[np.uintp(j + g * step), c]
    return total


@routine
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product of two vectors."""
    total = 0.0
    for i in range(a.shape[0]):
        total += a[i] * b[i]
    return total


@routine
def stacked_product(a: np.ndarray, b: np.ndarray, size: int, transpose_a: bool, transpose_b: bool) -> np.ndarray:
    """a[c] @ b[c] for the corners of this size of two stacks of matrices; a stack of one is broadcast."""
    out = np.empty((a.shape[0] if a.shape[0] > 1 else b.shape[0], size, size))
    for c in range(out.shape[0]):
        left, right = np.uintp(c * (a.shape[0] > 1)), np.uintp(c * (b.shape[0] > 1))
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += (a[left, k, i] if transpose_a else a[left, i, k]) * (
                        b[right, j, k] if transpose_b else b[right, k, j]
                    )
                out[c, i, j] = total
    return out


@routine
def invert_root(a: np.ndarray, c: int, ridge: float) -> float:
    """Turn a[c] into C^-1, where C C' = a[c] + ridge I is Cholesky's factorisation, and return log |C C'|."""
    size, logdet = a.shape[1], 0.0
    for i in range(size):
        pivot = a[c, i, i] + ridge
        for j in range(i - 1, -1, -1):  # row i of C, from the rows of C^-1 above it
            entry = 0.0
            for k in range(j + 1):
                entry += a[c, j, k] * a[c, i, k]
            a[c, i, j], a[c, j, i] = entry, 0.0
            pivot -= entry * entry
        logdet += np.log(pivot)
        a[c, i, i] = reciprocal = 1.0 / np.sqrt(pivot)
        for j in range(i):
            entry = 0.0
            for k in range(j, i):
                entry += a[c, i, k] * a[c, k, j]
            a[c, i, j] = -reciprocal * entry
    return logdet


@routine
def invert(a: np.ndarray, n_ones: int) -> tuple[np.ndarray, float]:
    """The inverse and log determinant of a, with 1 added to the first `n_ones` of its diagonal; NaN unless definite."""
    size = a.shape[0]
    padded = size if size > _SWEEP_LIMIT else (size + 3) & ~3
    work, logdet = np.zeros((padded, padded)), 0.0
    for i in range(padded):
        work[i, i] = i < n_ones or i >= size
        if i < size:
            add_row(work, i, 1.0, a, i)
    if size > _SWEEP_LIMIT:
        if blas.dpotrf((blas.UPPER, size, work, size, 0)):
            logdet = np.nan
        for i in range(size):
            logdet += 2.0 * np.log(work[i, i])
        blas.dpotri((blas.UPPER, size, work, size, 0))
        mirror(work)
        return work, logdet
    logdet, out = _sweep(work), np.empty(a.shape)
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = out[j, i] = -work[i, j]
    return out, logdet


@routine
def _sweep(work: np.ndarray) -> float:
    """The sweep operator, four pivots at a time, turns the lower triangle into minus the inverse's."""
    size, logdet = work.shape[0], 0.0
    block, panel = np.empty((1, 4, 4)), np.empty((4, size))
    for quarter in range(size >> 2):
        first = np.uintp(4 * quarter)
        for k in range(np.uintp(4)):
            at = first + k
            for j in range(first):
                panel[k, j], work[at, j] = work[at, j], 0.0
            for j in range(first, np.uintp(size)):
                panel[k, j], work[j, at] = work[j, at], 0.0
            for j in range(np.uintp(4)):
                block[0, k, j], panel[k, first + j] = panel[k, first + j], -1.0 * (j == k)
        logdet += invert_root(block, ZERO, 0.0)
        _downdate(work, block, panel)
    return logdet


@vectorised
def _downdate(work: np.ndarray, root: np.ndarray, panel: np.ndarray) -> None:
    """Multiply the four rows of `panel` by the triangular `root[0]`, and subtract panel' panel from `work`."""
    size, r = np.uintp(work.shape[0]), root[0]
    r00, r10, r11, r20, r21, r22 = r[0, 0], r[1, 0], r[1, 1], r[2, 0], r[2, 1], r[2, 2]
    r30, r31, r32, r33 = r[3, 0], r[3, 1], r[3, 2], r[3, 3]
    for j in range(size):
        p0, p1, p2, p3 = panel[0, j], panel[1, j], panel[2, j], panel[3, j]
        panel[0, j], panel[1, j], panel[2, j] = r00 * p0, r10 * p0 + r11 * p1, r20 * p0 + r21 * p1 + r22 * p2
        panel[3, j] = r30 * p0 + r31 * p1 + r32 * p2 + r33 * p3
    for half in range(size >> np.uintp(1)):  # two rows share each load from the panel
        i, k = half + half, half + half + np.uintp(1)
        c0, c1, c2, c3 = panel[0, i], panel[1, i], panel[2, i], panel[3, i]
        d0, d1, d2, d3 = panel[0, k], panel[1, k], panel[2, k], panel[3, k]
        for j in range((i | np.uintp(3)) + np.uintp(1)):
            p0, p1, p2, p3 = panel[0, j], panel[1, j], panel[2, j], panel[3, j]
            work[i, j] -= c0 * p0 + c1 * p1 + c2 * p2 + c3 * p3
            work[k, j] -= d0 * p0 + d1 * p1 + d2 * p2 + d3 * p3


@routine
def eigen(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, largest first, and eigenvectors (rows) of the symmetric matrix with a's lower triangle."""
    size = a.shape[0]
    values, vectors = np.zeros(size), combined(-1.0, a, 0.0, a)
    if size:
        blas.dsyev((blas.VECTORS, blas.UPPER, size, vectors, size, values, np.zeros(3 * size), 3 * size, 0))
    for i in range(size):
        values[i] = -values[i]
    return values, vectors
