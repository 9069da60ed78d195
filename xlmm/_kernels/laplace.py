"""The Laplace deviance of a generalised linear mixed model, and its gradient.

D = [Z X], G, K, Q and B are as in `system`; r, w and phi as in `density`. Further:

    b, beta    the conditional modes and the fixed effects, together the `coefficients` of D
    eta        the linear predictor, offset + Z b + X beta
    W          the diagonal matrix of the weights w
    C          the modes' conditional covariance, (G^-1 + Z' W Z)^-1
    s          `scores` with b = G s, kept beside b so that G may be singular; at the modes s = Z' r

The deviance is -2 log p(y | eta, phi) + b' s + log det(I + Z' W Z G) at the modes, which minimise its first two terms.
So only the determinant needs the chain rule through the modes.

The dispersion moves along t, where phi = floor * sinh(t)^2. Well above the family's `floor`, t is half of log phi.
Below it t is proportional to the root of phi, so that phi = 0 is an ordinary minimum, as a variance of zero is.
"""

# Constants are passed as NumPy scalars, as numba compiles a function anew for each literal.
# mypy: disable-error-code="arg-type"

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import inner, kernel
from xlmm._kernels.dense import NO, dot, product, times
from xlmm._kernels.density import (
    FISHER_WEIGHT,
    LOGLIK_BY_PHI,
    SCORE,
    SCORE_BY_PHI,
    WEIGHT,
    WEIGHT_BY_PHI,
    WEIGHT_SLOPE,
    Density,
)
from xlmm._kernels.derivatives import directed
from xlmm._kernels.newton import Directions, parametrise
from xlmm._kernels.system import (
    Factorisation,
    Layout,
    Products,
    cross_products,
    factorise,
    gram_times,
    influence,
    solve,
    without_fixed,
)
from xlmm._kernels.traces import add_couplings, traces

_LONGEST_STEP = 3.0
_MAX_STEPS = 100


class Response(NamedTuple):
    """One feature's values, with the rows of D and the family's likelihood."""

    columns: np.ndarray  # the sparse design's `index`
    value: np.ndarray
    offset: np.ndarray
    y: np.ndarray
    totals: np.ndarray
    density: Density
    dispersion_density: Density
    n_dispersion: int  # 1 if phi is estimated, and otherwise 0
    floor: float


class Proposal(NamedTuple):
    """A G for each factor, a phi and a beta, with a nearby fit from which to predict their modes."""

    covariance: np.ndarray
    phi: float
    beta: np.ndarray
    coefficients: np.ndarray
    scores: np.ndarray
    products: Products


class Mode(NamedTuple):
    """The conditional modes at one G, phi and beta, and what follows from them."""

    directions: Directions
    phi: float
    coefficients: np.ndarray  # of D
    scores: np.ndarray  # D' r
    products: Products
    system: Factorisation  # with beta held fixed
    eta: np.ndarray
    by_eta: np.ndarray  # the rows that `density` writes
    by_phi: np.ndarray  # those that `dispersion_density` writes; no columns if phi is fixed
    deviance: float  # less the terms in y alone; infinite if the modes were not found
    error: float  # its order: the determinant is not stationary in the modes, so their error counts in full


class Gradient(NamedTuple):
    """The deviance's derivatives at a `Mode`."""

    covariance: np.ndarray  # in each factor's G
    phi: float
    determinant_by_phi: float  # the log determinant's part of that
    beta: np.ndarray
    traces: np.ndarray  # tr(P Vi P Vj) for pairs of directions in G


class Solution(NamedTuple):
    """What `solve` gives for one outcome."""

    coefficients: np.ndarray
    scores: np.ndarray


@inner
def likelihood(response: Response, coefficients: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Eta, the rows that `density` writes, and -2 log p(y | eta, phi) less the terms without eta."""
    index, value, totals = response.columns, response.value, response.totals
    eta, by_eta = np.zeros(totals.shape[0]), np.empty((4, totals.shape[0]))
    for i in range(totals.shape[0]):
        total = response.offset[i]
        for j in range(index.shape[1]):
            total += value[i, j] * coefficients[index[i, j]]
        eta[i] = total if totals[i] > 0.0 else 0.0
    return eta, by_eta, -2.0 * response.density(eta, response.y, totals, phi, by_eta)


@inner
def dispersion_likelihood(response: Response, eta: np.ndarray, phi: float) -> tuple[np.ndarray, float]:
    """The rows that `dispersion_density` writes, and the terms in phi that `likelihood` leaves out."""
    by_phi = np.zeros((3, eta.shape[0] * response.n_dispersion))
    if not response.n_dispersion:
        return by_phi, 0.0
    return by_phi, -2.0 * response.dispersion_density(eta, response.y, response.totals, phi, by_phi)


@inner
def weighted_products(layout: Layout, index: np.ndarray, value: np.ndarray, weights: np.ndarray) -> Products:
    """The cross-products D' W D, each level a class. `n` sets the scale of the variance parameters."""
    levels, width = layout.levels[0], layout.width[0]
    m = layout.start[-1] + layout.n_fixed - layout.start[1]
    a, b, rr = cross_products(index, value, weights, levels, width, m)
    member, count, n = np.zeros(levels, np.uint32), np.zeros(levels), float(levels)
    for g in range(levels):
        member[g], count[g] = g, 1.0
    for i in range(weights.shape[0]):
        n += weights[i]
    return Products(a, member, count, b, rr, np.zeros((0, m * m)), n)


@inner
def _factorise_given_beta(layout: Layout, products: Products, roots: np.ndarray) -> Factorisation:
    """The factorisation with which `solve` moves the modes alone."""
    m, p = products.rr.shape[0], layout.n_fixed
    # X's own block drops out of the result, and a ridge keeps it invertible where the weights vanish.
    rr = products.rr.copy()
    for i in range(m - p, m):
        rr[i, i] += products.n
    ridged = Products(products.a, products.member, products.sizes, products.b, rr, products.outer, products.n)
    system = factorise(layout, ridged, roots)
    for i in range(m - p, m):
        system.s[i, i] -= products.n
    return without_fixed(layout, system, roots)


@inner
def solve_one(products: Products, system: Factorisation, dy: np.ndarray) -> Solution:
    """`solve` for a vector."""
    coefficients, scores, _ = solve(products, system, dy.reshape(1, -1))
    return Solution(coefficients[0], scores[0])


@inner
def gram_times_one(products: Products, x: np.ndarray) -> np.ndarray:
    """D' W D x for a vector."""
    return gram_times(products, x.reshape(1, -1))[0]


@inner
def add_scaled(a: np.ndarray, factor: float, b: np.ndarray) -> np.ndarray:
    """a + factor * b for vectors."""
    out = np.zeros(a.shape[0])
    for i in range(a.shape[0]):
        out[i] = a[i] + factor * b[i]
    return out


@inner
def column_sums(response: Response, x: np.ndarray, n_columns: int) -> np.ndarray:
    """D' x."""
    index, value, out = response.columns, response.value, np.zeros(n_columns)
    for i in range(index.shape[0]):
        for j in range(index.shape[1]):
            out[index[i, j]] += value[i, j] * x[i]
    return out


@inner
def find_mode(layout: Layout, response: Response, proposal: Proposal, tolerance: float) -> Mode:
    """Penalised iteratively reweighted least squares, until a step's root mean square is below the tolerance."""
    n_modes, (covariance, phi, beta, coefficients, scores, products) = layout.start[-1], proposal
    directions = parametrise(layout, covariance, products.n)
    roots = directions.roots
    system, origin = _factorise_given_beta(layout, products, roots), np.zeros(coefficients.shape[0])
    for j in range(layout.n_fixed):
        origin[n_modes + j] = beta[j]
    working = add_scaled(scores, 1.0, gram_times_one(products, add_scaled(coefficients, -1.0, origin)))
    step = solve_one(products, system, working)
    coefficients, scores = origin, np.zeros(origin.shape[0])
    lowest, length, previous_size, deviance = np.inf, 1.0, np.inf, np.inf
    eta, by_eta, error = np.zeros(0), np.zeros((4, 0)), 0.0
    for _ in range(_MAX_STEPS):
        candidate = add_scaled(coefficients, length, step.coefficients)
        candidate_scores = add_scaled(scores, length, step.scores)
        eta, by_eta, penalised = likelihood(response, candidate, phi)
        penalised += dot(candidate[:n_modes], candidate_scores[:n_modes])
        if not penalised < lowest + 1e-10 * (1.0 + abs(lowest)):
            length *= 0.5
            continue
        coefficients, scores, lowest = candidate, candidate_scores, penalised
        products = weighted_products(layout, response.columns, response.value, by_eta[WEIGHT])
        system = _factorise_given_beta(layout, products, roots)
        step = solve_one(products, system, add_scaled(column_sums(response, by_eta[SCORE], len(origin)), -1.0, scores))
        size = np.sqrt(dot(step.coefficients, step.coefficients) / n_modes)
        if not np.isfinite(size + system.logdet):
            break
        if size < tolerance or 0.5 * previous_size < size < 1e-7:  # the latter is rounding error
            deviance, scores, error = lowest + system.logdet, add_scaled(scores, 1.0, step.scores), n_modes * size
            break
        length, previous_size = min(1.0, _LONGEST_STEP / size), size
    by_phi, remainder = dispersion_likelihood(response, eta, phi)
    return Mode(
        directions, phi, coefficients, scores, products, system, eta, by_eta, by_phi, deviance + remainder, error
    )


@inner
def conditional_variances(
    layout: Layout, index: np.ndarray, value: np.ndarray, products: Products, system: Factorisation
) -> np.ndarray:
    """z' C z for each trial's row z of Z, which is the log determinant's derivative in that trial's weight."""
    b, k, q = products.b, system.k, system.q
    width, (first, m) = layout.width[0], b.shape
    kb = np.zeros((first, m))
    for row in range(first):
        g, i = row // width, row % width
        for j in range(width):
            for c in range(m):
                kb[row, c] += k[g, i, j] * b[g * width + j, c]
    # C has the blocks K + K B Q B' K within a level of factor 0, -K B Q between it and the others, and Q.
    kbq, within = product(kb, q, NO), np.zeros((first, width))
    for row in range(first):
        g, i = row // width, row % width
        for j in range(width):
            within[row, j] = k[g, i, j] + dot(kbq[row], kb[g * width + j])
    out, last = np.zeros(index.shape[0]), index.shape[1] - layout.n_fixed
    for t in range(index.shape[0]):
        total = 0.0
        for i in range(width):
            for j in range(width):
                total += value[t, i] * value[t, j] * within[index[t, i], j]
            for j in range(width, last):
                total -= 2.0 * value[t, i] * value[t, j] * kbq[index[t, i], index[t, j] - first]
        for i in range(width, last):
            for j in range(width, last):
                total += value[t, i] * value[t, j] * q[index[t, i] - first, index[t, j] - first]
        out[t] = total
    return out


@inner
def _as_matrices(layout: Layout, delta: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The derivative in each factor's G that has these slopes along the `delta`, which are orthogonal."""
    size = delta.shape[1]
    out = np.zeros((layout.levels.shape[0], size, size))
    for i in range(slopes.shape[0]):
        weight = slopes[i] / dot(delta[i].ravel(), delta[i].ravel())
        for a in range(size):
            for b in range(size):
                out[layout.parameters[i, 0], a, b] += weight * delta[i, a, b]
    return out


@inner
def deviance_gradient(layout: Layout, response: Response, mode: Mode, with_traces: bool, stop: np.ndarray) -> Gradient:
    """The gradient; its `traces` are complete only on request."""
    n_modes, directions, scores, by_phi = layout.start[-1], mode.directions, mode.scores, mode.by_phi
    slopes, second, adjoint_scores = np.zeros(0), np.zeros((0, 0)), np.zeros(scores.shape[0])
    determinant_by_phi = 0.0
    if layout.blocks.shape[0]:
        # Differences of this gradient would magnify the rounding error of float32.
        slopes, second, _ = traces(layout, mode.products, mode.system, directions, NO)
        if with_traces:
            add_couplings(layout, mode.products, mode.system, directions, NO, second, stop)
        by_trial = conditional_variances(layout, response.columns, response.value, mode.products, mode.system)
        determinant_by_phi = dot(by_phi[WEIGHT_BY_PHI], by_trial)
        for t in range(by_trial.shape[0]):
            by_trial[t] *= mode.by_eta[WEIGHT_SLOPE, t]  # the log determinant's derivative in eta
        # What moves eta moves the weights, less the part that the modes take back.
        adjoint = solve_one(mode.products, mode.system, column_sums(response, by_trial, scores.shape[0]))
        adjoint_scores = adjoint.scores
        if response.n_dispersion:
            scores_by_phi = column_sums(response, by_phi[SCORE_BY_PHI], scores.shape[0])
            determinant_by_phi += dot(adjoint.coefficients, scores_by_phi)
        shifts = directed(layout, directions.delta, scores.reshape(1, -1))
        slopes = add_scaled(slopes, 1.0, times(shifts, add_scaled(adjoint_scores, -1.0, scores)))
    total_by_phi = determinant_by_phi
    for t in range(by_phi.shape[1]):
        total_by_phi -= 2.0 * by_phi[LOGLIK_BY_PHI, t]
    by_beta = add_scaled(adjoint_scores[n_modes:], -2.0, scores[n_modes:])
    return Gradient(_as_matrices(layout, directions.delta, slopes), total_by_phi, determinant_by_phi, by_beta, second)


@kernel
def working_models(
    layout: Layout, index: np.ndarray, value: np.ndarray, offset: np.ndarray, y: np.ndarray, totals: np.ndarray,
    density: Density, phi: np.ndarray, coefficients: np.ndarray, roots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """For each row of y and its fit: the scores r, Fisher's weights, and `influence` under those weights."""
    residuals, weights = np.zeros(y.shape), np.zeros(y.shape)
    out = np.zeros((y.shape[0], layout.n_fixed, coefficients.shape[1]))
    for f in range(y.shape[0]):
        response = Response(index, value, offset, y[f], totals[f], density, density, np.int64(0), 0.0)
        by_eta = likelihood(response, coefficients[f], phi[f])[1]
        for i in range(y.shape[1]):
            residuals[f, i], weights[f, i] = by_eta[SCORE, i], by_eta[FISHER_WEIGHT, i]
        products = weighted_products(layout, index, value, weights[f])
        system = factorise(layout, products, roots[f])
        influence(products, system, system.k, layout.n_fixed, out[f])
    return residuals, weights, out
