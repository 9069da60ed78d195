"""The layout of the Datasets that xlmm returns and users save."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlmm._schema.storable import with_storable_coords
from xlmm._schema.variables import KINDS, TELLING, VARIABLES
from xlmm._schema.version import FORMAT, __version__
from xlmm._warnings import warn

_CARRIED = [variable for variable in VARIABLES if variable.carried]
FROM_FIT = tuple(variable.name for variable in _CARRIED if variable.kind == "fit")
BAND = tuple(variable.name for variable in VARIABLES if "band" in variable.only)


def stamp(kind: str) -> dict[str, Any]:
    """The attrs that say what a Dataset is."""
    return {"xlmm_kind": kind, "xlmm_format": FORMAT, "xlmm_version": __version__}


def check_kind(dataset: Any, *kinds: str) -> str:
    """Return the Dataset's kind, having refused other kinds and formats newer than this release."""
    wanted = " or ".join(f"a {kind} (from {KINDS[kind]})" for kind in kinds)
    if not isinstance(dataset, xr.Dataset):
        raise ValueError(f"This needs {wanted}, but got a {type(dataset).__name__}.")
    if int(dataset.attrs.get("xlmm_format", 0)) > FORMAT:
        raise ValueError(
            f"This Dataset has format {dataset.attrs['xlmm_format']}, saved by xlmm "
            f"{dataset.attrs.get('xlmm_version', '?')}, but xlmm {__version__} reads formats up to {FORMAT}. "
            "Upgrade xlmm to use it."
        )
    kind = dataset.attrs.get("xlmm_kind")
    if kind not in kinds:
        found = f"a {kind}" if kind else "a Dataset without xlmm's attrs (arithmetic drops them; sel keeps them)"
        raise ValueError(f"This needs {wanted}, but got {found}.")
    return str(kind)


def feature_dims(dataset: xr.Dataset) -> tuple[Hashable, ...]:
    """The feature dimensions of a fit, a null or a result, in their order."""
    name = next(name for name in ("stat", "beta", "estimate") if name in dataset.data_vars)
    return tuple(dim for dim in dataset[name].dims if dim not in ("term", "coef", "contrast"))


def feature_coords(source: xr.DataArray | xr.Dataset, dims: Iterable[Hashable]) -> xr.Coordinates:
    """The coordinates that describe features, scalar ones included, in types that can be saved."""
    allowed = set(dims)
    others = [name for name, variable in source.coords.variables.items() if not allowed.issuperset(variable.dims)]
    return with_storable_coords(source.coords.to_dataset().drop_vars(others)).coords


def reserved(kind: str, *added_by: str, dims: Iterable[Hashable] = ()) -> set[str]:
    """The names that a Dataset of this kind takes for itself, with these methods or options and feature dimensions."""
    variables = [v for v in VARIABLES if v.kind == kind and v.comes_with(added_by)]
    names = {name for variable in variables for name in (variable.name, *variable.dims)} - {"<dim>"}
    patterns = {name for name in names if "<dim>" in name}
    return (names - patterns).union(TELLING, (name.replace("<dim>", str(dim)) for name in patterns for dim in dims))


def check_names(source: xr.DataArray | xr.Dataset, dims: Iterable[Hashable], kind: str = "fit", *added_by: str) -> None:
    """Refuse feature dimensions and coordinates whose names the Dataset that is about to be made needs for itself."""
    dims = list(dims)
    taken = reserved(kind, *added_by, dims=dims)
    # A Dataset's scalar coordinates may be ours, left by a selection such as `.sel(term=...)`.
    ours = {dim for variable in VARIABLES for dim in variable.dims} if isinstance(source, xr.Dataset) else set()
    coords = [
        n
        for n, coord in source.coords.variables.items()
        if set(coord.dims) <= set(dims) and (coord.dims or n not in ours)
    ]
    for name in [*dims, *coords]:
        if name in taken:
            raise ValueError(
                f"The data have a dimension or coordinate {name!r}, a name that xlmm's results use themselves. "
                f"Rename it, as in data.rename({{{name!r}: '{name}_'}})."
            )


def unless_taken(variables: Mapping[str, Any], target: xr.Dataset) -> dict[str, Any]:
    """Optional variables for `target`; or none of them, with a warning, if the user's own labels have such a name."""
    if taken := [name for name in variables if name in target.coords or name in target.dims]:
        warn(
            f"The result goes without {', '.join(variables)}, because the data have a dimension or coordinate "
            f"{taken[0]!r}. To get them, rename it, as in data.rename({{{taken[0]!r}: '{taken[0]}_'}})."
        )
        return {}
    return dict(variables)


def has_band(dataset: xr.Dataset) -> bool:
    """Whether a null or a result has the simultaneous band. Coordinates of the same names are the user's own."""
    return all(name in dataset.data_vars for name in BAND)


def labels(values: Iterable[str]) -> np.ndarray:
    """Text labels in the dtype that every file format stores alike."""
    values = list(values)
    return np.array(values, dtype=object if values else float)


def carried(source: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables of a fit that its null holds too, or those of a null that its result does."""
    return {
        variable.name: source.variables[variable.name] for variable in _CARRIED if variable.name in source.data_vars
    }


def with_term_dim(dataset: xr.Dataset) -> xr.Dataset:
    """Undo a selection such as `.sel(term="condition")` on a null or a result, so that the dimension is back."""
    if "term" in dataset.dims:
        return dataset
    if "term" not in dataset.coords:
        raise ValueError("This Dataset has lost its `term` coordinate. Select a term without drop=True.")
    per_term = [name for name in dataset.data_vars if name not in FROM_FIT and not str(name).startswith("neighbours_")]
    expanded = {name: dataset[name].variable.set_dims(("term", *dataset[name].dims)) for name in per_term}
    return dataset.drop_vars(["term", *per_term]).assign_coords(term=labels([dataset["term"].item()])).assign(expanded)
