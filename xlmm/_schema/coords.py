"""Add labelled dimensions to coordinates."""

from collections.abc import Iterable, Mapping

import xarray as xr

from xlmm._schema.layout import labels


def with_labels(coords: xr.Coordinates, names: Mapping[str, Iterable[str]]) -> xr.Coordinates:
    """`coords.assign`, without the alignment that would be a quarter of a small test's time."""
    variables, indexes = dict(coords.variables), dict(coords.xindexes)
    for name, values in names.items():
        indexes[name] = xr.indexes.PandasIndex.from_variables({name: xr.Variable(name, labels(values))}, options={})
        variables |= indexes[name].create_variables()
    return xr.Coordinates(variables, indexes)
