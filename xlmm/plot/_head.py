"""Drawings on the head: the scalp map and the neighbour graph."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle, Polygon
from scipy.interpolate import RBFInterpolator
from scipy.spatial import ConvexHull

from xlmm._adjacency.forms import listing
from xlmm._adjacency.graphs import graph_of
from xlmm._correction.regions import hypothesis
from xlmm._report.terms import is_slope
from xlmm.plot import _style as style
from xlmm.plot._raster import stat_label
from xlmm.plot._scene import Dimension, Scene, along, dimension, stage
from xlmm.plot._sources import draw_links, draw_sources

_NO_POSITIONS = "A head needs sensor positions: give the channels x, y and z coordinates, or 10-05 names."
_FEWEST_TO_INTERPOLATE = 8


def scalp_map(
    ds: xr.Dataset,
    term: str | None = None,
    *,
    coef: str | None = None,
    alpha: float = 0.05,
    colorbar: bool = True,
    ax: Axes | None = None,
    **selection: Any,
) -> Axes:
    """Draw the mean statistic of a time window on the head, seen from above with the nose up.

    Large white dots are sensors that are significant in at least half of the window. Fewer than eight
    sensors are drawn as coloured discs, with a thick ring if significant, and nothing is interpolated.
    Sources are drawn as four projections, in colour where they are significant.

    Parameters
    ----------
    ds : Dataset
        A result or a fit.
    term : str, optional
        By default the first term.
    coef : str, optional
        Draw this coefficient, in the signal's units, in place of the statistic.
    alpha : float
        The significance level.
    colorbar : bool
        Whether to add a colour bar.
    ax : Axes, optional
        Where to draw; by default a new figure.
    **selection
        The window, such as ``time=(0.3, 0.5)``, as in `overview`. With several types of sensor,
        ``channel=`` picks the type that is drawn.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6).lmm.fit("~ condition + (1|subject)")
    >>> xlmm.plot.scalp_map(fit, time=(0.3, 0.5)).get_title()
    '0.3 to 0.5 s'
    """
    scene = stage(ds, term, alpha, selection).with_window()
    if scene.sensors is None:
        raise ValueError(_NO_POSITIONS)
    values, label = scene.maps.stat, stat_label(scene, scene.sensors)
    scale = style.colour_scale(values, scene.maps.signed)
    if coef is not None:
        if coef not in scene.ds["coef"].values:
            raise ValueError(f"coef is {coef!r}; the coefficients are {listing(scene.ds['coef'].values)}.")
        values = scene.ds["beta"].sel(coef=coef).transpose(*scene.dims).values
        scale = style.colour_scale(scene.average(values, [scene.sensors.name])[_drawn(scene)])
        units = scene.units(scene.across, per_unit=is_slope(scene.ds, hypothesis(scene.ds, coef)))
        label = f"{coef} ({units})" if units else coef
    ax = draw_scalp(scene, style.axes(ax, 3.6, 3.2), values, scale)
    if colorbar:
        style.add_colorbar(ax, scale, label, shrink=0.7)
    return ax


def neighbour_graph(
    data: xr.DataArray | xr.Dataset,
    dim: str = "channel",
    adjacency: Any = None,
    *,
    names: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw which sensors are neighbours. Those without a position are listed below the head.

    Parameters
    ----------
    data : DataArray or Dataset
        Data, a fit or a result; a result shows the graph that its correction used.
    dim, adjacency
        As in `xlmm.neighbours`.
    names : bool, optional
        Whether to write the sensors' names; by default up to 70 sensors.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> xlmm.plot.neighbour_graph(xlmm.datasets.crossed_erp(n_subjects=2)).get_title()
    'Neighbours: ... links'
    """
    graph = graph_of(data, dim, adjacency)
    sensors = dimension(data, dim)
    if sensors.xy is None:
        raise ValueError(_NO_POSITIONS)
    ax = style.axes(ax, 4.5, 4.5)
    if sensors.xyz is not None:
        return draw_links(ax, sensors.xyz, graph)
    matrix = graph.toarray()
    xy, placed = sensors.xy, ~np.isnan(sensors.xy[:, 0])
    links = np.argwhere(np.triu(matrix) & placed & placed[:, None])
    _draw_head(ax, colour="0.7")
    ax.add_collection(LineCollection(list(xy[links]), color=style.line_style(0)["color"], linewidth=0.6))
    colours = np.where(matrix.any(axis=1), "0.1", style.line_style(1)["color"])
    if len(xy) <= 70 if names is None else names:
        size = 6 if len(xy) <= 40 else 4.5
        box = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0}
        for i in np.flatnonzero(placed).tolist():
            name = style.literal(sensors.text(i))
            ax.text(xy[i, 0], xy[i, 1], name, color=colours[i], size=size, ha="center", va="center", bbox=box)
    else:
        ax.scatter(xy[placed, 0], xy[placed, 1], s=6, c=colours[placed], zorder=3)
    ax.set_title(f"Neighbours: {matrix.sum() // 2} links")
    if not placed.all():
        note = style.literal(f"No position: {listing(map(sensors.text, np.flatnonzero(~placed).tolist()), 6)}")
        ax.text(0.5, 0, note, transform=ax.transAxes, ha="center", va="top", size=style.FONT_SIZE - 1)
    return ax


def _drawn(scene: Scene) -> np.ndarray:
    """The sensors that have a position and are of the type in focus."""
    sensors = scene.sensors
    assert sensors is not None and sensors.xy is not None
    drawn = ~np.isnan(sensors.xy[:, 0])
    if (types := along(scene.ds, "ch_type", sensors.name)) is not None:
        same = drawn & (types == types[scene.focus[sensors.name][0]])
        return same if same.any() else drawn & (types == types[drawn][0])
    return drawn


def draw_scalp(scene: Scene, ax: Axes, values: np.ndarray, scale: ScalarMappable) -> Axes:
    sensors: Dimension | None = scene.sensors
    assert sensors is not None and sensors.xy is not None
    drawn = _drawn(scene)
    xy, values = sensors.xy[drawn], scene.average(values, [sensors.name])[drawn]
    marked = scene.average(scene.significant, [sensors.name])[drawn] >= 0.5
    ax.set_title(style.literal(scene.place(sensors) or scene.maps.term))
    if sensors.xyz is not None:
        return draw_sources(ax, sensors.xyz[drawn], values, marked, scale)
    _draw_head(ax)
    known = np.isfinite(values)
    sites, site = np.unique(xy[known].round(3), axis=0, return_inverse=True)
    if len(sites) >= _FEWEST_TO_INTERPOLATE and np.linalg.svd(sites - sites.mean(axis=0))[1][1] > 0.15:
        _draw_field(ax, sites, np.bincount(site.ravel(), values[known]) / np.bincount(site.ravel()), scale)
        size = float(np.clip(700 / len(sites), 4, 16))
        ax.scatter(xy[~marked, 0], xy[~marked, 1], s=size / 7, color="0.15", linewidths=0, zorder=4)
        ax.scatter(xy[marked, 0], xy[marked, 1], s=size, color="white", edgecolors="black", linewidths=0.6, zorder=4)
    else:
        rings: dict[str, Any] = {"edgecolors": "black", "linewidths": np.where(marked, 2, 0.4), "zorder": 4}
        ax.scatter(xy[:, 0], xy[:, 1], s=110, color=scale.to_rgba(values), **rings)
    return ax


def _draw_field(ax: Axes, sites: np.ndarray, values: np.ndarray, scale: ScalarMappable) -> None:
    """A thin-plate spline. It fills the head under a whole cap, and otherwise ends just beyond the sensors."""
    turn = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    outline = np.column_stack([np.cos(turn), np.sin(turn)])
    if ConvexHull(sites).equations[:, 2].max() > -0.5:  # the sensors' boundary passes close to the vertex
        around = (sites[:, None] + 0.1 * outline[::4]).reshape(-1, 2)
        around /= np.maximum(np.linalg.norm(around, axis=1, keepdims=True), 1)
        outline = around[ConvexHull(around).vertices]
    steps = np.linspace(-1, 1, 56)
    field = RBFInterpolator(sites, values)(np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2))
    field, edge = field.clip(values.min(), values.max()).reshape(len(steps), -1), 1 + (steps[1] - steps[0]) / 2
    extent = (-edge, edge, -edge, edge)
    image = ax.imshow(field, origin="lower", extent=extent, interpolation="bilinear", **style.colouring(scale))
    image.set_clip_path(Polygon(outline, transform=ax.transData))


def _draw_head(ax: Axes, colour: str = "0.1") -> None:
    look: dict[str, Any] = {"color": colour, "linewidth": 0.9, "zorder": 1.5}
    ax.add_patch(Circle((0, 0), 1, fill=False, **look))
    ax.plot([-0.14, 0, 0.14], [0.99, 1.17, 0.99], **look)
    arc = np.linspace(-np.pi / 2, np.pi / 2, 15)
    for side in -1, 1:
        ax.plot(side * (0.985 + 0.1 * np.cos(arc)), 0.17 * np.sin(arc), **look)
    ax.set(xlim=(-1.12, 1.12), ylim=(-1.05, 1.2), aspect="equal")
    ax.set_axis_off()
