"""Labelled data and a formula, checked and brought together once. Every method starts from the result."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from xlmm._design.design import Design, build_design
from xlmm._design.formula import NAME, parse
from xlmm._design.table import trial_table
from xlmm._design.totals import as_totals, tile_totals
from xlmm._model.families import DEFAULT, family_of
from xlmm._model.maps import n_variance_parameters
from xlmm._parallel.graph import Parts
from xlmm._parallel.memory import require_memory
from xlmm._parallel.tiles import Tiles, check_data
from xlmm._schema.layout import check_names
from xlmm._warnings import warn

MARGINAL = "xlmm_marginal"  # the attr in which marginal data name their fit
_TILE_OPERATIONS = 2e9  # keeps a task near a second, so that progress shows and an interrupt is prompt


@dataclass(frozen=True, eq=False)
class Prepared:
    """Trials that passed every check, and the model for them."""

    data: xr.DataArray
    dim: str
    table: pd.DataFrame  # a row for each of the data's trials; the design covers `design.rows` of them
    design: Design
    family: str = DEFAULT
    totals: xr.Variable | None = None

    @property
    def feature_dims(self) -> list[str]:
        """Every dimension but the trials', in the data's order."""
        return [str(d) for d in self.data.dims if d != self.dim]

    @property
    def lazy(self) -> bool:
        """Whether the data are a dask array."""
        return self.data.chunks is not None

    @cached_property
    def tiles(self) -> Tiles:
        """The grid for fitting and resampling, having refused a model that is too large."""
        return _tiles(self.design, self.data, self.dim)

    @cached_property
    def y(self) -> Parts:
        """Each tile's (trial, feature) matrix."""
        return self.tiles.matrices(self.data, self.dim)

    def tile_totals(self, tiles: Tiles | None = None) -> Parts:
        """Each tile's binomial totals, on the usual grid or another."""
        return tile_totals(self.totals, self.data, self.dim, tiles or self.tiles)


def prepare(
    data: xr.DataArray, formula: str, dim: str, *, family: str = DEFAULT, totals: Any = None, ols: bool = False
) -> Prepared:
    """Check the input and build the design, with a warning if trials lack a predictor.

    With `ols`, a formula without random terms may be applied to marginal data, as lmeEEG does.
    """
    check_data(data, dim)
    parsed = parse(formula)
    if parsed.bars or not ols:
        refuse_marginal(data)
    check_names(data, (d for d in data.dims if d != dim))
    record = family_of(family)
    if totals is not None and not record.takes_totals:
        raise ValueError(f"totals= is for binomial counts, but the family is {family!r}. Pass family='binomial'.")
    _check_response(parsed.response, totals)
    table = trial_table(data, dim)
    design = build_design(formula, table)
    record.check_design(design, totals is not None)
    if design.missing:
        causes = ", ".join(f"{count} lack {name!r}" for name, count in design.missing.items())
        dropped = data.sizes[dim] - len(design.rows)
        warn(f"{dropped} of {data.sizes[dim]} trials are dropped because a predictor is missing: {causes}.")
    return Prepared(data, dim, table, design, family, as_totals(totals, data, dim))


def refuse_marginal(data: xr.DataArray) -> None:
    """Marginal data would pass for trials whose subjects and items do not differ."""
    if MARGINAL in data.attrs:
        raise ValueError(
            "These are marginal data, whose random effects are gone, so false findings would be likely. Pass the "
            "original data. For lmeEEG's shuffle, call test on those with scheme='labels', or permute on these "
            "with their fit."
        )


def _tiles(design: Design, data: xr.DataArray, dim: Hashable) -> Tiles:
    """The grid for fitting and resampling, having refused a model that is too large."""
    columns = sorted(len(factor.levels) * len(factor.effects) for factor in design.factors)
    dense, parameters = sum(columns[:-1]) + design.x.shape[1], n_variance_parameters(design)
    require_memory(
        8 * dense * (dense * (12 + parameters) + 3 * sum(columns[-1:])),
        f"A model with {dense:,} columns outside its largest grouping factor",
        "Remove slopes or a grouping factor.",
    )
    n_features, p = data.size // data.sizes[dim], design.x.shape[1]
    # However few its columns, a model's many steps cost about as much as 50 columns would.
    per_tile = max(1, int(_TILE_OPERATIONS / (max(dense, 50) ** 3 * parameters)))
    if data.chunks is None:
        n_values = sum(columns) + p * p * (parameters + 1) + 9 * p + 12
        remedy = "Fit fewer features, or chunk the data and write the lazy fit to Zarr."
        require_memory(16 * n_values * n_features, f"A fit at {n_features:,} features", remedy)
    else:
        n_tiles = n_features / min(per_tile, 1024)
        require_memory(3e4 * n_tiles, f"The task graph for {n_features:,} features", "Fit them in several parts.")
    return Tiles.of(data, dim, per_tile)


def _check_response(response: str, totals: Any) -> None:
    if response and not re.fullmatch(NAME, response) and not (response.startswith("cbind") and totals is not None):
        raise ValueError(
            f"The formula's left-hand side is {response}, but the outcome is always the array itself. Transform the "
            "array and drop the left-hand side; for binomial counts pass the attempts as totals=."
        )
