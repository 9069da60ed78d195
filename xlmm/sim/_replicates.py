"""The p-values of many simulated runs of one design, from the product's own steps without their labels."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from xlmm._correction.corrector import Corrector
from xlmm._correction.methods import Observed
from xlmm._correction.pvalues import Counter
from xlmm._design.design import build_design, check_gaussian
from xlmm._methods.two_stage.stages import Stages, default_subjects, fit_two_stage, group_level, split_design
from xlmm._model.gaussian import fit_gaussian
from xlmm._model.maps import Maps, default_terms
from xlmm._model.wald import root_f_test
from xlmm._resampling import draws, shuffle
from xlmm._resampling.plan import Plan, make_plan, resolve_terms
from xlmm._resampling.schemes import Flipper, Scheme, Shuffler, null_of_matrix
from xlmm.sim._refit import Refits

TESTS = ("two_stage", "z", "satterthwaite", "flip", "labels", "permutation")


class Null(NamedTuple):
    """An observed map and its resamples."""

    observed: Observed
    p_tail: np.ndarray
    blocks: Iterable[np.ndarray]
    counter: Counter

    def p(self, corrector: Corrector) -> np.ndarray:
        """The corrected p-values."""
        return corrector.p_values(self.observed, self.blocks, self.counter, self.p_tail)


class Analysis:
    """The tests of one term on one table of trials. Without a `corrector`, every column is a run of its own."""

    def __init__(
        self, table: pd.DataFrame, formula: str, term: str | None, n_resamples: int, corrector: Corrector | None = None
    ) -> None:
        self.table, self.n_resamples, self.alone = table, n_resamples, corrector is None
        self.corrector = corrector or Corrector.of("none", xr.DataArray(0.0))
        self.design = build_design(formula, table)
        check_gaussian(self.design)
        terms = resolve_terms(self.design.coding, term or default_terms(self.design.coding)[0])
        ((self.term, self.rows),) = terms.items()

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.design, {self.term: self.rows})

    @cached_property
    def stages(self) -> Stages:
        formula = self.design.coding.formula
        by, with_subjects = default_subjects(formula, coordinates=self.table.columns)
        return split_design(self.design if with_subjects == formula else build_design(with_subjects, self.table), by)

    @cached_property
    def group_plan(self) -> tuple[Plan, np.ndarray]:
        """Stage two as a regression of its own, and the weights that give its outcome from the trials."""
        to_subjects, x, rows = group_level(self.stages, self.rows)
        names = [f"u{j}" for j in range(x.shape[1])]
        design = build_design(f"~ 0 + {' + '.join(names)}", pd.DataFrame(x, columns=names))
        return make_plan(design, {self.term: rows}), to_subjects

    def least_p(self) -> float:
        """The smallest p that the tests can be counted on to give."""
        return 0.0 if self.corrector.record.pointwise else 1 / (self.n_resamples + 1)

    def p_values(self, y: np.ndarray, tests: Sequence[str], seed: int, alpha: float = 1.0) -> dict[str, np.ndarray]:
        """Each test's p for the columns of y: the features of one map, or else runs of one feature each.

        A p above `alpha` may be only a lower bound.
        """
        maps = fit_gaussian(self.design, y) if set(tests) != {"two_stage"} else {}
        return {test: self._p(test, y, maps, seed, alpha) for test in tests}

    def _p(self, test: str, y: np.ndarray, maps: Maps, seed: int, alpha: float) -> np.ndarray:
        if test == "permutation":
            return self._refitted_p(y, maps, seed, alpha)
        if test == "flip":
            return self.flip_null(self.plan, y, maps, seed).p(self.corrector)
        if test == "labels":
            return self.label_null(y, maps, seed).p(self.corrector)
        if test == "two_stage" and not self.corrector.record.pointwise:
            plan, to_subjects = self.group_plan
            estimates = to_subjects @ (y - self.design.offset[:, None])
            return self.flip_null(plan, estimates, fit_gaussian(plan.design, estimates), seed).p(self.corrector)
        if test == "two_stage":
            maps = fit_two_stage(self.stages, y)
            if self.term in (terms := default_terms(self.design.coding)):
                return self._adjusted(maps["p_term"][:, terms.index(self.term)])
        (stat, p), k = root_f_test(maps, self.rows), len(self.rows)
        return self._adjusted(special.chdtrc(k, k * stat**2) if test == "z" else p)

    def _adjusted(self, p: np.ndarray) -> np.ndarray:
        return self.corrector.adjusted(p[None])["p"][0]

    def _refitted_p(self, y: np.ndarray, maps: Maps, seed: int, alpha: float) -> np.ndarray:
        refits, n_resamples = Refits(self.design, self.rows, y, maps), self.n_resamples
        if self.alone:
            return refits.p(seed, n_resamples, alpha)
        null = (
            refits.resample(seed, block, np.arange(y.shape[1])).astype(np.float32)
            for block in draws.blocks(n_resamples, max(y.shape))
        )
        observed = Observed(refits.observed, len(self.rows), len(y) - self.design.x.shape[1], 0)
        p_tail = root_f_test(maps, self.rows)[1]
        return Null(observed, p_tail, null, Counter(n_resamples, False)).p(self.corrector)

    def flip_null(self, plan: Plan, y: np.ndarray, maps: Maps, seed: int) -> Null:
        return self._null(Flipper.of(plan, self.n_resamples, seed), y, maps)

    @cached_property
    def _strata(self) -> shuffle.Strata:
        return shuffle.choose_strata(self.plan, self.plan.terms[0], self.table, None)

    def label_null(self, y: np.ndarray, maps: Maps, seed: int) -> Null:
        return self._null(Shuffler(self.plan, [self._strata], self.n_resamples, seed), y, maps)

    def _null(self, scheme: Scheme, y: np.ndarray, maps: Maps) -> Null:
        # Runs must not inform each other, so where columns are runs nothing is pooled over them.
        seen, blocks = null_of_matrix(scheme, y, maps, separately=self.alone)
        observed = Observed(seen["stat"], len(self.rows), float(seen["df_stat"]), 0)
        return Null(observed, seen["p_tail"], blocks, Counter(scheme.n_resamples, scheme.exact))
