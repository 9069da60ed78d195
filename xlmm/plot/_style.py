"""Colours, axes and figures that all panels share."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from string import ascii_lowercase
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from xlmm.plot._scene import Dimension, Scene

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
DIVERGING = mpl.colormaps["RdBu_r"]
_POSITIVE = ListedColormap(DIVERGING(np.linspace(0.5, 1, 128)))
GREYS = ListedColormap([(shade,) * 3 for shade in np.linspace(0.93, 0.6, 64)])
FONT_SIZE = 8
PAGE_WIDTH = 7.1  # inches: two journal columns
RC: Any = {
    "font.size": FONT_SIZE,
    "axes.titlesize": FONT_SIZE + 1,
    "axes.labelsize": FONT_SIZE,
    "xtick.labelsize": FONT_SIZE,
    "ytick.labelsize": FONT_SIZE,
    "legend.fontsize": FONT_SIZE,
    "axes.grid": False,
}


@contextmanager
def page_look() -> Iterator[None]:
    """Apply `RC`, and restore only that.

    A notebook's first figure starts its backend. `rc_context` would undo that too, and later figures would not show.
    """
    before = {name: mpl.rcParams[name] for name in RC}
    mpl.rcParams.update(RC)
    try:
        yield
    finally:
        mpl.rcParams.update(before)


class _Page(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict:
        """A notebook shows a cell's value and then every open figure. Close this one so it shows once."""
        if "inline" in mpl.get_backend():
            import matplotlib.pyplot as plt

            plt.close(self)
        return {}


def new_figure(width: float, height: float, managed: bool = True) -> Figure:
    """A figure for the user's screen, or one that pyplot never hears of."""
    if not managed:
        return Figure((width, height), layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_Page)


def axes(ax: Axes | None, width: float = 5.0, height: float = 3.2) -> Axes:
    return new_figure(width, height).add_subplot() if ax is None else ax


def literal(text: object) -> str:
    """Keep a user's dollar signs from being read as mathematics."""
    return str(text).replace("$", r"\$")


def short(text: str, most: int = 16) -> str:
    """A label that leaves room for the data. Its middle goes, since file names differ at either end."""
    return literal(text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}")


def with_units(name: str, units: str) -> str:
    return literal(f"{name} ({units})" if units else name)


def line_style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index // len(_COLOURS) % 4]}


def colour_scale(values: np.ndarray, signed: bool = True) -> ScalarMappable:
    """White is zero; a statistic without a sign uses only the red half."""
    limit = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    return ScalarMappable(Normalize(-limit if signed else 0, limit), DIVERGING if signed else _POSITIVE)


def colouring(scale: ScalarMappable) -> dict[str, Any]:
    """The arguments that draw an image on this scale."""
    return {"cmap": scale.cmap, "norm": scale.norm}


def add_colorbar(ax: Axes, scale: ScalarMappable, label: str, **options: Any) -> None:
    ax.figure.colorbar(scale, ax=ax, label=literal(label), **{"fraction": 0.05, "pad": 0.03, **options})


def criterion(scene: Scene) -> str:
    return f"p ≤ {scene.alpha:g}, {scene.maps.correction}"


class _FittingLabels(ticker.Locator):
    """Every label if there is room when the figure is drawn, and otherwise every second, third and so on."""

    def __init__(self, count: int, points_each: float) -> None:
        self._count, self._points_each = count, points_each

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        box = axis.axes.bbox
        room = (box.width if axis.axis_name == "x" else box.height) * 72 / axis.axes.figure.dpi
        shown = min(self._count, abs(np.diff(axis.get_view_interval())[0]))
        return list(range(0, self._count, max(1, int(np.ceil(shown * self._points_each / max(room, 1))))))


def set_axis(ax: Axes, which: str, dim: Dimension) -> np.ndarray:
    """Label an axis with a dimension, and return where its labels lie, in drawing order."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_label_text(literal(dim.title))
    if dim.numbers is not None:
        numbers = dim.numbers[dim.order]
        if is_logarithmic(numbers) and axis.get_scale() != "log":
            ax.set(**{f"{which}scale": "log"})
            wide = numbers[-1] > 300 * numbers[0]
            axis.set_major_locator(ticker.LogLocator(subs=(1,) if wide else (1, 2, 3, 5)))
            axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
            axis.set_minor_locator(ticker.NullLocator())
        return numbers
    name_ticks(ax, which, [literal(dim.text(i)) for i in dim.order])
    return np.arange(len(dim.order), dtype=float)


def name_ticks(ax: Axes, which: str, names: list[str], room: int = 30) -> None:
    """Put these names at 0, 1, 2 and so on, as far as they fit. Past `room` letters in all they stand upright."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    size = 6 if len(names) > 24 else FONT_SIZE
    upright = which == "x" and sum(max(map(len, name.split("\n"))) + 2 for name in names) > room
    axis.set_major_locator(_FittingLabels(len(names), 1.05 * size))
    axis.set_major_formatter(lambda at, _: names[round(at)] if 0 <= round(at) < len(names) else "")
    look: dict[str, Any] = {"labelsize": size, "length": 2, "pad": 1.5, "rotation": 90 if upright else 0}
    if not look.items() <= axis.get_tick_params().items():  # restyling every tick would slow the explorer
        axis.set_tick_params(**look)


def is_logarithmic(numbers: np.ndarray) -> bool:
    if len(numbers) < 4 or numbers[0] <= 0 or numbers[-1] < 3 * numbers[0]:
        return False
    steps = np.diff(np.log(numbers))
    return bool(np.ptp(steps) < 0.25 * steps.mean())


def cell_edges(centres: np.ndarray) -> np.ndarray:
    if is_logarithmic(centres):
        return np.exp(_midpoints(np.log(centres)))
    return _midpoints(centres) if len(centres) > 1 else centres[0] + np.array([-0.5, 0.5])


def _midpoints(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def legend(ax: Axes, handles: list, labels: list[str], title: str | None = None) -> None:
    """Put the legend in room made for it above the data, so that it hides nothing."""
    size = FONT_SIZE - 1
    width, height = np.asarray(ax.bbox.size) * 72 / ax.figure.dpi
    columns = int(np.clip(width // (size * (0.56 * max(map(len, labels)) + 3.2)), 1, len(labels)))
    room = width / (0.56 * size) - 4  # letters
    labels = [",\n".join(text.rsplit(", ", 1)) if len(text) > room else text for text in labels]
    lines = -(-len(labels) // columns) + sum(text.count("\n") for text in labels) + bool(title)
    needed = size * (1.35 * lines + 1)
    options: dict[str, Any] = {"handlelength": 1.4, "columnspacing": 1, "labelspacing": 0.3, "borderpad": 0.1}
    box = ax.legend(
        handles, map(literal, labels), loc="upper left", ncols=columns, fontsize=size, frameon=False, **options
    )
    if title:
        box.set_title(literal(title), FontProperties(size=size))
        box.set_alignment("left")
    box.set_in_layout(False)
    low, high = ax.get_ylim()
    ax.set_ylim(low, low + (high - low) / (1 - min(needed / height, 0.6)))


def finish(figure: Figure, panels: list[Axes], caption: str) -> None:
    """Letter the panels, fix their type size, and write the caption."""
    for letter, ax in zip(ascii_lowercase, panels):
        ax.annotate(letter, (0, 1), (-22, 7), "axes fraction", "offset points", weight="bold", size=10)
        ax.title.set_text(textwrap.fill(ax.get_title(), max(20, int(ax.bbox.width * 72 / figure.dpi / 4.7))))
    for ax in figure.axes:
        for axis in ax.xaxis, ax.yaxis:
            if "labelsize" not in axis.get_tick_params():
                axis.set_tick_params(labelsize=FONT_SIZE)
    if caption:
        text = textwrap.fill(literal(caption), 128)
        figure.supxlabel(text, x=0.01, ha="left", size=FONT_SIZE - 1, color="0.25")
