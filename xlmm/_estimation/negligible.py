"""Evidence of absence: where a band leaves no room for an effect worth having."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xlmm._schema.layout import check_kind, has_band


def negligible(result: xr.Dataset, sesoi: float | Mapping[str, Any] | xr.DataArray) -> xr.DataArray:
    """Find where an effect's band lies inside plus or minus the smallest effect size of interest.

    With a simultaneous band the answer holds for all of a term's features at once. An effect can be both significant
    and negligible, or neither.

    Parameters
    ----------
    result
        From `test` or a correction of the flip, or from `intervals`.
    sesoi
        The smallest effect of interest, in the estimate's units, chosen without looking at the data. A mapping
        gives each term its own, and a DataArray each term or feature, as for channels in different units.

    Returns
    -------
    xarray.DataArray
        Boolean, over (term, features). False where there is no band, as for a term of several columns.

    Examples
    --------
    >>> import xlmm
    >>> result = xlmm.datasets.photometry().lmm.test("~ cue + (1 + cue|subject)")
    >>> absent = result.lmm.negligible(1.0).sel(term="cue")
    >>> bool(absent.sel(time=-1, method="nearest")), bool(absent.sel(time=0.4, method="nearest"))
    (True, False)
    """
    bound = bounds(result, sesoi)
    inside = (result["lower"] > -bound) & (result["upper"] < bound)
    return inside.drop_attrs(deep=False).rename("negligible")


def bounds(result: xr.Dataset, sesoi: Any) -> xr.DataArray:
    """The smallest effect of interest at each term and feature; NaN for a term that has none."""
    check_kind(result, "result", "intervals")
    if not has_band(result):
        raise ValueError(
            "This result has no simultaneous band, so it cannot show that an effect is small. Run test with the "
            "default flip, or use data.lmm.intervals(fit)."
        )
    like = result["lower"]
    if isinstance(sesoi, Mapping):
        terms = np.ravel(result["term"].values).tolist()
        if (unknown := [term for term in sesoi if term not in terms]) or not sesoi:
            raise ValueError(f"sesoi= names {unknown or 'no term'}, but the terms are {terms}.")
        bound = sum(
            xr.where(result["term"] == term, _checked(own, like), 0.0)  # type: ignore[no-untyped-call]
            for term, own in sesoi.items()
        )
        return xr.zeros_like(like, float) + xr.DataArray(bound).where(result["term"].isin(list(sesoi)))
    return xr.zeros_like(like, float) + _checked(sesoi, like)


def _checked(sesoi: Any, like: xr.DataArray) -> Any:
    if isinstance(sesoi, xr.DataArray):
        if not set(sesoi.dims) <= set(like.dims) or sesoi.dtype.kind not in "iuf" or (sesoi <= 0).any():
            raise ValueError(f"sesoi= must hold positive numbers over some of {like.dims}; it is over {sesoi.dims}.")
        return sesoi.reset_coords(drop=True).reindex_like(like)
    if isinstance(sesoi, bool) or not isinstance(sesoi, Real) or not 0 < float(sesoi) < np.inf:
        raise ValueError(f"sesoi={sesoi!r} is not a size. Give a positive number in the estimate's units.")
    if "ch_unit" in like.coords and len(units := np.unique(like["ch_unit"].values.astype(str))) > 1:
        raise ValueError(
            f"The channels are in {', '.join(units)}, so one sesoi= cannot serve all. Select one kind, or give a "
            "DataArray over the channels."
        )
    return float(sesoi)
