"""One HTML file that holds a result's figures, table and methods."""

import base64
import io
import os
from collections.abc import Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from xlmm._correction.regions import regions
from xlmm._report.card import cautions
from xlmm._report.latency import as_latencies, latency_findings, latency_methods, latency_table
from xlmm._report.summary import inflation_lines, summary, with_inflation
from xlmm._report.tables import cluster_table, html_table
from xlmm._schema.version import __version__
from xlmm.plot._diagnostics import draw_diagnostics
from xlmm.plot._influence import draw_influence, gather, grouping_factors
from xlmm.plot._latency import draw_latency
from xlmm.plot._overview import draw_overview
from xlmm.plot._place import Fitter, in_focus, in_region, local_fit
from xlmm.plot._residuals import draw_residuals
from xlmm.plot._scene import Scene, stage
from xlmm.plot._terms import term_maps, term_names

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 56rem; margin: 2rem auto;
  padding: 0 1rem; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; break-after: avoid; }
img { width: 100%; }
pre { white-space: pre-wrap; font-size: 13px; }
table { border-collapse: collapse; font-size: 13px; display: block; overflow-x: auto; }
th, td { padding: 0.25rem 0.4rem; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd; }
.warning { border-left: 3px solid #E69F00; padding-left: 0.6em; }
footer, small { color: #555; font-size: 14px; }
</style>"""


def report(
    result: xr.Dataset,
    path: str | os.PathLike,
    *,
    alpha: float = 0.05,
    sesoi: Any = None,
    data: xr.DataArray | None = None,
    fit: Any = None,
    discoveries: pd.DataFrame | None = None,
    latency: xr.Dataset | Sequence[xr.Dataset] | None = None,
) -> Path:
    """Write the findings, each term's figure, the methods and the diagnostics to one HTML file.

    The file needs no other file and no network, and holds no script.

    Parameters
    ----------
    result : Dataset
        A result. A fit gives a report without the table of regions, and with uncorrected p-values.
    path : str or Path
        The file, which is replaced if it exists. Missing folders are made.
    alpha : float
        The significance level.
    sesoi : float, mapping or DataArray, optional
        The smallest effect of interest, as in `xlmm.negligible`. It is shaded, with a green bar where the
        simultaneous band lies inside it.
    data : DataArray, optional
        The trials. With them the report adds `influence` for each term's first region, and `residuals`.
    fit : Dataset or callable, optional
        The fit behind a result, or a function that fits part of `data`. Only binomial `totals` need it.
    discoveries : DataFrame, optional
        What `xlmm.discoveries` returned for this result and `alpha`, to show how much of each region is real.
    latency : Dataset or list of them, optional
        What `xlmm.latency` returned, to add its figure, paragraphs and table.

    Returns
    -------
    Path
        The file.

    Examples
    --------
    >>> import tempfile, xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_subjects=8, n_items=8).sel(channel="Pz")
    >>> result = eeg.lmm.test("~ condition + (1|subject) + (1|item)", n_resamples=99, seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.lmm.report(f"{folder}/n400.html").name
    'n400.html'
    """
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give the name of a file, such as {path / 'report.html'}.")
    scene, latencies = stage(result, None, alpha, {}, sesoi), as_latencies(latency)
    ds, tested = scene.ds, "stat" in scene.ds
    formula = escape(str(ds.attrs.get("formula", "")))
    methods, *rest = map(escape, summary(ds, alpha=alpha, sesoi=sesoi).split("\n\n"))
    parts = [_HEAD, f"<title>xlmm: {formula}</title>\n</head>\n<body>", f"<h1><code>{formula}</code></h1>"]
    health = with_inflation(ds, ds)
    parts += [f'<p class="warning">{escape(caution)}</p>' for caution in cautions(ds, health)]
    if tested or discoveries is not None:
        parts += ["<h2>Results</h2>", *(f"<p>{paragraph}</p>" for paragraph in rest)]
        parts += ["<h2>Significant regions</h2>", cluster_table(ds, alpha, discoveries)]
    found = {region.term for region in regions(ds, alpha)} if tested else set(term_names(ds))
    for term in term_names(ds):
        own = replace(scene, maps=term_maps(ds, term, list(scene.dims)))
        figure = draw_overview(own, managed=False)
        parts += [f"<h2>{escape(term)}</h2>", _image(figure, f"The statistic and estimates of {term}")]
        parts += _influence(own, data, fit) if data is not None and term in found else []
    parts += [part for own in latencies for part in _latency(own)]
    parts += ["<h2>Methods</h2>", f"<p>{methods}</p>", *(f"<pre>{table}</pre>" for table in rest if not tested)]
    parts += ["<h2>Diagnostics</h2>", _image(draw_diagnostics(scene, managed=False), "Diagnostics of the fits")]
    parts += [f"<p>{escape(line)}</p>" for line in inflation_lines(health) if tested]  # a fit's summary has them
    parts += _residuals(scene, data, fit) if data is not None else []
    parts.append(f"<footer>Written by xlmm {__version__}.</footer>\n</body>\n</html>\n")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(parts), encoding="utf-8")
    return path


def _influence(scene: Scene, data: xr.DataArray, fit: Fitter) -> list[str]:
    if not grouping_factors(scene.ds, data) or np.isnan(scene.maps.stat).all():
        return []
    place = in_region(scene, None)
    shown = gather(scene, place, *local_fit(scene, place.thinned(), data, fit))
    return [_image(draw_influence(shown, managed=False), f"Each level's share in {scene.maps.term}")]


def _latency(found: xr.Dataset) -> list[str]:
    table, terms = latency_table(found), " and ".join(found["term"].values)
    table = table[table["clear"]].drop(columns="clear")
    return [
        f"<h2>The latency of {escape(terms)}</h2>",
        *(f"<p>{escape(paragraph)}</p>" for paragraph in (latency_findings(found), latency_methods(found))),
        _image(draw_latency(found, {}, managed=False), f"The time course of {terms}"),
        *[html_table(list(table), table.itertuples(index=False))] * (found["latency"].size > 1 and not table.empty),
    ]


def _residuals(scene: Scene, data: xr.DataArray, fit: Fitter) -> list[str]:
    if np.isnan(scene.maps.stat).all():
        return []
    place = in_focus(scene)
    figure = draw_residuals(scene, place, *local_fit(scene, place, data, fit), managed=False)
    return [_image(figure, "The residuals at the first term's peak")]


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.set(dpi=180, facecolor="white")
    FigureCanvasAgg(figure).print_png(picture)  # savefig would draw it twice
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
