"""Scores per level of the resampled factors. docs/method.md defines the symbols.

`influence` is the matrix W with which trial i's share of the GLS estimate is A_i = W D_i times its residual.
Residuals are NaN where a trial is missing, and have been multiplied by the weights.
"""

import numpy as np

from xlmm._kernels.compile import kernel, routine
from xlmm._kernels.lanes import LANES, accumulate, fused, load, prefetch, store, times, where_known

_AHEAD = 6  # trials; they do not come in the order of memory


@routine
def _block(matrix: np.ndarray, first: int, out: np.ndarray) -> None:
    """Copy the `LANES` columns from `first` on."""
    for i in range(matrix.shape[0]):
        store(out, i * LANES, load(matrix, i * matrix.shape[1] + first))


@routine
def _move_back(block: np.ndarray, first: int, matrix: np.ndarray) -> None:
    """The reverse, for as many of those columns as the matrix has. The block is left zero."""
    for i in range(matrix.shape[0]):
        if matrix.shape[1] < LANES:
            for lane in range(matrix.shape[1]):
                matrix[i, lane] = block[i, lane]
        else:
            store(matrix, i * matrix.shape[1] + first, load(block, i * LANES))
        store(block, i * LANES, 0.0)


@kernel
def level_sums(
    order: np.ndarray, residuals: np.ndarray, weights: np.ndarray, index: np.ndarray, value: np.ndarray,
    influence: np.ndarray, directions: np.ndarray, coefficients: np.ndarray, kept: np.ndarray, starts: np.ndarray,
    slots: np.ndarray, out: np.ndarray, noise: np.ndarray,
) -> None:  # fmt: skip
    """Sum each trial's products into the rows of `out` that belong to its levels, taking the trials in `order`.

    Features come last, and inputs have at least `LANES` of them. `influence` has a row for each column of D and row
    of A. A trial's row of X times `directions`, whose width is a multiple of `LANES`, gives its x. Each of `slots` is
    (unit, place, j, m), best sorted by j. To row `starts[trial, unit]` plus place it adds A_j x_m times the weight,
    or A_j e if m is negative. e is the conditional residual r, with the entries of Z that `kept` (unit, entry) marks
    added back. One row of `weights` serves all trials. `noise` gets the sums of x_m² r² for the first few m, and
    below them those of x_m² times the weight.
    """
    width, n_entries, (n_units, n_random) = residuals.shape[1], index.shape[1], kept.shape
    n_rows, n_noisy = influence.shape[0] // coefficients.shape[0], noise.shape[0] // 2
    w_block, modes = np.empty((influence.shape[0], LANES)), np.empty((coefficients.shape[0], LANES))
    sums, squares = np.zeros((out.shape[0], LANES)), np.zeros((noise.shape[0], LANES))
    x, e = np.empty((1, directions.shape[1])), np.empty((n_units, LANES))
    for start in range(0, width, LANES):
        first = min(start, width - LANES)
        _block(influence, first, w_block)
        _block(coefficients, first, modes)
        for position in range(order.shape[0]):
            i, later = order[position], order[min(position + _AHEAD, order.shape[0] - 1)]
            for offset in (0, LANES // 2, LANES - 1):
                prefetch(residuals, later * width + first + offset)
            prefetch(value, later * n_entries)
            prefetch(value, (later + 1) * n_entries - 1)
            prefetch(index, later * n_entries)
            prefetch(starts, later * n_units)
            trial, r = np.uintp(i), load(residuals, i * width + first)
            w = where_known(r, load(weights, min(i, weights.shape[0] - 1) * width + first))
            r = where_known(r, r)
            for at in range(0, x.shape[1], LANES):
                total = times(load(directions, at), value[trial, np.uintp(n_random)])
                for m in range(1, directions.shape[0]):
                    total = fused(load(directions, m * x.shape[1] + at), value[trial, np.uintp(n_random + m)], total)
                store(x, at, total)
            for m in range(n_noisy):
                accumulate(squares, m * LANES, times(r, r), x[0, m] * x[0, m])
                accumulate(squares, (n_noisy + m) * LANES, w, x[0, m] * x[0, m])
            for unit in range(n_units):
                store(e, unit * LANES, r)
                for entry in range(n_random):
                    if kept[unit, entry]:
                        mode = load(modes, np.intp(index[trial, entry]) * LANES)
                        accumulate(e, unit * LANES, times(w, value[trial, entry]), mode)
            row, a = -1, r
            for slot in range(slots.shape[0]):
                if slots[slot, 2] != row:
                    row = slots[slot, 2]
                    a = times(load(w_block, (np.intp(index[trial, 0]) * n_rows + row) * LANES), value[trial, 0])
                    for entry in range(1, n_entries):
                        column = np.intp(index[trial, np.uintp(entry)])
                        a = fused(load(w_block, (column * n_rows + row) * LANES), value[trial, np.uintp(entry)], a)
                unit, m = slots[slot, 0], slots[slot, 3]
                other = load(e, unit * LANES) if m < 0 else times(w, x[0, np.uintp(m)])
                accumulate(sums, (starts[trial, np.uintp(unit)] + slots[slot, 1]) * LANES, a, other)
        _move_back(sums, first, out)
        _move_back(squares, first, noise)
