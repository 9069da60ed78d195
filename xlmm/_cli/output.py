"""The files that a command writes, and the text that it prints."""

import csv
import os
import re
import tempfile
import textwrap
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io.messages import examples
from xlmm._io.recording import trial_table

FILES = ("result.nc", "clusters.csv", "report.html")
LATENCIES = "latency.csv"
_SHOWN_ROWS = 20


def files(timed: bool) -> tuple[str, ...]:
    return (*FILES, LATENCIES) if timed else FILES


def existing(folder: Path, timed: bool = False) -> list[str]:
    return [name for name in files(timed) if os.path.lexists(folder / name)]


def check_folder(folder: Path, overwrite: bool, timed: bool = False) -> None:
    """Refuse a folder that will not do, before the work rather than after it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is a file. Give a folder with -o.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"{nearest} cannot be written to. Give another folder with -o.")
    if (found := existing(folder, timed)) and not overwrite:
        raise ValueError(f"{folder} already has {', '.join(found)}. Give another folder with -o, or --overwrite.")
    if folders := [name for name in found if (folder / name).is_dir()]:
        raise ValueError(f"{folder / folders[0]} is a folder. Move it, or give another folder with -o.")


def write(result: xr.Dataset, table: pd.DataFrame, folder: Path, *, overwrite: bool, **shown: Any) -> None:
    """Write all files aside and only then move them in, so that a failure leaves the folder as it was."""
    from xlmm._report.latency import latency_table
    from xlmm.plot import report

    timed = bool(shown.get("latency"))
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".xlmm-", dir=folder) as aside:
        result.to_netcdf(Path(aside, "result.nc"), engine="h5netcdf")
        write_table(table, Path(aside, "clusters.csv"))
        report(result, Path(aside, "report.html"), **shown)
        if timed:
            write_table(pd.concat(map(latency_table, shown["latency"])), Path(aside, LATENCIES))
        check_folder(folder, overwrite, timed)
        for name in files(timed):
            os.replace(Path(aside, name), folder / name)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV file whose rows and labels read back as they were."""
    cells = for_spreadsheet(table)
    text = cells.to_csv(index=False, lineterminator="\n")
    if "\r" in text:  # the writer quotes only the line end that it uses itself
        text = cells.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    # Excel needs a byte-order mark to see UTF-8; other readers are happier without.
    path.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def for_spreadsheet(table: pd.DataFrame) -> pd.DataFrame:
    """Lists as text, and no label that a spreadsheet would run as a formula."""
    return table.map(_inert).rename(columns=_inert)


def _spaced(labels: Any) -> str:
    """Labels between spaces, with CSV's quotes around one that has spaces or quotes of its own."""
    texts = (text if isinstance(text, str) else _plain(text) for text in labels)
    return " ".join(text if re.fullmatch(r'[^\s"]+', text) else '"' + text.replace('"', '""') + '"' for text in texts)


def _plain(value: Any) -> str:
    """A label in full: a duration in seconds, like any other time, and bytes as their text."""
    if isinstance(value, pd.Timedelta):
        return str(value / pd.Timedelta(1, "s"))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _inert(cell: Any) -> Any:
    if isinstance(cell, list | tuple | np.ndarray):
        cell = _spaced(cell)
    elif isinstance(cell, pd.Timedelta):
        return cell / pd.Timedelta(1, "s")
    elif isinstance(cell, bytes):
        cell = _plain(cell)
    if not isinstance(cell, str):
        return cell
    # Spreadsheets in many countries start a new cell at a semicolon, even in a file of commas.
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", cell)


def shape_of(data: xr.DataArray) -> str:
    sizes = []
    for dim, size in data.sizes.items():
        detail = ""
        if dim == "channel" and "ch_type" in data.coords:
            detail = ", ".join(f"{n} {kind}" for kind, n in Counter(data["ch_type"].values).items())
        elif dim != "trial" and dim in data.coords and data[dim].dtype.kind in "fi":
            axis = data[dim]
            detail = f"{axis.min().item():.4g} to {axis.max().item():.4g} {axis.attrs.get('units', '')}".strip()
        sizes.append(f"{size} {dim}{'s' * (size != 1)}" + (f" ({detail})" if detail else ""))
    return " x ".join(sizes) + (f", in {data.attrs['units']}" if data.attrs.get("units") else "")


def trial_columns(data: xr.DataArray, names: list[str] | None = None) -> str:
    """A line for each column: whether it is a factor or a number, and what it holds."""
    table = trial_table(data)
    table = table if names is None else table[[name for name in table if name in names]]
    width = max(map(len, table), default=0)
    lines = []
    for name, column in table.items():
        if column.dtype.kind in "iuf":
            held = f"numbers from {column.min():.6g} to {column.max():.6g}, {column.nunique()} different"
        else:
            levels = sorted(map(str, column.dropna().unique()))
            held = f"{len(levels)} level{'s' * (len(levels) != 1)}: {examples(levels)}"
        lines.append(f"  {name:<{width}}  {held}" + (f"; {column.isna().sum()} missing" if column.hasnans else ""))
    return "\n".join(lines)


def regions(result: xr.Dataset, alpha: float, discoveries: pd.DataFrame | None = None) -> str:
    """The table of regions, and a line for each term that has none."""
    from xlmm._report.tables import readable_clusters

    table = readable_clusters(result, alpha, discoveries).replace({"sign": {"−": "-"}})
    lines = [] if table.empty else [_terminal_table(table)]
    for term in result["term"].values:
        if term not in table["term"].values:
            least = pd.Series(result["p"].sel(term=term).values.ravel()).min()
            lines.append(f"{term}: nothing is significant at alpha = {alpha:g}; the smallest p is {least:.3g}.")
    return "\n".join(lines)


def _terminal_table(table: pd.DataFrame) -> str:
    shown = table.sort_values("p", kind="stable").head(_SHOWN_ROWS).sort_index().map(_brief)
    more = f"\n... and {len(table) - len(shown)} more in clusters.csv" if len(table) > len(shown) else ""
    return shown.to_string(index=False) + more


def _brief(cell: Any) -> str:
    if isinstance(cell, list | tuple | np.ndarray):
        return _spaced(cell[:3]) + (f" +{len(cell) - 3}" if len(cell) > 3 else "")
    return f"{cell:.4g}".replace("nan", "") if isinstance(cell, float) else str(cell)


def wrapped(text: str) -> str:
    return "\n".join(textwrap.fill(line, 100, break_on_hyphens=False) for line in text.splitlines())
