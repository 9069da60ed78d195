"""One pass over the trials, which serves all terms and units: the sums over each level, in the whitened basis."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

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
        self._rows, self._directions, self._slots = np.array(rows), np.array(directions), np.array(slots, np.int64)
        self._ends = np.cumsum([0, *np.multiply(counts, plan.levels)])
        self._starts = np.column_stack([end + u.codes * n for u, n, end in zip(plan.units, counts, self._ends)])
        entries = np.repeat(np.arange(len(sparse.layout.width)), sparse.layout.width)
        self._kept = np.array([[place in unit.kept for place in entries] for unit in plan.units])
        self.n_sums = int(self._ends[-1])

    def of(self, state: Working) -> Iterator[tuple[list[Sums], np.ndarray]]:
        """For each term its units' sums, and the mean squared residual of the trials that its estimate rests on."""
        plan, sparse, n_features = self._plan, self._plan.design.sparse, len(state.influence)
        p, ends = sparse.layout.n_fixed, np.cumsum([0, *(term.k for term in plan.terms)])
        influence = np.ascontiguousarray((self._rows @ state.influence).T).reshape(sparse.n_columns, -1)
        out = np.zeros((self.n_sums, n_features))
        noise = np.zeros((2, ends[-1] * (len(plan.units) > 1), n_features))
        level_sums(
            max(plan.units, key=lambda unit: unit.n_levels).order, state.residuals, state.weights, sparse.index,
            sparse.value, influence[:-p], np.ascontiguousarray(np.hstack([influence[-p:], self._directions.T])),
            state.coefficients, self._kept, self._starts, self._slots, out, noise,
        )  # fmt: skip
        for places, first, last in zip(self._places, ends, ends[1:]):
            squares, weights = noise[:, first:last].sum(axis=1)
            yield [self._read(out, *place) for place in places], squares / np.where(weights > 0, weights, np.nan)

    def _read(self, out: np.ndarray, unit: int, first: int, rows: np.ndarray) -> Sums:
        r, n_levels = len(rows), self._plan.levels[unit]
        by_level = out[self._ends[unit] : self._ends[unit + 1]].reshape(n_levels, -1, out.shape[1])
        own = np.ascontiguousarray(by_level[:, first : first + r + r * r].T)
        return Sums(rows, own[:, :r], own[:, r:].reshape(-1, r, r, n_levels))
