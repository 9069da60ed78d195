"""The trials and the fit at the features that a figure of influence or residuals is about."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._correction.regions import regions
from xlmm._model.fit import fit as fit_model
from xlmm._parallel.tiles import check_data
from xlmm._schema.layout import check_kind
from xlmm._schema.storable import storable
from xlmm.plot._scene import Scene

FEATURE = "xlmm_feature"
_MOST = 256  # neighbouring features say much the same, and a figure should not take as long as the test
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)
Fitter = xr.Dataset | Callable[[xr.DataArray], xr.Dataset] | None


class Place(NamedTuple):
    """Some features, as each one's position along each dimension."""

    positions: dict[str, np.ndarray]
    words: str

    @property
    def size(self) -> int:
        return max(map(len, self.positions.values()), default=1)

    def thinned(self) -> "Place":
        """At most `_MOST` of them, spread evenly."""
        kept = np.unique(np.linspace(0, self.size - 1, min(self.size, _MOST)).round().astype(int))
        return Place({dim: own[kept] for dim, own in self.positions.items()}, self.words)

    def of(self, values: np.ndarray) -> np.ndarray:
        """These features of an array that ends in the feature dimensions, along a last axis."""
        where: Any = (..., *(self.positions.values() or [None]))
        return values[where]


def in_focus(scene: Scene) -> Place:
    """Every feature in the scene's focus."""
    grid = np.meshgrid(*(scene.focus[name] for name in scene.dims), indexing="ij")
    return Place({name: own.ravel() for name, own in zip(scene.dims, grid)}, scene.place())


def in_region(scene: Scene, number: int | None) -> Place:
    """One of the term's regions; by default the user's selection, else its first region, else its peak."""
    if number is not None and scene.chosen:
        raise ValueError(f"Give either region= or a place along {', '.join(scene.chosen)}, not both.")
    tested = "stat" in scene.ds and not scene.chosen
    found = [own for own in regions(scene.ds, scene.alpha) if own.term == scene.maps.term] if tested else []
    if number is None and not found:
        return in_focus(scene)
    if not isinstance(number := 0 if number is None else number, int | np.integer) or not 0 <= number < len(found):
        raise ValueError(
            f"region={number!r}, but {scene.maps.term} has {len(found)} regions here, which count from 0. "
            "Choose one of a result's, or a place such as time=(0.3, 0.5)."
        )
    places = found[number].places
    return Place(places, ", ".join(dim.extent(places[name], 3) for name, dim in scene.dims.items()))


def local_fit(scene: Scene, place: Place, data: xr.DataArray, fit: Fitter) -> tuple[xr.DataArray, xr.Dataset]:
    """The trials and their whole fit along one dimension. A result lacks the modes, so it is fitted there again."""
    ds, attrs = scene.ds, scene.ds.attrs
    check_data(data, attrs["trial_dim"])
    trials = _at(data, ds, place, "data").compute()
    if fit is None and attrs["xlmm_kind"] == "fit":
        fit = ds
    if isinstance(fit, xr.Dataset):
        check_kind(fit, "fit")
        local = _at(fit, ds, place, "fit").compute()
    elif fit is None and attrs.get("has_totals"):
        raise ValueError("A result does not keep its binomial totals. Pass the fit too, as fit=.")
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the user has had them from the whole fit
            options = {"reml": bool(attrs["reml"]), "family": attrs["family"], "dim": attrs["trial_dim"]}
            if "weighting" in attrs and "weights" in ds.data_vars:
                options["weights"] = ds["weights"].values
            local = fit(trials) if fit else fit_model(trials, attrs["formula"], **options)
    beta, se = (place.of(ds[name].transpose("coef", *scene.dims).values) for name in ("beta", "se"))
    own = local["beta"].transpose("coef", ...).values
    if own.shape != beta.shape or (np.abs(own - beta) > 0.01 * se).any():
        raise ValueError("These trials do not give this result's coefficients. Pass the data that were tested.")
    return trials, local


def _at(source: _Labelled, ds: xr.Dataset, place: Place, name: str) -> _Labelled:
    """`source` at the features that have the same labels in `ds`."""
    picks: dict[str, Any] = {}
    for dim in map(str, source.dims):
        if dim in place.positions:
            picks[dim] = xr.Variable(FEATURE, _matching(source, ds, dim, name)[place.positions[dim]])
        elif dim != "term" and dim in ds.coords and not ds[dim].dims:  # left by a selection such as channel="Pz"
            picks[dim] = _matching(source, ds[[dim]].expand_dims(dim), dim, name)[0]
    if lacking := [dim for dim in place.positions if dim not in picks]:
        raise ValueError(f"There is no {lacking[0]!r} in the {name}. Pass the {name} behind this result.")
    out = source.drop_vars(_describing(source.coords, set(picks))).isel(picks)
    if place.positions:
        return out
    if isinstance(out, xr.DataArray):
        return out.expand_dims(FEATURE, -1)
    return out.expand_dims(FEATURE).assign({key: out[key] for key in out.data_vars if key == "binomial_totals"})


def _describing(coords: Mapping, dims: set[str]) -> list[str]:
    return [name for name, own in coords.items() if own.dims and set(own.dims) <= dims]


def _matching(source: xr.DataArray | xr.Dataset, ds: xr.Dataset, dim: str, name: str) -> np.ndarray:
    have, wanted = _labels(source, dim), _labels(ds, dim)
    if have.equals(wanted):
        return np.arange(len(have))
    if dim not in source.indexes or not have.is_unique or ((found := have.get_indexer(wanted)) < 0).any():
        raise ValueError(f"Some labels along {dim!r} are not in the {name}. Pass the {name} behind this result.")
    return found


def _labels(source: xr.DataArray | xr.Dataset, dim: str) -> pd.Index:
    """In the type in which a result saves them, which the data need not have."""
    index = source.get_index(dim)
    return index if isinstance(index, pd.MultiIndex) else storable(source[dim].variable).to_index()
