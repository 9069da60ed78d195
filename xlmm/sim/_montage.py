"""Electrode positions on a spherical head, from the proportions that define the 10-10 system."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from xlmm._arguments import as_list

RADIUS = 0.095
CENTRE = np.array([0.0, 0.0, 0.04])  # above the plane of the nasion and the ears, as in MNE's head frame

# Any leading part of this list covers the scalp. The first 19 are the 10-20 system.
_PRIORITY = (
    "Cz Pz Fz C3 C4 P3 P4 F3 F4 O1 O2 P7 P8 T7 T8 F7 F8 Fp1 Fp2 Oz FC1 FC2 CP1 CP2 FC5 FC6 CP5 CP6 PO3 PO4 AF3 AF4"
)


def _on_sphere(polar: float, azimuth: float) -> np.ndarray:
    """A unit vector, in degrees down from the vertex and clockwise from the nose."""
    down, around = np.radians([polar, azimuth])
    return np.array([np.sin(down) * np.sin(around), np.sin(down) * np.cos(around), np.cos(down)])


def _along_arc(start: np.ndarray, end: np.ndarray, share: float) -> np.ndarray:
    angle = np.arccos(start @ end)
    return (np.sin((1 - share) * angle) * start + np.sin(share * angle) * end) / np.sin(angle)


@cache
def ten_ten() -> dict[str, np.ndarray]:
    """Sixty-four electrodes from front to back and left to right. A step of 10% is 18 degrees."""
    left = {"Fp1": _on_sphere(72, -18), "O1": _on_sphere(72, -162), "P9": _on_sphere(90, -126)}
    sites = {"Fpz": _on_sphere(72, 0), "Oz": _on_sphere(72, 180), "Iz": _on_sphere(90, 180)}
    rows = ["Fp", "AF", "F", "FC", "C", "CP", "P", "PO", "O", "I"]
    outer = {"FC": "FT", "C": "T", "CP": "TP"}
    for step, row in enumerate(rows[1:8], start=2):
        middle, edge = _on_sphere(90 - 18 * step, 0), _on_sphere(72, -18 * step)
        sites[f"{row}z"], left[f"{outer.get(row, row)}7"] = middle, edge
        for number in (3,) if row in ("AF", "PO") else (1, 3, 5):
            left[f"{row}{number}"] = _along_arc(middle, edge, (number + 1) / 8)
    for name, place in left.items():
        sites[name], sites[f"{name[:-1]}{int(name[-1]) + 1}"] = place, place * [-1, 1, 1]
    row_of = {row: i for i, row in enumerate(rows)} | {new: rows.index(old) for old, new in outer.items()}
    order = sorted(sites, key=lambda name: (row_of[name[:-2] if name == "P10" else name[:-1]], sites[name][0]))
    return {name: CENTRE + RADIUS * sites[name] for name in order}


def position(name: str) -> np.ndarray:
    if name not in ten_ten():
        raise ValueError(f"No position is known for the channel {name!r}; use one of {', '.join(ten_ten())}.")
    return ten_ten()[name]


def montage(channels: int | Iterable[str]) -> tuple[list[str], np.ndarray]:
    """Names and positions: 10-10 electrodes up to 64, and beyond that an even spiral over the scalp."""
    if isinstance(channels, int | np.integer):
        if channels < 1:
            raise ValueError(f"channels is {channels}; give at least 1, or None for no channel dimension.")
        if channels > len(ten_ten()):
            polar = np.degrees(np.arccos(1 - (np.arange(channels) + 0.5) / channels))
            spiral = [_on_sphere(down, i * 180 * (3 - 5**0.5)) for i, down in enumerate(polar)]
            return [f"E{i + 1}" for i in range(channels)], CENTRE + RADIUS * np.array(spiral)
        late = ["Fpz", "AFz", "POz", "P9", "P10", "Iz"]
        ranked = dict.fromkeys([*_PRIORITY.split(), *(name for name in ten_ten() if name not in late), *late])
        chosen = list(ranked)[:channels]
        names = [name for name in ten_ten() if name in chosen]
    else:
        names = as_list(channels)
        if not names or len(set(names)) < len(names):
            raise ValueError(f"channels is {names}; name each channel once.")
    return names, np.array([position(name) for name in names])
