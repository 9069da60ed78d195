"""One HTML file that holds a result's figures, table and methods."""

import base64
import io
import os
from dataclasses import replace
from html import escape
from pathlib import Path

import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from xlmm._report.summary import summary
from xlmm._report.tables import cluster_table
from xlmm._schema.version import __version__
from xlmm.plot._diagnostics import draw_diagnostics
from xlmm.plot._overview import draw_overview
from xlmm.plot._scene import stage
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
footer, small { color: #555; font-size: 14px; }
</style>"""


def report(result: xr.Dataset, path: str | os.PathLike, *, alpha: float = 0.05) -> Path:
    """Write the significant regions, each term's figure, the methods and the diagnostics to one HTML file.

    The file needs no other file and no network, and holds no script.

    Parameters
    ----------
    result : Dataset
        A result. A fit gives a report without the table of regions, and with uncorrected p-values.
    path : str or Path
        The file, which is replaced if it exists. Missing folders are made.
    alpha : float
        The significance level.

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
    scene = stage(result, None, alpha, {})
    ds, tested = scene.ds, "stat" in scene.ds
    formula = escape(str(ds.attrs.get("formula", "")))
    parts = [_HEAD, f"<title>xlmm: {formula}</title>\n</head>\n<body>", f"<h1><code>{formula}</code></h1>"]
    if tested:
        parts += ["<h2>Significant regions</h2>", cluster_table(ds, alpha)]
    for term in term_names(ds):
        figure = draw_overview(replace(scene, maps=term_maps(ds, term, list(scene.dims))), managed=False)
        parts += [f"<h2>{escape(term)}</h2>", _image(figure, f"The statistic and estimates of {term}")]
    text = summary(ds)
    paragraphs = [f"<p>{escape(paragraph)}</p>" for paragraph in text.split("\n\n")]
    parts += ["<h2>Methods</h2>", *(paragraphs if tested else [f"<pre>{escape(text)}</pre>"])]
    parts += ["<h2>Diagnostics</h2>", _image(draw_diagnostics(scene, managed=False), "Diagnostics of the fits")]
    parts.append(f"<footer>Written by xlmm {__version__}.</footer>\n</body>\n</html>\n")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(parts), encoding="utf-8")
    return path


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.set(dpi=180, facecolor="white")
    FigureCanvasAgg(figure).print_png(picture)  # savefig would draw it twice
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
