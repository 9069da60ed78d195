"""Warnings for the situations in which a null distribution is known not to hold its error rate."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.subjects import names_subjects
from xlmm._resampling.account import listed
from xlmm._resampling.draws import rotates
from xlmm._resampling.plan import Plan, Term, has_slope, own_columns, varies_within
from xlmm._resampling.schemes import Flipper
from xlmm._resampling.units import TRIALS
from xlmm._warnings import ValidityWarning, warn

_EVIDENCE = 0.01
_LIMITING_RATIO = 2  # a unit's variance over trial noise's
_ROTATION = "which assumes that their effects are Gaussian, with one variance. Only large effects can be found."
FLIP_REMEDY = "Use the default score flip: pass the original data, with scheme='flip'."


def warn_of_ignored_subjects(plan: Plan, table: pd.DataFrame) -> None:
    """Warn if the trials come from several subjects and the model knows nothing of them."""
    factors = plan.design.factors
    for name in table.columns:
        if not names_subjects(name) or name in plan.design.coding.predictors:
            continue
        codes = pd.factorize(table[name].to_numpy()[plan.design.rows], use_na_sentinel=False)[0]
        covered = any(not varies_within(unit.codes[:, None], codes).any() for unit in plan.units)
        # Subjects that are in the formula and yet not resampled are named as such in the paragraph.
        modelled = any(name in factor.name.split(":") and factor.codes.max() == codes.max() for factor in factors)
        if codes.max() > 0 and not covered and not modelled:
            warn(
                f"The trials come from {codes.max() + 1} levels of {name!r}, but the formula treats one {name}'s "
                f"trials as independent, so the p-values do not hold for new ones. Add (1|{name}).",
                ValidityWarning,
            )
            return


def warn_of_rotations(flipper: Flipper) -> None:
    """Warn where a test rests on too few levels to flip. Whether a crossed factor's do, only the data can tell."""
    plan, messages = flipper.plan, {}
    for term, places, refits in zip(plan.terms, plan.resampled, flipper.refits):
        for unit, refit in zip((plan.units[place] for place in places), refits):
            if rotates(unit.n_levels) and len(places) == 1:
                messages[unit.name] = _few_levels(unit.name, unit.n_levels)
            elif refit.rotated and not rotates(unit.n_levels):
                messages[unit.name] = (
                    f"Only {min(map(len, refit.rotated))} levels of {unit.name!r} are in one group of {term.name}. "
                    f"Their scores are rotated rather than flipped, {_ROTATION}"
                )
    for message in messages.values():
        warn(message, ValidityWarning)


def _few_levels(name: str, count: int) -> str:
    fixed = f" To claim the result for these levels only, make {name!r} a fixed effect, or use generalize_over=."
    rotated = f"With only {count} levels of {name!r}, their scores are rotated rather than flipped, {_ROTATION}"
    return rotated + fixed * (name != TRIALS)


def warn_of_shuffle(plan: Plan, term: Term) -> bool:
    """Warn if the design or the formula rules out shuffling labels for a term, and return whether it does."""
    values, reasons = own_columns(plan.design, term), []
    for factor in plan.design.factors:
        if not varies_within(values, factor.codes).any():
            reasons.append(f"it is constant within each level of {factor.name!r}")
        elif has_slope(plan.design, term, factor):
            reasons.append(f"the formula gives it a slope by {factor.name!r}")
    if reasons:
        warn(
            f"Shuffling labels is not valid for {term.name!r}: {' and '.join(reasons)}. The shuffled maps lack the "
            f"variation between those levels, so false findings are likely. {FLIP_REMEDY}",
            ValidityWarning,
        )
    return bool(reasons)


def terms_with_excess(null: xr.Dataset) -> list[str]:
    """The terms whose scores vary more between levels than the model explains."""
    return _with_evidence(null["term"].values, null["p_excess"].transpose("term", ...).values)


def _with_evidence(terms: Sequence[Any] | np.ndarray, maps: np.ndarray) -> list[str]:
    """The terms whose map of p-values fails Simes's test over the features."""
    out = []
    for term, values in zip(terms, maps):
        p = np.sort(values[np.isfinite(values)], axis=None)
        if (p * len(p) <= _EVIDENCE * np.arange(1, len(p) + 1)).any():
            out.append(str(term))
    return out


def warn_of_outer_differences(details: Mapping[str, Any], terms: Sequence[str], p_outer: np.ndarray) -> None:
    """Warn if an effect differs between the levels of an outer factor that was not resampled."""
    if found := _with_evidence(terms, p_outer):
        outer = listed(sorted({name for term in found for name in details["terms"][term]["outer"]}))
        warn(
            f"The effect of {listed(list(map(repr, found)))} differs between the levels of {outer}, which were not "
            "resampled, so the finding holds for their average and may not for a new one. To test over them, give "
            "the term a random slope there, or name the factor in generalize_over=.",
            ValidityWarning,
        )


def _warn_of_limiting_units(null: xr.Dataset, levels: Mapping[str, int]) -> None:
    """Warn of a crossed factor whose few levels supply most of a term's variance."""
    q = np.nan_to_num(null.variables["q_mean"].transpose("term", ...).values)
    for name, own in zip(np.atleast_1d(null["resampled"].values), q.reshape(len(q), -1).T):
        if rotates(levels[name]) and ((own > _LIMITING_RATIO) & (own == q.reshape(len(q), -1).max(axis=1))).any():
            warn(_few_levels(name, levels[name]), ValidityWarning)


def warn_of_results(null: xr.Dataset) -> None:
    """The warnings that need the null's observed maps in memory."""
    if null.attrs["scheme"] == "labels" and (terms := terms_with_excess(null)):
        warn(
            f"Shuffling labels is not valid for {', '.join(map(repr, terms))}: the effect varies more between levels "
            f"of a grouping factor than trial noise explains, so false findings are likely. {FLIP_REMEDY}",
            ValidityWarning,
        )
    details = json.loads(null.attrs["resampling"])
    if "terms" in details:
        _warn_of_limiting_units(null, details["levels"])
    if "p_outer" in null.data_vars:
        warn_of_outer_differences(details, list(null["term"].values), null["p_outer"].transpose("term", ...).values)
    untested = (np.isnan(null["stat"].values) & np.isfinite(null["sigma"].values)).reshape(null.sizes["term"], -1)
    hypotheses = json.loads(null.attrs["hypotheses"])
    untested[[not np.any(hypotheses[term]) for term in null["term"].values]] = False  # an empty cell, warned of before
    if "covariates" in null.data_vars:  # so was a predictor that is constant at some features
        absent = null["beta"].isnull().transpose("coef", *null["sigma"].dims).values.reshape(null.sizes["coef"], -1)
        untested &= ~(np.array([np.any(hypotheses[term], axis=0) for term in null["term"].values]) @ absent)
    if untested.any():
        counts = (f"{term!r} at {n:,}" for term, n in zip(null["term"].values, untested.sum(axis=1)) if n)
        warn(
            f"Some features have a fit but no test ({', '.join(counts)}): one level of a grouping factor alone "
            "determines the effect there, so its variation is unknown. Their `stat` and `p` are NaN.",
            ValidityWarning,
        )
