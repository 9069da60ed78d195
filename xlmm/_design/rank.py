"""Which columns of a matrix the columns before them determine."""

from typing import NamedTuple

import numpy as np

TOLERANCE = 1e-7  # lme4's: of the part of a column that is new, relative to its length


class Aliases(NamedTuple):
    """Columns by position, with matrix[:, dropped] = matrix[:, kept] @ weights."""

    kept: list[int]
    dropped: list[int]
    weights: np.ndarray


def aliases(matrix: np.ndarray) -> Aliases:
    """Keep each column that adds to those before it, as lme4 does."""
    p = matrix.shape[1]
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    upper = np.asarray(np.linalg.qr(matrix / norms, mode="r"))
    if np.count_nonzero(np.abs(np.diag(upper)) >= TOLERANCE) == p:
        return Aliases(list(range(p)), [], np.empty((p, 0)))
    # After one pivot of zero the others mean nothing, so the triangle's columns are taken one by one.
    basis, kept, dropped = np.zeros((p, len(upper))), [], []  # type: np.ndarray, list[int], list[int]
    for j, rest in enumerate(upper.T):
        for _ in range(2):  # the second pass removes the first's rounding error
            rest = rest - basis[: len(kept)] @ rest @ basis[: len(kept)]
        if (length := np.linalg.norm(rest)) >= TOLERANCE:
            basis[len(kept)] = rest / length
        (kept if length >= TOLERANCE else dropped).append(j)
    weights = without_rounding(np.linalg.lstsq(upper[:, kept], upper[:, dropped], rcond=None)[0], 0.1)
    return Aliases(kept, dropped, weights * norms[dropped] / norms[kept, None])


def without_rounding(values: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """Zero for the values that are negligible beside the `scale` of what they were computed from."""
    return np.where(np.abs(values) <= TOLERANCE * scale, 0, values)
