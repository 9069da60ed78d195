"""Checks of what the AGAT assumes about the conditions (Brooks, Zoumpoulaki and Bowman 2017, Table 4).

Each returns the text of a warning, or None. A difference must be both large and beyond sampling noise, and a
difference in amplitude alone, which is the effect under test, passes every check.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from xlmm._estimation.timing import sample_step

NOISE_RATIO = 1.5
SHAPE_CORRELATION = 0.9
LEAK_CORRELATION = 0.2
COUNT_RATIO = 1.25
_FEWEST_BLOCKS = 6
_ALPHA = 0.005
_REMEDY = "Fix the region in advance, or use test()."


class Cells(NamedTuple):
    """Each trial's condition and subject as codes from 0; without subjects, every `unit` is 0."""

    name: str
    levels: list[str]
    condition: np.ndarray
    unit: np.ndarray


def cell_sums(values: np.ndarray, block: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Sums and counts of the finite `values` (trial, feature), over (block, condition, feature)."""
    shape = (block.max() + 1, len(cells.levels), values.shape[1])
    cell = block * shape[1] + cells.condition
    member = sparse.csr_array(
        (np.ones(cell.size), (cell, np.arange(cell.size))), shape=(shape[0] * shape[1], cell.size)
    )
    missing = np.isnan(values)
    if not missing.any():
        counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(*shape[:2], 1)
        return (member @ values).reshape(shape), np.broadcast_to(counts, shape)
    return (member @ np.where(missing, 0, values)).reshape(shape), (member @ ~missing).reshape(shape)


def unequal_noise(centred: np.ndarray, cells: Cells) -> str | None:
    """Compare the conditions' single-trial SDs, taken about each subject's mean and pooled over features."""
    for block in (cells.unit, np.zeros_like(cells.unit)):  # the second serves data that are already averages
        sums, counts = cell_sums(centred, block, cells)
        df = np.maximum(counts - 1, 0).sum(axis=(0, 2))
        if (df >= counts.sum(axis=(0, 2)) / 3).all():
            break
    total = np.bincount(cells.condition, np.nansum(np.square(centred, dtype=float), axis=1))
    within = total - (sums**2 / np.maximum(counts, 1)).sum(axis=(0, 2))
    sd = np.sqrt(np.where(within > 1e-10 * total, within, 0) / np.maximum(df, 1))
    low, high = sd.argmin(), sd.argmax()
    if sd[high] <= NOISE_RATIO * sd[low]:
        return None
    return (
        f"Single-trial noise differs by more than {NOISE_RATIO} times between the levels of {cells.name!r}: "
        f"SD {sd[high]:.3g} in {cells.levels[high]!r} against {sd[low]:.3g} in {cells.levels[low]!r}. "
        f"The AGAT then follows the noisier one and inflates false positives. {_REMEDY}"
    )


def leaking_contrast(centred: np.ndarray, cells: Cells) -> str | None:
    """Ask whether the subjects who pull the AGAT one way also pull the difference between conditions.

    The AGAT weighs trials and a group test weighs subjects. The two stay independent under unequal trial
    counts only while trial noise is all that varies.
    """
    sums, counts = cell_sums(centred, cells.unit, cells)
    present = counts > 0
    means = sums / np.maximum(counts, 1)
    n_units = np.maximum(present.sum(axis=0), 1)
    deviation = np.where(present, means - means.sum(axis=0) / n_units, 0)
    on_agat = (deviation * counts).sum(axis=1)
    group = np.unique(present.any(axis=2), axis=0, return_inverse=True)[1].ravel()
    df = group.size - group.max() - 1
    if df < _FEWEST_BLOCKS - 1:
        return None
    trials = counts.sum(axis=(0, 2)) / n_units.sum(axis=1)
    pairs = [
        (a, b)
        for a, b in combinations(range(len(cells.levels)), 2)
        if max(trials[[a, b]]) > COUNT_RATIO * min(trials[[a, b]])
    ]
    for a, b in pairs:
        on_difference = deviation[:, b] / n_units[b] - deviation[:, a] / n_units[a]
        products = (on_agat * on_difference).sum(axis=1)
        scale = np.sqrt((on_agat**2).sum() * (on_difference**2).sum())
        spread = products - (np.bincount(group, products) / np.bincount(group))[group]
        se = np.sqrt((spread**2).sum() * group.size / df)
        critical = special.stdtrit(df, 1 - _ALPHA / len(pairs))
        if abs(products.sum()) > max(LEAK_CORRELATION * scale, critical * se):
            return (
                f"Across subjects the AGAT correlates with the difference between {cells.levels[a]!r} and "
                f"{cells.levels[b]!r} (r = {products.sum() / scale:.2f}), so the choice of region can "
                "inflate false positives. Unequal trial counts do this when the effect varies between "
                f"subjects, or when {cells.name!r} is a group. {_REMEDY}"
            )
    return None


def unequal_peaks(waves: np.ndarray, axis: np.ndarray, dim: str, cells: Cells) -> str | None:
    """Compare the conditions' peaks in `waves` (trial, sample), signed so that the peak is a maximum."""
    seen = ~np.isnan(waves).all(axis=0)
    waves, axis = waves[:, seen].astype(float), axis[seen]
    if axis.size < 3:
        return None
    agat = np.nanmean(waves, axis=0)
    waves = np.where(np.isnan(waves), agat, waves)
    sums, counts = cell_sums(waves - waves.mean(axis=1, keepdims=True), _blocks(cells), cells)
    counts = counts[:, :, 0]
    usable = np.flatnonzero((counts > 0).sum(axis=0) >= _FEWEST_BLOCKS)
    pairs = [list(pair) for pair in combinations(usable, 2)]
    advice = "The AGAT's peak may belong to neither. Look at both waveforms, and consider test()."
    for pair in pairs:
        names = [cells.levels[c] for c in pair]
        places = axis[sums[:, pair].sum(axis=0).argmax(axis=1)]
        large = abs(places[1] - places[0]) > _tolerance(agat, axis)
        if large and _latencies_differ(sums[:, pair], _ALPHA / len(pairs)):
            return (
                f"The peaks differ in latency between the levels of {cells.name!r}: {dim} {places[0]:g} in "
                f"{names[0]!r} against {places[1]:g} in {names[1]!r}. {advice}"
            )
        correlation = _unlike_shapes(sums[:, pair], counts[:, pair], _ALPHA / len(pairs))
        if correlation is not None:
            return (
                f"The peaks differ in shape between the levels of {cells.name!r}: along {dim}, "
                f"{names[0]!r} and {names[1]!r} correlate at {correlation:.2f}, noise aside. {advice}"
            )
    return None


def _blocks(cells: Cells) -> np.ndarray:
    """Independent blocks: the subjects if each condition has enough, else trials dealt out in turn."""
    members = [cells.condition == c for c in range(len(cells.levels))]
    if min(np.unique(cells.unit[member]).size for member in members) >= _FEWEST_BLOCKS:
        return cells.unit
    block = np.empty_like(cells.condition)
    for member in members:
        block[member] = np.arange(member.sum()) % 20
    return block


def _tolerance(agat: np.ndarray, axis: np.ndarray) -> float:
    """A quarter of the peak's width at half its height over the median, and more than one sample."""
    top = agat.argmax()
    low = np.flatnonzero(agat < (agat[top] + np.median(agat)) / 2)
    start, end = low[low < top].max(initial=0), low[low > top].min(initial=axis.size - 1)
    return max((axis[end] - axis[start]) / 4, 1.5 * sample_step(axis))


def _latencies_differ(sums: np.ndarray, alpha: float) -> bool:
    # A Bayesian bootstrap leaves no condition empty. The seed is fixed: same data, same warning.
    weights = np.random.default_rng(0).exponential(size=(1000, len(sums)))
    lag = (weights @ sums[:, 1]).argmax(axis=1) - (weights @ sums[:, 0]).argmax(axis=1)
    return bool(min((lag <= 0).mean(), (lag >= 0).mean()) <= alpha)


def _unlike_shapes(sums: np.ndarray, counts: np.ndarray, alpha: float) -> float | None:
    """The two waveforms' correlation, if a jackknife puts it below the limit.

    Products are taken between different blocks only, so that noise adds nothing to their expectation.
    """
    n = len(sums)
    keep = np.vstack([np.ones(n), 1 - np.eye(n)])

    def product(a: int, b: int) -> np.ndarray:
        cross = ((keep @ sums[:, a]) * (keep @ sums[:, b])).sum(axis=1)
        pairs = (keep @ counts[:, a]) * (keep @ counts[:, b]) - keep @ (counts[:, a] * counts[:, b])
        return (cross - keep @ (sums[:, a] * sums[:, b]).sum(axis=1)) / pairs

    shared, norm = product(0, 1), np.sqrt(product(0, 0).clip(0) * product(1, 1).clip(0))
    excess = shared - SHAPE_CORRELATION * norm
    se = np.sqrt((n - 1) * excess[1:].var())
    if norm[0] == 0 or excess[0] + special.stdtrit(n - 1, 1 - alpha) * se >= 0:
        return None
    return max(float(shared[0] / norm[0]), -1.0)
