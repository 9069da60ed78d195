"""Westfall and Young's successive maxima."""

import numpy as np

from xlmm._kernels.compile import kernel


@kernel
def step_down(
    maps: np.ndarray, order: np.ndarray, tail: int, observed: np.ndarray, maxima: np.ndarray, counts: np.ndarray
) -> None:
    """Count the maps in which a feature, or one before it in `order`, reaches its `observed` value.

    Values are absolute if `tail` is 0, and else times `tail`. NaN is absent; an empty map has it as maximum.
    """
    for row in range(maps.shape[0]):
        running = -np.inf
        for place in range(len(order)):
            value = maps[row, np.uintp(order[place])]
            running = max(running, tail * value if tail else abs(value)) if value == value else running
            counts[place] += running >= observed[place]
        maxima[row] = running if running > -np.inf else np.nan
