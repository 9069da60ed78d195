"""One term's statistic and p-values, read alike from a result or a fit."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlmm._correction.catalogue import CORRECTIONS
from xlmm._design.coding import INTERCEPT, Coding
from xlmm._design.formula import parse, unquote
from xlmm._design.variables import names_in
from xlmm._model.families import family_of

_CORRECTIONS = {name: own.title for name, own in CORRECTIONS.items()} | {"cbpt": "cluster test", "meld": "MELD"}


@dataclass(frozen=True)
class Maps:
    """`stat` and `p` are arrays over the feature dimensions; `name` and `correction` say what they are."""

    term: str
    stat: np.ndarray
    p: np.ndarray
    name: str
    signed: bool
    correction: str
    coefs: list[str]
    predictors: list[str]


def term_names(ds: xr.Dataset) -> list[str]:
    names = [str(term) for term in ds["term"].values]
    return sorted(names, key=lambda term: term == INTERCEPT)


def term_maps(ds: xr.Dataset, term: str | None, dims: list[str]) -> Maps:
    coding, terms, tested = Coding.from_json(ds.attrs["design"]), term_names(ds), "stat" in ds
    choices = terms if tested else list(dict.fromkeys([*terms, *map(str, ds["coef"].values)]))
    if not choices or (term is not None and term not in choices):
        raise ValueError(f"There is no term {term!r} here; choose from {', '.join(choices) or 'none'}.")
    term = choices[0] if term is None else term

    def read(name: str, **label: str) -> np.ndarray:
        return ds[name].sel(label).transpose(*dims).values.astype(float)

    columns = {name: [coding.coefs[i] for i in own] for name, own in coding.terms.items()}
    owner = next((name for name, own in columns.items() if term in own), term)
    coefs = columns.get(term, [term]) if term in terms else [term]
    signed = len(coefs) == 1
    if tested:
        stat, p = read("stat", term=term), read("p", term=term)
        signed = signed or bool((stat < 0).any())
    elif term not in terms:
        stat, p = read("t", coef=term), read("p", coef=term)
    else:
        stat, p = np.sqrt(read("F", term=term)), read("p_term", term=term)
        if signed:
            weights = zip(coding.coefs, coding.hypotheses[term][0])
            stat = stat * np.sign(sum(weight * read("beta", coef=coef) for coef, weight in weights if weight))
    wald = not tested and not family_of(ds).linear
    name = ("z" if wald else "t") if signed else "√F"
    name = str(ds["stat"].attrs.get("long_name", name)) if tested else name
    correction = str(ds.attrs.get("correction", "none")) if tested else "none"
    correction = _CORRECTIONS.get(correction, correction)
    return Maps(term, stat, p, name, signed, correction, coefs, _predictors(coding, owner))


def tested_weights(ds: xr.Dataset, term: str) -> xr.DataArray | None:
    """Weights over (effect, coef) for what a term's test is about, where that is not simply its coefficients.

    Beside an interaction, a treatment-coded coefficient is the effect at the other factor's first level only.
    """
    coding = Coding.from_json(ds.attrs["design"])
    if term not in coding.hypotheses or term not in coding.terms:
        return None
    rows, own = np.array(coding.hypotheses[term]), coding.terms[term]
    if not len(rows) == len(own) == np.linalg.matrix_rank(rows[:, own]):
        return None
    weights = np.linalg.solve(rows[:, own], rows)
    if np.allclose(weights, np.eye(len(coding.coefs))[own]):
        return None
    return xr.DataArray(weights, {"coef": coding.coefs}, ("effect", "coef"))


def is_slope(ds: xr.Dataset, coef: str) -> bool:
    """Whether a coefficient is a change per unit of a numeric predictor."""
    coding = Coding.from_json(ds.attrs["design"])
    term = next(name for name, own in coding.terms.items() if coding.coefs.index(coef) in own)
    return any("levels" not in coding.predictors[name] for name in _predictors(coding, term))


def _predictors(coding: Coding, term: str) -> list[str]:
    """The coordinates that a term reads."""
    variables = [text for text in parse(coding.formula).fixed.variables if f":{unquote(text)}:" in f":{term}:"]
    variables.sort(key=lambda text: term.index(unquote(text)))
    return list(dict.fromkeys(name for text in variables for name in names_in(text)[0] if name in coding.predictors))
