"""The mixed-model equations, solved from cross-products.

The design is D = [Z0 R]. Z0 belongs to the grouping factor with the most columns and is eliminated level by
level; R holds the other factors' columns and then X, `m` in all. Relative to the residual variance, factor f's
effects have covariance G = L L', with L = `roots[f]`. For level g of factor 0, and with V0 = I + Z0 G Z0':

    A = Zg' Zg    B = Zg' R    K = L (I + L' A L)^-1 L'    E = I - A K
    S = R' V0^-1 R = R' R - sum(B' K B)
    Q = T (T' S T + J)^-1 T'

where T repeats the other factors' roots along a diagonal that ends in the identity for X, and J is the identity
on their columns and zero on X's. Levels with equal A form a class, and share K and E.
"""

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import inner, kernel
from xlmm._kernels.dense import (
    combine_rows,
    dot,
    invert,
    invert_small,
    minus,
    stacked_corner,
    stacked_product,
    times,
)


class Layout(NamedTuple):
    """Where each factor's columns lie in D. Within a factor they run level by level."""

    levels: np.ndarray  # per factor
    width: np.ndarray  # effects per level
    start: np.ndarray  # first column in D; the last entry is X's
    blocks: np.ndarray  # a row (factor, first effect, size) per set of correlated effects
    n_fixed: int


class Products(NamedTuple):
    """Cross-products of the design over one set of trials."""

    a: np.ndarray  # (class, width, width)
    member: np.ndarray  # the class of each level of factor 0
    sizes: np.ndarray  # levels per class
    b: np.ndarray  # (column of Z0, m)
    rr: np.ndarray  # (m, m)
    outer: np.ndarray  # (class * width * width, m * m): sums of B[i]' B[j]; no rows where classes are many
    n: float


class Factorisation(NamedTuple):
    """All that depends on the variances and not on the outcome."""

    k: np.ndarray
    e: np.ndarray
    s: np.ndarray
    q: np.ndarray
    logdet: float  # of V, plus that of X' V^-1 X


class Solution(NamedTuple):
    """The penalised least-squares fit of one outcome."""

    coefficients: np.ndarray  # of D: conditional modes, then fixed effects
    scores: np.ndarray  # D' e, for the conditional residual e
    rss: float  # penalised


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


@inner
def per_level(matrices: np.ndarray, member: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Multiply each level's part of x by its class's matrix."""
    width = matrices.shape[1]
    out = np.zeros(member.shape[0] * width)
    for i in range(width):
        for j in range(width):
            for g in range(member.shape[0]):
                out[g * width + i] += matrices[member[g], i, j] * x[g * width + j]
    return out


@inner
def weighted_gram(products: Products, matrices: np.ndarray) -> np.ndarray:
    """The sum over levels of B' M B, for one matrix M per class."""
    b, member, width = products.b, products.member, matrices.shape[1]
    m = b.shape[1]
    if products.outer.shape[0]:
        return combine_rows(matrices.reshape(matrices.size), products.outer).reshape(m, m)
    scaled = np.zeros((m, b.shape[0]))
    for g in range(member.shape[0]):
        for i in range(width):
            for j in range(width):
                weight = matrices[member[g], i, j]
                for c in range(m):
                    scaled[c, g * width + j] += weight * b[g * width + i, c]
    return np.dot(scaled, b)


@inner
def bands(layout: Layout, matrices: np.ndarray, transpose: bool, fixed: float) -> np.ndarray:
    """The diagonals of the block-diagonal matrix over R that repeats one matrix per factor, then `fixed` I."""
    reach = 0
    for f in range(1, layout.levels.shape[0]):
        reach = max(reach, layout.width[f] - 1)
    first, first_fixed = layout.start[1], layout.start[-1]
    out = np.zeros((2 * reach + 1, first_fixed - first + layout.n_fixed))
    for f in range(1, layout.levels.shape[0]):
        width = layout.width[f]
        for i in range(width):
            for j in range(width):
                entry = matrices[f, j, i] if transpose else matrices[f, i, j]
                for g in range(layout.levels[f]):
                    out[reach + j - i, layout.start[f] - first + g * width + i] = entry
    for i in range(layout.n_fixed):
        out[reach, first_fixed - first + i] = fixed
    return out


@inner
def band_left(band: np.ndarray, a: np.ndarray) -> np.ndarray:
    """M @ a, for M given by `bands`."""
    reach = band.shape[0] // 2
    out = np.empty(a.shape)
    for i in range(a.shape[0]):
        weight = band[reach, i]
        for j in range(a.shape[1]):
            out[i, j] = weight * a[i, j]
        for d in range(band.shape[0]):
            weight, source = band[d, i], np.uintp(i + d - reach)
            if weight != 0.0 and d != reach:
                for j in range(a.shape[1]):
                    out[i, j] += weight * a[source, j]
    return out


@inner
def band_right(a: np.ndarray, band: np.ndarray) -> np.ndarray:
    """a @ M', for M given by `bands`."""
    reach, size = band.shape[0] // 2, a.shape[1]
    out = np.empty(a.shape)
    for i in range(a.shape[0]):
        for j in range(size):
            out[i, j] = band[reach, j] * a[i, j]
    for d in range(band.shape[0]):
        # Unsigned indices spare the check for negative ones, which would stop the loop from vectorising.
        target, source = np.uintp(max(0, reach - d)), np.uintp(max(0, d - reach))
        for i in range(a.shape[0] if d != reach else 0):
            for j in range(np.uintp(size - abs(d - reach))):
                out[i, target + j] += band[d, target + j] * a[i, source + j]
    return out


@inner
def factorise(layout: Layout, products: Products, roots: np.ndarray) -> Factorisation:
    """K, E, S and Q at the given variances."""
    width, m = layout.width[0], products.rr.shape[0]
    zero, one, yes, no = np.int64(0), np.int64(1), np.bool_(True), np.bool_(False)
    root, root_t = stacked_corner(roots, zero, one, width, no), stacked_corner(roots, zero, one, width, yes)
    middle = stacked_product(root_t, stacked_product(products.a, root))
    logdet = 0.0
    for c in range(middle.shape[0]):
        for i in range(width):
            middle[c, i, i] += 1.0
        logdet += products.sizes[c] * invert_small(middle, c)
    k = stacked_product(root, stacked_product(middle, root_t))
    e = stacked_product(products.a, k)
    for c in range(e.shape[0]):
        for i in range(width):
            for j in range(width):
                e[c, i, j] = (i == j) - e[c, i, j]
    s, rr = weighted_gram(products, k), products.rr
    for i in range(m):
        for j in range(m):
            s[i, j] = rr[i, j] - s[i, j]
    band, band_t = bands(layout, roots, no, 1.0), bands(layout, roots, yes, 1.0)
    dense = band_right(band_left(band_t, s), band_t)
    for i in range(m - layout.n_fixed):
        dense[i, i] += 1.0
    logdet += invert(dense)
    return Factorisation(k, e, s, band_right(band_left(band, dense), band), logdet)


@inner
def solve(products: Products, system: Factorisation, dy: np.ndarray, yy: float) -> Solution:
    """Fit the outcome y, given D' y and y' y."""
    first, m = products.b.shape
    zy, ry = dy[:first], dy[first:]
    shrunk = per_level(system.k, products.member, zy)
    right = minus(ry, combine_rows(shrunk, products.b))
    rest = times(system.q, right)
    rest_scores = minus(right, times(system.s, rest))
    left = minus(zy, times(products.b, rest))
    modes, mode_scores = (
        per_level(system.k, products.member, left),
        per_level(system.e, products.member, left),
    )
    coefficients, scores = np.zeros(first + m), np.zeros(first + m)
    for i in range(first):
        coefficients[i], scores[i] = modes[i], mode_scores[i]
    for i in range(m):
        coefficients[first + i], scores[first + i] = rest[i], rest_scores[i]
    return Solution(coefficients, scores, yy - dot(zy, shrunk) - dot(right, rest))


@inner
def influence(products: Products, system: Factorisation, n_fixed: int, out: np.ndarray) -> None:
    """Write the (fixed effect, column of D) matrix W for which the GLS estimate is W D' y."""
    first, m = products.b.shape
    for j in range(n_fixed):
        rest = system.q[m - n_fixed + j]
        modes = per_level(system.k, products.member, times(products.b, rest))
        for i in range(first):
            out[j, i] = -modes[i]
        for i in range(m):
            out[j, first + i] = rest[i]


@kernel
def influences(layout: Layout, products: Products, roots: np.ndarray) -> np.ndarray:
    """`influence` for each feature's roots."""
    out = np.zeros((roots.shape[0], layout.n_fixed, layout.start[-1] + layout.n_fixed))
    for i in range(roots.shape[0]):
        influence(products, factorise(layout, products, roots[i]), layout.n_fixed, out[i])
    return out
