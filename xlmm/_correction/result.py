"""The one place where a result is put together."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xlmm._adjacency.graphs import to_variables
from xlmm._schema.coords import with_labels
from xlmm._schema.layout import carried, feature_coords, feature_dims, stamp


def build_result(
    source: xr.Dataset,
    terms: list[str],
    variables: Mapping[str, Any],
    correction: str,
    parameters: Mapping[str, Any],
    graphs: Mapping[str, Any] | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """A result from `variables` (`stat`, `p` and others, as xarray takes them) and the fit or null behind them."""
    kept = carried(source)
    dims = {
        *feature_dims(source),
        *(["resampled"] if "q_mean" in variables else []),
        *(dim for variable in kept.values() for dim in variable.dims),
    }
    coords = feature_coords(source.drop_vars(["term", "resample"], errors="ignore"), dims)
    recorded = {"correction": correction, "correction_parameters": json.dumps(dict(parameters))}
    settled = {name: value for name, value in source.attrs.items() if not name.endswith("warnings_pending")}
    return xr.Dataset(
        {**variables, **kept, **to_variables(graphs or {})},
        with_labels(coords, {"term": terms}),
        settled | stamp("result") | recorded | dict(attrs or {}),
    )
