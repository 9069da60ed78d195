"""Trial noise: what is left after a regression on X and on every unit's intercepts and slopes for a term."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlmm._design.grouping import GroupingFactor
from xlmm._design.sparse import SparseDesign, sparse_design
from xlmm._kernels.scores import noise_share
from xlmm._kernels.trials import project


class _Inverse(NamedTuple):
    """A generalised inverse of the cross-products, with the largest unit eliminated level by level."""

    own: np.ndarray
    b: np.ndarray
    rest: np.ndarray
    df: int


class NoiseRegression:
    """One least-squares design for all features. It is rank deficient, so it is solved by pseudo-inverses."""

    def __init__(self, x: np.ndarray, groups: Sequence[tuple[str, np.ndarray]], slopes: np.ndarray) -> None:
        left, values, _ = np.linalg.svd(np.column_stack([np.ones(len(x)), slopes]), full_matrices=False)
        z = left[:, values > 1e-8 * values[0]]
        effects = [""] * z.shape[1]
        factors = [
            GroupingFactor(name, codes, [""] * (codes.max() + 1), z, effects, [(0, len(effects))])
            for name, codes in groups
        ]
        self._sparse = sparse_design(x, factors)
        self._inverses: dict[bytes, _Inverse] = {}

    def share(
        self,
        y: np.ndarray,
        patterns: Sequence[tuple[np.ndarray | None, np.ndarray]],
        model: SparseDesign,
        influence: np.ndarray,
    ) -> np.ndarray:
        """The variance that the noise in a (trial, feature) matrix gives the model's estimates; NaN if unknown."""
        sparse, rows, zeros = self._sparse, np.arange(len(y)), np.zeros(y.shape[1])
        dy, _ = project(y, rows, np.zeros(len(y)), zeros, sparse.index, sparse.value, sparse.n_columns)
        coefficients, inflation = np.zeros(dy.shape), zeros.copy()
        for present, members in patterns:
            inverse = self._inverse(present)
            first, stacked = len(inverse.b), (*inverse.own.shape[:2], -1)
            own = (inverse.own @ dy[:first, members].reshape(stacked)).reshape(first, -1)
            rest = inverse.rest @ (dy[first:, members] - inverse.b.T @ own)
            own -= (inverse.own @ (inverse.b @ rest).reshape(stacked)).reshape(first, -1)
            coefficients[:, members] = np.vstack([own, rest])
            inflation[members] = (len(y) if present is None else present.sum()) / inverse.df if inverse.df else 0
        lanes = np.ascontiguousarray(np.moveaxis(influence, 0, -1))
        squares = noise_share(y, sparse.index, sparse.value, coefficients, model.index, model.value, lanes)
        return np.where(inflation > 0, inflation * squares, np.nan)

    def _inverse(self, present: np.ndarray | None) -> _Inverse:
        key = b"" if present is None else present.tobytes()
        inverse = self._inverses.get(key)
        if inverse is None:
            weights = np.ones(len(self._sparse.index)) if present is None else present.astype(float)
            a, b, rr = self._sparse.weighted_products(weights)
            own, own_rank = _pseudo_inverse(a, np.trace(a, axis1=1, axis2=2)[:, None])
            reduced = rr - b.T @ (own @ b.reshape(*a.shape[:2], -1)).reshape(b.shape)
            rest, rest_rank = _pseudo_inverse(reduced, weights.sum())
            inverse = _Inverse(own, b, rest, int(weights.sum()) - own_rank - rest_rank)
            if len(self._inverses) > 8:
                self._inverses = {}
            self._inverses[key] = inverse
        return inverse


def _pseudo_inverse(matrix: np.ndarray, scale: np.ndarray | float) -> tuple[np.ndarray, int]:
    values, vectors = np.linalg.eigh(matrix)
    keep = values > 1e-10 * scale
    inverse = np.divide(1, values, out=np.zeros_like(values), where=keep)
    return (vectors * inverse[..., None, :]) @ np.swapaxes(vectors, -1, -2), int(keep.sum())
