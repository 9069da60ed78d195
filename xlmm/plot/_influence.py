"""Who made an effect: each level's own effect, and the estimate without it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xlmm._arguments import as_list
from xlmm._correction.regions import hypothesis
from xlmm._design.coding import Coding
from xlmm._design.subjects import subject_candidates
from xlmm._design.table import along_trials
from xlmm._estimation import influence as estimation
from xlmm._estimation.effects import single_effects
from xlmm._model.predict import estimates
from xlmm._report.labels import label
from xlmm._report.terms import is_slope
from xlmm._schema.layout import has_band
from xlmm.plot import _style as style
from xlmm.plot._place import Place, in_focus, in_region, local_fit
from xlmm.plot._scene import Scene, stage

_NAMED, _RANKED = 40, 10  # levels that get a label, and levels in the list of the most influential


class Levels(NamedTuple):
    """One effect's means over a place, for each level of one factor."""

    by: str
    names: list[str]
    effect: np.ndarray
    change: np.ndarray


class Influence(NamedTuple):
    """All that the figure shows. `interval` is the simultaneous band if `banded`, and otherwise the model's."""

    name: str
    place: Place
    units: str
    estimate: float
    interval: tuple[float, float]
    banded: bool
    factors: list[Levels]
    n_used: int  # of the place's features, for the levels


def influence(
    data: xr.DataArray,
    ds: xr.Dataset,
    term: str | None = None,
    *,
    by: str | Sequence[str] | None = None,
    region: int | None = None,
    alpha: float = 0.05,
    fit: xr.Dataset | None = None,
    caption: bool = True,
    **selection: Any,
) -> Figure:
    """Draw every subject's and item's own effect in a region beside the estimate, and the most influential ones.

    Parameters
    ----------
    data : DataArray
        The trials.
    ds : Dataset
        Their result, or their fit.
    term : str, optional
        By default the first term. Of a term with several columns, the clearest pairwise contrast is drawn.
    by : str or list of str, optional
        The coordinates whose levels are shown; by default every grouping factor.
    region : int, optional
        Which of the term's rows of `xlmm.clusters`, counting from 0. By default the first, or the peak if none.
    alpha : float
        The significance level of the regions.
    fit : Dataset, optional
        The fit behind a result. Without it the region is fitted again, which binomial `totals` rule out.
    caption : bool
        Whether to explain the marks below the panels.
    **selection
        A place instead of a region, such as ``time=(0.3, 0.5)``, as in `overview`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import xlmm
    >>> dopamine = xlmm.datasets.photometry()
    >>> figure = xlmm.plot.influence(dopamine, dopamine.lmm.fit("~ cue + (1|subject)"), time=(0.2, 0.6))
    >>> figure.axes[0].get_title()
    'Each subject: cue at 0.2 to 0.6 s'
    """
    scene = stage(ds, term, alpha, selection)
    place = in_region(scene, region)
    return draw_influence(gather(scene, place, *local_fit(scene, place.thinned(), data, fit), by), caption)


def grouping_factors(ds: xr.Dataset, data: xr.DataArray) -> list[str]:
    """The subject first, which a model without random effects leaves to the coordinates."""
    groups = list(Coding.from_json(ds.attrs["design"]).groups)
    names = along_trials(data, ds.attrs["trial_dim"])
    subjects = [name for name in subject_candidates(groups, names) if groups or len(set(data[name].values)) > 1]
    return list(dict.fromkeys([*subjects, *groups]))


def gather(
    scene: Scene, place: Place, trials: xr.DataArray, fit: xr.Dataset, by: str | Sequence[str] | None = None
) -> Influence:
    """The figure's numbers, from the trials and the fit at `place.thinned()`."""
    ds, coding = scene.ds, Coding.from_json(scene.ds.attrs["design"])
    names = grouping_factors(ds, trials) if by is None else as_list(by)
    if not names:
        raise ValueError("This model has no grouping factor. Name the coordinate whose levels to show, as by=.")
    effects = single_effects(coding, {scene.maps.term: hypothesis(ds, scene.maps.term)})
    rows = xr.DataArray(np.array(list(effects.values())), {"coef": coding.coefs}, ("_effect", "coef"))
    model = estimates(ds, rows, 0.95, "contrast").transpose("_effect", *scene.dims)
    chosen = int(np.nan_to_num(np.abs(place.of(model["t"].values).mean(axis=-1))).argmax())
    name, row = list(effects.items())[chosen]
    banded = has_band(ds) and len(effects) == 1 and bool(ds["lower"].sel(term=name).notnull().any())
    source = ds.sel(term=name) if banded else model.isel(_effect=chosen)
    estimate, *ends = (
        float(_mean(place.of(source[v].transpose(*scene.dims).values))) for v in ("estimate", "lower", "upper")
    )
    factors = []
    for factor in names:
        found = estimation.influence(trials, fit, by=factor, terms={name: row})
        # Deviations, so that a level that lacks some features, or a thinned place, still lies around the estimate.
        effect, change = (_mean(own.values[:, 0]) for own in (found["effect"] - found["estimate"], found["change"]))
        factors.append(Levels(factor, list(map(label, found.get_index(factor))), estimate + effect, change))
    return Influence(
        name,
        place,
        _units(scene, place, row[None]),
        estimate,
        (ends[0], ends[1]),
        banded,
        factors,
        place.thinned().size,
    )


def stored(scene: Scene) -> Influence:
    """The same from what `xlmm.influence` returned, which has no degrees of freedom."""
    ds, place, by = scene.ds.sel(term=scene.maps.term), in_focus(scene), scene.ds.attrs["by"]
    effect, change, estimate = (
        place.of(ds[name].transpose(..., *scene.dims).values) for name in ("effect", "change", "estimate")
    )
    mean = float(_mean(estimate))
    levels = Levels(by, list(map(label, ds.get_index(by))), mean + _mean(effect - estimate), _mean(change))
    units = _units(scene, place, scene.maps.weights)
    return Influence(scene.maps.term, place, units, mean, (np.nan, np.nan), False, [levels], place.size)


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the features that have a value."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=-1) / known.sum(axis=-1)


def _units(scene: Scene, place: Place, rows: np.ndarray) -> str:
    return replace(scene, chosen=place.positions).units(per_unit=is_slope(scene.ds, rows))


def draw_influence(shown: Influence, caption: bool = True, managed: bool = True) -> Figure:
    with style.page_look():
        figure = style.new_figure(style.PAGE_WIDTH, 0.5 + 2.4 * len(shown.factors), managed)
        cells = figure.add_gridspec(len(shown.factors), 2, width_ratios=[1.9, 1])
        for row, levels in enumerate(shown.factors):
            if own := np.isfinite(levels.effect).any():
                draw_own_effects(shown, levels, figure.add_subplot(cells[row, 0]))
            ax = figure.add_subplot(cells[row, 1] if own else cells[row, :])
            _draw_changes(shown, levels, ax)
            ax.set_title(style.literal(f"Without one {levels.by}" + ("" if own else f": {_subject(shown)}")))
        style.finish(figure, figure.axes, _caption(shown) if caption else "")
    return figure


def _subject(shown: Influence) -> str:
    return f"{shown.name} at {shown.place.words}" if shown.place.words else shown.name


def draw_own_effects(shown: Influence, levels: Levels, ax: Axes, named: bool = True) -> None:
    known = np.argsort(levels.effect)[: np.isfinite(levels.effect).sum()]
    ax.set_title(style.literal(f"Each {levels.by}: {_subject(shown)}"))
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(ylabel=style.with_units("Own effect", shown.units), xlim=(-0.7, max(len(known), 1) - 0.3))
    if not len(known):
        words = style.literal(f"No {levels.by} has this effect within its own trials")
        ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", color="0.4")
        ax.set(xticks=[], xlabel="", ylim=(0, 1))
        return
    colour = style.line_style(0)["color"]
    if np.isfinite(shown.interval).all():
        ax.axhspan(*shown.interval, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(shown.estimate, color=colour, linewidth=1.2)
    ax.axhline(0, color="0.4", linewidth=0.6)
    ax.plot(levels.effect[known], "o", color="0.15", markersize=4 if len(known) <= _NAMED else 2)
    same = int(np.sum(np.sign(levels.effect[known]) == np.sign(shown.estimate)))
    lacking = f"; {n} cannot estimate it" if (n := len(levels.names) - len(known)) else ""
    ax.set_xlabel(f"{same} of {len(known)} have the estimate's sign{lacking}")
    names = [style.short(levels.names[i]) for i in known] if named and len(known) <= _NAMED else []
    upright = sum(len(name) + 2 for name in names) > 60
    ax.set_xticks(range(len(names)), names, rotation=90 * upright, size=6 if len(names) > 24 else style.FONT_SIZE)


def most_influential(levels: Levels, count: int) -> np.ndarray:
    """A level without which there is no estimate comes first."""
    return np.argsort(-np.nan_to_num(np.abs(levels.change), nan=np.inf), kind="stable")[:count]


def _draw_changes(shown: Influence, levels: Levels, ax: Axes) -> None:
    ranked = most_influential(levels, _RANKED)
    without, y = shown.estimate + levels.change[ranked], np.arange(len(ranked))
    ax.axvline(shown.estimate if np.isfinite(shown.estimate) else 0, color=style.line_style(0)["color"], linewidth=1.2)
    ax.hlines(y, shown.estimate, without, color="0.5", linewidth=0.8)
    ax.plot(without, y, "o", color="0.15", markersize=4)
    for row in y[np.isnan(without)]:
        ax.text(0.02, row, "no estimate", transform=ax.get_yaxis_transform(), va="center", color="0.4")
    ax.set_yticks(y, [style.short(levels.names[i]) for i in ranked])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set(ylim=(len(y) - 0.4, -0.6), xlabel=style.with_units("Estimate", shown.units))
    ax.spines[["top", "right"]].set_visible(False)


def _caption(shown: Influence) -> str:
    words, size = "The line is the estimate.", shown.place.size
    if any(np.isfinite(levels.effect).any() for levels in shown.factors):
        if np.isfinite(shown.interval).all():
            words += f" The shading is its 95% {'simultaneous band' if shown.banded else 'model-based interval'}."
        words += " Own effects are not shrunk, so they scatter by their noise too."
    words += " The levels that move the estimate most are left out in turn, at the fitted variances."
    if size > 1:
        words += f" Values are means over {size:,} features"
        words += f", the levels' over {shown.n_used} of them." if shown.n_used < size else "."
    return words
