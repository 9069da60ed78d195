"""The timing of time courses: where they peak, set in and divide their area. Time is the last axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # the command line imports `MEASURES` for its help
    import xarray as xr


def check_time(data: xr.DataArray, dim: str) -> None:
    """Refuse a dimension along which nothing can be timed."""
    if dim not in data.dims or data[dim].dtype.kind not in "iufmM" or data.sizes[dim] < 3:
        raise ValueError(
            f"A latency needs at least three times along {dim!r}, but the sizes are {dict(data.sizes)}. "
            "Pass time courses, with numbers or durations as their times."
        )


def sample_times(coordinate: xr.DataArray) -> np.ndarray:
    """Times as numbers: durations become seconds, and dates seconds from the first."""
    values = coordinate.values
    values = values - values[0] if values.dtype.kind == "M" else values
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(float)


def sample_step(times: np.ndarray) -> float:
    """The usual interval between samples, or zero if there is one sample."""
    return float(np.median(np.diff(np.sort(times)))) if len(times) > 1 else 0.0


def time_unit(coordinate: xr.DataArray) -> dict[str, str]:
    """The attrs of a latency that is taken from `sample_times`."""
    unit = "s" if coordinate.dtype.kind in "mM" else coordinate.attrs.get("units")
    return {"units": unit} if unit else {}


def polarity(courses: np.ndarray) -> np.ndarray:
    """The sign of each course's largest value."""
    return np.where(_at(courses, np.argmax(np.nan_to_num(np.abs(courses)), axis=-1)) < 0, -1.0, 1.0)


def peak_positions(courses: np.ndarray) -> np.ndarray:
    """Where each course is highest, or -1 if a neighbour of that place is missing."""
    place = np.argmax(np.nan_to_num(courses, nan=-np.inf), axis=-1)
    padded = np.pad(courses, [(0, 0)] * (courses.ndim - 1) + [(1, 1)], constant_values=np.nan)
    return np.where(np.isnan(_at(padded, place) + _at(padded, place + 1) + _at(padded, place + 2)), -1, place)


def vertex(values: np.ndarray, left: np.ndarray | float = 1, right: np.ndarray | float = 1) -> np.ndarray:
    """How far the top of a parabola through three values lies beyond the second; `left` and `right` part them."""
    rise, fall = (values[..., 1] - values[..., 0]) / left, (values[..., 1] - values[..., 2]) / right
    with np.errstate(invalid="ignore"):  # three equal values give 0 / 0, and so no top
        return (rise * right - fall * left) / (2 * (rise + fall))


def _at(courses: np.ndarray, place: np.ndarray) -> np.ndarray:
    return np.take_along_axis(courses, place[..., None], axis=-1)[..., 0]


def _peak(courses: np.ndarray, times: np.ndarray, fraction: float) -> np.ndarray:
    place = np.argmax(courses, axis=-1)
    inner, steps = place.clip(1, len(times) - 2), np.diff(times)
    around = np.take_along_axis(courses, inner[..., None] + np.arange(-1, 2), axis=-1)
    with np.errstate(divide="ignore"):
        return times[place] + np.where(place == inner, vertex(around, steps[inner - 1], steps[inner]), 0)


def _onset(courses: np.ndarray, times: np.ndarray, fraction: float) -> np.ndarray:
    height = fraction * courses.max(axis=-1)
    place = np.argmax(courses >= height[..., None], axis=-1)
    before, after = _at(courses, place - 1), _at(courses, place)
    with np.errstate(invalid="ignore", divide="ignore"):
        back = (times[place] - times[place - 1]) * (after - height) / (after - before)
    return times[place] - np.where(place > 0, back, 0)


def _area(courses: np.ndarray, times: np.ndarray, fraction: float) -> np.ndarray:
    height, steps = np.maximum(courses, 0), np.diff(times)
    parts = (height[..., 1:] + height[..., :-1]) * (steps / 2)
    sums = np.cumsum(parts, axis=-1)
    wanted = fraction * sums[..., -1]
    place = np.argmax(sums >= wanted[..., None], axis=-1)
    left, start = wanted - _at(sums, place) + _at(parts, place), _at(height, place)
    reached = np.sqrt(np.maximum(start**2 + 2 * left * (_at(height, place + 1) - start) / steps[place], 0))
    return times[place] + 2 * left / np.maximum(start + reached, np.finfo(float).tiny)


class Measure(NamedTuple):
    """A kind of latency. `of` times courses whose effect is positive; it gives an end of `times` if it finds none."""

    of: Callable[..., np.ndarray]  # of courses, `times` and `fraction`
    title: str
    meaning: str


MEASURES = {
    "area": Measure(_area, "{percent} area latency", "the time by which {percent} of its {side} area has passed"),
    "peak": Measure(_peak, "peak latency", "the top of a parabola through its most {side} value and the two beside it"),
    "onset": Measure(
        _onset, "{percent} onset latency", "the time at which it first reaches {percent} of its {side} peak"
    ),
}
