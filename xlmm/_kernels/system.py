"""The mixed-model equations, solved from cross-products. docs/solver.md derives them.

The design is D = [Z0 R]. Z0 belongs to the grouping factor with the most columns and is eliminated level by
level; R holds the other factors' columns and then X, `m` in all. Relative to the residual variance, factor f's
effects have covariance G = L L', with L = `roots[f]`. For level g of factor 0, and with V0 = I + Z0 G Z0':

    A = Zg' Zg    B = Zg' R    K = L (I + L' A L)^-1 L'    E = I - A K
    S = R' V0^-1 R = R' R - sum(B' K B)
    N = (T' S T + J)^-1    Q = T N T'

where T repeats the other factors' roots along a diagonal that ends in the identity for X, and J is the identity
on their columns and zero on X's. Levels with equal A form a class, and share K and E.
"""

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import kernel, routine, vectorised
from xlmm._kernels.dense import (
    NO,
    ONE,
    YES,
    ZERO,
    add_product,
    combine_rows,
    combined,
    invert,
    invert_root,
    product,
    row_products,
    stacked_product,
    symmetric_product,
)


class Layout(NamedTuple):
    """Where each factor's columns lie in D. Within a factor they run level by level."""

    levels: np.ndarray  # per factor
    width: np.ndarray  # effects per level
    start: np.ndarray  # first column in D; the last entry is X's
    blocks: np.ndarray  # a row (factor, first effect, size) per set of correlated effects
    parameters: np.ndarray  # a row (factor, a, b) per entry of the blocks' lower triangles, row by row
    n_fixed: int


class Products(NamedTuple):
    """Cross-products of the design over one set of trials."""

    a: np.ndarray  # (class, width, width)
    member: np.ndarray  # the class of each level of factor 0
    sizes: np.ndarray  # levels per class
    b: np.ndarray  # (column of Z0, m)
    rr: np.ndarray  # (m, m)
    # A row per class, i and j: the lower triangle of the sum of (B[i]' B[j] + B[j]' B[i]) / 2 over the class's
    # levels. It has no rows where classes are too many for that to save work.
    outer: np.ndarray
    n: float


class Factorisation(NamedTuple):
    """All that depends on the variances and not on the outcome."""

    k: np.ndarray
    e: np.ndarray
    s: np.ndarray
    scaled: np.ndarray  # T' S T
    n: np.ndarray
    q: np.ndarray
    logdet: float  # of V, plus that of X' V^-1 X


@kernel
def cross_products(
    index: np.ndarray, value: np.ndarray, weights: np.ndarray, levels: int, width: int, m: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A for each level, B and R' R, with a weight per trial; `index` and `value` hold the rows of D."""
    a, b, rr = np.zeros((levels, width, width)), np.zeros((levels * width, m)), np.zeros((m, m))
    first = levels * width
    for row in range(index.shape[0]):
        if weights[row] == 0.0:
            continue
        level = index[row, 0] // width
        for i in range(width):
            weighted = weights[row] * value[row, i]
            for j in range(width):
                a[level, i, j] += weighted * value[row, j]
            for j in range(width, index.shape[1]):
                b[level * width + i, index[row, j] - first] += weighted * value[row, j]
        for i in range(width, index.shape[1]):
            weighted = weights[row] * value[row, i]
            for j in range(width, index.shape[1]):
                rr[index[row, i] - first, index[row, j] - first] += weighted * value[row, j]
    return a, b, rr


@routine
def per_level(matrices: np.ndarray, member: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """In each row, write each level's part of x times its class's matrix to the same columns of `out`."""
    width = np.uintp(matrices.shape[1])
    for row in range(x.shape[0]):
        for i in range(width):
            for g in range(np.uintp(member.shape[0])):
                out[row, g * width + i] = matrices[member[g], i, 0] * x[row, g * width]
            for j in range(np.uintp(1), width):
                for g in range(np.uintp(member.shape[0])):
                    out[row, g * width + i] += matrices[member[g], i, j] * x[row, g * width + j]


@vectorised
def _loadings(b: np.ndarray, member: np.ndarray, matrices: np.ndarray, first: int, count: int) -> np.ndarray:
    """M[first : first + count] B for each level, one below the other, with a matrix M per class."""
    out, width = np.empty((member.shape[0] * count, b.shape[1])), matrices.shape[1]
    for g in range(member.shape[0]):
        for i in range(count):
            target, source, weight = np.uintp(g * count + i), np.uintp(g * width), matrices[member[g], first + i, 0]
            for c in range(b.shape[1]):
                out[target, c] = weight * b[source, c]
            for j in range(1, width):
                source, weight = np.uintp(g * width + j), matrices[member[g], first + i, j]
                for c in range(b.shape[1]):
                    out[target, c] += weight * b[source, c]
    return out


@routine
def gram(products: Products, matrices: np.ndarray, a: int, b: int, count: int, single: bool) -> np.ndarray:
    """The symmetric part of the sum of (M[a : a + count] B)' (M[b : b + count] B), with a matrix M per class."""
    width, m = matrices.shape[1], products.rr.shape[0]
    if not products.outer.shape[0]:
        left = _loadings(products.b, products.member, matrices, a, count)
        right = left if a == b else _loadings(products.b, products.member, matrices, b, count)
        return symmetric_product(left, right, single)
    weights, at = np.zeros(products.outer.shape[0]), np.uintp(0)
    for c in range(matrices.shape[0]):
        for i in range(width):
            for j in range(width):
                for k in range(count):
                    weights[(c * width + i) * width + j] += matrices[c, a + k, i] * matrices[c, b + k, j]
    triangle, out = combine_rows(weights, products.outer), np.empty((m, m))
    for i in range(m):
        for j in range(i + 1):
            out[i, j] = out[j, i] = triangle[at]
            at += np.uintp(1)
    return out


@routine
def sandwich(layout: Layout, roots: np.ndarray, a: np.ndarray, transpose: bool) -> np.ndarray:
    """T a T', or T' a T."""
    m, size, skip, reach = a.shape[0], roots.shape[1], layout.start[1], _half_bandwidth(roots)
    band = np.zeros((2 * reach + 1, m))  # the diagonals of T or T'
    for f in range(1, roots.shape[0]):
        width, first = layout.width[f], layout.start[f] - skip
        for i in range(size):
            for j in range(size):
                entry = roots[f, j, i] if transpose else roots[f, i, j]
                for g in range(layout.levels[f] if entry != 0.0 else 0):
                    band[reach + j - i, first + g * width + i] = entry
    for i in range(m - layout.n_fixed, m):
        band[reach, i] = 1.0
    out = np.zeros((m, m))
    _banded_sandwich(band, a, np.zeros(m + 2 * reach), out)
    return out


@routine
def _half_bandwidth(roots: np.ndarray) -> int:
    """How far from the diagonal T has entries."""
    reach = 0
    for f in range(1, roots.shape[0]):
        for i in range(roots.shape[1]):
            for j in range(i - reach):
                if i - j > reach and (roots[f, i, j] != 0.0 or roots[f, j, i] != 0.0):
                    reach = i - j
    return reach


@vectorised
def _banded_sandwich(band: np.ndarray, a: np.ndarray, row: np.ndarray, out: np.ndarray) -> None:
    # Unsigned indices spare the check for negative ones, which would stop the loops from vectorising.
    count, m = np.uintp(band.shape[0]), np.uintp(a.shape[0])
    reach = count >> np.uintp(1)
    for i in range(m):
        weight = band[reach, i]
        for j in range(m):
            row[reach + j] = weight * a[i, j]
        for d in range(count):
            weight = band[d, i]
            if weight != 0.0 and d != reach:
                for j in range(m):
                    row[reach + j] += weight * a[i + d - reach, j]
        for d in range(count):
            for j in range(m):
                out[i, j] += band[d, j] * row[d + j]


@routine
def factorise(layout: Layout, products: Products, roots: np.ndarray) -> Factorisation:
    """K, E, S, N and Q at the given variances."""
    width, root, logdet = layout.width[0], roots[:1], 0.0
    middle = stacked_product(root, stacked_product(products.a, root, width, NO, NO), width, YES, NO)
    for c in range(middle.shape[0]):
        logdet += products.sizes[c] * invert_root(middle, c, 1.0)
    half = stacked_product(middle, root, width, NO, YES)
    k = stacked_product(half, half, width, YES, NO)
    e = stacked_product(products.a, k, width, NO, NO)
    for c in range(e.shape[0]):
        for i in range(width):
            for j in range(width):
                e[c, i, j] = (i == j) - e[c, i, j]
    s = combined(1.0, products.rr, -1.0, gram(products, half, ZERO, ZERO, width, NO))
    scaled = sandwich(layout, roots, s, YES)
    n, rest = invert(scaled, s.shape[0] - layout.n_fixed)
    return Factorisation(k, e, s, scaled, n, sandwich(layout, roots, n, NO), logdet + rest)


@routine
def fixed_covariance(q: np.ndarray, n_fixed: int) -> np.ndarray:
    """(X' V^-1 X)^-1, the last corner of Q or N."""
    first, out = q.shape[0] - n_fixed, np.empty((n_fixed, n_fixed))
    for i in range(n_fixed):
        for j in range(n_fixed):
            out[i, j] = q[first + i, first + j]
    return out


@routine
def without_fixed(layout: Layout, system: Factorisation, roots: np.ndarray) -> Factorisation:
    """The factorisation for the same model with beta known: N and Q lose their part in X."""
    m, p = system.n.shape[0], layout.n_fixed
    precision, logdet = invert(fixed_covariance(system.n, p), ZERO)
    rows = system.n[m - p :]
    n = combined(1.0, system.n, -1.0, symmetric_product(product(precision, rows, NO), rows, NO))
    for i in range(m - p, m):
        for j in range(m):
            n[i, j] = n[j, i] = 0.0
    q = sandwich(layout, roots, n, NO)
    return Factorisation(system.k, system.e, system.s, system.scaled, n, q, system.logdet + logdet)


@routine
def solve(products: Products, system: Factorisation, dy: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit each outcome y whose D' y is a row of `dy`.

    Returns the coefficients of D (conditional modes, then fixed effects), the scores D' e of the conditional residuals
    e, and the part of the first y' y that is explained: the rest is the penalised residual sum of squares.
    """
    first, b = products.b.shape[0], products.b
    coefficients, left = np.zeros(dy.shape), combined(1.0, dy, 0.0, dy)
    per_level(system.k, products.member, dy, coefficients)
    add_product(left, first, -1.0, coefficients, ZERO, b, NO)
    add_product(coefficients, first, 1.0, left, first, system.q, NO)
    explained = row_products(coefficients, ZERO, left, ZERO, ONE, ONE)
    add_product(left, first, -1.0, coefficients, first, system.s, NO)
    add_product(left, ZERO, -1.0, coefficients, first, b, YES)
    scores = combined(1.0, left, 0.0, left)
    per_level(system.k, products.member, left, coefficients)
    per_level(system.e, products.member, left, scores)
    return coefficients, scores, explained


@routine
def gram_times(products: Products, x: np.ndarray) -> np.ndarray:
    """D' D x for each row x."""
    first, out = products.b.shape[0], np.zeros(x.shape)
    per_level(products.a, products.member, x, out)
    add_product(out, ZERO, 1.0, x, first, products.b, YES)
    add_product(out, first, 1.0, x, ZERO, products.b, NO)
    add_product(out, first, 1.0, x, first, products.rr, NO)
    return out


@routine
def influence(products: Products, system: Factorisation, matrices: np.ndarray, n_fixed: int, out: np.ndarray) -> None:
    """Write the rows [-M B q, q] over the columns of D, for the rows q of Q that belong to X.

    With K as the `matrices` M, that is the matrix which turns D' y into the GLS estimate.
    """
    (first, m), left = products.b.shape, np.zeros(out.shape)
    add_product(left, ZERO, -1.0, system.q[m - n_fixed :], ZERO, products.b, YES)
    per_level(matrices, products.member, left, out)
    for j in range(n_fixed):
        for i in range(m):
            out[j, first + i] = system.q[m - n_fixed + j, i]


@kernel
def influences(layout: Layout, products: Products, roots: np.ndarray) -> np.ndarray:
    """For each feature's roots, the (fixed effect, column of D) matrix W for which the GLS estimate is W D' y."""
    out = np.zeros((roots.shape[0], layout.n_fixed, layout.start[-1] + layout.n_fixed))
    for i in range(roots.shape[0]):
        system = factorise(layout, products, roots[i])
        influence(products, system, system.k, layout.n_fixed, out[i])
    return out
