"""Who is resampled: the grouping factors over whose levels a term is tested."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xlmm._design.design import Design
from xlmm._design.grouping import GroupingFactor
from xlmm._resampling.draws import rotates

TRIALS = "trial"


@dataclass(frozen=True, eq=False)
class Unit:
    """A factor whose levels are resampled."""

    name: str
    codes: np.ndarray
    n_levels: int
    kept: list[int]  # places in the layout of the factors whose modes stay in its residuals
    n_between: int  # the dimensions of X that are constant within its levels, at least one
    outer: GroupingFactor | None = None  # the finest factor that it is nested in; the finding holds for its levels

    @cached_property
    def order(self) -> np.ndarray:
        """The trials in the order of their levels."""
        return np.argsort(self.codes, kind="stable")

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Each level's sums of (trial, column) values."""
        return np.column_stack([np.bincount(self.codes, column) for column in values.T])

    @cached_property
    def outer_codes(self) -> np.ndarray:
        """Each level's level of the outer factor."""
        out = np.zeros(self.n_levels, dtype=int)
        if self.outer is not None:
            out[self.codes] = self.outer.codes
        return out


def make_unit(design: Design, factor: GroupingFactor | None) -> Unit:
    """A factor as a unit. Without one, each trial is a level."""
    n, p = design.x.shape
    if factor is None:
        return Unit(TRIALS, np.arange(n), n, [], p)
    kept = [place for place, f in enumerate(design.sparse.order) if design.factors[f].is_nested_in(factor)]
    around = [f for f in design.factors if len(f.levels) < len(factor.levels) and factor.is_nested_in(f)]
    shares = between_shares(design.sparse.x, factor.codes, design.sparse.root)
    n_between = max(1, int(np.sum(shares > 1 - 1e-9)))
    return Unit(factor.name, factor.codes, len(factor.levels), kept, n_between, max(around, key=_size, default=None))


def outermost(factors: Iterable[GroupingFactor]) -> list[GroupingFactor]:
    """The factors that are nested in no other, in an order that does not depend on the formula's."""
    found: list[GroupingFactor] = []
    for factor in sorted(factors, key=_size):
        if not any(factor.is_nested_in(other) for other in found):
            found.append(factor)
    return sorted(found, key=lambda f: f.name)


def default_factors(design: Design, may_give_way: Callable[[GroupingFactor], bool]) -> list[GroupingFactor]:
    """The outermost factors, but that one with too few levels to flip gives way to a factor nested in it."""
    factors = list(design.factors)
    while True:
        chosen = outermost(factors)
        for factor in chosen:
            if rotates(len(factor.levels)):
                rest = [f for f in factors if not (f.is_nested_in(factor) and factor.is_nested_in(f))]
                if any(f.is_nested_in(factor) for f in outermost(rest)) and may_give_way(factor):
                    factors = rest
                    break
        else:
            return chosen


def named_factors(design: Design, generalize_over: Any) -> list[GroupingFactor]:
    """The factors that the user named. `subject` also names the `lab:subject` of a nested term."""
    several = np.iterable(generalize_over) and not isinstance(generalize_over, str)
    names: Sequence[Any] = list(generalize_over) if several else [generalize_over]
    by_parts = {frozenset(factor.name.split(":")): factor for factor in design.factors}
    known, found = [factor.name for factor in design.factors], []
    if not names:
        raise ValueError(f"generalize_over= is empty. Name some of the grouping factors {known}, or leave it out.")
    for name in names:
        parts = frozenset(name.split(":")) if isinstance(name, str) else frozenset()
        nested = [factor for own, factor in by_parts.items() if parts < own and own - parts in by_parts]
        if parts not in by_parts and not (parts and len(nested) == 1):
            raise ValueError(
                f"generalize_over= names {name!r}, which is not one of the formula's grouping factors, {known}. "
                f"Choose from those, or add a term such as (1|{name})."
            )
        found.append(by_parts.get(parts) or nested[0])
    return outermost(found)


def between_shares(columns: np.ndarray, codes: np.ndarray, root: np.ndarray) -> np.ndarray:
    """For each direction of orthogonal columns of mean square one, the share that lies between the levels.

    The columns are scaled by `root`, the root of each trial's weight.
    """
    sums = np.column_stack([np.bincount(codes, column * root) for column in columns.T])
    return np.linalg.eigvalsh(sums.T @ (sums / np.bincount(codes, root**2)[:, None]) / len(columns))


def _size(factor: GroupingFactor) -> tuple[int, int, str]:
    return len(factor.levels), len(factor.name), factor.name
