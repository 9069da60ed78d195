"""What the model leaves at one place, by fitted value, subject and trial order."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from xlmm._design.table import group_codes, require_columns, trial_table
from xlmm._estimation import residuals as estimation
from xlmm._model.families import family_of
from xlmm.plot import _style as style
from xlmm.plot._influence import grouping_factors
from xlmm.plot._place import Place, in_focus, local_fit
from xlmm.plot._scene import Scene, stage

_BINS = 12
_DOTS: dict[str, Any] = {"marker": ".", "linestyle": "none", "color": "0.45", "mew": 0, "rasterized": True}


class Left(NamedTuple):
    """The trials that have a residual at a place."""

    table: pd.DataFrame
    pearson: np.ndarray
    fitted: np.ndarray
    units: str
    place: Place


def residuals(
    data: xr.DataArray,
    ds: xr.Dataset,
    term: str | None = None,
    *,
    by: str | None = None,
    order: str | None = None,
    fit: xr.Dataset | None = None,
    caption: bool = True,
    **selection: Any,
) -> Figure:
    """Draw the Pearson residuals at one place by fitted value, subject and trial order, and their normal quantiles.

    Parameters
    ----------
    data : DataArray
        The trials.
    ds : Dataset
        Their result, or their fit.
    term : str, optional
        Whose peak is the default place; by default the first term's.
    by : str, optional
        The coordinate whose levels are compared; by default the subject.
    order : str, optional
        A coordinate that numbers the trials; by default they are counted within each level of `by`, as stored.
    fit : Dataset, optional
        The fit behind a result. Without it the place is fitted again, which binomial `totals` rule out.
    caption : bool
        Whether to explain the marks below the panels.
    **selection
        The place, as in `overview`. Over a window each trial's residuals are averaged.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import xlmm
    >>> dopamine = xlmm.datasets.photometry()
    >>> figure = xlmm.plot.residuals(dopamine, dopamine.lmm.fit("~ cue + (1|subject)"), time=0.4)
    >>> figure.axes[0].get_title()
    'Residuals at 0.4 s'
    """
    scene = stage(ds, term, 0.05, selection)
    place = in_focus(scene)
    return draw_residuals(scene, place, *local_fit(scene, place.thinned(), data, fit), by, order, caption)


def left_over(scene: Scene, place: Place, trials: xr.DataArray, fit: xr.Dataset) -> Left:
    dim = fit.attrs["trial_dim"]
    pearson, response = (estimation.residuals(trials, fit, kind=kind) for kind in ("pearson", "response"))
    pearson, fitted = (pd.DataFrame(v.transpose(dim, ...).values).mean(axis=1) for v in (pearson, trials - response))
    kept, units = pearson.notna().to_numpy(), scene.units() if family_of(fit).linear else ""
    return Left(trial_table(trials, dim)[kept], pearson.to_numpy()[kept], fitted.to_numpy()[kept], units, place)


def draw_residuals(
    scene: Scene,
    place: Place,
    trials: xr.DataArray,
    fit: xr.Dataset,
    by: str | None = None,
    order: str | None = None,
    caption: bool = True,
    managed: bool = True,
) -> Figure:
    left, linear = left_over(scene, place, trials, fit), family_of(fit).linear
    if not len(left.pearson):
        raise ValueError(f"There is no fit{place.words and ' at '}{place.words}, so there are no residuals.")
    by = by or next(iter(grouping_factors(scene.ds, trials)), None)
    columns = [] if by is None else [by] if by in left.table else by.split(":")
    require_columns(left.table, columns, "by=")
    codes, names = group_codes(left.table, columns)
    position, counted = _positions(left.table, order, codes), order or "Trial" + f" within {by}" * bool(by)
    with style.page_look():
        figure = style.new_figure(style.PAGE_WIDTH, 5.2, managed)
        cells = iter(figure.add_gridspec(2, 2))  # type: ignore[call-overload]
        draw_by_fitted(left, figure.add_subplot(next(cells)))
        if by is not None:
            _draw_by_level(figure.add_subplot(next(cells)), left.pearson, codes, names, by)
        _draw_trend(figure.add_subplot(next(cells)), position, left.pearson, counted, "By trial order")
        if linear:  # counts are not meant to be normal
            _draw_quantiles(figure.add_subplot(next(cells)), left.pearson)
        words = "Pearson residuals are divided by the model's standard deviation. Lines join the means of equal bins, "
        words += "with ±1 SD shaded. Boxes hold half of a level's trials, and whiskers 95%."
        style.finish(figure, figure.axes, (words + " Each dot is a mean over the place." * (place.size > 1)) * caption)
    return figure


def _positions(table: pd.DataFrame, order: str | None, codes: np.ndarray) -> np.ndarray:
    if order is None:
        return pd.Series(codes).groupby(codes).cumcount().to_numpy() + 1.0
    require_columns(table, [order], "order=")
    if table[order].dtype.kind not in "iuf":
        raise ValueError(f"order={order!r} holds {table[order].dtype}. Name a coordinate that numbers the trials.")
    return table[order].to_numpy(float, na_value=np.nan)


def draw_by_fitted(left: Left, ax: Axes) -> None:
    title = f"Residuals at {left.place.words}" if left.place.words else "Residuals"
    _draw_trend(ax, left.fitted, left.pearson, f"Fitted value ({left.units})" if left.units else "Fitted value", title)


def _draw_trend(ax: Axes, x: np.ndarray, y: np.ndarray, name: str, title: str) -> None:
    ax.plot(x, y, alpha=float(np.clip(300 / max(len(x), 1), 0.2, 0.7)), markersize=4, **_DOTS)
    points = pd.DataFrame({"x": x, "y": y}).dropna()
    bins = points.groupby(np.ceil(points["x"].rank(pct=True) * min(_BINS, max(1, len(points) // 10))))
    mean, spread, colour = bins.mean(), bins.std()["y"], style.line_style(1)["color"]
    ax.fill_between(mean["x"], mean["y"] - spread, mean["y"] + spread, color=colour, alpha=0.2, linewidth=0, zorder=3)
    ax.plot(mean["x"], mean["y"], color=colour, linewidth=1.2, zorder=3)
    _frame(ax, name, title)


def _draw_by_level(ax: Axes, values: np.ndarray, codes: np.ndarray, names: list[str], by: str) -> None:
    low, first, median, third, high = (
        pd.Series(values).groupby(codes).quantile([0.025, 0.25, 0.5, 0.75, 0.975]).unstack().T.values
    )
    x, colour = np.arange(len(names)), style.line_style(0)["color"]
    ax.vlines(x, low, high, color=colour, linewidth=0.7)
    ax.bar(x, third - first, 0.6, first, color=colour, alpha=0.5)
    ax.hlines(median, x - 0.3, x + 0.3, color="0.1", linewidth=1)
    beyond = (values < low[codes]) | (values > high[codes])
    ax.plot(codes[beyond], values[beyond], markersize=3, **_DOTS)
    style.name_ticks(ax, "x", [style.short(name) for name in names])
    _frame(ax, by, f"By {by}")


def _draw_quantiles(ax: Axes, values: np.ndarray) -> None:
    expected = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    ax.plot(expected, np.sort(values), markersize=4, **_DOTS)
    ends = expected[[0, -1]]
    ax.plot(ends, values.mean() + values.std() * ends, color=style.line_style(1)["color"], linewidth=1)
    _frame(ax, "Normal quantile", "Against a normal distribution")


def _frame(ax: Axes, name: str, title: str) -> None:
    ax.axhline(0, color="0.2", linewidth=0.6)
    ax.set(xlabel=style.literal(name), ylabel="Pearson residual", title=style.literal(title))
    ax.spines[["top", "right"]].set_visible(False)
