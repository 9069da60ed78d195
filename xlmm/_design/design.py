"""A formula applied to a trial table: the fixed-effects matrix, the grouping factors and each term's test."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from xlmm._design.coding import INTERCEPT, Coding, Columns, typed_column
from xlmm._design.formula import Formula, parse
from xlmm._design.grouping import GroupingFactor
from xlmm._design.sparse import SparseDesign, sparse_design
from xlmm._design.table import describe, fingerprint, group_codes, is_missing, require_columns
from xlmm._design.variables import Column, State, evaluate, names_in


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

    @cached_property
    def sparse(self) -> SparseDesign:
        """The design as the kernels take it."""
        return sparse_design(self.x, self.factors)

    def hypothesis(self, term: str) -> np.ndarray:
        """A term's Type III contrasts, as rows of coefficient weights."""
        return np.array(self.coding.hypotheses[term])


def build_design(formula: str, table: pd.DataFrame, known: Coding | None = None) -> Design:
    """Apply a formula to a table with a row per trial, with the levels of a `known` coding if one is given."""
    parsed = parse(formula)
    fixed_names, as_factors = _names(parsed.fixed.variables)
    other_names, _ = _names([*parsed.offsets, *(text for bar in parsed.bars for text in bar.effects.variables)])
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
    # The empty name, which no variable can have, keeps the levels of predictors that are only in random terms.
    states: dict[str, State] = {"": {name: kinds[name] for name in other_names if name not in fixed_names}}
    columns = Columns(parsed.fixed, values, states, len(rows))
    x = columns.matrix()
    _check_fixed(columns, x)
    factors = _grouping_factors(parsed, kept, values, states)
    groups = {factor.name: len(factor.levels) for factor in factors}
    predictors = {name: kinds[name] for name in fixed_names}
    tests = _hypotheses(columns, x)
    typed = {term: [parsed.fixed.variables[v] for v in own] for term, own in columns.variables.items()}
    coding = Coding(formula, predictors, states, columns.names, columns.terms, typed, tests, groups, len(table))
    numbers = {name: getattr(value, "codes", value) for name, value in values.items()}
    identity = fingerprint({**numbers, **{f"|{f.name}": f.codes for f in factors}, "": rows})
    return Design(coding, columns, x, factors, _offset(parsed, values, states, len(rows)), rows, missing, identity)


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


def _names(variables: list[str] | tuple[str, ...]) -> tuple[list[str], set[str]]:
    found = [names_in(text) for text in variables]
    return list(dict.fromkeys(n for read, _ in found for n in read)), {n for _, cast in found for n in cast}


def _offset(parsed: Formula, values: dict[str, Column], states: dict[str, State], n: int) -> np.ndarray:
    total = np.zeros(n)
    for text in parsed.offsets:
        total = total + np.asarray(evaluate(text, values, states.setdefault(text, {})))
        if not np.isfinite(total).all():
            raise ValueError(f"{text} is infinite or undefined in some trials. Correct them, or select the others.")
    return total


def _dependence(matrix: np.ndarray, names: list[str]) -> str | None:
    """Describe the first column that the columns before it determine."""
    norms = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(norms > 0, norms, 1)
    pivots = np.abs(np.diag(np.linalg.qr(scaled, mode="r")))
    for column in np.flatnonzero(np.r_[pivots, np.zeros(len(names) - len(pivots))] < 1e-7):
        weights = np.linalg.lstsq(scaled[:, :column], scaled[:, column], rcond=None)[0]
        others = [names[i] for i in np.flatnonzero(np.abs(weights) > 1e-6)]
        if others in ([], [INTERCEPT]):
            return f"{names[column]} is constant"
        return f"{names[column]} is a linear combination of {', '.join(others)}"
    return None


def _check_fixed(columns: Columns, x: np.ndarray) -> None:
    if not 0 < x.shape[1] < x.shape[0]:
        raise ValueError(
            f"The formula has {x.shape[1]} fixed coefficients for {x.shape[0]} trials. It needs at least one, such "
            "as the intercept, and fewer than trials; check that no numeric predictor was read as text."
        )
    dependence = _dependence(x, columns.names)
    if dependence and (cell := columns.empty_cell()):
        raise ValueError(
            f"There is no trial in {cell}, so the predictors are collinear ({dependence}). Remove the "
            "interaction, merge levels, or select the levels that are fully crossed."
        )
    if dependence:
        raise ValueError(f"The predictors are collinear: {dependence}. Remove one of them from the formula.")


def _grouping_factors(
    parsed: Formula, table: pd.DataFrame, values: dict[str, Column], states: dict[str, State]
) -> tuple[GroupingFactor, ...]:
    factors = []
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
            columns = Columns(bar.effects, values, states, len(table))
            first, size = len(effects), len(columns.names)
            matrices.append(columns.matrix())
            repeated = [f"{effect} occurs twice" for effect in columns.names if effect in effects]
            problem = "a term has no effects" if not size else _dependence(matrices[-1], columns.names)
            if repeated or problem:
                raise ValueError(
                    f"In the random effects of {name!r}, {problem or repeated[0]}. Remove that one; "
                    "write (0 + x|g) for a slope without an intercept."
                )
            effects += columns.names
            blocks += [(first, size)] if bar.correlated else [(first + i, 1) for i in range(size)]
        factors.append(GroupingFactor(name, codes, levels, np.hstack(matrices), effects, blocks))
    return tuple(factors)


def _hypotheses(columns: Columns, x: np.ndarray) -> dict[str, list[list[float]]]:
    """Each term's columns under sum coding, as weights on X's coefficients.

    The rows are combined into lmerTest's, since a wide term's denominator degrees of freedom depend on them:
    one per treatment contrast or, for a model's only term, the sequential contrasts.
    """
    treatment = columns.matrix("treatment")
    to_sum = _change_of_basis(columns.matrix("sum"), x)
    to_treatment = _change_of_basis(treatment, x)
    sum_of_treatment = to_sum @ np.linalg.inv(to_treatment)
    out = {}
    for term, own in columns.terms.items():
        if term == INTERCEPT or not own:
            rows = to_sum[own]
        elif len(set(columns.terms) - {INTERCEPT}) == 1:
            upper = np.linalg.qr(x, mode="r")
            rows = (upper / np.diag(upper)[:, None])[own] if len(own) > 1 else to_treatment[own]
        else:
            rows = np.linalg.solve(sum_of_treatment[np.ix_(own, own)], to_sum[own])
        if own:
            out[term] = rows.tolist()
    return out


def _change_of_basis(basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    """M with x = basis @ M. Its entries depend on the coding alone, so tiny ones are rounding error."""
    if np.array_equal(basis, x):
        return np.eye(x.shape[1])
    norms, sizes = np.linalg.norm(basis, axis=0), np.linalg.norm(x, axis=0)
    scaled = np.linalg.lstsq(basis / norms, x / sizes, rcond=None)[0]
    return np.where(np.abs(scaled) < 1e-10, 0, scaled) * sizes / norms[:, None]
