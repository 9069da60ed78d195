"""Text that was meant as numbers, which would quietly make a predictor a factor."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

GAPS = " '\u00a0\u202f"
CODE = re.compile(r"0\d+|\d{16,}")
_NUMBER = {
    point: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}{GAPS}]\d{{3}})+)([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?"
        r"|[-+]?inf(inity)?",
        re.IGNORECASE,
    )
    for point, group in (".,", ",.")
}
# A number in brackets, quotes or with a sign or unit around it: (0.5), <200, $3, 12%, 350 ms, 0.5-
_DRESSED = re.compile(r"[^\w]{0,3}\d[\d.,]*\s?(?P<unit>[^\W\d]{0,7}[^\w]{0,2})")
_NAMES_LABELS = re.compile(
    r"(?i)[\W_]*(sub|subj|subject|participant|item|event|condition|session|run|task|group|bin|channel|id)"
    r"[\W_]*(id|nr|no|number|code|label)?"
)


def as_typed(cell: str) -> str:
    """With ASCII digits and minus signs."""
    return cell if cell.isascii() else re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", cell))


def is_number(cell: str, points: str = ".,") -> bool:
    """Whether this is a number under one of these decimal marks."""
    return any(_NUMBER[point].fullmatch(as_typed(cell)) for point in points)


def _counts(column: pd.Series) -> pd.Series:
    """How often each filled cell of a column of text occurs; nothing for other columns."""
    if column.dtype.kind not in "OUT" or isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series([], dtype=int)
    counts = column.value_counts(sort=False)
    counts.index = pd.Index([str(cell) for cell in counts.index], dtype=object)
    return counts[counts.index != ""]


def stray_text(column: pd.Series) -> str | None:
    """Words for the cells that keep a column of numbers from being numeric, if that is its state."""
    counts = _counts(column)
    cells = [cell.strip() for cell in counts.index]
    numeric = max((np.array([is_number(c, point) for c in cells], dtype=bool) for point in ".,"), key=np.sum)
    if numeric.all():
        return None
    dressed = [None if plain else _DRESSED.fullmatch(as_typed(cell)) for cell, plain in zip(cells, numeric)]
    units = {match["unit"] for match in dressed if match}
    # A few values such as "100 ms" are the levels of a factor, and 1a, 1b, 1c are codes.
    measured = len(units) <= 2 and (numeric.any() or len(cells) > 8) and not units & set("abAB")
    numbers = numeric | (np.array(dressed, dtype=bool) & measured)
    share = counts[numbers].sum() / counts.sum()
    # A few numbers among words are codes; many different ones are a measure, with words such as "timeout".
    if numbers.sum() < 2 or not (share >= 0.5 or numbers.sum() >= max(10, 2 * (~numbers).sum())):
        return None
    strays = counts.index[~numeric]
    first = column.index[column.map(str).isin(strays)][0]
    shown = ", ".join(map(repr, strays[:3])) + (f" and {len(strays) - 3} more" if len(strays) > 3 else "")
    where = f"{column.index.name or 'row'} {first}"
    return f"column {column.name!r} holds numbers, but {shown} (first at {where}) makes it text"


def numbers_as_levels(table: pd.DataFrame, names: Iterable[str]) -> Iterator[str]:
    """A note on each predictor that is a factor only because its numbers are held as text."""
    for name in names:
        if not any(map(str.isdigit, "".join(map(str, table[name].unique())))):
            continue
        column = table[name].infer_objects().rename_axis("trial")
        cells = [cell.strip() for cell in _counts(column).index]
        codes = _NAMES_LABELS.fullmatch(name) and all(map(str.isdecimal, cells))
        if problem := stray_text(column):
            yield (
                f"The predictor in {problem}, so it is a factor with {len(cells)} levels. Correct or empty such "
                f"cells, or write factor({name}) if a factor is meant."
            )
        elif len(cells) > 2 and all(map(is_number, cells)) and not codes:
            yield (
                f"The predictor {name!r} holds numbers as text ({', '.join(map(repr, cells[:3]))}), so it is a "
                f"factor with {len(cells)} levels. Convert it to numbers, or write factor({name}) if a factor is meant."
            )
