"""One pass over the trials, which serves all terms and units: the sums over each level, in the whitened basis."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xlmm._design.design import Design
from xlmm._kernels.covariates import stacked_level_sums
from xlmm._kernels.lanes import LANES
from xlmm._kernels.scores import level_sums
from xlmm._model.working import Working
from xlmm._resampling.plan import Plan
from xlmm._resampling.refits import Refit


class Sums(NamedTuple):
    """One unit's sums for one term."""

    rows: np.ndarray  # (r, coefficient): the combinations of beta that are scored, the term's first
    scores: np.ndarray  # (feature, r, level)
    h: np.ndarray  # (feature, r, r, level): how a score changes with an estimate; they add up to the identity


class Summation:
    """The sums that a plan needs, laid out as `level_sums` takes them."""

    def __init__(self, plan: Plan, refits: Sequence[Sequence[Refit]]) -> None:
        self._plan, sparse = plan, plan.design.sparse
        to_white = np.linalg.inv(sparse.x_basis).T
        # Both lists begin with every term's own rows: to be scored, and to weigh the trials' noise.
        rows = [row for term in plan.terms for row in term.rotation[: term.k]]
        directions, slots, counts, first = list(rows), [], [0] * len(plan.units), 0
        self._places: list[list[tuple[int, int, np.ndarray]]] = [[] for _ in plan.terms]
        for term, units, own_refits, places in zip(plan.terms, plan.resampled, refits, self._places):
            for unit, refit in zip(units, own_refits):
                own = np.vstack([term.rotation[: term.k], refit.rows[term.k :] @ sparse.x_basis])
                scored = [*range(first, first + term.k), *range(len(rows), len(rows) + len(own) - term.k)]
                moved = range(len(directions), len(directions) + len(own))
                rows += list(own[term.k :])
                toward = refit.directions @ to_white
                directions += list(np.linalg.solve(toward @ own.T, toward))
                pairs = [*((j, -1) for j in scored), *((j, m) for j in scored for m in moved)]
                places.append((unit, counts[unit], own))
                slots += [(unit, counts[unit] + place, *pair) for place, pair in enumerate(pairs)]
                counts[unit] += len(pairs)
            first += term.k
        slots.sort(key=lambda slot: slot[2])
        self._rows, self._directions, self._slots = np.array(rows), np.array(directions), np.array(slots, np.int64)
        self._ends = np.cumsum([0, *np.multiply(counts, plan.levels)])
        self._starts = np.column_stack([end + u.codes * n for u, n, end in zip(plan.units, counts, self._ends)])
        entries = np.repeat(np.arange(len(sparse.layout.width)), sparse.layout.width)
        self._kept = np.array([[place in unit.kept for place in entries] for unit in plan.units])
        self.n_sums = int(self._ends[-1])

    def of(self, state: Working, design: Design) -> Iterator[tuple[list[Sums], np.ndarray]]:
        """For each term its units' sums, and the mean squared residual of the trials that its estimate rests on."""
        plan, n_features = self._plan, len(state.influence)
        ends = np.cumsum([0, *(term.k for term in plan.terms)])
        out = np.zeros((self.n_sums, n_features))
        noise = np.zeros((2, ends[-1] * (len(plan.units) > 1), n_features))
        self._add(state, design, np.ascontiguousarray((self._rows @ state.influence).T), out, noise)
        for places, first, last in zip(self._places, ends, ends[1:]):
            squares, weights = noise[:, first:last].sum(axis=1)
            yield [self._read(out, *place) for place in places], squares / np.where(weights > 0, weights, np.nan)

    def _add(self, state: Working, design: Design, influence: np.ndarray, out: np.ndarray, noise: np.ndarray) -> None:
        sparse, order = design.sparse, max(self._plan.units, key=lambda unit: unit.n_levels).order
        by_feature = state.residuals, state.weights, influence.reshape(-1, out.shape[1]), state.coefficients
        residuals, weights, influence, coefficients = (_with_width(own, LANES) for own in by_feature)
        directions = _with_width(self._directions.T, -(-len(self._directions) // LANES) * LANES)
        level_sums(
            order, residuals, weights, sparse.index, sparse.value, influence, directions, coefficients, self._kept,
            self._starts, self._slots, out, noise.reshape(-1, out.shape[1]),
        )  # fmt: skip

    def _read(self, out: np.ndarray, unit: int, first: int, rows: np.ndarray) -> Sums:
        r, n_levels = len(rows), self._plan.levels[unit]
        by_level = out[self._ends[unit] : self._ends[unit + 1]].reshape(n_levels, -1, out.shape[1])
        own = np.ascontiguousarray(by_level[:, first : first + r + r * r].T)
        return Sums(rows, own[:, :r], own[:, r:].reshape(-1, r, r, n_levels))


def _with_width(matrix: np.ndarray, least: int) -> np.ndarray:
    """Contiguous, and filled up with columns of zeros."""
    lacking = least - matrix.shape[1]
    return np.ascontiguousarray(np.pad(matrix, ((0, 0), (0, lacking))) if lacking > 0 else matrix, float)


class StackSummation(Summation):
    """The same where each feature has columns of its own, and so its own directions: those of its fit."""

    def _add(self, state: Working, design: Any, influence: np.ndarray, out: np.ndarray, noise: np.ndarray) -> None:
        sparse, p = design.sparse, design.x.shape[1]
        covariance = np.where(state.influence[:, :1, -p, None] > 0, state.influence[:, :, -p:], np.eye(p))
        directions = []
        for term in self._plan.terms:
            moved = term.rotation[: term.k] @ covariance
            directions.append(np.linalg.solve(np.linalg.cholesky(moved @ term.rotation[: term.k].T), moved))
        for _, _, rows in itertools.chain(*self._places):
            directions.append(np.linalg.solve(rows @ covariance @ rows.T, rows @ covariance))
        stacked_level_sums(
            state.residuals, sparse.index, sparse.value, design.own, influence,
            np.ascontiguousarray(np.hstack(directions).T), state.coefficients, self._kept, self._starts, self._slots,
            out, noise,
        )  # fmt: skip
