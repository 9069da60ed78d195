"""The derivatives of the log determinant, which do not depend on the outcome, in the notation of `derivatives`."""

import numpy as np

from xlmm._kernels.compile import inlined, inner
from xlmm._kernels.dense import combine_rows, dot, invert_small, stacked_corner, stacked_product, times, transposed
from xlmm._kernels.derivatives import fixed_covariance
from xlmm._kernels.newton import covariances
from xlmm._kernels.system import Factorisation, Layout, Products, band_left, band_right, bands, weighted_gram

_MAGNIFICATION = 1e4  # the most by which the use of G^-1 may magnify rounding error


@inner
def without_fixed(q: np.ndarray, n_fixed: int) -> np.ndarray:
    """Q for the same model with no X."""
    m = q.shape[0]
    precision = fixed_covariance(q, n_fixed)
    invert_small(precision, np.int64(0))
    out = q.copy()
    for a in range(n_fixed):
        solved = combine_rows(precision[0, a], q[m - n_fixed :])
        for i in range(m):
            weight = q[m - n_fixed + a, i]
            for j in range(m):
                out[i, j] -= weight * solved[j]
    return out


@inlined
def _class_sums(products: Products, q: np.ndarray) -> np.ndarray:
    """The sum of B Q B' over the levels of each class."""
    count, width = products.a.shape[0], products.a.shape[1]
    if products.outer.shape[0]:
        return times(products.outer, q.reshape(q.size)).reshape(count, width, width)
    out, bq = np.zeros((count, width, width)), np.dot(products.b, q)
    for g in range(products.member.shape[0]):
        for i in range(width):
            for j in range(width):
                out[products.member[g], i, j] += dot(bq[g * width + i], products.b[g * width + j])
    return out


@inner
def level_sums(layout: Layout, f: int, skip: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Add the diagonal blocks of a' b that belong to factor f to `out`; a and b lack D's first `skip` columns."""
    width, first = layout.width[f], layout.start[f] - skip
    for i in range(width):
        for j in range(width):
            total = 0.0
            left, right, step = np.uintp(first + i), np.uintp(first + j), np.uintp(width)
            for row in range(a.shape[0]):
                for g in range(np.uintp(layout.levels[f])):
                    total += a[row, left + g * step] * b[row, right + g * step]
            out[i, j] += total


@inlined
def _first_factor_traces(
    products: Products, system: Factorisation, q: np.ndarray, owner: np.ndarray, delta: np.ndarray,
    first: np.ndarray, second: np.ndarray,
) -> None:  # fmt: skip
    """The parts of `traces` that involve single levels of factor 0 and no pairs of them."""
    count, width = products.a.shape[0], products.a.shape[1]
    one, no = np.int64(1), np.bool_(False)
    own = stacked_product(system.e, products.a)
    e_t = stacked_corner(system.e, np.int64(0), count, width, np.bool_(True))
    shared = stacked_product(system.e, stacked_product(_class_sums(products, q), e_t))
    for c in range(count):
        for i in range(width):
            for j in range(width):
                first[0, i, j] += products.sizes[c] * own[c, i, j] - shared[c, i, j]
                shared[c, i, j] = products.sizes[c] * own[c, i, j] - 2.0 * shared[c, i, j]
    for i in range(owner.shape[0]):
        if owner[i] == 0:
            direction = stacked_corner(delta, i, one, width, no)
            around = stacked_product(stacked_product(shared, direction), own)
            for j in range(i + 1):
                for c in range(count):
                    for a in range(width):
                        for b in range(width):
                            second[i, j] += around[c, a, b] * delta[j, b, a]


@inlined
def _precisions(layout: Layout, system: Factorisation, roots: np.ndarray) -> tuple[np.ndarray, bool]:
    """G^-1 for each factor after the first, and whether all are far enough from singular to be relied on."""
    out, safe, skip = covariances(roots), True, layout.start[1]
    for f in range(1, out.shape[0]):
        variance = precision = information = 0.0
        for a in range(layout.width[f], out.shape[1]):
            out[f, a, a] = 1.0
        for a in range(layout.width[f]):
            variance += out[f, a, a]
        definite = np.isfinite(invert_small(out, f))
        for a in range(layout.width[f]):
            precision += out[f, a, a]
        for column in range(layout.start[f] - skip, layout.start[f + 1] - skip):
            information += system.s[column, column] / (layout.start[f + 1] - layout.start[f])
        magnified = variance * precision * precision * (variance + 1.0 / abs(information))
        safe = safe and definite and magnified < _MAGNIFICATION
    return out, safe


@inner
def _from_identity(a: np.ndarray) -> np.ndarray:
    """I - a."""
    out = np.empty(a.shape)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = -a[i, j]
        out[i, i] += 1.0
    return out


@inner
def traces(
    layout: Layout, products: Products, system: Factorisation, roots: np.ndarray, owner: np.ndarray,
    delta: np.ndarray, reml: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Per factor the sum over levels of Z' P Z, and the lower triangle of tr(P Vi P Vj). `owner` ascends.

    `passed` is I - Q S, so that P R = V0^-1 R passed, and `projected` is R' P R = S passed. Only the parts that
    belong to Z are used. There they also equal Q G^-1 and G^-1 (I - passed), which need no dense product.
    """
    n_factors, n, skip = layout.levels.shape[0], owner.shape[0], layout.start[1]
    q = system.q if reml else without_fixed(system.q, layout.n_fixed)
    first, second = np.zeros((n_factors, delta.shape[1], delta.shape[1])), np.zeros((n, n))
    _first_factor_traces(products, system, q, owner, delta, first, second)
    precisions, invertible = _precisions(layout, system, roots)
    inverse, passed, projected = bands(layout, precisions, np.bool_(False), 0.0), q, q
    if n_factors > 1:
        passed = band_right(q, inverse) if invertible else _from_identity(np.dot(q, system.s))
        projected = band_left(inverse, _from_identity(passed)) if invertible else np.dot(system.s, passed)
    for f in range(1, n_factors):
        for column in range(layout.start[f] - skip, layout.start[f + 1] - skip, layout.width[f]):
            for a in range(layout.width[f]):
                for b in range(layout.width[f]):
                    first[f, a, b] += projected[column + a, column + b]
    terms = []
    for i in range(n):
        if owner[i] == 0:
            gram = _direction_gram(products, system, delta, i)
            term = np.dot(gram, q)
            flipped = transposed(term)
            if n_factors > 1:
                right = band_right(term, inverse) if invertible else np.dot(gram, passed)
                _cross_traces(layout, passed, right, owner, delta, i, second)
        else:
            band = _direction_band(layout, owner[i], delta[i])
            term, flipped = band_left(band, projected), band_right(projected, band)
        terms.append(term.reshape(term.size))
        for j in range(i + 1):
            if (owner[i] == 0) == (owner[j] == 0):
                second[i, j] += dot(terms[j], flipped.reshape(flipped.size))
    return first, second


@inlined
def _direction_gram(products: Products, system: Factorisation, delta: np.ndarray, i: int) -> np.ndarray:
    """R' V0^-1 Vi V0^-1 R, for a direction of factor 0."""
    count, width = products.a.shape[0], products.a.shape[1]
    e_t = stacked_corner(system.e, np.int64(0), count, width, np.bool_(True))
    direction = stacked_corner(delta, i, np.int64(1), width, np.bool_(False))
    return weighted_gram(products, stacked_product(e_t, stacked_product(direction, system.e)))


@inlined
def _direction_band(layout: Layout, f: int, delta: np.ndarray) -> np.ndarray:
    matrices = np.zeros((layout.levels.shape[0], delta.shape[0], delta.shape[0]))
    for a in range(delta.shape[0]):
        for b in range(delta.shape[0]):
            matrices[f, a, b] = delta[a, b]
    return bands(layout, matrices, np.bool_(False), 0.0)


@inlined
def _cross_traces(
    layout: Layout, left: np.ndarray, right: np.ndarray, owner: np.ndarray, delta: np.ndarray, i: int,
    second: np.ndarray,
) -> None:  # fmt: skip
    """tr(P Vi P Vj) between direction i of factor 0 and the other factors', given R' P Vi P R = left' right."""
    size = delta.shape[1]
    for f in range(1, layout.levels.shape[0]):
        sums = np.zeros((size, size))
        level_sums(layout, f, layout.start[1], left, right, sums)
        for j in range(owner.shape[0]):
            if owner[j] == f:
                second[j, i] = dot(sums.reshape(sums.size), delta[j].reshape(sums.size))
