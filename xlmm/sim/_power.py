"""Power and type I error by simulation, over numbers of subjects and items."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from tqdm.auto import tqdm

from xlmm._arguments import as_list, check_alpha, check_count
from xlmm._correction.catalogue import CORRECTIONS
from xlmm._correction.corrector import Corrector
from xlmm._parallel.graph import single_threaded_blas
from xlmm._resampling.draws import check_n_resamples, settle_seed
from xlmm._schema.layout import labels
from xlmm._schema.version import __version__
from xlmm._warnings import ConvergenceWarning, warn
from xlmm.sim._component import Component, ComponentSource
from xlmm.sim._design import Design, as_table
from xlmm.sim._epochs import Components, Noises, Simulator, listed
from xlmm.sim._pilot import check_scales, from_fit
from xlmm.sim._replicates import TESTS, Analysis
from xlmm.sim._space import Channels, Space, Span
from xlmm.sim._truth import term_sizes

Tables = Callable[[int, int, np.random.Generator], pd.DataFrame]
_VALUES_PER_BATCH = 2**21


@dataclass(frozen=True)
class _Study:
    """All that the cells of a grid share."""

    design: Design | Tables
    components: list[Component]
    noise: Noises
    space: Space
    formula: str
    term: str | None
    effect: float
    tests: list[str]
    n_resamples: int
    corrector: Corrector | None

    def set_up(self, n_subjects: int, n_items: int, rng: np.random.Generator) -> tuple[Simulator, Analysis]:
        if isinstance(self.design, Design):
            table = replace(self.design, n_subjects=n_subjects, n_items=n_items).table(rng)
        else:
            table = as_table(self.design(n_subjects, n_items, rng), rng)
        analysis = Analysis(table, self.formula, self.term, self.n_resamples, self.corrector)
        simulator = Simulator(table, self.components, self.noise, self.space)
        for source in simulator.components:
            _scale_term(source, analysis.term, self.effect)
        return simulator, analysis

    def batches(
        self, size: tuple[int, int], n_runs: int, alpha: float, rng: np.random.Generator
    ) -> Iterator[tuple[Analysis, np.ndarray, np.ndarray]]:
        """An analysis, where its effect is true, and (test, run, feature) p-values, until there are enough."""
        # Lost trials and covariates are part of what varies from one experiment to the next.
        fixed = isinstance(self.design, Design) and not self.design.lost and not self.design.covariates
        per_table = n_runs if fixed else max(1, n_runs // 40)
        for first in range(0, n_runs, per_table):
            simulator, analysis = self.set_up(*size, rng)
            true, left = _true_features(simulator, analysis.term), min(per_table, n_runs - first)
            step = int(np.clip(_VALUES_PER_BATCH // len(simulator.table), 1, 250)) if analysis.alone else 1
            for count in np.diff([*range(0, left, step), left]):
                y = simulator.draw(rng, count).reshape(len(simulator.table), -1)
                p = analysis.p_values(y, self.tests, settle_seed(rng), alpha)
                yield analysis, true, np.reshape(list(p.values()), (len(p), count, -1))


def power(
    design: Design | Tables,
    components: Components | xr.Dataset = (),
    noise: Noises = (),
    *,
    subjects: int | Sequence[int] | None = None,
    items: int | Sequence[int] | None = None,
    formula: str | None = None,
    term: str | None = None,
    effect: float = 1.0,
    tests: str | Sequence[str] = "flip",
    correction: str | None = None,
    channels: Channels = None,
    times: Span | None = None,
    window: Span | None = None,
    sfreq: float = 100.0,
    n_runs: int = 1000,
    n_resamples: int = 199,
    alpha: float = 0.05,
    seed: int | None = None,
) -> xr.Dataset:
    """How often a test finds a term, for each number of subjects and items.

    Parameters
    ----------
    design
        A `Design`, whose size the grid replaces, or a function ``(n_subjects, n_items, rng)`` that returns a
        table of trials.
    components, noise, channels, times, sfreq
        As for `epochs`, but by default each trial is one amplitude. `components` may also be a pilot's fit of
        one feature, whose coefficients and variances are then taken as the truth.
    subjects, items
        The grid. By default the design's own size.
    formula, term
        The model to fit, by default the first component's, and the term to test, by default its first.
    effect
        Multiplies the term's true effect. Zero gives the type I error, and a half guards against a lucky
        pilot.
    tests
        One or several of "flip" (the default test), "labels" (lmeEEG's shuffle), "satterthwaite", "z" (the
        mixed model's t taken as normal), "two_stage" and "permutation" (that of Lips's thesis, which flips the
        signs of random effects and residuals and refits the model each time, and so is slow). All see the same data.
    correction
        None tests one value per trial: the mean over `channels` and `window`. A correction of `xlmm.test`,
        such as "tfce", tests the whole map instead; the two-stage test then flips the subjects' own
        estimates.
    window
        The first and last time of that mean. By default the whole epoch.
    n_runs, n_resamples, alpha, seed
        Experiments per cell, resamples per test, the level, and a seed. A cell's runs do not depend on the
        grid.

    Returns
    -------
    Dataset
        Over (test, n_subjects, n_items): ``power`` with the ``lower`` and ``upper`` ends of its 95% Wilson
        interval, ``reachable`` (false where there are too few resamples for `alpha`) and ``failed`` (the share of
        p-values that are NaN, which count as not significant). On a map, a run counts if it finds a feature
        that has the effect, and ``familywise_error`` is how often it finds one that has none. If there is no
        effect anywhere, ``power`` is the type I error.

    Examples
    --------
    >>> from xlmm import sim
    >>> design = sim.Design(n_items=20, within={"c": ["a", "b"]})
    >>> model = sim.Component(formula="~ c + (c|subject)", beta=[2, 0.5], sd={"subject": [1, 0.5]}, sigma=1)
    >>> grid = sim.power(design, model, subjects=[6, 24], n_runs=200, seed=0)
    >>> (grid["power"] > 0.8).values.ravel()
    array([False,  True])
    """
    _check_numbers(n_runs, alpha, effect)
    pilot = components if isinstance(components, xr.Dataset) else None
    sources = listed(components, Component) if pilot is None else [from_fit(pilot)]
    if formula is None and not sources:
        raise ValueError("There is no component to take the model from; give formula.")
    space, corrector = _measure(Space.build(channels, times, sfreq), correction, window)
    names, n_resamples, seed = _tests(tests, corrector), check_n_resamples(n_resamples), settle_seed(seed)
    formula = formula or sources[0].formula
    study = _Study(design, sources, noise, space, formula, term, effect, names, n_resamples, corrector)
    grid = {"n_subjects": _sizes(subjects, design, "subjects"), "n_items": _sizes(items, design, "items")}
    cells = list(itertools.product(grid["n_subjects"], grid["n_items"]))
    simulator, analysis = study.set_up(*max(cells), np.random.default_rng(seed))
    if pilot is not None:
        check_scales(pilot, simulator.table)
    with (
        tqdm(total=len(cells) * n_runs, desc="Simulating", unit="run", delay=0.5, leave=False) as bar,
        single_threaded_blas(),
    ):
        found = [_cell(study, cell, n_runs, alpha, seed, bar.update) for cell in cells]
    attrs = {"formula": study.formula, "term": analysis.term, "correction": correction or "", "alpha": alpha}
    attrs |= {"has_effect": int(_true_features(simulator, analysis.term).any()), "effect": effect}
    attrs |= {"n_runs": n_runs, "n_resamples": n_resamples, "seed": seed, "xlmm_version": __version__}
    return _as_dataset(found, {"test": labels(names)} | grid, attrs)


def _check_numbers(n_runs: int, alpha: float, effect: float) -> None:
    check_count("n_runs", n_runs)
    check_alpha(alpha)
    if not np.isfinite(effect):
        raise ValueError(f"effect is {effect!r}; give a finite effect.")


def _measure(space: Space, correction: str | None, window: Span | None) -> tuple[Space, Corrector | None]:
    if correction is None:
        return space.averaged(window), None
    if window is not None or not space.dims or not isinstance(correction, str):
        raise ValueError(
            f"correction={correction!r} must name one way to correct a map: give times or channels, and no window."
        )
    return space, Corrector.of(correction, xr.DataArray(np.zeros(space.sizes), space.coords, space.dims))


def _tests(tests: str | Sequence[str], corrector: Corrector | None) -> list[str]:
    names = list(dict.fromkeys(as_list(tests)))
    if not names or not set(names) <= set(TESTS):
        raise ValueError(f"tests is {tests!r}; use one or several of {TESTS}.")
    if corrector and not corrector.record.pointwise and {"z", "satterthwaite"} & set(names):
        raise ValueError(
            f"{corrector.name!r} needs resamples, which z and satterthwaite have none of. Use another test, or one "
            f"of the corrections {[name for name, record in CORRECTIONS.items() if record.pointwise]}."
        )
    return names


def _sizes(given: int | Sequence[int] | None, design: Any, what: str) -> list[int]:
    if not isinstance(design, Design) and not callable(design):
        raise ValueError(f"The design is a {type(design).__name__}; give a Design, or a function that makes a table.")
    sizes = np.atleast_1d(getattr(design, f"n_{what}", []) if given is None else given)
    if sizes.ndim != 1 or not len(sizes) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise ValueError(f"{what} is {given!r}; give one or several whole numbers of at least 1.")
    return sorted(set(sizes.tolist()))


def _own_name(source: ComponentSource, term: str) -> str | None:
    return next((name for name in source.model.coding.hypotheses if set(name.split(":")) == set(term.split(":"))), None)


def _scale_term(source: ComponentSource, term: str, factor: float) -> None:
    """Multiply one term's Type III contrasts, and leave those of every other term as they are."""
    local_name, hypotheses = _own_name(source, term), source.model.coding.hypotheses
    if local_name is not None and factor != 1:
        rows = np.vstack(list(hypotheses.values()))
        scale = np.concatenate(
            [[factor if name == local_name else 1] * len(block) for name, block in hypotheses.items()]
        )
        beta = np.linalg.solve(rows, scale * (rows @ source.beta))
        source.beta = np.where(np.abs(beta) > 1e-12 * np.abs(source.beta).max(), beta, 0)


def _true_features(simulator: Simulator, term: str) -> np.ndarray:
    space, size = simulator.space, np.zeros((1, np.prod(simulator.space.shape)))
    for source in simulator.components:
        if (name := _own_name(source, term)) is not None:
            field = np.outer(space.reduce(source.pattern, 0), space.reduce(source.mean_waveform(), 1))
            size = size + np.outer(term_sizes(source)[name], field)
    return np.abs(size).max(axis=0) > 1e-9 * np.abs(size).max()


def _cell(
    study: _Study, size: tuple[int, int], n_runs: int, alpha: float, seed: int, advance: Callable[[int], Any]
) -> dict[str, np.ndarray]:
    """Each test's rates at one size."""
    totals = np.zeros((3, len(study.tests)))
    try:
        for analysis, true, p in study.batches(size, n_runs, alpha, np.random.default_rng([seed, *size])):
            found = p <= alpha
            wrong = found[..., ~true].any(axis=2)
            right = found[..., true].any(axis=2) if true.any() else wrong
            totals += np.sum([right, wrong, np.isnan(p).mean(axis=2)], axis=2)
            reachable = np.full(len(study.tests), analysis.least_p() <= alpha)
            advance(p.shape[1])
    except ValueError as error:
        raise ValueError(f"With {size[0]} subjects and {size[1]} items: {error}") from error
    return dict(zip(("power", "familywise_error", "failed"), totals / n_runs), reachable=reachable)


def _as_dataset(cells: list[dict[str, np.ndarray]], coords: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    shape = [len(values) for values in coords.values()]
    maps = {name: np.array([cell[name] for cell in cells]).T.reshape(shape) for name in cells[0]}
    if not attrs["correction"]:
        del maps["familywise_error"]
    rate, ratio = maps["power"], special.ndtri(0.975) ** 2 / attrs["n_runs"]
    half = np.sqrt(ratio * (rate * (1 - rate) + ratio / 4))
    maps |= {
        end: ((rate + ratio / 2 + sign * half) / (1 + ratio)).clip(0, 1) for end, sign in (("lower", -1), ("upper", 1))
    }
    if maps["failed"].any():
        warn(
            f"In up to {maps['failed'].max():.1%} of a cell's tests there is no p-value, which counts as not "
            "significant; `failed` shows where. Check that the data have trial noise and enough trials.",
            ConvergenceWarning,
        )
    return xr.Dataset({name: (tuple(coords), values) for name, values in maps.items()}, coords, attrs)
