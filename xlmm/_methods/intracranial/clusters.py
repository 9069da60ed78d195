"""Steps 1 to 5 of König et al.'s test: fits, clusters that are long enough, and refits on their means."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlmm._correction.components import Graph, cluster_labels
from xlmm._design.design import Design
from xlmm._model.families import family_of
from xlmm._model.maps import Maps
from xlmm._model.wald import root_f_test
from xlmm._resampling.plan import Term

_BLOCK_VALUES = 2**22


class Trials(NamedTuple):
    """Outcomes as the solvers take them."""

    y: np.ndarray  # (trial, column)
    totals: np.ndarray | None  # (trial, column), or one column for all
    family: str


class Clusters(NamedTuple):
    """The clusters of a stack of maps, in the order of their maps."""

    members: np.ndarray  # the features of each cluster in turn
    bounds: np.ndarray  # where each cluster starts in `members`, and where the last ends
    rows: np.ndarray  # each cluster's map

    def features(self) -> list[np.ndarray]:
        """Each cluster's features."""
        return [self.members[first:last] for first, last in itertools.pairwise(self.bounds)]


class TermTests(NamedTuple):
    """Tests over (column, term)."""

    stat: np.ndarray  # a signed t, or the root of an F
    p: np.ndarray


@dataclass(frozen=True)
class Selection:
    """How selected features become clusters."""

    graph: Graph
    times: np.ndarray  # of each feature
    min_span: float  # from a cluster's first sample to its last

    def clusters(self, selected: np.ndarray) -> Clusters:
        """The connected parts of each row of a (map, feature) mask that last long enough."""
        numbers = cluster_labels(selected, self.graph)
        rows, members = np.nonzero(selected)
        keys = rows * (selected.shape[1] + 1) + numbers[rows, members]
        order = np.argsort(keys, kind="stable")
        members, starts = members[order], np.flatnonzero(np.diff(keys[order], prepend=-1))
        times, sizes = self.times[members], np.diff(starts, append=len(members))
        long = np.maximum.reduceat(times, starts) - np.minimum.reduceat(times, starts) >= self.min_span
        return Clusters(members[np.repeat(long, sizes)], np.r_[0, np.cumsum(sizes[long])], rows[starts[long]])


def columns_per_block(n_trials: int) -> int:
    """How many columns to give the solver at a time."""
    return int(np.clip(_BLOCK_VALUES // n_trials, 16, 1024))


def fit_columns(design: Design, trials: Trials, reml: bool) -> Maps:
    """The fit of every column."""
    family = family_of(trials.family)
    if not family.linear:
        return family.fit(design, trials.y, trials.totals)
    size = columns_per_block(len(trials.y))
    parts = (np.ascontiguousarray(trials.y[:, first : first + size]) for first in range(0, trials.y.shape[1], size))
    blocks = [family.fit(design, part, reml=reml) for part in parts]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def scaled_by_dispersion(maps: Maps) -> Maps:
    """The maps with quasi-likelihood standard errors, if their family fixes the dispersion."""
    if "family" not in maps or not family_of(maps["family"][0]).fixed_dispersion:
        return maps
    dispersion = maps["dispersion"][:, None]
    return maps | {"se": maps["se"] * np.sqrt(dispersion), "vcov": maps["vcov"] * dispersion[..., None]}


def term_tests(terms: list[Term], maps: Maps) -> TermTests:
    """The model's own test of each term."""
    return TermTests(*map(np.column_stack, zip(*(root_f_test(maps, term.rows) for term in terms))))


def sum_of_squares(terms: list[Term], stat: np.ndarray) -> np.ndarray:
    """Σt² from (column, term) statistics. A term of k columns adds k F; one without a test adds nothing."""
    return np.nan_to_num(stat**2) @ np.array([term.k for term in terms], dtype=float)


def aggregate(trials: Trials, clusters: list[np.ndarray]) -> Trials:
    """One column for each cluster: the mean of a signal, or the sum of counts.

    A trial that lacks some of a cluster's samples has the mean of its other deviations from the samples' means,
    or with a log link their ratio, so that a gap on a steep response does not shift it. Its sum is unknown, unless
    totals say what it is out of.
    """
    family = family_of(trials.family)
    y, totals = np.empty((2, len(trials.y), len(clusters)))
    for column, features in enumerate(clusters):
        values = trials.y[:, features].astype(float)
        present = ~np.isnan(values)
        if family.linear:
            course = np.nanmean(values, axis=0)
            with np.errstate(invalid="ignore"):
                y[:, column] = course.mean() + np.nansum(values - course, axis=1) / present.sum(axis=1)
        elif family.sum_family is None:
            course = np.nanmean(values, axis=0)
            with np.errstate(invalid="ignore"):
                y[:, column] = course.mean() * np.nansum(values, axis=1) / (present @ course)
        elif trials.totals is None:
            y[:, column] = values.sum(axis=1)
        else:
            attempts = np.broadcast_to(trials.totals, trials.y.shape)[:, features]
            y[:, column] = np.where(present.any(axis=1), np.nansum(values, axis=1), np.nan)
            totals[:, column] = np.sum(attempts, axis=1, where=present)
    if trials.totals is not None:
        return Trials(y, totals, trials.family)
    return Trials(y, None, family.sum_family or family.name)
