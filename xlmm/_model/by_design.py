"""Apply what takes one design to a tile whose features have several, because a predictor varies over them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xlmm._design.covariates import VALUES
from xlmm._design.design import Design
from xlmm._design.local import Local, Varying
from xlmm._design.stack import stacks
from xlmm._model.families import Family
from xlmm._model.gaussian import checked_survey
from xlmm._model.maps import DIMS, Maps, dimension_labels, n_variance_parameters

COVARIATES = "covariates"  # the fit's map of what was learnt from them


class Piece(NamedTuple):
    """The features of a fitted tile that have one design."""

    members: np.ndarray
    design: Design
    coefs: np.ndarray  # the positions of its coefficients among all
    y: np.ndarray
    maps: Maps

    def lacks(self, rows: np.ndarray) -> np.ndarray:
        """For each row of weights on all coefficients, whether it needs one that this design is without."""
        return np.count_nonzero(np.delete(rows, self.coefs, axis=-1), axis=-1) > 0


def fit_tile(
    family: Family, reml: bool, varying: Varying, y: np.ndarray, totals: np.ndarray | None, values: np.ndarray
) -> Maps:
    """`family.fit` with each feature's own design; NaN for what that design lacks."""
    summaries, done = varying.learnt(values), []
    for local in _locals(varying, y, values, stacked=True):
        own_totals = totals if totals is None or totals.shape[1] == 1 else totals[:, local.members]
        design, own = _design_and_y(varying, local, y)
        maps = family.fit(design, own, own_totals, reml=reml)
        maps = _widened({name: maps[name] for name in family.variables}, family.variables, design, varying.design)
        if local.design is None:
            maps["n_obs"][:], maps["checksum"] = checked_survey(y.take(local.members, axis=1), design.rows)[:2]
        done.append(
            (
                local.members,
                maps | {COVARIATES: np.broadcast_to(local.states, (len(local.members), local.states.shape[-1]))},
            )
        )
    out = merged(done)
    return out | {COVARIATES: np.hstack([summaries, out[COVARIATES]])}


def pieces(varying: Varying, y: np.ndarray, maps: Mapping[str, np.ndarray], stacked: bool = False) -> Iterator[Piece]:
    """Each design of a fitted tile, with its features' matrix and its own fit. Some may be `stacked`."""
    for local in _locals(varying, y, maps[VALUES], stacked):
        design, own = _design_and_y(varying, local, y)
        places = _places(design, varying.design)
        narrow = {name: values[local.members] for name, values in maps.items() if name not in (VALUES, COVARIATES)}
        for name in ("beta", "modes", "sd", "corr") if places else ():
            narrow[name] = narrow[name][:, places[DIMS[name][0]][1]]
        coefs = local.coefs if local.design is not None else np.arange(design.x.shape[1])
        yield Piece(local.members, design, coefs, own, narrow)


def each(function: Callable[..., Maps], varying: Varying, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> Maps:
    """`function(design, y, maps)`, which gives arrays with features first, for the whole tile.

    The design may be a `Stack`, so the function must reach X through `scaled_residuals` or `working`.
    """
    return merged(
        [(own.members, function(own.design, own.y, own.maps)) for own in pieces(varying, y, maps, stacked=True)]
    )


def merged(parts: Sequence[tuple[np.ndarray, Mapping[str, np.ndarray]]]) -> Maps:
    """The arrays of several sets of features as one, in the features' order."""
    order = np.argsort(np.concatenate([members for members, _ in parts]))
    return {name: np.concatenate([own[name] for _, own in parts])[order] for name in parts[0][1]}


def _locals(varying: Varying, y: np.ndarray, values: np.ndarray, stacked: bool) -> Iterator[Local]:
    left = np.arange(y.shape[1])
    if stacked and varying.stacked:
        raw, states = varying.own_columns(values)
        for members, stack in stacks(varying, y, raw, values):
            yield Local(members, stack, np.arange(stack.x.shape[1]), states[members])
            left = np.setdiff1d(left, members)
    if len(left):
        for local in varying.designs(y if len(left) == y.shape[1] else y.take(left, axis=1), values[left]):
            yield local._replace(members=left[local.members])


def _design_and_y(varying: Varying, local: Local, y: np.ndarray) -> tuple[Design, np.ndarray]:
    """Where no model is left, the stand-in without any trial gives what a feature that cannot be fitted gets."""
    if local.design is None:
        return varying.design, np.full((len(y), len(local.members)), np.nan, y.dtype)
    return local.design, y if len(local.members) == y.shape[1] else y.take(local.members, axis=1)


def _places(design: Design, whole: Design) -> dict[str, tuple[Any, ...]]:
    """Per dimension of a fit, the positions of the labels that both designs have, in each; empty if those are all."""
    effects = [[factor.effects for factor in own.factors] for own in (design, whole)]
    if design.x.shape == whole.x.shape and effects[0] == effects[1]:
        return {}
    out: dict[str, tuple[Any, ...]] = {"variance_parameter": (np.arange(n_variance_parameters(design)),) * 2}
    for (dim, own), every in zip(dimension_labels(design).items(), dimension_labels(whole).values()):
        place = {label: i for i, label in enumerate(every)}
        out[dim] = tuple(np.array([(i, place[k]) for i, k in enumerate(own) if k in place], int).reshape(-1, 2).T)
    return out


def _widened(maps: Maps, variables: Mapping[str, tuple[str, ...]], design: Design, whole: Design) -> Maps:
    if not (places := _places(design, whole)):
        return maps
    sizes = {dim: len(own) for dim, own in dimension_labels(whole).items()}
    sizes["variance_parameter"] = n_variance_parameters(whole)
    out = dict(maps)
    for name, dims in variables.items():
        if dims:
            # A variance that is not in the model adds nothing to the uncertainty of the others.
            out[name] = np.full((len(maps[name]), *(sizes[d] for d in dims)), 0.0 if name == "vcov_spread" else np.nan)
            source, target = (np.ix_(*(places[d][side] for d in dims)) for side in (0, 1))
            out[name][:, *target] = maps[name][:, *source]
    return out
