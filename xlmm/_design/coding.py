"""How predictors become columns. A coding is learnt from the trials, saved as JSON, and applied to new values."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from xlmm._design.formula import Part, parse, unquote
from xlmm._design.variables import Column, Factor, State, evaluate, level_label, names_in

INTERCEPT = "Intercept"
_Piece = tuple[int, bool, int]  # a variable, whether it enters through contrasts, and which of its columns
_Structure = tuple[tuple[tuple[int, ...], tuple[tuple[_Piece, ...], ...]], ...]


@dataclass(frozen=True)
class Coding:
    """The fixed part of a model, with all that it learnt from the trials."""

    formula: str
    predictors: dict[str, dict[str, Any]]  # per coordinate: `levels` for a factor, else `mean` and `sd`
    states: dict[str, State]  # per variable: centres, knots and levels
    coefs: list[str]
    terms: dict[str, list[int]]  # each term's own coefficients
    variables: dict[str, list[str]]  # each term's variables, as typed
    hypotheses: dict[str, list[list[float]]]  # each term's Type III contrasts, as rows of coefficient weights
    groups: dict[str, int]  # the number of levels of each grouping factor
    n_trials: int

    def to_json(self) -> str:
        """The coding as text, for a Dataset's attrs."""
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Coding":
        """The inverse of `to_json`."""
        return cls(**json.loads(text))

    def term_predictors(self) -> dict[str, list[str]]:
        """The coordinates behind each term."""
        return {term: [n for text in self.variables[term] for n in names_in(text)[0]] for term in self.terms}

    def matrix(self, values: Mapping[str, Any]) -> np.ndarray:
        """Rows of the fixed-effects matrix for new values of the predictors."""
        columns = {name: typed_column(values[name], kind, name) for name, kind in self.predictors.items()}
        n_rows = len(next(iter(columns.values()), [0]))
        return Columns(parse(self.formula).fixed, columns, self.states, n_rows).matrix()


def typed_column(values: Any, kind: Mapping[str, Any], name: str) -> Column:
    """A predictor's values as numbers, or as a factor with the levels in `kind`."""
    if "levels" not in kind:
        return np.asarray(values, dtype=float)
    codes, seen = pd.factorize(np.asarray(values, dtype=object))
    labels = [level_label(level) for level in seen]
    unknown = [label for label in labels if label not in kind["levels"]]
    if unknown:
        raise ValueError(f"{name!r} has no level {unknown[0]!r} in this fit. Use one of {kind['levels']}.")
    positions = np.array([kind["levels"].index(label) for label in labels], dtype=int)[codes]
    if "numbers" in kind:
        return np.asarray(kind["numbers"], dtype=float)[positions]
    return pd.Categorical.from_codes(positions, kind["levels"])


class Columns:
    """The model-matrix columns of one part of a formula."""

    def __init__(self, part: Part, columns: Mapping[str, Column], states: dict[str, State], n_rows: int) -> None:
        self.n_rows = n_rows
        self.labels = [unquote(text) for text in part.variables]
        self.values = [evaluate(text, columns, states.setdefault(text, {})) for text in part.variables]
        for label, value in zip(self.labels, self.values):
            _check(label, value)
        structure = _structure(part.grammar, tuple(_shape(value) for value in self.values))
        self.pieces = [column for _, own in structure for column in own]
        self.names = [":".join(map(self._name, column)) or INTERCEPT for column in self.pieces]
        self.terms: dict[str, list[int]] = {}
        self.variables: dict[str, tuple[int, ...]] = {}
        for variables, own in structure:
            label = ":".join(self.labels[v] for v in variables) or INTERCEPT
            self.terms[label], self.variables[label] = [self.pieces.index(c) for c in own], variables

    def matrix(self, contrasts: str | None = None) -> np.ndarray:
        """The columns, with every factor coded by `contrasts` if that is given."""
        out = np.ones((len(self.pieces), self.n_rows))
        for row, column in zip(out, self.pieces):
            for variable, reduced, position in column:
                value = self.values[variable]
                if isinstance(value, Factor):
                    count = len(value.values.categories)
                    codes = _contrasts(contrasts or value.contrasts, count) if reduced else np.eye(count)
                    row *= codes[value.values.codes, position]
                else:
                    row *= value.reshape(self.n_rows, -1)[:, position]
        return out.T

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

    def _name(self, piece: _Piece) -> str:
        variable, reduced, position = piece
        label, value = self.labels[variable], self.values[variable]
        if not isinstance(value, Factor):
            return label if value.ndim == 1 else f"{label}[{position + 1}]"
        levels = value.values.categories
        if not reduced:
            return f"{label}[{levels[position]}]"
        if value.contrasts == "poly":
            return f"{label}[{['.L', '.Q', '.C'][position] if position < 3 else f'^{position + 1}'}]"
        return f"{label}[{value.contrasts[0].upper()}.{levels[position + (value.contrasts != 'sum')]}]"


def _check(label: str, value: np.ndarray | Factor) -> None:
    if isinstance(value, Factor):
        if len(value.values.categories) < 2:
            raise ValueError(
                f"The factor {label!r} has only one level, {list(value.values.categories)}, so it has no effect "
                "to estimate. Remove it from the formula, or include trials of another level."
            )
        if (value.values.codes < 0).any():
            raise ValueError(f"{label} takes a value outside its levels, {list(value.values.categories)}.")
    elif not np.isfinite(value).all():
        count = np.count_nonzero(~np.isfinite(value.reshape(len(value), -1)).all(axis=1))
        raise ValueError(
            f"{label} is infinite or undefined in {count} of {len(value)} trials. Correct those values, "
            "or select the other trials."
        )


def _shape(value: np.ndarray | Factor) -> tuple[bool, int]:
    if isinstance(value, Factor):
        return True, len(value.values.categories)
    return False, 1 if value.ndim == 1 else value.shape[1]


@lru_cache(maxsize=256)
def _structure(grammar: str, shapes: tuple[tuple[bool, int], ...]) -> _Structure:
    """Each term's variables and columns, as formulaic lays them out for variables of these shapes."""
    if grammar in ("1", "1 + 1"):
        return (((), ((),)),)
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    frame = pd.DataFrame(index=[0])
    context = {}
    for v, (is_factor, size) in enumerate(shapes):
        if is_factor:
            frame[f"v{v}"] = pd.Categorical([0], categories=range(size))
        else:
            context[f"v{v}"] = {position: np.ones(1) for position in range(size)}
    try:
        spec = Formula(grammar).get_model_matrix(frame, context=context).model_spec
    except FormulaicError:
        raise ValueError(
            "Cannot read the formula's terms. Join predictors with +, *, : or /, and put I() around arithmetic."
        ) from None

    def piece(text: str) -> _Piece:
        variable, position = text[1:-1].split("[")
        reduced = position.startswith("T.")
        return int(variable), reduced, int(position.removeprefix("T.")) - reduced

    if any(f.expr != "1" and not f.expr.startswith("v") for row in spec.structure for f in row.term.factors):
        raise ValueError("The formula multiplies a term by a number. Put I() around arithmetic, as in I(2 * x).")
    return tuple(
        (
            tuple(int(factor.expr[1:]) for factor in row.term.factors if factor.expr != "1"),
            tuple(() if name == INTERCEPT else tuple(map(piece, name.split(":"))) for name in row.columns),
        )
        for row in spec.structure
    )


@lru_cache(maxsize=64)
def _contrasts(kind: str, count: int) -> np.ndarray:
    from formulaic.transforms.contrasts import ContrastsRegistry

    return np.asarray(getattr(ContrastsRegistry, kind)().get_coding_matrix(list(range(count))), dtype=float)
