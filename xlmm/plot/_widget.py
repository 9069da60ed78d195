"""The explorer's controls, and what each of its panels shows."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import zip_longest
from typing import Any

import ipywidgets as widgets
import matplotlib as mpl
import numpy as np
import xarray as xr

from xlmm._correction.regions import Region
from xlmm._report.findings import Findings
from xlmm._report.tables import true_at_least
from xlmm.plot import _style as style
from xlmm.plot._canvas import RC, Canvas
from xlmm.plot._head import draw_scalp
from xlmm.plot._influence import draw_own_effects, gather, grouping_factors
from xlmm.plot._place import in_focus, local_fit
from xlmm.plot._raster import draw_curve, draw_raster
from xlmm.plot._residuals import draw_by_fitted, left_over
from xlmm.plot._scene import Dimension, Scene, along
from xlmm.plot._tables import influence_table, latencies_at, model_table
from xlmm.plot._terms import term_maps, term_names
from xlmm.plot._traces import coefficient_bands, draw_bands, estimate_bands

_ROW = {"flex_flow": "row wrap", "align_items": "flex-start"}
_CSS = """<style>
.xlmm-model .xlmm-tables { display: flex; flex-wrap: wrap; gap: 0 2em; align-items: flex-start; }
.xlmm-model th, .xlmm-model td { padding: 0 0.5em; line-height: 1.6; text-align: right; }
.xlmm-model th { border-bottom: 1px solid #999; }
.xlmm-model th:first-child, .xlmm-model td:first-child { text-align: left; }
</style>"""


class Explorer(widgets.VBox):
    """Controls above, figures in the middle, the model's table below."""

    def __init__(
        self,
        scene: Scene,
        data: xr.DataArray | None,
        fit: xr.Dataset | None,
        discoveries: Any,
        latencies: list[xr.Dataset],
    ) -> None:
        self._latencies = latencies
        self._start, self._paused, self._data, self._fit = scene, False, data, fit
        self._maps = cache(lambda term: term_maps(scene.ds, term, list(scene.dims)))
        self._regions = cache(lambda alpha: Findings(scene.ds, alpha))
        self._true = [] if discoveries is None else true_at_least(self._regions(scene.alpha).regions, discoveries)
        self._bands = cache(self._make_bands)
        names = list(dict.fromkeys([*term_names(scene.ds), scene.maps.term]))
        self.term = widgets.Dropdown(options=names, value=scene.maps.term, description="term")
        self.alpha = widgets.BoundedFloatText(scene.alpha, min=0, max=1, step=0.01, description="alpha")
        self.places = {name: _chooser(dim, int(scene.focus[name][0])) for name, dim in scene.dims.items()}
        self.regions = widgets.Select(rows=4, description="regions", layout={"width": "min(98%, 900px)"})
        self.table = widgets.HTML(layout={"flex": "1 1 400px"}).add_class("xlmm-model")
        with mpl.rc_context(RC):
            figures = self._make_canvases()
        controls = widgets.HBox([self.term, self.alpha, *self.places.values()], layout=_ROW)
        below = widgets.HBox([*([self._head.image] if self._head else []), self.table], layout=_ROW)
        super().__init__([controls, *[self.regions] * ("stat" in scene.ds), figures, below])
        with self._one_redraw():
            self._list_regions()
        for control in self.term, self.alpha, *self.places.values():
            control.observe(self._moved, "value")
        self.alpha.observe(self._list_regions, "value")
        self.regions.observe(self._jump, "value")

    def _make_canvases(self) -> widgets.Widget:
        scene = self._start
        head = scene.sensors is not None and len(scene.sensors.labels) > 1
        text_below = 0.3 * (scene.across is not None and scene.across.numbers is None)
        below = 0.42 + text_below
        self._rasters = [Canvas(4.3, 4.2 / len(scene.rows[:2]), (0.7, below, 0.8, 0.25)) for _ in scene.rows[:2]]
        self._curve = None if scene.rows else Canvas(4.3, 2.1, (0.6, below, 0.1, 0.25))
        self._head = Canvas(2.1, 2.1, (0.05, 0.05, 0.05, 0.25)) if head else None
        self._traces = [Canvas(3.6, 2.1, (0.6, below, 0.1, 0.25)) for _ in range(2)]
        self._levels, self._residuals = (
            None if self._data is None else Canvas(w, 2.1, (0.6, 0.42, 0.1, 0.25)) for w in (4.3, 3.6)
        )
        columns: list[list[Any]] = [[*self._rasters, self._curve, self._levels], [*self._traces, self._residuals]]
        boxes = [widgets.VBox([canvas.image for canvas in column if canvas]) for column in columns]
        return widgets.HBox(boxes, layout=_ROW)

    def _make_bands(self, term: str) -> dict:
        scene = replace(self._start, maps=self._maps(term))
        return {"Coefficients": coefficient_bands(scene, 0.95), "Estimates": estimate_bands(scene, 0.95)}

    @contextmanager
    def _one_redraw(self) -> Iterator[None]:
        self._paused = True
        try:
            yield
        finally:
            self._paused = False
        self._redraw()

    def _list_regions(self, _: Any = None) -> None:
        if "stat" not in self._start.ds or not 0 < self.alpha.value < 1:
            return
        findings = self._regions(self.alpha.value)
        rows = findings.regions
        first = f"{len(rows)} significant; choose one to jump to its peak" if rows else "None is significant"
        bounds = self._true if self.alpha.value == self._start.alpha else []  # another alpha has other regions
        lines = [_describe(findings, row, bound) for row, bound in zip_longest(rows, bounds)]
        self.regions.options = [(first, -1), *((line, i) for i, line in enumerate(lines))]
        self.regions.value = -1

    def _jump(self, _: Any) -> None:
        if self.regions.value is None or self.regions.value < 0:
            return
        region = self._regions(self.alpha.value).regions[self.regions.value]
        with self._one_redraw():
            self.term.value = region.term
            for name, position in region.peak.items():
                self.places[name].value = position

    def _moved(self, _: Any) -> None:
        if not self._paused:
            if self.regions.options:
                self.regions.value = -1  # so that the same region can be chosen again
            self._redraw()

    def _redraw(self) -> None:
        if not 0 < self.alpha.value < 1:
            return
        chosen = {name: np.array([control.value]) for name, control in self.places.items()}
        scene = replace(self._start, maps=self._maps(self.term.value), alpha=self.alpha.value, chosen=chosen)
        with mpl.rc_context(RC):
            self._draw(scene)
            levels = self._draw_trials(scene)
        self.table.value = _CSS + model_table(
            scene, levels + "".join(latencies_at(scene, own) for own in self._latencies)
        )

    def _draw_trials(self, scene: Scene) -> str:
        """Draw what needs the data, and return the table of the most influential levels."""
        if self._data is None or self._levels is None or self._residuals is None:
            return ""
        place, table = in_focus(scene), ""
        key, (trials, fit) = (
            tuple(int(i[0]) for i in scene.chosen.values()),
            local_fit(scene, place, self._data, self._fit),
        )
        if grouping_factors(scene.ds, trials):
            shown = gather(scene, place, trials, fit)
            draw = partial(draw_own_effects, shown, shown.factors[0], named=False)
            self._levels.show((scene.maps.term, key), draw, (None, None))
            table = influence_table(shown)
        self._residuals.show(key, partial(draw_by_fitted, left_over(scene, place, trials, fit)), (None, None))
        return table

    def _draw(self, scene: Scene) -> None:
        def content(*shown: Dimension | None) -> Hashable:
            names = [dim.name for dim in shown if dim is not None]
            return scene.maps.term, scene.alpha, *(int(i[0]) for n, i in scene.chosen.items() if n not in names)

        across, sensors = scene.across, scene.sensors
        x, scale = _cursor(scene, across), style.colour_scale(scene.maps.stat, scene.maps.signed)
        for canvas in self._rasters[:1]:
            canvas.set_colorbar(scale, style.literal(scene.maps.name))
        for canvas, rows in zip(self._rasters, scene.rows):
            canvas.show(content(rows, across), partial(draw_raster, scene, rows=rows), (x, _cursor(scene, rows)))
        if self._curve:
            self._curve.show(content(across), partial(draw_curve, scene), (x, None))
        for canvas, (heading, bands) in zip(self._traces, self._bands(scene.maps.term).items()):
            canvas.show(content(across), partial(draw_bands, scene, bands=bands, heading=heading), (x, None))
        if self._head and sensors and sensors.xy is not None:
            ring = sensors.xy[scene.chosen[sensors.name][0]]
            types = along(scene.ds, "ch_type", sensors.name)
            kind = None if types is None else types[scene.chosen[sensors.name][0]]
            draw = partial(draw_scalp, scene, values=scene.maps.stat, scale=scale)
            self._head.show((content(sensors), kind), draw, tuple(ring) if np.isfinite(ring[0]) else (None, None))


def _chooser(dim: Dimension, position: int) -> widgets.Widget:
    options = [(dim.text(i), int(i)) for i in dim.order]
    look = {"options": options, "value": position, "style": {"description_width": "100px"}}
    if dim.numbers is None:
        return widgets.Dropdown(description=dim.name, **look)
    description = f"{dim.name} ({dim.suffix})" if dim.suffix else dim.name
    return widgets.SelectionSlider(description=description, continuous_update=False, layout={"width": "460px"}, **look)


def _cursor(scene: Scene, dim: Dimension | None) -> float | None:
    if dim is None:
        return None
    position = scene.chosen[dim.name][0]
    return float(np.flatnonzero(dim.order == position)[0] if dim.numbers is None else dim.numbers[position])


def _describe(findings: Findings, region: Region, n_true: int | None) -> str:
    """A region on one line."""
    sign = f" ({'+' if region.stat > 0 else '−'})" if region.signed else ""
    estimate, band, d = findings.size(region)
    parts = [region.term + sign, f"p = {region.p:.2g}", estimate + f" ({band})" * bool(band), d and f"d = {d}"]
    parts += [] if n_true is None else [f"at least {n_true:,} of {region.size:,} features are real"]
    return "; ".join(filter(None, [*parts, findings.extent(region)]))
