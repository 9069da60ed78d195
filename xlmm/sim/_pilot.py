"""A pilot study's fit, taken as the truth of a simulation."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._design.coding import Coding
from xlmm._design.local import coding_at
from xlmm._model.by_design import COVARIATES
from xlmm._model.families import family_of
from xlmm._schema.layout import check_kind, feature_dims
from xlmm._warnings import warn
from xlmm.sim._component import Component


def from_fit(fit: xr.Dataset) -> Component:
    """A component with the coefficients and variances of a fit, such as a pilot study's.

    Give it a waveform and a pattern with ``dataclasses.replace``. The design that it is used with needs the
    pilot's names for factors and levels, and covariates on the pilot's scale.

    Parameters
    ----------
    fit
        A Gaussian mixed model of one feature: fit a mean over a region, or select a feature with ``sel``.

    Examples
    --------
    >>> import xlmm
    >>> pilot = xlmm.datasets.crossed_erp(n_channels=2).sel(channel="Pz", time=slice(0.3, 0.5)).mean("time")
    >>> component = xlmm.sim.from_fit(pilot.lmm.fit("~ condition + (1|subject) + (1|item)"))
    >>> list(component.beta), list(component.sd)
    (['Intercept', 'condition[T.unrelated]'], ['subject', 'item'])
    """
    check_kind(fit, "fit")
    if not family_of(fit).linear or fit.attrs.get("method") == "two_stage":
        raise ValueError("A pilot must be a Gaussian mixed model, from .lmm.fit, which separates the variances.")
    if fit["sigma"].size != 1:
        raise ValueError(
            f"The pilot's fit has the feature dimensions {list(feature_dims(fit))}. Select one feature with sel, "
            "or fit the mean over a region."
        )
    fit = fit.squeeze(feature_dims(fit)).compute()
    if not np.isfinite(fit["sigma"]):
        raise ValueError("The pilot has no fit at this feature; its `status` says why. Select another.")
    sds, pairs = (dict(zip(fit[name][fit[name].dims[0]].values, fit[name].values.tolist())) for name in ("sd", "corr"))
    sd, corr = {}, {}
    for group in Coding.from_json(fit.attrs["design"]).groups:
        prefix = f"{group}: "
        sd[group] = {label.removeprefix(prefix): value for label, value in sds.items() if label.startswith(prefix)}
        corr[group] = np.eye(len(sd[group]))
        for (i, one), (j, other) in itertools.combinations(enumerate(sd[group]), 2):
            corr[group][i, j] = corr[group][j, i] = np.nan_to_num(pairs.get(f"{prefix}{one}, {other}", 0.0))
    beta = dict(zip(fit["coef"].values.tolist(), fit["beta"].values.tolist()))
    return Component(formula=fit.attrs["formula"], beta=beta, sd=sd, corr=corr, sigma=float(fit["sigma"]))


def check_scales(fit: xr.Dataset, table: pd.DataFrame) -> None:
    """Warn if a numeric predictor is on another scale than in the pilot, which changes what its slope means."""
    coding = Coding.from_json(fit.attrs["design"])
    if coding.varying:
        coding = coding_at(coding, fit[COVARIATES].values.ravel())
    for name, kind in coding.predictors.items():
        if "sd" in kind and not 0.5 < table[name].std() / kind["sd"] < 2:
            warn(
                f"{name!r} has an SD of {table[name].std():.3g} in the design but {kind['sd']:.3g} in the pilot. To "
                f"match them, give the covariate as (unit, {kind['mean']:.3g}, {kind['sd']:.3g}) in the design."
            )
