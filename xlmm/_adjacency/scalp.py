"""Sensor geometry: positions, the sphere they lie on, and which sensors are next to each other."""

from functools import cache
from importlib.util import find_spec
from itertools import combinations

import numpy as np
import xarray as xr

# Roughly the centre and radius of an adult head in MNE's head frame, in metres.
HEAD_CENTRE = np.array([0.0, 0.01, 0.04])
HEAD_RADIUS = 0.095

_ACROSS_THE_HEAD = 0.14  # metres; 10-20 neighbours are at most 0.1 apart, the ears 0.16
_FLATTEST_ANGLE = np.radians(120)  # a sensor that sees both ends of an edge this wide apart lies between them
_LONGEST_EDGE = 1.75  # in local spacings; the diagonal of a square grid is 1.41


def has_positions(obj: xr.DataArray | xr.Dataset, dim: str) -> bool:
    """Whether `x` and `y` run along `dim`."""
    return all(axis != dim and axis in obj.coords and obj.coords[axis].dims == (dim,) for axis in "xy")


def positions(obj: xr.DataArray | xr.Dataset, dim: str) -> np.ndarray:
    """The (sensors, 2 or 3) positions along `dim`, its own or else the 10-05 system's; NaN where unknown."""
    if has_positions(obj, dim):
        axes = [axis for axis in "xyz" if axis in obj.coords and obj.coords[axis].dims == (dim,)]
        try:
            points = np.column_stack([obj.coords[axis].values for axis in axes]).astype(float)
        except (TypeError, ValueError):
            raise ValueError(f"The positions {', '.join(axes)} along {dim!r} must be numbers.") from None
        if np.isnan(points[:, 2:]).all():
            points = points[:, :2]
        points[~np.isfinite(points).all(axis=1)] = np.nan
        unset = (points == 0).all(axis=1)  # how several file formats write "unknown"
        known = points[~unset & ~np.isnan(points[:, 0])]
        if not len(known) or (is_head(known) and np.ptp(known[:, 2]) > 0):
            points[unset] = np.nan
        if len(known):
            return points
    return _standard_positions(obj.coords[dim].values if dim in obj.coords else np.arange(obj.sizes[dim]))


def _standard_positions(labels: np.ndarray) -> np.ndarray:
    points = np.full((len(labels), 3), np.nan)
    if labels.dtype.kind in "OUST" and find_spec("mne") is not None:
        table = _ten_five()
        names = (label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels)
        keys = [name.strip(" .").lower() for name in names]
        found = [i for i, key in enumerate(keys) if key in table]
        # A few matches are an accident: BioSemi's A1 and C3 are not the 10-05 system's.
        if 2 * len(found) >= len(labels):
            for i in found:
                points[i] = table[keys[i]]
    return points


@cache
def _ten_five() -> dict[str, np.ndarray]:
    import mne

    renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    montage = mne.channels.make_standard_montage("colin27_1005" if renamed else "standard_1005")
    to_head = mne.channels.compute_native_head_t(montage, verbose="error")
    places = montage.get_positions()["ch_pos"]
    return {name.lower(): mne.transforms.apply_trans(to_head, place) for name, place in places.items()}


def is_head(points: np.ndarray) -> bool:
    """Whether these could be positions on or around a head, in metres."""
    return points.shape[1] == 3 and 0.06 < np.median(np.linalg.norm(points - HEAD_CENTRE, axis=1)) < 0.2


def fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Centre and radius. What a few sensors or a small patch leave open is taken from a typical head."""
    prior = HEAD_CENTRE if is_head(points) else np.zeros(3)
    spread = points - points.mean(axis=0)
    weight = 0.5 * HEAD_RADIUS**2 if is_head(points) else 1e-4 * (spread**2).sum() + np.finfo(float).tiny
    normal = 4 * spread.T @ spread + weight * np.eye(3)
    centre = np.linalg.solve(normal, 2 * spread.T @ (points**2).sum(axis=1) + weight * prior)
    return centre, float(np.linalg.norm(points - centre, axis=1).mean())


def top_view(points: np.ndarray) -> np.ndarray:
    """Flatten for drawing: the vertex at the origin, the nose up, the sphere's equator on the unit circle."""
    flat = np.full((len(points), 2), np.nan)
    known = ~np.isnan(points[:, 0])
    points = points[known]
    if not known.any():
        return flat
    if points.shape[1] == 2 or (len(points) > 3 and np.ptp(points[:, 2]) == 0):
        xy = points[:, :2]
        if (xy.min(axis=0) > 0).any() or (xy.min(axis=0) >= 0).all() or (xy.max(axis=0) < 0).any():
            xy = xy - (xy.min(axis=0) + xy.max(axis=0)) / 2
        flat[known] = 0.9 * xy / (np.linalg.norm(xy, axis=1).max() or 1.0)
        return flat
    x, y, z = (points - fit_sphere(points)[0]).T
    radius, azimuth = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    flat[known] = np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth)])
    return flat


def triangulate(points: np.ndarray) -> np.ndarray:
    """The (edges, 2) pairs of neighbouring sensors. The order of the sensors has no influence.

    Sensors at one site, such as a pair of gradiometers, are neighbours and share their other neighbours.
    """
    from scipy.spatial import KDTree

    if len(points) < 2:
        return np.empty((0, 2), int)
    sites, site_of = np.unique(points, axis=0, return_inverse=True)
    tolerance = 1e-3 * np.ptp(sites, axis=0).max() / np.sqrt(len(sites))
    first = [min(near) for near in KDTree(sites).query_ball_point(sites, tolerance)]
    kept, merged = np.unique(first, return_inverse=True)
    members: list[list[int]] = [[] for _ in kept]
    for sensor, site in enumerate(merged[site_of.ravel()]):
        members[site].append(sensor)
    edges = [pair for site in members for pair in combinations(site, 2)]
    if len(kept) > 1:
        between = _without_long_edges(sites[kept], _candidate_edges(sites[kept]))
        edges += [(i, j) for a, b in between for i in members[a] for j in members[b]]
    return np.array(edges, int).reshape(-1, 2)


def _candidate_edges(points: np.ndarray) -> np.ndarray:
    """Delaunay edges on the line, plane, sphere or volume that the points fill."""
    from scipy.spatial import Delaunay

    centred = points - points.mean(axis=0)
    _, extent, axes = np.linalg.svd(centred, full_matrices=False)
    chart = centred @ axes[extent > 1e-3 * extent[0]].T
    if chart.shape[1] == 1:
        order = np.argsort(chart[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    if len(points) <= 4:
        return np.array(list(combinations(range(len(points)), 2)))
    if chart.shape[1] == 3:
        chart = _unroll(points)
    mesh = Delaunay(chart, qhull_options="QJ")
    edges = [mesh.simplices[:, pair] for pair in combinations(range(chart.shape[1] + 1), 2)]
    if chart.shape[1] == 2:
        edges.append(_tied_diagonals(chart, mesh.simplices, mesh.neighbors))
    return np.unique(np.sort(np.concatenate(edges), axis=1), axis=0)


def _unroll(points: np.ndarray) -> np.ndarray:
    """Project a cap stereographically, which keeps circles, and so gives the sphere's own triangulation."""
    centre, radius = fit_sphere(points)
    distance = np.linalg.norm(points - centre, axis=1)
    if distance.std() > 0.2 * radius or distance.min() < 0.3 * radius:  # depth electrodes, a source volume
        return points
    directions = (points - centre) / distance[:, None]
    frame = np.linalg.svd(directions.mean(axis=0)[None])[2]
    height = directions @ frame[0] * np.sign(directions.mean(axis=0) @ frame[0])
    if height.min() < -0.95 or height.mean() < 0.05:  # a closed surface has no opening to project from
        return points
    return directions @ frame[1:].T / (1 + height[:, None])


def _tied_diagonals(chart: np.ndarray, triangles: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The other diagonal wherever four points share a circle, so that a regular grid stays symmetric."""
    triangle, corner = np.nonzero(across >= 0)
    near, a, b = (triangles[triangle, (corner + step) % 3] for step in range(3))
    far = triangles[across[triangle, corner]].sum(axis=1) - a - b
    opposite = sum(_angle(chart[a] - chart[apex], chart[b] - chart[apex]) for apex in (near, far))
    return np.column_stack([near, far])[opposite > np.radians(179)]


def _without_long_edges(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    tree = KDTree(points)
    a, b = points[edges[:, 0]], points[edges[:, 1]]
    length = np.linalg.norm(a - b, axis=1)
    # The third-nearest sensor, so that a cap with dense rows keeps the edges between its rows.
    spacing = tree.query(points, [min(4, len(points))])[0][:, 0]
    keep = length <= _LONGEST_EDGE * spacing[edges].min(axis=1)
    nearest = tree.query(points, [2])[0][:, 0]
    keep |= length <= 1.2 * nearest[edges].max(axis=1)  # an outlier keeps its closest
    others = points[tree.query((a + b) / 2, list(range(1, min(4, len(points)) + 1)))[1]]
    keep &= (_angle(a[:, None] - others, b[:, None] - others) < _FLATTEST_ANGLE).all(axis=1)
    if is_head(points):
        keep &= length < _ACROSS_THE_HEAD
    return edges[keep]


def _angle(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The angle between vectors; zero where one has no length."""
    lengths = np.linalg.norm(u, axis=-1) * np.linalg.norm(v, axis=-1)
    cosine = np.divide((u * v).sum(axis=-1), lengths, out=np.ones_like(lengths), where=lengths > 0)
    return np.arccos(np.clip(cosine, -1, 1))
