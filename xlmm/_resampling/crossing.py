"""What the modes of crossed factors take from a unit's scores.

An item's mode is estimated from the trials of all subjects, so removing it also removes a little of each subject's own
noise. With counterbalanced lists that costs the subjects' scores up to one degree of freedom; if every subject meets
every item in every condition, it costs nothing. The design says how much unshrunk modes would take, and each
feature's fit how far they are shrunk.
"""

from typing import NamedTuple

import numpy as np

from xlmm._design.design import Design
from xlmm._design.sparse import SparseDesign
from xlmm._resampling.units import Unit


class OnModes(NamedTuple):
    """A unit's leverage on the modes of one crossed factor, beyond that on X."""

    place: int  # the factor's, in the layout
    leverage: np.ndarray  # per level, if the modes were not shrunk
    effects: np.ndarray  # (effect, effect), of trace 1: how that is spread over the factor's whitened effects


class Crossing:
    """A unit, and a factor whose modes are removed from its residuals."""

    def __init__(self, design: Design, unit: Unit, place: int) -> None:
        sparse, codes = design.sparse, design.factors[design.sparse.order[place]].codes
        self.x, self.unit, self.place, self.n_others = sparse.x, unit, place, codes.max() + 1
        self.z = sparse.value[:, sparse.layout.width[:place].sum() :][:, : sparse.layout.width[place]]
        pairs, self.cells = np.unique(unit.codes * np.int64(self.n_others) + codes, return_inverse=True)
        self.cell_levels = pairs // self.n_others
        within, rest = self.z.T.copy(), self.x.T.copy()
        for j, column in enumerate(within):  # Gram and Schmidt's method, in all the factor's levels at once
            squares = np.bincount(codes, column**2)
            column /= np.where(squares > 1e-12, np.sqrt(squares), np.inf)[codes]
            for later in (*within[j + 1 :], *rest):
                later -= column * np.bincount(codes, column * later)[codes]
        values, vectors = np.linalg.eigh(rest @ rest.T)
        left = values > 1e-10 * len(codes)
        # Together these are an orthonormal basis of X and the factor's columns of Z.
        self.within, self.rest = within.T, rest.T @ (vectors[:, left] / np.sqrt(values[left]))

    def of(self, columns: np.ndarray) -> OnModes:
        """For a term whose estimate has these least-squares weights."""
        codes, n = self.unit.codes, len(columns)
        taken = np.bincount(self.cell_levels, _squares(_sums(columns, self.within, self.cells)))
        taken += _squares(_sums(columns, self.rest, codes)) - _squares(_sums(columns, self.x, codes)) / n
        total = np.bincount(codes, np.sum(columns**2, axis=1))
        by_cell, by_level = (_sums(columns, self.z, own).reshape(-1, self.z.shape[1]) for own in (self.cells, codes))
        effects = by_cell.T @ by_cell - by_level.T @ by_level / self.n_others
        effects += 1e-12 * (n + np.sum(by_cell**2)) * np.eye(len(effects))  # it may be rounding error alone
        return OnModes(self.place, taken.clip(0) / (total + 1e-12 * total.max()), effects / np.trace(effects))


def crossings(design: Design, unit: Unit) -> list[Crossing]:
    """One for each factor crossed with the unit, unless a finer one's modes can take all that its own could."""
    others = {place: design.factors[f] for place, f in enumerate(design.sparse.order) if place not in unit.kept}
    return [
        Crossing(design, unit, place)
        for place, own in others.items()
        if not (unit.outer is not None and unit.outer.is_nested_in(own))
        and not any(len(f.levels) > len(own.levels) and f.is_nested_in(own) for f in others.values())
    ]


def unshrunk(sparse: SparseDesign, roots: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
    """For each factor, the (feature, effect, effect) share of a typical level's own estimate that its mode keeps.

    `weight` is each feature's mean working weight, in which a missing trial counts as zero.
    """
    out = []
    for place, (levels, width) in enumerate(zip(sparse.layout.levels, sparse.layout.width)):
        root, n = roots[:, place, :width, :width], weight[:, None, None] * len(sparse.root) / levels
        out.append(np.eye(width) - np.linalg.inv(np.eye(width) + n * root @ np.swapaxes(root, 1, 2)))
    return out


def _sums(columns: np.ndarray, basis: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The (code, column, basis vector) products, summed over each code's trials."""
    sums = [np.bincount(codes, a * b) for a in columns.T for b in basis.T]
    return np.reshape(sums, (columns.shape[1], basis.shape[1], codes.max() + 1)).transpose(2, 0, 1)


def _squares(sums: np.ndarray) -> np.ndarray:
    return np.sum(sums**2, axis=(1, 2))
