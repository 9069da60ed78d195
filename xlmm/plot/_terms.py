"""One term's statistic and p-values, read alike from a result or a fit."""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlmm._correction.regions import hypothesis
from xlmm._design.coding import INTERCEPT, Coding
from xlmm._estimation.effects import is_model_term, named_rows
from xlmm._report.terms import correction_name, predictors_of, statistic_name, terms_of
from xlmm._schema.layout import has_band


@dataclass(frozen=True)
class Maps:
    """`stat` and `p` are arrays over the feature dimensions; `name` and `correction` say what they are.

    `weights` has a row over the model's coefficients for each of the `effects` that the test is about.
    """

    term: str
    stat: np.ndarray
    p: np.ndarray
    name: str
    signed: bool
    correction: str
    effects: list[str]
    weights: np.ndarray
    averaged: bool  # over other factors, so that the effects are not the coefficients of the same names
    predictors: list[str]


def term_names(ds: xr.Dataset) -> list[str]:
    """Those that have a test, which an empty cell can take from a term."""
    known = json.loads(ds.attrs["design"])["hypotheses"] | json.loads(ds.attrs.get("hypotheses", "{}"))
    names = [str(term) for term in ds["term"].values if term in known]
    names = [term for term in names if np.any(known[term])] or names
    return sorted(names, key=lambda term: term == INTERCEPT)


def term_maps(ds: xr.Dataset, term: str | None, dims: list[str]) -> Maps:
    coding, terms, tested = Coding.from_json(ds.attrs["design"]), term_names(ds), "stat" in ds
    estimated = ds.attrs["xlmm_kind"] not in ("fit", "result")
    choices = terms if tested or estimated else list(dict.fromkeys([*terms, *map(str, ds["coef"].values)]))
    if term not in choices and term in ds["term"].values.tolist():
        raise ValueError(f"{term!r} cannot be tested in these data; choose from {', '.join(choices)}.")
    if not choices or (term is not None and term not in choices):
        raise ValueError(f"There is no term {term!r} here; choose from {', '.join(choices) or 'none'}.")
    term = choices[0] if term is None else term

    def read(name: str, **label: str) -> np.ndarray:
        return ds[name].sel(label).transpose(*dims).values.astype(float)

    rows = hypothesis(ds, term)
    if tested:
        stat, p = read("stat", term=term), read("p", term=term)
    elif estimated:  # nothing was tested, and what stands out is where an interval excludes zero
        stat = read("estimate", term=term) / read("se", term=term)
        p = np.ones_like(stat)
        if has_band(ds):
            p[read("lower", term=term) * read("upper", term=term) > 0] = 0
    elif term not in terms:
        stat, p = read("t", coef=term), read("p", coef=term)
    else:
        stat, p = np.sqrt(read("F", term=term)), read("p_term", term=term)
        if len(rows) == 1:
            stat = stat * np.sign(sum(w * read("beta", coef=coef) for coef, w in zip(coding.coefs, rows[0]) if w))
    signed = len(rows) == 1 or bool((stat < 0).any())
    effects, weights = named_rows(coding, term, rows)
    averaged = effects[0] in coding.coefs and bool(np.count_nonzero(weights) > len(weights))
    owners = [term] if is_model_term(coding, term, rows) else terms_of(coding, rows)
    predictors = list(dict.fromkeys(name for owner in owners for name in predictors_of(coding, owner)))
    name = "Estimate / SE" if estimated else statistic_name(ds, len(rows))
    return Maps(term, stat, p, name, signed, correction_name(ds), effects, weights, averaged, predictors)
