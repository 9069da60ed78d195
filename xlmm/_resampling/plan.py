"""What is tested and what is flipped: the part of resampling that all features share."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xlmm._design.coding import Coding
from xlmm._design.design import Design
from xlmm._design.grouping import GroupingFactor
from xlmm._model.contrast import named_weights
from xlmm._model.maps import default_terms
from xlmm._resampling.units import Unit, between_shares, default_factors, make_unit, named_factors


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
    resampled: list[list[int]]  # for each term, the positions of its units

    @property
    def levels(self) -> list[int]:
        """The number of levels of each unit."""
        return [unit.n_levels for unit in self.units]

    @property
    def hypotheses(self) -> str:
        """The terms' weights, as a null or a result records them."""
        return json.dumps({term.name: term.rows.tolist() for term in self.terms})


def make_plan(design: Design, hypotheses: Mapping[str, np.ndarray] | None = None, generalize_over: Any = None) -> Plan:
    """Plan the tests of the given rows of coefficient weights, or of the model's terms."""
    hypotheses = resolve_terms(design.coding, None) if hypotheses is None else hypotheses
    terms = [_term(design, name, rows) for name, rows in hypotheses.items()]
    if generalize_over is None:
        by_term = [default_factors(design, partial(_is_within, design, term)) for term in terms]
    else:
        by_term = [named_factors(design, generalize_over)] * len(terms)
    factors = sorted({factor for own in by_term for factor in own}, key=lambda factor: factor.name)
    units = [make_unit(design, factor) for factor in factors] or [make_unit(design, None)]
    return Plan(design, terms, units, [[factors.index(factor) for factor in own] or [0] for own in by_term])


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


def own_columns(design: Design, term: Term) -> np.ndarray:
    """The predictors that a term or contrast is about, as (trial, column) values."""
    if term.name in design.coding.hypotheses and np.array_equal(term.rows, design.hypothesis(term.name)):
        return design.columns.matrix("sum")[:, design.columns.terms[term.name]]
    return design.x[:, np.abs(term.rows).sum(axis=0) > 0]


def has_slope(design: Design, term: Term, factor: GroupingFactor) -> bool:
    """Whether a random effect is the within-level part of one of the term's columns, or shares its predictors."""
    slopes = factor.z[:, np.ptp(factor.z, axis=0) > 0]
    if not slopes.shape[1]:
        return False
    variables = set(term.name.split(":"))
    if any({part.split("[")[0] for part in effect.split(":")} <= variables for effect in factor.effects):
        return True
    own, basis = own_columns(design, term), np.column_stack([np.ones(len(slopes)), slopes])
    left = own - basis @ np.linalg.lstsq(basis, own, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) < 1e-6 * np.linalg.norm(own, axis=0)).any())


def _is_within(design: Design, term: Term, factor: GroupingFactor) -> bool:
    """Whether the term is estimated mostly within the factor's levels, and the formula has it the same in all."""
    between = between_shares(term.columns, factor.codes, design.sparse.root)
    return bool(between.max() < 0.5) and not has_slope(design, term, factor)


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
