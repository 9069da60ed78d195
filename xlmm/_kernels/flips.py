"""Sign flips of the levels' scores. docs/method.md defines the symbols.

Four levels have only 16 signed sums. With those in a table, a resample takes one addition for every four levels.
"""

import numpy as np

from xlmm._kernels.compile import kernel, routine
from xlmm._kernels.lanes import LANES, accumulate, fused, load, plus, store, times, widened

_RUNS_AT_ONCE = 4  # of 16 levels each; their tables stay in the first cache
_TABLE = 16 * LANES


@kernel
def quantise(rows: np.ndarray) -> np.ndarray:
    """Round each row to a grid on which every signed sum of its entries is exact in float32.

    Those sums then do not depend on the order of their terms.
    """
    out = np.empty(rows.shape, np.float32)
    for i in range(rows.shape[0]):
        total = 0.0
        for g in range(rows.shape[1]):
            total += abs(rows[i, g])
        usable = 1e-30 < total < 1e30
        unit = 2.0 ** (np.ceil(np.log2(total * (1.0 + rows.shape[1] / 2.0**24))) - 24.0)
        for g in range(rows.shape[1]):
            out[i, g] = np.rint(rows[i, g] * (1.0 / unit)) * unit if usable else 0.0
    return out


@routine
def _tabulate(scores: np.ndarray, n_runs: int, tables: np.ndarray) -> None:
    """For each four of the (level, lane) scores, their 16 signed sums. Bit j of a sum's place is level j's minus."""
    for group in range(4 * n_runs):
        total, at = load(scores, 4 * group * LANES), group * _TABLE
        for j in range(1, 4):
            total = plus(total, load(scores, (4 * group + j) * LANES))
        store(tables, at, total)
        for j in range(4):
            change = times(load(scores, (4 * group + j) * LANES), np.float32(-2))
            for own in range(at, at + (LANES << j), LANES):
                store(tables, own + (LANES << j), plus(load(tables, own), change))


@routine
def _places(minus: np.ndarray) -> np.ndarray:
    """Where in the tables each resample's sums lie, over (resample, run of 16 levels, four of those)."""
    out = np.zeros((minus.shape[0], (minus.shape[1] + 1) >> 1, 4), np.uint16)
    for b in range(minus.shape[0]):
        for j in range(2 * out.shape[1]):
            byte, table = np.intp(minus[b, j]) if j < minus.shape[1] else 0, j % (2 * _RUNS_AT_ONCE) * 2 * _TABLE
            run, half = np.uintp(j >> 1), 2 * (j & 1)
            out[b, run, half], out[b, run, half + 1] = table + (byte & 15) * LANES, table + _TABLE + (byte >> 4) * LANES
    return out


@routine
def _signed_sums(
    rows: np.ndarray, first: int, places: np.ndarray, scores: np.ndarray, tables: np.ndarray, sums: np.ndarray
) -> None:
    """Fill the (row, resample, lane) `sums` for the features from `first` on."""
    count, n, zero = min(LANES, rows.shape[0] - first), places.shape[0], np.float32(0)
    for row in range(rows.shape[1]):
        for start in range(0, places.shape[1], _RUNS_AT_ONCE):
            n_runs = min(_RUNS_AT_ONCE, places.shape[1] - start)
            for g in range(16 * n_runs):
                store(scores, g * LANES, zero)
            for lane in range(np.uintp(count)):
                for g in range(np.uintp(min(16 * n_runs, rows.shape[2] - 16 * start))):
                    scores[g, lane] = rows[np.uintp(first) + lane, row, np.uintp(16 * start) + g]
            _tabulate(scores, n_runs, tables)
            for b in range(n):
                at, own = (row * n + b) * LANES, np.uintp(b)
                if not start:
                    store(sums, at, zero)
                total = load(sums, at)
                for j in range(np.uintp(start), np.uintp(start + n_runs)):
                    run = plus(load(tables, places[own, j, 0]), load(tables, places[own, j, 1]))
                    run = plus(plus(run, load(tables, places[own, j, 2])), load(tables, places[own, j, 3]))
                    total = plus(total, run)
                store(sums, at, total)


@kernel
def add_flipped(
    rows: np.ndarray, minus: np.ndarray, weight: np.ndarray, constant: np.ndarray, quadratic: np.ndarray,
    totals: np.ndarray, flipped: np.ndarray,
) -> None:  # fmt: skip
    """Add one unit's part to `totals` (k + 1, resample, feature): the resampled estimates, and then their variance.

    `minus` (resample, byte) has a bit for each level's sign, lowest first. The signed sums of `rows` (feature, row,
    level) are m, whose first k entries are tested, and then the vector l for which the unit's variance is
    constant - 2 l' m + m' quadratic m. Without those rows l is zero. `flipped` (row, resample, feature) receives as
    many rows of m as it has. It and `totals` have room for a whole number of `LANES`.
    """
    size, k, n, width = quadratic.shape[1], totals.shape[0] - 1, minus.shape[0], totals.shape[2]
    scores = np.empty((16 * _RUNS_AT_ONCE, LANES), np.float32)
    tables, sums = np.empty((64 * _RUNS_AT_ONCE, LANES), np.float32), np.empty((rows.shape[1] * n, LANES), np.float32)
    given = np.empty((2 + size * size, LANES))  # the weight, the constant, and the quadratic form as a lower triangle
    places = _places(minus)
    for first in range(0, rows.shape[0], LANES):
        _signed_sums(rows, first, places, scores, tables, sums)
        for lane in range(LANES):
            f = min(first + lane, rows.shape[0] - 1)
            given[0, lane], given[1, lane] = weight[f], constant[f]
            for j in range(size):
                for m in range(j + 1):
                    given[2 + j * size + m, lane] = quadratic[f, m, j] * (1.0 if m == j else 2.0)
        for b in range(n):
            variance = load(given, LANES)
            for j in range(size):
                own = widened(load(sums, (j * n + b) * LANES))
                factor = times(own, load(given, (2 + j * size + j) * LANES))
                for m in range(j):
                    other = widened(load(sums, (m * n + b) * LANES))
                    factor = fused(other, load(given, (2 + j * size + m) * LANES), factor)
                if rows.shape[1] > size:
                    factor = fused(widened(load(sums, ((size + j) * n + b) * LANES)), -2.0, factor)
                variance = fused(own, factor, variance)
                if j < k:
                    accumulate(totals, (j * n + b) * width + first, own, load(given, 0))
            accumulate(totals, (k * n + b) * width + first, times(variance, load(given, 0)), load(given, 0))
        for at in range(flipped.shape[0] * n):
            store(flipped, at * width + first, load(sums, at * LANES))


@kernel
def studentise(estimate: np.ndarray, variance: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The (resample, feature) estimates over the root of their variance or its floor; NaN where the floor is."""
    out = np.empty((variance.shape[0], floor.shape[0]), np.float32)
    for b in range(variance.shape[0]):
        for f in range(floor.shape[0]):
            bounded = variance[b, f] if variance[b, f] > floor[f] else floor[f]
            out[b, f] = np.float32(estimate[b, f]) / np.sqrt(np.float32(bounded))
    return out
