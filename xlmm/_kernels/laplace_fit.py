"""Binomial and Poisson fits, by Newton's method on the Laplace deviance over the variances and beta together.

The gradient is exact. The first step is Fisher's scoring, which is surer far from the peak. Then the Hessian
is the working linear model's, which ignores how the weights change. Where that is slow, and at the
end, it comes from differences of the gradient.
"""

# Constants are passed as NumPy scalars, as numba compiles a function anew for each literal.
# mypy: disable-error-code="arg-type"

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import inlined, inner, kernel
from xlmm._kernels.dense import dot, eigen, invert_small
from xlmm._kernels.derivatives import directed, fixed_covariance
from xlmm._kernels.laplace import (
    Mode,
    Outcome,
    Target,
    find_mode,
    gram_times,
    plus,
    slopes,
    trial_moments,
    weighted_products,
)
from xlmm._kernels.newton import FLAT, add_curvature, along, covariances, moved, newton_step
from xlmm._kernels.system import Layout, solve

_TOLERANCE = 1e-10  # on twice the deviance still to gain
_STALLED = 1e-4  # the same, where rounding error stops the line search first
_MAX_STEPS = 200
_DIFFERENCE = 1e-5
_COARSE, _FINE = 1e-3, 1e-10  # tolerances on the modes, far from the peak and near it
_HEAVY = 2e4  # a mean weight per level beyond which the working Hessian is more exact than differences are
_NO_INFORMATION = 1e-6  # a standard error of 1,000 on the link's scale, for a predictor with an SD of 1


class Peaks(NamedTuple):
    """Results with a leading axis of features."""

    coefficients: np.ndarray  # of D
    covariance: np.ndarray  # G for each factor
    fixed_covariance: np.ndarray
    deviance: np.ndarray  # less the terms in y alone; starts at infinity
    pearson: np.ndarray
    converged: np.ndarray
    singular: np.ndarray
    separated: np.ndarray


@inner
def _stepped(layout: Layout, mode: Mode, step: np.ndarray, length: float) -> Target:
    """Where `length` times a step in the variance parameters and beta leads."""
    count = mode.directions.owner.shape[0]
    covariance = moved(mode.roots, mode.directions, step[:count], length)
    beta = plus(mode.coefficients[layout.start[-1] :], length, step[count:])
    return Target(covariance, beta, mode.coefficients, mode.scores, mode.products)


@inner
def _gradient(mode: Mode, slope: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    random = along(mode.directions, slope)
    out = np.zeros(random.shape[0] + fixed.shape[0])
    for i in range(out.shape[0]):
        out[i] = random[i] if i < random.shape[0] else fixed[i - random.shape[0]]
    return out


@inner
def _working_hessian(layout: Layout, mode: Mode, second: np.ndarray, expected: bool) -> np.ndarray:
    """The Hessian for fixed weights, or its expectation, were G linear in its parameters."""
    count, directions = second.shape[0], mode.directions
    out, weighted = np.zeros((count + layout.n_fixed, count + layout.n_fixed)), []
    for i in range(out.shape[0]):
        if i < count:
            x = directed(layout, directions.owner[i], directions.delta[i], mode.scores)
        else:
            x = np.zeros(mode.scores.shape[0])
            x[layout.start[-1] + i - count] = 1.0
        weighted.append(solve(mode.products, mode.system, gram_times(mode.products, x), 0.0).scores)
        for j in range(i + 1):
            out[i, j] = out[j, i] = 2.0 * dot(x, weighted[j]) - (second[i, j] if i < count else 0.0)
            if expected and j < count:
                out[i, j] = out[j, i] = second[i, j] if i < count else 0.0
    return out


@inlined
def _differenced_hessian(layout: Layout, outcome: Outcome, mode: Mode, gradient: np.ndarray) -> np.ndarray:
    """The Hessian, were G linear in its parameters."""
    size, count = gradient.shape[0], mode.directions.owner.shape[0]
    out = np.zeros((size, size))
    # Rounding error in the slopes in G grows with the square of a level's weight. So counts in the thousands need
    # longer steps in G, and those steps alone give the entries that G shares with beta.
    longer = max(_DIFFERENCE, 1e-7 * mode.products.n / layout.levels[0])
    for i in range(size):
        step, length = np.zeros(size), longer if i < count else _DIFFERENCE
        step[i] = 1.0
        shifted = find_mode(layout, outcome, _stepped(layout, mode, step, length), _FINE)
        slope, fixed, _ = slopes(layout, outcome, shifted, np.int64(0))
        nearby = _gradient(mode, slope, fixed)
        for j in range(0 if i < count else count, size):
            change = (nearby[j] - gradient[j]) / length * (1.0 if i < count <= j else 0.5)
            out[i, j] += change
            out[j, i] += change
    return out


@inner
def _newton(layout: Layout, mode: Mode, gradient: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, float]:
    """`newton_step`, with beta in units that grow with it, so that a separated fit runs off quickly."""
    size, beta = gradient.shape[0], mode.coefficients[layout.start[-1] :]
    unit, scaled, scaled_gradient = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    for i in range(size):
        unit[i] = 1.0 if i < size - layout.n_fixed else max(1.0, 0.5 * np.sqrt(dot(beta, beta)))
        scaled_gradient[i] = unit[i] * gradient[i]
        for j in range(i + 1):
            scaled[i, j] = scaled[j, i] = unit[i] * unit[j] * hessian[i, j]
    values, vectors = eigen(scaled)
    step, gain = newton_step(scaled_gradient, values, vectors, layout.levels[0])
    for i in range(size):
        step[i] *= unit[i]
    return step, gain


@inner
def _is_separated(layout: Layout, mode: Mode, n: int) -> bool:
    """Whether the weights have vanished at all the trials that determine some combination of beta."""
    information = fixed_covariance(mode.products.rr, layout.n_fixed)[0]  # X' W X, as that is the same corner
    return eigen(information)[0][-1] < _NO_INFORMATION + 10.0 * _TOLERANCE * n


@inlined
def _minimise(layout: Layout, outcome: Outcome, mode: Mode, out: Peaks, feature: int) -> None:
    """Descend from `mode`, and keep the result if it is the feature's best so far."""
    count, exact, previous = mode.directions.owner.shape[0], False, np.inf
    for iteration in range(_MAX_STEPS):
        if exact and mode.error > _FINE * layout.start[-1]:  # differences would magnify it
            mode = find_mode(layout, outcome, _stepped(layout, mode, np.zeros(count + layout.n_fixed), 0.0), _FINE)
        slope, fixed, second = slopes(layout, outcome, mode, 0 if exact else count)
        gradient, scoring = _gradient(mode, slope, fixed), iteration == 0
        if exact:
            hessian = _differenced_hessian(layout, outcome, mode, gradient)
        else:
            hessian = _working_hessian(layout, mode, second, scoring)
        if not scoring:
            add_curvature(mode.directions, slope, hessian)
        step, gain = _newton(layout, mode, gradient, hessian)
        if gain < 1e-2 and _is_separated(layout, mode, outcome.y.shape[0]):
            out.separated[feature] = True
            return
        length, trial = 1.0, mode
        if not gain > _TOLERANCE * (10.0 if exact else 1.0) or iteration == _MAX_STEPS - 1:
            length = 0.0
        # Close to the peak the gradient is more precise than the deviance, so a step need only do no harm.
        slack = 1e-7 + 1e-13 * abs(mode.deviance) if gain < _STALLED and gain < previous else 0.0
        while length > 1e-6:
            tolerance = _FINE if exact else min(_COARSE, _FINE + 1e-4 * gain)
            trial = find_mode(layout, outcome, _stepped(layout, mode, step, length), tolerance)
            if trial.deviance < mode.deviance - 1e-4 * length * min(gain, 1.0) + slack + mode.error:
                break
            length = 0.5 * length if gain > 1e-7 else 0.0
        refinable = count > 0 and mode.products.n < _HEAVY * layout.levels[0]
        if length > 1e-6:
            slow = iteration > 20 or 0.1 * previous < gain < 0.1
            mode, previous, exact = trial, gain, refinable and (exact or slow)
        elif exact or not (refinable or (scoring and count > 0)):
            if mode.deviance < out.deviance[feature] - (1e-6 if out.converged[feature] else -1e-6):
                _record(layout, mode, hessian, gain < _STALLED, out, feature)
            return
        else:
            previous, exact = np.inf, refinable


@inner
def _fixed_covariance(hessian: np.ndarray, p: int) -> np.ndarray:
    """Beta's corner of the inverse of half the Hessian, leaving out variance directions that are flat."""
    count = hessian.shape[0] - p
    random, out = np.zeros((count, count)), fixed_covariance(hessian, p)
    for i in range(count):
        for j in range(count):
            random[i, j] = hessian[i, j]
    values, vectors = eigen(random)
    for a in range(p):
        for b in range(p):
            for k in range(count):
                if values[k] > FLAT:
                    shared = dot(vectors[k], hessian[count + a]) * dot(vectors[k], hessian[count + b])
                    out[0, a, b] -= shared / values[k]
            out[0, a, b] *= 0.5
    definite = np.isfinite(invert_small(out, np.int64(0)))
    return out if definite else np.zeros((0, p, p))


@inner
def _record(layout: Layout, mode: Mode, hessian: np.ndarray, converged: bool, out: Peaks, feature: int) -> None:
    fixed, pearson = _fixed_covariance(hessian, layout.n_fixed), 0.0
    for i in range(mode.moments.shape[1]):
        if mode.moments[1, i] > 0.0:
            pearson += mode.moments[0, i] ** 2 / mode.moments[1, i]
    out.deviance[feature], out.pearson[feature] = mode.deviance, pearson
    out.converged[feature], out.singular[feature] = converged and len(fixed) > 0, mode.singular
    _copy(mode.coefficients, out.coefficients[feature])
    _copy(covariances(mode.roots).ravel(), out.covariance[feature].ravel())
    _copy(fixed.ravel(), out.fixed_covariance[feature].ravel())


@inner
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(target.shape[0]):
        target[i] = source[i] if source.shape[0] else np.nan


@kernel
def fit_counts(
    layout: Layout, index: np.ndarray, value: np.ndarray, offset: np.ndarray, y: np.ndarray,
    totals: np.ndarray, poisson: bool, beta: np.ndarray, starts: np.ndarray, n_required: np.ndarray, out: Peaks,
) -> None:  # fmt: skip
    """Fit each row of y from its `beta` and `n_required` of the G in `starts`, and from more if it fails."""
    q = layout.start[-1]
    for feature in range(y.shape[0]):
        outcome = Outcome(index, value, offset, y[feature], totals[feature], poisson)
        coefficients, scores = np.zeros(q + layout.n_fixed), np.zeros(q + layout.n_fixed)
        _copy(beta[feature], coefficients[q:])
        products = weighted_products(layout, outcome, trial_moments(outcome, coefficients)[0][1])
        for attempt in range(starts.shape[0]):
            if out.separated[feature] or (attempt >= n_required[feature] and out.converged[feature]):
                break
            target = Target(starts[attempt], beta[feature], coefficients, scores, products)
            mode = find_mode(layout, outcome, target, _COARSE)
            if np.isfinite(mode.deviance):
                _minimise(layout, outcome, mode, out, feature)
