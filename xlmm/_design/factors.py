"""Factors, their contrasts, and the functions of R and patsy that make them in a formula.

Each function's first argument keeps what it learns from the trials, so that new values get the same coding.
A TypeError's text completes the sentence "Cannot evaluate ... in the formula:".
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from xlmm._design.bases import State, check_width, is_boolean, number, orthonormal_polynomials, plain, vector


@dataclass(frozen=True)
class Factor:
    """A variable with levels."""

    values: pd.Categorical
    contrasts: str | np.ndarray = "treatment"  # a kind that `contrast_matrix` knows, or a (level, contrast) matrix


@dataclass(frozen=True)
class Contrasts:
    """patsy's `Treatment("b")` or `Sum(omit=0)`: a kind of contrasts, and the level that gets no column."""

    kind: str
    level: Any = None


CONTRASTS = {
    **dict.fromkeys(["contr.treatment", "treatment", "Treatment"], "treatment"),
    **dict.fromkeys(["contr.sum", "sum", "Sum"], "sum"),
    **dict.fromkeys(["contr.helmert", "helmert", "Helmert"], "helmert"),
    **dict.fromkeys(["contr.poly", "poly", "Poly"], "poly"),
    **dict.fromkeys(["contr.sdif", "contr.diff", "diff", "Diff"], "diff"),
    **dict.fromkeys(["contr.SAS", "SAS"], "SAS"),
}


def level_label(level: Any) -> str:
    """A level as text; whole numbers look the same whether they are stored as integers or floats."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return level.decode() if isinstance(level, bytes) else str(level)


def listed(levels: Sequence[Any] | pd.Index) -> str:
    """Levels for a message, which thousands would drown."""
    return str(list(levels)) if len(levels) <= 20 else f"{str(list(levels[:10]))[:-1]}, ... ({len(levels):,} in all)]"


@lru_cache(maxsize=64)
def contrast_matrix(kind: str, count: int) -> np.ndarray:
    """The (level, contrast) codes of a factor with `count` levels."""
    level, column = np.arange(count)[:, None], np.arange(count - 1)
    match kind:
        case "sum":
            return np.where(level == count - 1, -1.0, level == column)
        case "helmert":
            return np.where(level <= column, -1.0, (level == column + 1) * (column + 1))
        case "diff":
            return (column + 1) / count - (level <= column)
        case "poly":
            return orthonormal_polynomials({}, np.arange(count, dtype=float), count - 1)
    return (level == column + (kind != "SAS")).astype(float)


def as_factor(state: State, x: Any, levels: Any = None) -> pd.Categorical:
    """Values with text for levels: the given ones that occur, or all that do."""
    values = x.values if isinstance(x, Factor) else x
    if np.ndim(values) != 1:
        raise TypeError("it needs one value for each trial")
    values = pd.Categorical(values)
    values = values.rename_categories([level_label(level) for level in values.categories])
    if "levels" not in state:
        seen = values.categories
        wanted = list(seen) if levels is None else _labels(levels)
        if levels is not None and len(lacking := seen.difference(wanted)):
            raise TypeError(f"its levels leave out {listed(lacking)}; name them too, or select the other trials")
        state["levels"] = [level for level in wanted if level in seen]
    return values.set_categories(state["levels"])


def _labels(levels: Any) -> list[str]:
    return [level_label(level) for level in np.ravel(levels)]


def _factor(
    state: State, x: Any, levels: Any = None, labels: Any = None, ordered: Any = False, contrasts: Any = None
) -> Factor:
    if isinstance(levels, str | Contrasts):
        levels, contrasts = None, levels
    values = as_factor(state, x, levels)
    if labels is not None:
        old, new = list(values.categories) if levels is None else _labels(levels), _labels(labels)
        if not len(old) == len(new) == len(set(new)):
            raise TypeError(f"it needs a different label for each of {listed(old)}")
        values = values.rename_categories(dict(zip(old, new)))
    return _coded(values, ("poly" if ordered else "treatment") if contrasts is None else contrasts)


def _with_contrasts(
    state: State, x: Any, contrasts: Any = None, *, contr: Any = None, contrast: Any = None, **options: Any
) -> Factor:
    """`C`, whose second argument R calls `contr` and patsy `contrast`."""
    if unknown := set(options) - {"levels", "base"}:
        raise TypeError(f"it has no argument {unknown.pop()!r}")
    values = as_factor(state, x, options.get("levels"))
    current = x.contrasts if isinstance(x, Factor) and "base" not in options else "treatment"
    chosen = next((given for given in (contrasts, contr, contrast) if given is not None), current)
    if "base" in options:
        if not isinstance(chosen, str) or CONTRASTS.get(chosen) != "treatment":
            raise TypeError("base= goes with contr.treatment")
        values = _moved(values, values.categories[_position(options["base"], len(values.categories))])
    return _coded(values, chosen)


def _coded(values: pd.Categorical, contrasts: Any) -> Factor:
    levels = values.categories
    if isinstance(contrasts, Contrasts):
        if contrasts.level is not None:
            # patsy takes a level if there is one of that name, and else a position from 0.
            label = level_label(contrasts.level)
            if label not in levels and isinstance(contrasts.level, float) and -len(levels) <= contrasts.level:
                label = levels[_position(contrasts.level + 1 + len(levels) * (contrasts.level < 0), len(levels))]
            values = _moved(values, label, last=contrasts.kind == "sum")
        return Factor(values, contrasts.kind)
    if isinstance(contrasts, str):
        if contrasts not in CONTRASTS:
            raise TypeError(f"the contrasts must be one of {', '.join(k for k in CONTRASTS if '.' in k)}, or a matrix")
        return Factor(values, CONTRASTS[contrasts])
    matrix = np.column_stack([number(contrasts)])
    if matrix.shape != (len(levels), len(levels) - 1) or not np.isfinite(matrix).all():
        raise TypeError(f"the contrasts need a row for each of {listed(levels)}, and one column fewer")
    if np.linalg.matrix_rank(np.column_stack([np.ones(len(levels)), matrix])) < len(levels):
        raise TypeError("the contrasts are not independent of each other and of the intercept")
    return Factor(values, matrix)


def _position(position: Any, count: int) -> int:
    if np.ndim(position) or position not in range(1, count + 1):
        raise TypeError(f"there are {count} levels, and none at that position")
    return int(position) - 1


def _moved(values: pd.Categorical, level: str, last: bool = False) -> pd.Categorical:
    if level not in values.categories:
        raise TypeError(f"{level!r} is not among the levels {listed(values.categories)}")
    others = list(values.categories.drop(level))
    return values.reorder_categories([*others, level] if last else [level, *others])


def _relevel(state: State, x: Any, ref: Any) -> Factor:
    """A number is a position, as in R, or a level if it cannot be one. A state without `ref` took it for a level."""
    learn, values, label = not state, as_factor(state, x), level_label(ref)
    levels = values.categories
    if learn and isinstance(ref, float) and ref in range(1, len(levels) + 1):
        state["ref"] = levels[int(ref) - 1]
        if label in levels and label != state["ref"]:
            state["note"] = (
                f"ref={label} is a position, as in R, so the reference level is {state['ref']!r}. "
                f"Write ref={state['ref']!r} to say so, or ref={label!r} for the level of that name."
            )
    return Factor(_moved(values, state.get("ref", label)))


def _dummy(state: State, x: Any, levelstokeep: Any = None) -> np.ndarray:
    """lme4's indicators, which are numbers and so can be left uncorrelated."""
    values = as_factor(state, x)
    kept = list(values.categories[1:]) if levelstokeep is None else _labels(levelstokeep)
    positions = values.categories.get_indexer(kept)
    if not kept or (positions < 0).any():
        raise TypeError(f"it needs some of the levels {listed(values.categories)}")
    check_width(len(kept))
    indicators = (values.codes[:, None] == positions).astype(float)
    return indicators[:, 0] if len(kept) == 1 else indicators


def _interaction(state: State, *factors: Any, sep: str = ".", drop: Any = True) -> Factor:
    """The combinations that occur, the first factor changing fastest. lme4 drops the others whatever `drop` says."""
    parts = [as_factor(state.setdefault(str(i), {}), factor) for i, factor in enumerate(factors)]
    cells, codes = np.unique(np.column_stack([part.codes for part in parts[::-1]]), axis=0, return_inverse=True)
    names = [str(sep).join(part.categories[code] for part, code in zip(parts, cell[::-1])) for cell in cells]
    return Factor(as_factor(state, pd.Categorical.from_codes(codes.ravel(), names)))


def _cut(
    state: State, x: Any, breaks: Any, labels: Any = None, include_lowest: Any = False, right: Any = True
) -> Factor:
    x = vector(x)
    if "breaks" not in state:
        edges = np.sort(np.ravel(number(breaks)))
        if len(edges) == 1:
            check_width(edges[0])
            edges = np.linspace(x.min(), x.max(), int(edges[0]) + 1)
            edges[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
        state["breaks"] = edges.tolist()
    edges, (opening, closing) = state["breaks"], "(]" if right else "[)"
    digits = next((d for d in range(3, 17) if len({f"{edge:.{d}g}" for edge in edges}) == len(edges)), 17)
    names = [f"{opening}{low:.{digits}g},{high:.{digits}g}{closing}" for low, high in itertools.pairwise(edges)]
    if labels is not None and len(names) != len(names := _labels(labels)):
        raise TypeError("it needs one label for each interval")
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(names) - 1
    if ((codes < 0) | (codes >= len(names))).any():
        raise TypeError(f"the values run from {x.min():g} to {x.max():g}, beyond the breaks")
    return Factor(as_factor(state, pd.Categorical.from_codes(codes, names).remove_unused_categories()))


def _as_numeric(_: State, x: Any) -> np.ndarray:
    """R's: the positions of a factor's levels, and the numbers that text spells."""
    if isinstance(x, pd.Categorical) and not is_boolean(x):
        if pd.to_numeric(x.categories, errors="coerce").notna().all():
            raise TypeError(
                "the levels are numerals, so it could mean those or their positions; write "
                "as.numeric(as.character(x)) or as.numeric(factor(x))"
            )
        x = Factor(x)
    return x.values.codes + 1.0 if isinstance(x, Factor) else np.asarray(plain(x), dtype=float)


def _r_contrasts(kind: str) -> Callable[..., np.ndarray]:
    def matrix(_: State, n: Any, base: Any = 1) -> np.ndarray:
        if np.ndim(n) and len(set(n)) < len(n):
            raise TypeError("it takes a number of levels; to code a factor, write C(f, contr.sum) or the like")
        check_width(count := int(n) if np.ndim(n) == 0 else len(n))
        if kind == "treatment":
            return np.delete(np.eye(count), _position(base, count), axis=1)
        if base != 1:
            raise TypeError("base= goes with contr.treatment")
        return contrast_matrix(kind, count)

    return matrix


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "factor": _factor,
    "as.factor": _factor,
    "droplevels": lambda state, x: _factor(state, x),
    "ordered": lambda state, x, levels=None, labels=None: _factor(state, x, levels, labels, True),
    "as.ordered": lambda state, x: _factor(state, x, ordered=True),
    "C": _with_contrasts,
    "relevel": _relevel,
    "dummy": _dummy,
    "interaction": _interaction,
}
CASTS = frozenset(FUNCTIONS)  # their first argument has levels, even if it is numeric
FUNCTIONS |= {
    "cut": _cut,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda state, x: np.trunc(_as_numeric(state, x)),
    "as.character": lambda state, x: np.asarray(as_factor(state, x), dtype=object),
    "Treatment": lambda _, reference=None: Contrasts("treatment", reference),
    "Sum": lambda _, omit=None: Contrasts("sum", omit),
    "Helmert": lambda _: Contrasts("helmert"),
    "Poly": lambda _: Contrasts("poly"),
    "Diff": lambda _: Contrasts("diff"),
    **{name: _r_contrasts(kind) for name, kind in CONTRASTS.items() if name.startswith("contr.")},
}
