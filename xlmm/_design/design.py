"""A formula applied to a trial table: the fixed-effects matrix, the grouping factors and each term's test."""

import copy
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from xlmm._design.bases import State
from xlmm._design.cells import numbers_as_levels
from xlmm._design.coding import INTERCEPT, Coding, Columns, typed_column
from xlmm._design.formula import Formula, parse, unquote
from xlmm._design.grouping import GroupingFactor
from xlmm._design.hypotheses import hypotheses
from xlmm._design.rank import Aliases, aliases
from xlmm._design.sparse import SparseDesign, sparse_design
from xlmm._design.table import describe, fingerprint, group_codes, is_missing, require_columns
from xlmm._design.terms import DIALECT, FIRST_DIALECT, MAX_COLUMNS
from xlmm._design.variables import Column, evaluate, names_in
from xlmm._kernels.system import Products
from xlmm._parallel.memory import require_memory


@dataclass(frozen=True, eq=False)
class Design:
    """What all features share. Arrays cover `rows`, the trials that have every predictor."""

    coding: Coding
    columns: Columns
    x: np.ndarray
    factors: tuple[GroupingFactor, ...]  # in the formula's order
    offset: np.ndarray
    rows: np.ndarray
    missing: dict[str, int]  # trials without a value, per predictor
    fingerprint: str
    notes: tuple[str, ...] = ()  # what the user is to be warned of, once
    weights: np.ndarray | None = None  # a trial's residual variance is sigma² over its weight

    @cached_property
    def sparse(self) -> SparseDesign:
        """The design as the kernels take it."""
        return sparse_design(self.x, self.factors, None if self.weights is None else np.sqrt(self.weights))

    def at(self, features: np.ndarray | slice) -> "Design":
        """The design of some features. This and the next two are what a `Stack` does differently."""
        return self

    def products(self, present: np.ndarray | None, n_features: int) -> Products | None:
        """The cross-products that features with these trials share, or None if X cannot be estimated from those."""
        return self.sparse.products(present, n_features)

    def each_products(self, shared: Products, members: np.ndarray) -> Iterator[tuple[Products, slice]]:
        """The whole cross-products of these features, each with the run of them that it is for."""
        yield shared, slice(None)

    def hypothesis(self, term: str) -> np.ndarray:
        """A term's Type III contrasts, as rows of coefficient weights."""
        return np.array(self.coding.hypotheses[term])


def build_design(formula: str, table: pd.DataFrame, known: Coding | None = None) -> Design:
    """Apply a formula to a table with a row per trial, with the meaning that it has in a `known` coding, if given."""
    parsed = parse(formula)
    fixed_names, as_factors = _names(parsed.fixed.variables, table if known is None else known.predictors)
    other_names, _ = _names([*parsed.offsets, *(v for bar in parsed.bars for v in bar.effects.variables)], table)
    used = list(dict.fromkeys([*fixed_names, *other_names, *(name for bar in parsed.bars for name in bar.group)]))
    require_columns(table, used)
    gaps = {name: is_missing(table[name]) for name in used}
    rows = np.flatnonzero(~np.any([np.zeros(len(table), dtype=bool), *gaps.values()], axis=0))
    missing = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
    if len(rows) < 2:
        raise ValueError(
            f"Only {len(rows)} of {len(table)} trials have every predictor (missing values: {missing or 'none'}). "
            "A model needs more trials than coefficients."
        )
    kept = table[used].iloc[rows] if missing else table
    kinds = {name: describe(kept[name], name in as_factors) for name in [*fixed_names, *other_names]}
    if known is not None:
        kinds |= known.predictors | known.states.get("", {})
    values = {name: typed_column(kept[name], kind, name) for name, kind in kinds.items()}
    dialect, states = (DIALECT, {}) if known is None else (known.dialect, copy.deepcopy(known.states))
    # The empty name, which no variable can have, keeps the levels of predictors that are only in random terms.
    states[""] = {name: kinds[name] for name in other_names if name not in fixed_names}
    bare = {unquote(text) for part in (parsed.fixed, *(bar.effects for bar in parsed.bars)) for text in part.variables}
    notes = list(numbers_as_levels(kept, [name for name in kinds if name in bare and "levels" in kinds[name]]))
    every = Columns(parsed.fixed, values, states, len(rows), dialect)
    columns, x, found = _independent(every)
    factors = _grouping_factors(parsed, kept, values, states, dialect, notes)
    tests = hypotheses(every, x, found) if known is None else known.hypotheses
    coding = Coding(
        formula,
        {name: kinds[name] for name in fixed_names},
        states,
        columns.names,
        columns.terms,
        {term: [parsed.fixed.variables[v] for v in numbers] for term, numbers in columns.variables.items()},
        tests,
        {factor.name: len(factor.levels) for factor in factors},
        len(table),
        dialect,
        {every.names[i]: {"position": i, "weights": w} for i, w in zip(found.dropped, found.weights.T.tolist())},
        _why_aliased(every, found) if found.dropped else "",
        [term for term, indices in every.terms.items() if indices and term not in tests],
    )
    offset = total_offset(parsed, values, states, len(rows), dialect)
    numbers = {name: getattr(value, "codes", value) for name, value in values.items()}
    identity = fingerprint({**numbers, **{f"|{f.name}": f.codes for f in factors}, "": rows})
    return Design(coding, columns, x, factors, offset, rows, missing, identity, (*_notes(coding, every), *notes))


def check_gaussian(design: Design) -> None:
    """Refuse random effects that cannot be told apart from the residual."""
    n = len(design.rows)
    for factor in design.factors:
        widest = max(size for _, size in factor.blocks)
        if len(factor.levels) >= n:
            raise ValueError(
                f"The grouping factor {factor.name!r} has one trial per level ({n} levels), so its variance cannot "
                "be told from the residual's. Remove its term, or use single trials rather than averages."
            )
        if widest * len(factor.levels) >= n:
            raise ValueError(
                f"{factor.name!r} has {widest} correlated effects at each of {len(factor.levels)} levels but there "
                f"are only {n} trials, so they cannot be told from the residual. Remove a slope, or use single trials."
            )


def _names(variables: Sequence[str], coordinates: Container[str]) -> tuple[list[str], set[str]]:
    found = [names_in(text, coordinates) for text in variables]
    return list(dict.fromkeys(n for read, _ in found for n in read)), {n for _, cast in found for n in cast}


def total_offset(
    parsed: Formula, values: dict[str, Column], states: dict[str, State], n: int, dialect: int
) -> np.ndarray:
    """The sum of a formula's offsets."""
    total = np.zeros(n)
    for text in parsed.offsets if dialect == FIRST_DIALECT else dict.fromkeys(parsed.offsets):
        offset = np.asarray(evaluate(text, values, states.setdefault(text, {})))
        if offset.size != n:
            raise ValueError(f"{text} has several columns. An offset is one number for each trial.")
        total = total + offset.ravel()
        if not np.isfinite(total).all():
            raise ValueError(f"{text} is infinite or undefined in some trials. Correct them, or select the others.")
    return total


def _independent(columns: Columns) -> tuple[Columns, np.ndarray, Aliases]:
    """The fixed columns without those of interactions that the others determine, and their matrix."""
    n, p = columns.n_rows, len(columns.names)
    if not 0 < p < n:
        raise ValueError(
            f"The formula has {p} fixed coefficients for {n} trials. It needs at least one, such "
            "as the intercept, and fewer than trials; check that no numeric predictor was read as text."
        )
    x, found = _matrix(columns)
    if problem := _collinearity(columns, found):
        raise ValueError(f"The predictors are collinear: {problem}. Remove one of them from the formula.")
    return (columns.without(found.dropped), x[:, found.kept], found) if found.dropped else (columns, x, found)


def _matrix(columns: Columns) -> tuple[np.ndarray, Aliases]:
    if (size := columns.n_rows * len(columns.names)) > 1e7:
        require_memory(48 * size, f"A model matrix of {len(columns.names):,} columns", "Use fewer terms.")
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = columns.matrix()
    if not np.abs(matrix).max() < 1e150:
        raise ValueError("Some predictors are too large to square. Rescale them.")
    return matrix, aliases(matrix)


def _collinearity(columns: Columns, found: Aliases) -> str | None:
    """Describe the first aliased column that no gap in the design explains: one outside all interactions."""
    simple = {i for term, indices in columns.terms.items() if len(columns.variables[term]) < 2 for i in indices}
    first = next((i for i in found.dropped if i in simple or not found.kept), None)
    return None if first is None else _dependence(columns, found, first)


def _dependence(columns: Columns, found: Aliases, column: int) -> str:
    others = [columns.names[found.kept[i]] for i in np.flatnonzero(found.weights[:, found.dropped.index(column)])]
    if others in ([], [INTERCEPT]):
        return f"{columns.names[column]} is constant"
    return f"{columns.names[column]} is a linear combination of {_some(others)}"


def _why_aliased(columns: Columns, found: Aliases) -> str:
    cell = columns.empty_cell()
    return f"there is no trial in {cell}" if cell else _dependence(columns, found, found.dropped[0])


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def _notes(coding: Coding, every: Columns) -> list[str]:
    notes = [
        f"In {text}, {state['note']}"
        for text, calls in coding.states.items()
        for state in calls.values()
        if text and "note" in state
    ]
    if coding.aliased:
        sizes = {term: (len(rows), len(every.terms[term])) for term, rows in coding.hypotheses.items()}
        partly = [f"{term} on {kept} of its {full} df" for term, (kept, full) in sizes.items() if kept < full]
        untestable = [term for term in coding.untestable if term != INTERCEPT]
        notes.append(
            f"Not every effect can be estimated, since {coding.why_aliased}. As in lme4, the fit leaves out "
            f"{_some(list(coding.aliased))}, which can change what the other coefficients mean. "
            + f"Only the estimable part is tested of {_some(partly)}. " * bool(partly)
            + f"The test of {_some(untestable)} is NaN. " * bool(untestable)
            + "Compare the cells that have trials with contrast(..., by=...)."
        )
    return notes


def _grouping_factors(
    parsed: Formula,
    table: pd.DataFrame,
    values: dict[str, Column],
    states: dict[str, State],
    dialect: int,
    notes: list[str],
) -> tuple[GroupingFactor, ...]:
    factors, n_parameters = [], 0
    for key in dict.fromkeys(frozenset(bar.group) for bar in parsed.bars):
        bars = [bar for bar in parsed.bars if frozenset(bar.group) == key]
        name = ":".join(bars[0].group)
        codes, levels = group_codes(table, bars[0].group)
        if len(levels) < 2:
            raise ValueError(
                f"The grouping factor {name!r} has only one level, {levels}, so its variance cannot be estimated. "
                "Remove its term, or include more levels."
            )
        matrices, effects, blocks = [], [], []  # type: list[np.ndarray], list[str], list[tuple[int, int]]
        for bar in bars:
            columns = Columns(bar.effects, values, states, len(table), dialect)
            size = len(columns.names)
            if (n_parameters := n_parameters + (size * (size + 1) // 2 if bar.correlated else size)) > MAX_COLUMNS:
                raise ValueError(
                    f"With {size:,} effects for each {name!r}, the model has more than {MAX_COLUMNS:,} variances and "
                    "covariances, which is the limit. Remove slopes, or leave out their correlations with ||."
                )
            columns, matrix = _random_columns(columns, name, effects, notes)
            first, size = len(effects), len(columns.names)
            matrices.append(matrix)
            effects += columns.names
            blocks += [(first, size)] if bar.correlated else [(first + i, 1) for i in range(size)]
        factors.append(GroupingFactor(name, codes, levels, np.hstack(matrices), effects, blocks))
    return tuple(factors)


def _random_columns(columns: Columns, group: str, earlier: list[str], notes: list[str]) -> tuple[Columns, np.ndarray]:
    """One bar's effects and their matrix, without those of interactions that the others determine."""
    problem: str | None = "a term has no effects"
    if columns.names:
        matrix, found = _matrix(columns)
        repeated = (f"{effect} occurs twice" for effect in columns.names if effect in earlier)
        problem = _collinearity(columns, found) or next(repeated, None)
    if problem:
        raise ValueError(
            f"In the random effects of {group!r}, {problem}. Remove that one; "
            "write (0 + x|g) for a slope without an intercept."
        )
    if not found.dropped:
        return columns, matrix
    dropped = _some([columns.names[i] for i in found.dropped])
    notes.append(f"The random effects of {group!r} leave out {dropped}, since {_why_aliased(columns, found)}.")
    return columns.without(found.dropped), matrix[:, found.kept]
