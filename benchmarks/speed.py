"""xlmm and its peers on workload W, in one run: the tables of docs/performance.md. It takes about six minutes.

python -m benchmarks.speed
"""

import dataclasses
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xlmm
from benchmarks.measure import in_fresh_process, peak_megabytes, seconds, side_by_side, verdict

FORMULA = "~ condition + (1|subject) + (1|item)"
SLOPE_FORMULA = "~ condition + (1 + condition|subject) + (1|item)"


def write_workload(path: str) -> None:
    from benchmarks.workload import workload_w

    workload_w().to_netcdf(path, engine="h5netcdf")


def _warm(path: str) -> xr.DataArray:
    """W, after a small analysis has loaded the kernels."""
    w = xr.load_dataarray(path, engine="h5netcdf")
    w.isel(channel=slice(4)).lmm.test(FORMULA, n_resamples=10)
    return w


def whole_test(path: str) -> dict[str, float]:
    w = _warm(path)
    first = seconds(lambda: w.lmm.test(FORMULA, seed=1))
    peak = peak_megabytes()
    return {"time": min(first, seconds(lambda: w.lmm.test(FORMULA, seed=1), 3)), "peak": peak, "data": w.nbytes / 1e6}


def one_core_and_two(path: Path, rounds: int) -> list[dict[str, float]]:
    """In turn, so that both meet the same load on the host. Each has its best time and its largest peak."""
    runs = [[in_fresh_process(whole_test, path, cores=cores) for cores in (1, 2)] for _ in range(rounds)]
    return [max(own, key=lambda run: run["peak"]) | {"time": min(run["time"] for run in own)} for own in zip(*runs)]


def stages(path: str) -> dict[str, float]:
    w = _warm(path)
    fit = w.lmm.fit(FORMULA)
    null = w.lmm.permute(fit, seed=1)
    out = {
        "floor": seconds(lambda: w.values.sum(axis=0, dtype=float), 5),
        "fit": seconds(lambda: w.lmm.fit(FORMULA), 5),
        "scores": seconds(lambda: w.lmm.permute(fit, seed=1), 3),
        "flips": seconds(lambda: null["null"].data.map_blocks(lambda block: block[..., :1, :1]).compute(), 3),
        "correction": seconds(null.lmm.tfce, 3),
        "slope": seconds(lambda: w.lmm.fit(SLOPE_FORMULA)),
    }
    for channel, subject in enumerate(np.unique(w["subject"])[:20]):
        w.values[w["subject"].values == subject, channel] = np.nan
    missing = {"missing": (FORMULA, 3), "slope missing": (SLOPE_FORMULA, 1)}
    return out | {name: seconds(lambda f=f: w.lmm.fit(f), repeats) for name, (f, repeats) in missing.items()}


def small_case() -> float:
    design = xlmm.sim.Design(20, 40, within={"condition": ["a", "b"]})
    noise = [xlmm.sim.Noise("white", sd, per=per) for sd, per in ((0.5, "subject"), (0.3, "item"))]
    eeg = xlmm.sim.epochs(design, [], [xlmm.sim.Noise("white", 1.0), *noise], channels=5, times=(0, 0.23), seed=0)
    assert eeg[0].size == 120
    return seconds(lambda: eeg.lmm.test(FORMULA, n_resamples=199, seed=1), 30)


def _trial_frame(w: xr.DataArray) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Categorical(w[name].values.astype(str)) for name in ("subject", "item", "condition")})


def fits(path: str, formula: str, n_sampled: int, rounds: int) -> dict[str, float]:
    """Ours and glmm's in turn, so that both meet the same load on the host, and the best round of each.

    glmm's time is scaled from evenly spaced features, whose likelihoods must be ours.
    """
    import glmm

    w = _warm(path)
    y, frame = w.values.reshape(len(w), -1), _trial_frame(w)
    chosen = np.linspace(0, y.shape[1] - 1, n_sampled).astype(int)
    frames = [frame.assign(y=y[:, feature].astype(float)) for feature in chosen]

    def ours() -> np.ndarray:
        return w.lmm.fit(formula)["loglik"].values.ravel()[chosen]

    def theirs() -> np.ndarray:
        return np.array([glmm.fit(one, f"y {formula}").loglik for one in frames])

    excess = ours() - theirs()
    assert excess.min() > -1e-3 and np.median(np.abs(excess)) < 1e-3
    best = np.min([(seconds(ours), seconds(theirs)) for _ in range(rounds)], axis=0)
    return {"ours": best[0], "theirs": best[1] * y.shape[1] / n_sampled}


def tfce_per_map(path: str) -> dict[str, float]:
    """On 200 of W's resampled maps."""
    import tfce

    from xlmm._adjacency.graphs import product, resolve
    from xlmm._correction.components import tfce_maxima

    w = _warm(path)
    maps = w.lmm.permute(w.lmm.fit(FORMULA), n_resamples=200, seed=1)["null"].values.reshape(200, -1)
    graph, columns = product(list(resolve(w, ["channel", "time"]).values())), np.asfortranarray(maps.T)

    def theirs() -> np.ndarray:
        return np.abs(tfce.tfce(columns, adjacency=graph, E=0.66, H=2)).max(axis=0)

    np.testing.assert_allclose(tfce_maxima(maps, graph), theirs(), rtol=1e-4)
    return {"ours": seconds(lambda: tfce_maxima(maps, graph), 5) / 200, "theirs": seconds(theirs, 5) / 200}


def lmeeeg_analysis(path: str) -> float:
    """Fits scaled from 30 features, and permutations with TFCE on all features scaled from 20. It has no items."""
    import lmeeeg
    from lmeeeg.api.fit import FitConfig

    w = xr.load_dataarray(path, engine="h5netcdf")
    frame, fits = _trial_frame(w)[["subject", "condition"]].astype(str), []
    types, config = {"condition": "categorical", "subject": "group"}, FitConfig(show_progress=False)

    def fit(sample: np.ndarray) -> None:
        fits.append(lmeeeg.fit_lmm_mass_univariate(sample, frame, "y ~ condition + (1|subject)", types, config=config))

    fit(w.values[:, :1, :1])
    fitting = seconds(lambda: fit(w.values[:, ::20, ::12])) * w[0].size / 30
    # A permutation's cost depends on the data's size and not on their having been marginalized.
    centred = (w.groupby("subject") - w.groupby("subject").mean()).transpose(*w.dims).values
    full = dataclasses.replace(fits[-1], marginal_eeg=centred, n_locations=w.shape[1], n_times=w.shape[2])
    effect = full.design_spec.fixed_column_names[1]
    few, more = (
        seconds(lambda n=n: lmeeeg.permute_fixed_effect(full, effect, "tfce", n_permutations=n, verbose=False))
        for n in (2, 22)
    )
    return fitting + few + (more - few) / 20 * 1998


def start_up(folder: str) -> dict[str, float]:
    """The first demo compiles into an empty cache."""
    env = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}

    def python(*arguments: str, repeats: int) -> float:
        command = [sys.executable, *arguments]
        return seconds(
            lambda: subprocess.run(command, cwd=tempfile.mkdtemp(dir=folder), env=env, check=True, capture_output=True),
            repeats,
        )

    demos = {name: python("-m", "xlmm", "demo", repeats=n) for name, n in (("cold", 1), ("warm", 3))}
    return demos | {name: python("-c", f"import {name}", repeats=7) for name in ("xarray", "xlmm")}


def main() -> None:
    from benchmarks.validation.common import table

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "w.nc")
        in_fresh_process(write_workload, path, cores=2)
        ours, tfce = in_fresh_process(stages, path, cores=1), in_fresh_process(tfce_per_map, path, cores=1)
        one, two = one_core_and_two(path, rounds=3)
        apart = side_by_side(whole_test, path)
        fit = in_fresh_process(fits, path, FORMULA, 200, 7, cores=1)
        slope = in_fresh_process(fits, path, SLOPE_FORMULA, 150, 2, cores=1)
        lmeeeg, start = in_fresh_process(lmeeeg_analysis, path, cores=2), in_fresh_process(start_up, folder, cores=2)
        small = in_fresh_process(small_case, cores=1)

    def faster(job: str, own: float, peer: str, theirs: float, target: float, unit: str = "s") -> list[str]:
        return [job, f"{own:.3g} {unit}", f"{peer} {theirs:,.4g} {unit}", *verdict(theirs / own, target, True)]

    def slower(job: str, own: float, peer: str, theirs: float, target: float) -> list[str]:
        return [job, f"{own:.3g} s", f"{peer} {theirs:.3g} s", *verdict(own / theirs, target, False)]

    rows = [
        faster("Fit, crossed intercepts, one thread", fit["ours"], "`glmm`", fit["theirs"], 40),
        faster("Fit, with a subject slope, one thread", slope["ours"], "`glmm`", slope["theirs"], 15),
        slower("Fit, a subject missing at each of 20 channels", ours["missing"], "complete", ours["fit"], 2),
        slower("The same with a subject slope", ours["slope missing"], "complete", ours["slope"], 2),
        faster("TFCE maximum of one map, one thread", 1e3 * tfce["ours"], "`tfce`", 1e3 * tfce["theirs"], 2, "ms"),
        faster("Whole `test`, 2,000 resamples, two cores", two["time"], "`glmm`'s fits", fit["theirs"], 10),
        faster("The same", two["time"], "`lmeeeg`", lmeeeg, 200),
        faster("The same", two["time"], "one core", one["time"], 1.7),
        [
            "The machine's limit: two one-core analyses at once",
            f"{np.mean([own['time'] for own in apart]):.3g} s each",
            f"one alone {one['time']:.3g} s",
            f"{sum(one['time'] / own['time'] for own in apart):.3g}×",
            "",
            "",
        ],
        [
            "Peak memory beyond the data",
            f"{two['peak']:.0f} MB",
            f"data {two['data']:.0f} MB",
            *verdict(two["peak"] - two["data"], 400, False, " MB"),
        ],
        slower("`import xlmm`", start["xlmm"], "`import xarray`", start["xarray"], 1.5),
        ["First `xlmm demo`, with compilation", "", "", *verdict(start["cold"], 45, False, " s")],
        ["A later `xlmm demo`", "", "", *verdict(start["warm"], 8, False, " s")],
        ["20 subjects × 40 items, 120 features, 199 resamples", f"{1e3 * small:.0f} ms", "", "", "", ""],
    ]
    table(["Job", "xlmm", "Beside", "Measured", "Target", "Met"], rows)
    parts = {
        "Fit": ours["fit"],
        "Scores and trial noise": ours["scores"],
        "2,000 flips": ours["flips"],
        "2,000 TFCE maxima and p": ours["correction"] - ours["flips"],
    }
    shares = [[name, f"{time:.2f} s", f"{time / sum(parts.values()):.0%}"] for name, time in parts.items()]
    table(
        ["Stage, one thread", "Time", "Share"],
        [*shares, ["The floor: one pass over the data", f"{ours['floor']:.2f} s", ""]],
    )


if __name__ == "__main__":
    main()
