"""The design [Z X] as the kernels take it, and its cross-products for each pattern of missing trials."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xlmm._design.grouping import GroupingFactor
from xlmm._kernels.system import Layout, Products, cross_products

_MOSTLY_PRESENT = 0.75  # from this share on, the missing trials are subtracted from the totals


@dataclass(frozen=True, eq=False)
class SparseDesign:
    """D = [Z X] by rows, largest factor first, with X and each block of effects made orthonormal.

    That makes the solver's path the same for any coding, centring or scaling of the predictors. Coefficients
    in this basis are "whitened"; multiplying by `x_basis` or `z_basis[f]` gives the user's.
    Each row is multiplied by the root of its trial's weight, so that a weighted model is an ordinary one of y
    scaled alike.
    """

    layout: Layout
    index: np.ndarray  # (trial, entry): columns of D; each factor's entries in turn, then X's
    value: np.ndarray
    order: list[int]  # the design's factor at each place in the layout; empty for a model without any
    x_basis: np.ndarray
    z_basis: list[np.ndarray]
    constant: np.ndarray | None  # whitened coefficients that give `root`, the scaled column of ones, if X can
    root: np.ndarray  # of each trial's weight

    @cached_property
    def weighted(self) -> bool:
        """Whether any weight is not 1."""
        return bool((self.root != 1).any())

    @property
    def x(self) -> np.ndarray:
        """The whitened X."""
        return self.value[:, self.layout.width.sum() :]

    @property
    def n_columns(self) -> int:
        """The number of columns of D."""
        return int(self.layout.start[-1]) + self.layout.n_fixed

    def columns(self, place: int) -> slice:
        """The columns of D that belong to the factor at this place in the layout."""
        return slice(self.layout.start[place], self.layout.start[place + 1])

    def weighted_products(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each level's A, and B and R' R, with a weight per trial."""
        levels, width = int(self.layout.levels[0]), int(self.layout.width[0])
        return cross_products(self.index, self.value, weights, levels, width, self.n_columns - levels * width)

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.weighted_products(np.ones(len(self.index)))

    @cached_property
    def complete(self) -> Products:
        """The cross-products over all trials."""
        return _grouped(*self._totals, len(self.index), share=True)

    def products(self, present: np.ndarray | None, n_features: int = 1) -> Products | None:
        """The cross-products over the trials present, or None if X cannot be estimated from those."""
        if present is None:
            return self.complete
        n, p = int(np.count_nonzero(present)), self.layout.n_fixed
        a, b, rr = self._sums(present)
        if n <= p or np.linalg.eigvalsh(rr[-p:, -p:])[0] < 1e-10 * n:
            return None
        return _grouped(a, b, rr, n, share=n_features > 8)

    def unchecked_products(self, present: np.ndarray | None, n_features: int) -> Products:
        """The same whatever X's rank, so that columns can be replaced."""
        if present is None:
            return self.complete
        return _grouped(*self._sums(present), int(np.count_nonzero(present)), share=n_features > 8)

    def _sums(self, present: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if present is None:
            return self._totals
        if np.count_nonzero(present) < _MOSTLY_PRESENT * len(present):
            return self.weighted_products(present.astype(float))
        a, b, rr = map(_remainder, self._totals, self.weighted_products((~present).astype(float)))
        return a, b, rr


def sparse_design(x: np.ndarray, factors: Sequence[GroupingFactor], root: np.ndarray | None = None) -> SparseDesign:
    """Lay out a design. One without grouping factors gets a column of zeros to stand for them."""
    n, p = x.shape
    root = np.ones(n) if root is None else root
    x = x * root[:, None]
    order = sorted(
        range(len(factors)), key=lambda f: (-len(factors[f].levels) * factors[f].z.shape[1], factors[f].name)
    )
    placed = [factors[f] for f in order]
    z = [factor.z * root[:, None] for factor in placed]
    levels = np.array([len(factor.levels) for factor in placed] or [1], dtype=np.int64)
    width = np.array([factor.z.shape[1] for factor in placed] or [1], dtype=np.int64)
    start = np.r_[0, np.cumsum(levels * width)].astype(np.int64)
    blocks = [(place, *block) for place, factor in enumerate(placed) for block in factor.blocks]
    z_basis = [np.zeros((size, size)) for size in width[: len(placed)]]
    for place, first, size in blocks:
        part = slice(first, first + size)
        z_basis[place][part, part] = _whitener(z[place][:, part])
    x_basis = _whitener(x)
    index = [start[f] + factor.codes[:, None] * width[f] + np.arange(width[f]) for f, factor in enumerate(placed)]
    value = [effects @ basis for effects, basis in zip(z, z_basis)]
    white = x @ x_basis
    constant = np.linalg.solve(white.T @ white, (white * root[:, None]).sum(axis=0))
    entries = [(f, first + a, first + b) for f, first, size in blocks for a in range(size) for b in range(a + 1)]
    return SparseDesign(
        Layout(levels, width, start, _triples(blocks), _triples(entries), p),
        np.column_stack([*(index or [np.zeros(n)]), np.tile(start[-1] + np.arange(p), (n, 1))]).astype(np.uint32),
        np.ascontiguousarray(np.column_stack([*(value or [np.zeros(n)]), white])),
        order,
        x_basis,
        z_basis,
        constant if np.abs(white @ constant - root).max() < 1e-8 * root.max() else None,
        root,
    )


def patterns(y: np.ndarray, rows: np.ndarray, counts: np.ndarray) -> Iterator[tuple[np.ndarray | None, np.ndarray]]:
    """Yield each set of trials present (None for all) with the features that have it."""
    complete = counts == len(rows)
    if complete.any():
        yield None, np.flatnonzero(complete)
    partial = np.flatnonzero(~complete)
    if len(partial):
        present = np.ascontiguousarray(np.isfinite(y).take(rows, axis=0).T[partial])
        groups: dict[bytes, list[int]] = {}
        for position, mask in enumerate(present):
            groups.setdefault(mask.tobytes(), []).append(position)
        for positions in groups.values():
            yield present[positions[0]], partial[positions]


def _triples(rows: Sequence[tuple[int, ...]]) -> np.ndarray:
    return np.array(rows, dtype=np.int64).reshape(-1, 3)


def _remainder(total: np.ndarray, part: np.ndarray) -> np.ndarray:
    """total - part, and exactly zero where only rounding error is left, as of a level that has lost all its trials."""
    left = total - part
    left[np.abs(left) < 1e-12 * np.abs(total)] = 0
    return left


def _whitener(matrix: np.ndarray) -> np.ndarray:
    upper = np.linalg.qr(matrix, mode="r")
    return np.linalg.inv(upper * np.sign(np.diag(upper))[:, None]) * np.sqrt(len(matrix))


def _grouped(a: np.ndarray, b: np.ndarray, rr: np.ndarray, n: int, share: bool) -> Products:
    """Put levels with equal A into classes and, where that saves work, sum each class's B' B in advance."""
    (levels, width, _), m = a.shape, len(rr)
    keys = np.ascontiguousarray(np.round(a.reshape(levels, -1), 10) + 0.0).view(f"V{8 * width * width}").ravel()
    _, first, member, count = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    outer = np.empty((0, m * (m + 1) // 2))
    if share and len(first) * width * 4 <= levels:
        outer, lower = np.empty((len(first), width, width, outer.shape[1])), np.tri(m, dtype=bool)
        for c, rows in enumerate(b.reshape(levels, width, m)[member == c] for c in range(len(first))):
            for i, j in zip(*np.tril_indices(width)):
                sums = rows[:, i].T @ rows[:, j]
                outer[c, i, j] = outer[c, j, i] = (sums + sums.T)[lower] / 2
        outer = outer.reshape(-1, outer.shape[-1])
    return Products(a[first], member.astype(np.uint32), count.astype(float), b, rr, outer, float(n))
