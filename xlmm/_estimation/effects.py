"""Terms and contrasts as effects that each have one estimate."""

from typing import Any

import numpy as np

from xlmm._design.coding import Coding
from xlmm._model.by_feature import depends_on_features
from xlmm._model.contrast import _pairs
from xlmm._resampling.plan import resolve_terms


def single_effects(coding: Coding, terms: Any) -> dict[str, np.ndarray]:
    """One row of coefficient weights per name, for `terms` as `permute` takes them.

    A factor of several columns gives its pairwise contrasts, and any other wide term or contrast its `named_rows`.
    """
    out: dict[str, np.ndarray] = {}
    for name, rows in resolve_terms(coding, terms).items():
        factor = name.removeprefix("factor(").removesuffix(")").strip("` ")
        if len(rows) == 1:
            out[name] = rows[0]
        elif is_model_term(coding, name, rows) and _has_pairs(coding, factor):
            pairs = _pairs(coding, factor, None, None)
            out |= {f"{name}: {pair}" if pair in out else pair: row[0] for pair, row in pairs.items()}
        else:
            out |= dict(zip(*named_rows(coding, name, rows)))
    return out


def _has_pairs(coding: Coding, factor: str) -> bool:
    """Whether this is a factor whose pairwise contrasts have the same weights at every feature."""
    return "levels" in coding.predictors.get(factor, {}) and not depends_on_features(
        coding, lambda own: np.vstack(list(_pairs(own, factor, None, None).values()))
    )


def named_rows(coding: Coding, name: str, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
    """What a test is about: a contrast's own rows, or one effect for each of a term's coefficients.

    Beside an interaction, a treatment-coded coefficient is the effect at the other factor's first level only, and
    the effect of its name is the mean over all levels.
    """
    if not is_model_term(coding, name, rows):
        return [name] if len(rows) == 1 else [f"{name}, row {i + 1}" for i in range(len(rows))], rows
    own = coding.terms[name]
    weights = np.eye(len(coding.coefs))[own]
    if len(rows) == len(own) == np.linalg.matrix_rank(rows[:, own]):
        weights = np.linalg.solve(rows[:, own], rows)
    return [coding.coefs[i] for i in own], np.where(np.abs(weights) < 1e-12, 0, weights)


def is_model_term(coding: Coding, name: str, rows: np.ndarray) -> bool:
    """Whether these rows are the test of the model's term of this name; a contrast may be named like one."""
    own = np.array(coding.hypotheses.get(name, []), float)
    return name in coding.terms and own.shape == rows.shape and np.allclose(own, rows, equal_nan=True)
