"""Split an lme4 formula into its fixed part, bar terms and offsets. Nothing in a formula is ever executed."""

import re
from dataclasses import dataclass
from functools import lru_cache

NAME = r"`[^`]+`|(?:[^\W\d]|\.(?!\d))[\w.]*"
STRING = r"'[^']*'|\"[^\"]*\""
_TOKEN = re.compile(rf"\s*({NAME}|{STRING}|\d+\.?\d*(?:[eE][-+]?\d+)?|\|\||\*\*|%in%|\S)")
_OPERATORS = {"+", "-", "*", ":", "/", "^", "**", "%in%", "(", ")"}


@dataclass(frozen=True)
class Part:
    """Terms in formulaic's grammar, in which `v0`, `v1`, ... stand for the variables as typed."""

    grammar: str
    variables: tuple[str, ...]


@dataclass(frozen=True)
class Bar:
    """Effects that vary over the combinations of the coordinates in `group`."""

    effects: Part
    group: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula."""

    response: str
    fixed: Part
    bars: tuple[Bar, ...]
    offsets: tuple[str, ...]


def parse(formula: str) -> Formula:
    """Parse a formula such as `~ a * b + (1 + a | subject) + (1 | item)`."""
    if not isinstance(formula, str):
        raise ValueError(f"The formula must be text such as '~ condition + (1|subject)', not {formula!r}.")
    return _parse(formula)


@lru_cache(maxsize=256)
def _parse(formula: str) -> Formula:
    tokens = _tokens(formula)
    sides = _split(tokens, "~")
    if len(sides) > 2 or not sides[-1]:
        raise ValueError(f"Cannot read the formula {formula!r}. Write it like '~ condition + (1|subject)'.")
    fixed: list[str] = []
    bars: list[Bar] = []
    offsets = []
    for sign, term in _summands(sides[-1], formula):
        inside = _unwrap(term)
        is_bar = len(inside) < len(term) and len(_split(inside, "|", "||")) > 1
        is_offset = len(term) == 1 and re.match(r"offset\s*\(", term[0])
        if sign == "-" and (is_bar or is_offset):
            raise ValueError(f"{''.join(term)} is subtracted in {formula!r}. Add it with +, or leave it out.")
        if is_bar:
            bars += _bars(inside, formula)
        elif is_offset:
            offsets.append(term[0])
        else:
            fixed += [sign, *term]
    response = "".join(sides[0]) if len(sides) == 2 else ""
    return Formula(response, _part(fixed, formula), tuple(bars), tuple(offsets))


def unquote(name: str) -> str:
    """A name without its backticks."""
    return name[1:-1] if re.fullmatch(r"`[^`]+`", name) else name


def _tokens(formula: str) -> list[str]:
    """Names, numbers and operators; a function call is one token, as typed."""
    matches = list(_TOKEN.finditer(formula))
    tokens: list[str] = []
    depth, call_depth, call_start = 0, -1, 0
    for position, match in enumerate(matches):
        token = match[1]
        if token == "(" and call_depth < 0 and tokens and re.fullmatch(NAME, tokens[-1]):
            call_depth, call_start = depth, matches[position - 1].start(1)
        depth += (token == "(") - (token == ")")
        if depth < 0:
            break
        if call_depth < 0:
            tokens.append(token)
        elif depth == call_depth:
            tokens[-1], call_depth = formula[call_start : match.end()], -1
    if depth:
        raise ValueError(f"The parentheses in {formula!r} do not match. Close each one that is opened.")
    return tokens


def _split(tokens: list[str], *separators: str) -> list[list[str]]:
    """Split at the separators that lie outside all parentheses."""
    pieces: list[list[str]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token == "(") - (token == ")")
        if depth == 0 and token in separators:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def _summands(tokens: list[str], formula: str) -> list[tuple[str, list[str]]]:
    signed = [
        ("-" if position else "+", term, position == 0 and len(terms) > 1)
        for terms in (_split(piece, "-") for piece in _split(tokens, "+"))
        for position, term in enumerate(terms)
    ]
    if any(not term and not before_minus for _, term, before_minus in signed):
        raise ValueError(f"A + or - in {formula!r} has no term beside it. Remove it, or add the term.")
    return [(sign, term) for sign, term, _ in signed if term]


def _unwrap(tokens: list[str]) -> list[str]:
    """Remove parentheses that enclose everything."""
    while tokens and tokens[0] == "(" and len(_split(tokens, ")")[0]) == len(tokens) - 1:
        tokens = tokens[1:-1]
    return tokens


def _bars(tokens: list[str], formula: str) -> list[Bar]:
    sides = _split(tokens, "|", "||")
    names = [[_group_name(name) for name in _split(_unwrap(level), ":")] for level in _split(_unwrap(sides[-1]), "/")]
    if len(sides) != 2 or not sides[0] or not all(all(level) for level in names):
        raise ValueError(
            f"Cannot read the random term ({' '.join(tokens)}). Write (effects | group), where the group is a "
            "coordinate, a:b or a/b, with one term for each crossed factor."
        )
    effects = _part(["+", *sides[0]], formula)
    groups = [tuple(dict.fromkeys(sum(names[: depth + 1], []))) for depth in range(len(names))]
    return [Bar(effects, group, "||" not in tokens) for group in groups]


def _group_name(tokens: list[str]) -> str:
    match = len(tokens) == 1 and re.fullmatch(rf"({NAME})|(?:as\.)?factor\(\s*({NAME})\s*\)", tokens[0])
    return unquote(match[1] or match[2]) if match else ""


def _part(tokens: list[str], formula: str) -> Part:
    variables: dict[str, tuple[int, str]] = {}
    grammar = ["1"]
    for token in tokens:
        if token in ("|", "||"):
            raise ValueError(
                f"A bar in {formula!r} is not in a term of its own. Add each random term in parentheses, "
                "as in '~ condition + (1 + condition|subject)'."
            )
        if re.match(r"offset\s*\(", token):
            raise ValueError(f"{token} is inside another term of {formula!r}. Add it as a term of its own.")
        if re.match(NAME, token):
            key = unquote(token) if re.fullmatch(NAME, token) else re.sub(r"\s", "", token)
            number, _ = variables.setdefault(key, (len(variables), token))
            grammar.append(f"v{number}")
        elif token in _OPERATORS or re.fullmatch(r"\d", token):
            grammar.append(token)
        else:
            raise ValueError(
                f"Cannot read {token!r} in the formula {formula!r}. Put backticks around an odd name, "
                "and I() around arithmetic."
            )
    return Part(" ".join(grammar), tuple(text for _, text in variables.values()))
