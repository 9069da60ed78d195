"""The layout of the Datasets that xlmm returns and users save."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xlmm._schema.version import FORMAT, __version__

_MAKERS = {"fit": ".lmm.fit", "null": ".lmm.permute", "result": ".lmm.test or a correction"}
FROM_FIT = (
    *("beta", "se", "df", "vcov", "vcov_spread", "sd", "corr", "sigma", "dispersion"),
    *("converged", "singular", "n_obs", "status"),
)
_OWN_NAMES = frozenset(
    [
        "coef",
        "coef2",
        "term",
        "resample",
        "resampled",
        "random",
        "random_pair",
        "random_level",
        "variance_parameter",
        "contrast",
        "beta",
        "se",
        "t",
        "df",
        "p",
        "vcov",
        "vcov_spread",
        "F",
        "df_num",
        "df_den",
        "p_term",
        "sd",
        "corr",
        "modes",
        "sigma",
        "loglik",
        "converged",
        "singular",
        "n_obs",
        "status",
        "checksum",
        "stat",
        "null",
        "null_max",
        "tfce",
        "cluster",
    ]
)


def stamp(kind: str) -> dict[str, Any]:
    """The attrs that say what a Dataset is."""
    return {"xlmm_kind": kind, "xlmm_format": FORMAT, "xlmm_version": __version__}


def check_kind(dataset: Any, *kinds: str) -> str:
    """Return the Dataset's kind, having refused other kinds and formats newer than this release."""
    wanted = " or ".join(f"a {kind} (from {_MAKERS.get(kind, '.lmm.' + kind)})" for kind in kinds)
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
    name = next(name for name in ("stat", "beta", "estimate") if name in dataset)
    return tuple(dim for dim in dataset[name].dims if dim not in ("term", "coef", "contrast"))


def feature_coords(source: xr.DataArray | xr.Dataset, dims: Iterable[Hashable]) -> xr.Coordinates:
    """The coordinates that describe features, scalar ones included."""
    allowed = set(dims)
    others = [name for name, variable in source.coords.variables.items() if not allowed.issuperset(variable.dims)]
    return source.coords.to_dataset().drop_vars(others).coords


def check_names(data: xr.DataArray, dims: Iterable[Hashable]) -> None:
    """Refuse feature dimensions and coordinates whose names a fit or a result needs for itself."""
    dims = list(dims)
    for name in [*dims, *(n for n, v in data.coords.variables.items() if set(v.dims) <= set(dims))]:
        if name in _OWN_NAMES:
            raise ValueError(
                f"The data have a dimension or coordinate {name!r}, a name that xlmm's results use themselves. "
                f"Rename it, as in data.rename({{{name!r}: '{name}_'}})."
            )


def labels(values: Iterable[str]) -> np.ndarray:
    """Text labels in the dtype that every file format stores alike."""
    values = list(values)
    return np.array(values, dtype=object if values else float)


def carried(fit: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables of a fit that its null and its result hold too."""
    return {name: fit[name].variable for name in FROM_FIT if name in fit}


def with_term_dim(dataset: xr.Dataset) -> xr.Dataset:
    """Undo a selection such as `.sel(term="condition")` on a null or a result, so that the dimension is back."""
    if "term" in dataset.dims:
        return dataset
    if "term" not in dataset.coords:
        raise ValueError("This Dataset has lost its `term` coordinate. Select a term without drop=True.")
    own = [name for name in dataset.data_vars if name not in FROM_FIT and not str(name).startswith("neighbours_")]
    expanded = {name: dataset[name].variable.set_dims(("term", *dataset[name].dims)) for name in own}
    return dataset.drop_vars(["term", *own]).assign_coords(term=labels([dataset["term"].item()])).assign(expanded)
