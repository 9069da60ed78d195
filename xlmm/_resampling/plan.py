"""What is tested and what is flipped: the part of resampling that all features share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xlmm._design.coding import Coding
from xlmm._design.design import Design
from xlmm._design.grouping import GroupingFactor
from xlmm._model.contrast import named_weights
from xlmm._model.maps import default_terms
from xlmm._resampling.noise import NoiseRegression

TRIALS = "trial"


@dataclass(frozen=True, eq=False)
class Unit:
    """A factor whose levels are flipped."""

    name: str
    codes: np.ndarray
    n_levels: int
    kept: list[int]  # places in the layout of the factors whose modes stay in its residuals
    n_between: int  # the dimensions of X that are constant within its levels, at least one


@dataclass(frozen=True, eq=False)
class Term:
    """A tested hypothesis. The first `k` rows of the orthogonal `rotation` span it, in the whitened basis."""

    name: str
    rows: np.ndarray  # weights on the coefficients
    k: int
    rotation: np.ndarray
    columns: np.ndarray  # (trial, k): the least-squares weights of its estimate, made orthonormal


@dataclass(frozen=True, eq=False)
class Plan:
    """The terms and units of one null distribution."""

    design: Design
    terms: list[Term]
    units: list[Unit]

    @property
    def levels(self) -> list[int]:
        """The number of levels of each unit."""
        return [unit.n_levels for unit in self.units]

    @cached_property
    def noise(self) -> list[NoiseRegression]:
        """Per term, the regression that isolates trial noise; only crossed units need it."""
        groups = [(unit.name, unit.codes) for unit in self.units]
        return [NoiseRegression(self.design.sparse.x, groups, term.columns) for term in self.terms]


def make_plan(design: Design, hypotheses: Mapping[str, np.ndarray] | None = None) -> Plan:
    """Plan the tests of the given rows of coefficient weights, or of the model's terms."""
    hypotheses = resolve_terms(design.coding, None) if hypotheses is None else hypotheses
    return Plan(design, [_term(design, name, rows) for name, rows in hypotheses.items()], _units(design))


def resolve_terms(coding: Coding, terms: Any) -> dict[str, np.ndarray]:
    """Rows of coefficient weights for each name in `terms`: terms, named weights, or the result of `contrast`."""
    if terms is None:
        terms = default_terms(coding)
    if isinstance(terms, Mapping):  # a Dataset is one too
        return named_weights(coding, terms)
    out: dict[str, np.ndarray] = {}
    for term in [terms] if isinstance(terms, str) or not np.iterable(terms) else terms:
        if isinstance(term, Mapping):
            out |= named_weights(coding, term)
            continue
        name = _match(term.item() if isinstance(term, xr.DataArray) else term, coding)
        out[name] = np.array(coding.hypotheses[name])
    if not out:
        raise ValueError(f"terms= is empty. Name some of {list(coding.hypotheses)}, or leave it out.")
    return out


def varies_within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each trial, whether the (trial, column) values differ anywhere in its level."""
    example = np.zeros((codes.max() + 1, values.shape[1]))
    example[codes] = values
    differs = (np.abs(values - example[codes]) > 1e-9 * np.abs(values).max(axis=0)).any(axis=1)
    return np.bincount(codes, differs)[codes] > 0


def _match(term: Any, coding: Coding) -> str:
    def key(text: str) -> list[str]:
        return sorted("".join(text.replace("`", "").split()).split(":"))

    matches = [name for name in coding.hypotheses if isinstance(term, str) and key(name) == key(term)]
    if not matches:
        raise ValueError(
            f"The model has no term {term!r}. Choose from {list(coding.hypotheses)}, or pass a contrast from "
            "fit.lmm.contrast(...)."
        )
    return matches[0]


def _term(design: Design, name: str, rows: np.ndarray) -> Term:
    white = rows @ design.sparse.x_basis
    white = white / np.linalg.norm(white, axis=1, keepdims=True)
    basis, upper = np.linalg.qr(white.T, mode="complete")
    basis[:, 0] *= np.sign(upper[0, 0])
    return Term(name, rows, len(rows), basis.T, design.sparse.x @ basis[:, : len(rows)])


def _units(design: Design) -> list[Unit]:
    """The outermost grouping factors, in an order that does not depend on the formula's."""
    n, p = design.x.shape
    outermost: list[GroupingFactor] = []
    for factor in sorted(design.factors, key=lambda f: (len(f.levels), len(f.name), f.name)):
        if not any(factor.is_nested_in(other) for other in outermost):
            outermost.append(factor)
    units = []
    for factor in sorted(outermost, key=lambda f: f.name):
        kept = [place for place, f in enumerate(design.sparse.order) if design.factors[f].is_nested_in(factor)]
        units.append(Unit(factor.name, factor.codes, len(factor.levels), kept, _n_between(design.sparse.x, factor)))
    return units or [Unit(TRIALS, np.arange(n), n, [], p)]


def _n_between(x: np.ndarray, factor: GroupingFactor) -> int:
    sums = np.column_stack([np.bincount(factor.codes, column) for column in x.T])
    between = sums.T @ (sums / np.bincount(factor.codes)[:, None]) / len(x)
    return max(1, int(np.sum(np.linalg.eigvalsh(between) > 1 - 1e-9)))
