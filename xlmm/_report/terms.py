"""What a test is about, and the names of its statistic and its correction."""

import json

import numpy as np
import xarray as xr

from xlmm._correction.catalogue import CORRECTIONS
from xlmm._correction.regions import hypothesis
from xlmm._design.coding import Coding
from xlmm._design.formula import parse, unquote
from xlmm._design.variables import names_in
from xlmm._model.families import family_of
from xlmm._report.labels import along, printed_units
from xlmm._schema.layout import feature_dims

_CORRECTIONS = {name: own.title for name, own in CORRECTIONS.items()} | {"cbpt": "cluster test", "meld": "MELD"}


def statistic_name(ds: xr.Dataset, n_rows: int) -> str:
    """The name of what is mapped for a hypothesis of this many rows."""
    if "stat" in ds and "long_name" in ds["stat"].attrs:
        return str(ds["stat"].attrs["long_name"])
    if "stat" not in ds and not family_of(ds).linear:
        return "z" if n_rows == 1 else "√(χ²/df)"
    return "t" if n_rows == 1 else "√F"


def correction_name(ds: xr.Dataset) -> str:
    """How `p` was corrected, in a few words."""
    if "stat" not in ds:
        return _CORRECTIONS["none"]
    correction = str(ds.attrs.get("correction", "none"))
    tail = json.loads(ds.attrs.get("correction_parameters", "{}")).get("tail", "two-sided")
    return _CORRECTIONS.get(correction, correction) + ", one-sided" * (tail != "two-sided")


def band_name(ds: xr.Dataset) -> str:
    """The kind and the level of a resampled band."""
    kind = "simultaneous" if ds.attrs.get("simultaneous", 1) else "robust pointwise"
    return f"{100 * ds.attrs.get('level', 0.95):g}% {kind} band"


def estimate_units(ds: xr.Dataset, term: str, places: dict[str, np.ndarray] | None = None) -> str | None:
    """The unit of a term's estimate at these features, or at all; None if they have several."""
    units = family_of(ds).scale or printed_units(ds.attrs.get("signal_units", ""))
    for name in map(str, feature_dims(ds)) if family_of(ds).linear else ():
        if (own := along(ds, "ch_unit", name)) is not None:
            if len(found := set(own if places is None else own[places[name]])) > 1:
                return None
            units = printed_units(found.pop())
    return f"{units} per unit".strip() if is_slope(ds, hypothesis(ds, term)) else units


def terms_of(coding: Coding, rows: np.ndarray) -> list[str]:
    """The terms on whose coefficients these rows put weight."""
    return [term for term, own in coding.terms.items() if (np.abs(rows[:, own]) > 1e-9).any()]


def predictors_of(coding: Coding, term: str) -> list[str]:
    """The coordinates that a term reads."""
    variables = [text for text in parse(coding.formula).fixed.variables if f":{unquote(text)}:" in f":{term}:"]
    variables.sort(key=lambda text: term.index(unquote(text)))
    return list(dict.fromkeys(name for text in variables for name in names_in(text)[0] if name in coding.predictors))


def is_slope(ds: xr.Dataset, rows: np.ndarray) -> bool:
    """Whether these combinations of coefficients are changes per unit of a numeric predictor."""
    coding = Coding.from_json(ds.attrs["design"])
    return all(
        any("levels" not in coding.predictors[name] for name in predictors_of(coding, term))
        for term in terms_of(coding, rows)
    )
