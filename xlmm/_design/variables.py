"""Evaluate one variable of a formula, such as `scale(log(x))`, allowing only the documented functions."""

import ast
import difflib
import operator
import re
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from functools import lru_cache, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from xlmm._design import bases, factors
from xlmm._design.bases import State, number, plain
from xlmm._design.factors import CASTS, CONTRASTS, Factor, as_factor, level_label
from xlmm._design.formula import NAME, NUMBER, PACKAGE, STRING, unquote

Column: TypeAlias = np.ndarray | pd.Categorical

_FUNCTIONS = bases.FUNCTIONS | factors.FUNCTIONS
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "pi": np.pi} | {
    name: name for name in CONTRASTS if name.startswith("contr.")
}
# A coordinate may have one of these names, so they are constants only where an option is expected.
_OPTIONS = {"T": True, "F": False, "NULL": None, "None": None, "Inf": np.inf} | {name: name for name in CONTRASTS}
_TAKE_PREDICTORS = {"c", "cbind", "interaction", "ifelse", "np.where", "pmin", "pmax", "np.minimum", "np.maximum"}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.MatMult: np.isin,
}
_IN_PYTHON = {"^": "**", "%%": "%", "%/%": "//", "%in%": "@", "&": " and ", "|": " or ", "!": " not ", "!=": "!="}
_WORD = re.compile(
    rf"{STRING}|Q\(\s*(?P<quoted>{STRING})\s*\)|(?P<first>(?:(?<=[(,=\s])-)?\b\d+)\s*:\s*(?P<last>-?\d+)"
    rf"|(?P<number>{NUMBER})L?|(?P<operator>\^|%%|%/%|%in%|!=|[&|!])"
    rf"|(?P<owner>\w+)\.(?P<method>mean|median|std|min|max)\(\)|(?:{PACKAGE})?(?P<name>{NAME})"
)
_SMOOTH = "Penalised smooths are not supported. Use a spline of fixed size, such as ns(x, df=4) or bs(x, df=5)."
_STRUCTURE = "The random effects' covariance is either free, (x|g), or diagonal, (x||g)."
_INSTEAD = {
    **dict.fromkeys(["s", "te", "ti", "t2"], _SMOOTH),
    **dict.fromkeys(["cr", "cc", "rcs", "spl"], "Use ns(x, df=4) or bs(x, df=5); for an angle, sin(x) + cos(x)."),
    **dict.fromkeys(["diag", "us", "cs", "ar1", "toep", "zerocorr", "gr", "mm"], _STRUCTURE),
    "Error": "Write the strata as random terms, such as (1|subject) + (1|subject:condition).",
}


class _Tree(NamedTuple):
    """A variable's syntax tree, in which every name is replaced by a safe one."""

    root: ast.expr
    names: dict[str, str]  # the way back
    options: frozenset[str]  # the safe names that stand for `_OPTIONS`
    read: tuple[str, ...]
    cast: tuple[str, ...]
    either: tuple[str, ...]  # as `T` in `late == T`: the coordinate if there is one, else the constant


def names_in(text: str, coordinates: Container[str] = ()) -> tuple[list[str], list[str]]:
    """The coordinates that a variable reads, and those of them that it turns into factors directly."""
    tree = _tree(text)
    return [*tree.read, *(name for name in tree.either if name in coordinates)], list(tree.cast)


def evaluate(text: str, columns: Mapping[str, Column], state: State) -> np.ndarray | Factor:
    """A variable's values. What it learns from the data (means, knots, levels) is put in `state`, or reused."""
    tree = _tree(text)
    if not tree.read:
        raise ValueError(f"{text} in the formula is a constant. Use a coordinate along the trials in it.")
    if isinstance(tree.root, ast.Name):
        column = columns[tree.read[0]]
        return Factor(column) if isinstance(column, pd.Categorical) else column
    try:
        with np.errstate(all="ignore"):
            result = _value(tree.root, tree, columns, state)
            if isinstance(result, pd.Categorical) or (isinstance(result, np.ndarray) and result.dtype.kind in "bOU"):
                result = Factor(as_factor(state.setdefault("result", {}), result))
    except (TypeError, ValueError, ArithmeticError, IndexError, RecursionError) as error:
        reason = re.sub(r"^\S+\(\) ", "it ", str(error)).rstrip(". ")
        raise ValueError(f"Cannot evaluate {text} in the formula: {reason}. Check its arguments.") from None
    shape = np.shape(result.values if isinstance(result, Factor) else result)
    if shape[:1] != (len(columns[tree.read[0]]),) or len(shape) > 2 or 0 in shape[1:]:
        raise ValueError(f"{text} in the formula does not give a value for each trial. Check its arguments.")
    return result


def _value(node: ast.expr, tree: _Tree, columns: Mapping[str, Column], state: State) -> Any:
    def value(node: ast.expr) -> Any:
        return _value(node, tree, columns, state)

    match node:
        case ast.Name(id=key):
            name = tree.names[key]
            return columns[name] if name in columns and key not in tree.options else (_CONSTANTS | _OPTIONS)[name]
        case ast.Constant(value=str() | int() | float() as constant):
            return constant if isinstance(constant, str) else np.float64(constant)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return np.array([plain(value(item)) for item in items])
        case ast.UnaryOp(op=op, operand=operand):
            return _ARITHMETIC[type(op)](number(value(operand)))
        case ast.BoolOp(op=op, values=operands):
            return reduce(_ARITHMETIC[type(op)], (number(value(operand)) for operand in operands))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](number(value(left)), number(value(right)))
        case ast.Compare(left=left, ops=[op], comparators=[right]) | ast.BinOp(left=left, op=op, right=right) if (
            type(op) in _COMPARISONS
        ):
            return _compare(type(op), value(left), value(right))
        case ast.Call(func=ast.Name(id=key), args=args, keywords=keywords) if all(word.arg for word in keywords):
            options = {tree.names[str(k.arg)].replace(".", "_").lower(): value(k.value) for k in keywords}
            memory = state.setdefault(f"call {node.col_offset}", {})
            return _FUNCTIONS[_function_name(tree.names[key])](memory, *map(value, args), **options)
    raise TypeError("only arithmetic, comparisons and calls are allowed, without indexing or attributes")


def _compare(kind: type, left: Any, right: Any) -> np.ndarray:
    """Text is equal to the number or truth value that it spells, as in R."""
    sides = [plain(left), plain(right)]
    if kind in (ast.Eq, ast.NotEq, ast.MatMult) and any(side.dtype.kind in "OU" for side in sides):
        sides = [np.vectorize(level_label, otypes=[str])(side) for side in sides]
    return np.asarray(_COMPARISONS[kind](*sides))


@lru_cache(maxsize=2048)
def _tree(text: str) -> _Tree:
    root, names = _parse(text)
    nodes = list(ast.walk(root))
    functions, options, either, cast = set[str](), set[str](), set[str](), []
    for node in nodes:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            functions.add(node.func.id)
            function = _function_name(names[node.func.id], text)
            given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            (either if function in _TAKE_PREDICTORS else options).update(map(_key, given))
            if function in CASTS:
                cast += [_key(argument) for argument in node.args[: None if function == "interaction" else 1]]
        elif isinstance(node, ast.Compare):
            either.update(map(_key, node.comparators))
        elif isinstance(node, ast.BinOp) and _binds_otherwise_in_r(node, text):
            raise ValueError(f"R and Python would read {text} differently. Add parentheses around the % operator.")
    keys = [node.id for node in nodes if isinstance(node, ast.Name) and node.id not in functions]
    either |= {key for key in keys if names[key] == "Inf" and not isinstance(root, ast.Name)}
    options, either = ({key for key in found if names.get(key) in _OPTIONS} for found in (options, either))
    read = [names[key] for key in keys if key not in options | either]
    return _Tree(
        root,
        names,
        frozenset(options),
        tuple(name for name in read if name not in _CONSTANTS or isinstance(root, ast.Name)),
        tuple(names[key] for key in cast if key),
        tuple(names[key] for key in sorted(either)),
    )


def _key(node: ast.expr) -> str:
    return node.id if isinstance(node, ast.Name) else ""


def _binds_otherwise_in_r(node: ast.BinOp, text: str) -> bool:
    """R's %% and its like bind tighter than * and /, and the Python operators that stand for them do not."""
    return (
        isinstance(node.op, ast.Mod | ast.FloorDiv | ast.MatMult)
        and isinstance(node.left, ast.BinOp)
        and isinstance(node.left.op, ast.Mult | ast.Div)
        and node.left.col_offset == node.col_offset
        and bool(re.search("%(?:|/|in)%", text))
    )


def _parse(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Saved states are keyed by places in the translated text, so what is translated must stay as it is."""
    names: dict[str, str] = {}

    def safe(name: str) -> str:
        names[f"n{len(names)}"] = name
        return f"n{len(names) - 1}"

    def translate(match: re.Match[str]) -> str:
        if match["name"] or match["quoted"]:
            return safe(unquote(match["name"]) if match["name"] else match["quoted"][1:-1])
        if match["first"]:
            return f"{safe('seq')}({match['first']}, {match['last']})"
        if match["method"]:
            return f"{safe(match['method'].replace('std', 'sd'))}({safe(match['owner'])})"
        return _IN_PYTHON[match["operator"]] if match["operator"] else match["number"] or match[0]

    with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
        root = ast.parse(_WORD.sub(translate, text).replace("\n", " "), mode="eval").body
        keys = (getattr(node, "id", None) or getattr(node, "arg", None) for node in ast.walk(root))
        if set(filter(None, keys)) == set(names):  # else two words with nothing between them have run together
            return root, names
    _function_name(names.get("n0", "I") if "(" in text else "I", text)
    raise ValueError(
        f"Cannot read {text} in the formula. Use arithmetic, comparisons and functions of coordinates, or compute "
        "the predictor first and add it as a coordinate."
    )


def _function_name(name: str, text: str = "") -> str:
    """The name under which a function is listed, having refused one that is not."""
    name = name.replace("numpy.", "np.")
    for known in (name, name.removeprefix("np.")):
        if known in _FUNCTIONS:
            return known
    close = difflib.get_close_matches(name, list(_FUNCTIONS), n=1, cutoff=0.75)
    advice = "Compute the predictor first and add it as a coordinate" + (f", or use {close[0]}()." if close else ".")
    raise ValueError(f"{name}() is not allowed in a formula, and {text} calls it. {_INSTEAD.get(name, advice)}")
