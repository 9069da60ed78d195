"""Tests of linear hypotheses, with Satterthwaite's degrees of freedom.

Arrays have features first: `beta` (..., coef), `vcov` (..., coef, coef) and `spread` (..., parameter, coef, coef),
the change in `vcov` for one standard error of each of a set of independent variance parameters. Where the
spread is zero, as in a GLMM, the degrees of freedom are infinite.
"""

import numpy as np
from scipy import special


def t_tests(beta: np.ndarray, vcov: np.ndarray, spread: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Estimate, standard error, t, degrees of freedom and two-sided p for each row of weights."""
    variance, df = _variance_and_df(vcov, spread, rows)
    with np.errstate(invalid="ignore", divide="ignore"):
        estimate, se = beta @ rows.T, np.sqrt(variance)
        t = estimate / se
    return estimate, se, t, df, 2 * special.stdtr(df, -np.abs(t))


def f_test(beta: np.ndarray, vcov: np.ndarray, spread: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """F, its denominator degrees of freedom as lmerTest pools them, and p, for all rows jointly."""
    k = len(rows)
    if k == 1:
        _, _, t, df, p = t_tests(beta, vcov, spread, rows)
        return t[..., 0] ** 2, df[..., 0], p[..., 0]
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


def f_tail(f: np.ndarray, df_num: np.ndarray | float, df_den: np.ndarray) -> np.ndarray:
    """The upper tail of the F distribution, also for infinite denominator degrees of freedom."""
    return np.where(np.isinf(df_den), special.chdtrc(df_num, df_num * f), special.fdtrc(df_num, df_den, f))


def _variance_and_df(vcov: np.ndarray, spread: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variance = np.sum((rows @ vcov) * rows, axis=-1)
    stacked = rows[..., None, :, :]
    with np.errstate(invalid="ignore", divide="ignore"):
        relative = np.sum((stacked @ spread) * stacked, axis=-1) / variance[..., None, :]
        return variance, 2 / np.sum(relative**2, axis=-2)
