"""The one reader of CSV, TSV and xlsx files, as people and spreadsheets save them."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xlmm._design.subjects import surely_subjects
from xlmm._io.columns import MISSING, convert, decimal_marks, is_number, label, tidy, whole
from xlmm._io.messages import examples, optional, parsing
from xlmm._warnings import warn

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
_SAMPLE_ROWS = 100
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ESCAPED_TO_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def read_table(path: Path, *, encoding: str | None = None, decimal: str | None = None) -> pd.DataFrame:
    """A table with typed columns, indexed by the file's line numbers."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if path.is_dir() or path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise ValueError(f"{path} is not a table that xlmm reads. Give a CSV, TSV or xlsx file.")
    raw = path.read_bytes()
    if raw.startswith(b"PK\x03\x04") or path.suffix.lower() in (".xlsx", ".xlsm"):
        return _typed(_data_rows(_sheet_cells(path, raw), path), path, ".", semicolons=False)
    cells, separator = _text_cells(path, decode(raw, path, encoding))
    return _typed(_data_rows(cells, path), path, decimal, semicolons=separator == ";")


def decode(raw: bytes, path: Path, encoding: str | None = None) -> str:
    """Text with plain line ends. A code page is guessed only where it looks Western, and never silently."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if marked is None and raw[:200].count(0) > 0.3 * len(raw[:200]) and (raw[0] == 0) != (raw[1:2] == b"\0"):
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(marked or ("utf-8" if raw.startswith(codecs.BOM_UTF8) else encoding or "utf-8"))
    except (UnicodeDecodeError, LookupError) as error:
        if marked or encoding:
            raise ValueError(f"{path} cannot be read as {marked or encoding} ({error}).") from error
        text = _decode_western(raw, path)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")


def _decode_western(raw: bytes, path: Path) -> str:
    text = raw.decode("utf-8", "surrogateescape")
    foreign = re.search("[^\x00-\x7f]{3}|[\x01-\x08]", text) if _no_utf8(text) else None
    word = foreign or re.search("[A-Za-z]*[\udc80-\udcff]+[A-Za-z]*", text)
    assert word is not None
    line = text.count("\n", 0, word.start()) + 1
    if foreign:
        raise ValueError(
            f"{path} is not UTF-8 text (line {line}), and does not say what it is. Save it as UTF-8, or "
            "give its encoding, such as encoding='cp1251'."
        )
    warn(
        f"{path} is not UTF-8 and was read as Western European (cp1252): line {line} has "
        f"{word[0].translate(_ESCAPED_TO_WESTERN)!r}. If that is misspelt, give encoding=."
    )
    return text.translate(_ESCAPED_TO_WESTERN)


def _no_utf8(text: str) -> bool:
    """Whether most bytes beyond ASCII failed to decode, as against a UTF-8 file with a stray one."""
    return 2 * len(re.findall("[\udc80-\udcff]", text)) > len(re.findall("[^\x00-\x7f]", text))


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    lines = map(itemgetter(0), re.finditer(".*\n|.+", text))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    """The character that splits most rows into the same number of fields."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1]
    if re.fullmatch(r"[^,;\t\n]+(\n[-+]?\d*(,\d+)?)+", text[:2000].rstrip(",")):
        return ";"  # one column, whose commas are decimal

    def agreement(separator: str) -> float:
        widths = [len(row) for row in islice(_rows(text, separator), _SAMPLE_ROWS) if "".join(row).strip()]
        split = Counter(width for width in widths if width > 1)
        return max(split.values()) / len(widths) if split.total() > len(widths) / 3 else 0

    best = max("\t;,|", key=agreement)
    return " " if not agreement(best) and text.startswith('"') and agreement(" ") > 0.5 else best


def _header(rows: list[list[str]], path: Path) -> int:
    """The first row that names most of the columns in use, which titles and notes do not."""
    filled = {i: {j for j, cell in enumerate(row) if cell.strip()} for i, row in enumerate(rows)}
    filled = {i: columns for i, columns in filled.items() if columns}
    if not filled:
        raise ValueError(f"{path} is empty: it has no header and no rows.")
    widest = max(map(len, filled.values()))
    if widest == 1:
        first = min(filled)
        return first if first + 1 in filled or len(filled) < 3 else sorted(filled)[1]
    body = list(filled.values())[len(filled) // 2 :]
    used = {j for j, count in Counter(j for row in body for j in row).items() if count > len(body) / 2}
    used -= {min(used, default=0)}  # an index column has no name
    for i, columns in filled.items():
        if len(columns & used) >= 0.75 * len(used) and len(columns) >= widest / 2:
            above = rows[i - 1] if i - 1 in filled else []
            if len(above) == widest - 1 > 1 and is_number(rows[i][0]) and not any(map(is_number, above)):
                return i - 1  # R's header is one field short
            repeats = len({rows[i][j] for j in columns}) < len(columns)
            below = rows[i + 1] if i + 1 in filled else []
            above_names = repeats and len(set(below)) >= widest and not any(map(is_number, below))
            return i + 1 if above_names else i
    return min(filled)


def _text_cells(path: Path, text: str) -> tuple[pd.DataFrame, str]:
    if text.lstrip().startswith("```"):
        text = re.sub(r"(?m)^```.*$", "", text)
    with parsing(path, "a table"):
        separator = _separator(text)
        sample = list(islice(_rows(text, separator), _SAMPLE_ROWS))
        widths = np.fromiter(map(len, _rows(text, separator)), dtype=np.int32)
    top = _header(sample, path)
    names, body = sample[top], [row for row in sample[top + 1 :] if "".join(row).strip()]
    if len(names) > 1 and body and all(len(row) == len(names) + 1 and row[-1] for row in body):
        if separator == "," and len({row[0] for row in body}) < len(body):
            raise ValueError(f"{path}: the rows have one field more than the header. Quote decimal commas.")
        names = ["", *names]  # R writes no name above its row names
    if len(widths) > top + 1 and 0 < widths[-1] < len(names) and text[-1] != "\n" and text[-1] != " ":
        raise ValueError(
            f"{path} is cut short: line {len(widths)} ends after {widths[-1]} of {len(names)} fields. "
            "Copy or export it again."
        )
    # Signals are left to pandas' own parser: as text, a large table would take many times the memory.
    signals = {j for j, name in enumerate(names) if not surely_subjects(name) and _plain_floats(body, j)}
    columns = range(max(len(names), widths.max()))
    with parsing(path, "a table"), warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        cells = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            names=columns,
            skiprows=top + 1,
            index_col=False,
            dtype={j: object for j in columns if j not in signals},
            keep_default_na=False,
            na_values={j: sorted(MISSING) if j in signals else [""] for j in columns},
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    cells.index = pd.RangeIndex(top + 2, top + 2 + len(cells), name="line")
    _check_widths(cells, widths[top + 1 :], len(names), path)
    return _named(cells, names, path), separator


def _plain_floats(rows: list[list[str]], column: int) -> bool:
    cells = [row[column] for row in rows if len(row) > column]
    return any(re.fullmatch(r"-?(0|[1-9]\d*)\.\d+(e-?\d+)?", c) for c in cells) and decimal_marks(cells) == "."


def _check_widths(cells: pd.DataFrame, widths: np.ndarray, expected: int, path: Path) -> None:
    if (long := cells.iloc[:, expected:].notna().any(axis=1)).any():
        raise ValueError(
            f"{path}: line {long.idxmax()} has more fields than the header's {expected}. Put quotes around "
            "a cell that contains the separator."
        )
    short = np.flatnonzero((widths > 1) & (widths < expected))
    if short.size and np.mean(widths >= expected) > 0.5:
        warn(
            f"{path}: {short.size} rows have fewer fields than the header's {expected} (the first is line "
            f"{short[0] + cells.index[0]}). Their last cells were read as missing."
        )


def _sheet_cells(path: Path, raw: bytes) -> pd.DataFrame:
    openpyxl = optional("openpyxl", "Reading xlsx")
    with parsing(path, "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that openpyxl does not keep
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
        sheets = {
            sheet.title: [[_shown(cell) for cell in row] for row in sheet.iter_rows()]
            for sheet in book.worksheets
            if sheet.sheet_state == "visible"
        }
    sizes = {title: sum(bool(cell) for row in rows for cell in row) for title, rows in sheets.items()}
    title = max(sizes, key=sizes.__getitem__, default="")
    if others := [other for other, size in sizes.items() if size and other != title]:
        warn(
            f"{path}: read the fullest sheet, {title!r}, and not {examples(others)}. For another, save it "
            "as a file of its own or pass it as a DataFrame."
        )
    rows = sheets.get(title, [])
    top = _header(rows[:_SAMPLE_ROWS], path)
    lines = pd.RangeIndex(top + 2, len(rows) + 1, name="row")
    cells = pd.DataFrame(rows[top + 1 :], index=lines, columns=range(len(rows[top])), dtype=object)
    return _named(cells, rows[top], path)


def _shown(cell: Any) -> str:
    """A cell as the spreadsheet shows it, so that 5 in the format 00 is 05."""
    text = label(cell.value) or ""
    return text.zfill(len(cell.number_format)) if text.isdigit() and set(cell.number_format) == {"0"} else text


def _named(cells: pd.DataFrame, header: list[str], path: Path) -> pd.DataFrame:
    names = [tidy(name) for name in header]
    names[0] = names[0].removeprefix("# ")
    if all(is_number(name) for name in names if name):
        raise ValueError(f"{path} starts with numbers ({examples(names, 3)}). Add a row of column names.")
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"{path} has duplicate columns called {examples(repeated)}. Give each its own name.")
    kept = [j for j, name in enumerate(names) if name or cells[j].replace("", None).notna().any()]
    return cells[kept].set_axis([names[j] or f"Unnamed: {j}" for j in kept], axis=1)


def _data_rows(cells: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Without blank rows, a header repeated by joining files, or a last row of totals."""
    blank, header = np.ones(len(cells), dtype=bool), np.ones(len(cells), dtype=bool)
    for name, column in cells.items():
        left = column[blank]
        spaces = [cell for cell in left.unique() if isinstance(cell, str) and not cell.strip()]
        blank[blank] = left.isna() | left.isin(spaces)
        if not str(name).startswith("Unnamed: "):
            header[header] = (column[header] == name).to_numpy(dtype=bool)
    cells = cells[~blank & ~(header & (cells.shape[1] > 1))]
    if cells.empty:
        raise ValueError(f"{path} has a header ({examples(cells.columns)}) but no rows.")
    last = cells.iloc[-1].replace("", None).dropna()
    partial = len(cells) > 2 and 0 < len(last) < cells.shape[1]
    summary = partial and _SUMMARY.fullmatch(str(last.iloc[0]).strip())
    if summary and (cells[last.index[0]] == last.iloc[0]).sum() == 1:
        warn(f"{path}: left out {cells.index.name} {last.name}, which is a summary ({last.iloc[0]!r}).")
        return cells.iloc[:-1]
    return cells


def _typed(cells: pd.DataFrame, path: Path, decimal: str | None, semicolons: bool) -> pd.DataFrame:
    """Where a column's numbers read both ways, the other columns decide, and then the separator."""
    text = {}
    for name, column in cells.items():
        if column.dtype.kind == "O":
            codes, distinct = pd.factorize(column.fillna(""))
            text[name] = codes, [tidy(str(cell)) for cell in distinct]
    marks = {decimal_marks(distinct[:1000]) for _, distinct in text.values()} & {".", ","}
    marks |= {"."} if len(text) < cells.shape[1] else set()
    if decimal is None and len(marks) == 1:
        decimal = marks.pop()
    elif decimal is None and not marks and semicolons:
        numbers = (cell for _, distinct in text.values() for cell in distinct[:1000] if is_number(cell))
        decimal = "," if any("," in cell for cell in numbers) else "."
    columns = {name: whole(column.to_numpy()) for name, column in cells.items() if name not in text}
    for name, (codes, distinct) in text.items():
        columns[name] = convert(str(name), distinct, decimal, str(path))[codes]
    return pd.DataFrame({name: pd.Series(columns[name], cells.index, columns[name].dtype) for name in cells})
