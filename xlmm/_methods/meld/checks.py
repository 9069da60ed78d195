"""What MELD cannot take, and the situations in which its permutations do not hold their error rate."""

import numpy as np
import pandas as pd

from xlmm._arguments import check_count, check_positive, check_share
from xlmm._design.design import Design
from xlmm._design.subjects import subject_candidates
from xlmm._design.table import group_codes, is_missing, require_columns
from xlmm._methods.meld.steps import FEWEST_SUBJECTS, FEWEST_TRIALS, Outcome, Problem, Settings, informs, term_columns
from xlmm._model.gaussian import fit_gaussian
from xlmm._resampling.plan import Plan, varies_within
from xlmm._warnings import ValidityWarning, warn

_REMEDY = "Use test(), whose default resampling allows for this."
_EXCESS = 3  # SDs of the permutation distribution
_FEWEST_PERMUTATIONS = 19
_CORRELATED = 0.1
_LARGE_VARIANCE = 0.25  # relative to the residual's


def check_settings(settings: Settings) -> Settings:
    """The settings as plain values, having refused impossible ones."""
    check_positive("e", settings.e)
    check_positive("h", settings.h)
    stability = check_share("stability", settings.stability, "a p-value", 0.05, up_to_one=True)
    n_bootstraps = check_count("n_bootstraps", settings.n_bootstraps, 20)
    return Settings(bool(settings.tfce), float(settings.e), float(settings.h), stability, n_bootstraps)


def unit_codes(design: Design, table: pd.DataFrame, unit: str | None) -> tuple[str, np.ndarray]:
    """The name of the factor that plays the subject, and its level in each of the design's trials."""
    factors = {factor.name: factor.codes for factor in design.factors}
    if unit is None:
        candidates = subject_candidates(factors)
        if len(candidates) != 1:
            raise ValueError(
                f"MELD needs to know which factor is the subject, and the formula groups by {list(factors)}. "
                "Name it with unit=."
            )
        (unit,) = candidates
    if unit in factors:
        return unit, factors[unit]
    require_columns(table, [unit], "unit=")
    kept = table.iloc[design.rows]
    if is_missing(kept[unit]).any():
        raise ValueError(f"unit={unit!r} has missing values. Fill them in, or select the other trials.")
    return unit, group_codes(kept, [unit])[0]


def check_terms(plan: Plan, unit: str, codes: np.ndarray) -> None:
    """Refuse terms that too few subjects inform, and warn of those that shuffling within subjects cannot test."""
    total = codes.max() + 1
    informed = {t.name: max(informs(x, codes).sum() for x in term_columns(plan, t).T) for t in plan.terms}
    if refused := [name for name, count in informed.items() if count < FEWEST_SUBJECTS]:
        others = [name for name in informed if name not in refused]
        raise ValueError(
            f"MELD correlates and shuffles within each {unit!r}, but {refused[0]!r} varies within "
            f"{informed[refused[0]]} of its {total} levels, and {FEWEST_SUBJECTS} with {FEWEST_TRIALS} trials or more "
            "are needed. "
            + (f"Pass terms={others} to keep it as a covariate, or use test()." if others else "Use test().")
        )
    for term in plan.terms:
        if informed[term.name] < total:
            warn(
                f"In {total - informed[term.name]} of {total} levels of {unit!r}, {term.name!r} does not vary or has "
                f"fewer than {FEWEST_TRIALS} trials. They enter the fits, but not the choice of features."
            )
        for factor in plan.design.factors:
            if not varies_within(term_columns(plan, term), factor.codes).any():
                warn(
                    f"{term.name!r} is constant within each level of {factor.name!r}. MELD's shuffle scatters those "
                    f"levels, so their chance differences pass for an effect and false findings are likely. {_REMEDY}",
                    ValidityWarning,
                )


def check_missing(problem: Problem, counts: np.ndarray, unit: str) -> int:
    """Say what becomes of missing values, given each feature's number of values, and return how many there are."""
    testable, n_trials = problem.testable.all(axis=0), len(problem.codes)
    if not problem.testable.any():
        raise ValueError(
            f"No feature has {FEWEST_TRIALS} values or more in each of {FEWEST_SUBJECTS} levels of {unit!r}, which "
            "MELD needs to find it stable. Use test()."
        )
    gaps = (counts > 0) & (counts < n_trials)
    n_missing = int((n_trials - counts[gaps]).sum())
    if n_missing:
        few = np.sum(gaps & ~testable)
        warn(
            f"{n_missing:,} values are missing at {gaps.sum():,} features; see the map `n_obs`. Each counts as the "
            f"mean of its {unit!r} there, and a {unit!r} with fewer than {FEWEST_TRIALS} values has no say in choosing "
            "that feature."
            + (f" {few:,} features are left with under {FEWEST_SUBJECTS} of them, and have no p." if few else "")
        )
    return n_missing


def disagrees(observed: float, permuted: np.ndarray) -> bool:
    """Whether subjects differ in their effect by more than they do in shuffled data."""
    enough = len(permuted) >= _FEWEST_PERMUTATIONS
    return bool(enough and observed > permuted.mean() + _EXCESS * permuted.std(ddof=1))


def warn_of_slopes(names: list[str], unit: str) -> None:
    """Shuffling within subjects removes each subject's own effect along with the common one."""
    if names:
        warn(
            f"The effect of {', '.join(map(repr, names))} differs between levels of {unit!r} by more than trial noise "
            "explains. MELD's shuffle removes those differences, even if the formula has a slope, so it can find an "
            f"effect that is zero in the population. {_REMEDY}",
            ValidityWarning,
        )


def warn_of_items(problem: Problem, observed: Outcome, p: np.ndarray) -> None:
    """Warn of a finding whose first component varies much over a factor, such as items, that the shuffle scatters."""
    if not (p <= 0.05).any():
        return
    fitted = fit_gaussian(problem.design, np.ascontiguousarray(observed.reduction.scores[:, :1]), problem.reml)
    factors, large = problem.design.factors, []
    for factor, sd in zip(factors, np.split(fitted["sd"][0], np.cumsum([len(f.effects) for f in factors]))):
        variance = np.mean(factor.z**2, axis=0) @ sd**2
        if (
            variance > _LARGE_VARIANCE * fitted["sigma"][0] ** 2
            and varies_within(factor.codes[:, None], problem.codes).any()
        ):
            large.append(factor.name)
    if large:
        warn(
            f"The first component differs much between levels of {', '.join(map(repr, large))}. The model removes that "
            "variance from the data but cannot from the shuffled data, so p-values are somewhat too small (an error "
            f"rate of 0.08 at 0.05 in simulations). {_REMEDY}",
            ValidityWarning,
        )


def warn_of_leaks(plan: Plan, codes: np.ndarray, p: np.ndarray) -> None:
    """Warn if a finding for one term may be another term's effect: the shuffle tests all of them being zero."""
    found = [term for term, p_term in zip(plan.terms, p) if (p_term <= 0.05).any()]
    if len(found) > 1:
        warn(
            f"MELD found features for {', '.join(repr(term.name) for term in found)}. Terms share their components, "
            "and a real effect of one makes false findings likely for the others at the same features. Test one "
            "at a time with terms=, or use test().",
            ValidityWarning,
        )
    elif found:
        design, rows = plan.design, found[0].rows
        others = [i for name, indices in design.coding.terms.items() if name != found[0].name for i in indices]
        if found[0].name not in design.coding.terms:
            others = np.flatnonzero(~rows.any(axis=0)).tolist()
        columns = _within(term_columns(plan, found[0]), codes)
        if np.abs(columns.T @ _within(design.columns.matrix("sum")[:, others], codes)).max(initial=0) > _CORRELATED:
            warn(
                f"{found[0].name!r} is correlated with other terms of the formula. MELD chooses features by plain "
                f"correlation, so their effects can pass for its own. {_REMEDY}",
                ValidityWarning,
            )


def _within(x: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The columns that vary within subjects, centred there and of unit length."""
    centred = x - pd.DataFrame(x).groupby(codes).transform("mean").to_numpy()
    norm = np.linalg.norm(centred, axis=0)
    varies = norm > 1e-9 * np.linalg.norm(x, axis=0)
    return centred[:, varies] / norm[varies]
