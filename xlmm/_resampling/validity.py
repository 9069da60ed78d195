"""Warnings for the situations in which a null distribution is known not to hold its error rate."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.subjects import names_subjects
from xlmm._design.variables import Factor
from xlmm._resampling.plan import TRIALS, Plan, Term, varies_within
from xlmm._resampling.shuffle import own_columns
from xlmm._warnings import ValidityWarning, warn

_FEW_LEVELS = 5  # with no more, the least p that flips can give is above 0.05
_SMALL_GROUP = 8
_EVIDENCE = 0.01
FLIP_REMEDY = "Use the default score flip: pass the original data, with scheme='flip'."


def warn_of_ignored_subjects(plan: Plan, table: pd.DataFrame) -> None:
    """Warn if the trials come from several subjects and the model knows nothing of them."""
    for name in table.columns:
        if not names_subjects(name) or name in plan.design.coding.predictors:
            continue
        codes = pd.factorize(table[name].to_numpy()[plan.design.rows], use_na_sentinel=False)[0]
        covered = any(not varies_within(unit.codes[:, None], codes).any() for unit in plan.units)
        if codes.max() > 0 and not covered:
            warn(
                f"The trials come from {codes.max() + 1} levels of {name!r}, but the formula treats one {name}'s "
                f"trials as independent, so the p-values do not hold for new ones. Add (1|{name}).",
                ValidityWarning,
            )
            return


def warn_of_flip(plan: Plan) -> None:
    """Warn of too few levels, or too few in a group."""
    for unit in plan.units:
        if unit.n_levels <= _FEW_LEVELS:
            consequence = (
                f"there are {2**unit.n_levels} sign patterns, so a two-sided p cannot fall below "
                f"{2 / 2**unit.n_levels:.3g} and cannot reach 0.05"
                if len(plan.units) == 1
                else "their variance is barely known, and p may not reach 0.05 or may not hold its level"
            )
            fixed = f", or make {unit.name!r} a fixed effect and claim the result for these levels only"
            warn(
                f"With only {unit.n_levels} levels of {unit.name!r}, {consequence}. "
                f"Collect more{fixed * (unit.name != TRIALS)}.",
                ValidityWarning,
            )
        elif unit.name != TRIALS and (small := _smallest_group(plan, unit.codes)):
            warn(
                f"Only {small[1]} levels of {unit.name!r} are in one group of {small[0]}. If a group of fewer than "
                f"{_SMALL_GROUP} is also the more variable one, the error rate can be twice 0.05, so treat p-values "
                "near 0.05 with caution, or collect more.",
                ValidityWarning,
            )


def _smallest_group(plan: Plan, codes: np.ndarray) -> tuple[str, int] | None:
    """The between-level predictors behind the tested coefficients, if some cell of theirs has few levels."""
    columns, found = plan.design.columns, []
    tested = np.any([np.abs(term.rows).sum(axis=0) > 0 for term in plan.terms], axis=0)
    first = np.unique(codes, return_index=True)[1]
    for term, variables in columns.variables.items():
        values = {columns.labels[v]: columns.values[v] for v in variables if tested[columns.terms[term]].any()}
        groups = {
            name: value.values.codes if isinstance(value, Factor) else value
            for name, value in values.items()
            if isinstance(value, Factor) or (value.ndim == 1 and len(np.unique(value)) == 2)
        }
        between = {name: g[first] for name, g in groups.items() if np.array_equal(g, g[first][codes])}
        if between:
            size = np.unique(np.column_stack(list(between.values())), axis=0, return_counts=True)[1].min()
            found.append((":".join(between), int(size)))
    return min((f for f in found if f[1] < _SMALL_GROUP), key=lambda f: f[1], default=None)


def warn_of_shuffle(plan: Plan, term: Term) -> bool:
    """Warn if the design or the formula rules out shuffling labels for a term, and return whether it does."""
    values, reasons = own_columns(plan, term), []
    for factor in plan.design.factors:
        if not varies_within(values, factor.codes).any():
            reasons.append(f"it is constant within each level of {factor.name!r}")
        elif _has_slope(plan, term, factor.effects, factor.z):
            reasons.append(f"the formula gives it a slope by {factor.name!r}")
    if reasons:
        warn(
            f"Shuffling labels is not valid for {term.name!r}: {' and '.join(reasons)}. The shuffled maps lack the "
            f"variation between those levels, so false findings are likely. {FLIP_REMEDY}",
            ValidityWarning,
        )
    return bool(reasons)


def _has_slope(plan: Plan, term: Term, effects: list[str], z: np.ndarray) -> bool:
    """Whether a random effect is the within-level part of one of the term's columns, or shares its predictors."""
    own = own_columns(plan, term)
    slopes = z[:, [np.ptp(column) > 0 for column in z.T]]
    if not slopes.shape[1]:
        return False
    variables = set(term.name.split(":"))
    if any({part.split("[")[0] for part in effect.split(":")} <= variables for effect in effects):
        return True
    basis = np.column_stack([np.ones(len(z)), slopes])
    left = own - basis @ np.linalg.lstsq(basis, own, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) < 1e-6 * np.linalg.norm(own, axis=0)).any())


def terms_with_excess(null: xr.Dataset) -> list[str]:
    """The terms whose scores vary more between levels than the model explains, by Simes's test over features."""
    out = []
    for term, values in zip(null["term"].values, null["p_excess"].transpose("term", ...).values):
        p = np.sort(values[np.isfinite(values)], axis=None)
        if (p * len(p) <= _EVIDENCE * np.arange(1, len(p) + 1)).any():
            out.append(str(term))
    return out


def warn_of_results(null: xr.Dataset) -> None:
    """The warnings that need the null's observed maps in memory."""
    if null.attrs["scheme"] == "labels" and (terms := terms_with_excess(null)):
        warn(
            f"Shuffling labels is not valid for {', '.join(map(repr, terms))}: the effect varies more between levels "
            f"of a grouping factor than trial noise explains, so false findings are likely. {FLIP_REMEDY}",
            ValidityWarning,
        )
    untested = (np.isnan(null["stat"].values) & np.isfinite(null["sigma"].values)).reshape(null.sizes["term"], -1)
    hypotheses = json.loads(null.attrs["hypotheses"])
    untested[[not np.any(hypotheses[term]) for term in null["term"].values]] = False  # an empty cell, warned of before
    if untested.any():
        counts = (f"{term!r} at {n:,}" for term, n in zip(null["term"].values, untested.sum(axis=1)) if n)
        warn(
            f"Some features have a fit but no test ({', '.join(counts)}): one level of a grouping factor alone "
            "determines the effect there, so its variation is unknown. Their `stat` and `p` are NaN.",
            ValidityWarning,
        )
