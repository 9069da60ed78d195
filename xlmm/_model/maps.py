"""A fit's maps: their names and shapes, and the way between them and the solver's whitened arrays."""

import itertools
from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from xlmm._design.coding import INTERCEPT, Coding
from xlmm._design.design import Design
from xlmm._kernels.reml import Estimates
from xlmm._model.wald import f_test, t_tests

Maps = dict[str, np.ndarray]  # features first


class Status(IntEnum):
    """What became of a feature."""

    FITTED = 0
    NOT_CONVERGED = 1
    NO_RESIDUAL_VARIANCE = 2
    ALL_ZERO = 3
    NOT_ESTIMABLE = 4
    SEPARATED = 5


DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["beta", "se", "t", "df", "p"], ("coef",)),
    "vcov": ("coef", "coef2"),
    "vcov_spread": ("variance_parameter", "coef", "coef2"),
    **dict.fromkeys(["F", "df_num", "df_den", "p_term"], ("term",)),
    "sd": ("random",),
    "corr": ("random_pair",),
    "modes": ("random_level",),
    **dict.fromkeys(["sigma", "loglik", "converged", "singular", "n_obs", "status", "checksum"], ()),
    **dict.fromkeys(["r2_marginal", "r2_conditional", "r2_adjusted"], ()),
}
DTYPES: dict[str, type] = {"converged": bool, "singular": bool, "n_obs": np.int32, "status": np.int8}


def default_terms(coding: Coding) -> list[str]:
    """The terms that are tested unless others are asked for."""
    terms = [term for term in coding.hypotheses if term != INTERCEPT]
    if coding.untestable and not terms:
        raise ValueError(
            f"No term can be tested, since {coding.why_aliased}. Pass terms= a contrast of cells that have trials."
        )
    return terms or [INTERCEPT]


def dimension_labels(design: Design) -> dict[str, list[str]]:
    """The labels along each of the fit's own dimensions but `variance_parameter`."""
    factors = design.factors
    return {
        "coef": design.coding.coefs,
        "coef2": design.coding.coefs,
        "term": default_terms(design.coding.with_untestable()),
        "random": [f"{f.name}: {effect}" for f in factors for effect in f.effects],
        "random_pair": [f"{f.name}: {f.effects[i]}, {f.effects[j]}" for f in factors for i, j in _pairs(f.blocks)],
        "random_level": [f"{f.name}[{level}]: {e}" for f in factors for level in f.levels for e in f.effects],
    }


def n_variance_parameters(design: Design) -> int:
    """The number of variances and covariances of the random effects, and one for the residual."""
    return 1 + sum(size * (size + 1) // 2 for factor in design.factors for _, size in factor.blocks)


def empty_estimates(design: Design, n_features: int) -> Estimates:
    """Room for the solver's results."""
    layout = design.sparse.layout
    p, size = layout.n_fixed, int(layout.width.max())
    shapes = [(design.sparse.n_columns,), (len(layout.levels), size, size), (p, p)]
    coefficients, covariance, fixed = (np.full((n_features, *shape), np.nan) for shape in shapes)
    spread = np.full((n_features, n_variance_parameters(design), p, p), np.nan)
    converged, singular = np.zeros((2, n_features), dtype=bool)
    deviance, rss = np.full(n_features, np.inf), np.full(n_features, np.nan)
    return Estimates(coefficients, covariance, fixed, spread, deviance, rss, converged, singular)


def from_estimates(design: Design, estimates: Estimates, variance: np.ndarray) -> Maps:
    """Estimates and tests in the user's coding, given each feature's residual variance."""
    sparse, n_features = design.sparse, len(variance)
    basis, scale = sparse.x_basis, variance[:, None, None]
    maps = {
        "beta": estimates.coefficients[:, -len(basis) :] @ basis.T,
        "vcov": scale * (basis @ estimates.fixed_covariance @ basis.T),
        "vcov_spread": scale[..., None] * (basis @ estimates.spread @ basis.T),
        "sigma": np.sqrt(variance),
        "loglik": np.where(np.isfinite(estimates.deviance), -estimates.deviance / 2, np.nan),
        "converged": estimates.converged,
        "singular": estimates.singular,
    }
    sds, corrs, modes = ([np.empty((n_features, 0))] for _ in range(3))
    for f, factor in enumerate(design.factors):
        place, width = sparse.order.index(f), len(factor.effects)
        basis = sparse.z_basis[place]
        covariance = scale * (basis @ estimates.covariance[:, place, :width, :width] @ basis.T)
        sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
        with np.errstate(invalid="ignore", divide="ignore"):
            corrs += [
                (covariance[:, i, j] / (sd[:, i] * sd[:, j])).clip(-1, 1)[:, None] for i, j in _pairs(factor.blocks)
            ]
        sds.append(sd)
        white = estimates.coefficients[:, sparse.columns(place)].reshape(-1, width)
        modes.append((white @ basis.T).reshape(n_features, -1))
    return maps | {"sd": np.hstack(sds), "corr": np.hstack(corrs), "modes": np.hstack(modes)} | tests(design, maps)


def tests(design: Design, maps: Mapping[str, np.ndarray]) -> Maps:
    """Each coefficient's t test and each term's F test."""
    moments = maps["beta"], maps["vcov"], maps["vcov_spread"]
    out = dict(zip(("se", "t", "df", "p"), t_tests(*moments, np.eye(design.x.shape[1]))[1:]))
    coding = design.coding.with_untestable()
    hypotheses = [np.array(coding.hypotheses[term]) for term in default_terms(coding)]
    by_term = zip(*(f_test(*moments, rows) for rows in hypotheses))
    out |= {name: np.stack(values, axis=1) for name, values in zip(("F", "df_den", "p_term"), by_term)}
    return out | {"df_num": np.tile([float(len(rows) * rows.any()) for rows in hypotheses], (len(out["t"]), 1))}


def whitened_coefficients(design: Design, maps: Mapping[str, np.ndarray]) -> np.ndarray:
    """The (column of D, feature) coefficients behind `modes` and `beta`; zero where a fit failed or one is absent."""
    sparse, n_features = design.sparse, len(maps["modes"])
    out, first = np.zeros((sparse.n_columns, n_features)), 0
    for f, factor in enumerate(design.factors):
        place, width = sparse.order.index(f), len(factor.effects)
        modes = maps["modes"][:, first : first + len(factor.levels) * width].reshape(-1, width)
        out[sparse.columns(place)] = (modes @ np.linalg.inv(sparse.z_basis[place]).T).reshape(n_features, -1).T
        first += len(factor.levels) * width
    if "beta" in maps:
        out[-sparse.layout.n_fixed :] = np.linalg.inv(sparse.x_basis) @ maps["beta"].T
    return np.nan_to_num(out, copy=False)


def whitened_roots(design: Design, maps: Mapping[str, np.ndarray]) -> np.ndarray:
    """The (feature, factor, effect, effect) roots of the relative covariances behind `sd`, `corr` and `sigma`."""
    sparse, size = design.sparse, int(design.sparse.layout.width.max())
    relative = np.nan_to_num(maps["sd"] / maps["sigma"][:, None])
    roots = np.zeros((len(relative), len(sparse.layout.levels), size, size))
    first, corr = 0, iter(np.nan_to_num(maps["corr"]).T)
    for f, factor in enumerate(design.factors):
        place, width = sparse.order.index(f), len(factor.effects)
        correlation = np.tile(np.eye(width), (len(relative), 1, 1))
        for i, j in _pairs(factor.blocks):
            correlation[:, i, j] = correlation[:, j, i] = next(corr)
        values, vectors = np.linalg.eigh(correlation) if width > 1 else (correlation[:, 0], correlation)
        root = relative[:, first : first + width, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        roots[:, place, :width, :width] = np.linalg.inv(sparse.z_basis[place]) @ root
        first += width
    return roots


def _pairs(blocks: list[tuple[int, int]]) -> list[tuple[int, int]]:
    return [pair for first, size in blocks for pair in itertools.combinations(range(first, first + size), 2)]
