"""One pass over the trials per unit, which serves all terms: the sums over each level, in the whitened basis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlmm._design.sparse import SparseDesign
from xlmm._kernels.scores import level_sums
from xlmm._model.working import Working
from xlmm._resampling.plan import Term
from xlmm._resampling.units import Unit

_NO_PAIRS = np.empty((0, 2), np.uint32)


class Rows(NamedTuple):
    """The combinations of coefficients whose sums are taken: those tested, then enough to span them all."""

    weights: np.ndarray  # (row, coefficient)
    inverse: np.ndarray  # (coefficient, row)
    tested: list[slice]  # per term
    pairs: np.ndarray  # each pair of rows of one term


class Sums(NamedTuple):
    """A unit's sums."""

    scores: np.ndarray  # (feature, row, level); over the levels they add up to zero
    h: np.ndarray  # (feature, row, coefficient, level): how the scores change with X times a coefficient
    squares: np.ndarray  # (feature, row, row): products of single trials' scores, within each term's block


def rows_for(terms: Sequence[Term]) -> Rows:
    """The rows that these terms need."""
    tested = np.vstack([term.rotation[: term.k] for term in terms])
    _, values, directions = np.linalg.svd(tested)
    weights = np.vstack([tested, directions[np.count_nonzero(values > 1e-3) :]])
    ends = np.cumsum([0, *(term.k for term in terms)])
    places = [slice(first, last) for first, last in zip(ends, ends[1:])]
    pairs = [(j, m) for own in places for j in range(own.start, own.stop) for m in range(own.start, j + 1)]
    return Rows(weights, np.linalg.pinv(weights), places, np.array(pairs, np.uint32))


def unit_sums(sparse: SparseDesign, unit: Unit, state: Working, rows: Rows, with_squares: bool = False) -> Sums:
    """Sum each level's trials."""
    n_features, n_rows = len(state.influence), len(rows.weights)
    influence = np.ascontiguousarray((rows.weights @ state.influence).T).reshape(sparse.n_columns, -1)
    kept = np.isin(np.repeat(np.arange(len(sparse.layout.width)), sparse.layout.width), unit.kept)
    pairs = rows.pairs if with_squares else _NO_PAIRS
    scores, h, products = level_sums(
        *unit.trials, state.residuals, state.weights, sparse.index, sparse.value, influence, state.coefficients,
        kept, pairs,
    )  # fmt: skip
    scores, h = np.ascontiguousarray(scores.T), np.ascontiguousarray(h.reshape(unit.n_levels, -1, n_rows, n_features).T)
    squares = np.zeros((n_features, n_rows, n_rows))
    squares[:, pairs[:, 0], pairs[:, 1]] = squares[:, pairs[:, 1], pairs[:, 0]] = products.T
    # Taking out the modes of other factors leaves a little of X in the residuals.
    left = scores.sum(axis=2) @ rows.inverse.T
    return Sums(scores - (left[:, None, None] @ h)[:, :, 0], h, squares)
