"""König et al.'s multi-step analysis: channels, then pseudo-populations of them, then alternative models."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._arguments import check_alpha
from xlmm._correction.pvalues import Counter
from xlmm._design.coding import Coding
from xlmm._design.design import build_design
from xlmm._design.formula import fixed_part, parse
from xlmm._design.table import trial_table
from xlmm._design.weights import by_name
from xlmm._methods.intracranial.alternatives import COLUMNS, compare_models, table_one
from xlmm._methods.intracranial.cbpt import cbpt
from xlmm._methods.intracranial.stacking import Recordings, name_channels, stack_named
from xlmm._model.maps import default_terms
from xlmm._resampling import draws
from xlmm._resampling.plan import resolve_terms
from xlmm._warnings import ValidityWarning, warn

NON_SELECTIVE = "non-selective"


class MultiStep(NamedTuple):
    """What `multi_step` returns."""

    channels: pd.DataFrame
    patients: dict[str, xr.Dataset]
    groups: dict[str, xr.Dataset]
    comparisons: pd.DataFrame
    group_alpha: float


def multi_step(
    recordings: Recordings,
    formula: str,
    *,
    group_formula: str | None = None,
    signed: str | Sequence[str] | None = None,
    compare: Sequence[tuple[str, str]] | None = None,
    channel_alpha: float = 0.04,
    group_alpha: float = 0.01,
    min_length: Any = 0,
    null: str = "flip",
    n_resamples: int = 1000,
    seed: int | None = None,
    family: str = "gaussian",
    dim: str = "trial",
    weights: str | None = None,
) -> MultiStep:
    """Test each channel, pool the channels by what they respond to, test each pool, and compare models of it.

    A channel joins the group of the first term in the formula for which it has a significant cluster. A group was
    chosen for its effect, so its test is no independent evidence of that effect: it describes its time course, and
    tests the other terms.

    Parameters
    ----------
    recordings
        A mapping from each patient's name to an array over (trial, channel, time), or one such array.
    formula
        The model of one channel.
    group_formula
        The model of a group; by default the fixed part of `formula` and ``(1|channel)``.
    signed
        The terms whose channels are split by the sign of their largest cluster. By default the first term is.
    compare
        Pairs of nested formulas to compare on each significant cluster of each group. By default, the paper's
        Table 1: intercepts by patient, by channel and by channel within patient, interactions, and the random terms
        of `formula`.
    channel_alpha
        The level of each channel's test.
    group_alpha
        The level that is divided among the groups. The non-selective channels are a check, and do not count.
    min_length, null, n_resamples, seed, family, dim
        As for `xlmm.cbpt`.
    weights
        The name of a coordinate along every patient's trials, or ``"noise"``, as for `xlmm.fit`.

    Returns
    -------
    MultiStep
        A named tuple: `channels`, a table of each channel's `group` and least p per term; `patients` and `groups`,
        the results of `xlmm.cbpt` by name; `comparisons`, a table of likelihood-ratio tests; and `group_alpha`,
        the level of each group.

    Examples
    --------
    >>> import xlmm
    >>> power = xlmm.datasets.broadband(24, category=[3, -3] * 12, novelty=0, sfreq=50)
    >>> steps = xlmm.multi_step(power, "~ category + novelty + (1|image)", compare=[], seed=1)
    >>> list(steps.groups), steps.group_alpha
    (['category: face', 'category: house'], 0.005)
    """
    channel_alpha, group_alpha = check_alpha(channel_alpha, "channel_alpha"), check_alpha(group_alpha, "group_alpha")
    _check_formulas(group_formula or formula, compare)
    named = name_channels(recordings, dim)
    split = _signed_terms(build_design(formula, trial_table(named[0], dim)).coding, signed)
    options: dict[str, Any] = {"min_length": min_length, "null": null, "n_resamples": n_resamples, "family": family}
    options |= {"seed": draws.settle_seed(seed), "dim": dim, "weights": by_name(weights)}
    options["over"] = [d for d in named[0].dims if d not in (dim, "channel")]
    names = [str(name) for name in recordings] if isinstance(recordings, Mapping) else ["all"]
    patients = {name: cbpt(array, formula, alpha=channel_alpha, **options) for name, array in zip(names, named)}
    channels = pd.concat([_sort_channels(result, split, channel_alpha) for result in patients.values()])
    members = _testable_groups(channels)
    level = group_alpha / max(len(members.keys() - {NON_SELECTIVE}), 1)
    groups, rows = {}, []
    for name, own in members.items():
        stacked = stack_named(named, own, dim)
        groups[name] = _test_group(stacked, formula, group_formula, options | {"alpha": level})
        _warn_if_out_of_reach(name, groups[name], level)
        pairs = table_one(formula, stacked) if compare is None else compare
        rows += [{"group": name, **row} for row in compare_models(stacked, groups[name], pairs, level)]
    comparisons = pd.DataFrame(rows, columns=["group", *COLUMNS])
    return MultiStep(channels.drop(columns="rank"), patients, groups, comparisons, level)


def _test_group(stacked: xr.DataArray, formula: str, group_formula: str | None, options: dict[str, Any]) -> xr.Dataset:
    caveat = (
        " The channels were chosen by their own tests, so this is no independent test of what they were chosen for."
    )
    if group_formula is None:
        # The published model leaves patients out on purpose, which the summary says in place of a warning.
        stacked = stacked.drop_vars("patient", errors="ignore")
        caveat += " They count as independent, so the inference does not extend to new patients."
    result = cbpt(stacked, group_formula or f"{fixed_part(formula)} + (1|channel)", **options)
    return result.assign_attrs(method_summary=result.attrs["method_summary"] + caveat)


def _check_formulas(group_formula: str, pairs: Any) -> None:
    parse(group_formula)
    for pair in [] if pairs is None else pairs:
        if isinstance(pair, str) or len(pair) != 2:
            raise ValueError(f"compare= holds {pair!r}, but must be a list of pairs, as in [(smaller, larger)].")
        for formula in pair:
            parse(formula)


def _signed_terms(coding: Coding, signed: str | Sequence[str] | None) -> list[str]:
    if signed is None:
        return [term for term in default_terms(coding)[:1] if len(coding.hypotheses[term]) == 1]
    terms = resolve_terms(coding, signed) if len(signed) else {}
    if wide := [term for term, rows in terms.items() if len(rows) > 1]:
        raise ValueError(f"The terms {wide} have several columns and so no sign. Leave them out of signed=.")
    return list(terms)


def _sort_channels(result: xr.Dataset, signed: list[str], alpha: float) -> pd.DataFrame:
    """A row per channel: its group, that group's place in the order of groups, and each term's least p."""
    terms, predictors = list(result["term"].values), Coding.from_json(result.attrs["design"]).predictors
    p, t, size = (
        result[name].broadcast_like(result["p"]).transpose("channel", "term", ...).values
        for name in ("p", "cluster_t", "cluster_stat")
    )
    p, t, size = (values.reshape(len(p), len(terms), -1) for values in (p, t, size))
    rows = []
    for channel, least in enumerate(np.fmin.reduce(p, axis=2)):
        group, rank = NON_SELECTIVE if np.isfinite(least).any() else None, 2 * len(terms)
        for first in np.flatnonzero(least <= alpha)[:1]:
            group, rank = terms[first], 2 * first
            if group in signed:
                largest = np.argmax(np.where(p[channel, first] <= alpha, size[channel, first], -1))
                rising = int(t[channel, first, largest] > 0)
                sides = predictors.get(group, {}).get("levels", ["negative", "positive"])
                group, rank = f"{group}: {sides[rising]}", rank + rising
        rows.append({"group": group, "rank": rank, **{f"p_{term}": own for term, own in zip(terms, least)}})
    table = pd.DataFrame(rows, index=pd.Index(result["channel"].values, name="channel"))
    if "patient" in result.coords:
        table.insert(0, "patient", result["patient"].values)
    return table


def _testable_groups(channels: pd.DataFrame) -> dict[str, list[str]]:
    """The channels of each group that has at least two. A channel without any fit is in none."""
    by_group = channels.sort_values("rank", kind="stable").groupby("group", sort=False)
    members = {str(name): list(own.index) for name, own in by_group}
    if lone := [name for name, own in members.items() if len(own) < 2]:
        warn(f"The groups {lone} have one channel each, too few for a group model, and are not tested.")
    return {name: own for name, own in members.items() if len(own) > 1}


def _warn_if_out_of_reach(name: str, result: xr.Dataset, level: float) -> None:
    counter = Counter(result.attrs["n_resamples"], exact := result.attrs["exact"])
    if (least := counter.p(counter.unavoidable(one_sided=False))) > level:
        remedy = f"It has too few levels of {result.attrs['resampled_units']!r}." if exact else "Raise n_resamples."
        warn(
            f"The group {name!r} is tested at {level:.3g}, but its p cannot fall below {least:.3g}, so it can have "
            f"no significant cluster. {remedy}",
            ValidityWarning,
        )
