"""Binomial fits on workload W's trials against the PyPI package glmm and lme4's glmer, one thread each.

python -m benchmarks.glmm_fit [--features 64] [--slope]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import xlmm
from benchmarks.workload import FORMULA, SLOPE_FORMULA, workload_w

TARGETS = {"glmm": 3, "glmer": 20}
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
_GLMER = """
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
trials <- read.csv(arguments[1], stringsAsFactors = TRUE)
one <- function(name) {
  used <- system.time(model <- glmer(as.formula(paste(name, arguments[2])), trials, family = binomial))
  c(used[["user.self"]] + used[["sys.self"]], as.numeric(logLik(model)))
}
invisible(glmer(incidence > 0 ~ (1 | herd), cbpp, family = binomial))
cat(jsonlite::toJSON(lapply(grep("^y[0-9]", names(trials), value = TRUE), one), digits = NA))
"""


def bursts(n_features: int, slope: bool) -> xr.DataArray:
    """Whether W's signal exceeds 0.8, which about a quarter of its values do."""
    signal = workload_w(n_channels=4, n_times=111, slope_sd=0.3 * slope).stack(feature=["channel", "time"])
    chosen = np.linspace(0, signal.sizes["feature"] - 1, n_features).astype(int)
    return (signal.isel(feature=chosen) > 0.8).drop_vars(["feature", "channel", "time"])


def trial_frame(data: xr.DataArray) -> pd.DataFrame:
    """The predictors as categories, and a column y0, y1, ... per feature."""
    columns = {name: pd.Categorical(data[name].values.astype(str)) for name in ("condition", "subject", "item")}
    return pd.DataFrame(columns | {f"y{i}": y.astype(float) for i, y in enumerate(data.values.T)})


def time_xlmm(data: xr.DataArray, formula: str) -> tuple[float, np.ndarray]:
    """CPU seconds per feature and the log-likelihoods, once the kernels are loaded."""
    xlmm.fit(data.isel(feature=[0]), formula, family="binomial")
    start = time.process_time()
    fit = xlmm.fit(data, formula, family="binomial")
    return (time.process_time() - start) / data.sizes["feature"], fit["loglik"].values


def time_glmm(data: xr.DataArray, formula: str) -> tuple[float, np.ndarray]:
    """The same for glmm."""
    import glmm

    frame, n = trial_frame(data), data.sizes["feature"]
    glmm.fit(frame, f"y0 {formula}", family="binomial")
    start = time.process_time()
    fits = [glmm.fit(frame, f"y{i} {formula}", family="binomial") for i in range(n)]
    return (time.process_time() - start) / n, np.array([fit.loglik for fit in fits])


def time_glmer(data: xr.DataArray, formula: str) -> tuple[float, np.ndarray]:
    """The same for glmer with its defaults, without R's start-up."""
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "glmer.R"), Path(folder, "trials.csv")
        script.write_text(_GLMER)
        trial_frame(data).to_csv(table, index=False)
        done = subprocess.run(["Rscript", script, table, formula], capture_output=True, text=True, check=True)
    seconds, loglik = np.array(json.loads(done.stdout)).T
    return seconds.mean(), loglik


def main() -> int:
    """Print a table, and fail if a target is missed or a peer finds a higher likelihood."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", type=int, default=64, help="glmm fits a quarter and glmer a sixteenth")
    parser.add_argument("--slope", action="store_true", help="add a slope per subject")
    options = parser.parse_args()
    os.environ.update(_ONE_THREAD)
    warnings.simplefilter("ignore", xlmm.ConvergenceWarning)
    data, formula = bursts(options.features, options.slope), SLOPE_FORMULA if options.slope else FORMULA
    print(f"`{formula}`, {data.sizes['trial']:,} binary trials\n")
    print("| Fitter | Features | CPU ms per feature | Times ours | Target | Our log-likelihood less theirs, at least |")
    print("|---|---|---|---|---|---|")
    met = True
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        ours, loglik = time_xlmm(data, formula)
        print(f"| xlmm | {len(loglik)} | {1000 * ours:.1f} | | | |")
        for name, timer, every in [("glmm", time_glmm, 4), ("glmer", time_glmer, 16)]:
            seconds, theirs = timer(data.isel(feature=slice(None, None, every)), formula)
            ratio, gap = seconds / ours, (loglik[::every] - theirs).min()
            print(f"| {name} | {len(theirs)} | {1000 * seconds:.0f} | {ratio:.1f} | {TARGETS[name]} | {gap:.1e} |")
            met &= bool(ratio >= TARGETS[name] and gap > -1e-3)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
