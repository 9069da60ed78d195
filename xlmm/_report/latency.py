"""What `latency` returns, in words and as a table."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._estimation.timing import MEASURES
from xlmm._report.findings import held_fixed, number, p_value
from xlmm._report.labels import axis, label
from xlmm._resampling.account import listed
from xlmm._schema.layout import check_kind

_DESCRIBED = 3  # time courses that get a sentence each
_COLUMNS = ["latency", "lower", "upper", "clear"]


def as_latencies(given: Any) -> list[xr.Dataset]:
    """The argument `latency=`, which may be one Dataset, several or None."""
    found = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    for own in found:
        check_latency(own)
    return found


def check_latency(found: xr.Dataset) -> None:
    """Refuse anything but latencies with all their terms and times."""
    check_kind(found, "latency")
    names = list(json.loads(found.attrs["hypotheses"]))
    if not {"term", found.attrs["along"]} <= set(found.dims) or list(found["term"].values) != names:
        raise ValueError(
            f"These latencies were cut along term or {found.attrs['along']}, so they no longer describe their time "
            "courses. Select other dimensions only, or pass term= and window= to latency."
        )


def title(found: xr.Dataset) -> str:
    """The measure's name, such as "50% area latency"."""
    return MEASURES[found.attrs["measure"]].title.format(percent=_percent(found.attrs["fraction"]))


def latency_table(found: xr.Dataset) -> pd.DataFrame:
    """A row for each effect, and for any difference, in each time course."""
    dims = list(found["latency"].dims)
    tables = [
        (str(term), found[[f"term_{name}" for name in _COLUMNS]].sel(term=term), "term_")
        for term in found["term"].values
    ]
    if "p" in found.data_vars:
        tables.append((" minus ".join(found["term"].values), found[[*_COLUMNS, "p"]], ""))
    places = pd.MultiIndex.from_product([found.get_index(dim).to_flat_index() for dim in dims] or [[0]])
    labels = {dim: places.get_level_values(i) for i, dim in enumerate(dims)}
    parts = [
        {"term": term}
        | labels
        | {str(name).removeprefix(prefix): own[name].transpose(*dims).values.ravel() for name in own.data_vars}
        for term, own, prefix in tables
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def latency_methods(found: xr.Dataset) -> str:
    """What was timed, and how the intervals were made."""
    attrs, along = found.attrs, axis(found, found.attrs["along"])
    signs = np.unique(found["term_sign"])
    side = {1: "positive", -1: "negative"}[signs[0]] if len(signs) == 1 else "positive or negative"
    meaning = MEASURES[attrs["measure"]].meaning.format(percent=_percent(attrs["fraction"]), side=side)
    units = listed(list(json.loads(attrs["resampling"])["levels"]))
    return (
        f"The {title(found)} of {listed(list(found['term'].values))} within {along.extent(along.order)} was {meaning}, "
        f"interpolated between samples. Its {_percent(attrs['level'])} interval came from {attrs['n_resamples']} "
        f"resamples (seed {attrs['seed']}) of the estimate's error, clustered by {units}. An effect counted as clear "
        "if its 95% simultaneous band excluded zero within that window."
    )


def latency_findings(found: xr.Dataset) -> str:
    """Each effect's latency, or their range if there are many time courses."""
    table, dims, unit = latency_table(found), list(found["latency"].dims), found["latency"].attrs.get("units", "")
    size, sentences = found["latency"].size, []
    for first in range(0, len(table), size):
        rows, differs = table[first : first + size], first == 2 * size
        subject = f"The {'difference in ' * differs}{title(found)} of {rows['term'].iloc[0]}"
        if size > _DESCRIBED:
            sentences.append(f"{subject} {_over_courses(rows, unit)}.")
            continue
        for row in rows.to_dict("records"):
            place = f" at {', '.join(label(row[dim]) for dim in dims)}" * bool(dims)
            sentences.append(f"{subject}{place} {in_words(row, unit, found.attrs['level'])}.")
    sentences += ["Each interval holds on its own, and none is corrected for the others."] * (size > 1)
    return " ".join([*sentences, *held_fixed(found)])


def in_words(row: Any, unit: str, level: float) -> str:
    """One row of `latency_table`, as what follows the sentence's subject."""
    if not row["clear"]:
        return "is unknown, as the effect was not clear"
    if np.isnan(row["latency"]):
        return "is unknown, as it lay at an end of the window or beyond"
    test = f", p = {p_value(row['p'])}" if np.isfinite(row.get("p", np.nan)) else ""
    interval = f"{_percent(level)} interval {number(row['lower'])} to {number(row['upper'])}{test}"
    return f"was {number(row['latency'])} {unit}".rstrip() + f" ({interval})"


def _over_courses(rows: pd.DataFrame, unit: str) -> str:
    known = rows["latency"][rows["clear"]].dropna()
    if known.empty:
        return f"is unknown in all {len(rows):,} time courses, as the effect was not clear or lay beyond the window"
    span = f"{number(known.min())} to {number(known.max())} {unit}".rstrip()
    where = f"{len(known):,} of {len(rows):,} time courses"
    return f"ranged from {span} (median {number(known.median())}) in the {where} with a clear effect"


def _percent(share: float) -> str:
    return f"{100 * share:g}%"
