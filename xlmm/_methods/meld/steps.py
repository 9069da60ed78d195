"""MELD's steps on arrays, from correlations to t maps, for the data as they are or shuffled within subjects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from xlmm._correction.components import Graph, tfce_maps
from xlmm._correction.pvalues import Counter, minimum_p
from xlmm._design.design import Design
from xlmm._design.variables import Factor
from xlmm._model.gaussian import fit_gaussian
from xlmm._resampling.draws import permutations, uniforms
from xlmm._resampling.plan import Plan, Term, own_columns, varies_within

FEWEST_SUBJECTS = 3
FEWEST_TRIALS = 4  # below this, Fisher's z has no finite variance
_LARGEST_R = 1 - 1e-6


class Settings(NamedTuple):
    """The method's parameters, with the paper's values."""

    tfce: bool = True
    e: float = 2 / 3
    h: float = 2
    stability: float = 0.05
    n_bootstraps: int = 1000


class Subject(NamedTuple):
    """One subject's trials. `x` has a centred column of unit length, or of zeros, for each predictor."""

    trials: np.ndarray
    x: np.ndarray
    centred: np.ndarray  # (trial, feature); zero where a value is missing
    mean: np.ndarray
    inverse_norm: np.ndarray


class Bootstrap(NamedTuple):
    """The test of stability for some features, over the subjects who have them."""

    features: np.ndarray | slice
    members: np.ndarray | slice  # among a predictor's subjects
    root: np.ndarray  # the length of root @ values is the SD of the bootstrap means
    critical: float

    def stable(self, values: np.ndarray) -> np.ndarray:
        selected = values[:, self.features][self.members]
        return np.abs(selected.mean(axis=0)) > self.critical * np.linalg.norm(self.root @ selected, axis=0)


class Predictor(NamedTuple):
    """A column that is correlated with the data, and the bootstrap over the subjects in whom it varies."""

    term: int
    subjects: np.ndarray
    has: np.ndarray  # (subject, feature): whether there are enough values for a correlation
    bootstraps: list[Bootstrap]


class Reduction(NamedTuple):
    """One arrangement of the data, reduced to components. `maps` covers the `features` that any term kept."""

    stable: np.ndarray  # (term, feature)
    features: np.ndarray
    maps: np.ndarray
    singular_values: np.ndarray
    scores: np.ndarray  # (trial, component)
    disagreement: np.ndarray  # per term


class Outcome(NamedTuple):
    """A reduction with its fits. `stat` (term, feature) is not yet divided by a sum of singular values."""

    reduction: Reduction
    component_stat: np.ndarray  # (term, component)
    stat: np.ndarray
    n_failed: int


@dataclass(frozen=True, eq=False)
class Problem:
    """All that the true data and every permutation share."""

    design: Design
    hypotheses: list[np.ndarray]
    codes: np.ndarray
    subjects: list[Subject]
    predictors: list[Predictor]
    graph: Graph
    settings: Settings
    reml: bool
    seed: int

    @property
    def testable(self) -> np.ndarray:
        """Over (term, feature): whether enough subjects have a correlation there."""
        out = np.zeros((len(self.hypotheses), len(self.subjects[0].mean)), bool)
        for predictor in self.predictors:
            out[predictor.term] |= predictor.has.sum(axis=0) >= FEWEST_SUBJECTS
        return out


def term_columns(plan: Plan, term: Term) -> np.ndarray:
    """The (trial, column) values that are correlated with the data for a term.

    A factor of several levels gets one column for each, against the rest, so that their order does not matter.
    """
    columns, values = plan.design.columns, own_columns(plan.design, term)
    if not np.array_equal(term.rows, plan.design.coding.hypotheses.get(term.name, ())):
        return term.columns
    if term.k == 1 or not all(isinstance(columns.values[v], Factor) for v in columns.variables[term.name]):
        return values
    return values @ np.linalg.pinv(np.unique(values, axis=0))


def informs(column: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each subject, whether it has a correlation with the column."""
    return np.bincount(codes, varies_within(column[:, None], codes)) >= FEWEST_TRIALS


def make_problem(
    plan: Plan, y: np.ndarray, codes: np.ndarray, graph: Graph, settings: Settings, reml: bool, seed: int
) -> Problem:
    """Prepare `y` (trial, feature). It covers all trials, and `codes` those of the design.

    What stands in for a missing value never depends on the predictors, and moves with its trial in a permutation.
    So the test stays exact wherever whole trials, gaps included, are exchangeable within subjects.
    """
    design = plan.design
    by_term = [term_columns(plan, term) for term in plan.terms]
    x = np.hstack(by_term)
    informed = np.array([informs(column, codes) for column in x.T])
    made = [_subject(design, y, np.flatnonzero(codes == s), x, informs) for s, informs in enumerate(informed.T)]
    subjects, counts = [subject for subject, _ in made], np.array([count for _, count in made])
    # A subject who lacks a feature gets the others' level, which adds little to the intercepts of a component.
    level = np.sum([subject.mean for subject in subjects], axis=0) / np.maximum((counts > 0).sum(axis=0), 1)
    subjects = [one._replace(mean=np.where(count > 0, one.mean, level)) for one, count in zip(subjects, counts)]
    has = counts >= FEWEST_TRIALS
    owners = np.repeat(np.arange(len(by_term)), [columns.shape[1] for columns in by_term])
    predictors = [
        Predictor(int(term), np.flatnonzero(informs), has[informs], _bootstraps(has[informs], settings, seed))
        for term, informs in zip(owners, informed)
        if informs.sum() >= FEWEST_SUBJECTS
    ]
    kept = informed.sum(axis=1) >= FEWEST_SUBJECTS
    subjects = [subject._replace(x=subject.x[:, kept]) for subject in subjects]
    # Rows that are orthonormal in the design make a wide term's statistic independent of its coding.
    hypotheses = [term.columns.T @ design.x for term in plan.terms]
    on_scores = replace(design, rows=np.arange(len(codes)), offset=np.zeros(len(codes)))
    return Problem(on_scores, hypotheses, codes, subjects, predictors, graph, settings, reml, seed)


def bootstrap_weights(n_subjects: int, n_bootstraps: int, seed: int) -> np.ndarray:
    """Each subject's share in each bootstrap sample. Every permutation uses the same samples."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(n_subjects,)))
    return rng.multinomial(n_subjects, np.full(n_subjects, 1 / n_subjects), n_bootstraps) / n_subjects


def orders(problem: Problem, resamples: range) -> np.ndarray:
    """For each permutation, the trial whose data each row of the design gets."""
    return permutations(uniforms(problem.seed, resamples, len(problem.codes)), problem.codes)


def evaluate(problem: Problem, orders: np.ndarray) -> list[Outcome]:
    """Run every step for each (arrangement, trial) order. Their components are fitted in one call."""
    reductions = [_reduce(problem, z, order) for z, order in zip(correlations(problem, orders), orders)]
    t = _component_t(problem, np.hstack([reduction.scores for reduction in reductions]))
    failed = np.isnan(np.hstack(t)).any(axis=1)
    ends = np.cumsum([len(reduction.maps) for reduction in reductions])
    outcomes = []
    for reduction, end in zip(reductions, ends):
        rows = slice(end - len(reduction.maps), end)
        weighted = reduction.singular_values[:, None] * reduction.maps
        stat = np.zeros(reduction.stable.shape)
        stat[:, reduction.features] = [_combine(np.nan_to_num(term[rows]).T @ weighted) for term in t]
        stat[~reduction.stable] = 0  # components are shared, so other terms' features have weights too
        per_component = np.array([_combine(term[rows].T) for term in t])
        outcomes.append(Outcome(reduction, per_component, stat, int(failed[rows].sum())))
    return outcomes


def corrected_p(stat: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """P over (term, feature), from the (term, resample) maxima: within each term, and then across terms."""
    size = np.abs(stat)
    pool = np.column_stack([np.nan_to_num(size).max(axis=1), maxima])  # the true data are one of the arrangements
    counter = Counter(pool.shape[1], exact=True)
    return minimum_p(np.array([counter.against(*pair) for pair in zip(size, pool)]), pool, counter)


def correlations(problem: Problem, orders: np.ndarray) -> np.ndarray:
    """Fisher's z over (arrangement, predictor, subject, feature)."""
    design_row = np.argsort(orders, axis=1)
    shape = (len(orders), len(problem.predictors), len(problem.subjects), len(problem.subjects[0].mean))
    r = np.empty(shape, problem.subjects[0].centred.dtype)
    for s, subject in enumerate(problem.subjects):
        x = subject.x[np.searchsorted(subject.trials, design_row[:, subject.trials])]
        products = x.swapaxes(1, 2).reshape(-1, len(subject.trials)) @ subject.centred
        r[:, :, s] = products.reshape(*shape[:2], -1) * subject.inverse_norm
    return np.arctanh(r.clip(-_LARGEST_R, _LARGEST_R, out=r), out=r)


def disagreement(problem: Problem, z: np.ndarray) -> np.ndarray:
    """Per term, the largest eigenvalue of the spread of subjects' (predictor, subject, feature) z around their mean."""
    out = np.zeros(len(problem.hypotheses))
    precision = np.sqrt(np.maximum(np.bincount(problem.codes) - 3.0, 0))
    for predictor, values in zip(problem.predictors, z):
        maps = values[predictor.subjects]
        mean = maps.sum(axis=0) / np.maximum(predictor.has.sum(axis=0), 1)
        spread = (maps - mean) * predictor.has * precision[predictor.subjects, None]
        out[predictor.term] += np.linalg.eigvalsh(spread @ spread.T)[-1]
    return out


def _subject(
    design: Design, y: np.ndarray, trials: np.ndarray, x: np.ndarray, informed: np.ndarray
) -> tuple[Subject, np.ndarray]:
    """A subject, whose missing values count as the mean of its others, and its number of values at each feature."""
    values = y[design.rows[trials]] - design.offset[trials, None]
    missing = np.isnan(values)
    counts = len(trials) - missing.sum(axis=0)
    first = np.nan_to_num(values[missing.argmin(axis=0), np.arange(values.shape[1])])
    values -= first  # leaves a flat feature exactly zero
    values[missing] = 0
    mean = values.sum(axis=0) / np.maximum(counts, 1)
    values -= mean
    values[missing] = 0
    norm = np.sqrt(np.einsum("ij,ij->j", values, values))
    centred = np.where(informed, x[trials] - x[trials].mean(axis=0), 0)
    centred /= np.where(informed, np.linalg.norm(centred, axis=0), 1)
    inverse = np.divide(1, norm, out=np.zeros_like(norm), where=(norm > 0) & (counts >= FEWEST_TRIALS))
    return Subject(trials, centred.astype(y.dtype), values.astype(y.dtype), first + mean, inverse), counts


def _bootstraps(has: np.ndarray, settings: Settings, seed: int) -> list[Bootstrap]:
    """One for each set of subjects that some features have, if it is large enough."""
    if has.all():
        return [Bootstrap(slice(None), slice(None), *_bootstrap(len(has), settings, seed))]
    sets, which = np.unique(has, axis=1, return_inverse=True)
    by_size = {n: _bootstrap(n, settings, seed) for n in set(sets.sum(axis=0).tolist()) if n >= FEWEST_SUBJECTS}
    return [
        Bootstrap(np.flatnonzero(which.ravel() == i), np.flatnonzero(members), *by_size[members.sum()])
        for i, members in enumerate(sets.T)
        if members.sum() in by_size
    ]


def _bootstrap(n_subjects: int, settings: Settings, seed: int) -> tuple[np.ndarray, float]:
    # A bootstrap mean is linear in the subjects' values, so its SD needs only the covariance of the weights.
    weights = bootstrap_weights(n_subjects, settings.n_bootstraps, seed)
    root = np.linalg.qr((weights - weights.mean(axis=0)) / np.sqrt(len(weights) - 1), mode="r")
    return np.asarray(root), float(special.stdtrit(n_subjects - 1, 1 - settings.stability / 2))


def _reduce(problem: Problem, z: np.ndarray, order: np.ndarray) -> Reduction:
    settings, stable = problem.settings, np.zeros((len(problem.hypotheses), z.shape[2]), bool)
    masked = []
    for predictor, values in zip(problem.predictors, z):
        weights = values[predictor.subjects].astype(float)
        if settings.tfce:
            weights = tfce_maps(weights, problem.graph, settings.e, settings.h)
        keep = np.zeros(weights.shape[1], bool)
        for bootstrap in predictor.bootstraps:
            keep[bootstrap.features] = bootstrap.stable(weights)
        stable[predictor.term] |= keep
        masked.append((weights, keep))
    features = np.flatnonzero(stable.any(axis=0))
    stacked = np.vstack([values[:, features] * keep[features] for values, keep in masked])
    _, singular_values, maps = np.linalg.svd(stacked, full_matrices=False)
    rank = np.count_nonzero(singular_values > 1e-6 * singular_values.max(initial=0))
    maps = maps[:rank]
    if rank:  # the sign is arbitrary and cancels; fix it so that results can be compared
        maps *= np.sign(maps[np.arange(rank), np.abs(maps).argmax(axis=1)])[:, None]
    scores = _scores(problem.subjects, features, maps, len(order))[order]
    return Reduction(stable, features, maps, singular_values[:rank], scores, disagreement(problem, z))


def _scores(subjects: Sequence[Subject], features: np.ndarray, maps: np.ndarray, n_trials: int) -> np.ndarray:
    out = np.empty((n_trials, len(maps)))
    for subject in subjects:
        out[subject.trials] = (subject.centred.take(features, axis=1) + subject.mean[features]) @ maps.T
    return out


def _component_t(problem: Problem, scores: np.ndarray) -> list[np.ndarray]:
    """Per term, the (component, column) t values, made uncorrelated within a wide term; NaN where a fit failed."""
    out = [np.full((scores.shape[1], len(rows)), np.nan) for rows in problem.hypotheses]
    if not scores.size:
        return out
    fitted = fit_gaussian(problem.design, np.ascontiguousarray(scores), problem.reml)
    good = fitted["converged"] & np.isfinite(fitted["vcov"]).all(axis=(1, 2)) & (fitted["sigma"] > 0)
    for t, rows in zip(out, problem.hypotheses):
        values, vectors = np.linalg.eigh(rows @ fitted["vcov"][good] @ rows.T)
        t[good] = np.einsum("cij,cj,ckj,ck->ci", vectors, values**-0.5, vectors, fitted["beta"][good] @ rows.T)
    return out


def _combine(t: np.ndarray) -> np.ndarray:
    """Over the first axis: the signed t of a one-column term, and the root mean square for a wider one."""
    return t[0] if len(t) == 1 else np.sqrt(np.mean(t**2, axis=0))
