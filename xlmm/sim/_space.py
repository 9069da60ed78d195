"""The channels and times on which signals are simulated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlmm.sim._head import ForwardHead, SphereHead, is_forward
from xlmm.sim._montage import montage

Channels = int | Sequence[str] | xr.DataArray | xr.Dataset | dict[str, Any] | None  # an MNE Forward is a dict
Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Space:
    """Channels by times. Either may be None, and then counts as one point without a dimension.

    With ``weights`` (over channels, over times) only that weighted sum is wanted. Every source is linear,
    so it draws the sum directly, which is what makes a power grid quick.
    """

    names: list[str] | None
    positions: np.ndarray | None
    times: np.ndarray | None
    sfreq: float
    weights: tuple[np.ndarray, np.ndarray] | None = None
    head: ForwardHead | SphereHead | None = None

    @classmethod
    def build(cls, channels: Channels, times: Span | None, sfreq: float, units: str | None = None) -> "Space":
        if not 0 < sfreq < np.inf:
            raise ValueError(f"sfreq is {sfreq!r}; give a positive rate in Hz.")
        samples = None if times is None else sample_range(times, sfreq) / sfreq
        if channels is None:
            return cls(None, None, samples, sfreq)
        if isinstance(channels, dict) and is_forward(channels):
            head = ForwardHead(channels, units)
            return cls(head.names, head.positions, samples, sfreq, head=head)
        names, positions = _copied(channels) if isinstance(channels, xr.DataArray | xr.Dataset) else montage(channels)
        return cls(names, positions, samples, sfreq, head=SphereHead(positions, units))

    def require_head(self) -> ForwardHead | SphereHead:
        if self.head is None:
            raise ValueError("Dipoles need sensors that see them; give channels, such as 32 or an MNE Forward.")
        return self.head

    @property
    def full_shape(self) -> tuple[int, int]:
        return (1 if self.names is None else len(self.names), 1 if self.times is None else len(self.times))

    @property
    def shape(self) -> tuple[int, int]:
        return self.full_shape if self.weights is None else (1, 1)

    @property
    def dims(self) -> tuple[str, ...]:
        return ("channel",) * (self.names is not None) + ("time",) * (self.times is not None)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in (self.names, self.times) if axis is not None)

    @property
    def coords(self) -> dict[str, Any]:
        coords: dict[str, Any] = {}
        if self.names is not None and self.positions is not None:
            coords["channel"] = np.array(self.names, dtype=object)
            coords |= {axis: ("channel", self.positions[:, i], {"units": "m"}) for i, axis in enumerate("xyz")}
        if self.times is not None:
            coords["time"] = ("time", self.times, {"units": "s"})
        return coords

    def reduce(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Apply the weights over channels (0) or times (1) to the last axis of values."""
        return values if self.weights is None else (values @ self.weights[axis])[..., None]

    def averaged(self, window: Span | None) -> "Space":
        """The mean over all channels and a window of time."""
        inside = np.ones(self.full_shape[1], dtype=bool)
        if window is not None:
            if self.times is None:
                raise ValueError("A window needs a time axis; give times as well.")
            inside = (self.times >= window[0] - 1e-9) & (self.times <= window[1] + 1e-9)
            if not inside.any():
                raise ValueError(f"The window {window} holds no sample of {self.times[0]} to {self.times[-1]} s.")
        n_channels = self.full_shape[0]
        return replace(self, weights=(np.full(n_channels, 1 / n_channels), inside / inside.sum()))


def _copied(data: xr.DataArray | xr.Dataset) -> tuple[list[str], np.ndarray]:
    if not {"channel", "x", "y", "z"} <= set(data.coords):
        raise ValueError("To copy channels from data they need the coordinates channel, x, y and z.")
    positions = np.column_stack([data[axis].values for axis in "xyz"]).astype(float)
    names = [str(name) for name in data["channel"].values]
    if unplaced := [name for name, place in zip(names, positions) if np.isnan(place).any()]:
        raise ValueError(f"The channels {unplaced} have no position; leave them out with drop_sel.")
    return names, positions


def sample_range(times: Span, sfreq: float) -> np.ndarray:
    """The samples from one time to another, both included, counted from the event."""
    if np.shape(times) != (2,) or not times[0] <= times[1]:
        raise ValueError(f"times is {times!r}; give the first and last time in seconds, such as (-0.2, 0.8).")
    return np.arange(round(times[0] * sfreq), round(times[1] * sfreq) + 1)
