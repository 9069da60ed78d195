"""The mixed-model equations without each level's trials in turn, and least squares on those trials alone.

With D the design times the roots of the relative covariances, W the weights and r the conditional residuals, the
equations' matrix is M = D'WD + I, without the I for fixed effects. Leaving out the trials g changes their solution
by -(M - D_g' W D_g)^-1 D_g' W r_g, exactly. In M each level of the largest factor has a block A, and B beside it;
S is what remains of the other columns once all blocks are eliminated. Only the blocks that g touches are redone.
"""

import numpy as np

from xlmm._kernels.compile import inner, kernel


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
def _add_trial(
    sign: float, row: np.ndarray, columns: np.ndarray, first: int, a: np.ndarray, b: np.ndarray, s: np.ndarray
) -> None:
    """Add a trial's products to its block's A and B', and to S, whose first column is column `first` of D."""
    width = a.shape[0]
    for i in range(width):
        for j in range(width):
            a[i, j] += sign * row[i] * row[j]
    for i in range(width, len(row)):
        for j in range(width):
            b[columns[i] - first, j] += sign * row[i] * row[j]
        for j in range(width, len(row)):
            s[columns[i] - first, columns[j] - first] += sign * row[i] * row[j]


@inner
def _eliminate(sign: float, c: np.ndarray, s: np.ndarray) -> None:
    """Add `sign` times C C' to the lower half of S, for C' = L^-1 B."""
    size = s.shape[0]
    column = np.empty(size)
    for e in range(c.shape[1]):
        for i in range(size):
            column[i] = c[i, e]
        for i in range(size):
            factor = sign * column[i]
            for j in range(i + 1):
                s[i, j] += factor * column[j]


@kernel
def changes(
    d: np.ndarray, index: np.ndarray, residuals: np.ndarray, n_blocks: int, width: int, size: int,
    bounds: np.ndarray, rows: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """One feature's (level, row) changes in `rows` times the fixed effects.

    `d` holds the entries of D at the columns `index`. It and the `residuals` are times the roots of the weights.
    Trials are sorted by level, which `bounds` delimit, and within a level by block. S has `size` columns.
    """
    first, p = n_blocks * width, rows.shape[1]
    a, b, s = np.zeros((n_blocks, width, width)), np.zeros((n_blocks, size + 1, width)), np.zeros((size, size))
    for i in range(len(d)):
        block = index[i, 0] // width
        _add_trial(np.float64(1), d[i], index[i], first, a[block], b[block], s)
    floors, none = np.zeros(size), np.zeros(width)
    for j in range(size):
        if j < size - p:
            s[j, j] += 1
        else:
            floors[j] = 1e-11 * s[j, j]
    c = b.copy()
    for block in range(n_blocks):
        for j in range(width):
            a[block, j, j] += 1
        _forward(a[block].copy(), c[block], none)
        _eliminate(np.float64(-1), c[block], s)
    out = np.empty((len(bounds) - 1, len(rows)))
    for level in range(len(bounds) - 1):
        rest, score, i = s.copy(), np.zeros(size), bounds[level]
        while i < bounds[level + 1]:
            block = index[i, 0] // width
            own_a, own_b = a[block].copy(), b[block].copy()  # the last row of B' takes the block's score
            while i < bounds[level + 1] and index[i, 0] // width == block:
                _add_trial(np.float64(-1), d[i], index[i], first, own_a, own_b, rest)
                for j in range(width):
                    own_b[size, j] -= d[i, j] * residuals[i]
                for j in range(width, d.shape[1]):
                    score[index[i, j] - first] -= d[i, j] * residuals[i]
                i += 1
            _forward(own_a, own_b, none)
            _eliminate(np.float64(1), c[block], rest)
            _eliminate(np.float64(-1), own_b, rest)
            for j in range(size):
                for e in range(width):
                    score[j] -= own_b[j, e] * own_b[size, e]
        _solved(rest, score, rows, floors, out[level])
    return out


@kernel
def own_estimates(x: np.ndarray, y: np.ndarray, bounds: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each level's own (row, coefficient) `rows` times the least-squares coefficients of its trials."""
    p = x.shape[1]
    out = np.empty((rows.shape[0], rows.shape[1]))
    for level in range(len(bounds) - 1):
        a, b, floors, trace = np.zeros((p, p)), np.zeros(p), np.zeros(p), 0.0
        for i in range(bounds[level], bounds[level + 1]):
            for j in range(p):
                b[j] += x[i, j] * y[i]
                trace += x[i, j] * x[i, j]
                for c in range(j + 1):
                    a[j, c] += x[i, j] * x[i, c]
        for j in range(p):
            floors[j] = 1e-11 * trace
        _solved(a, b, rows[level], floors, out[level])
    return out
