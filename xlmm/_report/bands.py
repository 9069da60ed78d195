"""What `intervals` returns, in words."""

import json
from typing import Any

import numpy as np
import xarray as xr

from xlmm._report.findings import held_fixed, number, within_sesoi
from xlmm._report.labels import Axis, axis
from xlmm._report.terms import band_name, estimate_units
from xlmm._resampling.account import describe_flip, listed
from xlmm._schema.layout import BAND, feature_dims

_RUNS = 4  # stretches of one axis that are named one by one


def band_methods(bands: xr.Dataset, drawn: str) -> str:
    """How the bands were made. `drawn` counts the resamples."""
    details, terms = json.loads(bands.attrs["resampling"]), list(map(str, bands["term"].values))
    lead = f"The estimate{'s' * (len(terms) > 1)} of {listed(terms)} got a {band_name(bands)}"
    if bands.attrs["simultaneous"]:
        how = describe_flip(details, terms)
        return f"{lead}, from robust standard errors and {drawn} of a studentised wild cluster bootstrap{how}"
    return f"{lead}, from standard errors that are clustered by {listed(list(details['levels']))}."


def band_findings(bands: xr.Dataset, sesoi: Any) -> str:
    """Where each band excludes zero, and what that does and does not show."""
    axes = [axis(bands, str(dim)) for dim in feature_dims(bands)]
    sentences = [words for term in bands["term"].values for words in _effect(bands, str(term), axes, sesoi)]
    if bands["estimate"].size > bands.sizes["term"]:
        sentences.append(
            "A term's band holds at all features at once, so the effect can be claimed wherever it excludes zero."
            if bands.attrs["simultaneous"]
            else f"The bands are uncorrected, so about {100 * (1 - bands.attrs['level']):.3g}% of the features without "
            "an effect exclude zero by chance."
        )
    return " ".join([*sentences, *held_fixed(bands)])


def _effect(bands: xr.Dataset, term: str, axes: list[Axis], sesoi: Any) -> list[str]:
    estimate, lower, upper = (bands[name].sel(term=term).transpose(*(own.name for own in axes)).values for name in BAND)
    if np.isnan(lower).all():
        return [f"The effect {term} could not be estimated."]
    peak = np.unravel_index(np.nanargmax(np.abs(estimate) + 0 * lower), estimate.shape)
    places = {own.name: np.array([i]) for own, i in zip(axes, peak)}
    size = f"{number(estimate[peak])} {estimate_units(bands, term, places)}".rstrip()
    size += f" ({number(lower[peak])} to {number(upper[peak])})"
    if estimate.size == 1:
        return [f"The estimate of {term} was {size}.", *within_sesoi(bands, term, sesoi)]
    sides = {"above": lower > 0, "below": upper < 0}
    found = [f"{side} zero {_where(marked, axes)}" for side, marked in sides.items() if marked.any()]
    return [
        f"The band of {term} " + (f"lay {', and '.join(found)}." if found else "included zero everywhere."),
        f"The largest estimate was {size}, at {', '.join(own.describe(places[own.name]) for own in axes)}.",
        *within_sesoi(bands, term, sesoi),
    ]


def _where(marked: np.ndarray, axes: list[Axis]) -> str:
    if len(axes) == 1 and axes[0].numbers is not None:
        order = axes[0].order
        runs = np.flatnonzero(np.diff(np.pad(marked[order], 1))).reshape(-1, 2)
        if len(runs) <= _RUNS:
            return "at " + listed([axes[0].extent(order[start:end]) for start, end in runs])
    extents = [own.extent(places) for own, places in zip(axes, np.nonzero(marked))]
    return f"at {marked.sum():,} of {marked.size:,} features (within {'; '.join(extents)})"
