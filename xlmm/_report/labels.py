"""Coordinates of any type in words, and the way from a user's words back to positions."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._adjacency import scalp
from xlmm._adjacency.forms import listing
from xlmm._schema.storable import categories, index_of

_SECONDS = {"days": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0}


def label(value: Any) -> str:
    """One coordinate value as a reader expects it."""
    if isinstance(value, str) and re.fullmatch(r"-?\d{1,5} days \+?\d\d:[0-5]\d:[0-5]\d(\.\d+)?", value):
        value = pd.Timedelta(value)  # a level that was a duration
    if isinstance(value, str):
        return label(interval) if " days " in value and (interval := _interval(value)) else str(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, tuple):
        return " / ".join(map(label, value))
    if isinstance(value, pd.Interval):
        return f"{'(['[value.closed_left]}{label(value.left)}, {label(value.right)}{')]'[value.closed_right]}"
    if isinstance(value, datetime.timedelta | np.timedelta64) and not pd.isna(value):
        return f"{pd.Timedelta(value) / pd.Timedelta(1, 's'):.9g} s"
    if isinstance(value, datetime.datetime | np.datetime64) and not pd.isna(value):
        moment = pd.Timestamp(value)
        text = str(moment.tz_localize(None))
        text = text.rstrip("0") if "." in text else text.removesuffix(" 00:00:00")
        return f"{text} {moment.tzname() or ''}".rstrip()
    if isinstance(value, float | np.floating):
        return f"{round(float(value), 15) + 0.0:.6g}"  # without the dust that arithmetic leaves on a zero
    return str(value)


def _interval(text: Any) -> pd.Interval | None:
    """The interval of numbers or durations that a result has stored as text, if this is one."""
    if not isinstance(text, str) or not (parts := re.fullmatch(r"([(\[])([^,]+), ([^,]+)([)\]])", text)):
        return None
    closed: Any = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}[parts[1] + parts[4]]
    end: Any = pd.Timedelta if " days " in text else float
    try:
        return pd.Interval(end(parts[2]), end(parts[3]), closed)
    except ValueError:
        return None


def printed_units(units: Any) -> str:
    """A unit as it is printed."""
    return str(units).replace("uV", "µV")


def along(obj: xr.DataArray | xr.Dataset, coordinate: str, dim: str) -> np.ndarray | None:
    """A coordinate's values as text, if it runs along `dim`."""
    if coordinate in obj.coords and obj.coords[coordinate].dims == (dim,):
        return np.array([label(value) for value in obj.coords[coordinate].values], dtype=str)
    return None


@dataclass(frozen=True)
class Axis:
    """A feature dimension as it is described."""

    name: str
    labels: pd.Index
    units: str
    numbers: np.ndarray | None  # None for names; seconds for durations; for dates, `units` since `origin`
    order: np.ndarray  # positions from first to last
    origin: pd.Timestamp | None = None

    @property
    def title(self) -> str:
        name = self.name[:1].upper() + self.name[1:]
        if self.origin is not None:
            return f"{name} ({self.units} since {label(self.origin)})"
        return f"{name} ({self.units})" if self.units else name

    @property
    def suffix(self) -> str:
        """The unit that follows a `text`; a date needs none."""
        return self.units if self.origin is None else ""

    def text(self, position: int) -> str:
        """One label, without its unit."""
        value = self.labels[position]
        if self.numbers is None or self.origin is not None:
            return label(value)
        if isinstance(value, pd.Interval):
            return label(value).replace(" s", "")
        return self._rounded(self.numbers[position])

    def ends(self, positions: np.ndarray) -> str:
        """From the first of these positions to the last, without the unit."""
        first, last = self.order[np.isin(self.order, positions)][[0, -1]]
        if isinstance(self.labels, pd.IntervalIndex) and self.numbers is not None:
            return f"{label(self.labels[first].left)} to {label(self.labels[last].right)}".replace(" s", "")
        return " to ".join(dict.fromkeys([self.text(first), self.text(last)]))

    def worded(self, text: str) -> str:
        """Labels from `text` or `ends`, with the unit or else the dimension's name."""
        if self.numbers is None or self.origin is not None:
            return text
        text = text.replace("-", "−")
        return f"{text} {self.units}" if self.units else f"{self.name} {text}"

    def describe(self, positions: np.ndarray) -> str:
        """A selection in words, such as "Cz" or "0.3 to 0.5 s"."""
        ranks = np.flatnonzero(np.isin(self.order, positions))
        if self.numbers is not None and len(ranks) > 1 and np.ptp(ranks) == len(ranks) - 1:
            return self.worded(self.ends(positions))
        if len(positions) > 3:
            return f"mean of {len(positions)} {self.name} values".replace("channel values", "channels")
        return self.worded(("mean of " if len(positions) > 1 else "") + ", ".join(map(self.text, positions)))

    def extent(self, positions: np.ndarray, most: int = 4) -> str:
        """What a region covers: a range, or some names and how many more there are."""
        if self.numbers is not None:
            return self.worded(self.ends(positions))
        return listing(map(self.text, self.order[np.isin(self.order, positions)]), most)

    def locate(self, wanted: Any) -> np.ndarray:
        """The positions of a label, a list of labels, or a (start, end) window of numbers."""
        if isinstance(wanted, xr.DataArray):
            wanted = wanted.values
        if isinstance(wanted, slice) or (isinstance(wanted, tuple) and self.numbers is not None):
            positions = self._window(wanted)
        else:
            if isinstance(wanted, np.ndarray) and not wanted.ndim:
                wanted = wanted[()]
            compound = isinstance(wanted, tuple) and isinstance(self.labels[0], tuple)
            values = list(wanted) if pd.api.types.is_list_like(wanted) and not compound else [wanted]
            positions = np.array(list(dict.fromkeys(self._nearest(value) for value in values)), int)
        if not len(positions):
            raise ValueError(f"{self.name}={wanted!r} selects nothing; {self._range()}.")
        return positions

    @cached_property
    def _texts(self) -> np.ndarray:
        return np.array([label(value) for value in self.labels], dtype=object)

    @cached_property
    def _step(self) -> float:
        assert self.numbers is not None
        steps = np.diff(self.numbers[self.order])
        return float(steps[steps > 0].min(initial=np.inf))

    def _rounded(self, value: float) -> str:
        if value == np.round(value):
            return f"{value + 0.0:.0f}"
        step = min(self._step, abs(value))
        decimals = max(0, int(np.ceil(-np.log10(step))) + (step > 0.01))
        if abs(value) < 1e-6 * self._step < np.inf:  # a zero that arithmetic has missed
            return "0"
        return np.format_float_positional(round(value, decimals) + 0.0, trim="-")

    def _window(self, window: slice | tuple) -> np.ndarray:
        ends = (window.start, window.stop) if isinstance(window, slice) else window
        if self.numbers is None:
            ordered = isinstance(self.labels, pd.CategoricalIndex) and self.labels.ordered
            run = self.order if ordered else np.arange(len(self.labels))
            first, last = (
                far if end is None else run.tolist().index(self._nearest(end)) for end, far in zip(ends, (0, len(run)))
            )
            return run[first : last + 1]
        if len(ends) != 2:
            raise ValueError(f"{self.name}={window!r} is not a (start, end) pair; give single values as a list.")
        low, high = sorted(far if end is None else self._number(end) for end, far in zip(ends, (-np.inf, np.inf)))
        slack = 1e-6 * np.ptp(self.numbers)
        return np.flatnonzero((self.numbers >= low - slack) & (self.numbers <= high + slack))

    def _nearest(self, value: Any) -> int:
        if self.numbers is None:
            if len(matches := np.flatnonzero(self._texts == label(value))):
                return int(matches[0])
        else:
            distance = np.abs(self.numbers - self._number(value))
            if distance.min() <= np.diff(self.numbers[self.order]).max(initial=1e-9):
                return int(distance.argmin())
        raise ValueError(f"There is no {self.name} {value!r}; {self._range()}.")

    def _number(self, value: Any) -> float:
        if isinstance(self.labels, pd.IntervalIndex) and isinstance(value, str):  # as a result holds its intervals
            value = next((own for own in self.labels if str(own) == value), value)
        value = _interval(value) or value
        value = value.mid if isinstance(value, pd.Interval) else value
        try:
            if self.origin is not None and (isinstance(value, np.datetime64) or not pd.api.types.is_number(value)):
                moment = value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)
                if moment.tz is None and self.origin.tz is not None:  # numpy's dates are in UTC, and text is local
                    moment = moment.tz_localize("UTC" if isinstance(value, np.datetime64) else self.origin.tz)
                elif moment.tz is not None and self.origin.tz is None:  # a result keeps zoned dates in UTC
                    moment = moment.tz_convert(None)
                return (moment - self.origin) / pd.Timedelta(_SECONDS[self.units], "s")
            if isinstance(value, datetime.timedelta | np.timedelta64) or (
                self.labels.dtype.kind == "m" and isinstance(value, str)
            ):
                return pd.Timedelta(value) / pd.Timedelta(1, "s")
            return float(value)
        except (TypeError, ValueError):
            kind = "number" if self.origin is None else "date"
            raise ValueError(f"{self.name}={value!r} is not a {kind}; {self._range()}.") from None

    def _range(self) -> str:
        if self.numbers is None:
            return f"it has {listing(self._texts)}"
        return f"it runs from {self.text(self.order[0])} to {self.text(self.order[-1])} {self.suffix}".rstrip()


def axis(obj: xr.DataArray | xr.Dataset, name: str) -> Axis:
    """Labels that measure something, and are all known, get `numbers`; any others are names."""
    labels = index_of(obj, name)
    if "levels" in obj[name].attrs and (levels := categories(obj[name].variable)) is not None:
        labels = pd.CategoricalIndex(levels)
        if all(intervals := list(map(_interval, labels))) and len({own.closed for own in intervals if own}) == 1:
            labels = pd.Index(intervals)
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered and not labels.categories.is_monotonic_increasing:
        return Axis(name, labels, "", None, np.argsort(labels.codes, kind="stable"))
    units, origin, points = printed_units(obj[name].attrs.get("units", "")), None, _points(labels)
    numbers = None
    if points.dtype.kind == "M" and len(points):
        origin = points.min()
        seconds = ((points - origin) / pd.Timedelta(1, "s")).to_numpy(float)
        units = next((unit for unit, size in _SECONDS.items() if seconds.max() >= 3 * size), "s")
        numbers = seconds / _SECONDS[units]
    elif points.dtype.kind == "m":
        numbers, units = (points / pd.Timedelta(1, "s")).to_numpy(float), "s"
    elif points.dtype.kind in "iuf":
        numbers = points.to_numpy(float, na_value=np.nan)
    if numbers is None or not np.isfinite(numbers).all() or scalp.has_positions(obj, name):
        ordered = isinstance(labels, pd.CategoricalIndex) and labels.ordered
        return Axis(name, labels, "", None, labels.argsort(kind="stable") if ordered else np.arange(len(labels)))
    return Axis(name, labels, units, numbers, np.argsort(numbers, kind="stable"), origin)


def _points(labels: pd.Index) -> pd.Index:
    """The plain numbers, durations or dates that labels stand for, if they do."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if isinstance(labels, pd.IntervalIndex):
        return labels.mid
    if isinstance(labels, pd.PeriodIndex):
        return labels.start_time
    if labels.inferred_type == "date":
        return pd.DatetimeIndex(labels)
    return labels if isinstance(labels, pd.MultiIndex | xr.CFTimeIndex) else labels.infer_objects()
