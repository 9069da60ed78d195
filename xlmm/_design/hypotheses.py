"""What the test of each term is about: its Type III contrasts, or the part of them that can be estimated."""

import numpy as np

from xlmm._design.coding import INTERCEPT, Columns
from xlmm._design.rank import Aliases, aliases, without_rounding


def hypotheses(columns: Columns, x: np.ndarray, found: Aliases) -> dict[str, list[list[float]]]:
    """Rows of weights on the coefficients of `x`, the kept ones of `columns`, for each term that has any."""
    if not found.dropped:
        return {term: rows.tolist() for term, rows in _type_three(columns, x).items()}
    complete = columns.complete()
    parts = {term: _estimable_part(rows, found) for term, rows in _type_three(complete, complete.matrix()).items()}
    return {term: rows.tolist() for term, rows in parts.items() if len(rows)}


def _type_three(columns: Columns, x: np.ndarray) -> dict[str, np.ndarray]:
    """Each term's columns under sum coding, as weights on X's coefficients.

    The rows are combined into lmerTest's, since a wide term's denominator degrees of freedom depend on them:
    one per treatment contrast or, for a model's only term, the sequential contrasts.
    """
    treatment = columns.matrix("treatment")
    to_sum = _change_of_basis(columns.matrix("sum"), x)
    to_treatment = _change_of_basis(treatment, x)
    sum_of_treatment = to_sum @ np.linalg.inv(to_treatment)
    out = {}
    for term, indices in columns.terms.items():
        if term == INTERCEPT or not indices:
            rows = to_sum[indices]
        elif len(columns.terms) - (INTERCEPT in columns.terms) == 1:
            upper = np.linalg.qr(x, mode="r")
            rows = (upper / np.diag(upper)[:, None])[indices] if len(indices) > 1 else to_treatment[indices]
        else:
            rows = np.linalg.solve(sum_of_treatment[np.ix_(indices, indices)], to_sum[indices])
        if indices:
            out[term] = rows
    return out


def _change_of_basis(basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    """M with x = basis @ M. Its entries depend on the coding alone, so tiny ones are rounding error."""
    if np.array_equal(basis, x):
        return np.eye(x.shape[1])
    norms, sizes = np.linalg.norm(basis, axis=0), np.linalg.norm(x, axis=0)
    scaled = np.linalg.lstsq(basis / norms, x / sizes, rcond=None)[0]
    return np.where(np.abs(scaled) < 1e-10, 0, scaled) * sizes / norms[:, None]


def _estimable_part(rows: np.ndarray, found: Aliases) -> np.ndarray:
    """The combinations of the rows that have the same value whichever aliased columns are dropped."""
    rows = without_rounding(rows, 1e-3 * np.abs(rows).max(axis=1, keepdims=True))
    kept = rows[:, found.kept]
    rest = without_rounding(rows[:, found.dropped] - kept @ found.weights, np.abs(kept) @ np.abs(found.weights))
    sizes = np.abs(rest).max(axis=0)
    among = aliases((rest / np.where(sizes > 0, sizes, 1)).T)
    return kept[among.dropped] - among.weights.T @ kept[among.kept]
