"""Newton's method on the Laplace deviance, in `laplace`'s notation.

The parameters are `newton`'s directions in G, then t if the dispersion is estimated, then beta. The gradient is
exact. The first step is Fisher's scoring, which is surer far from the optimum. Then the Hessian is the working linear
model's, which ignores how the weights change. Where that is slow, and at the end, it comes from differences of the
gradient.
"""

# Constants are passed as NumPy scalars, as numba compiles a function anew for each literal.
# mypy: disable-error-code="arg-type"

from typing import NamedTuple

import numpy as np

from xlmm._kernels.compile import inlined, inner, kernel
from xlmm._kernels.dense import NO, ZERO, dot, eigen, invert
from xlmm._kernels.density import FISHER_WEIGHT, LOGLIK_BY_PHI, SCORE, SCORE_BY_PHI, WEIGHT, Density
from xlmm._kernels.derivatives import directed
from xlmm._kernels.laplace import (
    Gradient,
    Mode,
    Proposal,
    Response,
    add_scaled,
    column_sums,
    deviance_gradient,
    dispersion_likelihood,
    find_mode,
    gram_times_one,
    likelihood,
    solve_one,
    weighted_products,
)
from xlmm._kernels.newton import FLAT, add_curvature, covariances, moved, newton_step
from xlmm._kernels.stop import stopped
from xlmm._kernels.system import Layout, fixed_covariance

NO_NOISE = 1e-10  # a dispersion below this, in a family without a floor, is a perfect fit
_TOLERANCE = 1e-10  # on twice the deviance still to gain
_STALLED = 1e-4  # the same, where rounding error stops the line search first
_MAX_STEPS = 200
_DIFFERENCE = 1e-5
_COARSE, _FINE = 1e-3, 1e-10  # tolerances on the modes, far from the optimum and near it
_HEAVY = 2e4  # a mean weight per level beyond which the working Hessian is more exact than differences are
_NO_INFORMATION = 1e-6  # a standard error of 1,000 on the link's scale, for a predictor with an SD of 1


class Starts(NamedTuple):
    """Where each feature's descent begins."""

    beta: np.ndarray
    phi: np.ndarray
    floor: np.ndarray
    n_required: np.ndarray  # how many of the `covariances` are tried even if an earlier one converges
    covariances: np.ndarray  # (start, factor, effect, effect), shared by all features


class Optima(NamedTuple):
    """Results with a leading axis of features."""

    coefficients: np.ndarray  # of D
    covariance: np.ndarray  # G for each factor
    fixed_covariance: np.ndarray
    phi: np.ndarray
    deviance: np.ndarray  # less the terms in y alone; starts at infinity
    pearson: np.ndarray  # the sum of squared Pearson residuals
    converged: np.ndarray
    singular: np.ndarray
    unbounded: np.ndarray  # whether the likelihood rises without end, as beta grows or phi vanishes


@inner
def _propose(layout: Layout, response: Response, mode: Mode, step: np.ndarray, length: float) -> Proposal:
    """Where `length` times a step in the parameters leads."""
    n_directions = mode.directions.delta.shape[0]
    covariance = moved(layout.parameters, mode.directions, step[:n_directions], length)
    t = length * step[n_directions] * response.n_dispersion
    root = np.sqrt(mode.phi) * np.cosh(t) + np.sqrt(mode.phi + response.floor) * np.sinh(t)
    beta = add_scaled(mode.coefficients[layout.start[-1] :], length, step[n_directions + response.n_dispersion :])
    return Proposal(covariance, root * root, beta, mode.coefficients, mode.scores, mode.products)


@inner
def _phi_by_t(response: Response, phi: float) -> float:
    return 2.0 * np.sqrt(phi * (phi + response.floor))


@inner
def _by_parameter(
    layout: Layout, response: Response, directions_of: Mode, gradient: Gradient, phi: float
) -> np.ndarray:
    """A gradient that was taken at `phi` as a vector over the parameters."""
    delta = directions_of.directions.delta
    first_beta = delta.shape[0] + response.n_dispersion
    out = np.zeros(first_beta + gradient.beta.shape[0])
    out[delta.shape[0]] = gradient.phi * _phi_by_t(response, phi)  # overwritten if phi is fixed
    for i in range(delta.shape[0]):
        out[i] = dot(delta[i].ravel(), gradient.covariance[layout.parameters[i, 0]].ravel())
    for i in range(gradient.beta.shape[0]):
        out[first_beta + i] = gradient.beta[i]
    return out


@inlined
def _curvature_in_t(response: Response, mode: Mode, gradient: Gradient) -> float:
    """The second derivative in t for fixed modes, were the log determinant linear in log(phi + floor)."""
    scale = mode.phi + response.floor
    shifted, change = dispersion_likelihood(response, mode.eta, mode.phi + 1e-6 * scale)[0], 0.0
    for i in range(shifted.shape[1]):
        change += shifted[LOGLIK_BY_PHI, i] - mode.by_phi[LOGLIK_BY_PHI, i]
    second = -(2e6 * change + gradient.determinant_by_phi) / scale
    return second * _phi_by_t(response, mode.phi) ** 2 + 2.0 * gradient.phi * (mode.phi + scale)


@inner
def _working_hessian(layout: Layout, response: Response, mode: Mode, gradient: Gradient, expected: bool) -> np.ndarray:
    """The Hessian for fixed weights, or its expectation, were G linear in its parameters."""
    traces, directions, n_columns = gradient.traces, mode.directions, mode.scores.shape[0]
    n_directions = traces.shape[0]
    first_beta = n_directions + response.n_dispersion
    out = np.zeros((first_beta + layout.n_fixed, first_beta + layout.n_fixed))
    # For each parameter: the change in the coefficients at fixed s, and the fall in D' r once the modes have followed.
    shifts, responses = [], []
    by_direction = directed(layout, directions.delta, mode.scores.reshape(1, -1))
    for i in range(out.shape[0]):
        shift, is_t = np.zeros(n_columns), n_directions <= i < first_beta
        if i < n_directions:
            shift = by_direction[i]
        elif not is_t:
            shift[layout.start[-1] + i - first_beta] = 1.0
        fall = gram_times_one(mode.products, shift)
        if is_t:
            scores_by_phi = column_sums(response, mode.by_phi[SCORE_BY_PHI], n_columns)
            fall = add_scaled(fall, -_phi_by_t(response, mode.phi), scores_by_phi)
        followed = solve_one(mode.products, mode.system, fall)
        shifts.append(shift)
        responses.append(followed.scores)
        for j in range(i + 1):
            entry = 2.0 * (dot(shifts[j], followed.scores) if is_t else dot(shift, responses[j]))
            if i < n_directions:
                entry = traces[i, j] if expected else entry - traces[i, j]
            elif expected and j < first_beta:
                entry = 0.0
            out[i, j] = out[j, i] = entry
        if is_t:
            out[i, i] = _curvature_in_t(response, mode, gradient) - 2.0 * dot(fall, followed.coefficients)
    return out


@inlined
def _differenced_hessian(
    layout: Layout, response: Response, mode: Mode, gradient: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """The Hessian, were G linear in its parameters."""
    size, n_directions = gradient.shape[0], mode.directions.delta.shape[0]
    out = np.zeros((size, size))
    # Rounding error in the slopes in G grows with the square of a level's weight. So counts in the thousands need
    # longer steps in G, and those steps alone give the entries that G shares with the other parameters.
    longer = max(_DIFFERENCE, 1e-7 * mode.products.n / layout.levels[0])
    for i in range(size):
        if stopped(stop):
            break
        step, length = np.zeros(size), longer if i < n_directions else _DIFFERENCE
        step[i] = 1.0
        shifted = find_mode(layout, response, _propose(layout, response, mode, step, length), _FINE)
        nearby = _by_parameter(
            layout, response, mode, deviance_gradient(layout, response, shifted, NO, stop), shifted.phi
        )
        for j in range(0 if i < n_directions else n_directions, size):
            change = (nearby[j] - gradient[j]) / length * (1.0 if i < n_directions <= j else 0.5)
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
    information = fixed_covariance(mode.products.rr, layout.n_fixed)  # X' W X, as that is the same corner
    return eigen(information)[0][-1] < _NO_INFORMATION + 10.0 * _TOLERANCE * n


@inlined
def _minimise(layout: Layout, response: Response, mode: Mode, stop: np.ndarray, out: Optima, feature: int) -> None:
    """Descend from `mode`, and keep the result if it is the feature's best so far."""
    n_directions, exact, previous_gain = mode.directions.delta.shape[0], False, np.inf
    n_nuisance = n_directions + response.n_dispersion
    for iteration in range(_MAX_STEPS):
        if stopped(stop):
            return
        if exact and mode.error > _FINE * layout.start[-1]:  # differences would magnify it
            unmoved = _propose(layout, response, mode, np.zeros(n_nuisance + layout.n_fixed), 0.0)
            mode = find_mode(layout, response, unmoved, _FINE)
        slopes = deviance_gradient(layout, response, mode, not exact, stop)
        gradient, scoring = _by_parameter(layout, response, mode, slopes, mode.phi), iteration == 0
        if exact:
            hessian = _differenced_hessian(layout, response, mode, gradient, stop)
        else:
            hessian = _working_hessian(layout, response, mode, slopes, scoring)
        if not scoring:
            add_curvature(layout.parameters, mode.directions.reliability, gradient, hessian)
        step, gain = _newton(layout, mode, gradient, hessian)
        if mode.phi + response.floor < NO_NOISE or (gain < 1e-2 and _is_separated(layout, mode, response.y.shape[0])):
            out.unbounded[feature], out.phi[feature] = True, mode.phi
            return
        length, candidate = 1.0, mode
        if not gain > _TOLERANCE * (10.0 if exact else 1.0) or iteration == _MAX_STEPS - 1:
            length = 0.0
        # Close to the optimum the gradient is more precise than the deviance, so a step need only do no harm.
        slack = 1e-7 + 1e-13 * abs(mode.deviance) if gain < _STALLED and gain < previous_gain else 0.0
        while length > 1e-6 and not stopped(stop):
            tolerance = _FINE if exact else min(_COARSE, _FINE + 1e-4 * gain)
            candidate = find_mode(layout, response, _propose(layout, response, mode, step, length), tolerance)
            if candidate.deviance < mode.deviance - 1e-4 * length * min(gain, 1.0) + slack + mode.error:
                break
            length = 0.5 * length if gain > 1e-7 else 0.0
        refinable = n_directions > 0 and mode.products.n < _HEAVY * layout.levels[0]
        if length > 1e-6:
            slow = iteration > 20 or 0.1 * previous_gain < gain < 0.1
            mode, previous_gain, exact = candidate, gain, refinable and (exact or slow)
        elif exact or not (refinable or (scoring and n_nuisance > 0)):
            if mode.deviance < out.deviance[feature] - (1e-6 if out.converged[feature] else -1e-6):
                _record(layout, mode, hessian, gain < _STALLED, out, feature)
            return
        else:
            previous_gain, exact = np.inf, refinable


@inner
def _beta_covariance(hessian: np.ndarray, p: int) -> np.ndarray:
    """Beta's corner of the inverse of half the Hessian, leaving out nuisance directions that are flat."""
    n_nuisance = hessian.shape[0] - p
    nuisance, out = np.zeros((n_nuisance, n_nuisance)), fixed_covariance(hessian, p)
    for i in range(n_nuisance):
        for j in range(n_nuisance):
            nuisance[i, j] = hessian[i, j]
    values, vectors = eigen(nuisance)
    for a in range(p):
        for b in range(p):
            for k in range(n_nuisance):
                if values[k] > FLAT:
                    shared = dot(vectors[k], hessian[n_nuisance + a]) * dot(vectors[k], hessian[n_nuisance + b])
                    out[a, b] -= shared / values[k]
            out[a, b] *= 0.5
    inverse, logdet = invert(out, ZERO)
    return inverse if np.isfinite(logdet) else np.zeros((0, p))


@inner
def _record(layout: Layout, mode: Mode, hessian: np.ndarray, converged: bool, out: Optima, feature: int) -> None:
    covariance, pearson = _beta_covariance(hessian, layout.n_fixed), 0.0
    for i in range(mode.by_eta.shape[1]):
        if mode.by_eta[FISHER_WEIGHT, i] > 0.0:
            pearson += mode.by_eta[SCORE, i] ** 2 / mode.by_eta[FISHER_WEIGHT, i]
    out.deviance[feature], out.pearson[feature], out.phi[feature] = mode.deviance, pearson, mode.phi
    out.converged[feature], out.singular[feature] = converged and len(covariance) > 0, mode.directions.singular
    _copy(mode.coefficients, out.coefficients[feature])
    _copy(covariances(mode.directions.roots).ravel(), out.covariance[feature].ravel())
    _copy(covariance.ravel(), out.fixed_covariance[feature].ravel())


@inner
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(target.shape[0]):
        target[i] = source[i] if source.shape[0] else np.nan


@kernel
def fit_responses(
    layout: Layout, index: np.ndarray, value: np.ndarray, offset: np.ndarray, y: np.ndarray, totals: np.ndarray,
    density: Density, dispersion_density: Density, n_dispersion: int, starts: Starts, first: int, last: int,
    stop: np.ndarray, out: Optima,
) -> None:  # fmt: skip
    """Fit the rows of y from `first` up to `last`, or give up once the flag `stop` is up."""
    n_modes = layout.start[-1]
    for feature in range(first, last):
        beta, phi, floor = starts.beta[feature], starts.phi[feature], starts.floor[feature]
        response = Response(
            index, value, offset, y[feature], totals[feature], density, dispersion_density, n_dispersion, floor
        )
        coefficients, scores = np.zeros(n_modes + layout.n_fixed), np.zeros(n_modes + layout.n_fixed)
        _copy(beta, coefficients[n_modes:])
        products = weighted_products(layout, index, value, likelihood(response, coefficients, phi)[1][WEIGHT])
        for attempt in range(starts.covariances.shape[0]):
            done = out.unbounded[feature] or (attempt >= starts.n_required[feature] and out.converged[feature])
            if done or stopped(stop):
                break
            proposal = Proposal(starts.covariances[attempt], phi, beta, coefficients, scores, products)
            mode = find_mode(layout, response, proposal, _COARSE)
            if np.isfinite(mode.deviance):
                _minimise(layout, response, mode, stop, out, feature)
