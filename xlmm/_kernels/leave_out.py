"""The mixed-model equations without each level's trials in turn, and least squares on those trials alone.

With D the design times the roots of the relative covariances, W the weights and r the conditional residuals, the
equations' matrix is M = D'WD + I, without the I for fixed effects. Leaving out the trials g changes their solution
by -(M - D_g' W D_g)^-1 D_g' W r_g, exactly. In M each level of the largest factor has a block A, and B beside it;
S is what remains of the other columns once all blocks are eliminated. One level changes S little, so conjugate
gradients that start from S^-1 need only a few steps, and S without the level is never formed.
"""

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import inner, kernel
from xlmm._kernels.dense import dot, invert_root, times

_TOLERANCE = 1e-10  # of a change, relative to its size


class Equations(NamedTuple):
    """One feature's M. Trials are sorted by level, and within a level by block."""

    d: np.ndarray  # (trial, entry): D at the `columns`, times the roots of the weights
    columns: np.ndarray
    a: np.ndarray
    a_inverse: np.ndarray
    b: np.ndarray
    s: np.ndarray
    s_inverse: np.ndarray


@inner
def _forward(a: np.ndarray, sides: np.ndarray, floors: np.ndarray) -> None:
    """For a = L L', of which the lower half is read, turn `a` into L and each row of `sides` into L^-1 times it.

    A column whose pivot is under its floor depends on earlier ones. It becomes zero, and `sides` keep there what
    those others do not account for.
    """
    size = a.shape[0]
    for j in range(size):
        pivot = a[j, j]
        for c in range(j):
            pivot -= a[j, c] * a[j, c]
        a[j, j] = np.sqrt(pivot) if pivot > floors[j] else 0.0
        scale = 1 / a[j, j] if a[j, j] > 0 else 0.0
        for i in range(j + 1, size):
            total = a[i, j]
            for c in range(j):
                total -= a[i, c] * a[j, c]
            a[i, j] = total * scale
        for i in range(sides.shape[0]):
            total = sides[i, j]
            for c in range(j):
                total -= sides[i, c] * a[j, c]
            sides[i, j] = total * scale if scale > 0 else total


@inner
def _solved(a: np.ndarray, b: np.ndarray, rows: np.ndarray, floors: np.ndarray, out: np.ndarray) -> None:
    """`rows` times the last entries of a^-1 b; NaN for a row that a singular `a` does not determine."""
    size, (k, p) = a.shape[0], rows.shape
    sides = np.zeros((k + 1, size))
    for j in range(size):
        sides[k, j] = b[j]
    for t in range(k):
        for j in range(p):
            sides[t, size - p + j] = rows[t, j]
    _forward(a, sides, floors)
    for t in range(k):
        total, length, lost = 0.0, 0.0, 0.0
        for j in range(size - p, size):
            length += rows[t, j - size + p] ** 2
            if a[j, j] > 0:
                total += sides[t, j] * sides[k, j]
            else:
                lost += sides[t, j] ** 2
        out[t] = total if lost <= 1e-12 * length else np.nan


@inner
def _blocks_without(equations: Equations, start: int, end: int) -> np.ndarray:
    """The inverse root of A without these trials, for each block that they touch."""
    d, columns, width = equations.d, equations.columns, equations.a.shape[1]
    out, cell = np.empty((end - start, width, width)), -1
    for t in range(start, end):
        if t == start or columns[t, 0] != columns[t - 1, 0]:
            cell += 1
            for i in range(width):
                for j in range(width):
                    out[cell, i, j] = equations.a[columns[t, 0] // width, i, j]
        for i in range(width):
            for j in range(width):
                out[cell, i, j] -= d[t, i] * d[t, j]
    for own in range(cell + 1):
        invert_root(out, own, np.float64(0))
    return out


@inner
def _loss(
    equations: Equations, without: np.ndarray, start: int, end: int, x: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """What leaving out these trials adds to S x and, for their `residuals`, to the equations' right-hand side."""
    d, columns, b, width = equations.d, equations.columns, equations.b, equations.a.shape[1]
    (first, size), out, fitted = b.shape, np.zeros(len(x)), residuals.copy()
    whole, rest, mode = np.empty(width), np.empty(width), np.empty(width)
    t, cell = start, 0
    while t < end:
        row, last = columns[t, 0], t
        for i in range(width):
            total = 0.0
            for j in range(size):
                total += b[row + i, j] * x[j]
            whole[i] = rest[i] = total
        while last < end and columns[last, 0] == row:
            for j in range(width, d.shape[1]):
                fitted[last - start] += d[last, j] * x[columns[last, j] - first]
            for i in range(width):
                rest[i] -= d[last, i] * fitted[last - start]
            last += 1
        for i in range(width - 1, -1, -1):
            rest[i] *= without[cell, i, i]
            for j in range(i):
                rest[i] += without[cell, i, j] * rest[j]
        for i in range(width):
            mode[i], before = 0.0, 0.0
            for j in range(width):
                mode[i] += without[cell, j, i] * rest[j] if j >= i else 0.0
                before += equations.a_inverse[row // width, i, j] * whole[j]
            before -= mode[i]
            for j in range(size):
                out[j] += before * b[row + i, j]
        for own in range(t, last):
            total = -fitted[own - start]
            for i in range(width):
                total += d[own, i] * mode[i]
            for j in range(width, d.shape[1]):
                out[columns[own, j] - first] += total * d[own, j]
        t, cell = last, cell + 1
    return out


@kernel
def changes(equations: Equations, residuals: np.ndarray, bounds: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The change in the columns of S without each level, whose trials `bounds` delimit.

    `residuals` are times the roots of the weights. `free` is 0 at a level's own modes, which leave with it.
    """
    size = len(equations.s)
    out = np.zeros((len(bounds) - 1, size))
    for level in range(len(bounds) - 1):
        start, end = bounds[level], bounds[level + 1]
        without, none = _blocks_without(equations, start, end), np.zeros(end - start)
        left = _loss(equations, without, start, end, out[level], residuals[start:end])
        direction, previous, enough = np.zeros(size), np.inf, 0.0
        for step in range(2 * size + 2):
            for j in range(size):
                left[j] *= free[level, j]
            toward = times(equations.s_inverse, left)
            length = dot(toward, left)
            if step == 0:
                enough = _TOLERANCE**2 * length
            if length <= enough:
                break
            for j in range(size):
                direction[j] = toward[j] * free[level, j] + length / previous * direction[j]
            effect, loss = times(equations.s, direction), _loss(equations, without, start, end, direction, none)
            curvature = dot(direction, effect) + dot(direction, loss)
            if curvature <= 1e-11 * length:  # a direction that only this level determined
                break
            for j in range(size):
                out[level, j] += length / curvature * direction[j]
                left[j] -= length / curvature * (effect[j] + loss[j])
            previous = length
    return out


@kernel
def own_estimates(
    x: np.ndarray, y: np.ndarray, bounds: np.ndarray, own_rows: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Per level: its `own_rows` times the least-squares coefficients of its trials; and 0 for each of the `rows`
    that the other trials determine, else NaN.
    """
    n_levels, p = len(bounds) - 1, x.shape[1]
    a, b, out = np.zeros((n_levels + 1, p, p)), np.zeros((n_levels + 1, p)), np.empty((2, n_levels, len(rows)))
    for level in range(n_levels):
        for i in range(bounds[level], bounds[level + 1]):
            for j in range(p):
                b[level, j] += x[i, j] * y[i]
                for c in range(j + 1):
                    a[level, j, c] += x[i, j] * x[i, c]
        for j in range(p):
            for c in range(j + 1):
                a[n_levels, j, c] += a[level, j, c]
    others, floors = np.empty((p, p)), np.empty(p)
    for level in range(n_levels):
        trace = 0.0
        for j in range(p):
            trace, floors[j] = trace + a[level, j, j], 1e-11 * a[n_levels, j, j]
            for c in range(j + 1):
                others[j, c] = a[n_levels, j, c] - a[level, j, c]
        _solved(others, b[n_levels], rows, floors, out[1, level])
        for j in range(p):
            floors[j] = 1e-11 * trace
        _solved(a[level], b[level], own_rows[level], floors, out[0, level])
    return out
