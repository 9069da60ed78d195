"""Derivatives of the (RE)ML criterion with respect to the covariance matrices, in `system`'s notation.

A direction i changes the G of factor `owner[i]` by `delta[i]`, and so V by Vi. P is V^-1 less its part in the
span of X, so that P y is the conditional residual. For ML the traces take V^-1 in place of P.
"""

import numpy as np

from xlmm._kernels.compile import inlined, inner
from xlmm._kernels.dense import combine_rows, dot, invert_small, stacked_corner, stacked_product, times
from xlmm._kernels.system import Factorisation, Layout, Products, band_left, bands, per_level, weighted_gram


@inner
def fixed_covariance(q: np.ndarray, n_fixed: int) -> np.ndarray:
    """(X' V^-1 X)^-1, as a stack of one."""
    first = q.shape[0] - n_fixed
    out = np.zeros((1, n_fixed, n_fixed))
    for i in range(n_fixed):
        for j in range(n_fixed):
            out[0, i, j] = q[first + i, first + j]
    return out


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
def _trace_of_product(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for c in range(a.shape[0]):
        for i in range(a.shape[1]):
            for j in range(a.shape[1]):
                total += a[c, i, j] * b[c, j, i]
    return total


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


@inner
def traces(
    layout: Layout,
    products: Products,
    system: Factorisation,
    owner: np.ndarray,
    delta: np.ndarray,
    reml: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Per factor the sum over levels of Z' P Z, and the lower triangle of tr(P Vi P Vj). `owner` ascends."""
    n_factors, n, m, skip = layout.levels.shape[0], owner.shape[0], system.s.shape[0], layout.start[1]
    q = system.q if reml else without_fixed(system.q, layout.n_fixed)
    first, second = np.zeros((n_factors, delta.shape[1], delta.shape[1])), np.zeros((n, n))
    _first_factor_traces(products, system, q, owner, delta, first, second)
    passed = projected = q
    if n_factors > 1:
        passed = np.dot(q, system.s)  # becomes I - Q S, so that P R = V0^-1 R passed
        for i in range(m):
            for j in range(m):
                passed[i, j] = (i == j) - passed[i, j]
        projected = np.dot(system.s, passed)  # R' P R
    for f in range(1, n_factors):
        for column in range(layout.start[f] - skip, layout.start[f + 1] - skip, layout.width[f]):
            for a in range(layout.width[f]):
                for b in range(layout.width[f]):
                    first[f, a, b] += projected[column + a, column + b]
    terms = []
    for i in range(n):
        if owner[i] == 0:
            gram = _direction_gram(products, system, delta, i)
            terms.append(np.dot(q, gram))
            if n_factors > 1:
                _cross_traces(layout, passed, np.dot(gram, passed), owner, delta, i, second)
        else:
            terms.append(band_left(_direction_band(layout, owner[i], delta[i]), projected))
        for j in range(i + 1):
            if (owner[i] == 0) == (owner[j] == 0):
                second[i, j] += _trace_of_product(terms[i].reshape(1, m, m), terms[j].reshape(1, m, m))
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


@inner
def directed(layout: Layout, f: int, delta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A vector over D's columns: `delta` times each level's part of x in factor f, and zero elsewhere."""
    out, width = np.zeros(x.shape[0]), layout.width[f]
    for a in range(width):
        for b in range(width):
            for column in range(layout.start[f], layout.start[f + 1], width):
                out[column + a] += delta[a, b] * x[column + b]
    return out


@inner
def _weighted(products: Products, system: Factorisation, x: np.ndarray, first_factor: bool) -> np.ndarray:
    """D' V0^-1 D x, for an x that is zero either outside factor 0 or, if not `first_factor`, inside it."""
    skip, m = products.b.shape
    out = np.zeros(skip + m)
    if first_factor:
        count, width = products.a.shape[0], products.a.shape[1]
        e_t = stacked_corner(system.e, np.int64(0), count, width, np.bool_(True))
        passed = per_level(e_t, products.member, x)
        top, rest = per_level(products.a, products.member, passed), combine_rows(passed, products.b)
    else:
        top, rest = (
            per_level(system.e, products.member, times(products.b, x[skip:])),
            times(system.s, x[skip:]),
        )
    for i in range(skip):
        out[i] = top[i]
    for i in range(m):
        out[skip + i] = rest[i]
    return out


@inner
def quadratics(
    layout: Layout, products: Products, system: Factorisation, owner: np.ndarray, delta: np.ndarray,
    scores: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The lower triangle of y' P Vi P Vj P y."""
    n, skip = owner.shape[0], layout.start[1]
    out, weighted = np.zeros((n, n)), []
    for i in range(n):
        x = directed(layout, owner[i], delta[i], scores)
        weighted.append(_weighted(products, system, x, owner[i] == 0))
        solved = times(system.q, weighted[i][skip:])
        for j in range(i + 1):
            out[i, j] = dot(x, weighted[j]) - dot(solved, weighted[j][skip:])
    return out


@inner
def covariance_derivatives(
    layout: Layout, products: Products, system: Factorisation, owner: np.ndarray, delta: np.ndarray
) -> np.ndarray:
    """The derivative of (X' V^-1 X)^-1 in each direction."""
    (skip, m), p = products.b.shape, layout.n_fixed
    reach = []  # the columns of D' V^-1 X (X' V^-1 X)^-1
    for a in range(p):
        x = np.zeros(skip + m)
        for j in range(m):
            x[skip + j] = system.q[m - p + a, j]
        reach.append(_weighted(products, system, x, np.bool_(False)))
    out = np.zeros((owner.shape[0], p, p))
    for i in range(owner.shape[0]):
        for a in range(p):
            x = directed(layout, owner[i], delta[i], reach[a])
            for b in range(a + 1):
                out[i, a, b] = out[i, b, a] = dot(x, reach[b])
    return out
