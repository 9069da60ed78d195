"""Compare two fits of the same data by their likelihoods."""

import numpy as np
import xarray as xr
from scipy import special

from xlmm._design.coding import Coding
from xlmm._design.spans import Spans, comparable_spans
from xlmm._model.families import family_of
from xlmm._schema.layout import check_kind, check_names, feature_dims, labels, stamp
from xlmm._warnings import ValidityWarning, warn


def compare(fit: xr.Dataset, other: xr.Dataset, *, test: bool = True) -> xr.Dataset:
    """Compare two fits of the same trials at every feature: a likelihood-ratio test, AIC and BIC.

    The test needs one model to be a special case of the other, which their model matrices and offsets decide. It
    is conservative where the smaller model sets a variance to zero. Models with different predictors or equally many
    parameters get AIC and BIC, a warning, and NaN for `p`. Models that only look nested, as ``log(x)`` and ``x + z``
    do, are refused.

    Parameters
    ----------
    fit, other
        Fits in either order. If their fixed parts differ, both must be fitted with ``reml=False``.
    test
        Whether to test. If not, `p` is NaN and the models need not be nested.

    Returns
    -------
    xarray.Dataset
        `loglik`, `aic` and `bic` over (model, features), the smaller model first; `n_parameters` over model; and
        `chi2`, its degrees of freedom `df` and the uncorrected `p` over features.

    Examples
    --------
    >>> import xlmm
    >>> n400 = xlmm.datasets.crossed_erp().sel(channel="Pz", time=slice(0.3, 0.5)).mean("time")
    >>> full = n400.lmm.fit("~ condition + (1|subject) + (1|item)", reml=False)
    >>> bool(full.lmm.compare(n400.lmm.fit("~ 1 + (1|subject) + (1|item)", reml=False))["p"] < 0.05)
    True
    """
    for one in (fit, other):
        check_kind(one, "fit")
        if "loglik" not in one:
            raise ValueError("This fit has no likelihood to compare. Pass fits from .lmm.fit.")
    check_names(fit, feature_dims(fit), "comparison")
    other = _aligned(fit, other)
    small, large = sorted((fit, other), key=_n_parameters)
    _check_criteria(small, large)
    spans = comparable_spans(*(Coding.from_json(one.attrs["design"]) for one in (small, large)))
    models = {"model": labels(_names(small, large))}
    counts = xr.DataArray([_n_parameters(small), _n_parameters(large)], models, "model")
    df = int(counts[1] - counts[0])
    same = xr.apply_ufunc(
        _same_data, *(one[name] for name in ("n_obs", "checksum") for one in (small, large)), dask="parallelized",
        output_dtypes=[float], keep_attrs=False,
    )  # fmt: skip
    loglik = xr.concat([one["loglik"] * same for one in (small, large)], "model", coords="minimal", compat="override")
    chi2 = (2 * (loglik[1] - loglik[0])).clip(min=0)
    _check_reml(small, large, *spans)
    nested = test and _is_nested(small, large, *spans)
    loglik = loglik.assign_coords(models)
    variables = {
        "loglik": loglik,
        "aic": -2 * loglik + 2 * counts,
        "bic": -2 * loglik + np.log(small["n_obs"].clip(min=1)) * counts,
        "n_parameters": counts,
        "chi2": chi2,
        "df": xr.full_like(chi2, df),
        "p": xr.apply_ufunc(special.chdtrc, df, chi2, dask="allowed").where(nested),
    }
    return xr.Dataset(variables, attrs=stamp("comparison"))


def _n_parameters(fit: xr.Dataset) -> int:
    return fit.sizes["coef"] + fit.sizes["variance_parameter"] - family_of(fit).fixed_dispersion


def _names(small: xr.Dataset, large: xr.Dataset) -> list[str]:
    first, second = small.attrs["formula"], large.attrs["formula"]
    return [first, second if second != first else f"{second} (second)"]


def _aligned(fit: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    dims = feature_dims(fit)
    try:
        if set(dims) == set(feature_dims(other)):
            own = [dim for dim in other.dims if dim not in dims]
            return xr.align(fit, other, join="exact", exclude=own, copy=False)[1].transpose(..., *dims)
    except ValueError:
        pass
    raise ValueError("The two fits cover different features. Select the same ones from both.")


def _check_criteria(small: xr.Dataset, large: xr.Dataset) -> None:
    if small.attrs["family"] != large.attrs["family"]:
        raise ValueError(f"The fits' families differ ({small.attrs['family']}, {large.attrs['family']}). Use one.")
    totals = [
        one["binomial_totals"].variable if "binomial_totals" in one else xr.Variable((), 1) for one in (small, large)
    ]
    if not totals[0].broadcast_equals(totals[1]):
        raise ValueError("The fits have different binomial totals. Pass the same totals= to both.")
    if not family_of(small).linear:
        return
    weights = [one["weights"].values if "weighting" in one.attrs else np.empty(0) for one in (small, large)]
    if not np.array_equal(weights[0], weights[1]):
        raise ValueError("The fits have different weights. Fit one with the other's, as in weights=other['weights'].")
    if small.attrs["reml"] != large.attrs["reml"]:
        raise ValueError(
            "One fit is by REML and one by ML, so their likelihoods differ in kind. Refit with reml=False."
        )


def _check_reml(small: xr.Dataset, large: xr.Dataset, own: Spans, others: Spans) -> None:
    if family_of(small).linear and small.attrs["reml"] and not own.has_reml_of(others):
        raise ValueError(
            f"REML fits cannot be compared when their fixed parts differ ({small.attrs['formula']!r} and "
            f"{large.attrs['formula']!r}). Fit both with reml=False."
        )


def _is_nested(small: xr.Dataset, large: xr.Dataset, own: Spans, others: Spans) -> bool:
    """Whether the likelihood ratio has a p-value, having said why not."""
    first, second = small.attrs["formula"], large.attrs["formula"]
    fewer = _n_parameters(small) < _n_parameters(large)
    if fewer and others.contains(own):
        return True
    if fewer and _looks_nested(small, large):
        part = "random effects" if others.contains_means(own) else "fixed effects or offset"
        raise ValueError(
            f"{first!r} is not nested in {second!r}: the larger model has its predictors, but cannot reproduce its "
            f"{part}. Add its terms to the larger model, or pass test=False for AIC and BIC alone."
        )
    warn(
        f"{first!r} is not a special case of {second!r} with fewer parameters: the models are not nested, so the "
        "likelihood ratio has no p-value. Use `aic` or `bic`, or add the missing terms to the larger model.",
        ValidityWarning,
    )
    return False


def _looks_nested(small: xr.Dataset, large: xr.Dataset) -> bool:
    """Whether the larger model uses every predictor, in every combination, and every random effect of the smaller."""

    def parts(fit: xr.Dataset) -> tuple[list[set[str]], set[tuple[frozenset[str], str]]]:
        coding = Coding.from_json(fit.attrs["design"])
        terms = [set(names) for names in coding.term_predictors().values()]
        random = (str(label).split(": ", 1) for label in fit["random"].values)
        return terms, {(frozenset(group.split(":")), effect.split("[")[0]) for group, effect in random}

    (own_terms, own_random), (terms, random) = parts(small), parts(large)
    wide = {group for group, effect in random if effect != "Intercept"}
    return (
        small.sizes["coef"] <= large.sizes["coef"]
        and small.sizes["random_pair"] <= large.sizes["random_pair"]
        and all(any(term <= other for other in terms) for term in own_terms)
        and all((group, effect) in random or (effect == "Intercept" and group in wide) for group, effect in own_random)
    )


def _same_data(n: np.ndarray, other_n: np.ndarray, checksum: np.ndarray, other_checksum: np.ndarray) -> np.ndarray:
    if np.any(n != other_n) or not np.allclose(checksum, other_checksum, rtol=1e-9, atol=0):
        raise ValueError(
            "The two fits are of different trials or values, so their likelihoods cannot be compared. Fit both to "
            "the same data; if a predictor is missing in some trials, drop those first."
        )
    return np.ones(np.shape(n))
