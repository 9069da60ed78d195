"""How predictors become columns. A coding is learnt from the trials, saved as JSON, and applied to new values."""

import copy
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xlmm._design.bases import State
from xlmm._design.factors import Factor, contrast_matrix, level_label, listed
from xlmm._design.formula import Part, parse, unquote
from xlmm._design.rank import without_rounding
from xlmm._design.terms import DIALECT, FIRST_DIALECT, MAX_COLUMNS, Piece, Shape, expand, lay_out
from xlmm._design.variables import Column, evaluate, names_in

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Coding:
    """The fixed part of a model, with all that it learnt from the trials."""

    formula: str
    predictors: dict[str, dict[str, Any]]  # per coordinate: `levels` for a factor, else `mean`, `sd` and two `values`
    states: dict[str, State]  # per variable: centres, knots and levels
    coefs: list[str]
    terms: dict[str, list[int]]  # each term's own coefficients
    variables: dict[str, list[str]]  # each term's variables, as typed
    hypotheses: dict[str, list[list[float]]]  # each term's Type III contrasts, as rows of coefficient weights
    groups: dict[str, int]  # the number of levels of each grouping factor
    n_trials: int
    dialect: int = FIRST_DIALECT
    # Each dropped column's `position` among all columns, and the `weights` on the kept ones that make it.
    aliased: dict[str, dict[str, Any]] = field(default_factory=dict)
    why_aliased: str = ""
    untestable: list[str] = field(default_factory=list)  # terms of whose hypothesis no part can be estimated
    sketch: dict[str, str] = field(default_factory=dict)  # of the model matrices, in a fit: see `spans`
    # Predictors with their own values at each feature; the other fields describe their stand-ins: see `covariates`.
    varying: dict[str, dict[str, Any]] = field(default_factory=dict)

    def to_json(self) -> str:
        """The coding as text, for a Dataset's attrs."""
        return json.dumps(vars(self))

    @classmethod
    def from_json(cls, text: str) -> "Coding":
        """The inverse of `to_json`."""
        return cls(**json.loads(text))

    def term_predictors(self) -> dict[str, list[str]]:
        """The coordinates behind each term."""
        return {
            term: [name for text in self.variables[term] for name in names_in(text, self.predictors)[0]]
            for term in self.terms
        }

    def with_untestable(self) -> "Coding":
        """The coding in which each untestable term has a row of zeros for its hypothesis, whose test is NaN."""
        if not self.untestable:
            return self
        rows = self.hypotheses | dict.fromkeys(self.untestable, [[0.0] * len(self.coefs)])
        return replace(self, hypotheses={term: rows[term] for term in self.terms if term in rows})

    def columns(self, values: Mapping[str, Any]) -> "Columns":
        """All the fixed columns, aliased ones included, for new values of the predictors."""
        columns = {name: typed_column(values[name], kind, name) for name, kind in self.predictors.items()}
        n_rows = len(next(iter(columns.values()), [0]))
        return Columns(parse(self.formula).fixed, columns, self.states, n_rows, self.dialect)

    def matrix(self, values: Mapping[str, Any]) -> np.ndarray:
        """Rows of the fixed-effects matrix for new values of the predictors; NaN in an empty cell."""
        return self.estimable(self.columns(values).matrix())

    def estimable(self, rows: np.ndarray) -> np.ndarray:
        """Weights on all the columns as weights on the coefficients; NaN where the trials cannot tell their value."""
        if not self.aliased:
            return rows
        dropped = [alias["position"] for alias in self.aliased.values()]
        weights = np.array([alias["weights"] for alias in self.aliased.values()]).T
        kept = np.delete(rows, dropped, axis=-1)
        rest = without_rounding(rows[..., dropped] - kept @ weights, np.abs(kept) @ np.abs(weights))
        return np.where(rest.any(axis=-1, keepdims=True), np.nan, kept)


def typed_column(values: Any, kind: Mapping[str, Any], name: str) -> Column:
    """A predictor's values as numbers, or as a factor with the levels in `kind`."""
    if "levels" not in kind:
        return np.asarray(values, dtype=float)
    codes, seen = pd.factorize(np.asarray(values, dtype=object))
    labels = [level_label(level) for level in seen]
    places = {label: place for place, label in enumerate(kind["levels"])}
    if unknown := [label for label in labels if label not in places] + [None] * bool((codes < 0).any()):
        raise ValueError(f"{name!r} has no level {unknown[0]!r} in this fit. Use one of {listed(kind['levels'])}.")
    positions = np.array([places[label] for label in labels], dtype=int)[codes]
    if "numbers" in kind:
        return np.asarray(kind["numbers"], dtype=float)[positions]
    return pd.Categorical.from_codes(positions, kind["levels"])


class Columns:
    """The model-matrix columns of one part of a formula."""

    def __init__(
        self, part: Part, columns: Mapping[str, Column], states: dict[str, State], n_rows: int, dialect: int = DIALECT
    ) -> None:
        terms = expand(part.grammar, dialect)
        self.n_rows = n_rows
        self.labels = [unquote(text) for text in part.variables]
        self.values: list[np.ndarray | Factor] = []
        shapes: list[Shape] = []
        for text, label in zip(part.variables, self.labels):
            self.values.append(evaluate(text, columns, states.setdefault(text, {})))
            shapes.append(_checked_shape(label, self.values[-1]))
            if sum(size - 1 for _, size in shapes) > MAX_COLUMNS:
                raise self._too_wide(shapes)
        try:
            layout = lay_out(terms, tuple(shapes))
        except ValueError:
            raise self._too_wide(shapes) from None
        self.pieces: list[tuple[Piece, ...]] = []
        self.terms: dict[str, list[int]] = {}
        self.variables: dict[str, tuple[int, ...]] = {}
        for variables, block in layout:
            label = ":".join(self.labels[v] for v in variables) or INTERCEPT
            if label in self.terms:
                raise ValueError(f"Two terms of the formula are both called {label!r}. Rename the coordinate.")
            self.terms[label] = list(range(len(self.pieces), len(self.pieces) + len(block)))
            self.variables[label] = variables
            self.pieces += block
        self.names = [":".join(map(self._name, column)) or INTERCEPT for column in self.pieces]

    def matrix(self, contrasts: str | None = None) -> np.ndarray:
        """The columns, with every factor coded by `contrasts` if that is given."""
        out = np.ones((len(self.pieces), self.n_rows))
        for row, column in zip(out, self.pieces):
            for variable, reduced, position in column:
                value = self.values[variable]
                if not isinstance(value, Factor):
                    row *= value.reshape(self.n_rows, -1)[:, position]
                elif reduced:
                    codes = contrasts or value.contrasts
                    codes = contrast_matrix(codes, len(value.values.categories)) if isinstance(codes, str) else codes
                    row *= codes[value.values.codes, position]
                else:
                    row *= value.values.codes == position
        return out.T

    def without(self, dropped: Collection[int]) -> "Columns":
        """The other columns."""
        kept = {old: new for new, old in enumerate(i for i in range(len(self.pieces)) if i not in dropped)}
        out = copy.copy(self)
        out.pieces, out.names = [self.pieces[i] for i in kept], [self.names[i] for i in kept]
        out.terms = {term: [kept[i] for i in columns if i in kept] for term, columns in self.terms.items()}
        return out

    def complete(self) -> "Columns":
        """The same columns at made-up trials, which fill every cell of every term and so leave none aliased."""
        sizes = [_shape(value)[1] for value in self.values]
        cells = [
            dict(zip(variables, cell))
            for variables in self.variables.values()
            for cell in np.ndindex(*(sizes[v] for v in variables))
        ]
        out = copy.copy(self)
        out.n_rows, out.values = len(cells), []
        for v, value in enumerate(self.values):
            codes = np.array([cell.get(v, -1) for cell in cells])
            if isinstance(value, Factor):
                levels = pd.Categorical.from_codes(codes.clip(0), value.values.categories)
                out.values.append(Factor(levels, value.contrasts))
            else:
                out.values.append((codes[:, None] == np.arange(sizes[v])).astype(float))
        return out

    def empty_cell(self, rows: np.ndarray | slice = slice(None)) -> str | None:
        """Name a combination of levels that a term needs and that has no trial among `rows`."""
        for term, variables in self.variables.items():
            factors = {self.labels[v]: f.values for v in variables if isinstance(f := self.values[v], Factor)}
            if factors:
                counts = np.zeros([len(factor.categories) for factor in factors.values()], dtype=int)
                counts[tuple(factor.codes[rows] for factor in factors.values())] = 1
                for cell in np.argwhere(counts == 0):
                    levels = (f"{name}={f.categories[i]}" for (name, f), i in zip(factors.items(), cell))
                    return f"the cell {', '.join(levels)} of {term}"
        return None

    def _name(self, piece: Piece) -> str:
        variable, reduced, position = piece
        label, value = self.labels[variable], self.values[variable]
        if not isinstance(value, Factor):
            return label if value.ndim == 1 else f"{label}[{position + 1}]"
        levels = value.values.categories
        if not reduced:
            return f"{label}[{levels[position]}]"
        if not isinstance(value.contrasts, str):
            return f"{label}[{position + 1}]"
        if value.contrasts == "SAS":
            return f"{label}[T.{levels[position]}]"
        if value.contrasts == "poly":
            return f"{label}[{['.L', '.Q', '.C'][position] if position < 3 else f'^{position + 1}'}]"
        return f"{label}[{value.contrasts[0].upper()}.{levels[position + (value.contrasts != 'sum')]}]"

    def _too_wide(self, shapes: list[Shape]) -> ValueError:
        (is_factor, size), label = max(zip(shapes, self.labels), key=lambda pair: pair[0][1])
        return ValueError(
            f"The formula needs more than {MAX_COLUMNS:,} coefficients, which is the limit; its widest variable, "
            f"{label}, has {size:,} {'levels' if is_factor else 'columns'}. Use fewer interactions, keep a measurement "
            "numeric, and make a factor with many levels a grouping factor, as in (1|item)."
        )


def _checked_shape(label: str, value: np.ndarray | Factor) -> Shape:
    if isinstance(value, Factor):
        if len(value.values.categories) < 2:
            raise ValueError(
                f"The factor {label!r} has only one level, {listed(value.values.categories)}, so it has no effect "
                "to estimate. Remove it from the formula, or include trials of another level."
            )
        if (value.values.codes < 0).any():
            raise ValueError(f"{label} takes a value outside its levels, {listed(value.values.categories)}.")
    elif not np.isfinite(value).all():
        count = np.count_nonzero(~np.isfinite(value.reshape(len(value), -1)).all(axis=1))
        raise ValueError(
            f"{label} is infinite or undefined in {count} of {len(value)} trials. Correct those values, "
            "or select the other trials."
        )
    return _shape(value)


def _shape(value: np.ndarray | Factor) -> Shape:
    if isinstance(value, Factor):
        return True, len(value.values.categories)
    return False, 1 if value.ndim == 1 else value.shape[1]
