"""Effects over time, each with its latency and the interval of that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xlmm._estimation.latency import courses_of
from xlmm._estimation.timing import sample_times
from xlmm._report.latency import check_latency, latency_findings, title
from xlmm._schema.layout import BAND
from xlmm.plot import _style as style
from xlmm.plot._scene import Scene, stage
from xlmm.plot._traces import coefficient_bands, draw_bands


def draw_latency(found: xr.Dataset, selection: Mapping[str, Any], caption: bool = True, managed: bool = True) -> Figure:
    """One time course: the chosen one, or else that with the strongest effect."""
    check_latency(found)
    along = found.attrs["along"]
    start = stage(courses_of(found), None, 0.05, selection, also=("intervals",))
    place = {name: positions for name, positions in start.focus.items() if name != along}
    if along in selection or any(len(positions) > 1 for positions in place.values()):
        raise ValueError(
            f"A latency belongs to one whole time course, but the selection is {dict(selection)}. Choose one label of "
            "each other dimension, or average the trials' channels before latency."
        )
    own = found.isel({name: int(positions[0]) for name, positions in place.items()})
    scene = stage(courses_of(own), None, 0.05, {}, also=("intervals",))
    values = np.stack([scene.ds[name].transpose("term", along).values for name in BAND])
    bands = coefficient_bands(scene, 0.95)._replace(names=list(own["term"].values), values=values)
    where = start.place(start.dims[along])
    with style.page_look():
        figure = style.new_figure(style.PAGE_WIDTH, 3.4, managed)
        ax = figure.add_subplot()
        unmarked = replace(scene, alpha=-1.0)  # a bar under one term would seem to be under both
        draw_bands(unmarked, ax, bands, title(found).capitalize() + f" at {where}" * bool(where))
        _mark(scene, ax, own)
        marks = " Dots and bars mark latencies and intervals." * bool(ax.containers)
        style.finish(figure, [], (latency_findings(own) + marks) * caption)
    return figure


def _mark(scene: Scene, ax: Axes, own: xr.Dataset) -> None:
    dim = scene.dims[own.attrs["along"]]
    assert dim.numbers is not None
    times, x = sample_times(own[dim.name])[dim.order], dim.numbers[dim.order]
    for i in range(own.sizes["term"]):
        term = own.isel(term=i)
        point, lower, upper = np.interp([term[f"term_{name}"] for name in ("latency", "lower", "upper")], times, x)
        if term["term_clear"] and np.isfinite(point):
            height, colour = np.interp(point, x, term["estimate"].values[dim.order]), style.line_style(i)["color"]
            look = {"color": colour, "markeredgecolor": "white", "capsize": 3, "elinewidth": 1.8, "zorder": 3}
            ax.errorbar(point, height, xerr=[[point - lower], [upper - point]], fmt="o", **look)
