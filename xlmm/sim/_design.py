"""Experimental designs: who sees what, as a table with one row per trial."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from xlmm._arguments import check_count

Levels = Sequence[Any] | Mapping[Any, float]
Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Design:
    """An experiment in which every subject meets every item.

    A factor is a name and its levels. Levels are a list, or a mapping from level to its share, such as
    ``{"valid": 4, "invalid": 1}``. Numbers as levels give a numeric predictor, such as ``[-0.5, 0.5]``.

    Parameters
    ----------
    n_subjects, n_items
        How many of each.
    within
        Factors within both: each subject meets each item at every level. Shares must be whole numbers.
    between_subjects, between_items
        Factors with one level per subject, or per item. Several are crossed with each other.
    counterbalanced
        Factors rotated over lists in a Latin square: a subject meets each item at one level only, and an
        item appears at every level across subjects. The table gains a column ``list``.
    repeats
        How often each trial is shown.
    covariates
        Normal predictors, each with what it varies over: "subject", "item" or "trial". The mean is 0 and the
        SD 1 unless they are given, as in ``{"age": ("subject", 30, 8)}``.
    lost
        The share of trials removed at random, as by artefact rejection.

    Examples
    --------
    >>> from xlmm.sim import Design
    >>> design = Design(4, 6, counterbalanced={"prime": ["same", "other"]}, covariates={"freq": "item"})
    >>> table = design.table(seed=0)
    >>> len(table), list(table)
    (24, ['subject', 'item', 'list', 'prime', 'freq'])
    """

    n_subjects: int = 20
    n_items: int = 40
    within: Mapping[str, Levels] = field(default_factory=dict, kw_only=True)
    between_subjects: Mapping[str, Levels] = field(default_factory=dict, kw_only=True)
    between_items: Mapping[str, Levels] = field(default_factory=dict, kw_only=True)
    counterbalanced: Mapping[str, Levels] = field(default_factory=dict, kw_only=True)
    repeats: int = field(default=1, kw_only=True)
    covariates: Mapping[str, str | tuple[str, float, float]] = field(default_factory=dict, kw_only=True)
    lost: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("n_subjects", "n_items", "repeats"):
            check_count(name, getattr(self, name))
        if not 0 <= self.lost < 1:
            raise ValueError(f"lost is {self.lost!r}; give a share from 0 up to, but not including, 1.")
        for name, (unit, _, _) in self._covariates.items():
            if unit not in ("subject", "item", "trial"):
                raise ValueError(f"The covariate {name!r} varies over {unit!r}; use subject, item or trial.")
        factors = [*self.within, *self.between_subjects, *self.between_items, *self.counterbalanced]
        names = ["trial", "subject", "item", *(["list"] * bool(self.counterbalanced)), *factors]
        names += self.covariates
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"The names {twice} are used twice in the design; give each column its own.")

    @property
    def _covariates(self) -> dict[str, tuple[str, float, float]]:
        return {name: (spec, 0, 1) if isinstance(spec, str) else spec for name, spec in self.covariates.items()}

    def table(self, seed: Seed = None) -> pd.DataFrame:
        """One row per trial, subject after subject, each in a random order of presentation.

        Parameters
        ----------
        seed
            Decides the order, the covariates and which trials are lost.

        Examples
        --------
        >>> from xlmm.sim import Design
        >>> Design(10, 8, within={"condition": ["a", "b"]}, lost=0.25).table(seed=0).shape
        (120, 3)
        """
        rng = np.random.default_rng(seed)
        subjects, subject_rank = _assign(self.between_subjects, self.n_subjects, "subjects")
        items, item_rank = _assign(self.between_items, self.n_items, "items")
        cells = _repeated_cells(self.within)
        subject, item, cell, _ = np.indices((self.n_subjects, self.n_items, len(cells), self.repeats)).reshape(4, -1)
        columns = {
            "subject": _labels("s", self.n_subjects)[subject],
            "item": _labels("i", self.n_items)[item],
            **_rows(cells, cell),
            **_rows(subjects, subject),
            **_rows(items, item),
        }
        if self.counterbalanced:
            square = _repeated_cells(self.counterbalanced)
            lists = subject_rank[subject] % len(square)
            columns["list"] = _labels("l", len(square))[lists]
            columns |= _rows(square, (lists + item_rank[item]) % len(square))
        for name, (unit, mean, sd) in self._covariates.items():
            codes = {"subject": subject, "item": item, "trial": np.arange(len(item))}[unit]
            columns[name] = rng.normal(mean, sd, codes.max() + 1)[codes]
        kept = rng.permutation(len(item))[round(self.lost * len(item)) :]
        kept = kept[np.argsort(subject[kept], kind="stable")]
        return pd.DataFrame({name: values[kept] for name, values in columns.items()})


def as_table(design: Design | pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The trials of a design, or a user's own table of them."""
    if isinstance(design, Design):
        return design.table(rng)
    if not isinstance(design, pd.DataFrame) or design.empty:
        raise ValueError(
            f"The design is an empty table or a {type(design).__name__}; "
            "give a Design, or a DataFrame with one row per trial."
        )
    if incomplete := [name for name in design if design[name].isna().any()]:
        raise ValueError(f"The design's columns {incomplete} have missing values; fill them or drop those rows.")
    return design.reset_index(drop=True)


def column(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table:
        raise ValueError(f"The design has no column {name!r}; it has {list(table)}.")
    return table[name]


def _labels(prefix: str, n: int) -> np.ndarray:
    return np.array([f"{prefix}{i + 1:0{len(str(n))}d}" for i in range(n)], dtype=object)


def _rows(frame: pd.DataFrame, rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: frame[name].to_numpy()[rows] for name in frame.columns}


def _cells(factors: Mapping[str, Levels]) -> tuple[pd.DataFrame, np.ndarray]:
    """Every combination of levels, and its share."""
    shares = []
    for name, levels in factors.items():
        share = dict(levels) if isinstance(levels, Mapping) else dict.fromkeys(levels, 1.0)
        if isinstance(levels, str) or len(share) < max(len(levels), 2) or min(share.values()) <= 0:
            raise ValueError(
                f"The factor {name!r} has the levels {levels!r}; give two or more different levels, "
                "with positive shares if any."
            )
        shares.append(share)
    cells = pd.DataFrame(list(itertools.product(*shares)), columns=list(factors))
    weights = [math.prod(cell) for cell in itertools.product(*(share.values() for share in shares))]
    return cells, np.array(weights, dtype=float)


def _repeated_cells(factors: Mapping[str, Levels]) -> pd.DataFrame:
    cells, weights = _cells(factors)
    if np.any(weights % 1):
        raise ValueError(f"The shares in {dict(factors)} count trials; give whole numbers, such as 4 and 1.")
    return cells.iloc[np.repeat(np.arange(len(cells)), weights.astype(int))]


def _assign(factors: Mapping[str, Levels], n: int, what: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Share n units among the cells by largest remainder: each unit's levels, and its rank in its cell."""
    cells, weights = _cells(factors)
    quota = n * weights / weights.sum()
    counts = np.floor(quota + 1e-9).astype(int)
    counts[np.argsort(counts - quota, kind="stable")[: n - counts.sum()]] += 1
    if counts.min() == 0:
        raise ValueError(f"{n} {what} leave a cell of {list(factors)} empty; use more {what}.")
    ranks = np.concatenate([np.arange(count) for count in counts])
    return cells.iloc[np.repeat(np.arange(len(cells)), counts)], ranks
