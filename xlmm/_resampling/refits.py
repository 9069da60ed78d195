"""What a resample has to estimate again, judged once from the design.

A resample refits the tested coefficients, and those others that the levels' scores depend on: the intercept for a
comparison of groups, say. The rest would cost most of the time and change the variance by under a hundredth each,
so they enter through their mean effect alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlmm._design.design import Design
from xlmm._design.factors import Factor
from xlmm._design.sparse import SparseDesign
from xlmm._kernels.system import influences
from xlmm._resampling.crossing import OnModes, crossings
from xlmm._resampling.draws import rotates
from xlmm._resampling.plan import Plan, Term
from xlmm._resampling.units import Unit

_SMALL, _SMALL_FOR_TRIALS = 100, 1000  # levels times coefficients, up to which all are refitted
_LEVERAGE_WORTH_REFITTING = 0.01
_MANY_LEVELS, _EVEN_SPREAD = 64, 0.004  # beyond these, unequal leverage changes a tail probability by a few percent
_FEW_EFFECTIVE_LEVELS, _LARGE_SHARE = 9, 0.2


class Refit(NamedTuple):
    """One unit's part in one term's resamples."""

    rows: np.ndarray  # (r, coefficient): weights for the term's estimates, and then for what is refitted beside it
    directions: np.ndarray  # (r, coefficient): how the coefficients change when one of those estimates does
    even: bool  # whether the levels are so many and so alike that all may be given the mean leverage
    overlap: float  # the share of the levels' variance in the effect that also shows in single trials' scores
    dropped: np.ndarray  # per level: its leverage on what is not refitted, the modes of an outer factor included
    n_absorbed: float  # the degrees of freedom that those modes take
    on_modes: list[OnModes]  # of crossed factors
    rotated: list[np.ndarray]  # sets of levels too small to flip: all of a unit's, or those of a small group
    flipped: bool  # whether any level is left to flip


class _Typical(NamedTuple):
    """The model in which every random effect has half the residual's standard deviation, in the whitened basis."""

    influence: np.ndarray  # (trial, coefficient)
    covariance: np.ndarray
    by_factor: np.ndarray


def plan_refits(plan: Plan, whole: Sequence[Sequence[bool]] | None = None) -> list[list[Refit]]:
    """For each term, for each of its units. `whole` may say beforehand that all coefficients are refitted, or none."""
    design, typical = plan.design, None
    sparse, p = design.sparse, design.x.shape[1]
    crossed = {unit: crossings(design, unit) for unit in plan.units}
    out: list[list[Refit]] = [[] for _ in plan.terms]
    for t, (term, places, own) in enumerate(zip(plan.terms, plan.resampled, out)):
        for u, unit in enumerate(plan.units[place] for place in places):
            rows, directions, even, dropped = term.rotation, term.rotation, False, np.zeros(1)
            large = unit.n_levels * p > (_SMALL if design.factors else _SMALL_FOR_TRIALS)
            if large if whole is None else not whole[t][u]:
                typical, least = typical or _typical_fit(sparse), _LEVERAGE_WORTH_REFITTING if whole is None else np.inf
                rows, directions, even, dropped = _worth_refitting(sparse, term, unit, typical, least)
            rotated = [np.arange(unit.n_levels)] if rotates(unit.n_levels) else _small_groups(design, term, unit)
            overlap, absorbed = _between_levels(term, unit, sparse.root)
            for_user = rows @ np.linalg.inv(sparse.x_basis), directions @ sparse.x_basis.T
            flipped = sum(map(len, rotated)) < unit.n_levels
            on_modes = [crossing.of(term.columns) for crossing in crossed[unit]]
            own.append(Refit(*for_user, even, overlap, dropped + absorbed, absorbed.sum(), on_modes, rotated, flipped))
    return out


def factor_parts(sparse: SparseDesign, roots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For (feature, row, column of D) values, the products of each factor's part over its relative covariance.

    For the influence matrix that is what the factor adds to the covariance of beta, over the residual variance.
    """
    out = np.zeros((len(rows), len(sparse.order), rows.shape[1], rows.shape[1]))
    for place, width in enumerate(sparse.layout.width[: len(sparse.order)]):
        root, modes = roots[:, place, :width, :width], rows[:, :, sparse.columns(place)]
        if width > 1:
            white = modes.reshape(len(root), -1, width) @ np.swapaxes(np.linalg.pinv(root, 1e-6), 1, 2)
        else:
            white = modes * np.divide(1, root, np.zeros_like(root), where=root != 0)
        white = white.reshape(modes.shape)
        out[:, place] = white @ np.swapaxes(white, 1, 2)
    return out


def within_unit(covariance: np.ndarray, by_factor: np.ndarray, kept: list[int]) -> np.ndarray:
    """The covariance of beta without the parts of the factors whose modes a unit's residuals lack."""
    return covariance - (1 - 1e-10) * np.delete(by_factor, kept, axis=-3).sum(axis=-3)


def _small_groups(design: Design, term: Term, unit: Unit) -> list[np.ndarray]:
    """The groups of two to five levels that supply much of the estimate, if few levels supply it in all."""
    share = np.bincount(unit.codes, np.sum(term.columns**2, axis=1)) / term.columns.size
    if share @ share * _FEW_EFFECTIVE_LEVELS <= 1:
        return []
    first, groups = np.unique(unit.codes, return_index=True)[1], [np.zeros(unit.n_levels)]
    by_term = design.columns.variables
    touched = [set(own) for name, own in by_term.items() if term.rows[:, design.coding.terms.get(name, [])].any()]
    for variables in by_term.values():
        if any(own.issubset(variables) for own in touched):  # a main effect is a mean over its interactions' groups
            for value in (design.columns.values[variable] for variable in variables):
                codes = value.values.codes if isinstance(value, Factor) else value
                if codes.ndim == 1 and np.array_equal(codes, codes[first][unit.codes]):
                    groups += [codes[first]] * (isinstance(value, Factor) or len(np.unique(codes)) == 2)
    cell = np.unique(np.column_stack(groups), axis=0, return_inverse=True)[1].ravel()
    cells = (np.flatnonzero(cell == number) for number in range(cell.max() + 1))
    return [own for own in cells if len(own) > 1 and rotates(len(own)) and share[own].sum() > _LARGE_SHARE]


def _typical_fit(sparse: SparseDesign) -> _Typical:
    size, p = int(sparse.layout.width.max()), sparse.layout.n_fixed
    roots = np.array([[np.diag(np.arange(size) < width) / 2 for width in sparse.layout.width]])
    influence = influences(sparse.layout, sparse.complete, roots)
    by_trial = sparse.x @ influence[0, :, -p:]
    for index, value in zip(sparse.index.T[:-p], sparse.value.T):
        by_trial += value[:, None] * influence[0].T[index]
    return _Typical(by_trial, influence[0, :, -p:], factor_parts(sparse, roots, influence)[0])


def _worth_refitting(
    sparse: SparseDesign, term: Term, unit: Unit, typical: _Typical, least: float
) -> tuple[np.ndarray, np.ndarray, bool, np.ndarray]:
    """`rows` and `directions` in the whitened basis, `even` and `dropped`."""
    k, covariance = term.k, within_unit(typical.covariance, typical.by_factor, unit.kept)
    forward = np.linalg.solve(np.linalg.cholesky(term.rotation @ covariance @ term.rotation.T), term.rotation)
    h = np.stack([unit.sums(a[:, None] * sparse.x) for a in forward[:k] @ typical.influence.T]) @ covariance @ forward.T
    leverages, turn = np.linalg.eigh(np.einsum("agj,agm->jm", h[..., k:], h[..., k:]) / k)
    worth, share = leverages > least, np.einsum("aga->g", h[..., :k]) / k
    rows = np.vstack([term.rotation[:k], turn[:, worth].T @ forward[k:]])
    dropped = np.sum((h[..., k:] @ turn[:, ~worth]) ** 2, axis=(0, 2)) / k / least_share(share)
    mean = share @ share
    alike = np.sqrt(np.abs(share) @ (share - mean) ** 2) < _EVEN_SPREAD and mean * _MANY_LEVELS <= 1 + 1e-9
    directions = np.linalg.solve(rows @ covariance @ rows.T, rows @ covariance)
    return rows, directions, bool(len(rows) == 1 and alike), dropped


def least_share(share: np.ndarray) -> np.ndarray:
    """Levels' shares as divisors. With crossed factors one can be near zero, or below, while its scores are not."""
    return np.maximum(share, 0.1 / np.count_nonzero(np.abs(share) > 1e-20, axis=-1, keepdims=True).clip(1))


def _between_levels(term: Term, unit: Unit, root: np.ndarray) -> tuple[float, np.ndarray]:
    """`overlap`, and each level's leverage on the modes of an outer factor, from the term's least-squares weights."""
    columns = term.columns
    means = unit.sums(columns * root[:, None]) / np.bincount(unit.codes, root**2)[:, None]
    squares, within = (np.sum(own**2, axis=1) for own in (columns, columns - means[unit.codes] * root[:, None]))
    products = (unit.sums(columns * column[:, None]) for column in columns.T)
    overlap = float(squares @ within / sum(np.sum(own**2) for own in products))
    if unit.outer is None:
        return overlap, np.zeros(1)
    between = 1 - np.bincount(unit.codes, within) / np.maximum(np.bincount(unit.codes, squares), 1e-12)
    beside = np.bincount(unit.outer_codes)[unit.outer_codes]
    return overlap, between * (1 / np.maximum(beside, 2) - 1 / unit.n_levels)
