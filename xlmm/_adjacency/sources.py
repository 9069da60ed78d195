"""The geometry of MNE's source spaces: neighbours, the coordinate that carries them, and flat views.

A DataArray has no room for a table with a dimension of its own. So each source has a line of text in `NEIGHBOURS`: its
id, then its neighbours' ids. That survives selecting, sorting, renaming and saving.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xlmm._adjacency.scalp import triangulate

NEIGHBOURS = "source_neighbours"
_GAP = 0.16  # between the views of a brain, as a share of its length


def is_source_dim(obj: xr.DataArray | xr.Dataset, dim: str) -> bool:
    """Whether `dim` runs over sources or labels from `from_mne`."""
    return (
        "structure" in obj.coords and obj.coords["structure"].dims == (dim,) and "from" in obj.coords["structure"].attrs
    )


def space_names(n_spaces: int, surfaces: bool) -> list[str]:
    """lh and rh, and vol or vol1, vol2, ..."""
    n_volumes = n_spaces - 2 * surfaces
    return ["lh", "rh"][: 2 * surfaces] + (["vol"] if n_volumes == 1 else [f"vol{i + 1}" for i in range(n_volumes)])


def source_names(vertices: Sequence[np.ndarray], surfaces: bool) -> list[str]:
    """Such as lh_1234."""
    return [
        f"{space}_{vertex}" for space, used in zip(space_names(len(vertices), surfaces), vertices) for vertex in used
    ]


def source_pairs(src: Any, vertices: Sequence[np.ndarray]) -> np.ndarray:
    """The (links, 2) positions of neighbours among these vertices. Two spaces, such as the hemispheres, never join."""
    pairs, start = [], 0
    for space, used in zip(src, vertices):
        place = np.full(len(space["rr"]), -1)
        place[used] = start + np.arange(len(used))
        linked = place[_vertex_pairs(space)]
        pairs.append(linked[(linked >= 0).all(axis=1)])
        start += len(used)
    return np.concatenate(pairs)


def _vertex_pairs(space: dict[str, Any]) -> np.ndarray:
    used = np.asarray(space["vertno"])
    if space["type"] == "surf" and space.get("use_tris") is not None:
        return _sides(space["use_tris"])
    if space["type"] == "surf" and space.get("tris") is not None:
        return _touching_patches(space["rr"], _sides(space["tris"]), used)
    if space["type"] == "vol" and space.get("shape") is not None:
        return _sharing_a_face(tuple(space["shape"]), used)
    return used[_among_points(np.asarray(space["rr"], dtype=float)[used])]


def _sides(triangles: np.ndarray) -> np.ndarray:
    return np.asarray(triangles)[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def _touching_patches(points: np.ndarray, sides: np.ndarray, used: np.ndarray) -> np.ndarray:
    """For a surface that was thinned by distance: each vertex goes to the source nearest along the cortex."""
    from scipy.sparse.csgraph import dijkstra

    sides = np.unique(np.sort(sides, axis=1), axis=0).astype(np.int32)
    lengths = np.linalg.norm(points[sides[:, 0]] - points[sides[:, 1]], axis=1)
    mesh = sparse.csr_array((lengths, tuple(sides.T)), shape=(len(points),) * 2)
    owners = dijkstra(mesh, directed=False, indices=used, min_only=True, return_predecessors=True)[2][sides]
    return owners[(owners >= 0).all(axis=1) & (owners[:, 0] != owners[:, 1])]


def _sharing_a_face(shape: tuple[int, ...], used: np.ndarray) -> np.ndarray:
    """Voxels are numbered with x running fastest."""
    strides = np.cumprod([1, *shape[:-1]])
    inner = [used[used // stride % size < size - 1] for stride, size in zip(strides, shape)]
    return np.concatenate([np.column_stack([faces, faces + stride]) for faces, stride in zip(inner, strides)])


def _among_points(points: np.ndarray) -> np.ndarray:
    """A grid made without an MRI is a list of points to MNE, and is joined as a volume is; others are triangulated."""
    from scipy.spatial import KDTree

    if len(points) < 2:
        return np.empty((0, 2), int)
    tree = KDTree(points)
    nearest = tree.query(points, [2])[0]
    if nearest.min() > 0 and np.mean(nearest < 1.001 * nearest.min()) > 0.9:
        return tree.query_pairs(1.001 * nearest.min(), output_type="ndarray")
    return triangulate(points)


def as_lines(pairs: np.ndarray, size: int) -> np.ndarray:
    """The values of the coordinate `NEIGHBOURS`."""
    links = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0)
    links = links[links[:, 0] != links[:, 1]]
    others = np.split(links[:, 1], np.searchsorted(links[:, 0], np.arange(1, size)))
    return np.array([" ".join(map(str, [i, *row.tolist()])) for i, row in enumerate(others)], dtype=object)


def carried_pairs(obj: xr.DataArray | xr.Dataset, dim: str) -> np.ndarray | None:
    """The links among the sources that remain along `dim`, if it carries any."""
    if NEIGHBOURS not in obj.coords or obj.coords[NEIGHBOURS].dims != (dim,):
        return None
    lines = [str(line).split() for line in obj.coords[NEIGHBOURS].values]
    place = {line[0]: i for i, line in enumerate(lines) if line}
    if len(place) < len(lines):
        raise ValueError(
            f"{dim!r} has a source twice, or sources of different calls to from_mne, so its neighbours are not known. "
            f"Select each once, or give adjacency={{{dim!r}: ...}}."
        )
    pairs = [(i, place[other]) for i, line in enumerate(lines) for other in line[1:] if other in place]
    return np.array(pairs, dtype=int).reshape(-1, 2)


def unit_scaled(xyz: np.ndarray) -> np.ndarray:
    """About their centre, with the longest extent 1."""
    low, high = np.nanmin(xyz, axis=0), np.nanmax(xyz, axis=0)
    return (xyz - (low + high) / 2) / ((high - low).max() or 1)


def projections(xyz: np.ndarray) -> dict[str, np.ndarray]:
    """Each source's place in each view; NaN in the side view of the other hemisphere. The left is on the left."""
    x, y, z = unit_scaled(xyz).T
    _, length, height = np.nanmax(np.abs([x, y, z]), axis=1)
    across, down = max(np.nanmax(np.abs(x)), length, 0.3) + _GAP / 2, height + length + 2.2 * _GAP
    left, right = (np.where(side, 0, np.nan)[:, None] for side in (xyz[:, 0] <= 0, xyz[:, 0] >= 0))
    return {
        "left": np.column_stack([-y - across, z]) + left,
        "right": np.column_stack([y + across, z]) + right,
        "from above": np.column_stack([x - across, y - down]),
        "from behind": np.column_stack([x + across, z - down]),
    }
