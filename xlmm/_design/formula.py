"""Split an lme4 formula into its fixed part, bar terms and offsets. Nothing in a formula is ever executed."""

import re
from dataclasses import dataclass
from functools import lru_cache

NAME = r"`[^`]+`|(?:[^\W\d]|\.(?!\d))[\w.]*"
STRING = r"'[^']*'|\"[^\"]*\""
NUMBER = r"\d+\.?\d*(?:[eE][-+]?\d+)?"
PACKAGE = r"(?:base|stats|splines|lme4|MASS)::"
_TOKEN = re.compile(rf"((?:{PACKAGE})?(?:{NAME})|{STRING}|{NUMBER}|\|\||\*\*|::|%in%|\S)")
_OFFSET = re.compile(rf"(?:{PACKAGE})?offset\s*\(")
_MAX_LENGTH = 20_000
_MAX_DEPTH = 50  # of parentheses, and of nested grouping factors
_ADVICE = {
    ".": "R's dot, for all other columns, is not supported. Name each predictor.",
    "$": "Name a coordinate alone, without the data and a $.",
    "[": "Indexing is not supported. Leave it out, or compute the predictor first and add it as a coordinate.",
    "{": "Write I(...) in place of braces.",
    "::": "Leave the package's name out.",
    "~": "A formula has one ~, outside all parentheses.",
    "#": "Leave the comment out.",
    **dict.fromkeys("<>=!&", "Put I() around a comparison or logic, as in I(x > 0)."),
}
_OPERATORS = {"+", "-", "*", ":", "/", "^", "**", "%in%", "(", ")"}


@dataclass(frozen=True)
class Part:
    """Terms as `terms.expand` reads them, in which `v0`, `v1`, ... stand for the variables as typed."""

    grammar: str
    variables: tuple[str, ...]

    @property
    def text(self) -> str:
        """The terms as one would type them."""
        return re.sub(r"v(\d+)", lambda match: self.variables[int(match[1])], self.grammar.removeprefix("1 + "))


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
    if len(formula) > _MAX_LENGTH:
        raise ValueError(f"The formula has {len(formula):,} characters, and the limit is {_MAX_LENGTH:,}. Shorten it.")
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
        is_offset = len(inside) == 1 and _OFFSET.match(inside[0])
        if sign == "-" and (is_bar or is_offset):
            raise ValueError(f"{''.join(term)} is subtracted in {formula!r}. Add it with +, or leave it out.")
        if is_bar:
            bars += _bars(inside, formula)
        elif is_offset:
            offsets.append(inside[0])
        else:
            fixed += [sign, *term]
    response = "".join(sides[0]) if len(sides) == 2 else ""
    return Formula(response, _part(fixed, formula), tuple(bars), tuple(offsets))


def fixed_part(formula: str) -> str:
    """The formula without its random terms."""
    parsed = parse(formula)
    return " + ".join([f"~ {parsed.fixed.text}", *parsed.offsets])


def unquote(name: str) -> str:
    """A name without its backticks."""
    return name[1:-1] if re.fullmatch(r"`[^`]+`", name) else name


def _tokens(formula: str) -> list[str]:
    """Names, numbers and operators; a function call is one token, as typed, and so is a comparison in parentheses."""
    matches = list(_TOKEN.finditer(formula))
    tokens: list[str] = []
    depth, call_depth, call_start = 0, -1, 0
    opened: list[tuple[int, int]] = []  # where each open parenthesis lies among the tokens and in the text
    for position, match in enumerate(matches):
        token = match[1]
        if token == "(" and call_depth < 0 and tokens and re.fullmatch(rf"(?:{PACKAGE})?(?:{NAME})", tokens[-1]):
            call_depth, call_start = depth, matches[position - 1].start(1)
        depth += (token == "(") - (token == ")")
        if depth < 0:
            break
        if depth > _MAX_DEPTH:
            raise ValueError(f"The formula's parentheses are more than {_MAX_DEPTH} deep, which is the limit.")
        if call_depth < 0:
            tokens.append(token)
            if token == "(":
                opened.append((len(tokens) - 1, match.start()))
            elif token == ")":
                first, start = opened.pop()
                if (inside := set(tokens[first:])) & set("<>=") and not inside & {"|", "||", "~"}:
                    tokens[first:] = ["I" + formula[start : match.end()]]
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
    """Each term with its sign. A + may be doubled, and a sum in parentheses may hold bars and offsets."""
    signed = [(position > 0, term) for piece in _split(tokens, "+") for position, term in enumerate(_split(piece, "-"))]
    if not signed[-1][1] or any(minus and not term for minus, term in signed):
        raise ValueError(f"A + or - in {formula!r} has no term beside it. Remove it, or add the term.")
    out: list[tuple[str, list[str]]] = []
    for minus, term in signed:
        inside = _unwrap(term)
        holds_others = any(token in ("|", "||") or _OFFSET.match(token) for token in inside)
        is_sum = len(_split(inside, "+", "-")) > 1 and len(_split(inside, "|", "||")) == 1
        if holds_others and is_sum and not minus:
            out += _summands(inside, formula)
        elif term:
            out.append(("-" if minus else "+", term))
    return out


def _unwrap(tokens: list[str]) -> list[str]:
    """Remove parentheses that enclose everything."""
    while tokens and tokens[0] == "(" and len(_split(tokens, ")")[0]) == len(tokens) - 1:
        tokens = tokens[1:-1]
    return tokens


def _bars(tokens: list[str], formula: str) -> list[Bar]:
    sides = _split(tokens, "|", "||")
    levels = _split(_unwrap(sides[-1]), "/")
    names = [[n for name in _split(_unwrap(level), ":") for n in _group_names(name)] for level in levels]
    if len(sides) != 2 or not sides[0] or not all(all(level) for level in names) or len(levels) > _MAX_DEPTH:
        raise ValueError(
            f"Cannot read the random term ({' '.join(tokens)}). Write (effects | group), where the group is a "
            "coordinate, a:b or a/b, with one term for each crossed factor."
        )
    effects = _part(["+", *sides[0]], formula)
    groups = [tuple(dict.fromkeys(sum(names[: depth + 1], []))) for depth in range(len(names))]
    return [Bar(effects, group, "||" not in tokens) for group in groups]


def _group_names(tokens: list[str]) -> list[str]:
    """The coordinates in `g`, `factor(g)`, `Q("g")` or `interaction(g, h)`; an empty name for anything else."""
    text = tokens[0] if len(tokens := _unwrap(tokens)) == 1 else ""
    if match := re.fullmatch(rf"({NAME})|(?:as\.factor|factor|C)\(\s*({NAME})\s*\)", text):
        return [unquote(match[1] or match[2])]
    if match := re.fullmatch(rf"Q\(\s*({STRING})\s*\)", text):
        return [match[1][1:-1]]
    if match := re.fullmatch(rf"interaction\(((?:\s*(?:{NAME})\s*,)*\s*(?:{NAME})\s*)\)", text):
        return [unquote(name) for name in re.findall(NAME, match[1])]
    return [""]


def _part(tokens: list[str], formula: str) -> Part:
    variables: dict[str, tuple[int, str]] = {}
    grammar = ["1"]
    for token in tokens:
        if token in ("|", "||"):
            raise ValueError(
                f"A bar in {formula!r} is not in a term of its own. Add each random term in parentheses, "
                "as in '~ condition + (1 + condition|subject)'."
            )
        if _OFFSET.match(token):
            raise ValueError(f"{token} is inside another term of {formula!r}. Add it as a term of its own.")
        if re.match(NAME, token) and token != ".":
            key = unquote(token) if re.fullmatch(NAME, token) else "".join(_TOKEN.findall(token))
            number, _ = variables.setdefault(key, (len(variables), token))
            grammar.append(f"v{number}")
        elif token in _OPERATORS or re.fullmatch(NUMBER, token, re.ASCII):
            grammar.append(token)
        else:
            advice = _ADVICE.get(token, "Put backticks around an odd name, and I() around arithmetic.")
            advice += "" if token.isascii() else " If it was pasted from a document, type the operator or quote again."
            raise ValueError(f"Cannot read {token!r} in the formula {formula!r}. {advice}")
    return Part(" ".join(grammar), tuple(text for _, text in variables.values()))
