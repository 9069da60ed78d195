"""Labelled data and a formula, checked and brought together once. Every method starts from the result."""

import math
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.coding import Coding
from xlmm._design.covariates import (
    VALUES,
    describe_covariates,
    find_covariates,
    tile_values,
    with_stand_ins,
    without_gaps,
)
from xlmm._design.design import Design
from xlmm._design.formula import NAME, parse
from xlmm._design.local import Varying
from xlmm._design.subjects import subject_candidates
from xlmm._design.table import group_codes, trial_table
from xlmm._design.totals import as_totals, tile_totals
from xlmm._design.weights import NOISE, as_weights, weighted_design
from xlmm._model import by_design, noise_weights
from xlmm._model.families import DEFAULT, family_of
from xlmm._model.maps import Maps, n_variance_parameters
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.memory import require_memory
from xlmm._parallel.tiles import Tiles, check_data
from xlmm._schema.layout import check_names
from xlmm._warnings import warn

MARGINAL = "xlmm_marginal"  # the attr in which marginal data name their fit
_FEATURES_WORTH_A_DESIGN = 24  # fewer are quicker in a stack
_TILE_OPERATIONS = 6e9  # keeps a task near a second, so that progress shows


@dataclass(frozen=True, eq=False)
class Prepared:
    """Trials that passed every check, and the model for them."""

    data: xr.DataArray
    dim: str
    table: pd.DataFrame  # a row for each of the data's trials; the design covers `design.rows` of them
    design: Design
    family: str = DEFAULT
    totals: xr.Variable | None = None
    weights: np.ndarray | None = None  # of each of the data's trials
    weighting: str = ""  # where they come from: "given", or "noise"
    # Predictors that vary over features. With any, `design` holds stand-ins for them, and `each` gives the real ones.
    covariates: dict[str, xr.Variable] = field(default_factory=dict)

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
        return _tiles(self.design, self.data, self.dim, {d for own in self.covariates.values() for d in own.dims})

    @cached_property
    def y(self) -> Parts:
        """Each tile's (trial, feature) matrix, NaN also where a covariate is."""
        y = self.tiles.matrices(self.data, self.dim)
        return y.map(without_gaps, self.covariate_values) if self.covariates else y

    @cached_property
    def covariate_values(self) -> Parts:
        """For each tile, each feature's values of the covariates."""
        return tile_values(self.covariates, self.data, self.dim, self.tiles)

    @cached_property
    def varying(self) -> Parts:
        """One part: what makes each feature's design."""
        over = {d for own in self.covariates.values() for d in own.dims}
        sharing = math.prod(size for d, size in self.data.sizes.items() if d not in over)
        stack = sharing < _FEATURES_WORTH_A_DESIGN and family_of(self.family).linear
        return Parts.held(Varying(self.design, with_stand_ins(self.table, self.design.coding.varying), stack))

    def each(self, function: Callable[..., Maps], y: Parts, maps: Parts) -> Parts:
        """`function(design, y, maps)`, which gives arrays with features first, for each tile and its fit."""
        if not self.covariates:
            return Parts.held(self.design).map(function, y, maps)
        return self.varying.map(partial(by_design.each, function), y, maps)

    def with_values(self, maps: Parts) -> Parts:
        """A fit's maps as `each` takes them."""
        return maps.map(_with_values, self.covariate_values) if self.covariates else maps

    @cached_property
    def subjects(self) -> tuple[np.ndarray, list[str]]:
        """The subject of each of the design's trials, and their labels. If there are none, all trials are one's."""
        factors = {factor.name: (factor.codes, factor.levels) for factor in self.design.factors}
        name = subject_candidates(factors, self.table.columns)[:1]
        return factors[name[0]] if factors else group_codes(self.table.iloc[self.design.rows].astype(str), name)

    def fitted(self, reml: bool) -> Parts:
        """The maps of each tile's fit."""
        family = family_of(self.family)
        if not self.covariates:
            return Parts.held(self.design).map(partial(family.fit, reml=reml), self.y, self.tile_totals())
        fit = partial(by_design.fit_tile, family, reml)
        return self.varying.map(fit, self.y, self.tile_totals(), self.covariate_values)

    def noise_sizes(self, y: Parts, maps: Parts, rough: bool = False) -> Parts:
        """One part: the sizes of the trials' residuals in these tiles."""
        residuals = self.each(noise_weights.standardised, y, maps)
        by_tile = Parts.held(self.subjects[0]).map(partial(noise_weights.sizes, rough=rough), residuals)
        return by_tile.gather(noise_weights.total, fan_in=4)

    def tile_totals(self, tiles: Tiles | None = None) -> Parts:
        """Each tile's binomial totals, on the usual grid or another."""
        return tile_totals(self.totals, self.data, self.dim, tiles or self.tiles)


def prepare(
    data: xr.DataArray,
    formula: str,
    dim: str,
    *,
    family: str = DEFAULT,
    totals: Any = None,
    weights: Any = None,
    ols: bool = False,
    defer: bool = False,
    varying: bool = False,
) -> Prepared:
    """Check the input and build the design, with a warning if trials lack a predictor.

    With `ols`, a formula without random terms may be applied to marginal data, as lmeEEG does. Noise weights take a
    fit, so a method that has options of its own to refuse first may `defer` them, and call `weighed` afterwards.
    Predictors that vary over features are refused unless the method can take them, and says so with `varying`.
    """
    check_data(data, dim)
    parsed = parse(formula)
    if parsed.bars or not ols:
        refuse_marginal(data)
    check_names(data, (d for d in data.dims if d != dim))
    record = family_of(family)
    if totals is not None and not record.takes_totals:
        raise ValueError(f"totals= is for binomial counts, but the family is {family!r}. Pass family='binomial'.")
    if weights is not None and not record.linear:
        raise ValueError(
            f"weights= sets each trial's Gaussian noise, and a {record.title} model has none. Pass the attempts behind "
            "binomial counts as totals=, and put a count's duration in the formula as offset(log(duration))."
        )
    _check_response(parsed.response, totals)
    table = trial_table(data, dim)
    noise = isinstance(weights, str) and weights == NOISE
    given = None if weights is None or noise else as_weights(weights, data, table, dim)
    covariates = find_covariates(parsed, data, dim)
    if not varying:
        refuse_covariates(covariates)
    design = stand_in_design(formula, table, given, describe_covariates(parsed, table, covariates))
    record.check_design(design, totals is not None)
    for note in design.notes:
        warn(note)
    if design.missing:
        causes = ", ".join(f"{count} lack {name!r}" for name, count in design.missing.items())
        dropped = (len(table) if given is None else np.count_nonzero(given)) - len(design.rows)
        warn(f"{dropped} of {data.sizes[dim]} trials are dropped because a predictor is missing: {causes}.")
    weighting = "" if weights is None else NOISE if noise else "given"
    prepared = Prepared(data, dim, table, design, family, as_totals(totals, data, dim), given, weighting, covariates)
    if added := ["weights"] * bool(weighting) + ["covariates"] * bool(covariates):
        check_names(data, prepared.feature_dims, "fit", *added)
    return prepared if defer else weighed(prepared)


def weighed(plain: Prepared) -> Prepared:
    """The prepared value with its noise weights, if they were asked for."""
    if plain.weighting != NOISE:
        return plain
    if NOISE in plain.table and plain.table[NOISE].dtype.kind in "iuf":
        warn(f"weights={NOISE!r} estimates the weights. For the coordinate of that name, pass data[{NOISE!r}].")
    work = plain.noise_sizes(plain.y, plain.with_values(plain.fitted(reml=True)))
    ((sizes,),) = run(work, description="Weighing trials", in_memory=not plain.lazy)
    weights = np.zeros(len(plain.table))
    weights[plain.design.rows] = noise_weights.noise_weights(sizes, plain.subjects[0], plain.design)
    coding = plain.design.coding
    return replace(plain, design=stand_in_design(coding.formula, plain.table, weights, coding.varying), weights=weights)


def stand_in_design(
    formula: str, table: pd.DataFrame, weights: np.ndarray | None, varying: dict[str, Any], known: Coding | None = None
) -> Design:
    """The design with any weights, and with stand-ins for the predictors that are described as `varying`."""
    design = weighted_design(formula, with_stand_ins(table, varying), weights, known)
    return replace(design, coding=replace(design.coding, varying=varying)) if varying else design


def refuse_covariates(names: Iterable[str]) -> None:
    """For a method that needs one design for all features."""
    for name in names:
        raise ValueError(
            f"The predictor {name!r} varies over features, and this method needs one model for all of them. Use test "
            "with its default flip, or select or average the predictor so that it has one value per trial."
        )


def refuse_marginal(data: xr.DataArray) -> None:
    """Marginal data would pass for trials whose subjects and items do not differ."""
    if MARGINAL in data.attrs:
        raise ValueError(
            "These are marginal data, whose random effects are gone, so false findings would be likely. Pass the "
            "original data. For lmeEEG's shuffle, call test on those with scheme='labels', or permute on these "
            "with their fit."
        )


def _with_values(maps: Maps, values: np.ndarray) -> Maps:
    return maps | {VALUES: values}


def _tiles(design: Design, data: xr.DataArray, dim: Hashable, varying: set[Hashable]) -> Tiles:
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
    cubed = max(dense, 50) ** 3
    # A tile's start costs as much as a fit, so even a large model shares it among some features.
    per_tile = max(1, int(_TILE_OPERATIONS / (cubed * parameters)), min(24, int(_TILE_OPERATIONS / cubed)))
    if data.chunks is None:
        n_values = sum(columns) + p * p * (parameters + 1) + 9 * p + 12
        remedy = "Fit fewer features, or chunk the data and write the lazy fit to Zarr."
        require_memory(16 * n_values * n_features, f"A fit at {n_features:,} features", remedy)
    else:
        n_tiles = n_features / min(per_tile, 1024)
        require_memory(3e4 * n_tiles, f"The task graph for {n_features:,} features", "Fit them in several parts.")
    if not varying:
        return Tiles.of(data, dim, per_tile)
    # A grid keeps the last dimensions whole if it can, which here keeps together the features that share a design.
    grid = Tiles.of(data.transpose(*sorted(data.dims, key=lambda d: d not in varying)), dim, per_tile)
    dims = tuple(d for d in data.dims if d != dim)
    return Tiles(dims, tuple(grid.chunks[grid.dims.index(d)] for d in dims))


def _check_response(response: str, totals: Any) -> None:
    if response and not re.fullmatch(NAME, response) and not (response.startswith("cbind") and totals is not None):
        raise ValueError(
            f"The formula's left-hand side is {response}, but the outcome is always the array itself. Transform the "
            "array and drop the left-hand side; for binomial counts pass the attempts as totals=."
        )
