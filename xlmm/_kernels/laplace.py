"""The Laplace deviance of a binomial or Poisson mixed model, and its gradient, in `system`'s notation.

With eta = offset + X beta + Z b, the residuals r = y - E(y) and the weights W = var(y), the deviance is

    -2 log p(y | eta) + b' G^-1 b + log det(I + Z' W Z G)

at the modes b, which minimise its first two terms. Every b is kept with scores s for which b = G s, so that G
may be singular; at the modes s = Z' r. C is the modes' conditional covariance, (G^-1 + Z' W Z)^-1.
"""

# Constants are passed as NumPy scalars, as numba compiles a function anew for each literal.
# mypy: disable-error-code="arg-type"

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import inner, kernel
from xlmm._kernels.dense import combine_rows, dot, invert_small, minus, times
from xlmm._kernels.derivatives import fixed_covariance
from xlmm._kernels.newton import Directions, parametrise
from xlmm._kernels.system import Factorisation, Layout, Products, cross_products, factorise, influence, per_level, solve
from xlmm._kernels.traces import level_sums, traces, without_fixed

_LONGEST_STEP = 3.0
_MAX_STEPS = 100


class Outcome(NamedTuple):
    """One feature's counts, with the rows of D. A missing trial has a count and a total of zero."""

    columns: np.ndarray  # the sparse design's `index`
    value: np.ndarray
    offset: np.ndarray
    y: np.ndarray
    totals: np.ndarray  # 1 for a Poisson count
    poisson: bool


class Target(NamedTuple):
    """A G for each factor and a beta, with a nearby fit from which to predict their modes."""

    covariance: np.ndarray
    beta: np.ndarray
    coefficients: np.ndarray
    scores: np.ndarray
    products: Products


class Mode(NamedTuple):
    """The fit at one G and one beta."""

    roots: np.ndarray
    directions: Directions
    singular: bool
    coefficients: np.ndarray  # of D
    scores: np.ndarray  # D' r
    products: Products
    system: Factorisation  # with beta held fixed
    moments: np.ndarray
    deviance: float  # less the terms in y alone; infinite if the modes were not found
    error: float  # its order: the determinant is not stationary in the modes, so their error counts in full


@inner
def trial_moments(outcome: Outcome, coefficients: np.ndarray) -> tuple[np.ndarray, float]:
    """Rows of residuals, weights and the weights' slopes in eta; and -2 log p(y | eta) less a constant."""
    index, value, offset, y, totals, poisson = outcome
    out, loglik, product = np.empty((3, y.shape[0])), 0.0, 1.0
    for i in range(y.shape[0]):
        eta = offset[i]
        for j in range(index.shape[1]):
            eta += value[i, j] * coefficients[index[i, j]]
        out[0, i] = eta if totals[i] > 0.0 else 0.0
    for i in range(y.shape[0]):
        eta, total = out[0, i], totals[i]
        if poisson:
            mean = total * np.exp(eta)
            out[0, i], out[1, i], out[2, i] = y[i] - mean, mean, mean
            loglik += y[i] * eta - mean
            continue
        # Working with the rarer of success and failure keeps the precision where the other is nearly certain.
        odds, sign = np.exp(-abs(eta)), np.copysign(1.0, -eta)
        rare, count = odds / (1.0 + odds), y[i] + 0.5 * (1.0 - sign) * (total - 2.0 * y[i])
        weight = total * rare * (1.0 - rare)
        out[0, i], out[1, i] = sign * (count - total * rare), weight
        out[2, i] = sign * weight * (1.0 - 2.0 * rare)
        loglik -= count * abs(eta)
        if total == 1.0 and product < 1e300:  # one logarithm serves many trials
            product *= 1.0 + odds
        else:
            loglik -= total * np.log1p(odds) + np.log(product)
            product = 1.0
    return out, -2.0 * (loglik - np.log(product))


@inner
def weighted_products(layout: Layout, outcome: Outcome, weights: np.ndarray) -> Products:
    """The cross-products, each level a class. `n` sets the scale of the variance parameters."""
    levels, width = layout.levels[0], layout.width[0]
    m = layout.start[-1] + layout.n_fixed - layout.start[1]
    a, b, rr = cross_products(outcome.columns, outcome.value, weights, levels, width, m)
    member, count, n = np.zeros(levels, np.uint32), np.zeros(levels), float(levels)
    for g in range(levels):
        member[g], count[g] = g, 1.0
    for i in range(weights.shape[0]):
        n += weights[i]
    return Products(a, member, count, b, rr, np.zeros((0, m * m)), n)


@inner
def given_beta(layout: Layout, products: Products, roots: np.ndarray) -> Factorisation:
    """The factorisation with which `solve` moves the modes alone."""
    m, p = products.rr.shape[0], layout.n_fixed
    # X's own block drops out of the result, and a ridge keeps it invertible where the weights vanish.
    rr = products.rr.copy()
    for i in range(m - p, m):
        rr[i, i] += products.n
    ridged = Products(products.a, products.member, products.sizes, products.b, rr, products.outer, products.n)
    system = factorise(layout, ridged, roots)
    q = without_fixed(system.q, p)
    for i in range(m - p, m):
        system.s[i, i] -= products.n
        for j in range(m):
            q[i, j] = q[j, i] = 0.0
    logdet = system.logdet + invert_small(fixed_covariance(system.q, p), np.int64(0))
    return Factorisation(system.k, system.e, system.s, q, logdet)


@inner
def gram_times(products: Products, x: np.ndarray) -> np.ndarray:
    """D' W D x."""
    first, m = products.b.shape
    own, across = per_level(products.a, products.member, x), times(products.b, x[first:])
    back, rest = combine_rows(x[:first], products.b), times(products.rr, x[first:])
    out = np.zeros(first + m)
    for i in range(first):
        out[i] = own[i] + across[i]
    for i in range(m):
        out[first + i] = back[i] + rest[i]
    return out


@inner
def plus(a: np.ndarray, length: float, b: np.ndarray) -> np.ndarray:
    """a + length * b for vectors."""
    out = np.zeros(a.shape[0])
    for i in range(a.shape[0]):
        out[i] = a[i] + length * b[i]
    return out


@inner
def _column_sums(outcome: Outcome, x: np.ndarray, n_columns: int) -> np.ndarray:
    """D' x."""
    index, value, out = outcome.columns, outcome.value, np.zeros(n_columns)
    for i in range(index.shape[0]):
        for j in range(index.shape[1]):
            out[index[i, j]] += value[i, j] * x[i]
    return out


@inner
def find_mode(layout: Layout, outcome: Outcome, target: Target, tolerance: float) -> Mode:
    """Newton's method on the modes, until a step's root mean square is below the tolerance."""
    q, (covariance, beta, coefficients, scores, products) = layout.start[-1], target
    roots, directions, singular = parametrise(layout, covariance, products.n)
    system, held = given_beta(layout, products, roots), np.zeros(coefficients.shape[0])
    for j in range(layout.n_fixed):
        held[q + j] = beta[j]
    step = solve(products, system, plus(scores, 1.0, gram_times(products, minus(coefficients, held))), 0.0)
    coefficients, scores = held, np.zeros(held.shape[0])
    best, length, previous, deviance = np.inf, 1.0, np.inf, np.inf
    moments, error = np.zeros((3, 0)), 0.0
    for _ in range(_MAX_STEPS):
        trial, trial_scores = plus(coefficients, length, step.coefficients), plus(scores, length, step.scores)
        moments, penalised = trial_moments(outcome, trial)
        penalised += dot(trial[:q], trial_scores[:q])
        if not penalised < best + 1e-10 * (1.0 + abs(best)):
            length *= 0.5
            continue
        coefficients, scores, best = trial, trial_scores, penalised
        products = weighted_products(layout, outcome, moments[1])
        system = given_beta(layout, products, roots)
        step = solve(products, system, minus(_column_sums(outcome, moments[0], held.shape[0]), scores), 0.0)
        size = np.sqrt(dot(step.coefficients, step.coefficients) / q)
        if not np.isfinite(size + system.logdet):
            break
        if size < tolerance or 0.5 * previous < size < 1e-7:  # the latter is rounding error
            deviance, scores, error = best + system.logdet, plus(scores, 1.0, step.scores), q * size
            break
        length, previous = min(1.0, _LONGEST_STEP / size), size
    return Mode(roots, directions, singular, coefficients, scores, products, system, moments, deviance, error)


@inner
def _determinant_slopes(layout: Layout, outcome: Outcome, mode: Mode) -> np.ndarray:
    """The log determinant's derivative in each trial's eta: z' C z times the derivative of its weight."""
    b, k, q = mode.products.b, mode.system.k, mode.system.q
    index, value, width, (first, m) = outcome.columns, outcome.value, layout.width[0], b.shape
    kb = np.zeros((first, m))
    for row in range(first):
        g, i = row // width, row % width
        for j in range(width):
            for c in range(m):
                kb[row, c] += k[g, i, j] * b[g * width + j, c]
    across, own = np.dot(kb, q), np.zeros((first, width))  # C's blocks, the first negated
    for row in range(first):
        g, i = row // width, row % width
        for j in range(width):
            own[row, j] = k[g, i, j] + dot(across[row], kb[g * width + j])
    out, last = np.zeros(index.shape[0]), index.shape[1] - layout.n_fixed
    for t in range(index.shape[0]):
        total = 0.0
        for i in range(width):
            for j in range(width):
                total += value[t, i] * value[t, j] * own[index[t, i], j]
            for j in range(width, last):
                total -= 2.0 * value[t, i] * value[t, j] * across[index[t, i], index[t, j] - first]
        for i in range(width, last):
            for j in range(width, last):
                total += value[t, i] * value[t, j] * q[index[t, i] - first, index[t, j] - first]
        out[t] = total * mode.moments[2, t]
    return out


@inner
def slopes(layout: Layout, outcome: Outcome, mode: Mode, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The deviance's slopes in each factor's G and in beta, and `traces` for `count` of the directions."""
    q, size, scores = layout.start[-1], mode.roots.shape[1], mode.scores
    slope, second, pull = np.zeros(mode.roots.shape), np.zeros((0, 0)), np.zeros(scores.shape[0])
    if layout.blocks.shape[0]:
        owner, delta = mode.directions.owner[:count], mode.directions.delta[:count]
        slope, second = traces(layout, mode.products, mode.system, mode.roots, owner, delta, np.bool_(True))
        # What moves eta moves the weights, less the part that the modes take back.
        direct = _column_sums(outcome, _determinant_slopes(layout, outcome, mode), scores.shape[0])
        pull = solve(mode.products, mode.system, direct, 0.0).scores
        left, right = minus(pull, scores).reshape(1, -1), scores.reshape(1, -1)
        for f in range(layout.levels.shape[0]):
            level_sums(layout, f, np.int64(0), left, right, slope[f])
            for a in range(size):
                for b in range(a):
                    slope[f, a, b] = slope[f, b, a] = 0.5 * (slope[f, a, b] + slope[f, b, a])
    return slope, plus(pull[q:], -2.0, scores[q:]), second


@kernel
def working_models(
    layout: Layout, index: np.ndarray, value: np.ndarray, offset: np.ndarray, y: np.ndarray, totals: np.ndarray,
    poisson: bool, coefficients: np.ndarray, roots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """For each row of y and its fit: the residuals, the weights, and `influence` under those weights."""
    residuals, weights = np.zeros(y.shape), np.zeros(y.shape)
    out = np.zeros((y.shape[0], layout.n_fixed, coefficients.shape[1]))
    for f in range(y.shape[0]):
        outcome = Outcome(index, value, offset, y[f], totals[f], poisson)
        moments, _ = trial_moments(outcome, coefficients[f])
        for i in range(y.shape[1]):
            residuals[f, i], weights[f, i] = moments[0, i], moments[1, i]
        products = weighted_products(layout, outcome, moments[1])
        influence(products, factorise(layout, products, roots[f]), layout.n_fixed, out[f])
    return residuals, weights, out
