"""The shape of a component: its waveform over time and its pattern over the scalp."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from xlmm.sim._head import Dipole, as_dipoles
from xlmm.sim._montage import position
from xlmm.sim._space import Space

Curve = Callable[[np.ndarray], np.ndarray]
Waveform = str | Curve | Sequence[float] | np.ndarray
Pattern = str | Sequence[str] | Mapping[str, float] | Sequence[float] | np.ndarray | Dipole | Sequence[Dipole] | None

# name: peak (s), width (s), sign, where it is largest
_CLASSICS = {
    "P100": (0.10, 0.10, 1.0, ("O1", "O2")),
    "N170": (0.17, 0.15, -1.0, ("PO7", "PO8")),
    "P300": (0.30, 0.30, 1.0, ("Pz",)),
    "N400": (0.40, 0.40, -1.0, ("CPz",)),
}
_REACH = 0.12  # metres from a pattern's centre to where it ends


def _bump(x: np.ndarray, peak: float, width: float, height: float = 1.0) -> np.ndarray:
    phase = (np.asarray(x) - peak) / width
    return np.where(np.abs(phase) < 0.5 - 1e-9, height * np.cos(np.pi * phase) ** 2, 0.0)


def hanning(peak: float, width: float) -> Curve:
    """A Hanning window of height 1, as a waveform for a `Component`.

    Parameters
    ----------
    peak, width
        The time of the peak and the whole length, in seconds.

    Examples
    --------
    >>> from xlmm.sim import hanning
    >>> hanning(0.3, 0.2)([0.2, 0.25, 0.3]).round(3)
    array([0. , 0.5, 1. ])
    """
    if not width > 0:
        raise ValueError(f"width is {width!r}; give a positive length in seconds.")
    return partial(_bump, peak=peak, width=width)


def curve(waveform: Waveform, times: np.ndarray) -> Curve:
    """A waveform as a function of time, so that it can be shifted by any latency."""
    if callable(waveform):
        return waveform
    if isinstance(waveform, str):
        if waveform.lower() == "hanning":
            return hanning((times[0] + times[-1]) / 2, times[-1] - times[0])
        if waveform.upper() not in _CLASSICS:
            raise ValueError(
                f"The waveform {waveform!r} is unknown; use hanning, {', '.join(_CLASSICS)}, "
                "an array or a function of time."
            )
        peak, width, sign, _ = _CLASSICS[waveform.upper()]
        return partial(_bump, peak=peak, width=width, height=sign)
    values = np.asarray(waveform, dtype=float)
    if values.shape != times.shape or not np.isfinite(values).all():
        raise ValueError(f"The waveform has shape {values.shape}; give {len(times)} finite values, one per time.")
    return lambda at: np.interp(at, times, values, left=0.0, right=0.0)


def gains(pattern: Pattern, waveform: Waveform, space: Space) -> np.ndarray:
    """A component's weight at each channel."""
    if dipoles := as_dipoles(pattern):
        return space.require_head().gains(dipoles).sum(axis=1)
    if space.names is None or space.positions is None:
        return np.ones(1)
    if pattern is None:
        if not isinstance(waveform, str) or waveform.upper() not in _CLASSICS:
            return np.ones(len(space.names))
        pattern = _CLASSICS[waveform.upper()][3]
    if isinstance(pattern, Mapping):
        if unknown := [name for name in pattern if name not in space.names]:
            raise ValueError(f"The pattern names the channels {unknown}, which are not among {space.names}.")
        return np.array([pattern.get(name, 0.0) for name in space.names], dtype=float)
    values = np.atleast_1d(np.asarray(pattern))
    if values.dtype.kind in "UO":
        places = dict(zip(space.names, space.positions))
        centres = np.array([places[name] if name in places else position(str(name)) for name in values])
        distance = np.linalg.norm(space.positions[:, None] - centres, axis=-1).min(axis=1)
        return _bump(distance, 0.0, 2 * _REACH)
    if values.shape != (len(space.names),) or not np.isfinite(values).all():
        raise ValueError(
            f"The pattern has shape {values.shape}; give {len(space.names)} finite weights, one per channel."
        )
    return values.astype(float)
