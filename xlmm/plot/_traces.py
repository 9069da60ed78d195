"""Coefficients and estimated waveforms, with their intervals."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import special

from xlmm._arguments import as_list, check_level
from xlmm._correction.regions import hypothesis
from xlmm._design.coding import Coding
from xlmm._model.predict import estimates, predict
from xlmm._report.labels import label
from xlmm._report.terms import band_name, is_slope
from xlmm._schema.layout import BAND, has_band
from xlmm.plot import _style as style
from xlmm.plot._scene import Scene, stage

_NEGLIGIBLE = "#009E73"


class Bands(NamedTuple):
    """Named curves. `values` is (estimate | lower | upper, curve, *features)."""

    names: list[str]
    values: np.ndarray
    quantity: str
    heading: str | None = None
    per_unit: bool = False
    robust: str = ""  # what kind of band it is, if it comes from the resamples rather than the model
    sesoi: np.ndarray | None = None  # over the features


def coefficients(
    ds: xr.Dataset,
    term: str | None = None,
    *,
    coefs: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    level: float = 0.95,
    ax: Axes | None = None,
    sesoi: Any = None,
    **selection: Any,
) -> Axes:
    """Draw a term's coefficients over time, with intervals and a bar where it is significant.

    A result's simultaneous band is drawn if it has one, and the legend says so. Other intervals come from the
    model's standard errors and are not corrected. For a mean over several channels the bounds are averaged.

    Parameters
    ----------
    ds : Dataset
        A result, a fit, or what `xlmm.intervals` returns, which is drawn at its own level.
    term : str, optional
        By default the first term.
    coefs : str or list of str, optional
        The coefficients, as the fit has them. By default the term's; if it is part of an interaction they are
        averaged over the other factors, as in its test.
    alpha : float
        The significance level of the bar.
    level : float
        The coverage of the intervals. A result's band is at 0.95, so any other gives the model's.
    ax : Axes, optional
        Where to draw; by default a new figure.
    sesoi : float, mapping or DataArray, optional
        The smallest effect of interest, as in `xlmm.negligible`. It is shaded, with a green bar where the
        simultaneous band lies inside it.
    **selection
        Where to look, such as ``channel="Pz"``, as in `overview`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6).lmm.fit("~ condition + (1|subject)")
    >>> xlmm.plot.coefficients(fit, channel=["Cz", "Pz"]).get_title()
    'Coefficients at mean of Cz, Pz'
    """
    scene = stage(ds, term, alpha, selection, sesoi, ("intervals",))
    bands = coefficient_bands(scene, level, coefs)
    return draw_bands(scene, style.axes(ax), bands, "Coefficients")


def waveforms(
    ds: xr.Dataset,
    term: str | None = None,
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    level: float = 0.95,
    ax: Axes | None = None,
    **selection: Any,
) -> Axes:
    """Draw the model's estimate for each condition, with pointwise intervals.

    An interval includes the variation between subjects that the conditions share, so two intervals can
    overlap although the difference is clear. For a mean over several channels it is an upper bound.

    Parameters
    ----------
    ds : Dataset
        A result or a fit.
    term : str, optional
        By default the first term.
    by, at : optional
        The predictors that make the conditions, and their values, as in `xlmm.predict`; by default the term's.
    alpha : float
        The significance level of the bar.
    level : float
        The coverage of the intervals.
    ax : Axes, optional
        Where to draw; by default a new figure.
    **selection
        Where to look, such as ``channel="Pz"``, as in `overview`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6).lmm.fit("~ condition + (1|subject)")
    >>> [text.get_text() for text in xlmm.plot.waveforms(fit, channel="Pz").get_legend().get_texts()]
    ['related', 'unrelated']
    """
    scene = stage(ds, term, alpha, selection)
    bands = estimate_bands(scene, level, by, at)
    return draw_bands(scene, style.axes(ax), bands, "Estimates")


def coefficient_bands(scene: Scene, level: float, coefs: str | Sequence[str] | None = None) -> Bands:
    check_level(level)
    if scene.ds.attrs["xlmm_kind"] == "intervals":
        if coefs is not None or level not in (0.95, scene.ds.attrs["level"]):
            raise ValueError("Intervals are drawn as they were made. Pass terms= and level= to intervals instead.")
        level = scene.ds.attrs["level"]
    maps, known = scene.maps, Coding.from_json(scene.ds.attrs["design"]).coefs
    names, weights, heading = maps.effects, maps.weights, "averaged over other factors" if maps.averaged else None
    if coefs is not None:
        names, heading = as_list(coefs), None
        if not names or any(name not in known for name in names):
            raise ValueError(f"coefs is {names}; the coefficients are {', '.join(known)}.")
        weights = np.eye(len(known))[[known.index(name) for name in names]]
    if coefs is None and (robust := robust_band(scene, level)):
        own = scene.ds.sel(term=maps.term)
        values = np.stack([own[name].transpose(*scene.dims).values[None] for name in BAND])
        sesoi = None if scene.sesoi is None else scene.sesoi.sel(term=maps.term).transpose(*scene.dims).values
        rows = hypothesis(scene.ds, maps.term)
        names = names if rows.shape == weights.shape and np.allclose(rows, weights) else [maps.term]
        return Bands(names, values, "Coefficient", heading, is_slope(scene.ds, rows), robust, sesoi)
    if scene.sesoi is not None and robust_band(scene, 0.95):
        raise ValueError("sesoi= is judged against the simultaneous 95% band. Leave out coefs= and level=.")
    if set(names) <= set(known) and np.array_equal(weights, np.eye(len(known))[list(map(known.index, names))]):
        beta, se, df = (scene.ds[v].sel(coef=names).transpose("coef", *scene.dims).values for v in ("beta", "se", "df"))
        margin = se * special.stdtrit(df.astype(float), (1 + level) / 2)
        values = np.stack([beta, beta - margin, beta + margin])
    else:
        found = estimates(scene.ds, xr.DataArray(weights, {"coef": known}, ("_effect", "coef")), level, "contrast")
        values = np.stack([found[v].transpose("_effect", *scene.dims) for v in ("estimate", "lower", "upper")])
    return Bands(names, values, "Coefficient", heading, is_slope(scene.ds, weights))


def robust_band(scene: Scene, level: float) -> str:
    """The name of the term's resampled band at this level; empty if it has none."""
    ds = scene.ds
    if not has_band(ds) or level != ds.attrs.get("level", 0.95):
        return ""
    if "beta" in ds and ds["lower"].sel(term=scene.maps.term).isnull().all():
        return ""
    return band_name(ds)


def estimate_bands(
    scene: Scene, level: float, by: str | Sequence[str] | None = None, at: Mapping[str, Any] | None = None
) -> Bands:
    found = predict(scene.ds, scene.maps.predictors if by is None else by, level=level, at=at)
    cells = [str(dim) for dim in found["estimate"].dims if dim not in scene.dims]
    values = np.stack([found[v].transpose(*cells, *scene.dims) for v in ("estimate", "lower", "upper")])
    levels = [[f"{v:.3g}" if isinstance(v, float) else label(v) for v in found.get_index(d)] for d in cells]
    names = [", ".join(cell) or "mean" for cell in product(*levels)]
    return Bands(names, values.reshape(3, len(names), *scene.maps.stat.shape), "Estimate", ", ".join(cells))


def draw_bands(scene: Scene, ax: Axes, bands: Bands, heading: str) -> Axes:
    dim = scene.across
    shared = [other.get_ylim() for other in ax.get_shared_y_axes().get_siblings(ax) if other is not ax and other.lines]
    units = scene.units(dim, per_unit=bands.per_unit)
    x, values = np.zeros(1) if dim is None else style.set_axis(ax, "x", dim), _along(scene, bands.values)
    if dim is None:
        ax.set_xticks([])
    edges, handles = style.cell_edges(x), []
    for i, (estimate, lower, upper) in enumerate(values.swapaxes(0, 1)):
        look = style.line_style(i)
        if dim is None or dim.numbers is None:
            shifted = x + 0.7 * ((i + 0.5) / len(bands.names) - 0.5)
            ax.vlines(shifted, lower, upper, color=look["color"], linewidth=0.9)
            handles += ax.plot(shifted, estimate, "osD^"[i // 7 % 4], color=look["color"], markersize=3)
        else:
            ax.fill_between(x, lower, upper, color=look["color"], alpha=0.2, linewidth=0)
            handles += ax.plot(x, estimate, linewidth=1.2, **look)
    bound = None if bands.sesoi is None else _along(scene, bands.sesoi)
    shown = values if bound is None else np.concatenate([values.ravel(), bound, -bound])
    low, high = _limits(shown, include_zero=bands.quantity == "Coefficient")
    low, high = min([low, *map(min, shared)]), max([high, *map(max, shared)])
    names = [f"{name}, {bands.robust}" if bands.robust else name for name in bands.names]
    ax.axhline(0, color="0.4", linewidth=0.6, zorder=0)
    if bound is not None and np.isfinite(bound).any():
        ax.stairs(bound, edges, baseline=-bound, fill=True, color=_NEGLIGIBLE, alpha=0.13, linewidth=0, zorder=0)
        inside = (values[1, 0] > -bound) & (values[2, 0] < bound)
        handles.append(_draw_bar(ax, edges, inside, low + 0.07 * (high - low), _NEGLIGIBLE))
        names.append(f"band within ±{bound[0]:g}" if np.ptp(bound) == 0 else "band within the smallest effect")
    if dim is not None:
        if dim.name == "time" and x[0] < 0 < x[-1]:
            ax.vlines(0, low, high, color="0.4", linewidth=0.6, linestyle=":", zorder=0)
        _draw_bar(ax, edges, _along(scene, scene.significant) >= 0.5, low + 0.03 * (high - low), "0.1")
    place = scene.place(dim)
    ax.set(xlim=edges[[0, -1]], ylim=(low, high), ylabel=style.with_units(bands.quantity, units))
    ax.set_title(style.literal(f"{heading} at {place}" if place else heading))
    ax.spines[["top", "right"]].set_visible(False)
    style.legend(ax, handles, names, bands.heading)
    return ax


def _along(scene: Scene, values: np.ndarray) -> np.ndarray:
    """The mean over the focus, at each point of the horizontal axis."""
    dim = scene.across
    return scene.average(values, [])[..., None] if dim is None else scene.average(values, [dim.name])[..., dim.order]


def _draw_bar(ax: Axes, edges: np.ndarray, marked: np.ndarray, height: float, colour: str) -> Any:
    starts, ends = edges[np.flatnonzero(np.diff(np.pad(marked, 1)))].reshape(-1, 2).T
    return ax.hlines(np.full(len(starts), height), starts, ends, color=colour, linewidth=2.5)


def _limits(values: np.ndarray, include_zero: bool) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if include_zero or not len(finite):
        finite = np.append(finite, 0)
    low, high = float(finite.min()), float(finite.max())
    span = (high - low) or abs(high) or 1.0
    return low - 0.1 * span, high + 0.04 * span
