"""The two nulls on plain arrays, in steps: score each tile, pool over the map, observe each tile, draw resamples.

`permute` maps the steps over tiles, and simulations run them on one matrix through `null_of_matrix`.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xlmm._resampling import band, draws, flip, shuffle, weighting
from xlmm._resampling.flip import Candidates
from xlmm._resampling.plan import Plan
from xlmm._resampling.refits import Refit, plan_refits
from xlmm._resampling.scores import TermScores, score_blocks
from xlmm._resampling.units import TRIALS
from xlmm._resampling.weighting import Pooled, Summary, Tail

RULE = 2  # raised when the same data and seed would give another null; docs/format.md lists the rules
_DRAWS_AT_ONCE = 256


class Measured(NamedTuple):
    """What a band needs of one term at some features."""

    estimate: np.ndarray
    se: np.ndarray
    tail: Tail
    extremes: band.Extremes | None


@dataclass(frozen=True, eq=False)
class Flipper:
    """The score flip."""

    plan: Plan
    refits: list[list[Refit]]
    n_resamples: int
    seed: int
    exact: bool

    @classmethod
    def of(cls, plan: Plan, n_resamples: int, seed: int) -> "Flipper":
        """With all sign patterns in place of `n_resamples`, if they are no more."""
        refits = plan_refits(plan)
        exact = draws.enumerates(plan.levels, n_resamples) and not any(own[0].rotated for own in refits)
        return cls(plan, refits, 2 ** plan.levels[0] if exact else n_resamples, seed, exact)

    @property
    def attrs(self) -> dict[str, Any]:
        """What a null records of who was resampled, and how."""
        plan, by_term = self.plan, {}
        for term, places, refits in zip(plan.terms, plan.resampled, self.refits):
            units = [plan.units[place] for place in places]
            kept = {plan.design.sparse.order[place] for unit in units for place in unit.kept}
            by_term[term.name] = {
                "units": [unit.name for unit in units],
                "rotated": {u.name: list(map(len, own.rotated)) for u, own in zip(units, refits) if own.rotated},
                "held": {f.name: len(f.levels) for i, f in enumerate(plan.design.factors) if i not in kept},
                "outer": [unit.outer.name for unit in units if unit.outer is not None],
            }
        return {
            "resampled_units": ", ".join(unit.name for unit in plan.units),
            "resampling": json.dumps({"levels": {unit.name: unit.n_levels for unit in plan.units}, "terms": by_term}),
            "resampling_rule": RULE,
            "exact": int(self.exact),
        }

    @property
    def maps(self) -> tuple[str, ...]:
        """The names of the (feature, term) maps that `observe` gives."""
        return ("stat", "p_tail", "p_excess", *["p_outer"] * any(unit.outer for unit in self.plan.units))

    def bytes_per_feature(self) -> int:
        """The memory that the scores take."""
        total = 0
        for places, refits in zip(self.plan.resampled, self.refits):
            for place, refit in zip(places, refits):
                rows = 1 + (len(places) == 1) if refit.even else 4 * len(refit.rows)
                total += 4 * rows * self.plan.levels[place]
        return total

    def score_blocks(self, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> Iterator[list[TermScores]]:
        """Every term's scores in full, for successive runs of the features."""
        return score_blocks(self.plan, self.refits, y, maps)

    def pack(self, block: Sequence[TermScores]) -> list[Candidates]:
        """Reduce every term's scores to what resampling needs."""
        lengths = (float(np.linalg.norm(term.rows[0] @ self.plan.design.sparse.x_basis)) for term in self.plan.terms)
        return [flip.pack(*own) for own in zip(block, self.refits, lengths)]

    def score(self, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> list[Candidates]:
        """For each term, the scores of a (trial, feature) matrix, given the maps of its fit."""
        return [flip.join(parts) for parts in zip(*map(self.pack, self.score_blocks(y, maps)))]

    def summarise(self, scores: Sequence[Candidates]) -> list[Summary]:
        """The little of a tile that `pool` needs."""
        return [flip.summarise(own) for own in scores]

    def pool(self, tiles: Sequence[Sequence[Summary]], separately: bool = False) -> list[Pooled]:
        """What the whole map says of each term's units."""
        return [weighting.pool(parts, separately) for parts in zip(*tiles)]

    def per_term(self, pooled: Sequence[Pooled]) -> dict[str, np.ndarray]:
        """`q_mean` over (term, unit), and `df_stat`: the degrees of freedom of each term's weightiest unit."""
        q_mean, df = np.full((len(pooled), len(self.plan.units)), np.nan), []
        for row, places, own in zip(q_mean, self.plan.resampled, pooled):
            row[places] = np.atleast_2d(own.q).mean(axis=0)
            unit = self.plan.units[places[np.argmax(np.atleast_2d(own.part).mean(axis=0))]]
            df.append(max(unit.n_levels - unit.n_between, 1))
        return {"q_mean": q_mean, "df_stat": np.array(df, float)}

    def observe(self, scores: Sequence[Candidates], pooled: Sequence[Pooled]) -> dict[str, Any]:
        """A tile's `maps`, and under "state" what `draw` needs."""
        found, state = [], []
        for own, refits, whole in zip(scores, self.refits, pooled):
            weighed = weighting.weigh(own.variances, whole)
            absent = 0 * weighed.stat
            found.append((weighed.stat, weighed.tail.p(weighed.stat), own.p_excess + absent, own.p_outer + absent))
            state.append(flip.select(own, refits, weighed, whole.restricted))
        return {name: np.column_stack(values) for name, values in zip(self.maps, zip(*found))} | {"state": state}

    def multipliers(self, term: int, resamples: range, signs: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
        """For each of a term's pieces, its signs or normal numbers. All terms share the `signs`."""
        signs = draws.signs(self.seed, resamples, self.plan.levels, self.exact) if signs is None else signs
        out = []
        for place, refit in zip(self.plan.resampled[term], self.refits[term]):
            out += [signs[place]] * refit.flipped
            out += [draws.normals(self.seed, resamples, 1 + len(own), place, int(own[0])) for own in refit.rotated]
        return out

    def draw(self, term: int, states: Sequence[Any], resamples: range) -> list[np.ndarray]:
        """For each tile, a term's (resample, feature) statistics."""
        multipliers = flip.as_bits(self.multipliers(term, resamples))
        return [flip.resample(state[term], multipliers) for state in states]

    def band_draws(self, limit: int) -> list[list[list[np.ndarray]]]:
        """For each term, the multipliers of at most `limit` resamples, block by block."""
        count = min(self.n_resamples, limit)
        blocks = [range(first, min(first + _DRAWS_AT_ONCE, count)) for first in range(0, count, _DRAWS_AT_ONCE)]
        exact = self.exact and count == self.n_resamples
        signs = [draws.signs(self.seed, block, self.plan.levels, exact) for block in blocks]
        terms = range(len(self.plan.terms))
        return [[flip.as_bits(self.multipliers(term, *own)) for own in zip(blocks, signs)] for term in terms]

    def measure(
        self, scores: Sequence[Candidates], pooled: Sequence[Pooled], drawn: Sequence[Any] | None
    ) -> list[Measured]:
        """A tile's estimates and robust standard errors, NaN for a wide term, resampled with `band_draws` if given."""
        out = []
        for position, (term, own, refits, whole) in enumerate(zip(self.plan.terms, scores, self.refits, pooled)):
            weighed, extremes = weighting.weigh(own.variances, whole), None
            if drawn is not None and term.k == 1:
                extremes = band.extremes(flip.select(own, refits, weighed, False), weighed.tail, drawn[position])
            scale = own.scale if term.k == 1 else np.nan
            out.append(
                Measured(scale * own.variances.b[:, 0], scale * np.sqrt(weighed.variance), weighed.tail, extremes)
            )
        return out

    def errors(self, scores: Sequence[Candidates], pooled: Sequence[Pooled]) -> dict[str, np.ndarray]:
        """For terms of one column, each (feature, term, level)'s part of the error, and the (feature, term) `df`."""
        starts, df = np.cumsum([0, *self.plan.levels]), []
        errors = np.zeros((len(scores[0].scale), len(scores), starts[-1]))
        for term, (own, places, refits, whole) in enumerate(zip(scores, self.plan.resampled, self.refits, pooled)):
            weighed = weighting.weigh(own.variances, whole)
            levels = [self.plan.levels[place] for place in places]
            for place, values in zip(places, flip.level_errors(own, refits, weighed, levels)):
                errors[:, term, starts[place] : starts[place + 1]] = values
            df.append(weighed.tail.df)
        return {"errors": errors, "df": np.column_stack(df)}


@dataclass(frozen=True, eq=False)
class Shuffler:
    """lmeEEG's label shuffle."""

    plan: Plan
    strata: list[shuffle.Strata]
    n_resamples: int
    seed: int
    checked: Sequence[bool] = ()  # per term, whether to look in the scores for variation that rules it out
    exact = False
    maps = ("stat", "p_tail", "p_excess")

    @property
    def attrs(self) -> dict[str, Any]:
        """What a null records of where labels were shuffled."""
        within = {term.name: own.names for term, own in zip(self.plan.terms, self.strata)}
        return {"resampled_units": TRIALS, "resampling": json.dumps({"within": within}), "exact": 0}

    def score(self, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """All that `observe` gives, since nothing is pooled."""
        state = shuffle.marginals(self.plan.design, y, maps)
        seen = [shuffle.observed(self.plan.design, term, state) for term in self.plan.terms]
        out = {name: np.column_stack([term[name] for term in seen]) for name in ("stat", "p_tail")}
        p_excess = np.full(out["stat"].shape, np.nan)
        if any(self.checked):
            blocks = Flipper.of(self.plan, 1, self.seed).score_blocks(y, maps)
            found = np.vstack([np.column_stack([term.p_excess for term in block]) for block in blocks])
            p_excess = np.where(self.checked, found, np.nan)
        return out | {"p_excess": p_excess, "state": state}

    def summarise(self, scores: Any) -> None:
        """Nothing is pooled."""

    def pool(self, tiles: Any, separately: bool = False) -> list[Pooled]:
        """Nothing is pooled."""
        return []

    def per_term(self, pooled: Any) -> dict[str, np.ndarray]:
        """No `q_mean`, and the residual degrees of freedom."""
        (n, p), n_terms = self.plan.design.x.shape, len(self.plan.terms)
        return {"q_mean": np.full((n_terms, len(self.plan.units)), np.nan), "df_stat": np.full(n_terms, float(n - p))}

    def observe(self, scores: Any, pooled: Any) -> dict[str, Any]:
        """A tile's `maps`, and under "state" what `draw` needs."""
        return dict(scores)

    def draw(self, term: int, states: Sequence[Any], resamples: range) -> list[np.ndarray]:
        """For each tile, a term's (resample, feature) statistics."""
        design, keys = self.plan.design, draws.uniforms(self.seed, resamples, len(self.plan.design.rows))
        drawn = shuffle.shuffled(design, self.plan.terms[term], self.strata[term].codes, states, keys)
        return [own.astype(np.float32) for own in drawn]


Scheme: TypeAlias = Flipper | Shuffler


def null_of_matrix(
    scheme: Scheme, y: np.ndarray, maps: Mapping[str, np.ndarray], separately: bool = False
) -> tuple[dict[str, np.ndarray], Iterator[np.ndarray]]:
    """The first term's observed values and its blocks of resamples. Features may be maps of their own, `separately`."""
    scores: Any = scheme.score(y, maps)
    summary: Any = scheme.summarise(scores)
    pooled = scheme.pool([summary], separately)
    seen = scheme.observe(scores, pooled)
    observed = {name: seen[name][:, 0] for name in scheme.maps} | {"df_stat": scheme.per_term(pooled)["df_stat"][0]}
    blocks = draws.blocks(scheme.n_resamples, max(y.shape))
    return observed, (scheme.draw(0, [seen["state"]], block)[0] for block in blocks)
