"""Small source spaces, made without an MRI."""

import mne
import numpy as np
from scipy.spatial import ConvexHull


def hemisphere(side, n=42):
    """An ellipsoid whose sources are every other vertex, as a decimated surface has them."""
    k = np.arange(n) + 0.5
    z, turn = 1 - 2 * k / n, np.pi * (1 + 5**0.5) * k
    sphere = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    points = np.repeat(sphere * [0.03, 0.08, 0.05] + [0.031 * side, 0, 0.02], 2, axis=0)
    own = {"rr": points, "nn": np.repeat(sphere, 2, axis=0), "vertno": 2 * np.arange(n), "nuse": n}
    return own | {"type": "surf", "use_tris": 2 * ConvexHull(sphere).simplices, "subject_his_id": "average"}


def volume(shape=(4, 5, 3), name=None):
    points = np.indices(shape[::-1]).reshape(3, -1).T[:, ::-1] * 0.01
    used = np.flatnonzero(np.arange(len(points)) % 7)
    own = {"type": "vol", "rr": points, "shape": shape, "vertno": used, "nuse": len(used), "seg_name": name}
    return own | {"subject_his_id": "average"}


def source_spaces(kind, n=42):
    surfaces = [hemisphere(-1, n), hemisphere(1, n)]
    spaces = {"surface": surfaces, "volume": [volume()], "mixed": [*surfaces, volume(name="Brain-Stem")]}
    return mne.SourceSpaces(spaces[kind])


def estimates(src, values, **changes):
    make = {"surface": mne.SourceEstimate, "volume": mne.VolSourceEstimate, "mixed": mne.MixedSourceEstimate}[src.kind]
    usual = {"vertices": [space["vertno"] for space in src], "tmin": -0.1, "tstep": 0.05, "subject": "average"}
    return (make(one, **usual | changes) for one in values)
