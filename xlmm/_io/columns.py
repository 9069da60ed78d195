"""From a column of typed-in text to numbers, booleans or labels, and what looks wrong in one."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from xlmm._design.cells import CODE, GAPS, as_typed, is_number, stray_text
from xlmm._design.subjects import surely_subjects
from xlmm._io.messages import examples
from xlmm._schema.storable import as_text as label
from xlmm._warnings import warn

__all__ = ["MISSING", "convert", "decimal_marks", "is_number", "label", "stray_text", "tidy", "warn_of_slips", "whole"]

MISSING = frozenset({"", "n/a", "N/A", "NA", "NaN", "nan", "#N/A", "<NA>"})
# Words that can be stimuli or levels mean "missing" only among numbers.
_MISSING_NUMBER = frozenset({"n/a", "na", "nan", "null", "none", "."})
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\u200b\ufeff]")
_DIGITS = {point: str.maketrans({point: ".", group: None} | dict.fromkeys(GAPS)) for point, group in (".,", ",.")}


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\u00a0", " ").strip()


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
    if surely_subjects(name):
        cells = [re.sub(r"^(\d+)[.,]0$", r"\1", cell) for cell in cells]
    elif (filled or set(cells) <= MISSING) and not any(map(CODE.fullmatch, filled)):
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
    values = np.array([np.nan if _is_blank(c) else float(as_typed(c).translate(digits)) for c in cells])
    return whole(values)


def whole(values: np.ndarray) -> np.ndarray:
    """Integers, if that is what all these floats are."""
    exact = bool(np.all(np.abs(values) < 2**53) and np.all(values == np.round(values)))
    return values.astype(np.int64) if exact else values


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
        codes = surely_subjects(name) or any(CODE.fullmatch(str(cell)) for cell in column.unique())
        if not codes and (problem := stray_text(column)):
            warn(f"{source}: {problem}, so a model would treat it as a factor. Correct or empty such cells.")
        elif groups := _look_alikes(column):
            shown = "; ".join(" and ".join(map(repr, levels)) for levels in groups[:3])
            warn(
                f"{source}: column {name!r} has levels that differ only by case, spaces or a final period "
                f"({shown}). They count as different levels; respell them if they are one."
            )
