"""What a figure shows: one term's maps, the role of each dimension, and the place in focus."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._adjacency import scalp
from xlmm._adjacency.forms import listing
from xlmm._adjacency.sources import is_source_dim, projections
from xlmm._arguments import check_alpha
from xlmm._estimation.negligible import bounds
from xlmm._model.families import family_of
from xlmm._report.labels import Axis, along, axis, printed_units
from xlmm._schema.layout import check_kind, feature_dims, with_term_dim
from xlmm.plot._terms import Maps, term_maps


@dataclass(frozen=True)
class Dimension(Axis):
    """A feature dimension as it is drawn. Sensors are in scalp order."""

    xy: np.ndarray | None = None  # sensors seen from above
    groups: np.ndarray | None = None  # "Left", "Midline" or "Right", or the sensor type
    xyz: np.ndarray | None = None  # of sources, whose `xy` is then their place in the view from above


def dimension(obj: xr.DataArray | xr.Dataset, name: str) -> Dimension:
    plain = Dimension(**vars(axis(obj, name)))
    if is_source_dim(obj, name):
        groups = obj["structure"].values.astype(str)
        if not scalp.has_positions(obj, name):
            return replace(plain, groups=groups)
        xyz = np.column_stack([obj[one].values for one in "xyz"])
        order = np.lexsort((-xyz[:, 1], pd.factorize(groups)[0]))
        return replace(plain, order=order, xy=projections(xyz)["from above"], groups=groups, xyz=xyz)
    if plain.numbers is not None or np.isnan(xy := scalp.top_view(scalp.positions(obj, name))).all():
        return plain
    xy = xy * min(1, 0.94 / (np.nanmax(np.hypot(*xy.T)) or 1))  # sensors below the equator are drawn inside too
    side = np.select([xy[:, 0] < -0.05, xy[:, 0] <= 0.05, xy[:, 0] > 0.05], [0, 1, 2], 3)
    types = along(obj, "ch_type", name)
    kinds = np.zeros(len(side)) if types is None else pd.factorize(types)[0]
    groups = np.array(["Left", "Midline", "Right", ""])[side] if types is None or not kinds.any() else types
    return replace(plain, order=np.lexsort((-xy[:, 1], side, kinds)), xy=xy, groups=groups)


def horizontal(dims: Iterable[Dimension]) -> Dimension | None:
    """Time, or else the last numeric dimension, or else the longest."""
    dims = [dim for dim in dims if len(dim.labels) > 1 and dim.xyz is None]  # sources have their own panel
    numeric = [dim for dim in dims if dim.numbers is not None]
    timed = [dim for dim in numeric if dim.name == "time"] or [d for d in numeric if d.units in ("s", "ms")]
    return (timed or numeric or sorted(dims, key=lambda dim: len(dim.labels)) or [None])[-1]  # type: ignore[list-item]


@dataclass(frozen=True)
class Scene:
    """`dims` is in the maps' order. `chosen` holds the positions that the user picked along some of them."""

    ds: xr.Dataset
    dims: dict[str, Dimension]
    maps: Maps
    alpha: float
    chosen: Mapping[str, np.ndarray]
    sesoi: xr.DataArray | None = None  # over (term, features)

    @property
    def sensors(self) -> Dimension | None:
        """The dimension that can be drawn on a head."""
        return next((dim for dim in self.dims.values() if dim.xy is not None), None)

    @property
    def across(self) -> Dimension | None:
        """The horizontal axis."""
        return horizontal(self.dims.values())

    @property
    def rows(self) -> list[Dimension]:
        """The dimensions that a raster can have as rows, sensors first."""
        others = [dim for dim in self.dims.values() if len(dim.labels) > 1 and dim is not self.across]
        return sorted(others if self.across else [], key=lambda dim: (dim.xy is None, dim.name != "channel"))

    @cached_property
    def significant(self) -> np.ndarray:
        return self.maps.p <= self.alpha

    @cached_property
    def focus(self) -> dict[str, np.ndarray]:
        """The chosen positions, and along every other dimension the strongest point given those."""
        free = [name for name in self.dims if name not in self.chosen]
        strength = np.nan_to_num(np.abs(self.average(self.maps.stat, free, self.chosen)), nan=-1)
        preferred = [self.average(self.significant, free, self.chosen) >= 0.5]
        if (sensors := self.sensors) is not None and sensors.xy is not None and sensors.name in free:
            # A channel without a position is more often an eye or a reference channel than the one of interest.
            preferred.append(np.isfinite(sensors.xy[:, 0]).reshape([-1 if n == sensors.name else 1 for n in free]))
        for mask in preferred:
            if (mask & (strength >= 0)).any():
                strength = np.where(mask, strength, -1)
        peak = np.unravel_index(strength.argmax(), strength.shape)
        return {**{name: np.array([i]) for name, i in zip(free, peak)}, **self.chosen}

    def average(self, values: np.ndarray, keep: list[str], focus: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """Reduce the trailing feature axes of `values` to `keep`, by the mean over the focus of the others."""
        focus = self.focus if focus is None else focus
        lead, names = values.ndim - len(self.dims), list(self.dims)
        others = tuple(lead + i for i, name in enumerate(names) if name not in keep)
        for other in others:
            values = values.take(focus[names[other - lead]], other)
        kept = [name for name in names if name in keep]
        mean = np.asarray(values.mean(axis=others))
        return mean.transpose(*range(lead), *(lead + kept.index(name) for name in keep))

    def place(self, *shown: Dimension | None) -> str:
        """The focus in words, leaving out the dimensions that are shown whole."""
        hidden = [dim for dim in self.dims.values() if all(dim is not other for other in shown)]
        return ", ".join(dim.describe(self.focus[dim.name]) for dim in hidden)

    def is_mean(self, *shown: Dimension | None) -> bool:
        names = [dim.name for dim in shown if dim is not None]
        return any(len(positions) > 1 for name, positions in self.focus.items() if name not in names)

    def with_window(self) -> "Scene":
        """Widen the focus along `across` to the significant run around the peak, down to half its height."""
        dim = self.across
        if dim is None or dim.numbers is None or dim.name in self.chosen:
            return self
        stat, marked = (self.average(v, [dim.name])[dim.order] for v in (self.maps.stat, self.significant))
        peak = int(np.flatnonzero(dim.order == self.focus[dim.name][0])[0])
        inside = (marked >= 0.5) & (stat * np.sign(stat[peak]) >= abs(stat[peak]) / 2)
        run = np.cumsum(~inside)
        window = dim.order[inside & (run == run[peak])] if inside[peak] else self.focus[dim.name]
        return replace(self, chosen={**self.focus, dim.name: window})

    def units(self, *shown: Dimension | None, per_unit: bool = False) -> str:
        """The unit of the model's linear predictor at the focus, or of a slope in it."""
        if per_unit:
            return f"{own} per unit" if (own := self.units(*shown)) else ""
        if scale := family_of(self.ds).scale:
            return scale
        for dim in self.dims.values():
            if (units := along(self.ds, "ch_unit", dim.name)) is not None:
                whole = any(dim is other for other in shown)
                found = list(dict.fromkeys(units if whole else units[self.focus[dim.name]]))
                if len(found) > 1 and not whole:
                    raise ValueError(f"Channels in {listing(found)} cannot be averaged; choose one kind.")
                return printed_units(", ".join(found))
        return printed_units(self.ds.attrs.get("signal_units", ""))


def stage(
    ds: xr.Dataset,
    term: str | None,
    alpha: float,
    selection: Mapping[str, Any],
    sesoi: Any = None,
    also: tuple[str, ...] = (),
) -> Scene:
    """Check a request for a figure and gather what it needs."""
    check_kind(ds, "fit", "result", *also)
    check_alpha(alpha)
    ds = _with_term(ds).compute()
    dims = {name: dimension(ds, name) for name in map(str, feature_dims(ds))}
    if empty := [name for name, dim in dims.items() if not len(dim.labels)]:
        raise ValueError(f"There is nothing to draw: the selection left no {empty[0]}.")
    if unknown := [name for name in selection if name not in dims]:
        raise ValueError(
            f"{unknown[0]!r} is neither an option nor a dimension; the dimensions are {listing(dims) or 'none'}."
        )
    chosen = {name: dims[name].locate(wanted) for name, wanted in selection.items() if wanted is not None}
    return Scene(ds, dims, term_maps(ds, term, list(dims)), alpha, chosen, None if sesoi is None else bounds(ds, sesoi))


def _with_term(ds: xr.Dataset) -> xr.Dataset:
    """Undo the loss of `term` after ``sel(term="condition")``."""
    if "F" not in ds.data_vars or "term" in ds.dims:
        return with_term_dim(ds)
    tests = ds[["F", "df_num", "df_den", "p_term"]].expand_dims("term")
    return ds.drop_vars(["term", *tests]).merge(tests, compat="override")
