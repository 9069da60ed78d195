"""From a column of typed-in text to numbers, booleans or labels, and what looks wrong in one."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from xlmm._io.messages import examples
from xlmm._io.names import names_subject
from xlmm._warnings import warn

MISSING = frozenset({"", "n/a", "N/A", "NA", "NaN", "nan", "#N/A", "<NA>"})
# Words that can be stimuli or levels mean "missing" only among numbers.
_MISSING_NUMBER = frozenset({"n/a", "na", "nan", "null", "none", "."})
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\u200b\ufeff]")
_CODE = re.compile(r"0\d+|\d{16,}")
_GAPS = " '\u00a0\u202f"
_NUMBER = {
    point: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}{_GAPS}]\d{{3}})+)([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?"
        r"|[-+]?inf(inity)?",
        re.IGNORECASE,
    )
    for point, group in (".,", ",.")
}
_DIGITS = {point: str.maketrans({point: ".", group: None} | dict.fromkeys(_GAPS)) for point, group in (".,", ",.")}


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\u00a0", " ").strip()


def label(value: object) -> str | None:
    """A value as a label, in which 4.0 is 4."""
    if pd.isna(value):
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _as_typed(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")


def is_number(cell: str, points: str = ".,") -> bool:
    return any(_NUMBER[point].fullmatch(_as_typed(cell)) for point in points)


def _is_blank(cell: str) -> bool:
    return cell in MISSING or cell.casefold() in _MISSING_NUMBER


def decimal_marks(cells: Iterable[str]) -> str:
    """The decimal marks under which every cell is a number: both, one or none."""
    filled = [cell for cell in cells if not _is_blank(cell)]
    return "".join(point for point in ".," if all(is_number(cell, point) for cell in filled))


def convert(name: str, cells: Sequence[str], decimal: str | None, source: str) -> np.ndarray:
    """The values of a column's distinct cells. `decimal` settles those that read both ways, like 1,250."""
    filled = [cell for cell in cells if not _is_blank(cell)]
    if filled and all(cell.casefold() in ("true", "false") for cell in filled):
        if len(filled) == len(cells):
            return np.array([cell.casefold() == "true" for cell in cells])
        return np.array([None if _is_blank(cell) else cell.capitalize() for cell in cells], dtype=object)
    if names_subject(name):
        cells = [re.sub(r"^(\d+)[.,]0$", r"\1", cell) for cell in cells]
    elif (filled or set(cells) <= MISSING) and not any(map(_CODE.fullmatch, filled)):
        marks = decimal_marks(filled)
        if len(marks) == 2 and decimal is None and (unclear := [cell for cell in filled if "," in cell]):
            raise ValueError(
                f"{source}: in column {name!r}, the comma of {examples(unclear, 2)} may mark decimals or "
                "thousands. Give decimal=',' or decimal='.'."
            )
        if marks:
            return _numbers(cells, marks if len(marks) == 1 else decimal or ".")
    return np.array([None if cell in MISSING else cell for cell in cells], dtype=object)


def _numbers(cells: Sequence[str], point: str) -> np.ndarray:
    digits = _DIGITS[point]
    values = np.array([np.nan if _is_blank(c) else float(_as_typed(c).translate(digits)) for c in cells])
    return whole(values)


def whole(values: np.ndarray) -> np.ndarray:
    """Integers, if that is what all these floats are."""
    exact = bool(np.all(np.abs(values) < 2**53) and np.all(values == np.round(values)))
    return values.astype(np.int64) if exact else values


def stray_text(column: pd.Series) -> str | None:
    """Words for the few cells that keep a column of numbers from being numeric, if that is its state."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    counts = column.value_counts()
    cells = pd.Series([str(cell).strip() for cell in counts.index], dtype=object)
    if names_subject(column.name) or cells.map(_CODE.fullmatch).any():
        return None
    numeric = max((np.array([is_number(c, point) for c in cells], dtype=bool) for point in ".,"), key=np.sum)
    n_text = counts[~numeric].sum()
    # A few numbers among words are codes; many different ones are a measure, with words such as "timeout".
    share = 0.5 if numeric.sum() >= 20 else 0.05
    if numeric.sum() < 2 or not 0 < n_text <= max(1, share * counts.sum()):
        return None
    first = column.index[column.isin(counts.index[~numeric])][0]
    return (
        f"column {column.name!r} holds numbers, but {examples(counts.index[~numeric], 3)} "
        f"(first at {column.index.name or 'row'} {first}) makes it text"
    )


def _look_alikes(column: pd.Series) -> list[list[str]]:
    groups = defaultdict(list)
    for level in column.dropna().unique():
        if isinstance(level, str):
            bare = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
            groups[bare].append(level)
    return [levels for levels in groups.values() if len(levels) > 1]


def warn_of_slips(table: pd.DataFrame, source: str) -> None:
    """Name the cells that would quietly change a model: split levels, and numbers turned into a factor."""
    for name, column in table.items():
        if column.dtype.kind != "O":
            continue
        if problem := stray_text(column):
            warn(f"{source}: {problem}, so a model would treat it as a factor. Correct or empty the cell.")
        elif groups := _look_alikes(column):
            shown = "; ".join(" and ".join(map(repr, levels)) for levels in groups[:3])
            warn(
                f"{source}: column {name!r} has levels that differ only by case, spaces or a final period "
                f"({shown}). They count as different levels; respell them if they are one."
            )
