"""Evaluate one variable of a formula, such as `scale(log(x))`, allowing only the documented functions."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from xlmm._design.formula import NAME, STRING, unquote

CONTRASTS = {
    "contr.treatment": "treatment",
    "contr.sum": "sum",
    "contr.helmert": "helmert",
    "contr.poly": "poly",
}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "pi": np.pi, **CONTRASTS}
_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

Column: TypeAlias = np.ndarray | pd.Categorical
State = dict[str, Any]


@dataclass(frozen=True)
class Factor:
    """A variable with levels."""

    values: pd.Categorical
    contrasts: str = "treatment"


def names_in(text: str) -> tuple[list[str], list[str]]:
    """The coordinates that a variable reads, and those of them that it turns into factors directly."""
    tree, names = _tree(text)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    read = [names[n.id] for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in functions]
    factors = [
        names[call.args[0].id]
        for call in calls
        if _function(call, names, text) in (_factor, _relevel) and call.args and isinstance(call.args[0], ast.Name)
    ]
    return [name for name in read if name not in _CONSTANTS or isinstance(tree, ast.Name)], factors


def evaluate(text: str, columns: Mapping[str, Column], state: State) -> np.ndarray | Factor:
    """A variable's values. What it learns from the data (means, knots, levels) is put in `state`, or reused."""
    tree, names = _tree(text)

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name(id=key):
                return columns[names[key]] if names[key] in columns else _CONSTANTS[names[key]]
            case ast.Constant(value=str() | int() | float() as constant):
                return constant if isinstance(constant, str) else np.float64(constant)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](_number(value(operand)))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](_number(value(left)), _number(value(right)))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](np.asarray(value(left)), np.asarray(value(right)))
            case ast.Call(args=args, keywords=keywords) if all(keyword.arg for keyword in keywords):
                options = {names[str(keyword.arg)]: value(keyword.value) for keyword in keywords}
                own = state.setdefault(f"call {node.col_offset}", {})
                return _function(node, names, text)(own, *map(value, args), **options)
        raise _refusal(text)

    try:
        with np.errstate(all="ignore"):
            result = value(tree)
    except TypeError as error:
        reason = re.sub(r"^\S+\(\) ", "it ", str(error))
        raise ValueError(f"Cannot evaluate {text} in the formula: {reason}. Check its arguments.") from None
    if isinstance(result, pd.Categorical) or getattr(result, "dtype", None) == np.bool_:
        result = _factor(state.setdefault("result", {}), result)
    if not isinstance(result, Factor) and np.ndim(result) == 0:
        raise ValueError(f"{text} in the formula is a constant. Use a coordinate along the trials in it.")
    return result


@lru_cache(maxsize=512)
def _tree(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, with every name replaced by a safe one, and the way back."""
    names: dict[str, str] = {}

    def rename(match: re.Match[str]) -> str:
        if not match["name"]:
            return "**" if match[0] == "^" else match[0]
        names[f"n{len(names)}"] = unquote(match[0])
        return f"n{len(names) - 1}"

    source = re.sub(rf"{STRING}|\d+\.?\d*(?:[eE][-+]?\d+)?|\^|(?P<name>{NAME})", rename, text)
    try:
        return ast.parse(source.replace("\n", " "), mode="eval").body, names
    except (SyntaxError, RecursionError, MemoryError):
        raise _refusal(text) from None


def _function(call: ast.Call, names: Mapping[str, str], text: str) -> Callable[..., Any]:
    name = names.get(call.func.id, "").removeprefix("np.") if isinstance(call.func, ast.Name) else ""
    if name not in _FUNCTIONS:
        raise _refusal(text)
    return _FUNCTIONS[name]


def _refusal(text: str) -> ValueError:
    return ValueError(
        f"{text} is not allowed in a formula. Use arithmetic and the functions {', '.join(_FUNCTIONS)}, "
        "or compute the predictor first and add it as a coordinate."
    )


def _number(x: Any) -> np.ndarray:
    if isinstance(x, pd.Categorical | Factor | str):
        raise TypeError("it needs numbers and got text or a factor")
    return np.asarray(x, dtype=float)


def _vector(x: Any) -> np.ndarray:
    x = _number(x)
    if x.ndim != 1 or not np.isfinite(x).all():
        raise TypeError("it needs one finite number for each trial")
    return x


def _factor(state: State, x: Any, contrasts: str = "treatment") -> Factor:
    if contrasts not in CONTRASTS.values():
        raise TypeError(f"the contrasts must be one of {', '.join(CONTRASTS)}")
    values = x.values if isinstance(x, Factor) else x
    if np.ndim(values) != 1:
        raise TypeError("it needs one value for each trial")
    values = pd.Categorical(values)
    values = values.rename_categories([level_label(level) for level in values.categories])
    levels = state.setdefault("levels", list(values.categories))
    return Factor(values.set_categories(levels), contrasts)


def level_label(level: Any) -> str:
    """A level as text; whole numbers look the same whether they are stored as integers or floats."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return level.decode() if isinstance(level, bytes) else str(level)


def _relevel(state: State, x: Any, ref: Any) -> Factor:
    values, first = _factor(state, x).values, level_label(ref)
    if first not in values.categories:
        raise TypeError(f"{first!r} is not among the levels {list(values.categories)}")
    return Factor(values.reorder_categories([first, *values.categories.drop(first)]))


def _scale(state: State, x: Any, center: Any = True, scale: Any = True) -> np.ndarray:
    x = _vector(x)
    if not state:
        state["center"] = float(x.mean() if center is True else center)
        spread = np.sqrt(np.sum((x - state["center"]) ** 2) / (len(x) - 1))
        state["scale"] = float(spread if scale is True else scale) or 1.0
    return (x - state["center"]) / state["scale"]


def _columns_wanted(state: State, x: np.ndarray, count: Any) -> int:
    if not state and not (count == int(count) and 0 < count < len(np.unique(x))):
        raise TypeError(f"{count:g} columns are wanted from {len(np.unique(x))} distinct values; ask for fewer")
    return int(count)


def _poly(state: State, x: Any, degree: Any = 1, raw: Any = False) -> np.ndarray:
    """R's orthonormal polynomials, by their three-term recurrence."""
    x = _vector(x)
    degree = _columns_wanted(state, x, degree)
    if raw:
        state["raw"] = True
        return x[:, None] ** np.arange(1, degree + 1)
    learn = not state
    alpha, norm = state.setdefault("alpha", []), state.setdefault("norm", [float(len(x))])
    basis = [np.zeros_like(x), np.ones_like(x)]
    for d in range(degree):
        if learn:
            alpha.append(float(x @ basis[-1] ** 2 / norm[d]))
        basis.append((x - alpha[d]) * basis[-1] - norm[d] / norm[d - 1] * basis[-2])
        if learn:
            norm.append(float(basis[-1] @ basis[-1]))
    return np.column_stack(basis[2:]) / np.sqrt(norm[1:])


def _bs(state: State, x: Any, df: Any = None, knots: Any = (), degree: Any = 3) -> np.ndarray:
    """R's B-spline basis without its first column; `df` puts the inner knots at quantiles."""
    from scipy.interpolate import BSpline

    x = _vector(x)
    degree = _columns_wanted(state, x, degree)
    if not state:
        if df is not None and not np.size(knots):
            if _columns_wanted(state, x, df) < degree:
                raise TypeError(f"df must be at least the degree, {degree}")
            knots = np.quantile(x, np.linspace(0, 1, int(df) - degree + 2)[1:-1])
        state["knots"] = np.sort(np.r_[[x.min()] * (degree + 1), knots, [x.max()] * (degree + 1)]).tolist()
    return BSpline.design_matrix(x, state["knots"], degree, extrapolate=True).toarray()[:, 1:]


def _elementwise(function: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda _, x: function(_number(x))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "factor": _factor,
    "as.factor": _factor,
    "C": _factor,
    "relevel": _relevel,
    "I": lambda _, x: x,
    "offset": lambda _, x: _number(x),
    "scale": _scale,
    "center": lambda state, x: _scale(state, x, scale=False),
    "poly": _poly,
    "bs": _bs,
    "c": lambda _, *numbers: _number(numbers),
    **{name: _elementwise(getattr(np, name)) for name in _ELEMENTWISE},
}
