"""Newton steps on covariance matrices that may be singular.

Each step works in the eigenbasis of the current estimate: a block of G is L L' with L = U (diag(s) + a lower
triangle), the triangle's entries being the parameters. Unlike a fixed Cholesky factor this stays well conditioned
on the boundary, which is then an ordinary minimum and needs no constraints. Row a of the triangle is in units of
sqrt(s[a]^2 + noise), where noise is the variance of a level's mean, so that a step of length 1 is large for any design.
"""

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import routine
from xlmm._kernels.dense import NO, YES, combine_rows, eigen, stacked_product, times
from xlmm._kernels.system import Layout

FLAT = 1e-6  # curvature below this marks a direction that the data do not determine
_SADDLE = 1e-3  # leaving a saddle flatter than this would gain under 1e-6 in deviance
_NEGLIGIBLE = 1e-7  # a variance below this share of the noise is zero
# A zero variance is kept as this share of the noise. That changes no sum, but the root can be divided by.
_FLOOR = 1e-20
NULL = 1e-9  # so a `reliability` below this marks a variance of zero


class Directions(NamedTuple):
    """A G for each factor, and the parameters around it: (f, a, b) adds axis a to column b of factor f's root."""

    roots: np.ndarray  # (factor, effect, column): U diag(s)
    axes: np.ndarray  # the same shape: U diag(sqrt(s^2 + noise))
    reliability: np.ndarray  # (factor, column): s / sqrt(s^2 + noise), the ratio of the two
    delta: np.ndarray  # (parameter, effect, effect): the derivative of G
    singular: bool


@routine
def covariances(roots: np.ndarray) -> np.ndarray:
    """G for each factor."""
    out = stacked_product(roots, roots, roots.shape[1], NO, YES)
    for f in range(out.shape[0]):
        for a in range(out.shape[1]):
            for b in range(out.shape[1]):
                out[f, a, b] *= abs(out[f, a, b]) > 10.0 * _FLOOR
    return out


@routine
def decompose(blocks: np.ndarray, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors (columns) of each of the `blocks` of a matrix per factor, from lower triangles."""
    values, vectors = np.zeros((matrices.shape[0], matrices.shape[1])), np.zeros(matrices.shape)
    for block in range(blocks.shape[0]):
        f, first, width = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        if width == 1:
            values[f, first], vectors[f, first, first] = matrices[f, first, first], 1.0
            continue
        part = np.zeros((width, width))
        for a in range(width):
            for b in range(a + 1):
                part[a, b] = matrices[f, first + a, first + b]
        found, rows = eigen(part)
        for a in range(width):
            values[f, first + a] = found[a]
            for b in range(width):
                vectors[f, first + b, first + a] = rows[a, b]
    return values, vectors


@routine
def parametrise(layout: Layout, covariance: np.ndarray, n: float) -> Directions:
    """The nearest valid covariances, and the parameters around them, for `n` trials."""
    reliability, axes = decompose(layout.blocks, covariance)
    size, singular = covariance.shape[1], False
    roots, delta = np.zeros(covariance.shape), np.zeros((layout.parameters.shape[0], size, size))
    for i in range(delta.shape[0]):
        f, a, b = layout.parameters[i, 0], layout.parameters[i, 1], layout.parameters[i, 2]
        if a == b:
            noise, variance = layout.levels[f] / n, reliability[f, a]
            if not variance > _NEGLIGIBLE * noise:
                variance = _FLOOR * noise
            singular |= variance < 1e-8  # lme4's threshold
            reliability[f, a] = np.sqrt(variance / (variance + noise))
            for r in range(size):
                axes[f, r, a] *= np.sqrt(variance + noise)
                roots[f, r, a] = reliability[f, a] * axes[f, r, a]
    for i in range(delta.shape[0]):
        f, a, b = layout.parameters[i, 0], layout.parameters[i, 1], layout.parameters[i, 2]
        for r in range(size):
            for c in range(size):
                delta[i, r, c] = axes[f, r, a] * roots[f, c, b] + roots[f, r, b] * axes[f, c, a]
    return Directions(roots, axes, reliability, delta, singular)


@routine
def add_curvature(parameters: np.ndarray, reliability: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> None:
    """Add to a Hessian's lower triangle what comes from G's being quadratic in the parameters."""
    for i in range(parameters.shape[0]):
        f, b = parameters[i, 0], parameters[i, 2]
        for j in range(i + 1):
            if parameters[j, 0] == f and parameters[j, 2] == b:
                c = parameters[j, 1]
                hessian[i, j] += gradient[i - b + c] / reliability[f, c]


@routine
def newton_step(gradient: np.ndarray, values: np.ndarray, vectors: np.ndarray, levels: int) -> tuple[np.ndarray, float]:
    """A descent step from the Hessian's eigensystem, and twice the gain in deviance that it should bring."""
    lengths, gain = times(vectors, gradient), 0.0
    for k in range(lengths.shape[0]):
        curvature = abs(values[k]) if abs(values[k]) > FLAT else FLAT
        length = abs(lengths[k]) / curvature
        # Near a zero variance the deviance is quartic, with a leading coefficient of about `levels`.
        if values[k] < -_SADDLE and 2.0 * levels * length * length < curvature:
            length = np.sqrt(curvature / (2.0 * levels))
        gain += curvature * length * length
        lengths[k] = -np.copysign(1.0 if length > 1.0 else length, lengths[k])
    return combine_rows(lengths, vectors), gain


@routine
def moved(parameters: np.ndarray, directions: Directions, step: np.ndarray, length: float) -> np.ndarray:
    """Each factor's G after `length` times the step."""
    factor = np.zeros(directions.roots.shape)
    for i in range(parameters.shape[0]):
        f, a, b = parameters[i, 0], parameters[i, 1], parameters[i, 2]
        factor[f, a, b] = (a == b) * directions.reliability[f, a] + length * step[i]
    return covariances(stacked_product(directions.axes, factor, factor.shape[1], NO, NO))  # type: ignore[misc]
