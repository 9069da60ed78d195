"""The forms in which a user may give one dimension's neighbours, each read into a list of edges."""

import os
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xlmm._adjacency.labels import sensor_key
from xlmm._adjacency.sources import source_names, source_pairs
from xlmm._warnings import warn

_FORMS = (
    "a {name: [names]} mapping, a labelled matrix (see xlmm.neighbours), a sparse matrix, a (matrix, names) "
    "pair, a mesh's triangles, MNE's source spaces, a FieldTrip template's name or file, 'chain', 'positions' or None"
)


class Edges(NamedTuple):
    """Pairs of positions along a dimension, and the positions about which the source was silent."""

    pairs: np.ndarray = np.empty((0, 2), int)
    absent: np.ndarray = np.empty(0, int)


def read_edges(value: Any, labels: pd.Index, dim: str) -> Edges:
    """Read any explicit form; those with labels are matched by label."""
    if isinstance(value, str | os.PathLike):
        value = _read_template(value, dim)
    if type(value).__name__ == "SourceSpaces":
        vertices = [space["vertno"] for space in value]
        names = pd.Index(source_names(vertices, value[0]["type"] == "surf"))
        return _by_label(source_pairs(value, vertices), names, labels, dim)
    if isinstance(value, Mapping):
        return _from_mapping(value, labels, dim)
    if isinstance(value, xr.DataArray | pd.DataFrame):
        return _from_labelled_matrix(value, labels, dim)
    if isinstance(value, tuple | list) and len(value) == 2 and len(getattr(value[0], "shape", ())) == 2:
        names = pd.Index(list(value[1]))
        return _by_label(_nonzero(value[0], len(names), dim), names, labels, dim)
    if not sparse.issparse(value):
        value = _numeric_table(value, dim)
        square = value.shape[0] == len(labels) == 3 and value.max() <= 1
        if value.shape[1] == 3 and value.dtype.kind in "iu" and not square:
            return _from_triangles(value, labels, dim)
    return Edges(_nonzero(value, len(labels), dim))


def _numeric_table(value: Any, dim: str) -> np.ndarray:
    try:
        table = np.asarray(value)
    except ValueError:
        table = np.empty(0)
    if table.ndim != 2 or table.dtype.kind not in "biuf":
        raise ValueError(f"The adjacency of {dim!r} is a {type(value).__name__}; give {_FORMS}.")
    return table


def _nonzero(matrix: Any, size: int, dim: str) -> np.ndarray:
    if matrix.shape != (size, size):
        raise ValueError(
            f"The adjacency of {dim!r} has shape {matrix.shape}, but there are {size} labels. Without "
            "names, a matrix needs a row and column for each, in order; a (matrix, names) pair may differ."
        )
    entries = sparse.coo_array(matrix)
    linked = (entries.data != 0) & ~np.isnan(entries.data)
    return np.column_stack([entries.row[linked], entries.col[linked]])


def _from_mapping(mapping: Mapping, labels: pd.Index, dim: str) -> Edges:
    number = {name: i for i, name in enumerate(mapping)}
    pairs = []
    for name, others in mapping.items():
        if isinstance(others, str) or not isinstance(others, Iterable):
            others = [] if others is None else [others]
        pairs += [(number[name], number.setdefault(other, len(number))) for other in others]
    if not mapping:
        return Edges()
    return _by_label(np.array(pairs, int).reshape(-1, 2), pd.Index(list(number)), labels, dim)


def _from_labelled_matrix(matrix: xr.DataArray | pd.DataFrame, labels: pd.Index, dim: str) -> Edges:
    if isinstance(matrix, xr.DataArray):
        if matrix.ndim != 2 or any(axis not in matrix.coords for axis in matrix.dims):
            raise ValueError(
                f"The adjacency of {dim!r} must have two dimensions, both with labels, as xlmm.neighbours "
                f"returns; it has dimensions {matrix.dims} and coordinates {tuple(matrix.coords)}."
            )
        names, columns = (matrix.get_index(axis) for axis in matrix.dims)
    else:
        names, columns = matrix.index, matrix.columns
    if not (names.is_unique and columns.is_unique) or set(names) != set(columns):
        odd = [*names.symmetric_difference(columns, sort=False), *names[names.duplicated()]]
        odd += list(columns[columns.duplicated()])
        raise ValueError(
            f"The rows and columns of the adjacency of {dim!r} must have the same labels, each once; "
            f"see {listing(odd)}."
        )
    pairs = _filled_cells(matrix)
    pairs[:, 1] = names.get_indexer(columns)[pairs[:, 1]]
    one_way = pairs[~np.isin(pairs @ [len(names), 1], pairs @ [1, len(names)])]
    if len(one_way) and (pairs[:, 0] < pairs[:, 1]).any() and (pairs[:, 0] > pairs[:, 1]).any():
        warn(
            f"The adjacency of {dim!r} links these in one direction only, and they count as neighbours: "
            f"{listing([f'{names[i]}-{names[j]}' for i, j in one_way])}. To unlink, clear both cells."
        )
    return _by_label(pairs, names, labels, dim)


def _filled_cells(matrix: xr.DataArray | pd.DataFrame) -> np.ndarray:
    """A few rows at a time, as the matrix of a source space is lazy."""
    cells = [np.empty((0, 2), int)]
    for start in range(0, len(matrix), 512):
        rows = slice(start, start + 512)
        block = matrix.iloc[rows] if isinstance(matrix, pd.DataFrame) else pd.DataFrame(matrix[rows].values)
        cells.append(np.argwhere(block.to_numpy(float, na_value=0.0) != 0) + [start, 0])
    return np.concatenate(cells)


def _from_triangles(triangles: np.ndarray, labels: pd.Index, dim: str) -> Edges:
    """Corners are vertex numbers where the coordinate holds such numbers, and otherwise positions."""
    pairs = triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).astype(np.int64)
    vertices, numbered = np.unique(pairs, return_inverse=True)
    in_range = not len(vertices) or (vertices[0] >= 0 and vertices[-1] < len(labels))
    if labels.dtype.kind in "iu" and labels.is_unique and (not in_range or labels.isin(vertices).all()):
        return _by_label(numbered.reshape(-1, 2), pd.Index(vertices), labels, dim)
    if not in_range:
        raise ValueError(
            f"The triangles of {dim!r} name vertices {vertices[0]} to {vertices[-1]}; it has {len(labels)}. "
            "Count from zero, or label the dimension with its vertex numbers."
        )
    return Edges(pairs, np.setdiff1d(np.arange(len(labels)), vertices))


def _by_label(pairs: np.ndarray, names: pd.Index, labels: pd.Index, dim: str) -> Edges:
    for index, owner in ((labels, "the data have"), (names, "its adjacency has")):
        if not index.is_unique:
            repeated = listing(index[index.duplicated()].unique())
            raise ValueError(f"{dim!r} cannot be matched by label, as {owner} {repeated} more than once.")
    source = names.get_indexer(labels)
    if (source < 0).any():
        spare = pd.Series(np.arange(len(names)), [sensor_key(name) for name in names])
        spare = spare[~spare.isin(source) & ~spare.index.duplicated(keep=False)].to_dict()
        source[source < 0] = [spare.pop(sensor_key(label), -1) for label in labels[source < 0]]
    if len(labels) and (source < 0).all():
        raise ValueError(
            f"The adjacency of {dim!r} has none of the data's labels: it has {listing(names, 5)}; the data "
            f"have {listing(labels, 5)}. Rename one of them."
        )
    place = np.full(len(names), -1)
    place[source[source >= 0]] = np.flatnonzero(source >= 0)
    pairs = place[pairs]
    return Edges(pairs[(pairs >= 0).all(axis=1)], np.flatnonzero(source < 0))


def _read_template(name: str | os.PathLike, dim: str) -> Any:
    path = Path(name).expanduser()
    if path.is_file():
        return _read_fieldtrip(path)
    if find_spec("mne") is None:
        raise ValueError(f"The adjacency of {dim!r} is {str(name)!r}, which is not a file. Named templates need MNE.")
    import mne

    templates = {template.lower(): template for template in mne.channels.get_builtin_ch_adjacencies()}
    key = str(name).lower().removesuffix(".mat").removesuffix("_neighb")
    if key not in templates:
        raise ValueError(
            f"The adjacency of {dim!r} is {str(name)!r}, which is neither a file, 'chain', 'positions' nor "
            f"one of the templates {', '.join(templates.values())}."
        )
    return mne.channels.read_ch_adjacency(templates[key])


def _read_fieldtrip(path: Path) -> dict[str, list[str]]:
    from scipy.io import loadmat

    try:
        contents = loadmat(path, squeeze_me=True)
    except Exception as error:  # SciPy raises a dozen kinds on a file that is not what it expects
        raise ValueError(f"{path} cannot be read as a MATLAB file saved with -v7: {error}") from error
    for variable in contents.values():
        if {"label", "neighblabel"} <= set(getattr(getattr(variable, "dtype", None), "names", None) or ()):
            return {
                str(row["label"]): [str(name) for name in np.ravel(row["neighblabel"]) if np.size(name)]
                for row in np.ravel(variable)
            }
    raise ValueError(f"{path} holds no FieldTrip neighbours: no struct has the fields label and neighblabel.")


def listing(labels: Iterable, most: int = 40) -> str:
    """Labels for a message."""
    names = [str(label) for label in labels]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
