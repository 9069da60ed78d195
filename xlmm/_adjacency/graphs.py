"""Which features are next to which: one graph per dimension, and their product."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xlmm._adjacency import scalp, sources
from xlmm._adjacency.forms import Edges, listing, read_edges
from xlmm._schema.storable import index_of
from xlmm._warnings import warn

Labelled = xr.DataArray | xr.Dataset
_LARGEST_DENSE = 2048


def neighbours(data: Labelled, dim: str = "channel", adjacency: Any = None) -> xr.DataArray:
    """The neighbours along one dimension, as a labelled matrix to inspect, edit and pass back.

    Parameters
    ----------
    data : DataArray or Dataset
        Anything with the dimension. A result gives the graph that its correction used.
    dim : str
        The dimension.
    adjacency : optional
        As for `xlmm.test`, or just this dimension's value, such as ``"biosemi64"``. By default numbers and
        times form a chain, and sensors are triangulated from `x`, `y` and `z` or from their 10-05 names.
        Sources have the neighbours of their source space.

    Returns
    -------
    DataArray
        Boolean and symmetric, over `dim` and `dim` + ``"2"``, with a false diagonal. Beyond 2,048 labels, as in a
        source space, it is a lazy dask array.

    Examples
    --------
    >>> import xarray as xr, xlmm
    >>> row = {"channel": ["A", "B", "C"], "x": ("channel", [0, 2, 1]), "y": ("channel", [0, 0, 0])}
    >>> data = xr.DataArray([0.0, 0.0, 0.0], row, "channel")
    >>> near = xlmm.neighbours(data)
    >>> near.loc["A"].values
    array([False, False,  True])
    >>> near.loc["A", "B"] = near.loc["B", "A"] = True
    >>> int(xlmm.neighbours(data, adjacency={"channel": near}).sum())
    6
    """
    graph, labels = graph_of(data, dim, adjacency), data[dim].values
    matrix = graph.toarray() if len(labels) <= _LARGEST_DENSE else _by_rows(graph)
    return xr.DataArray(matrix, {dim: labels, f"{dim}2": labels}, (dim, f"{dim}2"), "neighbours")


def graph_of(data: Labelled, dim: str, adjacency: Any) -> sparse.csr_array:
    """What `neighbours` returns, as a sparse matrix."""
    if dim not in data.dims:
        raise ValueError(f"There is no dimension {dim!r}; pass dim= as one of {listing(data.dims)}.")
    if isinstance(adjacency, Mapping) and all(key in data.dims for key in adjacency):
        adjacency = {dim: adjacency[dim]} if dim in adjacency else None
    elif adjacency is not None and not (isinstance(adjacency, Mapping) and dim in adjacency):
        adjacency = {dim: adjacency}
    return (from_variables(data, [dim]) if adjacency is None else resolve(data, [dim], adjacency))[dim]


def _by_rows(graph: sparse.csr_array) -> Any:
    """A dask array, whose rows are dense only while they are looked at."""
    import dask.array as da

    rows = da.arange(graph.shape[0], chunks=max(1, _LARGEST_DENSE**2 // 4 // graph.shape[0]))
    layout = {"new_axis": 1, "chunks": (rows.chunks[0], graph.shape[1]), "meta": np.empty((0, 0), bool)}
    return rows.map_blocks(lambda chunk: graph[chunk].toarray(), **layout)


def resolve(obj: Labelled, dims: Sequence[str], adjacency: Any = None) -> dict[str, sparse.csr_array]:
    """One symmetric boolean graph without a diagonal for each of `dims`, in that order."""
    given = _by_dimension(adjacency, dims)
    graphs, notes = {}, []
    for dim in dims:
        labels = index_of(obj, dim)
        value = given[dim] if dim in given else "positions" if _order(labels) is None else "chain"
        keyword = value if isinstance(value, str) else None
        if value is None:
            edges = Edges()
        elif dim not in given and (carried := sources.carried_pairs(obj, dim)) is not None:
            edges, keyword = Edges(carried), None
        elif dim not in given and sources.is_source_dim(obj, dim):
            edges, keyword = Edges(), None
            if len(labels) > 1:
                notes.append(
                    f"The labels of {dim!r} stay unconnected. Give from_mne their source space as src=, or give "
                    f"adjacency={{{dim!r}: ...}}, with None to connect nothing."
                )
        elif keyword == "chain":
            edges = _chain(labels)
        elif keyword == "positions":
            edges = _from_positions(obj, dim)
        else:
            edges = read_edges(value, labels, dim)
        graphs[dim] = _graph(edges.pairs, len(labels))
        if len(edges.absent) and len(labels) > 1:
            reason = "have no position" if keyword in ("chain", "positions") else "are not in its adjacency"
            notes.append(
                f"These labels of {dim!r} {reason} and stay unconnected: {listing(labels[edges.absent])}. "
                f"Give their neighbours with adjacency={{{dim!r}: ...}}, or None to connect nothing."
            )
        if dim not in given and keyword == "chain" and scalp.has_positions(obj, dim):
            notes.append(
                f"{dim!r} has positions, but its labels are not text, so it is a chain in their order. "
                f"Pass adjacency={{{dim!r}: 'positions'}} to triangulate, or 'chain' to confirm."
            )
    if notes:
        warn(" ".join(notes))
    return graphs


def _by_dimension(adjacency: Any, dims: Sequence[str]) -> Mapping[str, Any]:
    if adjacency is None:
        return {}
    if isinstance(adjacency, xr.DataArray) and len(named := [d for d in dims if d in adjacency.dims]) == 1:
        return {named[0]: adjacency}
    if not isinstance(adjacency, Mapping):
        raise ValueError(
            f"adjacency is a {type(adjacency).__name__}, but must map a dimension to its neighbours, as in "
            f"adjacency={{{dims[0] if dims else 'channel'!r}: ...}}."
        )
    if unknown := [key for key in adjacency if key not in dims]:
        raise ValueError(
            f"adjacency names {listing(map(repr, unknown), 5)}, but its keys must be feature dimensions: "
            f"{listing(map(repr, dims)) or 'there are none'}."
        )
    return adjacency


def _order(labels: pd.Index) -> np.ndarray | None:
    """The positions of the labels from least to greatest, or None for labels without an order."""
    if isinstance(labels, pd.CategoricalIndex):
        if not labels.ordered and _order(labels.categories) is None:
            return None
    elif labels.inferred_type in ("string", "bytes", "mixed", "mixed-integer") and not isinstance(
        labels, xr.CFTimeIndex
    ):
        return None
    present = np.flatnonzero(~labels.isna())
    return present[labels[present].argsort(kind="stable")]


def _chain(labels: pd.Index) -> Edges:
    order = _order(labels)
    if order is None:
        order = np.arange(len(labels))
    absent = np.ones(len(labels), bool)
    absent[order] = False
    return Edges(np.column_stack([order[:-1], order[1:]]), np.flatnonzero(absent))


def _from_positions(obj: Labelled, dim: str) -> Edges:
    points = scalp.positions(obj, dim)
    known = ~np.isnan(points[:, 0])
    typed = "ch_type" in obj.coords and obj.coords["ch_type"].dims == (dim,)
    types = obj.coords["ch_type"].values.astype(str) if typed else np.zeros(len(points))
    pairs = [Edges().pairs]
    for kind in np.unique(types[known]):
        members = np.flatnonzero(known & (types == kind))
        pairs.append(members[_triangulate(points[members].tobytes(), points.shape[1])])
    return Edges(np.concatenate(pairs), np.flatnonzero(~known))


@lru_cache(maxsize=16)
def _triangulate(points: bytes, n_axes: int) -> np.ndarray:
    return scalp.triangulate(np.frombuffer(points).reshape(-1, n_axes))


def _graph(pairs: np.ndarray, size: int) -> sparse.csr_array:
    a, b = pairs[pairs[:, 0] != pairs[:, 1]].astype(np.int64).T
    rows, columns = np.divmod(np.unique(np.concatenate([a * size + b, b * size + a])), max(size, 1))
    indptr = np.searchsorted(rows, np.arange(size + 1))
    arrays = (np.ones(len(rows), bool), columns.astype(np.int32), indptr.astype(np.int32))
    return sparse.csr_array(arrays, shape=(size, size))


def product(graphs: Sequence[sparse.csr_array]) -> tuple[np.ndarray, np.ndarray]:
    """`indptr` and `indices` over features flattened in C order. Neighbours differ in one dimension only."""
    sizes = [graph.shape[0] for graph in graphs]
    n_features = int(np.prod(sizes, dtype=np.int64))
    n_links = sum(graph.nnz * (n_features // max(size, 1)) for graph, size in zip(graphs, sizes))
    if max(n_features, n_links) > np.iinfo(np.int32).max:
        raise ValueError(
            f"{n_features:,} features with {n_links:,} links between them are too many; the limit for either "
            "is 2,147,483,647. Decimate or crop the data."
        )
    degree = np.zeros(sizes, np.int32)
    for axis, graph in enumerate(graphs):
        degree += np.diff(graph.indptr).reshape(-1, *[1] * (len(sizes) - axis - 1))
    indptr = np.zeros(n_features + 1, np.int32)
    np.cumsum(degree.ravel(), out=indptr[1:])
    indices = np.empty(n_links, np.int32)
    free = indptr[:-1].copy()
    for axis, graph in enumerate(graphs if n_features else ()):
        shape = (-1, sizes[axis], int(np.prod(sizes[axis + 1 :])))
        flat, start = np.arange(n_features, dtype=np.int32).reshape(shape), free.reshape(shape)
        rows, slots = _rows_and_slots(graph)
        indices[start[:, rows] + slots[:, None]] = flat[:, graph.indices]
        start += np.diff(graph.indptr)[:, None]
    return indptr, indices


def _rows_and_slots(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """For each stored link, its row and its rank within the row."""
    rows = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    return rows, np.arange(graph.nnz, dtype=np.int32) - graph.indptr[rows]


def to_variables(graphs: Mapping[str, sparse.csr_array]) -> dict[str, xr.Variable]:
    """The graphs as variables of a result. A row carries its own id, so it survives `sel` and `sortby`."""
    variables = {}
    for dim, graph in graphs.items():
        table = np.full((graph.shape[0], 1 + np.diff(graph.indptr).max(initial=0)), -1, np.int32)
        table[:, 0] = np.arange(len(table))
        rows, slots = _rows_and_slots(graph)
        table[rows, 1 + slots] = graph.indices
        attrs = {"description": "each label's id, then its neighbours' ids, padded with -1"}
        variables[f"neighbours_{dim}"] = xr.Variable((dim, f"slot_{dim}"), table, attrs)
    return variables


def from_variables(ds: Labelled, dims: Sequence[str]) -> dict[str, sparse.csr_array]:
    """The graphs stored by `to_variables`, among the labels that remain; the default where none is stored."""
    variables = ds.variables if isinstance(ds, xr.Dataset) else {}
    stored = {dim: variables[f"neighbours_{dim}"] for dim in dims if f"neighbours_{dim}" in variables}
    stored = {dim: table for dim, table in stored.items() if {dim, f"slot_{dim}"} <= set(table.dims)}
    graphs = resolve(ds, [dim for dim in dims if dim not in stored])
    for dim, variable in stored.items():
        # `where` broadcasts the table over other dimensions and blanks parts of it.
        values = np.nan_to_num(variable.transpose(dim, f"slot_{dim}", ...).values, nan=-1)
        table = values.max(axis=tuple(range(2, values.ndim)), initial=-1).astype(np.int64)
        place = np.full(table.max(initial=0) + 2, -1)
        place[table[:, 0]] = np.arange(len(table))
        place[-1] = -1
        others = place[table[:, 1:]]
        graphs[dim] = _graph(np.column_stack([np.nonzero(others >= 0)[0], others[others >= 0]]), len(table))
    return {dim: graphs[dim] for dim in dims}
