"""A grouping factor and its random effects."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class GroupingFactor:
    """All the random effects that vary over one set of levels."""

    name: str
    codes: np.ndarray  # each trial's level
    levels: list[str]
    z: np.ndarray  # (trial, effect)
    effects: list[str]
    blocks: list[tuple[int, int]]  # first effect and size of each set of correlated effects

    def is_nested_in(self, other: "GroupingFactor") -> bool:
        """Whether each level occurs within a single level of `other`."""
        parent = np.zeros(len(self.levels), dtype=int)
        parent[self.codes] = other.codes
        return bool(np.array_equal(parent[self.codes], other.codes))
