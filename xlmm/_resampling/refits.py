"""What a resample has to estimate again, judged once from the design.

A resample refits the tested coefficients, and those others that the levels' scores depend on: the intercept for a
comparison of groups, say. The rest would cost most of the time and change the variance by under a hundredth each,
so they enter through their mean effect alone.
"""

from typing import NamedTuple

import numpy as np

from xlmm._design.design import Design
from xlmm._design.factors import Factor
from xlmm._kernels.system import influences
from xlmm._model.working import Working
from xlmm._resampling.draws import rotates
from xlmm._resampling.plan import Plan, Term
from xlmm._resampling.sums import rows_for, unit_sums
from xlmm._resampling.units import Unit

_SMALL = 100  # levels times coefficients, up to which all are refitted
_LEVERAGE_WORTH_REFITTING = 0.01
_MANY_LEVELS, _EVEN_SPREAD = 64, 0.004  # beyond these, unequal leverage changes a tail probability by a few percent
_FEW_EFFECTIVE_LEVELS, _LARGE_SHARE = 9, 0.2


class Refit(NamedTuple):
    """One unit's part in one term's resamples."""

    nuisance: np.ndarray  # rows of weights on the coefficients, for what is refitted beside the term
    even: bool  # whether the levels are so many and so alike that all may be given the mean leverage
    overlap: float  # the share of the levels' variance in the effect that also shows in single trials' scores
    absorbed: np.ndarray  # per level: its leverage on the modes of the outer factor
    rotated: list[np.ndarray]  # sets of levels too small to flip: all of a unit's, or those of a small group
    flipped: bool  # whether any level is left to flip


def plan_refits(plan: Plan) -> list[list[Refit]]:
    """For each term, for each of its units."""
    sparse, p = plan.design.sparse, plan.design.x.shape[1]
    rows, to_user = rows_for(plan.terms), np.linalg.inv(sparse.x_basis)
    large = [place for place, unit in enumerate(plan.units) if unit.n_levels * p > _SMALL]
    typical = _typical_fit(plan) if large else None
    h = {place: unit_sums(sparse, plan.units[place], typical, rows).h[0] for place in large if typical}
    out = []
    for term, tested, places in zip(plan.terms, rows.tested, plan.resampled):
        own = []
        for place in places:
            nuisance, even = term.rotation[term.k :], False
            if typical and place in h:
                nuisance, even = _worth_refitting(term, h[place][tested], typical.influence[0, :, -p:])
            unit = plan.units[place]
            rotated = [np.arange(unit.n_levels)] if rotates(unit.n_levels) else _small_groups(plan.design, term, unit)
            overlap, absorbed = _between_levels(term, unit, sparse.root)
            flipped = sum(map(len, rotated)) < unit.n_levels
            own.append(Refit(nuisance @ to_user, even, overlap, absorbed, rotated, flipped))
        out.append(own)
    return out


def _small_groups(design: Design, term: Term, unit: Unit) -> list[np.ndarray]:
    """The groups of two to five levels that supply much of the estimate, if few levels supply it in all."""
    share = np.bincount(unit.codes, np.sum(term.columns**2, axis=1)) / term.columns.size
    if share @ share * _FEW_EFFECTIVE_LEVELS <= 1:
        return []
    first, groups = unit.trials[0][unit.trials[1][:-1]], [np.zeros(unit.n_levels)]
    for name, variables in design.columns.variables.items():
        if np.abs(term.rows[:, design.coding.terms.get(name, [])]).sum():
            for value in (design.columns.values[variable] for variable in variables):
                codes = value.values.codes if isinstance(value, Factor) else value
                if codes.ndim == 1 and np.array_equal(codes, codes[first][unit.codes]):
                    groups += [codes[first]] * (isinstance(value, Factor) or len(np.unique(codes)) == 2)
    cell = np.unique(np.column_stack(groups), axis=0, return_inverse=True)[1].ravel()
    cells = (np.flatnonzero(cell == number) for number in range(cell.max() + 1))
    return [own for own in cells if len(own) > 1 and rotates(len(own)) and share[own].sum() > _LARGE_SHARE]


def _typical_fit(plan: Plan) -> Working:
    """The model in which every random effect has half the residual's standard deviation."""
    sparse = plan.design.sparse
    size = int(sparse.layout.width.max())
    roots = np.array([[np.diag(np.arange(size) < width) / 2 for width in sparse.layout.width]])
    influence = influences(sparse.layout, sparse.complete, roots)
    return Working(
        np.zeros((len(sparse.index), 1)), np.ones((1, 1)), influence, np.zeros((sparse.n_columns, 1)), roots, []
    )


def _worth_refitting(term: Term, h: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, bool]:
    k, root = term.k, np.linalg.cholesky(term.rotation @ covariance @ term.rotation.T)
    forward = np.linalg.solve(root, term.rotation)
    h = np.einsum("ab,bpg,pj->ajg", np.linalg.inv(root[:k, :k]), h, covariance @ forward.T, optimize=True)
    leverages, directions = np.linalg.eigh(np.einsum("ajg,amg->jm", h[:, k:], h[:, k:]) / k)
    nuisance = directions[:, leverages > _LEVERAGE_WORTH_REFITTING].T @ forward[k:]
    own = np.abs(h[0, 0])
    alike = np.sqrt(own @ (own - own @ own) ** 2) < _EVEN_SPREAD and own @ own * _MANY_LEVELS <= 1 + 1e-9
    return nuisance, bool(k == 1 and not len(nuisance) and alike)


def _between_levels(term: Term, unit: Unit, root: np.ndarray) -> tuple[float, np.ndarray]:
    """`overlap` and `absorbed`, from the term's least-squares weights."""
    (order, bounds), columns = unit.trials, term.columns
    means = np.add.reduceat((columns * root[:, None])[order], bounds[:-1]) / np.bincount(unit.codes, root**2)[:, None]
    squares, within = (np.sum(own**2, axis=1) for own in (columns, columns - means[unit.codes] * root[:, None]))
    products = (np.add.reduceat((columns * column[:, None])[order], bounds[:-1]) for column in columns.T)
    overlap = float(squares @ within / sum(np.sum(own**2) for own in products))
    if unit.outer is None:
        return overlap, np.zeros(1)
    between = 1 - np.bincount(unit.codes, within) / np.maximum(np.bincount(unit.codes, squares), 1e-12)
    beside = np.bincount(unit.outer_codes)[unit.outer_codes]
    return overlap, between * (1 / np.maximum(beside, 2) - 1 / unit.n_levels)
