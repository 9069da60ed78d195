"""The default test on every design: family-wise error, and the coverage of its bands; or its power.

The runs go through the steps that `test` maps over tiles. tests/resampling/test_units.py shows that both agree.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.validation import awkward, designs
from benchmarks.validation.common import parser, rate, table
from benchmarks.validation.error_rates import N_RESAMPLES, SETS, recordings
from xlmm._correction.corrector import Corrector
from xlmm._correction.methods import Observed
from xlmm._correction.pvalues import Counter
from xlmm._design.design import build_design
from xlmm._model.gaussian import fit_gaussian
from xlmm._parallel.graph import single_threaded_blas
from xlmm._resampling import flip, steps
from xlmm._resampling.plan import make_plan, resolve_terms
from xlmm._resampling.schemes import Flipper
from xlmm.sim._epochs import Simulator
from xlmm.sim._space import Space

CORRECTIONS = ("tfce", "holm")
AWKWARD_EFFECT = {"skewed_trait": 1.5, "small_group": 3.0, "drift": 0.8, "oddball": 1.0}  # else 0.4
RUNS_PER_TABLE = 10


class Batch(NamedTuple):
    """Runs that share their table of trials."""

    trials: pd.DataFrame
    formula: str
    term: str
    y: np.ndarray  # (trial, run * feature)
    template: xr.DataArray
    true: np.ndarray | None = None  # where the effect is, if there is one


def analyse(batch: Batch, correctors: dict[str, Corrector], seed: int) -> Iterator[dict[str, np.ndarray]]:
    """For each run, the p-values of each correction, and both bands."""
    design = build_design(batch.formula, batch.trials)
    plan = make_plan(design, resolve_terms(design.coding, batch.term))
    flipper = Flipper.of(plan, N_RESAMPLES, seed)
    (together,) = flipper.score(batch.y, fit_gaussian(design, batch.y))
    for run, features in enumerate(np.arange(batch.y.shape[1]).reshape(-1, batch.template.size)):
        own = Flipper(plan, flipper.refits, flipper.n_resamples, seed + run, flipper.exact)
        scores = [flip.join([together], features)]
        pooled = own.pool([own.summarise(scores)])
        seen, counter = own.observe(scores, pooled), Counter(own.n_resamples, own.exact)
        observed = Observed(seen["stat"][:, 0], plan.terms[0].k, own.per_term(pooled)["df_stat"][0], 0)
        null = own.draw(0, [seen["state"]], range(own.n_resamples))
        out = {name: it.p_values(observed, null, counter, seen["p_tail"][:, 0]) for name, it in correctors.items()}
        if plan.terms[0].k == 1 and batch.true is None:
            measured = own.measure(scores, pooled, own.band_draws(N_RESAMPLES))
            critical = steps.critical_values([[0]], 0.95, [measured])
            # The pointwise band holds zero exactly where this p is above 0.05.
            out |= steps.band_maps(0.95, measured, critical) | {"p_tail": seen["p_tail"]}
        yield out


def simulated(case: designs.Case, rng: np.random.Generator, power: bool) -> Iterator[Batch]:
    space = Space.build(**designs.SPACE)
    template = xr.DataArray(np.zeros(space.sizes), space.coords, space.dims)
    while True:
        trials = case.table(rng)
        y = Simulator(trials, [case.signal] * power + list(case.real), case.noise, space).draw(rng, RUNS_PER_TABLE)
        true = np.ptp(Simulator(trials, [case.signal], (), space).draw(rng), axis=0).ravel() > 1e-9 if power else None
        yield Batch(trials, case.formula, case.term, y.reshape(len(trials), -1), template, true)


def awkward_runs(name: str, rng: np.random.Generator, power: bool) -> Iterator[Batch]:
    true = np.isin(np.arange(awkward.TIMES), np.arange(awkward.TIMES)[awkward.WINDOW]) if power else None
    template = xr.DataArray(np.zeros(awkward.TIMES), {"time": np.arange(awkward.TIMES) / 100})
    while True:
        y, columns, formula = awkward.DESIGNS[name](rng)
        y[:, awkward.WINDOW] += power * AWKWARD_EFFECT.get(name, 0.4) * np.asarray(columns["x"], float)[:, None]
        yield Batch(pd.DataFrame(columns), formula, "x", y, template, true)


def relabelled(data: xr.DataArray, random: str, draw, rng: np.random.Generator) -> Iterator[Batch]:
    trials = data["trial"].to_dataframe().reset_index(drop=True)
    y, template = np.ascontiguousarray(data.values.reshape(len(data), -1)), data.isel(trial=0, drop=True)
    while True:
        yield Batch(trials.assign(c=draw(trials, rng) - 0.5), f"~ c + {random}", "c", y, template)


def sources(name: str, seed: int, power: bool) -> Iterator[tuple[str, Iterator[Batch]]]:
    def rng(title):
        return np.random.default_rng([seed, power, *f"{name} {title}".encode()])

    if name == "awkward":
        yield from ((f"`{own}`", awkward_runs(own, rng(own), power)) for own in awkward.DESIGNS)
    elif name != "real":
        yield from ((case.name, simulated(case, rng(case.name), power)) for case in SETS[name]())
    elif not power:
        yield from ((title, relabelled(*own, rng(title))) for title, *own in recordings())


def outcomes(batches: Iterator[Batch], runs: int, seed: int) -> pd.DataFrame:
    """A row per run: whether each correction found something, and how much of the truth each band covers."""
    rows, correctors = [], {}
    for batch in batches:
        correctors = correctors or {name: Corrector.of(name, batch.template) for name in CORRECTIONS}
        for found in analyse(batch, correctors, seed * 10**6 + len(rows)):
            where = slice(None) if batch.true is None else batch.true
            rows.append({name: (found[name][where] <= 0.05).any() for name in CORRECTIONS})
            if "lower" in found:
                missed = (found["lower"] > 0) | (found["upper"] < 0)
                rows[-1] |= {"band": not missed.any(), "points": 1 - np.mean(found["p_tail"] < 0.05)}
        if len(rows) >= runs:
            break
    return pd.DataFrame(rows[:runs])


def main():
    names = [*SETS, "awkward", "real"]
    options = parser(__doc__, runs=2000)
    options.add_argument("--sets", nargs="+", choices=names, default=names)
    options.add_argument("--match", default="", help="only the rows whose name has this text")
    options.add_argument("--power", action="store_true", help="add each design's effect")
    args = options.parse_args()

    def rows(name):
        for title, batches in sources(name, args.seed, args.power):
            if args.match in title:
                found = outcomes(batches, args.runs, args.seed)
                bands = (f"{found[own].mean():.3f}" if own in found else "–" for own in ("band", "points"))
                yield title, rate(found["tfce"]), f"{found['holm'].mean():.3f}", *([] if args.power else bands)

    with single_threaded_blas():
        for name in args.sets:
            print(f"{'Power' if args.power else 'Family-wise error and coverage'}, {name}, {args.runs} runs\n")
            table(["Design", "TFCE", "Holm", *["Band", "Pointwise"] * (not args.power)], rows(name))


if __name__ == "__main__":
    main()
