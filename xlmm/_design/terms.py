"""Wilkinson and Rogers's algebra: from `a * b - 1` to terms, and from terms to the columns that code them."""

import itertools
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

MAX_COLUMNS = 1000  # also of terms, and of variances and covariances
_MAX_PRODUCTS = 300_000  # a few tenths of a second

# How a formula is read. A saved fit keeps the dialect that it was made in. In the first, `x %in% a` is `a/x`,
# a `0` or `- 1` ends at its parentheses, and a repeated offset counts twice.
FIRST_DIALECT, DIALECT = 1, 2

Term: TypeAlias = tuple[int, ...]  # variables; the intercept has none
Shape: TypeAlias = tuple[bool, int]  # whether a variable is a factor, and its number of levels or columns
Piece: TypeAlias = tuple[int, bool, int]  # a variable, whether it enters through contrasts, and which of its columns
Layout: TypeAlias = tuple[tuple[Term, tuple[tuple[Piece, ...], ...]], ...]
_Block: TypeAlias = tuple[tuple[int, bool], ...]  # pieces, before their columns are chosen
_CONSTANT: frozenset[int] = frozenset()


class _Terms(NamedTuple):
    """Terms in order of appearance, each spelt as it first was, and what they say of the intercept, if anything."""

    spelling: dict[frozenset[int], Term]
    intercept: bool | None = None


@lru_cache(maxsize=256)
def expand(grammar: str, dialect: int = DIALECT) -> tuple[Term, ...]:
    """The terms of a `Part`'s grammar, those with fewer variables first."""
    reader = _Reader(grammar.split(), dialect)
    terms = reader.sum()
    if reader.tokens:
        raise _unreadable()
    return tuple(sorted(terms.spelling.values(), key=len))


@lru_cache(maxsize=256)
def lay_out(terms: tuple[Term, ...], shapes: tuple[Shape, ...]) -> Layout:
    """Each term's columns: those that the terms before it do not span, so that all are independent in a full design.

    This is patsy's coding. It is R's wherever every interaction comes with its margins.
    """
    spanned: set[frozenset[tuple[int, bool]]] = set()
    layout, count = [], 0
    for term in terms:
        _check_count(math.prod(shapes[v][1] for v in term))
        choices = [[((v, True),), ()] if shapes[v][0] else [((v, False),)] for v in term]
        effects = [sum(choice, ()) for choice in itertools.product(*choices)]
        new = [effect for effect in effects if frozenset(effect) not in spanned]
        spanned.update(map(frozenset, new))
        count += sum(math.prod(shapes[v][1] - reduced for v, reduced in effect) for effect in new)
        _check_count(count)
        layout.append((term, tuple(column for block in _merged(new) for column in _columns(block, shapes))))
    return tuple(layout)


def _check_count(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"The formula needs more than {MAX_COLUMNS:,} coefficients, which is the limit.")


def _merged(blocks: Iterable[_Block]) -> list[_Block]:
    """Wherever a block is another times a factor's contrasts, one block with that factor's indicators for both."""
    out: list[_Block] = []
    for block in sorted(blocks, key=len):
        margins = {frozenset(block) - {(v, True)}: v for v, reduced in block if reduced}
        margin = next((other for other in out if len(other) < len(block) and frozenset(other) in margins), None)
        if margin is None:
            out.append(block)
        else:
            out.remove(margin)
            out = _merged([*out, tuple((v, reduced and v != margins[frozenset(margin)]) for v, reduced in block)])
    return out


def _columns(block: _Block, shapes: tuple[Shape, ...]) -> list[tuple[Piece, ...]]:
    """The first variable changes fastest."""
    pieces = [[(v, reduced, position) for position in range(shapes[v][1] - reduced)] for v, reduced in block]
    return [column[::-1] for column in itertools.product(*pieces[::-1])]


class _Reader:
    """Recursive descent, with a method for each of R's levels of precedence."""

    def __init__(self, tokens: list[str], dialect: int) -> None:
        self.tokens, self.dialect, self.n_products = tokens[::-1], dialect, 0

    def take(self, *choices: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in choices else None

    def sum(self) -> _Terms:
        total, sign = _Terms({}), self.take("+", "-") or "+"
        while sign:
            while further := self.take("+", "-"):
                sign = "+" if further == sign else "-"
            total = (_plus if sign == "+" else _minus)(total, self.crossing())
            sign = self.take("+", "-") or ""
        return total

    def crossing(self) -> _Terms:
        left = self.membership()
        while operator := self.take("*", "/", "%in%"):
            right = self.membership()
            if operator == "*":
                left = _plus(_plus(left, right), self.product(left, right))
            else:
                outer, inner = (left, right) if operator == "/" else (right, left)
                left = _plus(outer, self.product(_joined(outer), inner))
        return left

    def membership(self) -> _Terms:
        left = self.interaction()
        while self.dialect != FIRST_DIALECT and self.take("%in%"):
            left = self.product(left, _joined(self.interaction()))
        return left

    def interaction(self) -> _Terms:
        left = self.power()
        while self.take(":"):
            left = self.product(left, self.power())
        return left

    def power(self) -> _Terms:
        base = result = self.atom()
        if self.take("^", "**"):
            enclosed = self.take("(")
            exponent = self.tokens.pop() if self.tokens else ""
            if not exponent.isdecimal() or not float(exponent) or (enclosed and not self.take(")")):
                raise ValueError(
                    "A power in a formula must be a whole number from 1, as in (a + b + c)^2, which gives "
                    "interactions. Put I() around arithmetic."
                )
            for _ in range(int(min(float(exponent), len(base.spelling))) - 1):
                result, before = self.product(result, base), result
                if list(result.spelling) == list(before.spelling):
                    break
        return _Terms(result.spelling, base.intercept)

    def atom(self) -> _Terms:
        token = self.tokens.pop() if self.tokens else ""
        if token == "(":
            inside = self.sum()
            if self.take(")"):
                return _Terms(inside.spelling) if self.dialect == FIRST_DIALECT else inside
        elif token in ("0", "1"):
            return _Terms({_CONSTANT: ()}, True) if token == "1" else _Terms({}, False)
        elif token.startswith("v"):
            return _Terms({frozenset([int(token[1:])]): (int(token[1:]),)})
        elif token[:1].isdigit():
            raise _arithmetic()
        raise _unreadable()

    def product(self, left: _Terms, right: _Terms) -> _Terms:
        if any(side == _Terms({}, False) for side in (left, right)):
            raise _arithmetic()
        self.n_products += len(left.spelling) * len(right.spelling)
        if self.n_products > _MAX_PRODUCTS:
            raise _too_many()
        spelling: dict[frozenset[int], Term] = {}
        for (key, first), (other, second) in itertools.product(left.spelling.items(), right.spelling.items()):
            if key | other not in spelling:
                spelling[key | other] = (*first, *(v for v in second if v not in key))
        return _settled(spelling, False if False in (left.intercept, right.intercept) else None)


def _plus(left: _Terms, right: _Terms) -> _Terms:
    spelling = left.spelling | {key: term for key, term in right.spelling.items() if key not in left.spelling}
    return _settled(spelling, right.intercept, left.intercept)


def _minus(left: _Terms, right: _Terms) -> _Terms:
    spelling = {key: term for key, term in left.spelling.items() if key not in right.spelling}
    return _settled(spelling, None if right.intercept is None else not right.intercept, left.intercept)


def _settled(spelling: dict[frozenset[int], Term], intercept: bool | None, earlier: bool | None = None) -> _Terms:
    """The last word on the intercept holds."""
    if intercept:
        spelling[_CONSTANT] = ()
    elif intercept is not None:
        spelling.pop(_CONSTANT, None)
    if len(spelling) > MAX_COLUMNS:
        raise _too_many()
    return _Terms(spelling, earlier if intercept is None else intercept)


def _joined(terms: _Terms) -> _Terms:
    """The one term that has all their variables."""
    variables = tuple(dict.fromkeys(v for term in terms.spelling.values() for v in term))
    return _Terms({frozenset(variables): variables} if terms.spelling else {}, terms.intercept)


def _unreadable() -> ValueError:
    return ValueError(
        "Cannot read the formula's terms. Join predictors with +, *, : or /, and put I() around arithmetic."
    )


def _arithmetic() -> ValueError:
    return ValueError(
        "The formula adds a number, or multiplies a term by a number. Put I() around arithmetic, as in I(2 * x)."
    )


def _too_many() -> ValueError:
    return ValueError(
        f"The formula expands to more than {MAX_COLUMNS:,} terms, which is the limit. Each * doubles them: join "
        "predictors with +, or keep to pairs with (a + b + c)^2."
    )
