"""The two-stage test on labelled data."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xlmm._design.table import along_trials
from xlmm._design.weights import WEIGHTINGS
from xlmm._methods.two_stage.stages import Stages, complete_subjects, default_subjects, fit_two_stage, split_design
from xlmm._model.fit import build_fit
from xlmm._model.health import warn_of_failures
from xlmm._model.maps import DIMS
from xlmm._model.prepare import Prepared, prepare
from xlmm._parallel.graph import Parts
from xlmm._schema.layout import check_names, labels
from xlmm._warnings import ValidityWarning, warn

_ABSENT = ("loglik", "checksum", "r2_marginal", "r2_conditional", "r2_adjusted")
_VARIABLES = {name: dims for name, dims in DIMS.items() if name not in _ABSENT}


def two_stage(
    data: xr.DataArray, formula: str, *, by: str | None = None, dim: str = "trial", weights: Any = None
) -> xr.Dataset:
    """Regress each subject's trials, then test the coefficients over subjects, at every feature.

    For one within-subject factor this is the paired t test of subject means, and for a between-subject factor
    the two-sample t test. A term of several within-subject columns gets Hotelling's test, which needs no
    sphericity. Items are treated as fixed, so the conclusion holds for these items only.

    Parameters
    ----------
    data
        Single trials, as for `fit`. A subject whose trials cannot give every coefficient at a feature is left
        out there. On a dask array the result stays lazy.
    formula
        As for `fit`. Every within-subject coefficient varies over subjects, whatever the random terms say.
    by
        The coordinate that names the subjects. By default the one that is named like one, such as "subject" or
        "participant", or else the formula's first grouping factor that is not named like an item.
    dim
        The dimension that runs over trials.
    weights
        As for `fit`. They apply within each subject; the subjects count alike in stage two.

    Returns
    -------
    xarray.Dataset
        A fit's `beta`, `se`, `t`, `df`, `p`, `vcov`, `F` and `p_term`, uncorrected. `sd` and `corr` describe
        the subjects' estimates, trial noise included, and `n_subjects` counts them. `subject_beta` holds
        those estimates over (`by`, effect, features); for a corrected map, pass one effect of it to `test`
        with ``dim=by``.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_channels=4)
    >>> fit = eeg.lmm.two_stage("~ condition")
    >>> round(float(fit["df"].sel(coef="condition[T.unrelated]", channel="Pz", time=0.4)))
    19
    """
    by, with_subjects = default_subjects(formula, by, along_trials(data, dim))
    prepared = prepare(data, with_subjects, dim, weights=weights)
    check_names(data, prepared.feature_dims, "fit", "two_stage")
    design = prepared.design
    if ignored := [factor.name for factor in design.factors if factor.name != by]:
        warn(
            f"The two-stage test generalises over {by!r} only and ignores {ignored}, so an effect that "
            "varies over those is found too often. Use fit or test, or remove their terms to accept that.",
            ValidityWarning,
        )
    stages = split_design(replace(design, coding=replace(design.coding, formula=formula)), by)
    prepared = replace(prepared, design=stages.design)
    parts = Parts.held(stages).map(fit_two_stage, prepared.y)
    attrs = {"reml": 0, "method": "two_stage", "method_summary": _paragraph(stages, prepared.weighting)}
    out = _with_subjects(build_fit(prepared, parts, _VARIABLES, attrs), stages, prepared)
    _warn_of_left_out(out, stages)
    if not prepared.lazy:
        warn_of_failures(out)
    return out


def _with_subjects(fit: xr.Dataset, stages: Stages, prepared: Prepared) -> xr.Dataset:
    """Give the subjects' coefficients a dimension of their own, with the between-subject predictors on it."""
    subjects, flat = stages.design.factors[0], fit["modes"]
    by, shape = subjects.name, (len(subjects.levels), len(subjects.effects))
    if by in fit.coords:
        raise ValueError(f"The data have a feature coordinate {by!r}, which the result needs. Rename it.")
    table = prepared.table.iloc[stages.design.rows]
    first = table.iloc[np.unique(subjects.codes, return_index=True)[1]]
    between = {
        name: (by, first[name].to_numpy())
        for name in stages.design.coding.predictors
        if np.array_equal(first[name].to_numpy()[subjects.codes], table[name].to_numpy())
    }
    estimates = xr.Variable((by, "effect", *flat.dims[1:]), flat.data.reshape(*shape, *flat.shape[1:]))
    n_subjects = estimates[:, 0].notnull().sum(by)
    return (
        fit.drop_vars(["modes", "random_level"])
        .assign(subject_beta=estimates, n_subjects=n_subjects)
        .assign_coords(between | {by: labels(subjects.levels), "effect": labels(subjects.effects)})
    )


def _warn_of_left_out(fit: xr.Dataset, stages: Stages) -> None:
    subjects, complete = stages.design.factors[0], complete_subjects(stages)
    phrases = []
    if not complete.all():
        phrases.append(f"{np.array(subjects.levels)[~complete].tolist()} are left out everywhere")
    if fit["n_subjects"].chunks is None and (count := int((fit["n_subjects"] < complete.sum()).sum())):
        phrases.append(f"missing values leave some out at {count:,} features")
    if phrases:
        warn(
            f"Not every level of {subjects.name!r} has the trials to estimate {subjects.effects} on its own: "
            f"{', and '.join(phrases)}. The map `n_subjects` counts the rest; fit uses every trial."
        )


def _paragraph(stages: Stages, weighting: str) -> str:
    subjects = stages.design.factors[0]
    return (
        f"The data were analysed in two stages. For each of the {len(subjects.levels)} levels of "
        f"{subjects.name}, the trials were regressed on {', '.join(subjects.effects)} by least squares. "
        f"{WEIGHTINGS[weighting] + ' ' if weighting else ''}The "
        "coefficients were then tested over those levels, each weighted alike, by t tests or, for a term of "
        "several within-level columns, by Hotelling's test. The p-values are not corrected for the number of "
        "features."
    )
