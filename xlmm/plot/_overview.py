"""The main figure, composed to suit the dimensions at hand."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xlmm.plot import _style as style
from xlmm.plot._head import draw_scalp
from xlmm.plot._influence import draw_influence, stored
from xlmm.plot._latency import draw_latency
from xlmm.plot._raster import draw_curve, draw_raster, raster_height, stat_label
from xlmm.plot._scene import Scene, stage
from xlmm.plot._traces import Bands, coefficient_bands, draw_bands, estimate_bands


def overview(
    ds: xr.Dataset,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    level: float = 0.95,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    caption: bool = True,
    sesoi: Any = None,
    **selection: Any,
) -> Figure:
    """Draw one term: where it is significant, its scalp map, its coefficients and the estimated waveforms.

    The figure is two journal columns wide. Panels that the dimensions do not allow are left out, and a
    third dimension, such as frequency, gets a raster of its own.

    Parameters
    ----------
    ds : Dataset
        A result, or a fit, whose p-values are uncorrected. Also what `intervals`, `latency` or `influence` returns.
    term : str, optional
        By default the first term other than the intercept. A fit also takes a coefficient's name.
    alpha : float
        The significance level.
    level : float
        The coverage of the intervals, which are pointwise and model-based. At 0.95 the coefficient gets the
        result's simultaneous band instead, if there is one. For a mean over several channels bounds are averaged.
    by, at : optional
        The conditions to draw, as in `xlmm.predict`; by default those of the term's predictors.
    caption : bool
        Whether to explain the marks below the panels.
    sesoi : float, mapping or DataArray, optional
        The smallest effect of interest, as in `xlmm.negligible`. It is shaded, with a green bar where the
        simultaneous band lies inside it.
    **selection
        Where to look along any dimension: a label (``channel="Pz"``), the nearest number (``time=0.4``), or a
        list or (start, end) window to average over. The default is the peak of the statistic, and for the
        scalp map the significant run around it. A mean counts as significant where half its points are.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_subjects=8, n_items=8)
    >>> result = eeg.lmm.test("~ condition + (1|subject) + (1|item)", n_resamples=99, seed=1)
    >>> figure = result.lmm.plot(channel=["Cz", "Pz"], time=(0.3, 0.5))
    >>> figure.axes[0].get_title()
    'condition'
    """
    kind = getattr(ds, "attrs", {}).get("xlmm_kind")
    if kind == "latency":
        if any(own is not None for own in (term, by, at, sesoi)) or (alpha, level) != (0.05, 0.95):
            raise ValueError("Latencies are drawn as they were made. Pass only a place, such as channel=, or caption=.")
        return draw_latency(ds, selection, caption)
    if kind == "influence":
        return draw_influence(stored(stage(ds, term, alpha, selection, sesoi, ("influence",))), caption)
    return draw_overview(stage(ds, term, alpha, selection, sesoi, ("intervals",)), level, by, at, caption)


def draw_overview(
    scene: Scene,
    level: float = 0.95,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    caption: bool = True,
    managed: bool = True,
) -> Figure:
    bands = {"Coefficients": coefficient_bands(scene, level)}
    if scene.ds.attrs["xlmm_kind"] != "intervals":
        bands["Estimates"] = estimate_bands(scene, level, by, at)
    elif by is not None or at is not None:
        raise ValueError("Intervals hold no conditions, so by= and at= do not apply. Draw the fit's waveforms.")
    scene.units(scene.across)  # refuse a mean over mixed units before a figure is opened
    with style.page_look():
        figure, axes = _arrange(scene, list(bands), managed)
        scale = style.colour_scale(scene.maps.stat, scene.maps.signed)
        for i, rows in enumerate(scene.rows[:2]):
            draw_raster(scene, axes[f"raster {i}"], rows)
        if scene.rows:
            last = scene.rows[:2][-1]
            label = stat_label(scene, last, scene.across)
            style.add_colorbar(
                axes[f"raster {len(scene.rows[:2]) - 1}"],
                scale,
                label,
                location="bottom",
                pad=0.025,
                aspect=30,
                shrink=0.8,
            )
        else:
            draw_curve(scene, axes["curve"])
        if "scalp" in axes:
            window = scene.with_window()
            draw_scalp(window, axes["scalp"], scene.maps.stat, scale)
            style.add_colorbar(axes["scalp"], scale, stat_label(window, scene.sensors), shrink=0.7)
        for heading, band in bands.items():
            draw_bands(scene, axes[heading], band, heading)
        if not scene.rows:
            for name in ["curve", *bands][:-1]:
                axes[name].set_xlabel("")
        style.finish(figure, list(axes.values()), _caption(scene, level, bands["Coefficients"]) if caption else "")
    return figure


def _arrange(scene: Scene, traces: list[str], managed: bool) -> tuple[Figure, dict[str, Axes]]:
    head = scene.sensors is not None and len(scene.sensors.labels) > 1
    right = ["scalp"] * head + traces
    row = ["curve", *(name for name in traces for _ in range(2))]
    if scene.rows:
        height = max(raster_height(scene.rows[0]) + 0.9, 2.0 * len(right) + 0.5)
        left = [f"raster {i}" for i in range(len(scene.rows[:2]))]
        shares = [raster_height(rows) - 1 for rows in scene.rows[:2]]
        figure = style.new_figure(style.PAGE_WIDTH, min(height + 1.4 * (len(left) - 1), 9.0), managed)
        columns = figure.add_gridspec(1, 2, width_ratios=[1.15, 1])
        cells = [*columns[0].subgridspec(len(left), 1, height_ratios=shares), *columns[1].subgridspec(len(right), 1)]  # type: ignore[misc]
        return figure, {name: figure.add_subplot(cell) for name, cell in zip(left + right, cells)}
    if head and scene.across is scene.sensors:
        mosaic = [["curve", "curve", "scalp"], *([name] * 3 for name in traces)]
    elif head and scene.across is None:
        mosaic = [["scalp"] * len(row), ["scalp"] * len(row), row]
    elif scene.across is None:
        mosaic = [row]
    else:
        mosaic = [[name] for name in ["curve", *traces]]
    figure = style.new_figure(style.PAGE_WIDTH, 0.8 + 2.0 * len(mosaic), managed)
    return figure, figure.subplot_mosaic(mosaic)  # type: ignore[arg-type]


def _caption(scene: Scene, level: float, effect: Bands) -> str:
    tested = scene.ds.attrs["xlmm_kind"] != "intervals"
    words = (f"Significant ({style.criterion(scene)})" if tested else "Where the band excludes zero") + ": colour in a"
    words += " and b" if len(scene.rows) > 1 else ""
    words += ", black bars under the estimates" if scene.across is not None else ""
    if scene.sensors is not None and len(scene.sensors.labels) > 1:
        words += ", ringed sensors" if scene.sensors.xyz is None else ", coloured sources"
        words += " (in at least half of the window)" if scene.with_window().is_mean(scene.sensors) else ""
    if effect.robust:
        words += f". The coefficient has its {effect.robust}, from the resamples"
        words += ", and a green bar where that is within the smallest effect of interest" * (effect.sesoi is not None)
    if not tested:
        return words + "."
    words += f". {'Other intervals' if effect.robust else 'Intervals'} are {100 * level:g}%, pointwise and model-based"
    return words + ("; for a mean they are an upper bound." if scene.is_mean(scene.across) else ".")
