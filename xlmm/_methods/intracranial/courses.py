"""One coefficient's time course in any subset of a pool of trials, from a model without random effects."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from xlmm._design.design import Design, build_design
from xlmm._model.families import Family, family_of
from xlmm._resampling.plan import Term

_BLOCK_VALUES = 2**22


@dataclass(frozen=True)
class Pool:
    """Trials, summed within cells that share their predictors and within units that are permuted whole."""

    cells: Design  # a row per cell; the first column is the coefficient's
    sums: np.ndarray  # (entry, time)
    counts: np.ndarray  # (entry, time), or one column if nothing is missing; sums of weights
    cell: np.ndarray  # of each entry
    unit: np.ndarray  # of each entry
    family: Family

    def courses(self, chosen: np.ndarray) -> np.ndarray:
        """The coefficient over time for each row of a (subset, unit) mask; NaN where it has no estimate."""
        size = max(1, _BLOCK_VALUES // max(len(self.cells.x) * self.sums.shape[1], len(self.cell)))
        return np.concatenate([self._courses(chosen[first : first + size]) for first in range(0, len(chosen), size)])

    def _courses(self, chosen: np.ndarray) -> np.ndarray:
        subsets, entries = np.nonzero(chosen[:, self.unit])
        shape = (len(chosen), len(self.cells.x))
        places = (subsets * shape[1] + self.cell[entries], entries)
        gather = sparse.csr_array((np.ones(len(entries)), places), shape=(shape[0] * shape[1], len(self.cell)))
        sums, counts = ((gather @ values).reshape(*shape, -1) for values in (self.sums, self.counts))
        if self.family.linear:
            return _least_squares(self.cells.x, sums - counts * self.cells.offset[:, None], counts)
        return np.array([self.family.fit(self.cells, *own)["beta"][:, 0] for own in zip(sums, counts)])


def make_pool(design: Design, term: Term, y: np.ndarray, signs: np.ndarray, units: np.ndarray, family: str) -> Pool:
    """Pool the design's trials, with the term's column times each one's sign: preferred against the other."""
    record = family_of(family)
    record.check_values(y, None, design.rows)  # the solver sees only sums, in which a value out of range would pass
    y = y[design.rows]
    present = ~np.isnan(y)
    # In this basis the term's column is centred, so reversing it leaves the other coefficients as they are.
    x = np.column_stack([term.columns[:, 0], design.sparse.x @ term.rotation[1:].T]) / design.sparse.root[:, None]
    x[:, 0] *= signs / (term.rows[0] @ design.sparse.x_basis @ term.rotation[0])
    # Cells are halved so that there are more of them than coefficients, as the solver requires.
    keys = pd.DataFrame(np.column_stack([design.x, design.offset, signs]))
    keys["half"] = keys.groupby(list(keys)).cumcount() % 2
    cell = keys.groupby(list(keys)).ngroup().to_numpy()
    first = np.unique(cell, return_index=True)[1]
    table = pd.DataFrame({f"x{j}": column[first] for j, column in enumerate(x.T)})
    cells = replace(build_design(f"~ 0 + {' + '.join(table)}", table), offset=design.offset[first])
    pairs, entry = np.unique(units * len(first) + cell, return_inverse=True)
    gather = sparse.csr_array((design.sparse.root**2, (entry, np.arange(len(y)))))
    counts = gather @ (present[:, :1] if (present == present[:, :1]).all() else present).astype(float)
    return Pool(cells, gather @ np.nan_to_num(y), counts, pairs % len(first), pairs // len(first), record)


def _least_squares(x: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The first coefficient from (subset, cell, time) sums. Each subset and time weighs the cells differently."""
    scale = np.abs(x).max(axis=0)
    x, p = x / scale, x.shape[1]
    products = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    gram = (np.swapaxes(counts, 1, 2) @ products).reshape(len(counts), -1, p, p)
    values = np.linalg.eigvalsh(gram)
    estimable = values[..., :1] > 1e-10 * values[..., -1:]
    weights = np.where(estimable, np.linalg.inv(np.where(estimable[..., None], gram, np.eye(p)))[..., 0], np.nan)
    return np.sum(weights * (np.swapaxes(sums, 1, 2) @ x), axis=-1) / scale[0]
