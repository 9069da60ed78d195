"""Sources as projections of their positions, which needs no 3-D library."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from scipy import sparse
from scipy.spatial import KDTree

from xlmm._adjacency.sources import projections, unit_scaled
from xlmm.plot import _style as style

_MOST_ROWS = 150


def draw_sources(ax: Axes, xyz: np.ndarray, values: np.ndarray, marked: np.ndarray, scale: ScalarMappable) -> Axes:
    """Four views of a glass brain: the strongest significant source along each line of sight, and others in grey."""
    known = np.isfinite(xyz).all(axis=1)
    xyz, values, marked = xyz[known], values[known], marked[known] & np.isfinite(values[known])
    strength = np.nan_to_num(np.abs(values))
    colours = np.where(marked[:, None], scale.to_rgba(values), style.GREYS(strength / scale.get_clim()[1]))
    order = np.lexsort([strength, marked])
    views = projections(xyz)
    xy = np.concatenate([own[order] for own in views.values()])
    drawn = np.isfinite(xy[:, 0])
    colours, marked = np.tile(colours[order], (len(views), 1))[drawn], np.tile(marked[order], len(views))[drawn]
    xy, size = xy[drawn], _spacing(xyz)
    # Edges drawn first, and wider, outline the brain and the significant regions as wholes.
    for shown, edge in ((np.ones(len(xy), bool), "0.6"), (marked, "0.1")):
        _discs(ax, xy[shown], size + 0.022, edge)
        _discs(ax, xy[shown], size, colours[shown])
    return _framed(ax, views, size)


def draw_links(ax: Axes, xyz: np.ndarray, graph: sparse.csr_array) -> Axes:
    """The neighbours in the same four views."""
    views, links = projections(xyz), np.column_stack(sparse.triu(graph).nonzero())
    lines = np.concatenate([own[links] for own in views.values()])
    path = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    width = float(np.clip(12 / np.sqrt(len(xyz)), 0.1, 0.6))
    ax.plot(path[:, 0], path[:, 1], color=style.line_style(0)["color"], linewidth=width, rasterized=True)
    ax.set_title(f"Neighbours: {len(links)} links")
    return _framed(ax, views, 0.03)


def _framed(ax: Axes, views: dict[str, np.ndarray], size: float) -> Axes:
    """Name the views, with room for discs of this size."""
    look: dict[str, Any] = {"ha": "center", "va": "top", "size": style.FONT_SIZE - 2, "color": "0.25"}
    for name, own in views.items():
        if np.isfinite(own).any():
            low, high = np.nanmin(own, axis=0), np.nanmax(own, axis=0)
            ax.text((low[0] + high[0]) / 2, low[1] - size / 2 - 0.03, name, **look)
    xy = np.concatenate(list(views.values()))
    low, high = np.nanmin(xy, axis=0) - size, np.nanmax(xy, axis=0) + size
    ax.set(xlim=(low[0], high[0]), ylim=(low[1] - 0.1, high[1]), aspect="equal")
    ax.set_axis_off()
    return ax


def _discs(ax: Axes, xy: np.ndarray, diameter: float, colours: Any) -> None:
    """Sized in the data's units, so that they tile the brain in a panel of any size."""
    where: dict[str, Any] = {"units": "xy", "offsets": xy, "offset_transform": ax.transData}
    discs = EllipseCollection(diameter, diameter, 0, facecolors=colours, linewidths=0, rasterized=True, **where)
    ax.add_collection(discs, autolim=False)


def _spacing(xyz: np.ndarray) -> float:
    points = unit_scaled(xyz)
    nearest = np.median(KDTree(points).query(points, [2])[0]) if len(points) > 1 else np.inf
    return float(np.clip(1.7 * nearest, 0.025, 0.11))


def thinned(stat: np.ndarray, marked: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A raster of more rows than pixels, with the strongest of each band, so that no small region is lost."""
    step = -(-len(stat) // _MOST_ROWS)
    starts = np.arange(0, len(stat), step)
    rank = np.nan_to_num(np.abs(stat), nan=-1)
    rank = np.pad(rank + (marked >= 0.5) * (rank.max() + 2), ((0, -len(stat) % step), (0, 0)), constant_values=-2)
    best = starts[:, None] + rank.reshape(len(starts), step, -1).argmax(axis=1)
    return np.take_along_axis(stat, best, 0), np.take_along_axis(marked, best, 0), edges[[*starts, len(stat)]]
