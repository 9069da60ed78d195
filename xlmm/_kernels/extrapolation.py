"""The deviance near one G, to third order, in the notation of `derivatives`. Its minimum spares a factorisation.

G is quadratic in the parameters of `newton`. A step's `linear` form is the combination of the `delta` that changes G
just as much, and the deviance is expanded in that.
"""

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import routine
from xlmm._kernels.dense import NO, YES, combined, dot, eigen, product, times
from xlmm._kernels.derivatives import third_forms
from xlmm._kernels.newton import Directions, add_curvature, newton_step
from xlmm._kernels.system import Layout

_MAX_STEPS = 12


class Expansion(NamedTuple):
    """The derivatives at one G, for an outcome scaled so that y' P y is 1."""

    expected: np.ndarray  # tr(P Vi)
    information: np.ndarray  # tr(P Vi P Vj)
    observed: np.ndarray  # y' P Vi P y
    forms: np.ndarray  # y' P Vi P Vj P y
    z: np.ndarray  # the rows D' P D xi
    df: float


class Minimum(NamedTuple):
    """Where the expansion leads; no step at all unless it was `found`."""

    found: bool
    step: np.ndarray
    linear: np.ndarray
    fall: float  # in the deviance
    values: np.ndarray  # the Hessian's eigenvalues there
    vectors: np.ndarray  # its eigenvectors (rows), as combinations of the `delta`
    observed: np.ndarray


@routine
def _hessian(information: np.ndarray, observed: np.ndarray, forms: np.ndarray, df: float) -> np.ndarray:
    """The profiled deviance's second derivatives along the `delta`."""
    out = combined(2.0 * df, forms, -1.0, information)
    for i in range(out.shape[0]):
        for j in range(out.shape[0]):
            out[i, j] -= df * observed[i] * observed[j]
    return out


@routine
def _linearise(parameters: np.ndarray, reliability: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step's linear form, and that form's derivative in each parameter (rows)."""
    linear, jacobian = np.zeros(step.shape[0]), np.zeros((step.shape[0], step.shape[0]))
    for i in range(step.shape[0]):
        f, a, b = parameters[i, 0], parameters[i, 1], parameters[i, 2]
        linear[i] += step[i]
        jacobian[i, i] = 1.0
        for j in range(step.shape[0]):
            if parameters[j, 0] == f and parameters[j, 2] == b:
                c = parameters[j, 1]
                pair, lower = (i - b + c, c) if c <= a else (j - b + a, a)
                jacobian[i, pair] += step[j] / reliability[f, lower]
                linear[pair] += 0.5 * step[i] * step[j] / reliability[f, lower]
    return linear, jacobian


@routine
def _shifted_hessian(
    layout: Layout, delta: np.ndarray, at: Expansion, linear: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`_hessian` and `observed` after a short step, to first order."""
    third, observed = third_forms(layout, delta, linear, at.z), times(at.forms, linear)
    growth = 1.0 / (1.0 - dot(linear, at.observed))  # of 1 / y' P y
    for i in range(observed.shape[0]):
        observed[i] = growth * (at.observed[i] - 2.0 * observed[i])
    # The information falls by twice a trace that would be dear, and that each of `third`'s three terms estimates.
    information = combined(1.0, at.information, -2.0 / 3.0 * at.df, third)
    return _hessian(information, observed, combined(growth, at.forms, -1.0, third), at.df), observed


@routine
def extrapolate(
    layout: Layout, directions: Directions, at: Expansion, reach: float, tolerance: float
) -> tuple[np.ndarray, float, Minimum]:
    """Newton's step and its gain, and the expansion's minimum if that lies within `reach`."""
    parameters, reliability, count = layout.parameters, directions.reliability, at.observed.shape[0]
    step, linear, observed = np.zeros(count), np.zeros(count), at.observed
    hessian = first = _hessian(at.information, observed, at.forms, at.df)
    jacobian = _linearise(parameters, reliability, step)[1]
    for attempt in range(_MAX_STEPS):
        slope, fall = times(combined(0.5, first, 0.5, hessian), linear), 0.0
        for i in range(count):
            slope[i] += at.expected[i] - at.df * at.observed[i]
            fall -= linear[i] * slope[i]
        fall += dot(linear, times(combined(1.0 / 6.0, first, 1.0 / 3.0, hessian), linear))
        curved = product(product(jacobian, hessian, NO), jacobian, YES)
        add_curvature(parameters, reliability, slope, curved)
        values, vectors = eigen(curved)
        vectors_in_g = product(vectors, jacobian, NO)
        correction, gain = newton_step(times(jacobian, slope), values, vectors, layout.levels[0])
        if not attempt:
            newton, promise = correction, gain
            here = Minimum(NO, np.zeros(count), linear, 0.0, values, vectors_in_g, observed)
        for i in range(count):
            step[i] += correction[i]
        linear, jacobian = _linearise(parameters, reliability, step)
        for i in range(count):
            if not abs(linear[i]) * reliability[parameters[i, 0], parameters[i, 2]] < reach:
                return newton, promise, here
        if gain < tolerance:
            return newton, promise, Minimum(YES, step, linear, fall + 0.5 * gain, values, vectors_in_g, observed)
        hessian, observed = _shifted_hessian(layout, directions.delta, at, linear)
    return newton, promise, here
