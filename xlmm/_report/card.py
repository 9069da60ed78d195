"""A summary as a notebook shows it."""

import json
from html import escape

import numpy as np
import xarray as xr

from xlmm._design.coding import Coding
from xlmm._model.health import failures, overdispersed
from xlmm._report.findings import Findings, held_fixed, number, p_value
from xlmm._report.tables import html_table
from xlmm._report.terms import band_name, correction_name
from xlmm._schema.layout import feature_dims

_SHOWN = 5  # regions of each term
_FEW_LEVELS = 5
_INFLATED = 5  # a variance inflation factor beyond which the card warns
# Colours are inherited or translucent, so that the card suits light and dark themes. MathJax must leave labels alone.
_OPEN = """<style>
.xlmm-card { border: 1px solid #8886; border-radius: 6px; padding: 0.6em 1em; max-width: 56em; line-height: 1.45; }
.xlmm-card p { margin: 0.3em 0; }
.xlmm-card table { margin: 0.5em 0 !important; border-collapse: collapse; table-layout: auto !important; }
.xlmm-card th, .xlmm-card td { text-align: left !important; padding: 0.2em 0.6em; }
.xlmm-card th { border-bottom: 1px solid #888; }
.xlmm-card .xlmm-warning { border-left: 3px solid #E69F00; padding-left: 0.6em; }
.xlmm-card summary { cursor: pointer; display: list-item; }
</style><div class="xlmm-card tex2jax_ignore mathjax_ignore">"""


class Text(str):
    """Text that a prompt shows as it is, without quotes, and a notebook as its `card` if it has one."""

    card: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.card


def with_card(paragraphs: list[str], dataset: xr.Dataset, maps: xr.Dataset, findings: Findings | None) -> Text:
    """The paragraphs as text. `maps` holds the fit's health in memory, with any `inflation`."""
    parts = [_OPEN, f"<p><b><code>{escape(str(dataset.attrs['formula']))}</code></b></p>"]
    parts += [f"<p>{escape(line)}</p>" for line in (_data(dataset), _test(dataset)) if line]
    if findings is not None:
        parts.append(_regions(findings))
    elif dataset.attrs["xlmm_kind"] == "fit":  # what follows a fit's methods paragraph is laid out already
        parts += [f"<pre>{escape(table)}</pre>" for table in paragraphs[1:]]
    else:
        parts += [f"<p>{escape(paragraph)}</p>" for paragraph in paragraphs[1:]]
    parts += [f'<p class="xlmm-warning">{escape(caution)}</p>' for caution in cautions(dataset, maps)]
    prose = "".join(f"<p>{escape(paragraph)}</p>" for paragraph in paragraphs[: 1 if findings is None else None])
    parts.append(f"<details><summary>Methods{' and results' * (findings is not None)}</summary>{prose}</details></div>")
    text = Text("\n\n".join(paragraphs))
    text.card = "\n".join(parts)
    return text


def cautions(dataset: xr.Dataset, maps: xr.Dataset) -> list[str]:
    """What a reader should know before trusting the numbers, as far as the Dataset records it."""
    found = []
    if "status" in maps:
        size, singular = maps["status"].size, int(maps["singular"].sum()) if "singular" in maps else 0
        found += [f"Of {size:,} fits, {phrase}." for phrase in failures(maps)]
        found += [f"Of {size:,} fits, {singular:,} are singular, which is a valid fit."] * (singular > size / 2)
        if dataset.attrs["xlmm_kind"] == "fit" and len(large := overdispersed(maps)):
            found.append(f"{len(large):,} features are overdispersed, so the fit's own p-values are too small there.")
    for term, factors in zip(maps["inflated"].values, maps["inflation"].values) if "inflation" in maps else ():
        width = maps["inflation"].attrs["widths"][maps["inflated"].values.tolist().index(term)]
        if np.isfinite(factors).any() and (typical := float(np.nanmedian(factors))) ** (1 / width) > _INFLATED:
            found.append(f"{term} overlaps with other terms: its variance inflation factor is {number(typical)}.")
    if dataset.attrs.get("scheme") == "labels":
        found.append("Shuffled labels give false findings if the effect differs between subjects or items.")
    details = json.loads(dataset.attrs.get("resampling", "{}"))
    rotated = {name: min(sizes) for own in details.get("terms", {}).values() for name, sizes in own["rotated"].items()}
    for name, count in details.get("levels", {}).items():
        if name in rotated:
            found.append(f"A test rests on only {rotated[name]} levels of {name}, and assumes that they are Gaussian.")
        elif count <= _FEW_LEVELS:
            found.append(f"A test rests on only {count} levels of {name}.")
    return found + (held_fixed(dataset) if dataset.attrs["xlmm_kind"] in ("null", "result") else [])


def _data(dataset: xr.Dataset) -> str:
    coding = Coding.from_json(dataset.attrs["design"])
    counts = [f"{coding.n_trials:,} trials", *(f"{n:,} levels of {name}" for name, n in coding.groups.items())]
    features = " × ".join(f"{dataset.sizes[dim]:,} {dim}" for dim in feature_dims(dataset))
    return "; ".join(filter(None, [", ".join(counts), features and f"{features} features", dataset.attrs["family"]]))


def _test(dataset: xr.Dataset) -> str:
    attrs = dataset.attrs
    if attrs["xlmm_kind"] == "fit":
        return ""
    words = [correction_name(dataset)] if attrs["xlmm_kind"] == "result" else []
    words += [band_name(dataset)] if attrs["xlmm_kind"] == "intervals" else []
    if attrs.get("resampled_units") and "satterthwaite" not in attrs.get("correction_parameters", ""):
        words.append(f"resampled: {attrs['resampled_units']}")
    return "; ".join(words)


def _regions(findings: Findings) -> str:
    rows = []
    for term in map(str, findings.result["term"].values):
        own = [region for region in findings.regions if region.term == term]
        rows += [[term, findings.extent(r), p_value(r.p), *findings.size(r)] for r in own[:_SHOWN]]
        if len(own) > _SHOWN:
            rows.append([term, f"and {len(own) - _SHOWN:,} more; see clusters()", *[""] * 4])
        elif not own:
            rows.append([term, findings.nothing(term).removeprefix("was "), *[""] * 4])
    header = ["term", f"region (p ≤ {findings.alpha:g})", "p", "estimate", "95% band", "d"]
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    return html_table([header[i] for i in used], ([row[i] for i in used] for row in rows))
