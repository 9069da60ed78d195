"""Derivatives of the (RE)ML criterion with respect to the covariance matrices, in `system`'s notation.

A direction i changes the G of factor `owner[i]` by `delta[i]`, and so V by Vi. P is V^-1 less its part in the
span of X, so that P y is the conditional residual. For ML the traces take V^-1 in place of P.
"""

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import inlined, inner
from xlmm._kernels.dense import combine_rows, dot, minus, stacked_corner, times
from xlmm._kernels.system import Factorisation, Layout, Products, per_level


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


class Pulls(NamedTuple):
    """A row per direction: x = dG Z' P y over D's columns, so that Vi P y = D x, and D' V0^-1 D x."""

    direct: np.ndarray
    weighted: np.ndarray


@inner
def quadratics(
    layout: Layout, products: Products, system: Factorisation, owner: np.ndarray, delta: np.ndarray,
    scores: np.ndarray,
) -> tuple[np.ndarray, Pulls]:  # fmt: skip
    """The lower triangle of y' P Vi P Vj P y, and the vectors that it is made of."""
    n, skip = owner.shape[0], layout.start[1]
    out, pulls = np.zeros((n, n)), Pulls(np.zeros((n, scores.shape[0])), np.zeros((n, scores.shape[0])))
    for i in range(n):
        x = directed(layout, owner[i], delta[i], scores)
        weighted = _weighted(products, system, x, owner[i] == 0)
        for j in range(x.shape[0]):
            pulls.direct[i, j], pulls.weighted[i, j] = x[j], weighted[j]
        solved = times(system.q, weighted[skip:])
        for j in range(i + 1):
            out[i, j] = dot(x, pulls.weighted[j]) - dot(solved, pulls.weighted[j][skip:])
    return out, pulls


@inlined
def coefficient_change(
    layout: Layout, products: Products, system: Factorisation, covariance: np.ndarray, pulls: Pulls, step: np.ndarray
) -> np.ndarray:
    """How a step moves the coefficients of D, to first order: by its x, less the fit of the outcome D x."""
    skip, weighted = layout.start[1], combine_rows(step, pulls.weighted)
    rest = times(system.q, weighted[skip:])
    left = minus(weighted[:skip], per_level(system.e, products.member, times(products.b, rest)))
    modes, out = directed(layout, np.int64(0), covariance[0], left), combine_rows(step, pulls.direct)
    for j in range(out.shape[0]):
        out[j] -= modes[j] if j < skip else rest[j - skip]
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
