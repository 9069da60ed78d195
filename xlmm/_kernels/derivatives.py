"""The derivatives of the (RE)ML criterion that depend on the outcome, in the notation of `traces`.

P y is the conditional residual, and r = D' P y are its scores. Parameter i changes G by `delta[i]`, so Vi P y = D xi,
where xi is `delta[i]` times each level's part of r: what the change would add to the modes if r stayed as it is.
"""

import numpy as np

from xlmm._kernels.compile import routine
from xlmm._kernels.dense import NO, YES, ZERO, add_product, add_row, combined, product
from xlmm._kernels.system import Factorisation, Layout, Products, fixed_covariance, gram_times, influence, solve


@routine
def add_directed(layout: Layout, f: int, matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """In each row, add the matrix times each level's part of x in factor f to `out`."""
    width, first = np.uintp(layout.width[f]), np.uintp(layout.start[f])
    for a in range(width):
        for b in range(width):
            weight = matrix[a, b]
            for row in range(x.shape[0] if weight != 0.0 else 0):
                for g in range(np.uintp(layout.levels[f])):
                    out[row, first + g * width + a] += weight * x[row, first + g * width + b]


@routine
def directed(layout: Layout, delta: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The rows xi, for one row of scores."""
    out = np.zeros((delta.shape[0], scores.shape[1]))
    for i in range(delta.shape[0]):
        add_directed(layout, layout.parameters[i, 0], delta[i], scores, out[i : i + 1])
    return out


@routine
def _times_change(layout: Layout, delta: np.ndarray, step: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each level's part of each row of x, times the change in its factor's G that is `step` times `delta`."""
    size, out = delta.shape[1], np.zeros(x.shape)
    change = np.zeros((layout.levels.shape[0], size, size))
    for i in range(step.shape[0]):
        for a in range(size):
            add_row(change[layout.parameters[i, 0]], a, step[i], delta[i], a)
    for f in range(change.shape[0]):
        add_directed(layout, f, change[f], x, out)
    return out


@routine
def third_forms(layout: Layout, delta: np.ndarray, step: np.ndarray, z: np.ndarray) -> np.ndarray:
    """How much y' P Vi P Vj P y falls, to first order, if G grows by `step` times `delta`. z has the rows D' P D xi."""
    across = np.zeros((1, z.shape[1]))
    for i in range(step.shape[0]):
        add_row(across, ZERO, step[i], z, i)
    across, out = directed(layout, delta, across), product(_times_change(layout, delta, step, z), z, YES)
    add_product(out, ZERO, 1.0, across, ZERO, z, YES)
    add_product(out, ZERO, 1.0, z, ZERO, across, YES)
    return out


@routine
def shifted_covariance(
    layout: Layout, products: Products, system: Factorisation, delta: np.ndarray, step: np.ndarray, second_order: bool
) -> tuple[np.ndarray, np.ndarray]:
    """C = (X' V^-1 X)^-1 once G has grown by `step` times `delta`, and its derivative along each `delta` (rows)."""
    (first, m), p = products.b.shape, layout.n_fixed
    rows = np.zeros((p, first + m))  # of -C X' V^-1 D
    influence(products, system, system.e, p, rows)
    rest = product(system.q[m - p :], system.s, NO)
    for a in range(p):
        for j in range(m):
            rows[a, first + j] = -rest[a, j]
    changed, covariance = _times_change(layout, delta, step, rows), fixed_covariance(system.q, p)
    if second_order:
        rows = combined(1.0, rows, -1.0, solve(products, system, gram_times(products, changed))[1])
    add_product(covariance, ZERO, 1.0, changed, ZERO, rows, YES)
    slopes = np.zeros((delta.shape[0], p * p))
    for i in range(delta.shape[0]):
        changed = np.zeros(rows.shape)
        add_directed(layout, layout.parameters[i, 0], delta[i], rows, changed)
        slope = product(changed, rows, YES)
        for a in range(p):
            for b in range(p):
                slopes[i, a * p + b] = slope[a, b]
    return covariance, slopes
