"""König et al.'s own nulls, which permute the largest cluster's mean and refit the model to it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from xlmm._design.design import Design, build_design
from xlmm._kernels.trials import subtract
from xlmm._methods.intracranial.clusters import (
    Trials,
    columns_per_block,
    fit_columns,
    scaled_by_dispersion,
    sum_of_squares,
    term_tests,
)
from xlmm._model.families import family_of
from xlmm._model.maps import whitened_coefficients
from xlmm._resampling import draws
from xlmm._resampling.plan import Plan

PUBLISHED = {
    "manly": "its trials were permuted (Manly)",
    "ter_braak": "the full model's residuals were permuted (ter Braak)",
    "freedman_lane": "the residuals of a model with the random effects alone were permuted (Freedman and Lane)",
}


def check_published(null: str, plan: Plan, family: str) -> None:
    """Refuse what permuting trials cannot test."""
    design, record = plan.design, family_of(family)
    if not record.linear and null != "manly":
        raise ValueError(
            f"null={null!r} permutes residuals, which would no longer be {record.title} values. Use 'flip' or 'manly'."
        )
    if not record.linear and np.ptp(design.offset) > 0:
        raise ValueError("Values with different offsets cannot be exchanged between trials. Use null='flip'.")
    constant = np.linalg.lstsq(design.x, np.ones(len(design.x)), rcond=None)[0]
    for term in plan.terms:
        if np.abs(term.columns.sum(axis=0)).max() > 1e-6 * np.sqrt(len(design.x)) or not np.allclose(
            design.x @ constant, 1
        ):
            raise ValueError(
                f"Permuting trials leaves their mean as it is, so null={null!r} needs a model with an intercept "
                f"and cannot test {term.name!r} here. Use null='flip'."
            )


def published_null(null: str, plan: Plan, cluster: Trials, reml: bool, n_resamples: int, seed: int) -> np.ndarray:
    """Σt² of each permutation of one column; NaN where the refit fails."""
    out = []
    for permuted in permutations(null, plan.design, cluster, reml, n_resamples, seed):
        stat = term_tests(plan.terms, scaled_by_dispersion(fit_columns(plan.design, permuted, reml))).stat
        out.append(np.where(np.isnan(stat).any(axis=1), np.nan, sum_of_squares(plan.terms, stat)))
    return np.concatenate(out)


def permutations(
    null: str, design: Design, cluster: Trials, reml: bool, n_resamples: int, seed: int
) -> Iterator[Trials]:
    """Blocks of permuted copies of one column. Missing trials stay where they are."""
    fixed, moving = _split(null, design, cluster, reml)
    present = np.flatnonzero(np.isfinite(moving))
    rows, size = design.rows[present], columns_per_block(len(cluster.y))
    for first in range(0, n_resamples, size):
        keys = draws.uniforms(seed, range(first, min(first + size, n_resamples)), len(present))
        order = draws.permutations(keys, np.zeros(len(present))).T
        y, totals = np.full((len(cluster.y), len(keys)), np.nan), None
        y[rows] = fixed[present, None] + moving[present][order]
        if cluster.totals is not None:
            totals = np.zeros_like(y)
            totals[rows] = cluster.totals[rows, 0][order]
        yield Trials(y, totals, cluster.family)


def _split(null: str, design: Design, cluster: Trials, reml: bool) -> tuple[np.ndarray, np.ndarray]:
    """For the design's trials, what stays in place and what is permuted."""
    y = cluster.y[design.rows, 0]
    if not family_of(cluster.family).linear:
        return np.zeros(len(y)), y
    if null == "manly":
        return design.offset, y - design.offset
    if null == "ter_braak":
        # Testing zero on the residuals is testing the estimates on the residuals plus the fixed effects.
        return design.offset, _residuals(design, cluster, reml)
    constant = build_design("~ 1", pd.DataFrame(index=range(len(y))))
    reduced = replace(design, coding=constant.coding, columns=constant.columns, x=constant.x)
    residuals = _residuals(reduced, cluster, reml)
    return y - residuals, residuals


def _residuals(design: Design, cluster: Trials, reml: bool) -> np.ndarray:
    coefficients = whitened_coefficients(design, fit_columns(design, cluster, reml))
    left = subtract(cluster.y, design.rows, design.sparse.index, design.sparse.value, coefficients)
    return left[:, 0] - design.offset
