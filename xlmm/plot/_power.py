"""Power over the numbers of subjects and items."""

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from xlmm.plot._style import DIVERGING, axes, cell_edges, line_style, literal


def _surface(power: xr.Dataset, test: str | None) -> xr.DataArray:
    """One test's power over (n_items, n_subjects)."""
    if not isinstance(power, xr.Dataset) or "power" not in power or "test" not in power.coords:
        raise ValueError("This needs the Dataset that xlmm.sim.power returns.")
    surface = power["power"]
    for dim in ("test", "n_subjects", "n_items"):
        surface = surface if dim in surface.dims else surface.expand_dims(dim)
    tests = surface["test"].values.tolist()
    if test not in tests and (test is not None or len(tests) > 1):
        raise ValueError(f"test is {test!r}; choose one of {tests}.")
    return surface.sel(test=test or tests[0]).sortby(["n_items", "n_subjects"]).transpose("n_items", ...)


def _label_grid(ax: Axes) -> None:
    ax.set(xlabel="Subjects", ylabel="Items")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(integer=True))


def _target_line(ax: Axes, surface: xr.DataArray, target: float, dashes: str = "-") -> None:
    if min(surface.shape) > 1 and surface.min() < target < surface.max():
        grid = surface["n_subjects"], surface["n_items"], surface
        line = ax.contour(*grid, [target], colors="black", linewidths=2, linestyles=dashes)
        if dashes == "-":  # two lines often lie close together, and one label serves both
            ax.clabel(line, fmt=lambda level: f"{level:.0%}")


def power_contours(power: xr.Dataset, test: str | None = None, *, target: float = 0.8, ax: Axes | None = None) -> Axes:
    """Draw power over subjects and items, with a heavy line where it reaches the target.

    Crosses mark cells with too few subjects or items for the flip to be sure of reaching alpha. If only one of the two
    numbers varies, the figure is a curve with its interval.

    Parameters
    ----------
    power
        What `xlmm.sim.power` returns.
    test
        Which of its tests, if it has several.
    target
        The power to mark.
    ax
        Where to draw. By default a new figure.

    Examples
    --------
    >>> from xlmm import plot, sim
    >>> design = sim.Design(within={"c": ["a", "b"]})
    >>> effect = sim.Component(formula="~ c", beta=[0, 0.4], sigma=1)
    >>> grid = sim.power(design, effect, subjects=[5, 20], items=[4, 20], tests="two_stage", n_runs=50)
    >>> plot.power_contours(grid).get_title()
    'two_stage'
    """
    surface = _surface(power, test)
    name, ax = str(surface["test"].item()), axes(ax)
    ax.set_title(literal(name))
    label = "Power" if power.attrs.get("has_effect", 1) else "Type I error"
    own = {key: _surface(power.assign(power=power[key]), name) for key in ("lower", "upper", "reachable")}
    if min(surface.shape) == 1:
        dim = "n_subjects" if surface.sizes["n_items"] == 1 else "n_items"
        ax.fill_between(surface[dim], own["lower"].values.ravel(), own["upper"].values.ravel(), alpha=0.25, lw=0)
        ax.plot(surface[dim], surface.values.ravel(), marker="o", **line_style(0))
        ax.axhline(target if label == "Power" else power.attrs["alpha"], color="black", lw=1)
        ax.set(xlabel=dim[2:].capitalize(), ylabel=label, ylim=(0, 1.02 if label == "Power" else None))
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        return ax
    top = 1.0 if label == "Power" else max(2 * power.attrs["alpha"], np.ceil(50 * float(surface.max())) / 50)
    filled = ax.contourf(
        surface["n_subjects"], surface["n_items"], surface, np.linspace(0, top, 11), cmap="YlGnBu", alpha=0.8
    )
    ax.figure.colorbar(filled, ax=ax, label=label)
    _target_line(ax, surface, target)
    rows, columns = np.nonzero(~own["reachable"].values)
    if len(rows):
        places = surface["n_subjects"].values[columns], surface["n_items"].values[rows]
        ax.plot(*places, "x", color="black", markersize=4, clip_on=False, label="too few resamples")
        ax.legend(loc="upper right", fontsize="small")
    _label_grid(ax)
    return ax


def power_difference(
    power: xr.Dataset, first: str, second: str, *, target: float = 0.8, ax: Axes | None = None
) -> Axes:
    """Draw one test's power minus another's, with the lines where each reaches the target.

    Parameters
    ----------
    power
        What `xlmm.sim.power` returns.
    first, second
        Two of its tests. Red is where the first has more power; its line is solid and the second's dashed.
    target
        The power to mark.
    ax
        Where to draw. By default a new figure.

    Examples
    --------
    >>> from xlmm import plot, sim
    >>> design = sim.Design(within={"c": ["a", "b"]})
    >>> effect = sim.Component(formula="~ c + (1|subject)", beta=[0, 0.4], sd={"subject": 1}, sigma=1)
    >>> grid = sim.power(design, effect, subjects=[5, 20], items=[4, 20], tests=["z", "two_stage"], n_runs=50)
    >>> plot.power_difference(grid, "z", "two_stage").get_title()
    'z − two_stage'
    """
    one, other = _surface(power, first), _surface(power, second)
    difference, ax = one.values - other.values, axes(ax)
    limit = max(0.05, float(np.abs(np.nan_to_num(difference)).max()))
    edges = (cell_edges(one[dim].values.astype(float)) for dim in ("n_subjects", "n_items"))
    mesh = ax.pcolormesh(*edges, difference, cmap=DIVERGING, vmin=-limit, vmax=limit)
    ax.figure.colorbar(mesh, ax=ax, label="Difference in power")
    _target_line(ax, one, target)
    _target_line(ax, other, target, "--")
    ax.set_title(literal(f"{first} − {second}"))
    _label_grid(ax)
    return ax
