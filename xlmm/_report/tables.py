"""Tables for people to read: as text, and as HTML with every label escaped."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._correction.regions import SIZES, Region, regions
from xlmm._correction.table import tabulate
from xlmm._report.labels import label


def cell(value: Any) -> str:
    """A statistic to four digits, or a label."""
    if isinstance(value, list | np.ndarray):
        return ", ".join(map(label, value))
    if isinstance(value, float | np.floating):
        return "–" if np.isnan(value) else f"{value:.4g}"
    return label(value)


def html_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table in which no cell can be markup."""

    def row(tag: str, values: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell(value))}</{tag}>" for value in values) + "</tr>"

    return f"<table><thead>{row('th', header)}</thead><tbody>{''.join(row('td', r) for r in rows)}</tbody></table>"


def true_at_least(found: list[Region], discoveries: Any) -> list[int]:
    """Each region's bound, from the table that `discoveries` gave for these very regions."""
    rows = [[region.term, region.size, region.p] for region in found]
    whole = isinstance(discoveries, pd.DataFrame) and {"term", "size", "true_at_least"} <= set(discoveries)
    if not whole or discoveries.reindex(columns=["term", "size", "p"]).values.tolist() != rows:
        raise ValueError(
            f"discoveries= does not describe this result's {len(found)} regions. Pass what "
            "null.lmm.discoveries(result, alpha=...) returns, with the same alpha."
        )
    return discoveries["true_at_least"].tolist()


def readable_clusters(result: xr.Dataset, alpha: float, discoveries: pd.DataFrame | None = None) -> pd.DataFrame:
    """`clusters` with labels as text, no sign where the statistic has none, and no column that is empty."""
    found = regions(result, alpha)
    table = tabulate(result, found)
    table["sign"] = [("+" if region.stat > 0 else "−") if region.signed else "" for region in found]
    for name in table.columns[2 : table.columns.get_loc("peak_stat")]:
        table[name] = [list(map(label, v)) if isinstance(v, list) else label(v) for v in table[name]]
    if discoveries is not None:
        table["true at least"] = true_at_least(found, discoveries)
    return table.drop(columns=[name for name in SIZES if table[name].isna().all()])


def cluster_table(result: xr.Dataset, alpha: float, discoveries: pd.DataFrame | None = None) -> str:
    """Every column of every region, as HTML."""
    table = readable_clusters(result, alpha, discoveries)
    if table.empty:
        return f"<p>Nothing is significant at p ≤ {alpha:g}.</p>"
    # In a table too wide for the page, p and the estimate must stay in sight and the long lists need not.
    place = dict.fromkeys(["term", "sign"], 0) | dict.fromkeys(["p", *SIZES, "true at least"], 1)
    table = table[sorted(table, key=lambda name: place.get(name, 2 + isinstance(table[name].iloc[0], list)))]
    return html_table([str(name).replace("_", " ") for name in table.columns], table.itertuples(index=False))
