"""Units of signals and of sensor positions."""

import re
from collections.abc import Sequence

import numpy as np

HEAD_RADIUS = 0.095
PER_SECOND = {"s": 1, "ms": 1000}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_SPELLED = {"volt": "V", "millivolt": "mV", "microvolt": "uV", "uv": "uV", "tesla": "T", "unknown": ""}
_SPELLED |= {"n/a": "", "mv": "mV", "v": "V", "nv": "nV", "muv": "uV", "microv": "uV"}


def spell(unit: object) -> str:
    """One spelling for each unit, and "" for one that is not known."""
    text = str(unit or "").strip().replace("\u00b5", "u").replace("\u03bc", "u").replace("\u00b2", "^2")
    return _SPELLED.get(text.lower().removesuffix("s"), text)


def in_base(unit: str) -> tuple[str, float]:
    """The SI unit and the factor to it: ("V", 1e-6) for uV. Other units are their own base."""
    if squared := re.fullmatch(r"\(?(.+?)\)?\^2(/Hz)?", unit):
        base, factor = in_base(squared[1])
        return square(base) + (squared[2] or ""), factor**2
    if match := re.fullmatch(r"([munpf]?)([VT])(?:/(m|cm|mm))?", unit):
        return match[2] + ("/m" if match[3] else ""), _PREFIXES[match[1]] / LENGTHS[match[3] or "m"]
    return unit, 1.0


def square(unit: str) -> str:
    return unit and (f"({unit})^2" if "/" in unit else f"{unit}^2")


def in_metres(positions: np.ndarray, unit: object = None, on_scalp: bool = False) -> np.ndarray:
    """Positions in their stated unit. Where there is none, or no head has that size, the size of a head decides."""
    positions = np.where(np.all(positions == 0, axis=1, keepdims=True), np.nan, positions)
    radii = np.sqrt(np.nansum(positions**2, axis=1))[~np.isnan(positions[:, 0])]
    if not radii.size:
        return positions
    radius = np.median(radii)
    stated = LENGTHS.get(str(unit).lower())
    if stated and (0.04 if on_scalp else 0.002) < radius * stated < 0.5:
        return positions * stated
    if 0.5 < radius < 2:  # a unit sphere
        return positions * HEAD_RADIUS / radius
    return positions * (1e-3 if radius > 25 else 1e-2 if radius >= 2 else 1.0)


def nose_forward(positions: np.ndarray, channels: Sequence[str], nose: str | None) -> np.ndarray:
    """Turn positions so that y points to the nose. Without `nose` ("+X", ...), 10-20 names tell where."""
    if nose is None:
        named = {name.casefold(): xy for name, xy in zip(channels, positions[:, :2]) if np.isfinite(xy).all()}
        pairs = [("fpz", "oz"), ("fz", "pz"), ("fp1", "o1"), ("fp2", "o2"), ("f3", "p3"), ("f4", "p4")]
        ahead = sum((named[a] - named[b] for a, b in pairs if a in named and b in named), np.zeros(2))
        axis = int(abs(ahead[1]) >= abs(ahead[0]))
        nose = "-+"[int(ahead[axis] >= 0)] + "XY"[axis]
    x, y, z = positions.T
    turned = {"+X": (-y, x), "-X": (y, -x), "-Y": (-x, -y)}.get(nose.upper(), (x, y))
    return np.column_stack([*turned, z])
