"""The coordinates that describe sources and labels, and the way from them back to an estimate."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from xlmm._adjacency.sources import NEIGHBOURS, as_lines, source_names, source_pairs, space_names
from xlmm._io.messages import examples, optional

MORPH = "Morph them to one, such as fsaverage's, with mne.compute_source_morph, and give that as src=."
_CLASSES = {"surface": "SourceEstimate", "volume": "VolSourceEstimate", "mixed": "MixedSourceEstimate"}


def estimate_kind(item: Any) -> str | None:
    """Surface, volume or mixed; None for anything but a source estimate."""
    mne = optional("mne", "from_mne")
    for kind, name in _CLASSES.items():
        if isinstance(item, getattr(mne, name) | getattr(mne, name.replace("Source", "VectorSource"))):
            return kind
    return None


def checked(src: Any) -> Any:
    """Source spaces, which may be given as their file."""
    mne = optional("mne", "from_mne")
    if isinstance(src, str) or hasattr(src, "__fspath__"):
        return mne.read_source_spaces(src, verbose="error")
    if src is not None and not (isinstance(src, list) and src and all(isinstance(one, dict) for one in src)):
        raise ValueError(
            f"src must be the one mne.SourceSpaces that all estimates are on, such as inverse['src'], not a "
            f"{type(src).__name__}. If each subject has their own: {MORPH}"
        )
    return src


def check_covers(src: Any, kind: str, anatomy: str | None, vertices: list[np.ndarray]) -> None:
    """The estimates may lack some of the sources, as after `in_label`, but may have no others."""
    owner = src[0].get("subject_his_id")
    if len(src) != len(vertices) or (src[0]["type"] == "surf") != (kind != "volume"):
        problem = f"they are {kind} estimates in {len(vertices)} parts, and it has {examples(s['type'] for s in src)}"
    elif owner and anatomy and owner != anatomy:
        problem = f"they are on the brain of {anatomy!r}, and it is of {owner!r}"
    elif lost := sum(int((~np.isin(used, space["vertno"])).sum()) for used, space in zip(vertices, src)):
        problem = f"{lost} of their vertices are not in use there"
    else:
        return
    raise ValueError(f"The estimates are not on src: {problem}. {MORPH}")


def _along(values: Any, **attrs: Any) -> tuple[str, np.ndarray, dict[str, Any]]:
    values = np.asarray(values)
    return "source", values.astype(object) if values.dtype.kind == "U" else values, attrs


def _geometry(points: np.ndarray, pairs: np.ndarray | None) -> dict[str, Any]:
    coords = {axis: _along(column, units="m") for axis, column in zip("xyz", points.T)}
    return coords if pairs is None else coords | {NEIGHBOURS: _along(as_lines(pairs, len(points)))}


def vertex_coords(kind: str, anatomy: str | None, vertices: list[np.ndarray], src: Any) -> dict[str, Any]:
    sizes, spaces = [len(used) for used in vertices], space_names(len(vertices), kind != "volume")
    if not sum(sizes):
        raise ValueError("The estimates have no sources. Check the label that they were restricted to.")
    structures = spaces if src is None else [space.get("seg_name") or name for space, name in zip(src, spaces)]
    anatomy = anatomy or (src and src[0].get("subject_his_id"))
    described = {"from": kind, "n_spaces": len(vertices), "anatomy": anatomy or ""}
    coords = {
        "source": _along(source_names(vertices, kind != "volume")),
        "structure": _along(np.repeat(structures, sizes), **described),
        "source_space": _along(np.repeat(np.arange(len(sizes)), sizes)),
        "vertex": _along(np.concatenate(vertices).astype(np.int64)),
    }
    if src is None:
        return coords
    points = np.concatenate([np.asarray(space["rr"], dtype=float)[used] for space, used in zip(src, vertices)])
    return coords | _geometry(points, source_pairs(src, vertices))


def label_coords(labels: list[Any], src: Any) -> dict[str, Any]:
    """A label lies at the mean of its vertices, and is next to those that it touches or overlaps."""
    names = [str(getattr(label, "name", label)) for label in labels]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Several labels are called {examples(repeated)}. Give each its own name.")
    sides = [
        getattr(label, "hemi", name[-2:] if name[-3:] in ("-lh", "-rh") else "") for label, name in zip(labels, names)
    ]
    coords = {"source": _along(names), "structure": _along([side or "label" for side in sides], **{"from": "label"})}
    if not all(hasattr(label, "hemi") for label in labels):
        if src is not None:
            raise ValueError("src= places labels that are mne.Label objects, and these are names. Leave it out.")
        return coords
    halves = [[label.lh, label.rh] if label.hemi == "both" else [label] for label in labels]
    if src is None:
        points = np.array([np.concatenate([half.pos for half in parts]).mean(axis=0) for parts in halves])
        return coords | (_geometry(points, None) if points.any() else {})
    return coords | _geometry(*_label_geometry(halves, names, src))


def _label_geometry(halves: list[list[Any]], names: list[str], src: Any) -> tuple[np.ndarray, np.ndarray]:
    from scipy import sparse

    if src[0]["type"] != "surf":
        raise ValueError("mne.Label objects lie on a surface, and src is a volume.")
    used = [np.asarray(space["vertno"]) for space in src[:2]]
    starts = {"lh": 0, "rh": len(used[0])}
    members = [
        np.concatenate(
            [starts[one.hemi] + np.flatnonzero(np.isin(used[one.hemi == "rh"], one.vertices)) for one in parts]
        )
        for parts in halves
    ]
    if empty := [name for name, inside in zip(names, members) if not inside.size]:
        raise ValueError(f"The labels {examples(empty)} have no source in src. Leave them out.")
    points = np.concatenate([np.asarray(space["rr"], dtype=float)[kept] for space, kept in zip(src, used)])
    owners = np.repeat(np.arange(len(members)), [len(inside) for inside in members])
    inside = sparse.csr_array((np.ones(len(owners)), (owners, np.concatenate(members))), (len(members), len(points)))
    pairs = source_pairs(src[:2], used)
    near = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (len(points),) * 2) + sparse.eye_array(len(points))
    touching = np.column_stack((inside @ near @ inside.T).nonzero())
    return np.array([points[inside].mean(axis=0) for inside in members]), touching


def to_estimate(
    values: xr.DataArray, mask: np.ndarray, tmin: float, tstep: float, labels: Any
) -> tuple[Any, np.ndarray]:
    """A (source, time) map as an estimate, and its mask in the estimate's order."""
    mne = optional("mne", "to_mne")
    described = values["structure"].attrs
    if described["from"] == "label":
        by_name = {getattr(label, "name", None): label for label in labels}
        if absent := [name for name in values["source"].values if name not in by_name]:
            raise ValueError(f"labels must be mne.Label objects, and lacks {examples(absent)}.")
        positions = [by_name[name] for name in values["source"].values]
        spread = [
            mne.labels_to_stc(positions, one.astype(float), tmin, tstep, verbose="error")
            for one in (values.values, mask)
        ]
        return spread[0], spread[1].data > 0
    space, vertex = (np.atleast_1d(values[name].values) for name in ("source_space", "vertex"))
    order = np.lexsort([vertex, space])
    vertices = [vertex[order][space[order] == i] for i in range(int(described["n_spaces"]))]
    make = getattr(mne, _CLASSES[described["from"]])
    return make(values.values[order].astype(float), vertices, tmin, tstep, described["anatomy"] or None), mask[order]
