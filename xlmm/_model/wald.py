"""Tests of linear hypotheses, with Satterthwaite's degrees of freedom.

Arrays have features first: `beta` (..., coef), `vcov` (..., coef, coef) and `spread` (..., parameter, coef, coef),
the change in `vcov` for one standard error of each of a set of independent variance parameters. Where the
spread is zero, as in a GLMM, the degrees of freedom are infinite. `t_tests` also takes `rows` (..., row, coef).
"""

from collections.abc import Mapping

import numpy as np
from scipy import special


def t_tests(beta: np.ndarray, vcov: np.ndarray, spread: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Estimate, standard error, t, degrees of freedom and two-sided p for each row of weights."""
    beta, vcov, spread, lost = _known(beta, vcov, spread, rows)
    variance, df = _variance_and_df(vcov, spread, rows)
    with np.errstate(invalid="ignore", divide="ignore"):
        estimate = beta @ rows.T if rows.ndim == 2 else np.sum(rows * beta[..., None, :], axis=-1)
        estimate, se, df = estimate + lost, np.sqrt(variance) + lost, df + lost
        t = estimate / se
    return estimate, se, t, df, 2 * special.stdtr(df, -np.abs(t))


def f_test(beta: np.ndarray, vcov: np.ndarray, spread: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """F, its denominator degrees of freedom as lmerTest pools them, and p, for all rows jointly."""
    k = len(rows)
    if k == 1:
        _, _, t, df, p = t_tests(beta, vcov, spread, rows)
        return t[..., 0] ** 2, df[..., 0], p[..., 0]
    beta, vcov, spread, lost = _known(beta, vcov, spread, rows)
    lost = np.sum(lost, axis=-1, keepdims=True)[..., None]
    beta, vcov = beta + lost[..., 0], vcov + lost
    joint = rows @ vcov @ rows.T
    usable = np.isfinite(joint).all(axis=(-1, -2), keepdims=True)
    joint = np.where(usable, joint, np.eye(k))
    _, parts = _variance_and_df(vcov, spread, np.swapaxes(np.linalg.eigh(joint)[1], -1, -2) @ rows)
    # F comes from the correlation matrix, which stays well conditioned when the rows differ in scale.
    scale = np.sqrt(np.diagonal(joint, axis1=-2, axis2=-1))
    z = (beta @ rows.T) / scale
    correlation = joint / scale[..., None] / scale[..., None, :]
    f = np.sum(z * np.linalg.solve(correlation, z[..., None])[..., 0], axis=-1) / k
    with np.errstate(invalid="ignore", divide="ignore"):
        pooled = 2 + k / np.sum(1 / (parts - 2), axis=-1)
        equal = np.ptp(parts, axis=-1) < 1e-8
        df = np.where(equal, parts[..., 0], np.where((parts <= 2).any(axis=-1), 2, pooled))
    return f, df, f_tail(f, k, df)


def root_f_test(maps: Mapping[str, np.ndarray], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a fit's maps, the signed t of one row of weights or the root of F for several, and its p."""
    f, _, p = f_test(maps["beta"], maps["vcov"], maps["vcov_spread"], rows)
    return np.sqrt(f) * (np.sign(maps["beta"] @ rows[0]) if len(rows) == 1 else 1), p


def f_tail(f: np.ndarray, df_num: np.ndarray | float, df_den: np.ndarray) -> np.ndarray:
    """The upper tail of the F distribution, also for infinite denominator degrees of freedom."""
    return np.where(np.isinf(df_den), special.chdtrc(df_num, df_num * f), special.fdtrc(df_num, df_den, f))


def _known(beta: np.ndarray, vcov: np.ndarray, spread: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The moments with zero for a coefficient that a feature lacks; and per row zero, or NaN if it needs that one."""
    absent = np.isnan(beta)
    absent &= ~absent.all(axis=-1, keepdims=True)
    if not absent.any():
        return beta, vcov, spread, np.zeros(rows.shape[-2])
    either = absent[..., None] | absent[..., None, :]
    lost = np.where(((rows != 0) & absent[..., None, :]).any(axis=-1), np.nan, 0)
    return np.where(absent, 0, beta), np.where(either, 0, vcov), np.where(either[..., None, :, :], 0, spread), lost


def _variance_and_df(vcov: np.ndarray, spread: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variance = np.sum((rows @ vcov) * rows, axis=-1)
    stacked = rows[..., None, :, :]
    with np.errstate(invalid="ignore", divide="ignore"):
        relative = np.sum((stacked @ spread) * stacked, axis=-1) / variance[..., None, :]
        return variance, 2 / np.sum(relative**2, axis=-2)
