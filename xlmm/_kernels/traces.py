"""The derivatives of the log determinant, which do not depend on the outcome, in `system`'s and `newton`'s notation.

Parameter i changes V by Vi, and P is V^-1 less its part in the span of X. For ML, pass the factorisation
`without_fixed`, which puts V^-1 in the place of P. All is taken from W = L' Z' P Z L, whose block for levels g and h is

    L' E A L - L' E B Q B' E' L    within a level of factor 0
    -L' E Bg Q Bh' E' L            between its levels
    I - N                          among the other factors.

In these terms parameter (f, a, b) picks entries (a, b) and (b, a) of each level of factor f, over reliability[f, a].
"""

import numpy as np

from xlmm._kernels.compile import routine, vectorised
from xlmm._kernels.dense import (
    NO,
    ONE,
    YES,
    ZERO,
    add_row,
    combined,
    mirror,
    quick_product,
    row_products,
    stacked_product,
    times,
    transposed,
)
from xlmm._kernels.newton import NULL, Directions
from xlmm._kernels.stop import stopped
from xlmm._kernels.system import Factorisation, Layout, Products, gram, sandwich

_SINGLE_SIZE = 64  # below this float32 saves nothing
_SINGLE_INFLATION = 100.0


@routine
def single_suffices(system: Factorisation) -> bool:
    """Whether float32 will do for the products with Q and N.

    They make up about one level's share of each trace, and their error grows with the variance inflation factors.
    """
    for i in range(system.q.shape[0]):
        if not system.s[i, i] * system.q[i, i] < _SINGLE_INFLATION:
            return False
    return system.q.shape[0] > _SINGLE_SIZE


@routine
def _class_sums(products: Products, q: np.ndarray, single: bool) -> np.ndarray:
    """The sum of B Q B' over the levels of each class."""
    out, width, at = np.zeros(products.a.shape), products.a.shape[1], np.uintp(0)
    if products.outer.shape[0]:
        triangle = np.empty(products.outer.shape[1])
        for i in range(q.shape[0]):
            for j in range(i):
                triangle[at] = 2.0 * q[i, j]
                at += np.uintp(1)
            triangle[at] = q[i, i]
            at += np.uintp(1)
        sums = times(products.outer, triangle)
        for c in range(out.shape[0]):  # type: ignore[misc]
            for i in range(width):
                for j in range(width):
                    out[c, i, j] = sums[(c * width + i) * width + j]
        return out
    b, bq = products.b, quick_product(products.b, q, single)
    for g in range(products.member.shape[0]):
        c = products.member[g]
        for i in range(width):
            for j in range(i + 1):
                out[c, i, j] = out[c, j, i] = out[c, i, j] + row_products(bq, g * width + i, b, g * width + j, ONE, ONE)
    return out


@routine
def _first_factor(
    layout: Layout, products: Products, system: Factorisation, directions: Directions, single: bool,
    expected: np.ndarray, information: np.ndarray, guess: np.ndarray,
) -> None:  # fmt: skip
    """The terms of `traces` that lie within single levels of factor 0."""
    parameters, width, root, sizes = layout.parameters, layout.width[0], directions.roots[:1], products.sizes
    le = stacked_product(root, system.e, width, YES, NO)
    alone = stacked_product(le, stacked_product(products.a, root, width, NO, NO), width, NO, NO)  # L' E A L
    sums = _class_sums(products, system.q, single)
    lost = stacked_product(le, stacked_product(sums, le, width, NO, YES), width, NO, NO)  # summed over each class
    for i in range(parameters.shape[0]):
        if parameters[i, 0]:
            break
        a, b = parameters[i, 1], parameters[i, 2]
        unit = 2.0 / directions.reliability[0, a]
        for k in range(sizes.shape[0]):
            expected[i] += unit * (sizes[k] * alone[k, a, b] - lost[k, a, b])
        for j in range(i + 1):
            c, d, square, mixed = parameters[j, 1], parameters[j, 2], 0.0, 0.0
            for k in range(sizes.shape[0]):
                ac, bd, ad, bc = alone[k, a, c], alone[k, b, d], alone[k, a, d], alone[k, b, c]
                square += sizes[k] * (ac * bd + ad * bc)
                mixed += ac * lost[k, b, d] + bd * lost[k, a, c] + ad * lost[k, b, c] + bc * lost[k, a, d]
            information[i, j] = unit * (square - mixed) / directions.reliability[0, c]
            guess[i, j] = unit * (square - 0.5 * mixed) / directions.reliability[0, c]


@vectorised
def _pair_trace(w: np.ndarray, layout: Layout, i: int, j: int) -> float:
    """The sum of W[a, c] W[b, d] + W[a, d] W[b, c] over all pairs of levels, for (f, a, b) and (e, c, d)."""
    f, e, total = layout.parameters[i, 0], layout.parameters[j, 0], 0.0
    row, column, step = layout.start[f] - layout.start[1], layout.start[e] - layout.start[1], np.uintp(layout.width[e])
    c, d = np.uintp(column + layout.parameters[j, 1]), np.uintp(column + layout.parameters[j, 2])
    for _ in range(layout.levels[f]):
        a, b = np.uintp(row + layout.parameters[i, 1]), np.uintp(row + layout.parameters[i, 2])
        for h in range(np.uintp(layout.levels[e])):
            total += w[a, c + h * step] * w[b, d + h * step] + w[a, d + h * step] * w[b, c + h * step]
        row += layout.width[f]
    return total


@routine
def traces(
    layout: Layout, products: Products, system: Factorisation, directions: Directions, single: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """tr(P Vi), and two lower triangles: tr(P Vi P Vj) less what `add_couplings` adds, and a guess at the whole.

    The guess is close where factors are crossed, for then the couplings are weak.
    """
    parameters, count, m = layout.parameters, layout.parameters.shape[0], system.n.shape[0]
    expected, information, guess = np.zeros(count), np.zeros((count, count)), np.zeros((count, count))
    _first_factor(layout, products, system, directions, single, expected, information, guess)
    w = combined(-1.0, system.n, 0.0, system.n)
    for i in range(m - layout.n_fixed):
        # I - N equals N T' S T, which keeps its digits where a variance is near zero and N near 1.
        w[i, i] = 1.0 + w[i, i] if w[i, i] > -0.9 else row_products(system.n, i, system.scaled, i, ONE, ONE)
    for i in range(count):
        f, a, b = parameters[i, 0], parameters[i, 1], parameters[i, 2]
        unit = 2.0 / directions.reliability[f, a]
        for g in range(layout.levels[f] if f else 0):
            first = layout.start[f] - layout.start[1] + g * layout.width[f]
            expected[i] += unit * w[first + a, first + b]
        for j in range(i + 1):
            if parameters[j, 0]:
                scale = unit / directions.reliability[parameters[j, 0], parameters[j, 1]]
                information[i, j] = guess[i, j] = scale * _pair_trace(w, layout, i, j)
    return expected, information, guess


@routine
def add_couplings(
    layout: Layout, products: Products, system: Factorisation, directions: Directions, single: bool,
    information: np.ndarray, stop: np.ndarray,
) -> None:  # fmt: skip
    """Complete tr(P Vi P Vj), by the terms that join a level of factor 0 to other levels, and mirror it."""
    parameters, reliability, m = layout.parameters, directions.reliability, system.n.shape[0]
    count = 0
    for i in range(parameters.shape[0]):
        count += parameters[i, 0] == 0
    axes_e, terms = stacked_product(directions.axes[:1], system.e, layout.width[0], YES, NO), np.zeros((count * m, m))
    for i in range(count):
        a, b = parameters[i, 1], parameters[i, 2]
        if reliability[0, b] < NULL or stopped(stop):  # at a zero column of the root, Vi is zero
            continue
        # N T' R' V0^-1 Vi V0^-1 R T, over twice the reliability
        scaled = sandwich(layout, directions.roots, gram(products, axes_e, a, b, ONE, single), YES)
        term = quick_product(system.n, scaled, single)
        flipped, unit = transposed(term), 4.0 * reliability[0, b]
        for row in range(m):
            add_row(terms, i * m + row, unit, term, row)
        for j in range(i + 1):
            information[i, j] += reliability[0, b] * row_products(terms, j * m, flipped, ZERO, ONE, m)
        for j in range(count, parameters.shape[0]):
            f, c, d = parameters[j, 0], parameters[j, 1], parameters[j, 2]
            first = layout.start[f] - layout.start[1]
            total = row_products(term, first + c, system.n, first + d, layout.width[f], layout.levels[f])
            information[j, i] = unit * total / reliability[f, c]
    mirror(information)
