"""A look at the trials before any model."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xlmm._arguments import as_list
from xlmm._design.subjects import subject_candidates
from xlmm._design.table import is_missing, require_columns, trial_table
from xlmm._parallel.load import loaded
from xlmm._parallel.tiles import check_data
from xlmm._report.labels import along, label, printed_units
from xlmm.plot import _style as style
from xlmm.plot._scene import Dimension, dimension, horizontal

_MOST_LEVELS, _MOST_CELLS = 6, 12  # of the factors that are crossed by default
_GAP = "(none)"


def glance(
    data: xr.DataArray, by: str | Sequence[str] | None = None, *, subject: str | None = None, dim: str = "trial"
) -> Figure:
    """Draw the trials per subject and cell, the share of missing values per subject and channel, and the grand average.

    The average pools all conditions, so that looking at it cannot bias the choice of a window or of channels.

    Parameters
    ----------
    data : DataArray
        Single trials. A dask array is read once.
    by : str or list of str, optional
        The factors that make the cells. By default those with 2 to 6 levels that vary within subjects, up to 12 cells.
    subject : str, optional
        The coordinate that holds the subjects; by default it is known by its name.
    dim : str
        The dimension that runs over trials.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import xlmm
    >>> xlmm.datasets.photometry().lmm.glance().axes[0].get_title()
    '690 trials by cue'
    """
    check_data(data, dim)
    table = trial_table(data, dim)
    subject = subject or next(iter(subject_candidates([], table.columns)), None)
    require_columns(table, [subject] if subject else [], "subject=")
    subjects = _levels(table[subject]) if subject else pd.Categorical(["all"] * len(table))
    factors = _usual_factors(table, subjects) if by is None else as_list(by)
    require_columns(table, factors, "by=")
    counts = _counts(table, subjects, factors)
    dims = {str(name): dimension(data, str(name)) for name in data.dims if name != dim}
    across = horizontal(dims.values())
    channels = min((d for d in dims.values() if d is not across or d.numbers is None), key=_rank, default=None)
    means, missing = _pooled(data, dim, subjects, across, channels)
    gaps = bool((missing > 0).any())
    with style.page_look():
        height = float(np.clip(1.2 + 0.14 * len(counts), 2.2, 6.5))
        figure = style.new_figure(style.PAGE_WIDTH, height + 2.6)
        mosaic = [["counts", "missing" if gaps else "counts"], ["average", "average"]]
        axes = figure.subplot_mosaic(mosaic, height_ratios=[height, 2.2])  # type: ignore[arg-type]
        title = f"{len(table):,} trials" + f" by {' and '.join(factors)}" * bool(factors)
        _draw_counts(axes["counts"], counts, subject or "", title)
        if gaps:
            _draw_missing(axes["missing"], missing, counts.index, channels)
        note = _draw_average(axes["average"], data, means, across, channels, subject)
        style.finish(figure, list(axes.values()), note + " No value is missing." * (not gaps))
    return figure


def _rank(dim: Dimension) -> tuple[bool, bool, bool]:
    return dim.xy is None, dim.name != "channel", dim.numbers is not None


def _levels(column: pd.Series) -> pd.Categorical:
    """A column as labels in their own order, with a last level for trials that have none."""
    gaps = is_missing(column)
    levels = pd.Categorical(column[~gaps]).remove_unused_categories().categories
    names = list(dict.fromkeys([*map(label, levels), *[_GAP] * bool(gaps.any())]))
    return pd.Categorical([_GAP if gap else label(value) for value, gap in zip(column, gaps)], names)


def _usual_factors(table: pd.DataFrame, subjects: pd.Categorical) -> list[str]:
    factors: list[str] = []
    cells = 1
    for name in sorted(table.columns, key=lambda name: table[name].dtype.kind in "iuf"):
        count = table[name][~is_missing(table[name])].nunique()
        within = table[name].groupby(subjects.codes).nunique().max() > 1
        if within and 2 <= count <= _MOST_LEVELS and cells * count <= _MOST_CELLS:
            factors, cells = [*factors, name], cells * count
    return factors


def _counts(table: pd.DataFrame, subjects: pd.Categorical, factors: list[str]) -> pd.DataFrame:
    """Subjects by cells, the empty ones included."""
    levels = [subjects, *(_levels(table[name]) for name in factors)]
    shape = [len(own.categories) for own in levels]
    if np.prod(shape[1:], dtype=float) > 1000:
        raise ValueError(
            f"by={factors} makes {np.prod(shape[1:], dtype=float):,.0f} cells. Name factors of few levels."
        )
    counts = np.bincount(np.ravel_multi_index([own.codes for own in levels], shape), minlength=int(np.prod(shape)))
    cells = ["\n".join(map(style.short, cell)) or "all" for cell in product(*(own.categories for own in levels[1:]))]
    return pd.DataFrame(counts.reshape(shape[0], -1), subjects.categories, cells)


def _pooled(
    data: xr.DataArray, dim: str, subjects: pd.Categorical, across: Dimension | None, channels: Dimension | None
) -> tuple[np.ndarray, np.ndarray]:
    """Means over (subject, channel, across), and shares of missing values over (subject, channel)."""
    kept = [own.name for own in (channels if channels is not across else None, across) if own is not None]
    pooled = [name for name in data.dims if name not in kept]
    parts: dict[str, Any] = {}
    for code in range(len(subjects.categories)):
        own = data.variable.isel({dim: np.flatnonzero(subjects.codes == code)})
        parts |= {f"sum {code}": own.sum(pooled, dtype=float), f"count {code}": own.count(pooled)}
    done = loaded(xr.Dataset(parts).transpose(*kept), "Averaging")[0]
    shape = (len(subjects.categories), -1, len(across.labels) if across else 1)
    sums, counts = (np.reshape([done[name] for name in parts if name[0] == kind], shape) for kind in "sc")
    possible = np.bincount(subjects.codes)[:, None, None] * (data.size // data.sizes[dim] // counts[0].size)
    missing = 1 - counts / possible
    with np.errstate(invalid="ignore"):
        return sums / counts, missing[:, 0] if channels is across else missing.mean(axis=2)


def _draw_counts(ax: Axes, counts: pd.DataFrame, subject: str, title: str) -> None:
    values = counts.to_numpy()
    colours = mpl.colormaps["Blues"].with_extremes(under="#F0A070")
    scale: dict[str, Any] = {"cmap": colours, "vmin": 0.5, "vmax": 1.8 * values.max()}
    ax.imshow(values, aspect="auto", interpolation="nearest", **scale)
    if len(values) <= 64 and values.shape[1] <= _MOST_CELLS:
        size = style.FONT_SIZE - 1 - 1.5 * (len(values) > 40)
        for (row, column), count in np.ndenumerate(values):
            ax.text(column, row, str(count), ha="center", va="center", size=size)
    else:
        style.add_colorbar(ax, ax.images[0], "Trials")
    style.name_ticks(ax, "x", list(counts.columns), 45)
    style.name_ticks(ax, "y", [style.short(name) for name in counts.index])
    empty = f" ({n:,} empty, in orange)" if (n := int((values == 0).sum())) else ""
    ax.set(ylabel=style.literal(subject), title=style.literal(title + empty))


def _draw_missing(ax: Axes, missing: np.ndarray, subjects: pd.Index, channels: Dimension | None) -> None:
    """Only the channels that lack something, so that their names can be read."""
    shown = [0] if channels is None else [i for i in channels.order if missing[:, i].any()]
    colours = mpl.colormaps["Oranges"].with_extremes(bad="white")
    shares = np.ma.masked_equal(100 * missing[:, shown], 0)
    image = ax.imshow(
        shares, colours, aspect="auto", interpolation="nearest", vmin=-0.2 * shares.max(), vmax=shares.max()
    )
    ax.figure.colorbar(image, ax=ax, label="Missing (%)", fraction=0.05, pad=0.03).ax.set_ylim(0, shares.max())
    style.name_ticks(ax, "x", ["all"] if channels is None else [style.short(channels.text(i)) for i in shown])
    style.name_ticks(ax, "y", [style.short(name) for name in subjects])
    where = "" if channels is None else f" at {len(shown)} of {len(channels.labels)} {channels.name} values"
    ax.set_title(style.literal(f"Missing values{where}".replace("channel values", "channels")))


def _draw_average(
    ax: Axes,
    data: xr.DataArray,
    means: np.ndarray,
    across: Dimension | None,
    channels: Dimension | None,
    subject: str | None,
) -> str:
    """Draw the mean of the subjects' means, and return its caption."""
    note = "The grand average pools all conditions" + f" and gives each {subject} the same weight" * bool(subject) + "."
    units = printed_units(data.attrs.get("units", ""))
    if channels is not None and (kinds := along(data, "ch_unit", channels.name)) is not None:
        units, other = printed_units(kinds[0]), kinds != kinds[0]
        means = np.where(other if channels is across else other[:, None], np.nan, means)
        note += f" Only the channels in {units} are drawn." * bool(other.any())
    x, order = (style.set_axis(ax, "x", across), across.order) if across else (np.zeros(1), [0])
    means = np.ma.masked_invalid(means[..., order])
    look: dict[str, Any] = {} if across and across.numbers is not None else {"marker": ".", "linestyle": "none"}
    if means.shape[1] > 1 and channels is not None:
        ax.plot(x, means.mean(axis=0).T, color=style.line_style(0)["color"], linewidth=0.6, alpha=0.7, **look)
        note += f" Each line is one {channels.name}."
    else:
        ax.plot(x, means[:, 0].T, color="0.75", linewidth=0.6, **look)
        ax.plot(x, means[:, 0].mean(axis=0), color=style.line_style(0)["color"], linewidth=1.6, **look)
        note += f" Each {subject} is in grey." * bool(subject)
    if across is None:
        ax.set_xticks([])
    elif across.name == "time" and x[0] < 0 < x[-1]:
        ax.axvline(0, color="0.4", linewidth=0.6, linestyle=":")
    ax.set(xlim=style.cell_edges(x)[[0, -1]], ylabel=style.with_units("Mean", units), title="Grand average")
    ax.spines[["top", "right"]].set_visible(False)
    return note
