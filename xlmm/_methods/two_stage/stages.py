"""The two-stage test on a matrix: a regression within each subject, then a test over subjects.

Every column of X is a within-subject column times a number per subject, so subject g has X_g = W_g T
diag(u_g). Stage one regresses the trials on W_g. Stage two fits T diag(u_g) beta to those coefficients, all
subjects weighted alike. W is orthonormal over all trials, so that no estimate depends on the coding.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xlmm._design.coding import INTERCEPT, Columns
from xlmm._design.design import Design
from xlmm._design.formula import parse
from xlmm._design.grouping import GroupingFactor
from xlmm._design.subjects import subject_candidates
from xlmm._design.variables import Factor
from xlmm._model.gaussian import checked_survey
from xlmm._model.maps import Maps, Status, default_terms, n_variance_parameters, tests
from xlmm._model.wald import f_tail


@dataclass(frozen=True, eq=False)
class Stages:
    """A design split at the subjects."""

    design: Design  # its only grouping factor is the subjects, whose effects are the within-subject columns
    w: np.ndarray  # (trial, effect), orthonormal
    to_effects: np.ndarray  # from coefficients on w to those of the effects
    t: np.ndarray  # (effect, coef)
    u: np.ndarray  # (subject, coef)


def default_subjects(formula: str, by: str | None = None, coordinates: Iterable[str] = ()) -> tuple[str, str]:
    """The grouping factor that stage one splits by, and a formula that has it."""
    groups = [":".join(bar.group) for bar in parse(formula).bars]
    by = by or [*subject_candidates(groups, coordinates), "subject"][0]
    return by, formula if by in groups else f"{formula} + (1|`{by}`)"


def split_design(design: Design, by: str) -> Stages:
    """Factor the fixed columns into what varies within a subject and what does not."""
    subjects = next(factor for factor in design.factors if factor.name == by)
    first = np.unique(subjects.codes, return_index=True)[1]
    values = [v.values.codes if isinstance(v, Factor) else v for v in design.columns.values]
    between = {i for i, v in enumerate(values) if np.array_equal(v, v[first][subjects.codes])}
    inner, names = _part_of(design.columns, set(range(len(values))) - between)
    within: list[int] = []
    unit = inner / np.linalg.norm(inner, axis=0)
    for j in range(inner.shape[1]):
        within += [j] * int(np.linalg.matrix_rank(unit[:, [*within, j]], tol=1e-9) > len(within))
    w, upper = np.linalg.qr(inner[:, within])
    factor = GroupingFactor(
        by, subjects.codes, subjects.levels, inner[:, within], [names[j] for j in within], [(0, len(within))]
    )
    coding = replace(design.coding, groups={by: len(first)})
    u = _part_of(design.columns, between)[0][first]
    stages = Stages(replace(design, coding=coding, factors=(factor,)), w, np.linalg.inv(upper), w.T @ inner, u)
    if not _leaves_df(stages, complete_subjects(stages)):
        raise ValueError(
            f"{complete_subjects(stages).sum()} of the {len(first)} levels of {by!r} have the trials to "
            f"estimate {factor.effects} alone, too few for a group test. Simplify the formula, or use fit."
        )
    return stages


def complete_subjects(stages: Stages) -> np.ndarray:
    """Whose trials can give every within-subject coefficient, if none is missing."""
    return _first_stage(stages, np.zeros((stages.design.coding.n_trials, 1)))[1][0] > 0


def group_level(stages: Stages, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A hypothesis as a regression of one number per subject: (subject, trial) weights, the design, and its rows."""
    complete, codes = complete_subjects(stages), stages.design.factors[0].codes
    weights = np.tensordot(rows, _weights(stages, stages.u[complete]), 1)
    _, sizes, directions = np.linalg.svd(weights.reshape(-1, weights.shape[2]), full_matrices=False)
    if np.count_nonzero(sizes > 1e-9 * sizes[0]) > 1:
        raise ValueError(
            "The term has several within-subject columns, so the two-stage test has no single estimate per subject "
            "to resample. Leave that method out, or use correction='holm' or 'fdr'."
        )
    to_subjects = np.zeros((len(complete), len(codes)))
    for g in np.flatnonzero(complete):
        to_subjects[g, codes == g] = directions[0] @ np.linalg.pinv(stages.w[codes == g])
    basis = _span(stages.u[complete])
    return to_subjects[complete], basis, weights @ directions[0] @ basis


def _part_of(columns: Columns, variables: set[int]) -> tuple[np.ndarray, list[str]]:
    """Each column with only these variables in its product, and its name."""
    part = copy.copy(columns)
    part.pieces = [tuple(piece for piece in column if piece[0] in variables) for column in columns.pieces]
    return part.matrix(), [":".join(map(part._name, column)) or INTERCEPT for column in part.pieces]


def fit_two_stage(stages: Stages, y: np.ndarray) -> Maps:
    """The maps of a (trial, feature) matrix. `modes` holds the subjects' own coefficients."""
    design, n_features, p = stages.design, y.shape[1], stages.t.shape[1]
    squares = checked_survey(y, design.rows)[2]
    gamma, counts, rss = _first_stage(stages, y)
    n_effects, used = gamma.shape[2], counts > 0
    maps = {
        "beta": np.full((n_features, p), np.nan),
        "vcov": np.full((n_features, p, p), np.nan),
        "vcov_spread": np.zeros((n_features, n_variance_parameters(design), p, p)),
    }
    covariance, df = np.full((n_features, n_effects, n_effects), np.nan), np.full(n_features, np.nan)
    status = np.full(n_features, Status.NOT_ESTIMABLE, np.int8)
    _, examples, pattern = np.unique(np.packbits(used, axis=1), axis=0, return_index=True, return_inverse=True)
    for i, present in enumerate(used[examples]):
        members = np.flatnonzero(pattern.ravel() == i)
        if _leaves_df(stages, present):
            status[members] = np.where(squares[members] > 0, Status.NO_RESIDUAL_VARIANCE, Status.ALL_ZERO)
            fitted, spread, nu = _second_stage(stages, gamma[members][:, present], stages.u[present])
            varies = np.trace(spread, axis1=1, axis2=2) > 1e-26 * squares[members]
            members = members[varies]
            covariance[members], df[members], status[members] = spread[varies], nu, Status.FITTED
            for name, values in fitted.items():
                maps[name][members] = values[varies]
    maps |= _tests(stages, maps, df) | _spread_of_effects(stages, covariance)
    n_obs = counts.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        residual_df = n_obs - n_effects * used.sum(axis=1)
        sigma = np.where(residual_df > 0, np.sqrt(rss / residual_df), np.nan)
    return maps | {
        "modes": (gamma @ stages.to_effects.T).reshape(n_features, -1),
        "sigma": sigma,
        "converged": status == Status.FITTED,
        "singular": np.zeros(n_features, dtype=bool),
        "n_obs": n_obs.astype(np.int32),
        "status": status,
    }


def _first_stage(stages: Stages, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients (feature, subject, effect), the trials behind them, and the residual sum of squares."""
    design, subjects = stages.design, stages.design.factors[0]
    gamma = np.full((y.shape[1], len(subjects.levels), stages.w.shape[1]), np.nan)
    counts, rss = np.zeros(gamma.shape[:2], dtype=int), np.zeros(y.shape[1])
    for g in range(len(subjects.levels)):
        trials = subjects.codes == g
        w, values = stages.w[trials], y[design.rows[trials]] - design.offset[trials, None]
        w, values = w * design.sparse.root[trials, None], values * design.sparse.root[trials, None]
        present = ~np.isnan(values)
        complete = present.all()
        values[~present] = 0
        gram = (w.T @ w)[None] if complete else np.einsum("if,ij,ik->fjk", present, w, w, optimize=True)
        spectrum = np.linalg.eigvalsh(gram)
        usable = spectrum[:, 0] > 1e-11 * spectrum[:, -1]
        inverse = np.linalg.inv(np.where(usable[:, None, None], gram, np.eye(w.shape[1])))
        estimate = (inverse @ (values.T @ w)[..., None])[..., 0]
        gamma[:, g] = np.where(usable[:, None], estimate, np.nan)
        counts[:, g] = usable * present.sum(axis=0)
        residual = (values - w @ estimate.T) * present
        rss += usable * np.einsum("if,if->f", residual, residual)
    return gamma, counts, rss


def _span(u: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the between-subject columns."""
    norms = np.linalg.norm(u, axis=0)
    vectors, values, _ = np.linalg.svd(u / np.where(norms > 0, norms, 1), full_matrices=False)
    return vectors[:, values > 1e-9]


def _stacked(stages: Stages, u: np.ndarray) -> np.ndarray:
    """Stage two's design over (subject and effect, coef)."""
    return (u[:, None, :] * stages.t).reshape(-1, u.shape[1])


def _leaves_df(stages: Stages, present: np.ndarray) -> bool:
    u = stages.u[present]
    if len(u) < 2 or _span(_stacked(stages, u)).shape[1] < u.shape[1]:
        return False
    return len(u) - _span(u).shape[1] >= max(_within_widths(stages, _weights(stages, u)))


def _weights(stages: Stages, u: np.ndarray) -> np.ndarray:
    """K over (coef, subject, effect), with beta = sum of K gamma."""
    q, r = np.linalg.qr(_stacked(stages, u))
    return np.linalg.solve(r, q.T).reshape(u.shape[1], len(u), -1)


def _second_stage(stages: Stages, gamma: np.ndarray, u: np.ndarray) -> tuple[Maps, np.ndarray, int]:
    """The estimates, the covariance of the subjects' coefficients, and its degrees of freedom."""
    basis, weights = _span(u), _weights(stages, u)
    df = len(u) - basis.shape[1]
    residual = gamma - basis @ (basis.T @ gamma)
    covariance = residual.transpose(0, 2, 1) @ residual / df
    effect_on_vcov = np.einsum("pgj,qgk->jkpq", weights, weights)
    # The covariance is Wishart: in its own eigenbasis the entries are uncorrelated, with known variances.
    values, vectors = np.linalg.eigh(covariance)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    a, b = np.triu_indices(gamma.shape[2])
    steps = np.einsum("fjm,fkm->fmjk", roots[:, :, a], roots[:, :, b]) / np.sqrt(df * (1 + (a == b)))[:, None, None]
    spread = np.tensordot(steps + steps.swapaxes(2, 3), effect_on_vcov, 2)
    maps = {
        "beta": np.tensordot(gamma, weights, ([1, 2], [1, 2])),
        "vcov": np.tensordot(covariance, effect_on_vcov, 2),
        "vcov_spread": np.pad(spread, ((0, 0), (0, 1), (0, 0), (0, 0))),
    }
    return maps, covariance, df


def _within_widths(stages: Stages, weights: np.ndarray) -> list[int]:
    """For each term, how many within-subject contrasts it tests."""
    coding = stages.design.coding.with_untestable()
    hypotheses = [np.array(coding.hypotheses[term]) for term in default_terms(coding)]
    stacks = [np.tensordot(rows, weights, 1).reshape(-1, weights.shape[2]) for rows in hypotheses]
    return [int(np.linalg.matrix_rank(stack, rtol=1e-9)) for stack in stacks]


def _tests(stages: Stages, maps: Maps, df: np.ndarray) -> Maps:
    """The Wald tests, with Hotelling and Lawley's reference for terms of several within-subject columns."""
    out = tests(stages.design, maps)
    for term, a in enumerate(_within_widths(stages, _weights(stages, stages.u))):
        k = out["df_num"][0, term]
        if a <= 1:
            continue
        trace, b, n = out["F"][:, term] * k / df, np.ceil(k / a), (df - a - 1) / 2
        df_den = 2 * (min(a, b) * n + 1)
        f = trace * df_den / (min(a, b) * k)
        if b > 1:  # no exact F exists: McKeon's approximation, or Pillai and Samson's where that has none
            with np.errstate(invalid="ignore", divide="ignore"):
                closer = 4 + (k + 2) / ((a + 2 * n) * (b + 2 * n) / (2 * (2 * n + 1) * (n - 1)) - 1)
                f, df_den = np.where(n > 1, [trace * closer * 2 * n / (k * (closer - 2)), closer], [f, df_den])
        out["F"][:, term], out["df_den"][:, term], out["p_term"][:, term] = f, df_den, f_tail(f, k, df_den)
    return out


def _spread_of_effects(stages: Stages, covariance: np.ndarray) -> Maps:
    covariance = stages.to_effects @ covariance @ stages.to_effects.T
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    i, j = np.triu_indices(sd.shape[1], 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {"sd": sd, "corr": (covariance[:, i, j] / (sd[:, i] * sd[:, j])).clip(-1, 1)}
