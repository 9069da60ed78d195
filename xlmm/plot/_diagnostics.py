"""Figures about the fits and the resampling, rather than about an effect."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xlmm._model.families import family_of
from xlmm.plot import _style as style
from xlmm.plot._head import neighbour_graph
from xlmm.plot._raster import frame_image
from xlmm.plot._scene import Scene, along, stage
from xlmm.plot._weights import draw_weights, has_weights

_STATES = {"regular": "0.92", "singular": "#56B4E9", "not converged": "#D55E00", "not estimable": "0.1"}


def diagnostics(ds: xr.Dataset, term: str | None = None, *, alpha: float = 0.05) -> Figure:
    """Draw every diagnostic that applies.

    They are `variances`, `convergence`, `null_distribution`, `neighbour_graph` and `weights`.

    Parameters
    ----------
    ds : Dataset
        A result or a fit.
    term : str, optional
        Whose null distribution to draw; by default the first term's.
    alpha : float
        The share of its resamples beyond the quantile that is drawn.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6).lmm.fit("~ condition + (1|subject)")
    >>> len(xlmm.plot.diagnostics(fit).axes)
    3
    """
    return draw_diagnostics(stage(ds, term, alpha, {}))


def variances(ds: xr.Dataset, *, ax: Axes | None = None, **selection: Any) -> Axes:
    """Draw the standard deviation of each random effect, and of the residual, over time.

    Parameters
    ----------
    ds : Dataset
        A result or a fit.
    ax : Axes, optional
        Where to draw; by default a new figure.
    **selection
        As in `overview`. The curves are medians over the selection, by default over everything that shares
        the first channel's unit.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6).lmm.fit("~ condition + (1|subject)")
    >>> [text.get_text() for text in xlmm.plot.variances(fit).get_legend().get_texts()]
    ['subject: Intercept', 'residual']
    """
    scene = stage(ds, None, 0.05, selection)
    if not _components(scene):
        raise ValueError("This model has neither random effects nor a residual variance to draw.")
    return _draw_variances(scene, style.axes(ax))


def convergence(ds: xr.Dataset, *, ax: Axes | None = None, **selection: Any) -> Axes:
    """Map the fits that are singular, did not converge or could not be estimated.

    A singular fit has a variance of zero or a correlation of one. That is common, and is a right answer.

    Parameters
    ----------
    ds : Dataset
        A result or a fit.
    ax : Axes, optional
        Where to draw; by default a new figure.
    **selection
        As in `overview`. Along a third dimension a cell shows the worst state within the selection, by
        default within everything. The legend counts single fits.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6).lmm.fit("~ condition + (1|subject)")
    >>> xlmm.plot.convergence(fit).get_title()
    'State of the fits'
    """
    return _draw_convergence(stage(ds, None, 0.05, selection), style.axes(ax))


def null_distribution(
    result: xr.Dataset, term: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None, **selection: Any
) -> Axes:
    """Draw the histogram of each resample's largest value, with its upper quantile and the observed value.

    The quantile is the critical value, unless the correction also runs over terms or separate channels.

    Parameters
    ----------
    result : Dataset
        A result whose correction keeps `null_max`.
    term : str, optional
        By default the first term.
    alpha : float
        The share of resamples beyond the quantile.
    ax : Axes, optional
        Where to draw; by default a new figure.
    **selection
        Which channel, where each has a null of its own; by default the strongest.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_subjects=8, n_items=8)
    >>> result = eeg.lmm.test("~ condition + (1|subject) + (1|item)", n_resamples=99, seed=1)
    >>> xlmm.plot.null_distribution(result).get_ylabel()
    'Resamples'
    """
    scene = stage(result, term, alpha, selection)
    if "null_max" not in scene.ds:
        raise ValueError(
            f"There is no null distribution of a maximum here ({scene.maps.correction}). "
            "Use a result with the correction 'tfce', 'cluster' or 'max'."
        )
    return _draw_null(scene, style.axes(ax))


def draw_diagnostics(scene: Scene, managed: bool = True) -> Figure:
    panels: list[Any] = [_draw_variances] * bool(_components(scene))
    panels += [_draw_convergence] * ("converged" in scene.ds) + [_draw_null] * ("null_max" in scene.ds)
    if (sensors := scene.sensors) is not None and len(sensors.labels) > 1:
        panels.append(lambda scene, ax: neighbour_graph(scene.ds, sensors.name, ax=ax))
    if has_weights(scene.ds):
        panels.append(lambda scene, ax: draw_weights(scene.ds, ax))
    n_rows = max(1, (len(panels) + 1) // 2)
    with style.page_look():
        figure = style.new_figure(style.PAGE_WIDTH, 3.2 * n_rows, managed)
        cells = figure.add_gridspec(n_rows, 2)
        style.finish(figure, [draw(scene, figure.add_subplot(cells[i])) for i, draw in enumerate(panels)], "")
    return figure


def _components(scene: Scene) -> dict[str, np.ndarray]:
    ds, found = scene.ds, {}
    if "sd" in ds and ds["sd"].size:
        found = dict(zip(map(str, ds["random"].values), ds["sd"].transpose("random", *scene.dims).values))
    if "sigma" in ds and family_of(ds).linear:
        found["residual"] = ds["sigma"].transpose(*scene.dims).values
    return found


def _pooled(scene: Scene, values: np.ndarray, keep: list[str]) -> np.ndarray:
    """A map as (*keep, everything selected along the other dimensions), in drawing order."""
    names = list(scene.dims)
    picks = [dim.order if name in keep else scene.chosen.get(name, dim.order) for name, dim in scene.dims.items()]
    values = np.moveaxis(values[np.ix_(*picks)], [names.index(name) for name in keep], range(len(keep)))
    return values.reshape(*values.shape[: len(keep)], -1)


def _scope(scene: Scene, keep: list[str], summary: str) -> str:
    hidden = [dim for name, dim in scene.dims.items() if name not in keep]
    single = {d.name: scene.chosen.get(d.name, d.order) for d in hidden}
    pooled = [name for name, positions in single.items() if len(positions) > 1]
    at = [scene.dims[name].describe(positions) for name, positions in single.items() if name not in pooled]
    words = f" at {', '.join(at)}" if at else ""
    return style.literal(words + (f", {summary} over {' and '.join(pooled)}" if pooled else ""))


def _draw_variances(scene: Scene, ax: Axes) -> Axes:
    for name in scene.dims:
        kinds = along(scene.ds, "ch_unit", name)
        if kinds is not None and name not in scene.chosen:  # a median over different units would mean nothing
            scene = replace(scene, chosen={**scene.chosen, name: np.flatnonzero(kinds == kinds[0])})
    dim, components = scene.across, _components(scene)
    keep = [dim.name] if dim else []
    x = style.set_axis(ax, "x", dim) if dim else np.zeros(1)
    handles = []
    for i, values in enumerate(components.values()):
        median = np.ma.median(np.ma.masked_invalid(_pooled(scene, values, keep)), axis=-1)
        look = style.line_style(i)
        if dim is None or dim.numbers is None:
            look |= {"linestyle": "none", "marker": "o", "markersize": 3}
        handles += ax.plot(x, np.ma.filled(median, np.nan), linewidth=1.2, **look)
    if dim is None:
        ax.set_xticks([])
    ax.set_ylim(bottom=0)
    units = scene.units(dim)
    ax.set(xlim=style.cell_edges(x)[[0, -1]], ylabel=style.with_units("Standard deviation", units))
    ax.set_title("Variation" + _scope(scene, keep, "median"))
    ax.spines[["top", "right"]].set_visible(False)
    style.legend(ax, handles, list(components))
    return ax


def _draw_convergence(scene: Scene, ax: Axes) -> Axes:
    converged, singular = (scene.ds[v].transpose(*scene.dims).values == 1 for v in ("converged", "singular"))
    absent = scene.ds["beta"].isnull().all("coef").transpose(*scene.dims).values
    shown = [dim for dim in (*scene.rows[:1], scene.across) if dim is not None]
    keep = [dim.name for dim in shown]
    states = _pooled(scene, np.select([absent, ~converged, singular], [3, 2, 1], 0), keep)
    if len(shown) == 2:
        x, y = frame_image(ax, shown[1], shown[0])
    else:
        x, y = style.cell_edges(style.set_axis(ax, "x", shown[0]) if shown else np.zeros(1)), np.arange(2)
        ax.set(yticks=[], **({} if shown else {"xticks": []}))
    colours = ListedColormap(list(_STATES.values()))
    ax.pcolormesh(x, y, np.atleast_2d(states.max(axis=-1)), cmap=colours, vmin=-0.5, vmax=3.5, rasterized=True)
    counts = np.bincount(states.ravel(), minlength=4)
    handles = [Patch(color=colour, label=f"{name}: {n:,}") for (name, colour), n in zip(_STATES.items(), counts)]
    look: dict[str, Any] = {"ncols": 2, "frameon": False, "fontsize": style.FONT_SIZE - 1, "borderaxespad": 0.1}
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), **look)
    ax.set_title("State of the fits" + _scope(scene, keep, "worst"), pad=30)
    return ax


def _draw_null(scene: Scene, ax: Axes) -> Axes:
    result = scene.ds.sel(term=scene.maps.term)
    separate = {name: int(scene.focus[name][0]) for name in scene.dims if name in result["null_max"].dims}
    result = result.isel(separate)
    null = np.sort(result["null_max"].values.ravel())
    null = null[np.isfinite(null)]
    observed = float(result["observed_max"]) if "observed_max" in result else np.nan
    # Beyond a tenfold gap the histogram would shrink to a line.
    far = len(null) > 0 and null[0] > 0 and max(null[-1], observed) > 10 * np.median(null)
    ax.hist(null, np.geomspace(null[0], null[-1] * 1.001, 31).tolist() if far else 30, color="0.7")
    if far:
        ax.set_xscale("log")
    lines = {}
    if (allowed := int(scene.alpha * (len(null) + 1) + 1e-9)) >= 1:
        critical = null[-allowed]
        lines[f"{100 * (1 - scene.alpha):g}% quantile: {critical:.4g}"] = (critical, "0.1", "--")
    if np.isfinite(observed):
        lines[f"observed: {observed:.4g}"] = (observed, style.line_style(1)["color"], "-")
    top = ax.get_ylim()[1]
    handles = [ax.plot([at, at], [0, top], color=colour, linestyle=dash)[0] for at, colour, dash in lines.values()]
    name = str(result["null_max"].attrs.get("long_name", "largest value"))
    place = "".join(f" at {scene.dims[dim].describe(np.array([i]))}" for dim, i in separate.items())
    ax.set(xlabel=style.literal(name[:1].upper() + name[1:]), ylabel="Resamples", ylim=(0, top))
    ax.set_title(style.literal(f"Null distribution of {scene.maps.term}{place}"))
    ax.spines[["top", "right"]].set_visible(False)
    if handles:
        style.legend(ax, handles, list(lines))
    return ax
