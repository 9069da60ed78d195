"""Make a spread of the first release's calls in that release and in this code, and compare every number.

python -m benchmarks.unchanged

It fails if a number moves by more than the solvers' tolerance. The flip has a new `resampling_rule`, so it is compared
where the rules agree: with one grouping factor and nearly balanced data.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.measure import in_fresh_process, unpack_release

SEEDS = (1, 2, 3)
TOLERANCE = 1e-3  # of a variable's largest size
CROSSED = "~ condition + (1|subject) + (1|item)"
CORRECTIONS = ["tfce", "cluster", "depth", "max", "fdr", "holm", "bonferroni", "none"]


def calls(seed: int) -> Iterator[tuple[str, Any]]:
    """The results of calls on simulated data, and the data themselves."""
    import xlmm
    from xlmm import datasets, sim

    eeg = datasets.crossed_erp(seed, n_subjects=12, n_items=12, n_channels=6, sfreq=20)
    power = datasets.broadband(6, category=[3, -3] * 3, sfreq=50, seed=seed)
    field = datasets.meld_field(seed, size=35)
    yield "datasets", {"erp": eeg, "broadband": power, "field": field}
    design = sim.Design(10, 12, within={"c": ["a", "b", "c"]}, covariates={"w": "item"})
    wave = sim.Component("P300", "~ c + (c|subject)", beta=[3, 1, 2], sd={"subject": [1, 1, 1]}, jitter=0.02)
    three = sim.epochs(design, wave, sim.Noise("pink", spatial=0.1), channels=3, sfreq=10, seed=seed)
    yield "sim.epochs, sim.truth", {"epochs": three, "truth": sim.truth(three)}
    yield "sim.continuous, sim.cut", sim.cut(sim.continuous(sim.Design(2, 6), sim.Component("N400"), seed=seed))
    fit = xlmm.fit(eeg, CROSSED)
    gaps = eeg.where(np.random.default_rng(seed).random(eeg.shape) > 0.05)
    yield "fit", fit
    yield "fit, missing values", xlmm.fit(gaps, CROSSED)
    yield "fit, lazy", xlmm.fit(eeg.chunk(channel=2), CROSSED).compute()
    yield "fit, three levels and a spline", xlmm.fit(three, "~ c * bs(w, df=3) + (1|subject)", reml=False)
    yield "fit, slopes", xlmm.fit(three.sel(time=[0.3]), "~ c + w + (1 + c|subject)")
    bursts = (eeg.isel(channel=[0]) > 0).astype(float)
    yield (
        "fit, binomial and Poisson",
        {f: xlmm.fit(bursts, CROSSED, family=f) for f in ("binomial", "poisson")},
    )
    yield "contrast, predict", {"contrast": xlmm.contrast(fit, "condition"), "predict": xlmm.predict(fit)}
    yield "compare", xlmm.compare(fit, xlmm.fit(eeg, "~ condition + (1|subject)"))
    yield "marginalize", xlmm.marginalize(eeg, fit)
    yield "two_stage", xlmm.two_stage(three, "~ c + w")
    yield "roi", xlmm.roi(eeg, peak="min", window={"time": 0.1}, conditions="condition")
    drawn = {"n_resamples": 99, "seed": seed}
    shuffled = xlmm.test(eeg, CROSSED, scheme="labels", correction=CORRECTIONS, **drawn)
    yield "test, label shuffle, 8 corrections", shuffled
    yield "clusters", xlmm.clusters(shuffled["tfce"])
    yield "test, flip of one factor", xlmm.test(eeg, "~ condition + (1|subject)", correction=CORRECTIONS[:4], **drawn)
    yield "meld", xlmm.meld(field, CROSSED, n_resamples=19, seed=seed)
    nulls = ("manly", "ter_braak", "freedman_lane")
    yield "cbpt, published nulls", {n: xlmm.cbpt(power, "~ category + (1|image)", null=n, **drawn) for n in nulls}
    groups = power.isel(channel=[0, 2, 4]), power.isel(channel=[1, 3, 5])
    yield "compare_latencies", xlmm.compare_latencies(*groups, "~ category", **drawn)
    amplitude = sim.Component(formula="~ c + (1|subject)", beta=[0, 0.2, 0.2], sd={"subject": 1}, sigma=1)
    tests = ["satterthwaite", "z", "two_stage", "labels"]
    yield "sim.power", sim.power(design, amplitude, tests=tests, n_runs=80, seed=seed)


def numbers(value: Any, name: str = "") -> Iterator[tuple[str, list[float]]]:
    if isinstance(value, dict | xr.Dataset | pd.DataFrame):
        for key, own in value.items():
            yield from numbers(own, f"{name} {key}".strip())
    elif value.dtype.kind in "biuf":
        if name.endswith("vcov_spread"):  # any rotation of its parameters gives the same degrees of freedom
            value = (value**2).sum("variance_parameter", skipna=False)
        yield name, np.asarray(value, float).ravel().tolist()


def record() -> dict[str, dict[str, list[float]]]:
    out: dict[str, dict[str, list[float]]] = {}
    for seed in SEEDS:
        for title, value in calls(seed):
            out.setdefault(title, {}).update(numbers(value, f"seed {seed}:"))
    return out


def difference(old: list[float], new: list[float] | None) -> float:
    """Relative to the largest old value; infinite if the variable is gone, or has another shape or other gaps."""
    if new is None or len(new) != len(old) or (np.isfinite(old) != np.isfinite(new)).any():
        return np.inf
    before, after = (np.array(own)[np.isfinite(old)] for own in (old, new))
    return float(np.abs(after - before).max(initial=0) / (np.abs(before).max(initial=0) or 1))


def main() -> None:
    from benchmarks.validation.common import table

    with tempfile.TemporaryDirectory() as folder:
        released = in_fresh_process(record, cores=1, package=unpack_release(Path(folder)))
    now, rows = in_fresh_process(record, cores=1), []
    for title, variables in released.items():
        largest, where = max((difference(old, now[title].get(name)), name) for name, old in variables.items())
        rows.append((title, sum(map(len, variables.values())), largest, where if largest else ""))
    table(["Calls", "Numbers", "Largest difference", "In"], ((a, f"{b:,}", f"{c:.1e}", d) for a, b, c, d in rows))
    sys.exit(any(row[2] > TOLERANCE for row in rows))


if __name__ == "__main__":
    main()
