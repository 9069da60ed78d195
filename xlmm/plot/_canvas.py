"""One of the explorer's panels as a picture, redrawn only as far as it changes."""

import io
from collections.abc import Callable, Hashable
from typing import Any

import ipywidgets as widgets
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import blended_transform_factory as _blend
from PIL import Image

from xlmm.plot import _style as style

RC: Any = style.RC | {"xtick.direction": "out", "ytick.direction": "out"}  # the data would cover inward ticks
_DPI = 110


class Canvas:
    """The picture is built in layers, each saved with all below it: both axes, a colour bar, the data, the cursor.

    Tick labels take the longest to draw and change the least, so they lie lowest.
    """

    def __init__(self, width: float, height: float, margins: tuple[float, float, float, float]) -> None:
        left, bottom, right, top = margins
        self._figure = Figure((width, height), dpi=_DPI, facecolor="white")
        self._agg = FigureCanvasAgg(self._figure)
        box = (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
        self.ax = self._figure.add_axes(box)
        for axis in self.ax.xaxis, self.ax.yaxis:
            axis.set_animated(True)  # keeps it out of the data's layer
        self.image = widgets.Image(format="png", layout={"max_width": "100%", "object_fit": "contain"})
        self._colorbar: Colorbar | None = None
        self._saved: list[tuple[Hashable, Any]] = []
        self._content: Hashable = None
        self._cursor: Hashable = None

    def set_colorbar(self, scale: ScalarMappable, title: str) -> None:
        """Show this scale beside the next content."""
        if self._colorbar is None:
            box = self.ax.get_position()
            beside = self._figure.add_axes((box.x1 + 0.05, box.y0, 0.025, box.height))
            self._colorbar = self._figure.colorbar(scale, beside)
        elif scale.get_clim() != self._colorbar.mappable.get_clim():
            self._colorbar.update_normal(scale)
        self._colorbar.ax.set_title(title, y=1.0, size=style.FONT_SIZE)

    def show(self, content: Hashable, draw: Callable[[Axes], Any], cursor: tuple) -> None:
        """Draw if `content` is new, and add the cursor: (x, y), with None for no line."""
        if (content, cursor) == (self._content, self._cursor):
            return
        if content != self._content:
            self._replace_data(draw)
        self._paint(self._layers(content))
        self._draw_cursor(*cursor)
        self._content, self._cursor = content, cursor
        picture = io.BytesIO()
        Image.fromarray(np.asarray(self._agg.buffer_rgba())).convert("RGB").save(picture, "png", compress_level=1)
        self.image.value = picture.getvalue()

    def _replace_data(self, draw: Callable[[Axes], Any]) -> None:
        ax, inches = self.ax, self._figure.dpi_scale_trans
        for artist in [*ax.lines, *ax.collections, *ax.images, *ax.patches, *ax.texts]:
            artist.remove()
        ax.relim()
        ax.set_autoscale_on(True)
        draw(ax)
        # Fixed places spare matplotlib from measuring every tick label to find them.
        ax.set_title(ax.get_title(), y=1.0)
        ax.xaxis.set_label_coords(0.5, 0.04, _blend(ax.transAxes, inches))
        ax.xaxis.label.set_verticalalignment("bottom")
        ax.yaxis.set_label_coords(0.16, 0.5, _blend(inches, ax.transAxes))

    def _layers(self, content: Hashable) -> list[tuple[Hashable, Artist]]:
        """From the bottom up, each with what its look depends on. An axis always stands for the same dimension."""
        ax = self.ax
        layers: list[tuple[Hashable, Artist]] = [(None, self._figure.patch)]
        if ax.axison:
            layers += [((ax.get_xlim(), ax.get_xlabel()), ax.xaxis), ((ax.get_ylim(), ax.get_ylabel()), ax.yaxis)]
        if bar := self._colorbar:
            layers.append(((bar.mappable.get_clim(), bar.ax.get_title()), bar.ax))
        return [*layers, (content, ax)]

    def _paint(self, layers: list[tuple[Hashable, Artist]]) -> None:
        kept = 0
        while kept < min(len(layers), len(self._saved)) and layers[kept][0] == self._saved[kept][0]:
            kept += 1
        del self._saved[kept:]
        if kept:
            self._agg.restore_region(self._saved[-1][1])
        for key, artist in layers[kept:]:
            artist.draw(self._agg.get_renderer())
            self._saved.append((key, self._agg.copy_from_bbox(self._figure.bbox)))

    def _draw_cursor(self, x: float | None, y: float | None) -> None:
        ax, lines = self.ax, []
        look: dict[str, Any] = {"color": "#009E73", "linewidth": 1.1}
        if not ax.axison and x is not None and y is not None:
            ring: dict[str, Any] = {"marker": "o", "markersize": 11, "fillstyle": "none", "markeredgewidth": 2}
            lines.append(Line2D([x], [y], transform=ax.transData, **ring, **look))
        else:
            if x is not None:
                lines.append(Line2D([x, x], [0, 1], transform=ax.get_xaxis_transform(), **look))
            if y is not None:
                lines.append(Line2D([0, 1], [y, y], transform=ax.get_yaxis_transform(), **look))
        for line in lines:
            line.draw(self._agg.get_renderer())
