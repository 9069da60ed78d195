"""REML and ML fits of many outcomes to one design, by Newton's method on the profiled deviance."""

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import inlined, inner, kernel
from xlmm._kernels.dense import dot, eigen, invert_small
from xlmm._kernels.derivatives import Pulls, coefficient_change, covariance_derivatives, fixed_covariance, quadratics
from xlmm._kernels.newton import (
    FLAT,
    Directions,
    add_curvature,
    along,
    covariances,
    moved,
    newton_step,
    parametrise,
)
from xlmm._kernels.system import Factorisation, Layout, Products, Solution, factorise, solve
from xlmm._kernels.traces import level_sums, traces

_TOLERANCE = 1e-10  # on twice the deviance still to gain
_STALLED = 1e-4  # the same, where rounding error stops the line search first
_MAX_STEPS = 200
# A step this short is the last. Estimates are then off by about its square, and degrees of freedom by a few times
# its length. Where the dense remainder is large, so that each step is dear, a longer one is accepted.
_LAST_STEP, _LAST_STEP_LARGE, _LARGE = 1e-6, 3e-4, 48
_REFERENCE = 0.1  # the relative variance at which the moment estimates are best


class Estimates(NamedTuple):
    """Results with a leading axis of features; variances are relative to the residual variance."""

    coefficients: np.ndarray  # of D
    covariance: np.ndarray  # G for each factor
    fixed_covariance: np.ndarray
    spread: np.ndarray  # changes in `fixed_covariance` for one standard error of independent parameters
    deviance: np.ndarray
    rss: np.ndarray
    converged: np.ndarray
    singular: np.ndarray


class _Point(NamedTuple):
    roots: np.ndarray
    directions: Directions
    system: Factorisation
    solution: Solution
    deviance: float


@inner
def _evaluate(
    layout: Layout, products: Products, covariance: np.ndarray, dy: np.ndarray, yy: float, reml: bool
) -> _Point:
    roots, directions, _ = parametrise(layout, covariance, products.n)
    system = factorise(layout, products, roots)
    solution = solve(products, system, dy, yy)
    df = products.n - layout.n_fixed * reml
    deviance = system.logdet + df * (1.0 + np.log(2.0 * np.pi * solution.rss / df))
    if not reml:
        deviance += invert_small(fixed_covariance(system.q, layout.n_fixed), np.int64(0))
    return _Point(roots, directions, system, solution, deviance)


@inner
def _score_products(layout: Layout, solution: Solution, size: int) -> np.ndarray:
    """Per factor, the sum over levels of (Z' e) (Z' e)' over the residual sum of squares."""
    out = np.zeros((layout.levels.shape[0], size, size))
    scores = np.zeros((1, solution.scores.shape[0]))
    for i in range(scores.shape[1]):
        scores[0, i] = solution.scores[i] / np.sqrt(solution.rss)
    for f in range(out.shape[0]):
        level_sums(layout, f, np.int64(0), scores, scores, out[f])
    return out


@inlined
def _derivatives(
    layout: Layout, products: Products, point: _Point, reml: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Pulls]:
    """The deviance's gradient and Hessian, the gradient of minus the log residual sum of squares, and the pulls."""
    df, directions, solution = products.n - layout.n_fixed * reml, point.directions, point.solution
    slope, hessian = traces(layout, products, point.system, point.roots, directions.owner, directions.delta, reml)
    observed = _score_products(layout, solution, slope.shape[1])
    shrinkage = along(directions, observed)
    for f in range(slope.shape[0]):
        for a in range(slope.shape[1]):
            for b in range(slope.shape[1]):
                slope[f, a, b] -= df * observed[f, a, b]
    forms, pulls = quadratics(layout, products, point.system, directions.owner, directions.delta, solution.scores)
    for i in range(hessian.shape[0]):
        for j in range(i + 1):
            hessian[i, j] = df * (2.0 * forms[i, j] / solution.rss - shrinkage[i] * shrinkage[j]) - hessian[i, j]
    add_curvature(directions, slope, hessian)
    return along(directions, slope), hessian, shrinkage, pulls


@inlined
def _minimise(
    layout: Layout,
    products: Products,
    start: np.ndarray,
    dy: np.ndarray,
    yy: float,
    reml: bool,
    out: Estimates,
    feature: int,
) -> None:
    """Descend from `start`, and keep the result if it is the feature's best so far."""
    last_step = _LAST_STEP_LARGE if products.rr.shape[0] > _LARGE else _LAST_STEP
    point = _evaluate(layout, products, start, dy, yy, reml)
    for count in range(_MAX_STEPS):
        if not point.solution.rss > 1e-13 * yy or not np.isfinite(point.deviance):
            break
        gradient, hessian, shrinkage, pulls = _derivatives(layout, products, point, reml)
        values, vectors = eigen(hessian)
        step, gain = newton_step(gradient, values, vectors, layout.levels[0])
        close = dot(step, step) < last_step * last_step
        length, trial = (0.0 if close or not gain > _TOLERANCE or count == _MAX_STEPS - 1 else 1.0), point
        while length > 0.0:
            trial = _evaluate(layout, products, moved(point.roots, point.directions, step, length), dy, yy, reml)
            if trial.deviance < point.deviance - 1e-4 * length * min(gain, 1.0):
                break
            length = 0.5 * length if gain > 1e-7 and length > 1e-6 else 0.0
        if length == 0.0:
            close = dot(step, step) < _LAST_STEP_LARGE**2
            deviance = point.deviance - 0.5 * gain * close
            if deviance < out.deviance[feature] - (1e-6 if out.converged[feature] else -1e-6):
                out.deviance[feature], out.converged[feature] = deviance, close or gain < _STALLED
                for i in range(step.shape[0]):
                    step[i] *= close
                _record(layout, products, point, reml, step, shrinkage, pulls, values, vectors, out, feature)
            break
        point = trial


@inlined
def _record(
    layout: Layout,
    products: Products,
    point: _Point,
    reml: bool,
    step: np.ndarray,
    shrinkage: np.ndarray,
    pulls: Pulls,
    values: np.ndarray,
    vectors: np.ndarray,
    out: Estimates,
    feature: int,
) -> None:
    """Write the estimates one tiny step on from the point, to first order, which spares a factorisation."""
    directions, p = point.directions, layout.n_fixed
    roots, _, singular = parametrise(layout, moved(point.roots, directions, step, 1.0), products.n)
    out.singular[feature], out.rss[feature] = singular, point.solution.rss * (1.0 - dot(step, shrinkage))
    covariance, target = covariances(roots), out.covariance[feature]
    for f in range(target.shape[0]):
        for a in range(target.shape[1]):
            for b in range(target.shape[1]):
                target[f, a, b] = covariance[f, a, b]
    change = coefficient_change(layout, products, point.system, covariances(point.roots), pulls, step)
    for j in range(change.shape[0]):
        out.coefficients[feature, j] = point.solution.coefficients[j] + change[j]
    _write_covariance(
        fixed_covariance(point.system.q, p)[0],
        covariance_derivatives(layout, products, point.system, directions.owner, directions.delta),
        step, shrinkage, values, vectors, products.n - p * reml, out.fixed_covariance[feature], out.spread[feature],
    )  # fmt: skip


@inner
def _write_covariance(
    covariance: np.ndarray,
    change: np.ndarray,
    step: np.ndarray,
    shrinkage: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    df: float,
    out: np.ndarray,
    spread: np.ndarray,
) -> None:
    """The fixed effects' covariance and Satterthwaite's spread, whose last parameter is the residual variance."""
    count = values.shape[0]
    for a in range(out.shape[0]):
        for b in range(out.shape[0]):
            out[a, b], spread[count, a, b] = covariance[a, b], covariance[a, b] * np.sqrt(2.0 / df)
            for k in range(count):
                out[a, b] += step[k] * change[k, a, b]
                total = 0.0
                for i in range(count):
                    total += vectors[k, i] * (change[i, a, b] - covariance[a, b] * shrinkage[i])
                spread[k, a, b] = total * np.sqrt(2.0 / values[k]) if values[k] > FLAT else 0.0


@inner
def _uniform(layout: Layout, size: int, variance: float) -> np.ndarray:
    out = np.zeros((layout.levels.shape[0], size, size))
    for f in range(out.shape[0]):
        for a in range(layout.width[f]):
            out[f, a, a] = variance
    return out


@inlined
def _moment_equations(
    layout: Layout, products: Products, point: _Point, reml: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part of MINQUE that all outcomes share: tr(P Vi), and the eigensystem of the information."""
    directions = point.directions
    first, second = traces(layout, products, point.system, point.roots, directions.owner, directions.delta, reml)
    expected, df = along(directions, first), products.n - layout.n_fixed * reml
    for i in range(expected.shape[0]):
        for j in range(i + 1):
            second[i, j] = second[j, i] = second[i, j] - expected[i] * expected[j] / df
    values, vectors = eigen(second)
    return expected, values, vectors


@inlined
def _moment_estimate(
    layout: Layout, point: _Point, solution: Solution, df: float, expected: np.ndarray, values: np.ndarray,
    vectors: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """MINQUE, which needs no factorisation of its own and equals REML in a balanced design."""
    directions, out = point.directions, covariances(point.roots)
    excess = along(directions, _score_products(layout, solution, out.shape[1]))
    step = np.zeros(excess.shape[0])
    for k in range(step.shape[0]):
        if values[k] > FLAT:
            length = (df * dot(vectors[k], excess) - dot(vectors[k], expected)) / values[k]
            for i in range(step.shape[0]):
                step[i] += length * vectors[k, i]
    residual = 1.0 - dot(step, expected) / df
    if residual < 1e-6:
        residual = 0.01
    for i in range(step.shape[0]):
        for a in range(out.shape[1]):
            for b in range(out.shape[1]):
                out[directions.owner[i], a, b] += step[i] * directions.delta[i, a, b] / residual
    return out


@kernel
def fit_outcomes(
    layout: Layout, products: Products, dy: np.ndarray, yy: np.ndarray, reml: bool, restarts: np.ndarray,
    out: Estimates,
) -> None:  # fmt: skip
    """Fit each row of D' y, from its moment estimate and from each of `restarts`; `out.deviance` starts at inf."""
    size, df = out.covariance.shape[2], products.n - layout.n_fixed * reml
    reference = _evaluate(layout, products, _uniform(layout, size, _REFERENCE), dy[0], yy[0], reml)
    expected, values, vectors = _moment_equations(layout, products, reference, reml)
    for feature in range(yy.shape[0]):
        solution = solve(products, reference.system, dy[feature], yy[feature])
        if not solution.rss > 1e-13 * yy[feature]:
            continue
        start = _moment_estimate(layout, reference, solution, df, expected, values, vectors)
        for attempt in range(restarts.shape[0] + 3):
            if attempt > restarts.shape[0]:
                if out.converged[feature]:
                    break
                start = _uniform(layout, size, 1.0 if attempt == restarts.shape[0] + 1 else 0.01)
            elif attempt > 0:
                start = restarts[attempt - 1]
            _minimise(layout, products, start, dy[feature], yy[feature], reml, out, feature)
