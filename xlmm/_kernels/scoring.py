"""Fisher's scoring on covariance matrices that may be singular, in the notation of `newton`.

It takes G to be linear in its parameters, as V is, and so solves a balanced design in one step, from anywhere and
whatever the rank of the answer. A step is a symmetric matrix H per factor, which adds axes H axes' to G.
"""

import numpy as np

from xlmm._kernels.compile import routine
from xlmm._kernels.dense import NO, YES, combine_rows, dot, eigen, stacked_product, times
from xlmm._kernels.newton import FLAT, Directions, decompose
from xlmm._kernels.system import Layout

_MAX_PROJECTIONS = 20
_SETTLED = 1e-5


@routine
def scoring_step(
    layout: Layout, directions: Directions, expected: np.ndarray, information: np.ndarray, observed: np.ndarray,
    df: float,
) -> tuple[np.ndarray, float]:  # fmt: skip
    """Each factor's G after one step, and the largest entry of H.

    `expected` is tr(P Vi), `information` is tr(P Vi P Vj), and `observed` is y' P Vi P y / y' P y.
    """
    parameters, reliability, count = layout.parameters, directions.reliability, expected.shape[0]
    unit, mean, excess, fisher = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros((count, count))
    for i in range(count):  # to the entries of H, each times the root of how often H has it
        f, a, b = parameters[i, 0], parameters[i, 1], parameters[i, 2]
        unit[i] = (0.5 if a == b else np.sqrt(0.5)) / reliability[f, b]
        mean[i], excess[i] = unit[i] * expected[i] / df, unit[i] * (df * observed[i] - expected[i])
        for j in range(i + 1):
            fisher[i, j] = fisher[j, i] = unit[i] * unit[j] * information[i, j] - df * mean[i] * mean[j]
    values, vectors = eigen(fisher)
    lengths = times(vectors, excess)
    for k in range(count):
        lengths[k] = lengths[k] / values[k] if values[k] > FLAT else 0.0
    step = combine_rows(lengths, vectors)
    residual = 1.0 - dot(step, mean)  # the new residual variance over the old
    for i in range(count):
        step[i] /= residual if residual > 1e-6 else 0.01
    root, largest = _constrain(layout, reliability, fisher, mean, excess, step), 0.0
    for i in range(count):
        if abs(step[i]) > largest:
            largest = abs(step[i])
    root = stacked_product(directions.axes, root, root.shape[1], NO, NO)
    return stacked_product(root, root, root.shape[1], NO, YES), largest


@routine
def _constrain(
    layout: Layout, reliability: np.ndarray, fisher: np.ndarray, mean: np.ndarray, excess: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Turn the free step into the best one that leaves G valid, by projected gradients. Returns `_project`'s root."""
    count, rates = step.shape[0], np.zeros(reliability.shape[0])
    for i in range(count):  # Gershgorin's bound on each factor's curvature
        total, f = FLAT, layout.parameters[i, 0]
        for j in range(count):
            total += abs(fisher[i, j])
        if total > rates[f]:
            rates[f] = total
    root, clipped = _project(layout, reliability, step)
    for _ in range(_MAX_PROJECTIONS * clipped):
        change, growth = times(fisher, step), 1.0 + dot(step, mean)
        for i in range(count):
            change[i], step[i] = step[i], step[i] + (growth * excess[i] - change[i]) / rates[layout.parameters[i, 0]]
        root, clipped = _project(layout, reliability, step)
        for i in range(count):
            change[i] -= step[i]
        if dot(change, change) < _SETTLED * _SETTLED:
            break
    return root


@routine
def _project(layout: Layout, reliability: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, bool]:
    """Replace the step by the nearest valid one. Returns a root of diag(reliability^2) + H, and whether it changed."""
    parameters, size, clipped = layout.parameters, reliability.shape[1], False
    matrices = np.zeros((reliability.shape[0], size, size))
    for i in range(step.shape[0]):
        f, a, b = parameters[i, 0], parameters[i, 1], parameters[i, 2]
        matrices[f, a, b] = step[i] + reliability[f, a] * reliability[f, a] if a == b else np.sqrt(0.5) * step[i]
    values, root = decompose(layout.blocks, matrices)
    for f in range(root.shape[0]):
        for a in range(size):
            clipped |= values[f, a] < 0.0
            for r in range(size):
                root[f, r, a] *= np.sqrt(values[f, a]) if values[f, a] > 0.0 else 0.0
    matrices = stacked_product(root, root, size, NO, YES)
    for i in range(step.shape[0]):
        f, a, b = parameters[i, 0], parameters[i, 1], parameters[i, 2]
        entry = matrices[f, a, b]
        step[i] = entry - reliability[f, a] * reliability[f, a] if a == b else np.sqrt(2.0) * entry
    return root, clipped
