"""A correction on plain arrays. `correct` and the simulations both run this."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlmm._adjacency.graphs import product, resolve
from xlmm._correction.catalogue import CORRECTIONS
from xlmm._correction.methods import Observed, Tally
from xlmm._correction.options import Options, check_methods
from xlmm._correction.pointwise import continued_p
from xlmm._correction.pvalues import Counter, minimum_p


class Corrector:
    """One correction with its options, for maps that are flattened from the features of `template`.

    `graphs` holds the neighbours along each of the template's dimensions, in their order.
    """

    def __init__(self, name: str, options: Options, template: xr.DataArray, graphs: Mapping[str, Any]) -> None:
        self.name, self.record, self.options = name, CORRECTIONS[name], options
        graph = product(list(graphs.values())) if self.record.needs_graph else None
        self._procedure = self.record.procedure(options, template, graph)

    @classmethod
    def of(cls, name: str, template: xr.DataArray, adjacency: Any = None, **options: Any) -> "Corrector":
        """From the arguments of `correct`, having checked them."""
        settings, dims = Options(**options), [str(dim) for dim in template.dims]
        return cls(name, settings, template, graphs_for(check_methods(name, settings, dims), template, dims, adjacency))

    def p_values(
        self, observed: Observed, blocks: Iterable[np.ndarray], counter: Counter, p_tail: np.ndarray
    ) -> np.ndarray:
        """One term's corrected p, from (resample, feature) blocks and the two-sided parametric p of `observed`."""
        tally = Tally.merge([self.tally(observed, block) for block in blocks])
        return self.conclude([observed], [tally], counter, p_tail[None])["p"][0]

    def tally(self, observed: Observed, block: np.ndarray) -> Tally:
        """What is kept of a block of one term's resamples."""
        flat, absent = block.reshape(len(block), -1), np.isnan(observed.stat)
        if absent.any():  # a user may have masked the observed map alone
            flat = np.where(absent, np.float32(np.nan), flat)
        return self._procedure.tally(observed, flat)

    def conclude(
        self, observed: Sequence[Observed], tallies: Sequence[Tally], counter: Counter, p_tail: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """`p` and the correction's other variables, terms first. Only pointwise corrections need `p_tail`."""
        by_term = [self._procedure.finish(term, tally, counter) for term, tally in zip(observed, tallies)]
        maps = {name: np.array([term[name] for term in by_term]) for name in by_term[0]}
        stat = np.array([term.stat for term in observed])
        if self.record.pointwise:
            assert p_tail is not None
            return self.adjusted(continued_p(stat, maps["p"], maps["at_floor"], p_tail, observed[0].tail))
        p = np.where(np.isnan(stat), np.nan, maps["p"])
        if self.options.across_terms and self.record.maximum:
            pool = maps["null_max"] if counter.exact else np.column_stack([maps["observed_max"], maps["null_max"]])
            return maps | {"p": minimum_p(p, pool, Counter(pool.shape[1], exact=True))}
        return maps | {"p": self._bonferroni_over_terms(p)}

    def adjusted(self, p: np.ndarray) -> dict[str, np.ndarray]:
        """A pointwise correction's variables, from each (term, feature)'s own p. NaN does not count as a test."""
        if self.record.adjust is None:
            return {"p": self._bonferroni_over_terms(p), "p_uncorrected": p}
        out = np.full(p.shape, np.nan)
        for family, adjusted in [(p, out)] if self.options.across_terms else zip(p, out):
            tested = np.isfinite(family)
            adjusted[tested] = self.record.adjust(family[tested])
        return {"p": out, "p_uncorrected": p}

    def _bonferroni_over_terms(self, p: np.ndarray) -> np.ndarray:
        return np.minimum(p * len(p), 1) if self.options.across_terms else p


def graphs_for(methods: Iterable[str], source: Any, dims: Sequence[str], adjacency: Any) -> dict[str, Any]:
    """The neighbours along each dimension, if the user gave any or a correction needs them."""
    needed = adjacency is not None or any(CORRECTIONS[name].needs_graph for name in methods)
    return resolve(source, dims, adjacency) if needed else {}
