"""Newton steps on covariance matrices that may be singular.

Each step works in the eigenbasis of the current estimate: a block of G is L L' with L = U (diag(s) + a lower
triangle), the triangle's entries being the parameters. Unlike a fixed Cholesky factor this stays well conditioned
on the boundary, which is then an ordinary minimum and needs no constraints. Row a of the triangle is in units of
sqrt(s[a]^2 + 1 / trials per level), so that a step of length 1 is large for any design.
"""

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import inner
from xlmm._kernels.dense import dot, eigen, stacked_corner, stacked_product
from xlmm._kernels.system import Layout

FLAT = 1e-6  # curvature below this marks a direction that the data do not determine
_SADDLE = 1e-3  # leaving a saddle flatter than this would gain under 1e-6 in deviance
_NEGLIGIBLE = 1e-7  # a variance below this share of the noise in a level's mean is zero


class Directions(NamedTuple):
    """Parameter i adds `axis[i]` to column `column[i]` of the root of factor `owner[i]`."""

    owner: np.ndarray
    column: np.ndarray
    axis: np.ndarray
    delta: np.ndarray  # the change that this makes in G


@inner
def n_parameters(layout: Layout) -> int:
    """The number of variances and covariances."""
    total = 0
    for block in range(layout.blocks.shape[0]):
        total += layout.blocks[block, 2] * (layout.blocks[block, 2] + 1) // 2
    return total


@inner
def covariances(roots: np.ndarray) -> np.ndarray:
    """G for each factor."""
    return stacked_product(roots, stacked_corner(roots, np.int64(0), len(roots), roots.shape[1], np.bool_(True)))


@inner
def parametrise(layout: Layout, covariance: np.ndarray, n: float) -> tuple[np.ndarray, Directions, bool]:
    """Roots of the nearest valid covariances, the parameters around them, and whether any is singular."""
    count, size = n_parameters(layout), covariance.shape[1]
    roots, singular = np.zeros(covariance.shape), False
    owner, column = np.zeros(count, np.int64), np.zeros(count, np.int64)
    axis, delta = np.zeros((count, size)), np.zeros((count, size, size))
    i = 0
    for block in range(layout.blocks.shape[0]):
        f, first, width = layout.blocks[block, 0], layout.blocks[block, 1], layout.blocks[block, 2]
        part, noise = np.zeros((width, width)), layout.levels[f] / n
        for a in range(width):
            for b in range(width):
                part[a, b] = covariance[f, first + a, first + b]
        values, vectors = eigen(part)
        for a in range(width):
            variance = values[a] if values[a] > _NEGLIGIBLE * noise else 0.0
            singular = singular or variance < 1e-8  # lme4's threshold
            for r in range(width):
                roots[f, first + r, first + a] = vectors[a, r] * np.sqrt(variance)
            for b in range(a + 1):
                owner[i], column[i] = f, first + b
                for r in range(width):
                    axis[i, first + r] = vectors[a, r] * np.sqrt(variance + noise)
                for r in range(size):
                    for c in range(size):
                        delta[i, r, c] = axis[i, r] * roots[f, c, first + b] + roots[f, r, first + b] * axis[i, c]
                i += 1
    return roots, Directions(owner, column, axis, delta), singular


@inner
def along(directions: Directions, matrices: np.ndarray) -> np.ndarray:
    """Turn a derivative with respect to each factor's G into one with respect to the parameters."""
    out, size = np.zeros(directions.owner.shape[0]), matrices.shape[1]
    for i in range(out.shape[0]):
        for a in range(size):
            for b in range(size):
                out[i] += directions.delta[i, a, b] * matrices[directions.owner[i], a, b]
    return out


@inner
def add_curvature(directions: Directions, slope: np.ndarray, hessian: np.ndarray) -> None:
    """Add what G's being quadratic in the parameters gives a Hessian's lower triangle, and mirror it."""
    owner, column, axis = directions.owner, directions.column, directions.axis
    for i in range(owner.shape[0]):
        for j in range(i + 1):
            if owner[i] == owner[j] and column[i] == column[j]:
                for a in range(axis.shape[1]):
                    hessian[i, j] += 2.0 * axis[i, a] * dot(slope[owner[i], a], axis[j])
            hessian[j, i] = hessian[i, j]


@inner
def newton_step(gradient: np.ndarray, values: np.ndarray, vectors: np.ndarray, levels: int) -> tuple[np.ndarray, float]:
    """A descent step from the Hessian's eigensystem, and twice the gain in deviance that it should bring."""
    step, gain = np.zeros(gradient.shape[0]), 0.0
    for k in range(gradient.shape[0]):
        slope, curvature = dot(vectors[k], gradient), max(abs(values[k]), FLAT)
        length = abs(slope) / curvature
        if values[k] < -_SADDLE:
            # Near a zero variance the deviance is quartic, with a leading coefficient of about `levels`.
            length = max(length, np.sqrt(curvature / (2.0 * levels)))
        gain += curvature * length * length
        length = -np.copysign(min(length, 1.0), slope)
        for i in range(gradient.shape[0]):
            step[i] += length * vectors[k, i]
    return step, gain


@inner
def moved(roots: np.ndarray, directions: Directions, step: np.ndarray, length: float) -> np.ndarray:
    """Each factor's G after `length` times the step."""
    out = roots.copy()
    for i in range(step.shape[0]):
        for a in range(roots.shape[1]):
            out[directions.owner[i], a, directions.column[i]] += length * step[i] * directions.axis[i, a]
    return covariances(out)
