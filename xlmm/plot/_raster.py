"""The statistic over two dimensions as an image, or over one as a curve."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xlmm.plot import _style as style
from xlmm.plot._scene import Dimension, Scene, stage
from xlmm.plot._sources import thinned


def raster(
    ds: xr.Dataset,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    rows: str | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **selection: Any,
) -> Axes:
    """Draw a term's statistic, in colour where it is significant and in grey elsewhere.

    Channels run from front to back within the left, the midline and the right. Features that could not be
    estimated are white. With one feature dimension the statistic is a curve, or bars.

    Parameters
    ----------
    ds : Dataset
        A result, or a fit, whose p-values are uncorrected.
    term : str, optional
        By default the first term.
    alpha : float
        The significance level.
    rows : str, optional
        The dimension on the vertical axis; by default the channels.
    colorbar : bool
        Whether to add a colour bar.
    ax : Axes, optional
        Where to draw; by default a new figure.
    **selection
        Where to cut the dimensions that are not shown, as in `overview`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6).lmm.fit("~ condition + (1|subject)")
    >>> xlmm.plot.raster(fit).get_xlabel()
    'Time (s)'
    """
    scene = stage(ds, term, alpha, selection)
    choices = {dim.name: dim for dim in scene.rows}
    if rows is not None and rows not in choices:
        raise ValueError(f"rows is {rows!r}; the choices are {', '.join(choices) or 'none'}.")
    if not choices:
        return draw_curve(scene, style.axes(ax))
    dim = choices[rows] if rows else scene.rows[0]
    ax = style.axes(ax, height=raster_height(dim))
    draw_raster(scene, ax, dim)
    if colorbar:
        scale = style.colour_scale(scene.maps.stat, scene.maps.signed)
        style.add_colorbar(ax, scale, stat_label(scene, dim, scene.across), pad=0.06)
    return ax


def raster_height(dim: Dimension) -> float:
    """Inches in which every channel's name fits, up to a page."""
    if dim.xyz is not None and len(dim.labels) > 100:
        return 5.0
    return 3.2 if dim.numbers is not None else float(np.clip(1.1 + 0.09 * len(dim.labels), 3.2, 7.6))


def stat_label(scene: Scene, *shown: Dimension | None) -> str:
    return ("Mean " if scene.is_mean(*shown) else "") + scene.maps.name


def title(scene: Scene, *shown: Dimension | None) -> str:
    place = scene.place(*shown)
    return style.literal(f"{scene.maps.term} at {place}" if place else scene.maps.term)


def draw_raster(scene: Scene, ax: Axes, rows: Dimension) -> Axes:
    across = scene.across
    assert across is not None
    stat, marked = (grid(scene, values, rows) for values in (scene.maps.stat, scene.significant))
    scale = style.colour_scale(scene.maps.stat, scene.maps.signed)
    x, y = frame_image(ax, across, rows)
    if rows.xyz is not None:
        stat, marked, y = thinned(stat, marked, y)
    grey = np.ma.masked_where(marked >= 0.5, np.abs(stat))
    ax.pcolormesh(x, y, grey, cmap=style.GREYS, vmin=0, vmax=scale.get_clim()[1], rasterized=True)
    colour = np.ma.masked_where(marked < 0.5, stat)
    ax.pcolormesh(x, y, colour, rasterized=True, **style.colouring(scale))
    _outline(ax, x, y, marked >= 0.5)
    ax.set_title(title(scene, rows, across))
    return ax


def _outline(ax: Axes, x: np.ndarray, y: np.ndarray, marked: np.ndarray) -> None:
    """Edge the significant cells, so that pale ones stand out too, and in greyscale print."""
    rows, columns = np.nonzero(marked[:, 1:] != marked[:, :-1])
    upright = [x[columns + 1], x[columns + 1]], [y[rows], y[rows + 1]]
    rows, columns = np.nonzero(marked[1:] != marked[:-1])
    level = [x[columns], x[columns + 1]], [y[rows + 1], y[rows + 1]]
    ends = np.pad(np.concatenate([upright, level], axis=2), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    ax.plot(ends[0].T.ravel(), ends[1].T.ravel(), color="0.25", linewidth=0.25, snap=True)


def grid(scene: Scene, values: np.ndarray, rows: Dimension) -> np.ndarray:
    """A map as (rows, columns) in drawing order."""
    assert scene.across is not None
    return scene.average(values, [rows.name, scene.across.name])[np.ix_(rows.order, scene.across.order)]


def frame_image(ax: Axes, across: Dimension, rows: Dimension) -> tuple[np.ndarray, np.ndarray]:
    """Set up both axes of an image and return the edges of its cells."""
    x, y = (style.cell_edges(style.set_axis(ax, which, dim)) for which, dim in (("x", across), ("y", rows)))
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1] if rows.numbers is not None else [-1, 0]])
    if across.name == "time" and x[1] < 0 < x[-1]:
        ax.axvline(0, color="0.2", linewidth=0.6, linestyle=":")
    if rows.groups is not None and len(rows.labels) > 8:
        groups = rows.groups[rows.order]
        cuts = [0, *(np.flatnonzero(groups[1:] != groups[:-1]) + 1), len(groups)]
        for start, end in zip(cuts, cuts[1:]):
            if start:
                ax.axhline(start - 0.5, color="0.2", linewidth=0.5)
            if end - start > 0.08 * len(groups):
                where = {"xycoords": ax.get_yaxis_transform(), "xytext": (2, 0), "textcoords": "offset points"}
                look = {"rotation": 270, "va": "center", "fontsize": style.FONT_SIZE - 1, **where}
                ax.annotate(style.literal(groups[start]), (1, (start + end - 1) / 2), **look)  # type: ignore[arg-type]
    return x, y


def draw_curve(scene: Scene, ax: Axes) -> Axes:
    """The statistic along the only dimension, or a single bar where there is none."""
    dim = scene.across
    keep, order = ([dim.name], dim.order) if dim else ([], np.array([0]))
    stat, marked = (np.atleast_1d(scene.average(v, keep))[order] for v in (scene.maps.stat, scene.significant))
    x = style.set_axis(ax, "x", dim) if dim else np.zeros(1)
    edges = style.cell_edges(x)
    colours = np.where(marked < 0.5, "0.8", np.where(stat > 0, "#D6604D", "#4393C3"))
    if dim is None or dim.numbers is None:
        ax.bar(x, stat, color=colours)
        if dim is None:
            ax.set_xticks([])
    else:
        for colour in np.unique(colours):
            heights = np.where(colours == colour, np.nan_to_num(stat), 0)
            ax.stairs(heights, edges, fill=True, color=colour, linewidth=0)
        ax.stairs(stat, edges, baseline=None, color="0.1", linewidth=0.8)
    ax.axhline(0, color="0.2", linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlim=edges[[0, -1]], ylabel=style.literal(stat_label(scene, dim)), title=title(scene, dim))
    if dim is None:
        ax.set(xlim=(-1, 1), title=f"{ax.get_title()}, p = {scene.average(scene.maps.p, []).item():.2g}")
    return ax
