"""REML and ML fits of many outcomes to one design. docs/solver.md derives the method.

Fisher's scoring steers, as its steps are cheap and long. Newton's method on the profiled deviance finishes, and its
Hessian gives Satterthwaite's degrees of freedom.
"""

from typing import Any, NamedTuple, cast

import numba
import numpy as np

from xlmm._kernels.compile import kernel, routine
from xlmm._kernels.dense import NO, YES, combine_rows, combined, dot, product, times
from xlmm._kernels.derivatives import directed, shifted_covariance
from xlmm._kernels.extrapolation import Expansion, Minimum, extrapolate
from xlmm._kernels.newton import FLAT, Directions, covariances, moved, parametrise
from xlmm._kernels.scoring import scoring_step
from xlmm._kernels.stop import new_flag, stopped
from xlmm._kernels.system import (
    Factorisation,
    Layout,
    Products,
    factorise,
    gram_times,
    solve,
    without_fixed,
)
from xlmm._kernels.traces import add_couplings, single_suffices, traces

_TOLERANCE = 1e-10  # on twice the deviance still to gain
_STALLED = 1e-4  # the same, where rounding error stops the line search first
_MAX_POINTS = 600
_NO_RESIDUAL = 1e-13  # a smaller share of the sum of squares is rounding error
_SHORT = 1e-3  # over a shorter step the fixed effects' covariance is as good as linear
_NEAR = 2e-2  # a step of scoring that is shorter than this is left to Newton's method


class Search(NamedTuple):
    """Where the descents begin and when they end."""

    starts: np.ndarray  # (start, factor, effect, effect): relative covariances
    n_required: int  # how many of them are tried even if an earlier one converges
    reach: float  # how far the last step may extrapolate
    tolerance: float  # on twice the deviance that is then left to gain


class Estimates(NamedTuple):
    """Results with a leading axis of features; variances are relative to the residual variance."""

    coefficients: np.ndarray  # of D
    covariance: np.ndarray  # G for each factor
    fixed_covariance: np.ndarray
    spread: np.ndarray  # changes in `fixed_covariance` for one standard error of independent parameters
    deviance: np.ndarray
    rss: np.ndarray  # penalised
    converged: np.ndarray
    singular: np.ndarray


@routine
def _fit(
    layout: Layout, products: Products, system: Factorisation, delta: np.ndarray, dy: np.ndarray, yy: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The coefficients, the rows xi over the root of y' P y, y' P Vi P y over y' P y, and y' P y itself."""
    coefficients, scores, explained = solve(products, system, dy)
    rss = yy - explained
    scores = combined(1.0 / np.sqrt(rss), scores, 0.0, scores)
    x = directed(layout, delta, scores)
    return coefficients, x, times(x, scores[0]), rss


@routine
def _minimise(
    layout: Layout, products: Products, covariance: np.ndarray, scoring: float, search: Search, dy: np.ndarray,
    yy: float, reml: bool, out: Estimates, feature: int, stop: np.ndarray,
) -> None:  # fmt: skip
    """Descend from `covariance`, and keep the result if it is the feature's best so far.

    Scoring goes on while each step is shorter than `scoring`, which then becomes a quarter of that step.
    """
    parameters, df = layout.parameters, products.n - layout.n_fixed * reml
    directions = origin = parametrise(layout, covariance, products.n)
    step, length, gain, previous, stalled = np.zeros(parameters.shape[0]), 0.0, 0.0, np.inf, NO
    for count in range(_MAX_POINTS):
        if stopped(stop):
            return
        if count:
            directions = parametrise(layout, covariance, products.n)
        system = factorise(layout, products, directions.roots)
        traced = system if reml else without_fixed(layout, system, directions.roots)
        coefficients, x, observed, rss = _fit(layout, products, system, directions.delta, dy, yy)
        deviance = traced.logdet + df * (1.0 + np.log(2.0 * np.pi * rss / df))
        if length and not deviance < previous - 1e-4 * length * (gain if gain < 1.0 else 1.0):
            shorter = gain > 1e-7 and length > 1e-6  # a step of scoring claims no gain, and is taken back
            length, stalled, scoring = 0.5 * length * shorter, not (shorter or scoring), 0.0
            covariance = moved(parameters, origin, step, length)
            continue
        if not (rss > _NO_RESIDUAL * yy and abs(deviance) < np.inf):
            return
        origin, previous, length = directions, deviance, 1.0
        single = single_suffices(system)
        expected, information, guess = traces(layout, products, traced, directions, single)
        if scoring:
            covariance, size = scoring_step(layout, directions, expected, guess, observed, df)
            scoring = 0.25 * size if _NEAR < size < scoring else 0.0
            if scoring:
                continue
        add_couplings(layout, products, traced, directions, single, information, stop)
        fitted, z, _ = solve(products, system, gram_times(products, x))
        at = Expansion(expected, information, observed, product(x, z, YES), z, df)
        step, gain, minimum = extrapolate(layout, directions, at, search.reach, search.tolerance)
        if minimum.found or stalled or not gain > _TOLERANCE or count > _MAX_POINTS - 30:
            deviance -= minimum.fall
            if deviance < out.deviance[feature] - (1e-6 if out.converged[feature] else -1e-6):
                out.deviance[feature], out.converged[feature] = deviance, minimum.found or gain < _STALLED
                linear, shift = minimum.linear, combine_rows(minimum.linear, combined(1.0, x, -1.0, fitted))
                out.rss[feature] = rss * (1.0 - dot(linear, observed) + dot(linear, times(at.forms, linear)))
                for j in range(shift.shape[0]):
                    out.coefficients[feature, j] = coefficients[0, j] + np.sqrt(rss) * shift[j]
                _record_covariances(layout, products, system, directions, minimum, df, out, feature)
            return
        covariance = moved(parameters, directions, step, length)


@routine
def _record_covariances(
    layout: Layout, products: Products, system: Factorisation, directions: Directions, minimum: Minimum, df: float,
    out: Estimates, feature: int,
) -> None:  # fmt: skip
    """Write G, the fixed effects' covariance and Satterthwaite's spread at the extrapolated minimum."""
    p, count = layout.n_fixed, minimum.step.shape[0]
    last = parametrise(layout, moved(layout.parameters, directions, minimum.step, 1.0), products.n)
    out.singular[feature], covariance = last.singular, covariances(last.roots)
    for f in range(covariance.shape[0]):
        for a in range(covariance.shape[1]):
            for b in range(covariance.shape[1]):
                out.covariance[feature, f, a, b] = covariance[f, a, b]
    far, values = dot(minimum.step, minimum.step) > _SHORT * _SHORT, minimum.values
    fixed, slopes = shifted_covariance(layout, products, system, directions.delta, minimum.linear, far)
    # The estimates are independent along the Hessian's eigenvectors, and of the residual variance, which comes last.
    slopes, shrinkage = product(minimum.vectors, slopes, NO), times(minimum.vectors, minimum.observed)
    for a in range(p):
        for b in range(p):
            out.fixed_covariance[feature, a, b] = entry = 0.5 * (fixed[a, b] + fixed[b, a])
            out.spread[feature, count, a, b] = entry * np.sqrt(2.0 / df)
            for k in range(count):
                error = np.sqrt(2.0 / values[k]) if values[k] > FLAT else 0.0
                out.spread[feature, k, a, b] = error * (slopes[k, a * p + b] - entry * shrinkage[k])


@kernel
def fit_outcomes(
    layout: Layout, products: Products, dy: np.ndarray, yy: np.ndarray, reml: bool, search: Search, out: Estimates,
    stop: np.ndarray,
) -> None:  # fmt: skip
    """Fit each row of D' y, or give up once `stop` is raised.

    All outcomes share the factorisation at the first start, and a step of scoring from it: that is MINQUE.
    `out.deviance` starts at infinity.
    """
    starts, n_required = search.starts, search.n_required
    directions, df = parametrise(layout, starts[0], products.n), products.n - layout.n_fixed * reml
    system = factorise(layout, products, directions.roots)
    traced = system if reml else without_fixed(layout, system, directions.roots)
    expected, information, _ = traces(layout, products, traced, directions, NO)
    add_couplings(layout, products, traced, directions, single_suffices(system), information, stop)
    for feature in range(yy.shape[0]):
        if stopped(stop):
            return
        outcome = dy[feature : feature + 1]
        _, _, observed, rss = _fit(layout, products, system, directions.delta, outcome, yy[feature])
        for attempt in range(starts.shape[0] if rss > _NO_RESIDUAL * yy[feature] else 0):
            if attempt >= n_required and out.converged[feature]:
                break
            start, scoring = starts[attempt], 0.0
            if not attempt:
                start, scoring = scoring_step(layout, directions, expected, information, observed, df)[0], np.inf
            _minimise(layout, products, start, scoring, search, outcome, yy[feature], reml, out, feature, stop)


def compile_solver() -> tuple[Any, ...]:
    """Compile `fit_outcomes` without data, and return the types of its arguments."""
    one, two, three, four = (np.empty((1,) * ndim) for ndim in range(1, 5))
    vector, matrix, flags = np.empty(1, np.int64), np.empty((1, 1), np.int64), np.empty(1, bool)
    layout = Layout(vector, vector, vector, matrix, matrix, 1)
    products = Products(three, np.empty(1, np.uint32), one, two, two, two, 1.0)
    out = Estimates(two, four, three, four, one, one, flags, flags)
    types = tuple(map(numba.typeof, (layout, products, two, one, True, Search(four, 1, 1.0, 1.0), out, new_flag())))
    cast(Any, fit_outcomes).compile(types)
    return types
