"""Linear combinations of a fit's coefficients."""

import itertools
import json
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xlmm._arguments import as_list
from xlmm._design.coding import Coding
from xlmm._design.rank import without_rounding
from xlmm._model.by_feature import weights_by_feature
from xlmm._model.predict import cell_columns, estimates, warn_of_inestimable
from xlmm._schema.layout import check_kind, labels
from xlmm._warnings import warn


def contrast(
    fit: xr.Dataset,
    weights: Any = None,
    *,
    pairwise: str | None = None,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
) -> xr.Dataset:
    """Test combinations of coefficients at every feature, with Satterthwaite's degrees of freedom.

    Parameters
    ----------
    fit
        A fit, or a result.
    weights
        One weight per coefficient; a mapping from coefficient names to weights; a matrix with a row per contrast;
        or a mapping from contrast names to either of the first two. A factor's name stands for `pairwise`.
    pairwise
        A factor, or a numeric predictor with two values, to compare each of its levels with each earlier one. Other
        such predictors are averaged over with equal weights, and the remaining numeric ones are held at their means.
    by
        Predictors at each of whose values the pairs are compared.
    at
        Values for predictors, as in `predict`.
    level
        The coverage of the intervals.

    Returns
    -------
    xarray.Dataset
        `estimate`, `se`, `t`, `df`, `p`, `lower` and `upper` over (contrast, features), and the `weights`. These
        p-values are uncorrected; pass the Dataset as ``terms=`` to `permute` or `test` for corrected ones.
        A difference that needs an empty cell is NaN, with a warning.

    Examples
    --------
    >>> import xlmm
    >>> fit = xlmm.datasets.crossed_erp(n_channels=4).lmm.fit("~ condition + (1|subject) + (1|item)")
    >>> fit.lmm.contrast("condition")["contrast"].item()
    'unrelated - related'
    """
    check_kind(fit, "fit", "null", "result")
    coding = Coding.from_json(fit.attrs["design"])
    if isinstance(weights, str) and pairwise is None and (weights not in coding.coefs or at or by):
        weights, pairwise = None, weights
    if (weights is None) == (pairwise is None) or (pairwise is None and (by or at)):
        raise ValueError(
            f"Give either weights on the coefficients {coding.coefs}, or a factor to compare as pairwise=; "
            "by= and at= go with the latter."
        )
    weights_of = partial(_contrast_rows, weights=weights, pairwise=pairwise, by=by, at=at)
    warn_of_inestimable(coding, weights_of(coding), "contrasts")
    named = [pairwise, *as_list(by or []), *(at or {})]
    rows = weights_by_feature(fit, coding, weights_of, coding.varying.keys().isdisjoint(named))
    return estimates(fit, rows, level, "contrast").assign(weights=rows.transpose("contrast", "coef", ...))


def _contrast_rows(coding: Coding, weights: Any, pairwise: str | None, by: Any, at: Any) -> xr.DataArray:
    named = _pairs(coding, pairwise, by, at) if pairwise is not None else _name_rows(coding, weights)
    if any(len(rows) > 1 for rows in named.values()):
        raise ValueError("A named contrast has several rows. Name each row; permute(terms=...) can test them jointly.")
    return xr.DataArray(
        np.vstack(list(named.values())), {"contrast": labels(named), "coef": labels(coding.coefs)}, ("contrast", "coef")
    )


def named_weights(coding: Coding, contrasts: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """Rows of weights by name, from the result of `contrast` or from a mapping of names to weights."""
    named = all_weights(coding, contrasts)
    if lacking := [name for name, rows in named.items() if not rows.any()]:
        if len(lacking) == len(named):
            raise ValueError(f"{lacking} cannot be estimated, since {coding.why_aliased}. Compare other cells.")
        warn(f"{lacking} cannot be estimated and are left out, since {coding.why_aliased}.")
    return {name: rows for name, rows in named.items() if name not in lacking}


def all_weights(coding: Coding, contrasts: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """`named_weights`, with a row of zeros for a contrast that cannot be estimated."""
    if isinstance(contrasts, xr.Dataset):
        check_kind(contrasts, "contrast")
        if json.loads(contrasts.attrs["design"])["coefs"] != coding.coefs:
            raise ValueError(f"The contrast is of another model than {coding.formula!r}. Make it from this one's fit.")
        weights = contrasts["weights"]
        if set(weights.dims) - {"contrast", "coef"}:
            name = next(iter(coding.varying), "x")
            raise ValueError(
                f"This contrast holds {name!r} at each feature's own mean, so its weights differ between features. To "
                f"resample it, write center({name}) in the formula, or give it one value with at={{{name!r}: 0}}."
            )
        names = np.atleast_1d(weights["contrast"].values)
        rows = zip(map(str, names), np.atleast_2d(weights.transpose(..., "coef").values))
        return {name: np.zeros((1, len(row))) if np.isnan(row).all() else _rows(coding, row) for name, row in rows}
    return _name_rows(coding, contrasts)


def _is_factor(coding: Coding, name: str) -> bool:
    return not {"levels", "values"}.isdisjoint(coding.predictors.get(name, {}))


def _pairs(coding: Coding, factor: str, by: Any, at: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    if factor not in coding.predictors and len(behind := coding.term_predictors().get(factor, [])) == 1:
        factor = behind[0]
    elif factor.startswith("factor(") and factor not in coding.predictors:
        factor = factor.removeprefix("factor(").removesuffix(")").strip()
    if not _is_factor(coding, factor) and np.size((at or {}).get(factor, 0)) < 2:
        factors = [name for name in coding.predictors if _is_factor(coding, name)]
        raise ValueError(f"{factor!r} is not a factor of the fixed part; those are {factors}. Or pass weights.")
    others = as_list(by or [])
    cells = cell_columns(coding, [*others, factor], at)
    others = [str(dim) for dim in cells.dims if dim not in (factor, "coef")]
    out = {}
    for place in itertools.product(*(cells[name].values for name in others)):
        rows = cells.sel(dict(zip(others, place))).transpose(factor, "coef")
        suffix = "".join(f" | {name}={value}" for name, value in zip(others, place))
        for (first, earlier), (second, later) in itertools.combinations(zip(rows[factor].values, rows.values), 2):
            difference = without_rounding(later - earlier, 1e-6 * np.abs(later))
            out[f"{second} - {first}{suffix}"] = coding.estimable(difference[None])
    if not out:
        raise ValueError(f"at= leaves {factor!r} with one level, so there is no pair to compare. Give it several.")
    return out


def _name_rows(coding: Coding, weights: Any) -> dict[str, np.ndarray]:
    if isinstance(weights, str):
        weights = {weights: 1}
    if isinstance(weights, Mapping) and weights and all(isinstance(w, Mapping) or np.ndim(w) for w in weights.values()):
        return {str(name): _rows(coding, own) for name, own in weights.items()}
    return {_describe(coding, row): row[None] for row in _rows(coding, weights, independent=False)}


def _rows(coding: Coding, weights: Any, independent: bool = True) -> np.ndarray:
    if isinstance(weights, xr.DataArray) and weights.dims == ("coef",) and "coef" in weights.coords:
        weights = weights.to_series()
    if hasattr(weights, "keys") and all(isinstance(key, str) for key in weights.keys()):  # noqa: SIM118
        unknown = [name for name in weights.keys() if name not in coding.coefs]  # noqa: SIM118
        if unknown:
            why = f", since {coding.why_aliased}" * (unknown[0] in coding.aliased)
            raise ValueError(f"The model has no coefficient {unknown[0]!r}{why}. Choose from {coding.coefs}.")
        weights = [weights.get(name, 0) for name in coding.coefs]
    try:
        rows = np.atleast_2d(np.asarray(weights, dtype=float))
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    if rows.shape[1:] != (len(coding.coefs),) or not np.isfinite(rows).all() or not rows.any(axis=1).all():
        raise ValueError(
            f"The weights {weights!r} cannot be used. Give a number for each of {coding.coefs}, not all zero."
        )
    if independent and np.linalg.matrix_rank(rows) < len(rows):
        raise ValueError("The rows of a joint contrast are linearly dependent. Remove those that the others imply.")
    return rows


def _describe(coding: Coding, row: np.ndarray) -> str:
    parts = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for name, weight in sorted(zip(coding.coefs, row), key=lambda pair: pair[1] < 0)
        if weight
    )
    return " ".join(parts).removeprefix("+ ")
