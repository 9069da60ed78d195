"""An axis of samples from a table: out of numbered columns, or out of a clock that jitters."""

import re
from typing import NamedTuple

import numpy as np

from xlmm._io.names import plain
from xlmm._io.structure import ELECTRODE

_NUMBERED = re.compile(r"(?P<before>\D*?)(?P<number>-?\d+(?:[.,]\d+)?)(?P<after>\D*)")
_OF_CHANNELS = re.compile(
    r"[a-hmnp]|.*(eeg|meg|ecog|exg|emg|ch|chan|channel|elec|electrode|sensor|contact|roi|region|ic|pc|comp|component"
    r"|unit|cell|neuron|source|label|voxel)"
)
_OF_TIMES = re.compile(r"t|time|.*(ms|msec)|(t|time)?(s|sec)")
_FURTHEST = 0.35  # of a sample; half a sample could belong to either neighbour


class Numbered(NamedTuple):
    dim: str
    numbers: np.ndarray
    unit: str | None = None


def numbered(names: list[str], *, may_be_channels: bool) -> Numbered | None:
    """The axis of columns such as -100, Y.1 or t200ms, which differ only in a number."""
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(matches) != len(names) or len({(plain(m["before"]), plain(m["after"])) for m in matches}) != 1:
        return None
    before, after = plain(matches[0]["before"]), plain(matches[0]["after"])
    numbers = np.array([float(match["number"].replace(",", ".")) for match in matches])
    if before and all(match["number"].startswith("-") for match in matches) and numbers[0] > numbers[-1]:
        numbers = -numbers  # Y-1, Y-2
    if len(marks := {match["before"] for match in matches}) > 1:  # R writes -100 as X.100, and 100 as X100
        numbers = np.array([-n if m["before"] == min(marks, key=len) + "." else n for n, m in zip(numbers, matches)])
    if len(set(numbers)) < len(numbers):
        return None
    if "hz" in (before[-2:], after):
        return Numbered("freq", numbers)
    electrodes = all(ELECTRODE.fullmatch(name) and name[0].isupper() for name in names)
    if before + after and may_be_channels and (len(names) < 3 or electrodes or _OF_CHANNELS.fullmatch(before)):
        return None
    # t1, t2, t3 count samples.
    counts = bool(before) and not after and bool(np.all(np.diff(np.sort(numbers)) == 1)) and numbers.min() in (0, 1)
    if not before + after or (_OF_TIMES.fullmatch(before + after) and not counts):
        return Numbered("time", numbers, "ms" if (before + after).endswith(("ms", "msec")) else None)
    return Numbered("sample", numbers)


def on_grid(stamps: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Stamps moved onto the regular grid that they scatter about, and its step; None if there is no such grid.

    `series` numbers the trials and channels. No two stamps of one may fall on the same sample.
    """
    order = np.lexsort([stamps, series])
    gaps = np.diff(stamps[order])[np.diff(series[order]) == 0]
    if not gaps.size or not np.isfinite(stamps).all() or gaps.min() <= 0:
        return None
    distinct = np.unique(stamps.round(9))
    if distinct.size == np.bincount(series).max():
        return None
    # Within a run of consecutive samples the jitter cancels, so the mean gap is close to the step.
    step = gaps[gaps < 1.75 * np.median(gaps)].mean()
    phase = np.exp(2j * np.pi * stamps / step).mean()
    origin = np.angle(phase) / (2 * np.pi) * step
    for _ in range(3):
        samples = np.round((stamps - origin) / step)
        if np.ptp(samples) == 0:
            return None
        step, origin = np.polyfit(samples, stamps, 1)
    off = (stamps - origin) / step - samples
    # Two groups half a sample apart are each near the grid between them, but do not scatter about it.
    scatter = np.abs(off).max() <= _FURTHEST and np.cos(2 * np.pi * off).mean() > 0.2
    collide = (np.diff(samples[order])[np.diff(series[order]) == 0] == 0).any()
    if not scatter or collide or np.unique(samples).size == distinct.size:
        return None
    step = _round_step(step, max(0.01 / np.ptp(samples), 4 * off.std() / (samples.std() * np.sqrt(samples.size))))
    shift = np.mean(stamps / step - samples)
    shift = np.round(shift) if abs(shift - np.round(shift)) < 0.15 else np.round(shift, 1)
    return ((samples + shift) * step).round(9), step


def _round_step(step: float, tolerance: float) -> float:
    """The roundest step or rate that the stamps allow, so that files of one study get one axis."""
    for digits in range(1, 7):
        for candidate in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(candidate / step - 1) <= tolerance:
                return candidate
    return step
