"""The random part of resampling. Resample i depends on the seed and on i alone."""

import secrets
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy import special

from xlmm._parallel.memory import require_memory

_GROUP = 64  # resamples per random stream


def settle_seed(seed: Any) -> int:
    """A seed that can be recorded: the one given, or one drawn."""
    if seed is None:
        return secrets.randbelow(2**31)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**31))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise ValueError(f"seed={seed!r} cannot be used. Pass a whole number from 0 to 2**63 - 1, or None.")
    return int(seed)


def check_n_resamples(n_resamples: Any) -> int:
    """Refuse anything but a positive whole number whose tasks and maxima fit in memory."""
    if isinstance(n_resamples, bool) or not isinstance(n_resamples, Integral) or int(n_resamples) < 1:
        raise ValueError(f"n_resamples={n_resamples!r} cannot be used. Pass a positive whole number, such as 2000.")
    require_memory(100 * int(n_resamples), f"Keeping track of {n_resamples:,} resamples", "Use fewer.")
    return int(n_resamples)


def blocks(n_resamples: int, n_features: int) -> list[range]:
    """Runs of resamples, short enough that their maps take little memory."""
    size = max(1, 2**21 // n_features // _GROUP) * _GROUP
    size = max(1, min(size, 16 * _GROUP, 2**23 // n_features))
    return [range(first, min(first + size, n_resamples)) for first in range(0, n_resamples, size)]


def uniforms(seed: int, resamples: range, count: int, *stream: int) -> np.ndarray:
    """A (resample, count) array of uniform numbers."""
    groups = range(resamples.start // _GROUP, (resamples.stop - 1) // _GROUP + 1)
    drawn = np.concatenate([np.random.default_rng([seed, own, *stream]).random((_GROUP, count)) for own in groups])
    return drawn[resamples.start % _GROUP :][: len(resamples)]


def rotates(n_levels: int) -> bool:
    """Whether a unit has so few levels that no sign flip could give a two-sided p of 0.05."""
    return n_levels <= 5


def enumerates(levels: Sequence[int], n_resamples: int) -> bool:
    """Whether all sign patterns are used, in place of random ones."""
    return len(levels) == 1 and not rotates(levels[0]) and levels[0] < 63 and 2 ** levels[0] <= n_resamples


def signs(seed: int, resamples: range, levels: Sequence[int], exact: bool = False) -> list[np.ndarray]:
    """For each unit, a (resample, level) array of plus and minus one. The first exact pattern is all plus."""
    if exact:
        minus = (np.array(resamples)[:, None] >> np.arange(levels[0])) & 1
    else:
        minus = uniforms(seed, resamples, sum(levels)) < 0.5
    return np.split(1 - 2 * minus.astype(np.int8), np.cumsum(levels)[:-1], axis=1)


def normals(seed: int, resamples: range, count: int, *stream: int) -> np.ndarray:
    """A (resample, count) array of normal numbers, independent of the signs and of any other stream."""
    return special.ndtri(uniforms(seed, resamples, count, *stream, 1).clip(1e-300))


def permutations(keys: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """From (resample, trial) `uniforms`, the trial whose labels each trial takes, always from its own stratum."""
    out = np.empty(keys.shape, dtype=np.intp)
    out[:, np.argsort(strata, kind="stable")] = np.argsort(strata + keys, axis=1)
    return out
